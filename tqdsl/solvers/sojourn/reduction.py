"""The smallest network that has the same law of a job's time."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator
from dataclasses import replace
from fractions import Fraction

from tqdsl.model.expressions.tree import Number, total
from tqdsl.model.features import supporting
from tqdsl.model.features.detection import why_unsupported
from tqdsl.model.graph_search import reachable
from tqdsl.model.job_times import JobTime
from tqdsl.model.network import Link, Network, Phases, Source, Station
from tqdsl.solvers.mva.traffic_equations import open_route
from tqdsl.solvers.sojourn.influence import (
    GENERAL,
    LOCAL,
    all_links,
    bearing_on,
    holds_up,
    stations_of,
)
from tqdsl.solvers.sojourn.law import number

_REDUCIBLE = LOCAL | GENERAL
_QUASI_REVERSIBLE = supporting("servers infinite_servers ps phases general_service")


def reduced(network: Network, time: JobTime) -> Network:
    """`network` without the stations that have no bearing on `time`, and without its measures.

    Stations of product form that only feed the rest become Poisson sources (Burke's theorem).
    """
    network = replace(network, measures={})
    if why_unsupported(network, _REDUCIBLE):
        return network
    own = stations_of(network, time)
    closed = [n for n, s in network.stations.items() if _has_closed_jobs(network, s)]
    needed = bearing_on(network, own)
    if not needed.isdisjoint(closed):
        needed = bearing_on(network, [*own, *closed])
    network = _restricted(network, needed, network.sources)
    feeding = _feeding_part(network, own)
    if not feeding:
        return network
    flows = flows_through(network, feeding)
    outputs = [
        Source(name, job_class, Phases.exponential(Number(Fraction(flow))))
        for (name, job_class), flow in flows.items()
    ]
    return _restricted(network, network.stations.keys() - feeding, (*network.sources, *outputs))


def as_visit(network: Network, time: JobTime) -> JobTime:
    """`time` as that of a visit, if its jobs make just one visit to one station."""
    classes, stations = time.classes(network), stations_of(network, time)
    if time.station is not None or len(stations) != 1:
        return time
    (name,) = stations
    visitors = network.stations[name].service
    if time.job_class is None and len(classes) != len(visitors):
        return time
    links = (link for link in all_links(network) if link.job_class in classes)
    is_single = all((link.origin == name) == (link.target is None) for link in links)
    return JobTime(name, time.job_class) if is_single else time


def is_never_entered(network: Network, time: JobTime) -> bool:
    """Whether rates or shares of 0 keep all the open jobs that would have `time` away."""
    classes = time.classes(network)
    if why_unsupported(network, _REDUCIBLE) or any(network.population(c) for c in classes):
        return False

    def onward(step: tuple[str, str]) -> list[tuple[str, str]]:
        links = network.links_from(*step)
        return [(k.target, k.job_class) for k in links if k.target and number(k.probability)]

    streams = [
        (source.name, source.job_class)
        for source in network.sources
        if source.job_class in classes
        if source.arrivals is None or any(map(number, source.arrivals.rates))
    ]
    return not any(time.station in (None, name) for name, _ in reachable(streams, onward))


def shared_rate(station: Station) -> float | None:
    """The rate of a first-come station at which all classes have one exponential service time."""
    rates = {phases.rate for phases in station.service.values()}
    if station.discipline != "fcfs" or None in rates:
        return None
    values = {number(rate) for rate in rates if rate is not None}
    return values.pop() if len(values) == 1 else None


def is_quasi_reversible(station: Station) -> bool:
    """Whether it is one of the BCMP kinds, which turn Poisson arrivals into Poisson departures."""
    if why_unsupported(station, _QUASI_REVERSIBLE):
        return False
    if any(number(rate) == 0 for phases in station.service.values() for rate in phases.rates):
        return False
    return station.serves_all or shared_rate(station) is not None


def flows_through(network: Network, stations: Collection[str]) -> dict[tuple[str, str], float]:
    """The throughput of each class at these `stations`, which only Poisson sources feed."""
    entries = defaultdict[str, dict[str, float]](lambda: defaultdict(float))
    for source in network.sources:
        for link in network.links_from(source.name, source.job_class):
            if link.target and link.target in stations and source.arrivals:
                flow = number(source.arrivals.rates[0] * link.probability)
                if flow:
                    entries[source.job_class][link.target] += flow
    routes = {
        job_class: open_route(network, job_class, rates, lambda link: link.target in stations)
        for job_class, rates in entries.items()
    }
    return {(n, c): flow for c, route in routes.items() for n, flow in route.visits().items()}


def _has_closed_jobs(network: Network, station: Station) -> bool:
    return any(network.classes[name].population is not None for name in station.service)


def _feeding_part(network: Network, own: Iterable[str]) -> set[str]:
    """The quasi-reversible stations that nothing but Poisson sources and each other affect."""
    others = {*own}
    others |= {s.name for s in network.sources if s.arrivals is None or s.arrivals.rate is None}
    for name, station in network.stations.items():
        if _has_closed_jobs(network, station) or not is_quasi_reversible(station):
            others.add(name)
    targets = defaultdict(list)
    for link in all_links(network):
        if link.target:
            targets[link.origin].append(link.target)
        if holds_up(network, link):
            others.add(link.origin)
    return network.stations.keys() - reachable(others, targets.__getitem__)


def _restricted(network: Network, kept: Collection[str], sources: Iterable[Source]) -> Network:
    """The stations `kept`, with the `sources` that feed them. A link to any other leads out."""
    if all(name in kept for name in network.stations):
        return network
    stations = {name: station for name, station in network.stations.items() if name in kept}
    feeding = tuple(
        source
        for source in sources
        if any(k.target in stations for k in network.links_from(source.name, source.job_class))
    )
    origins = [(source.name, source.job_class) for source in feeding]
    origins += [(name, c) for name, station in stations.items() for c in station.service]
    visiting = {job_class for _, job_class in origins}
    return replace(
        network,
        stations=stations,
        sources=feeding,
        links=tuple(k for origin in origins for k in _links_within(network, stations, *origin)),
        classes={name: jobs for name, jobs in network.classes.items() if name in visiting},
        limits=tuple(limit for limit in network.limits if set(limit.stations) <= stations.keys()),
    )


def _links_within(
    network: Network, stations: Collection[str], origin: str, job_class: str
) -> Iterator[Link]:
    if network.classes[job_class].visits is not None:
        return
    links = network.links_from(origin, job_class)
    for link in links:
        if link.target in stations:
            yield link if origin in stations else replace(link, blocking=None)
    if leaving := [link.probability for link in links if link.target not in stations]:
        yield Link(origin, None, job_class, total(leaving))
