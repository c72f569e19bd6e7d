"""Instability that the traffic equations prove, found before any method starts.

If a network were stable, no job would pile up in it, and each flow that nothing can turn away or
divert would pass in full. A station that cannot carry even those flows shows that it is not.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import replace

from tqdsl.compiler.statespace.size import unlimited_stations
from tqdsl.errors import UnstableError
from tqdsl.model.expressions.tree import Expr, constant, is_constant
from tqdsl.model.features import GENERAL_TIMES, STATION_FEATURES, supporting
from tqdsl.model.features.detection import why_unsupported
from tqdsl.model.graph_search import reachable
from tqdsl.model.network import POOLING, Link, Network, Phases, Source, Station, Visit
from tqdsl.model.resolution.diagnostics import listed
from tqdsl.solvers.averages import averaged, with_average_arrivals
from tqdsl.solvers.levels import qbd
from tqdsl.solvers.method import Problem
from tqdsl.solvers.mva.traffic_equations import Follows, open_visits
from tqdsl.solvers.pools import enters_pool, go_on_alike, pools_of
from tqdsl.solvers.results.measures import only_long_run

SUPPORTS = supporting(
    "events moves unlimited_variables "
    "rules closed open saturated phased_arrivals varying_arrivals limit prepare failures patience "
    "startup capacity after_service before_service repeat loss servers infinite_servers ps "
    "priority preemptive phases varying_service phased_rules class_patience phased_patience "
    "phased_failures phased_startup queue first shortest cycle varying_routes class_switching "
    "batch_arrivals batch assembly fork sinks resources setup varying_servers start lcfs random "
    "exhaustive"
) | {feature.name for feature in GENERAL_TIMES}
# Under these no part of a model can react to another's stock, or fall in step with it.
_UNCONTROLLED = supporting(
    "open saturated phased_arrivals prepare failures patience startup capacity after_service "
    "before_service repeat loss servers infinite_servers ps priority preemptive phases "
    "class_switching sinks batch_arrivals batch assembly"
)
# A load that is closer to 1 than this cannot be told from it.
_RESOLUTION = 1e-13


def check_loads(problem: Problem) -> None:
    """Raises UnstableError for the most overloaded station, with its load."""
    network = problem.network
    if not network.sources or not unlimited_stations(network):
        return
    if network.timetable and only_long_run(network):
        _check_average_loads(problem)
    if not why_unsupported(network, SUPPORTS):
        _check_stations(problem)
        _check_resources(problem)
        _check_setups(problem)


def _check_stations(problem: Problem) -> None:
    network = problem.network
    flows, trap = problem.recognise(_sure_flows)
    if trap:
        raise UnstableError(
            f"the model is unstable: jobs that reach station {trap} never leave, "
            "so its load is infinite. Give the way to exit a probability above 0."
        )
    _check_kits(network, flows)
    loads = least_loads(problem)
    if overloaded := [name for name, load in loads.items() if _is_too_much(network, load, [name])]:
        name = max(overloaded, key=loads.__getitem__)
        raise UnstableError(_explanation(problem, name, loads[name]))
    for pool, load in pool_loads(problem).items():
        if _is_too_much(network, load, pool):
            raise UnstableError(
                f"the model is unstable: the stations {listed(pool)} have a load of {load:.6g} "
                "together, however their jobs are split, so a queue grows for ever. "
                f"{qbd.advice_on_arrivals(problem)}Make them faster, add servers, or give each "
                "unlimited buffer a capacity."
            )


def _check_resources(problem: Problem) -> None:
    network = problem.network
    for name, load in resource_loads(problem).items():
        users = [user for user, station in network.stations.items() if name in station.resources]
        if _is_too_much(network, load, users):
            units = math.floor(load * network.resources[name].units * (1 + _RESOLUTION)) + 1
            raise UnstableError(
                f"the model is unstable: resource {name} has a load of {load:.6g}, so a queue "
                f"grows for ever. Make the work that uses it faster, give it at least {units:,} "
                "units, or give each unlimited buffer a capacity."
            )


def _check_setups(problem: Problem) -> None:
    """Where classes are served in a random order, each job's chance of a setup is known."""
    network = problem.network
    for name, station in network.stations.items():
        if station.setup is None or not _takes_classes_by_chance(network, station):
            continue
        flows = {c: n for (at, c), n in problem.recognise(_sure_flows)[0].items() if at == name}
        times = {c: _mean(time) or 0 for c in flows if (time := station.setup.of(c))}
        whole = sum(flows.values())
        setups = sum(flows[c] * (1 - flows[c] / whole) * times[c] for c in times if flows[c])
        if setups and (load := least_loads(problem).get(name, 0) + setups) > 1 - _RESOLUTION:
            raise UnstableError(
                f"the model is unstable: station {name} has a load of {load:.6g}, of which "
                f"{setups:.6g} is setups, so its queue grows for ever. Shorten them, make them "
                "rarer by 'discipline exhaustive', or give it a capacity."
            )


