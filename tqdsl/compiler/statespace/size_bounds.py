"""Proved upper bounds on the number of states, from what the variables of any model must satisfy.

The jobs at a station fit its capacity, and its servers are in one mode each. Once the instant rules
are done, some variables are 0 and others follow from the rest.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from tqdsl.compiler.lowering import lower
from tqdsl.model.network import Network, Station
from tqdsl.model.resources import USES, Resource
from tqdsl.model.rules import Role, Variable

_MOST_JOBS_TO_PLACE = 200_000


def log_bounds(network: Network) -> tuple[float, float]:
    """The logarithms of the ways to place and order the jobs and the repairs, and of a bound on
    the states but for those of the model's own variables.

    The network must be lowered, and have no unlimited buffer.
    """
    own = {variable.name for variable in network.variables}
    groups = defaultdict[tuple[str | None, str | None], list[Variable]](list)
    for variable in lower(network).variables:
        if variable.name not in own:
            role = Role.SERVING if _counts_servers(network, variable) else variable.role
            groups[variable.owner, role].append(variable)
    placed = {
        name: _log_jobs(network, g) for (name, role), g in groups.items() if role == Role.JOBS
    }
    lines = {name: group for (name, role), group in groups.items() if role == Role.QUEUE}
    by_class = _log_by_class(network)
    jobs = min(sum(placed.values()), by_class)
    settled = (Role.JOBS, Role.IN_TRANSIT, Role.DUE, Role.REQUESTS)
    rest = sum(_log_group(network, g) for (_, role), g in groups.items() if role not in settled)
    requests = sum(_log_requests(network, resource) for resource in network.resources.values())
    # A station that only a saturated source feeds always has its jobs.
    free = {name: log for name, log in placed.items() if name not in network.only_saturated}
    orders = (_log_open_orders(network, lines[name]) - free[name] for name in free.keys() & lines)
    likely = min(sum(free.values()), by_class) + sum(max(log, 0.0) for log in orders)
    return likely + _log_repair_orders(network), jobs + rest + requests


def log_box(variables: Sequence[Variable]) -> float:
    """The product of the variables' ranges, which bounds the states whatever the rules are."""
    return sum(math.inf if v.high is None else math.log(v.high - v.low + 1) for v in variables)


def log_choose(n: float, k: float) -> float:
    k = min(k, n - k)
    if k < 50:
        return sum(math.log((n - i) / (i + 1)) for i in range(int(k)))
    return math.lgamma(n + 1) - math.lgamma(k + 1) - math.lgamma(n - k + 1)


def log_compositions(jobs: int, places: Sequence[int]) -> float:
    """The ways to put `jobs` identical jobs in stations with so many `places` each.

    These bounded compositions are counted by convolution, or bounded above if they are too many.
    """
    jobs = min(jobs, sum(places) - jobs)
    if jobs * len(places) > 50 * _MOST_JOBS_TO_PLACE or jobs > _MOST_JOBS_TO_PLACE:
        apart = sum(math.log(n + 1) for n in sorted(places)[:-1])
        return min(apart, log_choose(jobs + len(places) - 1, len(places) - 1))
    ways, scale = np.zeros(max(jobs, 0) + 1), 0.0
    ways[0] = 1
    for room in places:
        ways = np.cumsum(ways)
        ways[room + 1 :] -= ways[: max(0, len(ways) - room - 1)].copy()
        scale += math.log(ways.max())
        ways /= ways.max()
    return scale + math.log(max(ways[-1], 1e-300))


def _counts_servers(network: Network, variable: Variable) -> bool:
    """A blocked server holds one job, unless it has served a batch."""
    station = network.stations.get(variable.owner or "")
    return variable.role == Role.BLOCKED and station is not None and not station.batch


def _log_sharing(group: Sequence[Variable], most: int, free: int) -> float:
    """Of the `group`, `free` variables add up to at most `most`, and tell the others."""
    widest = sorted(group, key=lambda v: v.high or 0, reverse=True)[:free]
    return min(log_box(widest), log_choose(most + free, free))


def _log_jobs(network: Network, group: Sequence[Variable]) -> float:
    station = network.stations.get(group[0].owner or "")
    if station is None or station.kit:
        return log_box(group)
    return _log_sharing(group, network.most_jobs(station.name) or 0, len(group))


