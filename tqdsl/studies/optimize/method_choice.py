"""Which method screens the designs of a search, which one checks the best, and what they cost."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace

from tqdsl.solvers import router
from tqdsl.solvers.method import Method, Problem
from tqdsl.solvers.options import Options
from tqdsl.studies import common_numbers
from tqdsl.studies.optimize.evaluation import Task
from tqdsl.studies.optimize.objective import Trial
from tqdsl.studies.points import first_choice

# An exact method that is this quick needs no approximation to stand in for it.
_QUICK_SECONDS = 0.1
_COARSENING = 5
_SCREENING_TOLERANCE = 1e-7


def screening(task: Task, starts: Iterable[Problem]) -> Task:
    """One quick method for all designs, since two methods' answers cannot be compared."""
    line = common_numbers.METHOD.name
    hardest = max(starts, key=_exact_cost, default=None)
    if task.method not in ("auto", line) or hardest is None:
        return task
    jobs = common_numbers.least_jobs(hardest) if common_numbers.applies(hardest) else 0
    if task.method == line:
        return replace(task, jobs=jobs)
    if (cost := _exact_cost(hardest)) > _QUICK_SECONDS:
        run = common_numbers.seconds_for(hardest, jobs) if jobs else math.inf
        for method in router.candidates(hardest):
            if method.exact or method.simulates or not method.gives_measures(hardest):
                continue
            options = _screening_options(method, hardest)
            if method.cost(Problem(hardest.network, options)) < min(cost, run):
                return replace(task, method=method.name, options=options)
        if run < cost:
            return replace(task, method=line, jobs=jobs)
    precision = min(_COARSENING * task.options.precision, max(task.options.precision, 0.05))
    options = replace(task.options, budget=task.options.budget / 30, precision=precision)
    return replace(task, options=options)


def checking_method(task: Task, best: Sequence[Trial]) -> str | None:
    """The method that checks a screening's `best`; None if none is needed or possible."""
    valued, asked = [trial for trial in best if not trial.failure], task.method
    if all(trial.exact for trial in valued) or best[0].failure:
        return None
    if asked != "auto":
        return asked if valued[0].is_simulated else None
    problems = [task.goal.problem(trial.point, task.options)[0] for trial in valued]
    cost = sum(map(_exact_cost, problems))
    simulable = first_choice(problems[0], "simulation")
    if cost <= task.options.budget / 4 or (cost < math.inf and not simulable):
        return "auto"
    if all(map(common_numbers.applies, problems)):
        return common_numbers.METHOD.name
    return "simulation" if simulable else None


def complete_seconds(task: Task, problem: Problem) -> float:
    """For one design of a complete search, which under auto must be exact."""
    chosen = first_choice(problem, task.method)
    if chosen is None:
        # Such a design is refused at once, as where it is unstable.
        return 0.0
    return chosen.cost(problem) if chosen.exact or task.method != "auto" else math.inf


def _screening_options(method: Method, problem: Problem) -> Options:
    """Options under which an approximation's error changes little from design to design.

    Left to itself, decomposition widens its cells as buffers shrink, and its error then jumps.
    """
    tolerance = max(problem.options.tolerance, _SCREENING_TOLERANCE)
    options = replace(problem.options, tolerance=tolerance)
    fixed = replace(options, cell_size=options.cell_size or 2)
    return options if method.refusal(Problem(problem.network, fixed)) else fixed


def _exact_cost(problem: Problem) -> float:
    chosen = first_choice(problem, "auto")
    return chosen.cost(problem) if chosen and chosen.exact else math.inf
