"""Solve a QBD with infinitely many levels.

If the rates are eventually constant, the solution is matrix-geometric (Neuts), with G from
logarithmic reduction (Latouche and Ramaswami). Otherwise the levels are truncated.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, cast

import numpy as np

from tqdsl.compiler.statespace.distribution import Distribution
from tqdsl.errors import LimitError, NotApplicableError
from tqdsl.model.network import Network
from tqdsl.numerics.qbd.level_reduction import occupancy, stationary_by_levels
from tqdsl.numerics.qbd.log_reduction import first_passage_matrix, power_sum_of
from tqdsl.solvers.levels.geometric_tail import GeometricTail
from tqdsl.solvers.levels.level_distribution import (
    RunSubset,
    StateSubset,
    parts_of,
    result_from_parts,
)
from tqdsl.solvers.levels.level_elimination import checking_rates, normalise, rounding_error
from tqdsl.solvers.levels.level_runs import LevelRun
from tqdsl.solvers.levels.level_structure import LevelStructure
from tqdsl.solvers.levels.stability import Stability
from tqdsl.solvers.method import not_applicable
from tqdsl.solvers.results.result import Result

# If the rates depend on the level for ever, levels with less probability than this are cut off.
_MAX_TRUNCATION_ERROR = 1e-30
# The most entries of matrices, one a level, that are held at once.
_MOST_ENTRIES = 100_000_000

# The stationary distribution, and the details for the result.
Solution = tuple[list[StateSubset], dict[str, Any]]


def solve_qbd(network: Network, method: str, station: str, structure: LevelStructure) -> Result:
    """The figures of a chain whose levels count the jobs at `station`.

    Raises UnstableError; NotApplicableError if the chain has several closed classes or can
    deadlock; and LimitError if too many levels differ.
    """
    assert structure.runs is not None
    with checking_rates(method, structure.runs):
        stability = Stability(network, station, structure.runs[-1])
        stability.check()
        runs = _recurrent_runs(structure, method)
        parts, details = _stationary(runs, stability)
    accuracy = max(rounding_error(runs), details.pop("error", 0.0))
    details |= {"station": station, "phases": runs[-1].width, "load": stability.load}
    details["highest_arrival_rate"] = stability.highest_arrival_rate
    return replace(
        result_from_parts(network, structure.axis.rules, method, parts, accuracy), details=details
    )


def boundary_and_tail(
    network: Network, station: str, structure: LevelStructure
) -> tuple[Distribution, GeometricTail] | None:
    """The stationary distribution, if it is matrix-geometric. Raises UnstableError."""
    assert structure.runs is not None
    stability = Stability(network, station, structure.runs[-1])
    stability.check()
    try:
        *parts, tail = _stationary(_recurrent_runs(structure, "qbd"), stability)[0]
    except NotApplicableError:
        return None
    if not isinstance(tail, GeometricTail):
        return None
    listed = [
        part.states if isinstance(part, RunSubset) else cast(Distribution, part) for part in parts
    ]
    coordinates = np.concatenate([part.coordinates for part in listed])
    probabilities = np.concatenate([part.probabilities for part in listed])
    return Distribution(structure.axis.names, coordinates, probabilities), tail


def _recurrent_runs(structure: LevelStructure, method: str) -> list[LevelRun]:
    if structure.chain.deadlocked.any():
        reason = "the model can deadlock; give each station a capacity to see how and when"
    elif structure.recurrent is None:
        reason = "the chain has several closed classes; give each station a capacity to weigh them"
    elif (runs := structure.runs_among(structure.recurrent)) is None:
        reason = "the states that recur are not the same at each level"
    else:
        return runs
    raise not_applicable(method, reason)


def _stationary(runs: Sequence[LevelRun], stability: Stability) -> Solution:
    _check_size(runs, stability)
    if not runs[-1].unbounded:
        normalise(weights := stationary_by_levels(runs).runs)
        return parts_of(runs, weights), {"solver": "level elimination"}
    return (_truncated if runs[-1].varying else _matrix_geometric)(runs, stability)


def _matrix_geometric(runs: Sequence[LevelRun], stability: Stability) -> Solution:
    down, local, up = (block[0] for block in runs[-1].blocks(0, 1))
    passage = first_passage_matrix(down, local, up)
    rate_matrix = up @ occupancy(local + up @ passage, down.sum(axis=1))
    power_sum, error = power_sum_of(rate_matrix, down, local, up, passage)
    *boundary, start = stationary_by_levels(runs, passage).runs
    whole = normalise(boundary, (start @ power_sum).sum())
    parts = [
        *parts_of(runs[:-1], boundary),
        GeometricTail(runs[-1], start[0] / whole, rate_matrix, power_sum),
    ]
    return parts, {"solver": "logarithmic reduction", "error": error}


def _truncated(runs: Sequence[LevelRun], stability: Stability) -> Solution:
    """Double the number of levels until the last is negligible and all beyond it drift down."""
    rising = max((level for level, load in stability.loads.items() if load >= 1), default=0)
    count = max(32, 4 * rising)
    while True:
        kept = [*runs[:-1], replace(runs[-1], count=count)]
        _check_size(kept, stability)
        weights = stationary_by_levels(kept, np.eye(runs[-1].width)).runs
        last = weights[-1][-1].sum()
        last /= normalise(weights)
        load = max(x for level, x in stability.loads.items() if 2 * level >= count or not x)
        if (beyond := last / (1 - load) if load < 1 else math.inf) < _MAX_TRUNCATION_ERROR:
            return parts_of(kept, weights), {
                "solver": "level elimination",
                "levels": sum(run.count for run in kept),
                "truncation_error": float(beyond),
                "error": rounding_error(kept),
            }
        count *= 2


def _check_size(runs: Sequence[LevelRun], stability: Stability) -> None:
    if sum(run.count * (run.width + 2) ** 2 for run in runs) > _MOST_ENTRIES:
        raise LimitError(
            f"the rates depend on the number of jobs at {stability.station} over more of its "
            f"values than can be solved; give {stability.station} a capacity"
        )
