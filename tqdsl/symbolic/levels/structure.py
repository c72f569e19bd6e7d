"""The levels of a chain: single ones, and long stretches in which the rules act alike.

Interval arithmetic proves where the stretches are. Only their ends are explored: if the levels on
both sides of the gap have the same phases, then by induction so has each level between them.
"""

from __future__ import annotations

import bisect
import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations
from typing import NamedTuple

from tqdsl.compiler.statespace.walk import Step, Values, Walker
from tqdsl.errors import LimitError
from tqdsl.model.expressions.intervals import Box
from tqdsl.model.expressions.linear import linear_terms
from tqdsl.model.expressions.operators import OPERATORS
from tqdsl.model.expressions.tree import ZERO, Expr, Number, Op, Var, constant, equal, substitute
from tqdsl.model.resolution.diagnostics import listed
from tqdsl.model.rules import Rule, RuleSystem, Variable
from tqdsl.numerics.graph.reachability import closed_classes
from tqdsl.symbolic.algebra.function_field import NoClosedFormError
from tqdsl.symbolic.algebra.sizes import NEAR, Sizes
from tqdsl.symbolic.chain import pattern

_FARTHEST = 10**18
_LONGEST_JUMP = 40


class Stretch(NamedTuple):
    """The levels from `first` to `last`, which is None if they have no end."""

    first: int
    last: int | None

    def inside(self, margin: int) -> Stretch:
        return Stretch(self.first + margin, None if self.last is None else self.last - margin)

    def holds(self, level: int) -> bool:
        return self.first <= level and (self.last is None or level <= self.last)


class LongJumpError(Exception):
    """A rule changes the level by more than was assumed. The argument is that jump."""


def large_variables(rules: RuleSystem, sizes: Sizes) -> list[Variable]:
    """Those that are unlimited, or whose range follows a size."""
    return [v for v in rules.variables if v.high is None or sizes.split(v.high - v.low)[0]]


def with_one_count(rules: RuleSystem, sizes: Sizes) -> tuple[RuleSystem, dict[Expr, Expr]]:
    """The rules without a large variable that is a constant less another, and its value."""
    large = large_variables(rules, sizes)
    for kept, other in combinations(large, 2):
        if all(_conserves(rule, kept.name, other.name) for rule in rules.rules):
            value = kept.start + other.start - Var(kept.name)
            return _without(rules, other, value), {Var(other.name): value}
    return rules, {}


def _conserves(rule: Rule, one: str, other: str) -> bool:
    updates, change = dict(rule.updates), defaultdict[Expr, float](float)
    for name in (one, other):
        for term, factor in linear_terms(updates.get(name, Var(name)) - Var(name)):
            change[term] += factor
    return not any(change.values())


def _without(rules: RuleSystem, gone: Variable, value: Expr) -> RuleSystem:
    def rewritten(expression: Expr) -> Expr:
        return substitute(expression, lambda leaf: value if leaf == Var(gone.name) else leaf)

    shorter = (
        replace(rule, updates=tuple(u for u in rule.updates if u[0] != gone.name))
        for rule in rules.rules
    )
    variables = tuple(v for v in rules.variables if v is not gone)
    return RuleSystem(variables, tuple(rule.rewritten(rewritten) for rule in shorter))


