"""The solutions of the balance equations inside a stretch whose rates are constant.

Let A(k) hold the rates that raise the level by k, and Q(z) be the sum of A(k) z^-k. A row v(z) of
the adjugate of Q has v Q = 0 modulo each factor of det Q. So each coefficient of z^m v(z), reduced
modulo that factor, solves the equations as a function of the level m. This is the spectral
expansion of Mitrani and Chakka, in which a root is needed only where a factor has to be split.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from tqdsl.symbolic.algebra.function_field import FunctionField, NoClosedFormError
from tqdsl.symbolic.algebra.linear_systems import back_substituted, echelon
from tqdsl.symbolic.algebra.polynomials import (
    coefficients,
    degree,
    divided,
    factors,
    is_polynomial,
    length,
    solved,
    substituted,
    whole,
)
from tqdsl.symbolic.algebra.special import LinearRecurrence
from tqdsl.symbolic.ratio import Ratio, common_multiple

# For each change of level, the rate from one phase to another.
Blocks = Mapping[int, Mapping[tuple[int, int], Ratio]]

# A root this close to the unit circle lies on it, since the point is generic.
_ON_CIRCLE = 1e-12


@dataclass(frozen=True, eq=False)
class Residues:
    """Polynomials in z modulo `factor` to the power `times`."""

    field: FunctionField
    factor: Ratio
    times: int

    @cached_property
    def modulus(self) -> Ratio:
        return (self.factor / coefficients(self.factor, self.field.z)[-1]) ** self.times

    @property
    def order(self) -> int:
        return degree(self.modulus, self.field.z)

    def reduced(self, polynomial: Ratio) -> Ratio:
        return divided(polynomial, self.modulus, self.field.z)[1]

    def power(self, exponent: int) -> Ratio:
        """z^exponent, in which sizes have their stand-ins."""
        field, z = self.field, self.field.variable(self.field.z)
        sizes, shift = field.sizes.split(exponent)
        result = self._far_power(field.whole(exponent - shift)) if sizes else field.one
        step = z if shift > 0 else -self._reciprocal(field.zero)
        for _ in range(abs(shift)):
            result = self.reduced(result * step)
        return result

    def series(self, weight: Ratio, base: Ratio, count: int | None) -> Ratio:
        """The sum of weight(m) (base z)^m over the first `count` values of m, or over all."""
        field = self.field
        if not substituted(self.factor, field.z, base**-1):
            assert count is not None
            return self._polynomial_series(weight, base, field.whole(count))
        endless = self._endless_series(weight, base)
        if count is None:
            return endless
        moved = field.at(weight, field.variable(field.index) + field.whole(count))
        beyond = self._endless_series(moved, base) * self.power(count)
        return endless - self.reduced(beyond) * field.power(base, field.whole(count))

    def _reciprocal(self, value: Ratio) -> Ratio:
        """1 / (value - z), where `value` is no root."""
        quotient, rest = divided(
            self.modulus, self.field.variable(self.field.z) - value, self.field.z
        )
        return quotient / rest

    def _far_power(self, exponent: Ratio) -> Ratio:
        field, z = self.field, self.field.variable(self.field.z)
        if (root := solved(self.factor, field.z)) is not None:
            binomials = (
                _binomial(field, exponent, k) * (z / root - field.one) ** k
                for k in range(self.times)
            )
            return field.power(root, exponent) * field.total(binomials)
        # The coefficients are combinations of one sequence: that of the highest power of z.
        terms = coefficients(self.modulus, field.z)
        weights = [-term for term in terms[-2::-1]]
        u = [
            field.atom(LinearRecurrence, exponent + field.of(k), *weights)
            for k in range(self.order)
        ]
        return field.total(
            terms[j + 1 + k] * u[k] * z**j for j in range(self.order) for k in range(self.order - j)
        )

    def _endless_series(self, weight: Ratio, base: Ratio) -> Ratio:
        """Euler's transformation, which has finitely many terms for a polynomial weight."""
        inverse = self._reciprocal(base**-1) / base
        total, term = self.field.zero, inverse
        for difference in _differences(self.field, weight):
            total += difference * term
            term = self.reduced(term * (inverse - self.field.one))
        return total

    def _polynomial_series(self, weight: Ratio, base: Ratio, count: Ratio) -> Ratio:
        """Where base z - 1 is nilpotent, the binomial theorem leaves sums of polynomials."""
        field = self.field
        small, m = base * field.variable(field.z) - field.one, field.variable(field.index)
        return field.total(
            difference * _binomial(field, count, k + 1) * small**j
            for j in range(self.times)
            for k, difference in enumerate(_differences(field, weight * _binomial(field, m, j)))
        )


def _binomial(field: FunctionField, top: Ratio, count: int) -> Ratio:
    parts = ((top - field.of(k)) / field.of(k + 1) for k in range(count))
    return math.prod(parts, start=field.one)


def _differences(field: FunctionField, polynomial: Ratio) -> Iterator[Ratio]:
    """Its forward differences at 0, of each order."""
    if not is_polynomial(polynomial, field.index):
        raise NoClosedFormError("the figure divides by the level, where a level has several states")
    while polynomial:
        yield field.at(polynomial, field.zero)
        polynomial = field.at(polynomial, field.variable(field.index) + field.one) - polynomial


