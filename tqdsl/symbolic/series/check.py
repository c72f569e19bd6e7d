"""A series held against the numeric solver, near the value that it is about.

If the series is right to the order n, halving the distance divides its error by 2^(n + 1). If a
coefficient is wrong, it divides it by 2^n at most.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from fractions import Fraction
from functools import cache, cached_property

import numpy as np
from scipy import sparse

from tqdsl.compiler.statespace.walk import Weight, walk
from tqdsl.model.expressions.operators import Exact
from tqdsl.model.expressions.tree import Expr, Number, Param, as_expr, constant, substitute
from tqdsl.model.rules import RuleSystem
from tqdsl.numerics.long_run import long_run
from tqdsl.symbolic.chain import SymbolicChain
from tqdsl.symbolic.question import Question
from tqdsl.symbolic.ratio import Field
from tqdsl.symbolic.series.truncated import Series, SeriesRing

_MOST_STATES_WHOLE = 3_000
_MOST_HALVINGS = 16
_NOISE = 1e-11


def whole_chain(rules: RuleSystem) -> SymbolicChain | None:
    """None if the chain is large, and only its likely states can be solved."""
    if (found := walk(rules, _MOST_STATES_WHOLE, symbolic=True)) is None:
        return None
    return SymbolicChain(rules, rules, found.states, found.transitions, found.initial, False)


@dataclass(frozen=True, eq=False)
class Trial:
    """The figure on `chain`, with the parameters a little below their own values."""

    question: Question
    chain: SymbolicChain
    parameter: str
    about: Exact

    @cached_property
    def point(self) -> dict[str, Exact]:
        values = enumerate(self.question.network.parameters.items())
        return {name: (value or 1) * Fraction(97 + k, 107 + k) for k, (name, value) in values}

    @cached_property
    def _rewards(self) -> list[list[Expr]]:
        return [self.chain.values(mean.arguments[0]) for mean in self.question.aggregates]

    def figure(self, step: Fraction) -> tuple[float, float]:
        """The value at `about + step`, and its rounding noise. Raises ArithmeticError."""
        point = {**self.point, self.parameter: self.about + step}

        @cache
        def number(weight: Weight) -> float:
            return float(_value(as_expr(weight), point, {}))

        steps, count = self.chain.transitions, len(self.chain.states)
        rates = np.array([number(step.rate) * number(step.share) for step in steps])
        if (rates < 0).any():
            raise ArithmeticError
        ends = np.array([step[:2] for step in steps], dtype=np.int32).reshape(-1, 2).T
        matrix, initial = sparse.csr_array((rates, tuple(ends)), (count, count)), np.zeros(count)
        matrix.eliminate_zeros()
        initial[list(self.chain.initial)] = [*map(number, self.chain.initial.values())]
        solved = long_run(matrix, initial, tolerance=1e-13)
        means = [float(solved.probabilities @ [*map(number, values)]) for values in self._rewards]
        value = self._from_means(means, point)
        noise, errors = _NOISE * abs(value), _NOISE * solved.probabilities
        errors = errors if solved.errors is None else errors + solved.errors
        for place, values in enumerate(self._rewards):
            moved = means[place] + float(errors @ np.abs([*map(number, values)]))
            noise += abs(
                self._from_means([*means[:place], moved, *means[place + 1 :]], point) - value
            )
        return value, noise

    def _from_means(self, means: list[float], point: Mapping[str, Exact]) -> float:
        known: dict[Expr, Exact] = dict(
            zip(self.question.aggregates, map(Fraction, means), strict=True)
        )
        for leaf, part in self.question.parts.items():
            known[leaf] = _value(part, point, known)
        return float(_value(self.question.expression, point, known))


def _value(expression: Expr, point: Mapping[str, Exact], known: Mapping[Expr, Exact]) -> Exact:
    def number(leaf: Expr) -> Expr:
        if isinstance(leaf, Param):
            return Number(point[leaf.name])
        return Number(known[leaf]) if leaf in known else leaf

    return constant(substitute(expression, number))


def agrees_with_solver(trial: Trial, ring: SeriesRing, series: Series, order: int) -> bool:
    field = Field({name: trial.point[name] for name in ring.field.names})
    terms = zip(range(series.lowest, order + 1), series.terms, strict=False)
    coefficients = {k: field.at_values(ring.ratio(term)) or Fraction(0) for k, term in terms}
    step = _first_step(trial, coefficients)
    errors: list[float] = []
    # For each halving, whether the error fell as fast as it should.
    falls: list[bool] = []
    is_large = len(trial.chain.states) > _MOST_STATES_WHOLE
    for _ in range(_MOST_HALVINGS):
        step /= 2
        try:
            value, noise = trial.figure(step)
        except ArithmeticError:
            # A probability can only be approached from below its value of 1.
            step, errors = -step, []
            continue
        errors.append(abs(value - float(sum(c * step**k for k, c in coefficients.items()))))
        if errors[-1] <= 4 * noise or (is_large and falls[-2:] == [True, True]):
            return falls[-2:] != [False, False]
        if len(errors) > 1:
            falls.append(math.log2(errors[-2] / errors[-1]) > order + 0.5)
    return falls[-2:] == [True, True]


def _first_step(trial: Trial, coefficients: Mapping[int, Fraction]) -> Fraction:
    """A power of two within the radius of convergence, as the root test and the rates suggest."""
    logs = {
        k: math.log2(abs(c.numerator)) - math.log2(c.denominator)
        for k, c in coefficients.items()
        if c
    }
    first = min(logs, default=0)
    radii = [(logs[first] - size) / (k - first) for k, size in logs.items() if k > first]
    own = math.log2(abs(Fraction(trial.about or trial.point[trial.parameter])))
    return Fraction(2) ** (math.floor(min([own, *radii])) - 1)
