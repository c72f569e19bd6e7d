"""A derivative and its error, by Richardson extrapolation of central differences (Ridders)."""

from __future__ import annotations

from collections.abc import Callable
from fractions import Fraction

from tqdsl.model.expressions.rounding import error_of, estimate

# Steps are shares of the parameter's size. They shrink where the function curves sharply.
_FIRST_STEP, _LEAST_STEP = Fraction(1, 10**4), Fraction(1, 10**14)
_SHRINK = 4
# A value with a larger relative error, such as an inverted percentile, begins with a wider step.
_NOISY, _WIDE_STEP = 1e-9, Fraction(1, 40)
_WANTED_ERROR = 1e-8

# A function's values a step below and above the point; None if it has none at one of them.
Neighbours = Callable[[Fraction], tuple[float, float] | None]


def extrapolated(neighbours: Neighbours, value: float) -> float | None:
    """The derivative at the point where the function has `value`; None at the edge of its range.

    Its error takes in that of the values, and half the difference between the slopes at a kink.
    """
    step, best = _first_step(value), None
    slopes: list[float] = []
    kinks: list[float] = []
    while step >= _LEAST_STEP:
        if (pair := neighbours(step)) is None:
            step, slopes, kinks = step / _SHRINK**2, [], []
            continue
        (below, above), width = pair, float(2 * step)
        noise = 2 * (error_of(below) + error_of(above) + error_of(value)) / width
        earlier, slopes = slopes, _next_row(slopes, (above - below) / width, 2)
        # Half the gap between the one-sided slopes falls with the step, unless there is a kink.
        kinks = _next_row(kinks, (above - 2 * value + below) / width, 1)
        if earlier:
            truncation = max(abs(slopes[-1] - earlier[-1]), abs(kinks[-1]))
            if best is None or truncation + noise < best[1]:
                best = slopes[-1], truncation + noise
            if truncation <= max(noise, _WANTED_ERROR * abs(slopes[-1])) or noise > best[1]:
                break
        step /= _SHRINK
    return None if best is None else estimate(*best)


def _first_step(value: float) -> Fraction:
    return _WIDE_STEP if value and error_of(value) > _NOISY * abs(value) else _FIRST_STEP


def _next_row(earlier: list[float], difference: float, power: int) -> list[float]:
    """The next row of Neville's table. Its entries cancel every other power of the step in turn."""
    row = [difference]
    for order, coarser in enumerate(earlier):
        row.append(row[-1] + (row[-1] - coarser) / (_SHRINK ** (power + 2 * order) - 1))
    return row
