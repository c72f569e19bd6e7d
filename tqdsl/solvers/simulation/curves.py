"""Figures over time from the start state, each with an interval at each time."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from tqdsl.compiler.arrays import Floats, UndefinedError
from tqdsl.errors import Caveat, Concern, LimitError, NotApplicableError
from tqdsl.model.expressions.tree import Aggregate, Expr, leaves
from tqdsl.solvers.method import Problem
from tqdsl.solvers.results.measures import calculate
from tqdsl.solvers.simulation.bench import LOOSER, Bench, on_bench
from tqdsl.solvers.simulation.episodes import INTEGRAL, VALUE, Episodes, Plan
from tqdsl.solvers.simulation.observations import COUNTED, reads_firings
from tqdsl.solvers.simulation.statistics import jackknife, mean_without, relative

Interval = tuple[float, float]

# At a single time, a counted throughput is taken over this share of that time, either way.
_WINDOW = 0.05


@dataclass(frozen=True)
class Curves:
    """Each figure's value and 95% interval at each time, or None where it has no value.

    `error` is the largest half-width, relative to the largest value of its curve.
    """

    figures: Mapping[str, tuple[float | None, ...]]
    intervals: Mapping[str, tuple[Interval | None, ...]]
    error: float
    warnings: tuple[Caveat, ...]
    details: Mapping[str, int]


def simulated_curves(
    problem: Problem, figures: Mapping[str, Expr], times: Sequence[float], total: bool = False
) -> Curves:
    """The `figures`, which are arithmetic over aggregates, at the rising `times`.

    A long-run mean becomes the mean at each time, or with `total` its integral. A first passage
    waits only up to each time. Raises UndefinedError, NotApplicableError for a figure that no
    episode can tell, and LimitError if the budget allows no episode.
    """
    return on_bench(problem, lambda bench: _Courses(bench, figures, times, total).curves())


class _Courses:
    """All means share one set of episodes. Each other aggregate has its own."""

    def __init__(
        self, bench: Bench, figures: Mapping[str, Expr], times: Sequence[float], total: bool
    ) -> None:
        self._bench, self._figures, self._times = bench, figures, np.array(times, dtype=float)
        read = {a: None for f in figures.values() for a in leaves(f) if isinstance(a, Aggregate)}
        self._means = [aggregate for aggregate in read if aggregate.kind == "mean"]
        counted = (a for a in self._means if reads_firings(bench.rules, a.arguments[0]))
        self._counted = set() if total else set(counted)
        gaps = np.diff(np.unique(self._times))
        self._reach = float(gaps.min() / 2 if len(gaps) else _WINDOW * (times[0] or 1))
        self._windows = (self._times - self._reach).clip(0), self._times + self._reach
        self._marks = np.unique([self._times, *(self._windows if self._counted else ())])
        plans: dict[Aggregate | None, Plan] = {a: self._plan(a) for a in read if a.kind != "mean"}
        if self._means:
            kinds = (INTEGRAL if total or a in self._counted else VALUE for a in self._means)
            reports = zip(kinds, (a.arguments[0] for a in self._means), strict=True)
            plans[None] = Plan(tuple(reports), tuple(self._marks.tolist()))
        if not all(plan.can_be_simulated(bench.rules) for plan in plans.values()):
            raise NotApplicableError(f"simulation cannot give a figure: {COUNTED}")
        budget = bench.budget(max(len(plans), 1))
        self._episodes = {
            key: Episodes(bench, plan, stream, budget)
            for stream, (key, plan) in enumerate(plans.items(), 1)
        }

    def curves(self) -> Curves:
        runs, wanted = self._episodes.values(), LOOSER * self._bench.options.precision
        while True:
            while few := [one for one in runs if one.is_too_few and not one.is_finished]:
                for one in few:
                    one.simulate_round()
            curves = self._estimated()
            if curves.error <= wanted or all(one.is_finished for one in runs):
                return replace(curves, warnings=tuple(self._warnings(curves.error, wanted)))
            # The error falls with the root of the episodes, so it is not worked out every round.
            for one in runs:
                needed = one.completed * min((curves.error / wanted) ** 2, 16)
                while one.completed < needed and not one.is_finished:
                    one.simulate_round()

    def _plan(self, aggregate: Aggregate) -> Plan:
        plan = Plan.of(aggregate)
        is_passage = plan.times == (math.inf,)
        return replace(plan, times=tuple(self._times.tolist())) if is_passage else plan

    def _samples(self) -> dict[Expr, Floats]:
        """Each aggregate's mean in each replication, with a column for each time."""
        found: dict[Expr, Floats] = {}
        for key, episodes in self._episodes.items():
            if episodes.samples is None:
                raise LimitError(
                    f"{episodes.events:,} events did not take every replication to the last time. "
                    "Ask for an earlier one, or raise --max-events."
                )
            if np.isnan(episodes.samples).any():
                raise UndefinedError("has no value in a state that the simulation met", 0)
            if key is not None:
                shape = self._bench.count, len(self._times)
                found[key] = np.broadcast_to(episodes.samples[:, :, 0], shape)
                continue
            for report, mean in enumerate(self._means):
                found[mean] = self._at_times(mean, episodes.samples[:, :, report])
        return found

    def _at_times(self, mean: Aggregate, marked: Floats) -> Floats:
        if mean not in self._counted:
            return marked[:, self._marks.searchsorted(self._times)]
        before, after = (marked[:, self._marks.searchsorted(edge)] for edge in self._windows)
        return np.asarray((after - before) / (self._windows[1] - self._windows[0]))

    def _estimated(self) -> Curves:
        samples, count, steps = self._samples(), self._bench.count, range(len(self._times))

        def values(without: int | None) -> dict[tuple[str, int], float | None]:
            means = {leaf: mean_without(own, without).tolist() for leaf, own in samples.items()}
            return {(n, k): _value(f, means, k) for n, f in self._figures.items() for k in steps}

        whole, found = values(None), jackknife(values, count)
        figures, intervals, errors = {}, {}, [0.0]
        for name in self._figures:
            pairs = [found.get((name, k)) for k in steps]
            figures[name] = tuple(whole[name, k] for k in steps)
            intervals[name] = tuple(p and (p[0] - p[1], p[0] + p[1]) for p in pairs)
            if known := [pair for pair in pairs if pair]:
                errors.append(relative(max(w for _, w in known), max(abs(v) for v, _ in known)))
        runs = self._episodes.values()
        details = {"replications": count, "events": sum(one.events for one in runs)}
        details |= {
            "episodes": sum(one.completed for one in runs),
            "seed": self._bench.options.seed,
        }
        return Curves(figures, intervals, max(errors), (), details)

    def _warnings(self, error: float, wanted: float) -> Iterator[Caveat]:
        if error > wanted:
            yield Caveat(
                Concern.ACCURACY,
                f"the simulation ended short of its precision: it knows the curves to "
                f"{100 * error:.2g}% of their height. Raise --max-events, or --precision.",
            )
        if self._counted:
            yield Caveat(
                Concern.ACCURACY,
                "where a time is not exponential a throughput is counted, so it is the mean from "
                f"{self._reach:g} before each time to {self._reach:g} after.",
            )


def _value(figure: Expr, means: Mapping[Expr, Sequence[float]], step: int) -> float | None:
    try:
        value = calculate(figure, lambda aggregate: means[aggregate][step])
    except ArithmeticError:
        return None
    return None if value is None else float(value)