def _takes_classes_by_chance(network: Network, station: Station) -> bool:
    """Whether one server takes, in turn, the single jobs of Poisson sources and no others."""
    if station.servers != 1 or station.discipline != "fcfs" or network.moves:
        return False
    if station.batch or station.kit or station.staffing or station.preparation_rate:
        return False
    poisson = {
        (source.name, source.job_class)
        for source in network.sources
        if source.arrivals and source.arrivals.rate is not None and not source.batch
        if is_constant(source.arrivals.rate)
    }
    return not (_has_way_out(station) or network.forks) and all(
        (link.origin, link.job_class) in poisson
        and is_constant(link.probability)
        and not (link.policy or network.can_refuse(link))
        for link in network.links
        if link.target == station.name
    )


def _is_too_much(network: Network, load: float, stations: Iterable[str]) -> bool:
    """A load of exactly 1 is too much for these `stations`, unless nothing there is random."""
    if abs(load - 1) > _RESOLUTION:
        return load > 1
    return not all(_may_keep_pace(network, network.stations[name]) for name in stations)


def _check_average_loads(problem: Problem) -> None:
    """A station's average spreads its work over servers that are away, and those hold no unit."""
    arriving = with_average_arrivals(problem.network)
    if why_unsupported(arriving, SUPPORTS):
        return
    try:
        _check_stations(Problem(averaged(problem.network), problem.options))
        _check_resources(Problem(arriving, problem.options))
    except UnstableError as error:
        cause = str(error).partition(". ")[0]
        raise UnstableError(
            f"on average over the schedule, {cause}. Make it faster, add servers, or give each "
            "unlimited buffer a capacity."
        ) from None


def _check_kits(network: Network, flows: dict[Visit, float]) -> None:
    """Parts that come by chance, and that nothing holds back, pile up whatever their rates.

    The lead of one input over another is a random walk, as in Harrison's assembly-like queue.
    """
    if network.limits or network.variables or why_unsupported(network, _UNCONTROLLED):
        return
    for name, station in network.stations.items():
        kit = station.kit
        if kit is None or kit.buffer is not None or station.patience or len(kit.parts) == 1:
            continue
        if _least_kits(network, name, flows):
            raise UnstableError(
                f"the model is unstable: nothing keeps the parts for {name} in step, so the stock "
                f"of one kind grows without bound, even at equal rates. Give {name} a buffer."
            )


def _least_kits(network: Network, name: str, flows: dict[Visit, float]) -> float:
    """The rate at which whole kits come to a station whatever the state."""
    kit, rates = network.stations[name].kit, defaultdict[str, float](float)
    assert kit is not None
    sources = {(source.name, source.job_class): source for source in network.sources}
    for link in network.links:
        if link.target != name or link.policy in POOLING or not is_constant(link.probability):
            continue
        if source := sources.get((link.origin, link.job_class)):
            rates[link.origin] += _sure_arrivals(network, source, link)
        elif _passes_in_full(network, link):
            flow = flows.get((link.origin, link.job_class), 0)
            rates[link.origin] += flow * _value(link.probability)
    return min(rates[origin] / count for origin, count in kit.parts.items())


def _may_keep_pace(network: Network, station: Station) -> bool:
    """Whether its gaps and times are constant, so that a load of exactly 1 can be stable."""
    visiting = {name for job_class in station.service for name in network.chains[job_class]}
    gaps = (s.arrivals for s in network.sources if s.arrivals and s.job_class in visiting)
    if any(len(source.batch or ()) > 1 for source in network.sources):
        return False
    times = (*station.service.values(), *gaps)
    return not station.failures and all(t.law and len(set(t.law.atoms)) == 1 for t in times)


