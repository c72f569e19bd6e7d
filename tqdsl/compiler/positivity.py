"""Which of a network's rates are positive in every state, proved by interval arithmetic."""

from __future__ import annotations

import math
from collections import defaultdict

from tqdsl.model.expressions.intervals import Box, Interval
from tqdsl.model.expressions.tree import (
    Expr,
    Reading,
    Var,
    is_constant,
    is_positive_constant,
    substitute,
)
from tqdsl.model.graph_search import reachable
from tqdsl.model.network import Network

# More jobs than any chain can be explored to.
_MOST_JOBS = 2**31


def may_have_zero_rate(network: Network, station: str) -> bool:
    """Whether a rate of service there may be zero while the station has a job."""
    times = network.stations[station].service.values()
    return not all(_positive(network, rate, station) for phases in times for rate in phases.rates)


def all_rates_positive(network: Network) -> bool:
    """Whether no rate or probability can be zero, so that jobs get wherever the routes lead."""
    others = [
        rate for source in network.sources if source.arrivals for rate in source.arrivals.rates
    ]
    others += [link.probability for link in network.links]
    others += [count for jobs in network.classes.values() for count in (jobs.visits or {}).values()]
    return (
        all(_positive(network, value) for value in others)
        and not any(link.policy for link in network.links)
        and not any(station.staffing for station in network.stations.values())
        and not any(may_have_zero_rate(network, name) for name in network.stations)
        and _all_stations_reached(network)
    )


def _all_stations_reached(network: Network) -> bool:
    """Whether each class gets to every station that serves it. A route of share 0 has no link."""
    onward: dict[tuple[str, str], list[tuple[str, str]]] = defaultdict(list)
    for link in network.links:
        onward[link.origin, link.job_class].append((link.target or "", link.next_class))
    starts = [(source.name, source.job_class) for source in network.sources]
    for jobs in network.classes.values():
        starts += [(station, jobs.name) for station in (*jobs.start, *(jobs.visits or ()))]
    reached = reachable(starts, onward.__getitem__)
    return all((s.name, c) in reached for s in network.stations.values() for c in s.service)


def _positive(network: Network, rate: Expr, occupied: str | None = None) -> bool:
    if is_constant(rate):
        return is_positive_constant(rate)
    ranges: dict[str, Interval] = {}

    def as_variable(leaf: Expr) -> Expr:
        if isinstance(leaf, Reading) and leaf.station in network.resources:
            ranges[repr(leaf)] = (0, _MOST_JOBS)
            return Var(repr(leaf))
        if isinstance(leaf, Reading):
            most = 1 if leaf.what == "down" else network.most_jobs(leaf.station) or _MOST_JOBS
            ranges[repr(leaf)] = (int(leaf == Reading(occupied or "", "jobs")), most)
            return Var(repr(leaf))
        if isinstance(leaf, Var):
            (variable,) = (v for v in network.variables if v.name == leaf.name)
            ranges[leaf.name] = (variable.low, math.inf if variable.high is None else variable.high)
        return leaf

    over_variables = substitute(rate, as_variable)
    return Box(ranges, level="").range_of(over_variables)[0] > 0
