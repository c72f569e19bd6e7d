"""The standard figures, derived in one way for every method from the means that it knows."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import asdict, replace
from functools import partial
from typing import Any, TypeVar, cast

from tqdsl.compiler.arrays import Floats
from tqdsl.model.events import MOVED
from tqdsl.model.expressions.rounding import estimate
from tqdsl.model.expressions.tree import Expr, Flow, Reading, constant, equal, is_constant
from tqdsl.model.figures import (
    LOSSES,
    can_abandon,
    can_lose,
    first_waiting,
    getting_a_server,
    has_rate,
    is_full,
    spare_parts,
    waits_once,
)
from tqdsl.model.groups import AGAIN
from tqdsl.model.job_times import JobTime
from tqdsl.model.network import UNNAMED, JobClass, Network, Station
from tqdsl.model.rules import LEAVING, RuleSystem
from tqdsl.solvers.results.accuracy import combined, excess
from tqdsl.solvers.results.result import (
    ClassFigures,
    ResourceFigures,
    Result,
    SinkFigures,
    StationFigures,
    VisitFigures,
)

# The long-run mean of an expression over readings, flows and variables, or None if unknown.
Mean = Callable[[Expr], float | None]

Visit = TypeVar("Visit", bound=VisitFigures)

_MOST_JOBS_TABULATED = 2_000_000
# An approximation iterates until the sum of its changes is small, which says nothing of less.
_RESOLUTION = 1e-12


def _ratio(dividend: float | None, divisor: float | None) -> float | None:
    return None if dividend is None or not divisor else combined("/", dividend, divisor)


def _total(values: Iterable[float | None]) -> float | None:
    known = list(values)
    return None if None in known else combined("+", *known)


def visit_figures(
    station: Station,
    *,
    throughput: float | None,
    jobs: float | None,
    busy: float | None,
    blocked: float | None = 0.0,
    waiting: float | None = None,
    lost: float | None = None,
    abandoned: float | None = None,
) -> VisitFigures:
    """The figures that follow from these. Give `waiting` where subtraction would lose digits.

    `result_from_stations` adds the wait and the losses, where they follow from the other figures.
    """
    if waiting is None and jobs is not None and busy is not None and blocked is not None:
        waiting = excess(jobs, busy, blocked)
    if abandoned is None and not can_abandon(station):
        abandoned = 0 * (jobs or 0.0)
    stay = _ratio(jobs, _total((throughput, abandoned)))
    return VisitFigures(
        *(throughput, jobs, waiting, busy, blocked, _ratio(busy, station.servers), stay),
        lost=lost,
        abandoned=abandoned,
    )


def station_figures(
    station: Station,
    classes: Mapping[str, VisitFigures],
    *,
    p_empty: float | None = None,
    p_full: float | None = None,
    down: float | None = None,
    distribution: Floats | None = None,
) -> StationFigures:
    """A station's figures from those of each class that visits it, the unnamed one included.

    The probabilities of being empty and full are read from `distribution` where they are not given.
    """
    sums = {
        name: _total(getattr(visit, name) for visit in classes.values())
        for name in ("throughput", "jobs", "busy", "blocked", "waiting", *LOSSES)
    }
    if distribution is not None and p_empty is None:
        p_empty = float(distribution[0])
    if p_full is None and station.capacity is None:
        p_full = 0.0
    elif p_full is None and distribution is not None:
        p_full = float(distribution[station.capacity :].sum())
    return StationFigures(
        **asdict(replace(visit_figures(station, **sums), wait=_mean_wait(classes.values()))),
        p_empty=p_empty,
        p_full=p_full,
        down=down if station.failures or down is not None else 0.0,
        classes={name: visit for name, visit in classes.items() if name != UNNAMED},
        distribution=distribution,
    )


def _mean_wait(visits: Iterable[VisitFigures]) -> float | None:
    """The mean over all classes. The jobs that get a server are those that are served."""
    served = [visit for visit in visits if visit.throughput != 0]
    waited = (None if v.wait is None else combined("*", v.wait, v.throughput or 0) for v in served)
    return _ratio(_total(waited), _total(visit.throughput for visit in served))


def _completed(
    network: Network, stations: Mapping[str, StationFigures]
) -> dict[str, StationFigures]:
    """`stations` with the waits and losses that are missing, where they follow from the rest."""
    completed, losing = {}, {k.target for k in network.links if can_lose(network, k)}
    for name, station in network.stations.items():
        figures = stations[name]

        def complete(visit: Visit, job_class: str | None, at: Station = station) -> Visit:
            wait, lost = visit.wait, visit.lost
            if wait is None and waits_once(at, job_class):
                wait = _ratio(_not_yet_started(network, at, visit), visit.throughput)
            if lost is None:
                lost = _lost(network, stations, at.name, job_class) if at.name in losing else 0.0
            same = (wait, lost) == (visit.wait, visit.lost)
            return visit if same else replace(visit, wait=wait, lost=lost)

        classes = {c: complete(visit, c) for c, visit in figures.classes.items()}
        completed[name] = replace(complete(figures, None), classes=classes)
    return completed


def _not_yet_started(network: Network, station: Station, visit: VisitFigures) -> float | None:
    """The waiting jobs, less those whose server is down, which Little's law gives."""
    failures, exposed = station.failures, visit.busy
    if station.kit or station.batch or station.repair_uses:
        return None
    if station.serves_all:
        return 0.0
    if failures is None or visit.waiting is None:
        return visit.waiting
    if station.preparation_rate is not None:
        # The jobs that wait for a preparation are busy too, and no failure interrupts them.
        return None
    if failures.any_time:
        rules = {k.blocking for k in network.links if k.origin == station.name}
        if failures.uptime.rate is None or {"before_service", "after_service"} <= rules:
            return None
        # A job whose service is paused can be interrupted too, but a finished one cannot.
        exposed = _total((exposed, visit.blocked)) if "before_service" in rules else exposed
    if exposed is None:
        return None
    down_per_up = float(constant(failures.failure_rate / failures.repair_rate))
    return cast(float, excess(visit.waiting, exposed * down_per_up))


