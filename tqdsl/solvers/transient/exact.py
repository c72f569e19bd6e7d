"""Aggregates over time by uniformisation, with whatever is unlimited cut beyond their reach."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from tqdsl.compiler.arrays import Floats
from tqdsl.compiler.statespace.chain import Chain
from tqdsl.compiler.statespace.distribution import Distribution
from tqdsl.compiler.statespace.stocks import values_over_time
from tqdsl.errors import LimitError
from tqdsl.model.expressions.tree import Aggregate, Expr
from tqdsl.model.network import Network
from tqdsl.numerics.transient.evolution import evolve
from tqdsl.solvers.ctmc.periods import periods_of
from tqdsl.solvers.method import Problem
from tqdsl.solvers.options import Options
from tqdsl.solvers.transient.aggregates import (
    aggregate_at,
    at_period_ends,
    check_memory,
    fixed_time,
    unresolved,
    with_errors,
)
from tqdsl.solvers.transient.as_needed import Question, answer_as_needed
from tqdsl.solvers.truncation.counts import Count
from tqdsl.solvers.truncation.growth import MARGIN, Cut, grow_cuts
from tqdsl.solvers.truncation.passage import edge_chances, relative_effects

_MOST_PROBABILITIES = 50_000_000


@dataclass(frozen=True)
class Course:
    """Each aggregate at each time, and the distributions if they were asked for."""

    cut: Cut
    series: Mapping[Expr, Sequence[float]]
    distributions: Sequence[Distribution]
    chance_of_cut: float


def uniformised(
    system: Network | Chain,
    aggregates: Sequence[Aggregate],
    times: Floats,
    total: bool,
    options: Options,
    check_whole: Callable[[], None] = lambda: None,
) -> Course:
    """Raises LimitError past the state limit or the budget, and UndefinedError.

    `check_whole` raises if the whole chain is too dear, and is called unless a part of it will do.
    """
    read = [argument for aggregate in aggregates for argument in aggregate.arguments]
    solve = partial(_solve, aggregates, times, total, options)
    if isinstance(system, Chain):
        return solve(Cut(system.rules, {}, system))[0]
    try:
        course = None if options.states else _as_needed(system, aggregates, times, total, options)
    except LimitError:
        check_whole()
        raise
    if course:
        return course
    check_whole()
    return grow_cuts(system, options, read, solve).answer


def _as_needed(
    network: Network, aggregates: Sequence[Aggregate], times: Floats, total: bool, options: Options
) -> Course | None:
    questions = [Question(_as_timed(a, total), _times_of(a, times)) for a in aggregates]
    found = answer_as_needed(Problem(network, options), questions, options.budget)
    if found is None:
        return None
    series = zip(aggregates, found.values, strict=True)
    return Course(Cut(found.chain.rules, {}, found.chain), {a: v or () for a, v in series}, (), 0.0)


def _times_of(aggregate: Aggregate, times: Floats) -> Floats:
    return times if (time := fixed_time(aggregate)) is None else np.full(len(times), time)


def _solve(
    aggregates: Sequence[Aggregate], times: Floats, total: bool, options: Options, cut: Cut
) -> tuple[Course, dict[Count, float]]:
    own = [time for aggregate in aggregates if (time := fixed_time(aggregate)) is not None]
    every = np.unique([*times, *own])
    chances = edge_chances(cut, None, every, options)
    effects = {count: float(chance[-1]) for count, chance in chances.items()}
    reached = sum(effects.values())
    if reached > MARGIN * options.tolerance:
        # Whatever the figures are, this cut is too near.
        return Course(cut, {}, (), reached), effects
    series, rows = _series(cut.chain, aggregates, times, total, options)
    known: dict[Expr, Sequence[float]] = {}
    for aggregate in aggregates:
        at = _times_of(aggregate, times)
        then = {count: chance[np.searchsorted(every, at)] for count, chance in chances.items()}
        timed = _as_timed(aggregate, total)
        known[aggregate] = with_errors(cut.chain, timed, at, series[aggregate], options.tolerance)
        for count, effect in relative_effects(cut, timed, at, series[aggregate], then).items():
            effects[count] = max(effects[count], effect)
    left_out = unresolved(cut.chain, times) + sum(
        chance[np.searchsorted(every, times)] for chance in chances.values()
    )
    distributions = [
        cut.chain.states.weighted(row, options.tolerance * row + rest)
        for row, rest in zip(rows if options.states else (), left_out, strict=False)
    ]
    return Course(cut, known, distributions, reached), effects


def _as_timed(aggregate: Aggregate, total: bool) -> Aggregate:
    """What a long-run mean becomes over time. Its time is left open."""
    if aggregate.kind != "mean":
        return aggregate
    return Aggregate("total" if total else "mean_at", (aggregate.arguments[0], Expr()))


def _series(
    chain: Chain, aggregates: Sequence[Aggregate], times: Floats, total: bool, options: Options
) -> tuple[dict[Expr, Floats], Floats]:
    """Each aggregate at each time, and the distributions. All means share one pass."""
    if options.states and len(chain) * len(times) > _MOST_PROBABILITIES:
        raise LimitError(
            f"--states gives at most {_MOST_PROBABILITIES:,} probabilities, and {len(chain):,} "
            f"states at {len(times):,} times are more. Ask for fewer times with --at."
        )
    means, series = [], dict[Expr, Floats]()
    for aggregate in aggregates:
        if aggregate.kind == "mean":
            means.append(aggregate)
            continue
        at = times if (time := fixed_time(aggregate)) is None else np.array([time])
        values = aggregate_at(chain, aggregate, at, options.tolerance, options.budget)
        series[aggregate] = np.broadcast_to(values, len(times))
    if not (means or options.states):
        return series, np.empty((0, 0))
    check_memory(chain, len(means))
    read = [a.arguments[0] for a in means]
    rewards = np.array([values_over_time(chain, value) for value in read]).reshape(-1, len(chain))
    if periods := periods_of(chain, options.budget):
        values, moments = periods.evolve(rewards.T, times, total)
        for column, value in enumerate(read if total else ()):
            values[:, column] += at_period_ends(chain, periods, value, times)
        rows = np.array([periods.distribution(moment) for moment in moments if options.states])
        return series | dict(zip(means, values.T, strict=True)), rows
    evolution = evolve(
        chain.operator,
        chain.initial,
        rewards.T,
        times,
        cumulative=total,
        distributions=options.states,
        coordinates=chain.coordinates if chain.is_stored else None,
        tolerance=options.tolerance,
        seconds=options.budget,
    )
    return series | dict(zip(means, evolution.values.T, strict=True)), evolution.distributions
