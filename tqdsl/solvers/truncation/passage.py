"""The effect of a cut on a timed figure: a run is true to the model until it reaches the edge."""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import ArrayLike

from tqdsl.compiler.arrays import Floats
from tqdsl.model.expressions.tree import AGGREGATES, Aggregate, constant
from tqdsl.numerics.absorption import reach_probability
from tqdsl.numerics.arrays import Mask
from tqdsl.numerics.from_each_state import FromEachState
from tqdsl.numerics.transient.evolution import reach_within
from tqdsl.solvers.ctmc.periods import periods_of
from tqdsl.solvers.options import Options
from tqdsl.solvers.truncation.counts import Count
from tqdsl.solvers.truncation.growth import Cut

# The chances only steer the cuts, so a few digits of them will do.
_ROUGH = 1e-3


def edge_chances(
    cut: Cut, aggregate: Aggregate | None, times: Floats, options: Options
) -> dict[Count, Floats]:
    """For each count and time, the chance to reach its edge before `aggregate` is decided."""
    chain, decided = cut.chain, _decided(cut, aggregate)
    kind = aggregate and aggregate.kind
    if kind == "reach_between":
        # Before its span begins, the target decides nothing.
        decided = np.zeros_like(decided)

    def chances(edge: Mask) -> Floats:
        if kind == "mean_next":
            return np.array([chain.initial @ (edge | (chain.matrix @ edge.astype(float) > 0))])
        if aggregate and kind == "reach_after":
            each = FromEachState(chain.matrix, chain.coordinates, _ROUGH)
            later = np.where(edge, 1.0, each.reach(edge & ~decided, decided))
            since = float(constant(aggregate.arguments[-1]))
            return np.array([chain.initial @ each.mean_at(later, since, edge)])
        if periods := periods_of(chain, options.budget):
            return periods.reach(edge & ~decided, decided, times, _ROUGH)
        process = (chain.matrix, chain.initial, edge & ~decided, decided)
        if times[-1] < math.inf:
            return reach_within(
                *process,
                times,
                tolerance=_ROUGH,
                seconds=options.budget,
                coordinates=chain.coordinates,
            )
        ever = reach_probability(*process, tolerance=_ROUGH, coordinates=chain.coordinates)
        return np.full(len(times), ever)

    return {count: chances(edge) for count, edge in cut.edges.items()}


def relative_effects(
    cut: Cut, aggregate: Aggregate, times: Floats, values: ArrayLike, chances: dict[Count, Floats]
) -> dict[Count, float]:
    """The most that the runs which reach each edge can be worth, as a share of the `values`."""
    size, worth = np.abs(values) * np.ones(len(times)), np.ones(len(times))
    if AGGREGATES[aggregate.kind][0] == "value" and chances:
        live = ~_decided(cut, aggregate)
        worth *= np.abs(cut.chain.values(aggregate.arguments[0], live)[live]).max(initial=0)
        if aggregate.kind.startswith("total"):
            # With no horizon, a run from the edge is taken to last as a random walk back does.
            worth = worth * times if times[-1] < math.inf else size * max(cut.sizes.values()) ** 2
    known = (size > 0) & np.isfinite(size)
    scale = np.maximum(np.divide(worth, size, out=np.ones(len(times)), where=known), 1)
    return {count: float((chance * scale).max()) for count, chance in chances.items()}


def _decided(cut: Cut, aggregate: Aggregate | None) -> Mask:
    """The states from which on nothing adds to `aggregate`."""
    decided = np.zeros(len(cut.chain), dtype=bool)
    if aggregate is not None:
        for role, argument in zip(AGGREGATES[aggregate.kind], aggregate.arguments, strict=True):
            if role in ("target", "avoid"):
                decided |= cut.chain.values(argument, ~decided) != 0
    return decided