def least_loads(problem: Problem) -> dict[str, float]:
    """The share of its servers' time that each station needs at least, where that is known."""
    network, loads = problem.network, defaultdict[str, float](float)
    flows, pools = problem.recognise(_sure_flows)[0], pools_of(network)
    if pools:
        flows = flows | {
            v: n for v, n in problem.recognise(_pooled_flows).items() if v[0] not in pools
        }
    for (name, job_class), flow in flows.items():
        station = network.stations[name]
        time = _time_on_server(station, job_class)
        if time and station.servers and not (_has_way_out(station) or station.kit):
            loads[name] += flow * time / station.servers
    for name, station in network.stations.items():
        if station.kit and (kits := _least_kits(network, name, flows)):
            most = _most_served(station)
            loads[name] = kits / most if most else math.inf
    # Such a station works without a break, and has no queue.
    return {name: load for name, load in loads.items() if name not in network.only_saturated}


def resource_loads(problem: Problem) -> dict[str, float]:
    """The share of its units' time that each resource needs at least. Setups are left out."""
    network, loads = problem.network, defaultdict[str, float](float)
    for (name, job_class), flow in problem.recognise(_sure_flows)[0].items():
        station = network.stations[name]
        held, work = _time_in_service(station, job_class), _mean(station.service[job_class])
        if not (held and work) or _has_way_out(station) or station.kit:
            continue
        if station.uses:
            loads[station.uses] += flow * held
        if station.repair_uses not in (None, station.uses):
            repairs = held - work / (station.batch.most if station.batch else 1)
            loads[station.repair_uses or ""] += flow * repairs
    return {name: load / network.resources[name].units for name, load in loads.items() if load > 0}


def pool_loads(problem: Problem) -> dict[tuple[str, ...], float]:
    """For each pool, its jobs over those that it could serve if all were of the quickest class."""
    network, loads = problem.network, {}
    for pool in dict.fromkeys(pools_of(network).values()):
        flow = sum(n for (name, _), n in problem.recognise(_pooled_flows).items() if name in pool)
        most = sum(_most_served(network.stations[name]) for name in pool)
        loads[pool] = flow and (flow / most if most else math.inf)
    return loads


def _most_served(station: Station) -> float:
    times = [_time_on_server(station, job_class) or 0 for job_class in station.service]
    if not station.servers or _has_way_out(station) or not min(times):
        return math.inf
    return station.servers / min(times)


def _sure_flows(network: Network) -> tuple[dict[Visit, float], str | None]:
    return _flows(network, lambda link: link.policy not in POOLING)


def _pooled_flows(network: Network) -> dict[Visit, float]:
    """The flows if each pool's jobs were split evenly. Only their sum is right within a pool."""
    pools = pools_of(network)

    def passes_on(pool: tuple[str, ...]) -> bool:
        links = (link for link in network.links if link.origin in pool)
        return go_on_alike(network, pool) and all(_passes_in_full(network, k) for k in links)

    opaque = {name for pool in set(pools.values()) if not passes_on(pool) for name in pool}

    def is_known(link: Link) -> bool:
        is_pooled = link.policy in POOLING
        return link.origin not in opaque and (not is_pooled or enters_pool(network, link))

    return _flows(network, is_known)[0]


def _flows(network: Network, is_known: Follows) -> tuple[dict[Visit, float], str | None]:
    """The rates of the visits along the links whose share `is_known`; or a trap."""
    if network.forks:
        return _flows_with_forks(network, is_known)
    entries = defaultdict[Visit, float](float)
    for source in network.sources:
        for link in filter(is_known, network.links_from(source.name, source.job_class)):
            if link.target and (flow := _sure_arrivals(network, source, link)):
                entries[link.target, link.next_class] += flow
    return open_visits(network, entries, lambda k: is_known(k) and _passes_in_full(network, k))


def _flows_with_forks(network: Network, is_known: Follows) -> tuple[dict[Visit, float], str | None]:
    """Every branch gets every job, so each has the flows that it would have as the only one."""
    flows: dict[Visit, float] = {}
    saturated = {source.name for source in network.sources if source.arrivals is None}
    if any(
        k.fork and k.origin in network.stations and network.can_refuse(k) for k in network.links
    ):
        return {}, None
    if any(network.drops_parts(*fork) for fork in network.forks):
        return {}, None
    for number in range(max(len(fork.branches) for fork, _ in network.forks)):
        # One branch does not show that the fork can refuse a job, or hold up a saturated source.
        kept = [
            replace(link, target=None, fork=None)
            if link.fork and (network.can_refuse(link) or link.origin in saturated)
            else link.parts[number % len(link.parts)]
            for link in network.links
        ]
        found, trap = _flows(replace(network, links=tuple(kept)), is_known)
        if trap:
            return {}, trap
        flows |= {visit: max(flow, flows.get(visit, 0)) for visit, flow in found.items()}
    return flows, None


