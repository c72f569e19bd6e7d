"""Means under a distribution that is held level by level.

Within a run most expressions do not read the level, or are linear in it. Their means then come
from two sums a phase, however many levels there are.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cache, cached_property
from typing import Protocol

import numpy as np

from tqdsl._records import record
from tqdsl.compiler.arrays import Floats
from tqdsl.compiler.statespace.distribution import Distribution
from tqdsl.model.expressions.intervals import Box
from tqdsl.model.expressions.rounding import error_of, estimate
from tqdsl.model.expressions.tree import ZERO, Deadlock, Expr, Reading, apply, substitute
from tqdsl.model.network import Network
from tqdsl.model.rules import RuleSystem
from tqdsl.solvers.levels.level_runs import LevelRun, values_in
from tqdsl.solvers.results.accuracy import DIRECT_ERROR, float_sum
from tqdsl.solvers.results.figures import result_from_means
from tqdsl.solvers.results.measures import long_run_only, with_measures
from tqdsl.solvers.results.result import Result

_MIN_STATES_TO_SUMMARISE = 500
# A smaller relative error does not reach the digits that are printed.
_UNSEEN_ERROR = 1e-9
_SMALL_MEAN = 1e-4


class StateSubset(Protocol):
    """Some of the states with their probabilities. A method returns None if it has no answer."""

    def mean(self, expression: Expr) -> float | None: ...

    def marginal(self, expression: Expr) -> Floats | None: ...


@record(eq=False)
class RunSubset:
    """The probabilities of a run's levels from its level `begin` on, a row for each."""

    run: LevelRun
    begin: int
    probabilities: Floats

    def mean(self, expression: Expr) -> float | None:
        simple = self._box.simplified(expression)
        return (self._ends if self._box.degree(simple) <= 1 else self.states).mean(simple)

    def marginal(self, expression: Expr) -> Floats:
        run, box, count = self.run, self._box, len(self.probabilities)
        simple = box.simplified(expression)
        if not box.reads_level(simple):
            return self._ends.marginal(simple)
        if not box.shifts(simple):
            return self.states.marginal(simple)
        lowest = values_in(simple, run.axis.names, self._ends.coordinates[: run.width]).astype(int)
        stride = run.axis.stride
        span = (count - 1) * stride + 1
        probabilities = np.zeros(lowest.max() + span)
        for value in np.unique(lowest):
            probabilities[value : value + span : stride] += self.probabilities @ (lowest == value)
        return probabilities

    @cached_property
    def states(self) -> Distribution:
        levels = self.begin + np.arange(len(self.probabilities))
        return self.run.distribution(levels, self.probabilities)

    @property
    def _box(self) -> Box:
        return self.run.box(self.begin, self.begin + len(self.probabilities) - 1)

    @cached_property
    def _ends(self) -> Distribution:
        """Two-level summary that keeps the mean of every function linear in the level.

        Each level's probability is split between the first and the last by linear interpolation.
        """
        count = len(self.probabilities)
        position = np.linspace(0, 1, count)
        sums = [(1 - position) @ self.probabilities, position @ self.probabilities]
        return self.run.distribution(self.begin + np.array([0, count - 1]), np.array(sums))


def whole_distribution(runs: Sequence[LevelRun], probabilities: Sequence[Floats]) -> Distribution:
    coordinates = np.concatenate([run.coordinates(np.arange(run.count)) for run in runs])
    flat = np.concatenate([rows.ravel() for rows in probabilities])
    return Distribution(runs[0].axis.names, coordinates, flat)


def parts_of(runs: Sequence[LevelRun], probabilities: Sequence[Floats]) -> list[StateSubset]:
    """A part for each long run, without its ends of probability 0, and one for all short runs."""
    parts: list[StateSubset] = []
    short: dict[LevelRun, Floats] = {}
    for run, rows in zip(runs, probabilities, strict=True):
        if run.count == 1 or rows.size < _MIN_STATES_TO_SUMMARISE:
            short[run] = rows
        elif (possible := rows @ np.ones(run.width) > 0).any():
            begin, end = int(possible.argmax()), run.count - int(possible[::-1].argmax())
            parts.append(RunSubset(run, begin, rows[begin:end]))
    return [whole_distribution(list(short), list(short.values())), *parts]


def sum_tables(tables: Sequence[Floats | None]) -> Floats | None:
    """The sum of tables of different lengths; None if one is missing."""
    known = [table for table in tables if table is not None]
    whole = np.zeros(max(map(len, known), default=0))
    for table in known:
        whole[: len(table)] += table
    return whole if len(known) == len(tables) else None


def result_from_parts(
    network: Network, rules: RuleSystem, method: str, parts: Sequence[StateSubset], error: float
) -> Result:
    """The figures and measures of a chain that cannot deadlock, to the relative `error`."""

    @cache
    def mean_of_variables(expression: Expr) -> float | None:
        means = [part.mean(expression) for part in parts]
        return None if None in means else float_sum([mean for mean in means if mean is not None])

    def mean(expression: Expr) -> float | None:
        alive = substitute(expression, lambda leaf: ZERO if leaf == Deadlock() else leaf)
        return mean_of_variables(rules.expand(alive))

    def marginal(name: str) -> Floats | None:
        most, jobs = network.most_jobs(name) or 0, rules.expand(Reading(name, "jobs"))
        padding = np.zeros(most + 1 if most == network.stations[name].capacity else 1)
        return sum_tables([padding, *(part.marginal(jobs) for part in parts)])

    def of_figure(expression: Expr) -> float | None:
        value = mean(expression)
        if value is None or (bound := error_of(value) + error * value) <= _UNSEEN_ERROR * value:
            return value and float(value)
        return estimate(value, bound)

    def of_measure(expression: Expr) -> float | None:
        if not (value := mean(expression)):
            return value
        # A small mean may be what is left of large terms of both signs.
        size = mean(apply("abs", expression)) if abs(value) < _SMALL_MEAN else None
        return estimate(value, error_of(value) + max(error, DIRECT_ERROR) * (size or abs(value)))

    result = replace(
        result_from_means(network, rules, method, True, of_figure, marginal), error=error
    )
    return with_measures(result, network, long_run_only(of_measure))
