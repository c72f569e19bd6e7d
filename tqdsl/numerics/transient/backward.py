"""Kolmogorov's backward equation: a mean at a time, or up to it, from every state at once.

Uniformisation serves where the horizon has few steps, and squaring for a small stiff chain. For
values of one sign neither subtracts, so each state's mean is accurate however small it is.
"""

from __future__ import annotations

import math

import numpy as np

from tqdsl import _progress
from tqdsl.errors import LimitError
from tqdsl.numerics.arrays import Indices, Mask, RateMatrix, Rates, Vector, exit_rates
from tqdsl.numerics.transient.poisson_weights import PoissonWeights
from tqdsl.numerics.transient.squaring import (
    TERMS,
    base_matrix,
    squaring_work,
    stochastic,
    times_step,
)
from tqdsl.numerics.transient.stepping import Steps, stepper, stepping_work

# In estimated nanoseconds.
_MOST_WORK = 1e11
_BLOCK = 256
# A step leaves some probability in place, so that no period keeps the means from settling.
_MARGIN = 1.02
_LEAST_NORMAL = 1e-300
# Every later mean lies between the least and the greatest, so this spread is as good as none.
_SETTLED = 1e-13


def means_from_each(
    rates: Rates,
    values: Vector,
    time: float,
    *,
    cumulative: bool = False,
    stop: Mask | None = None,
    coordinates: Indices | None = None,
) -> Vector:
    """From each state, the mean of `values` at `time`, or of their integral up to it.

    The chain halts on entering `stop`. Raises LimitError for a large chain that is too stiff.
    """
    moving = RateMatrix.of(rates)
    if stop is not None:
        data = np.where(np.repeat(stop, np.diff(moving.indptr)), 0.0, moving.data)
        moving = RateMatrix(moving.indptr, moving.indices, data)
    exits = exit_rates(moving)
    rate = _MARGIN * float(exits.max())
    if not rate * time:
        return values * (time if cumulative else 1.0)
    if not math.isfinite(rate * time * 4):
        raise LimitError("the horizon times the fastest rate is past the machine's numbers.")
    steps, law = Steps(moving, exits, rate, True, _LEAST_NORMAL), PoissonWeights(rate * time)
    if law.mean > TERMS and squaring_work(moving, law.mean) < stepping_work(moving, law.end):
        means = _by_squaring(steps, values, law.mean, cumulative)
    else:
        means = _by_uniformisation(steps, values, law, cumulative, coordinates)
    return means / rate if cumulative else means


def _by_uniformisation(
    steps: Steps, values: Vector, law: PoissonWeights, cumulative: bool, coordinates: Indices | None
) -> Vector:
    means, taker = np.zeros(len(values)), stepper(steps, law.end, coordinates=coordinates)
    start, largest = 0, float(np.abs(values).max())
    while start < law.end:
        if start and stepping_work(steps.rates, start) > _MOST_WORK:
            raise LimitError(
                f"a value from every state takes {law.end:.1e} steps on this chain, since its "
                "fastest rate is so high for the time asked. Ask about a shorter time."
            )
        end = min(start + (_BLOCK if start < law.mean else _BLOCK // 4), law.end)
        values, before, sums, _ = taker.run(values, law.between(start, end, cumulative)[None])
        means, start = means + sums[0], end
        if np.array_equal(before, values) or np.ptp(values) <= _SETTLED * abs(values[0]):
            return np.asarray(means + law.remainder(start, cumulative) * values)
        # Once the values spread to no further state, a mean that is 0 stays so.
        if start > law.mean and np.array_equal(before != 0, values != 0):
            least = np.abs(means).min(where=values != 0, initial=math.inf)
            if law.remainder(start, cumulative) * largest <= _SETTLED * least:
                break
        _progress.advance("uniformising", start, law.end)
    return means


def _by_squaring(steps: Steps, values: Vector, count: float, cumulative: bool) -> Vector:
    squarings = max(0, math.ceil(math.log2(count)))
    matrix, earned = base_matrix(times_step(steps), count / 2.0**squarings, values)
    for _ in range(squarings):
        earned, matrix = earned + matrix @ earned, stochastic(matrix @ matrix)
    return earned if cumulative else np.asarray(matrix @ values)
