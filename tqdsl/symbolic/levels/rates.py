"""The rates of a chain of levels as rational functions, and the drift of a stretch."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace

from tqdsl.compiler.statespace.walk import Step, Values
from tqdsl.model.expressions.operators import OPERATORS
from tqdsl.model.expressions.tree import (
    Expr,
    Number,
    Op,
    Param,
    Var,
    apply,
    as_expr,
    constant,
)
from tqdsl.numerics.graph.reachability import closed_classes
from tqdsl.symbolic.algebra.function_field import FunctionField, NoClosedFormError
from tqdsl.symbolic.algebra.linear_systems import null_vector
from tqdsl.symbolic.algebra.polynomials import coefficients, degree, variables, whole
from tqdsl.symbolic.chain import pattern
from tqdsl.symbolic.levels.modes import Blocks
from tqdsl.symbolic.levels.structure import Axis, Ends, LongJumpError, Stretch
from tqdsl.symbolic.parameters import parameters_in
from tqdsl.symbolic.ratio import NotRationalError, Ratio

# How far inside a stretch the phases may settle, in successive attempts.
_MARGINS = (0, 2, 6, 24)


class LevelRates:
    """The explored ends of a chain. Their phases are the same from `margin` inside each stretch.

    Up to `spare` further levels are kept, so that a solution can begin that much further in.
    """

    def __init__(self, field: FunctionField, axis: Axis, most_states: int, spare: int = 0) -> None:
        self.field, margins = field, list(_MARGINS)
        while margins:
            try:
                self.ends = Ends(axis, margins[0] + spare + 2 * axis.jump + 1, most_states)
            except LongJumpError as error:
                axis = replace(axis, jump=error.args[0])
                continue
            self.axis, self.margin = axis, margins.pop(0)
            if self.ends.is_uniform(self.margin):
                return
        name = axis.variable.name
        raise NoClosedFormError(f"the other variables do not take the same values at each {name}")

    def read(self, expression: Expr, state: Values, level: Ratio | None = None) -> Ratio:
        """`expression` in `state`. With a `level`, as a function of it within a stretch."""
        field, name = self.field, self.axis.variable.name
        values = dict(zip((v.name for v in self.axis.rules.variables), state, strict=True))
        index = Param(field.names[field.index], 0)
        place = field.sizes.affine(values[name]) if level is None else index

        def decided(node: Expr) -> Expr:
            if free := parameters_in([node]):
                raise NotRationalError("if", list(free))
            return self.axis.evaluated(node, state)

        def kept(node: Expr) -> Expr:
            match node:
                case Var(other):
                    return place if other == name else Number(values[other])
                case Op("if", (condition, then, otherwise)):
                    return kept(then if constant(decided(condition)) else otherwise)
                case Op("min" | "max" as which, operands):
                    choose = min if which == "min" else max
                    return kept(choose(operands, key=lambda operand: constant(decided(operand))))
                case Op("abs", (operand,)):
                    return kept(operand) * (-1 if constant(decided(operand)) < 0 else 1)
                case Op(operator, operands) if operator == "^" or OPERATORS[operator].rational:
                    return apply(operator, *map(kept, operands))
                case Op():
                    return field.sizes.restored(decided(node))
            return field.sizes.restored(node)

        found = field.of(kept(expression))
        return found if level is None else field.at(found, level)

    def rate(self, state: Values, step: Step, level: Ratio | None = None) -> Ratio:
        share = self.field.of(self.field.sizes.restored(as_expr(step.share)))
        return self.read(self.axis.rules.rules[step.rule].rate, state, level) * share

    def states(self, stretch: Stretch) -> list[Values]:
        """Those of one level, which stands for all of the stretch."""
        return self.ends.levels[stretch.first + self.margin + self.axis.jump]

    def blocks(self, stretch: Stretch) -> Blocks:
        """The generator's blocks, as functions of the level, which is the field's index."""
        field, column = self.field, self.axis.column
        phases = {self.axis.moved(s, 0): k for k, s in enumerate(self.states(stretch))}
        blocks: dict[int, dict[tuple[int, int], Ratio]] = defaultdict(dict)
        for i, state in enumerate(self.states(stretch)):
            for step in self.ends.steps[state]:
                rate = self.rate(state, step, field.variable(field.index))
                if not field.atoms.keys().isdisjoint(variables(rate)):
                    rule = self.axis.rules.rules[step.rule].name
                    raise NoClosedFormError(f"the rate of '{rule}' is not rational in the level")
                blocks[0][i, i] = blocks[0].get((i, i), field.zero) - rate
                if not self.axis.has_stopped(step.target):
                    block = blocks[step.target[column] - state[column]]
                    j = phases[self.axis.moved(step.target, 0)]
                    block[i, j] = block.get((i, j), field.zero) + rate
        return dict(blocks)

    def loads(self, stretch: Stretch) -> Iterator[Ratio | None]:
        """The mean rise over the mean fall at far levels (Neuts), for each closed set of phases.

        None stands for infinity.
        """
        field, blocks = self.field, self.blocks(stretch)
        edges = [edge for block in blocks.values() for edge in block if edge[0] != edge[1]]
        count, class_of = closed_classes(pattern(edges, len(self.states(stretch))))
        for number in range(count):
            members = [k for k, own in enumerate(class_of) if own == number]
            moves = [
                (r, i, j, q) for r, b in blocks.items() for (i, j), q in b.items() if i in members
            ]
            balance: dict[int, dict[int, Ratio]] = defaultdict(dict)
            for _, i, j, rate in moves:
                balance[j][i] = balance[j].get(i, field.zero) + rate
            if (weights := null_vector(field, balance.values(), members)) is None:
                # The chain can stop in these phases, so it cannot drift away in them.
                continue
            rise, fall = (
                field.total(
                    weights[i] * q * field.of(abs(r)) for r, i, _, q in moves if r * sign > 0
                )
                for sign in (1, -1)
            )
            yield self._limit(rise / fall) if fall else None

    def _limit(self, ratio: Ratio) -> Ratio | None:
        top, bottom, index = whole(ratio.numerator), whole(ratio.denominator), self.field.index
        if (excess := degree(top, index) - degree(bottom, index)) != 0:
            return None if excess > 0 else self.field.zero
        return coefficients(top, index)[-1] / coefficients(bottom, index)[-1]
