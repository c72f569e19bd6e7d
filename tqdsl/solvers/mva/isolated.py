"""Stations outside the product form that can be solved alone, since their input is Poisson.

What leaves a product-form network for good is a Poisson stream, whose past is independent of the
network's state (Muntz). So a station may have any formula of its own, if its jobs meet no queue
afterwards. In the network around it, a delay takes its place.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable, Collection, Mapping
from dataclasses import replace

from tqdsl.model.expressions.tree import Expr, Flow, constant, leaves
from tqdsl.model.graph_search import reachable
from tqdsl.solvers.mva.demands import Centre, Demands
from tqdsl.solvers.mva.measures import other_means
from tqdsl.solvers.results.figures import Mean, result_from_stations
from tqdsl.solvers.results.measures import long_run_only, mean_from_figures, with_measures
from tqdsl.solvers.results.result import Result, StationFigures

# A station's figures, from the rate at which each class would visit it if none were turned away.
Formula = Callable[[Centre, Mapping[str, float]], StationFigures]


def stations_after(demands: Demands, name: str) -> set[str]:
    """The stations that jobs can reach from this one. A step back into itself does not count."""

    def onward(origin: str) -> set[str]:
        routes = (route for route in demands.routes.values() if origin in route.stations)
        return {target for route in routes for target in route.choices(origin) if target}

    return reachable(onward(name) - {name}, onward)


def why_not_isolated(demands: Demands, centre: Centre) -> str | None:
    """Why `centre` does not stand alone, as a clause that follows its name; or None."""
    if centre.closed_jobs:
        return "has closed jobs"
    after = stations_after(demands, centre.station.name)
    for other in demands.centres:
        if other.station.name in after and (other.can_fill or not other.is_delay):
            return f"sends {other.station.name} a stream that is not Poisson"
    return None


def around(demands: Demands, isolated: Collection[str]) -> Demands:
    """`demands` with a delay in place of each of the `isolated` stations."""

    def delay(centre: Centre) -> Centre:
        station = replace(centre.station, capacity=None)
        return replace(centre, station=station, servers=math.inf, speedup=None)

    centres = (delay(c) if c.station.name in isolated else c for c in demands.centres)
    return replace(demands, centres=tuple(centres))


def solve_around(
    demands: Demands, isolated: Collection[str], formula: Formula, method: str
) -> Result:
    """All figures and measures, with those of the `isolated` stations by `formula`."""
    from tqdsl.solvers.mva.exact_values import exact_values
    from tqdsl.solvers.mva.mean_values import stations_of

    network, rest = demands.network, around(demands, isolated)
    stations = stations_of(rest, exact_values(rest))
    for m, centre in enumerate(demands.centres):
        if (name := centre.station.name) in isolated:
            rates = dict(zip(demands.routes, rest.visits[:, m].tolist(), strict=True))
            stations[name] = formula(centre, {c: rates[c] for c in centre.times})
            for later in stations_after(demands, name):
                # Its means follow from Little's law, but its number of jobs is not Poisson.
                stations[later] = replace(stations[later], p_empty=None, distribution=None)
    admitted, lost_inside = _entries(demands, stations)
    entering = {c: sum(r for (_, k), r in admitted.items() if k == c) for c in demands.routes}
    exits = {name: rate - lost_inside[name] for name, rate in entering.items()}
    result = result_from_stations(network, method, True, stations, exits, entering)
    mean = mean_from_figures(result, _with_sources(other_means(rest, result, True), admitted))
    return with_measures(result, network, long_run_only(mean))


def _entries(
    demands: Demands, stations: Mapping[str, StationFigures]
) -> tuple[dict[tuple[str, str], float], dict[str, float]]:
    """The rate of the jobs that get in, by source and class; and of those lost later, by class."""
    network = demands.network
    offered = {
        (s.name, s.job_class): float(constant(s.arrivals.mean_rate))
        for s in network.sources
        if s.arrivals
    }
    columns, rows = ({n: k for k, n in enumerate(names)} for names in (stations, demands.routes))
    admitted, lost = dict.fromkeys(offered, 0.0), defaultdict[str, float](float)
    for link in network.links:
        share, stream = float(constant(link.probability)), (link.origin, link.job_class)
        room, full = _room(stations[link.target]) if link.target else (1.0, 0.0)
        if stream in offered:
            admitted[stream] += offered[stream] * share * room
        elif full:
            flow = float(demands.visits[rows[link.job_class], columns[link.origin]])
            lost[link.job_class] += flow * share * full
    return admitted, lost


def _room(figures: StationFigures) -> tuple[float, float]:
    """The shares of Poisson arrivals that find room, and that do not."""
    if not figures.p_full or figures.distribution is None:
        return 1.0, 0.0
    return float(figures.distribution[:-1].sum()), figures.p_full


def _with_sources(others: Mean, admitted: Mapping[tuple[str, str], float]) -> Mean:
    """`others`, with the sources' flows. They can vary with the state, so only a mean is known."""
    sources = {name for name, _ in admitted}

    def mean(value: Expr) -> float | None:
        if isinstance(value, Flow) and value.name in sources:
            streams = (key for key in admitted if key[0] == value.name)
            return sum(admitted[key] for key in streams if value.job_class in (None, key[1]))
        return None if any(isinstance(leaf, Flow) for leaf in leaves(value)) else others(value)

    return mean
