"""Munsky and Khammash's finite state projection: solve on the likeliest states alone.

A run is true to the whole chain until it leaves those states. So the probability of leaving them,
times the most that a run can earn, is a proved bound on what the projection drops.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from tqdsl.numerics.arrays import Indices, Vector
from tqdsl.numerics.transient.stepping import is_stored
from tqdsl.numerics.transient.uniformisation import (
    NEGLIGIBLE,
    Trajectory,
    TransientProblem,
    uniformisation_work,
)

# A visit at the horizon counts e to this power times less than one at the start.
DISCOUNT = 4.0
# The visits are rough, so a projection aims this far below what it may drop. A larger one costs
# far less than a second solve.
FIRST_MARGIN, _FURTHER_MARGIN = 1e-2, 1e-4
_FEWEST_STATES, _MOST_SHARE = 200, 0.6
# Ranking the states takes about as long as so many steps, or so many estimated nanoseconds.
_FEWEST_STEPS, _LEAST_WORK = 300, 5e7


def sweeps_for(steps: float) -> int:
    """The sweeps that take a small part of the time of so many steps."""
    return int(min(max(steps / 200, 3), 60))


def may_drop(tolerance: float, sizes: Vector, most: Vector) -> Vector:
    """The probability that may escape, where values have these `sizes` and can reach `most`."""
    shares = np.divide(sizes, most, out=np.full(np.shape(most), np.inf), where=most > 0)
    return np.asarray(tolerance / 2 * (shares + NEGLIGIBLE))


def next_margin(margin: float, excess: float | None) -> float:
    """The margin after `excess` times too much has escaped; None if the solve gave up."""
    return margin * (_FURTHER_MARGIN if excess is None else 0.01 / excess)


def by_projection(
    problem: TransientProblem, solve: Callable[[TransientProblem], Trajectory | None]
) -> Trajectory | None:
    """The answer of `solve` on the fewest states that are found to do. None if that is most."""
    states = len(problem.initial)
    if not _is_promising(problem):
        return None
    visits, guesses = _visits_and_means(problem)
    unlikeliest = np.argsort(visits)
    dropped, largest = np.cumsum(visits[unlikeliest]), problem.rewards.max(axis=0)
    aim = float(may_drop(problem.tolerance, guesses, largest).min(initial=1.0))
    spans = problem.times if problem.cumulative else np.ones(len(problem.times))
    margin, size = FIRST_MARGIN, _FEWEST_STATES // 2
    while True:
        size = max(2 * size, states - int(np.searchsorted(dropped, margin * aim)))
        if size > _MOST_SHARE * states:
            return None
        excess = None
        if found := solve(_restricted(problem, np.sort(unlikeliest[-size:]))):
            allowed = may_drop(problem.tolerance, found.values, np.outer(spans, largest))
            if (excess := float((found.escaped[:, None] / allowed).max(initial=0))) <= 1:
                return found
        margin = next_margin(margin, excess)


def _is_promising(problem: TransientProblem) -> bool:
    if problem.distributions or not is_stored(problem.rates):
        return False
    return problem.mean_steps > _FEWEST_STEPS and uniformisation_work(problem) > _LEAST_WORK


def _visits_and_means(problem: TransientProblem) -> tuple[Vector, Vector]:
    """The visits, which are infinite at the start, and the rough mean of each reward."""
    from tqdsl.numerics.transient.visits import visits_of

    discount = DISCOUNT / float(problem.times.max())
    leaving, least = problem.exits + discount, NEGLIGIBLE**2
    sweeps = sweeps_for(problem.mean_steps)
    visits = visits_of(problem.rates, problem.initial, leaving, least, sweeps)
    means = np.einsum("i,ij->j", visits * discount / leaving, problem.rewards)
    return np.where(problem.initial > 0, np.inf, visits), means


def _restricted(problem: TransientProblem, states: Indices) -> TransientProblem:
    outside = np.ones(len(problem.initial))
    outside[states] = 0
    escape = problem.rates @ outside
    return replace(problem, leak=problem.leak + escape, escape=escape).on(states)
