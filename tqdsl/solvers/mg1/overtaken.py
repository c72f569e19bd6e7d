"""The laws of the wait and the stay of a class that others overtake at an M/G/1 queue.

The work that such a job finds is stretched by the busy periods of the classes above it (Kesten and
Runnenburg). The transform is inverted by the Fourier-series method of Abate and Whitt, with more
terms until two sums agree. That needs smooth laws of service.
"""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import ArrayLike

from tqdsl.compiler.arrays import Floats
from tqdsl.solvers.mg1.in_order import wait_moments
from tqdsl.solvers.mg1.inverted_law import AIM, InvertedLaw, inaccurate
from tqdsl.solvers.mg1.mixture import Complexes, Mixture

# Later times alias into a value by the factor exp(-_DAMPING), and rounding grows by its root.
_DAMPING = 22.0
_FEWEST_TERMS, _MOST_TERMS = 64, 1024
_MOST_STEPS = 200


class Overtaken(InvertedLaw):
    """`above` has the arrival rates of the jobs that overtake, and `ahead` has those too.

    The rest is as for `InOrder`. If the station `preempts`, they also interrupt the `own` service.
    """

    def __init__(
        self, above: Mixture, ahead: Mixture, behind: Mixture, own: Mixture | None, preempts: bool
    ) -> None:
        self._above, self._ahead, self._behind, self._own = above, ahead, behind, own
        self._preempts, self._idle = preempts, 1 - ahead.moment(1) - behind.moment(1)
        spare, service = 1 - above.moment(1), own.moments if own else (0.0, 0.0)
        found = wait_moments(ahead, behind)
        work, spread = (a + b * preempts for a, b in zip(found, service, strict=True))
        self.mean = work / spare + service[0] * (not preempts)
        self.variance = spread / spare**2 + work * above.moment(2) / spare**3
        self.variance += service[1] * (not preempts)
        # A law that is too sharp shows at the times of service, and is refused here at once.
        self.cdf([k * part.mean for part in (*ahead.parts, *behind.parts) for k in (1, 2)])

    def cdf(self, times: ArrayLike) -> Floats:
        at = np.asarray(times, dtype=float)
        return np.array([self._share_within(time) for time in at.ravel().tolist()]).reshape(
            at.shape
        )

    def _share_within(self, time: float) -> float:
        if time < 1e-12 * self.mean:
            return 0.0 if self._own else self._idle
        count = _FEWEST_TERMS
        while True:
            index = np.arange(count)
            points = np.asarray((_DAMPING / 2 + 1j * math.pi * index) / time, np.complex128)
            terms = (-1) ** index * ((1 - self._transform(points)) / points).real
            terms[0] /= 2
            scale = math.exp(_DAMPING / 2) / time
            rough, tail = (scale * _filtered(terms[:n]) for n in (3 * count // 4, count))
            if abs(rough - tail) <= AIM:
                return min(max(1 - tail, 0.0), 1.0)
            if (count := 2 * count) > _MOST_TERMS:
                raise inaccurate(abs(rough - tail))

    def _transform(self, points: Complexes) -> Complexes:
        inner = self._stretched(points)
        ahead, behind = (part.complement(inner)[0] / inner for part in (self._ahead, self._behind))
        found = (self._idle + behind) / (1 - ahead)
        if self._own:
            found *= 1 - self._own.complement(inner if self._preempts else points)[0]
        return found

    def _stretched(self, points: Complexes) -> Complexes:
        """The roots s of s = point + rate * (1 - transform(s)), Takács's equation, by Newton."""
        roots = points + self._above.moment(0)
        for _ in range(_MOST_STEPS):
            value, slope = self._above.complement(roots)
            step = (points + value - roots) / (1 - slope)
            # Where Newton's step leaves the half-plane of the root, the equation itself contracts.
            roots = np.where((roots + step).real >= points.real, roots + step, points + value)
            if (np.abs(step) <= 1e-9 * np.abs(roots)).all():
                return roots
        raise inaccurate(float(np.abs(step / roots).max()))


def _filtered(terms: Floats) -> float:
    """The sum of an alternating series whose last terms are faded out smoothly."""
    return float(terms @ np.exp(-36 * (np.arange(len(terms)) / len(terms)) ** 8))
