"""A rational function as plain data, in the form in which it is shown."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from fractions import Fraction
from typing import TYPE_CHECKING, Any, NamedTuple

from tqdsl.model.expressions.operators import Exact
from tqdsl.model.gc_pause import collector_paused

if TYPE_CHECKING:
    from tqdsl.symbolic.ratio import Polynomial, Ratio


# Factoring is quick up to here, and nobody reads a longer polynomial in either form.
_MOST_TERMS_FACTORED = 300
_HIGHEST_DEGREE_FACTORED = 60


class Monomial(NamedTuple):
    coefficient: int
    powers: tuple[tuple[str, int], ...]


Sum = tuple[Monomial, ...]


class Product(NamedTuple):
    """A monomial times sums, each with its exponent."""

    lead: Monomial
    sums: tuple[tuple[Sum, int], ...]

    @property
    def factors(self) -> list[tuple[Sum, int]]:
        return [((self.lead,), 1), *self.sums]

    @property
    def terms(self) -> int:
        return sum(len(terms) for terms, _ in self.sums) or 1


@dataclass(frozen=True)
class Quotient:
    """A rational function in lowest terms. Parameters have their names in the model."""

    numerator: Product
    denominator: Product

    @property
    def terms(self) -> int:
        return self.numerator.terms + self.denominator.terms

    def value_at(self, point: Mapping[str, Exact]) -> Fraction | None:
        """The exact value; None at a pole."""
        top, bottom = (
            math.prod(_sum_at(terms, point) ** power for terms, power in part.factors)
            for part in (self.numerator, self.denominator)
        )
        return Fraction(top) / bottom if bottom else None

    @property
    def names(self) -> list[str]:
        """The parameters that occur."""
        sums = (terms for part in (self.numerator, self.denominator) for terms, _ in part.factors)
        return sorted({name for terms in sums for term in terms for name, _ in term.powers})

    def to_sympy(self, symbols: Mapping[str, str]) -> Any:
        """The expression in which each parameter is the plain symbol of the name in `symbols`."""
        from sympy import Add, Integer, Mul, Symbol

        if self.terms > _MOST_TERMS_FACTORED:
            from tqdsl.symbolic.long_expressions import long_quotient

            return long_quotient(self, symbols)

        def monomial(term: Monomial) -> Any:
            powers = (Symbol(symbols[name]) ** power for name, power in term.powers)
            return Mul(Integer(term.coefficient), *powers)

        def factors(product: Product) -> list[Any]:
            sums = (Add(*map(monomial, terms)) ** power for terms, power in product.sums)
            return [monomial(product.lead), *sums]

        return Mul(*factors(self.numerator), *(1 / f for f in factors(self.denominator)))


def _sum_at(terms: Sum, point: Mapping[str, Exact]) -> Fraction:
    """In whole numbers over one denominator, since adding fractions takes a divisor each time."""
    scale = math.lcm(*(value.denominator for value in point.values()))
    pairs = {pair for term in terms for pair in term.powers}
    powers = {(name, power): int(point[name] * scale) ** power for name, power in pairs}
    by_degree: dict[int, int] = defaultdict(int)
    for value, own in terms:
        degree = 0
        for pair in own:
            value, degree = value * powers[pair], degree + pair[1]
        by_degree[degree] += value
    return sum((Fraction(total, scale**n) for n, total in by_degree.items()), Fraction(0))


@collector_paused()
def quotient_of(ratio: Ratio, names: tuple[str, ...]) -> Quotient:
    """`names` are those of the ratio's variables."""
    return Quotient(_product(ratio.numerator, names), _product(ratio.denominator, names))


def _product(polynomial: Polynomial, names: tuple[str, ...]) -> Product:
    """Factored where that is shorter; otherwise with just the common monomial taken out."""
    if len(polynomial) < 2:
        return Product((*_sum(polynomial, names), Monomial(0, ()))[0], ())
    lead = polynomial.term_content()
    if polynomial.leading_coefficient() < 0:
        lead = -lead
    rest = polynomial / lead
    factors = [(rest, 1)]
    if len(rest) <= _MOST_TERMS_FACTORED and rest.total_degree() <= _HIGHEST_DEGREE_FACTORED:
        sign, found = rest.factor()
        if sum(len(factor) for factor, _ in found) < len(rest):
            lead, factors = lead * sign, sorted(found, key=lambda pair: len(pair[0]))
    return Product(_sum(lead, names)[0], tuple((_sum(f, names), int(n)) for f, n in factors))


def _sum(polynomial: Polynomial, names: tuple[str, ...]) -> Sum:
    # Each pair is made once, since a long sum has few distinct powers.
    pairs = [
        [(name, p) for p in range(top + 1)]
        for name, top in zip(names, polynomial.degrees(), strict=False)
    ]
    return tuple(
        Monomial(int(factor), tuple([of[p] for of, p in zip(pairs, powers, strict=False) if p]))
        for powers, factor in zip(polynomial.monoms(), polynomial.coeffs(), strict=True)
    )
