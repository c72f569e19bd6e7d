"""Derivatives by central differences, for figures that no finite chain's adjoint gives."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from fractions import Fraction
from functools import partial

from tqdsl import _progress
from tqdsl.errors import ConvergenceError, ModelError, UnstableError
from tqdsl.model.expressions.operators import Exact, exact
from tqdsl.solvers import router
from tqdsl.solvers.options import Options
from tqdsl.solvers.results.accuracy import combined
from tqdsl.solvers.results.result import Result
from tqdsl.studies import common_numbers
from tqdsl.studies.sensitivity.figure_solves import FigureProblem, solved
from tqdsl.studies.sensitivity.gradients import Gradient
from tqdsl.studies.sensitivity.richardson import extrapolated
from tqdsl.symbolic.question import Question

# A difference quotient loses five digits to cancellation, so the solves need this accuracy.
_TOLERANCE = 1e-12
_LEAST_SOLVES = 4
# A smaller step would drown in noise, so it is narrowed only where the figure bends.
_SIMULATED_STEP = Fraction(1, 40)
DIFFERENCES = "differences of "


def by_differences(
    question: Question,
    options: Options,
    free: Mapping[str, Exact],
    perturbed: Callable[[str, Exact], Question],
    method: str,
) -> Gradient:
    """Four solves or more for each parameter, by the method that `solve` picks.

    `perturbed` gives the question with one parameter at another value. Under the `method` "auto"
    the solves share the budget. Raises an UnanswerableError where the figure has no value.
    """
    whole = options
    options = replace(options, tolerance=min(options.tolerance, _TOLERANCE))
    if method == "auto":
        options = replace(options, budget=options.budget / (1 + _LEAST_SOLVES * len(free)))
    if isinstance(start := solve_or_simulator(question, options, method), str):
        return _by_simulation(question, whole, free, perturbed, start)
    value, result = start

    def neighbours(name: str, scale: Exact, share: Fraction) -> tuple[float, float] | None:
        try:
            near = [perturbed(name, exact(free[name] + s * share * scale)) for s in (-1, 1)]
            with _progress.watched_by(None):
                below, above = (solved(one, options, result.method)[0] for one in near)
        except (ModelError, UnstableError, ConvergenceError):
            return None
        return below, above

    slopes: dict[str, float | None] = {}
    for done, (name, at) in enumerate(free.items()):
        _progress.advance("derivatives", done, len(free))
        scale = max(at, -at) or 1
        slope = extrapolated(partial(neighbours, name, scale), value)
        slopes[name] = None if slope is None else combined("/", slope, scale)
    method = DIFFERENCES + result.method
    return Gradient(method, value, slopes, result.states, result.warnings, exact=result.exact)


def solve_or_simulator(
    question: Question, options: Options, method: str
) -> tuple[float, Result] | str:
    """The figure and its solve by `auto`; or the simulator's name, where paired runs are due.

    A line with no exact answer is simulated: an approximation can be right in a figure and wrong
    in its slopes, and has no intervals for them.
    """
    problem = FigureProblem.of(question, options).problem
    if method in router.methods():
        return method
    first = router.first_choice(problem)[0]
    if method == "auto" and not (first and first.exact) and common_numbers.applies(problem):
        return common_numbers.METHOD.name
    if first and first.simulates:
        return first.name
    value, result = solved(question, options, "auto")
    return result.method if router.method_named(result.method).simulates else (value, result)


def is_simulated(method: str) -> bool:
    """Whether the derivatives by `method` come from paired runs."""
    solver = router.methods().get(method.removeprefix(DIFFERENCES))
    return bool(solver and solver.simulates)


def _by_simulation(
    question: Question,
    options: Options,
    free: Mapping[str, Exact],
    perturbed: Callable[[str, Exact], Question],
    simulator: str,
) -> Gradient:
    """Each slope has the half-width of its 95% interval as its error."""
    from tqdsl.studies.sensitivity.paired_runs import Pair, paired_differences

    steps = {name: _SIMULATED_STEP * (abs(Fraction(at)) or 1) for name, at in free.items()}

    def pair(name: str) -> Pair:
        try:
            below, above = (perturbed(name, exact(free[name] + s * steps[name])) for s in (-1, 1))
        except ModelError:
            return None
        return below, above

    def narrowed(name: str, share: float) -> Pair:
        steps[name] /= math.ceil(1 / share)
        return pair(name)

    pairs = {name: pair(name) for name in free}
    runs = paired_differences(question, pairs, options, simulator, narrowed)
    slopes = {
        name: None if gap is None else combined("/", gap, exact(2 * steps[name]))
        for name, gap in runs.by_change.items()
    }
    return Gradient(DIFFERENCES + simulator, runs.value, slopes, None, runs.warnings, exact=False)
