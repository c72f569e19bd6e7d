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
from tqdsl.model.expressions.rounding import as_float
from tqdsl.model.expressions.tree import Aggregate, Expr, leaves
from tqdsl.model.figures import Figure
from tqdsl.model.network import Measure
from tqdsl.solvers import router, simulation
from tqdsl.solvers.method import Problem
from tqdsl.solvers.options import Options
from tqdsl.solvers.results.accuracy import DIRECT_ERROR, combined, with_error
from tqdsl.solvers.results.measures import calculate
from tqdsl.solvers.results.result import Result
from tqdsl.studies.sensitivity.gradients import Gradient, no_derivative
from tqdsl.studies.sensitivity.richardson import extrapolated
from tqdsl.symbolic.question import Question

# A difference quotient loses five digits to cancellation, so the solves need this accuracy.
_TOLERANCE = 1e-12
_LEAST_SOLVES = 4
SIMULATED = "differences of simulation"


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
    if method == "simulation" or _is_simulated(question, options):
        return _by_simulation(question, whole, free, perturbed)
    value, result = _solved(question, options, "auto")
    if result.method == "simulation":
        return _by_simulation(question, whole, free, perturbed)

    def neighbours(name: str, scale: Exact, share: Fraction) -> tuple[float, float] | None:
        try:
            near = [perturbed(name, exact(free[name] + s * share * scale)) for s in (-1, 1)]
            with _progress.watched_by(None):
                below, above = (_solved(one, options, result.method)[0] for one in near)
        except (ModelError, UnstableError, ConvergenceError):
            return None
        return below, above

    slopes: dict[str, float | None] = {}
    for done, (name, at) in enumerate(free.items()):
        _progress.advance("derivatives", done, len(free))
        scale = max(at, -at) or 1
        slope = extrapolated(partial(neighbours, name, scale), value)
        slopes[name] = None if slope is None else combined("/", slope, scale)
    method = f"differences of {result.method}"
    return Gradient(method, value, slopes, result.states, result.warnings, exact=result.exact)


def _is_simulated(question: Question, options: Options) -> bool:
    return router.first_choice(_problem(question, options)[0])[0] is simulation.METHOD


def _by_simulation(
    question: Question,
    options: Options,
    free: Mapping[str, Exact],
    perturbed: Callable[[str, Exact], Question],
) -> Gradient:
    from tqdsl.studies.sensitivity.paired_runs import PairedRuns

    solve = partial(_solved, method="simulation")
    return PairedRuns(question, free, perturbed, solve, options).gradient(SIMULATED)


def _problem(question: Question, options: Options) -> tuple[Problem, dict[Expr, str]]:
    """The problem whose measures are the parts of the figure, and the name of each part.

    Standard figures come from the result, so any method serves.
    """
    own = [part for leaf, part in question.parts.items() if not isinstance(leaf, Figure)]
    read = (leaf for part in (*own, question.expression) for leaf in leaves(part))
    asked = [*dict.fromkeys(a for a in read if isinstance(a, Aggregate)), *question.of_times]
    asked += question.derived
    names = {leaf: f"part {n} of the figure" for n, leaf in enumerate(asked, 1)}
    measures = {name: Measure(name, aggregate) for aggregate, name in names.items()}
    return Problem(replace(question.network, measures=measures), options), names


def _solved(question: Question, options: Options, method: str) -> tuple[float, Result]:
    """The figure and its solve."""
    problem, names = _problem(question, options)
    result = router.solve(problem, method)
    known = {aggregate: result.measures[name] for aggregate, name in names.items()}
    # An approximation is differentiated as it stands, so only its iteration's error counts.
    error = max(result.error or 0, DIRECT_ERROR) if result.exact else options.tolerance
    try:
        for leaf, part in question.parts.items():
            if isinstance(leaf, Figure):
                known[leaf] = with_error(result.figure(leaf.name), error)
            else:
                known[leaf] = calculate(part, known.get)
        value = calculate(question.expression, known.get)
    except ArithmeticError:
        value = None
    if value is None or not math.isfinite(value):
        raise no_derivative(question, f"method {result.method} gives it no finite value")
    return as_float(value), result
