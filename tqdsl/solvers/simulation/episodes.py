"""Terminating simulation for timed and first-passage measures: episodes from the start state."""

from __future__ import annotations

import math
from dataclasses import dataclass
from fractions import Fraction

import numpy as np
from scipy.sparse import csr_array

from tqdsl.compiler.arrays import Floats
from tqdsl.model.expressions.linear import linear_terms
from tqdsl.model.expressions.tree import AGGREGATES, ONE, ZERO, Aggregate, Expr, Number, constant
from tqdsl.model.network import Network
from tqdsl.model.rules import RuleSystem
from tqdsl.solvers.simulation import events, rows
from tqdsl.solvers.simulation.bench import Bench
from tqdsl.solvers.simulation.event_tables import event_tables, observable
from tqdsl.solvers.simulation.job_tables import played, ticks_a_unit
from tqdsl.solvers.simulation.job_times import TimeLayout
from tqdsl.solvers.simulation.observations import (
    ObservedRows,
    combined,
    factor_matrix,
    has_integral,
    reads_firings,
)
from tqdsl.solvers.simulation.replications import Budget, Goal, Replications, Setup

# What an episode reports at each time, and which of that each kind of aggregate is. Episodes
# estimate a long-run mean only if every one ends in an absorbing state.
VALUE, INTEGRAL, REACHED = range(3)
REPORTS = {
    "mean": VALUE,
    "mean_at": VALUE,
    "total": INTEGRAL,
    "total_until": INTEGRAL,
    "reach_before": REACHED,
    "reach_within": REACHED,
}
_GROWTH = 1.5
# The episodes needed to estimate a variance, and to see a rare event if all outcomes are equal.
_MIN_EPISODES, _MIN_EPISODES_IF_EQUAL = 1_000, 100_000
# An episode that is this many times as long as the mean may never end.
_MAX_LENGTH_RATIO = 100
# The first episode is given up after 1% of the budget, if at that pace it needs 10 budgets.
_PILOTS, _FAR = 100, 10


@dataclass(frozen=True)
class Plan:
    """Episodes give their `reports` at the rising `times`, and stop at `target` or `avoid`.

    A report is VALUE, INTEGRAL or REACHED, and the expression that it is of.
    """

    reports: tuple[tuple[int, Expr], ...]
    times: tuple[float, ...]
    target: Expr = ZERO
    avoid: Expr = ZERO

    @staticmethod
    def of(aggregate: Aggregate) -> Plan:
        given = dict(zip(AGGREGATES[aggregate.kind], aggregate.arguments, strict=True))
        time = float(constant(given["time"])) if "time" in given else math.inf
        value, target, avoid = (given.get(name, ZERO) for name in ("value", "target", "avoid"))
        return Plan(((REPORTS[aggregate.kind], value),), (time,), target, avoid)

    def can_be_simulated(self, rules: RuleSystem) -> bool:
        """A throughput that is counted has an integral, but no value in a state."""
        in_a_state = [self.target, self.avoid, *(e for kind, e in self.reports if kind == VALUE)]
        is_counted = any(reads_firings(rules, expression) for expression in in_a_state)
        return not is_counted and all(has_integral(rules, e) for _, e in self.reports)


