"""Estimate every figure and measure from replications, with a confidence interval for each."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

from tqdsl.compiler.arrays import UndefinedError
from tqdsl.errors import Caveat, Concern
from tqdsl.model.expressions.tree import Aggregate, Deadlock, Expr, Flow, leaves
from tqdsl.model.figures import waits_once
from tqdsl.model.job_times import JobTime, Percentile, TimeShare, TimeStatistic
from tqdsl.solvers.bounds.lines import throughput_bounds
from tqdsl.solvers.method import Problem
from tqdsl.solvers.results.figures import result_from_means, with_waits
from tqdsl.solvers.results.measures import (
    aggregates,
    definitions_read,
    time_statistics,
    with_measures,
)
from tqdsl.solvers.results.result import Result
from tqdsl.solvers.simulation import reporting
from tqdsl.solvers.simulation.bench import LOOSER, Bench, on_bench
from tqdsl.solvers.simulation.episodes import REPORTS, Episodes, Plan
from tqdsl.solvers.simulation.faults import TooManyJobsError
from tqdsl.solvers.simulation.job_times import TimeSample
from tqdsl.solvers.simulation.observations import COUNTED, has_integral
from tqdsl.solvers.simulation.replications import Budget
from tqdsl.solvers.simulation.statistics import (
    jackknife,
    mean_without,
    relative,
    relative_error,
)
from tqdsl.solvers.simulation.steady_state import Averages, SteadyStateRun

_NAME = "simulation"
# The mean of a queue that is known less well than this is too skewed for Student's interval.
_COARSE = 0.025

Estimates = Mapping[str, tuple[float, float]]


def simulate(problem: Problem) -> Result:
    """The figures and measures of `problem`, with their 95% confidence intervals.

    Raises ModelError where a rule fails, UnstableError where an unlimited buffer keeps growing,
    and ConvergenceError where the default budget ends long before the warm-up does.
    """
    return on_bench(problem, _result)


def simulate_times(problem: Problem) -> tuple[Result, list[TimeSample]]:
    """The result, and the jobs' times in all replications and then in all but each."""

    def simulated(bench: Bench) -> tuple[Result, list[TimeSample]]:
        simulation = Simulation(bench, time_statistics(bench.network))
        result, averages = simulation.result(), simulation.averages
        assert averages is not None
        return result, [averages.times(without) for without in (None, *range(bench.count))]

    return on_bench(problem, simulated)


def _result(bench: Bench) -> Result:
    """Jobs are timed for the shares and percentiles, and for the waits that no mean count gives."""
    network, statistics = bench.network, time_statistics(bench.network)
    waits = [JobTime(n, None, True) for n, s in network.stations.items() if not waits_once(s, None)]
    try:
        return Simulation(bench, [*statistics, *waits]).result()
    except TooManyJobsError:
        if statistics or not waits or any(clock.stage for clock in bench.rules.clocks):
            raise
    # The counts alone can do without those waits.
    return Simulation(bench, []).result()


