"""Aggregation by strength of coupling: which states to merge into one of a coarser chain.

Gauss-Seidel sweeps find the ratios of states that exchange much flow, and the coarser chain finds
the rest. So an aggregate must hold no weak link, whose slow mode neither would correct.
"""

from __future__ import annotations

import numpy as np

from tqdsl.numerics.arrays import (
    Indices,
    Mask,
    RateMatrix,
    Rates,
    Vector,
    entries_of,
    sample_states,
    sums_by,
    unsigned_pattern,
)
from tqdsl.numerics.runtime.jit import kernel_only, nonallocating

_STRONG = 0.1
_WEAK = 1e-3
_ACTIVITY_COVERED = 0.8
_LEAST_COARSENING_RATIO = 1.6


def independent_columns(coordinates: Indices) -> Indices:
    """The coordinates without those that are constant or a linear function of others.

    A population that adds up to a constant would otherwise leave few states in each box.
    """
    sample = coordinates[sample_states(len(coordinates))].astype(float)
    sample -= sample.mean(axis=0)
    sizes = np.sqrt((sample**2).sum(axis=0))
    kept = []
    for column in np.argsort(sizes, kind="stable"):
        rest = sample[:, column]
        length = np.sqrt(rest @ rest)
        if length > 1e-6 * sizes[column]:
            kept.append(column)
            sample -= np.outer(rest / length, rest / length @ sample)
    return coordinates if len(kept) == len(sizes) else coordinates[:, sorted(kept)]


def aggregate(
    rates: Rates, x: Vector, coordinates: Indices | None
) -> tuple[Indices, Indices | None]:
    """The aggregate of each state, numbered by first member, and the aggregates' coordinates.

    Aggregates are the strongly linked parts of the boxes that halving the coordinates makes. Where
    that merges too little, or there are no coordinates, states pair up along their largest flows.
    """
    if coordinates is not None and coordinates.shape[1]:
        halved = _active_columns(rates, coordinates)
        label, firsts = _coupled_parts(rates, x, _boxes(coordinates, halved), _STRONG)
        if len(firsts) * _LEAST_COARSENING_RATIO <= len(x):
            return label, coordinates[firsts] >> halved.astype(coordinates.dtype)
    return _pairwise_aggregates(rates, x), None


def has_weak_coupling(rates: Rates, x: Vector, label: Indices, among: Mask) -> bool:
    """Whether, with the weights x, only weak links join two states of `among` in one aggregate."""
    part, firsts = _coupled_parts(rates, x, label, _WEAK)
    if len(firsts) == label.max() + 1:
        return False
    counted = firsts[np.bincount(part, among) > 0]
    return bool(np.bincount(label[counted], minlength=1).max() > 1)


def _coupled_parts(rates: Rates, x: Vector, box: Indices, strong: float) -> tuple[Indices, Indices]:
    """The strongly coupled part of its box that each state lies in, and each part's first state."""
    part = np.arange(len(x), dtype=np.uint32)
    _join_in_boxes(*unsigned_pattern(rates), rates.data, x, box, part, np.zeros(len(x)), strong)
    return part, _number_trees(part)


def _active_columns(rates: Rates, coordinates: Indices) -> Indices:
    """1 for each coordinate that changes often enough for sweeps to smooth the error along it."""
    states = sample_states(len(coordinates))
    rows, entries = entries_of(rates, states)
    chance = rates.data[entries] / sums_by(rows, rates.data[entries])[rows]
    activity = chance @ (coordinates[states[rows]] != coordinates[rates.indices[entries]])
    falling = np.sort(activity)[::-1]
    least = falling[np.argmax(np.cumsum(falling) >= _ACTIVITY_COVERED * falling.sum())]
    return np.asarray(activity >= least / 2, int)


