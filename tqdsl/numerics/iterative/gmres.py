"""Saad and Schultz's GMRES, restarted, and preconditioned by symmetric Gauss-Seidel sweeps."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np
from scipy.sparse.linalg import LinearOperator, gmres

from tqdsl import _progress
from tqdsl.numerics.arrays import Vector
from tqdsl.numerics.iterative.gauss_seidel import FLOOR
from tqdsl.numerics.iterative.hierarchy import SYMMETRIC, Level
from tqdsl.numerics.iterative.multilevel import IterativeSolution, multilevel

_STEPS = 30
_MOST_RESTARTS = 60
_STALL_WINDOW = 5


def krylov(level: Level, tolerance: float, rare: Sequence[Vector]) -> IterativeSolution:
    """The stationary distribution. Raises ConvergenceError if the last cycles stall.

    A small residual says nothing of how weakly joined parts share the probability, so multilevel
    cycles follow, which estimate the error and reduce what is left of it.
    """

    def sweep_residual(x: Vector) -> Vector:
        level.x[:] = x
        level.smoother.smooth(SYMMETRIC, floor=-np.inf)
        return x - level.x

    x, norms, steps = level.x.copy(), [np.inf] * _STALL_WINDOW, 0
    for restart in range(_MOST_RESTARTS):
        residual = sweep_residual(x)
        norms.append(np.abs(residual).sum())
        if not tolerance / 1000 < norms[-1] < norms[-1 - _STALL_WINDOW] / 2:
            break
        _progress.advance("iterating", restart)
        correction, used = gmres_cycle(sweep_residual, residual, 1e-5)
        x = np.maximum(np.abs(x - correction), FLOOR)
        x /= x.sum()
        steps += used
    level.x[:] = x
    solution = multilevel(level, tolerance, rare)
    return solution._replace(cycles=steps + solution.cycles)


def gmres_cycle(
    apply: Callable[[Vector], Vector], right: Vector, reduction: float
) -> tuple[Vector, int]:
    """One restart cycle of GMRES on apply(x) = right, and its number of steps.

    It ends early once the residual has fallen by the factor `reduction`.
    """
    steps: list[float] = []
    operator = LinearOperator((len(right),) * 2, apply, dtype=float)
    options = {"restart": _STEPS, "maxiter": 1, "callback_type": "pr_norm"}
    return gmres(operator, right, rtol=reduction, callback=steps.append, **options)[0], len(steps)
