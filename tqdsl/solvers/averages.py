"""Stability under schedules. A long queue feels only the averages of the rates over a cycle."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

from tqdsl.model.expressions.tree import Expr, Number, is_constant, total
from tqdsl.model.network import Network, Phases, Source, Station
from tqdsl.model.schedules import Timetable, periods_in


def averaged(network: Network) -> Network:
    """`network` with the averages of those scheduled rates on which its stability depends."""
    timetable = network.timetable
    assert timetable is not None
    stations = {name: _averaged_station(timetable, s) for name, s in network.stations.items()}
    return replace(with_average_arrivals(network), stations=stations)


def with_average_arrivals(network: Network) -> Network:
    """The same for its sources alone. Its other schedules then read a variable like any other."""
    timetable = network.timetable
    assert timetable is not None
    sources = tuple(_averaged_source(timetable, source) for source in network.sources)
    return replace(network, timetable=None, sources=sources)


def beyond_averages(network: Network) -> Iterator[str]:
    """The parts whose schedules bear on stability in ways that no average tells."""
    plain = averaged(network)
    for source in plain.sources:
        if source.arrivals and any(map(periods_in, source.arrivals.rates)):
            yield f"source {source.name}"
    origins = (link.origin for link in network.links if periods_in(link.probability))
    yield from (f"the route from {origin}" for origin in dict.fromkeys(origins))
    yield from (f"station {name}" for name, s in plain.stations.items() if _is_scheduled(s))
    for name, resource in network.resources.items():
        users = (s for s in network.stations.values() if name in s.resources)
        if periods_in(resource.on_duty) or any(map(_is_scheduled, users)):
            yield f"resource {name}"


def _is_scheduled(station: Station) -> bool:
    """Whether a schedule bears on how many jobs it can clear, and that number has a limit."""
    patience, failures = station.patience, station.failures
    if (patience and all(map(patience.of, station.service))) or not (
        station.servers or station.uses
    ):
        return False
    times = [*station.service.values(), *((failures.uptime, failures.repair) if failures else ())]
    values = [rate for time in times for rate in time.rates]
    return any(map(periods_in, values + ([station.staffing.count] if station.staffing else [])))


def _average(timetable: Timetable, value: Expr) -> Expr:
    course = timetable.course_of(value)
    return total(own * length for own, length in course) / timetable.cycle if course else value


def _averaged_source(timetable: Timetable, source: Source) -> Source:
    rate = source.arrivals.rate if source.arrivals else None
    if rate is None or not is_constant(average := _average(timetable, rate)):
        return source
    return replace(source, arrivals=Phases.exponential(average))


def _averaged_station(timetable: Timetable, station: Station) -> Station:
    """With unlike classes or with failures, the work that a period does depends on the past.

    So it does with batches, whose servers stay until they are done.
    """
    rates = {time.rate for time in station.service.values()}
    if len(rates) != 1 or (rate := rates.pop()) is None or not station.servers:
        return station
    if station.failures or station.preparation_rate or (station.batch and station.staffing):
        return station
    staffing = station.staffing
    on_duty = staffing.count if staffing else Number(station.servers)
    average = _average(timetable, rate * on_duty / station.servers)
    if not is_constant(average):
        return station
    service = dict.fromkeys(station.service, Phases.exponential(average))
    return replace(station, service=service, staffing=None)
