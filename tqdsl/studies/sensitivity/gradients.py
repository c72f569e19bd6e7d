"""The derivatives of a figure by all parameters, from the numeric chain and its adjoint."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from tqdsl import _progress
from tqdsl.compiler.arrays import Floats, UndefinedError
from tqdsl.compiler.statespace.build import explore_within
from tqdsl.compiler.statespace.sparsity_pattern import SparsityPattern
from tqdsl.compiler.statespace.transitions import Explored
from tqdsl.errors import Caveat, Finding, ModelError, UnanswerableError
from tqdsl.model.expressions.operators import Exact, exact
from tqdsl.model.expressions.rounding import error_of, estimate
from tqdsl.model.expressions.tree import (
    ZERO,
    Expr,
    Op,
    Param,
    constant,
    equal,
    is_constant,
    substitute,
)
from tqdsl.model.rules import RuleSystem
from tqdsl.solvers.ctmc.chain_warnings import chain_warnings
from tqdsl.solvers.method import Problem
from tqdsl.solvers.results.accuracy import combined, float_sum
from tqdsl.solvers.results.measures import calculate
from tqdsl.studies.sensitivity.adjoints import AdjointSolver, AggregateGradient
from tqdsl.symbolic.derivatives import derivative, is_at_corner
from tqdsl.symbolic.parameters import parameters_in
from tqdsl.symbolic.question import Question
from tqdsl.symbolic.quotient import Quotient

# The relative step of central differences, near the cube root of the machine's precision.
_STEP = 1e-5
_STEP_ERROR = 10 * _STEP**2


@dataclass(frozen=True)
class Gradient:
    """A figure's value and its derivative by each parameter; None where there is none."""

    method: str
    value: float
    slopes: Mapping[str, float | None]
    states: int | None
    warnings: tuple[Caveat, ...] = ()
    formulas: Mapping[str, Quotient] = field(default_factory=dict)
    exact: bool = True


def by_adjoint(question: Question, problem: Problem, free: Mapping[str, Exact]) -> Gradient:
    """Raises an UnanswerableError if the figure has no finite value, or the chain is too large."""
    derivatives = _ChainDerivatives(problem)
    adjoints = AdjointSolver(derivatives.chain, problem.options.tolerance)
    try:
        gradients = [adjoints.gradient(aggregate) for aggregate in question.aggregates]
    except UndefinedError as error:
        mend = "Rule that state out with 'if ... then ... else'."
        raise ModelError(Finding(f"the figure {error.cause}", mend)) from None
    if None in gradients:
        raise no_derivative(question, "what it waits for may never happen, so it is infinite")
    finite = [gradient for gradient in gradients if gradient]
    value, weights = _reverse_mode(question, [gradient.value for gradient in finite])
    errors = (abs(weights[f"#{n}"]) * error_of(g.value) for n, g in enumerate(finite))
    value = estimate(value, sum(errors))
    slopes: dict[str, float | None] = dict.fromkeys(free)
    for done, name in enumerate(free):
        _progress.advance("derivatives", done, len(free))
        parts = derivatives.slopes(name, free[name], finite)
        if parts is not None:
            terms = [combined("*", weights[f"#{n}"], part) for n, part in enumerate(parts)]
            slopes[name] = float_sum([weights[name], *terms])
    warnings = chain_warnings(derivatives.chain, adjoints.long_run) if adjoints.long_run else ()
    return Gradient("adjoint", value, slopes, len(derivatives.chain), tuple(warnings))


def no_derivative(question: Question, reason: str) -> UnanswerableError:
    return UnanswerableError(f"{question.text} has no derivative: {reason}.")


def _reverse_mode(question: Question, values: list[float]) -> tuple[float, dict[str, float]]:
    """The figure and its partial derivatives, by reverse-mode automatic differentiation.

    They are by each parameter and by each aggregate, of which number n is named #n.
    """
    known: dict[Expr, Expr] = {
        aggregate: Param(f"#{n}", exact(float(values[n])))
        for n, aggregate in enumerate(question.aggregates)
    }
    steps: list[tuple[str, Expr]] = []

    def step(part: Expr) -> Param:
        name = f"#{len(values) + len(steps)}"
        steps.append((name, substitute(part, lambda leaf: known.get(leaf, leaf))))
        return Param(name, exact(_number(steps[-1][1])))

    try:
        for leaf, part in question.parts.items():
            known[leaf] = step(part)
        step(question.expression)
        if any(is_at_corner(written) for _, written in steps):
            raise no_derivative(question, "it has a kink or a jump right at these values")
        weights = defaultdict(float, {steps[-1][0]: 1.0})
        for name, written in reversed(steps):
            for read in parameters_in([written]):
                weights[read] += weights[name] * _number(derivative(written, read))
    except (ArithmeticError, ValueError):
        raise no_derivative(question, "it divides by zero, or is no number") from None
    return _number(steps[-1][1]), weights


