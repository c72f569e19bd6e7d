"""The units of time. A unit is spelled as a time's, such as "s", or as a rate's: "per h"."""

from __future__ import annotations

import re
from fractions import Fraction

from tqdsl.model.expressions.operators import Exact, exact

SECONDS: dict[str, Exact] = {
    "us": Fraction(1, 10**6),
    "ms": Fraction(1, 1000),
    "s": 1,
    "min": 60,
    "h": 3600,
    "d": 86400,
}
KNOWN_UNITS = "The units are us, ms, s, min, h and d."
# The powers of time in a time, a rate and a plain number.
TIME, RATE, PLAIN = 1, -1, 0
# A unit in the text of a value. Unlike the function min, it follows a number or a bracket.
WRITTEN_UNIT = re.compile(
    rf"(?<=[\d.)\]])\s*((?:per\s+)?(?:{'|'.join(SECONDS)}))\b", flags=re.IGNORECASE
)


def power_of(unit: str) -> int:
    return RATE if unit.startswith("per ") else TIME


def time_unit(unit: str) -> str:
    """The unit of time in the unit of a time or of a rate."""
    return unit.removeprefix("per ")


def factor(unit: str, into: str) -> Exact:
    """What brings a time or a rate in `unit` into the unit of time `into`."""
    return exact(Fraction(SECONDS[time_unit(unit)], SECONDS[into]) ** power_of(unit))


def spelled(unit: str, power: Exact) -> str:
    """The unit of a quantity that has this power of time: "min", "per min", "min^2" or ""."""
    if not power:
        return ""
    exponent = "" if abs(power) == 1 else f"^{abs(float(power)):g}"
    return f"{'per ' * (power < 0)}{unit}{exponent}"


def noun(power: Exact) -> str:
    """What messages call a quantity that has this power of time."""
    nouns: dict[Exact, str] = {TIME: "a time", RATE: "a rate", PLAIN: "a plain number"}
    return nouns.get(power) or f"a time to the power {power}"
