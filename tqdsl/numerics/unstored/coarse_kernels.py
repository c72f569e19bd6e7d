"""Compiled loops between a chain of shared blocks and the stored chain of its boxes.

A box is a group of rows by a group of inner states. The loops take one group of rows at a time.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from tqdsl.numerics.arrays import Indices, Vector
from tqdsl.numerics.iterative.gauss_seidel import FLOOR
from tqdsl.numerics.runtime.jit import force_inlined, kernel, vectorised
from tqdsl.numerics.unstored.row_kernels import add_multiple

Slots = NDArray[np.uint8]

MOST_SLOTS = 256


class Boxes(NamedTuple):
    """Group g has the `rows` from `row_starts[g]`, and the boxes from `starts[g]`.

    Among them, that of inner group k is number `places[kinds[g], k]`. The inner groups of row r's
    states are in `labels`, from `labels_at[r]`.
    """

    starts: Indices
    row_starts: Indices
    rows: Indices
    kinds: Indices
    places: Indices
    labels_at: Indices
    labels: Indices


class Bundles(NamedTuple):
    """A bundle is the links that have one block and join the same two groups of rows.

    Group g has the bundles from `starts[g]`. Bundle k leads to group `groups[k]` by the links from
    `link_starts[k]`, along the strands from `first[k]` to `last[k]`.
    """

    starts: Indices
    groups: Indices
    first: Indices
    last: Indices
    link_starts: Indices
    sources: Indices
    scales: Vector


class Strands(NamedTuple):
    """A strand is the rates of a block, from `starts[k]`, that join the same two inner groups."""

    starts: Indices
    sources: Indices
    targets: Indices
    origins: Indices
    rates: Vector


@kernel
def find_edges(
    boxes: Boxes,
    bundles: Bundles,
    strands: Strands,
    slots: Slots,
    found: Indices,
    indptr: Indices,
    indices: Indices,
) -> bool:
    """List the edges between boxes, and give each strand of each bundle its edge's place in a row.

    False if a box has more than MOST_SLOTS edges.
    """
    slot = 0
    for group in range(len(boxes.kinds)):
        begin, end = np.int64(boxes.starts[group]), np.int64(boxes.starts[group + 1])
        degrees, own = indptr[begin + 1 : end + 1], boxes.places[boxes.kinds[group]]
        for bundle in range(bundles.starts[group], bundles.starts[group + 1]):
            other = bundles.groups[bundle]
            offset, theirs = boxes.starts[other], boxes.places[boxes.kinds[other]]
            for strand in range(bundles.first[bundle], bundles.last[bundle]):
                box, target = own[strands.sources[strand]], offset + theirs[strands.targets[strand]]
                edge = 0
                while edge < degrees[box] and found[box, edge] != target:
                    edge += 1
                if edge == MOST_SLOTS:
                    return False
                found[box, edge], degrees[box] = target, max(degrees[box], edge + 1)
                slots[slot] = edge
                slot += 1
        for box in range(end - begin):
            first = indptr[begin + box]
            for edge in range(degrees[box]):
                indices[first + edge] = found[box, edge]
            degrees[box] += first
    return True


@force_inlined
def _sum_rows(starts: Indices, bundles: Bundles, bundle: int, x: Vector, out: Vector) -> None:
    """The sum of the rows that a bundle leaves, each times its link's scale."""
    first, last = bundles.link_starts[bundle], bundles.link_starts[bundle + 1]
    row = np.int64(bundles.sources[first])
    size = np.uint64(starts[row + 1] - starts[row])
    for k in range(size):
        out[k] = 0.0
    for link in range(first, last):
        add_multiple(out, 0, bundles.scales[link], x, starts[bundles.sources[link]], size)


