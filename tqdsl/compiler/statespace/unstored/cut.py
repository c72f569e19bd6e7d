"""Cutting the variables into an outer and an inner half, and each rule into products of halves."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from tqdsl._records import record
from tqdsl.compiler.arrays import Floats
from tqdsl.compiler.bytecode.program import acts, is_searched, variables_in
from tqdsl.model.expressions.operators import OPERATORS
from tqdsl.model.expressions.tree import (
    ONE,
    ZERO,
    Expr,
    Number,
    Op,
    Var,
    all_of,
    apply,
    equal,
    with_values,
)
from tqdsl.model.rules import Rule, RuleSystem, Variable
from tqdsl.numerics.arrays import Indices
from tqdsl.numerics.unstored import NotSharedError

OUTER, INNER = range(2)

_MOST_CASES = 600
_MOST_CUTS = 3
_MOST_VARIABLES = 300
# Each half has at least this share of the digits that a state takes to write.
_LEAST_SHARE = 0.2
# A cut that is off the middle by all the digits is as bad as one that all the rules cross twice.
_IMBALANCE_COST = 2.0
# An instant rule that crosses the cut splits every step that leads to it.
_INSTANT_COST = 3.0
_ASSOCIATIVE = ("+", "*", "and", "or", "min", "max")


class HalfRule(NamedTuple):
    """What a rule asks of one half of the variables, and does to it."""

    guard: Expr = ONE
    factor: Expr = ONE
    updates: tuple[tuple[str, Expr], ...] = ()


class Product(NamedTuple):
    """A rule that fires where both halves' guards hold, at the product of their factors."""

    halves: tuple[HalfRule, HalfRule]
    priority: int


@record
class Cut:
    """The outer and the inner variables, and products that together act as the rules do."""

    variables: tuple[tuple[Variable, ...], tuple[Variable, ...]]
    products: tuple[Product, ...]


def cuts(rules: RuleSystem) -> Iterator[Cut]:
    """The most promising cuts: near the middle, and crossed by few rules."""
    if len(rules.variables) > _MOST_VARIABLES or any(v.is_unlimited for v in rules.variables):
        return
    searched = [rule.rewritten(with_values) for rule in rules.rules if is_searched(rule)]
    for is_inner in _sides(rules.variables, list(filter(acts, searched)))[:_MOST_CUTS]:
        splitter = _Splitter(rules.variables, is_inner)
        try:
            products = tuple(product for rule in searched for product in splitter.products(rule))
        except NotSharedError:
            continue
        outer, inner = (
            tuple(v for v, own in zip(rules.variables, is_inner, strict=True) if own == side)
            for side in (OUTER, INNER)
        )
        yield Cut((outer, inner), products)


def _sides(variables: Sequence[Variable], rules: Sequence[Rule]) -> list[tuple[bool, ...]]:
    """Ways to say of each variable whether it is inner, the best first."""
    digits = np.log([(v.high or 0) - v.low + 1.0 for v in variables])
    if not rules or not digits.any():
        return []
    touched = np.zeros((len(rules), len(variables)))
    columns = {variable.name: column for column, variable in enumerate(variables)}
    for row, rule in zip(touched, rules, strict=True):
        read = (leaf.name for leaf in rule.leaves() if isinstance(leaf, Var))
        row[[columns[name] for name in (*read, *dict(rule.updates))]] = 1
    costs = np.array([_INSTANT_COST if rule.priority else 1.0 for rule in rules])
    badness = {}
    for ranks in (np.arange(len(variables)), np.argsort(_spectral_order(touched))):
        for place in range(1, len(variables)):
            is_inner = (ranks >= place) != (ranks[0] >= place)
            share = digits @ is_inner / digits.sum()
            if _LEAST_SHARE <= share <= 1 - _LEAST_SHARE:
                crossing = costs @ (touched @ is_inner * (touched @ ~is_inner) > 0) / costs.sum()
                # Of two equal cuts, that with the smaller inner half has the smaller blocks.
                badness[tuple(is_inner.tolist())] = crossing + _IMBALANCE_COST * abs(share - 0.49)
    return sorted(badness, key=badness.__getitem__)


def _spectral_order(touched: Floats) -> Indices:
    """The variables by Fiedler's vector, which puts those near each other that share rules."""
    ties = touched.T @ (touched / np.maximum(touched.sum(axis=1, keepdims=True), 1))
    # Faint ties between all keep a lone variable from taking the vector for itself.
    ties += 0.01 / len(ties)
    roots = np.sqrt(ties.sum(axis=1))
    vector = np.linalg.eigh(ties / roots / roots[:, None])[1][:, -min(2, len(ties))] / roots
    return np.argsort(np.round(vector * (1 if vector[0] <= 0 else -1), 9), kind="stable")


