"""The stationary distribution of a chain of shared blocks, by multilevel aggregation.

Only the finest level is unstored. The chain of its boxes is small enough for the stored cycle.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from tqdsl.errors import ConvergenceError
from tqdsl.numerics.arrays import Indices, Vector, exit_rates, summing_to_one
from tqdsl.numerics.iterative.gauss_seidel import FLOOR
from tqdsl.numerics.iterative.hierarchy import CoarseChain
from tqdsl.numerics.iterative.multilevel import run_cycles
from tqdsl.numerics.stationary import Stationary
from tqdsl.numerics.unstored.boxes import BoxCoarsening, partition
from tqdsl.numerics.unstored.metastability import metastable_sets
from tqdsl.numerics.unstored.operator import SharedBlocks

_SWEEPS = 4
_STATES_PER_BOX = 12
# The work that the stored levels may take in a cycle, for each rate of the chain.
_COARSE_WORK = 0.25


class _FinestLevel:
    """Weights, and the cycle that improves them. A `cautious` one is slower but surer."""

    def __init__(self, operator, coordinates, x, cautious, ratio=_STATES_PER_BOX, sweeps=_SWEEPS, budget=_COARSE_WORK, power=None):
        self._operator, self.x, self._cautious = operator, x, cautious
        self._sweeps=sweeps
        self._directions = operator.downstream()
        self._smooth()
        summing_to_one(x)
        boxes = partition(operator, coordinates, len(x) // ratio)
        self.boxes = BoxCoarsening(operator, boxes)
        self.boxes.restrict(x)
        self._is_restricted = True
        budget = max(budget * (operator.nnz + 3 * len(x)), 2.6 * (self.boxes.rates.nnz + 3 * len(self.boxes.mass)))
        self._coarse = CoarseChain(self.boxes.rates, boxes.coordinates(), budget, 1.0 if cautious else power)

    def cycle(self) -> None:
        if not self._is_restricted:
            self.boxes.restrict(self.x)
        self._is_restricted = False
        self.boxes.prolong(self.x, self._coarse.factors(self.boxes.mass))
        self._smooth()

    def drop_stale_aggregates(self) -> bool:
        return self._coarse.drop_stale_aggregates()

    def unconverged_peaks(self, before: Vector) -> int:
        return 0

    def _smooth(self) -> None:
        for sweep in range(self._sweeps):
            turned = self._cautious and sweep % 2 == 1
            self._operator.sweep(self.x, *(back != turned for back in self._directions))