def _lost(
    network: Network, stations: Mapping[str, StationFigures], name: str, job_class: str | None
) -> float | None:
    """The jobs turned away: Poisson arrivals that see the station full, or by flow balance."""
    links = [k for k in network.links if k.target == name and job_class in (None, k.job_class)]
    streams = {(source.name, source.job_class): source.arrivals for source in network.sources}
    offered, is_poisson = [], not network.limits_on(name)
    for link in links:
        if arrivals := streams.get((link.origin, link.job_class)):
            rate, is_poisson = arrivals.mean_rate, is_poisson and arrivals.rate is not None
            known = float(constant(rate)) if is_constant(rate) else None
        else:
            origin, is_poisson = stations.get(link.origin), False
            known = origin.classes.get(link.job_class, origin).throughput if origin else None
        offered.append(known and known * float(constant(link.probability)))
    whole, figures = _total(offered), stations[name]
    if is_poisson and whole is not None and figures.p_full is not None:
        return cast(float, combined("*", whole, figures.p_full))
    visit = figures if job_class is None else figures.classes[job_class]
    entered = _total((visit.throughput, visit.abandoned))
    return None if whole is None or entered is None else excess(whole, entered)


def with_waits(result: Result, wait: Callable[[JobTime], float | None]) -> Result:
    """`result` with the mean waits that `wait` gives, in place of those that it lacks."""

    def filled(visit: Visit, station: str, job_class: str | None) -> Visit:
        if visit.wait is not None:
            return visit
        return replace(visit, wait=wait(JobTime(station, job_class, is_wait=True)))

    def filled_station(name: str, figures: StationFigures) -> StationFigures:
        whole = filled(figures, name, None)
        classes = {c: filled(visit, name, c) for c, visit in figures.classes.items()}
        # The jobs that have no class are not listed, so one entry need not be all of them.
        only, visit = next(iter(classes.items()), ("", None))
        if visit and len(classes) == 1 and _has_all_jobs(visit, whole):
            if whole.wait is None:
                whole = replace(whole, wait=visit.wait)
            elif visit.wait is None:
                classes = {only: replace(visit, wait=whole.wait)}
        return replace(whole, classes=classes)

    stations = {name: filled_station(name, figures) for name, figures in result.stations.items()}
    return replace(result, stations=stations)


def _has_all_jobs(visit: VisitFigures, station: VisitFigures) -> bool:
    """Whether a class waits as the station's jobs do, whichever of the two was asked for."""
    return all(
        own is not None and whole is not None and math.isclose(own, whole, rel_tol=1e-12)
        for own, whole in ((visit.throughput, station.throughput), (visit.jobs, station.jobs))
    )


