"""`line-simulation`: lines, loops and assembly trees, by the recursion of departure times.

No events are ordered. A job's departure is a maximum of sums of earlier ones, and that arithmetic
is the same in every replication, so many of them run side by side in the lanes of a vector.
"""

from __future__ import annotations

import math

from tqdsl.solvers.line_simulation.layout import SUPPORTS, line_of, recognise
from tqdsl.solvers.method import Method, Problem
from tqdsl.solvers.results.result import Result

NAME = "line-simulation"
# The shortest run whose rounds can be told apart, and whose lanes give an interval.
FEWEST_JOBS, FEWEST_LANES = 64, 16
_SECONDS_TO_BEGIN, _SECONDS_PER_STATION, _MOST_SECONDS = 0.03, 0.015, 25.0


def _solve(problem: Problem) -> Result:
    from tqdsl.solvers.line_simulation.estimation import simulate

    return simulate(problem)


def _why_not(problem: Problem) -> str | None:
    line = problem.recognise(recognise)
    if isinstance(line, str):
        return line
    most, fewest = problem.options.max_events, math.ceil(FEWEST_JOBS * FEWEST_LANES * line.services)
    return f"it needs a --max-events of at least {fewest}" if most and most < fewest else None


def _cost(problem: Problem) -> float:
    stations = len(problem.network.stations)
    return min(_SECONDS_TO_BEGIN + _SECONDS_PER_STATION * stations, _MOST_SECONDS)


def _gives_measures(problem: Problem) -> bool:
    from tqdsl.solvers.line_simulation.measures import gives_measures

    return gives_measures(problem.network, line_of(problem))


METHOD = Method(
    name=NAME,
    summary="a line, loop or assembly tree, simulated by its departure times",
    exact=False,
    supports=SUPPORTS,
    why_not=_why_not,
    cost=_cost,
    solve=_solve,
    gives_measures=_gives_measures,
    simulates=True,
)
