"""The derivatives of an aggregate of a numeric chain, by the adjoint method.

Each aggregate is a reward r earned over the time x that the chain spends in each state. With h
the relative value of each state, which solves the Poisson equation, a change of the rates q, the
rewards and the start changes it by

    sum over i of x[i] (dr[i] + sum over j of dq[i, j] (h[j] - h[i])), plus dstart . h.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from tqdsl.compiler.arrays import Floats
from tqdsl.compiler.statespace.chain import Chain
from tqdsl.errors import NotApplicableError
from tqdsl.model.expressions.rounding import ROUNDING, estimate
from tqdsl.model.expressions.tree import ZERO, Aggregate, Expr
from tqdsl.numerics.absorption import occupation
from tqdsl.numerics.adjoint import solve_adjoint, solve_until
from tqdsl.numerics.arrays import Mask, sources, sub_chain
from tqdsl.numerics.direct.gth import DENSE_STATES
from tqdsl.numerics.graph.reachability import can_reach, reachable
from tqdsl.numerics.long_run import LongRun, long_run
from tqdsl.solvers.results.accuracy import DIRECT_ERROR, EXACT_ERROR


@dataclass(frozen=True)
class AggregateGradient:
    """An aggregate's `value` and its derivatives.

    They are by each entry of the chain's rates, by each state's initial probability, and by the
    value of `reward` in each state. `rate_errors` estimates the error of each of `by_rate`.
    """

    value: float
    by_rate: Floats
    rate_errors: Floats
    by_start: Floats
    by_reward: Floats
    reward: Expr = ZERO


class AdjointSolver:
    def __init__(self, chain: Chain, tolerance: float) -> None:
        self._chain = chain
        self._options: dict[str, Any] = {"coordinates": chain.coordinates, "tolerance": tolerance}
        self._error = tolerance if len(chain) > DENSE_STATES else DIRECT_ERROR
        self._sources = sources(chain.rates)
        self.long_run: LongRun | None = None

    def gradient(self, aggregate: Aggregate) -> AggregateGradient | None:
        """The gradient of `aggregate`; None if the aggregate is infinite."""
        chain, first, last = self._chain, aggregate.arguments[0], aggregate.arguments[-1]
        nothing = np.zeros(len(chain))
        if aggregate.kind == "mean":
            return self._mean(first)
        if aggregate.kind == "reach_before":
            target = chain.values(first) != 0
            lost = ~can_reach(chain.rates, target, (chain.values(last, ~target) != 0) & ~target)
            return self._until(target | lost, ZERO, nothing + target)
        if chain.rules.lacks_growth(first):
            raise NotApplicableError(
                "the total of a flow that takes no time has no adjoint. Use --method differences."
            )
        return self._until(chain.values(last) != 0, first, nothing)

    def _mean(self, reward: Expr) -> AggregateGradient:
        chain = self._chain
        self.long_run = self.long_run or long_run(chain.rates, chain.initial, **self._options)
        solved = self.long_run
        times, recurrent = solved.probabilities, solved.class_of >= 0
        rewards = np.where(recurrent, chain.values(reward, recurrent), 0.0)
        sizes = np.abs(rewards)
        if solved.errors is not None and sizes @ solved.errors > EXACT_ERROR * (sizes @ times):
            again = {"start": [times], "rare": [sizes], **self._options}
            solved = self.long_run = long_run(chain.rates, chain.initial, **again)
            times = solved.probabilities
        errors = solved.error * times if solved.errors is None else solved.errors
        by_rate, rate_errors = self._by_rate(times, errors, self._bias(solved, rewards))
        by_start = np.zeros(len(chain))
        if solved.closed_classes > 1:
            # A change also shifts the probability of ending in each class, which pays its mean.
            ends = self._until(recurrent, ZERO, _class_means(solved, rewards))
            assert ends is not None
            by_rate, by_start = by_rate + ends.by_rate, ends.by_start
            rate_errors += ends.rate_errors
        value = estimate(float(times @ rewards), float(errors @ sizes))
        return AggregateGradient(value, by_rate, rate_errors, by_start, times, reward)

    def _bias(self, solved: LongRun, rewards: Floats) -> Floats:
        """The reward that a start in each recurrent state earns beyond the mean of its class."""
        chain, times, bias = self._chain, solved.probabilities, np.zeros(len(rewards))
        members = np.argsort(solved.class_of, kind="stable")[solved.transient_states :]
        ends = np.cumsum(np.bincount(solved.class_of[members]))
        for states in np.split(members, ends[:-1]):
            if len(states) > 1 and times[states].any():
                bias[states] = solve_adjoint(
                    chain.rates if len(states) == len(chain) else sub_chain(chain.rates, states),
                    times[states] / times[states].sum(),
                    rewards[states],
                    coordinates=chain.coordinates[states],
                    tolerance=self._options["tolerance"],
                )
        return bias

    def _until(self, stop: Mask, reward: Expr, payoffs: Floats) -> AggregateGradient | None:
        """The gradient of the total `reward` before `stop`, plus the payoff of the final state."""
        chain = self._chain
        live = reachable(chain.rates, chain.initial > 0, stop) & ~stop
        if not can_reach(chain.rates, stop)[live].all():
            return None
        times = occupation(chain.rates, chain.initial, stop, **self._options)
        rewards = np.where(live, chain.values(reward, live) + chain.rates @ payoffs, 0.0)
        value = float(times @ rewards + chain.initial @ payoffs)
        values = self._relative_values(live, rewards, payoffs, int(times.argmax()))
        by_rate, rate_errors = self._by_rate(times, self._error * times, values)
        return AggregateGradient(value, by_rate, rate_errors, values, times, reward)

    def _relative_values(self, live: Mask, rewards: Floats, payoffs: Floats, anchor: int) -> Floats:
        """The expected total from each state, less that from `anchor`, where most time is spent.

        Where stopping is rare, the totals are nearly equal, and their differences would be lost to
        cancellation. Totals up to the next visit to `anchor` are small, and keep their digits.
        """
        if not live.any():
            return payoffs
        chain, stop = self._chain, ~live
        stopping = chain.rates @ stop.astype(float)
        stop[anchor] = True
        earned = solve_until(chain.rates, rewards, stop, **self._options)
        stopped = solve_until(chain.rates, stopping, stop, **self._options)
        earning, ending = rewards + chain.rates @ earned, stopping + chain.rates @ stopped
        at_anchor = earning[anchor] / ending[anchor]
        return np.asarray(np.where(live, earned - stopped * at_anchor, payoffs - at_anchor))

    def _by_rate(self, times: Floats, errors: Floats, values: Floats) -> tuple[Floats, Floats]:
        """The derivative by each rate and its error, given the `errors` of the `times`."""
        after, before = values[self._chain.rates.indices], values[self._sources]
        gains, spent = after - before, times[self._sources]
        cancellation = 4 * ROUNDING * spent * (np.abs(after) + np.abs(before))
        return spent * gains, errors[self._sources] * np.abs(gains) + cancellation


def _class_means(solved: LongRun, rewards: Floats) -> Floats:
    """For each recurrent state the mean of its class, and 0 for the others."""
    labels, times = solved.class_of + 1, solved.probabilities
    masses = np.maximum(np.bincount(labels, times), math.ulp(0))
    return np.asarray((np.bincount(labels, times * rewards) / masses)[labels])
