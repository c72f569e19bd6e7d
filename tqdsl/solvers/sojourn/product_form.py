"""Times in product-form networks: of one visit, and along paths that permit no overtaking.

In an open network the stays along such a path are independent (Walrand and Varaiya), and only its
first and last queue may have several servers (Burke; Schassberger and Daduna). In a closed one they
are independent given the queues that the job sees as it sets out (Kelly and Pollett).
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cache, partial, reduce
from itertools import pairwise

import numpy as np

from tqdsl.compiler.arrays import Floats
from tqdsl.errors import NotApplicableError
from tqdsl.model.features import supporting
from tqdsl.model.features.detection import why_unsupported
from tqdsl.model.graph_search import reachable
from tqdsl.model.job_times import JobTime
from tqdsl.model.network import Network, Station
from tqdsl.numerics.edges import Edges, joined
from tqdsl.solvers.mva.traffic_equations import route_of
from tqdsl.solvers.sojourn.influence import all_links
from tqdsl.solvers.sojourn.law import Passage, number
from tqdsl.solvers.sojourn.reduction import flows_through, is_quasi_reversible, shared_rate

SUPPORTS = supporting("open closed servers infinite_servers ps phases general_service sinks")

_MOST_PATHS = 2_000
# The most terms in all the convolutions of a closed network.
_MOST_TERMS = 3e8

Path = tuple[str, ...]
# The time at the queues of a path, or None if it has no closed form.
QueueTime = Callable[[Path], Passage | None]


def product_form_passage(network: Network, time: JobTime) -> Passage | None:
    """The passage of the jobs that have this `time`; None if no theorem gives it."""
    if not has_product_form(network):
        return None
    if all(jobs.population is None for jobs in network.classes.values()):
        return _open_passage(network, time)
    if len(network.classes) == 1 and time.station is None:
        return _closed_passage(network, *network.classes)
    return None


def has_product_form(network: Network) -> bool:
    if why_unsupported(network, SUPPORTS):
        return False
    return all(map(is_quasi_reversible, network.stations.values()))


def seen_by(network: Network, job_class: str) -> Network:
    """The network whose long run a job of this class sees as it moves (the arrival theorem)."""
    jobs = network.classes[job_class]
    if not jobs.population or jobs.reference is None:
        return network
    others = replace(
        jobs, population=jobs.population - 1, start={jobs.reference: jobs.population - 1}
    )
    return replace(network, classes={**network.classes, job_class: others})


def erlang_c(servers: int, offered: float) -> tuple[float, float]:
    """The probabilities of waiting and of not waiting at M/M/c, by the recursion of Erlang B."""
    blocking = 1.0
    for count in range(1, servers + 1):
        blocking = offered * blocking / (count + offered * blocking)
    waits, passes = servers * blocking, (servers - offered) * (1 - blocking)
    return waits / (waits + passes), passes / (waits + passes)


def _open_passage(network: Network, time: JobTime) -> Passage | None:
    flows, loads = flows_through(network, network.stations), defaultdict[str, float](float)
    busy = defaultdict[str, float](float)
    for (name, job_class), flow in flows.items():
        loads[name] += flow
        busy[name] += flow * number(network.stations[name].service[job_class].mean)
    if any(busy[name] >= (s.servers or math.inf) for name, s in network.stations.items()):
        return None

    @cache
    def visit(name: str, job_class: str) -> Passage | None:
        return _visit(network.stations[name], job_class, loads[name], time.is_wait)

    def at_queues(job_class: str, path: Path) -> Passage | None:
        return _in_series([visit(name, job_class) for name in path])

    classes = time.classes(network)
    if time.station is not None:
        return _mixed([(flows.get((time.station, c), 0), visit(time.station, c)) for c in classes])
    parts = [
        (
            number(source.arrivals.rates[0]),
            _along_paths(
                network, source.name, source.job_class, partial(at_queues, source.job_class)
            ),
        )
        for source in network.sources
        if source.job_class in classes and source.arrivals
    ]
    return _mixed(parts)


def _visit(station: Station, job_class: str, arrivals: float, is_wait: bool) -> Passage | None:
    """One job's wait or stay at a station through which `arrivals` jobs pass per unit time."""
    service, rate = station.service[job_class], shared_rate(station)
    if station.serves_all and is_wait:
        return Passage.instant()
    if station.servers is None:
        return None if service.law else Passage.of_phases(service)
    if rate is None:
        return None
    spare = station.servers * rate - arrivals
    if station.servers == 1 and not is_wait:
        return Passage.in_order([1.0], [], [spare])
    waits, passes = erlang_c(station.servers, arrivals / rate)
    wait = Passage.in_order([waits], [], [spare], passes)
    return wait if is_wait else wait.followed_by(Passage.of_phases(service))


def _in_series(parts: Sequence[Passage | None]) -> Passage | None:
    known = [part for part in parts if part is not None]
    if len(known) < len(parts):
        return None
    return reduce(Passage.followed_by, known) if known else Passage.instant()


