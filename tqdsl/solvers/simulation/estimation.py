"""Estimate every figure and measure from replications, with a confidence interval for each."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import nullcontext
from dataclasses import replace

from tqdsl.compiler.arrays import UndefinedError
from tqdsl.compiler.lowering import lower
from tqdsl.errors import Caveat, Concern, UnstableError, UsageError
from tqdsl.model.expressions.tree import CHECKED_AGGREGATES, Aggregate, Deadlock, Flow, leaves
from tqdsl.model.figures import Figure
from tqdsl.model.network import Network
from tqdsl.model.rules import RuleSystem
from tqdsl.numerics.runtime.threads import usable_threads
from tqdsl.solvers.bounds.lines import throughput_bounds
from tqdsl.solvers.method import Problem
from tqdsl.solvers.options import Options
from tqdsl.solvers.results.figures import result_from_means
from tqdsl.solvers.results.measures import aggregates, definitions_read, with_measures
from tqdsl.solvers.results.result import Result
from tqdsl.solvers.simulation.episodes import Episodes
from tqdsl.solvers.simulation.replications import Budget, SlotsExhaustedError
from tqdsl.solvers.simulation.statistics import (
    jackknife,
    mean_without,
    relative,
    relative_error,
)
from tqdsl.solvers.simulation.steady_state import Averages, SteadyStateRun

_NAME = "simulation"
# The budget counts work and not seconds, so that every machine gives the same answer.
_DEFAULT_WORK = 12_000_000_000
_SLOTS = (64, 256, 1_024)
# Each replication pays for its own warm-up, which is long in a large model: (rules, replications).
_REPLICATIONS = ((300, 32), (1_500, 16), (math.inf, 8))
_LEAST_EVENTS = 32

Estimates = Mapping[str, tuple[float, float]]


def simulate(problem: Problem) -> Result:
    """The figures and measures of `problem`, with their 95% confidence intervals.

    Raises ModelError where a rule fails, UnstableError where an unlimited buffer keeps growing,
    and ConvergenceError where the default budget ends long before the warm-up does.
    """
    network, options = problem.network, problem.options
    given = options.executor
    with nullcontext(given) if given else ThreadPoolExecutor(usable_threads()) as executor:
        for slots in _SLOTS:
            rules = lower(network, slots)
            try:
                return _Simulation(network, rules, options, executor).result()
            except SlotsExhaustedError:
                continue
    stations = dict.fromkeys(str(v.owner) for v in rules.variables if v.provisional)
    raise UnstableError(
        f"the model is unstable, or too close to it to simulate: more than {_SLOTS[-1]:,} jobs of "
        f"several kinds waited for {' or '.join(stations)}. Lower the load, or set a capacity."
    )


def checked_measures(network: Network) -> list[str]:
    return [
        name
        for name in network.measures
        if any(
            isinstance(leaf, Aggregate) and leaf.kind in CHECKED_AGGREGATES
            for value in definitions_read(network, name)
            for leaf in leaves(value)
        )
    ]


class _Simulation:
    def __init__(
        self, network: Network, rules: RuleSystem, options: Options, executor: Executor
    ) -> None:
        self._network, self._rules, self._options = network, rules, options
        self._count = next(count for most, count in _REPLICATIONS if len(rules.rules) <= most)
        wanted = dict.fromkeys(a for a in aggregates(network) if a.kind not in CHECKED_AGGREGATES)
        timed = [aggregate for aggregate in wanted if aggregate.kind != "mean"]
        self._long_run: SteadyStateRun | None = None
        self._averages: Averages | None = None
        if network.stations or len(timed) < len(wanted) or not timed:
            self._long_run = SteadyStateRun(
                network, rules, options, self._count, executor, self._error_of
            )
        self._budget = self._budget_per_estimate(len(timed) + (self._long_run is not None))
        self._executor, self._episodes = executor, dict[Aggregate, Episodes]()
        self._add_episodes(timed, self._budget)
        self._reads = {name: self._aggregates_in(name) for name in network.measures}

    def result(self) -> Result:
        if self._long_run:
            self._run_steady_state(self._long_run)
        while unfinished := self._unfinished_episodes():
            for episodes in unfinished:
                episodes.simulate_round()
        result = self._figures(None)
        estimates = jackknife(lambda n: self._figures(n).figures(), self._count)
        errors = {n: relative(*estimates[n][::-1]) for n in self._targets() if n in estimates}
        kept = [w for w in result.warnings if w.kind is not Concern.NOT_GIVEN]
        found = self._long_run.distributions() if self._long_run else {}
        return replace(
            result,
            stations={n: replace(s, distribution=found[n]) for n, s in result.stations.items()},
            intervals={name: self._interval(name, *pair) for name, pair in estimates.items()},
            bounds=throughput_bounds(self._network),
            error=max(filter(math.isfinite, errors.values()), default=None),
            warnings=(*kept, *self._warnings(estimates, errors)),
            details=self._details(),
        )

    def _run_steady_state(self, long_run: SteadyStateRun) -> None:
        long_run.simulate(self._budget)
        self._averages = long_run.averages
        means = [a for a in dict.fromkeys(aggregates(self._network)) if a.kind == "mean"]
        if long_run.is_absorbed and means:
            # Longer runs say no more about which absorbing state is reached, but more runs do.
            left = replace(self._budget, events=self._budget.events - long_run.events)
            self._add_episodes(means, left.shared_by(len(means)))

    def _add_episodes(self, wanted: list[Aggregate], budget: Budget) -> None:
        for aggregate in wanted:
            seed = [self._options.seed, 1 + len(self._episodes)]
            episodes = Episodes(self._rules, aggregate, self._count, seed, self._executor, budget)
            self._episodes[aggregate] = episodes

    def _budget_per_estimate(self, parts: int) -> Budget:
        most, least = self._options.max_events, _LEAST_EVENTS * self._count * parts
        if most is not None and most < least:
            raise UsageError(f"--max-events must be at least {least} for this model, not {most}.")
        budget = Budget(work=_DEFAULT_WORK) if most is None else Budget(min(most, Budget.events))
        return budget.shared_by(parts)

    def _aggregates_in(self, measure: str) -> set[Aggregate]:
        values = definitions_read(self._network, measure)
        read = (leaf for value in values for leaf in leaves(value) if isinstance(leaf, Aggregate))
        return {aggregate for aggregate in read if aggregate.kind not in CHECKED_AGGREGATES}

    def _is_timed(self, measure: str) -> bool:
        return not self._reads[measure].isdisjoint(self._episodes)

    def _targets(self) -> list[str]:
        """The figures that the precision applies to."""
        if not self._network.stations:
            return list(self._network.measures)
        return ["throughput", *filter(self._is_timed, self._network.measures)]

    def _error_of(self, averages: Averages) -> float:
        """The largest relative half-width among the targets that the long run decides."""
        if self._network.stations:
            return relative_error(averages.of(Flow()))
        self._averages = averages
        errors = list(self._measure_errors().values())
        # A mean inside a timed measure is held to the precision on its own.
        for name in filter(self._is_timed, self._reads):
            means = self._reads[name].difference(self._episodes)
            errors += [relative_error(averages.of(mean.arguments[0])) for mean in means]
        return max(errors, default=0.0)

    def _measure_errors(self) -> dict[str, float]:
        blank = Result(_NAME, False)
        estimates = jackknife(lambda n: self._with_measures(blank, n).measures, self._count)
        return {name: relative(width, value) for name, (value, width) in estimates.items()}

    def _unfinished_episodes(self) -> list[Episodes]:
        running = {a: one for a, one in self._episodes.items() if not one.is_finished}
        if few := [episodes for episodes in running.values() if episodes.is_too_few]:
            return few
        errors = self._measure_errors() if running else {}
        imprecise = [self._reads[name] for name, e in errors.items() if e > self._options.precision]
        return [one for a, one in running.items() if any(a in reads for reads in imprecise)]

    def _figures(self, without: int | None) -> Result:
        """The result from all replications, or from all but one."""
        result = Result(_NAME, False)
        if averages := self._averages:
            means = mean_without(averages.means, without).tolist()
            result = result_from_means(
                self._network, self._rules, _NAME, False, lambda e: means[averages.columns[e]]
            )
        return self._with_measures(result, without)

    def _with_measures(self, result: Result, without: int | None) -> Result:
        def oracle(aggregate: Aggregate) -> float | None:
            if aggregate.kind in CHECKED_AGGREGATES:
                return None
            if aggregate in self._episodes:
                samples = self._episodes[aggregate].samples
            else:
                samples = self._averages.of(aggregate.arguments[0]) if self._averages else None
            value = None if samples is None else float(mean_without(samples, without))
            if value is not None and math.isnan(value):
                raise UndefinedError("has no value in a state that the simulation met", 0)
            return value

        return with_measures(result, self._network, oracle)

    def _interval(self, name: str, value: float, width: float) -> tuple[float, float]:
        low, high = value - width, value + width
        if name in self._network.measures:
            return low, high
        share = Figure(name).what in ("p_empty", "p_full", "utilization", "down")
        return max(low, 0.0), min(high, max(value, 1.0)) if share else high

    def _details(self) -> dict[str, float]:
        long_run, episodes = self._long_run, self._episodes.values()
        events = sum(one.events for one in episodes) + (long_run.events if long_run else 0)
        details: dict[str, float] = {"replications": self._count, "events": events}
        if episodes:
            details["episodes"] = sum(one.completed for one in episodes)
        return details | (long_run.times if long_run else {}) | {"seed": self._options.seed}

    def _warnings(self, estimates: Estimates, errors: Mapping[str, float]) -> Iterator[Caveat]:
        yield from self._long_run.warnings if self._long_run else ()
        if missed := {name: e for name, e in errors.items() if e > self._options.precision}:
            listed = ", ".join(f"{name} to {100 * e:.2g}%" for name, e in list(missed.items())[:5])
            wanted, more = 100 * self._options.precision, ", ..." * (len(missed) > 5)
            yield Caveat(
                Concern.ACCURACY,
                f"the simulation ended short of the precision of {wanted:g}%: "
                f"it knows {listed}{more}. Raise --max-events, or --precision.",
            )
        if names := checked_measures(self._network):
            yield Caveat(
                Concern.NOT_GIVEN,
                f"simulation cannot give {', '.join(names)}, for which method exact works from "
                "every state of a finite chain.",
            )
        unknown = {a for a, episodes in self._episodes.items() if episodes.samples is None}
        if names := [name for name, reads in self._reads.items() if reads & unknown]:
            yield Caveat(
                Concern.NOT_GIVEN,
                f"simulation cannot give {', '.join(names)}: some episodes had not ended when the "
                "events ran out, and may never end. Raise --max-events, or set a time.",
            )
        if names := [n for n, reads in self._reads.items() if reads and estimates.get(n) == (0, 0)]:
            yield Caveat(
                Concern.ACCURACY,
                f"{', '.join(names)} came out as 0 in every replication. "
                "An event too rare to be simulated looks the same as one that cannot happen.",
            )
        read = (leaf for a in aggregates(self._network) for e in a.arguments for leaf in leaves(e))
        if self._rules.stoppable and Deadlock() in read:
            yield Caveat(
                Concern.DEADLOCK,
                f"should the rate of {self._rules.stoppable[0]} fall to 0 for good, simulation "
                "counts that as deadlock only once nothing else moves.",
            )
