"""A result as the text that `tq solve` prints."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

from tqdsl.model.figures import LOSSES
from tqdsl.model.resources import RESOURCE_FIGURES
from tqdsl.output.text.margins import MARGIN_NOTE, margin_rows
from tqdsl.output.text.tables import Cell, Table, as_text, counted, number
from tqdsl.output.text.units import cell, standard_units, with_units
from tqdsl.solvers.results.result import Result

BOTTLENECK_MARK = "<- bottleneck"

_TOTALS = ["throughput", "jobs", "response_time"]
_RESOURCE = list(RESOURCE_FIGURES)
_VISIT = [
    "throughput",
    "jobs",
    "waiting",
    "busy",
    "blocked",
    "utilization",
    "wait",
    "response_time",
]
# These are shown only where they are not 0 throughout.
_OCCASIONAL = ("blocked", "down", *LOSSES)
_UNLISTED_DETAILS = ("solver", "iterations", "transitions", "closed_classes")


def summary(result: Result) -> str:
    return as_text([*tables(result), method_line(result)])


def tables(result: Result) -> Iterator[Table]:
    """The tables that have something to show: totals, stations, classes and measures."""
    stations, units = list(result.stations.values()), standard_units(result.unit)
    totals = _shown([*_TOTALS, *LOSSES], [result])
    if totals := [name for name in totals if getattr(result, name) is not None]:
        values = {n: cell(getattr(result, n), units.get(n), result.unit) for n in totals}
        yield [], [[n, value, _uncertainty_of_total(result, n)] for n, value in values.items()]
    if stations:
        columns = _shown([*_VISIT, "p_empty", "p_full", "down", *LOSSES], stations)
        bottleneck = result.bottleneck if len(stations) > 1 else None
        rows: list[list[Cell]] = []
        for name, figures in result.stations.items():
            first, *margins = _rows(result, figures, columns, name)
            rows += [[*first, BOTTLENECK_MARK * (name == bottleneck)], *([*m, ""] for m in margins)]
        yield with_units((["station", *columns, ""], rows), units)
    if result.sinks:
        rows = [[_label(result, name), sink.throughput] for name, sink in result.sinks.items()]
        yield with_units((["sink", "throughput"], rows), units)
    if result.resources:
        shared = result.resources.items()
        rows = [row for name, one in shared for row in _rows(result, one, _RESOURCE, name)]
        yield ["resource", *_RESOURCE], rows
    if len(result.classes) > 1:
        yield from (with_units(table, units) for table in _class_tables(result))
    if result.measures:
        rows = [
            [name, cell(value, result.units.get(name), result.unit), _uncertainty(result, name)]
            for name, value in result.measures.items()
        ]
        yield ["measure", "value", ""], rows


def _class_tables(result: Result) -> Iterator[Table]:
    columns = _shown([*_TOTALS, *LOSSES], list(result.classes.values()))
    rows = [r for name, jobs in result.classes.items() for r in _rows(result, jobs, columns, name)]
    yield ["class", *columns], rows
    visits = {
        (name, job_class): visit
        for name, station in result.stations.items()
        for job_class, visit in station.classes.items()
    }
    columns = _shown([*_VISIT, *LOSSES], list(visits.values()))
    rows = [row for names, visit in visits.items() for row in _rows(result, visit, columns, *names)]
    yield ["station", "class", *columns], rows


def _label(result: Result, name: str) -> str:
    return result.labels.get(name, name)


def _shown(columns: list[str], rows: Sequence[object]) -> list[str]:
    return [c for c in columns if c not in _OCCASIONAL or any(getattr(row, c) for row in rows)]


def _uncertainty_of_total(result: Result, name: str) -> str:
    # A measure may have the name of a total, and the interval under that name is then its own.
    return "" if name in result.measures and name != "throughput" else _uncertainty(result, name)


def _rows(
    result: Result, figures: object, columns: list[str], owner: str, *job_class: str
) -> list[list[Cell]]:
    """The row of `owner`, or of one class there, and below it that of a simulation's margins."""
    labels = [_label(result, name) for name in (owner, *job_class)]
    suffix = "".join(f"[{name}]" for name in job_class)
    names = (f"{owner}.{column}{suffix}" for column in columns)
    values = [getattr(figures, column) for column in columns]
    return [[*labels, *values], *margin_rows(result.intervals, names, len(labels))]


def _uncertainty(result: Result, name: str) -> str:
    words = []
    if name in result.intervals:
        words.append("95% interval {} to {}".format(*map(number, result.intervals[name])))
    if name == "throughput" and result.bounds:
        words.append("provably {} to {}".format(*map(number, result.bounds)))
    return f"({'; '.join(words)})" if words else ""


def method_line(result: Result) -> str:
    """Which method answered, how exactly, and why that one."""
    facts = [] if result.states is None else [counted(result.states, "state")]
    if "solver" in result.details:
        facts.append(f"solver {result.details['solver']}")
    facts += [
        f"{name.replace('_', ' ')} {number(value, 4)}"
        for name, value in result.details.items()
        if isinstance(value, str | int | float) and value and name not in _UNLISTED_DETAILS
    ]
    if result.residual is not None:
        facts.append(f"residual {result.residual:.0e}")
    if result.error is not None:
        facts.append(f"error about {result.error:.0e}")
    note = f" {MARGIN_NOTE}." if result.intervals and result.stations else ""
    head = f"{'Exact' if result.exact else 'APPROXIMATE'} answer by method {result.method}"
    why = f"\nWhy this method: {result.why}." if result.why else ""
    return f"{head}{': ' * bool(facts)}{', '.join(facts)}.{note}{why}"
