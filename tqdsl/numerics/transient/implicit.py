"""Implicit steps for a stiff chain, by Laguerre's series in the resolvent, with a proved bound.

With R = (I - hQ)^-1 and v(k) = y (I - R)^k, the series y exp(xhQ) = sum of L(k, x) v(k) R converges
fast once the modes quicker than 1 / h have died away. So h can double as the time does, and the
work grows with the logarithm of the horizon, whatever the fastest rate.

The first m terms start from y - v(m), and miss Kolmogorov's equation by L'(m, x) v(m). Their error
is therefore as if at most |v(m)|, times 1 + the variation of L(m), had been added to the states.
What that can be worth later is bounded state by state, so a small probability keeps its digits.
An answer is given only if the sum of these bounds is within the tolerance.
"""

from __future__ import annotations

import math
from functools import cache

import numpy as np
from numpy.typing import ArrayLike

from tqdsl import _progress
from tqdsl.errors import LimitError
from tqdsl.numerics.arrays import Vector, sources, sums_by
from tqdsl.numerics.direct.resolvent import Resolvent, resolvent
from tqdsl.numerics.transient.poisson_weights import PoissonWeights
from tqdsl.numerics.transient.stepping import is_stored, stepper
from tqdsl.numerics.transient.uniformisation import NEGLIGIBLE, Trajectory, TransientProblem

# Uniformisation takes about so many steps first, in which the quickest modes die away.
_FIRST_STEPS = 256
# A step spans this many times h. It loses a factor of about exp(x / 2) to cancellation.
_SPAN = 8.0
# h is at most this share of the time so far, unless the chain has settled.
_SHARE = 1 / 16
# With fewer terms than these the chain has settled, or h may grow. Past the last, h is halved.
_FEW_TERMS, _USUAL_TERMS, _MOST_TERMS = 8, 26, 48
# A series ends where a term is this small beside what the chain is still worth. The chance of
# escape is itself a bound, and needs fewer digits.
_NEAR_ROUNDING, _ROUGH = 4e-15, 1e-5
_ROUNDING = 2 * np.finfo(float).eps
# The bounds on rounding alone add up to about this.
_FINEST_PROVED = 2e-11
# What a state is worth is bounded at these discounts over the horizon. The higher one is tighter
# where it takes several rare events to earn anything. Times within a factor share their bounds.
_DISCOUNTS, _NEAR_TIMES = (1, 8), 1.3
# In estimated nanoseconds: the calls of a term, and its passes over each state.
_CALL_WORK, _STATE_WORK = 30_000, 12
_TERMS_A_DOUBLING, _MOST_ENTRIES = 45, 5e7


def implicit_steps(problem: TransientProblem, most_work: float) -> ImplicitSteps | None:
    """The solver, or None if it does not apply or is expected to take more than `most_work`."""
    if problem.distributions or not is_stored(problem.rates):
        return None
    if problem.mean_steps < _FIRST_STEPS or problem.tolerance < _FINEST_PROVED:
        return None
    doublings = math.log2(problem.mean_steps / _FIRST_STEPS) + 2
    each = most_work / doublings
    entries = (each / _TERMS_A_DOUBLING - _CALL_WORK - _STATE_WORK * len(problem.initial)) / 2
    if entries < problem.rates.nnz:
        return None
    factors = resolvent(problem.rates, problem.leak, each, min(entries, _MOST_ENTRIES))
    if factors is None:
        return None
    steps = ImplicitSteps(problem.on(factors.order), factors, doublings, most_work)
    return steps if steps.work <= most_work else None


def _horizons(times: Vector) -> Vector:
    """For each time, one that is at most a little later, which near times share."""
    horizons, horizon = np.empty(len(times)), math.inf
    for k in np.argsort(-times).tolist():
        horizon = horizons[k] = times[k] if 0 < _NEAR_TIMES * times[k] < horizon else horizon
    return horizons


