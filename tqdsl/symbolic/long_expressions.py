"""A long rational function for SymPy, without its search for terms to combine.

That search takes longer than finding the formula, and finds nothing in a reduced one. The parts are
put in SymPy's own order, so the result equals the expression that it would have made.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from functools import cmp_to_key
from typing import TYPE_CHECKING, Any

from sympy import Add, Basic, Expr, Integer, Mul, Pow, Rational, Symbol

from tqdsl.model.gc_pause import collector_paused

if TYPE_CHECKING:
    from tqdsl.symbolic.quotient import Quotient, Sum

_SYMPYS_ORDER = cmp_to_key(Basic.compare)


@collector_paused()
def long_quotient(quotient: Quotient, symbols: Mapping[str, str]) -> Any:
    top, bottom = quotient.numerator, quotient.denominator
    factors = []
    for product, sign in ((top, 1), (bottom, -1)):
        factors += [Symbol(symbols[name]) ** (sign * power) for name, power in product.lead.powers]
        for terms, power in product.sums:
            whole = _sum(terms, symbols)
            factors.append(whole if sign * power == 1 else Pow(whole, sign * power, evaluate=False))
    number = Rational(top.lead.coefficient, bottom.lead.coefficient)
    return Mul(*[number] * (number != 1), *sorted(factors, key=_SYMPYS_ORDER), evaluate=False)


def _sum(terms: Sum, symbols: Mapping[str, str]) -> Any:
    powers = {pair: Symbol(symbols[pair[0]]) ** pair[1] for pair in _distinct(terms)}
    ranked = sorted(powers, key=lambda pair: _SYMPYS_ORDER(powers[pair]))
    ranks, factors = {pair: k for k, pair in enumerate(ranked)}, [powers[pair] for pair in ranked]
    numbers, singles, products = [], [], []
    for coefficient, pairs in terms:
        own = sorted([ranks[pair] for pair in pairs])
        if not own:
            numbers.append(Integer(coefficient))
        elif coefficient == 1 and len(own) == 1:
            singles += own
        else:
            # Products go by their length, and then by their factors: -1, other numbers, powers.
            kind = {-1: 0, 1: 2}.get(coefficient, 1)
            products.append((len(own) + (coefficient != 1), kind, coefficient, own))
    made = [
        _product([Integer(number)] * (number != 1) + [factors[k] for k in own])
        for _, _, number, own in sorted(products)
    ]
    return Add(*numbers, *(factors[k] for k in sorted(singles)), *made, evaluate=False)


def _product(factors: list[Any]) -> Any:
    """As `Mul(*factors, evaluate=False)`, whose checks and cache take most of the time."""
    product = Expr.__new__(Mul, *factors)
    product.is_commutative = True
    return product


def _distinct(terms: Sum) -> Iterable[tuple[str, int]]:
    return {pair for term in terms for pair in term.powers}