def _setup(network: Network, rules: RuleSystem, plan: Plan) -> tuple[Setup, csr_array]:
    """What the replications need, and the factors that turn a row of `Marks.sums` into reports."""
    finite = [Fraction(f"{time:.15g}") for time in plan.times if time < math.inf]
    ticks, observed = ticks_a_unit(rules, map(Number, finite)), ObservedRows(rules)
    target, _, one = (observed.add(expression) for expression in (plan.target, plan.avoid, ONE))
    parts = [
        (factor, kind, one if row < 0 else row, column)
        for column, (kind, expression) in enumerate(plan.reports)
        for term, factor in linear_terms(observable(rules, expression))
        for row in observed.rows_of(term)
        if kind != REACHED
    ]
    reported = {row: at for at, row in enumerate(dict.fromkeys(part[2] for part in parts))}
    cells = [
        (factor / (ticks if kind == INTEGRAL else 1), kind * len(reported) + reported[row], column)
        for factor, kind, row, column in parts
    ]
    cells += [(1, -1, column) for column, (kind, _) in enumerate(plan.reports) if kind == REACHED]
    times = [float(min(time * ticks, Fraction(1e308))) for time in finite]
    times += plan.times[len(finite) :]
    sums = np.zeros((len(times), 2 * len(reported) + 1))
    marks = events.Marks(np.array(times), np.array(list(reported), dtype=np.int64), target, sums)
    tables = event_tables(rules, observed.terms, {}, TimeLayout(network, (), ticks))
    return Setup(*tables, marks), factor_matrix(cells, (sums.shape[1], len(plan.reports)))


class Episodes:
    """The estimates of a plan: `samples[replication, time, report]`, or None.

    Every replication runs the same number of episodes. A round that the budget cuts short is left
    out whole, since the episodes that it had finished would be the shorter ones.
    """

    def __init__(self, bench: Bench, plan: Plan, stream: int, budget: Budget) -> None:
        rules = played(bench.rules, times_jobs=False)
        setup, self._factors = _setup(bench.network, rules, plan)
        self._runs = Replications(rules, setup, bench.count, bench.seed(stream), bench.executor)
        self._plan, self._budget = plan, budget.shared_by(bench.count)
        self._horizon = float(setup.marks.times[-1])
        self._each = self._length = 0
        self.samples: Floats | None = None
        self.is_finished = False

    @property
    def completed(self) -> int:
        return self._each * len(self._runs.all)

    @property
    def events(self) -> int:
        return self._runs.total(rows.EVENTS)

    @property
    def work_spent(self) -> float:
        """The share of the budget of work that is used."""
        return self._runs.total(rows.WORK) / (self._budget.work * len(self._runs.all))

    @property
    def is_too_few(self) -> bool:
        all_equal = self.samples is None or (self.samples == self.samples[0]).all()
        is_cheap = self.work_spent < 0.05
        return self.completed < (
            _MIN_EPISODES_IF_EQUAL if all_equal and is_cheap else _MIN_EPISODES
        )

    def _is_out_of_reach(self) -> bool:
        if self._horizon == math.inf or self._plan.target != ZERO:
            return False
        pilot = self._budget.shared_by(_PILOTS)
        self._runs.advance(Goal(pilot.events, pilot.work, 1))
        return all(
            not one.counts[rows.EPISODES]
            and 0 < (one.reals[events.ELAPSED] + one.now) * _PILOTS * _FAR < self._horizon
            for one in self._runs.all
        )

    def simulate_round(self) -> None:
        if not self._each and self._is_out_of_reach():
            self.is_finished = True
            return
        each, plan, runs = math.ceil(self._each * _GROWTH) or 1, self._plan, self._runs.all
        self._runs.advance(Goal(self._budget.events, self._budget.work, each))
        counts = np.array([one.counts for one in runs])
        shape = len(runs), len(plan.times), len(plan.reports)
        if plan.reports[0][0] == INTEGRAL and any(one.reals[events.NEVER_ENDING] for one in runs):
            self.samples, self.is_finished = np.full(shape, math.inf), True
        elif (counts[:, rows.EPISODES] < each).any():
            self.is_finished = True
            is_stuck = counts[:, rows.AGE].max() > _MAX_LENGTH_RATIO * self._length
            if is_stuck and plan.times[-1] == math.inf:
                self.samples = None
        else:
            self._each = each
            self._length = math.ceil(self.events / counts[:, rows.EPISODES].sum())
            sums = np.concatenate([one.sums for one in runs])
            self.samples = combined(sums / each, self._factors).reshape(shape)
            self.is_finished = not np.isfinite(self.samples).all()
