"""The queueing part of a model, put together from its stations, classes and routes."""

from __future__ import annotations

from dataclasses import replace
from itertools import product

from tqdsl.model.features import STATION_FEATURES
from tqdsl.model.graph_search import reachable
from tqdsl.model.network import Network, Source
from tqdsl.model.resolution.blocking import BlockingRules
from tqdsl.model.resolution.class_paths import ClassPaths
from tqdsl.model.resolution.class_switching import closed_by_switching
from tqdsl.model.resolution.classes import resolve_classes, resolve_sources
from tqdsl.model.resolution.events import check_moves
from tqdsl.model.resolution.forks import check_forks
from tqdsl.model.resolution.groups import check_groups
from tqdsl.model.resolution.initial_state import check_backlogs, placed_classes, with_backlogs
from tqdsl.model.resolution.queues import check_queues
from tqdsl.model.resolution.resources import check_used, resolve_resources
from tqdsl.model.resolution.routes import resolve_routes
from tqdsl.model.resolution.scope import Scope
from tqdsl.model.resolution.settings import Settings
from tqdsl.model.resolution.stations import StationDraft, resolve_limits
from tqdsl.model.rules import Rule


def resolve_queues(scope: Scope, rules: tuple[Rule, ...]) -> Network:
    """A network without variables and measures. It is complete only if it has no mistake."""
    findings = scope.findings
    drafts = [StationDraft(scope, member) for member in scope.members["station"]]
    for member in scope.members["sink"]:
        Settings(scope, member)
    limits, blocking = resolve_limits(scope), BlockingRules(scope)
    resources, failures = resolve_resources(scope), findings.failures
    classes, priorities = resolve_classes(scope)
    sources = resolve_sources(scope, classes)
    classes = with_backlogs(scope, classes, [draft.settings for draft in drafts])
    routes = resolve_routes(scope, classes)
    if findings.failures > failures or _lacks_members(scope):
        # With a route or a class missing, every station after it would look unreachable.
        return Network()
    leads, moves = {d.name: d.lead for d in drafts if d.lead}, [r.move for r in rules if r.move]
    paths = ClassPaths(scope, routes, classes, sources, leads, moves)
    paths.check_unvisited()
    paths.check_ways_out(
        blocking.losing_stations(routes) | {draft.name for draft in drafts if draft.has_way_out},
        {source.job_class for source in sources} | {c for c, jobs in classes.items() if jobs.start},
    )
    blocking.check_links_exist(routes, classes)
    network = Network(
        {
            d.name: d.visited_by(paths.visitors[d.name], priorities, paths.parts_at(d.name))
            for d in drafts
        },
        sources,
        tuple(paths.links(blocking.rule_in)),
        {name: blocking.on_class(jobs) for name, jobs in paths.classes.items()},
        limits,
        resources=resources,
    )
    left = {m.origin: replace(network.stations[m.origin], is_moved_from=True) for m in moves}
    network = replace(network, stations={**network.stations, **left}, rules=rules)
    network = replace(network, classes={**network.classes, **closed_by_switching(scope, network)})
    with findings:
        network = replace(network, classes={**network.classes, **placed_classes(network)})
    _check_closed_classes(scope, network)
    if all(draft.is_valid for draft in drafts):
        _check_saturated_sources(scope, network)
        check_groups(scope, network)
        check_moves(scope, network)
        check_backlogs(scope, network)
        check_used(scope, resources.values(), network.stations.values())
    check_forks(scope, network)
    check_queues(scope, network)
    blocking.check_refusals(network)
    return network


def _lacks_members(scope: Scope) -> bool:
    kinds = ("source", "station", "sink", "class")
    return any(scope.invalid & scope.families[kind].keys() for kind in kinds)


def _check_closed_classes(scope: Scope, network: Network) -> None:
    closed = {name: jobs for name, jobs in network.classes.items() if jobs.population is not None}
    for link in network.links:
        if link.target is None and link.job_class in closed:
            name = link.job_class
            mend = f"Send it back: route {link.origin} -> {closed[name].reference} for {name}"
            way = f"the sink {link.sink}" if link.sink else "the exit"
            scope.note(f"the closed class {name} cannot leave by {way}", mend, link.place)
    for station, feature in product(network.stations.values(), STATION_FEATURES):
        if feature.way_out and feature.of(station):
            mend = f"Remove '{feature.keywords[0]}', or make the class open."
            for name in [c for c in station.service if c in closed and feature.touches(station, c)][
                :1
            ]:
                lost = f"the jobs that {feature.way_out} at {station.name}"
                scope.note(f"the closed class {name} would lose {lost}", mend, station.place)


def _check_saturated_sources(scope: Scope, network: Network) -> None:
    feeders: dict[str, Source] = {}
    for source in network.sources:
        links = network.links_from(source.name, source.job_class)
        for link in links if source.arrivals is None else ():
            if link.target and network.stations[link.target].kit:
                # It fills a buffer of its own, which the kit's checks look at.
                continue
            if (target := link.target) is None or _is_unbounded(network, target):
                cause = (
                    f"{link.end} would take infinitely many jobs from the saturated {source.name}"
                )
                scope.note(cause, _how_to_bound(network, target), link.place)
            elif feeders.setdefault(target, source) is not source:
                mend = "Keep one, since nothing says whose job comes next."
                scope.note(f"{target} has two saturated sources", mend, source.place)


def _how_to_bound(network: Network, name: str | None) -> str:
    if name is None:
        return "Put a station in between."
    if network.stations[name].is_queue:
        return "Give a capacity or a limit to it, and to each place that it leads to."
    return "Give it a number of servers, a capacity or a limit."


def _is_unbounded(network: Network, name: str) -> bool:
    """A queue passes its jobs on at once, so all that lies behind it has to fill up too."""

    def onward(stop: str) -> list[str]:
        is_queue = stop in network.stations and network.stations[stop].is_queue
        links = (link for link in network.links if is_queue and link.origin == stop)
        return [part.target or "" for link in links for part in link.parts]

    def has_no_end(stop: str) -> bool:
        return not stop or not (network.stations[stop].capacity or network.limits_on(stop))

    if network.stations[name].is_queue:
        return any(map(has_no_end, reachable([name], onward)))
    return network.stations[name].servers is None and has_no_end(name)
