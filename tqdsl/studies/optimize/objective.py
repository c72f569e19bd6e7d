"""The objective and the constraints of an optimisation, and their values at one design."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping, Sequence, Set
from dataclasses import dataclass, field, replace
from fractions import Fraction
from functools import partial
from itertools import pairwise

import numpy as np

from tqdsl.compiler.arrays import Floats
from tqdsl.errors import Caveat, ModelError, UnstableError, UsageError
from tqdsl.language.parsing import parse_piece
from tqdsl.language.writer import dump_expression
from tqdsl.model.description import Model
from tqdsl.model.expressions.operators import COMPARISONS
from tqdsl.model.expressions.rounding import as_float
from tqdsl.model.expressions.tree import Expr, Param, constant, is_constant, leaves
from tqdsl.model.resolve import resolve
from tqdsl.model.syntax import Infix, Node, Prefix, number
from tqdsl.solvers import router
from tqdsl.solvers.method import Method, Problem
from tqdsl.solvers.options import Options
from tqdsl.solvers.results.measures import calculate
from tqdsl.solvers.simulation.statistics import half_width
from tqdsl.studies import common_numbers, points, questions
from tqdsl.studies.points import PointSolver
from tqdsl.studies.ranges import Axis, ChainReuse, Point

# What is added to the slack of each condition, to correct an approximation's bias.
Offsets = tuple[float, ...]
# A sort key, the lower the better: the shortfall, the loss, and minus the least slack.
_Rank = tuple[float, float, float]

SECONDS_TO_RESOLVE = 0.003
# The most of the budget that goes to finding out whether one simulated design is stable.
_FOR_STABILITY = 0.02

_ROUNDING = 1e-12
# The relative tolerances of == for parameters alone, exact figures and approximate figures.
_EQUAL_PARAMETERS, _EQUAL_EXACT, _EQUAL_APPROXIMATE = 1e-8, 1e-6, 2e-3


@dataclass(frozen=True)
class Condition:
    """A constraint: the slack `left - right` must be `sense` 0, where that is ">=", ">" or "==".

    `scale` is the size of the bound. A `constant` condition reads no figure, and a `discrete` one
    no continuous parameter either.
    """

    text: str
    left: Node
    sense: str
    right: Node
    scale: float = 1.0
    constant: bool = False
    discrete: bool = False

    def shortfall(self, slack: float, exact: bool = True) -> float:
        """By what share of the bound the condition fails; 0 if it holds but for rounding."""
        share = slack / self.scale
        if self.sense == "==":
            for_figures = _EQUAL_EXACT if exact else _EQUAL_APPROXIMATE
            tolerance = _EQUAL_PARAMETERS if self.constant else for_figures
            return abs(share) if abs(share) > tolerance else 0
        least = _ROUNDING if self.sense == ">" else -_ROUNDING
        return max(least - share, 0.0)


@dataclass(frozen=True)
class Trial:
    """One design evaluated by one method. It has an `objective`, or else a `failure`.

    `slacks` has the slack of each of the goal's conditions, and `figures` the value of each side of
    a constraint that is not a fixed bound. `cost` is the estimated seconds that it took. A failure
    is `conclusive` if no method could have evaluated the design, as where it is unstable.

    Runs of so many `jobs` with common random numbers give `samples`: for each replication, the
    objective and then the slacks. A trial is `stopped` if the budget ended its work.
    """

    point: Point
    objective: float | None = None
    slacks: tuple[float, ...] = ()
    figures: Mapping[str, float] = field(default_factory=dict)
    method: str | None = None
    exact: bool = False
    cost: float = SECONDS_TO_RESOLVE
    interval: tuple[float, float] | None = None
    warnings: tuple[Caveat, ...] = ()
    failure: str | None = None
    conclusive: bool = False
    samples: Floats | None = field(default=None, compare=False)
    jobs: int = 0
    stopped: bool = False

    @property
    def is_simulated(self) -> bool:
        return self.method is not None and router.method_named(self.method).simulates


@dataclass(frozen=True)
class DesignGoal:
    """Minimise the loss, which is `sign` times `objective`, over the feasible designs.

    The `restrictions` read only discrete parameters, and so need no solve. The `conditions` do.
    """

    model: Model
    text: str
    sign: int
    objective: Node
    conditions: tuple[Condition, ...]
    restrictions: tuple[Condition, ...]
    objective_is_discrete: bool
    varied: frozenset[str]
    reuse: ChainReuse

    def loss(self, trial: Trial) -> float:
        return math.inf if trial.objective is None else self.sign * trial.objective

    def slacks(self, trial: Trial, offsets: Offsets = ()) -> list[float]:
        return [slack + (offsets[n] if offsets else 0) for n, slack in enumerate(trial.slacks)]

    def rank(self, trial: Trial, offsets: Offsets = ()) -> _Rank:
        """The sort key of `trial`. Among designs of equal loss, the largest least slack wins."""
        if trial.failure:
            return math.inf, math.inf, math.inf
        pairs = list(zip(self.conditions, self.slacks(trial, offsets), strict=True))
        shortfall = sum(condition.shortfall(slack, trial.exact) for condition, slack in pairs)
        spare = min((slack / c.scale for c, slack in pairs if c.sense != "=="), default=0.0)
        return shortfall, float(f"{self.loss(trial):.12g}"), -spare

    def feasible(self, trial: Trial) -> bool:
        return self.rank(trial)[0] == 0

    def problem(self, point: Point, options: Options) -> tuple[Problem, dict[Node, Expr]]:
        """The problem at `point`, and the objective and the constraints' sides in its terms."""
        model = self.model.with_parameters(point)
        network, scope = resolve(model), questions.free_scope(model)
        constraints = (*self.conditions, *self.restrictions)
        nodes = [self.objective, *(side for c in constraints for side in (c.left, c.right))]
        resolved = [questions.resolve_expression(scope, node) for node in nodes]
        network, asked = questions.with_aggregates(network, resolved, only=True)
        return Problem(network, options), dict(zip(nodes, asked, strict=True))

    def attempt(
        self, solver: PointSolver, point: Point, method: str, options: Options, jobs: int = 0
    ) -> Trial:
        """Solve the model at `point`, and evaluate the objective and the constraints.

        With `jobs`, a line is run for that many with common random numbers.
        """
        chosen: Method | None = None
        try:
            problem, asked = self.problem(point, options)
            if jobs and common_numbers.applies(problem):
                chosen = common_numbers.METHOD
                return self._replicated(point, problem, asked, jobs)
            problem = points.study_problem(problem.network, options, self.reuse.chains)
            chosen = points.first_choice(problem, method)
            result = solver.solve(problem, method, point, self.reuse.rates_vary)
        except points.POINT_ERRORS as error:
            # Only an exact method proves that a design is unstable; a simulation can be wrong.
            unstable = isinstance(error, UnstableError) and (chosen is None or chosen.exact)
            conclusive = unstable or isinstance(error, ModelError)
            return Trial(point, failure=points.error_text(error), conclusive=conclusive)
        trial = Trial(
            point,
            method=result.method,
            exact=result.exact,
            cost=SECONDS_TO_RESOLVE + (chosen.cost(problem) if chosen else 0),
            interval=questions.interval(asked[self.objective], result),
            warnings=points.caveats_of(result),
        )
        return self._with_values(trial, asked, result.figures())

    def _replicated(
        self, point: Point, problem: Problem, asked: Mapping[Node, Expr], jobs: int
    ) -> Trial:
        if any(problem.network.most_jobs(name) is None for name in problem.network.stations):
            # A run of a fixed length has figures even where a queue grows for ever.
            common_numbers.settling(problem, _FOR_STABILITY * problem.options.budget)
        runs = common_numbers.Replications.of(problem, jobs)
        cost = SECONDS_TO_RESOLVE + common_numbers.seconds_for(problem, jobs)
        trial = Trial(point, method=common_numbers.METHOD.name, cost=cost, jobs=jobs)
        if (trial := self._with_values(trial, asked, runs.means)).objective is None:
            return trial
        expressions = [
            asked[self.objective],
            *(asked[c.left] - asked[c.right] for c in self.conditions),
        ]
        samples = np.transpose([runs.samples(partial(_value, e)) for e in expressions])
        width = float(half_width(samples[:, 0]))
        interval = (trial.objective - width, trial.objective + width) if width > 0 else None
        return replace(trial, samples=samples, interval=interval)

    def _with_values(
        self, trial: Trial, asked: Mapping[Node, Expr], figures: dict[str, float | None]
    ) -> Trial:
        values = {}
        for node, expression in asked.items():
            try:
                value = questions.evaluate(expression, figures)
            except ArithmeticError:
                cause = f"{dump_expression(node)} divides by zero, or is no number."
                return replace(trial, failure=cause, conclusive=trial.exact)
            if value is None:
                cause = f"method {trial.method} gives no value for {dump_expression(node)}."
                return replace(trial, failure=cause, conclusive=trial.method == "exact")
            values[node] = value
        sides = [(values[c.left], values[c.right]) for c in self.conditions]
        named = [
            n for n, e in asked.items() if n != self.objective and not _is_fixed(e, self.varied)
        ]
        return replace(
            trial,
            objective=as_float(values[self.objective]),
            slacks=tuple(0.0 if left == right else float(left - right) for left, right in sides),
            figures={dump_expression(node): as_float(values[node]) for node in named},
        )


