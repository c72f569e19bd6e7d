"""Measures that look at a time or wait for a condition, on a model without bounds.

They need no long run, and most need a far smaller cut than it does. So they are found apart, and
the rest of the model is left to whichever method suits it.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from tqdsl.compiler.arrays import Floats
from tqdsl.errors import Caveat, Concern, LimitError, UnstableError
from tqdsl.model.expressions.tree import (
    AGGREGATES,
    CHECKED_AGGREGATES,
    Aggregate,
    Deadlock,
    Expr,
    Param,
    leaves,
    substitute,
)
from tqdsl.model.figures import Figure
from tqdsl.model.job_times import TimeStatistic
from tqdsl.model.network import Network
from tqdsl.model.resolution.diagnostics import listed
from tqdsl.solvers.ctmc.exact import aggregate_value
from tqdsl.solvers.method import Problem
from tqdsl.solvers.results.measures import aggregates, definitions_read, with_measures
from tqdsl.solvers.results.result import Result
from tqdsl.solvers.simulation.deadlock_risk import may_deadlock
from tqdsl.solvers.transient.aggregates import fixed_time
from tqdsl.solvers.truncation.counts import Count
from tqdsl.solvers.truncation.growth import Cut, grow_cuts, reported
from tqdsl.solvers.truncation.passage import edge_chances, relative_effects

Values = dict[Expr, float]


def solve_with_timed(
    problem: Problem, method: str, long_run: Callable[[Problem], Result]
) -> Result:
    """The timed measures from a cut of their own, and all else by `long_run`.

    An unstable model has no long run, but measures that need none are still given. Likewise, a
    measure that needs every state of an endless chain leaves the others as they are.
    """
    try:
        return _solve_all(problem, method, long_run)
    except LimitError as error:
        network = problem.network
        kept = {n: m for n, m in network.measures.items() if not _reads_every_state(network, n)}
        if len(kept) == len(network.measures) or not (kept or network.stations):
            raise
        lacking = listed(name for name in network.measures if name not in kept)
        text = f"only a finite chain gives {lacking}, and {error}. Limit what is unlimited."
    rest = Problem(replace(network, measures=kept), problem.options, problem.in_bulk)
    result = long_run(rest)
    return replace(
        result,
        measures={name: result.measures.get(name) for name in network.measures},
        warnings=(*result.warnings, Caveat(Concern.NOT_GIVEN, text)),
    )


def _solve_all(problem: Problem, method: str, long_run: Callable[[Problem], Result]) -> Result:
    network = problem.network
    read = [value for one in aggregates(network) if _is_timed(one) for value in one.arguments]
    found = grow_cuts(network, problem.options, read, partial(_solve, problem))
    rest = Problem(_with_values(network, found.answer), problem.options, problem.in_bulk)
    alone = Result(method, True, states=len(found.cut.chain), error=problem.options.tolerance)
    if network.stations or _reads_long_run(network):
        try:
            return reported(long_run(rest), found, "timed_cut")
        except UnstableError as error:
            if _reads_long_run(network):
                raise
            text = f"there are no long-run figures, as {error}"
            alone = replace(alone, warnings=(Caveat(Concern.NO_VALUE, text),))
    return reported(with_measures(alone, rest.network, lambda _: None), found, "timed_cut")


def _is_timed(leaf: Expr) -> bool:
    return isinstance(leaf, Aggregate) and leaf.kind != "mean"


def _reads_long_run(network: Network) -> bool:
    return any(
        isinstance(leaf, Figure | TimeStatistic | Aggregate) and not _is_timed(leaf)
        for measure in network.measures.values()
        for leaf in leaves(measure.value)
    )


def _with_values(network: Network, values: Values) -> Network:
    """A parameter stands for each value, since it is not folded and so may be infinite."""

    def known(leaf: Expr) -> Expr:
        return Param("", values[leaf]) if leaf in values else leaf  # type: ignore[arg-type]

    measures = {
        n: replace(m, value=substitute(m.value, known)) for n, m in network.measures.items()
    }
    return replace(network, measures=measures)


def _effects(
    problem: Problem, cut: Cut, aggregate: Aggregate, times: Floats, value: float
) -> dict[Count, float]:
    if _needs_every_state(aggregate):
        # It reads states beyond any cut, so only a chain that turns out finite will do.
        return dict.fromkeys(cut.edges, 1.0)
    if _waits_in_vain(problem.network, cut, aggregate):
        return {}
    chances = edge_chances(cut, aggregate, times, problem.options)
    return relative_effects(cut, aggregate, times, value, chances)


def _waits_in_vain(network: Network, cut: Cut, aggregate: Aggregate) -> bool:
    """Whether it waits for a deadlock that the routes rule out, beyond the cut as within it."""
    rules = cut.whole
    arguments = dict(zip(AGGREGATES[aggregate.kind], aggregate.arguments, strict=True))
    if arguments.get("target") != Deadlock() or not rules.has_stations:
        return False
    return not (rules.stoppable or rules.gathering or may_deadlock(network, rules))


def _needs_every_state(leaf: Expr) -> bool:
    if not isinstance(leaf, Aggregate) or leaf.kind not in CHECKED_AGGREGATES:
        return False
    is_nested = any(isinstance(n, Aggregate) for part in leaf.arguments for n in leaves(part))
    return is_nested or leaf.kind not in ("mean_next", "reach_between", "reach_after")


def _reads_every_state(network: Network, measure: str) -> bool:
    read = (leaf for value in definitions_read(network, measure) for leaf in leaves(value))
    return any(map(_needs_every_state, read))


def _solve(problem: Problem, cut: Cut) -> tuple[Values, dict[Count, float]]:
    values: Values = {}
    effects = dict.fromkeys(cut.edges, 0.0)

    def timed_value(aggregate: Aggregate) -> float:
        """Long-run means are not yet known, and stand as 1."""
        if not _is_timed(aggregate) or aggregate in values:
            return values.get(aggregate, 1.0)
        value = values[aggregate] = aggregate_value(cut.chain, problem.options, aggregate)
        times = np.array([math.inf if (time := fixed_time(aggregate)) is None else time])
        for count, effect in _effects(problem, cut, aggregate, times, value).items():
            effects[count] = max(effects[count], effect)
        return value

    # The measures go first, so that a fault in a state is reported with the one that reads it.
    with_measures(Result("", True), problem.network, timed_value)
    for aggregate in aggregates(problem.network):
        timed_value(aggregate)
    return values, effects
