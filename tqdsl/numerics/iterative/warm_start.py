"""An initial guess from the solutions of nearby chains on the same states."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from tqdsl.errors import UsageError
from tqdsl.numerics.arrays import Rates, Vector, exit_rates, sums_by

_MOST_STARTS = 8
_EQUATIONS = 500
_LARGEST_FACTOR = 8.0


def checked_starts(start: Vector | Sequence[Vector] | None, n: int) -> list[Vector]:
    """`start` as a list of vectors. Raises UsageError unless each is a weighting of n states."""
    if start is None or not len(start):
        return []
    given = [start] if np.ndim(start[0]) == 0 else start[-_MOST_STARTS:]
    starts = [np.asarray(vector, float) for vector in given]
    if not all(x.shape == (n,) and x.min() >= 0 and x.max() < np.inf for x in starts):
        raise UsageError(f"a start must give each of the {n:,} states a weight of 0 or more")
    return starts


def initial_guess(rates: Rates, starts: Sequence[Vector]) -> Vector | None:
    """The combination of `starts` that best balances the chain, near the last of them.

    In a parameter sweep this extrapolates to high order without knowing the parameter or its step.
    """
    starts = [x for x in starts if x.any()]
    if len(starts) < 2:
        return starts[0] if starts else None
    last, out = starts[-1], exit_rates(rates)
    flow = np.cumsum(last * out)
    states = np.searchsorted(flow, (np.arange(_EQUATIONS) + 0.5) / _EQUATIONS * flow[-1])
    sampled = np.zeros(len(last), bool)
    sampled[states] = True
    entries = np.flatnonzero(sampled[rates.indices])
    origins = np.searchsorted(rates.indptr, entries, "right") - 1
    # A state that is sampled twice has its inflow summed at its first place.
    places, first = (np.searchsorted(states, s) for s in (rates.indices[entries], states))
    inflows = (sums_by(places, rates.data[entries] * x[origins], len(states)) for x in starts)
    imbalance = np.array(
        [f[first] / out[states] - x[states] for f, x in zip(inflows, starts, strict=True)]
    )
    imbalance /= last[states]
    coefficients = np.linalg.lstsq((imbalance[:-1] - imbalance[-1]).T, -imbalance[-1], 1e-14)[0]
    guess = last * (1 - coefficients.sum())
    for share, x in zip(coefficients, starts, strict=False):
        guess += share * x
    return np.asarray(guess.clip(last / _LARGEST_FACTOR, last * _LARGEST_FACTOR))
