"""The stages of an optimisation: a complete search, or a screening whose best are checked."""

from __future__ import annotations

import math
import time
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from itertools import groupby

from tqdsl.errors import ModelError, UnstableError
from tqdsl.model.syntax import number
from tqdsl.solvers import router
from tqdsl.solvers.method import Problem
from tqdsl.solvers.options import Options
from tqdsl.studies import common_numbers
from tqdsl.studies.optimize import noise
from tqdsl.studies.optimize.continuous import expected_solves
from tqdsl.studies.optimize.evaluation import Evaluator, Task, finished
from tqdsl.studies.optimize.feasible_region import Design, FeasibleRegion, ParameterExpression
from tqdsl.studies.optimize.local_search import HillClimber
from tqdsl.studies.optimize.method_choice import checking_method, complete_seconds, screening
from tqdsl.studies.optimize.objective import (
    SECONDS_TO_RESOLVE,
    Condition,
    DesignGoal,
    Trial,
)
from tqdsl.studies.parallel.workers import Dispatcher
from tqdsl.studies.ranges import Axis, Point

_MAX_LISTED, _STEPS_TO_LIST = 20_000, 300_000
_DESIGNS_COSTED = 12
_MIN_BATCH = 8
_ROUNDS_OF_CHECKS = 6
_RESTARTS = 2
# The shares of the budget: by the clock for the search, and by estimate for its longer runs and
# for the runs that confirm its best designs.
_FOR_SEARCH, _FOR_LONGER_RUNS, _FOR_CONFIRMING = 0.8, 0.7, 0.15
_MOST_GROWTH = 16
# Far from the seeds that a user would try next.
_FRESH_SEED = 1_000_003


@dataclass(frozen=True)
class SearchOutcome:
    """The trials to choose from, and how they were found.

    They are `complete` if no design that was left out can be better. `screened_by` names the
    methods that selected them, where those are not the ones that evaluated them.
    """

    trials: Sequence[Trial]
    complete: bool = False
    screened_by: tuple[str, ...] = ()


