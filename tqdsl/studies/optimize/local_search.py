"""Hill climbing among discrete designs, guided by a linear model of one step along each axis.

Adding up the steps' effects predicts what any pair of steps, or any set of them, would give. Only
the most promising are solved, so a round costs a few solves an axis and not one for every pair.
"""

from __future__ import annotations

import heapq
import math
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations_with_replacement, islice

import numpy as np
from numpy.typing import NDArray

from tqdsl.compiler.arrays import Floats
from tqdsl.studies.optimize import noise
from tqdsl.studies.optimize.feasible_region import Design, FeasibleRegion
from tqdsl.studies.optimize.objective import DesignGoal, Offsets, Trial

_Move = tuple[int, int]

_PAIRS_AT_FIRST = 6
_PAIRS_AT_LAST = 40
_EXCHANGES, _MAX_EXCHANGE, _MAX_EXCHANGES_RANKED = 16, 6, 30_000
_NEAREST = 40
_MAX_MOVES_PAIRED = 200


@dataclass(frozen=True)
class HillClimber:
    """`evaluate` gives the trials of designs, and no round begins after the monotonic `deadline`.

    `listed` has all designs of the region, if they are few enough to list.
    """

    goal: DesignGoal
    region: FeasibleRegion
    evaluate: Callable[[Sequence[Design]], list[Trial]]
    deadline: float
    offsets: Offsets = ()
    listed: Sequence[Design] = ()

    def out_of_time(self) -> bool:
        return time.monotonic() > self.deadline

    def best(self, designs: Sequence[Design]) -> Design:
        """The first of the best of `designs`, unless only noise sets it above the very first."""
        trials = self.evaluate(designs)
        ranks = [self.goal.rank(trial, self.offsets) for trial in trials]
        best = ranks.index(min(ranks))
        if ranks[0][0] == 0 and trials[0].samples is not None:
            return designs[best if noise.differ(trials[0], trials[best]) else 0]
        return designs[best]

    def run(self, design: Design, *, near: bool = False) -> None:
        """Climb with shrinking steps until no neighbour is better. If `near`, all steps are 1."""
        typical = sum(design) // max(len(design), 1)
        stride = 1 if near else 2 ** max((typical // 4).bit_length() - 1, 0)
        while stride and not self.out_of_time():
            tried = (self.best([design, *group]) for group in self._neighbours(design, stride))
            if better := next((found for found in tried if found != design), None):
                design = self._line_search(design, better)
            else:
                stride //= 4 if stride > 2 else 2

    def _line_search(self, origin: Design, better: Design) -> Design:
        """Go on from `origin` beyond `better`, twice as far each time, for as long as it helps."""
        while True:
            onward = [(n, to - at) for n, (at, to) in enumerate(zip(origin, better, strict=True))]
            further = next(self._allowed(better, iter([onward])), better)
            if self.best([better, further]) == better:
                return better
            better = further

    def _neighbours(self, design: Design, stride: int) -> Iterator[list[Design]]:
        """Groups of allowed designs, each to be tried only if the last had nothing better."""
        region = self.region
        steps = [min(stride, max(len(axis.values) // 4, 1)) for axis in region.axes]
        moves = [(n, sign * step) for n, step in enumerate(steps) for sign in (1, -1)]
        probes = {move: probe for move in moves if (probe := region.moved(design, [move]))}
        if not probes:
            return
        linear = _LinearModel(self, design, probes)
        pairs = self._allowed(design, linear.pairs())
        singles = [probe for probe in probes.values() if region.allows(probe)]
        first = [*singles, *self._allowed(design, linear.greedy_sets())]
        first += islice(pairs, _PAIRS_AT_FIRST)
        yield first
        # What the less promising pairs could gain is lost in the noise of a simulation.
        if stride == 1 and not self.out_of_time() and self.evaluate([design])[0].samples is None:
            yield list(islice(pairs, _PAIRS_AT_LAST))
        if stride == 1 and not self.out_of_time():
            yield list(islice(_distinct(self._allowed(design, linear.exchanges())), _EXCHANGES))
        if stride == 1 and not self.out_of_time():
            # Under a constraint such as 3*a + 5*b == 47, no pair of unit steps is feasible.
            yield heapq.nsmallest(_NEAREST, self.listed, key=lambda d: _distance(design, d))

    def _allowed(self, design: Design, sets: Iterator[list[_Move]]) -> Iterator[Design]:
        designs = (self.region.moved(design, moves) for moves in sets)
        return (moved for moved in designs if moved and self.region.allows(moved))


def _distinct(designs: Iterator[Design]) -> Iterator[Design]:
    seen = set()
    for design in designs:
        if design not in seen:
            seen.add(design)
            yield design


def _distance(one: Design, other: Design) -> int:
    return sum((a - b) ** 2 for a, b in zip(one, other, strict=True))


class _LinearModel:
    """The loss and the slacks at a design, and the change that each move makes to them.

    A single step is solved even where it breaks a constraint that a second step would restore.
    """

    def __init__(self, climber: HillClimber, design: Design, probes: dict[_Move, Design]) -> None:
        goal, region = climber.goal, climber.region
        designs = [design, *probes.values()]
        conditions = (*region.conditions, *goal.conditions)
        table = np.full((len(designs), 1 + len(conditions)), np.nan)
        for row, tried, trial in zip(table, designs, climber.evaluate(designs), strict=True):
            slacks = [formula(tried) for formula in region.slacks]
            row[1 : 1 + len(slacks)] = [np.nan if s is None else float(s) for s in slacks]
            if not trial.failure:
                row[0] = goal.loss(trial)
                row[1 + len(slacks) :] = goal.slacks(trial, climber.offsets)
        table[:, 1:] /= [condition.scale for condition in conditions]
        table[~np.isfinite(table)] = np.nan
        self._base = np.nan_to_num(table[0])
        # The last move changes nothing, so that pairs include single moves.
        self._changes = np.nan_to_num(np.vstack([table[1:], table[:1]]) - table[0])
        self._moves = list(probes)
        self._axes = np.array([*(axis for axis, _ in probes), -1])
        self._equal = np.array([condition.sense == "==" for condition in conditions], dtype=bool)
        self._restrictions = len(region.conditions)

    def pairs(self) -> Iterator[list[_Move]]:
        """Pairs of moves, the most promising first."""
        pairs = self._ranked(self._base, np.arange(len(self._moves)))
        return ([self._moves[m] for m in pair] for pair in pairs.tolist())

    def exchanges(self) -> Iterator[list[_Move]]:
        """Sets of three or more moves, such as two cheap places for a costly one, best first."""
        stay = len(self._moves)
        sizes = range(3, _MAX_EXCHANGE + 1)
        size = max((k for k in sizes if math.comb(stay + k, k) <= _MAX_EXCHANGES_RANKED), default=0)
        if size:
            sets = np.array(list(combinations_with_replacement(range(stay + 1), size)))
            for moves in sets[self._order(self._base + self._changes[sets].sum(axis=1))].tolist():
                yield [self._moves[move] for move in moves if move != stay]

    def greedy_sets(self) -> Iterator[list[_Move]]:
        """Ever larger sets of moves, each adding the pair that promises most to the last."""
        stay, rounds = len(self._moves), 0
        current, free, taken = self._base, np.arange(stay + 1), list[_Move]()
        while len(free) > 1:
            pair = self._ranked(current, free)[0]
            after = current + self._changes[pair].sum(axis=0)
            if self._order(np.array([current, after]))[0] == 0:
                break
            current, rounds = after, rounds + 1
            taken += [self._moves[move] for move in pair if move != stay]
            free = free[(free == stay) | ~np.isin(self._axes[free], self._axes[pair])]
            if rounds.bit_count() == 1:
                yield list(taken)
        yield taken

    def _ranked(self, current: Floats, moves: NDArray[np.intp]) -> NDArray[np.intp]:
        if len(moves) > _MAX_MOVES_PAIRED:
            # Only the moves with the best predicted loss in each direction are paired.
            changes = self._changes[moves]
            order = moves[np.lexsort((-changes[:, 1:].sum(axis=1), changes[:, 0]))]
            rising = np.array([m < len(self._moves) and self._moves[m][1] > 0 for m in order])
            halves = [order[side][: _MAX_MOVES_PAIRED // 2] for side in (rising, ~rising)]
            moves = np.union1d(np.concatenate(halves), moves[-1:])
        pairs = moves[np.transpose(np.triu_indices(len(moves), 1))]
        pairs = pairs[self._axes[pairs[:, 0]] != self._axes[pairs[:, 1]]]
        return pairs[self._order(current + self._changes[pairs].sum(axis=1))]  # type: ignore[no-any-return]

    def _order(self, outcomes: Floats) -> NDArray[np.intp]:
        """Like the goal's rank, but the constraints on parameters come before all else."""
        loss, slacks, split = outcomes[:, 0], outcomes[:, 1:], self._restrictions
        short = np.where(self._equal, np.abs(slacks), np.maximum(-slacks, 0)).round(12)
        spare = slacks[:, split:].min(axis=1, initial=np.inf)
        loss = (loss / (abs(self._base[0]) or 1)).round(12)
        return np.lexsort(
            (-spare, loss, short[:, split:].sum(axis=1), short[:, :split].sum(axis=1))
        )
