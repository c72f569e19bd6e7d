"""What runs with common random numbers can tell about designs, and how long they have to be."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from tqdsl.compiler.arrays import Floats
from tqdsl.solvers.simulation.statistics import half_width
from tqdsl.studies.optimize.objective import DesignGoal, Trial

# Rivals are told apart down to this share of the precision: a buffer place is worth little.
_FINER = 0.25


def half_widths(trial: Trial, other: Trial | None = None) -> Floats | None:
    """Of the 95% intervals of the objective and then each slack, or of their gaps to `other`."""
    samples, base = trial.samples, other.samples if other else 0.0
    if samples is None or base is None:
        return None
    return np.nan_to_num(half_width(samples - base))


def differ(one: Trial, other: Trial) -> bool:
    """Whether more than noise sets the objectives apart: by a paired t test, or else intervals."""
    assert one.objective is not None and other.objective is not None
    if (widths := half_widths(one, other)) is not None:
        return bool(abs(one.objective - other.objective) > widths[0] or not widths[0])
    low, high = one.interval or (1, 0)
    return not low <= other.objective <= high


def may_fail(goal: DesignGoal, trial: Trial) -> bool:
    """Whether a simulated design may miss a constraint that its means meet."""
    if (widths := half_widths(trial)) is None:
        return any(not condition.constant for condition in goal.conditions)
    return bool((np.abs(trial.slacks) < widths[1:]).any())


def growth_to_rank(goal: DesignGoal, ranked: Sequence[Trial], precision: float) -> float:
    """How many times as long the runs have to be, to leave no doubt about the first of `ranked`.

    There is none about a rival that is clearly worse, or that is known to differ very little.
    """
    best, growth = ranked[0], 0.0
    for rival in ranked[1:]:
        if (widths := half_widths(best, rival)) is not None:
            gaps = np.abs(_values(best) - _values(rival))
            allowed = np.maximum(_FINER * precision * _scales(goal, best), gaps)
            growth = max(growth, float((widths / allowed).max() ** 2))
    return growth


def growth_to_know(goal: DesignGoal, trial: Trial, precision: float) -> float:
    """How many times as long a run has to be, for its own figures to have the `precision`."""
    widths = half_widths(trial)
    return 1.0 if widths is None else float((widths / _scales(goal, trial)).max() / precision) ** 2


def _values(trial: Trial) -> Floats:
    return np.array([trial.objective, *trial.slacks], dtype=float)


def _scales(goal: DesignGoal, trial: Trial) -> Floats:
    return np.array([abs(trial.objective or 1), *(c.scale for c in goal.conditions)])
