"""The matrix-geometric tail of a QBD (Neuts): levels with the probabilities π, πR, πR², ..."""

from __future__ import annotations

import math

import numpy as np

from tqdsl.compiler.arrays import Floats, UndefinedError
from tqdsl.model.expressions.rounding import ROUNDING, estimate
from tqdsl.model.expressions.tree import Expr
from tqdsl.solvers.levels.axis import MAX_LEVEL, last_true
from tqdsl.solvers.levels.level_distribution import RunSubset, sum_tables
from tqdsl.solvers.levels.level_runs import LevelRun, values_in
from tqdsl.solvers.results.accuracy import combined, float_sum

# A sum over levels ends where the rest is below this share of it.
_TAIL_ERROR = 1e-15
_MAX_SUMMED = 50_000_000
_MOST_STATES_TABULATED = 4_000_000
_STATES_AT_A_TIME = 1 << 18
_HIGHEST_DEGREE = 12
_MIN_LEVELS_FOR_CLOSED_FORM = 4096


class GeometricTail:
    """The levels of the unbounded `run`, the first of which has the probabilities `start`.

    `rate_matrix` is R, and `power_sum` is I + R + R² + ...
    """

    def __init__(
        self, run: LevelRun, start: Floats, rate_matrix: Floats, power_sum: Floats
    ) -> None:
        self.run, self.start, self.rate_matrix, self.power_sum = run, start, rate_matrix, power_sum
        self._powers = [rate_matrix]

    def mean(self, expression: Expr) -> float | None:
        """In closed form wherever `expression` is a polynomial in the level, else by summing.

        None if the sum does not converge.
        """
        begin, whole = 0, 0.0
        while (polynomial := self._polynomial(expression, begin, math.inf)) is None:
            if begin and self._is_negligible_from(begin, expression, whole):
                return whole
            end, part = self._next_part(expression, begin)
            if part is None or not math.isfinite(part):
                return None
            begin, whole = end, float_sum((whole, part))
        return float_sum((whole, self._sum_from(begin, polynomial)))

    def marginal(self, expression: Expr) -> Floats | None:
        """The probability of each value that is not negligible; None if there are too many."""
        simple = self.run.box(0, math.inf).simplified(expression)
        if self._polynomial(simple, 0, math.inf, 0) is not None:
            phases = self.run.distribution(np.array([0]), self.start @ self.power_sum)
            return phases.marginal(simple)
        if self._mass_from(_MOST_STATES_TABULATED // self.run.width) > _TAIL_ERROR:
            return None
        begin, tables = 0, []
        while self._mass_from(begin) > _TAIL_ERROR:
            levels = self._levels_from(begin)
            tables.append(levels.marginal(simple))
            begin += len(levels.probabilities)
        return sum_tables(tables)

    def _next_part(self, expression: Expr, begin: int) -> tuple[int, float | None]:
        """Where the next range of levels ends, and its contribution to the mean."""

        def is_polynomial(last: float) -> bool:
            return self._polynomial(expression, begin, last) is not None

        if is_polynomial(begin + _MIN_LEVELS_FOR_CLOSED_FORM):
            last = int(last_true(is_polynomial, begin + _MIN_LEVELS_FOR_CLOSED_FORM, 4 * MAX_LEVEL))
            polynomial = self._polynomial(expression, begin, last)
            assert polynomial is not None
            sums = (self._sum_from(level, polynomial) for level in (begin, last + 1))
            return last + 1, combined("-", *sums)
        if begin * self.run.width > _MAX_SUMMED and not self._ends_polynomial(expression):
            return begin, None
        levels = self._levels_from(begin)
        try:
            return begin + len(levels.probabilities), levels.mean(expression)
        except UndefinedError as error:
            # A power that overflows far out in the tail means that the sum diverges.
            if begin and error.operator == "^":
                return begin, None
            raise

    def _is_negligible_from(self, begin: int, expression: Expr, whole: float) -> bool:
        """Whether the rest of a sum that has no closed form is lost in its rounding."""
        mass = self._mass_from(begin)
        if mass > _TAIL_ERROR:
            return False
        # The expression is bounded over twice the levels summed so far. It is bounded over all
        # levels if the sum is still 0, or if a far threshold makes it a polynomial.
        last = 2 * (begin if whole and not self._ends_polynomial(expression) else MAX_LEVEL)
        low, high = self.run.box(begin, last).range_of(expression)
        return not mass or mass * max(-low, high) <= _TAIL_ERROR * abs(whole)

    def _ends_polynomial(self, expression: Expr) -> bool:
        return self._polynomial(expression, 2 * MAX_LEVEL, math.inf) is not None

    def _polynomial(
        self, expression: Expr, begin: int, last: float, degree: int = _HIGHEST_DEGREE
    ) -> Expr | None:
        box = self.run.box(begin, last)
        simple = box.simplified(expression)
        return simple if box.degree(simple) <= degree else None

    def _sum_from(self, begin: int, polynomial: Expr) -> float:
        """The sum over the levels from `begin` on. Each factor R adds a rounding to its error."""
        whole = self._newton_series(begin, polynomial)
        relative = math.expm1(min(4 * ROUNDING * begin, 50))
        return estimate(whole, relative * abs(whole)) if begin else whole

    def _newton_series(self, begin: int, polynomial: Expr) -> float:
        """Newton's series: the sum of π R^k f(k) is that of π R^j (I - R)^-(j+1) Δ^j f(0)."""
        weights = self._level(begin) @ self.power_sum
        if not weights.any():
            return 0.0
        degree = int(self.run.axis.box(0, 0).degree(polynomial))
        if not degree:
            return self.run.distribution(np.array([begin]), weights).mean(polynomial) or 0.0
        states = self.run.coordinates(begin + np.arange(degree + 1))
        values = values_in(polynomial, self.run.axis.names, states).reshape(degree + 1, -1)
        whole = 0.0
        while len(values):
            whole += float(weights @ values[0])
            weights, values = weights @ self.rate_matrix @ self.power_sum, np.diff(values, axis=0)
        return whole

    def _levels_from(self, begin: int) -> RunSubset:
        """The next levels: about as many as lie before `begin`, so that the count doubles."""
        rows = self._level(begin)[None]
        wanted = min(max(begin, 32), _STATES_AT_A_TIME // self.run.width)
        while len(rows) < wanted:
            rows = np.concatenate((rows, rows @ self._squared(len(rows).bit_length() - 1)))
        return RunSubset(self.run, begin, rows)

    def _mass_from(self, level: int) -> float:
        return float((self._level(level) @ self.power_sum).sum())

    def _level(self, level: int) -> Floats:
        probabilities = self.start
        for bit in range(level.bit_length()):
            if level >> bit & 1:
                probabilities = probabilities @ self._squared(bit)
        return probabilities

    def _squared(self, times: int) -> Floats:
        """R to the power 2^times."""
        powers = self._powers
        while len(powers) <= times and powers[-1].any():
            powers.append(powers[-1] @ powers[-1])
        return powers[min(times, len(powers) - 1)]
