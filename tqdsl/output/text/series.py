"""A series as text or JSON."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from tqdsl.output.text.notation import Notation, SympyNotation
from tqdsl.symbolic.names import step_name
from tqdsl.symbolic.quotient import Product, Quotient
from tqdsl.symbolic.series.expansion import Expansion


def variable_of(series: Expansion) -> str:
    """The parameter itself about 0, and otherwise a letter for the distance."""
    return (
        step_name({*series.symbols, *series.symbols.values()}) if series.about else series.parameter
    )


def terms_of(series: Expansion) -> Iterator[Quotient]:
    def times(product: Product, power: int) -> Product:
        powers = ((variable_of(series), power),) * (power > 0) + product.lead.powers
        return product._replace(lead=product.lead._replace(powers=powers))

    for power, term in series.coefficients.items():
        top, bottom = times(term.numerator, power), times(term.denominator, -power)
        yield replace(term, numerator=top, denominator=bottom)


def distance(series: Expansion, notation: Notation) -> str:
    sign = "-" if series.about > 0 else "+"
    return f"{notation.name(series.parameter)} {sign} {abs(series.about)}"


def series_text(series: Expansion) -> str:
    notation, variable = Notation(series.symbols), variable_of(series)
    terms = [
        *map(notation.quotient, terms_of(series)),
        f"O({notation.power(variable, series.order + 1)})",
    ]
    where = f"\n\nwhere {variable} = {distance(series, notation)}" * bool(series.about)
    return f"{series.figure} = {notation.joined(terms)}{where}"


def series_json(series: Expansion) -> dict[str, Any]:
    notation = SympyNotation(series.symbols)
    variable = (
        f"({distance(series, notation)})" if series.about else notation.name(series.parameter)
    )
    written = {power: notation.quotient(term) for power, term in series.coefficients.items()}
    lowest = min([0, *written])
    return {
        "figure": series.figure,
        "formula": notation.joined([f"({c})*{variable}**({k})" for k, c in written.items()]),
        "parameter": series.parameter,
        "about": str(series.about),
        "order": series.order,
        "lowest_power": lowest,
        "coefficients": [written.get(power, "0") for power in range(lowest, series.order + 1)],
        "symbols": list(series.symbols.values()),
        "parameters": dict(series.symbols),
        "states": series.states,
        "warnings": series.warnings,
    }