def _laguerre(terms: int, x: ArrayLike) -> Vector:
    """Row k has the Laguerre polynomial of degree k at each x, for k up to `terms`."""
    points = np.atleast_1d(np.asarray(x, float))
    rows = [np.ones(len(points)), 1 - points]
    for k in range(1, terms):
        rows.append(((2 * k + 1 - points) * rows[k] - k * rows[k - 1]) / (k + 1))
    return np.array(rows)


@cache
def _amplification() -> Vector:
    """For each degree, 1 + the variation of its polynomial over a step, rounded up."""
    values = _laguerre(_MOST_TERMS, _SPAN * np.linspace(0, 1, 2_000) ** 2)
    return np.asarray(1 + 1.01 * np.abs(np.diff(values)).sum(axis=1))


class ImplicitSteps:
    """The last column of all means is the rate of escape. `work` is the estimated nanoseconds."""

    def __init__(
        self, problem: TransientProblem, factors: Resolvent, doublings: float, most_work: float
    ) -> None:
        self._problem, self._factors, self._work_left = problem, factors, 2 * most_work
        self._term_work = factors.solve_work + _CALL_WORK + _STATE_WORK * len(problem.initial)
        self.work = doublings * (factors.factor_work + _TERMS_A_DOUBLING * self._term_work)
        self._columns = np.vstack([problem.rewards.T, problem.escape])
        self._is_summed = np.append(np.full(problem.rewards.shape[1], problem.cumulative), True)
        self._values = np.zeros((len(problem.times), len(self._columns)))
        self._errors = np.zeros_like(self._values)
        self._horizons = _horizons(problem.times)
        self.work += len(_DISCOUNTS) * len(set(self._horizons)) * factors.factor_work
        self._worth: dict[float, Vector] = {}
        self._time, self._h = 0.0, 0.0
        self._vector, self._earned = problem.initial, np.zeros(len(self._columns))
        self._defect = np.zeros(len(problem.initial))

    def solve(self) -> Trajectory | None:
        """None once more than the tolerance has escaped.

        Raises LimitError if it takes twice the work allowed, or the bound is past the tolerance.
        """
        problem, last = self._problem, float(self._problem.times.max())
        self._worth = {horizon: self._worth_until(horizon) for horizon in set(self._horizons)}
        self._begin()
        h = _SHARE * self._time
        while self._time < last:
            terms = self._step(h)
            if self._earned[-1] > problem.tolerance:
                return None
            if terms is None:
                h /= 2
            elif terms <= _USUAL_TERMS:
                # A step that ran far past a time would lose the digits of what is still small then.
                coming = problem.times.min(where=problem.times > self._time, initial=last)
                h *= 2 if 2 * h <= _SHARE * (coming if terms <= _FEW_TERMS else self._time) else 1
            _progress.advance("implicit steps", min(self._time, last), last)
        values, errors = np.maximum(self._values[:, :-1], 0), self._errors[:, :-1]
        spans = problem.times if problem.cumulative else np.ones(len(problem.times))
        most = np.outer(spans, problem.rewards.max(axis=0))
        if not (errors <= problem.tolerance / 4 * (values + NEGLIGIBLE * most)).all():
            raise LimitError("implicit steps cannot prove the tolerance")
        escaped = np.maximum(self._values[:, -1], 0) + self._errors[:, -1]
        return Trajectory(values, np.zeros((len(values), 0)), escaped, "implicit steps")

    def _worth_until(self, horizon: float) -> Vector:
        """For each column and state, the most that a start there adds to a value by `horizon`.

        Discounting at the rate s takes at most a factor exp(s horizon). And f is the discounted
        total of (s - Q) f, so the total of the positive part of that bounds its mean at any time.
        """
        spans = np.where(self._is_summed, horizon, 1.0)
        bounds = np.outer(spans * self._columns.max(axis=1), np.ones(len(self._vector)))
        for discount in _DISCOUNTS:
            self._shift(h := horizon / discount)
            for bound, column, is_summed in zip(
                bounds, self._columns, self._is_summed, strict=True
            ):
                earning = column if is_summed else np.maximum(self._falling(column, h), 0)
                np.minimum(bound, math.exp(discount) * self._factors.totals(earning), out=bound)
        return bounds

    def _falling(self, column: Vector, h: float) -> Vector:
        """(1 / h - Q) f, by differences, so that a step between equal values adds nothing."""
        rates, origins = self._problem.rates, sources(self._problem.rates)
        falls = rates.data * (column[origins] - column[rates.indices])
        return sums_by(origins, falls, len(column)) + (1 / h + self._problem.leak) * column

    def _begin(self) -> None:
        """Uniformise up to the first time, or for the first steps."""
        problem, times = self._problem, self._problem.times
        self._time = min(_FIRST_STEPS / problem.step_rate, float(times[times > 0].min()))
        law = PoissonWeights(problem.step_rate * self._time)
        weights = np.array([law.between(0, law.end, summed) for summed in (False, True)])
        sums = stepper(problem.steps, law.end).run(problem.initial, weights).sums
        self._vector, self._earned = sums[0], self._columns @ sums[1] / problem.step_rate
        self._values[times == 0] = np.where(self._is_summed, 0.0, self._columns @ problem.initial)
        now = np.where(self._is_summed, self._earned, self._columns @ self._vector)
        self._values[times == self._time] = now

    def _shift(self, h: float) -> None:
        if h != self._h:
            self._spend(self._factors.factor_work)
            self._factors.shift(1 / h)
            self._h = h

    def _spend(self, work: float) -> None:
        self._work_left -= work
        if self._work_left < 0:
            raise LimitError("implicit steps take too long")

    def _step(self, h: float) -> int | None:
        """Advance by `_SPAN` times h, and give the number of terms. None if they are too many."""
        self._shift(h)
        coming = self._horizons[self._problem.times > self._time]
        worth = np.array([self._worth[horizon] for horizon in {coming.min(), coming.max()}])
        sizes = worth @ np.abs(self._vector) + self._earned * self._is_summed
        shares = np.append(np.full(len(self._columns) - 1, _NEAR_ROUNDING), _ROUGH)
        allowed = shares * (sizes + NEGLIGIBLE * worth.max(axis=2))
        rest, ahead, magnitude = self._vector, np.zeros(len(self._vector)), 0 * self._vector
        means = []
        for weight in _at_end_of_step():
            self._spend(self._term_work)
            term = self._factors.occupation(rest) / h
            ahead += weight * term
            means.append(self._columns @ term)
            magnitude = np.maximum(magnitude, np.abs(term))
            rest = rest - term
            if (worth @ np.abs(rest) <= allowed).all():
                amplification = _amplification()[len(means)]
                self._defect += amplification * (np.abs(rest) + _ROUNDING * magnitude)
                self._record(np.array(means), h)
                self._vector = ahead
                return len(means)
        return None

    def _record(self, means: Vector, h: float) -> None:
        """Note the values at the times within the step whose terms have these `means`."""
        times, end = self._problem.times, self._time + _SPAN * h
        within = np.flatnonzero((times > self._time) & (times <= end))
        at = _laguerre(len(means), np.append((times[within] - self._time) / h, _SPAN))
        # The integral of L(k) from 0 is L(k) - L(k + 1).
        totals = self._earned - h * np.diff(at, axis=0).T @ means
        self._values[within] = np.where(self._is_summed, totals, at[:-1].T @ means)[:-1]
        for time in within:
            self._errors[time] = self._worth[self._horizons[time]] @ self._defect
        self._time, self._earned = end, totals[-1]


@cache
def _at_end_of_step() -> list[float]:
    return _laguerre(_MOST_TERMS - 1, _SPAN)[:, 0].tolist()  # type: ignore[no-any-return]
