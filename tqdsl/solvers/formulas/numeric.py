"""The value of a figure by the exact numeric methods, to hold a formula against."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from scipy import sparse

from tqdsl.errors import UnanswerableError
from tqdsl.model.expressions.operators import Exact, exact
from tqdsl.model.expressions.tree import Expr, MeasureRef, Number, Param, constant, substitute
from tqdsl.model.figures import MAX_ARRIVAL_RATE
from tqdsl.model.network import Measure
from tqdsl.numerics.transient.phase_type import PhaseType
from tqdsl.solvers import router
from tqdsl.solvers.capacity import max_arrival_rate
from tqdsl.solvers.method import Problem
from tqdsl.solvers.options import Options
from tqdsl.solvers.sojourn.law import Law
from tqdsl.symbolic.question import Moment, Question, Transform

_FIGURE = "(figure)"
# The cells of the quadrature for a law that has no phases, and the Gauss points in each.
_CELLS, _NODES = 400, 5


def numeric_value(question: Question, values: Mapping[str, Exact], budget: float) -> float | None:
    """None if no exact method gives it. `values` has those of the symbols that it introduces."""
    network, options = replace(question.network, measures={}), Options(budget=budget)

    def written_out(leaf: Expr) -> Expr:
        if isinstance(leaf, Param):
            return Number(values.get(leaf.name, leaf.value))
        if isinstance(leaf, Transform | Moment):
            level = float(constant(substitute(leaf.level, written_out)))
            return Number(exact(_of_time(Problem(network, options), leaf, level)))
        if leaf == MAX_ARRIVAL_RATE and 0 < (rate := max_arrival_rate(network) or 0) < math.inf:
            return Number(exact(rate))
        if isinstance(leaf, MeasureRef) or isinstance(question.parts.get(leaf), Moment):
            return substitute(question.parts[leaf], written_out)
        return leaf

    try:
        figure = substitute(question.expression, written_out)
        if isinstance(figure, Number):
            return float(figure.value)
        measured = replace(network, measures={_FIGURE: Measure(_FIGURE, figure)})
        result = router.exact_means(Problem(measured, options))
    except UnanswerableError:
        return None
    return result.measures[_FIGURE] if result else None


def _of_time(problem: Problem, leaf: Transform | Moment, level: float) -> float:
    # Imported here, since it loads SciPy's solvers.
    from tqdsl.solvers.sojourn.laws import exact_law

    law = exact_law(problem, leaf.time).law
    return (_transform if isinstance(leaf, Transform) else _moment)(law, level)


def _transform(law: Law, s: float) -> float:
    if isinstance(law, PhaseType):
        return 1 - s * float(law.initial @ _resolvent(law, s, np.ones(len(law.initial))))
    times, weights = _quadrature(law)
    return 1 - s * float(weights @ np.exp(-s * times))


def _moment(law: Law, order: float) -> float:
    if isinstance(law, PhaseType):
        column = np.ones(len(law.initial))
        for _ in range(int(order)):
            column = _resolvent(law, 0, column)
        return math.factorial(int(order)) * float(law.initial @ column)
    if order <= 2:
        return law.mean if order == 1 else law.mean**2 + law.deviation**2
    times, weights = _quadrature(law)
    return order * float(weights @ times ** (order - 1))


def _resolvent(law: PhaseType, s: float, column: np.ndarray) -> np.ndarray:
    # Imported here, since only a job's time needs it.
    from scipy.sparse.linalg import spsolve

    shifted = s * sparse.eye_array(len(column)) - sparse.csc_array(law.generator)
    return np.atleast_1d(spsolve(sparse.csc_array(shifted), column))


def _quadrature(law: Law) -> tuple[np.ndarray, np.ndarray]:
    """Times and weights for the integral of a function times the tail."""
    edges = (law.mean + 30 * law.deviation) * np.linspace(0, 1, _CELLS + 1) ** 3
    nodes, weights = np.polynomial.legendre.leggauss(_NODES)
    halves = np.diff(edges)[:, None] / 2
    times = (edges[:-1, None] + halves * (1 + nodes)).ravel()
    return times, (halves * weights).ravel() * law.tail_and_density(times)[0]