@dataclass(frozen=True, eq=False)
class Axis:
    """The variable in `column` numbers the levels, and no step changes it by more than `jump`.

    Within a stretch each of the `rewards` is one rational function of the level, as each rate is.
    A chain that has a `stop` is followed from its start only until that holds.
    """

    rules: RuleSystem
    column: int
    rewards: Sequence[Expr]
    stop: Expr | None = None
    jump: int = 1

    @staticmethod
    def of(rules: RuleSystem, sizes: Sizes, rewards: Sequence[Expr], stop: Expr | None) -> Axis:
        large = large_variables(rules, sizes)
        if queue := next((v for v in rules.variables if v.provisional), None):
            raise NoClosedFormError(
                f"the order of the jobs of several kinds at {queue.owner} matters"
            )
        if len(large) > 1:
            raise NoClosedFormError(
                f"{listed(v.name for v in large)} are each unlimited or bounded by a symbol, and a "
                "chain of levels has one such count"
            )
        widest = max(rules.variables, key=lambda v: math.inf if v.high is None else v.high - v.low)
        if stop is not None:
            rewards = [*rewards, stop, equal(Var(widest.name), widest.start)]
        return Axis(rules, rules.variables.index(widest), rewards, stop)

    @property
    def variable(self) -> Variable:
        return self.rules.variables[self.column]

    def moved(self, state: Values, level: int) -> Values:
        return (*state[: self.column], level, *state[self.column + 1 :])

    def evaluated(self, expression: Expr, state: Values) -> Expr:
        values = {Var(v.name): Number(n) for v, n in zip(self.rules.variables, state, strict=True)}
        return substitute(expression, lambda n: values[n] if isinstance(n, Var) else n)

    def has_stopped(self, state: Values) -> bool:
        return self.stop is not None and bool(constant(self.evaluated(self.stop, state)))

    @cached_property
    def stretches(self) -> list[Stretch]:
        found: list[Stretch] = []
        top = _FARTHEST if self.variable.high is None else self.variable.high
        first = singles_from = self.variable.low
        while first + NEAR <= top:
            if (obstacle := self._obstacle(first, first + NEAR)) is None:
                if self.variable.high is None and self._obstacle(first, math.inf) is None:
                    return [*found, Stretch(first, None)]
                lasts = range(first + NEAR, top + 1)
                end = bisect.bisect(lasts, False, key=lambda n: bool(self._obstacle(first, n)))
                found.append(Stretch(first, lasts[end - 1]))
                first = singles_from = lasts[end - 1] + 1
            elif (first := first + 1) > singles_from + NEAR + 2 * self.jump:
                raise NoClosedFormError(
                    f"{obstacle} depends on {self.variable.name} in a way that does not settle "
                    "into a rational function and steps of a fixed length"
                )
        return found

    def _obstacle(self, first: int, last: float) -> str | None:
        """What is not proved to act alike at these levels and those a step away, if anything."""
        ranges = {
            v.name: (v.low, math.inf if v.high is None else v.high) for v in self.rules.variables
        }
        level = {self.variable.name: (first - self.jump, last + self.jump)}
        box = Box(ranges | level, self.variable.name)
        for rule in self._reading:
            if not self._is_regular(rule, box):
                return f"rule '{rule.name}'"
        return None if all(_is_smooth(reward, box) for reward in self.rewards) else "the figure"

    @cached_property
    def _reading(self) -> list[Rule]:
        name = self.variable.name
        return [r for r in self.rules.rules if name in dict(r.updates) or Var(name) in r.leaves()]

    def _is_regular(self, rule: Rule, box: Box) -> bool:
        if (guard := box.simplified(rule.guard)) == ZERO:
            return True
        rate = box.simplified(rule.rate)
        if box.reads_level(guard) or (box.reads_level(rate) and rule.priority):
            return False
        moves = {name: box.simplified(value) for name, value in rule.updates}
        shifts = box.shifts(moves.pop(self.variable.name, Var(self.variable.name)))
        steady = box.keeps_sign(rate) and _is_smooth(rule.rate, box)
        return shifts and steady and not any(map(box.reads_level, moves.values()))


def _is_smooth(expression: Expr, box: Box, simplified: bool = False) -> bool:
    """Whether each choice in `expression` has one outcome at all the levels of `box`."""
    if not isinstance(expression, Op) or not box.reads_level(expression):
        return True
    operands = expression.operands
    if expression.operator == "if":
        if box.reads_level(condition := box.simplified(operands[0])):
            return False
        operands = operands[2:] if condition == ZERO else operands[1:]
    elif expression.operator != "^" and not OPERATORS[expression.operator].rational:
        return not simplified and _is_smooth(box.simplified(expression), box, True)
    return all(_is_smooth(operand, box, simplified) for operand in operands)


