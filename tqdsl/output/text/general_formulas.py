"""A formula with its condition, its definitions and its special cases, as text or JSON."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from typing import Any

import sympy

from tqdsl.output.text.notation import SympyNotation, signed
from tqdsl.output.text.sympy_printers import ModelPrinter, SourcePrinter
from tqdsl.symbolic.algebra.presentation import Definition
from tqdsl.symbolic.algebra.special import LinearRecurrence, PolynomialRoot
from tqdsl.symbolic.general_form import Formula

Write = Callable[[Any], str]


class TextbookOrder:
    """For a SymPy printer: a sum begins with its positive terms, as mu - lam does."""

    def _as_ordered_terms(self, expression: Any, order: Any = None) -> list[Any]:
        return sorted(expression.as_ordered_terms(), key=lambda t: t.could_extract_minus_sign())


class _TextPrinter(TextbookOrder, ModelPrinter):
    """The notation of the language, with n! for a factorial."""

    def _print_Sum(self, node: Any) -> str:
        ((index, first, last),) = node.limits
        ends = f"{self._print(first)}..{'infinite' if last == sympy.oo else self._print(last)}"
        word = type(node).__name__.lower()
        return f"{word}({self._print(node.function)} for {self._print(index)} in {ends})"

    _print_Product = _print_Sum

    def _print_Pow(self, node: Any, rational: bool = False) -> str:
        if node.exp.is_Integer and node.exp < -1:
            return f"1/{self._print(sympy.Pow(node.base, -node.exp))}"
        return str(super()._print_Pow(node, rational))

    def _print_factorial(self, node: Any) -> str:
        inner = self._print(node.args[0])
        return f"{inner}!" if node.args[0].is_Atom else f"({inner})!"

    def _print_RisingFactorial(self, node: Any) -> str:
        return f"rising({self.stringify(node.args, ', ')})"

    def _print_Relational(self, node: Any) -> str:
        return f"{self._print(node.lhs)} {node.rel_op.replace('==', '=')} {self._print(node.rhs)}"

    def _print_And(self, node: Any) -> str:
        return " and ".join(map(self._print, sympy.ordered(node.args)))


class _JsonPrinter(TextbookOrder, SourcePrinter):
    pass


def clauses(formula: Formula, write: Write) -> Iterator[tuple[str, list[Any]]]:
    """What follows the formula: words with a {} for each piece of mathematics, and those pieces."""
    if formula.condition != sympy.true:
        conditions = [*map(write, sympy.ordered(sympy.And.make_args(formula.condition)))]
        yield "if " + " and ".join(["{}"] * len(conditions)), conditions
    for number, definition in enumerate(formula.definitions):
        words, pieces = _defining(definition, write)
        yield f"{'and' if number else 'where'} {words}", pieces
    if recurrence := formula.recurrence:
        x, size = sympy.Function("x"), recurrence.size
        step = _in_order(write, (c * x(size - k) for k, c in enumerate(recurrence.weights, 1)))
        yield "so that numerator and denominator obey {}", [f"{write(x(size))} = {step}"]


def _defining(definition: Definition, write: Write) -> tuple[str, list[str]]:
    symbol, value, polynomial, place = definition
    named = write(symbol) + ("" if value is None else f" = {write(value)}")
    if polynomial is None:
        return "{}", [named]
    terms = sorted(polynomial.args, key=lambda term: -sympy.degree(term, symbol))
    return f"{{}} is {place} of {{}}", [named, f"{_in_order(write, terms)} = 0"]


def _in_order(write: Write, terms: Iterable[Any]) -> str:
    return " ".join(signed(write(term) for term in terms if term))


def general_text(formula: Formula) -> str:
    names = {symbol: name for name, symbol in formula.symbols.items()}
    printer = _TextPrinter(lambda symbol: names.get(symbol, symbol))

    def write(expression: Any) -> str:
        return str(printer.doprint(expression)).replace("**", "^")

    def lines(own: Formula) -> Iterator[str]:
        yield f"{own.figure} = {write(own.short)}"
        yield from (f"  {words.format(*pieces)}" for words, pieces in clauses(own, write))

    parts = ["\n".join(lines(formula))]
    parts += [f"If {write(when)}: " + "\n".join(lines(case)) for when, case in formula.cases]
    shown = [name for name in formula.symbols if name in formula.values]
    if formula.value is not None and shown:
        values = ", ".join(f"{name} = {float(formula.values[name]):.10g}" for name in shown)
        parts.append(f"At {values} that is {formula.value:.10g}.")
    return "\n\n".join(parts)


def general_json(formula: Formula) -> dict[str, Any]:
    printer = _JsonPrinter(SympyNotation(formula.symbols).name_of_symbol)

    def write(expression: Any) -> str:
        return str(printer.doprint(expression))

    def body(own: Formula) -> dict[str, Any]:
        is_elementary = not own.expression.has(PolynomialRoot, LinearRecurrence)
        expression = own.expression if is_elementary else own.short
        top, bottom = sympy.fraction(sympy.together(expression))
        where = [
            {
                key: part if isinstance(part, str | None) else write(part)
                for key, part in d._asdict().items()
            }
            for d in own.definitions
        ]
        recurrence = own.recurrence and {
            key: [*map(write, part)] if isinstance(part, tuple) else write(part)
            for key, part in own.recurrence._asdict().items()
        }
        return {
            "formula": write(expression),
            "numerator": write(top),
            "denominator": write(bottom),
            "condition": None if own.condition == sympy.true else write(own.condition),
            "where": where,
            "recurrence": recurrence,
        }

    return {
        "figure": formula.figure,
        **body(formula),
        "short": None if formula.short == formula.expression else write(formula.short),
        "cases": [{"when": write(when), **body(case)} for when, case in formula.cases],
        "symbols": list(formula.symbols.values()),
        "parameters": dict(formula.symbols),
        "fixed": {n: str(value) for n, value in formula.values.items() if n not in formula.symbols},
        "value": formula.value,
        "terms": sum(len(s.args) for s in formula.short.atoms(sympy.Add)) or 1,
        "states": None,
        "checked": formula.checked,
        "warnings": formula.warnings,
    }
