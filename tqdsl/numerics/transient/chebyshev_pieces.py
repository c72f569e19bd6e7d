"""Densities as Chebyshev series over a span of time, and the law of a sum of two such times."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cache

import numpy as np
from numpy.polynomial import chebyshev, legendre

from tqdsl.errors import ConvergenceError
from tqdsl.numerics.arrays import Vector

_FEWEST_NODES, _MOST_NODES = 24, 1_536


def nodes(span: float, least: int = _FEWEST_NODES) -> Iterator[tuple[Vector, Vector]]:
    """Ever more Chebyshev points in a span, with the matrix from values there to the series."""
    size = least
    while size <= _MOST_NODES:
        angles = np.pi * (np.arange(size) + 0.5) / size
        fit = np.cos(np.outer(np.arange(size), angles)) * 2 / size
        fit[0] /= 2
        yield span * np.cos(angles / 2) ** 2, fit
        size *= 2
    raise ConvergenceError("the rates are too far apart to follow a job through the schedule")


def _basis(size: int, times: Vector, span: float) -> Vector:
    angles = np.arccos(np.clip(2 * times / span - 1, -1, 1))
    return np.asarray(np.cos(angles[..., None] * np.arange(size)))


def values_at(series: Vector, times: Vector, span: float) -> Vector:
    return np.asarray(_basis(len(series), times, span) @ series)


@cache
def _gauss(size: int) -> tuple[Vector, Vector]:
    points, weights = legendre.leggauss(size)
    return (points + 1) / 2, weights / 2


class Piece:
    """Passages that last `offset` + x + y, with the Chebyshev `series` for their density in x and
    y. These range up to `first` and `last`. Where one of them is 0, the series has one term in it.
    """

    def __init__(self, offset: float, first: float, series: Vector, last: float = 0.0) -> None:
        if not first:
            first, last, series = last, first, series.T
        self._offset, self._first, self._last = offset, first, last
        matters = np.abs(series) > 1e-15 * np.abs(series).max(initial=0)
        rows, columns = (int(np.max(where, initial=0)) + 1 for where in np.nonzero(matters))
        self._series = series[:rows, :columns]
        self._by_last = self._series
        if last:
            self._by_last = np.asarray(
                chebyshev.chebint(self._series, lbnd=-1, scl=last / 2, axis=1), float
            )
        # Every Chebyshev polynomial is 1 at the end of its span.
        self._by_first = self._by_last.sum(axis=1)
        if first:
            self._by_first = chebyshev.chebint(self._by_first, lbnd=-1, scl=first / 2)

    def add(self, times: Vector, totals: Vector, slopes: Vector) -> None:
        first, last, left = self._first, self._last, times - self._offset
        totals[left >= first + last] += self._by_first.sum()
        inside = np.flatnonzero((left >= 0) & (left < first + last))
        if not len(inside):
            return
        left = left[inside]
        low, high = np.clip(left - last, 0, first), np.minimum(left, first)
        totals[inside] += values_at(self._by_first, low, first)
        if not last:
            slopes[inside] += values_at(self._series[:, 0], left, first)
            return
        # Gauss's rule is exact for these polynomials along the line x + y = left.
        points, weights = _gauss(16 * (sum(self._by_last.shape) // 32 + 1))
        x = low[:, None] + (high - low)[:, None] * points
        along = _basis(len(self._series), x, first)
        across = _basis(self._by_last.shape[1], left[:, None] - x, last)
        for sums, series in ((totals, self._by_last), (slopes, self._series)):
            values = ((along @ series) * across[..., : series.shape[1]]).sum(axis=-1)
            sums[inside] += (high - low) * (values @ weights)
