"""SymPy functions for what has no elementary form, and the numeric value of a formula."""

from __future__ import annotations

import itertools
from collections.abc import Mapping
from fractions import Fraction
from typing import Any

import mpmath
import sympy

from tqdsl.model.expressions.operators import Exact

DIGITS = 60
_MOST_TERMS = 100_000


class PolynomialRoot(sympy.Function):  # type: ignore[misc]
    """`PolynomialRoot(k, a_n, ..., a_0)` is root number k of a_n z^n + ... + a_0.

    Roots are counted by modulus, from 0 for the smallest, or from -1 for the largest.
    """

    def _eval_evalf(self, precision: int) -> Any:
        if not all(argument.is_number for argument in self.args):
            return None
        with mpmath.workprec(precision + 30):
            rank, *terms = (mpmath.mpmathify(a.evalf(mpmath.mp.dps)) for a in self.args)
            return sympy.sympify(_root(rank, *terms))


class LinearRecurrence(sympy.Function):  # type: ignore[misc]
    """`LinearRecurrence(n, c_1, ..., c_d)` is u(n), where u(n) = c_1 u(n - 1) + ... + c_d u(n - d).

    The sequence starts with d - 1 zeros and a 1.
    """

    @classmethod
    def eval(cls, index: Any, *weights: Any) -> Any:
        if index.is_Integer and index >= 0:
            return _recurrent(index, *weights, tidy=sympy.expand)
        return None


def _root(rank: Any, *terms: Any) -> Any:
    roots = mpmath.polyroots(terms, maxsteps=500, extraprec=4 * mpmath.mp.prec)
    return sorted(roots, key=lambda root: (float(abs(root)), float(root.imag)))[int(rank)]


def _recurrent(index: Any, *weights: Any, tidy: Any = lambda value: value) -> Any:
    window = [0] * (len(weights) - 1) + [1]
    for _ in range(int(index)):
        following = sum(c * u for c, u in zip(weights, reversed(window), strict=True))
        window = [*window[1:], tidy(following)]
    return window[0]


_FUNCTIONS = {
    sympy.Add: lambda *terms: mpmath.fsum(terms),
    sympy.Mul: lambda *factors: mpmath.fprod(factors),
    sympy.Pow: mpmath.power,
    sympy.exp: mpmath.exp,
    sympy.log: mpmath.log,
    sympy.factorial: mpmath.factorial,
    sympy.RisingFactorial: mpmath.rf,
    sympy.binomial: mpmath.binomial,
    sympy.Min: min,
    sympy.And: lambda *conditions: all(conditions),
    sympy.StrictLessThan: lambda left, right: left < right and not _close(left, right),
    sympy.StrictGreaterThan: lambda left, right: left > right and not _close(left, right),
    sympy.GreaterThan: lambda left, right: left >= right,
    sympy.Equality: lambda left, right: _close(left, right),
    sympy.Unequality: lambda left, right: not _close(left, right),
    PolynomialRoot: _root,
    LinearRecurrence: _recurrent,
}


def _close(left: Any, right: Any) -> bool:
    return bool(abs(left - right) <= abs(left) * mpmath.mpf(10) ** (10 - DIGITS))


def value_at(expression: Any, values: Mapping[str, Exact]) -> Any:
    """The value of a formula or a condition, by its symbols' names; None where it has none."""
    with mpmath.workdps(DIGITS):
        known = {sympy.Symbol(name): _number(value) for name, value in values.items()}
        try:
            value = _value(expression, known)
        except (ArithmeticError, ValueError, mpmath.libmp.NoConvergence):
            return None
        return value if isinstance(value, bool) else mpmath.re(value)


def exactly(value: Any) -> Fraction:
    """An mpmath number as a fraction."""
    return Fraction(mpmath.nstr(value, DIGITS // 2))


def _number(value: Any) -> Any:
    return mpmath.mpf(int(value.numerator)) / int(value.denominator)


def _value(node: Any, known: dict[Any, Any]) -> Any:
    if node not in known:
        if node in (sympy.true, sympy.false):
            return bool(node)
        if node.is_Rational:
            known[node] = _number(node)
        elif isinstance(node, sympy.Sum | sympy.Product):
            known[node] = _over_range(node, known)
        elif node.args:
            known[node] = _FUNCTIONS[node.func](*(_value(part, known) for part in node.args))
        else:
            known[node] = mpmath.mpmathify(node.evalf(DIGITS))
    return known[node]


def _over_range(node: Any, known: dict[Any, Any]) -> Any:
    ((index, first, last),) = node.limits
    symbols = {symbol: known[symbol] for symbol in node.free_symbols}
    endless = last == sympy.oo
    indices = range(int(first), _MOST_TERMS if endless else int(_value(last, known)) + 1)
    terms = (_value(node.function, symbols | {index: mpmath.mpf(k)}) for k in indices)
    if isinstance(node, sympy.Product):
        return mpmath.fprod(terms)
    if not endless:
        return mpmath.fsum(terms)
    for before, after in itertools.pairwise(itertools.accumulate(terms)):
        if before and _close(before, after):
            return after
    raise ArithmeticError("the series converges too slowly")
