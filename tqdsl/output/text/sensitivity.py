"""Derivatives and elasticities as text."""

from __future__ import annotations

from tqdsl.model.expressions.rounding import error_of
from tqdsl.output.html.tables import as_html
from tqdsl.output.text.notation import Notation, SympyNotation
from tqdsl.output.text.tables import Cell, Part, Table, as_text, counted, number, some_of
from tqdsl.output.text.units import heading, labelled, quantity
from tqdsl.studies import common_numbers
from tqdsl.studies.sensitivity.changes import CHANGES
from tqdsl.studies.sensitivity.elasticities import ParameterEffect, Sensitivity
from tqdsl.studies.sensitivity.finite_differences import is_simulated


def sensitivity_table(result: Sensitivity) -> Table:
    if result.changes:
        return _change_table(result)
    header = ["parameter", "value", "derivative", "elasticity"]
    effects = result.parameters.values()
    if is_simulated(result.method):
        rows = [
            [e.name, e.value, *_with_width(e.derivative), *_with_width(e.elasticity)]
            for e in effects
        ]
        return [*header[:3], "derivative +-", header[3], "elasticity +-"], rows
    return header, [[e.name, e.value, e.derivative, e.elasticity] for e in effects]


def _change_table(result: Sensitivity) -> Table:
    simulated, rows = is_simulated(result.method), []
    for change in result.changes:
        effect = change.effect
        share = None if effect is None or not result.value else 100 * effect / abs(result.value)
        amount = _with_width(effect) if simulated else [effect]
        rows.append(
            [change.station, CHANGES[change.kind], *amount, share and float(f"{share:.3g}")]
        )
    return ["station", "change", "effect", *["effect +-"] * simulated, "percent"], rows


def _with_width(value: float | None) -> list[Cell]:
    if value is None:
        return [None, None]
    return [float(f"{value:.4g}"), float(f"{error_of(value):.2g}")]


def sensitivity_text(result: Sensitivity, formulas: bool = False) -> str:
    return as_text(_parts(result, formulas))


def sensitivity_html(result: Sensitivity) -> str:
    return as_html(_parts(result, formulas=False), result.warnings)


def _parts(result: Sensitivity, formulas: bool) -> list[Part]:
    header, rows = sensitivity_table(result)
    rows = [[heading(str(name), result), *rest] for name, *rest in rows]
    value = quantity(result.value, result.units.get(result.figure))
    parts: list[Part] = [f"{labelled(result.figure, result)} = {value}", (header, rows)]
    if formulas:
        parts += [
            f"d/d {name} = {Notation(effect.symbols).quotient(effect.quotient)}"
            for name, effect in result.parameters.items()
            if effect.quotient
        ]
    return [*parts, "\n".join(_notes(result))]


def _notes(result: Sensitivity) -> list[str]:
    notes = []
    first = next(iter(result.parameters.values()), None)
    if first and first.elasticity and error_of(first.elasticity) < abs(first.elasticity) / 100:
        moves = "raises" if (first.elasticity > 0) == (result.value > 0) else "lowers"
        by = number(abs(first.elasticity), 3)
        cause, figure = labelled(first.name, result), labelled(result.figure, result)
        notes.append(f"1% more of {cause} {moves} {figure} by about {by}%.")
    if result.held:
        names = some_of(result.held)
        notes.append(f"Not varied, as they are sizes, thresholds, derived or unused: {names}.")
    if result.method.endswith(common_numbers.METHOD.name) and not result.changes:
        notes.append("--changes ranks more speed, a buffer place and shorter repairs together.")
    facts = [] if result.states is None else [counted(result.states, "state")]
    if is_simulated(result.method):
        facts.append("+- is half of a 95% interval")
    elif first and first.error and first.derivative and result.method.startswith("differences"):
        effects = result.parameters.values()
        error = max((e.error or 0) * abs(e.value) for e in effects)
        facts.append(f"error about {error / (abs(first.derivative * first.value) or 1):.0e}")
    states = f": {', '.join(facts)}" if facts else ""
    what = "effects" if result.changes else "derivatives"
    kind = what.capitalize() if result.exact else f"APPROXIMATE {what}"
    return [*notes, f"{kind} by method {result.method}{states}."]


def sympy_source(effect: ParameterEffect) -> str:
    assert effect.quotient is not None
    return SympyNotation(effect.symbols).quotient(effect.quotient)
