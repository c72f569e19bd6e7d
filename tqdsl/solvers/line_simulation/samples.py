"""Every figure and measure of a stretch of a run, from all replications and from all but each."""

from __future__ import annotations

import math
from collections.abc import Sequence
from contextlib import suppress
from functools import cache, cached_property
from itertools import pairwise

import numpy as np

from tqdsl.compiler.arrays import Floats, UndefinedError, evaluate
from tqdsl.model.expressions.linear import linear_terms
from tqdsl.model.expressions.tree import (
    ONE,
    Aggregate,
    Expr,
    Flow,
    MeasureRef,
    Reading,
)
from tqdsl.model.figures import MAX_ARRIVAL_RATE, Figure
from tqdsl.model.job_times import TimeStatistic
from tqdsl.model.network import Network
from tqdsl.solvers.capacity import max_arrival_rate
from tqdsl.solvers.line_simulation import records
from tqdsl.solvers.line_simulation.control_variates import controls, jackknife_weights
from tqdsl.solvers.line_simulation.figures import LineFigures, Samples
from tqdsl.solvers.line_simulation.lanes import Lanes, Totals, by_unit
from tqdsl.solvers.line_simulation.measures import count_read, is_given, is_plain
from tqdsl.solvers.results.measures import calculate
from tqdsl.solvers.simulation.job_times import TimeSample
from tqdsl.solvers.simulation.statistics import half_width

# Control variates are used if they make the throughput's interval at most this share of its width.
_WORTHWHILE = 0.85


def widths(samples: Floats) -> Floats:
    """The jackknife's 95% half-widths, for samples along the first axis."""
    return (len(samples) - 2) * half_width(samples[1:])


def relative_width(samples: Floats) -> float:
    return float(widths(samples) / abs(samples[0])) if samples[0] else 0.0


def _all_and_all_but_each(by_units: Floats) -> Floats:
    whole = by_units.sum(axis=0, keepdims=True)
    return np.concatenate([whole, (whole - by_units).clip(0)])


