"""The variable that numbers the levels, and the ranges of levels with the same transitions."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Iterator
from functools import cached_property

from tqdsl._records import record
from tqdsl.compiler.bytecode.program import variables_in
from tqdsl.model.expressions.intervals import Box, Interval
from tqdsl.model.expressions.tree import ZERO, Expr
from tqdsl.model.rules import Rule, RuleSystem, Variable

# No model can name a larger number of jobs, and floats still count exactly up to here.
MAX_LEVEL = 10**15

# The first level and the last, which is infinite where there is none.
LevelRange = tuple[int, float]


@record(eq=False)
class LevelAxis:
    """The division of the states into levels by the variable in `column`.

    Level k holds the states in which that variable is k strides, rounded down, above its lowest
    value. If the stride is as long as the longest jump, the chain moves only between adjacent
    levels, as a QBD must.
    """

    rules: RuleSystem
    column: int
    stride: int = 1

    @property
    def variable(self) -> Variable:
        return self.rules.variables[self.column]

    @property
    def top(self) -> float:
        return math.inf if self.variable.high is None else self.level_of(self.variable.high)

    @cached_property
    def names(self) -> tuple[str, ...]:
        return tuple(variable.name for variable in self.rules.variables)

    def level_of(self, value: int) -> int:
        return (value - self.variable.low) // self.stride

    def box(self, first: int, last: float) -> Box:
        """The range of each variable in the levels `first` to `last`, for interval arithmetic."""
        low = self.variable.low
        values = (low + first * self.stride, low + (last + 1) * self.stride - 1)
        return Box(self._ranges | {self.variable.name: values}, self.variable.name)

    def varying_rates(self, first: int, last: float) -> dict[int, Expr]:
        """The rates that depend on the level from `first` to `last`, by their rule's number."""
        box = self.box(first, last)
        rates = {
            number: box.simplified(rule.rate)
            for number, rule in self._level_rules.items()
            if box.reads_level(rule.rate) and box.simplified(rule.guard) != ZERO
        }
        return {number: rate for number, rate in rates.items() if box.reads_level(rate)}

    def irregular_rule(self, first: int, last: float) -> Rule | None:
        """A rule that is not proved to make the same transitions at each of these levels, if any.

        The adjacent levels count too, since the instant rules act there.
        """
        box = self.box(first - 1, last + 1)
        return next((r for r in self._level_rules.values() if not self._is_regular(r, box)), None)

    def level_ranges(self, shortest: int, starts: Collection[int]) -> Iterator[LevelRange]:
        """All the levels in order: single ones, and ranges in which only rates can differ.

        No range holds one of `starts`. If a range ends in levels with equal rates, those are
        split off as a range of their own.
        """
        high = self.variable.high
        top_is_whole = high is None or self.level_of(high + 1) > self.top
        ceiling, first = self.top - (1 if top_is_whole else 2), 0
        while first <= self.top:
            limit = min([ceiling, *(start - 1 for start in starts if start >= first)])
            last = first + shortest - 1
            if not first or last > limit or self.irregular_rule(first, last):
                yield first, first
                first += 1
                continue
            end = last_true(lambda n, a=first: not self.irregular_rule(a, n), last, limit)  # type: ignore[misc]
            yield from self._split_by_rates(first, end)
            if end == math.inf:
                return
            first = int(end) + 1

    def _split_by_rates(self, first: int, last: float) -> Iterator[LevelRange]:
        start = int(min(last, 2 * MAX_LEVEL))
        if self.varying_rates(first, last) and not self.varying_rates(start, last):
            split = -int(last_true(lambda n: not self.varying_rates(-int(n), last), -start, -first))
            yield first, split - 1
            first = split
        yield first, last

    def _is_regular(self, rule: Rule, box: Box) -> bool:
        guard = box.simplified(rule.guard)
        if guard == ZERO:
            return True
        rate = box.simplified(rule.rate)
        steady = not box.reads_level(rate) if rule.priority else box.keeps_sign(rate)
        updates = ((name, box.simplified(value)) for name, value in rule.updates)
        return (steady and not box.reads_level(guard)) and all(
            box.shifts(value) if name == self.variable.name else not box.reads_level(value)
            for name, value in updates
        )

    @cached_property
    def _ranges(self) -> dict[str, Interval]:
        variables = self.rules.variables
        return {v.name: (v.low, math.inf if v.high is None else v.high) for v in variables}

    @cached_property
    def _level_rules(self) -> dict[int, Rule]:
        """The rules that read or set the level."""
        name = self.variable.name
        return {
            number: rule
            for number, rule in enumerate(self.rules.rules)
            if name in (updates := dict(rule.updates))
            or name in variables_in(rule.guard, rule.rate, *updates.values())
        }


def last_true(predicate: Callable[[float], bool], known: int, limit: float) -> float:
    """The last number up to `limit` that satisfies `predicate`, by bisection from `known`."""
    for guess in (limit, limit - 1):
        if guess <= known or predicate(guess):
            return max(guess, known)
    failing = int(min(limit - 1, 4 * MAX_LEVEL))
    while failing - known > 1:
        middle = (known + failing) // 2
        known, failing = (middle, failing) if predicate(middle) else (known, middle)
    return known
