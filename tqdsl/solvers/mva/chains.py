"""Class switching and sinks, by Reiser and Kobayashi's reduction of classes to routing chains.

In a product form the routes matter only through the visits that they lead to. The classes of a
closed chain act as one class, whose demand at a station is the sum of theirs.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import replace
from fractions import Fraction

from tqdsl._records import record
from tqdsl.errors import NotApplicableError
from tqdsl.model.expressions.tree import Number, constant, is_constant
from tqdsl.model.network import JobClass, Link, Network, Phases, Source, Station, Visit
from tqdsl.solvers.mva.demands import Demands, demands_of
from tqdsl.solvers.mva.measures import other_means
from tqdsl.solvers.mva.traffic_equations import closed_chain_visits, open_visits
from tqdsl.solvers.results.figures import (
    result_from_stations,
    station_figures,
    visit_figures,
    with_sinks,
)
from tqdsl.solvers.results.measures import long_run_only, mean_from_figures, with_measures
from tqdsl.solvers.results.result import Result, StationFigures, VisitFigures

_SOURCE = "(source)"


@record
class Chains:
    """The `demands` of the network without switches and sinks, and the `visits` of each class."""

    network: Network
    demands: Demands
    visits: Mapping[Visit, float]


def needs_chains(network: Network) -> bool:
    return any(link.becomes or link.sink for link in network.links)


def chains_of(network: Network) -> Chains | str:
    """The reduction, or why there is none."""
    try:
        visits = _visits(network)
        stations = {name: _station(network, s, visits) for name, s in network.stations.items()}
    except NotApplicableError as error:
        return str(error)
    classes, sources = {}, []
    links = [link for link in network.links if _is_kept(network, link.job_class)]
    for name in dict.fromkeys(_row(network, name) for name in network.classes):
        counts = defaultdict[str, float](float)
        for (station, job_class), count in visits.items():
            if _row(network, job_class) == name:
                counts[station] += count
        classes[name] = _job_class(network, name, counts)
        if classes[name].population is None:
            whole = sum(counts.values())
            sources.append(Source(_SOURCE, name, Phases.exponential(_number(whole))))
            links += [Link(_SOURCE, to, name, _number(n / whole)) for to, n in counts.items()]
            links += [Link(station, None, name) for station in counts]
    reduced = replace(
        network, stations=stations, sources=tuple(sources), links=tuple(links), classes=classes
    )
    demands = demands_of(reduced)
    if isinstance(demands, str):
        return demands
    if full := next((centre for centre in demands.centres if centre.can_fill), None):
        return f"station {full.station.name} can be full, beside class switching or sinks"
    return Chains(network, demands, visits)


def solve_chains(chains: Chains, method: str) -> Result:
    from tqdsl.solvers.mva.exact_values import exact_values
    from tqdsl.solvers.mva.mean_values import stations_of

    network, demands = chains.network, chains.demands
    merged = stations_of(demands, exact_values(demands))
    stations = {name: _split(chains, s, merged[name]) for name, s in network.stations.items()}
    emitted = {(s.name, s.job_class): _rate(s) for s in network.sources}
    exits, departures, leaving = (dict.fromkeys(network.classes, 0.0) for _ in range(3))
    for link in network.links:
        origin = (link.origin, link.job_class)
        flow = emitted.get(origin, chains.visits.get(origin, 0)) * float(constant(link.probability))
        exits[link.job_class] += flow * (link.target is None and link.sink is None)
        departures[link.job_class] += flow * (link.target is None)
        leaving[link.job_class] += flow * (link.target is None or link.becomes is not None)
    result = result_from_stations(network, method, True, stations, exits, departures, leaving)
    others = other_means(replace(demands, network=network), result, independent=True)
    details = {"population_vectors": sum(group.vectors for group in demands.groups)}
    mean = mean_from_figures(result, others)
    result = with_sinks(replace(result, details=details), network, mean)
    return with_measures(result, network, long_run_only(mean))


def _number(value: float) -> Number:
    return Number(Fraction(value))


def _rate(source: Source) -> float:
    assert source.arrivals
    return float(constant(source.arrivals.rates[0]))


def _row(network: Network, job_class: str) -> str:
    """The class that stands for this one. An open class needs no merging."""
    is_open = network.classes[job_class].population is None
    return job_class if is_open else network.chains[job_class][0]


def _is_kept(network: Network, job_class: str) -> bool:
    """Whether the class is closed, and its jobs never change or there are none."""
    population = network.population(job_class)
    return population is not None and len(network.chains[job_class]) == 1


def _visits(network: Network) -> dict[Visit, float]:
    entries = defaultdict[Visit, float](float)
    for source in network.sources:
        for link in network.links_from(source.name, source.job_class):
            if link.target and (flow := _rate(source) * float(constant(link.probability))):
                entries[link.target, link.next_class] += flow
    visits, trap = open_visits(network, entries)
    if trap:
        raise NotApplicableError(f"jobs that reach station {trap} never leave")
    for chain in dict.fromkeys(network.chains.values()):
        if len(chain) > 1 and network.population(*chain):
            visits |= closed_chain_visits(network, chain)
    return visits


def _job_class(network: Network, name: str, counts: Mapping[str, float]) -> JobClass:
    jobs = network.classes[name]
    if jobs.population is None or _is_kept(network, name):
        return jobs
    visits = {station: _number(count) for station, count in counts.items()}
    return JobClass(name, network.population(name), jobs.reference, visits=visits)


def _members(network: Network, station: Station) -> dict[str, list[str]]:
    rows = defaultdict(list)
    for job_class in station.service:
        rows[_row(network, job_class)].append(job_class)
    return rows


def _station(network: Network, station: Station, visits: Mapping[Visit, float]) -> Station:
    """One time for each chain: the mean over its visits."""
    service = {}
    for row, members in _members(network, station).items():
        counts = {c: n for c in members if (n := visits.get((station.name, c)))}
        service[row] = station.service[next(iter(counts), members[0])]
        if len({station.service[name] for name in counts}) > 1:
            _check_means(network, station, list(counts))
            work = sum(n * _mean(station.service[name]) for name, n in counts.items())
            service[row] = Phases.exponential(_number(sum(counts.values()) / work))
    priorities = {_row(network, name): rank for name, rank in station.priorities.items()}
    return replace(station, service=service, priorities=priorities)


def _check_means(network: Network, station: Station, classes: list[str]) -> None:
    times, cause = [station.service[name] for name in classes], f"station {station.name}"
    if not all(is_constant(rate) and constant(rate) for time in times for rate in time.rates):
        raise NotApplicableError(f"{cause} has rates that vary or are 0, and differ within a chain")
    jobs = network.visitors(station.name)
    if station.serves_all or (jobs is not None and jobs <= (station.servers or 0)):
        return
    if any(time.rate is None for time in times):
        raise NotApplicableError(f"{cause} serves in order with times that are not exponential")
    if len(set(map(_mean, times))) > 1:
        raise NotApplicableError(f"{cause} serves in order with a mean that depends on the class")


def _mean(time: Phases) -> float:
    return float(constant(time.mean))


def _split(chains: Chains, station: Station, merged: StationFigures) -> StationFigures:
    """A chain's throughput is shared by the visits of its classes, and its jobs by their work."""
    classes: dict[str, VisitFigures] = {}
    for row, members in _members(chains.network, station).items():
        whole = _of_row(merged, row)
        counts = {name: chains.visits.get((station.name, name), 0.0) for name in members}
        times = {name: station.service[name] for name in members if counts[name]}
        differ = len(set(times.values())) > 1
        work = {c: n and n * (_mean(times[c]) if differ else 1) for c, n in counts.items()}
        for name in members:
            share = _share(work, name)
            parts = {what: whole[what] * share for what in ("jobs", "busy", "waiting")}
            throughput = whole["throughput"] * _share(counts, name)
            classes[name] = visit_figures(station, throughput=throughput, **parts)
    return station_figures(
        station,
        {name: classes[name] for name in station.service},
        p_empty=merged.p_empty,
        p_full=merged.p_full,
        distribution=merged.distribution,
    )


def _share(amounts: Mapping[str, float], name: str) -> float:
    return 1.0 if len(amounts) == 1 else amounts[name] and amounts[name] / sum(amounts.values())


def _of_row(merged: StationFigures, row: str) -> dict[str, float]:
    """The unnamed class has what the named ones leave."""
    names = ("throughput", "jobs", "busy", "waiting")
    if row in merged.classes:
        return {what: getattr(merged.classes[row], what) for what in names}
    named = merged.classes.values()
    return {w: max(getattr(merged, w) - sum(getattr(v, w) for v in named), 0.0) for w in names}