@vectorised
def restrict(
    starts: Indices,
    boxes: Boxes,
    bundles: Bundles,
    strands: Strands,
    slots: Slots,
    indptr: Indices,
    x: Vector,
    rates: Vector,
    mass: Vector,
    summed: Vector,
    begin: int,
    end: int,
) -> None:
    """The `mass` of the boxes of some groups, and the `rates` out of them. `slots` are theirs."""
    slot, one = np.uint64(0), np.uint64(1)
    origins, weights = strands.origins, strands.rates
    for group in range(begin, end):
        own, masses = (
            boxes.places[boxes.kinds[group]],
            mass[boxes.starts[group] : boxes.starts[group + 1]],
        )
        pointers = indptr[boxes.starts[group] :]
        for box in range(len(masses)):
            masses[box] = 0.0
        for edge in range(pointers[0], pointers[len(masses)]):
            rates[edge] = 0.0
        first, last = np.int64(boxes.row_starts[group]), np.int64(boxes.row_starts[group + 1])
        for member in range(first, last):
            row = np.int64(boxes.rows[member])
            size, at = np.uint64(starts[row + 1] - starts[row]), boxes.labels_at[row]
            if member == first or boxes.labels_at[boxes.rows[member - 1]] != at:
                for k in range(size):
                    summed[k] = 0.0
            add_multiple(summed, 0, 1.0, x, starts[row], size)
            if member + 1 == last or boxes.labels_at[boxes.rows[member + 1]] != at:
                for k in range(size):
                    masses[own[boxes.labels[np.uint64(at) + k]]] += summed[k]
        for bundle in range(np.int64(bundles.starts[group]), np.int64(bundles.starts[group + 1])):
            _sum_rows(starts, bundles, bundle, x, summed)
            for strand in range(np.uint64(bundles.first[bundle]), np.uint64(bundles.last[bundle])):
                e, stop, flow = np.uint64(strands.starts[strand]), strands.starts[strand + one], 0.0
                while e != stop:
                    flow += weights[e] * summed[origins[e]]
                    e = np.uint64(np.uint32(e + one))
                rates[np.uint64(pointers[own[strands.sources[strand]]] + slots[slot])] += flow
                slot += one
        for box in range(len(masses)):
            e, stop, inverse = np.uint64(pointers[box]), pointers[box + 1], 1.0 / masses[box]
            while e != stop:
                rates[e] *= inverse
                e = np.uint64(np.uint32(e + one))


@vectorised
def prolong(
    starts: Indices, boxes: Boxes, x: Vector, factors: Vector, spread: Vector, begin: int, end: int
) -> None:
    """Multiply the weights of each box's states by its factor."""
    for group in range(begin, end):
        own, theirs = boxes.places[boxes.kinds[group]], factors[boxes.starts[group] :]
        first, last = np.int64(boxes.row_starts[group]), np.int64(boxes.row_starts[group + 1])
        for member in range(first, last):
            row = np.int64(boxes.rows[member])
            weights, at = x[starts[row] : starts[row + 1]], boxes.labels_at[row]
            if member == first or boxes.labels_at[boxes.rows[member - 1]] != at:
                for k in range(np.uint64(len(weights))):
                    spread[k] = theirs[own[boxes.labels[np.uint64(at) + k]]]
            for j in range(len(weights)):
                weights[j] = max(weights[j] * spread[j], FLOOR)


@kernel
def mixes(starts: Indices, boxes: Boxes, sets: Indices, seen: Indices) -> bool:
    """Whether some box has states of two `sets`, of which 0 does not count."""
    for group in range(len(boxes.kinds)):
        own, theirs = boxes.places[boxes.kinds[group]], seen[boxes.starts[group] :]
        for row in boxes.rows[boxes.row_starts[group] : boxes.row_starts[group + 1]]:
            labels = boxes.labels[boxes.labels_at[row] :]
            for k in range(np.int64(starts[row + 1]) - np.int64(starts[row])):
                number, box = sets[starts[row] + k], own[labels[k]]
                if number and theirs[box] and theirs[box] != number:
                    return True
                theirs[box] = max(theirs[box], number)
    return False
