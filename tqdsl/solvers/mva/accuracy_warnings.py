"""Where each approximate MVA method is known to be poor. Its page of the manual has the errors."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from tqdsl.errors import Caveat, Concern, NotApplicableError
from tqdsl.solvers.mva.demands import Demands
from tqdsl.solvers.results.result import Result

_ONE_STEP = ("schweitzer", "reiser", "reiser-lavenberg", "doremalen-wessels")
_FEW_JOBS = 10
_CROWDED_LOOP = 2 / 3
_BUSY_SERVER = 0.6


def accuracy_warnings(method: str, demands: Demands, result: Result) -> Iterator[Caveat]:
    for weakness in _weaknesses(method, demands, result):
        text = f"{weakness}. Leave out --method for an answer with a measured error."
        yield Caveat(Concern.ACCURACY, text)


def _weaknesses(method: str, demands: Demands, result: Result) -> Iterator[str]:
    has_few_jobs = min(demands.populations) <= _FEW_JOBS
    queues = [centre for centre in demands.centres if centre.servers < np.inf]
    if not has_monotone_rates(demands):
        yield f"with such rates the network may dwell in two regimes, of which {method} finds one"
    elif method in _ONE_STEP and has_few_jobs:
        yield f"with so few jobs in a class, {method} can be 10 to 20% off in its throughput"
    elif method == "linearizer" and has_few_jobs and any(centre.servers > 1 for centre in queues):
        yield "with several servers and few jobs, linearizer can be 5% off in a throughput"
    elif method == "mva-blocking" and _is_crowded(demands):
        yield "with the stations over two thirds full, mva-blocking can be 20% off in throughput"
    elif method == "mva-priority" and _starves_a_class(demands, result):
        yield "behind classes that use most of a server, mva-priority can be off severalfold"
    elif method in ("mva-workloads", "mva-sharing") and not demands.is_product_form:
        yield f"with means that differ by class, {method} can be over 40% off in a response time"


def has_monotone_rates(demands: Demands) -> bool:
    """Whether more jobs never lower a station's total rate, nor raise its rate per job.

    Other networks can be bistable, and no single fixed point describes both regimes.
    """
    for centre in demands.centres:
        if centre.speedup is None:
            continue
        jobs = np.unique(np.geomspace(1, max(centre.closed_jobs, 2), 1000).round())
        try:
            speeds = centre.speedup.at(jobs) * np.minimum(jobs, centre.servers)
        except NotApplicableError:
            return False
        if np.diff(speeds).min() < -1e-9 or np.diff(speeds / jobs).max() > 1e-9:
            return False
    return True


def _is_crowded(demands: Demands) -> bool:
    jobs = demands.populations[0]
    places = sum(min(centre.station.capacity or jobs, jobs) for centre in demands.centres)
    return jobs > _CROWDED_LOOP * places


def _starves_a_class(demands: Demands, result: Result) -> bool:
    """Whether the classes ahead of the last use much of some server."""
    for centre in (centre for centre in demands.centres if centre.has_priorities):
        ranks, visits = centre.station.priorities, result.stations[centre.station.name].classes
        last = max(ranks[name] for name in centre.times)
        if sum(visits[c].busy or 0 for c in centre.times if ranks[c] < last) > _BUSY_SERVER:
            return True
    return False