def result_from_stations(
    network: Network,
    method: str,
    exact: bool,
    stations: Mapping[str, StationFigures],
    exits: Mapping[str, float | None],
    departures: Mapping[str, float | None] | None = None,
    class_ends: Mapping[str, float | None] | None = None,
    spare: Mapping[str, float | None] | None = None,
) -> Result:
    """The result that has these `stations`, and as yet no measures.

    `exits` is the rate at which each open class reaches the exit. `departures` also counts the
    jobs that go to a sink, are lost inside or give up, where there are any. `class_ends` also
    counts those that change into another class, for the classes in which that can happen.
    `spare` has the mean number by which the parts of a class that forks outnumber its jobs.
    """
    if not exact:
        stations = {name: _without_noise(figures) for name, figures in stations.items()}
    leaving, stations = departures or exits, _completed(network, stations)
    ends, spare = {**leaving, **(class_ends or {})}, spare or {}
    classes = {
        name: _class_figures(
            jobs,
            network.chains[name],
            stations,
            exits.get(name),
            ends.get(name),
            spare.get(name, 0),
        )
        for name, jobs in network.classes.items()
    }
    counted = [name for name, jobs in network.classes.items() if jobs.population is None]
    if counted:
        time = _ratio(_total(classes[c].jobs for c in counted), _total(leaving[c] for c in counted))
    else:
        counted = list(classes)
        times = [classes[name].response_time for name in counted]
        is_one_chain = len(set(network.chains.values())) == 1
        time = None if not is_one_chain else _total(times) if len(times) > 1 else times[0]
    return Result(
        method,
        exact,
        throughput=_total(classes[name].throughput for name in counted) if counted else None,
        response_time=time,
        jobs=_whole_jobs((s.jobs for s in stations.values()), _total(spare.values()))
        if stations
        else None,
        lost=_total(station.lost for station in stations.values()) if stations else None,
        abandoned=_total(station.abandoned for station in stations.values()) if stations else None,
        stations=stations,
        classes={name: figures for name, figures in classes.items() if name != UNNAMED},
    )


def _without_noise(figures: StationFigures) -> StationFigures:
    """An approximation's figures, with those that it cannot resolve marked as below a bound."""
    jobs = min(figures.jobs or 0, 1)
    scales = {"p_empty": 1, "p_full": 1, "waiting": jobs, "blocked": jobs}
    noise: dict[str, Any] = {
        name: estimate(0.0, _RESOLUTION * scale)
        for name, scale in scales.items()
        if 0 < (getattr(figures, name) or 0) < _RESOLUTION * scale
    }
    return replace(figures, **noise) if noise else figures


def _class_figures(
    jobs: JobClass,
    chain: tuple[str, ...],
    stations: Mapping[str, StationFigures],
    exits: float | None,
    departures: float | None,
    spare: float | None,
) -> ClassFigures:
    present = {name: _jobs_of(jobs.name, station) for name, station in stations.items()}
    visits = [s.classes[jobs.name] for s in stations.values() if jobs.name in s.classes]
    losses = [_total(getattr(visit, what) for visit in visits) for what in LOSSES]
    inside = _whole_jobs(present.values(), spare)
    if jobs.reference is None:
        return ClassFigures(exits, _ratio(inside, departures), inside, *losses)
    passing = {c: visit.throughput for c, visit in stations[jobs.reference].classes.items()}
    throughput = passing.get(jobs.name, 0)
    cycles = _total(passing.get(name, 0) for name in chain) if len(chain) > 1 else throughput
    away = _whole_jobs((count for name, count in present.items() if name != jobs.reference), spare)
    return ClassFigures(throughput, _ratio(away, cycles), inside, *losses)


def _whole_jobs(counts: Iterable[float | None], spare: float | None) -> float | None:
    """The jobs at some stations, where one that is forked counts once."""
    if (parts := _total(counts)) is None or spare is None:
        return None
    return excess(parts, spare) if spare else parts


def _jobs_of(job_class: str, station: StationFigures) -> float | None:
    if job_class != UNNAMED:
        return station.classes[job_class].jobs if job_class in station.classes else 0
    named = _total(visit.jobs for visit in station.classes.values())
    return None if station.jobs is None or named is None else excess(station.jobs, named)


