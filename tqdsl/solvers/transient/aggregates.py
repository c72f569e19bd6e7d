"""The value of an aggregate at given times, from a finite chain."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np

from tqdsl.compiler.arrays import Floats
from tqdsl.compiler.statespace.chain import Chain
from tqdsl.compiler.statespace.stocks import growth, values_over_time
from tqdsl.errors import NotApplicableError
from tqdsl.model.expressions.rounding import estimate
from tqdsl.model.expressions.tree import AGGREGATES, Aggregate, Expr, apply, constant
from tqdsl.numerics.arrays import exit_rates
from tqdsl.numerics.transient.evolution import evolve, reach_within, total_within
from tqdsl.numerics.transient.uniformisation import LEAST_BLOCK_STEPS, NEGLIGIBLE
from tqdsl.solvers.ctmc.periods import periods_of

if TYPE_CHECKING:
    from tqdsl.solvers.ctmc.periodic_chain import Periods

_AT_ONCE = (
    "jobs move in the instant that a period ends, and total_until cannot count those exactly. "
    "Use total(...), or --method simulation."
)


def fixed_time(aggregate: Aggregate) -> float | None:
    """The time at which `aggregate` looks, if it has one of its own."""
    timed = AGGREGATES[aggregate.kind][-1] == "time"
    return float(constant(aggregate.arguments[-1])) if timed else None


def aggregate_at(
    chain: Chain, aggregate: Aggregate, times: Floats, tolerance: float, seconds: float = math.inf
) -> Floats:
    """`aggregate` at each of `times`, which replace its own time or limit its first passage.

    Raises LimitError for a large chain that is too stiff for the horizon, or for the `seconds`.
    """
    process, (first, *rest) = (chain.rates, chain.initial), aggregate.arguments
    periods = periods_of(chain, seconds)
    if aggregate.kind in ("mean_at", "total"):
        rewards, summed = values_over_time(chain, first)[:, None], aggregate.kind == "total"
        if periods:
            values = periods.evolve(rewards, times, summed)[0][:, 0]
            return values + at_period_ends(chain, periods, first, times) if summed else values
        found = evolve(
            *process, rewards, times, cumulative=summed, tolerance=tolerance, seconds=seconds
        )
        return found.values[:, 0]
    if aggregate.kind == "total_until":
        stop = chain.values(rest[0]) != 0
        reward = values_over_time(chain, first, ~stop)
        if periods:
            if growth(chain, chain.rules.stock_of(first))[1]:
                raise NotApplicableError(_AT_ONCE)
            return periods.total(reward, stop, times, tolerance)
        return total_within(*process, reward, stop, times, tolerance=tolerance, seconds=seconds)
    target = chain.values(first) != 0
    avoid = (chain.values(rest[0], ~target) != 0) & ~target
    if periods:
        return periods.reach(target, avoid, times, tolerance)
    return reach_within(*process, target, avoid, times, tolerance=tolerance, seconds=seconds)


def at_period_ends(chain: Chain, periods: Periods, value: Expr, times: Floats) -> Floats:
    """What instant rules add to the total of a flow as periods end, which no rate tells."""
    stock = chain.rules.stock_of(value)
    rate, jumps = growth(chain, stock)
    if not jumps:
        return np.zeros(len(times))
    held = chain.values(stock)
    grown = periods.evolve(held[:, None], times, False)[0] - chain.initial @ held
    return (grown - periods.evolve(rate[:, None], times, True)[0])[:, 0]


def with_errors(
    chain: Chain, aggregate: Aggregate, times: Floats, values: Floats, tolerance: float
) -> list[float]:
    """The `values` of `aggregate` at `times`, each with its error.

    The tolerance is relative to the mean magnitude, and holds down to a share of the largest value.
    """
    first, *rest = aggregate.arguments
    sizes, largest = np.abs(values), np.ones(len(times))
    if AGGREGATES[aggregate.kind][0] == "value":
        counted = chain.values(rest[0]) == 0 if aggregate.kind == "total_until" else True
        rewards = np.where(counted, values_over_time(chain, first, counted), 0.0)
        largest = np.abs(rewards).max() * (largest if aggregate.kind == "mean_at" else times)
        # A flow that follows from a balance can be below 0 by a rounding error.
        if rewards.min() < -1e-12 * rewards.max():
            magnitude = Aggregate(aggregate.kind, (apply("abs", first), *rest))
            sizes = aggregate_at(chain, magnitude, times, tolerance)
    floor = tolerance * largest * unresolved(chain, times)
    if aggregate.kind not in ("mean_at", "total"):
        # What a passage cannot reach is exactly 0.
        floor *= sizes > 0
    return list(map(estimate, values.tolist(), (tolerance * sizes + floor).tolist()))


def unresolved(chain: Chain, times: Floats) -> Floats:
    """The probability that a solve may leave out: less at a time too short for a block of steps."""
    steps = np.minimum(times, 1e100) * min(float(exit_rates(chain.rates).max()), 1e200)
    return np.asarray(np.minimum(NEGLIGIBLE, np.minimum(2 * steps, 1) ** LEAST_BLOCK_STEPS))


def timed_aggregate(
    chain: Chain, aggregate: Aggregate, tolerance: float, seconds: float = math.inf
) -> float:
    """The value of a `mean_at`, `total` or `reach_within`, or of any passage under a schedule."""
    times = np.array([math.inf if (time := fixed_time(aggregate)) is None else time])
    values = aggregate_at(chain, aggregate, times, tolerance, seconds)
    if time is None:
        return estimate(float(values[0]), tolerance * abs(float(values[0])))
    return with_errors(chain, aggregate, times, values, tolerance)[0]
