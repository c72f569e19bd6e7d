"""Sums of a vector over groups of its rows."""

from __future__ import annotations

import numpy as np

from tqdsl.numerics.arrays import Indices, Vector, sums_by
from tqdsl.numerics.runtime.jit import vectorised
from tqdsl.numerics.unstored.kronecker import StateSet
from tqdsl.numerics.unstored.row_kernels import add_multiple


class RowSums:
    """Adds up the rows of one group that have the same inner states, place by place.

    With `whole_rows`, all the states of a group go into one sum.
    """

    def __init__(self, states: StateSet, groups: Indices, whole_rows: bool) -> None:
        self._states, self._whole_rows = states, whole_rows
        keys = groups if whole_rows else groups * len(states.sets) + states.set_of
        _, firsts, self._onto = np.unique(keys, True, True)
        sets = [members[:1] for members in states.sets] if whole_rows else states.sets
        self._sums = StateSet(states.outer[firsts], states.set_of[firsts], sets)

    def __len__(self) -> int:
        return len(self._sums)

    def __call__(self, x: Vector) -> Vector:
        if self._whole_rows:
            return sums_by(self._onto, np.add.reduceat(x, self._states.starts[:-1]))
        sums = np.zeros(len(self))
        _add_rows(self._states.starts, x, self._sums.starts[self._onto], sums)
        return sums

    def pairs(self) -> tuple[Indices, Indices]:
        """For each sum, the outer and the inner state of one of its states."""
        return self._sums.pairs()


@vectorised
def _add_rows(starts: Indices, x: Vector, places: Indices, sums: Vector) -> None:
    for row in range(len(places)):
        add_multiple(sums, places[row], 1.0, x, starts[row], starts[row + 1] - starts[row])