def result_from_means(
    network: Network,
    rules: RuleSystem,
    method: str,
    exact: bool,
    mean: Mean,
    marginal: Callable[[str], Floats | None] = lambda _: None,
) -> Result:
    """The result whose figures `mean` gives, in any type of number, without measures.

    `marginal` gives the distribution of the number of jobs at a station, by the station's name.
    """
    stations = {}
    for name, station in network.stations.items():
        jobs = Reading(name, "jobs")
        counts = marginal(name) if (network.most_jobs(name) or 0) <= _MOST_JOBS_TABULATED else None
        stations[name] = station_figures(
            station,
            {job_class: _visit_from(station, job_class, mean) for job_class in station.service},
            p_empty=mean(equal(jobs, 0)),
            p_full=mean(is_full(station)),
            down=mean(Reading(name, "down")),
            distribution=counts,
        )
        if station.kit:
            stations[name] = _by_parts(stations[name], station, None, mean)
        if station.staffing:
            stations[name] = _per_server(stations[name], mean(station.staffing.count))
        if station.is_moved_from:
            moved = partial(_with_moves, network, name, mean)
            classes = {c: moved(visit, c) for c, visit in stations[name].classes.items()}
            stations[name] = replace(moved(stations[name], None), classes=classes)
    exits = {name: mean(Flow(None, name)) for name in rules.departures}
    departures = {name: mean(rate) for name, rate in rules.departures.items()}
    # A chain that is solved without its model has rules, but its network has no classes.
    switching = (c for c in rules.departures if len(network.chains.get(c, ())) > 1)
    ends = {c: mean(Flow(LEAVING, c)) for c in switching}
    spare = {name: mean(spare_parts(network, name)) for _, name in network.forks}
    result = result_from_stations(network, method, exact, stations, exits, departures, ends, spare)
    resources = {}
    for name, resource in network.resources.items():
        busy, waiting = mean(Reading(name, "busy")), mean(Reading(name, "waiting"))
        units = resource.units if resource.count is None else mean(resource.count)
        resources[name] = ResourceFigures(busy, waiting, _ratio(busy, units))
    result = _losing_each_job_once(replace(result, resources=resources), network, mean)
    return with_sinks(result, network, mean)


def _losing_each_job_once(result: Result, network: Network, mean: Mean) -> Result:
    """The stations count each part that is lost or gives up, and the system a job's first."""
    for name in dict.fromkeys(c for fork, c in network.forks if network.drops_parts(fork, c)):
        again = {what: mean(Reading("", AGAIN[what], name)) for what in LOSSES}

        def less(figures: Any, again: Mapping[str, float | None] = again) -> dict[str, Any]:
            return {what: _whole_jobs([getattr(figures, what)], again[what]) for what in LOSSES}

        own = {c: replace(one, **less(one)) for c, one in result.classes.items() if c == name}
        result = replace(result, classes={**result.classes, **own}, **less(result))
    return result


def with_sinks(result: Result, network: Network, mean: Mean) -> Result:
    return replace(result, sinks={name: SinkFigures(mean(Flow(name))) for name in network.sinks})


def _per_server(figures: StationFigures, servers: float | None) -> StationFigures:
    """`figures` with the utilization of so many servers on average."""
    visits = {
        c: replace(v, utilization=_ratio(v.busy, servers)) for c, v in figures.classes.items()
    }
    return replace(figures, utilization=_ratio(figures.busy, servers), classes=visits)


def _by_parts(visit: Visit, station: Station, job_class: str | None, mean: Mean) -> Visit:
    """`visit`, whose times at an assembly are means over all the parts that enter."""
    served = mean(getting_a_server(station, job_class))
    waiting = mean(first_waiting(station, job_class)) if waits_once(station, job_class) else None
    stay = _ratio(visit.jobs, _total((served, visit.abandoned)))
    return replace(visit, response_time=stay, wait=_ratio(waiting, served))


def _with_moves(
    network: Network, name: str, mean: Mean, visit: Visit, job_class: str | None
) -> Visit:
    """`visit`, whose response time also covers the jobs that rules move away."""
    moves = Reading(name, MOVED, job_class)
    moved = mean(moves) if has_rate(network, moves) else None
    leaving = _total((visit.throughput, visit.abandoned, moved))
    return replace(visit, response_time=_ratio(visit.jobs, leaving))


def _visit_from(station: Station, job_class: str, mean: Mean) -> VisitFigures:
    means = {
        what: mean(Reading(station.name, what, job_class))
        for what in ("busy", "blocked", "jobs", "waiting", *LOSSES)
    }
    visit = visit_figures(station, throughput=mean(Flow(station.name, job_class)), **means)
    if station.kit:
        return _by_parts(visit, station, job_class, mean)
    if not waits_once(station, job_class):
        return visit
    return replace(visit, wait=_ratio(mean(first_waiting(station, job_class)), visit.throughput))
