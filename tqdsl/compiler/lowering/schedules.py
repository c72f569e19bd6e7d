"""The rules that advance a timetable: on clocks, or as markers for the piecewise method."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

from tqdsl.model.distributions import Deterministic
from tqdsl.model.expressions.tree import ONE, ZERO, Expr, Number, Var, equal, is_positive_constant
from tqdsl.model.network import Network, Phases
from tqdsl.model.rules import Role, Rule, Variable
from tqdsl.model.schedules import Timetable, lookup

NEXT_PERIOD = "next period"


def clocked_rules(timetable: Timetable) -> Iterator[Rule]:
    """A rule for each length, whose clock starts again with each step of that length."""
    for length in dict.fromkeys(timetable.lengths):
        fits = [Number(int(own == length)) for own in timetable.lengths]
        guard, time = lookup(timetable.step, fits) > 0, Deterministic(Number(length))
        yield Rule(
            f"{NEXT_PERIOD} after {length}",
            guard,
            ONE,
            timetable.advance,
            after=Phases.general(time),
        )


def with_period_markers(network: Network) -> Network:
    """`network` with a rule of rate 1 / length that ends each step of its timetable.

    Its chain has the states of all steps, and tells what the instant rules do as a step begins.
    Only `solvers/piecewise` can solve it, which takes those transitions at their fixed times.
    """
    if (timetable := network.timetable) is None:
        return network
    rates = [1 / Number(length) for length in timetable.lengths]
    return _marked(network, timetable, lookup(timetable.step, rates))


def with_period_jumps(network: Network) -> Network:
    """The same with a rate of 1, so that the rates of rule `NEXT_PERIOD` are probabilities."""
    return _marked(network, network.timetable, ONE) if network.timetable else network


def _marked(network: Network, timetable: Timetable, rate: Expr) -> Network:
    marker = Rule(NEXT_PERIOD, ONE, rate, timetable.advance)
    return replace(network, timetable=None, rules=(*network.rules, marker))


def ticking_rule(network: Network) -> Rule | None:
    """The rule that fires at fixed intervals whatever the state, if no other has a general time."""
    match [rule for rule in network.rules if rule.after and rule.after.law]:
        case [Rule(after=Phases(law=Deterministic()) as time) as rule] if not network.timetable:
            is_steady = rule.guard == ONE and not rule.move and is_positive_constant(time.mean)
            return rule if is_steady else None
    return None


def with_tick_markers(network: Network) -> Network:
    """As `with_period_markers`, and the same for a `ticking_rule`.

    Its interval makes two steps, since only a change of step marks a transition as a marker's.
    """
    if (tick := ticking_rule(network)) is None or tick.after is None:
        return with_period_markers(network)
    half, rate = Var(f"{tick.name}.half"), 2 / tick.after.mean
    meaning = f"the half of the interval of {tick.name}, counted from 0"
    markers = (
        Rule(NEXT_PERIOD, equal(half, 0), rate, ((half.name, ONE),)),
        Rule(tick.name, equal(half, 1), rate, (*tick.updates, (half.name, ZERO)), 0, tick.place),
    )
    return replace(
        network,
        variables=(
            *network.variables,
            Variable(half.name, 0, 1, 0, meaning=meaning, role=Role.PERIOD),
        ),
        rules=(*(rule for rule in network.rules if rule is not tick), *markers),
    )
