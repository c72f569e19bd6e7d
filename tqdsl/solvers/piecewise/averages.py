"""Stability under schedules. A long queue feels only the averages of the rates over a cycle."""

from __future__ import annotations

from dataclasses import replace

from tqdsl.errors import UnstableError
from tqdsl.model.expressions.tree import Expr, Number, is_constant, total
from tqdsl.model.network import Phases, Source, Station
from tqdsl.model.schedules import Timetable
from tqdsl.solvers.method import Problem
from tqdsl.solvers.overload import check_loads


def check_average_loads(problem: Problem) -> None:
    """Raises UnstableError for a station that cannot keep up on average."""
    network, timetable = problem.network, problem.network.timetable
    assert timetable is not None
    averaged = replace(
        network,
        timetable=None,
        sources=tuple(_averaged_source(timetable, source) for source in network.sources),
        stations={n: _averaged_station(timetable, s) for n, s in network.stations.items()},
    )
    try:
        check_loads(Problem(averaged, problem.options))
    except UnstableError as error:
        cause = str(error).partition(". ")[0]
        raise UnstableError(
            f"on average over the schedule, {cause}. Make it faster, add servers, or give each "
            "unlimited buffer a capacity."
        ) from None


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
