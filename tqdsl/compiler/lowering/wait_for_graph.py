"""The wait-for graph of the stations, as Boolean equations from which deadlock is detected."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping

from tqdsl.compiler.lowering.blocking import BlockingState, rule_on
from tqdsl.compiler.lowering.queues import Queue
from tqdsl.compiler.lowering.servers import Mode, Servers
from tqdsl.model.expressions.tree import (
    ZERO,
    Expr,
    Var,
    all_of,
    any_of,
    apply,
    equal,
    total,
    with_values,
)
from tqdsl.model.graph_search import topological_order
from tqdsl.model.network import Link, Network
from tqdsl.model.rules import Wait


class WaitForGraph:
    """A station is stuck if all its jobs, or all its servers, wait for stuck stations."""

    def __init__(
        self, network: Network, servers: Mapping[str, Servers], blocking: BlockingState
    ) -> None:
        self._network, self._servers, self._blocking = network, servers, blocking
        self._at_risk = self._leading_to_a_cycle()
        self._flags = {name: Var(f"stuck({name})") for name in self._at_risk}

    def equations(self) -> tuple[Wait, ...]:
        return tuple(self._wait(s) for name, s in self._servers.items() if name in self._at_risk)

    def _holders(self, link: Link) -> list[str]:
        """The stations whose jobs can leave `link` without room."""
        if link.target is None or not rule_on(self._network, link).can_deadlock:
            return []
        if link.fork:
            return [holder for part in link.parts for holder in self._holders(part)]
        limits = self._network.limits_met(link)
        return [link.target, *(name for limit in limits for name in limit.stations)]

    def _leading_to_a_cycle(self) -> set[str]:
        """The stations that can wait for a cycle, and that a topological sort never reaches."""
        waits_for = {}
        for name, servers in self._servers.items():
            links = (k for own in servers.choices.values() for choice in own for k in choice.links)
            waits_for[name] = {holder for link in links for holder in self._holders(link)}
        return set(waits_for).difference(topological_order(waits_for)[0])

    def _stuck(self, station: str) -> Expr:
        return self._flags.get(station, ZERO)

    def _never_free(self, link: Link) -> Expr:
        """The condition that `link` has no room, and never will."""
        if link.target is None or not self._holders(link):
            return ZERO
        if link.fork:
            return any_of(map(self._never_free, link.parts))
        by_limits = [
            (self._blocking.jobs_under[limit.name] >= limit.capacity)
            & all_of(equal(self._servers[n].all_jobs, 0) | self._stuck(n) for n in limit.stations)
            for limit in self._network.limits_met(link)
        ]
        return any_of([~self._blocking.room_at(link.target) & self._stuck(link.target), *by_limits])

    def _links(self, servers: Servers, job_class: str) -> list[Link]:
        links = self._network.links_from(servers.name, job_class)
        return [link for link in links if with_values(link.probability) != ZERO]

    def _exits(self, servers: Servers, mode: Mode) -> list[Link]:
        """The links that must all be impassable for a job in service to be stuck; [] if none."""
        choice = servers.choices[mode.job_class][mode.choice]
        if any(rule_on(self._network, link).pauses for link in choice.links):
            return list(choice.links)
        if choice.links[0].joins:
            # A part that is not the last takes no link.
            return []
        # A job that is served again may pick any link.
        links = self._links(servers, mode.job_class)
        holds = any(rule_on(self._network, link).holds for link in links)
        return [] if holds or all(link.target == link.origin for link in links) else links

    def _impassable(self, servers: Servers, link: Link) -> Expr:
        """As `_never_free`, but for a self-loop the condition that every queued job is stuck.

        A job that returns to its own station gives its server to a queued job, which may get out.
        """
        ways = self._network.links_from(link.origin, link.job_class)
        if link.policy == "cycle" and any(rule_on(self._network, way).pauses for way in ways):
            # The turn passes on only when a job leaves.
            pauses = rule_on(self._network, link).pauses
            return ~self._blocking.routing.has_turn(link) | (self._never_free(link) & int(pauses))
        if link.target != link.origin or link.becomes:
            return self._never_free(link)
        return all_of(
            equal(servers.queued(name), 0)
            | all_of(
                self._never_free(k) for k in self._links(servers, name) if k.target != k.origin
            )
            for name in servers.classes
        )

    def _wait(self, servers: Servers) -> Wait:
        groups = [(n, [*self._network.alternatives(link)]) for link, n in servers.held.items()]
        if isinstance(servers, Queue):
            staying = (
                c for c in servers.classes if not any(p.drains(c) for p in servers.extensions)
            )
            groups += [group for job_class in staying for group in servers.waiting_for(job_class)]
        for mode in servers.modes:
            if links := self._exits(servers, mode):
                groups.append((servers.count(mode), links))
        stuck_jobs = [
            apply("if", all_of(self._impassable(servers, link) for link in links), count, 0)
            for count, links in groups
        ]
        on: dict[str, Expr] = defaultdict(lambda: ZERO)
        for count, links in groups:
            for link in links:
                for holder in self._at_risk.intersection(self._holders(link)):
                    on[holder] |= (count > 0) & self._never_free(link) & self._stuck(holder)
        stuck = (servers.all_jobs > 0) & self._all_stuck(servers, stuck_jobs)
        return Wait(servers.name, self._flags[servers.name], stuck, dict(sorted(on.items())))

    def _all_stuck(self, servers: Servers, stuck_jobs: list[Expr]) -> Expr:
        if servers.station.batch:
            return self._all_batches_stuck(servers, stuck_jobs)
        station, every_job = servers.station, equal(total(stuck_jobs), servers.all_jobs)
        leaving = [c for c in servers.classes if any(p.drains(c) for p in servers.extensions)]
        if station.servers is None or station.is_queue or leaving == servers.classes:
            return every_job
        # Under processor sharing only finished jobs take a server out of use.
        taking_a_server = stuck_jobs[: len(servers.held)] if servers.serves_all else stuck_jobs
        nobody_leaves = all_of(equal(servers.queued(name), 0) for name in leaving)
        return every_job | ((total(taking_a_server) >= station.servers) & nobody_leaves)

    def _all_batches_stuck(self, servers: Servers, stuck_jobs: list[Expr]) -> Expr:
        """The held jobs are counted one by one, and those in service by their servers."""
        held, serving = stuck_jobs[: len(servers.held)], stuck_jobs[len(servers.held) :]
        blocked = apply("if", equal(total(held), total(servers.held.values())), servers.all_held, 0)
        if servers.station.servers == 1:
            blocked = apply("min", total(held), 1)
        leaving = [c for c in servers.classes if any(p.drains(c) for p in servers.extensions)]
        nobody_leaves = all_of(equal(servers.queued(name), 0) for name in leaving)
        is_taken = servers.station.servers and blocked + total(serving) >= servers.station.servers
        return equal(total(held), servers.all_jobs) | (nobody_leaves & (is_taken or ZERO))
