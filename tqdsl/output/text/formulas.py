"""A closed form as text or JSON."""

from __future__ import annotations

from decimal import Decimal
from typing import TYPE_CHECKING, Any

from tqdsl.output.text.notation import Notation, SympyNotation
from tqdsl.symbolic.closed_form import ClosedForm

if TYPE_CHECKING:
    from tqdsl.symbolic.general_form import Formula


def formula_text(formula: ClosedForm | Formula) -> str:
    if not isinstance(formula, ClosedForm):
        # Imported here, since a rational function is written without SymPy.
        from tqdsl.output.text.general_formulas import general_text

        return general_text(formula)
    formula = formula.short or formula
    lines = [f"{formula.figure} = {Notation(formula.symbols).quotient(formula.quotient)}"]
    if formula.value is not None and formula.symbols:
        values = ", ".join(
            f"{name} = {float(formula.values[name]):.10g}" for name in formula.symbols
        )
        lines.append(f"\nAt {values} that is {_ten_digits(_decimal(formula))}.")
    return "\n".join(lines)


def formula_json(formula: ClosedForm | Formula) -> dict[str, Any]:
    if not isinstance(formula, ClosedForm):
        from tqdsl.output.text.general_formulas import general_json

        return general_json(formula)
    notation, quotient = SympyNotation(formula.symbols), formula.quotient
    short = formula.short and SympyNotation(formula.short.symbols).quotient(formula.short.quotient)
    return {
        "figure": formula.figure,
        "formula": notation.quotient(quotient),
        "numerator": notation.product(quotient.numerator),
        "denominator": notation.product(quotient.denominator),
        "short": short,
        "condition": None,
        "cases": [],
        "where": [],
        "recurrence": None,
        "symbols": list(formula.symbols.values()),
        "parameters": dict(formula.symbols),
        "fixed": {n: str(value) for n, value in formula.values.items() if n not in formula.symbols},
        "value": None if formula.value is None else float(_decimal(formula)),
        "terms": quotient.terms,
        "states": formula.states,
        "checked": formula.checked,
        "warnings": formula.warnings,
    }


def _decimal(formula: ClosedForm) -> Decimal:
    """The value as a Decimal, since a float could overflow or underflow."""
    assert formula.value is not None
    return Decimal(formula.value.numerator) / Decimal(formula.value.denominator)


def _ten_digits(value: Decimal) -> str:
    return f"{float(value):.10g}" if abs(value.adjusted()) < 300 or not value else f"{value:.10g}"
