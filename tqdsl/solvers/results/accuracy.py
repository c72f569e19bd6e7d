"""Arithmetic on figures that keeps their errors, and the label that an answer's error allows."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, TypeVar, cast

from tqdsl.errors import Caveat, Concern, ConvergenceError
from tqdsl.model.expressions.operators import OPERATORS
from tqdsl.model.expressions.rounding import Estimate, error_of, estimate
from tqdsl.model.figures import Figure
from tqdsl.solvers.results.result import Result

Value = TypeVar("Value", bound=float | None)

# The relative error of a figure from a direct method that gives no estimate of its own.
DIRECT_ERROR = 1e-13
# An answer is called exact only up to this error, or the tolerance if that is larger.
EXACT_ERROR = 1e-6
_NO_DIGIT = 0.05
_SHARES = ("p_empty", "p_full", "utilization", "down")


def with_error(value: Value, relative: float) -> Value:
    """`value` with that relative error, if it is a float that has no error of its own."""
    if isinstance(value, float) and value and not isinstance(value, Estimate):
        return cast(Value, estimate(value, relative * abs(value)))
    return value


def combined(operator: str, *values: Any) -> Any:
    """The result of an arithmetic operator, which has an error if one of `values` has."""
    entry = OPERATORS[operator]
    if any(isinstance(value, Estimate) for value in values):
        return entry.value(*values)
    return (entry.floats or entry.exact)(*values)


def float_sum(values: Sequence[float]) -> float:
    """The sum without rounding on the way, which has an error if one of `values` has."""
    whole = math.fsum(values)
    if any(isinstance(value, Estimate) for value in values):
        return estimate(whole, sum(map(error_of, values)))
    return whole


def excess(whole: Any, *parts: Any) -> Any:
    """What `parts` leave of `whole`. It is never negative, and 0 where only rounding is left."""
    rest = OPERATORS["-"].value(with_error(whole, DIRECT_ERROR), combined("+", *parts))
    if rest > 0 or any(isinstance(value, Estimate) for value in (whole, *parts)):
        return max(rest, 0 * whole)
    return 0 * whole


def interval_around(result: Result, name: str, value: float, reach: float) -> tuple[float, float]:
    """`value` ± `reach`, less the values that `result`'s figure of that `name` cannot have."""
    low, high = float(value - reach), float(value + reach)
    if name in result.measures:
        return low, high
    return max(low, 0.0), min(high, max(float(value), 1.0)) if Figure(
        name
    ).what in _SHARES else high


def with_rounding_intervals(result: Result) -> Result:
    """An exact method's `result`, with intervals if rounding has made it inexact."""
    if result.exact or result.intervals or not (error := result.error):
        return result
    intervals = {
        name: interval_around(result, name, value, error_of(value) or error * abs(value))
        for name, value in result.figures().items()
        if value is not None and math.isfinite(value)
    }
    return replace(result, intervals=intervals)


def labelled(result: Result, tolerance: float) -> Result:
    """`result`, called approximate if rounding has made an exact method's error large.

    Raises ConvergenceError if it has left no digit.
    """
    if not result.exact or (result.error or 0) <= max(EXACT_ERROR, 2 * tolerance):
        return result
    cause = "the rates are too far apart, or the load too near to 1, for floating point"
    if (result.error or 0) >= _NO_DIGIT:
        raise ConvergenceError(f"rounding leaves method {result.method} no digit: {cause}")
    text = f"rounding leaves an error of about {result.error:.0e}, as {cause}."
    return replace(result, exact=False, warnings=(Caveat(Concern.ACCURACY, text), *result.warnings))
