"""A tandem line as stages of service, the first of which never starves.

The bounds are stated for this form. A Poisson source that loses jobs to a full station is
equivalent to an exponential server that is blocked before service.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

from tqdsl.model.expressions.tree import constant, is_constant, is_positive_constant
from tqdsl.model.features import supporting
from tqdsl.model.features.detection import why_unsupported
from tqdsl.model.network import UNNAMED, JobClass, Link, Network, Phases, Source, Station
from tqdsl.solvers.tandem_line import TandemLine

# The features for which a stage's `speed` is proved to bound its throughput.
SUPPORTS = supporting(
    "open saturated phased_arrivals varying_arrivals prepare failures patience capacity "
    "after_service before_service repeat loss servers infinite_servers ps phases varying_service"
)
# Those for which the other bounds are proved. A line has one class, so priorities do nothing.
_MONOTONE = supporting(
    "failures capacity after_service before_service repeat servers infinite_servers ps priority "
    "preemptive phases"
)


@dataclass(frozen=True)
class Stage:
    """A station, its service `time`, and its blocking `rule` towards the next station."""

    station: Station
    time: Phases
    rule: str | None

    @property
    def places(self) -> float:
        return self.station.capacity or math.inf

    @property
    def servers(self) -> float:
        return min(self.station.servers or math.inf, self.places)

    @property
    def is_exponential(self) -> bool:
        return self.time.rate is not None and not self.station.failures

    @property
    def blocks_after(self) -> bool:
        """Whether it blocks after service, so that a finished job holds its server."""
        return self.rule == "after_service"

    @cached_property
    def speed(self) -> float | None:
        """The jobs that one server can finish in unit time; None if that depends on the state."""
        station, rates = self.station, self.time.rates
        if not all(map(is_positive_constant, rates)):
            return 0.0 if self.time.rate and is_constant(rates[0]) else None
        mean = self.time.mean
        if station.failures:
            mean *= 1 + station.failures.failure_rate / station.failures.repair_rate
        if station.preparation_rate is not None:
            mean += 1 / station.preparation_rate
        return float(1 / constant(mean))

    @cached_property
    def is_monotone(self) -> bool:
        """Whether it is proved that no job leaves later if jobs and room come sooner."""
        station = self.station
        if why_unsupported(station, _MONOTONE) or self.rule not in (None, *_MONOTONE):
            return False
        if not self.speed or (station.failures and station.failures.any_time):
            return False
        unpaused = self.rule != "before_service" or self.servers == 1
        return self.is_exponential or (
            unpaused and station.discipline != "ps" and self.rule != "repeat"
        )


def stages_of(line: TandemLine) -> list[Stage]:
    """The stages in order. A source that is not saturated is the first."""
    stages = [
        Stage(station, station.service[line.job_class], rule)
        for station, rule in zip(line.stations, (*line.blocking, None), strict=True)
    ]
    if (gap := line.source.arrivals) is None:
        return stages
    source_station = Station(line.source.name, {line.job_class: gap}, capacity=1)
    # Other arrivals are lost without waiting for room, and then their clock starts anew.
    return [Stage(source_station, gap, "before_service" if gap.rate else "loss"), *stages]


def network_of(stages: Sequence[Stage]) -> Network:
    """The line of these stages alone: the first never starves, and the last is never blocked."""
    stations = {
        stage.station.name: replace(
            stage.station, service={UNNAMED: stage.time}, discipline="fcfs", priorities={}
        )
        for stage in stages
    }
    source = Source("(supply)", UNNAMED, None)
    rules = (None, *(stage.rule for stage in stages[:-1]), None)
    ends = pairwise((source.name, *stations, None))
    links = (
        Link(origin or "", target, UNNAMED, blocking=rule)
        for (origin, target), rule in zip(ends, rules, strict=True)
    )
    return Network(stations, (source,), tuple(links), {UNNAMED: JobClass(UNNAMED)})
