"""Horton and Leutenegger's multilevel aggregation, with Anderson acceleration."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from tqdsl import _progress
from tqdsl.errors import ConvergenceError
from tqdsl.numerics.arrays import Indices, Rates, Vector, sub_chain, unsigned_pattern
from tqdsl.numerics.direct.gth import UNDERFLOW
from tqdsl.numerics.graph.reachability import connected_regions
from tqdsl.numerics.iterative.aggregation import independent_columns
from tqdsl.numerics.iterative.compiled_anderson import CompiledAnderson
from tqdsl.numerics.iterative.gauss_seidel import FLOOR, RESOLVED
from tqdsl.numerics.iterative.hierarchy import Level, finest_level
from tqdsl.numerics.runtime.jit import nonallocating

_SWEEPS = 4
_MOST_CYCLES = 1000
# An iteration has stalled when this many cycles neither halve the change nor converge more states.
_STALL_WINDOW = 25
# Until this many cycles have shown how fast the changes fall, they are taken to fall very slowly.
_LEAST_CYCLES = 3
_SLOWEST_RATIO = 0.99
_MOST_REBUILDS = 6
# Below this change the cycle is nearly linear, and the weights are good enough to check aggregates.
_LINEAR_CHANGE = 1e-3
_METASTABLE_PIVOT = 1e-8
_PEAK_TOLERANCE = 1e-6
_SAFETY_FACTOR = 2.0
_ROUNDING = 1e-15
# One state's change says less about its error than the sum of the changes does about theirs.
_STATE_SAFETY_FACTOR = 20.0


class IterativeSolution(NamedTuple):
    probabilities: Vector
    error: float
    cycles: int
    errors: Vector | None = None


@dataclass
class _ConvergenceHistory:
    """The changes of successive cycles, and what they say about the error that is left."""

    changes: list[float] = field(default_factory=list)
    unconverged: list[int] = field(default_factory=list)
    # The largest ratio of an accelerated step to its cycle's change, which measures a slow mode.
    amplification: float = 1.0

    def error(self) -> float:
        if len(self.changes) < _LEAST_CYCLES:
            slowest = max(self.amplification, 1 / (1 - _SLOWEST_RATIO))
            return _SAFETY_FACTOR * self.changes[-1] * slowest
        recent = self.changes[-8:]
        if recent[-1] <= _ROUNDING:
            return _SAFETY_FACTOR * self.amplification * _ROUNDING
        ratio = min((recent[-1] / recent[0]) ** (1 / (len(recent) - 1)), _SLOWEST_RATIO)
        # One change can be small by chance, so the one before it bounds the estimate too.
        change = max(recent[-1], recent[-2] * ratio)
        return float(_SAFETY_FACTOR * change * max(self.amplification, 1 / (1 - ratio)))

    def stalled(self) -> bool:
        return not (_has_fallen(self.changes, 0.5) or _has_fallen(self.unconverged, 0.9))


def _has_fallen(series: Sequence[float], factor: float) -> bool:
    """Whether the recent values reach below `factor` times all earlier ones, if there are any."""
    return min(series[-_STALL_WINDOW:]) < factor * min(series[:-_STALL_WINDOW], default=math.inf)


def initial_level(rates: Rates, coordinates: Indices | None, start: Vector | None) -> Level:
    """The finest level, holding `start`, or else uniform weights after a few sweeps."""
    level = finest_level(rates, None if coordinates is None else independent_columns(coordinates))
    if start is None:
        level.x[:] = 1.0
        level.smoother.smooth(_SWEEPS)
    else:
        np.maximum(start, FLOOR, out=level.x)
    level.x /= level.x.sum()
    np.maximum(level.x, FLOOR, out=level.x)
    return level


def multilevel(level: Level, tolerance: float, rare: Sequence[Vector]) -> IterativeSolution:
    """The stationary distribution, by cycles that start from the level's weights.

    If they stall, they go on with pairwise aggregation. Raises ConvergenceError if that stalls too.
    """
    error, cycles, errors = _run_cycles(level, tolerance, rare)
    if error > tolerance:
        level.use_pairwise_aggregation()
        error, more, errors = _run_cycles(level, tolerance, rare)
        cycles += more
    if error > tolerance:
        raise ConvergenceError(f"it stalled after {cycles} cycles, at an error of {error:.1g}")
    whole = level.x.sum()
    x = _without_floor(level.rates, level.x / whole)
    errors = np.maximum(errors / whole, error * x + 1000 * RESOLVED) * (x > 0)
    return IterativeSolution(x, error, cycles, errors)


def _run_cycles(
    level: Level, tolerance: float, rare: Sequence[Vector]
) -> tuple[float, int, Vector]:
    """Cycle until convergence or a stall.

    Returns the error (1 if unknown), the cycles, and an estimate of the error of each weight.
    """
    anderson, history = CompiledAnderson(level.x), _ConvergenceHistory()
    rebuilds, checked, scale = 0, False, 1.0
    for cycles in range(1, _MOST_CYCLES + 1):
        level.correct()
        level.smoother.smooth(_SWEEPS)
        moved, unconverged = anderson.record(scale)
        if not math.isfinite(moved):
            raise ConvergenceError("the weights overflowed")
        change, least = _rare_change(level.x, anderson.before, rare)
        history.changes.append(change := max(change, moved, _ROUNDING))
        history.unconverged.append(unconverged)
        error = history.error()
        _progress.advance("solving", max(0.0, -math.log10(change)), -math.log10(tolerance / 10))
        if error <= tolerance and not unconverged:
            unconverged = _unconverged_peaks(level, anderson.before)
        done = error <= tolerance and not unconverged
        if done or history.stalled() or (change < _LINEAR_CHANGE and not checked):
            checked = True
            if level.drop_stale_aggregates():
                if (rebuilds := rebuilds + 1) > _MOST_REBUILDS:
                    break
                anderson.restart()
                history = _ConvergenceHistory(amplification=history.amplification)
                continue
            if done or history.stalled():
                errors = np.abs(level.x - anderson.before) * (_STATE_SAFETY_FACTOR * error / change)
                return (1.0 if unconverged else min(error, 1.0)), cycles, errors
        if (moved < _LINEAR_CHANGE or unconverged == 0) and not 1e-3 < least / scale < 1e3:
            scale = least
            anderson.restart()
            continue
        amplification = anderson.extrapolate() / max(moved, _ROUNDING)
        if change < _LINEAR_CHANGE and moved > change / 100:
            history.amplification = max(history.amplification, amplification)
    return 1.0, cycles, level.x


def _rare_change(x: Vector, before: Vector, rare: Sequence[Vector]) -> tuple[float, float]:
    """The largest relative change within the sums `rare`, and the size of the least of them."""
    change, least = 0.0, 1.0
    for weights in rare:
        total = max(float((weights * x).sum()), RESOLVED * weights.max())
        change = max(change, float((weights * np.abs(x - before)).sum()) / total)
        least = min(least, total / weights.max())
    return change, least


def _unconverged_peaks(level: Level, before: Vector) -> int:
    """How many states that carry more flow than any successor are still changing.

    Such a state may be the mode of a metastable set, whose true weight can be any multiple of its
    present one.
    """
    if level.smallest_pivot() * level.smoother.holding.min() > _METASTABLE_PIVOT:
        return 0
    edges = unsigned_pattern(level.rates)
    return _count_unconverged_peaks(*edges, level.smoother.holding, level.x, before)


@nonallocating
def _count_unconverged_peaks(
    indptr: Indices, indices: Indices, holding: Vector, x: Vector, before: Vector
) -> int:
    count = 0
    for i in range(len(x)):
        if x[i] > RESOLVED and abs(x[i] - before[i]) > _PEAK_TOLERANCE * x[i]:
            peak = True
            for e in range(indptr[i], indptr[i + 1]):
                peak &= x[i] / holding[i] > x[indices[e]] / holding[indices[e]]
            count += peak
    return count


def _without_floor(rates: Rates, x: Vector) -> Vector:
    """Set the weights near FLOOR to zero.

    Raises ConvergenceError if they separate two likely regions, whose ratio is then unknown.
    """
    unresolved = x < RESOLVED
    if unresolved.any():
        x[unresolved] = 0.0
        states = np.flatnonzero(x)
        region = connected_regions(sub_chain(rates, states))
        if (np.bincount(region, x[states]) > 1e-100).sum() > 1:
            raise ConvergenceError(UNDERFLOW)
    return x