@dataclass(frozen=True, eq=False)
class Modes:
    """For each j of `kept` a solution: at level m, the coefficients of z^j in z^m * `vector`."""

    ring: Residues
    vector: Sequence[Ratio]
    kept: Sequence[int]

    def at(self, level: int) -> list[list[Ratio]]:
        """For each phase, the value of each solution."""
        power = self.ring.power(level)
        return [self._picked(power * entry) for entry in self.vector]

    def totals(self, weights: Sequence[Ratio], count: int | None) -> list[Ratio]:
        """For each solution, its sum over `count` levels with each phase's weight."""
        field = self.ring.field
        weighed = field.total(w * entry for w, entry in zip(weights, self.vector, strict=True))
        parts = field.geometric_parts(weighed).items()
        return self._picked(field.total(self.ring.series(p, base, count) for base, p in parts))

    def _picked(self, polynomial: Ratio) -> list[Ratio]:
        found = coefficients(self.ring.reduced(polynomial), self.ring.field.z)
        return [found[j] if j < len(found) else self.ring.field.zero for j in self.kept]


class Spectrum:
    """The factors of det Q other than z, and rows of the inverse of Q."""

    def __init__(self, field: FunctionField, blocks: Blocks, width: int) -> None:
        self._field, self._width = field, width
        z, highest = field.variable(field.z), max(blocks)
        # Equation j is column j of Q. Column -1 - i is the right side for row i of the inverse.
        equations: list[dict[int, Ratio]] = [{-1 - j: -field.one} for j in range(width)]
        for rise, block in blocks.items():
            for (i, j), rate in block.items():
                equations[j][i] = equations[j].get(i, field.zero) + rate * z ** (highest - rise)
        self._pivots = echelon(field, equations, lambda column: column >= 0)
        determinant = math.prod((row[column] for column, row in self._pivots), start=field.one)
        found = factors(determinant.numerator)
        self.factors = [(f, times) for f, times in found if degree(f, field.z) and f != z]
        self._rows: dict[int, tuple[list[Ratio], Ratio]] = {}

    def all_modes(self) -> list[Modes]:
        return [modes for f, times in self.factors for modes in self._modes(f, times, f)]

    def decaying_modes(self) -> list[Modes]:
        """Those of the roots inside the unit circle, at the field's point."""
        return [
            modes
            for factor, times in self.factors
            for part in self._inner_parts(factor)
            for modes in self._modes(factor, times, part)
        ]

    def _inner_parts(self, factor: Ratio) -> list[Ratio]:
        """Divisors that together have the roots inside the circle. The fewer roots get a name."""
        field, zeros = self._field, self._field.zeros(factor)
        inside = sum(float(abs(zero)) < 1 - _ON_CIRCLE for zero in zeros)
        if inside in (0, len(zeros)):
            return [factor] if inside else []
        if 2 * inside <= len(zeros):
            return [
                field.variable(field.z) - root for root in field.adjoin(factor, range(inside))[0]
            ]
        return [field.adjoin(factor, range(inside - len(zeros), 0))[1]]

    def _row(self, number: int) -> tuple[list[Ratio], Ratio]:
        """A row of the inverse, as polynomials and their common denominator."""
        if number not in self._rows:
            field = self._field
            row = back_substituted(field, self._pivots, {-1 - number: field.one})
            entries = [row[i] for i in range(self._width)]
            below = whole(common_multiple((e.denominator for e in entries), field.one.numerator))
            self._rows[number] = [entry * below for entry in entries], below
        return self._rows[number]

    def _modes(self, factor: Ratio, times: int, part: Ratio) -> list[Modes]:
        """A basis of the solutions for the roots of `part`, which divides `factor`."""
        field, wanted = self._field, times * degree(part, self._field.z)
        chosen: list[Modes] = []
        histories: list[dict[Any, Ratio]] = []
        for number in range(self._width):
            vector, below = self._row(number)
            if not (pole := dict(factors(below.numerator)).get(factor, 0)):
                continue
            ring = Residues(field, part, pole)
            modes = Modes(ring, _primitive(field, [*map(ring.reduced, vector)]), range(ring.order))
            if pole == times:
                return [modes]
            values, kept = [modes.at(level) for level in range(wanted)], []
            for j in modes.kept:
                history = {(m, i): v[j] for m, at in enumerate(values) for i, v in enumerate(at)}
                if len(echelon(field, [*histories, history])) > len(histories):
                    histories.append(history)
                    kept.append(j)
            chosen += [Modes(ring, modes.vector, kept)] if kept else []
            if len(histories) == wanted:
                break
        return chosen


def _primitive(field: FunctionField, vector: list[Ratio]) -> list[Ratio]:
    """The vector over its simplest entry that is free of z, which keeps later entries short."""
    units = [e for e in vector if not degree(e, field.z) and not field.vanishes(e)]
    return [entry / min(units, key=length) for entry in vector] if units else vector
