"""Numbers that carry a bound on their error, for a running error analysis (Wilkinson).

Every evaluator takes a result that lies within its error of a whole number as that whole number.
So `floor(log(8) / log(2))` is 3 and `3 * 0.1 == 0.3` holds, in fractions and in floats alike.
"""

from __future__ import annotations

import math
from fractions import Fraction
from typing import Any

# The relative error of one operation in floats, with room for a library's logarithm or power.
ROUNDING = 2.0**-51
# Floats hold every whole number below this.
WHOLE_FLOATS = 2.0**53


class Rounded(Fraction):
    """A fraction that stands for a number within `error` of it, such as a root.

    Only the table of operators passes the error on. Python's own arithmetic gives a plain Fraction.
    """

    error = 0.0

    def __reduce__(self) -> tuple[Any, ...]:
        return rounded, (Fraction(self), self.error)

    def __copy__(self) -> Rounded:
        return self

    def __deepcopy__(self, memo: object) -> Rounded:
        return self


class Estimate(float):
    """A computed figure that lies within `error` of the truth. Tables print its known digits."""

    error = 0.0

    def __deepcopy__(self, memo: object) -> Estimate:
        return self


def error_of(value: object) -> float:
    """How far `value` may be from the number that it stands for."""
    if isinstance(value, Rounded | Estimate):
        return value.error
    return ROUNDING * abs(value) if isinstance(value, float) and math.isfinite(value) else 0.0


def snapped(value: Any, error: float) -> Any:
    """`value`, or the whole number that lies within `error` of it."""
    if error and math.isfinite(value) and abs(value - (nearest := round(value))) <= error:
        return nearest
    return value


def rounded(value: int | Fraction, error: float) -> int | Fraction:
    """`value` with its `error`. Where floats could tell, a whole number that near is exact."""
    if -WHOLE_FLOATS < value < WHOLE_FLOATS and isinstance(whole := snapped(value, error), int):
        return whole
    if value.denominator == 1:
        return value.numerator
    number = Rounded(value)
    number.error = error
    return number


def estimate(value: float, error: float) -> float:
    """`value` with its `error`. A value below its error is rounding noise, and becomes 0."""
    if not (math.isfinite(value) and math.isfinite(error)):
        return float(value)
    number = Estimate(0.0 if abs(value) <= error else value)
    number.error = float(error)
    return number


def as_float(value: float | Fraction) -> float:
    """`value` as a float, which keeps its error if it has one."""
    if isinstance(value, Rounded):
        return estimate(float(value), value.error)
    return value if isinstance(value, Estimate) else float(value)
