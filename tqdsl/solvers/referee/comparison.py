"""Compare an approximation with a simulation of the same model, allowing for the latter's noise."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from statistics import NormalDist

from tqdsl.errors import Concern
from tqdsl.solvers.results.accuracy import interval_around
from tqdsl.solvers.results.result import Result

# The errors that are allowed, as multiples of the precision: by default 0.5% and 3%.
THROUGHPUT_LIMIT, JOBS_LIMIT = 2.5, 15.0
# The error at a nearly empty station counts against this share of the mean jobs of a station.
NEARLY_EMPTY = 0.1
_ALPHA = 0.05


@dataclass(frozen=True)
class Gap:
    """How far one figure is from the simulation's, and the half-width of the latter's interval.

    Both are shares of the simulated figure, as is `limit`, the error that is allowed.
    """

    name: str
    difference: float
    noise: float
    limit: float

    @property
    def error(self) -> float:
        """The most by which the figure is off, with 95% confidence."""
        return abs(self.difference) + self.noise

    def exceeds_limit(self, widening: float = 1.0) -> bool:
        """Whether the figure is off by more than is allowed, whatever the noise."""
        return abs(self.difference) - widening * self.noise > self.limit

    def __str__(self) -> str:
        return f"{100 * self.difference:+.2g}% +- {100 * self.noise:.2g}% in {self.name}"


@dataclass(frozen=True)
class Comparison:
    approximation: Result
    simulation: Result
    precision: float

    @property
    def is_settled(self) -> bool:
        """Whether the simulation got past its warm-up. If not, its intervals may be biased."""
        return bool(self.simulation.details.get("settled", True) and self.simulation.throughput)

    @cached_property
    def totals(self) -> list[Gap]:
        """The gaps in the throughput and the jobs of the whole system."""
        limits = {"throughput": THROUGHPUT_LIMIT, "jobs": JOBS_LIMIT}
        return [gap for name, limit in limits.items() for gap in self._gap(name, limit)]

    @property
    def confirms(self) -> bool:
        return self.is_settled and all(gap.error <= gap.limit for gap in self.totals)

    @cached_property
    def objection(self) -> Gap | None:
        """The gap that overrules the approximation, if there is one.

        A total has to be within its limit with all of the noise against it. Where the noise alone
        passes the limit, the simulation is the better answer only if the two differ significantly.
        A part has to be past its limit with all of the noise in its favour. Bonferroni's correction
        widens that noise, since one of many parts would stand out by chance. A simulation that
        has not settled overrules only a method that doubts its own answer.
        """
        if not self.is_settled:
            is_doubted = any(w.kind is Concern.ACCURACY for w in self.approximation.warnings)
            return next((gap for gap in self.totals if is_doubted and gap.exceeds_limit()), None)
        for gap in self.totals:
            if gap.error > gap.limit if gap.noise < gap.limit else abs(gap.difference) > gap.noise:
                return gap
        parts, quantile = list(self._parts()), NormalDist().inv_cdf
        widening = quantile(_ALPHA / 2 / max(len(parts), 1)) / quantile(_ALPHA / 2)
        off = (gap for gap in parts if gap.exceeds_limit(widening))
        return max(off, key=lambda gap: abs(gap.difference) / gap.limit, default=None)

    def intervals(self) -> dict[str, tuple[float, float]]:
        """Around each of the approximation's figures, the least interval with the simulation's."""
        return {
            name: interval_around(self.approximation, name, value, max(value - low, high - value))
            for name, (low, high) in self.simulation.intervals.items()
            if (value := self._values.get(name)) is not None and math.isfinite(value)
        }

    @cached_property
    def _values(self) -> dict[str, float | None]:
        return self.approximation.figures()

    @cached_property
    def _simulated(self) -> dict[str, float | None]:
        return self.simulation.figures()

    def _parts(self) -> Iterator[Gap]:
        simulation = self.simulation
        jobs = [station.jobs or 0.0 for station in simulation.stations.values()]
        floor = NEARLY_EMPTY * sum(jobs) / max(len(jobs), 1)
        for name in simulation.stations:
            yield from self._gap(f"{name}.jobs", JOBS_LIMIT, floor)
        for name in simulation.classes:
            yield from self._gap(f"{name}.throughput", THROUGHPUT_LIMIT)
            yield from self._gap(f"{name}.jobs", JOBS_LIMIT, floor)
        for name in simulation.measures:
            # An event that was seen once or twice has no interval to go by.
            yield from (gap for gap in self._gap(name, JOBS_LIMIT) if gap.noise < 1)

    def _gap(self, name: str, limit: float, floor: float = 0.0) -> Iterator[Gap]:
        """Nothing if a side lacks the figure, or if the simulation's is 0."""
        value, simulated = self._values.get(name), self._simulated.get(name)
        if value is None or simulated is None or name not in self.simulation.intervals:
            return
        low, high = self.simulation.intervals[name]
        noise, scale = max(simulated - low, high - simulated), max(abs(simulated), floor)
        if scale:
            yield Gap(name, (value - simulated) / scale, noise / scale, limit * self.precision)
