"""Kolmogorov's backward equation: a mean at a time, or up to it, from every state at once.

Uniformisation serves where the horizon has few steps, and squaring for a small stiff chain. For
values of one sign neither subtracts, so each state's mean is accurate however small it is.
"""

from __future__ import annotations

import math

import numpy as np
from scipy.sparse import csr_array, diags_array

from tqdsl import _progress
from tqdsl.errors import LimitError
from tqdsl.numerics.arrays import Mask, Rates, Vector, exit_rates
from tqdsl.numerics.transient.poisson_weights import PoissonWeights
from tqdsl.numerics.transient.squaring import DENSE_SPEEDUP, MOST_STATES, TERMS, stochastic

# Work is counted in multiplications. A step also costs this much for the calls that it makes.
_WORK_PER_STEP = 10_000
_MOST_WORK = 1e11
_BLOCK = 256
# A step leaves some probability in place, so that no period keeps the means from settling.
_MARGIN = 1.02


def means_from_each(
    rates: Rates, values: Vector, time: float, *, cumulative: bool = False, stop: Mask | None = None
) -> Vector:
    """From each state, the mean of `values` at `time`, or of their integral up to it.

    The chain halts on entering `stop`. Raises LimitError for a large chain that is too stiff.
    """
    moving = rates if stop is None else csr_array(diags_array(~stop * 1.0) @ rates)
    exits = exit_rates(moving)
    rate = _MARGIN * float(exits.max())
    if not rate * time:
        return values * (time if cumulative else 1.0)
    if not math.isfinite(rate * time * 4):
        raise LimitError("the horizon times the fastest rate is past the machine's numbers.")
    step = csr_array(moving / rate + diags_array(1 - exits / rate))
    law, states = PoissonWeights(rate * time), len(values)
    squarings = max(0, math.ceil(math.log2(law.mean)))
    dense = TERMS * states * step.nnz + squarings * states**3 / DENSE_SPEEDUP
    # Over few steps, the paths that squaring leaves out could be all that reach a state.
    can_square = states <= MOST_STATES and law.mean > max(states, TERMS)
    if can_square and dense < law.end * (step.nnz + _WORK_PER_STEP):
        means = _by_squaring(step, values, law.mean, squarings, cumulative)
    else:
        means = _by_uniformisation(step, values, law, cumulative)
    return means / rate if cumulative else means


def _by_uniformisation(
    step: Rates, values: Vector, law: PoissonWeights, cumulative: bool
) -> Vector:
    means = np.zeros(len(values))
    for start in range(0, law.end, _BLOCK):
        if start * (step.nnz + _WORK_PER_STEP) > _MOST_WORK:
            raise LimitError(
                f"a value from every state takes {law.end:.1e} steps on this chain, since its "
                "fastest rate is so high for the time asked. Ask about a shorter time."
            )
        for weight in law.between(start, min(start + _BLOCK, law.end), cumulative).tolist():
            if weight:
                means += weight * values
            before, values = values, step @ values
        if np.array_equal(before, values):
            return means + law.remainder(start + _BLOCK, cumulative) * values
        _progress.advance("uniformising", start, law.end)
    return means


def _by_squaring(
    step: Rates, values: Vector, steps: float, squarings: int, cumulative: bool
) -> Vector:
    law, power = PoissonWeights(steps / 2.0**squarings), np.eye(len(values))
    matrix, earned = np.zeros_like(power), np.zeros(len(values))
    for at, until in zip(law.between(0, TERMS, False), law.between(0, TERMS, True), strict=True):
        matrix += at * power
        earned += until * (power @ values)
        power = step @ power
    for _ in range(squarings):
        matrix = stochastic(matrix)
        earned, matrix = earned + matrix @ earned, matrix @ matrix
    return earned if cumulative else np.asarray(stochastic(matrix) @ values)
