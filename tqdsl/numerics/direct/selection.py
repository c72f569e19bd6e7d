"""The choice of a method and of an elimination order, from a chain's size and bandwidth."""

from __future__ import annotations

from typing import Protocol

import numpy as np

from tqdsl._records import record
from tqdsl.errors import ConvergenceError
from tqdsl.numerics.arrays import (
    Indices,
    RateMatrix,
    Rates,
    Vector,
    entries_of,
    sample_states,
    sub_chain,
)
from tqdsl.numerics.direct.gth import DENSE_STATES, DenseElimination

ELIMINATIONS = ("gth", "direct")
_MOST_DENSE_STATES = 12_000
# The multiplications for each state at which elimination takes as long as the multilevel cycles.
_NARROW_WORK = 500
_TRIVIAL_WORK = 2e7
# The limits of elimination as a last resort: about a minute, and 1.6 GB.
_MOST_WORK = 4e10
_MOST_ENTRIES = 8e7


class Factors(Protocol):
    def distribution(self) -> Vector:
        """The stationary distribution."""

    def totals(self, reward: Vector) -> Vector:
        """The expected integral of `reward` from each state until the one that remains."""


@record(slots=True)
class _Reordered:
    """The factors of the chain with its states in `order`."""

    factors: Factors
    order: Indices

    def distribution(self) -> Vector:
        return self._restored(self.factors.distribution())

    def totals(self, reward: Vector) -> Vector:
        return self._restored(self.factors.totals(reward[self.order]))

    def _restored(self, values: Vector) -> Vector:
        restored = np.empty_like(values)
        restored[self.order] = values
        return restored


def eliminate(rates: Rates, method: str, last: int = 0) -> Factors:
    """The factors by "gth" or "direct". State `last` is the one that remains, and ends `totals`.

    Raises ConvergenceError if they would take too much time or memory.
    """
    factorise = _eliminate_dense if method == "gth" else _eliminate_sparse
    if last == 0:
        return factorise(rates)
    order = np.r_[last, :last, last + 1 : rates.shape[0]]
    return _Reordered(factorise(sub_chain(rates, order)), order)


def methods_for(rates: Rates) -> tuple[str, ...]:
    """The methods to try in turn, by the size and the width of the chain alone."""
    if rates.shape[0] <= DENSE_STATES:
        return ELIMINATIONS
    if _is_narrow(rates):
        return ("direct", "multilevel", "krylov")
    return ("multilevel", "direct", "krylov")


def _is_narrow(rates: Rates) -> bool:
    """Whether the bandwidth, on a sample of rows, is so small that there is little fill-in."""
    states = sample_states(rates.shape[0])[1:]
    rows, entries = entries_of(rates, states)
    targets, widths = rates.indices[entries], np.zeros(len(states))
    # State 0 is eliminated last, so a rate into it adds one entry to a row however far it is.
    np.maximum.at(widths, rows, np.abs(targets - states[rows]) * (targets > 0).astype(float))
    return bool((widths**2).sum() <= len(states) * _narrow_work(rates) / rates.shape[0])


def _eliminate_dense(rates: Rates) -> Factors:
    if rates.shape[0] > _MOST_DENSE_STATES:
        raise ConvergenceError(f"it takes at most {_MOST_DENSE_STATES:,} states")
    return DenseElimination(rates)


def _eliminate_sparse(rates: Rates) -> Factors:
    from tqdsl.numerics.direct.sparse_gth import fill_reducing_order, plan_elimination

    most_entries = max(_MOST_ENTRIES, 10 * rates.shape[0])
    if plan := plan_elimination(rates, 4 * _narrow_work(rates), most_entries):
        plan.factor(rates.data)
        return plan
    if not _too_wide(rates):
        order = fill_reducing_order(rates)
        reordered = sub_chain(rates, order)
        if plan := plan_elimination(reordered, _MOST_WORK, most_entries):
            plan.factor(reordered.data)
            return _Reordered(plan, order)
    raise ConvergenceError("the factors would fill in too much")


def _narrow_work(rates: Rates) -> float:
    return float(max(_NARROW_WORK * rates.shape[0], _TRIVIAL_WORK))


def _too_wide(rates: Rates) -> bool:
    """Whether minimum-degree ordering, which cannot be interrupted, would be slow and not help.

    In a grid, the widest front of a breadth-first search is about the size of the last dense block.
    """
    from scipy.sparse.csgraph import dijkstra

    rest = RateMatrix.of(rates).to_scipy()[1:, 1:]
    # A tree has a wide front but no fill-in, and two rates for each state at most.
    if rest.nnz < 2.2 * rest.shape[0]:
        return False
    depth = dijkstra(rest, directed=False, indices=0, unweighted=True)
    front = np.bincount(depth[np.isfinite(depth)].astype(int)).max()
    return bool(float(front) ** 3 > 10 * _MOST_WORK)
