"""Times that are not exponential: as clocks for a simulator, or as phases for a Markov chain."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from tqdsl.compiler.lowering.rulebook import Effect, Rulebook, Tally, Urgency, change
from tqdsl.model.expressions.tree import (
    ONE,
    ZERO,
    Expr,
    apply,
    constant,
    equal,
    is_constant,
    total,
    with_values,
)
from tqdsl.model.jobs import Clock, Precedence
from tqdsl.model.network import Phases
from tqdsl.model.rules import Role, Rule


class Phase(NamedTuple):
    """The rates at which a phase leads on to the next, and at which it ends the whole time."""

    onward: Expr
    ending: Expr


class Outcome(NamedTuple):
    """What a timer does, with the probability `weight`, if `guard` holds as it runs out."""

    guard: Expr
    effect: Effect
    tallies: tuple[Tally, ...]
    weight: Expr = ONE


def is_clocked(time: Phases, clocks: bool) -> bool:
    """Whether `time` goes on a clock where `clocks` are allowed. Phases that vary never do."""
    is_drawn = time.law is not None or all(map(is_constant, time.rates))
    return clocks and time.rate is None and is_drawn


def clock_for(
    name: str, time: Phases, precedence: Precedence, speed: Expr = ONE, **fields: Any
) -> Clock:
    if time.law is None:
        return Clock(name, time, precedence, speed=speed, **fields)
    return Clock(name, time.law, precedence, speed=speed * time.speed, **fields)


def in_series(time: Phases) -> list[Phase]:
    """The same time in Coxian form, which always begins in its first phase."""
    if all(share == ZERO for share in time.initial[1:]):
        return [Phase(r * p, r * (1 - p)) for r, p in zip(time.rates, time.proceed, strict=True)]
    # The time is hyperexponential. An exponential time of rate r is one of a higher rate s, which
    # with probability 1 - r / s is followed by another of rate r.
    branches = sorted(zip(time.rates, time.initial, strict=True), key=lambda b: -constant(b[0]))
    phases: list[Phase] = []
    while branches:
        (rate, first), *slower = branches
        branches = [(other, share * (1 - other / rate)) for other, share in slower]
        proceed = total(share for _, share in branches) / (first + total(s for _, s in slower))
        if with_values(proceed) == ZERO:
            branches, proceed = [], ZERO
        phases.append(Phase(rate * proceed, rate * (1 - proceed)))
    return phases


def advancing(head: Rule, phase: int) -> Rule:
    """The heading of the rule by which the time of the rule `head` leaves `phase`."""
    return replace(head, name=f"{head.name}: phase {phase + 2}", role=Role.PHASE, target=None)


def add_timers(
    book: Rulebook,
    head: Rule,
    time: Phases,
    running: Sequence[Expr],
    effect: Effect,
    *tallies: Tally,
    outcomes: Sequence[Outcome] = (Outcome(ONE, [], ()),),
) -> None:
    """Timers in phases, the oldest first, each of which has `effect` when it runs out.

    Timer k runs while `running[k]` holds, which it does only if all older ones run. One that
    stops is dropped. A variable for each keeps the order of age, since the youngest stops first.
    """
    phases = in_series(time)
    labels = [f"[{k + 1}]" * (len(running) > 1) for k in range(len(running))]
    slots = [book.declare(head, f"phase{label}", len(phases) - 1) for label in labels]
    for k, (slot, runs) in enumerate(zip(slots, running, strict=True)):
        later = zip(slots[k:], [*slots[k + 1 :], ZERO], strict=True)
        close_up: Effect = [(place.name, value) for place, value in later]
        for index, phase in enumerate(phases):
            guard = runs & equal(slot, index)
            book.timed(advancing(head, index), guard, phase.onward, change(slot, 1))
            for way in outcomes:
                whole = effect + way.effect + close_up
                book.timed(
                    head,
                    guard & way.guard,
                    phase.ending * way.weight,
                    whole,
                    *tallies,
                    *way.tallies,
                )
        dropped = replace(head, name=f"{head.name}: dropped", role=Role.PHASE)
        book.instant(Urgency.SETTLED, [(dropped, ~runs & (slot > 0), ONE, [(slot.name, ZERO)])])


def add_unordered_timers(
    book: Rulebook, head: Rule, time: Phases, count: Expr, most: int, effect: Effect
) -> None:
    """`count` timers in phases. None is ever dropped, so they need only be counted."""
    phases = in_series(time)
    later = [book.declare(head, f"in_phase{k + 1}", most) for k in range(1, len(phases))]
    counts = [count - total(later), *later, ZERO]
    for index, phase in enumerate(phases):
        here, leaves = counts[index], change(counts[index], -1) if index else []
        moves = leaves + change(counts[index + 1], 1)
        book.timed(advancing(head, index), here > 0, phase.onward * here, moves)
        book.timed(head, here > 0, phase.ending * here, leaves + effect)


def add_delayed_rule(
    book: Rulebook, rule: Rule, time: Phases, outcomes: Sequence[Outcome] = ()
) -> None:
    """A user's rule that fires `after` this time. Rules of one name each have their own.

    Any `outcomes` stand for its updates.
    """
    taken = {*book.clocks, *(variable.owner for variable in book.variables)}
    labels = itertools.chain([rule.name], (f"{rule.name} ({k})" for k in itertools.count(2)))
    owner = next(label for label in labels if label not in taken)
    head = replace(rule, after=None, owner=owner)
    outcomes = outcomes or [Outcome(ONE, list(rule.updates), (("fired", rule.name, ""),))]
    if is_clocked(time, book.has_clocks):
        count = apply("if", rule.guard, 1, 0)
        clock = clock_for(owner, time, Precedence.RULE, count=count)
        clock = replace(clock, speed=while_needed(clock.speed, rule.guard))
        for way in outcomes:
            book.clocked(clock, head, rule.guard & way.guard, way.weight, way.effect, *way.tallies)
    else:
        add_timers(book, head, time, [rule.guard], [], outcomes=outcomes)


def while_needed(speed: Expr, needed: Expr) -> Expr:
    """`speed`, guarded if it reads the state, since it may have no value where it is not needed."""
    return speed if is_constant(speed) else apply("if", needed, speed, 0)
