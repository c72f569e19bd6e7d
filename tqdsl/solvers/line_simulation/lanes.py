"""Replications as lanes, in blocks that run on all cores.

A lane's times depend on its own key, and on choices that are the same in any block. So the answer
for a seed is the same however the lanes are shared out.
"""

from __future__ import annotations

from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from tqdsl import _progress
from tqdsl.compiler.arrays import Floats
from tqdsl.numerics.runtime.threads import map_threads, usable_threads
from tqdsl.solvers.line_simulation import FEWEST_LANES, NAME, recursion
from tqdsl.solvers.line_simulation.layout import Line
from tqdsl.solvers.line_simulation.plan import CompiledLine
from tqdsl.solvers.line_simulation.records import SUMS, Block, Plan
from tqdsl.solvers.method import not_applicable
from tqdsl.solvers.simulation.job_times import BinShapes
from tqdsl.solvers.simulation.replications import writable

# Every lane pays for its own warm-up, which is long in a long line: (most stages, lanes).
_LANES = ((40, 128), (120, 64), (400, 32), (np.inf, 16))
_MOST_UNITS, _SHARING_UNITS = 32, 16
# A vector has up to 8 lanes, and more than 64 crowd the cache.
_NARROWEST, _WIDEST = 8, 64
# The work of a step's bookkeeping, and of a single draw, where that of a service in a lane is 1.
_STEP_WORK, _DRAW_WORK = 24, 12
# About a tenth of a second, so that Ctrl-C and the progress line need not wait.
_SLICE_WORK = 25_000_000
# An uptime with a lower coefficient of variation may keep all lanes failing in step.
_REGULAR_CV = 0.5


