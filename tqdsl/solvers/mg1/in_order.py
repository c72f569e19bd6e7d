"""The laws of the wait and the stay of a job that none overtakes at an M/G/1 queue.

The wait is a sum of a geometric number of residual service times (Beneš). That is the
Pollaczek-Khinchine transform, which the FFT inverts on finer lattices until two agree. The terms
that would make the law jump or kink are taken out first, and added in closed form.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.typing import ArrayLike

from tqdsl.compiler.arrays import Floats
from tqdsl.solvers.mg1.inverted_law import AIM, InvertedLaw, inaccurate
from tqdsl.solvers.mg1.mixture import Complexes, Mixture

_FEWEST_POINTS, _MOST_POINTS = 2**11, 2**19
# The largest difference between two lattices that is accepted. The finer one is three times nearer.
_ACCEPTED = 1e-6
# The transform is taken over this many horizons, and damped so that the last wraps around as this.
_PADDING, _ALIASING = 4, 1e-12
_MOST_AT_ONCE = 2_000_000


@dataclass(frozen=True)
class _Lattice:
    """The smooth parts of the distribution functions of the wait and of the stay, at `times`."""

    times: Floats
    wait: Floats
    stay: Floats

    def gap(self, finer: _Lattice, shift: float) -> float:
        """The largest difference in what is read: the last three quarters, less a `shift`."""
        times, gaps = self.times[:-1], []
        for own, fine, early in ((self.stay, finer.stay, 0), (self.wait, finer.wait, shift)):
            differences = np.abs(np.interp(times, finer.times, fine) - own[:-1])
            gaps.append(differences[times >= times[-1] / 4 - early].max())
        return float(max(gaps))


def wait_moments(ahead: Mixture, behind: Mixture) -> tuple[float, float]:
    """The mean and the variance of the wait of `InOrder`."""
    (first, second), (late, late_square) = (
        [part.moment(k) / (k * (1 - ahead.moment(1))) for k in (2, 3)] for part in (ahead, behind)
    )
    return first + late, first**2 + second + late_square - late**2


class InOrder(InvertedLaw):
    """The wait of a job that none can overtake, followed by its `own` service if that is given.

    The weights of `ahead` are the arrival rates of the jobs that it waits for, and those of
    `behind` of the jobs that it overtakes unless they are in service.
    """

    def __init__(self, ahead: Mixture, behind: Mixture, own: Mixture | None) -> None:
        self._ahead, self._behind, self._own = ahead, behind, own
        self._idle = 1 - ahead.moment(1) - behind.moment(1)
        self._lattice = cache(self._converged)
        wait, service = wait_moments(ahead, behind), own.moments if own else (0.0, 0.0)
        self.mean, self.variance = wait[0] + service[0], wait[1] + service[1]
        self.jumps = own.atoms[0].tolist() if own else []
        # A job that waits at all waits about this long, however light the load.
        self._unit = (wait[0] and wait[0] / (1 - self._idle)) + service[0] or 1.0
        self.error = max(AIM, self._lattice(1)[1])

    def cdf(self, times: ArrayLike) -> Floats:
        at = np.asarray(times, dtype=float)
        levels = np.ceil(np.log(np.maximum(at, self._unit * 1e-9) / self._unit) / math.log(4))
        found = np.zeros(at.shape)
        for level in np.unique(levels).tolist():
            lattice, error = self._lattice(int(level))
            if error > 3 * self.error:
                raise inaccurate(error)
            found[levels == level] = self._cdf(lattice, at[levels == level])
        return found.clip(0, 1)

    def _cdf(self, lattice: _Lattice, times: Floats) -> Floats:
        if self._own is None:
            return self._waited(lattice, times)
        smooth, (atoms, weights) = self._own.continuous, self._own.atoms
        found = self._idle * (smooth.moment(0) - smooth.survival(times))
        found += np.interp(times, lattice.times, lattice.stay)
        batches = 1 + times.size * atoms.size // _MOST_AT_ONCE
        for rows in np.array_split(np.arange(len(times)), batches):
            left = times[rows, None] - atoms
            found[rows] += ((left >= 0) * self._waited(lattice, left.clip(0))) @ weights
        return found

    def _waited(self, lattice: _Lattice, times: Floats) -> Floats:
        """The wait's distribution function: no residual time, one, or several."""
        ahead, behind = (
            part.moment(1) - part.excess(times) for part in (self._ahead, self._behind)
        )
        several = np.interp(times, lattice.times, lattice.wait)
        return np.asarray(self._idle * (1 + ahead) + behind + several)

    def _converged(self, level: int) -> tuple[_Lattice, float]:
        """A lattice up to 4^level times the mean, and how far the one before it differs."""
        horizon, points = self._unit * 4.0**level, _FEWEST_POINTS
        coarse = self._inverted(horizon, points)
        while True:
            fine = self._inverted(horizon, points := 2 * points)
            gap = coarse.gap(fine, max(self.jumps, default=0))
            if gap <= AIM or (points == _MOST_POINTS and gap <= _ACCEPTED):
                return fine, gap
            if points == _MOST_POINTS:
                raise inaccurate(gap)
            coarse = fine

    def _inverted(self, horizon: float, points: int) -> _Lattice:
        step = horizon / (points - 1)
        ends = (np.arange(points) + 0.5) * step
        damping = _ALIASING ** (np.arange(points) / (_PADDING * points))

        def transform(masses: Floats) -> Complexes:
            return np.fft.rfft(masses * damping, _PADDING * points)

        def cumulated(transformed: Complexes) -> Floats:
            masses = np.fft.irfft(transformed, _PADDING * points)[:points] / damping
            return np.append(0, np.cumsum(masses))

        # Each time is split between its two nearest points, which keeps its mean.
        ahead, behind = (
            transform(-np.diff(np.append(part.moment(1), part.mean_excess(step, points))))
            for part in (self._ahead, self._behind)
        )
        single = self._idle * ahead + behind
        several = single * ahead / (1 - ahead)
        stay = np.zeros(points + 1)
        if self._own and (smooth := self._own.continuous).parts:
            stay = cumulated((single + several) * transform(_spread(smooth, step, points)))
        return _Lattice(np.append(0, ends), cumulated(several), stay)


def _spread(time: Mixture, step: float, points: int) -> Floats:
    """The probability of each of the lattice's points."""
    beyond = -np.diff(time.excess(np.linspace(0, points * step, points + 1))) / step
    return -np.diff(np.append(time.moment(0), beyond))
