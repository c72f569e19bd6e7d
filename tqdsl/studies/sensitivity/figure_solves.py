"""The value of a question's figure, from a solve by any method."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

from tqdsl._records import record
from tqdsl.model.expressions.rounding import as_float
from tqdsl.model.expressions.tree import Aggregate, Expr, leaves
from tqdsl.model.figures import Figure
from tqdsl.model.network import Measure
from tqdsl.solvers import router
from tqdsl.solvers.method import Problem
from tqdsl.solvers.options import Options
from tqdsl.solvers.results.accuracy import DIRECT_ERROR, with_error
from tqdsl.solvers.results.measures import calculate
from tqdsl.solvers.results.result import Result
from tqdsl.studies.sensitivity.gradients import no_derivative
from tqdsl.symbolic.question import Question


@record(eq=False)
class FigureProblem:
    """The `problem` whose measures are the parts of the figure, under these `names`.

    Standard figures come from the result, so any method serves.
    """

    question: Question
    problem: Problem
    names: dict[Expr, str]

    @staticmethod
    def of(question: Question, options: Options) -> FigureProblem:
        own = [part for leaf, part in question.parts.items() if not isinstance(leaf, Figure)]
        read = (leaf for part in (*own, question.expression) for leaf in leaves(part))
        asked = [*dict.fromkeys(a for a in read if isinstance(a, Aggregate)), *question.of_times]
        asked += question.derived
        names = {leaf: f"part {n} of the figure" for n, leaf in enumerate(asked, 1)}
        measures = {name: Measure(name, aggregate) for aggregate, name in names.items()}
        problem = Problem(replace(question.network, measures=measures), options)
        return FigureProblem(question, problem, names)

    def value(self, figure: Callable[[str], float | None]) -> float | None:
        """From the figures and measures of a solve, by name. Raises ArithmeticError."""
        known = {aggregate: figure(name) for aggregate, name in self.names.items()}
        for leaf, part in self.question.parts.items():
            if isinstance(leaf, Figure):
                known[leaf] = figure(leaf.name)
            else:
                known[leaf] = calculate(part, known.get)
        return calculate(self.question.expression, known.get)


def solved(question: Question, options: Options, method: str) -> tuple[float, Result]:
    """The figure and its solve. Raises an UnanswerableError where the figure has no value."""
    asked = FigureProblem.of(question, options)
    result = router.solve(asked.problem, method)
    # An approximation is differentiated as it stands, so only its iteration's error counts.
    error = max(result.error or 0, DIRECT_ERROR) if result.exact else options.tolerance

    def figure(name: str) -> float | None:
        if name in result.measures:
            return result.measures[name]
        return with_error(result.figure(name), error)

    try:
        value = asked.value(figure)
    except ArithmeticError:
        value = None
    if value is None or not math.isfinite(value):
        raise no_derivative(question, f"method {result.method} gives it no finite value")
    return as_float(value), result