@dataclass(frozen=True)
class Arrangement:
    """Independent `units`, the replications of the statistics, each of `width` lanes.

    Units that are `apart` have a block each. That is needed where they differ in their counts: for
    scrap, which all lanes of a block share, and for runs that are `staggered`.
    """

    units: int
    width: int
    apart: bool
    staggered: bool

    @staticmethod
    def of(line: Line, units: int | None = None) -> Arrangement:
        """So many `units` of the fewest lanes that pay, or what suits a run to a precision."""
        lanes = next(count for most, count in _LANES if len(line.stages) <= most)
        times = [time for stage in line.stages for time in stage.times]
        uptimes = filter(None, (stage.uptime for stage in line.stages))
        is_certain = all(time.is_constant for time in times)
        staggered = is_certain or any(t.variance < (_REGULAR_CV * t.mean) ** 2 for t in uptimes)
        apart = staggered or any(stage.scraps for stage in line.stages)
        if is_certain or any(stage.reorders for stage in line.stages):
            return Arrangement(units or min(lanes, _MOST_UNITS), 1, apart, staggered)
        if units:
            return Arrangement(units, _NARROWEST // 2 if apart else 1, apart, staggered)
        units = min(lanes, _SHARING_UNITS if apart else _MOST_UNITS)
        return Arrangement(units, lanes // units, apart, staggered)

    @property
    def lanes(self) -> int:
        return self.units * self.width

    def with_at_most(self, lanes: float) -> Arrangement:
        """Halved until it has no more lanes than that, or the fewest that will do."""
        if self.lanes <= max(lanes, FEWEST_LANES):
            return self
        if self.width > 1:
            return replace(self, width=self.width // 2).with_at_most(lanes)
        return replace(self, units=self.units // 2).with_at_most(lanes)

    def work(self, line: Line) -> float:
        """The work of one more job in every lane."""
        steps = sum(v * (1 + s.servers // 4) for v, s in zip(line.visits, line.stages, strict=True))
        draws = _DRAW_WORK * sum(map(line.single_draws, range(len(line.stages))))
        blocks = self.units if self.apart else 2
        return self.lanes * (steps + draws) + blocks * _STEP_WORK * steps

    def blocks(self, cores: int) -> list[tuple[int, int]]:
        """The range of units in each block."""
        count = max(min(cores, self.lanes // _NARROWEST), -(-self.lanes // _WIDEST))
        count = self.units if self.apart else min(1 << (count - 1).bit_length(), self.units)
        return list(pairwise(self.units * k // count for k in range(count + 1)))


class Totals(NamedTuple):
    """What the lanes added up in some time.

    `sums` and `counts` are by lane, stage and kind. `levels` and `tallies` are by unit.
    """

    sums: Floats
    counts: Floats
    levels: Floats
    tallies: Floats

    def since(self, earlier: Totals) -> Totals:
        return Totals(*(now - then for now, then in zip(self, earlier, strict=True)))


def by_unit(by_lane: Floats, units: int) -> Floats:
    shape = (units, len(by_lane) // units, *by_lane.shape[1:])
    return np.asarray(by_lane.reshape(shape).sum(axis=1))


class Lanes:
    """The lanes of a `compiled` line, from time 0 on."""

    def __init__(
        self, compiled: CompiledLine, arranged: Arrangement, seed: int, executor: Executor | None
    ) -> None:
        self.compiled, self.arranged, self._executor = compiled, arranged, executor
        # A lane's key depends neither on the number of units nor on their width.
        words = np.random.SeedSequence(seed).generate_state(arranged.units * _NARROWEST, np.uint64)
        keys = words.reshape(arranged.units, -1)[:, : arranged.width].astype(np.uint64)
        self._blocks = [
            compiled.block(keys[first:end].ravel(), end - first)
            for first, end in arranged.blocks(arranged.lanes if executor else usable_threads())
        ]
        self._stagger = np.random.default_rng(seed) if arranged.staggered else None
        self._slice = max(int(_SLICE_WORK / arranged.work(compiled.line)), 1)
        self.jobs = 0
        # Compile the loop in this thread, where Ctrl-C works and the progress notice is shown.
        recursion.advance(compiled.plan, self._blocks[0], 0)

    @property
    def services(self) -> int:
        return round(self.jobs * self.arranged.lanes * self.compiled.line.services)

    def run_to(self, jobs: int) -> Totals:
        """Go on until so many jobs have left each lane, and return the totals since time 0.

        Lanes that run in step would all stop at one point of their cycle, and share a bias that no
        interval shows. So staggered blocks stop short by up to an eighth, at random.
        """
        goals = np.full(len(self._blocks), jobs)
        if self._stagger:
            goals -= self._stagger.integers(jobs // 8 + 1, size=len(goals))
        while self.jobs < jobs:
            self.jobs = min(self.jobs + self._slice, jobs)
            self._advance(np.minimum(goals, self.jobs).tolist())
            _progress.advance("simulated services", self.services)
        return self._totals()

    def shapes(self) -> BinShapes:
        return BinShapes.pooled([one for block in self._blocks for one in block.shapes])

    def _advance(self, goals: Sequence[int]) -> None:
        plan = self.compiled.plan
        tasks = [(plan, block, goal) for block, goal in zip(self._blocks, goals, strict=True)]
        run = self._executor.map if self._executor else map_threads
        self._blocks = list(run(_advanced, tasks))

    def _totals(self) -> Totals:
        blocks, stages = self._blocks, len(self.compiled.line.stages)
        sums = np.concatenate([block.sums.T for block in blocks])
        # A copy in one fixed layout, so that sums over it are always taken in the same order.
        sums = np.ascontiguousarray(sums)
        widths = [len(block.keys) for block in blocks]
        return Totals(
            sums[:, : SUMS * stages].reshape(-1, stages, SUMS).copy(),
            np.repeat(np.array([block.counts for block in blocks], dtype=float), widths, axis=0),
            by_unit(sums[:, SUMS * stages :], self.arranged.units),
            np.concatenate([block.tallies for block in blocks]),
        )


def _advanced(task: tuple[Plan, Block, int]) -> Block:
    plan, block = writable(task[0]), writable(task[1])
    if not recursion.advance(plan, block, task[2]):
        raise not_applicable(NAME, "its departure times depend on each other in a circle")
    return block
