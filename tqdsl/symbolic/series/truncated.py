"""Truncated Laurent series, which know how many of their terms are right."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from fractions import Fraction
from functools import reduce
from typing import Any

from flint import fmpq

from tqdsl.model.expressions.operators import OPERATORS, Exact
from tqdsl.model.expressions.tree import Expr, Number, Op, Param, leaves
from tqdsl.symbolic.ratio import Field, NotRationalError, Ratio

# A `flint.fmpq`, or a `Ratio` where other parameters are free.
Coefficient = Any


class TooShortError(Exception):
    """A divisor has no term that is known not to be 0."""


class Series:
    """The sum of `terms[k] * h^(lowest + k)`, up to an error of the order `precision`.

    The first term is not 0. With no terms, all that is known of the series is its order.
    """

    __slots__ = ("lowest", "terms")

    def __init__(self, lowest: int, terms: Sequence[Coefficient]) -> None:
        zeros = next((k for k, term in enumerate(terms) if term), len(terms))
        self.lowest, self.terms = lowest + zeros, list(terms[zeros:])

    @property
    def precision(self) -> int:
        return self.lowest + len(self.terms)

    def shifted(self, by: int) -> Series:
        return Series(self.lowest + by, self.terms)

    def __add__(self, other: Series) -> Series:
        first, second = sorted((self, other), key=lambda series: series.lowest)
        terms = first.terms[: min(self.precision, other.precision) - first.lowest]
        for place, term in zip(
            range(second.lowest - first.lowest, len(terms)), second.terms, strict=False
        ):
            terms[place] = terms[place] + term
        return Series(first.lowest, terms)

    def __neg__(self) -> Series:
        return Series(self.lowest, [-term for term in self.terms])

    def __sub__(self, other: Series) -> Series:
        return self + -other

    def __mul__(self, other: Series) -> Series:
        terms = []
        for k in range(min(len(self.terms), len(other.terms))):
            terms.append(_convolved(self.terms[k] * other.terms[0], self.terms, other.terms, k))
        return Series(self.lowest + other.lowest, terms)

    def __truediv__(self, other: Series) -> Series:
        if not other.terms:
            raise TooShortError
        terms: list[Coefficient] = []
        for k in range(min(len(self.terms), len(other.terms))):
            terms.append(-_convolved(-self.terms[k], terms, other.terms, k) / other.terms[0])
        return Series(self.lowest - other.lowest, terms)


def _convolved(
    start: Coefficient, left: Sequence[Coefficient], right: Sequence[Coefficient], k: int
) -> Coefficient:
    """`start` plus the terms of the order k of a product, but for that with `right[0]`."""
    for place in range(k):
        if left[place] and right[k - place]:
            start = start + left[place] * right[k - place]
    return start


class SeriesRing:
    """Series in h, the distance of `parameter` from `about`, each with `length` terms at first.

    `others` are the remaining free parameters, with their values.
    """

    def __init__(
        self, parameter: str, about: Exact, others: Mapping[str, Exact], length: int
    ) -> None:
        self.parameter, self.field, self._length = parameter, Field(others), length
        self.zero, self.one = (self._coefficient(Number(value)) for value in (0, 1))
        self._variable = self._padded(self._coefficient(Number(about)), self.one)
        self._known: dict[Expr, Series] = {}

    def of(self, expression: Expr) -> Series:
        """Raises NotRationalError, TooShortError, and ArithmeticError where there is no value."""
        if expression not in self._known:
            self._known[expression] = self._converted(expression)
        return self._known[expression]

    def define(self, leaf: Expr, value: Series) -> None:
        self._known[leaf] = value

    def ratio(self, coefficient: Coefficient) -> Ratio:
        if isinstance(coefficient, Ratio):
            return coefficient
        return self.field.of(Fraction(int(coefficient.p), int(coefficient.q)))

    def _coefficient(self, expression: Expr) -> Coefficient:
        ratio = self.field.of(expression)
        number = None if self.field.names else ratio.number
        return ratio if number is None else fmpq(number.numerator, number.denominator)

    def _padded(self, *terms: Coefficient) -> Series:
        return Series(0, [*terms, *[self.zero] * self._length])

    def _converted(self, expression: Expr) -> Series:
        if all(map(self._is_constant, leaves(expression))):
            return self._padded(self._coefficient(expression))
        if not isinstance(expression, Op):
            return self._variable
        name, operands = expression.operator, expression.operands
        entry = OPERATORS[name]
        if function := entry.rational:
            parts = list(map(self.of, operands))
            return function(*parts) if entry.arity else reduce(function, parts)
        if name == "^" and isinstance(exponent := operands[1], Number):
            if isinstance(exponent.value, int):
                return self._power(self.of(operands[0]), exponent.value)
            raise NotRationalError("root", [])
        raise NotRationalError(name, [self.parameter])

    def _is_constant(self, leaf: Expr) -> bool:
        return isinstance(leaf, Number) or (isinstance(leaf, Param) and leaf.name != self.parameter)

    def _power(self, base: Series, exponent: int) -> Series:
        if exponent < 0:
            return self._padded(self.one) / self._power(base, -exponent)
        if exponent == 0:
            return self._padded(self.one)
        half = self._power(base * base, exponent // 2)
        return half * base if exponent % 2 else half