class Simulation:
    """A long run that tallies the jobs' `times`, and episodes for each measure of time."""

    def __init__(self, bench: Bench, times: Sequence[JobTime | TimeStatistic]) -> None:
        self._bench, self._count, self._are_jobs_timed = bench, bench.count, bool(times)
        self._network, self._rules, self._options = bench.network, bench.rules, bench.options
        self._wanted = list(filter(self._can_give, dict.fromkeys(aggregates(self._network))))
        timed = [aggregate for aggregate in self._wanted if aggregate.kind != "mean"]
        self._long_run: SteadyStateRun | None = None
        self.averages: Averages | None = None
        self._last: tuple[Averages | None, Estimates] | None = None
        if self._network.stations or len(timed) < len(self._wanted) or not timed:
            self._long_run = SteadyStateRun(bench, times, self._error_of, self._is_polished)
        self._budget = bench.budget(len(timed) + (self._long_run is not None))
        self._episodes: dict[Expr, Episodes] = {}
        self._add_episodes(timed, self._budget)
        self._reads = {name: self._estimates_in(name) for name in self._network.measures}

    def result(self) -> Result:
        if self._long_run:
            self._run_steady_state(self._long_run)
        while unfinished := self._unfinished_episodes():
            for episodes in unfinished:
                episodes.simulate_round()
        result = self._figures(None)
        estimates = self._estimates()
        errors = self._errors(estimates, self._targets())
        kept = [w for w in result.warnings if w.kind is not Concern.NOT_GIVEN]
        found = self._long_run.distributions() if self._long_run else {}
        return replace(
            result,
            stations={n: replace(s, distribution=found[n]) for n, s in result.stations.items()},
            intervals={
                n: reporting.interval(self._network, n, *pair) for n, pair in estimates.items()
            },
            bounds=throughput_bounds(self._network),
            error=max(filter(math.isfinite, errors.values()), default=None),
            warnings=(*kept, *self._warnings(estimates, errors)),
            details=self._details(),
        )

    def _run_steady_state(self, long_run: SteadyStateRun) -> None:
        long_run.simulate(self._budget)
        self.averages = long_run.averages
        means = [aggregate for aggregate in self._wanted if aggregate.kind == "mean"]
        if long_run.is_absorbed and means:
            # Longer runs say no more about which absorbing state is reached, but more runs do.
            left = replace(self._budget, events=self._budget.events - long_run.events)
            self._add_episodes(means, left.shared_by(len(means)))

    def _add_episodes(self, wanted: list[Aggregate], budget: Budget) -> None:
        for aggregate in wanted:
            if (plan := Plan.of(aggregate)).can_be_simulated(self._rules):
                stream = 1 + len(self._episodes)
                self._episodes[aggregate] = Episodes(self._bench, plan, stream, budget)

    def _can_give(self, aggregate: Aggregate) -> bool:
        if aggregate.kind == "mean":
            return has_integral(self._rules, aggregate.arguments[0])
        return aggregate.kind in REPORTS and Plan.of(aggregate).can_be_simulated(self._rules)

    def _estimates_in(self, measure: str) -> set[Expr]:
        read = (leaf for e in definitions_read(self._network, measure) for leaf in leaves(e))
        return {leaf for leaf in read if isinstance(leaf, Aggregate | TimeStatistic)}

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
        self.averages = averages
        errors = list(self._measure_errors().values())
        # A mean inside a timed measure is held to the precision on its own.
        for name in filter(self._is_timed, self._reads):
            means = (a for a in self._wanted if a in self._reads[name] and a.kind == "mean")
            errors += [relative_error(averages.of(mean.arguments[0])) for mean in means]
        return max(errors, default=0.0)

    def _is_polished(self, averages: Averages) -> bool:
        """Whether a network's response time and long-run measures are about as precise."""
        if not self._network.stations:
            return True
        self.averages = averages
        names = ["response_time", *(n for n in self._network.measures if not self._is_timed(n))]
        errors = self._errors(self._estimates(), names)
        precision = self._options.precision
        return max(errors.values(), default=0.0) <= min(LOOSER * precision, max(precision, _COARSE))

    def _estimates(self) -> Estimates:
        """The jackknife is dear in a large network, so that of the last round is kept."""
        if self._last is None or self._last[0] is not self.averages or self._episodes:
            self._last = self.averages, jackknife(lambda n: self._figures(n).figures(), self._count)
        return self._last[1]

    @staticmethod
    def _errors(estimates: Estimates, names: Sequence[str]) -> dict[str, float]:
        return {name: relative(*estimates[name][::-1]) for name in names if name in estimates}

    def _measure_errors(self) -> dict[str, float]:
        estimates = jackknife(lambda n: self._figures(n).measures, self._count)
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
        result, averages = Result(_NAME, False), self.averages
        times = averages.times(without) if averages and self._are_jobs_timed else None
        if averages:
            means = mean_without(averages.means, without).tolist()
            result = result_from_means(
                self._network, self._rules, _NAME, False, lambda e: means[averages.columns[e]]
            )
        if times:
            result = with_waits(result, times.mean)

        def statistic(leaf: TimeStatistic) -> float:
            if times is None or (value := times.statistic(leaf)) is None:
                raise ZeroDivisionError
            return value

        return with_measures(
            result, self._network, lambda a: self._aggregate(a, without), times=statistic
        )

    def _aggregate(self, aggregate: Aggregate, without: int | None) -> float | None:
        samples = None
        if aggregate in self._episodes:
            samples = self._episodes[aggregate].samples
        elif self.averages and aggregate in self._wanted:
            samples = self.averages.of(aggregate.arguments[0])
        value = None if samples is None else float(mean_without(samples.ravel(), without))
        if value is not None and math.isnan(value):
            raise UndefinedError("has no value in a state that the simulation met", 0)
        return value

    def _details(self) -> dict[str, float]:
        long_run, episodes = self._long_run, self._episodes.values()
        events = sum(one.events for one in episodes) + (long_run.events if long_run else 0)
        details: dict[str, float] = {"replications": self._count, "events": events}
        if episodes:
            details["episodes"] = sum(one.completed for one in episodes)
        if long_run and not long_run.is_settled:
            details["settled"] = False
        return details | (long_run.times if long_run else {}) | {"seed": self._options.seed}

    def _warnings(self, estimates: Estimates, errors: Mapping[str, float]) -> Iterator[Caveat]:
        yield from self._long_run.warnings if self._long_run else ()
        yield from reporting.short_of_precision(errors, self._options.precision)
        far_out = [n for n, reads in self._reads.items() if any(map(self._is_far_out, reads))]
        yield from reporting.too_far_out(far_out)
        yield from self._not_given()
        unknown = {a for a, episodes in self._episodes.items() if episodes.samples is None}
        if names := [name for name, reads in self._reads.items() if reads & unknown]:
            yield Caveat(
                Concern.NOT_GIVEN,
                f"simulation cannot give {', '.join(names)}: some episodes had not ended when the "
                "events ran out, and may never end. Raise --max-events, or set an earlier time.",
            )
        # A percentile of 0 says that most jobs have that time, and hides no rare event.
        means = (n for n, reads in self._reads.items() if any(map(_is_mean, reads)))
        yield from reporting.never_seen([name for name in means if estimates.get(name) == (0, 0)])
        read = (leaf for a in aggregates(self._network) for e in a.arguments for leaf in leaves(e))
        if self._rules.stoppable and Deadlock() in read:
            yield Caveat(
                Concern.DEADLOCK,
                f"should the rate of {self._rules.stoppable[0]} fall to 0 for good, simulation "
                "counts that as deadlock only once nothing else moves.",
            )

    def _is_far_out(self, estimated: Expr) -> bool:
        if not isinstance(estimated, Percentile) or self.averages is None:
            return False
        return reporting.is_far_out(estimated, self.averages.times, self._count)

    def _not_given(self) -> Iterator[Caveat]:
        left = set(aggregates(self._network)).difference(self._wanted)
        checked = {aggregate for aggregate in left if aggregate.kind not in REPORTS}
        if names := [name for name, reads in self._reads.items() if reads & checked]:
            yield Caveat(
                Concern.NOT_GIVEN,
                f"simulation cannot give {', '.join(names)}, for which method exact works from "
                "every state of a finite chain.",
            )
        if names := [name for name, reads in self._reads.items() if reads & (left - checked)]:
            yield Caveat(Concern.NOT_GIVEN, f"simulation cannot give {', '.join(names)}: {COUNTED}")


def _is_mean(estimated: Expr) -> bool:
    return isinstance(estimated, Aggregate | TimeShare)
