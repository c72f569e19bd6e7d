"""The compiled loops that solve a cell and read its equivalent rates."""

from __future__ import annotations

import numpy as np

from tqdsl.numerics.arrays import Indices, Vector
from tqdsl.numerics.runtime.jit import kernel

# Probabilities are kept above this, so that every conditional rate is defined.
FLOOR = 1e-150
_LEAST_PIVOT = 1e-200
_MOST_WEIGHT = 1e50


@kernel
def _solve_band(matrix: Vector, width: int, x: Vector) -> None:
    """Grassmann, Taksar and Heyman's elimination. Rate (i, j) is at 2 width i + j + width."""
    for k in range(len(x) - 1, 0, -1):
        low = max(0, k - width)
        count, row = np.uint64(k - low), np.uint64(2 * width * k + low + width)
        pivot = 0.0
        for j in range(count):
            pivot += matrix[row + j]
        inverse = 1 / max(pivot, _LEAST_PIVOT)
        for i in range(low, k):
            other = np.uint64(2 * width * i + low + width)
            share = matrix[other + count] * inverse
            matrix[other + count] = share
            if share > 0:
                for j in range(count):
                    matrix[other + j] += share * matrix[row + j]
    x[0] = 1.0
    for k in range(1, len(x)):
        weight = 0.0
        for i in range(max(0, k - width), k):
            weight += x[i] * matrix[np.uint64(2 * width * i + k + width)]
        x[k] = weight
        if weight > _MOST_WEIGHT:
            for i in range(k + 1):
                x[i] /= weight


@kernel
def _normalise(p: Vector) -> None:
    total = 0.0
    for s in range(len(p)):
        total += p[s]
    for s in range(len(p)):
        p[s] = max(p[s] / total, FLOOR)


def band_matrix(size: int, width: int) -> Vector:
    """The zeros that `eliminate` and `aggregate` work in."""
    return np.zeros(size * (2 * width + 1))


@kernel
def eliminate(
    p: Vector, rates: Vector, slot: Indices, position: Indices, width: int, matrix: Vector
) -> None:
    """Put the cell's stationary distribution in `p`, by banded GTH elimination."""
    for k in range(len(slot)):
        matrix[position[k]] += rates[slot[k]]
    _solve_band(matrix, width, p)
    _normalise(p)


@kernel
def aggregate(
    p: Vector,
    values: Vector,
    origin: Indices,
    group: Indices,
    position: Indices,
    width: int,
    matrix: Vector,
    scale: Vector,
) -> None:
    """Scale each group of states so that the flows between the groups balance.

    `scale` has room for a number for each group.
    """
    for k in range(len(values)):
        matrix[position[k]] += p[origin[k]] * values[k]
    _solve_band(matrix, width, scale)
    for s in range(len(p)):
        p[s] *= scale[group[s]]
    _normalise(p)


@kernel
def relax(
    p: Vector, values: Vector, origin: Indices, ends: Indices, exits: Vector, order: Indices
) -> None:
    """Gauss-Seidel steps at the states in `order`."""
    for s in order:
        inflow = 0.0
        for k in range(ends[s - 1] if s else np.uint32(0), ends[s]):
            inflow += p[origin[k]] * values[k]
        p[s] = inflow / exits[s] if exits[s] > 0 else 0.0
    _normalise(p)


@kernel
def condition(
    p: Vector,
    rates: Vector,
    equivalent: Vector,
    origin: Indices,
    slot: Indices,
    entry: Indices,
    overlap: Indices,
    width: int,
    mass: Vector,
) -> None:
    """Set each `equivalent` rate to its flow divided by the probability of its overlap state.

    An overlap state that this cell lacks cannot occur. Each of its transitions gets the mean rate,
    so that the neighbour's initial guess cannot be trapped there. `mass` has room for each.
    """
    for state in range(len(equivalent) // width):
        mass[state] = 0.0
    for s in range(len(p)):
        mass[overlap[s]] += p[s]
    for k in range(len(equivalent)):
        equivalent[k] = 0.0
    total = 0.0
    for k in range(len(entry)):
        flow = p[origin[k]] * rates[slot[k]]
        equivalent[entry[k]] += flow
        total += flow
    for state in range(len(equivalent) // width):
        for k in range(state * width, (state + 1) * width):
            equivalent[k] = equivalent[k] / mass[state] if mass[state] > 0 else total


@kernel
def iterate_conditionals(
    given: Vector,
    arrive: Vector,
    move: Vector,
    leave: Vector,
    rising: bool,
    rounds: int,
    terms: Vector,
) -> float:
    """Iterate Brandwajn and Sahai's equation (4). Returns the largest change in the last round.

    `given[a, b]` is the probability of b jobs at the second station given a at the first. Row a is
    the sum of a term driven by row a + 1, and the first station's equivalent rate times a term
    driven by row a - 1. Both are first-order recurrences without a subtraction. `terms` has a row
    of zeros for each, with one column more than `given`.
    """
    rows, columns = given.shape
    above, below = terms[0], terms[1]
    change = 0.0
    for turn in range(rounds * rows):
        a = turn % rows if rising else rows - 1 - turn % rows
        change = change if turn % rows else 0.0
        returning = moved = stayed = 0.0
        for b in range(columns if a + 1 < rows else 0):
            returning += move[a + 1, b] * given[a + 1, b]
        for b in range(columns - 1, -1, -1):
            falls = leave[b + 1] if b + 1 < columns else 0.0
            came = move[a + 1, b - 1] * given[a + 1, b - 1] / returning if returning and b else 0.0
            out = arrive[a] + move[a, b] + leave[b]
            above[b] = (arrive[a] * came + falls * above[b + 1]) / out
            below[b] = ((given[a - 1, b] if a else 0.0) + falls * below[b + 1]) / out
            moved += move[a, b] * above[b]
            stayed += below[b]
        rate = moved / (arrive[a] * stayed) if 0 < a < rows - 1 else 1 / max(stayed, FLOOR)
        for b in range(columns):
            p = max(above[b] + rate * below[b], FLOOR)
            change = max(change, abs(p - given[a, b]))
            given[a, b] = p
    return change
