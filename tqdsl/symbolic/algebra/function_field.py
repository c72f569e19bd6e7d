"""Rational functions of the parameters and of atoms, such as rho^N, a sum, or a polynomial's root.

An atom is one more variable, so all cancelling and factoring stays FLINT's work on polynomials.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping
from fractions import Fraction
from itertools import product
from random import Random
from typing import Any, NamedTuple

import sympy
from flint import acb, acb_poly, ctx, fmpq

from tqdsl.errors import LimitError
from tqdsl.model.expressions.operators import OPERATORS, Exact
from tqdsl.symbolic.algebra.polynomials import (
    coefficients,
    divided,
    substituted,
    variable,
    variables,
    whole,
)
from tqdsl.symbolic.algebra.sampling import nearby
from tqdsl.symbolic.algebra.sizes import Sizes
from tqdsl.symbolic.ratio import Field, NotRationalError, Polynomial, Ratio

_MOST_ATOMS = 40
_BITS = 600
_DRAWS = 400


class NoClosedFormError(Exception):
    """The argument is a clause that says which part has no closed form."""


class Atom(NamedTuple):
    """`build` makes its SymPy expression from the `options` and then those of the `arguments`."""

    build: Callable[..., Any]
    arguments: tuple[Ratio, ...]
    options: tuple[Any, ...] = ()


class Root(NamedTuple):
    """The root of `polynomial` that has this `rank` by modulus. Negative ranks count from the top.

    `modulus` is what is left of the polynomial, in the root's own variable, once the roots that
    were adjoined before it are divided out.
    """

    polynomial: Ratio
    rank: int
    modulus: Ratio


class FunctionField(Field):
    """`index` is the variable of a sum, `s` of a transform and `z` of a characteristic polynomial.

    `point` has generic values of the parameters. Signs and the places of roots are decided there.
    """

    def __init__(self, values: Mapping[str, Exact], sizes: Sizes) -> None:
        spare = dict.fromkeys((f"({k})" for k in range(_MOST_ATOMS + 3)), 0)
        super().__init__({**values, **spare})
        self.sizes, self.parameters = sizes, dict(values)
        self.index, self.s, self.z = range(len(values), len(values) + 3)
        self.atoms: dict[int, Atom] = {}
        self.roots: dict[int, Root] = {}
        self.point = {name: Fraction(value) for name, value in values.items()}
        draw = Random(1).randint
        self._others = {k: acb(draw(1, 2**40)) / 2**40 for k in range(len(values), len(self.names))}

    def variable(self, number: int) -> Ratio:
        return variable(self.one, number)

    def whole(self, number: int) -> Ratio:
        """A whole number in which the sizes have their stand-ins."""
        return self.of(self.sizes.affine(number))

    def stand_in(self, ratio: Ratio) -> int | None:
        """The inverse of `whole`; None if `ratio` is not made of sizes and whole numbers."""
        point = [self.sizes.stand_ins.get(name, 0) for name in self.names]
        if not ratio.denominator.is_one() or not all(point[k] for k in variables(ratio)):
            return None
        return int(ratio.numerator(*point))

    def atom(
        self,
        build: Callable[..., Any],
        *arguments: Ratio,
        options: Any = (),
        is_small: bool = False,
    ) -> Ratio:
        """For the choice of signs, a power counts as small and a series as large."""
        wanted = Atom(build, arguments, tuple(options))
        number = next((k for k, atom in self.atoms.items() if atom == wanted), None)
        if number is None:
            self.atoms[number := self._spare()] = wanted
            self._others[number] *= acb(2) ** (-20 if is_small or build is sympy.Pow else 20)
        return self.variable(number)

    def power(self, base: Ratio, exponent: Ratio) -> Ratio:
        """The whole part of the exponent is multiplied out, so that rho^(N + 1) is rho * rho^N."""
        if isinstance(exponent.number, int):
            return base**exponent.number
        if base == self.one:
            return base
        if self.index in variables(base):
            raise NotRationalError("exponent", ["the state"])
        if self.index in variables(exponent):
            rest, slope, *higher = coefficients(exponent, self.index)
            if higher or not isinstance(slope.number, int):
                raise NotRationalError("exponent", ["the state"])
            geometric = self.atom(sympy.Pow, base**slope.number, self.variable(self.index))
            return geometric * self.power(base, rest)
        origin = [0] * len(self.names)
        shift = int(exponent.numerator(*origin)) if exponent.denominator.is_one() else 0
        exponent -= self.of(shift)
        if (self.stand_in(exponent) or 0) < 0:
            return self._power_atom(base, -exponent) ** -1 * base**shift
        return self._power_atom(base, exponent) * base**shift

    def _power_atom(self, base: Ratio, exponent: Ratio) -> Ratio:
        """A product of the powers that there are, if one equals it, so that they can cancel."""
        known = [(self.one, self.one)]
        for number, (build, arguments, _) in self.atoms.items():
            if build is sympy.Pow and arguments[1] == exponent:
                known += [(arguments[0] ** k, self.variable(number) ** k) for k in (1, -1)]
        products = (x * y for (a, x), (b, y) in product(known, repeat=2) if a * b == base)
        return next(products, None) or self.atom(sympy.Pow, base, exponent)

    def geometric_parts(self, ratio: Ratio) -> dict[Ratio, Ratio]:
        """`ratio` as a sum of base^index * coefficient: the coefficient of each base."""
        parts = {self.one: ratio}
        for number in variables(ratio) & self.atoms.keys():
            build, arguments, _ = self.atoms[number]
            if build is not sympy.Pow or arguments[1] != self.variable(self.index):
                continue
            if ratio.denominator.degrees()[number]:
                raise NotRationalError("exponent", ["the state"])
            before, parts = parts, {}
            for base, part in before.items():
                for times, coefficient in enumerate(coefficients(part, number)):
                    key = base * arguments[0] ** times
                    parts[key] = parts.get(key, self.zero) + coefficient
        return {base: part for base, part in parts.items() if part}

    def at(self, ratio: Ratio, index: Ratio) -> Ratio:
        """`ratio` with another value for the index, in its powers too."""
        return self.total(
            substituted(part, self.index, index) * self.power(base, index)
            for base, part in self.geometric_parts(ratio).items()
        )

    def move_point(self, positive: Iterable[Ratio]) -> bool:
        """Draw a point near the present one at which all of these are positive, if one is found."""
        wanted, start, draws = set(positive), dict(self.point), Random(0)
        for attempt in range(_DRAWS):
            self.point = start | {
                name: nearby(value, attempt, draws)
                for name, value in start.items()
                if name not in self.sizes.stand_ins
            }
            if all(self.value(ratio).real > 0 for ratio in wanted):
                return True
        self.point = start
        return False

    def value(self, ratio: Ratio) -> Any:
        """A ball around the value at `point`. Atoms other than roots have arbitrary values."""
        with ctx.workprec(_BITS):
            return self._value(ratio.numerator) / self._value(ratio.denominator)

    def vanishes(self, ratio: Ratio) -> bool:
        """Whether `ratio` is zero, given that the adjoined roots solve their polynomials."""
        if not ratio or self.roots.keys().isdisjoint(variables(ratio)):
            return not ratio
        return bool(self.value(whole(ratio.numerator)).contains(0))

    def zeros(self, polynomial: Ratio) -> list[Any]:
        """The roots at `point` of a squarefree polynomial in z, the smallest in modulus first."""
        with ctx.workprec(_BITS):
            balls = acb_poly([self.value(c) for c in coefficients(polynomial, self.z)])
            found = balls.roots(tol=2.0 ** (-_BITS // 2), maxprec=4 * _BITS)
        return sorted(found, key=lambda root: (float(abs(root)), float(root.imag)))

    def adjoin(self, polynomial: Ratio, ranks: Iterable[int]) -> tuple[list[Ratio], Ratio]:
        """Variables for some roots of a polynomial in z, and the factor that has the others."""
        zeros, rest, adjoined = self.zeros(polynomial), polynomial, []
        for rank in ranks:
            root = self.variable(number := self._spare())
            self.roots[number] = Root(polynomial, rank, substituted(rest, self.z, root))
            self._others[number] = zeros[rank]
            rest = divided(rest, self.variable(self.z) - root, self.z)[0]
            adjoined.append(root)
        return adjoined, rest

    def _spare(self) -> int:
        if (taken := len(self.atoms) + len(self.roots)) == _MOST_ATOMS:
            raise LimitError(f"the formula has more than {_MOST_ATOMS} powers, sums and roots.")
        return self.z + 1 + taken

    def _value(self, polynomial: Polynomial) -> Any:
        point = [acb(fmpq(v.numerator, v.denominator)) for v in self.point.values()]
        point += self._others.values()
        total = acb(0)
        for powers, factor in polynomial.terms():
            total += math.prod(
                (point[k] ** int(n) for k, n in enumerate(powers) if n), start=factor
            )
        return total

    def _operate(self, name: str, operands: list[Ratio]) -> Ratio:
        if name == "^":
            return self.power(*operands)
        if OPERATORS[name].transcendental and self.index not in variables(operands[0]):
            return self.atom(getattr(sympy, OPERATORS[name].sympy), *operands)
        try:
            return super()._operate(name, operands)
        except NotRationalError as error:
            names = [n if n in self.parameters else "the state" for n in error.args[1]]
            raise NotRationalError(name, list(dict.fromkeys(names))) from None
