"""Run an approximate MVA method, and complete its mean values to a result with bounds."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from tqdsl.compiler.arrays import Floats
from tqdsl.solvers.bounds.asymptotic import throughput_range
from tqdsl.solvers.mva import heuristics
from tqdsl.solvers.mva.accuracy_warnings import accuracy_warnings
from tqdsl.solvers.mva.blocking import blocking_values
from tqdsl.solvers.mva.demands import Demands
from tqdsl.solvers.mva.disciplines import fcfs_times, ps_times, solve_means
from tqdsl.solvers.mva.fixed_point import Iteration
from tqdsl.solvers.mva.mean_values import MeanValues, result_of
from tqdsl.solvers.mva.residence_time import Slowdown
from tqdsl.solvers.mva.schweitzer import Means, MvaEquations
from tqdsl.solvers.mva.two_phase import is_single_server_cycle, two_phase
from tqdsl.solvers.mva.weights import weights_of
from tqdsl.solvers.options import Options
from tqdsl.solvers.results.result import Result

_HEURISTICS: dict[str, Callable[[MvaEquations], Means]] = {
    "linearizer": heuristics.linearizer,
    "schweitzer": MvaEquations.solve,
    "reiser": partial(heuristics.by_single_chains, heuristics.reiser),
    "reiser-lavenberg": partial(heuristics.by_single_chains, heuristics.reiser_lavenberg),
    "doremalen-wessels": partial(heuristics.by_single_chains, heuristics.doremalen_wessels),
}


def approximate(method: str, demands: Demands, options: Options) -> Result:
    """The result by the approximation named. Raises ConvergenceError and UnstableError."""
    iteration = Iteration(options)
    analyses = {"two-phase": two_phase, "mva-blocking": blocking_values}
    found = analyses.get(method, partial(_from_means, method))(demands, iteration)
    found = replace(found, details={**found.details, "iterations": iteration.count})
    bounds = throughput_range(demands)
    if bounds and method == "two-phase" and is_single_server_cycle(demands):
        bounds = found.details["low"], found.details["high"]
    result = result_of(demands, found, method, exact=False)
    warnings = (*accuracy_warnings(method, demands, result), *result.warnings)
    return replace(result, bounds=bounds, warnings=warnings)


def _from_means(method: str, demands: Demands, iteration: Iteration) -> MeanValues:
    """Solve for the closed classes' means, and derive the open jobs and busy servers from them."""
    weights, work = weights_of(demands), demands.work
    populations = np.array(demands.populations, float)
    equations = MvaEquations(populations, work[demands.closed], Slowdown(weights), iteration)
    if method in _HEURISTICS:
        means = _HEURISTICS[method](equations)
    else:
        residence = ps_times if method == "mva-sharing" else fcfs_times
        means = solve_means(demands, equations, residence(demands, equations))
    means = _within_capacity(demands, equations, means)
    return with_open_classes(
        demands, means, Slowdown(weights, closed=False)(means.jobs.sum(axis=0))
    )


def with_open_classes(demands: Demands, means: Means, slowdowns: Floats) -> MeanValues:
    """The closed classes' `means`, the busy servers, and the open jobs that meet `slowdowns`."""
    work = demands.work
    jobs = np.vstack([means.jobs, work[demands.open] * slowdowns])
    busy = np.vstack([means.rates[:, None] * work[demands.closed], work[demands.open]])
    probabilities = {}
    for m, centre in enumerate(demands.centres):
        if centre.speedup:
            unknown = np.where(demands.visited[:, m], np.nan, 0)
            busy[:, m] = jobs[:, m] if np.isinf(centre.servers) else unknown
        elif centre.station.servers == 1 or not centre.times:
            probabilities[m] = {"p_empty": max(0.0, 1 - float(busy[:, m].sum()))}
    return MeanValues(means.rates, jobs, busy, probabilities=probabilities)


def _within_capacity(demands: Demands, equations: MvaEquations, means: Means) -> Means:
    """`means` with no utilization above 1.

    The throughputs of the classes at an overloaded station are scaled down, and the jobs that this
    removes elsewhere are added to its queue.
    """
    load_dependent = np.array([centre.speedup is not None for centre in demands.centres])
    shares = equations.work / np.where(load_dependent, np.inf, equations.slowdown.tail_speeds)
    rates, jobs = means.rates.copy(), means.jobs.copy()
    for m in np.argsort(-rates @ shares).tolist():
        used = rates * shares[:, m]
        if used.sum() > 1:
            kept = np.where(used > 0, 1 / used.sum(), 1.0)
            rates *= kept
            jobs *= kept[:, None]
            jobs[:, m] += (1 - kept) * equations.populations
    return Means(rates, jobs)
