"""Estimates from independent replications."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from functools import cache
from typing import TypeVar

import numpy as np

from tqdsl.compiler.arrays import Floats

_ALPHA = 0.05

Key = TypeVar("Key")


@cache
def _quantile(count: int, alpha: float) -> float:
    """Student's t for the mean of `count` samples, by bisection: SciPy takes long to load."""
    low, high = 0.0, math.pi / 2
    while low < (angle := (low + high) / 2) < high:
        low, high = (angle, high) if _within(angle, count - 1) < 1 - alpha else (low, angle)
    return math.sqrt(count - 1) * math.tan(angle)


def _within(angle: float, freedom: int) -> float:
    """The chance that |t| is below √freedom · tan(angle), as a finite series in the cosine."""
    is_odd, cosine = freedom % 2, math.cos(angle)
    total, term = 0.0, math.sin(angle) * cosine**is_odd
    for power in range(is_odd, freedom - 1, 2):
        total += term
        term *= cosine * cosine * (power + 1) / (power + 2)
    return (angle + total) / (math.pi / 2) if is_odd else total


def half_width(samples: Floats, alpha: float = _ALPHA) -> Floats:
    """The half-width of Student's t interval for each column's mean, at significance `alpha`."""
    with np.errstate(invalid="ignore", over="ignore"):
        spread = (samples - samples[0]).std(axis=0, ddof=1)
    return np.asarray(_quantile(len(samples), alpha) * spread / math.sqrt(len(samples)))


def relative(width: float, value: float) -> float:
    return width / abs(value) if value else math.inf if width else 0.0


def relative_error(samples: Floats) -> float:
    """The half-width of the confidence interval of the mean of `samples`, relative to that mean."""
    return relative(float(half_width(samples)), float(samples.mean()))


def means_differ(first: Floats, second: Floats, alpha: float, share: float) -> Floats:
    """A paired t test of each column: whether the means differ, and by more than `share`."""
    with np.errstate(invalid="ignore"):
        gaps = second - first
        least = np.maximum(half_width(gaps, alpha), share * abs(second.mean(axis=0)))
        return np.asarray(abs(gaps.mean(axis=0)) > least)


def mean_without(samples: Floats, number: int | None) -> Floats:
    """The mean of each column without row `number`, or of all rows."""
    kept = samples if number is None else np.delete(samples, number, axis=0)
    return np.asarray(np.where((kept == kept[0]).all(axis=0), kept[0], kept.mean(axis=0)))


def jackknife(
    figures: Callable[[int | None], Mapping[Key, float | None]], count: int
) -> dict[Key, tuple[float, float]]:
    """Each finite figure's value and 95% half-width.

    `figures(n)` computes them without replication n. The jackknife (Quenouille, Tukey) gives an
    interval for any smooth function of means, and for a plain mean it is Student's.
    """
    whole = {n: v for n, v in figures(None).items() if v is not None and math.isfinite(v)}
    parts = np.array(
        [[part[name] for name in whole] for part in map(figures, range(count))], dtype=float
    )
    widths = (count - 1) * half_width(parts)
    return {
        name: (float(value), float(width))
        for (name, value), width in zip(whole.items(), widths, strict=True)
        if math.isfinite(width)
    }
