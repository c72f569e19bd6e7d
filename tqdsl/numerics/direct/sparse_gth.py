"""Grassmann, Taksar and Heyman's elimination (GTH) on a sparse matrix. It never subtracts.

States are eliminated from the last to the first, which keeps the bandwidth of a chain in
breadth-first order small. When state k is eliminated, it has a list of remaining neighbours, a
probability of moving to each (`onward`), and a rate from each (`inward`).
"""

from __future__ import annotations

import math

import numpy as np

from tqdsl import _progress
from tqdsl.errors import ConvergenceError
from tqdsl.numerics.arrays import (
    Indices,
    RateMatrix,
    Rates,
    Vector,
    sources,
    summing_to_one,
    unsigned,
)
from tqdsl.numerics.direct.gth import DOMINANCE_BITS, SMALLEST_PIVOT, UNDERFLOW
from tqdsl.numerics.runtime.jit import force_inlined

_WORK_BETWEEN_REPORTS = 2e8


class SparseElimination:
    """The pattern of a chain's factors, which can be filled in for any rates on the same edges."""

    def __init__(self, ends: Indices, neighbours: Indices, slots: Indices) -> None:
        self._ends, self._neighbours, self._slots = ends, neighbours, slots
        n = len(ends) - 1
        self._values, self._pivots = np.empty(2 * len(neighbours)), np.ones(n)
        work = np.cumsum(np.diff(ends)[::-1].astype(float) ** 2)
        pauses = np.searchsorted(work, np.arange(0, work[-1], _WORK_BETWEEN_REPORTS)[1:])
        self._stages = [n, *(n - pauses).tolist(), 0]

    def factor(self, data: Vector) -> None:
        """Eliminate with the rates `data`, in the order in which the planned matrix stores them."""
        n = len(self._pivots)
        self._values[:] = 0.0
        self._values[self._slots] = data
        lists = np.full((4, n), -1, np.int32)
        pattern = self._ends, self._neighbours
        for end, begin in zip(self._stages, self._stages[1:], strict=False):
            _numeric_factor(*pattern, self._values, self._pivots, lists, begin, end)
            if begin:
                _progress.advance("eliminating", n - begin, n)

    @property
    def factors(self) -> tuple[Indices, Indices, Vector, Vector]:
        """Where each state's neighbours end, the neighbours, their two values, and the pivots."""
        return self._ends, self._neighbours, self._values, self._pivots

    def smallest_pivot(self) -> float:
        """The least total rate from a state, at its elimination, to the states that remained."""
        return float(self._pivots[1:].min(initial=math.inf))

    def distribution(self, *, strict: bool = True) -> Vector:
        """The stationary distribution.

        Raises ConvergenceError, if `strict`, where underflow has cut the chain in two.
        """
        n = len(self._pivots)
        x, exponents = np.ones(n), np.zeros(n, np.int64)
        resolved = _back_substitute(*self.factors, x, exponents)
        if strict and not resolved:
            raise ConvergenceError(UNDERFLOW)
        return summing_to_one(x)

    def totals(self, reward: Vector) -> Vector:
        """The expected integral of `reward` before state 0 is entered, from each state."""
        totals = np.array(reward, float)
        _solve_totals(*self.factors, totals)
        return totals


def plan_elimination(
    rates: Rates, most_work: float, most_entries: float
) -> SparseElimination | None:
    """The symbolic factorisation, or None if it needs too many multiplications or entries."""
    n = rates.shape[0]
    origins = sources(rates)
    low, high = np.minimum(origins, rates.indices), np.maximum(origins, rates.indices)
    by_low = np.argsort(low, kind="stable")
    firsts = np.append(0, np.cumsum(np.bincount(low, minlength=n)))
    edges = firsts, high[by_low].astype(np.int32, copy=False)
    slots, counts = np.empty(rates.nnz, np.int64), np.zeros(n, np.int64)
    scratch = np.full((2, n), -1, np.int32)
    limits = float(most_work), float(most_entries)
    if not _symbolic_factor(*edges, scratch, counts, np.empty(0, np.uint32), slots, *limits):
        return None
    ends = np.append(0, np.cumsum(counts))
    neighbours = np.empty(ends[-1], np.uint32)
    scratch[:] = -1
    _symbolic_factor(*edges, scratch, ends[:-1].copy(), neighbours, slots, math.inf, math.inf)
    slots[by_low] = slots.copy()
    return SparseElimination(unsigned(ends), neighbours, 2 * slots + (origins == low))


def fill_reducing_order(rates: Rates) -> Indices:
    """The states in an order, by minimum degree, that keeps fill-in low. State 0 stays first."""
    from scipy.sparse import csr_array, diags_array
    from scipy.sparse.linalg import spilu

    rest = RateMatrix.of(rates).to_scipy()[1:, 1:]
    pattern = csr_array((np.ones(rest.nnz), rest.indices, rest.indptr), shape=rest.shape)
    # SuperLU gives its ordering only along with factors, so ask for factors that drop everything.
    dominant = (pattern + diags_array(np.full(rest.shape[0], 1e9))).tocsc()
    options = {"SymmetricMode": True}
    factors = spilu(dominant, 1.0, 1, permc_spec="MMD_AT_PLUS_A", options=options)
    return np.append(0, 1 + np.argsort(factors.perm_c)[::-1])


