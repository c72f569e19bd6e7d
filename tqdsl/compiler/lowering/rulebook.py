"""The rulebook that collects lowered rules, and the parts from which they are made."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from enum import IntEnum
from functools import partial
from typing import NamedTuple

from tqdsl.model.expressions.tree import ONE, ZERO, Expr, Number, Op, Var, apply, total
from tqdsl.model.jobs import Clock, Firings, Step
from tqdsl.model.network import Link, Source, Station
from tqdsl.model.rules import Role, Rule, Variable

# For each variable, a number to add to it or an expression to give it; and the steps of jobs.
Effect = list[tuple[str, int | Expr] | Step]

# What a rule counts towards: the kind of event, the station or source, and the class.
Tally = tuple[str, str, str]

# One of several instant rules of equal priority: its heading, guard, weight and effect.
Branch = tuple[Rule, Expr, Expr, Effect]


class Balance(NamedTuple):
    """This `share` of the `inflow`, less the `outflow`, is the rate at which the `stock` grows."""

    inflow: Expr
    outflow: Expr
    stock: Expr
    share: Expr = ONE


def passing(tally: Tally) -> Firings:
    """The rate of the instant rules that count towards `tally`. See `instant_flows.py`."""
    return Firings(("instant", *tally))


def is_passing(leaf: Expr) -> bool:
    return isinstance(leaf, Firings) and leaf.event[0] == "instant"


class Urgency(IntEnum):
    """The priority of instant rules. A higher one fires first.

    Blocked jobs claim room before a saturated source does, and a free server chooses only when
    every job that can join its queue has. What waits until all is SETTLED comes after the user's
    own instant rules, and all the rest before them. Nothing comes between the jobs of a GROUP.
    """

    SETTLED = -1
    LAST = 0
    PREEMPT = 1
    START = 2
    DRAW = 3
    RELEASE = 4
    GROUP = 5


def change(count: Expr, by: int) -> Effect:
    """The effect that changes `count`. A count derived from other variables follows by itself."""
    return [(count.name, by)] if isinstance(count, Var) else []


def for_class(job_class: str, several: bool) -> str:
    """The end of a rule's name that tells the classes apart."""
    return f" for {job_class}" if several and job_class else ""


def heading(
    owner: Station | Source, role: str, words: str, about: Link | str | None, several: bool
) -> Rule:
    """An empty rule with its name, owner and role, for the rulebook to complete.

    It is `about` a link, a class or neither. Its name tells the class where there are `several`.
    """
    target = None
    if isinstance(about, Link):
        words, target, about = f"{words} {about.end}", about.target, about.job_class
    name = f"{owner.name} {words}{for_class(about or '', several)}"
    return Rule(name, ONE, ONE, (), 0, owner.place, owner.name, role, about, target)


