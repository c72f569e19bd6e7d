"""Restriction and prolongation between a chain and the chain of its aggregates.

The coarse edges are found once, and their rates anew for any weights of the states.
"""

from __future__ import annotations

import numpy as np

from tqdsl.numerics.arrays import (
    Indices,
    RateMatrix,
    Rates,
    Vector,
    sums_by,
    unsigned,
    unsigned_pattern,
)
from tqdsl.numerics.iterative.gauss_seidel import FLOOR
from tqdsl.numerics.runtime.jit import nonallocating
from tqdsl.numerics.runtime.threads import halves, map_halves

# Flows inside an aggregate are added to spare slots: that is quicker than a test, and with many
# slots no addition waits for the one before.
_SPARE = 64


class Coarsening:
    """`rates` between the aggregates that `label` names, their `mass` and mean `holding` time."""

    def __init__(self, fine: Rates, label: Indices) -> None:
        self.label = label
        n, count = len(label), int(label.max()) + 1
        self._edges = unsigned(fine.indptr), fine.data
        self._slots = np.empty(fine.nnz, np.uint32)
        indptr, targets = np.zeros(count + 1, np.int32), np.empty(fine.nnz, np.int32)
        scratch = np.full(count, n, np.uint32), np.zeros(count, np.uint32), np.empty(n, np.uint32)
        _coarse_edges(*unsigned_pattern(fine), label, *scratch, self._slots, indptr, targets)
        size = int(indptr[-1])
        self.rates = RateMatrix(indptr, targets[:size].copy(), np.empty(size))
        self._indptr = unsigned(indptr)
        self._flows = np.zeros((len(halves(n)), _SPARE + size))
        self._masses = np.zeros((len(halves(n)), count))
        self.mass, self.holding = np.empty(count), np.empty(count)

    def restrict(self, x: Vector) -> None:
        """Set the coarse chain to the one in which each aggregate's states have the shares of x."""
        fine = *self._edges, self._slots, self.label, x
        map_halves(lambda k, a, b: _sum_flows(*fine, self._flows[k], self._masses[k], a, b), len(x))
        coarse = self._indptr, self._flows, self._masses, self.rates.data, self.mass, self.holding
        map_halves(lambda _, a, b: _flows_to_rates(*coarse, a, b), len(self.mass))

    def shares(self, x: Vector) -> Vector:
        """Each state's share of its aggregate."""
        shares = x.copy()
        self.prolong(shares, 1 / sums_by(self.label, x))
        return shares

    def prolong(self, x: Vector, factors: Vector) -> None:
        """Multiply the weights of each aggregate's states by its factor."""
        map_halves(lambda _, a, b: _scale(x[a:b], self.label[a:b], factors), len(x))


@nonallocating
def _coarse_edges(
    indptr: Indices,
    indices: Indices,
    label: Indices,
    head: Indices,
    slot_of: Indices,
    following: Indices,
    slots: Indices,
    coarse_indptr: Indices,
    targets: Indices,
) -> None:
    """List the coarse edges, and give each fine edge the slot of the one that it adds to."""
    n = len(label)
    for state in range(n - 1, -1, -1):
        following[state] = head[label[state]]
        head[label[state]] = state
    size = _SPARE
    for group in range(len(head)):
        first, i = size, head[group]
        slot_of[group] = 2**32 - 1
        while i != n:
            for e in range(indptr[i], indptr[i + 1]):
                target = label[indices[e]]
                if slot_of[target] < first:
                    slot_of[target], targets[size - _SPARE] = size, target
                    size += 1
                slots[e] = min(slot_of[target], np.uint32(size)) - (target == group) * (
                    size - np.uint32(e) % _SPARE
                )
            i = following[i]
        slot_of[group] = 0
        coarse_indptr[group + 1] = size - _SPARE


@nonallocating
def _sum_flows(
    indptr: Indices,
    data: Vector,
    slots: Indices,
    label: Indices,
    x: Vector,
    flows: Vector,
    masses: Vector,
    begin: int,
    end: int,
) -> None:
    for state in range(begin, end):
        i = np.uint32(state)
        weight = x[i]
        masses[label[i]] += weight
        e, last = indptr[i], indptr[np.uint32(i + 1)]
        while e != last:
            flows[slots[e]] += weight * data[e]
            e = np.uint32(e + 1)


@nonallocating
def _flows_to_rates(
    indptr: Indices,
    flows: Vector,
    masses: Vector,
    data: Vector,
    mass: Vector,
    holding: Vector,
    begin: int,
    end: int,
) -> None:
    """Add up the halves' sums, clear them for the next time, and turn flows into rates."""
    for group in range(begin, end):
        i = np.uint32(group)
        mass[i], masses[0, i] = masses[0, i], 0.0
        mass[i] += masses[-1, i]
        masses[-1, i] = 0.0
        inverse, total = 1.0 / mass[i], FLOOR
        e, last = indptr[i], indptr[np.uint32(i + 1)]
        while e != last:
            slot = np.uint32(e + _SPARE)
            flow, flows[0, slot] = flows[0, slot], 0.0
            data[e] = rate = (flow + flows[-1, slot]) * inverse
            flows[-1, slot] = 0.0
            total += rate
            e = np.uint32(e + 1)
        holding[i] = 1.0 / total


@nonallocating
def _scale(x: Vector, label: Indices, factors: Vector) -> None:
    for i in range(len(x)):
        x[i] = max(x[i] * factors[label[i]], FLOOR)
