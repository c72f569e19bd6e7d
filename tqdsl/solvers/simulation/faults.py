"""The words for what stopped a replication."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NoReturn

from tqdsl.compiler.statespace.walk import Walker
from tqdsl.errors import Finding, LimitError, ModelError
from tqdsl.model.expressions.tree import ONE
from tqdsl.model.rules import Rule, RuleSystem
from tqdsl.solvers.simulation import events
from tqdsl.solvers.simulation.job_records import OUT_OF_RECORDS

# The most jobs that one replication follows at a time. Each takes 48 bytes, as does a timer.
MOST_JOBS = 200_000


class SlotsExhaustedError(Exception):
    """An unlimited queue of several kinds of job has outgrown the slots set aside for it."""


class TooManyJobsError(Exception):
    """A replication holds more than MOST_JOBS, and `station` has the most of them."""

    def __init__(self, station: str | None) -> None:
        self.station = station


def without_clocks(rules: RuleSystem) -> RuleSystem:
    """`rules` with each weight on a clock, and each speed, as a rate that a walk can check."""
    named = {rule.clock: rule for rule in rules.rules}
    speeds = [
        Rule(named[clock.name].name, ONE, clock.speed, (), place=named[clock.name].place)
        for clock in rules.clocks
        if clock.speed != ONE
    ]
    plain = (replace(rule, clock=None) for rule in rules.rules)
    return replace(rules, rules=(*plain, *speeds), clocks=())


def raise_fault(
    rules: RuleSystem, outcome: int, state: tuple[int, ...], world: Mapping[str, Any]
) -> NoReturn:
    """Raises ModelError where the model is at fault, and the errors above or LimitError."""
    if outcome == events.TIME_STANDS_STILL:
        clock = rules.clocks[world["calendar"]["clock"][1] - 1].name
        rule = next(rule for rule in rules.rules if rule.clock == clock)
        cause = f"time never passes: '{rule.name}' fires without end in one instant"
        raise ModelError(Finding(cause, "Give it a time above 0.", rule.place))
    if outcome == events.JOB_FAULT:
        assert world["pool"]["fault"] == OUT_OF_RECORDS, "the steps and the counts disagree"
        sizes = world["stages"]["size"][1:][: len(rules.stages)]
        raise TooManyJobsError(rules.stages[sizes.argmax()].station if len(sizes) else None)
    # Exact arithmetic repeats the failing step, and raises an error that explains it.
    walker = Walker(without_clocks(rules))
    try:
        if list(walker.settle(state)) == [state]:
            list(walker.steps(state))
    except LimitError as error:
        raise SlotsExhaustedError from error
    raise LimitError(
        "a count or a rate has grown past what the simulator's numbers hold. "
        "Give the buffers a capacity, or use a larger unit of time."
    )
