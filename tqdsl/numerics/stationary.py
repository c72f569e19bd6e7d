"""The stationary distribution of an irreducible chain, by the method that suits its shape."""

from __future__ import annotations

import math
import sys
from collections.abc import Callable, Sequence
from dataclasses import field
from typing import TypeVar

import numpy as np

from tqdsl._records import record
from tqdsl.errors import ConvergenceError, UsageError, did_you_mean
from tqdsl.numerics.arrays import Indices, Rates, Vector, exit_rates
from tqdsl.numerics.direct.selection import ELIMINATIONS, eliminate, methods_for
from tqdsl.numerics.iterative.warm_start import checked_starts, initial_guess

Answer = TypeVar("Answer")

SOLVERS = ("auto", "gth", "direct", "krylov", "multilevel")

LEAST_TOLERANCE = 1e-14
# A residual is this many times the error at most, unless the answer is wrong.
_RESIDUAL_SLACK = 1000


@record(slots=True)
class Stationary:
    """A distribution, the method that found it, and how far it can be trusted.

    `residual` is the share of the flow that is out of balance: sum |pi Q| over the total flow.
    `error` estimates the sum of the errors of all probabilities. After an iteration, `errors`
    estimates that of each. An elimination has none, as each is within `error` relatively.
    """

    probabilities: Vector
    solver: str
    residual: float
    error: float
    iterations: int
    errors: Vector | None = field(default=None, kw_only=True)


def stationary(
    rates: Rates,
    *,
    coordinates: Indices | None = None,
    tolerance: float = 1e-9,
    start: Vector | Sequence[Vector] | None = None,
    solver: str = "auto",
    rare: Sequence[Vector] = (),
) -> Stationary:
    """The distribution pi with pi Q = 0, where Q is the generator of the irreducible `rates`.

    `start` is the solution of a nearby chain, or a list of such with the nearest last. `rare` lists
    vectors of weights, 0 or more, whose means must meet `tolerance` relatively, however small.

    Raises UsageError for a bad option, and ConvergenceError if no method passes the residual check.
    """
    check_options(tolerance, solver)
    n = rates.shape[0]
    starts = checked_starts(start, n)
    if n == 1:
        return Stationary(np.ones(1), "gth", 0.0, 0.0, 0)
    rare = [weights for weights in rare if weights.any()]

    def attempt(method: str) -> Stationary:
        errors = None
        if method in ELIMINATIONS:
            x, error, iterations = eliminate(rates, method).distribution(), _elimination_error(n), 0
        else:
            from tqdsl.numerics.iterative.multilevel import initial_level

            level = initial_level(rates, coordinates, initial_guess(rates, starts))
            x, error, iterations, errors = _iteration(method)(level, tolerance, rare)
        residual = _checked_residual(rates, x, error)
        return Stationary(x, method, residual, error, iterations, errors=errors)

    return first_success(attempt, methods_for(rates) if solver == "auto" else (solver,), n)


def first_success(attempt: Callable[[str], Answer], methods: Sequence[str], n: int) -> Answer:
    """The answer of the first method that has one. Raises ConvergenceError with every failure."""
    failures = []
    for method in methods:
        try:
            return attempt(method)
        except ConvergenceError as failure:
            failures.append(f"{method}: {failure}")
    raise ConvergenceError(
        f"the equations of {n:,} states did not converge ({'; '.join(failures)}). "
        "Try a larger --tolerance, or --method simulation."
    )


def check_options(tolerance: float, solver: str = "auto") -> None:
    """Raises UsageError for an unknown solver, or a tolerance that is out of range."""
    if solver not in SOLVERS:
        advice = did_you_mean(solver, SOLVERS) or f"Choose from {', '.join(SOLVERS)}."
        raise UsageError(f"there is no solver '{solver}'. {advice}")
    if not LEAST_TOLERANCE <= tolerance < 1:
        raise UsageError(
            f"the tolerance must be below 1 and at least {LEAST_TOLERANCE:g}, which is as near as "
            f"machine precision allows, not {tolerance:g}"
        )


def _elimination_error(n: int) -> float:
    """The error of an elimination that never subtracts: at worst, each state adds one rounding."""
    return (n + 4) * sys.float_info.epsilon / 2


def _iteration(method: str) -> Callable[..., tuple[Vector, float, int, Vector | None]]:
    """The iterative solver of this name. Each is imported only when used, as it loads libraries."""
    if method == "krylov":
        from tqdsl.numerics.iterative.gmres import krylov

        return krylov
    from tqdsl.numerics.iterative.multilevel import multilevel

    return multilevel


def _checked_residual(rates: Rates, x: Vector, error: float) -> float:
    """The residual, from the caller's own matrix. Raises ConvergenceError if `error` is too low."""
    outflow = x * exit_rates(rates)
    residual = float(np.abs(x @ rates - outflow).sum() / max(outflow.sum(), sys.float_info.min))
    return check_residual(residual if x.min() >= 0 else math.inf, error)


def check_residual(residual: float, error: float) -> float:
    """The residual. Raises ConvergenceError if `error` is too low for it."""
    if not residual <= _RESIDUAL_SLACK * error:
        raise ConvergenceError(f"its answer leaves a residual of {residual:.1g}")
    return residual
