"""How far along a growing variable the rules can still change their behaviour.

Every guard, branch, `min` and `max` compares two sides. Where both are piecewise linear in the
growing variables, the outcome stops changing at a point that their constants bound. A sample of
the chain that reaches past all such points shows every kind of state that there is.
"""

from __future__ import annotations

import math
from collections.abc import Collection, Iterable, Iterator, Mapping
from fractions import Fraction
from itertools import combinations
from typing import NamedTuple

from tqdsl.model.expressions.operators import COMPARISONS, CONDITIONS, Exact
from tqdsl.model.expressions.tree import ZERO, Expr, Op, Param, Var, constant, is_constant, leaves
from tqdsl.model.rules import Role, Rule, Variable
from tqdsl.symbolic.grouping import IrregularError


class Threshold(NamedTuple):
    """A comparison that reads the variables and sizes in `names`, and is settled past `value`."""

    value: int
    names: frozenset[str]


class _Growth(NamedTuple):
    """A bound on an expression's constant part, and the least of its slopes, if it has any."""

    offset: Exact
    slope: Exact | None = None


class Thresholds:
    """`growing` names the variables and the parameters that can be of any size."""

    def __init__(self, variables: Iterable[Variable], growing: Collection[str]) -> None:
        self._variables: Mapping[str, Variable] = {v.name: v for v in variables}
        self._growing = growing

    def of_rules(self, rules: Iterable[Rule]) -> Iterator[Threshold]:
        """Raises IrregularError for a comparison that is not linear in what grows."""
        for rule in rules:
            pairs = [*_comparisons(rule.guard, is_condition=True), *_comparisons(rule.rate)]
            pairs += [pair for _, value in rule.updates for pair in _comparisons(value)]
            try:
                yield from (self._threshold(*pair) for pair in pairs)
            except IrregularError:
                cause = f"'{rule.name}' has a condition that is not linear in the state"
                raise IrregularError(cause) from None
            for factor in _differences(rule.rate):
                try:
                    yield self._threshold(factor, ZERO)
                except IrregularError:
                    # An equation stays true where such a rate happens to be 0.
                    continue

    def longest_step(self, rules: Iterable[Rule]) -> int:
        """About the most that one event changes a growing variable by, unless it resets it."""
        # Instant rules send the jobs of a group on one by one, all within one event.
        steps = [1, *(v.high or 1 for v in self._variables.values() if v.role == Role.IN_TRANSIT)]
        for rule in rules:
            for name, value in rule.updates:
                if name in self._growing and Var(name) in leaves(value):
                    try:
                        steps.append(math.ceil(self._growth(value).offset))
                    except IrregularError:
                        cause = f"'{rule.name}' changes {name} by a step that is not linear"
                        raise IrregularError(cause) from None
        return max(steps)

    def _threshold(self, left: Expr, right: Expr) -> Threshold:
        for quotient, other in ((left, right), (right, left)):
            if isinstance(quotient, Op) and quotient.operator == "/":
                top, bottom = quotient.operands
                if not is_constant(bottom):
                    return self._threshold(top, other * bottom)
        offset, slope = self._growth(Op("-", (left, right)))
        names = (n.name for n in (*leaves(left), *leaves(right)) if isinstance(n, Var | Param))
        return Threshold(math.ceil(Fraction(offset) / (slope or 1)), frozenset(names))

    def _grows(self, expression: Expr) -> bool:
        named = (leaf for leaf in leaves(expression) if isinstance(leaf, Var | Param))
        return any(leaf.name in self._growing for leaf in named)

    def _growth(self, node: Expr) -> _Growth:
        if isinstance(node, Var | Param) and node.name in self._growing:
            return _Growth(0, 1)
        if isinstance(node, Var):
            variable = self._variables[node.name]
            return _Growth(max(abs(variable.low), abs(variable.high or 0)))
        if is_constant(node) and not self._grows(node):
            try:
                return _Growth(abs(Fraction(constant(node))))
            except ArithmeticError:
                return _Growth(0)
        if not isinstance(node, Op) or node.operator in CONDITIONS:
            return _Growth(1)
        return self._of_operator(node.operator, node.operands[node.operator == "if" :])

    def _of_operator(self, operator: str, operands: tuple[Expr, ...]) -> _Growth:
        parts = [self._growth(operand) for operand in operands]
        offsets = [part.offset for part in parts]
        slopes = [part.slope for part in parts if part.slope is not None]
        slope = min(slopes, default=None)
        if operator in ("+", "-"):
            return _Growth(sum(offsets), slope)
        if operator in ("min", "max", "if", "abs", "neg", "floor", "ceil"):
            return _Growth(max(offsets) + (operator in ("floor", "ceil")), slope)
        if operator == "*" and len(slopes) <= 1:
            scale = math.prod(min(p.offset, 1) for p in parts if p.slope is None)
            return _Growth(math.prod(offsets), slope * scale if slope and scale else None)
        if operator == "/" and parts[1].slope is None:
            divisor = Fraction(offsets[1] or 1)
            return _Growth(
                Fraction(offsets[0], divisor if is_constant(operands[1]) else 1),
                slope and slope / divisor,
            )
        if operator == "mod" and parts[1].slope is None:
            # A few periods have to be seen.
            return _Growth(3 * offsets[1])
        if slopes:
            raise IrregularError
        return _Growth(max(offsets) ** (2 if operator == "^" else 1))


def _comparisons(node: Expr, is_condition: bool = False) -> Iterator[tuple[Expr, Expr]]:
    """The pairs of sides whose order decides what `node` is."""
    if is_condition and not (isinstance(node, Op) and node.operator in CONDITIONS):
        yield node, ZERO
    if not isinstance(node, Op):
        return
    name, operands = node.operator, node.operands
    if name in COMPARISONS or name in ("min", "max"):
        yield from combinations(operands, 2)
    elif name == "abs":
        yield operands[0], ZERO
    for place, operand in enumerate(operands):
        decides = name in ("and", "or", "not") or (name == "if" and not place)
        yield from _comparisons(operand, decides)


def _differences(rate: Expr) -> Iterator[Expr]:
    """The factors of a rate that subtract, and so may end the chain by being 0."""
    match rate:
        case Op("*", factors) | Op("/" | "^", (*factors, _)) | Op("if", (_, *factors)):
            for factor in factors:
                yield from _differences(factor)
        case Op("-", _):
            yield rate
        case Op("+", terms) if any(isinstance(t, Op) and t.operator in ("-", "neg") for t in terms):
            yield rate