class DesignSearch:
    """The search of one optimisation.

    Its plan rests on estimated seconds, and so is the same on every machine. The clock only stops
    a search that has used up the budget, and that is reported.
    """

    def __init__(
        self,
        goal: DesignGoal,
        axes: Sequence[Axis],
        method: str,
        options: Options,
        dispatcher: Dispatcher,
        top: int,
    ) -> None:
        discrete = tuple(axis for axis in axes if not axis.continuous)
        self.region = FeasibleRegion(goal.model, discrete).restricted(goal.restrictions)
        self.evaluator, self._began = Evaluator(dispatcher), time.monotonic()
        self._goal, self._top, self._budget = goal, top, options.budget
        self._deadline = self._began + _FOR_SEARCH * self._budget
        self._continuous = tuple(axis for axis in axes if axis.continuous)
        self._task = Task(goal, method, options, self._continuous)

    def automatic(self) -> SearchOutcome:
        """A complete search if the budget allows one, else a local one."""
        listed = self.region.listed(_MAX_LISTED, _STEPS_TO_LIST)
        if listed is not None and self._affordable(listed):
            if self._task.method == "auto" or not router.method_named(self._task.method).simulates:
                # No check follows, so the search has all of the budget.
                self._deadline = self._began + self._budget
            return self._confirmed(self.complete(listed))
        outcome = self.local(listed or ())
        return self._prove_optimal(outcome) or outcome

    def exhaustive(self, designs: Sequence[Design]) -> SearchOutcome:
        """A complete search, however long it takes."""
        self._began = self._deadline = math.inf
        return self._confirmed(self.complete(designs))

    def complete(self, designs: Sequence[Design]) -> SearchOutcome:
        """Solve all `designs`; if the objective needs no solve, only until enough are feasible."""
        goal, trials, batch = self._goal, list[Trial](), list[Design]()
        self.evaluator.stage = "searching", self._expected_solves(designs) + self.evaluator.solves
        for group in self._by_objective(designs):
            batch += group
            if len(batch) >= _MIN_BATCH:
                trials, batch = trials + self._evaluate(self._task, batch), []
                if sum(map(goal.feasible, trials)) >= self._top:
                    break
        trials += self._evaluate(self._task, batch)
        return SearchOutcome(finished(trials), complete=not any(t.stopped for t in trials))

    def _confirmed(self, outcome: SearchOutcome) -> SearchOutcome:
        """The best of many simulated designs was also lucky, so the best are run afresh."""
        best = sorted(outcome.trials, key=self._goal.rank)[: self._top]
        if not (best and all(trial.is_simulated for trial in best) and best[0].method):
            return outcome
        checked = self._check(self._afresh(best[0].method, best), [t.point for t in best])
        return SearchOutcome(checked, screened_by=(best[0].method,))

    def _by_objective(self, designs: Sequence[Design]) -> list[list[Design]]:
        """`designs` in groups of equal objective, the best first, if that is known beforehand."""
        if not self._goal.objective_is_discrete:
            return [list(designs)]
        formula = ParameterExpression(self._goal.model, self.region.axes, self._goal.objective)
        values = {design: formula(design) for design in designs}
        loss = {d: math.inf if v is None else self._goal.sign * v for d, v in values.items()}
        return [list(tie) for _, tie in groupby(sorted(designs, key=loss.__getitem__), loss.get)]

    def _prove_optimal(self, outcome: SearchOutcome) -> SearchOutcome | None:
        """Solve every design as good as the best found, if the objective alone can list them."""
        goal = self._goal
        best = min(outcome.trials, key=goal.rank, default=None)
        if not (best and goal.feasible(best) and goal.objective_is_discrete) or self._continuous:
            return None
        reached = ParameterExpression(goal.model, self.region.axes, goal.objective)(
            self._design(best)
        )
        assert reached is not None
        worse, better = (number(reached), goal.objective)[:: goal.sign]
        rivals = self.region.restricted([Condition("", worse, ">=", better)])
        listed = rivals.listed(_MAX_LISTED, _STEPS_TO_LIST)
        if listed is None or not self._affordable(listed):
            return None
        others = [trial for trial in outcome.trials if trial.exact]
        proof = self.complete(listed)
        if not proof.complete:
            return None
        return self._confirmed(SearchOutcome([*others, *proof.trials], complete=True))

    def local(self, listed: Sequence[Design] = ()) -> SearchOutcome:
        """Screen designs by a quick method, and check the best by a trusted one."""
        starts = self.region.starts() or list(listed[:1])
        if not starts:
            return SearchOutcome([])
        task = screening(self._task, self._problems(starts))
        screened = self._screen(task, starts, listed, self._budget / 2)
        method = checking_method(self._task, screened[: self._top])
        if method is None:
            return SearchOutcome(screened, bool(listed) and len(screened) == len(listed))
        methods = {trial.method for trial in screened if trial.method}
        if method == common_numbers.METHOD.name:
            task, screened = self._by_longer_runs(task, screened, listed)
            methods.add(method)
        verifier = self._afresh(method, screened[: self._top])
        checked = self._checked(task, verifier, screened, listed)
        best = min(checked, key=self._goal.rank)
        if best.exact and not self._continuous and 8 * len(best.point) * best.cost < self._budget:
            start = [self._design(best)]
            checked += self._screen(verifier, start, listed, self._budget / 2, near=True)
        return SearchOutcome(checked, screened_by=tuple(sorted(methods)))

    def _by_longer_runs(
        self, task: Task, ranked: list[Trial], listed: Sequence[Design]
    ) -> tuple[Task, list[Trial]]:
        """Climb on from the best by ever longer runs, until they tell it from its rivals.

        This is retrospective approximation: the short runs do most of the climbing, cheaply.
        """
        # A climb from near the top solves each neighbour about twice.
        solves = 4 * len(self.region.axes) + self._top
        solves *= expected_solves(len(self._continuous))
        while not self.evaluator.timed_out:
            rivals = ranked[: max(self._top, 3)]
            problem = self._goal.problem(rivals[0].point, task.options)[0]
            growth = noise.growth_to_rank(self._goal, rivals, task.options.precision)
            if task.jobs and growth <= 1:
                break
            jobs = int(task.jobs * min(max(1.5 * growth, 4), _MOST_GROWTH))
            jobs = max(jobs, common_numbers.least_jobs(problem))
            left = _FOR_LONGER_RUNS * self._budget - self.evaluator.estimated_seconds
            jobs = int(jobs * min(left / solves / common_numbers.seconds_for(problem, jobs), 1))
            if jobs < max(2 * task.jobs, common_numbers.least_jobs(problem)):
                self.evaluator.timed_out = True
                break
            longer = replace(self._task, method=common_numbers.METHOD.name, jobs=jobs)
            found = self._screen(longer, list(map(self._design, rivals)), listed, 0, near=True)
            if not found[0].failure:
                task, ranked = longer, found
        return task, ranked

    def _screen(
        self, task: Task, starts: Sequence[Design], listed: Sequence[Design], seconds: float,
        *, near: bool = False,
    ) -> list[Trial]:  # fmt: skip
        """The allowed designs that a search by `task` saw, the best first."""
        self.evaluator.stage, before = ("searching", None), self.evaluator.estimated_seconds
        rank = partial(self._goal.rank, offsets=task.offsets)
        seen: dict[Design, Trial] = {}

        def evaluate(designs: Sequence[Design]) -> list[Trial]:
            seen.update(zip(designs, self._evaluate(task, designs), strict=True))
            return [seen[design] for design in designs]

        climber = HillClimber(
            self._goal, self.region, evaluate, self._deadline, task.offsets, listed
        )
        for group in self._by_objective(starts):
            if any(rank(trial)[0] == 0 for trial in evaluate(group)):
                break
        first, *others = sorted(seen, key=lambda d: rank(seen[d]))
        if not near and 0 < len(listed) * max(trial.cost for trial in seen.values()) <= seconds / 2:
            evaluate(listed)
        else:
            climber.run(first, near=near)
            self.evaluator.timed_out |= climber.out_of_time()
            # If that was quick, another start is tried, which may reach another local optimum.
            for start in others[:_RESTARTS]:
                if self.evaluator.estimated_seconds - before < seconds / 5:
                    climber.run(start, near=near)
        allowed = [trial for design, trial in seen.items() if self.region.allows(design)]
        return sorted(finished(allowed), key=rank)

    def _checked(
        self, task: Task, verifier: Task, screened: list[Trial], listed: Sequence[Design]
    ) -> list[Trial]:
        """The best of `screened`, evaluated again by `verifier`.

        Where the two disagree about a constraint, the screening is shifted by that much and run
        again, so that its bias neither passes an infeasible design nor hides a feasible one.
        """
        goal, own = self._goal, [] if self._continuous else self.region.own()
        points = [trial.point for trial in screened[: self._top]]
        checked = self._check(verifier, points + [self.region.point(design) for design in own])
        for _ in range(_ROUNDS_OF_CHECKS if any(not c.constant for c in goal.conditions) else 0):
            guess = screened[0]
            real = next((trial for trial in checked if trial.point == guess.point), None)
            if real is None or guess.failure or real.failure:
                break
            # Until a design is feasible, overshoot the bound, or each round might fall just short.
            beyond = 0.0 if any(map(goal.feasible, checked)) or not self._continuous else 0.1
            offsets = [
                true - guessed + beyond * min(true, 0) * (c.sense != "==")
                if math.isfinite(true - guessed)
                else 0
                for c, true, guessed in zip(goal.conditions, real.slacks, guess.slacks, strict=True)
            ]
            shifted, start = replace(task, offsets=tuple(offsets)), [self._design(guess)]
            screened = self._screen(shifted, start, listed, self._budget / 6, near=True)
            if any(trial.point == screened[0].point for trial in checked):
                break
            checked += self._check(verifier, [trial.point for trial in screened[:2]])
        return checked

    def _check(self, verifier: Task, points: Sequence[Point]) -> list[Trial]:
        self.evaluator.stage = "checking the best", None
        return finished(self.evaluator.trials(verifier, points, self._began + self._budget))

    def _afresh(self, method: str, best: Sequence[Trial]) -> Task:
        """The task that checks `best`, with random numbers that the search has not seen."""
        task = replace(self._task, method=method, continuous=())
        if method == "auto":
            return task
        seconds = _FOR_CONFIRMING * self._budget / (len(best) + 1)
        task = replace(task, options=replace(task.options, seed=task.options.seed + _FRESH_SEED))
        if method != common_numbers.METHOD.name:
            return replace(
                task, options=replace(task.options, budget=min(4 * seconds, self._budget))
            )
        problem = self._goal.problem(best[0].point, task.options)[0]
        least = common_numbers.least_jobs(problem)
        # The check itself reports a design that proves to be unstable.
        with suppress(UnstableError):
            least, self.evaluator.warnings = common_numbers.settling(problem, 4 * seconds)
        pilot = replace(self._task, method=method, continuous=(), jobs=least)
        growths = (
            noise.growth_to_know(self._goal, trial, task.options.precision)
            for trial in self._check(pilot, [best[0].point])
        )
        jobs = max(1.3 * least * max(growths, default=0), 2 * best[0].jobs, least)
        jobs *= min(seconds / common_numbers.seconds_for(problem, int(jobs)), 1)
        return replace(task, jobs=max(int(jobs), least))

    def _affordable(self, designs: Sequence[Design]) -> bool:
        """Whether the method asked for, which under auto must be exact, can solve all `designs`."""
        if not designs:
            return True
        spread = range(_DESIGNS_COSTED)
        sample = {designs[k * (len(designs) - 1) // (_DESIGNS_COSTED - 1)] for k in spread}
        problems = self._problems(sorted(sample))
        costs = [SECONDS_TO_RESOLVE + complete_seconds(self._task, p) for p in problems]
        each = sum(costs) / len(costs) if costs else SECONDS_TO_RESOLVE
        return each * self._expected_solves(designs) <= self._budget

    def _expected_solves(self, designs: Sequence[Design]) -> int:
        return len(designs) * expected_solves(len(self._continuous))

    def _problems(self, designs: Sequence[Design]) -> Iterator[Problem]:
        """The problem of each design at which the model is valid."""
        for design in designs:
            with suppress(ModelError):
                yield self._goal.problem(self.region.point(design), self._task.options)[0]

    def _design(self, trial: Trial) -> Design:
        return tuple(axis.values.index(trial.point[axis.name]) for axis in self.region.axes)

    def _evaluate(self, task: Task, designs: Sequence[Design]) -> list[Trial]:
        return self.evaluator.trials(task, list(map(self.region.point, designs)), self._deadline)
