"""The transform of a service time, or its Taylor polynomial where only moments are wanted."""

from __future__ import annotations

import math
from dataclasses import dataclass

import sympy

from tqdsl.model.distributions import (
    Deterministic,
    Empirical,
    Gamma,
    Law,
    Lognormal,
    Triangular,
    Uniform,
)
from tqdsl.model.expressions.tree import Expr
from tqdsl.model.network import Phases
from tqdsl.symbolic.algebra.function_field import FunctionField, NoClosedFormError
from tqdsl.symbolic.algebra.polynomials import coefficients, whole
from tqdsl.symbolic.ratio import Ratio


@dataclass(frozen=True)
class Argument:
    """The point `s` of a transform. With an `order`, only the terms up to s^order matter."""

    field: FunctionField
    s: Ratio
    order: int | None = None

    def of(self, expression: Expr) -> Ratio:
        return self.field.of(self.field.sizes.restored(expression))

    def transform(self, time: Phases) -> Ratio:
        field = self.field
        if time.law is None:
            reached, ends = field.zero, []
            for initial, rate, proceed in zip(time.initial, time.rates, time.proceed, strict=True):
                reached = (reached + self.of(initial)) * self.of(rate) / (self.of(rate) + self.s)
                ends.append(reached * self.of(1 - proceed))
                reached *= self.of(proceed)
            return field.total(ends)
        s = self.s / self.of(time.speed)
        if self.order is None:
            return self._of_law(time.law, s)
        # A queue's formula divides by s, which costs one order.
        orders = range(self.order + 2)
        return field.total(
            self._moment(time.law, k) * (-s) ** k / field.of(math.factorial(k)) for k in orders
        )

    def taylor(self, ratio: Ratio, order: int) -> list[Ratio]:
        """The coefficients of a rational function of the field's s about 0, up to that order."""
        field, found = self.field, list[Ratio]()
        top, bottom = (
            coefficients(whole(p), field.s) for p in (ratio.numerator, ratio.denominator)
        )
        while field.vanishes(bottom[0]):
            top, bottom = top[1:], bottom[1:]
        for k in range(order + 1):
            known = field.total(b * c for b, c in zip(bottom[1:], reversed(found), strict=False))
            found.append(((top[k] if k < len(top) else field.zero) - known) / bottom[0])
        return found

    def _of_law(self, law: Law, s: Ratio) -> Ratio:
        field = self.field
        if isinstance(law, Gamma):
            mean, variance = self.of(law.mean), self.of(law.sd) ** 2
            return field.power(field.one + s * variance / mean, -mean * mean / variance)
        integrations, knots = self._spline(law, "no elementary transform")
        decays = (w * (field.atom(sympy.exp, -s * x) if x else field.one) for w, x in knots)
        return field.total(decays) / s**integrations

    def _moment(self, law: Law, order: int) -> Ratio:
        field, mean = self.field, self.of(law.mean)
        if order <= 2:
            return (field.one, mean, self.of(law.second_moment))[order]
        if isinstance(law, Gamma):
            scale = self.of(law.sd) ** 2 / mean
            return math.prod((mean + scale * field.of(k) for k in range(order)), start=field.one)
        if isinstance(law, Lognormal):
            return mean**order * (self.of(law.second_moment) / mean**2) ** math.comb(order, 2)
        times, knots = self._spline(law, "no rational moments past the second")
        scale = field.of((-1) ** times * math.perm(order + times, times))
        return field.total(w * x ** (order + times) for w, x in knots) / scale

    def _spline(self, law: Law, lacks: str) -> tuple[int, list[tuple[Ratio, Ratio]]]:
        """The density as point masses, each a weight and a place, integrated so many times."""
        field, one = self.field, self.field.one
        match law:
            case Deterministic(value):
                return 0, [(one, self.of(value))]
            case Empirical(values):
                return 0, [(one / field.of(len(values)), self.of(value)) for value in values]
            case Uniform(low, high):
                height = one / self.of(high - low)
                return 1, [(height, self.of(low)), (-height, self.of(high))]
            case Triangular(low, mode, high) if self.of(mode - low) and self.of(high - mode):
                up, down = (
                    self.of(2 / ((high - low) * side)) for side in (mode - low, high - mode)
                )
                return 2, [(up, self.of(low)), (-up - down, self.of(mode)), (down, self.of(high))]
        raise NoClosedFormError(f"this {law.name} time has {lacks}")