def _log_by_class(network: Network) -> float:
    """The placements of each class apart, where no job is split or assembled."""
    if network.forks or any(s.kit for s in network.stations.values()):
        return math.inf
    whole, visits = 0.0, [(s.name, name) for s in network.stations.values() for name in s.service]
    for chain in dict.fromkeys(network.chains.values()):
        places = [network.most_jobs(station) or 0 for station, name in visits if name in chain]
        if (population := network.population(*chain)) is None:
            whole += sum(math.log(room + 1) for room in places)
        else:
            whole += log_compositions(population, places)
    return whole


def _log_group(network: Network, group: Sequence[Variable]) -> float:
    """A bound on the values of one owner's variables of one role, given the jobs' places."""
    role, station = group[0].role, network.stations.get(group[0].owner or "")
    if station and role == Role.SERVING:
        jobs = network.most_jobs(station.name) or 0
        servers = jobs if station.serves_all else station.servers or jobs
        return _log_sharing(group, servers, len(group) - _never_idles(station))
    if station and role == Role.QUEUE:
        return min(log_box(group), _log_orders(network, station))
    return log_box(group)


def _never_idles(station: Station) -> bool:
    """Whether every mode has a variable, and the servers in use follow from the jobs there."""
    has_choice = len(station.service) > 1 or station.discipline in ("lcfs", "random")
    is_counted = (has_choice or station.staffing) and not (station.serves_all or station.is_queue)
    return bool(is_counted and not (station.batch or station.kit or station.preparation_rate))


def _log_orders(network: Network, station: Station) -> float:
    """The orders of the jobs in line, given how many there are of each class."""
    kinds, most = len(station.service), network.most_jobs(station.name) or 0
    times = (station.patience.of(name) for name in station.service if station.patience)
    if station.kit or any(time and time.rate is None for time in times):
        return math.inf
    closed = [network.classes[name].population or 0 for name in station.service]
    even = [most // kinds + (k < most % kinds) for k in range(kinds)]
    is_fixed = all(closed) and all(len(network.chains[name]) == 1 for name in station.service)
    return min(_log_multinomial(even), _log_multinomial(closed) if is_fixed else math.inf)


def _log_open_orders(network: Network, line: Sequence[Variable]) -> float:
    """The orders in which open jobs fill the waiting places. Closed ones may keep one order."""
    station = network.stations.get(line[0].owner or "")
    if station is None or station.kit or station.discipline not in ("fcfs", "lcfs"):
        return 0.0
    kinds = sum(network.population(*network.chains[name]) is None for name in station.service)
    in_service = (station.servers or 0) * (station.batch.most if station.batch else 1)
    places = (network.most_jobs(station.name) or 0) - in_service
    return min(log_box(line), places * math.log(max(kinds, 1)))


def _log_repair_orders(network: Network) -> float:
    """The orders in which machines wait for their crews when all are down.

    Too few closed jobs, or a unit that a service needs, may keep them from all being at work.
    """
    if any(jobs.population is not None for jobs in network.classes.values()):
        return 0.0
    whole = 0.0
    for name, crew in network.resources.items():
        machines = sum(s.repair_uses == name and not s.uses for s in network.stations.values())
        whole += max(math.lgamma(machines + 1) - math.lgamma(crew.units + 1), 0.0)
    return whole


def _log_multinomial(sizes: Sequence[int]) -> float:
    return math.lgamma(sum(sizes) + 1) - sum(math.lgamma(n + 1) for n in sizes)


def _log_requests(network: Network, resource: Resource) -> float:
    """Which stations hold the units, and the order of the requests. Their number follows."""
    users = [s for s in network.stations.values() if resource.name in s.resources]
    servers = [s.servers or network.most_jobs(s.name) or 0 for s in users]
    works = [sum(getattr(s, field) == resource.name for field in USES.values()) for s in users]
    # Each class has a request of its own kind for a setup, and for the service after one.
    kinds = [n * (len(s.service) if s.has_setups else 1) for s, n in zip(users, works, strict=True)]
    serving = sum(s.uses == resource.name for s in users)
    holders = log_choose(min(resource.units, sum(servers)) + serving, serving)
    # Work waits only while all units are held, and a server that holds one asks for no other.
    waiting = sum(servers) - (resource.units if max(works) == 1 and resource.count is None else 0)
    if waiting <= 0:
        return holders
    return holders + min(math.lgamma(waiting + 1), waiting * math.log(sum(kinds)))
