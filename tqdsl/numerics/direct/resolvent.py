"""Products with the resolvent (sI - Q)^-1 of a generator, by elimination that never subtracts.

Only the strongly connected components are factored, and solved in their topological order. A model
of things that fail for good has many small ones, so its factors stay sparse however wide it is.
"""

from __future__ import annotations

import numpy as np

from tqdsl.numerics.arrays import (
    Indices,
    Mask,
    RateMatrix,
    Rates,
    Vector,
    exit_rates,
    sources,
    sub_chain,
    unsigned_pattern,
    with_hub,
)
from tqdsl.numerics.direct.sparse_gth import (
    SparseElimination,
    fill_reducing_order,
    plan_elimination,
)
from tqdsl.numerics.graph.compiled_searches import strong_components
from tqdsl.numerics.runtime.jit import kernel

# A minimum-degree ordering takes SciPy, and about as long as so many multiplications at the least
# and for each state.
_ORDERING_WORK, _ORDERING_STATE_WORK = 2e8, 5_000
_LEAST_NORMAL = 1e-300
# For each state, the size of its component and the multiplications up to which factors are quicker
# than iteration.
_SMALL_COMPONENT, _SMALL_WORK = 1_000, 3_000

_Factors = tuple[Indices, Indices, Vector, Vector]
_Crossing = tuple[Indices, Indices, Vector]


class Resolvent:
    """Its vectors have the states in `order`. State 0 of the factors takes all that leaves."""

    def __init__(self, rates: RateMatrix, leak: Vector, component: Indices, order: Indices) -> None:
        """Each `component` keeps its states in the `order` given."""
        # Tarjan's algorithm numbers a component after all that it leads to.
        order = order[np.argsort(-component[order], kind="stable")]
        self.order, component = order, component[order]
        ordered = sub_chain(rates, order)
        origins, states = sources(ordered), len(order)
        within = component[origins] == component[ordered.indices]
        inner, crossing = (
            RateMatrix.from_edges(states, origins[kept], ordered.indices[kept], ordered.data[kept])
            for kept in (within, ~within)
        )
        self.chain = with_hub(inner, np.zeros(states), np.ones(states))
        self._to_hub = np.flatnonzero(self.chain.indices == 0)
        self._leaving = leak[order] + exit_rates(crossing)
        self._crossing = (*unsigned_pattern(crossing), crossing.data)
        self._blocks = np.r_[0, np.flatnonzero(np.diff(component)) + 1, states] + 1
        self._plan: SparseElimination | None = None
        self.factor_work = self.solve_work = 0.0

    def plan(self, most_work: float, most_entries: float) -> bool:
        """Whether the factors keep to these limits. It sets the estimated nanoseconds of both."""
        self._plan = plan_elimination(self.chain, most_work, most_entries)
        if self._plan:
            degrees = np.diff(self._plan.factors[0]).astype(float)
            self.factor_work = float((degrees * (degrees + 10)).sum())
            self.solve_work = float(2 * degrees.sum() + 2 * len(self._crossing[2]))
        return bool(self._plan)

    def shift(self, by: float) -> None:
        """Factor for s = `by`."""
        assert self._plan
        self.chain.data[self._to_hub] = self._leaving + by
        self._plan.factor(self.chain.data)

    def occupation(self, start: Vector) -> Vector:
        """The discounted time in each state, from the distribution `start`."""
        assert self._plan
        _forward(self._plan.factors, self._crossing, self._blocks, times := np.append(0.0, start))
        return times[1:]

    def totals(self, reward: Vector) -> Vector:
        """The discounted total of `reward`, from each state."""
        assert self._plan
        _backward(self._plan.factors, self._crossing, self._blocks, sums := np.append(0.0, reward))
        return sums[1:]


def resolvent(
    rates: RateMatrix, leak: Vector, most_work: float, most_entries: float
) -> Resolvent | None:
    """The resolvent in the best order found, or None if its factors would pass these limits."""
    component = strong_components(rates)
    given = Resolvent(rates, leak, component, np.arange(len(leak)))
    ordering = _ORDERING_WORK + _ORDERING_STATE_WORK * len(leak)
    if most_work > ordering and given.plan(ordering / 10, most_entries):
        return given
    if most_work <= ordering or _front(given.chain) ** 3 > 20 * most_work:
        return given if given.plan(most_work, most_entries) else None
    order = given.order[fill_reducing_order(given.chain)[1:] - 1]
    better = Resolvent(rates, leak, component, order)
    return better if better.plan(most_work, most_entries) else None


def until_leaving(rates: Rates, live: Mask) -> tuple[Resolvent, Indices] | None:
    """The factors for s = 0 on `live`, and its states in their order, if its components are small.

    The chain must leave `live` almost surely.
    """
    states = np.flatnonzero(live)
    among = sub_chain(RateMatrix.of(rates), states)
    component = strong_components(among)
    if np.bincount(component)[component].mean() > _SMALL_COMPONENT:
        return None
    leaving = (rates @ (~live).astype(float))[states]
    factors = Resolvent(among, leaving, component, np.arange(len(states)))
    if not factors.plan(_SMALL_WORK * len(states), 10 * (among.nnz + len(states))):
        return None
    factors.shift(0.0)
    return factors, states[factors.order]


def _front(chain: RateMatrix) -> float:
    """About the width of a search's front, and so of the dense block that any order leaves."""
    distances = np.abs(chain.indices - sources(chain))[chain.indices > 0]
    return float(np.sort(distances)[len(distances) // 2]) if len(distances) else 0.0


@kernel
def _forward(factors: _Factors, crossing: _Crossing, blocks: Indices, x: Vector) -> None:
    ends, neighbours, values, pivots = factors
    starts, targets, rates = crossing
    for block in range(len(blocks) - 1):
        for k in range(blocks[block + 1] - 1, blocks[block] - 1, -1):
            own = x[k]
            for p in range(np.uint64(ends[k]), np.uint64(ends[k + 1])):
                x[neighbours[p]] += values[p + p] * own
        x[0] = 0.0
        for k in range(blocks[block], blocks[block + 1]):
            own = x[k]
            for p in range(np.uint64(ends[k]), np.uint64(ends[k + 1])):
                own += values[p + p + np.uint64(1)] * x[neighbours[p]]
            x[k] = own = own / pivots[k] if abs(own) > _LEAST_NORMAL else 0.0
            for entry in range(starts[k - 1], starts[k]):
                x[targets[entry] + 1] += rates[entry] * own


@kernel
def _backward(factors: _Factors, crossing: _Crossing, blocks: Indices, x: Vector) -> None:
    ends, neighbours, values, pivots = factors
    starts, targets, rates = crossing
    for block in range(len(blocks) - 2, -1, -1):
        for k in range(blocks[block + 1] - 1, blocks[block] - 1, -1):
            for entry in range(starts[k - 1], starts[k]):
                x[k] += rates[entry] * x[targets[entry] + 1]
            x[k] /= pivots[k]
            for p in range(np.int64(ends[k]), np.int64(ends[k + 1])):
                x[neighbours[p]] += values[2 * p + 1] * x[k]
        x[0] = 0.0
        for k in range(blocks[block], blocks[block + 1]):
            for p in range(np.int64(ends[k]), np.int64(ends[k + 1])):
                x[k] += values[2 * p] * x[neighbours[p]]
