"""Runs of a line with common random numbers, which tell designs apart far below their own noise.

Runs of the same length and seed draw the same times at each station, whatever its buffer, speed or
repair time. So replication n of one design pairs with replication n of another.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np

from tqdsl._records import record
from tqdsl.compiler.arrays import Floats
from tqdsl.errors import Caveat
from tqdsl.solvers import line_simulation
from tqdsl.solvers.method import Problem
from tqdsl.solvers.overload import check_loads
from tqdsl.solvers.simulation.statistics import mean_without

METHOD = line_simulation.METHOD


def applies(problem: Problem) -> bool:
    return METHOD.refusal(problem) is None and METHOD.gives_measures(problem)


def least_jobs(problem: Problem) -> int:
    """The jobs of the shortest replication that can outlast its start."""
    from tqdsl.solvers.line_simulation.estimation import fewest_jobs

    return fewest_jobs(problem)


def settling(problem: Problem, seconds: float) -> tuple[int, tuple[Caveat, ...]]:
    """The jobs of a replication that does outlast its start, as a run within `seconds` finds them.

    There is a warning if that run was too short. Raises UnstableError where a queue keeps growing.
    """
    from tqdsl.solvers.line_simulation.estimation import settling_jobs

    check_loads(problem)
    return settling_jobs(Problem(problem.network, replace(problem.options, budget=seconds)))


def seconds_for(problem: Problem, jobs: int) -> float:
    """The estimated time of `Replications.of(problem, jobs)`."""
    from tqdsl.solvers.line_simulation.estimation import seconds_of

    return seconds_of(problem, jobs)


@record(eq=False)
class Replications:
    """Each figure and measure, as a jackknife pseudo-value for each replication."""

    figures: Mapping[str, Floats]

    @staticmethod
    def of(problem: Problem, jobs: int) -> Replications:
        from tqdsl.solvers.line_simulation.estimation import replicate

        check_loads(problem)
        return Replications(replicate(problem, jobs))

    @property
    def means(self) -> dict[str, float | None]:
        means = np.mean(list(self.figures.values()), axis=1)
        return dict(zip(self.figures, means.tolist(), strict=True))

    def samples(self, value: Callable[[Callable[[str], float | None]], float | None]) -> Floats:
        """The pseudo-values of a function of the figures, whose mean is its value.

        `value` is given the way to look a figure up. The samples are NaN where it has none.
        """
        count = len(next(iter(self.figures.values())))

        def without(left_out: int | None) -> float:
            def figure(name: str) -> float | None:
                values = self.figures.get(name)
                return None if values is None else float(mean_without(values, left_out))

            try:
                found = value(figure)
            except ArithmeticError:
                return math.nan
            return math.nan if found is None else float(found)

        parts = np.array([without(number) for number in range(count)])
        return np.asarray(without(None) + (count - 1) * (parts.mean() - parts))
