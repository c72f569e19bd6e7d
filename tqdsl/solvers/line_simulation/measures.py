"""Which measures a line's sums give, and how.

They give the figures, the shares and percentiles, and the mean of any sum of readings, flows, and
functions of one count: the jobs at a station, or the state of a single server.
"""

from __future__ import annotations

from collections.abc import Iterator

from tqdsl.model.expressions.linear import linear_terms
from tqdsl.model.expressions.tree import (
    ONE,
    READINGS,
    Aggregate,
    Deadlock,
    Expr,
    Flow,
    Number,
    Param,
    Reading,
    leaves,
)
from tqdsl.model.figures import LOSSES
from tqdsl.model.network import Network
from tqdsl.solvers.line_simulation.layout import Line
from tqdsl.solvers.results.measures import aggregates

_SERVER_STATES = ("busy", "blocked", "down")


def gives_measures(network: Network, line: Line) -> bool:
    return all(is_given(line, aggregate) for aggregate in aggregates(network))


def is_given(line: Line, aggregate: Aggregate) -> bool:
    return aggregate.kind == "mean" and all(
        is_plain(term) or count_read(line, term) for term, _ in linear_terms(aggregate.arguments[0])
    )


def is_plain(term: Expr) -> bool:
    if isinstance(term, Reading):
        return term.what in (*READINGS, *LOSSES)
    return term == ONE or isinstance(term, Flow | Deadlock)


def count_read(line: Line, term: Expr) -> Reading | None:
    """The only reading in `term`, if its distribution is known."""
    match list({leaf for leaf in leaves(term) if not isinstance(leaf, Number | Param)}):
        case [Reading(name, what, job_class) as reading] if name in line.numbers:
            stage = line.stages[line.numbers[name]]
            is_known = stage.servers == 1 if what in _SERVER_STATES else what == "jobs"
            is_known &= what in _SERVER_STATES or not stage.is_assembly
            return reading if is_known and job_class in (None, stage.job_class) else None
    return None


def counted_stations(network: Network, line: Line) -> Iterator[str]:
    """The stations of whose number of jobs a measure needs the distribution."""
    for aggregate in (a for a in aggregates(network) if is_given(line, a)):
        for term, _ in linear_terms(aggregate.arguments[0]):
            reading = None if is_plain(term) else count_read(line, term)
            if reading and reading.what == "jobs":
                yield reading.station
