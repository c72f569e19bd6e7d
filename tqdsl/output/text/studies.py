"""Sweeps, optima and comparisons as text, HTML and the rows of a CSV file."""

from __future__ import annotations

from typing import TYPE_CHECKING

from tqdsl.output.html.tables import as_html
from tqdsl.output.text.margins import MARGIN_NOTE, rounded_margin
from tqdsl.output.text.tables import Cell, Part, Table, as_text, counted, number
from tqdsl.output.text.units import labelled, quantity, with_headings, with_units
from tqdsl.studies.sweep.rows import MARGIN

if TYPE_CHECKING:
    from tqdsl.studies.compare import Comparison, ComparisonRow
    from tqdsl.studies.optimize.optimum import Optimum
    from tqdsl.studies.ranges import Plain
    from tqdsl.studies.sweep.grid import Sweep


# A relative error below this is only the difference in rounding between two exact methods.
_ROUNDING = 1e-8


def value_text(value: Plain) -> str:
    """A parameter's value as `-p` takes it."""
    if isinstance(value, list):
        return f"[{', '.join(map(value_text, value))}]"
    return number(value, 10)


def _cell(value: Plain | Cell) -> Cell:
    return value_text(value) if isinstance(value, list) else value


def sweep_table(sweep: Sweep) -> Table:
    return sweep.columns, [list(row.values()) for row in sweep.rows]


def sweep_text(sweep: Sweep) -> str:
    return as_text(_sweep_parts(sweep))


def sweep_html(sweep: Sweep) -> str:
    return as_html(_sweep_parts(sweep), sweep.warnings)


def _sweep_parts(sweep: Sweep) -> list[Part]:
    """The headline figures, each followed by its margin where it was simulated."""
    figures = [c for name in sweep.headline for c in (name, name + MARGIN) if c in sweep.rows[0]]
    note = [f"{MARGIN_NOTE}."] * (len(figures) > len(sweep.headline))
    failed = ["failure"] * any(row["failure"] for row in sweep.rows)
    rows = [
        [
            *(_cell(row[name]) for name in sweep.varied),
            *(rounded_margin(row[c]) if c.endswith(MARGIN) else row[c] for c in figures),
            *(row[name] for name in ("method", "exact")),
            *(row[name] or "" for name in failed),
        ]
        for row in sweep.rows
    ]
    header = [*sweep.varied, *figures, "method", "exact", *failed]
    return [with_headings((header, rows), sweep), *note]


def optimum_table(optimum: Optimum) -> Table:
    rows = optimum.rows
    return list(rows[0]), [[_cell(row.get(name)) for name in rows[0]] for row in rows]


def optimum_text(optimum: Optimum) -> str:
    return as_text(_optimum_parts(optimum))


def optimum_html(optimum: Optimum) -> str:
    return as_html(_optimum_parts(optimum), optimum.warnings)


def _optimum_parts(optimum: Optimum) -> list[Part]:
    verb, objective = optimum.sense, optimum.expression
    units = optimum.units
    best = [f"{n} = {quantity(value_text(v), units.get(n))}" for n, v in optimum.parameters.items()]
    ends = " to ".join(map(number, optimum.interval or ()))
    parts: list[Part] = [
        f"Best design: {', '.join(best)}\n"
        f"{'Least' if verb == 'minimize' else 'Greatest'} {labelled(objective, optimum)}: "
        f"{quantity(optimum.objective, units.get(objective))}"
        f"{f' (95% interval {ends})' if ends else ''}"
    ]
    figures = [name for name in optimum.figures if name not in optimum.parameters]
    if optimum.runners_up or figures:
        objective_column = [objective] * (objective not in optimum.parameters)
        rows = [
            [
                rank,
                *map(_cell, design.parameters.values()),
                *[design.objective] * len(objective_column),
                *(design.figures.get(name) for name in figures),
                design.method,
            ]
            for rank, design in enumerate((optimum, *optimum.runners_up), 1)
        ]
        header = ["rank", *optimum.parameters, *objective_column, *figures, "method"]
        parts.append(with_headings((header, rows), optimum))
    verdict = "Proved optimal" if optimum.proved_optimal else "NOT proved optimal"
    return [*parts, f"{verdict}: {optimum.why} ({counted(optimum.solves, 'solve')})."]


def comparison_table(comparison: Comparison) -> Table:
    rows = [row.to_dict() for row in comparison.rows]
    return list(rows[0]), [list(row.values()) for row in rows]


def comparison_text(comparison: Comparison) -> str:
    return as_text(_comparison_parts(comparison))


def comparison_html(comparison: Comparison) -> str:
    return as_html(_comparison_parts(comparison), comparison.warnings)


def _comparison_parts(comparison: Comparison) -> list[Part]:
    names = ("throughput", "throughput_error", "jobs_error", "measures_error")
    shown = [n for n in names if any(getattr(row, n) is not None for row in comparison.rows)]
    rows = [
        [
            row.method,
            row.exact,
            row.seconds and float(f"{row.seconds:.2g}"),
            *(_comparison_cell(row, name) for name in shown),
            row.failure or "<- reference" * (row.method == comparison.reference),
        ]
        for row in comparison.rows
    ]
    notes = _reference_note(comparison)
    if others := len(comparison.not_applicable):
        notes += f"\n{others} other methods do not apply; 'tq check' says why."
    return [with_units((["method", "exact", "seconds", *shown, ""], rows), comparison.units), notes]


def _comparison_cell(row: ComparisonRow, name: str) -> Cell:
    value: float | None = getattr(row, name)
    if value is None or name == "throughput":
        return value
    sign = "" if name == "jobs_error" else "+"
    return "0" if abs(value) < _ROUNDING else f"{100 * value:{sign}.3g}%"


def _reference_note(comparison: Comparison) -> str:
    if comparison.reference is None:
        return "There is no reference to measure errors against."
    result = comparison.results[comparison.reference]
    if result.exact:
        return f"Errors are against the exact answer of method {result.method}."
    margin = ""
    if (interval := result.intervals.get("throughput")) and result.throughput:
        share = (interval[1] - interval[0]) / 2 / result.throughput
        margin = f", whose throughput is itself uncertain by {100 * share:.2g}% (95% interval)"
    return f"There is no exact answer, so errors are against {result.method}{margin}."
