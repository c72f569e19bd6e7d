"""Solve a finite, level-dependent QBD by linear level reduction."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from tqdsl.compiler.arrays import Floats, UndefinedError
from tqdsl.compiler.lowering import lower
from tqdsl.errors import ModelError
from tqdsl.model.network import Network
from tqdsl.numerics.arrays import RateMatrix
from tqdsl.numerics.graph.reachability import closed_classes
from tqdsl.numerics.qbd.level_reduction import stationary_by_levels
from tqdsl.solvers.levels.conservation import dependent_count, with_count, without_count
from tqdsl.solvers.levels.level_distribution import parts_of, result_from_parts, whole_distribution
from tqdsl.solvers.levels.level_runs import LevelRun
from tqdsl.solvers.levels.level_structure import LevelStructure, level_structure
from tqdsl.solvers.method import not_applicable
from tqdsl.solvers.results.result import Result
from tqdsl.solvers.stiffness import why_too_stiff

_REDUCIBLE = "some states are left for good, which method exact reports on"
# A probability below about 1e-290 underflows. Rates this close together keep its flow negligible.
_MAX_RATE_RATIO = 1e250


def finite_structure(network: Network, widest: int) -> LevelStructure | ModelError | str:
    """The levels along the longest count, if the chain is irreducible and cannot deadlock."""
    rules = lower(network)
    if not rules.variables:
        return "the model has a single state"
    level = max(rules.variables, key=lambda variable: (variable.high or 0) - variable.low)
    if dependent := dependent_count(network, rules, level.name):
        rules = without_count(rules, *dependent)
    found = level_structure(rules, rules.variables.index(level), widest)
    if not isinstance(found, LevelStructure):
        return found
    if found.chain.deadlocked.any():
        return "the model can deadlock, which method exact reports on"
    if found.recurrent is None:
        return _REDUCIBLE
    # A server is set for no class only until its first job, and those states need no report.
    has_prelude = any(station.follows_classes for station in network.stations.values())
    is_usable = found.recurrent.all() or (has_prelude and found.runs_among(found.recurrent))
    return found if is_usable else _REDUCIBLE


def recurring_runs(found: LevelStructure) -> list[LevelRun]:
    """The levels of a `finite_structure`, without the states that are left for good."""
    assert found.recurrent is not None
    runs = found.runs if found.recurrent.all() else found.runs_among(found.recurrent)
    assert runs is not None
    return runs


def rounding_error(runs: Sequence[LevelRun]) -> float:
    """An estimate of the relative error of a probability, which each level adds to."""
    return 2e-16 * (sum(run.count for run in runs) + max(run.width for run in runs))


@contextmanager
def checking_rates(method: str, runs: Sequence[LevelRun]) -> Iterator[None]:
    """Raises NotApplicableError if the rates are too far apart, or one overflows in the block."""
    rates = np.unique(np.concatenate([run.transitions.rate for run in runs]))
    if reason := why_too_stiff(rates, _MAX_RATE_RATIO):
        raise not_applicable(method, reason)
    try:
        yield
    except UndefinedError as error:
        raise not_applicable(method, f"a rate {error}") from None


def normalise(weights: Sequence[Floats], tail: float = 0.0) -> float:
    """Divide `weights` in place by their sum plus the weight of the `tail`, and return that sum."""
    whole = float(sum(rows.sum() for rows in weights) + tail)
    for rows in weights:
        rows /= whole
    return whole


def solve_finite(network: Network, method: str, runs: Sequence[LevelRun]) -> Result:
    """The figures of the chain that `runs` make up.

    Raises NotApplicableError if it is not irreducible, or a rate is past the range of floats.
    """
    with checking_rates(method, runs):
        weights, positive = stationary_by_levels(runs)
    # Elimination has shown one closed class. A weight of 0 is a state outside it, or underflow.
    if not positive and closed_classes(_pattern(runs))[1].min() < 0:
        raise not_applicable(method, _REDUCIBLE)
    normalise(weights)
    distribution = whole_distribution(runs, weights)
    rules = lower(network)
    if dependent := dependent_count(network, rules, runs[0].axis.variable.name):
        distribution = with_count(distribution, rules, *dependent)
    return replace(
        result_from_parts(
            network, runs[0].axis.rules, method, parts_of(runs, weights), rounding_error(runs)
        ),
        states=len(distribution),
        distribution=distribution,
        details={
            "solver": "level elimination",
            "level": runs[0].axis.variable.name,
            "levels": sum(run.count for run in runs),
            "width": max(run.width for run in runs),
        },
    )


def _pattern(runs: Sequence[LevelRun]) -> RateMatrix:
    """A 1 for each transition between two states."""
    sources, targets, size = [], [], 0
    for run in runs:
        transitions, starts = run.transitions, size + run.width * np.arange(run.count)[:, None]
        offsets = np.array([-run.neighbours[0], 0, run.width])[transitions.rise + 1]
        moving = (transitions.rise != 0) | (transitions.source != transitions.target)
        sources.append((starts + transitions.source[moving]).ravel())
        targets.append((starts + (offsets + transitions.target)[moving]).ravel())
        size += run.count * run.width
    ends = np.concatenate(sources).astype(np.int32), np.concatenate(targets).astype(np.int32)
    return RateMatrix.from_edges(size, *ends, np.ones(len(ends[0])))
