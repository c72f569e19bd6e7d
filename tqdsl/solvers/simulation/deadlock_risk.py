"""Whether the routes allow a deadlock, for a simulation that has met none."""

from __future__ import annotations

import math

from tqdsl.model.expressions.tree import constant, is_constant
from tqdsl.model.features import GENERAL_TIMES, STATION_FEATURES, supporting
from tqdsl.model.features.detection import features_of
from tqdsl.model.network import POOLING, Link, Network, Station
from tqdsl.model.rules import RuleSystem

# The reasoning below holds for these features. With any other, each circle of waits is a risk.
_KNOWN = {feature.name for feature in GENERAL_TIMES} | supporting(
    "closed open saturated phased_arrivals varying_arrivals batch_arrivals limit capacity sinks "
    "after_service before_service repeat loss servers infinite_servers ps priority preemptive lcfs "
    "random exhaustive phases varying_service prepare failures patience startup setup first "
    "shortest class_patience phased_patience phased_failures phased_startup"
)


def may_deadlock(network: Network, rules: RuleSystem) -> bool:
    """Whether some stations can all wait for each other, and there are jobs enough to fill them."""
    if rules.waits and not features_of(network).keys() <= _KNOWN:
        return True
    waits = {wait.station: wait for wait in rules.waits}
    at_risk = set(waits)
    # The greatest fixed point: a station is safe if it can only wait for safe ones.
    while safe := {n for n in at_risk if not _can_stick(network, network.stations[n], at_risk)}:
        at_risk -= safe
    if not at_risk:
        return False
    limits = [limit.capacity for limit in network.limits if at_risk <= set(limit.stations)]
    bounds = (network.visitors(*at_risk), *limits)
    jobs = min((bound for bound in bounds if bound is not None), default=math.inf)
    places = [network.stations[name].capacity or math.inf for name in at_risk]
    # Where no station has a choice of whom to wait for, the circle may need them all.
    awaited = [at_risk.intersection(waits[name].on) for name in at_risk]
    is_ring = all(len(on) == 1 for on in awaited) and at_risk == set().union(*awaited)
    return jobs >= sum(places if is_ring else sorted(places)[:2])


def _can_stick(network: Network, station: Station, at_risk: set[str]) -> bool:
    """One closed link holds a job that waits for it. Any other job needs all closed."""
    for job_class in station.service:
        links = network.links_from(station.name, job_class)
        taken = [k for k in links if not is_constant(k.probability) or constant(k.probability)]
        onward = [link for link in taken if link.target != link.origin]
        closed = [link for link in onward if _can_stay_closed(network, link, at_risk)]
        waits = any(k.blocking != "repeat" and k.policy not in POOLING for k in closed)
        if waits or 0 < len(closed) == len(onward):
            return True
    return False


def _can_stay_closed(network: Network, link: Link, at_risk: set[str]) -> bool:
    if link.target is None or link.blocking == "loss" or not network.can_refuse(link):
        return False
    if any(at_risk.intersection(limit.stations) for limit in network.limits_met(link)):
        return True
    station = network.stations[link.target]
    capacity = network.binding_capacity(link.target)
    # Where every waiting job gives up in the end, a waiting place always comes free.
    drains = any(
        feature.way_out and all(feature.touches(station, name) for name in station.service)
        for feature in STATION_FEATURES
    )
    if capacity is None or (drains and station.servers is not None and capacity > station.servers):
        return False
    return link.target in at_risk