def _boxes(coordinates: Indices, halved: Indices) -> Indices:
    """A hash of each state's box. Only neighbours are compared, so a collision only merges two."""
    box = np.zeros(len(coordinates), np.uint32)
    for begin in range(0, len(box), 2**15):
        part, block = box[begin : begin + 2**15], coordinates[begin : begin + 2**15]
        for column, shift in enumerate(halved.tolist()):
            part *= np.uint32(2654435761)
            part += block[:, column].astype(np.uint32) >> shift
    return box


def _number_trees(label: Indices) -> Indices:
    """Number the trees of a union-find forest in place, and return their roots (least states)."""
    firsts = np.empty(len(label), np.uint32)
    return firsts[: _flatten(label, firsts)]


def _pairwise_aggregates(rates: Rates, x: Vector) -> Indices:
    flows = RateMatrix.of(rates).to_scipy()
    flows.data *= np.repeat(x, np.diff(rates.indptr))
    flows = (flows + flows.T).tocsr()
    peak = flows.max(axis=1).toarray().ravel()
    label = np.arange(len(x), dtype=np.uint32)
    _greedy_matching(*unsigned_pattern(flows), flows.data, peak, label, np.zeros(len(x), bool))
    _number_trees(label)
    return label


@kernel_only
def _root(parent: Indices, state: np.uint32) -> np.uint32:
    while parent[state] != state:
        parent[state] = parent[parent[state]]
        state = parent[state]
    return state


@nonallocating
def _join_in_boxes(
    indptr: Indices,
    indices: Indices,
    data: Vector,
    x: Vector,
    box: Indices,
    parent: Indices,
    peak: Vector,
    strong: float,
) -> None:
    """Join each state to its likeliest successor in its box, then the groups with a strong link.

    A link is strong in relation to the lower of the two groups' peak flows, so a rarely visited
    state between two busy groups joins one of them and does not tie them together. As each union
    changes those flows, this takes union-find and not a search for connected components.
    """
    for state in range(len(x)):
        i = best = np.uint32(state)
        largest = largest_inside = 0.0
        for e in range(indptr[i], indptr[i + 1]):
            inside = data[e] * (box[indices[e]] == box[i])
            best = indices[e] if inside > largest_inside else best
            largest_inside, largest = max(largest_inside, inside), max(largest, data[e])
        a, b = (_root(parent, i), _root(parent, best if largest_inside >= strong * largest else i))
        parent[max(a, b)] = min(a, b)
        peak[min(a, b)] = max(peak[a], peak[b], x[i] * largest)
    for state in range(len(x)):
        parent[state] = parent[parent[state]]
    for state in range(len(x)):
        i = np.uint32(state)
        for e in range(indptr[i], indptr[i + 1]):
            j = indices[e]
            if (box[j] == box[i]) & (parent[j] != parent[i]):
                a, b = _root(parent, i), _root(parent, j)
                if x[i] * data[e] >= strong * min(peak[a], peak[b]):
                    parent[i] = parent[j] = parent[max(a, b)] = min(a, b)
                    peak[min(a, b)] = max(peak[a], peak[b])


@nonallocating
def _greedy_matching(
    indptr: Indices, indices: Indices, flows: Vector, peak: Vector, parent: Indices, taken: Mask
) -> None:
    """Pair each state with its strongest free neighbour, or else add it to its strongest one."""
    for leftovers in range(2):
        for state in range(len(parent)):
            if taken[state]:
                continue
            i = best = np.uint32(state)
            largest = 0.0 if leftovers else 0.25 * peak[i]
            for e in range(indptr[i], indptr[i + 1]):
                if flows[e] > largest and (leftovers or not taken[indices[e]]):
                    best, largest = indices[e], flows[e]
            if best != i:
                taken[i] = taken[best] = True
                a, b = _root(parent, i), _root(parent, best)
                parent[max(a, b)] = min(a, b)


@nonallocating
def _flatten(parent: Indices, firsts: Indices) -> int:
    count = 0
    for i in range(len(parent)):
        if parent[i] == i:
            parent[i], firsts[count] = count, i
            count += 1
        else:
            parent[i] = parent[parent[i]]
    return count