class Rulebook:
    """Collects the rules of a network, and the rate of each kind of event.

    Unless it `has_clocks`, the rules have to make a Markov chain.
    """

    def __init__(self, has_clocks: bool) -> None:
        self.has_clocks = has_clocks
        self.variables: list[Variable] = []
        self._timed: list[Rule] = []
        self._instant: list[tuple[Urgency, list[Rule]]] = []
        self._flows: dict[Tally, list[Expr]] = defaultdict(list)
        self.clocks: dict[str, Clock] = {}
        self.passages: list[tuple[Firings, ...]] = []
        self.balances: list[Balance] = []
        # Puts the readings of an expression in terms of the variables.
        self.expand: Callable[[Expr], Expr] = lambda expression: expression
        # Adds to a rule the updates of the user's rules that fire with it.
        self.with_events: Callable[[Rule], Rule] = lambda rule: rule

    def timed(self, head: Rule, guard: Expr, rate: Expr, effect: Effect, *tallies: Tally) -> None:
        """Add a timed rule, whose rate counts towards each of the `tallies`."""
        if ZERO in (guard, rate):
            return
        self._timed.append(completed(head, guard, rate, effect))
        self.count(guard, rate, *tallies)

    def count(self, guard: Expr, rate: Expr, *tallies: Tally) -> None:
        """Count events towards the `tallies`. Those that change nothing need no rule."""
        for tally in tallies:
            self._flows[tally].append(apply("if", guard, rate, 0))

    def counting(self, head: Rule, *tallies: Tally) -> Rule:
        """The heading of an instant rule whose firings count towards each of the `tallies`."""
        self.passages.append(counts := tuple(map(passing, tallies)))
        for tally, firings in zip(tallies, counts, strict=True):
            if firings not in self._flows[tally]:
                self._flows[tally].append(firings)
        return replace(head, counts=counts)

    def clocked(
        self, clock: Clock, head: Rule, guard: Expr, weight: Expr, effect: Effect, *tallies: Tally
    ) -> None:
        """Add a rule on `clock`, whose firings count towards each of the `tallies`."""
        if ZERO in (guard, weight):
            return
        self.clocks[clock.name] = clock
        head = replace(head, clock=clock.name, counts=tuple(map(Firings, tallies)))
        self._timed.append(completed(head, guard, weight, effect))
        for tally, firings in zip(tallies, head.counts, strict=True):
            if firings not in self._flows[tally]:
                self._flows[tally].append(firings)

    def on(self, clock: Clock | None) -> Callable[..., None]:
        """`clocked` for this clock; without one, `timed`."""
        return partial(self.clocked, clock) if clock else self.timed

    def declare(self, head: Rule, label: str, high: int) -> Var:
        """A new variable, from 0 to `high`, for the phases of the time of the rule `head`."""
        name = ".".join(filter(None, (head.owner, head.role, label)))
        meaning = f"the progress of the time until '{head.name}'"
        self.variables.append(
            Variable(name, 0, high, 0, meaning=meaning, owner=head.owner, role=Role.PHASE)
        )
        return Var(name)

    def instant(self, urgency: Urgency, branches: Iterable[Branch]) -> None:
        """Add instant rules of one priority, among which one is drawn by weight.

        Rules of the same urgency that were added before have a higher priority.
        """
        rules = [
            completed(head, guard, weight, effect)
            for head, guard, weight, effect in branches
            if ZERO not in (guard, weight)
        ]
        if rules:
            self._instant.append((urgency, rules))

    def flow(self, *tallies: Tally) -> Expr:
        """The total rate of these kinds of event, as a function of the state."""
        return total(term for tally in tallies for term in self._flows.get(tally, ()))

    def rules(self, own: Sequence[Rule]) -> list[Rule]:
        """All rules, followed by the user's `own`, with priorities that fit together."""
        last = [replace(r, priority=1) for u, rules in self._instant if u < 0 for r in rules]
        if last:
            own = [replace(r, priority=r.priority + 1) if r.priority else r for r in own]
        above = max((rule.priority for rule in (*own, *last)), default=0)
        groups = sorted((g for g in self._instant if g[0] >= 0), key=lambda group: -group[0])
        instant = [
            replace(rule, priority=above + len(groups) - rank)
            for rank, (_, rules) in enumerate(groups)
            for rule in rules
        ]
        return [*self._timed, *instant, *own, *last]


def updates_of(effect: Effect) -> tuple[tuple[str, Expr], ...]:
    values: dict[str, Expr] = {}
    for name, amount in (part for part in effect if not isinstance(part, Step)):
        before = values.get(name, Var(name))
        values[name] = amount if isinstance(amount, Expr) else _plus(before, amount)
    return tuple((name, value) for name, value in values.items() if value != Var(name))


def _plus(value: Expr, amount: int) -> Expr:
    """One sum, however many jobs a rule adds one by one."""
    match value:
        case Op("+", (Var() as variable, Number(int(earlier)))):
            return variable + Number(earlier + amount)
    return value + Number(amount)


def completed(head: Rule, guard: Expr, rate: Expr, effect: Effect) -> Rule:
    steps = tuple(part for part in effect if isinstance(part, Step))
    return replace(head, guard=guard, rate=rate, updates=updates_of(effect), steps=steps)
