"""The whole distribution of a job's time, from a simulation."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction

import numpy as np
from numpy.typing import ArrayLike

from tqdsl.compiler.arrays import Floats
from tqdsl.errors import Caveat
from tqdsl.model.expressions.tree import Number
from tqdsl.model.job_times import JobTime, Percentile
from tqdsl.model.network import Measure
from tqdsl.solvers.method import Problem
from tqdsl.solvers.results.result import Result
from tqdsl.solvers.simulation.job_times import TimeSample
from tqdsl.solvers.simulation.statistics import jackknife, relative

# The density is the slope of the cdf over this share of the standard deviation, either way.
_SMOOTHING = 0.05

# Gives the result, and the jobs' times in all replications and then in all but each.
Simulator = Callable[[Problem], tuple[Result, Sequence[TimeSample]]]


@dataclass(frozen=True)
class SimulatedLaw:
    """The distribution of `time` among the jobs that have it, which are the share `served`.

    `intervals` has the 95% intervals of "mean" and of each percentile asked for, such as "99".
    `error` is the widest of them, relative to its value. `parts` has the sample without each
    replication in turn.
    """

    time: JobTime
    sample: TimeSample
    mean: float
    deviation: float
    served: float
    intervals: Mapping[str, tuple[float, float]]
    error: float
    warnings: tuple[Caveat, ...]
    details: Mapping[str, object]
    parts: Sequence[TimeSample]

    def half_widths(self, times: Sequence[float], of_all: bool = False) -> tuple[float, ...]:
        """Half of the cdf's 95% interval at `times`, or of the share `of_all` entering jobs."""

        def shares(without: int | None) -> dict[int, float | None]:
            sample = self.sample if without is None else self.parts[without]
            served = (sample.share_with(self.time) or 0.0) if of_all else 1.0
            return dict(enumerate((served * sample.cdf(self.time, list(times))).tolist()))

        found = jackknife(shares, len(self.parts))
        return tuple(found[n][1] if n in found else 1.0 for n in range(len(times)))

    def cdf(self, times: ArrayLike) -> Floats:
        return self.sample.cdf(self.time, np.atleast_1d(times).tolist())

    def tail_and_density(self, times: ArrayLike) -> tuple[Floats, Floats]:
        """The density leaves out the jobs that take no time, and spreads other jumps of the cdf."""
        at = np.atleast_1d(np.asarray(times, dtype=float))
        reach = _SMOOTHING * (self.deviation or self.mean or 1)
        low, high = (at - reach).clip(0), at + reach
        return 1 - self.cdf(at), (self.cdf(high) - self.cdf(low)) / (high - low)

    def quantiles(self, shares: ArrayLike) -> Floats:
        return np.array(
            [self.sample.quantile(self.time, s) for s in np.atleast_1d(shares).tolist()]
        )


def simulated_law(
    problem: Problem, time: JobTime, levels: Sequence[float], simulate: Simulator
) -> SimulatedLaw | None:
    """The law of `time`, run until its percentiles at `levels` are precise; None if no job has it.

    Raises what `simulate` does.
    """
    asked = {f"{p:.12g}": Percentile(time, Number(Fraction(repr(float(p))))) for p in levels}
    measures = {name: Measure(name, percentile) for name, percentile in asked.items()}
    own = Problem(replace(problem.network, measures=measures), problem.options)
    result, (sample, *parts) = simulate(own)
    mean, deviation = sample.mean(time), sample.standard_deviation(time)
    if mean is None or deviation is None:
        return None
    means = jackknife(lambda n: {"mean": mean if n is None else parts[n].mean(time)}, len(parts))
    intervals = {name: (max(v - width, 0.0), v + width) for name, (v, width) in means.items()}
    intervals |= {name: result.intervals[name] for name in asked if name in result.intervals}
    values = {"mean": mean} | {name: result.measures[name] or 0.0 for name in asked}
    errors = (relative(high - values[n], values[n] or mean) for n, (_, high) in intervals.items())
    return SimulatedLaw(
        *(time, sample, mean, deviation, sample.share_with(time) or 0.0),
        *(intervals, max(errors, default=0.0), result.warnings, result.details, parts),
    )
