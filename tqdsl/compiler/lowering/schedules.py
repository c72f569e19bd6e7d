"""The rules that advance a timetable: on clocks, or as markers for the piecewise method."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

from tqdsl.model.distributions import Deterministic
from tqdsl.model.expressions.tree import ONE, Number
from tqdsl.model.network import Network, Phases
from tqdsl.model.rules import Rule
from tqdsl.model.schedules import Timetable, lookup

_NAME = "next period"


def clocked_rules(timetable: Timetable) -> Iterator[Rule]:
    """A rule for each length, whose clock starts again with each step of that length."""
    for length in dict.fromkeys(timetable.lengths):
        fits = [Number(int(own == length)) for own in timetable.lengths]
        guard, time = lookup(timetable.step, fits) > 0, Deterministic(Number(length))
        yield Rule(
            f"{_NAME} after {length}", guard, ONE, timetable.advance, after=Phases.general(time)
        )


def with_period_markers(network: Network) -> Network:
    """`network` with a rule of rate 1 / length that ends each step of its timetable.

    Its chain has the states of all steps, and tells what the instant rules do as a step begins.
    Only `solvers/piecewise` can solve it, which takes those transitions at their fixed times.
    """
    if (timetable := network.timetable) is None:
        return network
    rate = lookup(timetable.step, [1 / Number(length) for length in timetable.lengths])
    marker = Rule(_NAME, ONE, rate, timetable.advance)
    return replace(network, timetable=None, rules=(*network.rules, marker))
