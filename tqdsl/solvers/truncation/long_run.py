"""Long-run figures from the chain of a cut, and the effect of the cut on them."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from tqdsl.compiler.arrays import Floats, UndefinedError, evaluate
from tqdsl.compiler.bytecode.program import variables_in
from tqdsl.errors import NotApplicableError
from tqdsl.model.expressions.tree import ZERO, Expr, Reading, Var, apply, total
from tqdsl.model.features import supporting
from tqdsl.model.features.detection import features_of
from tqdsl.model.network import Network
from tqdsl.solvers.ctmc.exact import solve_chain
from tqdsl.solvers.method import Problem
from tqdsl.solvers.results.measures import aggregates
from tqdsl.solvers.results.result import Result
from tqdsl.solvers.truncation.counts import Count
from tqdsl.solvers.truncation.growth import Cut, grow_cuts, reported

# The drift of a count is looked at where it is so many times what the cut allows.
_FAR = (4.0, 64.0, 2.0**10, 2.0**20, 2.0**30)
# A standard figure that is rarer than this is kept absolutely accurate, unless a measure reads it.
_MOST_LEVERAGE = 1e6
# The features by which a model itself says how its rates depend on the state.
_VARYING = supporting("rules varying_arrivals varying_service varying_routes")


def solve_long_run(problem: Problem, method: str) -> Result:
    """Raises LimitError, and NotApplicableError if a count drifts upwards far beyond its cut."""
    read = [aggregate.arguments[0] for aggregate in aggregates(problem.network)]
    solve = partial(_solve, problem, read)
    found = grow_cuts(problem.network, problem.options, read, solve, cuts_spreads=True)
    result, cut = found.answer, found.cut
    if not cut.edges:
        return result
    assert result.distribution is not None
    check_far_drift(problem.network, cut, result.distribution.probabilities)
    return reported(replace(result, method=method), found, "cut")


def _solve(problem: Problem, read: list[Expr], cut: Cut) -> tuple[Result, dict[Count, float]]:
    """The effect of a cut is the time spent at its edge, times what that can do to a mean.

    What is held back at the edge changes a mean for as long as the queues take to forget it. That
    time grows as the variance of their length does, and as 1 / (1 - load)² for M/M/1.
    """
    levels = [cut.chain.values(count.value) for count in cut.edges]

    def moved(chances: Floats) -> dict[Count, float]:
        memory = 1 + max((chances @ (x - chances @ x) ** 2 for x in levels), default=0.0)
        return {count: float(memory * chances[edge].sum()) for count, edge in cut.edges.items()}

    result = solve_chain(problem, cut.chain, left_out=lambda chances: sum(moved(chances).values()))
    assert result.distribution is not None
    chances = result.distribution.probabilities

    def leverage(value: Expr) -> float:
        """The largest that `value` is, over its mean."""
        sizes = np.abs(cut.chain.values(value, chances > 0)[chances > 0])
        return float(sizes.max() / mean) if (mean := sizes @ chances[chances > 0]) else 1.0

    standard = [Reading(s, what) for s in problem.network.stations for what in ("jobs", "waiting")]
    most = max([1.0, *(min(leverage(v), _MOST_LEVERAGE) for v in standard), *map(leverage, read)])
    return result, {count: most * share for count, share in moved(chances).items()}


def check_far_drift(network: Network, cut: Cut, chances: Floats) -> None:
    """Raises NotApplicableError if a count that is calm up to its cut drifts upwards far beyond."""
    varies = not _VARYING.isdisjoint(features_of(network))
    for count in cut.edges if varies else ():
        if _drifts_away(cut, count, chances):
            raise NotApplicableError(
                f"far beyond any cut the rates drive {count.name} upwards, so the model may be "
                "unstable however calm it begins"
            )


def _drifts_away(cut: Cut, count: Count, chances: Floats) -> bool:
    """Whether rates that read the state make `count` rise on balance, at some far greater level."""
    rises = [(rule, count.rise(rule)) for rule in cut.whole.rules if not rule.priority]
    drift = total(apply("if", r.guard, r.rate * rise, 0) for r, rise in rises if rise != ZERO)
    upper = (cut.chain.values(count.value) > cut.sizes[count] / 2) & (chances > 0)
    own = set(map(Var, variables_in(count.value)))

    def drift_at(factor: float) -> float:
        def column(leaf: Expr) -> Floats:
            return np.asarray(cut.chain.column(leaf)[upper] * (factor if leaf in own else 1.0))

        try:
            return float(chances[upper] @ evaluate(drift, column, int(upper.sum())))
        except UndefinedError:
            return 0.0

    return bool(upper.any()) and max(map(drift_at, _FAR)) > max(drift_at(1.0), 0.0)
