"""`simulation`: independent runs of the model's rules, with no state enumerated."""

from __future__ import annotations

from tqdsl.compiler.lowering import CLOCKED, why_not_lowered
from tqdsl.model.expressions.tree import CHECKED_AGGREGATES
from tqdsl.solvers.method import Method, Problem
from tqdsl.solvers.results.measures import aggregates
from tqdsl.solvers.results.result import Result

_SECONDS_TO_BEGIN, _SECONDS_PER_STATION, _MOST_SECONDS = 1.0, 0.3, 40.0


def _solve(problem: Problem) -> Result:
    from tqdsl.solvers.simulation.estimation import simulate

    return simulate(problem)


def _why_not(problem: Problem) -> str | None:
    network = problem.network
    kinds = {aggregate.kind for aggregate in aggregates(network)}
    if kinds and not network.stations and kinds <= CHECKED_AGGREGATES.keys():
        return "each measure needs a value from every state"
    return why_not_lowered(network, clocks=True)


def _cost(problem: Problem) -> float:
    parts = len(problem.network.stations) + len(problem.network.measures)
    return min(_SECONDS_TO_BEGIN + _SECONDS_PER_STATION * parts, _MOST_SECONDS)


METHOD = Method(
    name="simulation",
    summary="seeded runs of the rules, with a confidence interval on each figure",
    exact=False,
    supports=CLOCKED,
    why_not=_why_not,
    cost=_cost,
    solve=_solve,
    gives_measures=lambda _: True,
    simulates=True,
)
