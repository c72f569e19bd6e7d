"""Sums of hypergeometric terms, whose neighbours have a ratio that is rational in the index.

A polynomial times such a term is split into a part that telescopes and a remainder of low degree,
as in Gosper's algorithm. So all the means of a birth-death chain share one or two basic sums. Those
are the exponential, binomial or logarithmic series, or else they stay sums.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import Any

import sympy

from tqdsl.symbolic.algebra.function_field import FunctionField
from tqdsl.symbolic.algebra.polynomials import (
    coefficients,
    degree,
    divided,
    factors,
    is_polynomial,
    solved,
    whole,
)
from tqdsl.symbolic.algebra.sizes import NEAR
from tqdsl.symbolic.ratio import Ratio

# How a rising product a (a + 1) ... is written: by factorials of rising or of falling numbers.
_RISING, _FALLING, _POCHHAMMER = range(3)


class Term:
    """T(m) for m from 0 to `last`, where T(0) = 1 and T(m + 1) = ratio(m) T(m).

    Indices are whole numbers in which sizes have their stand-ins, and None is infinity. The term
    is kept as `_rational` times a core, x^m times rising products that do not cancel.
    """

    def __init__(self, field: FunctionField, ratio: Ratio, last: int | None) -> None:
        self._field, self._ratio, self._last = field, ratio, last
        self._m = m = field.variable(field.index)
        (self._above, top), (self._below, bottom) = map(
            self._offsets, (ratio.numerator, ratio.denominator)
        )
        self._rational, self._other = self._cancelled(), top / bottom
        self._step = ratio * self._rational / field.at(self._rational, m + field.one)
        self._x = self._step / self._other * self._product(m + b for b in self._below)
        self._x /= self._product(m + a for a in self._above)

    def at(self, index: int) -> Ratio:
        return self._field.at(self._rational, self._field.whole(index)) * self._core(index)

    def total(self, weight: Ratio, first: int, last: int | None) -> Ratio:
        """The sum of weight(m) T(m) from `first` to `last`."""
        field, sums = self._field, []
        for base, part in field.geometric_parts(weight).items():
            term = self if base == field.one else Term(field, self._ratio * base, self._last)
            sums.append(term._sum(part * term._rational, first, last))
        return field.total(sums)

    def _product(self, parts: Iterable[Ratio]) -> Ratio:
        return math.prod(parts, start=self._field.one)

    def _offsets(self, polynomial: Any) -> tuple[list[Ratio], Ratio]:
        """The a of each factor m + a, and the product of the factors of a higher degree."""
        offsets, others, index = [], self._field.one, self._field.index
        for factor, times in factors(polynomial):
            if (zero := solved(factor, index)) is not None:
                offsets += [-zero] * times
            elif degree(factor, index):
                others *= factor**times
        return offsets, others

    def _cancelled(self) -> Ratio:
        """Take out the pairs of rising products that are a whole number apart."""
        rational, field = self._field.one, self._field
        for a in list(self._above):
            for b in self._below:
                if isinstance(gap := (a - b).number, int):
                    starts = [(b if gap > 0 else a) + field.of(k) for k in range(abs(gap))]
                    grown = self._product((self._m + start) / start for start in starts)
                    rational *= grown if gap > 0 else grown**-1
                    self._above.remove(a)
                    self._below.remove(b)
                    break
        return rational

    @property
    def _is_geometric(self) -> bool:
        return self._step == self._x

    def _core(self, index: int) -> Ratio:
        field = self._field
        if self._is_geometric:
            return field.power(self._x, field.whole(index))
        anchor = self._anchor(index)
        value = self._atom(_term, field.whole(anchor), is_small=True) if anchor else field.one
        between = range(min(anchor, index), max(anchor, index))
        steps = self._product(field.at(self._step, field.whole(k)) for k in between)
        return value * steps if index >= anchor else value / steps

    def _anchor(self, index: int) -> int:
        """The index near by at which the core gets a name: 0, the last one, or a sum of sizes."""
        if self._last is not None and abs(index - self._last) < NEAR // 2:
            return self._last
        return index - self._field.sizes.split(index)[1]

    def _atom(self, build: Any, *first: Ratio, is_small: bool = False) -> Ratio:
        styles = []
        for offsets, sign in ((self._above, 1), (self._below, -1)):
            styles += [(self._style(offset), sign) for offset in offsets]
        x = -self._x if sum(style == _FALLING for style, _ in styles) % 2 else self._x
        arguments = (*first, self._m, x, self._other, *self._above, *self._below)
        return self._field.atom(build, *arguments, options=(tuple(styles),), is_small=is_small)

    def _style(self, offset: Ratio) -> int:
        if self._last is not None and self._field.value(offset).real < 0:
            return _FALLING
        return _RISING if (self._field.stand_in(offset) or 0) > 0 else _POCHHAMMER

    def _sum(self, weight: Ratio, first: int, last: int | None) -> Ratio:
        """The sum of `weight` times the core."""
        field, index = self._field, self._field.index
        weight, primitive = self._without_poles(weight)
        top, bottom = whole(weight.numerator), whole(weight.denominator)
        polynomial, rest = divided(top, bottom, index)
        parts = [self._basic_sum(rest / bottom, first, last)] if rest else []
        telescoping = {}
        for power in range(degree(polynomial, index) + 2):
            own, difference = self._telescoping(self._m**power)
            telescoping[degree(difference, index)] = own, difference
        while polynomial:
            lead, power = coefficients(polynomial, index)[-1], degree(polynomial, index)
            if power in telescoping:
                own, difference = telescoping[power]
                times = lead / coefficients(difference, index)[-1]
                primitive, polynomial = primitive + times * own, polynomial - times * difference
            else:
                parts.append(lead * self._basic_sum(self._m**power, first, last))
                polynomial -= lead * self._m**power
        parts.append(-self._summand(primitive, first))
        if last is not None:
            parts.append(self._summand(primitive, last + 1))
        return field.total(parts)

    def _telescoping(self, factor: Ratio) -> tuple[Ratio, Ratio]:
        """Weights y and d, where d times the core is the forward difference of y times the core."""
        field, m = self._field, self._m
        primitive = factor * field.at(whole(self._step.denominator), m - field.one)
        return primitive, field.at(primitive, m + field.one) * self._step - primitive

    def _without_poles(self, weight: Ratio) -> tuple[Ratio, Ratio]:
        """`weight` less what telescopes at the simple poles next to a factor of the ratio.

        The second value is the primitive of what was taken out.
        """
        field, m, primitive = self._field, self._m, self._field.zero
        for factor, times in factors(weight.denominator):
            if times > 1 or (pole := solved(factor, field.index)) is None:
                continue
            for below in (m - pole, m - pole - field.one):
                own, difference = self._telescoping(below**-1)
                residue = difference * (m - pole)
                if is_polynomial(residue, field.index) and field.at(residue, pole):
                    share = field.at(weight * (m - pole), pole) / field.at(residue, pole)
                    weight, primitive = weight - share * difference, primitive + share * own
                    break
        return weight, primitive

    def _summand(self, weight: Ratio, index: int) -> Ratio:
        return self._field.at(weight, self._field.whole(index)) * self._core(index)

    def _basic_sum(self, weight: Ratio, first: int, last: int | None) -> Ratio:
        return self._up_to(weight, last) - self._up_to(weight, first - 1)

    def _up_to(self, weight: Ratio, last: int | None) -> Ratio:
        """The sum from 0, as one that ends at an anchor, and the few terms by which it differs."""
        field, anchor = self._field, None if last is None else self._anchor(last)
        if anchor == 0:
            return self._between(weight, 0, (last or 0) + 1)
        if anchor == self._last and (known := self._known_series(weight)):
            found = known[1] - self._between(weight, known[0], 0)
        elif anchor is None:
            found = self._atom(_series, weight)
        else:
            found = self._atom(_finite_sum, field.whole(anchor), weight)
        if anchor is None or last is None:
            return found
        return found + self._between(weight, anchor + 1, last + 1)

    def _between(self, weight: Ratio, start: int, stop: int) -> Ratio:
        """The sum from `start` to before `stop`, or its negative if `stop` is the lower."""
        if stop < start:
            return -self._between(weight, stop, start)
        return self._field.total(self._summand(weight, k) for k in range(start, stop))

    def _known_series(self, weight: Ratio) -> tuple[int, Ratio] | None:
        """The index at which an elementary series starts, and its sum."""
        field, x = self._field, self._x
        ends = self._last is None or not field.at(self._step, field.whole(self._last))
        if not ends or self._other != field.one:
            return None
        pole = solved(whole(weight.denominator), field.index)
        if self._is_geometric and pole is not None and isinstance(pole.number, int):
            scale = weight * (self._m - pole) * x**pole.number
            return pole.number + 1, -scale * field.atom(sympy.log, field.one - x)
        below = self._below[0].number if len(self._below) == 1 else None
        if weight != field.one or not isinstance(below, int) or len(self._above) > 1:
            return None
        start = 1 - below
        if not self._above:
            return start, self._core(start) * field.atom(sympy.exp, x)
        exponent = -self._above[0] - field.of(start)
        return start, self._core(start) * field.power(field.one - x, exponent)


def _term(styles: Any, at: Any, index: Any, x: Any, other: Any, *offsets: Any) -> Any:
    parts = [x**at]
    for (style, sign), a in zip(styles, offsets, strict=True):
        if style == _RISING:
            rising = sympy.factorial(at + a - 1) / sympy.factorial(a - 1)
        elif style == _FALLING:
            rising = sympy.factorial(-a) / sympy.factorial(-a - at)
        else:
            rising = sympy.RisingFactorial(a, at)
        parts.append(rising**sign)
    if sorted(styles) == [(_RISING, -1), (_FALLING, 1)] and offsets[1] == 1:
        parts[1:] = [sympy.binomial(-offsets[0], at)]
    if other != 1:
        inner = sympy.Symbol(f"{index.name}_")
        parts.append(sympy.Product(other.xreplace({index: inner}), (inner, 0, at - 1)))
    return sympy.Mul(*parts)


def _finite_sum(styles: Any, last: Any, weight: Any, index: Any, *shape: Any) -> Any:
    return sympy.Sum(weight * _term(styles, index, index, *shape), (index, 0, last))


def _series(styles: Any, weight: Any, index: Any, *shape: Any) -> Any:
    return _finite_sum(styles, sympy.oo, weight, index, *shape)
