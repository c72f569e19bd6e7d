"""Simulate a product-form network by Gibbs sampling, as the referee of approximate MVA.

Given where all other jobs are, a job is at each station in proportion to its residence time there.
Putting one job after another anew by that law keeps the stationary distribution. A move costs the
same however the class is routed, where the general simulator needs a rule for every link. The
means are those of the laws drawn from, which are far less noisy than the draws (Rao-Blackwell).
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from tqdsl import _progress
from tqdsl.compiler.arrays import Floats
from tqdsl.errors import Caveat, Concern, LimitError
from tqdsl.numerics.runtime.threads import map_threads
from tqdsl.solvers.mva.approximate_values import with_open_classes
from tqdsl.solvers.mva.demands import Demands
from tqdsl.solvers.mva.gibbs_kernel import Placement, ProductForm, Sums, sweep_jobs
from tqdsl.solvers.mva.mean_values import result_of
from tqdsl.solvers.mva.schweitzer import Means
from tqdsl.solvers.mva.weights import Weights, weights_of
from tqdsl.solvers.options import Options
from tqdsl.solvers.referee.comparison import JOBS_LIMIT, NEARLY_EMPTY
from tqdsl.solvers.results.accuracy import interval_around
from tqdsl.solvers.results.result import Result
from tqdsl.solvers.simulation.statistics import half_width, jackknife, means_differ, relative_error

_REPLICATIONS, _FIRST_SWEEPS = 16, 16
# Work is counted in about nanoseconds, so that every machine gives the same answer.
_WORK_A_MOVE, _WORK_A_STATION, _WORK_A_VISIT = 15, 2, 500_000
_DEFAULT_WORK, _SLICE_WORK = 30_000_000_000, 100_000_000
_ALPHA_DRIFT = 0.001


def sampled(demands: Demands, options: Options) -> Result:
    """The figures with their 95% intervals. Raises LimitError if the budget allows no estimate.

    Each round doubles the run, and the last two are kept, which are three quarters of it.
    """
    sampler = _Sampler(demands, options)
    sampler.advance(_FIRST_SWEEPS)
    later = sampler.advance(_FIRST_SWEEPS)
    while True:
        earlier, later = later, sampler.advance(sampler.sweeps)
        kept = (earlier + 2 * later) / 3
        is_settled = not sampler.drifts(earlier, later)
        if (is_settled and sampler.is_precise(kept)) or 2 * sampler.sweeps > sampler.most_sweeps:
            return sampler.result(kept, is_settled)


class _Sampler:
    """The replications. A row of means has the rates, the closed jobs and the open slowdowns."""

    def __init__(self, demands: Demands, options: Options) -> None:
        self._demands, self._options = demands, options
        self._jobs = sum(demands.populations)
        self._sweep_work = self._jobs * (_WORK_A_MOVE + _WORK_A_STATION * len(demands.centres))
        self.sweeps, self.most_sweeps = 0, self._affordable_sweeps()
        if self.most_sweeps < 4 * _FIRST_SWEEPS:
            raise LimitError(
                f"{self._jobs:,} jobs at {len(demands.centres):,} stations are too many to "
                "simulate within --budget and --max-events"
            )
        self._form = ProductForm(
            np.ascontiguousarray(demands.work[demands.closed]),
            np.array([_slowdowns(weights, self._jobs) for weights in weights_of(demands)]),
            np.repeat(np.arange(len(demands.populations), dtype=np.int64), demands.populations),
        )
        random = np.random.default_rng(options.seed)
        self._placements = [self._piled_up(random) for _ in range(_REPLICATIONS)]

    def _affordable_sweeps(self) -> int:
        if events := self._options.max_events:
            return events // (_REPLICATIONS * self._jobs)
        work = _DEFAULT_WORK * min(self._options.budget / Options.budget, 1)
        work -= _WORK_A_VISIT * int(self._demands.visited.sum())
        return int(work // (_REPLICATIONS * self._sweep_work))

    def _piled_up(self, random: np.random.Generator) -> Placement:
        """All jobs at few stations, so that replications differ until they forget their start."""
        form, count = self._form, len(self._demands.centres)
        homes = np.where(form.work > 0, random.random(count), -1).argmax(axis=1)
        stations = homes[form.classes].astype(np.int64)
        counts = np.bincount(stations, minlength=count).astype(np.int64)
        state = random.integers(2**64, size=1, dtype=np.uint64)
        return Placement(stations, counts, form.slowdowns[np.arange(count), counts], state)

    def advance(self, sweeps: int) -> Floats:
        """The means over so many more sweeps, a row for each replication."""
        work, step = self._form.work, max(_SLICE_WORK // (_REPLICATIONS * self._sweep_work), 1)
        runs = [
            (placed, Sums(np.zeros(len(work)), np.zeros(work.shape), np.zeros(work.shape[1])))
            for placed in self._placements
        ]
        for done in range(0, sweeps, step):
            count = min(step, sweeps - done)
            map_threads(partial(self._sweep, count), runs)
            self.sweeps += count
            _progress.advance("simulating", self.sweeps * self._jobs * _REPLICATIONS)
        rows = [(s.rates, (s.slowdowns * work).ravel(), s.found) for _, s in runs]
        return np.array([np.concatenate(row) / sweeps for row in rows])

    def _sweep(self, sweeps: int, run: tuple[Placement, Sums]) -> None:
        sweep_jobs(self._form, *run, sweeps)

    def _parts(self, means: Floats) -> tuple[Floats, Floats, Floats]:
        classes, stations = self._form.work.shape
        jobs = means[..., classes:-stations].reshape(*means.shape[:-1], classes, stations)
        return means[..., :classes], jobs, means[..., -stations:]

    def _watched(self, means: Floats) -> Floats:
        """The classes' throughputs and the stations' jobs, scaled to need the same precision."""
        rates, jobs, _ = self._parts(means)
        queues = jobs.sum(axis=1)
        scale = np.maximum(queues.mean(axis=0), NEARLY_EMPTY * queues.mean())
        return np.hstack([rates / rates.mean(axis=0), queues / scale / (JOBS_LIMIT / 2)])

    def is_precise(self, means: Floats) -> bool:
        return bool(half_width(self._watched(means)).max() <= self._options.precision)

    def drifts(self, earlier: Floats, later: Floats) -> bool:
        before, after = np.split(self._watched(np.vstack([earlier, later])), 2)
        differ = means_differ(before, after, _ALPHA_DRIFT / before.shape[1], 0).astype(bool)
        return bool(
            (abs((after - before).mean(axis=0))[differ] > self._options.precision / 2).any()
        )

    def _figures(self, means: Floats) -> Result:
        rates, jobs, found = self._parts(means.mean(axis=0))
        values = with_open_classes(self._demands, Means(rates, jobs), found)
        return result_of(self._demands, values, "simulation", exact=False)

    def _within_capacity(self, means: Floats) -> Floats:
        """`means` with the rates cut where their noise would put a utilization above 1."""
        demands, cut = self._demands, means.copy()
        rates, work = self._parts(cut)[0], self._form.work
        servers = np.where([c.speedup is None for c in demands.centres], demands.servers, np.inf)
        used = rates.mean(axis=0) @ work / (servers - demands.work[demands.open].sum(axis=0))
        rates /= np.where(work > 0, used, 0).max(axis=1, initial=1)
        return cut

    def _intervals(self, result: Result, means: Floats) -> dict[str, tuple[float, float]]:
        """They are centred on the figures of `result`, and hold the jackknife's."""

        def without(n: int | None) -> dict[str, float | None]:
            return self._figures(means if n is None else np.delete(means, n, axis=0)).figures()

        shown, estimates = result.figures(), jackknife(without, _REPLICATIONS)
        reach = {n: abs((shown[n] or 0) - value) + width for n, (value, width) in estimates.items()}
        for name in result.stations:
            # At a single server it is 1 - busy, which the jackknife misses where that is cut to 0.
            if f"{name}.p_empty" in reach:
                reach[f"{name}.p_empty"] = reach[f"{name}.busy"]
        return {n: interval_around(result, n, shown[n] or 0, width) for n, width in reach.items()}

    def result(self, means: Floats, is_settled: bool) -> Result:
        result = self._figures(self._within_capacity(means))
        details = {"sampler": "gibbs", "replications": _REPLICATIONS, "sweeps": self.sweeps}
        details |= {"seed": self._options.seed} | ({} if is_settled else {"settled": False})
        text = "the simulation ended before its figures had settled to the precision."
        short = Caveat(Concern.ACCURACY, f"{text} Raise --max-events, or --precision.")
        return replace(
            result,
            error=relative_error(self._parts(means)[0].sum(axis=1)),
            intervals=self._intervals(result, means),
            warnings=(*result.warnings, *[short] * (not (is_settled and self.is_precise(means)))),
            details=details,
        )


def _slowdowns(weights: Weights, jobs: int) -> Floats:
    """(n + 1) W(n + 1) / W(n) for n up to `jobs`, and 1 beyond what can come to the station."""
    table, most = np.ones(jobs + 1), weights.centre.closed_jobs
    if not weights.centre.is_delay:
        table[: most + 1] = np.arange(1.0, most + 2) * np.exp(np.diff(weights.of_closed(most + 1)))
    return table
