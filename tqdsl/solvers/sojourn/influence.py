"""What can bear on a job's time, and so what may be left out while it is followed."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

from tqdsl.model.expressions.tree import Var, is_constant, leaves
from tqdsl.model.features import supporting
from tqdsl.model.features.detection import why_unsupported
from tqdsl.model.graph_search import reachable
from tqdsl.model.job_times import JobTime
from tqdsl.model.network import Link, Network, Station
from tqdsl.model.rules import Rule, Variable

# The features under which one part acts on another only by sending it jobs, or by blocking it.
LOCAL = supporting(
    "closed open saturated phased_arrivals prepare failures patience startup capacity "
    "after_service before_service repeat loss servers infinite_servers ps priority preemptive "
    "phases class_patience phased_patience phased_failures phased_startup sinks"
)
# The same holds of times that are not made of phases.
GENERAL = supporting(
    "general_arrivals general_service general_failures general_patience general_startup"
)
# A source's rates may read anything, as long as that source stands still.
_LOCAL_BUT_SOURCES = LOCAL | supporting("varying_arrivals")
# Under these a job's way depends on other parts, so the network cannot be cut down.
_ROUTED = LOCAL | supporting("first shortest cycle queue class_switching")

# Under these, rates and servers follow the clock or variables. If nothing reads a station, those
# are an environment that the jobs cannot change.
_IN_ENVIRONMENT = LOCAL | supporting(
    "schedule rules phased_rules start varying_arrivals varying_service varying_servers "
    "varying_routes"
)

Stream = tuple[str, str]


@dataclass(frozen=True)
class Bystanders:
    """The stations and sources, and the single streams of a source, that cannot bear on a time.

    A station of the `row` is one too, as soon as the job has passed it.
    """

    parts: frozenset[str] = frozenset()
    streams: frozenset[Stream] = frozenset()
    row: tuple[str, ...] = ()

    def has_rule(self, rule: Rule) -> bool:
        return rule.owner in self.parts or (rule.owner, rule.job_class) in self.streams

    def has_variable(self, variable: Variable) -> bool:
        return variable.owner in self.parts


def all_links(network: Network) -> Iterator[Link]:
    """The links between sources and stations, those that visit counts stand for included."""
    for source in network.sources:
        yield from network.links_from(source.name, source.job_class)
    for name, station in network.stations.items():
        for job_class in station.service:
            yield from network.links_from(name, job_class)


def holds_up(network: Network, link: Link) -> bool:
    """Whether a lack of room at the end of `link` keeps a job at a station."""
    return link.origin in network.stations and network.can_refuse(link) and link.blocking != "loss"


def stations_of(network: Network, time: JobTime) -> list[str]:
    """The stations at which the `time` can pass."""
    if time.station is not None:
        return [time.station]
    classes = time.classes(network)
    return [n for n, s in network.stations.items() if any(c in s.service for c in classes)]


def bearing_on(network: Network, names: Iterable[str], unfed: str | None = None) -> set[str]:
    """These stations and all that feeds or blocks them, in turn. What feeds `unfed` is left out."""
    causes = defaultdict(list)
    for link in all_links(network):
        if link.target not in (None, unfed):
            causes[link.target].append(link.origin)
        if link.target and holds_up(network, link):
            causes[link.origin].append(link.target)
    return reachable(names, causes.__getitem__)


def bystanders(network: Network, time: JobTime) -> Bystanders:
    """What stops mattering once a job's `time` has begun."""
    is_local = _is_local(network)
    if not is_local and why_unsupported(network, _LOCAL_BUT_SOURCES):
        return _bystanders_when_routed(network, time)
    if time.station is None:
        sources = frozenset(source.name for source in network.sources)
        row = _row_without_overtaking(network)
        return Bystanders(sources, row=row) if row else Bystanders()
    found = _bystanders_of_visit(network, time, network.stations[time.station])
    all_still = all(source.name in found.parts for source in network.sources)
    return found if all_still or is_local else Bystanders()


def _is_local(network: Network) -> bool:
    if why_unsupported(network, _IN_ENVIRONMENT):
        return False
    stations = network.stations.values()
    times = [s.arrivals for s in network.sources if s.arrivals]
    times += [time for station in stations for time in station.service.values()]
    times += [rule.after for rule in network.rules if rule.after]
    values = [rate for time in times for rate in time.rates]
    values += [station.staffing.count for station in stations if station.staffing]
    values += [link.probability for link in network.links]
    read = [leaf for value in values for leaf in leaves(value)]
    read += [leaf for rule in network.rules for leaf in rule.leaves()]
    return all(is_constant(leaf) or isinstance(leaf, Var) for leaf in read)


