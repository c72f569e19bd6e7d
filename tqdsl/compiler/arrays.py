"""Vectorised evaluation of an expression in many states at once, with NumPy."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from tqdsl.model.expressions.operators import OPERATORS, Exact
from tqdsl.model.expressions.rounding import ROUNDING, WHOLE_FLOATS, error_of
from tqdsl.model.expressions.tree import Expr, Number, Op, Param, constant, is_constant

Floats = NDArray[np.float64]
Column = Callable[[Expr], Any]

TOO_LONG = "takes the remainder of a number past 2^53, whose last digits floating point has lost"
_KEEP_WHOLE = ("+", "-", "*", "neg", "abs")


class _Bounded(NamedTuple):
    """Values with a bound on their rounding errors, or None if all are whole and exact."""

    values: Any
    errors: Any = None

    @property
    def bound(self) -> Any:
        return 0.0 if self.errors is None else self.errors


class UndefinedError(ArithmeticError):
    """An expression has no value in row `row`. `operator` is the one that failed, if known."""

    def __init__(self, cause: str, row: int, operator: str = "") -> None:
        super().__init__(cause, row, operator)
        self.cause, self.row, self.operator = cause, row, operator

    def __str__(self) -> str:
        return self.cause


def evaluate(expression: Expr, column: Column, rows: int, where: Any = True) -> Floats:
    """`expression` in each of `rows` states, where `column(leaf)` gives a leaf's values.

    Raises UndefinedError if it has no value in a row of the mask `where`. The array may be shared:
    copy it before writing to it.
    """
    with np.errstate(all="ignore"):
        values = np.asarray(_evaluate(expression, column, where).values, dtype=np.float64)
    return np.broadcast_to(values, rows)


def rounding_errors(expression: Expr, column: Column, where: Any = True) -> Any:
    """How far rounding may have moved what `evaluate` gives, in the rows of `where`; else 0."""
    with np.errstate(all="ignore"):
        return np.where(where, _evaluate(expression, column, where).bound, 0.0)


def _evaluate(node: Expr, column: Column, needed: Any) -> _Bounded:
    if isinstance(node, Op) and is_constant(node):
        # Where it has no value, the operator that fails says so below, if a row needs it.
        with suppress(ArithmeticError):
            return _number(constant(node))
    match node:
        case Number(value) | Param(_, value):
            return _number(value)
        case Op("if", (condition, then, otherwise)):
            holds = _evaluate(condition, column, needed).values != 0
            a = _evaluate(then, column, needed & holds)
            b = _evaluate(otherwise, column, needed & ~holds)
            errors = None if _are_whole(a, b) else np.where(holds, a.bound, b.bound)
            return _Bounded(np.where(holds, a.values, b.values), errors)
        case Op(operator, conditions) if (decisive := OPERATORS[operator].decisive) is not None:
            undecided: Any = np.True_
            for condition in conditions:
                holds = _evaluate(condition, column, needed & undecided).values != 0
                undecided = undecided & (~holds if decisive else holds)
            return _Bounded((~undecided if decisive else undecided) * 1.0)
        case Op(operator, operands):
            parts = [_evaluate(operand, column, needed) for operand in operands]
            step = partial(_apply, operator, needed)
            return step(*parts) if OPERATORS[operator].arity else reduce(step, parts)
    given = np.asarray(column(node))
    values = np.asarray(given, dtype=np.float64)
    return _Bounded(values, None if given.dtype.kind in "biu" else ROUNDING * np.abs(values))


def _number(value: Exact) -> _Bounded:
    number = np.float64(value)
    if value.denominator == 1 and abs(number) < WHOLE_FLOATS:
        return _Bounded(number)
    return _Bounded(number, error_of(value) + ROUNDING * abs(number))


def _are_whole(*parts: _Bounded) -> bool:
    return all(part.errors is None for part in parts)


def _apply(operator: str, needed: Any, *parts: _Bounded) -> _Bounded:
    entry, whole = OPERATORS[operator], _are_whole(*parts)
    if operator == "mod":
        return _remainder(needed, *parts)
    if entry.mirrored and not whole:
        parts = _apply("-", needed, *parts), _Bounded(0.0)
    ufunc = getattr(np, entry.numpy) if isinstance(entry.numpy, str) else partial(entry.numpy, np)
    values = ufunc(*(part.values for part in parts))
    if entry.fault:
        _refuse(needed & ~np.isfinite(values), entry.fault, operator)
    if entry.is_condition or entry.is_whole:
        return _Bounded(values)
    if entry.error is None:
        chosen = (np.where(part.values == values, part.bound, 0.0) for part in parts)
        return _Bounded(values, None if whole else sum(chosen))
    if whole and operator in _KEEP_WHOLE:
        return _Bounded(values)
    passed = entry.error(np, values, *(x for part in parts for x in (part.values, part.bound)))
    return _snapped(values, passed + ROUNDING * np.abs(values))


def _snapped(values: Any, errors: Any) -> _Bounded:
    """The values, with those that lie within their error of a whole number made whole."""
    nearest = np.rint(values)
    near = (np.abs(values - nearest) <= errors) & (np.abs(values) < WHOLE_FLOATS)
    return _Bounded(np.where(near, nearest, values), np.where(near, 0.0, errors))


def _remainder(needed: Any, dividend: _Bounded, divisor: _Bounded) -> _Bounded:
    _refuse(needed & (divisor.values == 0), OPERATORS["mod"].fault, "mod")
    _refuse(needed & (np.abs(dividend.values) >= WHOLE_FLOATS), TOO_LONG, "mod")
    direct = np.mod(dividend.values, divisor.values)
    if _are_whole(dividend, divisor):
        return _Bounded(direct)
    times = _apply("floor", needed, _apply("/", needed, dividend, divisor))
    rest = _apply("-", needed, dividend, _apply("*", needed, divisor, times))
    return rest._replace(values=np.where(dividend.bound + divisor.bound == 0, direct, rest.values))


def _refuse(failed: Any, cause: str, operator: str) -> None:
    if np.any(failed):
        raise UndefinedError(cause, int(np.argmax(failed)), operator)
