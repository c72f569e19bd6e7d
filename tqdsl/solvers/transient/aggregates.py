"""The value of an aggregate at given times, from a finite chain."""

from __future__ import annotations

import math

import numpy as np

from tqdsl.compiler.arrays import Floats
from tqdsl.compiler.statespace.chain import Chain
from tqdsl.model.expressions.tree import AGGREGATES, Aggregate, constant
from tqdsl.numerics.transient.evolution import evolve, reach_within, total_within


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
    if aggregate.kind in ("mean_at", "total"):
        rewards, summed = chain.values(first)[:, None], aggregate.kind == "total"
        found = evolve(
            *process, rewards, times, cumulative=summed, tolerance=tolerance, seconds=seconds
        )
        return found.values[:, 0]
    if aggregate.kind == "total_until":
        stop = chain.values(rest[0]) != 0
        reward = chain.values(first, ~stop)
        return total_within(*process, reward, stop, times, tolerance=tolerance, seconds=seconds)
    target = chain.values(first) != 0
    avoid = (chain.values(rest[0], ~target) != 0) & ~target
    return reach_within(*process, target, avoid, times, tolerance=tolerance, seconds=seconds)


def timed_aggregate(chain: Chain, aggregate: Aggregate, tolerance: float) -> float:
    """The value of a `mean_at`, `total` or `reach_within`, to the relative `tolerance`."""
    return float(aggregate_at(chain, aggregate, np.array([fixed_time(aggregate)]), tolerance)[0])
