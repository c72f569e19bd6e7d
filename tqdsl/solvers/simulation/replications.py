"""Independent replications, advanced in short slices of work on any executor.

A slice is a pure function of its replication's state. So the results depend on the seed alone, and
never on the number of cores or on where the slices run.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeVar

import numpy as np

from tqdsl import _progress
from tqdsl.compiler.arrays import Floats
from tqdsl.compiler.bytecode.program import Table
from tqdsl.model.rules import RuleSystem
from tqdsl.solvers.simulation import events, rows
from tqdsl.solvers.simulation.event_tables import EventTables
from tqdsl.solvers.simulation.events import Marks
from tqdsl.solvers.simulation.faults import MOST_JOBS, raise_fault
from tqdsl.solvers.simulation.job_records import OUT_OF_RECORDS, Jobs, Records
from tqdsl.solvers.simulation.rows import Run

# About a tenth of a second, so that Ctrl-C and the progress line need not wait.
_SLICE_WORK = 30_000_000
_UNLIMITED = 2**62
_FIRST_RECORDS = 128
# The parts of `Jobs` that a replication keeps from slice to slice.
_KEPT = Jobs._fields[Jobs._fields.index("stages") : Jobs._fields.index("listed")]
_NO_MARKS = Marks(np.zeros(0), np.zeros(0, dtype=np.int64), 0, np.zeros((0, 0)))

Arrays = TypeVar("Arrays", bound=tuple[Any, ...])


@dataclass(frozen=True)
class Budget:
    """The events and the work that all replications may take together."""

    events: int = _UNLIMITED
    work: int = _UNLIMITED

    def shared_by(self, parts: int) -> Budget:
        return Budget(self.events // parts, self.work // parts)


@dataclass(frozen=True)
class Goal(Budget):
    """The limits at which one replication stops."""

    episodes: int = 0


class Setup(NamedTuple):
    """All that the replications have in common."""

    tables: EventTables
    world: Jobs
    marks: Marks = _NO_MARKS


@dataclass(frozen=True)
class Replication:
    """A replication's state, and the `values` of its rows.

    A long run's `sums` are the integrals, histograms, tallies and time of its last slice. Episodes
    have the `Marks.sums` so far, and the `areas` of the rows in the present one.
    """

    state: Table
    world: Mapping[str, Any]
    counts: Table
    reals: Floats
    values: Floats
    sums: Floats
    areas: Floats
    now: float = 0.0
    outcome: int = events.PAUSED

    def is_at(self, goal: Goal) -> bool:
        return bool(
            self.outcome != events.PAUSED
            or self.counts[rows.EVENTS] >= goal.events
            or self.counts[rows.WORK] >= goal.work
            or 0 < goal.episodes <= self.counts[rows.EPISODES]
        )


def run_slice(setup: Setup, before: Replication, goal: Goal) -> Replication:
    """The replication `before`, advanced towards `goal` by one slice of work.

    The compiled loop allocates nothing. A slice that runs out of records is run again with more.
    """
    setup = writable(setup)
    sizes = {name: max(len(before.world[name]), _FIRST_RECORDS) for name in ("jobs", "timers")}
    while True:
        after = _advanced(setup, before, goal, sizes)
        pool = after.world["pool"][0]
        full = "jobs" if pool["used_jobs"] + 1 == sizes["jobs"] else "timers"
        if pool["fault"] != OUT_OF_RECORDS or pool["used_jobs"] >= MOST_JOBS:
            return after
        sizes[full] = min(4 * sizes[full], MOST_JOBS + 1) if full == "jobs" else 4 * sizes[full]


def _advanced(
    setup: Setup, before: Replication, goal: Goal, sizes: Mapping[str, int]
) -> Replication:
    tables, run = setup.tables, _run_of(setup.tables, before)
    world, marks = _world_of(setup, before, sizes), setup.marks
    if goal.episodes:
        marks = marks._replace(sums=before.sums.copy())
        run.rows["area"][marks.rows] = before.areas
    work = min(goal.work, int(run.counts[rows.WORK]) + _SLICE_WORK + 100 * len(run.rows))
    limits = goal.events, work, goal.episodes
    run.reals[events.ELAPSED] *= bool(goal.episodes)
    outcome, now = events.run_events(tables, run, world, marks, before.now, limits)
    timed, sums = run.rows[: tables.program.timed], marks.sums
    if not goal.episodes:
        time = run.reals[events.ELAPSED] + now - before.now
        spans = np.concatenate([timed["area"], run.histogram]) / tables.ticks
        sums = np.concatenate([spans, world.tallies, [time / tables.ticks]])
    kept = {name: getattr(world, name) for name in _KEPT}
    values, areas = timed["value"].copy(), timed["area"][marks.rows]
    return Replication(run.state, kept, run.counts, run.reals, values, sums, areas, now, outcome)


def _run_of(tables: EventTables, before: Replication) -> Run:
    own = _aligned_copy(tables.rows)
    own["since"] = before.now
    return Run(
        state=before.state.copy(),
        counts=np.append(before.counts[: rows.STALE], [0, 0]),
        reals=before.reals.copy(),
        rows=own,
        histogram=np.zeros(tables.bins),
        tree=np.zeros(2 << max(tables.rule_rows - 1, 0).bit_length()),
        stale=np.zeros(len(own), dtype=np.uint32),
        candidates=np.zeros(len(own), dtype=np.uint32),
        changes=np.zeros((len(tables.start), 2), dtype=np.int64),
        stack=np.zeros(tables.program.stack_size),
    )


def _world_of(setup: Setup, before: Replication, sizes: Mapping[str, int]) -> Jobs:
    # NumPy would copy records field by field.
    own = {name: a.view(np.uint8).copy().view(a.dtype) for name, a in before.world.items()}
    for name, count in sizes.items():
        if count > len(own[name]):
            own[name] = np.zeros(count, own[name].dtype)
            own[name][: len(before.world[name])] = before.world[name]
    scratch = {name: getattr(setup.world, name).copy() for name in ("listed", "hand", "tallies")}
    return setup.world._replace(**own, **scratch)


def _aligned_copy(records: Records) -> Records:
    """A copy in which no record straddles two cache lines."""
    room = np.empty(records.nbytes + records.itemsize, dtype=np.uint8)
    copy = room[-room.ctypes.data % records.itemsize :][: records.nbytes]
    copy[:] = records.view(np.uint8)
    return copy.view(records.dtype)


def writable(arrays: Arrays) -> Arrays:
    """An array that came over a network may be read-only, which numba takes for another type."""

    def field(value: Any) -> Any:
        if isinstance(value, np.ndarray):
            return value if value.flags.carray else value.copy(order="C")
        return writable(value) if isinstance(value, tuple) else value

    return type(arrays)(*map(field, arrays))


class Replications:
    """`count` replications of `setup`, with random streams that are derived from `seed`."""

    def __init__(
        self, rules: RuleSystem, setup: Setup, count: int, seed: Sequence[int], executor: Executor
    ) -> None:
        self._rules, self._setup, self._executor = rules, setup, executor
        world = {name: getattr(setup.world, name) for name in _KEPT}
        counts, values = np.zeros(7, dtype=np.int64), np.zeros(setup.tables.program.timed)
        areas = np.zeros(len(setup.marks.rows))
        fresh = Replication(
            setup.tables.start, world, counts, np.zeros(3), values, setup.marks.sums, areas
        )
        streams = np.random.SeedSequence(seed).generate_state(count, np.uint64)
        self.all = [replace(fresh, world=world | {"random": one}) for one in streams[:, None]]
        self._draws = np.random.default_rng(seed)
        # Compile the loop in this thread, where Ctrl-C works and the progress notice is shown.
        run_slice(setup, fresh, Goal(events=0))

    def total(self, cell: int) -> int:
        return sum(int(one.counts[cell]) for one in self.all)

    def state_of(self, number: int) -> tuple[int, ...]:
        return tuple(self.all[number].state[: len(self._rules.variables)].tolist())

    def advance(self, goal: Goal, stagger: int = 0) -> Floats:
        """Advance every replication to `goal`, and return what each added to a long run's `sums`.

        Each stops short of it by a random number of events, up to `stagger`. Raises what
        `raise_fault` does.
        """
        tables, shortfalls = (
            self._setup.tables,
            self._draws.integers(stagger + 1, size=len(self.all)),
        )
        goals = [replace(goal, events=goal.events - short) for short in shortfalls.tolist()]
        cells = tables.program.timed + tables.bins + len(self._setup.world.tallies) + 1
        sums = np.zeros((len(self.all), 0 if goal.episodes else cells))
        while pending := {n: goals[n] for n, one in enumerate(self.all) if not one.is_at(goals[n])}:
            for number, after in self._run_slices(pending).items():
                self.all[number] = after
                if after.outcome > events.ABSORBED:
                    raise_fault(self._rules, after.outcome, self.state_of(number), after.world)
                if not goal.episodes:
                    sums[number] += after.sums
            _progress.advance("simulated events", self.total(rows.EVENTS))
        return sums

    def _run_slices(self, goals: Mapping[int, Goal]) -> dict[int, Replication]:
        futures = {
            number: self._executor.submit(run_slice, self._setup, self.all[number], goal)
            for number, goal in goals.items()
        }
        try:
            return {number: future.result() for number, future in futures.items()}
        finally:
            for future in futures.values():
                if not future.done():
                    future.cancel()
