"""Figures over time and sojourn times, as tables and text."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

from tqdsl.output.html.tables import as_html
from tqdsl.output.text.margins import MARGIN_NOTE, margin
from tqdsl.output.text.tables import Cell, Part, Table, as_text, counted, number, table
from tqdsl.output.text.units import cell, headed, labelled, quantity, with_headings, with_units

if TYPE_CHECKING:
    from tqdsl.solvers.sojourn.distribution import Sojourn
    from tqdsl.solvers.transient.over_time import Transient


def figure_table(result: Transient) -> Table:
    """A simulated figure is followed by the half-width of its interval."""
    columns: list[tuple[str, Sequence[Cell]]] = [("time", result.times)]
    for name, values in result.figures.items():
        columns.append((name, values))
        if name in result.intervals:
            columns.append((f"{name} +-", list(map(margin, result.intervals[name]))))
    header, cells = zip(*columns, strict=True)
    return list(header), [list(row) for row in zip(*cells, strict=True)]


def state_table(result: Transient) -> Table:
    header = [
        *result.distributions[0].variables,
        *(f"t={quantity(t, result.unit, 12)}" for t in result.times),
    ]
    return header, [[*state.values(), *probabilities] for state, probabilities in result.by_state()]


def transient_text(result: Transient) -> str:
    return as_text(_transient_parts(result))


def transient_html(result: Transient) -> str:
    return as_html(_transient_parts(result), result.warnings)


def _transient_parts(result: Transient) -> list[Part]:
    states = [state_table(result)] if result.distributions else []
    summed = " Means are summed up to each time." * result.total
    header, rows = with_headings(figure_table(result), result)
    figures = [headed("time", result.unit), *header[1:]], rows
    if result.states is None:
        method = f"APPROXIMATE answer by simulation: {MARGIN_NOTE}.{summed}"
        return [figures, method]
    cut = f"cut {result.cut}, " if result.cut else ""
    method = (
        f"Exact answer by uniformisation: {counted(result.states, 'state')}, {cut}"
        f"relative error below {result.error:.0e}.{summed}"
    )
    return [*states, figures, method]


def distribution_table(result: Sojourn) -> Table:
    rows = zip(result.times, *result.columns.values(), strict=True)
    return ["time", *result.columns], [list(row) for row in rows]


def sojourn_title(result: Sojourn) -> str:
    whose = f", for class {labelled(result.job_class, result)}" if result.job_class else ""
    station = labelled(result.station or "", result)
    if result.wait:
        return f"Wait at {station}{whose}" + ", of the jobs that get a server" * (result.served < 1)
    if result.station is not None:
        return f"Time of one visit to {station}{whose}"
    span = "away from the reference station" if result.is_cycle else "in the system, from admission"
    return f"Time {span}{whose}"


def sojourn_text(result: Sojourn, tabulated: bool = False) -> str:
    summary = f"{sojourn_title(result)}\n{table(*_sojourn_table(result))}"
    distribution = with_units(distribution_table(result), result.units)
    return as_text([summary, *[distribution] * tabulated, _sojourn_method(result)])


def sojourn_html(result: Sojourn) -> str:
    parts: list[Part] = [sojourn_title(result), _sojourn_table(result), _sojourn_method(result)]
    return as_html(parts, result.warnings)


def _sojourn_table(result: Sojourn) -> Table:
    rows: list[list[Cell]] = [
        ["mean", result.mean, _interval(result, "mean")],
        ["standard deviation", result.standard_deviation, ""],
    ]
    for level, time in result.percentiles.items():
        rows.append([f"{level:.12g}% within", time, _interval(result, f"{level:.12g}")])
    rows = [[name, cell(time, result.unit, result.unit), rest] for name, time, rest in rows]
    served: list[Cell] = ["share that gets a server", cell(result.served, "", result.unit), ""]
    return [], rows + [served] * (result.served < 1)


def _interval(result: Sojourn, name: str) -> str:
    ends = result.intervals.get(name)
    return "(95% interval {} to {})".format(*map(number, ends)) if ends else ""


def _sojourn_method(result: Sojourn) -> str:
    facts = [counted(result.phases, "phase")] * bool(result.phases)
    facts.append(f"error about {result.error:.0e}")
    head = f"{'Exact' if result.exact else 'APPROXIMATE'} answer by method {result.method}"
    return f"{head}: {', '.join(facts)}."