class Ends:
    """The states at the single levels, and within `margin` of the ends of a stretch.

    `levels` has those that recur, or all that come before the stop.
    Raises LongJumpError, and NoClosedFormError if there are several closed classes.
    """

    def __init__(self, axis: Axis, margin: int, most_states: int) -> None:
        self.axis, self._gaps = axis, [s.inside(margin) for s in axis.stretches]
        self.steps: dict[Values, list[Step]] = {}
        self._explore(most_states)
        self.levels: dict[int, list[Values]] = defaultdict(list)
        for state in sorted(self._recurrent()):
            self.levels[state[axis.column]].append(state)
        self.stretches = [s for s, g in self._with_gaps() if self.levels.get(g.first - 1)]

    def phases(self, level: int) -> list[Values]:
        """The states of a level, with 0 in the place of the level."""
        return [self.axis.moved(state, 0) for state in self.levels.get(level, ())]

    def is_uniform(self, margin: int) -> bool:
        """Whether each stretch has the same phases at all levels from `margin` inside its ends."""
        for stretch, gap in self._with_gaps():
            first, last = stretch.inside(margin)
            upper = () if last is None or gap.last is None else range(gap.last + 1, last + 1)
            if len({tuple(self.phases(n)) for n in (*range(first, gap.first), *upper)}) > 1:
                return False
        return True

    def _with_gaps(self) -> Iterator[tuple[Stretch, Stretch]]:
        return zip(self.axis.stretches, self._gaps, strict=True)

    def _explore(self, most_states: int) -> None:
        walker, column = Walker(self.axis.rules, symbolic=True), self.axis.column
        self.start = walker.start()
        pending = [self._kept(state, state[column] - 1) for state in self.start]
        while pending:
            if (state := pending.pop()) in self.steps or self.axis.has_stopped(state):
                continue
            self.steps[state] = [step for step in walker.steps(state) if step.target != state]
            for step in self.steps[state]:
                if (jump := abs(step.target[column] - state[column])) > self.axis.jump:
                    raise self._too_far(jump, step)
                pending.append(self._kept(step.target, state[column]))
            if len(self.steps) > most_states:
                raise LimitError(
                    f"the levels that differ have more than {most_states:,} states, the limit "
                    "that --max-states sets. Make the rest of the model smaller."
                )

    def _too_far(self, jump: int, step: Step) -> Exception:
        if jump <= _LONGEST_JUMP:
            return LongJumpError(jump)
        rule, name = self.axis.rules.rules[step.rule].name, self.axis.variable.name
        return NoClosedFormError(f"rule '{rule}' changes {name} by more than {_LONGEST_JUMP}")

    def _kept(self, state: Values, origin: int) -> Values:
        """`state`, or the one that stands for it on the other side of a gap."""
        level = state[self.axis.column]
        for gap in self._gaps:
            if gap.holds(level):
                if gap.last is None:
                    return self.axis.moved(state, gap.first - 1)
                depth = min(level - gap.first, gap.last - level, self.axis.jump)
                rising = origin < gap.first or origin <= min(level, gap.last)
                return self.axis.moved(
                    state, gap.last + 1 + depth if rising else gap.first - 1 - depth
                )
        return state

    def _recurrent(self) -> Iterable[Values]:
        numbers = {state: number for number, state in enumerate(self.steps)}
        end, stops = len(numbers), self.axis.stop is not None
        edges = (
            (numbers[state], numbers.get(self._kept(step.target, state[self.axis.column]), end))
            for state, steps in self.steps.items()
            for step in steps
        )
        count, class_of = closed_classes(pattern(edges, end + stops))
        if stops:
            if count > 1:
                raise NoClosedFormError("what it waits for may never happen")
            return numbers
        if count > 1:
            raise NoClosedFormError(
                "the chain has several closed classes, as when it can deadlock in several ways"
            )
        return (state for state, number in numbers.items() if class_of[number] == 0)