class Jackknife:
    """The run between the first and the last of `marks`, which are totals since time 0.

    Each array has the value from all replications first, and then that without each one.
    """

    def __init__(self, network: Network, lanes: Lanes, marks: Sequence[Totals]) -> None:
        self._network, self._lanes, self._compiled = network, lanes, lanes.compiled
        self._line, self._units = lanes.compiled.line, lanes.arranged.units
        self._whole = marks[-1].since(marks[0])
        sums, counts = (by_unit(part, self._units) for part in self._whole[:2])
        self.figures = LineFigures(self._compiled, *map(_all_and_all_but_each, (sums, counts)))
        self.controls = 0
        # By the identity of a leaf of the network's measures, as a long sum is slow to hash.
        self._means: dict[int, Floats | None] = {}
        if len(marks) > 2:
            self._try_controls(marks)
        self.figures.keep_to_capacities()

    def _try_controls(self, marks: Sequence[Totals]) -> None:
        sums = np.stack([b.sums - a.sums for a, b in pairwise(marks)], axis=1)
        counts = np.stack([b.counts - a.counts for a, b in pairwise(marks)], axis=1)
        variates = controls(self._compiled, sums, counts, self._units)
        if not variates.shape[2]:
            return
        weights = jackknife_weights(counts[:, :, -1, records.LEFT], variates, self._units)
        weights = weights.reshape(len(weights), -1)
        weighted = (
            np.einsum("so,oc->sc", weights, part.reshape(weights.shape[1], -1))
            for part in (sums, counts)
        )
        shape = (len(weights), len(self._line.stages), -1)
        controlled = LineFigures(self._compiled, *(part.reshape(shape) for part in weighted))
        if relative_width(controlled.rate) < _WORTHWHILE * relative_width(self.figures.rate):
            self.figures, self.controls = controlled, variates.shape[2]

    @cached_property
    def standard(self) -> Samples:
        return self.figures.named(self._network)

    @cached_property
    def measures(self) -> Samples:
        """Those that have a value in every sample."""
        values = np.array([self._measures_in(sample) for sample in range(self._units + 1)]).T
        found = zip(self._network.measures, values, strict=True)
        return {name: samples for name, samples in found if np.isfinite(samples).all()}

    def _measures_in(self, sample: int) -> list[float]:
        def value_of(leaf: Expr) -> float | None:
            return measure(leaf.name) if isinstance(leaf, MeasureRef) else self.value(leaf, sample)

        @cache
        def measure(name: str) -> float | None:
            with suppress(ArithmeticError, UndefinedError):
                return calculate(self._network.measures[name].value, value_of)
            return None

        values = map(measure, self._network.measures)
        return [math.nan if value is None else float(value) for value in values]

    def value(self, leaf: Expr, sample: int = 0) -> float | None:
        """A figure, an aggregate, a share or a percentile; None if the run does not give it."""
        if isinstance(leaf, TimeStatistic):
            return self.times[sample].statistic(leaf)
        if id(leaf) not in self._means:
            self._means[id(leaf)] = self._samples_of(leaf)
        samples = self._means[id(leaf)]
        return None if samples is None else float(samples[sample])

    def _samples_of(self, leaf: Expr) -> Floats | None:
        zeros = np.zeros(self._units + 1)
        if leaf == MAX_ARRIVAL_RATE:
            rate = max_arrival_rate(self._network)
            return None if rate is None else zeros + rate
        if isinstance(leaf, Figure):
            return self.standard.get(leaf.name, zeros)
        assert isinstance(leaf, Aggregate)
        if not is_given(self._line, leaf):
            return None
        for term, factor in linear_terms(leaf.arguments[0]):
            mean = self._plain_mean(term) if is_plain(term) else self._mean_by_count(term)
            if mean is None:
                return None
            zeros = zeros + float(factor) * mean
        return zeros

    def _plain_mean(self, term: Expr) -> Floats | float:
        stages, numbers, figures = self._line.stages, self._line.numbers, self.figures
        match term:
            case Reading(station, "down"):
                return figures.down(numbers[station])
            case Reading(station, what, job_class):
                is_there = job_class in (None, *self._network.stations[station].service)
                return figures.visit(numbers[station], job_class)[what] if is_there else 0.0
            case Flow(None, None):
                return self.standard["throughput"]
            case Flow(None, job_class):
                return self.standard.get(
                    f"{job_class}.throughput", figures.way_out(None, job_class)
                )
            case Flow(str(name), job_class) if name in numbers:
                is_own = job_class in (None, stages[numbers[name]].job_class)
                return np.asarray(is_own * figures.flows[numbers[name]])
            case Flow(sink, job_class):
                return figures.way_out(sink, job_class)
        return float(term == ONE)

    def _mean_by_count(self, term: Expr) -> Floats | None:
        """Raises UndefinedError where the term has no value for a count that occurred."""
        reading = count_read(self._line, term)
        assert reading is not None
        if reading.what == "jobs":
            chances = self.distribution(reading.station)
        else:
            share = np.asarray(self._plain_mean(reading))
            chances = np.stack([1 - share, share], axis=1)
        if chances is None:
            return None
        counts, possible = np.arange(chances.shape[1]), chances[0] > 0
        try:
            values = evaluate(term, lambda _: counts, len(counts), possible)
        except UndefinedError as error:
            where = f"where {reading.station}.{reading.what} is {error.row}"
            raise UndefinedError(f"{error.cause} {where}", 0) from None
        return np.asarray((values[possible] * chances[:, possible]).sum(axis=1))

    def distribution(self, station: str) -> Floats | None:
        """The chance of each number of jobs, by sample; None if too many to count, or unsampled.

        The two ends are known from every job, and the sampled levels share what is left.
        """
        number, figures = self._line.numbers[station], self.figures
        own, stages = self._compiled.plan.stages[number], len(self._line.stages)
        levels = self._whole.levels[:, own["levels"] - records.SUMS * stages :][
            :, : own["depth"] + 1
        ]
        is_whole = own["depth"] == self._network.most_jobs(station)
        if not own["depth"] or not levels.any() or (levels[:, -1].any() and not is_whole):
            return None
        times = _all_and_all_but_each(-np.diff(levels, axis=1, append=0).clip(None, 0))
        times[:, ~(times[0] > 1e-12 * times[0].sum())] = 0
        chances = np.zeros_like(times)
        chances[:, 0], end = figures.p_empty[number], len(times[0])
        if own["depth"] == self._line.stages[number].capacity:
            chances[:, -1], end = figures.p_full[number], end - 1
        between = times[:, 1:end] / times[:, 1:end].sum(axis=1, keepdims=True).clip(1e-300)
        chances[:, 1:end] = between * (1 - chances.sum(axis=1, keepdims=True)).clip(0)
        return np.asarray(chances / chances.sum(axis=1, keepdims=True).clip(1e-300))

    @cached_property
    def times(self) -> list[TimeSample]:
        shapes, samples = self._lanes.shapes(), _all_and_all_but_each(self._whole.tallies)
        return [TimeSample(self._compiled.layout, tallies, shapes) for tallies in samples]