def _value(expression: Expr, figure: Callable[[str], float | None]) -> float | None:
    return calculate(expression, lambda leaf: figure(leaf.name))  # type: ignore[attr-defined]


def read_goal(
    model: Model, axes: Sequence[Axis], sign: int, objective: str, constraints: Sequence[str]
) -> DesignGoal:
    """Raises ModelError for a wrong expression, and UsageError for one that is no condition."""
    continuous = {axis.name for axis in axes if axis.continuous}
    node = parse_piece(objective, "--minimize" if sign > 0 else "--maximize")
    parts = [part for text in constraints for part in _parts(parse_piece(text, "--subject-to"))]
    conditions = [_classified(part, model, axes, continuous) for part in parts]
    return DesignGoal(
        model,
        objective,
        sign,
        node,
        tuple(condition for condition in conditions if not condition.discrete),
        tuple(condition for condition in conditions if condition.discrete),
        all(_is_fixed(e, continuous) for e in questions.resolve_at_ends(model, axes, node)),
        frozenset(axis.name for axis in axes),
        ChainReuse.over(axes),
    )


def _parts(node: Node) -> Iterator[Condition]:
    """The conditions that `and`, or a chain such as `1 <= a <= b`, joins in `node`."""
    operator = node.operators[0] if isinstance(node, Infix) else ""
    if isinstance(node, Infix) and operator == "and":
        for operand in node.operands:
            yield from _parts(operand)
    elif isinstance(node, Infix) and operator in COMPARISONS:
        for operator, sides in zip(node.operators, pairwise(node.operands), strict=True):
            yield _comparison(replace(node, operators=(operator,), operands=sides))
    elif operator == "or" or (isinstance(node, Prefix) and node.operator == "not"):
        yield _boolean(node)
    else:
        text = dump_expression(node)
        raise UsageError(f"the constraint '{text}' compares nothing. Write, say, \"{text} <= 10\".")