class _Splitter:
    """Splits rules by Shannon expansion, on the values of whatever ties the two halves together."""

    def __init__(self, variables: Sequence[Variable], is_inner: Sequence[bool]) -> None:
        self._variables = {variable.name: variable for variable in variables}
        self._side = dict(zip(self._variables, map(int, is_inner), strict=True))
        self._cases = 0

    def products(self, rule: Rule) -> Iterator[Product]:
        if ZERO in (rule.guard, rule.rate):
            return
        conditions, factors = _operands("and", rule.guard), _factors(rule.rate)
        pivots = [p for part in (*conditions, *factors) for p in self._ties(part, None)]
        pivots += [p for name, value in rule.updates for p in self._ties(value, self._side[name])]
        if not pivots:
            yield self._product(rule, conditions, factors)
            return
        pivot, values = min(pivots, key=lambda pair: len(pair[1]))
        self._cases += len(values)
        if self._cases > _MOST_CASES:
            raise NotSharedError("the rules tie the halves together")
        for value in values:
            case = rule.rewritten(partial(self._replaced, pivot, Number(value)))
            yield from self.products(replace(case, guard=equal(pivot, value) & case.guard))

    def _product(self, rule: Rule, conditions: list[Expr], factors: list[Expr]) -> Product:
        # Constants go with the outer half, unless the rule has nothing to do with it.
        used = {self._side[name] for name, _ in rule.updates}.union(
            *map(self._sides, (rule.guard, rule.rate))
        )
        constants = {INNER if used == {INNER} else OUTER}
        outer, inner = (
            HalfRule(
                all_of([ONE, *(c for c in conditions if (self._sides(c) or constants) == {side})]),
                apply("*", ONE, *(f for f in factors if (self._sides(f) or constants) == {side})),
                tuple(update for update in rule.updates if self._side[update[0]] == side),
            )
            for side in (OUTER, INNER)
        )
        return Product((outer, inner), rule.priority)

    def _sides(self, expression: Expr) -> set[int]:
        return {self._side[name] for name in variables_in(expression)}

    def _ties(self, expression: Expr, own: int | None) -> Iterator[tuple[Expr, range]]:
        """Parts with their values, of which one must be fixed to leave it on side `own`, or any."""
        sides = self._sides(expression)
        if len(sides) > 1 or (own is not None and sides - {own}):
            yield from self._pivots(expression, own)

    def _pivots(self, node: Expr, own: int | None) -> Iterator[tuple[Expr, range]]:
        sides = self._sides(node)
        if not sides - {own}:
            return
        if len(sides) == 1 and (ends := self._ends(node)):
            yield node, range(ends[0], ends[1] + 1)
        elif isinstance(node, Op):
            for operand in self._grouped(node):
                yield from self._pivots(operand, own)

    def _grouped(self, node: Op) -> Sequence[Expr]:
        """The operands, with those of one side gathered into one where the operator allows."""
        if node.operator not in _ASSOCIATIVE or len(self._sides(node)) < 2:
            return node.operands
        groups: dict[frozenset[int], list[Expr]] = {}
        for operand in node.operands:
            groups.setdefault(frozenset(self._sides(operand)), []).append(operand)
        mixed = groups.pop(frozenset((OUTER, INNER)), [])
        return [
            g[0] if len(g) == 1 else Op(node.operator, tuple(g)) for g in groups.values()
        ] + mixed

    def _replaced(self, pivot: Expr, value: Expr, node: Expr) -> Expr:
        if node == pivot:
            return value
        if not isinstance(node, Op):
            return node
        return apply(node.operator, *(self._replaced(pivot, value, o) for o in self._grouped(node)))

    def _ends(self, node: Expr) -> tuple[int, int] | None:
        """The least and the greatest value, if all values are plainly whole."""
        match node:
            case Number(int(value)):
                return value, value
            case Var(name):
                return self._variables[name].low, self._variables[name].high or 0
            case Op(operator, _) if OPERATORS[operator].is_condition:
                return 0, 1
            case Op("+" | "-" | "min" | "max" as operator, operands):
                parts = [ends for operand in operands if (ends := self._ends(operand))]
                if len(parts) < len(operands):
                    return None
                lows, highs = zip(*parts, strict=True)
                if operator == "-":
                    return lows[0] - highs[1], highs[0] - lows[1]
                combine = OPERATORS[operator].exact
                return combine(*lows), combine(*highs)
        return None


def _operands(operator: str, node: Expr) -> list[Expr]:
    return list(node.operands) if isinstance(node, Op) and node.operator == operator else [node]


def _factors(rate: Expr) -> list[Expr]:
    match rate:
        case Op("*", operands):
            return [factor for operand in operands for factor in _factors(operand)]
        case Op("/", (dividend, divisor)) if dividend != ONE:
            return [*_factors(dividend), apply("/", ONE, divisor)]
    return [rate]
