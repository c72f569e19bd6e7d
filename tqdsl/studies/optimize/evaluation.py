"""Evaluating designs for a search: each only once, on all workers, and up to a deadline."""

from __future__ import annotations

import math
import time
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

from tqdsl import _progress
from tqdsl.errors import Caveat
from tqdsl.solvers.options import Options
from tqdsl.studies.optimize.continuous import optimize_continuous
from tqdsl.studies.optimize.objective import DesignGoal, Offsets, Trial
from tqdsl.studies.parallel.pool import WorkerLostError
from tqdsl.studies.parallel.workers import Dispatcher
from tqdsl.studies.points import PointSolver, error_text
from tqdsl.studies.ranges import Axis, Point

OUT_OF_TIME = "the budget was spent before it was solved."


class Deadline:
    """A moment so many `seconds` away. Another machine has its own clock, and gets what is left."""

    def __init__(self, seconds: float = math.inf) -> None:
        self._end = time.monotonic() + seconds

    def __reduce__(self) -> tuple[type[Deadline], tuple[float]]:
        return Deadline, (self._end - time.monotonic(),)

    def has_passed(self) -> bool:
        return time.monotonic() > self._end


@dataclass(frozen=True)
class Task:
    """Evaluates a discrete design at the best `continuous` values that it finds by the `deadline`.

    With `jobs`, the figures come from runs of that length with common random numbers.
    """

    goal: DesignGoal
    method: str
    options: Options
    continuous: tuple[Axis, ...] = ()
    offsets: Offsets = ()
    jobs: int = 0
    deadline: Deadline = field(default_factory=Deadline)

    def __call__(self, solver: PointSolver, point: Point) -> tuple[Trial, int]:
        """The trial and its number of solves; the trial is `stopped` if the time ran out."""
        solved, skipped = list[Trial](), list[Point]()

        def attempt(values: Point) -> Trial:
            if not all(trial.failure for trial in solved) and self.deadline.has_passed():
                skipped.append(values)
                return Trial(point | values, failure=OUT_OF_TIME, cost=0)
            whole = point | values
            solved.append(self.goal.attempt(solver, whole, self.method, self.options, self.jobs))
            return solved[-1]

        if not self.continuous:
            return attempt({}), 1
        best = optimize_continuous(self.goal, self.continuous, attempt, self.offsets)
        return replace(best, stopped=bool(skipped)), len(solved)


class Evaluator:
    """Remembers every trial, and counts the `solves` and their `estimated_seconds`."""

    def __init__(self, dispatcher: Dispatcher) -> None:
        self.solves, self.estimated_seconds, self.timed_out = 0, 0.0, False
        self.stage: tuple[str, int | None] = "searching", None
        self.warnings: tuple[Caveat, ...] = ()
        self._dispatcher = dispatcher
        self._known: dict[tuple[object, ...], dict[str, Trial]] = {}

    def trials(self, task: Task, points: Sequence[Point], deadline: float) -> list[Trial]:
        """The trial of each point. After the monotonic `deadline`, new ones fail as `OUT_OF_TIME`.

        So that there is a best so far, a task goes on until one of its trials has a value.
        """
        key = (task.method, task.options, task.jobs, task.offsets if task.continuous else None)
        known = self._known.setdefault(key, {})
        fresh = list({str(point): point for point in points if str(point) not in known}.values())

        def is_over() -> bool:
            return time.monotonic() > deadline and not all(t.failure for t in known.values())

        task = replace(task, deadline=Deadline(deadline - time.monotonic()))
        for position, answer in self._dispatcher.map_unordered(task, fresh, is_over=is_over):
            if isinstance(answer, WorkerLostError):
                answer = Trial(fresh[position], failure=error_text(answer)), 1
            known[str(fresh[position])] = answer[0]
            self.estimated_seconds += answer[0].cost
            self.solves += answer[1]
            _progress.advance(self.stage[0], self.solves, self.stage[1])
        found = [known.get(str(p)) or Trial(p, failure=OUT_OF_TIME, stopped=True) for p in points]
        self.timed_out |= any(trial.stopped for trial in found)
        return found


def finished(trials: Sequence[Trial]) -> list[Trial]:
    return [trial for trial in trials if trial.failure != OUT_OF_TIME]
