"""Values that change with the clock, and the one timetable that all of a model's schedules share.

A schedule reads a variable that numbers its periods. The timetable cuts time wherever any of those
changes, so within one of its steps the model is an ordinary one.
"""

from __future__ import annotations

import math
from bisect import bisect_right
from collections.abc import Collection, Iterator, Mapping, Sequence
from fractions import Fraction
from itertools import accumulate, groupby, pairwise

from tqdsl._records import record
from tqdsl.model.expressions.operators import Exact, exact
from tqdsl.model.expressions.tree import (
    ZERO,
    Expr,
    Number,
    Op,
    Var,
    all_leaves,
    apply,
    is_constant,
    leaves,
)
from tqdsl.model.rules import Role, Variable

# How long each period of a schedule lasts.
Lengths = tuple[Exact, ...]

_PERIOD = "schedule.period"


def period_of(lengths: Lengths) -> Var:
    """The variable for the period, counted from 0. Schedules of the same lengths share it."""
    runs = ((length, len(list(run))) for length, run in groupby(lengths))
    return Var(f"{_PERIOD}[{', '.join(f'{n} x {t}' if n > 1 else str(t) for t, n in runs)}]")


def periods_in(expression: Expr) -> set[Var]:
    found = all_leaves(expression)
    return {leaf for leaf in found if isinstance(leaf, Var) and leaf.name.startswith(_PERIOD)}


def lookup(index: Expr, values: Sequence[Expr], first: int = 0) -> Expr:
    """`values[index - first]`, by bisection, so that a long list makes a shallow tree."""
    if len(set(values)) == 1:
        return values[0]
    half = len(values) // 2
    low, high = lookup(index, values[:half], first), lookup(index, values[half:], first + half)
    return apply("if", index < first + half, low, high)


def common_cycle(schedules: Collection[Lengths]) -> Fraction:
    """The least time after which all these schedules begin again together."""
    cycles = [Fraction(sum(lengths)) for lengths in schedules]
    multiple = math.lcm(*(cycle.numerator for cycle in cycles))
    return Fraction(multiple, math.gcd(*(cycle.denominator for cycle in cycles)))


@record
class Timetable:
    """Steps of these `lengths`, which repeat. The first of `periods` numbers the steps.

    Each of `periods` is the name of a variable, with its value in each step.
    """

    lengths: Lengths
    periods: tuple[tuple[str, tuple[int, ...]], ...]

    @staticmethod
    def of(schedules: Collection[Lengths]) -> Timetable:
        cycle = common_cycle(schedules)
        ends = {own: list(accumulate(own * int(cycle / sum(own)))) for own in schedules}
        cuts = sorted({0, *(end for own in ends.values() for end in own)})
        lengths = tuple(exact(end - start) for start, end in pairwise(cuts))
        periods = {period_of(lengths).name: tuple(range(len(lengths)))} | {
            period_of(own).name: tuple(bisect_right(times, t) % len(own) for t in cuts[:-1])
            for own, times in ends.items()
        }
        return Timetable(lengths, tuple(periods.items()))

    @property
    def step(self) -> Var:
        return Var(self.periods[0][0])

    @property
    def cycle(self) -> Exact:
        return sum(self.lengths)

    @property
    def variables(self) -> Iterator[Variable]:
        meaning = "the period of the schedule, counted from 0"
        for name, values in self.periods:
            yield Variable(name, 0, max(values), 0, meaning=meaning, role=Role.PERIOD)

    @property
    def advance(self) -> tuple[tuple[str, Expr], ...]:
        """The updates that begin the next step."""
        step, last = self.step, len(self.lengths) - 1
        others = (
            (name, lookup(step, [Number(value) for value in (*values[1:], values[0])]))
            for name, values in self.periods[1:]
        )
        return (step.name, apply("if", step < last, step + 1, ZERO)), *others

    def course_of(self, expression: Expr) -> list[tuple[Expr, Exact]] | None:
        """Each value that `expression` takes in a cycle, and for how long.

        None unless it reads a period, and nothing else of the state.
        """
        periods = periods_in(expression)
        if not periods or not all(is_constant(n) or n in periods for n in leaves(expression)):
            return None
        steps = [(self._during(k, expression), length) for k, length in enumerate(self.lengths)]
        runs = groupby(steps, key=lambda step: step[0])
        return [(value, sum(length for _, length in run)) for value, run in runs]

    def _during(self, step: int, expression: Expr) -> Expr:
        given: dict[Expr, Expr] = {Var(name): Number(values[step]) for name, values in self.periods}
        return value_given(expression, given)


def value_given(expression: Expr, given: Mapping[Expr, Expr]) -> Expr:
    """As `substitute`, but only along the branches taken, which in a `lookup` are few."""
    match expression:
        case Op("if", (condition, then, otherwise)):
            if isinstance(holds := value_given(condition, given), Number):
                return value_given(then if holds.value else otherwise, given)
            return apply("if", holds, value_given(then, given), value_given(otherwise, given))
        case Op(operator, operands):
            return apply(operator, *(value_given(operand, given) for operand in operands))
    return given.get(expression, expression)
