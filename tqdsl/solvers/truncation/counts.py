"""The counts that have no bound, and the rules with those counts held below a size."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace

from tqdsl._records import record
from tqdsl.compiler.bytecode.program import variables_in
from tqdsl.compiler.statespace.size import unlimited_stations
from tqdsl.model.events import takes_no_time
from tqdsl.model.expressions.linear import linear_terms
from tqdsl.model.expressions.operators import COMPARISONS
from tqdsl.model.expressions.tree import (
    ONE,
    ZERO,
    Expr,
    Number,
    Op,
    Reading,
    Var,
    any_of,
    constant,
    substitute,
    total,
)
from tqdsl.model.network import Network
from tqdsl.model.rules import Role, Rule, RuleSystem

_FIRST_PLACES = 8


@record
class Count:
    """The jobs at a station, or a variable, as a sum of variables. `first` is the first cut.

    The count that `is_total` adds up the stations. Long queues seldom come together, so a cut of
    their sum leaves out the far corner of the box, which is most of its states.

    Instant rules cannot be held back. So a timed rule that sets jobs out, by raising a variable
    that is `in_transit` to this count, is held as if they all came here.
    """

    name: str
    value: Expr
    first: int
    is_total: bool = False
    in_transit: Expr = ZERO

    def rise(self, rule: Rule) -> Expr:
        """What `rule` adds to the count."""
        return _rise(self.value + self.in_transit, rule)

    def oversteps(self, rule: Rule, size: int) -> Expr:
        """The condition that `rule` would raise the count past `size`."""
        rise = self.rise(rule)
        return ZERO if rule.priority else (rise > 0) & (self.value + rise > size)

    def edge(self, rules: RuleSystem, size: int) -> Expr:
        """The condition that a cut at `size` holds a rule back."""
        held = ((rule, self.oversteps(rule, size)) for rule in rules.rules)
        return any_of(r.guard & over & (r.rate > 0) for r, over in held if over != ZERO)


def _rise(value: Expr, rule: Rule) -> Expr:
    updates = dict(rule.updates)
    if updates.keys().isdisjoint(variables_in(value)):
        return ZERO
    after = substitute(value, lambda v: updates.get(v.name, v) if isinstance(v, Var) else v)
    terms = _collected(after - value)
    return Number(round(terms.get(ONE, 0))) if terms.keys() <= {ONE} else after - value


def _with_transit(network: Network, rules: RuleSystem, count: Count) -> Count:
    """`count`, with the variables from which instant rules pass jobs on to it at once."""
    queues = {name for name, station in network.stations.items() if station.is_queue}
    queues |= {move.origin for rule, move in network.moves if takes_no_time(rule)}
    passing = [
        Var(v.name)
        for v in rules.variables
        if v.role == Role.IN_TRANSIT or (v.role == Role.JOBS and v.owner in queues)
    ]
    instant = [rule for rule in rules.rules if rule.priority] if passing else []
    while True:
        raising = [rule for rule in instant if count.rise(rule) not in (ZERO, Number(-1))]
        known = set(variables_in(count.value, count.in_transit))
        drawn = (v for v in passing if any(_rise(v, rule) == Number(-1) for rule in raising))
        if not (new := [v for v in drawn if v.name not in known]):
            return count
        count = replace(count, in_transit=count.in_transit + total(new))


def has_unlimited(network: Network) -> bool:
    return bool(unlimited_stations(network)) or any(v.is_unlimited for v in network.variables)


def unlimited_counts(network: Network, rules: RuleSystem, read: Iterable[Expr]) -> list[Count]:
    """The counts to cut. Each begins beyond any level that the expressions `read` compare it to."""
    start: dict[Expr, Expr] = {Var(v.name): Number(v.start) for v in rules.variables}
    comparisons = [terms for one in read for terms in _comparisons(rules.expand(one))]

    groups = [max(source.batch) for source in network.sources if source.batch]
    groups += [s.batch.most for s in network.stations.values() if s.batch]
    groups += [sum(s.kit.parts.values()) for s in network.stations.values() if s.kit]

    def count(name: str, value: Expr, room: int = 0) -> Count:
        room += 2 * max(groups, default=0)
        at_start = int(constant(substitute(value, lambda leaf: start.get(leaf, leaf))))
        level = max((_level(terms, value) for terms in comparisons), default=0)
        return Count(name, value, max(at_start + room, level) + _FIRST_PLACES)

    stations = [
        count(name, rules.expand(Reading(name, "jobs")), network.stations[name].servers or 0)
        for name in unlimited_stations(network)
    ]
    counts = stations + [count(v.name, Var(v.name)) for v in network.variables if v.high is None]
    counts += [count(f"-{v.name}", ZERO - Var(v.name)) for v in network.variables if v.open_below]
    if len(stations) > 1:
        first = sum(one.first - _FIRST_PLACES for one in stations) + _FIRST_PLACES
        counts.append(Count("all", total(one.value for one in stations), first, is_total=True))
    return [_with_transit(network, rules, one) for one in counts]


def held_below(rules: RuleSystem, sizes: Mapping[Count, int]) -> RuleSystem:
    """`rules`, of which a timed one waits while it would raise a count past its size."""

    def held(rule: Rule) -> Rule:
        oversteps = any_of(count.oversteps(rule, size) for count, size in sizes.items())
        return rule if oversteps == ZERO else replace(rule, guard=rule.guard & ~oversteps)

    return replace(rules, rules=tuple(map(held, rules.rules)))


def _collected(expression: Expr) -> dict[Expr, float]:
    terms = defaultdict[Expr, float](float)
    for term, coefficient in linear_terms(expression):
        terms[term] += coefficient
    return {term: coefficient for term, coefficient in terms.items() if coefficient}


def _comparisons(expression: Expr) -> Iterator[dict[Expr, float]]:
    """The terms of the difference of each pair of values that `expression` compares."""
    if isinstance(expression, Op):
        if expression.operator in (*COMPARISONS, "min", "max"):
            first, *others = expression.operands
            yield from (_collected(first - other) for other in others)
        for operand in expression.operands:
            yield from _comparisons(operand)


def _level(terms: Mapping[Expr, float], count: Expr) -> int:
    """About where a comparison with these terms turns, as `count` grows."""
    own = set(variables_in(count))
    slopes = [abs(slope) for term, slope in terms.items() if own & set(variables_in(term))]
    return math.ceil(abs(terms.get(ONE, 0)) / min(slopes)) if slopes else 0
