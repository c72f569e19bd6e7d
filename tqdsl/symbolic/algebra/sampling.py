"""Random values for parameters."""

from __future__ import annotations

import math
from fractions import Fraction
from random import Random

from tqdsl.model.expressions.operators import Exact


def nearby(value: Exact, attempt: int, draws: Random) -> Fraction:
    """A random number of the same sign, which may lie further off with each attempt."""
    spread = min(0.2 + attempt / 25, 8) if attempt % 2 else 0.2 + attempt / 200
    factor = Fraction(round(1009 * math.exp(draws.uniform(-spread, spread))) + 1, 1009)
    return (value or Fraction(1, 10)) * factor
