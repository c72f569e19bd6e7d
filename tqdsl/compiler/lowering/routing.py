"""Which link a job picks: by probabilities, which may read the state, or by a routing policy."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from fractions import Fraction
from typing import NamedTuple

from tqdsl.compiler.lowering.rulebook import Effect, Rulebook, Tally, for_class
from tqdsl.compiler.lowering.servers import Servers
from tqdsl.model.expressions.tree import (
    ONE,
    ZERO,
    Expr,
    Number,
    Var,
    all_of,
    any_of,
    apply,
    equal,
    is_constant,
    total,
    with_values,
)
from tqdsl.model.network import POOLING, Link, Network
from tqdsl.model.rules import Fault, Role, Rule, Variable

# A sum of probabilities may miss 1 by this much, since most evaluators round.
_ROUNDING = Fraction(1, 10**11)


class Pick(NamedTuple):
    """Where `guard` holds, a job picks a link with the probability `weight`, and to this effect."""

    guard: Expr
    weight: Expr
    effect: Effect


def tallies(link: Link) -> list[Tally]:
    """What a job counts towards as it takes `link`, or finishes and waits to take it."""
    if link.sink:
        return [("sunk", link.sink, link.job_class), ("discarded", link.origin, link.job_class)]
    if link.target is None:
        return [("exited", link.origin, link.job_class)]
    switched = [("switched", link.origin, link.job_class)] * bool(link.becomes)
    return [*(("sent", part.target or "", link.next_class) for part in link.parts), *switched]


class Routing:
    """The picks of all links, and a variable for the turn of each cycle.

    `room` gives the condition that the station at the end of a link has room.
    """

    def __init__(
        self, network: Network, servers: Mapping[str, Servers], room: Callable[[Link], Expr]
    ) -> None:
        self._network, self._servers, self._room = network, servers, room
        self.variables: list[Variable] = []
        self._turns: dict[tuple[str, str], Var] = {}
        # The classes that leave a place for the same list of stations share its turn. A join is
        # one place, whichever branch ends last.
        shared: dict[tuple[object, ...], Var] = {}
        for origin, job_class in self._choices(lambda link: link.policy == "cycle"):
            links = network.links_from(origin, job_class)
            key = (links[0].joins or origin, *((k.target, k.sink, k.turns) for k in links))
            if key not in shared:
                shared[key] = self._declare_turn(links)
            self._turns[origin, job_class] = shared[key]

    def pick(self, link: Link) -> Pick:
        """Under `first` and `shortest` a link is picked only while it has room."""
        links = self._network.alternatives(link)
        match link.policy:
            case "first":
                earlier = links[: links.index(link)]
                return Pick(all_of([self._room(link), *(~self._room(k) for k in earlier)]), ONE, [])
            case "shortest":
                return self._shortest(link, [other for other in links if other != link])
            case "cycle":
                return Pick(self.has_turn(link), ONE, self._next_turn(link))
        return Pick(ONE, link.probability, [])

    def refusal(self, link: Link, holds: bool = False) -> Pick:
        """The pick of `link` without room. If the job then `holds` its server, see `waits_on`."""
        if link.policy not in POOLING:
            pick = self.pick(link)
            return pick._replace(guard=pick.guard & ~self._room(link))
        if link.policy == "shortest" and not holds:
            return Pick(~self.any_room(link), link.probability, [])
        return Pick(~self.any_room(link) if waits_on(self._network, link) else ZERO, ONE, [])

    def any_room(self, link: Link) -> Expr:
        return any_of(map(self._room, self._network.alternatives(link)))

    def has_turn(self, link: Link) -> Expr:
        """Whether it is the turn of `link`. One that is in no cycle always has it."""
        if link.policy != "cycle":
            return ONE
        return any_of(equal(self._turns[link.origin, link.job_class], n) for n in link.turns)

    def lead(self, link: Link) -> Expr:
        """By how many jobs `link` is ahead of its share of a cycle."""
        turn = self._turns[link.origin, link.job_class]
        return total(apply("if", turn > n, 1, 0) for n in link.turns) - link.probability * turn

    def add_checks(self, book: Rulebook) -> None:
        """Probabilities that read the state have to be valid wherever a job can meet them."""
        for origin, job_class in self._choices(lambda link: not is_constant(link.probability)):
            links = self._network.links_from(origin, job_class)
            route = f"the route from {origin}{for_class(job_class, len(self._network.classes) > 1)}"
            head = Rule(route, ONE, ONE, (), 0, links[0].place, origin, Role.CHECK)
            for is_wrong, fault in _faults(route, links):
                guard = self._can_leave(origin, job_class) & is_wrong
                book.timed(replace(head, fault=fault), guard, Number(-1), [])

    def _choices(self, wanted: Callable[[Link], bool]) -> list[tuple[str, str]]:
        links = filter(wanted, self._network.links)
        return list(dict.fromkeys((link.origin, link.job_class) for link in links))

    def _can_leave(self, origin: str, job_class: str) -> Expr:
        if origin in self._servers:
            return self._servers[origin].unfinished(job_class) > 0
        streams = (s for s in self._network.sources if (s.name, s.job_class) == (origin, job_class))
        rate = gaps.rate if (gaps := next(streams).arrivals) else None
        return ONE if rate is None or is_constant(rate) else with_values(rate) > 0

    def _shortest(self, link: Link, others: list[Link]) -> Pick:
        own = self._jobs_at(link)
        is_shortest = all_of(~self._room(k) | (own <= self._jobs_at(k)) for k in others)
        ties = total(
            apply("if", self._room(k) & equal(own, self._jobs_at(k)), 1, 0) for k in others
        )
        return Pick(self._room(link) & is_shortest, 1 / (1 + ties), [])

    def _jobs_at(self, link: Link) -> Expr:
        """The job that picks does not count itself."""
        return self._servers[link.target or ""].all_jobs - int(link.target == link.origin)

    def _next_turn(self, link: Link) -> Effect:
        turn = self._turns[link.origin, link.job_class]
        last = _last_turn(self._network.links_from(link.origin, link.job_class))
        if len(link.turns) == 1:
            return [(turn.name, Number(0 if link.turns[0] == last else link.turns[0] + 1))]
        return [(turn.name, apply("if", turn < last, turn + 1, 0))]

    def _declare_turn(self, links: tuple[Link, ...]) -> Var:
        origin = links[0].origin
        is_further = any(variable.owner == origin for variable in self.variables)
        name = f"{origin}.turn" + f"[{links[0].job_class or 'open'}]" * is_further
        meaning = f"whose turn it is in the cycle from {origin}, counted from 0"
        self.variables.append(
            Variable(name, 0, _last_turn(links), 0, meaning=meaning, owner=origin, role=Role.TURN)
        )
        return Var(name)


def waits_on(network: Network, link: Link) -> bool:
    """Whether refused jobs are counted on `link`. The last of some alternatives stands for all."""
    return link == network.alternatives(link)[-1]


def _last_turn(links: tuple[Link, ...]) -> int:
    return max(link.turns[-1] for link in links)


def _faults(route: str, links: tuple[Link, ...]) -> Iterator[tuple[Expr, Fault]]:
    chances = [with_values(link.probability) for link in links]
    for link, chance in zip(links, chances, strict=True):
        cause = f"{route} gives {link.end} the negative probability"
        yield (
            chance < 0,
            Fault(cause, chance, "Keep it from 0 to 1, for instance with max(0, ...)."),
        )
    whole = total(chances)
    mend = "Make them add up to 1 in that state too, for instance with 1 minus the others last."
    fault = Fault(f"the probabilities of {route} add up to", whole, mend)
    yield (whole < 1 - _ROUNDING) | (whole > 1 + _ROUNDING), fault
