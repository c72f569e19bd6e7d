"""Long-run means of a solved chain, each with its error."""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np

from tqdsl.compiler.arrays import Floats, rounding_errors
from tqdsl.compiler.bytecode.program import variables_in
from tqdsl.compiler.statespace.chain import Chain
from tqdsl.compiler.statespace.distribution import MARGINALIZE_FROM, Distribution
from tqdsl.compiler.statespace.states import States
from tqdsl.model.expressions.rounding import ROUNDING, estimate
from tqdsl.model.expressions.tree import ZERO, Deadlock, Expr, Reading, leaves, substitute
from tqdsl.numerics.long_run import LongRun

# With this relative error, a figure has the six digits that tables print.
_PRINTED_ERROR = 1e-6
# A cut that leaves out less than this share of a figure is not looked into.
_UNSEEN_CUT = 1e-11


def without_deadlock(chain: Chain, expression: Expr) -> Expr:
    """`expression` in terms of the variables, and with 0 for `deadlock` if no state has one."""
    expanded = chain.rules.expand(expression)
    if Deadlock() in leaves(expanded) and not chain.deadlocked.any():
        return substitute(expanded, lambda leaf: ZERO if leaf == Deadlock() else leaf)
    return expanded


class ChainMeans:
    """`inaccurate` collects the expressions of the figures that lack digits, with their means.

    `left_out` is the probability that would lie elsewhere if the chain had not been cut.
    """

    def __init__(self, chain: Chain, solved: LongRun, left_out: float) -> None:
        self._chain, self._solved, self._left_out = chain, solved, left_out
        errors = solved.errors
        if left_out:
            errors = np.full(len(chain), left_out) + (0.0 if errors is None else errors)
        self.distribution = chain.states.weighted(solved.probabilities, errors)
        self.inaccurate: dict[Expr, float] = {}

    def of_figure(self, expression: Expr) -> float | None:
        """The mean of an expression that is never negative. Elimination gives all its digits."""
        value, error = self._mean_and_error(expression)
        if not value:
            return value
        if error > _PRINTED_ERROR * value:
            self.inaccurate[expression] = value
        if self._left_out > _UNSEEN_CUT * value:
            possible = self._solved.probabilities > 0
            error += self._left_out * self._chain.values(expression, possible)[possible].max()
        return estimate(value, error) if error else value

    def of_measure(self, expression: Expr) -> float:
        """The mean of any expression. Raises UndefinedError."""
        solved, chain = self._solved, self._chain
        errors = solved.error * solved.probabilities if solved.errors is None else solved.errors
        expanded = without_deadlock(chain, expression)
        if Deadlock() in leaves(expanded):
            sums = [self._sums(expanded, chain.states, solved.probabilities, errors)]
        else:
            pieces = chain.states.pieces(variables_in(expanded), solved.probabilities, errors)
            sums = [self._sums(expanded, states, *weights) for states, weights in pieces]
        value = math.fsum(part for part, _, _, _ in sums)
        # The errors of the probabilities add up to 0, so only the spread of the values counts.
        error = sum(spread + abs(centre - value) * errors for _, centre, spread, errors in sums)
        return estimate(value, error)

    def _sums(
        self, expression: Expr, states: States, chances: Floats, errors: Floats
    ) -> tuple[float, float, float, float]:
        """The states' part of the mean, their own mean, the error about it, and their errors."""
        possible = chances > 0
        column = self._chain.column if states is self._chain.states else states.column
        values = np.where(possible, states.evaluate(expression, column, possible), 0.0)
        part = float((values * chances).sum())
        centre = part / (float(chances.sum()) or 1.0)
        rounding = 8 * ROUNDING * (np.abs(values) @ chances)
        if (values != np.rint(values)).any():
            # A difference such as 1 - exp(-x) can have lost digits in each state.
            rounding += rounding_errors(expression, column, possible) @ chances
        return part, centre, float(np.abs(values - centre) @ errors + rounding), float(errors.sum())

    def marginal(self, station: str) -> Floats:
        return self.distribution.marginal(self._chain.rules.expand(Reading(station, "jobs")))

    def inaccurate_weights(self) -> Floats:
        """One weight for each state, whose mean changes if one of the inaccurate figures does."""
        possible, weights = self._solved.probabilities > 0, np.zeros(len(self._chain))
        least = min(self.inaccurate.values())
        for expression, value in self.inaccurate.items():
            values = self._chain.values(expression, possible)
            weights[possible] += values[possible] * (least / value)
        return weights

    @cached_property
    def _errors(self) -> Distribution:
        assert self._solved.errors is not None
        return self._chain.states.weighted(self._solved.errors)

    def _mean_and_error(self, expression: Expr) -> tuple[float | None, float]:
        chances, errors = self._solved.probabilities, self._solved.errors
        # A small chain is not marginalized, and one evaluation then serves both sums.
        at_once = errors is not None and len(chances) < MARGINALIZE_FROM
        if at_once or Deadlock() in leaves(expression):
            values = np.where(chances > 0, self._chain.values(expression, chances > 0), 0.0)
            error = 0.0 if errors is None else float(values @ errors)
            return float((values * chances).sum()), error
        expanded = self._chain.rules.expand(expression)
        value = self.distribution.mean(expanded)
        if not value or errors is None:
            return value, 0.0
        return value, self._errors.mean(expanded) or 0.0
