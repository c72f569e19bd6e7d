"""Transient means, cumulative rewards and time-bounded reachability, by the cheapest method."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import csc_array, csr_array, diags_array, eye_array, tril, triu

from tqdsl.errors import LimitError
from tqdsl.numerics.arrays import Indices, Mask, Rates, Vector, sub_chain
from tqdsl.numerics.graph.reachability import can_reach, reachable
from tqdsl.numerics.transient.squaring import by_squaring, squaring_work
from tqdsl.numerics.transient.uniformisation import (
    NEGLIGIBLE,
    Trajectory,
    TransientProblem,
    uniformisation_work,
    uniformise,
)

# Rounding alone comes close to this.
FINEST_TOLERANCE = 1e-12

_FIRST_PROJECTION, _GROWTH, _SWEEPS = 500, 3, 4
# Uniformisation that needs more work than the first must reach steady state within the second.
_MOST_WORK, _MOST_WORK_TO_CONVERGE = 1e12, 3e10
# Multiplications in a second, and the share of a budget that is staked on reaching steady state.
_WORK_A_SECOND, _SHARE_TO_CONVERGE = 1e9, 0.1


def evolve(
    rates: Rates,
    initial: Vector,
    rewards: Vector,
    times: ArrayLike,
    *,
    cumulative: bool = False,
    leak: Vector | None = None,
    distributions: bool = False,
    tolerance: float = 1e-9,
    seconds: float = math.inf,
) -> Trajectory:
    """The mean of each column of `rewards` at each time, or its integral up to it.

    The chain ends at the rates `leak`. The error of a value is at most `tolerance` times the same
    value for the reward's magnitude. Raises LimitError for a large chain that is too stiff, or
    that is estimated to take more than `seconds`.
    """
    signed = np.flatnonzero((rewards < 0).any(axis=0))
    none = np.zeros(len(initial))
    problem = TransientProblem(
        rates,
        initial,
        none if leak is None else leak,
        none,
        np.hstack([np.maximum(rewards, 0), np.maximum(-rewards[:, signed], 0)]),
        np.asarray(times, dtype=float),
        cumulative,
        distributions,
        max(tolerance, FINEST_TOLERANCE),
    )
    if not math.isfinite(problem.step_rate * float(problem.times.max()) * 4):
        raise LimitError("the horizon times the fastest rate is past the machine's numbers.")
    trajectory = _by_projection(problem, seconds) or _by_cheaper_method(problem, seconds)
    assert trajectory is not None, "nothing escapes from the whole chain"
    values = trajectory.values[:, : rewards.shape[1]]
    values[:, signed] -= trajectory.values[:, rewards.shape[1] :]
    return replace(trajectory, values=values)


def reach_within(
    rates: Rates,
    initial: Vector,
    target: Mask,
    avoid: Mask,
    times: ArrayLike,
    *,
    tolerance: float = 1e-9,
    seconds: float = math.inf,
) -> Vector:
    """For each time, the probability of entering `target` by then, and not `avoid` before."""
    stop = target | ~can_reach(rates, target, avoid)
    entering = rates @ target.astype(float)
    entered = total_within(
        rates, initial, entering, stop, times, tolerance=tolerance, seconds=seconds
    )
    return np.asarray(np.minimum(initial[target].sum() + entered, 1.0))


def total_within(
    rates: Rates,
    initial: Vector,
    reward: Vector,
    stop: Mask,
    times: ArrayLike,
    *,
    tolerance: float = 1e-9,
    seconds: float = math.inf,
) -> Vector:
    """For each time, the mean integral of `reward` up to it, or until `stop` if that is sooner."""
    live = np.flatnonzero(reachable(rates, initial > 0, stop) & ~stop)
    if not len(live):
        return np.zeros(np.shape(times))
    return evolve(
        sub_chain(rates, live),
        initial[live],
        reward[live, None],
        times,
        cumulative=True,
        leak=(rates @ stop.astype(float))[live],
        tolerance=tolerance,
        seconds=seconds,
    ).values[:, 0]


def _by_cheaper_method(problem: TransientProblem, seconds: float) -> Trajectory | None:
    """Solve by uniformisation or by squaring. None if too much probability escapes."""
    work, squaring = uniformisation_work(problem), squaring_work(problem)
    allowed = min(_MOST_WORK, seconds * _WORK_A_SECOND)
    if min(work, squaring) > allowed:
        return uniformise(problem, min(_MOST_WORK_TO_CONVERGE, _SHARE_TO_CONVERGE * allowed))
    if work <= squaring:
        return uniformise(problem)
    try:
        # Uniformisation often ends long before the horizon, by steady state or by escape.
        return uniformise(problem, squaring / 4)
    except LimitError:
        return by_squaring(problem)


def _by_projection(problem: TransientProblem, seconds: float) -> Trajectory | None:
    """Munsky and Khammash's finite state projection: solve on the likeliest states alone.

    Their number grows until too little probability escapes to matter. None if that takes too many.
    """
    size = max(_FIRST_PROJECTION, int(np.count_nonzero(problem.initial)))
    if problem.distributions or size * _GROWTH > len(problem.initial):
        return None
    likeliest = np.argsort(-_visits(problem), kind="stable")
    spans = problem.times if problem.cumulative else np.ones(len(problem.times))
    most = np.outer(spans, problem.rewards.max(axis=0))
    while size * _GROWTH <= len(problem.initial):
        trajectory = _by_cheaper_method(_restricted(problem, np.sort(likeliest[:size])), seconds)
        if trajectory is not None:
            allowed = problem.tolerance / 2 * (trajectory.values + NEGLIGIBLE * most)
            if (trajectory.escaped[:, None] * most <= allowed).all():
                return trajectory
        size *= _GROWTH
    return None


def _visits(problem: TransientProblem) -> Vector:
    """A rough count of the visits to each state, by a few sweeps outwards from the start.

    It only ranks the states, so it decides the work and never the answer.
    """
    from scipy.sparse.linalg import spsolve_triangular

    exits = np.where(problem.exits > 0, problem.exits, 1.0)
    jumps = csr_array((diags_array(1 / exits) @ problem.rates).T)
    outwards, back = csc_array(eye_array(len(exits)) - tril(jumps)), triu(jumps, format="csr")
    visits = np.zeros(len(exits))
    for _ in range(_SWEEPS):
        visits = spsolve_triangular(outwards, problem.initial + back @ visits, unit_diagonal=True)
    return np.where(problem.initial > 0, math.inf, visits)


def _restricted(problem: TransientProblem, states: Indices) -> TransientProblem:
    rows, outside = problem.rates[states], np.ones(len(problem.initial))
    outside[states] = 0
    escape = rows @ outside
    return replace(
        problem,
        rates=rows[:, states],
        initial=problem.initial[states],
        leak=problem.leak[states] + escape,
        escape=escape,
        rewards=problem.rewards[states],
    )
