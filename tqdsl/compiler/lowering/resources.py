"""Shared resources: the services that need a unit, and the order in which all work gets one.

A station's features only say, as a `Claim`, how much of their work lacks a unit and how much holds
one. Instant rules keep the resource's queue of requests in step with that.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace

from tqdsl.compiler.lowering.extension import Claim, Extension, Mode, Readiness, Running
from tqdsl.compiler.lowering.fifo_queue import FifoQueue
from tqdsl.compiler.lowering.rulebook import Effect, Rulebook, Urgency, change
from tqdsl.compiler.lowering.servers import Servers
from tqdsl.model.expressions.tree import ONE, ZERO, Expr, Reading, any_of, apply, equal, total
from tqdsl.model.network import Network, Station
from tqdsl.model.resources import Resource
from tqdsl.model.rules import Role

# The most requests whose order is kept. Each place has rules that move all the places behind it.
_MOST_REQUESTS = 1_000


class ServiceWithUnit(Extension):
    """What both ways for a service to get its unit have in common."""

    def __init__(self, servers: Servers) -> None:
        super().__init__(servers)
        self._resource = self.station.uses or ""
        meaning = f"whether {servers.name} has just given back a unit of {self._resource}"
        self.gave_back = servers.declare(Role.REQUESTS, "gave_back", 1, meaning)

    @staticmethod
    def clashes(network: Network, station: Station) -> Iterator[str]:
        if station.servers is None and (network.most_jobs(station.name) or 0) > _MOST_REQUESTS:
            yield (
                f"would have to remember the order of over {_MOST_REQUESTS:,} requests for "
                f"{station.uses}; count its servers"
            )

    def on_finish(self) -> Effect:
        return [(self.gave_back.name, ONE)]

    def _can_run(self, job_class: str, running: Running) -> Expr:
        return any_of(map(running, self.servers.choices[job_class]))


class UnitBeforeJob(ServiceWithUnit):
    """A server is usable only while it has a unit, so its job stays in the line until then."""

    readiness = Readiness.HAS_UNIT

    def __init__(self, servers: Servers) -> None:
        super().__init__(servers)
        meaning = f"servers of {servers.name} that have a unit of {self._resource}"
        most = servers.network.resources[self._resource].units
        self._units = servers.declare(Role.REQUESTS, "units", most, meaning)
        self.usable, self.is_usable = self._units, self._units > 0

    def on_finish(self) -> Effect:
        return change(self._units, -1) + super().on_finish()

    def on_failure(self) -> Effect:
        """Only under ps does a server have a unit and no job."""
        return change(self._units, -1) if self.station.is_shared else []

    def claims(self, running: Running) -> Iterator[Claim]:
        servers, station = self.servers, self.station
        can_run = {name: self._can_run(name, running) for name in servers.classes}
        is_open: Expr = ONE
        if set(can_run.values()) != {ONE}:
            is_open = any_of((servers.unfinished(c) > 0) & runs for c, runs in can_run.items())
        wanting = apply("if", is_open, apply("max", self._needed() - self._units, 0), 0)
        lapses = station.patience or station.failures or station.staffing or servers.network.rules
        grants = [(ONE, change(self._units, 1))]
        claim = Claim(self._resource, "a service", wanting, self._units, grants)
        yield claim._replace(may_lapse=bool(lapses) or is_open != ONE)

    def add_rules(self, book: Rulebook, working: Callable[[Mode], Expr]) -> None:
        head = self.servers.heading(Role.REQUESTS, f"gives back {self._resource}")
        is_spare = self._units > self._needed()
        book.instant(Urgency.LAST, [(head, is_spare, ONE, change(self._units, -1))])

    def _needed(self) -> Expr:
        """The servers that would be at work if there were units enough."""
        servers = self.servers
        needed = servers.demand - servers.all_held
        if self.station.servers is not None:
            needed = apply("min", needed, servers.usable_before(self))
        stays_on = self.station.staffing and not servers.serves_all
        return apply("max", needed, servers.in_use) if stays_on else needed


class UnitAfterSetup(ServiceWithUnit):
    """The job has its server from the setup on, and waits there for the unit of its service."""

    def __init__(self, servers: Servers) -> None:
        super().__init__(servers)
        words = f"awaits {self._resource}"
        self.own_modes = tuple(
            Mode(name, load, 0, words, has_begun=False)
            for name in servers.classes
            for load in servers.loads(name)
        )

    def entries(self, job_class: str, changes: bool, load: int) -> list[tuple[Mode, Expr]] | None:
        return [(m, ONE) for m in self.own_modes if (m.job_class, m.choice) == (job_class, load)]

    def claims(self, running: Running) -> Iterator[Claim]:
        servers = self.servers
        for ready in self.own_modes:
            name, firsts = ready.job_class, servers.first_modes(ready.job_class, ready.choice)
            can_run, choices = self._can_run(name, running), {mode.choice for mode, _ in firsts}
            begun = (m for m in servers.modes if m.job_class == name and m.has_begun)
            yield Claim(
                self._resource,
                f"a service of {name or 'no class'}",
                apply("if", can_run, servers.count(ready), 0),
                total(servers.count(mode) for mode in begun if mode.choice in choices),
                [(chance, servers.call_up(ready) + servers.go_on(mode)) for mode, chance in firsts],
                ready,
                may_lapse=can_run != ONE or self.station.staffing is not None,
            )


class ResourcePool:
    """The claims on one resource, each with its station, and the order of their requests."""

    def __init__(
        self, resource: Resource, servers: Mapping[str, Servers], running: Running, spare: int
    ) -> None:
        self.name, self.units, self._on_duty = resource.name, resource.units, resource.on_duty
        users = [s for s in servers.values() if self.name in s.station.resources]
        self.claims = [
            (user, claim)
            for user in users
            for part in user.extensions
            for claim in part.claims(running)
            if claim.resource == self.name
        ]
        self.busy = total(claim.holding for _, claim in self.claims)
        self._waiting = total(claim.wanting for _, claim in self.claims)
        # A server has one request at most.
        most = [user.station.servers or user.most_held for user in users]
        self._queue = FifoQueue(
            self.name,
            Role.REQUESTS,
            "request",
            {k: f"{claim.words} at {user.name}" for k, (user, claim) in enumerate(self.claims)},
            self._waiting,
            None if None in most else sum(filter(None, most)) * bool(self.claims),
            spare,
        )
        self.variables = self._queue.variables

    def readings(self) -> Iterator[tuple[Expr, Expr]]:
        yield Reading(self.name, "busy"), self.busy
        yield Reading(self.name, "waiting"), self._waiting
        yield Reading(self.name, "utilization"), self.busy / apply("max", self._on_duty, 1)

    def add_rules(self, book: Rulebook) -> None:
        """Units are handed out only when the requests of this instant have all been made."""
        asked = self._add_requests(book) if self._queue.slots else [ZERO] * len(self.claims)
        for part in self._givers().values():
            head = part.servers.heading(Role.REQUESTS, f"may ask for {self.name} again")
            reset: Effect = [(part.gave_back.name, ZERO)]
            book.instant(Urgency.LAST, [(head, part.gave_back > 0, ONE, reset)])
        grants = [
            (
                user.heading(Role.REQUESTS, f"gets {self.name}"),
                self._queue.holds(0, kind) & (self.busy < self._on_duty),
                weight,
                effect + self._queue.leave(0) + change(asked[kind], -1),
            )
            for kind, (user, claim) in enumerate(self.claims)
            for weight, effect in claim.grants
        ]
        book.instant(Urgency.LAST, grants)

    def _givers(self) -> dict[str, ServiceWithUnit]:
        return {
            user.name: part
            for user, _ in self.claims
            for part in user.extensions
            if isinstance(part, ServiceWithUnit) and user.station.uses == self.name
        }

    def _add_requests(self, book: Rulebook) -> list[Expr]:
        """Gives, for each claim, the number of its requests in the queue."""
        counts: list[Expr] = []
        requests, givers = [], self._givers()
        for kind, (user, claim) in enumerate(self.claims):
            meaning = f"requests for {self.name} by {claim.words} at {user.name}"
            label, most = f"asked[{self.name}, {kind + 1}]", len(self._queue.slots)
            asked = user.declare(Role.REQUESTS, label, user.station.servers or most, meaning)
            if user.station.servers is None and user.most_held is None:
                user.variables[-1] = replace(user.variables[-1], provisional=True)
            counts.append(asked)
            if claim.may_lapse:
                self._add_withdrawals(book, kind, asked)
            may_ask = equal(givers[user.name].gave_back, 0) if user.name in givers else ONE
            head = user.heading(Role.REQUESTS, f"asks for {self.name}")
            effect, lacking = self._queue.join(kind) + change(asked, 1), claim.wanting - asked
            requests.append((head, may_ask & (lacking > 0), lacking, effect))
        book.instant(Urgency.LAST, requests)
        return counts

    def _add_withdrawals(self, book: Rulebook, kind: int, asked: Expr) -> None:
        user, claim = self.claims[kind]
        head = user.heading(Role.REQUESTS, f"no longer asks for {self.name}")
        for place in reversed(range(len(self._queue.slots))):
            guard = (asked > claim.wanting) & self._queue.holds(place, kind)
            effect = self._queue.leave(place) + change(asked, -1)
            book.instant(Urgency.LAST, [(head, guard, ONE, effect)])
