"""The table of operators, from which every evaluator takes their meaning.

A condition is the number 0 or 1. NumPy and SymPy are named here and never imported.

A new function is one entry of `OPERATORS` and the three things that have to be code: a branch in
`compiler.bytecode.interpreter`, a rule in `symbolic.derivatives` and one in `intervals`.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from decimal import Decimal
from fractions import Fraction
from functools import partial, reduce
from operator import add, eq, ge, gt, le, lt, mod, mul, ne, neg, not_, sub, truediv
from typing import Any

from tqdsl._records import record
from tqdsl.model.expressions.rounding import ROUNDING, error_of, estimate, rounded, snapped

Exact = int | Fraction

# A longer power is rounded to a float: its further digits cost time and change no figure.
_EXACT_POWER_BITS = 4096
# Keeps a bound finite where its formula would divide by an operand of 0.
_TINY = 1e-300
_EXACT_TYPES = frozenset((int, bool, Fraction))


@record(slots=True)
class Operator:
    """All that the evaluators need to know of one operator.

    Attributes
    ----------
    arity
        The number of operands, or None for one or more.
    exact
        Its function on exact numbers, which raises an ArithmeticError where it has no value.
        `value` also takes numbers that have an error.
    numpy
        The name of a ufunc, or a function of the module `numpy` and the arrays. More than two
        operands are combined from the left. An operator that short-circuits has none.
    sympy
        The name of its SymPy function, where `rational` does not serve. Conditions and `if` have
        none, as they are decided before an expression is converted.
    prism
        Its sign in PRISM, or the template of a call in which `{}` stands for the operands. The
        printer spells an operator without one in terms of others.
    floats
        Its function on floats, where `exact` does not serve.
    error
        The error that its operands pass on, to first order, for an operator that rounds. It is
        given `math` or `numpy`, the result, and each of one or two operands followed by its error.
    rational
        Python's operator, for the arithmetic under which rational functions are closed.
    transcendental
        What messages call a smooth function whose values are irrational, and so rounded.
    fault
        What to say of an expression for which it gives no finite value.
    short_circuit
        `all` or `any`, for a connective that reads its operands only until one decides it.
    negated, mirrored
        The comparison with the opposite outcome, and the one for swapped operands.
    is_function, is_condition, is_whole
        Whether models call it by name, whether it gives 0 or 1, and whether it rounds to a whole.
    """

    arity: int | None
    exact: Callable[..., Any]
    numpy: str | Callable[..., Any] = ""
    sympy: str = ""
    prism: str = ""
    floats: Callable[..., float] | None = None
    error: Callable[..., Any] | None = None
    rational: Callable[..., Any] | None = None
    transcendental: str = ""
    fault: str = ""
    short_circuit: Callable[[Iterable[object]], bool] | None = None
    negated: str = ""
    mirrored: str = ""
    is_function: bool = False
    is_condition: bool = False
    is_whole: bool = False

    @property
    def decisive(self) -> bool | None:
        """The truth value at which a connective stops: False for `and`, True for `or`."""
        return None if self.short_circuit is None else not self.short_circuit(())

    def value(self, *operands: Any) -> Any:
        """The result for fractions or floats, with the error that follows from theirs.

        Raises ArithmeticError where there is none.
        """
        if _EXACT_TYPES.issuperset(map(type, operands)):
            return self.exact(*operands)
        if self.mirrored:
            left, right = operands
            return self.exact(0 if left == right else OPERATORS["-"].value(left, right), 0)
        if self.is_whole:
            return self.exact(snapped(operands[0], error_of(operands[0])))
        if self.exact is mod:
            whole = OPERATORS["floor"].value(OPERATORS["/"].value(*operands))
            return OPERATORS["-"].value(operands[0], OPERATORS["*"].value(operands[1], whole))
        if self.error is None:
            return self.exact(*operands)
        return self._rounded(*operands) if self.arity else reduce(self._rounded, operands)

    def _rounded(self, *operands: Any) -> Any:
        assert self.error is not None
        in_floats = _has_float(operands)
        try:
            value = ((in_floats and self.floats) or self.exact)(*operands)
        except ValueError as error:
            raise ArithmeticError(error) from error
        if not (in_floats or any(map(error_of, operands))):
            return value
        if math.isnan(value):
            raise ArithmeticError("not a number")
        parts = (part for operand in operands for part in (float(operand), error_of(operand)))
        bound = self.error(math, float(value), *parts) + (error_of(value) or ROUNDING * abs(value))
        return estimate(value, bound) if in_floats else rounded(exact(value), bound)


def _has_float(operands: tuple[Any, ...]) -> bool:
    return any(isinstance(operand, float) for operand in operands)


def exact(value: int | float | Fraction) -> Exact:
    """`value` as an int where it is whole, else a Fraction. The float 0.1 is read as 1/10."""
    if isinstance(value, int):
        return int(value)
    ratio = Fraction(str(value)) if isinstance(value, float) else value
    return ratio.numerator if ratio.denominator == 1 else ratio


def exact_text(value: Exact) -> str:
    """`value` as `26/45`, however long. `str` refuses a number of more than 4,300 digits."""
    parts = [value.numerator] if value.denominator == 1 else [value.numerator, value.denominator]
    return "/".join(f"{Decimal(part):f}" for part in parts)


def _divide(dividend: Exact, divisor: Exact) -> Exact:
    return exact(Fraction(dividend, divisor))


def _power(base: Exact, exponent: Exact) -> Exact:
    bits = max(base.numerator.bit_length(), base.denominator.bit_length()) - 1
    if exponent.denominator == 1 and bits * abs(exponent.numerator) <= _EXACT_POWER_BITS:
        return exact(Fraction(base) ** int(exponent))
    if base < 0 and exponent.denominator != 1:
        raise ArithmeticError("a negative number has no fractional power")
    root = _rational_root(base, exponent.denominator)
    if root is not None:
        return _power(root, exponent.numerator)
    value = float(base) ** float(exponent)
    given = (part for x in (float(base), float(exponent)) for part in (x, ROUNDING * abs(x)))
    return rounded(exact(value), _error_of_power(math, value, *given) + ROUNDING * abs(value))


def _rational_root(value: Exact, degree: int) -> Exact | None:
    """The root of `value` if it is a fraction, as that of 1/8 is for the degree 3."""
    terms = value.numerator, value.denominator
    if not 1 < degree <= 64 or max(terms).bit_length() > 1000:
        return None
    top, bottom = (round(term ** (1 / degree)) for term in terms)
    return _divide(top, bottom) if (top**degree, bottom**degree) == terms else None


def _log(value: Exact) -> Exact:
    if value <= 0:
        raise ArithmeticError("only a positive number has a logarithm")
    logarithm = math.log1p(value - 1) if 0.5 < value < 1.5 else math.log(value)
    return rounded(exact(logarithm), 2 * ROUNDING * abs(logarithm))


def _exp(value: Exact) -> Exact:
    power = math.exp(value)
    return rounded(exact(power), (2 + abs(float(value))) * ROUNDING * power) if value else 1


def _error_of_sum(_: Any, value: Any, x: Any, dx: Any, y: Any, dy: Any) -> Any:
    return dx + dy


def _error_of_product(_: Any, value: Any, x: Any, dx: Any, y: Any, dy: Any) -> Any:
    return abs(y) * dx + (abs(x) + dx) * dy


def _error_of_quotient(_: Any, value: Any, x: Any, dx: Any, y: Any, dy: Any) -> Any:
    return (dx + abs(value) * dy) / abs(y)


def _error_of_power(library: Any, value: Any, x: Any, dx: Any, y: Any, dy: Any) -> Any:
    size = abs(x) + _TINY
    return abs(value) * abs(y) * (dx / size) + abs(value) * dy * abs(library.log(size))


def _error_of_operand(_: Any, value: Any, x: Any, dx: Any) -> Any:
    return dx


def _comparison(holds: Callable[..., Any], prism: str, negated: str, mirrored: str) -> Operator:
    def on_arrays(_: Any, left: Any, right: Any) -> Any:
        return holds(left, right) * 1.0

    return Operator(
        2, holds, on_arrays, prism=prism, negated=negated, mirrored=mirrored, is_condition=True
    )


def _connective(holds: Callable[[Iterable[object]], bool], prism: str) -> Operator:
    return Operator(None, lambda *x: holds(x), prism=prism, short_circuit=holds, is_condition=True)


_function = partial(Operator, is_function=True)

# The order gives the opcodes. The compiled interpreter needs the comparisons next to each other.
OPERATORS = {
    "+": Operator(
        None, lambda *terms: sum(terms), "add", "Add", "+", error=_error_of_sum, rational=add
    ),
    "-": Operator(2, sub, "subtract", prism="-", error=_error_of_sum, rational=sub),
    "<": _comparison(lt, "<", negated=">=", mirrored=">"),
    "<=": _comparison(le, "<=", negated=">", mirrored=">="),
    ">": _comparison(gt, ">", negated="<=", mirrored="<"),
    ">=": _comparison(ge, ">=", negated="<", mirrored="<="),
    "==": _comparison(eq, "=", negated="!=", mirrored="=="),
    "!=": _comparison(ne, "!=", negated="==", mirrored="!="),
    "*": Operator(
        None, lambda *factors: math.prod(factors), "multiply", "Mul", "*",
        error=_error_of_product, rational=mul,
    ),
    "/": Operator(
        2, _divide, "divide", prism="/", floats=truediv,
        error=_error_of_quotient, rational=truediv, fault="divides by zero",
    ),
    "^": Operator(
        2, _power, "power", "Pow", floats=math.pow,
        error=_error_of_power, fault="takes a power that has no finite value",
    ),
    "neg": Operator(1, neg, "negative", error=_error_of_operand, rational=neg),
    "not": Operator(1, not_, lambda _, x: (x == 0) * 1.0, is_condition=True),
    "and": _connective(all, " & "),
    "or": _connective(any, " | "),
    "if": Operator(3, lambda condition, then, otherwise: then if condition else otherwise),
    "min": _function(None, lambda *values: min(values), "minimum", "Min", "min({})"),
    "max": _function(None, lambda *values: max(values), "maximum", "Max", "max({})"),
    "floor": _function(1, math.floor, "floor", "floor", "floor({})", is_whole=True),
    "ceil": _function(1, math.ceil, "ceil", "ceiling", "ceil({})", is_whole=True),
    "abs": _function(1, abs, "abs", "Abs", error=_error_of_operand),
    "log": _function(
        1, _log, "log", "log", f"log({{}}, {math.e})", floats=math.log,
        error=lambda _, value, x, dx: dx / x,
        transcendental="a logarithm", fault="takes the logarithm of a number that is not positive",
    ),
    "exp": _function(
        1, _exp, "exp", "exp", f"pow({math.e}, {{}})", floats=math.exp,
        error=lambda _, value, x, dx: value * dx,
        transcendental="an exponential", fault="takes exp of a number that is too large",
    ),
    "mod": _function(2, mod, "mod", "Mod", fault="divides by zero"),
}  # fmt: skip

OPERATIONS = {name: operator.value for name, operator in OPERATORS.items()}
COMPARISONS = {name: operator.exact for name, operator in OPERATORS.items() if operator.mirrored}
CONDITIONS = frozenset(name for name, operator in OPERATORS.items() if operator.is_condition)


def whole_solutions(comparison: str, bound: int, low: Any, high: Any) -> tuple[Any, Any]:
    """The least and greatest whole x with `x comparison bound`; `low` or `high` if it has none."""
    below, at, above = (COMPARISONS[comparison](sign, 0) for sign in (-1, 0, 1))
    return low if below else bound + (not at), high if above else bound - (not at)