def _number(expression: Expr) -> float:
    value = calculate(expression, lambda _: None)
    assert value is not None
    return float(value)


class _ChainDerivatives:
    """How a parameter changes the chain's rates, start and rewards."""

    def __init__(self, problem: Problem) -> None:
        self._problem, self._rules = problem, problem.rules
        self._explored = self._explore(problem.rules)
        self._pattern = SparsityPattern(self._rules, self._explored)
        chain = self._pattern.chain(self._rules)
        assert chain is not None
        self.chain = chain
        self._rules_reading = defaultdict(list)
        for number, rule in enumerate(self._rules.rules):
            for name in parameters_in([rule.rate]):
                self._rules_reading[name].append(number)

    def slopes(
        self, name: str, value: Exact, gradients: list[AggregateGradient]
    ) -> list[float] | None:
        """The derivative of each aggregate; None if a change of `name` opens new transitions."""
        rules = self._rules.rules
        rate_slopes: list[Expr] = [ZERO] * len(rules)
        for number in self._rules_reading[name]:
            rate_slopes[number] = derivative(rules[number].rate, name)
        timed = [number for number in self._rules_reading[name] if not rules[number].priority]
        if any(self._adds_transition(rules[n].guard, rules[n].rate, rate_slopes[n]) for n in timed):
            return None
        rates, start = self._pattern.matrix(rate_slopes).data, np.zeros(len(self.chain))
        differenced = np.zeros(len(rates))
        if weights := [rules[n].rate for n in self._rules_reading[name] if rules[n].priority]:
            if (shift := self._through_weights(name, value, weights)) is None:
                return None
            differenced, start = shift
        found = []
        for g in gradients:
            slope = g.by_rate @ (rates + differenced) + g.by_start @ start
            rough = np.abs(g.by_rate) @ np.abs(differenced) + np.abs(g.by_start) @ np.abs(start)
            error = g.rate_errors @ np.abs(rates + differenced) + _STEP_ERROR * rough
            found.append(float_sum([estimate(slope, error), self._through_reward(g, name)]))
        return found

    def _adds_transition(self, guard: Expr, rate: Expr, slope: Expr) -> bool:
        if is_constant(rate) and constant(rate):
            return False
        return bool(self.chain.values(guard & equal(rate, 0) & slope).any())

    def _through_reward(self, gradient: AggregateGradient, name: str) -> float:
        change = derivative(self._rules.expand(gradient.reward), name)
        if change == ZERO:
            return 0.0
        counted = gradient.by_reward > 0
        return float(self.chain.values(change, counted)[counted] @ gradient.by_reward[counted])

    def _through_weights(
        self, name: str, value: Exact, weights: list[Expr]
    ) -> tuple[Floats, Floats] | None:
        """The changes of the rates and of the start that come from the outcomes of instant rules.

        An exploration keeps only the products of their probabilities, so these are found by
        central differences.
        """
        slopes = ((part, constant(derivative(part, name))) for part in _constant_parts(weights))
        scales = [abs(float(constant(part) / slope)) for part, slope in slopes if slope]
        step = exact(_STEP * min([*scales, abs(float(value) or 1)]))
        if not step:
            return None
        below, above = (self._explore(self._perturbed(name, value + s)) for s in (-step, step))
        if not all(np.array_equal(e.targets, self._explored.targets) for e in (below, above)):
            return None
        shares = replace(self._explored, values=(above.values - below.values) / float(2 * step))
        rates = SparsityPattern(self._rules, shares).matrix(
            [rule.rate for rule in self._rules.rules]
        )
        return rates.data, (above.initial - below.initial) / float(2 * step)

    def _perturbed(self, name: str, value: Exact) -> RuleSystem:
        def move(leaf: Expr) -> Expr:
            return Param(name, value) if isinstance(leaf, Param) and leaf.name == name else leaf

        perturbed = (
            replace(rule, rate=substitute(rule.rate, move)) if rule.priority else rule
            for rule in self._rules.rules
        )
        return replace(self._rules, rules=tuple(perturbed))

    def _explore(self, rules: RuleSystem) -> Explored:
        problem = self._problem
        return explore_within(
            problem.network, rules, problem.size, problem.options.max_states, labelled=True
        )


def _constant_parts(weights: Iterable[Expr]) -> Iterator[Expr]:
    """The largest parts that do not read the state."""
    for weight in weights:
        if is_constant(weight):
            yield weight
        elif isinstance(weight, Op):
            yield from _constant_parts(weight.operands)
