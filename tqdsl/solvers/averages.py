"""Stability under schedules. A long queue feels only the averages of the rates over a cycle."""

from __future__ import annotations

from dataclasses import replace

from tqdsl.model.expressions.tree import Expr, Number, is_constant, total
from tqdsl.model.network import Network, Phases, Source, Station
from tqdsl.model.schedules import Timetable


def averaged(network: Network) -> Network:
    """`network` with the averages of those scheduled rates on which its stability depends."""
    timetable = network.timetable
    assert timetable is not None
    return replace(
        network,
        timetable=None,
        sources=tuple(_averaged_source(timetable, source) for source in network.sources),
        stations={n: _averaged_station(timetable, s) for n, s in network.stations.items()},
    )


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
