"""Jensen's uniformisation, with detection of a steady or quasi-stationary distribution."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from scipy.sparse import csr_array, diags_array

from tqdsl import _progress
from tqdsl.errors import LimitError
from tqdsl.numerics.arrays import Rates, Vector, exit_rates
from tqdsl.numerics.runtime.threads import halves, map_halves
from tqdsl.numerics.transient.poisson_weights import PoissonWeights

# A value below this share of the largest reward is held to the tolerance of one of that size.
NEGLIGIBLE = 1e-60

# Every state has a self-loop of at least this probability, so that the steps are aperiodic.
_LEAST_SELF_LOOP = 0.02
LEAST_BLOCK_STEPS, _MOST_BLOCK_STEPS = 8, 128
_BLOCK_CELLS = 1 << 21
# Work is counted in multiplications. A call from Python takes as long as this many.
_CALL_WORK = 6_000


@dataclass(frozen=True)
class TransientProblem:
    """The means of `rewards`, a column each and none negative, at `times` or summed up to them.

    The chain ends, and earns nothing more, at the rates `leak`. Of these, `escape` is the part
    that leads to states which were left out. `distributions` asks for the distributions too.
    """

    rates: Rates
    initial: Vector
    leak: Vector
    escape: Vector
    rewards: Vector
    times: Vector
    cumulative: bool
    distributions: bool
    tolerance: float

    @cached_property
    def exits(self) -> Vector:
        return exit_rates(self.rates) + self.leak

    @cached_property
    def step_rate(self) -> float:
        """The uniformisation rate: that of the Poisson process of steps."""
        rate = float(self.exits.max()) / (1 - _LEAST_SELF_LOOP)
        return rate or 1 / (float(self.times.max()) or 1)

    @cached_property
    def step(self) -> Rates:
        """The matrix of one step, row = from."""
        return csr_array(self.rates / self.step_rate + diags_array(1 - self.exits / self.step_rate))


@dataclass(frozen=True)
class Trajectory:
    """A row of `values`, and of `distributions`, for each time, and the chance to have escaped."""

    values: Vector
    distributions: Vector
    escaped: Vector
    solver: str


def uniformisation_work(problem: TransientProblem) -> float:
    """The multiplications up to the last time, if no steady state is detected before."""
    return (problem.step_rate * float(problem.times.max()) + 30) * _step_work(problem)


def _step_work(problem: TransientProblem) -> float:
    return float(problem.rates.nnz + 3 * len(problem.initial) + _CALL_WORK)


def uniformise(problem: TransientProblem, most_work: float = math.inf) -> Trajectory | None:
    """The answer, or None once more than the tolerance has escaped.

    Raises LimitError if the chain reaches neither steady state nor the last time in `most_work`.
    """
    powers = _PowerIteration(problem)
    while powers.pending:
        powers.advance()
        if powers.escaped.max() > problem.tolerance:
            return None
        if powers.pending and powers.steps * _step_work(problem) > most_work:
            raise LimitError(
                f"the chain is too stiff for this horizon: its {len(problem.initial):,} states "
                f"would take {powers.horizon:.2g} steps at the rate {problem.step_rate:.3g}, and "
                f"had not settled after {powers.steps:,}. Shorten the horizon, slow the fastest "
                "rates, or ask for a long-run figure."
            )
        _progress.advance("steps in time", powers.steps, powers.horizon)
    return Trajectory(powers.values, powers.distributions, powers.escaped, "uniformisation")


class _PowerIteration:
    """The distribution after `steps` steps is `mass` times `conditional`, which adds up to 1.

    Keeping the mass apart stops rounding from building up in it, and lets a quasi-stationary chain,
    which decays at a constant rate, count as steady.
    """

    def __init__(self, problem: TransientProblem) -> None:
        self.problem, states, times = problem, len(problem.initial), len(problem.times)
        backwards = csr_array(problem.step.T)
        self.halves = [backwards[begin:end] for begin, end in halves(states)]
        self.weights = [PoissonWeights(problem.step_rate * time) for time in problem.times.tolist()]
        self.horizon = max(weights.mean for weights in self.weights)
        self.pending = set(range(times))
        self.mass = float(problem.initial.sum())
        self.conditional = problem.initial / self.mass
        self.steps = 0
        self.earlier, self.earlier_steps = self.conditional, 0
        self.values = np.zeros((times, problem.rewards.shape[1]))
        self.distributions = np.zeros((times, states if problem.distributions else 0))
        self.escaped = np.zeros(times)
        self.largest = problem.rewards.max(axis=0)
        self.unit = 1 / problem.step_rate if problem.cumulative else 1.0
        losses = np.array([problem.leak, problem.escape]) / problem.step_rate
        self.columns = np.vstack([np.ones(states), losses, problem.rewards.T]).T
        rows = min(_MOST_BLOCK_STEPS, max(LEAST_BLOCK_STEPS, _BLOCK_CELLS // states))
        self.iterates = np.empty((rows + 1, states))
        self.block = self.iterates[:-1]

    def advance(self) -> None:
        block, vector = self.block, self.iterates[-1]
        block[0] = self.conditional
        for step in range(len(block)):
            map_halves(partial(self._step, step), len(vector))
        sums = block @ self.columns
        kept = self.mass * np.exp(np.cumsum(np.log1p(-sums[:, 1] / sums[:, 0])))
        scale = np.append(self.mass, kept[:-1]) / sums[:, 0]
        self._collect(sums * scale[:, None], scale)
        self.steps += len(block)
        self.mass, self.conditional = float(kept[-1]), vector / vector.sum()
        # Subnormal numbers would slow every step a hundredfold.
        self.conditional[self.conditional < 1e-150] = 0.0
        self.pending = {time for time in self.pending if not self._is_complete(time)}
        if self.pending and self.steps >= 1.125 * self.earlier_steps:
            if self._is_steady(block[-1] / sums[-1, 0]):
                self._extrapolate()
            self.earlier, self.earlier_steps = self.conditional, self.steps

    def _step(self, step: int, half: int, begin: int, end: int) -> None:
        self.iterates[step + 1, begin:end] = self.halves[half] @ self.iterates[step]

    def _collect(self, sums: Vector, scale: Vector) -> None:
        span, cumulative = (self.steps, self.steps + len(sums)), self.problem.cumulative
        ahead = [time for time in self.pending if self.weights[time].first >= span[1]]
        self.escaped[ahead] += sums[:, 2].sum()
        if cumulative:
            self.values[ahead] += self.unit * sums[:, 3:].sum(axis=0)
        for time in self.pending.difference(ahead):
            weights = self.weights[time].between(*span, cumulative)
            self.values[time] += self.unit * (weights @ sums[:, 3:])
            self.escaped[time] += self.weights[time].between(*span, True) @ sums[:, 2]
            if self.problem.distributions:
                self.distributions[time] += (weights * scale) @ self.block

    def _is_complete(self, time: int) -> bool:
        """Whether all later steps together can add no more than the tolerance."""
        weights, problem = self.weights[time], self.problem
        if self.steps < weights.mean and self.mass > NEGLIGIBLE**2:
            return False
        rest = self.mass * weights.remainder(self.steps, problem.cumulative)
        if problem.distributions and rest > NEGLIGIBLE:
            return False
        allowed = problem.tolerance / 100 * (self.values[time] + NEGLIGIBLE * self.largest)
        return bool((self.unit * rest * self.largest <= allowed).all())

    def _is_steady(self, previous: Vector) -> bool:
        """Whether `conditional` is proved to stay within the tolerance up to the last time.

        The change over n strides is at most n times that over one. So a stride of many steps bounds
        the change up to the horizon, and a single step bounds that within a stride.
        """
        stride = self.steps - self.earlier_steps
        ahead = max(self.weights[time].end for time in self.pending) - self.steps
        bounds = (self.earlier, ahead / stride + 1), (previous, min(stride, ahead))
        return all(self._drift_is_small(before, repeats, ahead) for before, repeats in bounds)

    def _drift_is_small(self, before: Vector, repeats: float, ahead: int) -> bool:
        """Whether `repeats` times the change since `before` is within the tolerance.

        A change that is small relative to each probability stays so in later steps. Of any excess,
        only the total mass is bounded.
        """
        problem, allowed = self.problem, self.problem.tolerance / (8 * max(repeats, 1))
        excess = float(np.maximum(abs(self.conditional - before) - allowed * before, 0).sum())
        _, decay, _, *means = self.conditional @ self.columns
        left = 1 / (1 + decay * ahead) if problem.cumulative else math.exp(-decay * ahead)
        if problem.distributions and excess > allowed * NEGLIGIBLE:
            return False
        least = left * np.array(means) + NEGLIGIBLE * self.largest
        return excess <= allowed and bool((excess * self.largest <= allowed * least).all())

    def _extrapolate(self) -> None:
        """Add all remaining steps in closed form, taking `conditional` to be constant."""
        _, decay, escape, *means = self.conditional @ self.columns
        for time in self.pending:
            weights = self.weights[time]
            rest = self.mass * weights.remainder(self.steps, self.problem.cumulative, decay)
            self.values[time] += self.unit * rest * np.array(means)
            self.escaped[time] += self.mass * weights.remainder(self.steps, True, decay) * escape
            if self.problem.distributions:
                self.distributions[time] += rest * self.conditional
        self.pending = set()
