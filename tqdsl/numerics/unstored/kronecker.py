"""Rates as a sum of Kronecker products, and sets of the states that they act on.

A state is a pair of an outer and an inner state.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from tqdsl._records import record
from tqdsl.numerics.arrays import Indices, Mask, Vector


class Factor(NamedTuple):
    """A sparse matrix over the states of one half, as its entries in any order."""

    sources: Indices
    targets: Indices
    weights: Vector

    def taken(self, chosen: Indices | Mask) -> Factor:
        return Factor(self.sources[chosen], self.targets[chosen], self.weights[chosen])


# The outer and the inner factor.
Term: TypeAlias = tuple[Factor, Factor]


def joined(factors: Sequence[Factor]) -> Factor:
    """The sum of the matrices."""
    empty = Factor(np.empty(0, np.int32), np.empty(0, np.int32), np.empty(0))
    return Factor(*map(np.concatenate, zip(empty, *factors, strict=True)))


@record(eq=False)
class StateSet:
    """Pairs in lexicographic order. A row is all the pairs with one outer state.

    Row r has the outer state `outer[r]`, and the inner states `sets[set_of[r]]`, which rise.
    """

    outer: Indices
    set_of: Indices
    sets: Sequence[Indices]

    def __len__(self) -> int:
        return int(self.starts[-1])

    @cached_property
    def sizes(self) -> Indices:
        """The size of each of the `sets`."""
        return np.array([len(members) for members in self.sets])

    @cached_property
    def starts(self) -> Indices:
        """The number of the first state of each row, and at the end the number of states."""
        return starts_of(self.sizes[self.set_of])

    def pairs(self, begin: int = 0, end: int | None = None) -> tuple[Indices, Indices]:
        """The outer and the inner state of each state in a range of rows."""
        kinds = self.set_of[begin:end]
        inner = np.concatenate([self.sets[kind] for kind in kinds.tolist()])
        return np.repeat(self.outer[begin:end], self.sizes[kinds]), inner

    def spread(self, side: int, values: NDArray[Any]) -> NDArray[Any]:
        """For each state, the value of its outer state (side 0) or of its inner state (side 1)."""
        if side == 0:
            return np.repeat(values[self.outer], self.sizes[self.set_of])
        rows = [values[members] for members in self.sets]
        return np.concatenate([rows[kind] for kind in self.set_of.tolist()])

    def holds(self, part: StateSet) -> Mask:
        """For each state, whether it is in `part`, which is a subset."""
        theirs = np.full(len(self.outer), len(part.sets))
        theirs[np.searchsorted(self.outer, part.outer)] = part.set_of
        kinds, sets = (
            list(zip(self.set_of.tolist(), theirs.tolist(), strict=True)),
            [*part.sets, []],
        )
        rows = {(own, other): np.isin(self.sets[own], sets[other]) for own, other in set(kinds)}
        return np.concatenate([rows[kind] for kind in kinds])

    def first_among(self, outer: Indices, inner: Indices) -> tuple[int, int] | None:
        """A state that pairs one of `outer` with one of `inner`, if there is one."""
        rows = np.flatnonzero(np.isin(self.outer, outer))
        for row in rows[np.unique(self.set_of[rows], True)[1]]:
            if len(common := np.intersect1d(self.sets[self.set_of[row]], inner)):
                return int(self.outer[row]), int(common[0])
        return None

    def pairs_at(self, numbers: Indices) -> tuple[Indices, Indices]:
        rows = np.searchsorted(self.starts, numbers, "right") - 1
        places = starts_of(self.sizes)[self.set_of[rows]] + numbers - self.starts[rows]
        return self.outer[rows], np.concatenate(self.sets)[places]

    def number_of(self, outer: int, inner: int) -> int:
        row = int(np.searchsorted(self.outer, outer))
        return int(self.starts[row] + np.searchsorted(self.sets[self.set_of[row]], inner))


def starts_of(sizes: Indices) -> Indices:
    """Where consecutive parts of these sizes begin, and at the end their total."""
    return np.concatenate([[0], np.cumsum(sizes, dtype=np.int64)])


def starts_by(owners: Indices, count: int) -> Indices:
    """Where the items of each of `count` owners begin, once they are sorted by owner."""
    return starts_of(np.bincount(owners, minlength=count))


def spans(starts: Indices, sizes: Indices) -> Indices:
    """The ranges that have these starts and sizes, one after the other."""
    ends = starts_of(sizes)
    return np.asarray(np.repeat(starts - ends[:-1], sizes) + np.arange(ends[-1]))


def even_ranges(starts: Indices, count: int) -> list[tuple[int, int]]:
    """Up to `count` ranges of the items that begin at `starts`, of about the same total size."""
    ends = np.searchsorted(starts, np.arange(count + 1) * int(starts[-1]) // count)
    return list(pairwise(dict.fromkeys(ends.tolist())))


def distinct_rows(points: Indices) -> tuple[Indices, Indices]:
    """The distinct rows in lexicographic order, and the number of each row among them."""
    order = np.lexsort((np.zeros(len(points), bool), *points.T[::-1]))
    firsts = run_starts(np.zeros(len(points), bool), *(column[order] for column in points.T))
    numbers = np.empty(len(points), np.int64)
    numbers[order] = np.repeat(np.arange(len(firsts)), np.diff(firsts, append=len(points)))
    return points[order[firsts]], numbers


def run_starts(*columns: NDArray[Any]) -> Indices:
    """The places at which any of the columns has another value than before."""
    changed = np.zeros(len(columns[0]), bool)
    changed[:1] = True
    for column in columns:
        changed[1:] |= column[1:] != column[:-1]
    return np.flatnonzero(changed)


def alike(starts: Indices, *columns: NDArray[Any]) -> tuple[Indices, Indices]:
    """Group the lists of rows that begin at `starts`, by a 64-bit hash of the rows that they hold.

    Gives the first list of each group, and the group of each list.
    """
    mixed = np.zeros(len(columns[0]), np.uint64)
    for column in (*columns, 0):
        mixed += np.asarray(column).astype(np.uint64) + np.uint64(0x9E3779B97F4A7C15)
        mixed ^= mixed >> np.uint64(31)
        mixed *= np.uint64(0xBF58476D1CE4E5B9)
        mixed ^= mixed >> np.uint64(29)
    _, firsts, groups = np.unique(np.add.reduceat(mixed, starts), True, True)
    return firsts, groups
