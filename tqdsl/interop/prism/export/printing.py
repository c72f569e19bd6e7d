"""Names and expressions in the PRISM language, which keeps ints, doubles and booleans apart."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Callable
from typing import NamedTuple

from tqdsl.model.expressions.operators import OPERATORS, Exact, exact
from tqdsl.model.expressions.tree import ONE, ZERO, Expr, Number, Op, total
from tqdsl.model.syntax import is_reserved

# The words of PRISM and of Storm, and their built-in labels.
_KEYWORDS = frozenset(
    """A bool C ceil clock const csg ctmc ctmdp deadlock double dtmc E endinit endinvariant
    endmodule endobservables endplayer endrewards endsystem F false filter floor formula func G
    global I init int invariant label log LRA LRAmax LRAmin ma max maxmax maxmin mdp min minmax
    minmin mod module multi nondeterministic observable observables of P player Pmax Pmaxmax Pmaxmin
    Pmin Pminmax Pminmin pomdp popta pow prob probabilistic pta quantile R rate rewards Rmax Rmaxmax
    Rmaxmin Rmin Rminmax Rminmin round S Smax smg Smin stochastic system T Tmax Tmin true U W X
    """.split()  # noqa: SIM905
)
LARGEST_INT = 2**31 - 1
_OR, _AND, _COMPARISON, _SUM, _PRODUCT, _ATOM = range(6)


class Identifiers:
    """Gives out valid names, no two alike."""

    def __init__(self) -> None:
        self._taken: set[str] = set()

    def new(self, wanted: str) -> str:
        plain = "".join(map(_ascii, unicodedata.normalize("NFKD", wanted.replace("->", "to"))))
        stem = re.sub(r"\W+", "_", re.sub(r"^\W+|\W+$", "", plain))
        if not stem or stem[0].isdigit():
            stem = f"_{stem}"
        name = f"{stem}_" if stem in _KEYWORDS or is_reserved(stem) else stem
        count = 1
        while name in self._taken:
            count += 1
            name = f"{stem}_{count}"
        self._taken.add(name)
        return name


def _ascii(character: str) -> str:
    if character.isascii():
        return character
    if unicodedata.combining(character):
        return ""
    if greek := re.fullmatch(r"GREEK (\w+) LETTER (\w+)", unicodedata.name(character, "")):
        word = greek[2].lower().replace("lamda", "lambda")
        return word.title() if greek[1] == "CAPITAL" else word
    return f"u{ord(character):04x}"


class PrismExpression(NamedTuple):
    """An expression, its type ("int", "double" or "bool"), and its outermost precedence."""

    text: str
    type: str
    precedence: int = _ATOM

    def at(self, precedence: int) -> str:
        return self.text if self.precedence >= precedence else f"({self.text})"


def numeral(value: Exact) -> PrismExpression:
    precedence = _ATOM if value >= 0 else _SUM
    if isinstance(value, int) and abs(value) <= LARGEST_INT:
        return PrismExpression(str(value), "int", precedence)
    is_short = max(abs(value.numerator), value.denominator) <= LARGEST_INT
    if is_short and exact(float(value)) != value:
        return PrismExpression(
            f"{value.numerator}/{value.denominator}", "double", min(precedence, _PRODUCT)
        )
    return PrismExpression(repr(float(value)), "double", precedence)


class Printer:
    """Prints expressions. `leaf` prints each node that is neither a number nor an operator."""

    def __init__(self, leaf: Callable[[Expr], PrismExpression]) -> None:
        self._leaf = leaf

    def condition(self, expression: Expr) -> PrismExpression:
        if isinstance(expression, Number):
            return PrismExpression("true" if expression.value else "false", "bool")
        found = self._printed(expression)
        return (
            found
            if found.type == "bool"
            else PrismExpression(f"{found.at(_SUM)}!=0", "bool", _COMPARISON)
        )

    def is_condition(self, expression: Expr) -> bool:
        return expression in (ZERO, ONE) or self._printed(expression).type == "bool"

    def number(self, expression: Expr) -> PrismExpression:
        found = self._printed(expression)
        return PrismExpression(f"({found.text} ? 1 : 0)", "int") if found.type == "bool" else found

    def whole(self, expression: Expr) -> str:
        """An expression whose values are whole, with the type that an update needs."""
        found = self.number(expression)
        return found.text if found.type == "int" else f"floor({found.text} + 0.5)"

    def atom(self, expression: Expr) -> str:
        return self.number(expression).at(_ATOM)

    def time_bound(self, expression: Expr) -> str:
        """PRISM would take `pow` in `F<=pow(T, 2) c` for the whole bound."""
        text = self.atom(expression)
        return f"({text})" if "(" in text[1:] and text[0] != "(" else text

    def _printed(self, expression: Expr) -> PrismExpression:
        match expression:
            case Number(value):
                return numeral(value)
            case Op(operator, operands) if (entry := OPERATORS[operator]).short_circuit:
                parts = (self.condition(operand).at(_COMPARISON) for operand in operands)
                return PrismExpression(
                    entry.prism.join(parts), "bool", _OR if entry.decisive else _AND
                )
            case Op("not", (operand,)):
                return PrismExpression(f"!{self.condition(operand).at(_ATOM)}", "bool", _COMPARISON)
            case Op("if", (condition, *branches)):
                then, otherwise = map(self.number, branches)
                text = f"({self.condition(condition).text} ? {then.text} : {otherwise.text})"
                return PrismExpression(text, _common_type(then, otherwise))
            case Op("neg", (operand,)) | Op("-", (Number(0), operand)):
                found = self.number(operand)
                return PrismExpression(f"-{found.at(_ATOM)}", found.type, _SUM)
            case Op("+", (*terms, Number(last))) if last < 0:
                return self._printed(Op("-", (total(terms), Number(-last))))
            case Op("abs", (operand,)):
                return self._printed(Op("max", (operand, ZERO - operand)))
            case Op(operator, operands):
                return _arithmetic(operator, [self.number(operand) for operand in operands])
        return self._leaf(expression)


def _common_type(*parts: PrismExpression) -> str:
    return "int" if all(part.type == "int" for part in parts) else "double"


def _arithmetic(operator: str, parts: list[PrismExpression]) -> PrismExpression:
    entry, first, last, kind = OPERATORS[operator], parts[0], parts[-1], _common_type(*parts)
    if entry.is_condition:
        # In x<-1, PRISM would find the arrow with which it renames actions.
        right = last.at(_ATOM if operator == "<" and last.text[0] == "-" else _SUM)
        return PrismExpression(f"{first.at(_SUM)}{entry.prism}{right}", "bool", _COMPARISON)
    if entry.rational:
        precedence = _SUM if operator in "+-" else _PRODUCT
        rest = (part.at(precedence + 1) for part in parts[1:])
        text = entry.prism.join([first.at(precedence), *rest])
        return PrismExpression(text, "double" if operator == "/" else kind, precedence)
    if operator == "^":
        # A power of ints is an int, which has no negative exponent and soon overflows.
        base = first.text if first.type == "double" else f"1.0*{first.at(_ATOM)}"
        return PrismExpression(f"pow({base}, {last.text})", "double")
    if operator == "mod":
        # Tools differ on the remainder of a negative number, and agree on this.
        quotient = f"floor({first.at(_PRODUCT)}/{last.at(_ATOM)})"
        return PrismExpression(f"{first.at(_SUM)}-{last.at(_PRODUCT)}*{quotient}", kind, _SUM)
    text = entry.prism.format(", ".join(part.text for part in parts))
    return PrismExpression(
        text, "int" if entry.is_whole else "double" if entry.transcendental else kind
    )
