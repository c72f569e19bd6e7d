"""`schedule(values, lengths)`: its checks, and the timetable of all those in a model."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING

from tqdsl.model.expressions.tree import Expr, Number, is_constant
from tqdsl.model.network import Network
from tqdsl.model.resolution.diagnostics import shown
from tqdsl.model.resolution.folding import value_of
from tqdsl.model.resolution.scope import Scope
from tqdsl.model.schedules import (
    Lengths,
    Timetable,
    common_cycle,
    lookup,
    period_of,
    periods_in,
    value_given,
)
from tqdsl.model.syntax import Call, ListOf, Node

if TYPE_CHECKING:
    from tqdsl.model.resolution.translation import Environment

# A year by the hour fits.
_MOST_STEPS = 10_000
_FORM = "Write schedule([2, 8, 5], 8), or a length for each value: schedule([2, 8], [16, 8])."


def scheduled(env: Environment, node: Call, as_mean: bool = False) -> Expr:
    """The value of a schedule, which reads the variable of its period.

    One that stands `as_mean` of a time is allowed where its values have to be constant.
    """
    if len(node.arguments) != 2:
        raise env.mistake("a schedule takes its values, and how long they last", _FORM, node)
    values = env.items(node.arguments[0])
    if not values:
        raise env.mistake("this schedule has no values", _FORM, node)
    lengths = _lengths(env, node.arguments[1], len(values))
    if len(set(values)) == 1:
        return values[0]
    if env.constant and not as_mean:
        mend = (
            "Write schedule(...) in place, as a rate, an exponential mean, or a number of servers "
            "or units. A parameter can hold its list of values."
        )
        raise env.mistake(f"{env.constant} may not change with the clock", mend, node)
    period = period_of(lengths)
    if not as_mean:
        env.check_state("a schedule", node)
    known = {**env.scope.schedules, period: lengths}.values()
    cycle = common_cycle(known)
    if max(cycle / sum(own) * len(own) for own in known) > _MOST_STEPS:
        cause = (
            f"the schedules repeat together only after a time of {shown(cycle)}, which has more "
            f"than the limit of {_MOST_STEPS:,} periods"
        )
        mend = "Use fewer periods, or lengths whose sums are simple multiples of each other."
        raise env.mistake(cause, mend, node)
    env.scope.schedules[period] = lengths
    return lookup(period, values)


def _lengths(env: Environment, node: Node, count: int) -> Lengths:
    what = "the length of a period"
    given = env.for_constant(what).items(node)
    if len(given) != count and (len(given) != 1 or isinstance(node, ListOf)):
        cause = (
            f"this schedule has {count} value{'s' * (count != 1)} "
            f"but {len(given)} length{'s' * (len(given) != 1)}"
        )
        raise env.mistake(cause, "Give one length for each value, or one number for all.", node)
    for length in given:
        env.scope.pin(length)
    lengths = tuple(value_of(length, what, env.place) for length in given)
    if (least := min(lengths)) <= 0:
        mend = "Give a time above 0, or leave that period out."
        raise env.mistake(f"{what} must be positive, but is {shown(least)}", mend, node)
    return lengths * (count // len(lengths))


def values_over_time(scope: Scope, expression: Expr) -> Iterator[Expr]:
    """The constant values that `expression` takes, if it reads one schedule's period."""
    periods = periods_in(expression) if scope.schedules else ()
    for period in periods if len(periods) == 1 else ():
        for k in range(len(scope.schedules[period])):
            if is_constant(value := value_given(expression, {period: Number(k)})):
                yield value


def with_timetable(scope: Scope, network: Network) -> Network:
    if not scope.schedules:
        return network
    timetable = Timetable.of(list(scope.schedules.values()))
    variables = (*network.variables, *timetable.variables)
    return replace(network, timetable=timetable, variables=variables)
