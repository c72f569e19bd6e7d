"""Where a formula holds."""

from __future__ import annotations

from dataclasses import dataclass, field

from tqdsl.symbolic.ratio import Ratio


@dataclass
class Validity:
    """What a derivation has assumed.

    Each of `loads` is below 1. None of `gaps` is zero, as mu - lam is at equal rates. Each key of
    `least` is a sum of sizes, given by its stand-in, and is at least its value.
    """

    loads: list[Ratio] = field(default_factory=list)
    gaps: list[Ratio] = field(default_factory=list)
    least: dict[int, int] = field(default_factory=dict)

    def require(self, sizes: int, least: int) -> None:
        self.least[sizes] = max(least, self.least.get(sizes, least))
