"""Sizes as symbols.

The model is resolved with a large prime in the place of each size. Every number that is derived
from the sizes, such as the last level but one, can then be read back as an affine form in them.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from fractions import Fraction

from tqdsl.model.expressions.tree import Expr, Number, Param, substitute, total

STAND_INS = (738_197, 9_135_724_363, 128_735_490_712_327)
# A constant or a coefficient up to these belongs to an affine form. A longer way is far.
NEAR = 500
_LARGEST_COEFFICIENT = 1_000


@dataclass(frozen=True)
class Sizes:
    """The number that stands in for each size."""

    stand_ins: Mapping[str, int] = field(default_factory=dict)

    def split(self, number: int) -> tuple[dict[str, int], int]:
        """The coefficient of each size in `number`, and its constant term."""
        coefficients, rest = {}, number
        for name, stand_in in sorted(self.stand_ins.items(), key=lambda pair: -pair[1]):
            if times := round(Fraction(rest, stand_in)):
                coefficients[name], rest = times, rest - times * stand_in
        largest = max(map(abs, coefficients.values()), default=0)
        fits = abs(rest) <= NEAR and largest <= _LARGEST_COEFFICIENT
        return (coefficients, rest) if fits else ({}, number)

    def affine(self, number: int) -> Expr:
        coefficients, constant = self.split(number)
        terms = (times * Param(name, self.stand_ins[name]) for name, times in coefficients.items())
        return total([*terms, constant])

    def restored(self, expression: Expr) -> Expr:
        """`expression` with the sizes back in the place of the numbers that came from them."""
        return substitute(expression, self._restored) if self.stand_ins else expression

    def _restored(self, leaf: Expr) -> Expr:
        if not isinstance(leaf, Number):
            return leaf
        return self.affine(leaf.value.numerator) / self.affine(leaf.value.denominator)
