"""The wait-for graph of the stations, as Boolean equations from which deadlock is detected."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence

from tqdsl.compiler.lowering.blocking import BlockingState, rule_on
from tqdsl.compiler.lowering.extension import Mode
from tqdsl.compiler.lowering.queues import Queue
from tqdsl.compiler.lowering.resources import ResourcePool
from tqdsl.compiler.lowering.servers import Servers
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
    """A station is stuck if all its jobs, or all its servers, wait for what is stuck.

    A resource is stuck if all its units are held by services that are.
    """

    def __init__(
        self,
        network: Network,
        servers: Mapping[str, Servers],
        blocking: BlockingState,
        pools: Sequence[ResourcePool],
    ) -> None:
        self._network, self._servers, self._blocking = network, servers, blocking
        self._pools = pools
        self._awaited = {
            (user.name, claim.mode): pool.name for pool in pools for user, claim in pool.claims
        }
        self._at_risk = self._leading_to_a_cycle()
        self._flags = {name: Var(f"stuck({name})") for name in self._at_risk}

    def equations(self) -> tuple[Wait, ...]:
        stations = (self._wait(s) for name, s in self._servers.items() if name in self._at_risk)
        pools = (self._wait_of(pool) for pool in self._pools if pool.name in self._at_risk)
        return (*stations, *pools)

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
            waits_for[name].update(servers.station.resources)
        for pool in self._pools:
            waits_for[pool.name] = {holder for s in self._users(pool) for holder in self._delays(s)}
        return set(waits_for).difference(topological_order(waits_for)[0])

    def _users(self, pool: ResourcePool) -> list[Servers]:
        return [servers for servers in self._servers.values() if servers.station.uses == pool.name]

    def _delays(self, servers: Servers) -> Iterator[str]:
        """What a service can wait for while it holds its unit."""
        station, network = servers.station, self._network
        if station.repair_uses and station.repair_uses != station.uses:
            yield station.repair_uses
        links = [k for name in servers.classes for k in network.links_from(servers.name, name)]
        for link in (link for link in links if not rule_on(network, link).holds):
            # A lone server begins only with room, which nobody else can then take.
            is_sole = [link] == links == [k for k in network.links if k.target == link.target]
            is_sole &= not (link.fork or station.batch or network.limits_met(link) or network.rules)
            if not (is_sole and station.servers == 1 and rule_on(network, link).pauses):
                yield from self._holders(link)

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
        if not mode.has_begun:
            return []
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
        groups: list[tuple[Expr, list[Link]]]
        groups = [(n, [*self._network.alternatives(link)]) for link, n in servers.held.items()]
        if isinstance(servers, Queue):
            staying = (c for c in servers.classes if not _drains(servers, c))
            groups += [group for job_class in staying for group in servers.waiting_for(job_class)]
        stuck_jobs = [apply("if", self._all_closed(servers, links), n, 0) for n, links in groups]
        stuck_jobs += [self._stuck_in(servers, mode) for mode in servers.modes]
        stuck = self._all_stuck(servers, stuck_jobs)
        on = self._waits_in_service(servers, servers.modes)
        if servers.station.resources:
            stuck |= self._cannot_begin(servers, stuck_jobs)
            groups += [(servers.unfinished(c), self._gates(servers, c)) for c in servers.classes]
            none_began = equal(servers.with_own_job + servers.all_held, 0)
            for resource, count in self._awaited_without_job(servers).items():
                on[resource] |= ((count > 0) | none_began) & self._stuck(resource)
        self._add_holders(on, groups)
        stuck &= servers.all_jobs > 0
        return Wait(servers.name, self._flags[servers.name], stuck, self._in_order(on))

    def _wait_of(self, pool: ResourcePool) -> Wait:
        """A circle goes through the stations that hold the units, if they are stuck as a whole."""
        held, through, beyond = [], {}, defaultdict[str, Expr](lambda: ZERO)
        for servers in self._users(pool):
            modes = [mode for mode in servers.modes if mode.has_begun]
            held.append(total(self._stuck_in(servers, mode) for mode in modes))
            through[servers.name] = (held[-1] > 0) & self._stuck(servers.name)
            for holder, condition in self._waits_in_service(servers, modes).items():
                beyond[holder] |= condition
        on = {name: through.get(name, ZERO) | beyond[name] for name in (*through, *beyond)}
        on = {name: condition for name, condition in on.items() if name in self._at_risk}
        return Wait(pool.name, self._flags[pool.name], total(held) >= pool.units, on, True)

    def _in_order(self, on: Mapping[str, Expr]) -> dict[str, Expr]:
        return {name: on[name] for name in sorted(on) if name in self._at_risk}

    def _all_closed(self, servers: Servers, links: Sequence[Link]) -> Expr:
        return all_of(self._impassable(servers, link) for link in links) if links else ZERO

    def _stuck_in(self, servers: Servers, mode: Mode) -> Expr:
        """The servers in `mode` whose job can never leave."""
        if servers.station.is_shared and _drains(servers, mode.job_class):
            return ZERO
        is_stuck = self._all_closed(servers, self._exits(servers, mode))
        is_stuck |= self._stuck(self._awaited.get((servers.name, mode), ""))
        if not mode.has_begun:
            is_stuck |= self._all_closed(servers, self._gates(servers, mode.job_class))
        return apply("if", is_stuck, servers.count(mode), 0)

    def _waits_in_service(self, servers: Servers, modes: Sequence[Mode]) -> dict[str, Expr]:
        """For each station and resource, the condition that it holds up a job in these modes."""
        on = defaultdict[str, Expr](lambda: ZERO)
        self._add_holders(on, [(servers.count(m), self._exits(servers, m)) for m in modes])
        for mode in modes:
            if resource := self._awaited.get((servers.name, mode)):
                on[resource] |= (servers.count(mode) > 0) & self._stuck(resource)
        return on

    def _add_holders(self, on: dict[str, Expr], groups: Sequence[tuple[Expr, list[Link]]]) -> None:
        for count, links in groups:
            for link in links:
                for holder in self._at_risk.intersection(self._holders(link)):
                    on[holder] |= (count > 0) & self._never_free(link) & self._stuck(holder)

    def _gates(self, servers: Servers, job_class: str) -> list[Link]:
        """The links of which one needs room before such a job asks for a unit; [] if none does."""
        links = self._links(servers, job_class) if servers.station.uses else []
        return links if all(rule_on(self._network, link).pauses for link in links) else []

    def _awaited_without_job(self, servers: Servers) -> dict[str, Expr]:
        """The resources for which servers wait that have no job, and how many do."""
        found = defaultdict[str, Expr](lambda: ZERO)
        for pool in self._pools:
            for user, claim in pool.claims:
                if user is servers and claim.mode is None:
                    found[pool.name] += claim.wanting
        return found

    def _cannot_begin(self, servers: Servers, stuck_jobs: list[Expr]) -> Expr:
        """The condition that all jobs with a server are stuck, and that no other will get one."""
        station, stuck = servers.station, total(stuck_jobs)
        waiting = self._awaited_without_job(servers)
        idle = total(apply("if", self._stuck(name), n, 0) for name, n in waiting.items())
        no_server = stuck + idle >= station.servers if station.servers else ZERO
        if station.uses and not station.has_setups:
            no_server |= self._stuck(station.uses) | all_of(
                equal(servers.unfinished(name), 0)
                | self._all_closed(servers, self._gates(servers, name))
                for name in servers.classes
            )
        taken = total(servers.held.values()) + (ZERO if servers.serves_all else servers.in_use)
        return no_server & _nobody_leaves(servers) & (stuck >= taken)

    def _all_stuck(self, servers: Servers, stuck_jobs: list[Expr]) -> Expr:
        if servers.station.batch:
            return self._all_batches_stuck(servers, stuck_jobs)
        station, every_job = servers.station, equal(total(stuck_jobs), servers.all_jobs)
        leaving = [c for c in servers.classes if _drains(servers, c)]
        if station.servers is None or station.is_queue or leaving == servers.classes:
            return every_job
        # Under processor sharing only finished jobs take a server out of use.
        taking_a_server = stuck_jobs[: len(servers.held)] if servers.serves_all else stuck_jobs
        return every_job | ((total(taking_a_server) >= station.servers) & _nobody_leaves(servers))

    def _all_batches_stuck(self, servers: Servers, stuck_jobs: list[Expr]) -> Expr:
        """The held jobs are counted one by one, and those in service by their servers."""
        held, serving = stuck_jobs[: len(servers.held)], stuck_jobs[len(servers.held) :]
        blocked = apply("if", equal(total(held), total(servers.held.values())), servers.all_held, 0)
        if servers.station.servers == 1:
            blocked = apply("min", total(held), 1)
        leaving = [c for c in servers.classes if any(p.drains(c) for p in servers.extensions)]
        nobody_leaves = all_of(equal(servers.queued(name), 0) for name in leaving)
        serving = [] if servers.station.is_shared else serving
        is_taken = servers.station.servers and blocked + total(serving) >= servers.station.servers
        return equal(total(held), servers.all_jobs) | (nobody_leaves & (is_taken or ZERO))


def _nobody_leaves(servers: Servers) -> Expr:
    free_to_go = servers.unfinished if servers.station.is_shared else servers.queued
    return all_of(equal(free_to_go(name), 0) for name in servers.classes if _drains(servers, name))


def _drains(servers: Servers, job_class: str) -> bool:
    """Whether such jobs may leave the line while no server is free."""
    return servers.station.is_moved_from or any(p.drains(job_class) for p in servers.extensions)