@force_inlined
def _symbolic_factor(
    firsts: Indices,
    higher: Indices,
    scratch: Indices,
    cursor: Indices,
    neighbours: Indices,
    slots: Indices,
    most_work: float,
    most_entries: float,
) -> bool:
    """Follow the elimination tree to count each state's neighbours in the factors.

    They are listed as well unless `neighbours` is empty. Returns False if a limit is passed.
    """
    parent, mark = scratch[0], scratch[1]
    work = entries = 0.0
    for i in range(len(cursor) - 1, -1, -1):
        mark[i] = i
        for e in range(firsts[i], firsts[i + 1]):
            k = higher[e]
            while mark[k] != i:
                mark[k] = i
                if len(neighbours):
                    neighbours[cursor[k]] = i
                work += 2 * cursor[k] + 1
                entries += 1
                cursor[k] += 1
                if parent[k] < 0:
                    parent[k] = i
                k = parent[k]
            slots[e] = cursor[higher[e]] - 1
        if work > most_work or entries > most_entries:
            return False
    return True


@force_inlined
def _numeric_factor(
    ends: Indices,
    neighbours: Indices,
    values: Vector,
    pivots: Vector,
    lists: Indices,
    begin: int,
    end: int,
) -> None:
    """Crout's order: state i takes the updates of the states eliminated before it, then its pivot.

    `values` holds onward and inward in turn. An eliminated state is kept in the linked list of the
    next neighbour that it has to update.
    """
    head, link, place, where = lists[0], lists[1], lists[2], lists[3]
    for i in range(end - 1, begin - 1, -1):
        for p in range(ends[i], ends[i + 1]):
            where[neighbours[p]] = p
        link[i], place[i] = -1, np.int64(ends[i]) - 1
        k = head[i] if head[i] >= 0 else i
        while k >= 0:
            following = link[k] if link[k] >= 0 or k == i else i
            at = place[k]
            if k != i:
                onward, inward = values[2 * at], values[2 * at + 1]
                for q in range(np.uint32(at + 1), ends[k + 1]):
                    to = np.uint32(where[neighbours[q]])
                    values[2 * to] += inward * values[2 * np.uint32(q)]
                    values[2 * to + 1] += onward * values[2 * np.uint32(q) + 1]
            else:
                total = 0.0
                for p in range(ends[i], ends[i + 1]):
                    total += values[2 * np.uint32(p)]
                pivots[i] = total = total if total > SMALLEST_PIVOT else SMALLEST_PIVOT
                for p in range(ends[i], ends[i + 1]):
                    values[2 * np.uint32(p)] /= total
            if at + 1 < ends[k + 1]:
                place[k], link[k] = at + 1, head[neighbours[at + 1]]
                head[neighbours[at + 1]] = k
            k = following


@force_inlined
def _back_substitute(
    ends: Indices,
    neighbours: Indices,
    values: Vector,
    pivots: Vector,
    x: Vector,
    exponents: Indices,
) -> bool:
    """Find each weight as x * 2**exponent, so that no range of probabilities overflows.

    Returns False if a pivot that underflowed has made the weights unreliable.
    """
    resolved, highest = True, 0
    for k in range(1, len(x)):
        total, scale = 0.0, -(2**60)
        for p in range(np.int64(ends[k]), np.int64(ends[k + 1])):
            term, exponent = x[neighbours[p]] * values[2 * p + 1], exponents[neighbours[p]]
            if exponent == scale:
                total += term
            elif term > 0 and exponent > scale:
                total, scale = term + math.ldexp(total, max(scale - exponent, -4000)), exponent
            elif term > 0:
                total += math.ldexp(term, max(exponent - scale, -4000))
        x[k], exponents[k] = total / pivots[k], scale
        if total > 0 and not 1e-9 < x[k] < 1e9:
            upper, lower = math.frexp(total), math.frexp(pivots[k])
            x[k], exponents[k] = upper[0] / lower[0], scale + upper[1] - lower[1]
        if pivots[k] == SMALLEST_PIVOT and exponents[k] < highest + DOMINANCE_BITS:
            resolved = False
        highest = max(highest, exponents[k])
    for k in range(len(x)):
        if exponents[k] != highest:
            x[k] = math.ldexp(x[k], max(exponents[k] - highest, -4000))
    return resolved


@force_inlined
def _solve_totals(
    ends: Indices, neighbours: Indices, values: Vector, pivots: Vector, totals: Vector
) -> None:
    """Turn rewards into expected totals, in place, by forward and back substitution."""
    for k in range(len(totals) - 1, 0, -1):
        totals[k] /= pivots[k]
        for p in range(np.int64(ends[k]), np.int64(ends[k + 1])):
            totals[neighbours[p]] += values[2 * p + 1] * totals[k]
    totals[0] = 0.0
    for k in range(1, len(totals)):
        for p in range(np.int64(ends[k]), np.int64(ends[k + 1])):
            totals[k] += values[2 * p] * totals[neighbours[p]]
