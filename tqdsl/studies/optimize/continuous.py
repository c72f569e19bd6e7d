"""The best values of the continuous parameters of one design, by SciPy's optimisers."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from tqdsl.compiler.arrays import Floats
from tqdsl.model.overrides import read_value
from tqdsl.model.resolve import resolve
from tqdsl.studies.optimize.objective import DesignGoal, Offsets, Trial
from tqdsl.studies.ranges import Axis, Point

_Attempt = Callable[[Point], Trial]

# The steps of difference quotients, as shares of a range: for exact and for other methods.
_FINE_STEP, _COARSE_STEP = 1e-5, 1e-3
# Where COBYQA stops, as shares of a range. Common random numbers make the figures much smoother.
_SIMULATED_ACCURACY, _PAIRED_ACCURACY = 0.01, 1e-3
# An optimiser may end just outside an active inequality, so each is tightened by this much.
_MARGIN = 2e-9
_FAILURE_PENALTY = 1e3
_LOG_SCALE_RATIO = 200
_STARTS = 2


def expected_solves(axes: int) -> int:
    """About how many solves `optimize_continuous` takes over this many axes."""
    return 40 * axes + 20 if axes else 1


def optimize_continuous(
    goal: DesignGoal, axes: Sequence[Axis], attempt: _Attempt, offsets: Offsets
) -> Trial:
    """The best trial over the continuous `axes`, carrying the cost of all.

    SLSQP runs from the best samples, and COBYQA if it fails or the figures are simulated.
    """
    problem = _ScaledProblem(goal, axes, attempt, offsets)
    samples = sorted(problem.samples(), key=problem.rank)
    if starts := [x for x in samples if not problem.at(x).failure]:
        problem.set_scale(starts[0])
        simulated = any(trial.is_simulated for trial in problem.trials.values())
        # A simulation's figures are too noisy for difference quotients.
        converged = [not simulated and problem.run_slsqp(start) for start in starts[:_STARTS]]
        if not any(converged):
            is_paired = problem.at(starts[0]).samples is not None
            accuracy = _PAIRED_ACCURACY if is_paired else _SIMULATED_ACCURACY
            problem.run_cobyqa(problem.best(), accuracy if simulated else 1e-7)
    best = problem.rounded(problem.best())
    return replace(best, cost=sum(t.cost for t in problem.trials.values()))


class _ScaledProblem:
    """The loss and the slacks as functions on the unit cube, onto which the axes are mapped."""

    def __init__(
        self, goal: DesignGoal, axes: Sequence[Axis], attempt: _Attempt, offsets: Offsets
    ) -> None:
        self._goal, self._attempt, self._offsets = goal, attempt, offsets
        self._names = [axis.name for axis in axes]
        self._low, self._high = np.array([axis.values for axis in axes], dtype=float).T
        # A range over several powers of ten is searched by its logarithm.
        self._logarithmic = (self._low > 0) & (self._high > _LOG_SCALE_RATIO * self._low)
        self._scale = np.array([1.0, *(condition.scale for condition in goal.conditions)])
        self._equal = np.array([c.sense == "==" for c in goal.conditions], dtype=bool)
        self._origin = 0.0
        self._visited: list[Floats] = []
        self.trials: dict[tuple[float, ...], Trial] = {}

    def samples(self) -> list[Floats]:
        """The centre, the model's own values, two corners, and points spread evenly between."""
        count, values = len(self._names), resolve(self._goal.model).parameters
        own = np.clip([float(values[name]) for name in self._names], self._low, self._high)
        ends = self._log_scaled(self._low), self._log_scaled(self._high)
        # A Kronecker sequence: the multiples of irrational numbers, modulo 1, fill the cube evenly.
        strides = 2.0 ** (np.arange(1, count + 1) / (count + 1))
        spread = [(0.5 + k * strides) % 1 for k in range(2 * count + 8)]
        own = (self._log_scaled(own) - ends[0]) / (ends[1] - ends[0])
        self._visited += [*spread, own, np.zeros(count), np.ones(count)]
        return list(self._visited)

    def _log_scaled(self, values: Floats) -> Floats:
        return np.where(self._logarithmic, np.log(np.where(self._logarithmic, values, 1)), values)

    def _values(self, x: Floats) -> Floats:
        scaled = (1 - x) * self._log_scaled(self._low) + x * self._log_scaled(self._high)
        values = np.where(self._logarithmic, np.exp(np.where(self._logarithmic, scaled, 0)), scaled)
        return np.clip(values, self._low, self._high)

    def _trial(self, values: Floats, digits: int = 14) -> Trial:
        # Equal ranges are rounded at the same decimal, which preserves a constraint on their sum.
        sizes = np.where(self._logarithmic, values, np.maximum(-self._low, self._high))
        places = (digits - 1 - np.floor(np.log10(sizes))).astype(int)
        short = map(round, values.tolist(), places.tolist())
        key = tuple(np.clip(list(short), self._low, self._high).tolist())
        if key not in self.trials:
            point = dict(zip(self._names, map(read_value, key), strict=True))
            self.trials[key] = self._attempt(point)
        return self.trials[key]

    def at(self, x: Floats) -> Trial:
        return self._trial(self._values(x))

    def rank(self, x: Floats) -> tuple[float, ...]:
        return self._goal.rank(self.at(x), self._offsets)

    def best(self) -> Floats:
        return min(self._visited, key=self.rank)

    def rounded(self, x: Floats) -> Trial:
        """The trial at `x`, or at the nearest short decimals if that is as good."""
        shortfall, loss, _ = self.rank(x)
        for digits in range(6, 11) if shortfall == 0 else ():
            trial = self._trial(self._values(x), digits)
            rank = self._goal.rank(trial, self._offsets)
            if rank[0] == 0 and rank[1] <= loss + 1e-8 * self._scale[0]:
                return trial
        return self.at(x)

    def set_scale(self, start: Floats) -> None:
        """Measure the loss from that at `start`, in units of how much the samples differ."""
        losses = np.array([self._goal.loss(trial) for trial in self.trials.values()])
        losses = losses[np.isfinite(losses)]
        self._origin = loss if math.isfinite(loss := self._goal.loss(self.at(start))) else 0.0
        spread = float(np.median(np.abs(losses - self._origin))) if len(losses) else 0.0
        self._scale[0] = spread or abs(self._origin) or 1.0

    def _outcome(self, x: Floats) -> Floats:
        """The loss and then the slacks, scaled. A failed solve is penalised and infeasible."""
        trial = self.at(x)
        if trial.failure:
            return np.array([_FAILURE_PENALTY, *-np.ones(len(self._equal))])
        unscaled = [self._goal.loss(trial) - self._origin, *self._goal.slacks(trial, self._offsets)]
        outcome = np.nan_to_num(unscaled / self._scale, posinf=1e6, neginf=-1e6)
        outcome[1:] -= _MARGIN * ~self._equal
        return outcome  # type: ignore[no-any-return]

    def _loss(self, x: Floats) -> float:
        self._visited.append(np.clip(x, 0, 1))
        return float(self._outcome(x)[0])

    def _jacobian(self, x: Floats) -> Floats:
        """Central difference quotients, or one-sided ones at an edge or beside a failure."""
        step = _FINE_STEP if self.at(x).exact else _COARSE_STEP
        columns = []
        for axis, shift in enumerate(step * np.eye(len(x))):
            sides = [np.clip(x + sign * shift, 0, 1) for sign in (-1, 1)]
            below, above = (x if self.at(side).failure else side for side in sides)
            width = above[axis] - below[axis]
            columns.append((self._outcome(above) - self._outcome(below)) / (width or 1))
        return np.transpose(columns)

    def run_slsqp(self, start: Floats) -> bool:
        """Kraft's sequential quadratic programming from `start`. Says whether it converged."""
        constraints = [
            {
                "type": kind,
                "fun": lambda x, rows=rows: self._outcome(x)[1:][rows],
                "jac": lambda x, rows=rows: self._jacobian(x)[1:][rows],
            }
            for kind, rows in (("eq", self._equal), ("ineq", ~self._equal))
            if rows.any()
        ]
        options = {"ftol": 1e-11 if self.at(start).exact else 1e-8, "maxiter": 60}
        found = self._minimize(
            start, "SLSQP", constraints, options, jac=lambda x: self._jacobian(x)[0].copy()
        )
        return bool(found.success) and self.rank(found.x)[0] == 0

    def run_cobyqa(self, start: Floats, accuracy: float) -> None:
        """Ragonneau and Zhang's derivative-free search, down to `accuracy` of each range."""
        from scipy.optimize import NonlinearConstraint

        upper = np.where(self._equal, 0, np.inf)
        constraints = [NonlinearConstraint(lambda x: self._outcome(x)[1:], 0, upper)]
        options = {
            "initial_tr_radius": 0.1,
            "final_tr_radius": accuracy,
            "maxfev": expected_solves(len(start)),
        }
        self._minimize(start, "COBYQA", constraints * bool(len(upper)), options)

    def _minimize(
        self, start: Floats, method: str, constraints: Any, options: Any, **more: Any
    ) -> Any:
        from scipy.optimize import minimize

        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Values in x were outside bounds")
            return minimize(
                self._loss, start, method=method, bounds=[(0, 1)] * len(start),
                constraints=constraints, options=options, **more,
            )  # fmt: skip
