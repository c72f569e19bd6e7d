"""Linear level reduction (Gaver, Jacobs and Latouche) of a quasi-birth-death process.

The levels are eliminated from the top down. Every pivot is a sum of rates, never a difference, so
each probability has a small relative error and none is negative.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, Protocol

import numpy as np

from tqdsl import _progress
from tqdsl.errors import ConvergenceError
from tqdsl.numerics.arrays import Indices, RateMatrix, Vector, sub_chain
from tqdsl.numerics.graph.reachability import closed_classes
from tqdsl.numerics.qbd.thresholds import RESCALE_PAST, ROUNDING
from tqdsl.numerics.stationary import stationary

_ENTRIES_AT_A_TIME = 1 << 17
# The compiled loops repay loading above this many states, and beat numpy up to this width.
_WORTH_COMPILING = 15_000
_WIDEST_COMPILED = 64
_REDUCIBLE = "some states never lead to the lowest level, or too rarely for floating point"

_Loop = Callable[..., tuple[Vector, int]]


class Blocks(NamedTuple):
    """The rates from each of some levels to the one below, to itself and to the one above.

    The first axis is the level, and has length 1 in a block that is the same at all of them.
    The diagonal of `local` does not count.
    """

    down: Vector
    local: Vector
    up: Vector


class Levels(Protocol):
    """`count` levels in a row, of `width` states each."""

    @property
    def count(self) -> int: ...

    @property
    def width(self) -> int: ...

    def blocks(self, begin: int, end: int) -> Blocks: ...


class LevelWeights(NamedTuple):
    """An array for each run of levels, a row a level, in proportion to the probabilities.

    `positive` says that no state had the weight 0 beside the others of its level.
    """

    runs: list[Vector]
    positive: bool


class _Eliminated(NamedTuple):
    """Levels `begin` to `end` of a run, with the `occupancy` of each and its rates upward."""

    run: int
    begin: int
    end: int
    times: Vector
    up: Vector


def occupancy(rates: Vector, exits: Vector) -> Vector:
    """The mean time in state j, from state i, before the chain takes one of the `exits`.

    It is the inverse of the negated generator. Raises ConvergenceError if there is no way out.
    """
    size = len(exits)
    if size == 1:
        if not exits[0] > 1e-300:
            raise ConvergenceError(_REDUCIBLE)
        return 1 / exits[None]
    a, b = slice(size // 2), slice(size // 2, size)
    first = occupancy(rates[a, a], exits[a] + rates[a, b].sum(axis=1))
    onward, back = first @ rates[a, b], rates[b, a] @ first
    times = np.empty((size, size))
    times[b, b] = second = occupancy(rates[b, b] + back @ rates[a, b], exits[b] + back @ exits[a])
    times[b, a] = second @ back
    times[a, b] = onward @ second
    times[a, a] = first + onward @ times[b, a]
    return times


def class_distributions(rates: Vector) -> list[Vector]:
    """The stationary distribution of each closed class of a dense matrix of rates."""
    if len(rates) == 1:
        return [np.ones(1)]
    origins, targets = np.nonzero(rates * (1 - np.eye(len(rates))))
    moves = RateMatrix.from_edges(len(rates), origins, targets, rates[origins, targets])
    count, class_of = closed_classes(moves)
    found = [np.zeros(len(rates)) for _ in range(count)]
    for number, probabilities in enumerate(found):
        states = np.flatnonzero(class_of == number)
        probabilities[states] = stationary(sub_chain(moves, states), solver="gth").probabilities
    return found


def stationary_by_levels(runs: Sequence[Levels], passage: Vector | None = None) -> LevelWeights:
    """The stationary weights of the levels of `runs`, the lowest first.

    `passage[i, j]` is the probability that the chain, from state i above the top level, returns to
    that level in state j. Raises ConvergenceError unless there is one closed class, with a state in
    the lowest level.
    """
    lowest, *higher = runs
    assert lowest.count == 1
    compiled = sum(run.count * run.width for run in runs) > _WORTH_COMPILING
    passage = np.zeros((0, runs[-1].width)) if passage is None else passage
    parts: list[_Eliminated] = []
    for number in range(len(higher), 0, -1):
        eliminate, _ = _loops(runs[number], compiled)
        for part, below in _eliminate_run(number, runs[number], passage, eliminate):
            parts.append(part)
            passage = below
    bottom = lowest.blocks(0, 1)
    starts = class_distributions(bottom.local[0] + bottom.up[0] @ passage)
    if len(starts) != 1:
        raise ConvergenceError(_REDUCIBLE)
    weights = [starts[0][None], *(np.empty((run.count, run.width)) for run in higher)]
    exponents = [np.zeros(run.count, np.int64) for run in runs]
    inflow, exponent = starts[0] @ bottom.up[0], 0
    while parts:
        number, begin, end, times, up = parts.pop()
        _, substitute = _loops(runs[number], compiled)
        rows = weights[number][begin:end], exponents[number][begin:end]
        inflow, exponent = substitute(inflow, exponent, times, up, *rows)
    return _on_one_scale(weights, exponents)


def _loops(run: Levels, compiled: bool) -> tuple[_Loop, _Loop]:
    if compiled and run.count > 1 and run.width <= _WIDEST_COMPILED:
        from tqdsl.numerics.qbd import level_kernels

        return level_kernels.eliminate, level_kernels.substitute
    return _eliminate, _substitute


def _eliminate_run(
    number: int, run: Levels, passage: Vector, eliminate: _Loop
) -> Iterator[tuple[_Eliminated, Vector]]:
    end = run.count
    while end:
        begin = max(0, end - max(2, _ENTRIES_AT_A_TIME // run.width**2))
        blocks = run.blocks(begin, end)
        times = np.empty((end - begin, run.width, run.width))
        passage, reached = eliminate(*blocks, passage, times)
        if not np.isfinite(passage).all():
            raise ConvergenceError(_REDUCIBLE)
        yield _Eliminated(number, begin + reached, end, times[reached:], blocks.up), passage
        if reached:
            yield (
                _Eliminated(number, 0, begin + reached, times[reached][None], blocks.up),
                passage,
            )
            return
        end = begin
        _progress.advance("eliminating levels", run.count - end, run.count)


def _eliminate(
    down: Vector, local: Vector, up: Vector, passage: Vector, times: Vector
) -> tuple[Vector, int]:
    """Fill `times` from the top. Returns the last passage matrix found, and its level.

    Among homogeneous levels it stops where the passage matrix has converged.
    """
    homogeneous = len(down) == len(local) == len(up) == 1
    for level in range(len(times) - 1, -1, -1):
        falls, moves, rises = (block[level % len(block)] for block in (down, local, up))
        times[level] = occupancy(moves + rises @ passage, falls.sum(axis=1))
        above, passage = passage, times[level] @ falls
        if homogeneous and level and (abs(passage - above) <= ROUNDING * passage).all():
            break
    return passage, level


def _substitute(
    inflow: Vector, exponent: int, times: Vector, up: Vector, weights: Vector, exponents: Indices
) -> tuple[Vector, int]:
    """Fill `weights`, each row times 2 to its exponent. Gives the flow into the next level."""
    for level in range(len(weights)):
        row = inflow @ times[level % len(times)]
        if not 1 / RESCALE_PAST < (total := row.sum()) < RESCALE_PAST:
            shift = math.frexp(total)[1]
            row, exponent = np.ldexp(row, -shift), exponent + shift
        weights[level], exponents[level] = row, exponent
        inflow = row @ up[level % len(up)]
    return inflow, exponent


def _on_one_scale(weights: list[Vector], exponents: Sequence[Indices]) -> LevelWeights:
    positive = all(rows.min() > 0 for rows in weights)
    top = max(powers.max() for powers in exponents)
    for rows, powers in zip(weights, exponents, strict=True):
        if not math.isfinite(rows.max()):
            raise ConvergenceError(_REDUCIBLE)
        rows *= np.ldexp(1.0, np.maximum(powers - top, -2000).astype(np.int32))[:, None]
    return LevelWeights(weights, positive)
