"""A job's time in an open network: at one station, and along paths that permit no overtaking.

The stays along such a path are independent (Walrand and Varaiya). Only its first and its last queue
may have several servers.
"""

from __future__ import annotations

import math
from collections.abc import Iterator

from tqdsl.model.expressions.tree import Reading, apply
from tqdsl.model.graph_search import reachable
from tqdsl.model.job_times import JobTime
from tqdsl.symbolic.algebra.function_field import NoClosedFormError
from tqdsl.symbolic.networks.open import OpenNetwork
from tqdsl.symbolic.networks.stations import is_quasi_reversible, reads_state
from tqdsl.symbolic.ratio import Ratio
from tqdsl.symbolic.transforms.service import Argument

Path = tuple[str, ...]


def network_transform(queues: OpenNetwork, time: JobTime, at: Argument) -> Ratio:
    field, network, classes = queues.field, queues.network, time.classes(queues.network)
    if time.station is not None:
        parts = [
            (queues.flow(time.station, c), _visit(queues, time.station, c, time.is_wait, at))
            for c in classes
        ]
    else:
        parts = [
            (flow, math.prod((_visit(queues, n, c, False, at) for n in path), start=field.one))
            for source in network.sources
            if source.arrivals and (c := source.job_class) in classes
            for flow, path in _paths(queues, source.name, c, queues.of(source.arrivals.rates[0]))
        ]
    return field.total(flow * value for flow, value in parts) / field.total(f for f, _ in parts)


def _paths(
    queues: OpenNetwork, origin: str, job_class: str, flow: Ratio, path: Path = ()
) -> Iterator[tuple[Ratio, Path]]:
    for link in queues.network.links_from(origin, job_class):
        if not (onward := flow * queues.of(link.probability)):
            continue
        if link.target in path:
            raise NoClosedFormError(
                f"a job can come back to {link.target}, so its stays are not independent"
            )
        if link.target is None:
            _check_order(queues, path)
            yield onward, path
        else:
            yield from _paths(queues, link.target, job_class, onward, (*path, link.target))


def _check_order(queues: OpenNetwork, path: Path) -> None:
    network = queues.network
    places = [k for k, name in enumerate(path) if network.stations[name].servers]
    core = path[places[0] : places[-1] + 1] if places else ()
    if len(core) > 1 and not all(is_quasi_reversible(network.stations[name]) for name in core):
        raise NoClosedFormError("the stays of a job are independent only at exponential servers")
    for k, name in enumerate(core[1:-1]):
        others = [link for link in network.links if link.target not in (None, name)]
        around = reachable([core[k]], lambda n, o=others: [x.target for x in o if x.origin == n])  # type: ignore[misc]
        if network.stations[name].servers != 1 or not around.isdisjoint(core[k + 2 :]):
            raise NoClosedFormError(f"a job can be overtaken at {name}, or by a way around it")


def _visit(queues: OpenNetwork, name: str, job_class: str, is_wait: bool, at: Argument) -> Ratio:
    station, one = queues.checked(name), queues.field.one
    if station.serves_all and is_wait:
        return one
    if reads_state(station) or (station.discipline == "ps" and station.servers):
        raise NoClosedFormError(f"later arrivals change the speed of a job at {name}")
    service = one if is_wait else at.transform(station.service[job_class])
    if station.servers is None:
        return service
    if is_quasi_reversible(station) and station.servers > 1:
        # A job that finds all servers busy waits for an exponential time.
        waits = queues.expected({name: apply(">=", Reading(name, "jobs"), station.servers)})
        spare = queues.of(station.servers * station.service[job_class].rates[0]) - queues.arrivals(
            name
        )
        return (one - waits * at.s / (spare + at.s)) * service
    return _single_server_wait(queues, name, job_class, at) * service


def _single_server_wait(queues: OpenNetwork, name: str, job_class: str, at: Argument) -> Ratio:
    """The transform of Pollaczek and Khinchine, with the rest of a lower class's service added."""
    field, station = queues.field, queues.network.stations[name]
    higher, same, lower = queues.ranked(name, job_class)
    if higher:
        raise NoClosedFormError(
            f"the time of {job_class} holds the busy periods of the classes before it, whose "
            "transform is only known by an equation"
        )

    def interrupted(classes: list[str]) -> Ratio:
        return field.total(
            queues.flow(name, c) * (field.one - at.transform(station.service[c])) for c in classes
        )

    lower = [] if station.discipline == "preemptive" else lower
    idle = field.one - queues.work(name, same + lower)
    return (idle * at.s + interrupted(lower)) / (at.s - interrupted(same))