def _comparison(node: Infix) -> Condition:
    (operator,), (left, right) = node.operators, node.operands
    if operator == "!=":
        return _boolean(node)
    if operator in ("<", "<="):
        left, right = right, left
    return Condition(dump_expression(node), left, operator.replace("<", ">"), right)


def _boolean(node: Node) -> Condition:
    return Condition(dump_expression(node), node, ">=", number(Fraction(1, 2)))


def _classified(
    condition: Condition, model: Model, axes: Sequence[Axis], continuous: set[str]
) -> Condition:
    sides = [questions.resolve_at_ends(model, axes, s) for s in (condition.left, condition.right)]
    varied = {axis.name for axis in axes}
    bounds = [side[0] for side in sides if _is_fixed(side[0], varied)]
    try:
        scale = max((abs(float(constant(bound))) for bound in bounds), default=0)
    except ArithmeticError:
        scale = 0
    return replace(
        condition,
        scale=scale or 1.0,
        constant=all(is_constant(resolved) for side in sides for resolved in side),
        discrete=all(_is_fixed(resolved, continuous) for side in sides for resolved in side),
    )


def _is_fixed(expression: Expr, free: Set[str]) -> bool:
    """Whether `expression` reads no figure, and none of the parameters in `free`."""
    names = {leaf.name for leaf in leaves(expression) if isinstance(leaf, Param)}
    lists = {name.partition("[")[0] for name in names}
    return is_constant(expression) and not (names | lists) & free
