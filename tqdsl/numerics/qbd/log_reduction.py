"""Latouche and Ramaswami's logarithmic reduction of a homogeneous QBD, without subtraction."""

from __future__ import annotations

import math
from contextlib import suppress

import numpy as np

from tqdsl import _progress
from tqdsl.errors import ConvergenceError
from tqdsl.numerics.arrays import Vector
from tqdsl.numerics.qbd.level_reduction import class_distributions, occupancy

# Each round doubles the levels that are accounted for.
_MOST_ROUNDS = 64
_NEGLIGIBLE = 1e-25
_ROUNDING = 1e-15
_ACCURATE = 1e-11
_NEARLY_UNSTABLE = "the chain is too close to the edge of stability for floating point"


def drift_ratio(down: Vector, local: Vector, up: Vector) -> float:
    """The mean rate of going up over that of going down, far above the lowest level.

    The chain is stable if this is below 1 (Neuts's drift condition). Where the states of a level
    fall into several closed classes it is the greatest of theirs, and it is infinite if one of them
    never goes down.
    """
    rising, falling = up.sum(axis=1), down.sum(axis=1)
    return max(
        float(pi @ rising) / fall if (fall := float(pi @ falling)) else math.inf
        for pi in class_distributions(down + local + up)
    )


def first_passage_matrix(down: Vector, local: Vector, up: Vector) -> Vector:
    """The matrix G: the probability of first entering the level below in state j, from state i.

    Raises ConvergenceError if the chain is not stable to working precision.
    """
    passage, unfinished = np.zeros_like(local), np.eye(len(local))
    for done in range(_MOST_ROUNDS):
        stay = occupancy(local, down.sum(axis=1) + up.sum(axis=1))
        fall, rise = stay @ down, stay @ up
        passage += unfinished @ fall
        unfinished = unfinished @ rise
        if unfinished.max() < _NEGLIGIBLE:
            return passage
        down, local, up = fall @ fall, fall @ rise + rise @ fall, rise @ rise
        _progress.advance("doubling levels", done)
    raise ConvergenceError(_NEARLY_UNSTABLE)


def power_sum_of(
    ratio: Vector, down: Vector, local: Vector, up: Vector, passage: Vector
) -> tuple[Vector, float]:
    """I + R + R² + ... for the rate matrix `ratio` of these blocks, and its relative error.

    Raises ConvergenceError if the chain is not stable to working precision.
    """
    found = []
    with suppress(ConvergenceError):
        total = geometric_sum(ratio)
        found.append((total, _ROUNDING * float(total.sum(axis=1).max())))
    if not found or found[0][1] > _ACCURATE:
        with suppress(ConvergenceError):
            found.append(_power_sum_from_rates(down, local, up, passage))
    if not found:
        raise ConvergenceError(_NEARLY_UNSTABLE)
    return min(found, key=lambda pair: pair[1])


def _power_sum_from_rates(
    down: Vector, local: Vector, up: Vector, passage: Vector
) -> tuple[Vector, float]:
    """(I - R)⁻¹ as I + A₀ W⁻¹, where W = -(A₁ + A₀ + A₀ G), and its relative error.

    In a phase that is left very slowly, R has an entry next to 1, and has lost that slow rate.
    W keeps it, as the arrivals that leave the phase unchanged are left out of its diagonal.
    """
    moves = (local + up) * (1 - np.eye(len(up)))
    leaving, returning = np.diag(moves.sum(axis=1) + down.sum(axis=1)), moves + up @ passage
    times = _m_matrix_inverse(leaving - returning)
    total = np.eye(len(up)) + up @ times
    # The first-order change of the sums when each term of W is rounded.
    change = up @ times @ (leaving + returning) @ times.sum(axis=1)
    return total, _ROUNDING * float((1 + change / total.sum(axis=1)).max())


def _m_matrix_inverse(matrix: Vector) -> Vector:
    """By blocks and without pivoting, so that no entry is negative. Raises ConvergenceError."""
    size = len(matrix)
    if size == 1:
        if not matrix[0, 0] > 0:
            raise ConvergenceError(_NEARLY_UNSTABLE)
        return 1 / matrix
    a, b = slice(size // 2), slice(size // 2, size)
    first = _m_matrix_inverse(matrix[a, a])
    onward, back = first @ -matrix[a, b], -matrix[b, a] @ first
    second = _m_matrix_inverse(matrix[b, b] + back @ matrix[a, b])
    return np.block([[first + onward @ second @ back, onward @ second], [second @ back, second]])


def geometric_sum(ratio: Vector) -> Vector:
    """I + R + R² + ..., as the product of the factors I + R^(2^k).

    Raises ConvergenceError if the powers do not vanish.
    """
    total = np.eye(len(ratio))
    for _ in range(_MOST_ROUNDS):
        total += total @ ratio
        if ratio.max() < _NEGLIGIBLE:
            return total
        if ratio.max() > 1e100:
            break
        ratio = ratio @ ratio
    raise ConvergenceError(_NEARLY_UNSTABLE)
