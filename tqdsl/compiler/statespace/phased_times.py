"""Lower bounds on the states of a network whose patience, failures or rules have phases."""

from __future__ import annotations

import math
from dataclasses import replace
from itertools import takewhile

from tqdsl.compiler.lowering.timers import in_series
from tqdsl.model.expressions.tree import ONE, is_positive_constant
from tqdsl.model.features import supporting
from tqdsl.model.network import Network, Patience, Phases, Station

IN_PHASES = supporting("phased_rules phased_patience phased_failures phased_startup")


def without_phases(network: Network) -> Network:
    """`network` with those times exponential. Each of its states stands for one or more."""

    def plain(time: Phases) -> Phases:
        return time if time.rate is not None else Phases.exponential(ONE)

    def station(s: Station) -> Station:
        failures, patience = s.failures, s.patience
        if failures:
            failures = replace(
                failures, uptime=plain(failures.uptime), repair=plain(failures.repair)
            )
        if patience:
            by_class = {name: plain(time) for name, time in patience.by_class.items()}
            patience = Patience(patience.time and plain(patience.time), by_class)
        startup = s.startup and plain(s.startup)
        return replace(s, failures=failures, patience=patience, startup=startup)

    stations = {name: station(own) for name, own in network.stations.items()}
    rules = tuple(replace(rule, after=None) for rule in network.rules)
    return replace(network, stations=stations, rules=rules)


def log_patience_orders(network: Network) -> float:
    """The phases in which the jobs of full queues can be, if sources fill those queues directly."""
    logs: dict[str, float] = {}
    for source in network.sources:
        if not source.arrivals or not all(map(is_positive_constant, source.arrivals.rates)):
            continue
        for link in network.links_from(source.name, source.job_class):
            station = network.stations.get(link.target or "")
            if not (station and station.patience and station.servers and station.capacity):
                continue
            time = station.patience.of(source.job_class)
            if (
                time
                and is_positive_constant(link.probability)
                and not network.limits_on(station.name)
            ):
                places = station.capacity - station.servers
                logs[station.name] = places * math.log(_phases_reached(time))
    return sum(logs.values())


def _phases_reached(time: Phases) -> int:
    onward = (phase.onward for phase in in_series(time))
    return 1 + len(list(takewhile(is_positive_constant, onward)))
