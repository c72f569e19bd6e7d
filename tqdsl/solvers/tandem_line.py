"""Recognise a line: one open class that flows from one source through stations in series."""

from __future__ import annotations

from tqdsl._records import record
from tqdsl.model.expressions.tree import ZERO, constant, with_values
from tqdsl.model.features.detection import why_unsupported
from tqdsl.model.network import Link, Network, Phases, Source, Station


@record
class TandemLine:
    """`stations` stand in the order of flow.

    `blocking[i]` is the rule from station i to station i + 1, or None where that one can never
    refuse a job. A rate may be 0.
    """

    source: Source
    stations: tuple[Station, ...]
    blocking: tuple[str | None, ...]
    job_class: str

    @property
    def times(self) -> list[Phases]:
        """The time between arrivals, unless the source is saturated, and each service time."""
        services = [station.service[self.job_class] for station in self.stations]
        return services if self.source.arrivals is None else [self.source.arrivals, *services]

    def constant_rates(self) -> list[float]:
        """The rates of `times`, which must be exponential and must not read the state."""
        return [float(constant(time.rates[0])) for time in self.times]


def recognise_line(network: Network, supported: frozenset[str]) -> TandemLine | str:
    """`network` as a line with only `supported` features, or a clause that says why it is not."""
    if not network.stations:
        return "the model has no stations"
    if reason := why_unsupported(network, supported):
        return reason
    if len(network.sources) != 1:
        return f"the model has {len(network.sources)} streams of arrivals, and a line has one"
    source = network.sources[0]
    path: dict[str, Link] = {}
    here = source.name
    while True:
        links = [
            link
            for link in network.links_from(here, source.job_class)
            if with_values(link.probability) != ZERO
        ]
        if len(links) != 1:
            return f"the route branches at {here}, so the model is no line"
        if links[0].target is None:
            break
        here = links[0].target
        if here in path:
            return f"the route returns to {here}, so the model is no line"
        path[here] = links[0]
    if aside := [name for name in network.stations if name not in path]:
        return f"station {aside[0]} is off the path from {source.name} to the exit"
    rules = tuple(link.blocking if network.can_refuse(link) else None for link in path.values())
    stations = tuple(network.stations[name] for name in path)
    return TandemLine(source, stations, rules[1:], source.job_class)