def _mixed(parts: Sequence[tuple[float, Passage | None]]) -> Passage | None:
    """The passages together, each with its flow; None if one that has a flow is None."""
    known = [part.with_flow(flow) for flow, part in parts if flow and part is not None]
    if len(known) < sum(flow > 0 for flow, _ in parts):
        return None
    return Passage.mixture(known) if known else Passage.instant(0)


def _along_paths(
    network: Network, origin: str, job_class: str, at_queues: QueueTime
) -> Passage | None:
    """The time from `origin` to the exit, or back to `origin`, over all the paths there."""
    paths = _paths(network, origin, job_class)
    if paths is None:
        return None
    targets = defaultdict(set)
    for link in all_links(network):
        if link.target and number(link.probability):
            targets[link.origin].add(link.target)
    parts = []
    for path, chance in paths.items():
        # A delay before the first queue or after the last touches no other job.
        queues = [n for n, name in enumerate(path) if network.stations[name].servers is not None]
        core = path[queues[0] : queues[-1] + 1] if queues else ()
        if _permits_overtaking(network, core, targets):
            return None
        delays = (_visit(network.stations[n], job_class, 0, False) for n in path if n not in core)
        parts.append((chance, _in_series([at_queues(core), *delays])))
    return _mixed(parts)


def _paths(network: Network, origin: str, job_class: str) -> dict[Path, float] | None:
    """The probability of each path; None if there are too many, or one can meet itself."""
    paths: dict[Path, float] = {}
    pending: list[tuple[Path, float]] = [((), 1.0)]
    while pending:
        path, chance = pending.pop()
        for link in network.links_from(path[-1] if path else origin, job_class):
            if not (share := chance * number(link.probability)):
                continue
            if link.target in path or len(paths) > _MOST_PATHS:
                return None
            if link.target is None or link.target == origin:
                paths[path] = paths.get(path, 0.0) + share
            else:
                pending.append(((*path, link.target), share))
    return paths


def _permits_overtaking(network: Network, path: Path, targets: Mapping[str, set[str]]) -> bool:
    """Whether a job that is behind on `path`, or its effect, can come to be ahead."""
    if any(network.stations[name].servers != 1 for name in path[1:-1]):
        return True
    for n, (here, gate) in enumerate(pairwise(path[:-1])):
        around = reachable([here], lambda name, gate=gate: targets[name] - {gate})  # type: ignore[misc]
        if not around.isdisjoint(path[n + 2 :]):
            return True
    return False


def _closed_passage(network: Network, job_class: str) -> Passage | None:
    jobs = network.classes[job_class]
    assert jobs.reference is not None
    paths = _paths(network, jobs.reference, job_class)
    if not (paths and jobs.population):
        return None
    if len(paths) * len(network.stations) * jobs.population**2 > _MOST_TERMS:
        return None
    try:
        route = route_of(network, jobs)
    except NotApplicableError:
        return None
    counts, weights = np.arange(1, jobs.population), {}
    for name, visits in route.visits().items():
        station = network.stations[name]
        demand = visits * number(station.service[job_class].mean)
        busy = np.minimum(counts, station.servers or math.inf)
        weights[name] = np.append(0.0, np.cumsum(np.log(demand / busy)))
    return _along_paths(
        network, jobs.reference, job_class, partial(_closed_queues, network, weights)
    )


def _closed_queues(network: Network, weights: Mapping[str, Floats], path: Path) -> Passage | None:
    """The time at single servers in a row: a service for the job, and for each that it finds.

    Phase (i, m) is a service at queue i, when m of the other jobs have yet to be placed. `weights`
    has the logarithm of each station's factor in the product form, by its number of jobs.
    """
    stations = [network.stations[name] for name in path]
    rates = [shared_rate(station) for station in stations if station.servers == 1]
    if len(rates) < len(path) or None in rates:
        return None
    constants = reduce(_convolved, (w for name, w in weights.items() if name not in path))
    size = len(constants)
    if not path:
        return Passage.instant()
    onward, again = np.zeros((len(path), size)), np.zeros((len(path), size))
    for i in reversed(range(len(path))):
        own = weights[path[i]]
        later, constants = constants, own + np.logaddexp.accumulate(constants - own)
        onward[i] = np.exp(later - constants) * rates[i]
        again[i, 1:] = np.exp(np.diff(own) - np.diff(constants)) * rates[i]
    phases = np.arange(onward.size)
    values = np.append(again.ravel()[1:], onward.ravel()[:-size])
    where = np.append(phases[1:], phases[:-size]), np.append(phases[:-1], phases[size:])
    matrix = joined(len(phases), Edges(*where, values))
    ends = np.append(np.zeros(len(phases) - size), onward[-1])
    return Passage((phases == size - 1).astype(float), matrix, ends, np.zeros(len(phases)))


def _convolved(first: Floats, second: Floats) -> Floats:
    """The convolution of two sequences, all given by their logarithms."""
    return np.array(
        [np.logaddexp.reduce(first[: n + 1] + second[n::-1]) for n in range(len(first))]
    )
