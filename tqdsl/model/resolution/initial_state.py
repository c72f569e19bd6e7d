"""Where the jobs of the closed classes start."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

from tqdsl.errors import ModelError
from tqdsl.model.expressions.tree import constant, is_constant
from tqdsl.model.graph_search import reachable
from tqdsl.model.network import JobClass, Network, Visit
from tqdsl.model.resolution.diagnostics import mistake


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
    at_station: Counter[str] = Counter()
    in_limit: Counter[str] = Counter()
    starts: dict[str, Counter[str]] = {jobs.name: Counter() for jobs in classes}
    rank = {name: index for index, name in enumerate(network.stations)}
    for jobs in classes:
        left = population = jobs.population or 0
        for name, job_class in _in_filling_order(network, jobs, rank):
            capacity, limits = network.stations[name].capacity, network.limits_on(name)
            if kit := network.stations[name].kit:
                capacity = kit.buffer
            room = [] if capacity is None else [capacity - at_station[name]]
            if count := min([left, *room, *(k.capacity - in_limit[k.name] for k in limits)]):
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
