"""Slopes of a simulated figure, from pairs of runs with common random numbers.

The two runs of a pair have the same seed, so much of their noise cancels in their difference.
Pairs with different seeds are independent, and give Student's interval.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from fractions import Fraction

import numpy as np

from tqdsl import _progress
from tqdsl.compiler.arrays import Floats
from tqdsl.errors import Caveat, Concern, LimitError, ModelError, UnstableError
from tqdsl.model.expressions.operators import Exact, exact
from tqdsl.model.expressions.rounding import estimate
from tqdsl.solvers.options import Options
from tqdsl.solvers.results.result import Result
from tqdsl.solvers.simulation.statistics import half_width
from tqdsl.studies.sensitivity.gradients import Gradient
from tqdsl.symbolic.question import Question

# A smaller step would drown in noise, and over a larger one the figure would bend.
STEP = Fraction(1, 40)
# The fewer pairs are for a budget of which the usual ones would spend over half on setting up.
_PAIRS, _FEWER_PAIRS = 8, 4
_FIRST_PRECISION = 0.02
# The slopes are sought to this multiple of the precision, relative to the largest effect.
_LOOSER = 15
# The budget counts runs and events, and not seconds, so that every machine gives the same answer.
_EVENTS_A_SECOND, _SECONDS_A_RUN, _SECONDS_A_STATION = 5e6, 0.04, 0.015
_LEAST_EVENTS, _MOST_EVENTS = 50_000, 10**12
# The share of the budget for the run that gives the figure itself.
_FOR_VALUE = 0.2

Solve = Callable[[Question, Options], tuple[float, Result]]


class PairedRuns:
    """`perturbed` gives the `question` with one of the `free` parameters at another value.

    Raises LimitError if the budget does not allow even the shortest runs.
    """

    def __init__(
        self,
        question: Question,
        free: Mapping[str, Exact],
        perturbed: Callable[[str, Exact], Question],
        solve: Solve,
        options: Options,
    ) -> None:
        self._question, self._free, self._perturbed = question, free, perturbed
        self._solve, self._options = solve, options
        self._setting_up = _SECONDS_A_RUN + _SECONDS_A_STATION * len(question.network.stations)
        self._events, self._left = 0, (1 - _FOR_VALUE) * options.budget
        a_pair_each = 2 * len(free) * (self._setting_up + _LEAST_EVENTS / _EVENTS_A_SECOND)
        self._pairs = _PAIRS if _PAIRS * a_pair_each <= self._left / 2 else _FEWER_PAIRS
        if (least := self._pairs * a_pair_each) > self._left:
            raise LimitError(
                f"simulated derivatives by {len(free):,} parameters would take about "
                f"{math.ceil(least / (1 - _FOR_VALUE)):,} s, past the {options.budget:g} s that "
                "--budget allows. Raise --budget."
            )

    def gradient(self, method: str) -> Gradient:
        """Each slope has the half-width of its 95% interval as its error.

        The runs grow until the slopes are precise, or the next round would pass the budget.
        """
        for_value = replace(self._options, budget=_FOR_VALUE * self._options.budget)
        value, result = self._solve(self._question, for_value)
        precision, warnings = _FIRST_PRECISION, result.warnings
        while True:
            changes, next_cost = self._round(precision)
            if self._are_precise(changes.values()) or precision <= self._options.precision / 4:
                break
            if next_cost > self._left:
                text = "--budget ended the runs before the derivatives were as precise as asked."
                warnings += (Caveat(Concern.ACCURACY, text),)
                break
            precision /= 2
        slopes = {n: None if c is None else self._slope(n, c) for n, c in changes.items()}
        return Gradient(method, value, slopes, None, warnings, exact=False)

    def _round(self, precision: float) -> tuple[dict[str, Floats | None], float]:
        """The changes by each parameter, and the seconds that twice the precision would take."""
        runs, self._events = 2 * self._pairs * max(len(self._free), 1), 0
        seconds = self._left / runs
        most = int(min((seconds - self._setting_up) * _EVENTS_A_SECOND, _MOST_EVENTS))
        most = min(max(most, _LEAST_EVENTS), self._options.max_events or _MOST_EVENTS)
        options = replace(self._options, precision=precision, budget=seconds, max_events=most)
        changes = {name: self._changes(name, options) for name in self._free}
        setting_up, running = runs * self._setting_up, self._events / _EVENTS_A_SECOND
        self._left -= setting_up + running
        return changes, setting_up + 4 * running

    def _are_precise(self, changes: Iterable[Floats | None]) -> bool:
        known = [one for one in changes if one is not None]
        largest = max((abs(one.mean()) for one in known), default=0.0)
        widest = max((float(half_width(one)) for one in known), default=0.0)
        return bool(widest <= _LOOSER * self._options.precision * largest)

    def _step(self, name: str) -> Exact:
        return exact(STEP * (abs(Fraction(self._free[name])) or 1))

    def _slope(self, name: str, changes: Floats) -> float:
        slopes = changes / float(2 * self._step(name))
        slope, width = float(slopes.mean()), float(half_width(slopes))
        # A slope within its error becomes 0, and the interval about 0 has to reach as far.
        return estimate(slope, width if abs(slope) > width else width + abs(slope))

    def _changes(self, name: str, options: Options) -> Floats | None:
        """The figure above less that below, in each pair; None at the edge of the range."""
        _progress.advance("derivatives", list(self._free).index(name), len(self._free))
        at, step = self._free[name], self._step(name)
        try:
            below, above = (self._perturbed(name, exact(at + s * step)) for s in (-1, 1))
            seeds = ((options.seed + 1) * _PAIRS + pair for pair in range(self._pairs))
            seeded = (replace(options, seed=seed) for seed in seeds)
            return np.array([self._run(above, own) - self._run(below, own) for own in seeded])
        except (ModelError, UnstableError):
            return None

    def _run(self, question: Question, options: Options) -> float:
        with _progress.watched_by(None):
            value, result = self._solve(question, options)
        self._events += result.details["events"]
        return float(value)
