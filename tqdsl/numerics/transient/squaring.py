"""A small chain over any horizon, by scaling and squaring its transition matrix.

No step subtracts, and each square is made stochastic again. So rounding grows with the number of
squarings, the logarithm of the horizon, and rates that lie far apart do no harm.
"""

from __future__ import annotations

import math

import numpy as np

from tqdsl import _progress
from tqdsl.numerics.arrays import Vector
from tqdsl.numerics.transient.poisson_weights import PoissonWeights
from tqdsl.numerics.transient.uniformisation import Trajectory, TransientProblem

MOST_STATES = 4_000
# The base matrix spans at most one step on average, and 30 steps have a probability below 1e-32.
TERMS = 30
# A dense product does this many multiplications in the time that a sparse one takes for one.
DENSE_SPEEDUP = 15


def squaring_work(problem: TransientProblem) -> float:
    """What `by_squaring` takes, in the units of `uniformisation_work`."""
    states, steps = len(problem.initial), problem.step_rate * float(problem.times.max())
    # Over few steps, the paths that the base matrix leaves out could be all that reach a state.
    if states > MOST_STATES or steps < states:
        return math.inf
    series = TERMS * states * (problem.rates.nnz + 6 * states)
    return float(series + math.log2(steps) * states**3 / DENSE_SPEEDUP + 1e6)


def by_squaring(problem: TransientProblem) -> Trajectory:
    """Write each time as a remainder plus powers of two, and apply the matrix of each power."""
    states, span = len(problem.initial), 2.0 ** -math.ceil(math.log2(problem.step_rate))
    # Two more states hold what has leaked and what has escaped.
    rewards = np.vstack([problem.rewards, np.zeros((2, problem.rewards.shape[1]))])
    counts = [int(time // span) for time in problem.times.tolist()]
    rows, totals = _remainders(problem, problem.times % span, rewards)
    matrix, earned = _base_matrix(problem, span, rewards)
    levels = max(counts).bit_length()
    for level in range(levels):
        if level:
            earned = earned + matrix @ earned
            matrix = stochastic(matrix @ matrix)
        chosen = [time for time, count in enumerate(counts) if count >> level & 1]
        totals[chosen] += rows[chosen] @ earned
        rows[chosen] = rows[chosen] @ matrix
        _progress.advance("squaring", level + 1, levels)
    values = totals if problem.cumulative else rows @ rewards
    return Trajectory(values, rows[:, : states * problem.distributions], rows[:, -1], "squaring")


def _stepped(problem: TransientProblem, rows: Vector) -> Vector:
    losses = np.column_stack([problem.leak - problem.escape, problem.escape]) / problem.step_rate
    inside = rows[:, :-2]
    return np.hstack([inside @ problem.step, rows[:, -2:] + inside @ losses])


def _remainders(problem: TransientProblem, times: Vector, rewards: Vector) -> tuple[Vector, Vector]:
    """The distributions at `times`, each under one mean step, and the rewards earned until then."""
    powers = [np.append(problem.initial, [0, 0])[None]]
    while len(powers) < TERMS:
        powers.append(_stepped(problem, powers[-1]))
    laws = [PoissonWeights(problem.step_rate * time) for time in times.tolist()]
    at, until = (
        np.array([law.between(0, TERMS, cumulative) for law in laws]) @ np.vstack(powers)
        for cumulative in (False, True)
    )
    return at, until @ rewards / problem.step_rate


def _base_matrix(problem: TransientProblem, span: float, rewards: Vector) -> tuple[Vector, Vector]:
    """The transition probabilities over `span`, and what each state earns in it."""
    law, power = PoissonWeights(problem.step_rate * span), np.eye(len(rewards))
    matrix, earned = np.zeros_like(power), np.zeros_like(rewards)
    for at, until in zip(law.between(0, TERMS, False), law.between(0, TERMS, True), strict=True):
        matrix += at * power
        earned += until / problem.step_rate * (power @ rewards)
        power = _stepped(problem, power)
    return stochastic(matrix), earned


def stochastic(matrix: Vector) -> Vector:
    # A product of smaller numbers would be subnormal, and slow.
    matrix[matrix < 1e-150] = 0.0
    return np.asarray(matrix / matrix.sum(axis=1, keepdims=True))
