"""Interval arithmetic (Moore): bounds on an expression while each variable stays in an interval.

A condition that has one outcome throughout the intervals is replaced by that outcome. This proves,
where sampling could not, that the rules act alike in many levels.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from fractions import Fraction
from functools import reduce
from itertools import product
from typing import NamedTuple

from tqdsl.model.expressions.operators import COMPARISONS, OPERATORS
from tqdsl.model.expressions.rounding import Rounded
from tqdsl.model.expressions.tree import ONE, ZERO, Expr, Number, Op, Param, Var, apply, leaves

# An exact number or an infinity. A finite float has been rounded outward.
Endpoint = Fraction | float
Interval = tuple[Endpoint, Endpoint]

_REAL_LINE: Interval = (-math.inf, math.inf)
# Past this, exp overflows.
_LARGEST_EXPONENT = 709
_ROUNDING = 1e-12


class _Bounded(NamedTuple):
    expression: Expr
    low: Endpoint
    high: Endpoint


class _UndefinedAtSomeLevelsError(Exception):
    """The expression may have a value at some levels and none at others."""


class Box:
    """An interval for each variable. `level` names the variable that numbers the levels."""

    def __init__(self, ranges: Mapping[str, Interval], level: str) -> None:
        self._ranges, self._level = ranges, Var(level)

    def simplified(self, expression: Expr) -> Expr:
        """An expression that equals `expression` throughout the box."""
        return self._bounded_or_unknown(expression).expression

    def range_of(self, expression: Expr) -> Interval:
        """Two numbers between which `expression` stays."""
        return self._bounded_or_unknown(expression)[1:]

    def reads_level(self, expression: Expr) -> bool:
        return self._level in leaves(expression)

    def degree(self, expression: Expr) -> float:
        """The degree of a simplified expression as a polynomial in the level; infinite if none."""
        if not isinstance(expression, Op):
            return int(expression == self._level)
        degrees = [self.degree(operand) for operand in expression.operands]
        match expression:
            case Op("+" | "-" | "neg", _):
                return max(degrees)
            case Op("*", _):
                return sum(degrees)
            case Op("if", _) if not degrees[0]:
                return max(degrees)
            case Op("/", _) if not degrees[1]:
                return degrees[0]
            case Op("^", (_, Number(int(power)))) if power > 0:
                return degrees[0] * power
        return math.inf if any(degrees) else 0

    def shifts(self, expression: Expr) -> bool:
        """Whether a simplified expression is the level plus something that does not read it."""
        match expression:
            case Op("+", terms):
                reading = list(filter(self.reads_level, terms))
                return len(reading) == 1 and self.shifts(reading[0])
            case Op("-", (left, right)):
                return self.shifts(left) and not self.reads_level(right)
            case Op("if", (condition, *branches)):
                return not self.reads_level(condition) and all(map(self.shifts, branches))
        return expression == self._level

    def keeps_sign(self, expression: Expr) -> bool:
        """Whether the sign (+, 0 or -) of a simplified expression is the same at every level."""
        if not self.reads_level(expression) or _truth(self._bounded_or_unknown(expression)):
            return True
        match expression:
            case Op("*" | "/", factors):
                return all(map(self.keeps_sign, factors))
            case Op("+" | "min" | "max", terms):
                return all(self.range_of(t)[0] >= 0 and self.keeps_sign(t) for t in terms)
            case Op("^", (base, _)):
                return self.range_of(base)[0] > 0
            case Op("if", (condition, *branches)):
                return not self.reads_level(condition) and all(map(self.keeps_sign, branches))
        return False

    def _bounded_or_unknown(self, expression: Expr) -> _Bounded:
        try:
            return self._bounded(expression)
        except (_UndefinedAtSomeLevelsError, OverflowError):
            return _Bounded(expression, *_REAL_LINE)

    def _bounded(self, node: Expr) -> _Bounded:
        match node:
            case Number(value) | Param(_, value):
                if isinstance(value, Rounded):
                    margin = Fraction(value.error) + abs(value) * Fraction(_ROUNDING)
                    return _Bounded(Number(value), value - margin, value + margin)
                return _Bounded(Number(value), value, value)
            case Var(name):
                return _Bounded(node, *self._ranges[name])
            case Op("if", (condition, then, otherwise)):
                return self._conditional(self._bounded(condition), then, otherwise)
            case Op(operator, conditions) if OPERATORS[operator].short_circuit:
                return self._connective(operator, conditions)
        assert isinstance(node, Op)
        parts = [self._bounded(operand) for operand in node.operands]
        if node.operator in ("min", "max"):
            return _min_or_max(node.operator, parts)
        if node.operator == "abs" and (parts[0].low >= 0 or parts[0].high <= 0):
            return parts[0] if parts[0].low >= 0 else self._bounded(0 - parts[0].expression)
        folded = apply(node.operator, *(part.expression for part in parts))
        if isinstance(folded, Number):
            return self._bounded(folded)
        ends = _INTERVAL_RULES[node.operator](*((part.low, part.high) for part in parts))
        if ends is None and self._domain_depends_on_level(node.operator, parts):
            raise _UndefinedAtSomeLevelsError
        if (shorter := self._cancelled(folded)) is not None:
            return self._bounded(shorter)
        low, high = ends or _REAL_LINE
        decided = low == high and isinstance(low, int | Fraction)
        return _Bounded(Number(low) if decided else folded, low, high)  # type: ignore[arg-type]

    def _domain_depends_on_level(self, operator: str, parts: Sequence[_Bounded]) -> bool:
        restricted = parts[1:] if operator in ("/", "mod") else parts
        return any(self.reads_level(part.expression) for part in restricted)

    def _conditional(self, condition: _Bounded, then: Expr, otherwise: Expr) -> _Bounded:
        if (holds := _truth(condition)) is not None:
            return self._bounded(then if holds else otherwise)
        a, b = self._bounded(then), self._bounded(otherwise)
        chosen = apply("if", condition.expression, a.expression, b.expression)
        return _Bounded(chosen, min(a.low, b.low), max(a.high, b.high))

    def _connective(self, operator: str, conditions: Sequence[Expr]) -> _Bounded:
        decisive, undecided = OPERATORS[operator].decisive, []
        for condition in map(self._bounded, conditions):
            if (holds := _truth(condition)) is None:
                undecided.append(condition.expression)
            elif holds == decisive:
                return self._bounded(ONE if decisive else ZERO)
        joined = apply(operator, *undecided)
        return _Bounded(joined, 0, 1) if undecided else self._bounded(joined)

    def _cancelled(self, node: Expr) -> Expr | None:
        """`node` with a term or factor cancelled against its inverse; None if none cancels.

        Processor sharing needs it, where n jobs each get 1/n of a server.
        """
        for join, inverse in (("+", "-"), ("*", "/")):
            direct, inverted = _operands_by_sign(node, join, inverse)
            for term in inverted:
                if term in direct and self.reads_level(term):
                    direct.remove(term)
                    inverted.remove(term)
                    return apply(inverse, apply(join, *direct), apply(join, *inverted))
        return None


def _operands_by_sign(node: Expr, join: str, inverse: str) -> tuple[list[Expr], list[Expr]]:
    if not isinstance(node, Op) or node.operator not in (join, inverse):
        return [node], []
    sides = [_operands_by_sign(operand, join, inverse) for operand in node.operands]
    if node.operator == inverse:
        sides[1] = sides[1][::-1]
    return [t for side in sides for t in side[0]], [t for side in sides for t in side[1]]


def _truth(condition: _Bounded) -> bool | None:
    if condition.low > 0 or condition.high < 0:
        return True
    return False if condition.low == condition.high else None


def _min_or_max(operator: str, parts: Sequence[_Bounded]) -> _Bounded:
    if operator == "min":
        best = min(parts, key=lambda part: part.high)
        candidates = [part for part in parts if part is best or part.low < best.high]
        low, high = min(part.low for part in parts), best.high
    else:
        best = max(parts, key=lambda part: part.low)
        candidates = [part for part in parts if part is best or part.high > best.low]
        low, high = best.low, max(part.high for part in parts)
    if len(candidates) == 1:
        return best
    return _Bounded(apply(operator, *(part.expression for part in candidates)), low, high)


def _sum(*terms: Interval) -> Interval:
    return sum(low for low, _ in terms), sum(high for _, high in terms)


def _negated(x: Interval) -> Interval:
    return -x[1], -x[0]


def _product(x: Interval, y: Interval) -> Interval:
    corners = [a * b if a and b else 0 for a, b in product(x, y)]
    return min(corners), max(corners)


def _quotient(x: Interval, y: Interval) -> Interval | None:
    if y[0] <= 0 <= y[1]:
        return None
    high, low = (0 if math.isinf(end) else 1 / Fraction(end) for end in y)
    return _product(x, (low, high))


def _outward(low: float, high: float) -> Interval:
    finite = min(low, 1e308)
    return finite - _ROUNDING * abs(finite), high + _ROUNDING * abs(high) + 1e-300


def _float_power(base: Endpoint, exponent: Endpoint) -> float:
    try:
        return math.pow(base, exponent)
    except OverflowError:
        return math.inf


def _power(x: Interval, y: Interval) -> Interval | None:
    if x[0] > 0 or (x[0] == 0 and y[0] > 0):
        corners = [_float_power(base, exponent) for base, exponent in product(x, y)]
        return _outward(min(corners), max(corners))
    if y[0] == y[1] >= 0 and y[0] % 1 == 0:
        return _REAL_LINE if y[0] % 2 else (0, math.inf)
    return None


def _exponential(x: Interval) -> Interval:
    low, high = (math.exp(end) if end < _LARGEST_EXPONENT else math.inf for end in x)
    return _outward(min(low, math.exp(_LARGEST_EXPONENT)), high)


def _rounded(to_whole: Callable[[Endpoint], int]) -> Callable[[Interval], Interval]:
    def ends(x: Interval) -> Interval:
        low, high = (end if math.isinf(end) else to_whole(end) for end in x)
        return low, high

    return ends


def _comparison(operator: str) -> Callable[[Interval, Interval], Interval]:
    def ends(x: Interval, y: Interval) -> Interval:
        low, high = _sum(x, _negated(y))
        signs = [s for s, met in ((-1, low < 0), (0, low <= 0 <= high), (1, high > 0)) if met]
        outcomes = [int(COMPARISONS[operator](sign, 0)) for sign in signs]
        return min(outcomes), max(outcomes)

    return ends


# The interval extension of each operator. It gives None where the operation may have no value.
# `min`, `max`, `if`, `and` and `or` are missing because `Box` also drops their unused operands.
_INTERVAL_RULES: dict[str, Callable[..., Interval | None]] = {
    "+": _sum,
    "-": lambda x, y: _sum(x, _negated(y)),
    "neg": _negated,
    "*": lambda *factors: reduce(_product, factors),
    "/": _quotient,
    "^": _power,
    "abs": lambda x: (0, max(-x[0], x[1])),
    "floor": _rounded(math.floor),
    "ceil": _rounded(math.ceil),
    "mod": lambda _, y: None if y[0] <= 0 <= y[1] else (min(y[0], 0), max(y[1], 0)),
    "log": lambda x: _outward(math.log(x[0]), math.log(x[1])) if x[0] > 0 else None,
    "exp": _exponential,
    "not": lambda x: _comparison("==")(x, (0, 0)),
    **{operator: _comparison(operator) for operator in COMPARISONS},
}
