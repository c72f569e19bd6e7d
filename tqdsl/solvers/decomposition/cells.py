"""A cell's rates and stationary distribution, and the solvers that find it."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Sequence

import numpy as np

from tqdsl.errors import ConvergenceError
from tqdsl.numerics.arrays import Vector
from tqdsl.solvers.decomposition import kernels
from tqdsl.solvers.decomposition.sparsity_pattern import CellPattern
from tqdsl.solvers.options import Options

# Elimination costs the squared bandwidth for each state; past this, iterating is cheaper.
_WIDEST_BAND = 36
_ROUNDS_BETWEEN_CHECKS = 4
_MOST_ROUNDS = 2000
_MOST_WARM_CYCLES = 12
_WARM_TOLERANCE = 0.03
_MOST_COLD_CYCLES = 5000
_INITIAL_STALL_WEIGHT = 1e-3


class Cell:
    """A cell with its stationary distribution `p`.

    `counts` tallies the solutions by solver, and the `iterations` and `fallbacks` that they took.
    """

    def __init__(
        self,
        pattern: CellPattern,
        true_rates: Sequence[Vector],
        p: Vector,
        options: Options,
        counts: Counter[str],
    ) -> None:
        self.pattern, self.p, self._options, self._counts = pattern, p, options, counts
        self.rates = np.concatenate([*true_rates, np.zeros(pattern.slots)])[: pattern.slots]
        self._inlet, self._outlet = self.rates[pattern.inlet], self.rates[pattern.outlet]
        self._mass = np.empty(max(len(self._inlet), len(self._outlet)))
        solver = options.cell_solver
        self.solver = _choose_solver(pattern) if solver == "auto" else solver
        # The first guess is that machines are seldom stalled, so they run at their true rates.
        states = pattern.states
        stalled = sum(states.excess[j] >= 0 for j in range(1, len(pattern.nodes)))
        p[:] = _INITIAL_STALL_WEIGHT ** np.asarray(stalled)
        p /= p.sum()

    @property
    def throughput(self) -> float:
        origin, slot = self.pattern.entering
        return float(self.p[origin] @ self.rates[slot])

    def update_next(self, cell: Cell) -> None:
        """Set the next `cell`'s equivalent arrival rates: Brandwajn and Sahai's equation (1)."""
        kernels.condition(self.p, self.rates, cell._inlet, *self.pattern.downstream, cell._mass)

    def update_previous(self, cell: Cell) -> None:
        """Set the previous `cell`'s equivalent departure rates: equation (2) of that paper."""
        kernels.condition(self.p, self.rates, cell._outlet, *self.pattern.upstream, cell._mass)

    def solve(self, tolerance: float) -> None:
        """Update `p`. Raises ConvergenceError if a cell too large to eliminate does not settle."""
        if not self._options.warm_start:
            self.p[:] = 1 / len(self.p)
        if self.solver == "aggregation":
            self._aggregate(tolerance)
        elif self.solver != "direct" and not self._iterate_conditionals(tolerance):
            self.solver = "direct"
            self._counts["fallbacks"] += 1
        if self.solver == "direct":
            _, position, _, width = self.pattern.whole
            matrix = kernels.band_matrix(len(self.p), width)
            kernels.eliminate(self.p, self.rates, self.pattern.slot, position, width, matrix)
        self._counts[self.solver] += 1

    def _aggregate(self, tolerance: float) -> None:
        """Iterative aggregation and disaggregation, with Gauss-Seidel smoothing.

        A warm start need converge only roughly, because the sweeps go on until no cell changes.
        """
        pattern, p, warm = self.pattern, self.p, self._options.warm_start
        values = self.rates[pattern.slot]
        exits = np.asarray(np.bincount(pattern.origin, values, len(p)), float)
        for _ in range(_MOST_WARM_CYCLES if warm else _MOST_COLD_CYCLES):
            before = p.copy()
            for group, position, size, width in pattern.coarse:
                work = kernels.band_matrix(size, width), np.empty(size)
                kernels.aggregate(p, values, pattern.origin, group, position, width, *work)
                kernels.relax(p, values, pattern.origin, pattern.ends, exits, pattern.orders)
            self._counts["iterations"] += 1
            if np.abs(p - before).sum() < (_WARM_TOLERANCE if warm else tolerance / 100):
                return
        if not warm:
            raise ConvergenceError("a cell did not settle from a cold start; allow warm starts")

    def _iterate_conditionals(self, tolerance: float) -> bool:
        """Brandwajn and Sahai's Method I or II. Returns whether it converged.

        Method II is Method I on the reversed cell, in which free places flow upstream, with the
        rows taken in the opposite order.
        """
        pattern, first = self.pattern, self.solver == "method-1"
        a, b = pattern.states.level(1), pattern.states.level(2)
        if not first:
            a, b = b.max() - b, a.max() - a
        given, rates = np.zeros((a.max() + 1, b.max() + 1)), np.zeros((3, a.max() + 1, b.max() + 1))
        given[a, b] = self.p
        given /= given.sum(axis=1, keepdims=True)
        rates[pattern.mover, a[pattern.origin], b[pattern.origin]] = self.rates[pattern.slot]
        arrive, move, leave = rates if first else rates[::-1]
        arrive, leave = arrive[:, 0].copy(), leave[0]
        # Under `auto`, the iteration may take no longer than elimination would.
        most = min(given.shape) ** 2 // 8 if self._options.cell_solver == "auto" else _MOST_ROUNDS
        terms = np.zeros((2, given.shape[1] + 1))
        for _ in range(0, most, _ROUNDS_BETWEEN_CHECKS):
            self._counts["iterations"] += _ROUNDS_BETWEEN_CHECKS
            change = kernels.iterate_conditionals(
                given, arrive, move, leave, first, _ROUNDS_BETWEEN_CHECKS, terms
            )
            if change < max(tolerance / 1000, 1e-15):
                ratios = arrive[:-1] / (move * given).sum(axis=1)[1:]
                logs = np.append(0.0, np.cumsum(np.log(ratios)))
                joint = np.exp(logs - logs.max())[:, None] * given
                self.p[:] = np.maximum(joint[a, b] / joint.sum(), kernels.FLOOR)
                return bool(np.isfinite(self.p).all())
        return False


def _choose_solver(pattern: CellPattern) -> str:
    """The solver that `auto` chooses, from the ranges of the cell's coordinates."""
    sizes = pattern.states.axes
    if len(pattern.states) <= _WIDEST_BAND * max(sizes[1::2]):
        return "direct"
    holds = any(held.any() for held in pattern.states.held.values())
    grid = len(sizes) == 5 and math.prod(sizes[::2]) == 1 and not holds
    if grid and max(sizes) >= 2 * min(sizes[1::2]):
        return "method-1" if sizes[1] > sizes[3] else "method-2"
    return "direct" if grid and min(sizes[1::2]) <= 2 * _WIDEST_BAND else "aggregation"
