"""Solve a decomposed line, and read its figures from the cells' distributions."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from tqdsl.errors import Caveat, Concern
from tqdsl.model.expressions.tree import Reading, apply, is_constant
from tqdsl.model.network import Network, Station
from tqdsl.solvers.bounds.lines import throughput_bounds
from tqdsl.solvers.decomposition.decomposed_line import DecomposedLine
from tqdsl.solvers.decomposition.measures import mean_in_cells
from tqdsl.solvers.decomposition.partition import even_windows
from tqdsl.solvers.decomposition.sweeps import FixedPoint, fixed_point
from tqdsl.solvers.method import Problem
from tqdsl.solvers.results.figures import result_from_stations, station_figures, visit_figures
from tqdsl.solvers.results.measures import long_run_only, mean_from_figures, with_measures
from tqdsl.solvers.results.result import Result, StationFigures

_WARNING = Caveat(
    Concern.ACCURACY,
    "with failures, or times that are not exponential, the throughput may be off by 5% or more. "
    "Leave out --method for an answer with a measured error.",
)
_SOLVERS = ("direct", "method-1", "method-2", "aggregation")


def solve_line(problem: Problem, line: DecomposedLine) -> Result:
    """The figures and measures of `problem`'s line. Raises ConvergenceError."""
    network, options = problem.network, problem.options
    point = fixed_point(line, options)
    stations = _stations(network, line, point)
    exits = dict.fromkeys(network.classes, point.throughput)
    details, error = _details(line, point), None
    if options.cell_size == 3:
        pairs = replace(line, windows=even_windows(len(line.nodes), 2))
        smaller = fixed_point(pairs, options).throughput
        details["two_station_throughput"], error = smaller, abs(smaller / point.throughput - 1)
    is_rough = line.reduced or (len(line.windows) > 1 and not line.exponential)
    result = replace(
        result_from_stations(network, "decomposition", False, stations, exits),
        warnings=(_WARNING,) if is_rough else (),
        residual=point.gap,
        error=error,
        bounds=throughput_bounds(network),
        details=details,
    )
    mean = mean_from_figures(result, partial(mean_in_cells, line, point))
    return with_measures(result, network, long_run_only(mean))


def _details(line: DecomposedLine, point: FixedPoint) -> dict[str, Any]:
    solutions = {solver: point.counts[solver] for solver in _SOLVERS if point.counts[solver]}
    return {
        "cells": len(point.cells),
        "cell_size": max(map(len, line.windows)),
        "largest_cell": max(len(cell.p) for cell in point.cells),
        "sweeps": point.sweeps,
        "cell_solutions": sum(solutions.values()),
        "cell_solvers": solutions,
        "cell_iterations": point.counts["iterations"],
        "fallbacks": point.counts["fallbacks"],
    }


def _lost_by_state(
    network: Network, line: DecomposedLine, point: FixedPoint, station: Station
) -> float | None:
    """The arrivals that `station` turns away, where their rate reads the state."""
    (source,) = network.sources
    rate = source.arrivals.rate if source.arrivals else None
    fed = (link.target for link in network.links_from(source.name, source.job_class))
    if rate is None or is_constant(rate) or station.capacity is None or station.name not in fed:
        return None
    is_full = Reading(station.name, "jobs") >= station.capacity
    return mean_in_cells(line, point, apply("if", is_full, rate, 0))


def _stations(
    network: Network, line: DecomposedLine, point: FixedPoint
) -> dict[str, StationFigures]:
    # The last cell that holds a station's buffer also sees what blocks the station.
    cell_of = {0: 0} | {j: k for k, window in enumerate(line.windows) for j in window}
    stations = {}
    for j, spec in enumerate(line.specs):
        if station := network.stations.get(spec.name):
            cell, local = point.cells[cell_of[j]], j - line.windows[cell_of[j]].start + 1
            readings = cell.pattern.states.readings(local, spec.repeats)
            means = {what: float(values @ cell.p) for what, values in readings.items()}
            down = means.pop("down")
            lost = _lost_by_state(network, line, point, station)
            visit = visit_figures(station, throughput=point.throughput, lost=lost, **means)
            pmf = np.bincount(cell.pattern.states.jobs(local), cell.p, spec.capacity + 1)
            classes = dict.fromkeys(station.service, visit)
            stations[spec.name] = station_figures(
                station, classes, down=down, distribution=np.asarray(pmf, float)
            )
    return stations
