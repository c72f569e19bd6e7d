"""Slopes of a simulated figure, from pairs of runs with common random numbers.

The two runs of a pair have the same seed, so much of their noise cancels in their difference.
Pairs with different seeds are independent, and give Student's interval.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from fractions import Fraction

import numpy as np

from tqdsl import _progress
from tqdsl.errors import ModelError, UnstableError
from tqdsl.model.expressions.operators import Exact, exact
from tqdsl.model.expressions.rounding import estimate
from tqdsl.solvers.options import Options
from tqdsl.solvers.results.result import Result
from tqdsl.solvers.simulation.statistics import half_width
from tqdsl.symbolic.question import Question

# A smaller step would drown in noise, and over a larger one the figure would bend.
STEP = Fraction(1, 40)
_PAIRS = 8
_FIRST_PRECISION = 0.02
# The slopes are sought to this multiple of the precision, relative to the largest effect.
_LOOSER = 15
# The budget counts events and not seconds, so that every machine gives the same answer.
_EVENTS_A_SECOND = 5e6

Solve = Callable[[Question, Options], tuple[float, Result]]


class PairedRuns:
    """`perturbed` gives the question with one of the `free` parameters at another value."""

    def __init__(
        self,
        free: Mapping[str, Exact],
        perturbed: Callable[[str, Exact], Question],
        solve: Solve,
        options: Options,
    ) -> None:
        self._free, self._perturbed, self._solve, self._options = free, perturbed, solve, options
        self._events = 0

    def slopes(self) -> dict[str, float | None]:
        """Each slope with the half-width of its 95% interval as its error.

        The runs grow until the slopes are precise, or the next round would pass the budget.
        """
        precision, allowed = _FIRST_PRECISION, self._options.budget * _EVENTS_A_SECOND
        while True:
            spent = self._events
            changes = {name: self._changes(name, precision) for name in self._free}
            known = [one for one in changes.values() if one is not None]
            largest = max((abs(one.mean()) for one in known), default=0.0)
            widest = max((float(half_width(one)) for one in known), default=0.0)
            is_precise = widest <= _LOOSER * self._options.precision * largest
            is_last = precision <= self._options.precision / 4
            if is_precise or is_last or self._events + 4 * (self._events - spent) > allowed:
                return {n: None if c is None else self._slope(n, c) for n, c in changes.items()}
            precision /= 2

    def _step(self, name: str) -> Exact:
        return exact(STEP * (abs(Fraction(self._free[name])) or 1))

    def _slope(self, name: str, changes: np.ndarray) -> float:
        slopes = changes / float(2 * self._step(name))
        slope, width = float(slopes.mean()), float(half_width(slopes))
        # A slope within its error becomes 0, and the interval about 0 has to reach as far.
        return estimate(slope, width if abs(slope) > width else width + abs(slope))

    def _changes(self, name: str, precision: float) -> np.ndarray | None:
        """The figure above less that below, in each pair; None at the edge of the range."""
        _progress.advance("derivatives", list(self._free).index(name), len(self._free))
        at, step = self._free[name], self._step(name)
        try:
            below, above = (self._perturbed(name, exact(at + s * step)) for s in (-1, 1))
            return np.array(
                [
                    self._run(above, n, precision) - self._run(below, n, precision)
                    for n in range(_PAIRS)
                ]
            )
        except (ModelError, UnstableError):
            return None

    def _run(self, question: Question, pair: int, precision: float) -> float:
        seed = (self._options.seed + 1) * _PAIRS + pair
        with _progress.watched_by(None):
            value, result = self._solve(
                question, replace(self._options, seed=seed, precision=precision)
            )
        self._events += result.details["events"]
        return float(value)
