"""Erlang's loss system and its like, whose figures depend on the mean service times alone.

A station that serves all its jobs at once, and turns away Poisson arrivals when it is full, has
the product-form distribution cut off at its capacity (Sevastyanov).
"""

from __future__ import annotations

import math
from collections.abc import Mapping

import numpy as np

from tqdsl.compiler.arrays import Floats
from tqdsl.solvers.mva.demands import Centre, Demands
from tqdsl.solvers.mva.isolated import stations_after, why_not_isolated
from tqdsl.solvers.results.figures import station_figures, visit_figures
from tqdsl.solvers.results.result import StationFigures

_MOST_PLACES = 2**22


def loss_stations(demands: Demands) -> dict[str, Centre]:
    return {centre.station.name: centre for centre in demands.centres if centre.can_fill}


def why_not_loss_station(demands: Demands, centre: Centre) -> str | None:
    station, capacity = centre.station, centre.station.capacity or 0
    if centre.has_queue and capacity > centre.servers:
        reason: str | None = "its jobs wait in order"
    elif max(capacity, centre.closed_jobs) > _MOST_PLACES or math.inf in centre.times.values():
        reason = "its distribution cannot be tabulated"
    else:
        reason = (_why_not_engset if centre.closed_jobs else _why_not_erlang)(demands, centre)
    return reason and f"station {station.name} can be full, and {reason}"


def _why_not_erlang(demands: Demands, centre: Centre) -> str | None:
    name, network = centre.station.name, demands.network
    if isolation := why_not_isolated(demands, centre):
        return f"it {isolation}"
    entering = [link for link in network.links if link.target == name]
    if stations_after(demands, name) or any(link.origin == name for link in entering):
        return "not all its jobs go to the exit"
    if any(link.blocking == "repeat" for link in entering):
        return "the jobs that it refuses are served again"
    return None


def _why_not_engset(demands: Demands, centre: Centre) -> str | None:
    others = [other for other in demands.centres if other is not centre]
    if len(others) == len(demands.routes) == 1 and others[0].is_delay and not others[0].can_fill:
        (route,), names = demands.routes.values(), (centre.station.name, others[0].station.name)
        if all(route.choices(a) == {b: 1} for a, b in (names, names[::-1])):
            return None
    return "it is not in a loop of one class with a single delay"


def cut_off(centre: Centre, loads: Floats) -> Floats:
    """The distribution of the jobs, from the load offered at each number below the capacity."""
    speeds = np.minimum(np.arange(1.0, len(loads) + 1), centre.servers)
    speeds *= centre.speedup.up_to(len(loads)) if centre.speedup else 1
    logs = np.append(0, np.cumsum(np.log(loads / speeds), dtype=np.longdouble))
    chances = np.exp(logs - logs.max()).astype(float)
    return np.asarray(chances / chances.sum())


def loss_figures(centre: Centre, arrivals: Mapping[str, float]) -> StationFigures:
    station, capacity = centre.station, centre.station.capacity or 0
    loads = {name: rate * centre.times[name] for name, rate in arrivals.items()}
    load, jobs = sum(loads.values()), np.arange(capacity + 1.0)
    working = np.minimum(jobs, centre.servers)
    chances = cut_off(centre, np.full(capacity, load))
    room, full = float(chances[:-1].sum()), float(chances[-1])
    present, busy, waiting = (float(chances @ n) / load for n in (jobs, working, jobs - working))
    classes = {
        name: visit_figures(
            station,
            throughput=arrivals.get(name, 0) * room,
            jobs=loads.get(name, 0) * present,
            busy=loads.get(name, 0) * busy,
            waiting=loads.get(name, 0) * waiting,
            lost=arrivals.get(name, 0) * full,
        )
        for name in station.service
    }
    return station_figures(station, classes, distribution=chances)
