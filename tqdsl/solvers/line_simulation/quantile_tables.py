"""Tables from which a time is drawn by inversion, with one multiplication and one addition.

A draw picks the lower or the upper half of the distribution, and a share u in (0, 1) of that half,
counted from its far end. The exponent of u and its first five bits name a cell, so the cells shrink
with the tail, down to a probability of 2^-54. In a cell the quantile is a straight line through its
two Gauss points, which gives the cell its true mean.
"""

from __future__ import annotations

import math
from collections import defaultdict
from functools import lru_cache

import numpy as np

from tqdsl.compiler.arrays import Floats
from tqdsl.model.distributions import Gamma, Law
from tqdsl.solvers.line_simulation.times import PhaseNumbers, moments

CELL_BITS, _OCTAVES = 5, 53
# A table is used only if its mean and its variance are this near to the true ones.
_TOLERANCE = 1e-4
# Nor if the lines of two neighbouring cells miss each other by more than this share. That is
# checked in so many cells, past which the shares of the upper half are rounded.
_MOST_JUMP, _CHECKED_CELLS = 2e-3, 36 << CELL_BITS
_GRID = 4_096
# A weight, a shape and a scale for each gamma density of a mixture. A weight may be negative.
Mixture = list[tuple[float, float, float]]


def _cells() -> tuple[Floats, Floats]:
    """The middle and the width of each cell, from u = 1 down."""
    steps = 1 << CELL_BITS
    widths = np.repeat(0.5 ** np.arange(1, _OCTAVES + 1) / steps, steps)
    return widths * np.tile(np.arange(2 * steps - 0.5, steps, -1), _OCTAVES), widths


_MIDDLES, _WIDTHS = _cells()
_REACH = _WIDTHS / math.sqrt(12)
# The probability in the tail beyond each cell's two Gauss points.
_TAILS = np.stack([_MIDDLES - _REACH, _MIDDLES + _REACH], axis=1) / 2


@lru_cache(maxsize=256)
def quantile_table(shape: Law | PhaseNumbers) -> Floats | None:
    """For each cell and each half, the line's value at u = 0 and its slope.

    None if the time has atoms, or if no table is true to it.
    """
    if (quantiles := _quantiles(shape)) is None or not np.isfinite(quantiles).all():
        return None
    centres = quantiles.mean(axis=2)
    rises = (quantiles[..., 1] - quantiles[..., 0]) / 2
    mean = float((centres * _WIDTHS).sum() / 2)
    variance = float((((centres - mean) ** 2 + rises**2) * _WIDTHS).sum() / 2)
    true_mean, second = moments(shape)
    errors = mean / true_mean - 1, variance / (second - true_mean**2 or math.nan) - 1
    if not all(abs(error) <= _TOLERANCE for error in errors):
        return None
    slopes = rises / _REACH
    outer, inner = centres - slopes * _WIDTHS / 2, centres + slopes * _WIDTHS / 2
    jumps = abs(outer[:, :-1] - inner[:, 1:]) - _MOST_JUMP * inner[:, 1:]
    if jumps[:, :_CHECKED_CELLS].max() > 1e-9 * quantiles[0, 0, 0]:
        return None
    lines = np.stack([centres - slopes * _MIDDLES, slopes], axis=2)
    return np.asarray(lines.transpose(1, 0, 2).ravel() * (true_mean / mean))


def _quantiles(shape: Law | PhaseNumbers) -> Floats | None:
    """The quantiles at the Gauss points of the lower half, and of the upper."""
    if isinstance(shape, Gamma) and shape.parameters[0] >= 1:
        return _of_mixture([(1.0, shape.parameters[0], shape.parameters[1])])
    if isinstance(shape, Law):
        shares = np.stack([_TAILS, 1 - _TAILS.clip(2.0**-53)])
        return None if shape.atoms else shape.quantile(shares)
    if len(shape) == 1:
        return -np.stack([np.log1p(-_TAILS), np.log(_TAILS)])
    mixture = _as_erlangs(shape) or _as_exponentials(shape)
    return _of_mixture(mixture) if mixture else None


def _as_erlangs(phases: PhaseNumbers) -> Mixture | None:
    """Phases of one mean, which always begin with the first."""
    if phases[0][0] != 1 or any(length != 1 for _, length, _ in phases):
        return None
    mixture, reached = [], 1.0
    for count, (_, _, proceed) in enumerate(phases, 1):
        if proceed < 1 and reached:
            mixture.append((reached * (1 - proceed), float(count), 1.0))
        reached *= proceed
    return mixture


def _as_exponentials(phases: PhaseNumbers) -> Mixture | None:
    """Partial fractions, where phases in a row have different means."""
    mixture, so_far = defaultdict[float, float](float), dict[float, float]()
    for initial, length, proceed in phases:
        if length in so_far:
            return None
        longer = {old: weight * old / (old - length) for old, weight in so_far.items()}
        longer[length] = initial + sum(so_far.values()) - sum(longer.values())
        for mean, weight in longer.items():
            mixture[mean] += weight * (1 - proceed)
        so_far = {mean: weight * proceed for mean, weight in longer.items() if proceed}
    return [(weight, 1.0, mean) for mean, weight in mixture.items() if weight]


def _of_mixture(mixture: Mixture) -> Floats:
    """The density of the time's logarithm is summed from each end, and the sums are inverted."""
    low = min(math.log(k * scale) - 9 / math.sqrt(k) - 30 / k for _, k, scale in mixture)
    high = max(math.log(scale * (k + 9 * math.sqrt(k) + 35)) for _, k, scale in mixture)
    # The grid is finest at the upper end, where the density falls fastest.
    edges = high - (high - low) * np.linspace(1, 0, _GRID) ** 2
    steps, density = np.diff(edges), np.zeros(_GRID - 1)
    for weight, k, scale in mixture:
        logs = edges[:-1] + steps / 2 - math.log(scale)
        density += weight * np.exp(k * logs - np.exp(logs) - math.lgamma(k))
    masses = (density * steps).clip(1e-300)
    masses /= masses.sum()
    lower = np.interp(np.log(_TAILS), np.log(masses.cumsum()), edges[1:])
    upper = np.interp(np.log(_TAILS), np.log(masses[::-1].cumsum()), edges[-2::-1])
    return np.asarray(np.exp(np.stack([lower, upper])))
