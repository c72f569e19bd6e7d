"""The arrays of mean values that every MVA method finds, and their conversion to a result."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from tqdsl.compiler.arrays import Floats
from tqdsl.solvers.mva.demands import Demands
from tqdsl.solvers.mva.measures import other_means
from tqdsl.solvers.results.figures import result_from_stations, station_figures, visit_figures
from tqdsl.solvers.results.measures import long_run_only, mean_from_figures, with_measures
from tqdsl.solvers.results.result import Result, StationFigures


@dataclass(frozen=True)
class MeanValues:
    """What an analysis found, in the rows and columns of its `Demands`. NaN is unknown.

    `rates` are the closed classes' throughputs. `probabilities` has, by column, what is known of
    `p_empty`, `p_full` and `distribution`.
    """

    rates: Floats
    jobs: Floats
    busy: Floats
    waiting: Floats | None = None
    blocked: Floats | None = None
    probabilities: Mapping[int, Mapping[str, Any]] = field(default_factory=dict)
    details: Mapping[str, Any] = field(default_factory=dict)


def result_of(demands: Demands, found: MeanValues, method: str, exact: bool) -> Result:
    """All figures and measures. Raises ModelError where a measure is undefined."""
    network, stations = demands.network, stations_of(demands, found)
    exits = {name: route.arrival_rate + 0.0 for name, route in demands.routes.items()}
    result = result_from_stations(network, method, exact, stations, exits)
    mean = mean_from_figures(result, other_means(demands, result, independent=exact))
    return with_measures(replace(result, details=found.details), network, long_run_only(mean))


def stations_of(demands: Demands, found: MeanValues) -> dict[str, StationFigures]:
    throughputs = demands.visits.copy()
    throughputs[demands.closed] *= found.rates[:, None]
    blocked = np.zeros_like(found.jobs) if found.blocked is None else found.blocked
    waiting = found.waiting
    if waiting is None:
        waiting = np.maximum(found.jobs - found.busy - blocked, 0) * (demands.servers < math.inf)
    table = np.array([throughputs, found.jobs, found.busy, blocked, waiting]).transpose(2, 1, 0)
    return {
        name: _station(demands, m, table[m], found.probabilities.get(m, {}))
        for m, name in enumerate(demands.network.stations)
    }


def _station(demands: Demands, m: int, rows: Floats, known: Mapping[str, Any]) -> StationFigures:
    centre = demands.centres[m]
    station, names = centre.station, ("throughput", "jobs", "busy", "blocked", "waiting")
    values = np.where(np.isnan(rows), np.array(None), rows).tolist()
    by_class = dict(zip(demands.routes, values, strict=True))
    classes = {
        name: visit_figures(station, **dict(zip(names, by_class[name], strict=True)))
        for name in station.service
    }
    never_full = station.capacity is not None and centre.closed_jobs < station.capacity
    return station_figures(station, classes, **{"p_full": 0.0 if never_full else None, **known})
