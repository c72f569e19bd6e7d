"""A job's time in an open network: at one station, and along paths that permit no overtaking.

The stays along such a path are independent (Walrand and Varaiya). Only its first and its last queue
may have several servers.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace

from tqdsl.model.expressions.tree import Reading, apply
from tqdsl.model.graph_search import reachable
from tqdsl.model.job_times import JobTime
from tqdsl.model.resolution.diagnostics import listed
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
        if link.becomes:
            raise NoClosedFormError(f"a job changes class on {link.origin} -> {link.end}")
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
    if station.servers == 1:
        return _at_single_server(queues, name, job_class, is_wait, at)
    service = one if is_wait else at.transform(station.service[job_class])
    if station.servers is None:
        return service
    # A job that finds all servers busy waits for an exponential time.
    waits = queues.expected({name: apply(">=", Reading(name, "jobs"), station.servers)})
    rate = queues.of(station.servers * station.service[job_class].rates[0])
    return (one - waits * at.s / (rate - queues.arrivals(name) + at.s)) * service


def _at_single_server(
    queues: OpenNetwork, name: str, job_class: str, is_wait: bool, at: Argument
) -> Ratio:
    """The transform of Pollaczek and Khinchine, extended to priorities."""
    field, station = queues.field, queues.network.stations[name]
    higher, same, lower = queues.ranked(name, job_class)
    preempts = station.discipline == "preemptive"
    lower = [] if preempts else lower
    delayed = _with_busy_periods(queues, name, higher, at)
    idle = field.one - queues.work(name, higher + same + lower)
    ahead = idle * delayed.s + _work(queues, name, lower, delayed)
    wait = ahead / (at.s - _work(queues, name, same, delayed))
    service = station.service[job_class]
    return wait if is_wait else wait * (delayed if preempts else at).transform(service)


def _work(queues: OpenNetwork, name: str, classes: list[str], at: Argument) -> Ratio:
    """The Laplace exponent of the work that these classes bring."""
    field, times = queues.field, queues.network.stations[name].service
    return field.total(queues.flow(name, c) * (field.one - at.transform(times[c])) for c in classes)


def _with_busy_periods(queues: OpenNetwork, name: str, higher: list[str], at: Argument) -> Argument:
    """The point t = s + work(t), at which a time's transform includes the jobs that cut in."""
    if not higher:
        return at
    if at.order is None:
        raise NoClosedFormError(
            f"the time holds busy periods of {listed(higher)}, whose transform is known only by an "
            "equation. moment(...) and variance(...) need none"
        )
    free = queues.field.one - queues.work(name, higher)
    point = at.s / free
    for power in range(2, at.order + 2):
        excess = point - _work(queues, name, higher, replace(at, s=point))
        point -= at.taylor(excess, power)[power] * at.s**power / free
    return replace(at, s=point)
