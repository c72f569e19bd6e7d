"""Whether successive times could be independent draws from one distribution.

Both tests use ranks, so that a few long times do not decide them.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc

from tqdsl.compiler.arrays import Floats

_FEWEST, _STRETCHES, _LAGS = 20, 10, 3
# Each test raises a false alarm about this often.
_LEVEL = 0.001
# In a long log, a smaller correlation or a smaller share of the mean is certain but harmless.
_LEAST_CORRELATION, _LEAST_DRIFT = 0.05, 0.02


class Dependence(NamedTuple):
    """The rank correlation of each time with the next, and the warnings."""

    correlation: float | None = None
    correlated: str = ""
    drifting: str = ""


def dependence(times: Floats, unit: str) -> Dependence:
    steps = np.diff(times)
    # Times that were sorted have lost the order in which they were measured.
    if len(times) < _FEWEST or (steps >= 0).all() or (steps <= 0).all():
        return Dependence()
    _, places, counts = np.unique(times, return_inverse=True, return_counts=True)
    ranks = (np.cumsum(counts) - counts / 2)[places] - len(times) / 2
    stretches = np.array_split(ranks, min(_STRETCHES, len(times) // _STRETCHES))
    # Drift looks like correlation and the reverse, so each is judged with the other taken out.
    within = np.concatenate([stretch - stretch.mean() for stretch in stretches])
    drifts = _drifts(ranks, stretches, _correlation(within, 1) + len(stretches) / len(times))
    bias = len(stretches) / len(times) if drifts else 0
    by_lag = [_correlation(within if drifts else ranks, k) + bias for k in range(1, _LAGS + 1)]
    drifting = _drift_warning(times, len(stretches), unit) if drifts else ""
    return Dependence(by_lag[0], _correlation_warning(by_lag, len(times)), drifting)


def _correlation(centred: Floats, lag: int) -> float:
    return float(centred[lag:] @ centred[:-lag] / (centred @ centred or 1))


def _drifts(ranks: Floats, stretches: list[Floats], correlation: float) -> bool:
    """Spearman's test for a trend, and Kruskal and Wallis's for stretches that differ."""
    inflation = (1 + max(correlation, 0)) / (1 - min(max(correlation, 0), 0.99))
    trend = len(ranks) * np.corrcoef(ranks, np.arange(len(ranks)))[0, 1] ** 2
    between = sum(len(stretch) * stretch.mean() ** 2 for stretch in stretches) / ranks.var()
    chances = chdtrc(1, trend / inflation), chdtrc(len(stretches) - 1, between / inflation)
    return bool(min(chances) < _LEVEL / 2)


def _correlation_warning(by_lag: list[float], size: int) -> str:
    lag, strongest = max(enumerate(by_lag, 1), key=lambda pair: abs(pair[1]))
    if chdtrc(1, size * strongest**2) > _LEVEL / _LAGS or abs(strongest) < _LEAST_CORRELATION:
        return ""
    apart = "the next" if lag == 1 else f"the one {lag} rows on"
    return (
        f"successive times are correlated: {strongest:+.2f} with {apart}. A model draws each time "
        f"afresh, so its queues may be too {'short' if strongest > 0 else 'long'}."
    )


def _drift_warning(times: Floats, count: int, unit: str) -> str:
    means = [float(stretch.mean()) for stretch in np.array_split(times, count)]
    if math.isclose(min(means), max(means), rel_tol=_LEAST_DRIFT):
        return ""
    first, second = sorted((means.index(min(means)), means.index(max(means))))
    said = [f"{means[k]:.3g} {unit}".strip() + f" in part {k + 1}" for k in (first, second)]
    return (
        f"the times drift: of {count} equal parts of the log, the mean is {said[0]} and {said[1]}. "
        "One distribution hides that, so fit each steady period by itself."
    )
