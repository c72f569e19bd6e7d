"""The Poisson weights of uniformisation, computed outwards from the mode as Fox and Glynn do."""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np

from tqdsl._records import record
from tqdsl.numerics.arrays import Vector

# The mass further from the mean than this many standard deviations and steps is below 1e-80.
_DEVIATIONS, _STEPS = 20, 130


@record
class PoissonWeights:
    """The law of N, the Poisson number of steps of this `mean`.

    Step k weighs P(N = k) in a value at the time, and P(N > k) in a `cumulative` one. The weights
    grow outwards from the mode, so none underflows or cancels, however small or large the mean.
    """

    mean: float

    @cached_property
    def first(self) -> int:
        """The left truncation point: the first step with any Poisson probability."""
        return max(0, int(self.mean - _DEVIATIONS * math.sqrt(self.mean)))

    @cached_property
    def end(self) -> int:
        """The right truncation point: the first step without any weight."""
        return int(self.mean + _DEVIATIONS * math.sqrt(self.mean)) + _STEPS

    def between(self, start: int, stop: int, cumulative: bool) -> Vector:
        """The weights of the steps `start` to `stop - 1`."""
        weights = np.zeros(stop - start)
        weights[: max(0, min(self.first, stop) - start)] = cumulative
        low, high = max(start, self.first), min(stop, self.end)
        if low < high:
            table = self._tail if cumulative else self._probabilities
            weights[low - start : high - start] = table[low - self.first : high - self.first]
        return weights

    def remainder(self, start: int, cumulative: bool, decay: float = 0.0) -> float:
        """The sum of the weights from step `start` on, each step losing the share `decay`."""
        log_kept = math.log1p(-decay)
        if start > self.first:
            weights = self.between(start, max(start, self.end), cumulative)
            return float(weights @ np.exp(log_kept * np.arange(len(weights))))
        exponent = -self.mean * decay - start * log_kept
        if not cumulative:
            return math.exp(exponent)
        return -math.expm1(exponent) / decay if decay > 1e-290 else self.mean - start

    @cached_property
    def _probabilities(self) -> Vector:
        mode = int(self.mean)
        above = np.cumprod(self.mean / np.arange(mode + 1, self.end))
        below = np.cumprod(np.arange(mode, self.first, -1) / max(self.mean, 1.0))
        probabilities = np.concatenate([below[::-1], [1.0], above])
        return np.asarray(probabilities / probabilities.sum())

    @cached_property
    def _tail(self) -> Vector:
        return np.append(np.cumsum(self._probabilities[:0:-1])[::-1], 0.0)
