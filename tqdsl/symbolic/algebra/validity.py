"""Where a formula holds."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

from tqdsl.symbolic.algebra.function_field import FunctionField
from tqdsl.symbolic.algebra.polynomials import variables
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

    def can_hold(
        self, functions: FunctionField, loads: Sequence[Ratio], rates: Iterable[Ratio] = ()
    ) -> bool:
        """Add `loads`, and move the field's point to where all are below 1 and `rates` positive."""
        self.loads += [load for load in loads if load.number is None and load not in self.loads]
        margins = [functions.one - load for load in (*self.loads, *loads)]
        sizes = {functions.names.index(name) for name in functions.sizes.stand_ins}
        positive = [*margins, *filter(None, (*self.loads, *rates))]
        return functions.move_point(x for x in positive if sizes.isdisjoint(variables(x)))
