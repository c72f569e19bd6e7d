"""Whether a run has left its start behind.

Each round makes the run √2 times as long, and its first quarter is left out. Two signs show that
this is not enough: means that differ between the eighth before the cut and the rest, and lanes that
keep their own level of jobs from one half of the rest to the other.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from tqdsl.compiler.arrays import Floats
from tqdsl.solvers.line_simulation.figures import LineFigures
from tqdsl.solvers.line_simulation.lanes import Lanes, Totals, by_unit
from tqdsl.solvers.simulation.statistics import means_differ

GROWTH = math.sqrt(2)
# The rounds that are looked at: two for the eighth before the cut, four for what is kept.
EARLY, KEPT = 2, 4
# Means that differ by less than this share are the same, but for rounding.
_ROUNDING = 1e-7
# Halves whose levels are more alike than this are shorter than a few relaxation times. A level that
# differs between the lanes by less than the share after it does not matter.
_MOST_CORRELATION, _LEAST_SPREAD = 0.3, 0.01
_LONG_QUEUE = 10


class WarmUp:
    """The evidence in `marks`, the totals at the ends of the last rounds."""

    def __init__(self, lanes: Lanes, marks: Sequence[Totals]) -> None:
        self._lanes, self._marks = lanes, marks
        units = lanes.arranged.units
        self.early, self.kept = self._figures(0, EARLY, units), self._figures(EARLY, -1, units)

    def _figures(self, first: int, last: int, units: int) -> LineFigures:
        begin, end = self._marks[first], self._marks[last]
        sums, counts = end.sums - begin.sums, end.counts - begin.counts
        return LineFigures(self._lanes.compiled, by_unit(sums, units), by_unit(counts, units))

    def drifts(self, alpha: float) -> bool:
        """In a long line the rate and the total of the jobs show that best."""
        early, kept = self.early, self.kept
        before, after = (np.stack([f.rate, f.jobs.sum(axis=0)], axis=1) for f in (early, kept))
        return bool(
            means_differ(before, after, alpha, _ROUNDING).any()
            or means_differ(early.jobs.T, kept.jobs.T, alpha / len(kept.jobs), _ROUNDING).any()
        )

    def remembers(self) -> bool:
        """Whether lanes keep their own levels, as in a large buffer that has yet to be explored."""
        lanes, middle = self._lanes.arranged.lanes, EARLY + KEPT // 2
        halves = [self._figures(*ends, lanes).jobs for ends in ((EARLY, middle), (middle, -1))]
        first, second = (np.vstack([jobs.sum(axis=0), jobs]) for jobs in halves)
        spreads = np.sqrt(first.var(axis=1) * second.var(axis=1))
        matters = spreads > (_LEAST_SPREAD * second.mean(axis=1).clip(1)) ** 2
        together = ((first - first.mean(axis=1, keepdims=True)) * second).mean(axis=1)
        # The most that chance gives: for the total, and for the likeliest of all the stations.
        scores = np.full(len(first), math.sqrt(2 * math.log(20 * len(first))))
        scores[0] = 2
        most = np.tanh(scores / math.sqrt(lanes - 3)).clip(_MOST_CORRELATION)
        return bool((matters & (together > most * spreads)).any())

    def growing(self, factor: float) -> list[int]:
        """The stages whose queue is long, and `factor` times what it was early on."""
        before, after = self.early.jobs, self.kept.jobs
        means: Floats = before.mean(axis=1) * factor
        is_growing = (after.mean(axis=1) > means) & (means > _LONG_QUEUE)
        is_growing &= means_differ(before.T, after.T, 0.05 / len(means), 0).astype(bool)
        return [int(number) for number in np.flatnonzero(is_growing)]
