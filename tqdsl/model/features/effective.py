"""A network's parts without the settings that can have no effect.

A capacity that is never used up, or priorities that are all alike, must not cost a model its
quickest method. A case that is missing here costs speed, never correctness.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import islice, product
from typing import Any

from tqdsl.model.expressions.tree import ZERO, Expr, with_values
from tqdsl.model.features import STATION_FEATURES
from tqdsl.model.graph_search import reachable
from tqdsl.model.network import Link, Network, Station, Visit


def effective_parts(network: Network) -> dict[str, Any]:
    """The network's fields that differ. The links then have all the blocking rules."""
    reached = _visits_made(network)
    stations = {
        name: _station(network, station, [c for c in station.service if (name, c) in reached])
        for name, station in network.stations.items()
    }
    closing = {name for name, station in stations.items() if station.capacity is not None}
    closing.update(name for limit in network.binding_limits.values() for name in limit.stations)

    def blocks(link: Link) -> bool:
        taken = (link.origin, link.job_class) in reached and _may_be_positive(link.probability)
        return (
            taken and (link.fork is not None or link.target in closing) and network.can_refuse(link)
        )

    links = (*network.links, *(_links_of_visits(network, blocks) if closing else ()))
    return {
        "stations": stations,
        "links": [k if not k.blocking or blocks(k) else replace(k, blocking=None) for k in links],
        "classes": [
            replace(jobs, blocking={}, start={} if jobs.population is None else jobs.start)
            for jobs in network.classes.values()
        ],
        "backlogs": [
            name for j in network.classes.values() if j.population is None for name in j.start
        ],
        "saturated_choices": [name for name, _ in network.saturated_choices],
        "limits": network.binding_limits,
    }


def _may_be_positive(amount: Expr) -> bool:
    return with_values(amount) != ZERO


def _visits_made(network: Network) -> set[Visit]:
    """The visits to which positive rates and probabilities lead."""
    counted, first = set(), []
    for jobs in network.classes.values():
        if network.population(jobs.name) == 0:
            continue
        first += [(name, jobs.name) for name in jobs.start]
        if jobs.visits is not None:
            counted |= {(name, jobs.name) for name, n in jobs.visits.items() if _may_be_positive(n)}
    flowing = (
        s for s in network.sources if not s.arrivals or _may_be_positive(s.arrivals.rates[0])
    )

    def onward(visit: Visit) -> Iterator[Visit]:
        moves = (move for _, move in network.moves if move.origin == visit[0])
        yield from ((move.target, visit[1]) for move in moves if move.target)
        for link in network.links_from(*visit) if network.classes[visit[1]].visits is None else ():
            if link.target and _may_be_positive(link.probability):
                yield from ((part.target or "", link.next_class) for part in link.parts)

    first += [
        (j.reference, j.name) for j in network.classes.values() if j.population and j.reference
    ]
    return counted | reachable([*first, *((s.name, s.job_class) for s in flowing)], onward)


def _links_of_visits(network: Network, blocks: Callable[[Link], bool]) -> Iterator[Link]:
    """For each blocking rule of a class with visit counts, one link on which it blocks, if any."""
    for jobs in network.classes.values():
        visited = [name for name, count in (jobs.visits or {}).items() if _may_be_positive(count)]
        for pair, rule in jobs.blocking.items():
            others = (p for p in product(visited, visited) if p not in jobs.blocking)
            pairs = [pair] * (pair[1] in visited) if pair else others
            links = (Link(origin, target, jobs.name, blocking=rule) for origin, target in pairs)
            yield from islice(filter(blocks, links), 1)


def _station(network: Network, station: Station, classes: list[str]) -> Station:
    """`station` as far as the `classes` that reach it can tell."""
    population = network.population(*classes)
    jobs = float("inf") if population is None else population
    used = replace(station, service={name: station.service[name] for name in classes})
    unused: dict[str, Any] = {
        f.attribute: None for f in STATION_FEATURES if f.of(station) and not f.has_effect(used)
    }
    # Methods for lines read every station's times, even behind a source of rate 0.
    if not network.sources:
        station = used
    is_plain = not (station.kit or station.batch or station.staffing)
    is_bounded = is_plain and network.visitors(station.name) is not None
    if station.capacity and jobs <= station.capacity and is_bounded:
        unused["capacity"] = None
    ranks = {station.priorities[name] for name in classes if name in station.priorities}
    if station.priorities and (len(ranks) < 2 or jobs <= _at_once(station, jobs)):
        unused["discipline"] = "fcfs"
    if station.discipline == "exhaustive" and len(classes) < 2:
        unused["discipline"] = "fcfs"
    return replace(station, **unused) if unused else station


def _at_once(station: Station, jobs: float) -> float:
    """How many of so many jobs can be at `station` with no choice to make among them."""
    if station.uses or station.staffing:
        return 1
    return jobs if station.servers is None else max(station.servers, 1)
