"""Where the jobs start: those of `start`, and those of the closed classes."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

from tqdsl.errors import ModelError
from tqdsl.model.expressions.tree import constant, is_constant
from tqdsl.model.graph_search import reachable
from tqdsl.model.network import UNNAMED, JobClass, Network, Visit
from tqdsl.model.resolution.diagnostics import listed, mistake
from tqdsl.model.resolution.routes import switched_into
from tqdsl.model.resolution.scope import Scope
from tqdsl.model.resolution.settings import Settings
from tqdsl.model.resolution.translation import Environment


def with_backlogs(
    scope: Scope, classes: Mapping[str, JobClass], stations: Sequence[Settings]
) -> dict[str, JobClass]:
    """`classes`, in which the open ones have the jobs that the stations `start` with."""
    found = dict(classes)
    for settings in stations:
        for given, env, setting in settings.by_class("start"):
            with scope.findings:
                assert setting.value is not None
                count = env.whole(setting.value, f"the start of {settings.name}", 0)
                name = given or _only_open_class(env, found)
                jobs = found.get(name, JobClass(name))
                if jobs.population is not None:
                    cause = f"{name} is a closed class, so its population says where it starts"
                    raise env.mistake(cause, "Remove 'start', or give it an open class.")
                count += jobs.start.get(settings.name, 0)
                found[name] = replace(jobs, start={**jobs.start, settings.name: count})
    return found


def _only_open_class(env: Environment, classes: Mapping[str, JobClass]) -> str:
    families = env.scope.families["class"]
    later = {name for family in switched_into(env.scope) for name in families.get(family, ())}
    names = [c for c, jobs in classes.items() if jobs.population is None and c not in later]
    if UNNAMED in names or not classes:
        return UNNAMED
    if not names:
        cause = "'start' places open jobs, and no class is open"
        raise env.mistake(cause, "Closed jobs start by 'population N at A'. Remove 'start'.")
    if len(names) > 1:
        cause = f"these jobs could be of {listed(names, 'or')}"
        raise env.mistake(cause, f"Say which: add 'for {names[0]}'.")
    return names[0]


def check_backlogs(scope: Scope, network: Network) -> None:
    counts = _backlogs(network)
    in_forks = {
        name
        for fork, job_class in network.forks
        for name in fork.stations
        if name in network.classes[job_class].start
    }
    for name, count in counts.items():
        station, starts = network.stations[name], f"{name} starts with {count:,} jobs"
        if station.kit or name in in_forks:
            cause = f"{starts}, but it holds parts of {'kits' if station.kit else 'forked jobs'}"
            scope.note(cause, "Let them start at a station or a queue before it.", station.place)
        elif station.capacity is not None and count > station.capacity:
            cause = f"{starts}, but has room for {station.capacity}"
            scope.note(cause, "Start with fewer, or give it more room.", station.place)
    for limit in network.limits:
        if (count := sum(counts[name] for name in limit.stations)) > limit.capacity:
            cause = f"{count} jobs start within the limit {limit.name} of {limit.capacity}"
            scope.note(cause, "Start with fewer, or raise the limit.", limit.place)


def _backlogs(network: Network) -> Counter[str]:
    starts = (Counter(jobs.start) for jobs in network.classes.values() if jobs.population is None)
    return sum(starts, Counter())


def placed_classes(network: Network) -> dict[str, JobClass]:
    """The closed classes, each with its `start`.

    A class fills its reference station, then the next declared stations that it visits, wrapping
    round. Where it comes only in another class, jobs start in that one.

    Raises ModelError if the jobs do not fit.
    """
    closed = [jobs for jobs in network.classes.values() if jobs.population is not None]
    try:
        return _fill(network, closed)
    except ModelError:
        # An early class may have taken the only room of one that has fewer stations to go to.
        return _fill(network, sorted(closed, key=lambda jobs: len(_visited(network, jobs))))


def _fill(network: Network, classes: Sequence[JobClass]) -> dict[str, JobClass]:
    at_station = _backlogs(network)
    in_limit = Counter({k.name: sum(at_station[s] for s in k.stations) for k in network.limits})
    starts: dict[str, Counter[str]] = {jobs.name: Counter() for jobs in classes}
    rank = {name: index for index, name in enumerate(network.stations)}
    for jobs in classes:
        left = population = jobs.population or 0
        for name, job_class in _in_filling_order(network, jobs, rank):
            capacity, limits = network.stations[name].capacity, network.limits_on(name)
            if kit := network.stations[name].kit:
                capacity = kit.buffer
            room = [] if capacity is None else [capacity - at_station[name]]
            count = min([left, *room, *(k.capacity - in_limit[k.name] for k in limits)])
            if count > 0:
                starts[job_class][name] += count
                at_station[name] += count
                in_limit.update({limit.name: count for limit in limits})
                left -= count
            if not left:
                break
        if left:
            room_for = f"there is room for {population - left}"
            cause = f"the {jobs.population} jobs of {jobs.name} do not fit: {room_for}"
            raise mistake(cause, "Lower the population, or raise a capacity.", jobs.place)
    return {jobs.name: replace(jobs, start=dict(starts[jobs.name])) for jobs in classes}


def _in_filling_order(network: Network, jobs: JobClass, rank: Mapping[str, int]) -> Iterator[Visit]:
    assert jobs.reference is not None
    yield jobs.reference, jobs.name
    others, first = _visited(network, jobs) - {(jobs.reference, jobs.name)}, rank[jobs.reference]
    others -= {(name, job_class) for fork, job_class in network.forks for name in fork.stations}
    closed = (visit for visit in others if network.classes[visit[1]].population is not None)
    yield from sorted(
        closed, key=lambda v: ((rank[v[0]] - first) % len(rank), v[1] != jobs.name, v)
    )


def _visited(network: Network, jobs: JobClass) -> set[Visit]:
    """The visits that the class's jobs can make with the parameters at their values."""
    if jobs.visits is not None:
        return {(name, jobs.name) for name, count in jobs.visits.items() if constant(count)}

    def after(visit: Visit) -> Iterator[Visit]:
        for link in network.links_from(*visit):
            if link.target and (not is_constant(link.probability) or constant(link.probability)):
                yield link.target, link.next_class

    return reachable([(jobs.reference, jobs.name)] if jobs.reference else [], after)
