"""Jobs that set out in the same instant: a source's group, or a batch that is finished.

Instant rules send them on one by one, so each is routed as a single job would be. An instant rule
has no rate, so the flows are counted on the rule that sets the jobs out, by their expected numbers.
Where those have too many terms, the instant rules count their firings.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple

from tqdsl.compiler.bytecode.program import variables_in
from tqdsl.compiler.lowering.rulebook import Effect, Rulebook, Tally, Urgency, completed
from tqdsl.model.expressions.tree import (
    ONE,
    ZERO,
    Expr,
    Number,
    Var,
    apply,
    is_constant,
    substitute,
    total,
)
from tqdsl.model.jobs import Clock
from tqdsl.model.network import POOLING, Link, Network
from tqdsl.model.rules import Rule

if TYPE_CHECKING:
    from tqdsl.compiler.lowering.blocking import BlockingState

# A flow that follows the jobs one by one has a term for each way in which they can go.
_MOST_PATHS = 3_000

Counted = tuple[Tally, ...]


class _TooManyPathsError(Exception):
    """The jobs can go on in more than _MOST_PATHS ways."""


class Way(NamedTuple):
    """What can become of one job that sets out. A part that joins nothing yet has no `link`."""

    head: Rule
    guard: Expr
    weight: Expr
    effect: Effect
    tallies: Counted
    link: Link | None
    is_refusal: bool = False


class OneByOne:
    """The `ways` of the jobs of each class, from one source or station."""

    def __init__(
        self,
        network: Network,
        blocking: BlockingState,
        book: Rulebook,
        ways: Mapping[str, Sequence[Way]],
    ) -> None:
        self._network, self._blocking, self._book = network, blocking, book
        # Only a flow balance reads how many jobs are sent to a station.
        balanced = blocking.balances.stations

        def needed(way: Way) -> Way:
            kept = (t for t in way.tallies if t[0] != "sent" or t[1] in balanced)
            return way._replace(tallies=tuple(kept))

        self._ways = {name: [*map(needed, own)] for name, own in ways.items()}
        self._starts: list[tuple[Way, Mapping[str, int], Clock | None]] = []

    def set_out(self, start: Way, jobs: Mapping[str, int], clock: Clock | None) -> None:
        """Note the timed rule `start`, which sets out so many `jobs` of each class."""
        self._starts.append((start, jobs, clock))

    def add_rules(self, left: Mapping[str, Expr]) -> None:
        """Add those rules, and the instant ones for the jobs that are `left`. They go by lot."""
        ways, several = self._ways, len(left) > 1
        try:
            expected = [self._expected(start, jobs) for start, jobs, _ in self._starts]
        except _TooManyPathsError:
            expected = [self._served(jobs) for _, jobs, _ in self._starts]
            ways = {name: [*map(self._counting, own)] for name, own in ways.items()}
        for (start, jobs, clock), means in zip(self._starts, expected, strict=True):
            self._add_start(start, sum(jobs.values()), clock, means)
        branches = [
            (w.head, (count > 0) & w.guard, w.weight * (count if several else ONE), w.effect)
            for name, count in left.items()
            for w in ways[name]
        ]
        self._book.instant(Urgency.GROUP, branches)

    def _add_start(
        self, start: Way, size: int, clock: Clock | None, means: Mapping[Counted, Expr]
    ) -> None:
        book = self._book
        if clock is None:
            book.timed(start.head, start.guard, start.weight, start.effect)
        for tallies, count in means.items():
            if clock is None:
                book.count(start.guard, start.weight * count, *tallies)
            else:
                # Firings are counted whole, so the lot credits all the jobs to one kind of event.
                weight = start.weight * count / size
                book.clocked(clock, start.head, start.guard, weight, start.effect, *tallies * size)

    def _served(self, jobs: Mapping[str, int]) -> dict[Counted, Expr]:
        """What the jobs count towards whichever way they go."""
        sure = ((self._ways[name][0].tallies, count) for name, count in jobs.items())
        return {tuple(t for t in own if t[0] == "served"): Number(count) for own, count in sure}

    def _counting(self, way: Way) -> Way:
        tallies = (tally for tally in way.tallies if tally[0] != "served")
        return way._replace(head=self._book.counting(way.head, *tallies))

    def _expected(self, start: Way, jobs: Mapping[str, int]) -> dict[Counted, Expr]:
        """The mean number of the jobs that count towards each set of tallies."""
        terms: dict[Counted, list[Expr]] = defaultdict(list)
        ways = [way for name in jobs for way in self._ways[name]]
        if all(len({way.tallies for way in self._ways[name]}) == 1 for name in jobs):
            found = [(self._ways[name][0], Number(count)) for name, count in jobs.items()]
            return {way.tallies: count for way, count in found}
        if self._go_independently(ways):
            means = [self._binomial(w, n) for name, n in jobs.items() for w in self._ways[name]]
        elif len(jobs) == 1 and self._fill_one_pool(ways):
            means = self._pooled(ways, sum(jobs.values()))
        else:
            means = self._path_by_path(start, jobs)
        for way, mean in zip(ways, means, strict=True):
            terms[way.tallies].append(mean)
        return {tallies: total(parts) for tallies, parts in terms.items()}

    def _loses(self, link: Link) -> bool:
        is_held = link.origin in self._network.stations and link.blocking != "loss"
        return self._network.can_refuse(link) and not is_held

    def _share_no_room(self, links: Sequence[Link], rivals: Sequence[Link]) -> bool:
        needs = {link: set(self._blocking.needs(link)) for link in (*links, *rivals)}
        return all(needs[a].isdisjoint(needs[b]) for a in links for b in rivals if a != b)

    def _go_independently(self, ways: Sequence[Way]) -> bool:
        links = list(dict.fromkeys(way.link for way in ways if way.link))
        if any(k.policy or k.joins or not is_constant(k.probability) for k in links):
            return False
        return self._share_no_room(list(filter(self._loses, links)), links)

    def _binomial(self, way: Way, size: int) -> Expr:
        assert way.link is not None
        chance, places = way.link.probability, self._blocking.places(way.link)
        if places is None or not self._loses(way.link):
            return ZERO if way.is_refusal else chance * size

        def share(n: int) -> Expr:
            if chance == ONE:
                return ONE
            return math.comb(size, n) * apply("^", chance, n) * _power(1 - chance, size - n)

        def count(n: int) -> Expr:
            return apply("max", n - places, 0) if way.is_refusal else apply("min", n, places)

        return total(share(n) * count(n) for n in range(size if chance == ONE else 1, size + 1))

    def _fill_one_pool(self, ways: Sequence[Way]) -> bool:
        links = list(dict.fromkeys(way.link for way in ways if way.link))
        if not all(k.policy in POOLING and not k.joins and self._loses(k) for k in links):
            return False
        is_alike = len({way.tallies for way in ways if not way.is_refusal}) == 1
        return is_alike and self._share_no_room(links, links)

    def _pooled(self, ways: Sequence[Way], size: int) -> list[Expr]:
        """No job is refused until all the stations are full."""
        moves = [way.link for way in ways if way.link and not way.is_refusal]
        places = total(self._blocking.places(link) or ZERO for link in moves)
        refused, moved = apply("max", size - places, 0), apply("min", size, places) / len(moves)
        return [refused * way.weight if way.is_refusal else moved for way in ways]

    def _path_by_path(self, start: Way, jobs: Mapping[str, int]) -> list[Expr]:
        owners = [name for name in jobs for _ in self._ways[name]]
        ways = [way for name in jobs for way in self._ways[name]]
        chances = [self._book.expand(apply("if", way.guard, way.weight, 0)) for way in ways]
        read = set(variables_in(*chances))

        def felt(way: Way) -> tuple[tuple[str, Expr], ...]:
            rule = self._book.with_events(completed(way.head, ONE, ONE, way.effect))
            return tuple((n, self._book.expand(value)) for n, value in rule.updates if n in read)

        means: list[list[Expr]] = [[] for _ in ways]
        paths: list[tuple[Expr, dict[str, Expr], dict[str, int]]]
        paths = [(ONE, dict(felt(start)), dict(jobs))]
        for reached, values, left in paths:
            onward: dict[tuple[str, tuple[tuple[str, Expr], ...]], list[Expr]] = defaultdict(list)
            for name, way, chance, terms in zip(owners, ways, chances, means, strict=True):
                here = _given(chance, values) * left[name] / sum(left.values())
                terms.append(reached * here)
                if here != ZERO and sum(left.values()) > 1:
                    onward[name, felt(way)].append(here)
            for (name, updates), parts in onward.items():
                after = values | {key: _given(value, values) for key, value in updates}
                share = ONE if len(onward) == 1 else total(parts)
                paths.append((reached * share, after, left | {name: left[name] - 1}))
            if len(paths) > _MOST_PATHS:
                raise _TooManyPathsError
        return [total(terms) for terms in means]


def _power(base: Expr, exponent: int) -> Expr:
    return apply("^", base, exponent) if exponent else ONE


def _given(expression: Expr, values: Mapping[str, Expr]) -> Expr:
    return substitute(expression, lambda v: values.get(v.name, v) if isinstance(v, Var) else v)
