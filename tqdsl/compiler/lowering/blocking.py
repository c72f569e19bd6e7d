"""The blocking rules: what becomes of a job whose next station has no room."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from functools import partial, reduce

from tqdsl._records import record
from tqdsl.compiler.lowering.balances import Balances
from tqdsl.compiler.lowering.extension import Mode, RouteChoice
from tqdsl.compiler.lowering.fifo_queue import FifoQueue
from tqdsl.compiler.lowering.forks import Forks, dropped
from tqdsl.compiler.lowering.routing import Pick, Routing, tallies, waits_on
from tqdsl.compiler.lowering.rulebook import Branch, Effect, Rulebook, Urgency, for_class
from tqdsl.compiler.lowering.servers import Servers
from tqdsl.model.expressions.tree import ONE, ZERO, Expr, all_of, any_of, apply, is_constant, total
from tqdsl.model.graph_search import connected_components
from tqdsl.model.network import Link, Network, Station
from tqdsl.model.rules import Role


@record
class Outcome:
    """One outcome of a service whose job finds no room, and the events that it counts as."""

    words: str
    probability: Expr
    effect: Effect
    events: tuple[str, ...]


@record
class BlockingRule:
    """How a blocking rule is lowered.

    `outcomes` lists what can happen when a service ends with no room. `pauses` says that service
    stops while there is no room, `holds` that a finished job keeps its server, and `can_deadlock`
    that the job cannot leave until there is room.
    """

    outcomes: Callable[[BlockingState, Servers, Mode, Link], list[Outcome]]
    pauses: bool = False
    holds: bool = False
    can_deadlock: bool = True


def _hold(blocking: BlockingState, servers: Servers, mode: Mode, link: Link) -> list[Outcome]:
    effect = servers.finish(mode) + servers.hold(link) + blocking.queues[link].join(link)
    return [Outcome("blocked by", ONE, effect, ("served", "sent"))]


def _repeat(blocking: BlockingState, servers: Servers, mode: Mode, link: Link) -> list[Outcome]:
    return [
        Outcome("sent back by", probability, servers.end(mode) + servers.begin(first), ())
        for first, probability in servers.first_modes(mode.job_class)
    ]


def _lose(blocking: BlockingState, servers: Servers, mode: Mode, link: Link) -> list[Outcome]:
    effect = servers.finish(mode) + servers.leave(mode.job_class) + blocking.forks.join(link)
    effect += dropped(servers.network, link.origin, link.job_class, "lost", link.joins)
    return [Outcome("lost at", ONE, effect, ("served", "lost"))]


_RULES = {
    "after_service": BlockingRule(_hold, holds=True),
    "before_service": BlockingRule(lambda *_: [], pauses=True),
    "repeat": BlockingRule(_repeat),
    "loss": BlockingRule(_lose, can_deadlock=False),
}
_NEVER_REFUSED = BlockingRule(lambda *_: [], can_deadlock=False)
_STAYS_IN_QUEUE = BlockingRule(lambda *_: [], pauses=True)


def rule_on(network: Network, link: Link) -> BlockingRule:
    if not network.can_refuse(link):
        return _NEVER_REFUSED
    if link.origin in network.stations and network.stations[link.origin].is_queue:
        return _STAYS_IN_QUEUE
    return _RULES[link.blocking] if link.blocking else _NEVER_REFUSED


def route_choices(network: Network, station: Station, job_class: str) -> list[RouteChoice]:
    """A choice for each link that pauses service, and one for all the others.

    Among the others the decision can wait until the service ends, which keeps the chain small.
    It cannot where their probabilities may have changed by then. A policy always picks at the end.
    """
    links = network.links_from(station.name, job_class)
    if any(link.policy for link in links) or not any(rule_on(network, k).pauses for k in links):
        return [RouteChoice(links, ONE)]
    if not all(is_constant(link.probability) for link in links):
        return [RouteChoice((link,), link.probability) for link in links]
    groups: list[tuple[Link, ...]] = [(link,) for link in links if rule_on(network, link).pauses]
    if others := tuple(link for link in links if not rule_on(network, link).pauses):
        groups.append(others)
    if len(groups) == 1:
        return [RouteChoice(groups[0], ONE)]
    return [RouteChoice(group, total(link.probability for link in group)) for group in groups]


def holding_links(network: Network, station: Station) -> list[Link]:
    return [
        link
        for job_class in station.service
        for link in network.links_from(station.name, job_class)
        if rule_on(network, link).holds and waits_on(network, link)
    ]


class BlockingState:
    """Where there is room, and the order in which finished jobs wait for it."""

    def __init__(
        self, network: Network, servers: Mapping[str, Servers], spare: int, balances: Balances
    ) -> None:
        self._network, self._servers, self.balances = network, servers, balances
        self._saturated = {(s.name, s.job_class) for s in network.sources if s.arrivals is None}
        holding = {link: self._resources(link) for s in servers.values() for link in s.held}
        # The links that compete for the room of a station or a limit share one release queue.
        self._groups = [(g, self._release_queue(g, spare)) for g in connected_components(holding)]
        self.queues = {link: queue for links, queue in self._groups for link in links}
        self.variables = [variable for _, queue in self._groups for variable in queue.variables]
        self.routing = Routing(network, servers, self.takes)
        self.forks = Forks(network, servers)
        self.variables += [*self.routing.variables, *self.forks.variables]
        self.jobs_under = {
            limit.name: total(servers[name].all_jobs for name in limit.stations)
            - self.forks.spare_parts(limit.stations)
            for limit in network.limits
        }

    def room_at(self, station: str) -> Expr:
        capacity = self._network.binding_capacity(station)
        return ONE if capacity is None else self._servers[station].taken_places < capacity

    def room(self, link: Link) -> Expr:
        """The condition that a job can take `link`."""
        return all_of(taken < most for taken, most in self._bounds(link))

    def takes(self, link: Link) -> Expr:
        """As `room`, but a saturated source's job is taken only where a server is free for it."""
        if (link.origin, link.job_class) not in self._saturated:
            return self.room(link)
        fed = (self._servers[part.target or ""] for part in link.parts)
        wanting = (s.wants_job(link.next_class) for s in fed if s.most_held is not None)
        return any_of(wanting) & self.room(link)

    def places(self, link: Link) -> Expr | None:
        """How many jobs can take `link`. None if any number can."""
        free = [most - taken for taken, most in self._bounds(link)]
        return apply("max", reduce(partial(apply, "min"), free), 0) if free else None

    def _bounds(self, link: Link) -> list[tuple[Expr, int]]:
        """The places that are taken, and all there are, wherever `link` needs one."""
        bounds = []
        for part in filter(self._network.can_be_full, link.parts):
            if (capacity := self._network.binding_capacity(part.target or "")) is not None:
                bounds.append((self._servers[part.target or ""].taken_places, capacity))
            limits = self._network.limits_met(part)
            bounds += [(self.jobs_under[limit.name], limit.capacity) for limit in limits]
        return list(dict.fromkeys(bounds))

    def running(self, choice: RouteChoice) -> Expr:
        """The condition that the service of a job with this route choice is not paused."""
        if choice.load:
            return self.fits(choice, "before_service")
        pausing = [link for link in choice.links if rule_on(self._network, link).pauses]
        counted = (link for link in pausing if waits_on(self._network, link))
        return all_of(~self.routing.has_turn(k) | self.routing.any_room(k) for k in counted)

    def fits(self, choice: RouteChoice, rule: str) -> Expr:
        """The condition that no job of a batch can find a link with this `rule` full.

        Each such link needs room for all the jobs that may compete for it, whatever they draw.
        """
        network, origin = self._network, choice.links[0].origin
        routes = [(network.links_from(origin, name), count) for name, count in choice.load]

        def rivals(*bounds: tuple[Expr, int]) -> int:
            meeting = (({b for k in links for b in self._bounds(k)}, n) for links, n in routes)
            return sum(count for met, count in meeting if not met.isdisjoint(bounds))

        needs = []
        for link in (link for links, _ in routes for link in links):
            if link.blocking != rule or not network.can_refuse(link) or not waits_on(network, link):
                continue
            ways = network.alternatives(link)
            bounds = Counter(bound for way in ways for bound in self._bounds(way))
            if len(ways) > 1:
                needs.append(total(self.places(way) or ZERO for way in ways) >= rivals(*bounds))
            shared = (bound for bound, count in bounds.items() if count > 1 or len(ways) == 1)
            needs += [taken < most - rivals((taken, most)) + 1 for taken, most in shared]
        return all_of(dict.fromkeys(needs))

    def outcomes(self, mode: Mode, link: Link) -> list[Outcome]:
        # A batch is served again as a whole, before any of its jobs sets out.
        is_sure = link.blocking == "repeat" and self._servers[link.origin].station.batch
        if is_sure or self.refusal(link).guard == ZERO:
            return []
        return rule_on(self._network, link).outcomes(self, self._servers[link.origin], mode, link)

    def refusal(self, link: Link) -> Pick:
        """Where a job picks `link` and finds no room."""
        return self.routing.refusal(link, rule_on(self._network, link).holds)

    def move(self, link: Link) -> Effect:
        """A job changes station, or leaves."""
        leaves = self._servers[link.origin].leave(link.job_class, link.target)
        effect = leaves + self.forks.join(link) + self.arrive(link)
        if link.sink:
            effect += dropped(self._network, link.origin, link.job_class, "discarded", link.joins)
        return effect

    def arrive(self, link: Link) -> Effect:
        """The job in hand comes to the end of `link`."""
        if link.fork:
            return self.forks.split(link.fork, link.next_class)
        return [] if link.target is None else self._servers[link.target].enter(link.next_class)

    def add_releases(self, book: Rulebook) -> None:
        """First blocked, first released: the earliest blocked job that has room moves on.

        Each move may make room for the next.
        """
        for links, queue in self._groups:
            # A job may have room where those before it have none, unless all need the same.
            overtaking = len({frozenset(self._resources(link)) for link in links}) > 1 or any(
                self._network.limits_met(way)
                for k in links
                for way in self._network.alternatives(k)
            )
            for position in range(len(queue.slots) if overtaking and queue.slots else 1):
                branches = [b for k in links for b in self._releases(k, queue, position, book)]
                book.instant(Urgency.RELEASE, branches)

    def _releases(
        self, link: Link, queue: FifoQueue, position: int, book: Rulebook
    ) -> Iterator[Branch]:
        """A job that is held on `link` takes it, or the alternative that its policy picks now."""
        origin, ways = self._servers[link.origin], self._network.alternatives(link)
        for way in ways:
            has_room = self.routing.pick(way).guard if len(ways) > 1 else self.room(way)
            effect = origin.release(link) + queue.leave(position) + self.move(way)
            head = origin.heading(Role.MOVE, "released to", way)
            if self.balances.counts_release(link):
                head = book.counting(head, ("released", way.origin, way.job_class), *tallies(way))
            yield head, queue.holds(position, link) & has_room, ONE, effect

    def _resources(self, link: Link) -> list[tuple[str, str | None]]:
        """The stations and the limits whose room a job that is held on `link` waits for."""
        return [need for way in self._network.alternatives(link) for need in self.needs(way)]

    def needs(self, link: Link) -> list[tuple[str, str | None]]:
        """The stations and the limits in which a job takes a place by `link`."""
        limits = (limit.name for part in link.parts for limit in self._network.limits_met(part))
        return [*(("station", k.target) for k in link.parts), *(("limit", name) for name in limits)]

    def _release_queue(self, links: list[Link], spare: int) -> FifoQueue:
        most = [self._servers[name].most_held for name in {link.origin for link in links}]
        return FifoQueue(
            links[0].target or "",
            Role.RELEASE_ORDER,
            "next",
            {k: f"from {k.origin} to {k.end}{for_class(k.job_class, True)}" for k in links},
            total(self._servers[link.origin].held[link] for link in links),
            None if None in most else sum(count or 0 for count in most),
            spare,
        )
