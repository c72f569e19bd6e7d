"""The two loops of linear level reduction, compiled for long runs of narrow levels."""

from __future__ import annotations

import math

import numpy as np

from tqdsl.numerics.arrays import Indices, Vector
from tqdsl.numerics.qbd.thresholds import RESCALE_PAST, ROUNDING
from tqdsl.numerics.runtime.jit import force_inlined, kernel


@force_inlined
def _invert(rates: Vector, exits: Vector, times: Vector, level: int) -> None:
    """Write the inverse of the negated generator to `times[level]`, by GTH elimination.

    It overwrites `rates` and `exits`.
    """
    width = len(exits)
    for i in range(width):
        for j in range(width):
            times[level, i, j] = 1.0 if i == j else 0.0
    for k in range(width):
        pivot = exits[k]
        for j in range(k + 1, width):
            pivot += rates[k, j]
        rates[k, k] = stay = 1 / pivot
        for i in range(k + 1, width):
            share = rates[i, k] * stay
            if share:
                exits[i] += share * exits[k]
                for j in range(k + 1, width):
                    rates[i, j] += share * rates[k, j]
                for j in range(k + 1):
                    times[level, i, j] += share * times[level, k, j]
    for k in range(width - 1, -1, -1):
        for j in range(width):
            time = times[level, k, j]
            for i in range(k + 1, width):
                time += rates[k, i] * times[level, i, j]
            times[level, k, j] = time * rates[k, k]


def eliminate(
    down: Vector, local: Vector, up: Vector, passage: Vector, times: Vector
) -> tuple[Vector, int]:
    """The compiled form of `level_reduction._eliminate`."""
    width, passage = len(passage), np.ascontiguousarray(passage)
    down, local, up = map(np.ascontiguousarray, (down, local, up))
    work = np.empty((width, width)), np.empty(width)
    return passage, _eliminate(down, local, up, passage, times, *work)


def substitute(
    inflow: Vector, exponent: int, times: Vector, up: Vector, weights: Vector, exponents: Indices
) -> tuple[Vector, int]:
    """The compiled form of `level_reduction._substitute`."""
    up = np.ascontiguousarray(up)
    return inflow, _substitute(inflow, exponent, times, up, weights, exponents)


@kernel
def _eliminate(
    down: Vector,
    local: Vector,
    up: Vector,
    passage: Vector,
    times: Vector,
    rates: Vector,
    exits: Vector,
) -> int:
    width, homogeneous = len(passage), len(down) + len(local) + len(up) == 3
    for level in range(len(times) - 1, -1, -1):
        d, m, u = min(level, len(down) - 1), min(level, len(local) - 1), min(level, len(up) - 1)
        for i in range(width):
            falling = 0.0
            for j in range(width):
                falling += down[d, i, j]
                rates[i, j] = local[m, i, j]
            exits[i] = falling
            for via in range(width):
                rate = up[u, i, via]
                if rate:
                    for j in range(width):
                        rates[i, j] += rate * passage[via, j]
        _invert(rates, exits, times, level)
        converged = homogeneous
        for i in range(width):
            for j in range(width):
                probability = 0.0
                for via in range(width):
                    probability += times[level, i, via] * down[d, via, j]
                converged = converged and abs(probability - passage[i, j]) <= ROUNDING * probability
                passage[i, j] = probability
        if converged:
            return level
    return 0


@kernel
def _substitute(
    inflow: Vector, exponent: int, times: Vector, up: Vector, weights: Vector, exponents: Indices
) -> int:
    width = len(inflow)
    for level in range(len(weights)):
        k, total = level if len(times) > 1 else 0, 0.0
        for j in range(width):
            weight = 0.0
            for i in range(width):
                weight += inflow[i] * times[k, i, j]
            weights[level, j] = weight
            total += weight
        if not 1 / RESCALE_PAST < total < RESCALE_PAST:
            shift = math.frexp(total)[1]
            exponent += shift
            for j in range(width):
                weights[level, j] = math.ldexp(weights[level, j], -shift)
        exponents[level] = exponent
        k = level if len(up) > 1 else 0
        for j in range(width):
            flow = 0.0
            for i in range(width):
                flow += weights[level, i] * up[k, i, j]
            inflow[j] = flow
    return exponent