def _sure_arrivals(network: Network, source: Source, link: Link) -> float:
    """The rate of jobs that enter by `link` whatever the state."""
    assert link.target
    if source.arrivals is not None:
        gap, is_sure = _mean(source.arrivals), is_constant(link.probability)
        passes = is_sure and not network.can_refuse(link)
        return _value(link.probability * source.mean_batch) / gap if gap and passes else 0
    station = network.stations[link.target]
    onward = network.links_from(station.name, link.next_class)
    held_up = any(k.target == station.name or network.can_refuse(k) for k in onward)
    alone = station.name in network.only_saturated and len(station.service) == 1
    held_up = held_up or bool(station.resources or station.staffing)
    if station.preparation_rate and station.failures and station.failures.any_time:
        # Failures undo preparations, so the least time overstates what the station makes.
        return 0.0
    if held_up or not alone or network.limits_on(station.name) or station.startup:
        return 0.0
    time = _time_on_server(station, link.next_class)
    return (station.servers or 0) / time if time else 0.0


def _passes_in_full(network: Network, link: Link) -> bool:
    """Whether at least the link's share of the jobs that enter its origin reaches its target."""
    origin = network.stations[link.origin]
    if _has_way_out(origin) or origin.kit:
        return False
    if link.policy == "cycle" and len(origin.service) > 1:
        # The classes share the turn, and may fall in step with it.
        return False
    if not network.can_refuse(link):
        return True
    picks_again = link.blocking == "repeat" or origin.discipline == "preemptive"
    has_choice = len(network.links_from(link.origin, link.job_class)) > 1
    has_choice &= link.policy not in POOLING
    return link.blocking != "loss" and not (picks_again and has_choice)


def _has_way_out(station: Station) -> bool:
    return station.is_moved_from or any(
        feature.way_out and feature.of(station) for feature in STATION_FEATURES
    )


def _time_on_server(station: Station, job_class: str) -> float | None:
    """The least mean time that a job costs a server, preparation included; None if it varies."""
    time, rate = _time_in_service(station, job_class), station.preparation_rate
    if time is None or rate is None:
        return time
    return time + _value(1 / rate) / (station.batch.most if station.batch else 1)


def _time_in_service(station: Station, job_class: str) -> float | None:
    """The same for its service, with the repairs."""
    time = _mean(service := station.service[job_class])
    if time is None or (_begins_anew(station) and _varies_widely(service)):
        return None
    if station.batch:
        time /= station.batch.most
    failures = station.failures
    # Without failures that follow a schedule, the time is still a lower bound.
    if failures and is_constant(failures.failure_rate / failures.repair_rate):
        time *= 1 + _value(failures.failure_rate / failures.repair_rate)
    return time


def _begins_anew(station: Station) -> bool:
    """Whether a service can be broken off, to be done again with a new time."""
    if station.serves_all:
        return False
    return station.discipline == "preemptive" if station.batch else station.staffing is not None


def _varies_widely(time: Phases) -> bool:
    """With a cv above 1, beginning anew can save time."""
    return time.rate is None and _value(time.second_moment) > _value(2 * time.mean * time.mean)


def _mean(time: Phases) -> float | None:
    return _value(time.mean) if is_constant(time.mean) else None


def _value(expression: Expr) -> float:
    try:
        return float(constant(expression))
    except ArithmeticError:
        return math.inf


def _explanation(problem: Problem, name: str, load: float) -> str:
    network = problem.network
    servers = network.stations[name].servers or 1
    mend = "Make it faster"
    if load < math.inf:
        mend += f", give it at least {math.floor(load * servers * (1 + _RESOLUTION)) + 1:,} servers"
    growing = _growing_buffers(network, name)
    queue = "its queue" if growing == [name] else f"the queue at {listed(growing, 'or')}"
    return (
        f"the model is unstable: station {name} has a load of {load:.6g}, so {queue} grows for "
        f"ever. {qbd.advice_on_arrivals(problem)}{mend}, or give each unlimited buffer a capacity."
    )


def _growing_buffers(network: Network, name: str) -> list[str]:
    """The nearest unlimited buffers at or before a station, in which its backlog gathers."""
    unlimited, before = set(unlimited_stations(network)), defaultdict(list)
    for link in network.links:
        before[link.target].append(link.origin)
    found = reachable([name], lambda stop: [] if stop in unlimited else before[stop])
    return [station for station in network.stations if station in found & unlimited]