def _bystanders_when_routed(network: Network, time: JobTime) -> Bystanders:
    """Only the plainest cases: later arrivals line up behind the job, and never come before it."""
    sources, station = {s.name for s in network.sources}, network.stations.get(time.station or "")
    if station and station.is_queue and not why_unsupported(network, _ROUTED | {"limit"}):
        return Bystanders(frozenset(sources if _is_only_entry(network, station) else ()))
    if why_unsupported(network, _ROUTED):
        return Bystanders()
    if station is None:
        return Bystanders(frozenset(sources if _is_one_rank(network) else ()))
    is_held = any(k.origin == station.name and holds_up(network, k) for k in all_links(network))
    if is_held or _higher_classes(network, time, station):
        return Bystanders()
    is_alone = _later_jobs_stay_behind(network, time, station, is_overtaken=False)
    return Bystanders(frozenset({*sources, *network.stations} - {station.name} if is_alone else ()))


def _is_only_entry(network: Network, queue: Station) -> bool:
    """Whether all jobs enter by `queue`, and none else does; and they leave it in that order."""
    if len(queue.service) > 1 or queue.discipline != "fcfs" or network.limits_on(queue.name):
        return False
    onward = network.links_from(queue.name, *queue.service)
    links = all_links(network)
    return (len(onward) == 1 or onward[0].policy is not None) and all(
        (link.origin not in network.stations) == (link.target == queue.name) for link in links
    )


def _is_one_rank(network: Network) -> bool:
    """Whether each job is served once, first come first served, perhaps after a common queue."""
    servers = {name: s for name, s in network.stations.items() if not s.is_queue}
    return (
        all(link.target is None for link in all_links(network) if link.origin in servers)
        and all(s.discipline == "fcfs" and not s.startup for s in servers.values())
        and all(_is_only_entry(network, s) for s in network.stations.values() if s.is_queue)
    )


def _bystanders_of_visit(network: Network, time: JobTime, station: Station) -> Bystanders:
    name, everything = station.name, {*network.stations, *(s.name for s in network.sources)}
    inflows = [link for link in all_links(network) if link.target == name]
    overtaking = _higher_classes(network, time, station)
    if not _later_jobs_stay_behind(network, time, station, bool(overtaking)):
        return Bystanders(frozenset(everything - bearing_on(network, [name])))
    needed = bearing_on(network, [name], unfed=name)
    if not overtaking and needed.isdisjoint(link.origin for link in inflows):
        return Bystanders(frozenset(everything - needed))
    parts = frozenset(everything - bearing_on(network, [name]))
    if network.binding_capacity(name) is not None:
        # The jobs behind take room from those that would overtake.
        return Bystanders(parts)
    # Jobs that neither overtake nor come round again need not arrive.
    onward = {k.job_class for k in all_links(network) if k.origin == name and k.target}
    streams = (
        (link.origin, link.job_class)
        for link in inflows
        if link.origin not in network.stations and link.job_class not in overtaking | onward
        if all(k.target in (name, None) for k in network.links_from(link.origin, link.job_class))
    )
    return Bystanders(parts, frozenset(streams))


def _higher_classes(network: Network, time: JobTime, station: Station) -> set[str]:
    """The classes that are served before some of those whose time it is."""
    if station.discipline not in ("priority", "preemptive"):
        return set()
    lowest = max(station.priorities[name] for name in time.classes(network))
    return {name for name, level in station.priorities.items() if level < lowest}


def _later_jobs_stay_behind(
    network: Network, time: JobTime, station: Station, is_overtaken: bool
) -> bool:
    """Whether a later job of no higher priority has no effect on the time at `station`."""
    if station.discipline == "ps" and station.servers:
        return False
    if station.servers == 1:
        return True
    if station.startup:
        # It starts another server, which may be ready first.
        return False
    is_blocked = any(k.origin == station.name and holds_up(network, k) for k in all_links(network))
    is_preempted = is_overtaken and station.discipline == "preemptive"
    # The job that loses its server as a shift ends is drawn among all those in service.
    return time.is_wait or not (is_blocked or is_preempted or station.staffing)


def _row_without_overtaking(network: Network) -> tuple[str, ...]:
    """The stations in order, if all jobs enter one row of them at its head and keep their order."""
    targets = defaultdict[str | None, set[str]](set)
    for link in all_links(network):
        if link.target:
            targets[link.origin if link.origin in network.stations else None].add(link.target)
    row: list[Station] = []
    while following := targets[row[-1].name if row else None]:
        if len(following) > 1 or len(row) == len(network.stations):
            return ()
        row.append(network.stations[min(following)])
    is_open = all(jobs.population is None for jobs in network.classes.values())
    keeps_order = all(
        station.discipline == "fcfs"
        and (
            station.servers == 1
            or (station is row[-1] and not (station.startup or station.staffing))
        )
        for station in row
    )
    return tuple(station.name for station in row if is_open and keeps_order)
