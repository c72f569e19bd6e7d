"""Absorption times and probabilities: what happens before a chain first enters a set of states.

By the renewal-reward theorem, all are read off the stationary distribution of the regenerative
chain, which restarts whenever it is absorbed. No step subtracts, so a mean time of 1e15 or a
probability of 1e-30 keeps its digits. A chain of small strongly connected components is instead
solved component by component, again without subtracting.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from tqdsl.errors import LimitError
from tqdsl.numerics.arrays import (
    Indices,
    Mask,
    RateMatrix,
    Rates,
    Vector,
    exit_rates,
    sub_chain,
    with_hub,
)
from tqdsl.numerics.graph.reachability import can_reach, closed_classes, reachable
from tqdsl.numerics.stationary import LEAST_TOLERANCE, check_options, stationary

if TYPE_CHECKING:
    from tqdsl.numerics.direct.resolvent import Resolvent

_SMALLEST_RESOLVED = 1e-280
# Dense elimination of so many states is done before compiled loops would have loaded.
_FEW_STATES = 1_000


def occupation(
    rates: Rates,
    initial: Vector,
    stop: Mask,
    *,
    coordinates: Indices | None = None,
    tolerance: float = 1e-9,
) -> Vector:
    """The expected time spent in each state before entering `stop`.

    It is infinite in the closed classes that the chain can enter without passing through `stop`.
    """
    live = reachable(rates, initial > 0, stop) & ~stop
    trapped = np.flatnonzero(live & ~can_reach(rates, stop))
    recurrent = (
        trapped[closed_classes(sub_chain(rates, trapped))[1] >= 0] if len(trapped) else trapped
    )
    live[recurrent] = False
    times = _occupation_of(rates, initial, live, coordinates, tolerance)
    times[recurrent] = math.inf
    return times


def expected_total(
    rates: Rates,
    initial: Vector,
    reward: Vector | float,
    target: Mask,
    *,
    coordinates: Indices | None = None,
    tolerance: float = 1e-9,
) -> float:
    """The expected integral of `reward` until `target`; inf unless that is reached almost surely.

    Raises LimitError if the time until then is too long for floating point.
    """
    live = reachable(rates, initial > 0, target) & ~target
    if not can_reach(rates, target)[live].all():
        return math.inf
    rewards = np.where(live, reward, 0.0)
    times = _occupation_of(rates, initial, live, coordinates, tolerance, [np.abs(rewards)])
    return float((times * rewards).sum())


def reach_probability(
    rates: Rates,
    initial: Vector,
    target: Mask,
    avoid: Mask | None = None,
    *,
    coordinates: Indices | None = None,
    tolerance: float = 1e-9,
) -> float:
    """The probability of ever entering `target`, without entering `avoid` before it."""
    stop = target | ~can_reach(rates, target, avoid)
    live = reachable(rates, initial > 0, stop) & ~stop
    hitting = rates @ target.astype(float)
    if not (rates @ (stop & ~target).astype(float))[live].any():
        return float(initial[target | live].sum())
    times = _occupation_of(rates, initial, live, coordinates, tolerance, [hitting])
    return min(float(initial[target].sum() + (times * hitting).sum()), 1.0)


def entry_distribution(
    rates: Rates,
    initial: Vector,
    stop: Mask,
    *,
    coordinates: Indices | None = None,
    tolerance: float = 1e-9,
) -> Vector:
    """The probability of entering `stop` at each of its states. Every state must lead to `stop`."""
    live = reachable(rates, initial > 0, stop) & ~stop
    times = _occupation_of(rates, initial, live, coordinates, tolerance)
    return np.where(stop, initial + times @ rates, 0.0)


def by_components(rates: Rates, live: Mask) -> tuple[Resolvent, Indices] | None:
    """As `until_leaving`, for a chain on which dense elimination would be slower."""
    if np.count_nonzero(live) <= _FEW_STATES:
        return None
    from tqdsl.numerics.direct.resolvent import until_leaving

    return until_leaving(rates, live)


def regenerative_chain(
    rates: Rates, initial: Vector, live: Mask, coordinates: Indices | None
) -> tuple[Rates, Indices | None]:
    """The chain on `live`, with a new state 0 that takes every exit and leads back to `initial`."""
    states = np.flatnonzero(live)
    leaving = (rates @ (~live).astype(float))[states]
    # State 0 is left as fast as any other state, so that it takes little of the probability.
    restart_rate = exit_rates(rates)[states].max() / initial[states].sum()
    chain = with_hub(
        sub_chain(RateMatrix.of(rates), states), restart_rate * initial[states], leaving
    )
    if coordinates is None:
        return chain, None
    return chain, coordinates[np.append(states[initial[states].argmax()], states)]


def occupation_per_cycle(
    chain: Rates, coordinates: Indices | None, tolerance: float, weights: Sequence[Vector] = ()
) -> Vector:
    """A regenerative chain's expected time in each state between two restarts.

    Raises LimitError if restarts are too rare for floating point.
    """
    first = np.zeros(chain.shape[0])
    first[0] = 1.0
    # The times are ratios of two figures, each with an error of its own.
    tolerance = max(tolerance / 2, LEAST_TOLERANCE)
    rare = [first, *weights]
    pi = stationary(chain, coordinates=coordinates, tolerance=tolerance, rare=rare).probabilities
    restarts = pi[0] * chain.data[: chain.indptr[1]].sum()
    if min(pi[0], restarts) < _SMALLEST_RESOLVED:
        raise LimitError(
            "the states in question are reached so rarely that the mean time until then is beyond "
            "what floating point can resolve. Ask about a likelier event, or use smaller sizes."
        )
    return np.asarray(pi / restarts)


def _occupation_of(
    rates: Rates,
    initial: Vector,
    live: Mask,
    coordinates: Indices | None,
    tolerance: float,
    weights: Sequence[Vector] = (),
) -> Vector:
    """The expected time in each state of `live`, a set that the chain leaves almost surely.

    The sums of these times with each of `weights` meet the tolerance too.
    """
    check_options(tolerance)
    times = np.zeros(len(live))
    if small := by_components(rates, live):
        factors, states = small
        times[states] = found = factors.occupation(initial[states])
        if found.min() > _SMALLEST_RESOLVED and found.max() < 1e-10 / _SMALLEST_RESOLVED:
            return times
    if live.any():
        chain, points = regenerative_chain(rates, initial, live, coordinates)
        rare = [np.append(0, w[live]) for w in weights]
        times[live] = occupation_per_cycle(chain, points, tolerance, rare)[1:] * initial[live].sum()
    return times
