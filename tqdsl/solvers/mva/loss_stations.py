"""Erlang's loss system and its like, whose figures depend on the mean service times alone.

A station that serves all its jobs at once, and turns away Poisson arrivals when it is full, has
the product-form distribution cut off at its capacity (Sevastyanov).
"""

from __future__ import annotations

import math
from collections.abc import Mapping

import numpy as np

from tqdsl.solvers.mva.demands import Centre, Demands
from tqdsl.solvers.mva.isolated import stations_after, why_not_isolated
from tqdsl.solvers.results.figures import station_figures, visit_figures
from tqdsl.solvers.results.result import StationFigures

_MOST_PLACES = 2**22


def loss_stations(demands: Demands) -> dict[str, Centre]:
    return {centre.station.name: centre for centre in demands.centres if centre.can_fill}


def why_not_loss_station(demands: Demands, centre: Centre) -> str | None:
    station, capacity = centre.station, centre.station.capacity or 0
    loops = (k for c in centre.times for k in demands.network.links_from(station.name, c))
    if centre.has_queue and capacity > centre.servers:
        reason = "its jobs wait in order"
    elif isolation := why_not_isolated(demands, centre):
        reason = f"it {isolation}"
    elif stations_after(demands, station.name) or any(k.target == station.name for k in loops):
        reason = "not all its jobs go to the exit"
    elif capacity > _MOST_PLACES or math.inf in centre.times.values():
        reason = "its distribution cannot be tabulated"
    else:
        return None
    return f"station {station.name} can be full, and {reason}"


def loss_figures(centre: Centre, arrivals: Mapping[str, float]) -> StationFigures:
    station, capacity = centre.station, centre.station.capacity or 0
    loads = {name: rate * centre.times[name] for name, rate in arrivals.items()}
    load, jobs = sum(loads.values()), np.arange(capacity + 1.0)
    working = np.minimum(jobs, centre.servers)
    speeds = working[1:] * (centre.speedup.up_to(capacity) if centre.speedup else 1)
    logs = np.append(0, np.cumsum(np.log(load / speeds), dtype=np.longdouble))
    chances = np.exp(logs - logs.max()).astype(float)
    chances /= chances.sum()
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
