"""Assembly. Each input's buffer is lowered as a queue of its own, and servers get whole kits."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import replace
from itertools import groupby
from operator import itemgetter

from tqdsl.compiler.lowering.balances import Input
from tqdsl.compiler.lowering.extension import Extension
from tqdsl.compiler.lowering.queues import Queue, ranked
from tqdsl.compiler.lowering.rulebook import Branch, Effect, Rulebook, Urgency, change
from tqdsl.compiler.lowering.servers import Servers
from tqdsl.model.expressions.tree import ONE, Expr, Flow, Reading, all_of, total
from tqdsl.model.groups import USED_UP, Kit
from tqdsl.model.jobs import Act, Step
from tqdsl.model.network import Link, Network, Station
from tqdsl.model.rules import Role, Rule, RuleSystem


class Lowering(Extension):
    @staticmethod
    def clashes(network: Network, station: Station) -> Iterator[str]:
        if station.discipline == "preemptive":
            yield "assembles, and a kit cannot be taken apart again; use discipline priority"

    @staticmethod
    def chain_clashes(network: Network, station: Station) -> Iterator[str]:
        times = station.patience.times if station.patience else []
        if station.kit and max(station.kit.parts.values()) > 1 and not all(t.rate for t in times):
            yield "would have to remember the phase of the patience of each part of a kit"


class Assemblies:
    """`network` is the given one, with a queue before each input of a station that assembles."""

    def __init__(self, given: Network) -> None:
        self._given = given
        self._kits = {name: station.kit for name, station in given.stations.items() if station.kit}
        self._owners = {_buffer(n, origin): n for n, k in self._kits.items() for origin in k.parts}
        self.network = self._with_buffers() if self._kits else given

    @property
    def inputs(self) -> dict[str, Input]:
        """For each buffer, what its station takes from it."""
        return {
            _buffer(name, origin): Input(name, count, origin == kit.lead)
            for name, kit in self._kits.items()
            for origin, count in kit.parts.items()
        }

    def owner(self, name: str) -> str:
        """The station to which a buffer belongs; any other name as it is."""
        return self._owners.get(name, name)

    def add_rules(self, servers: Mapping[str, Servers], book: Rulebook) -> None:
        for name, kit in self._kits.items():
            buffers = {origin: servers[_buffer(name, origin)] for origin in kit.parts}
            _add_starts(servers[name], kit, buffers, book)
            kits = book.flow(*(("served", name, job_class) for job_class in servers[name].classes))
            for origin, buffer in buffers.items():
                book.count(ONE, kits * kit.used_up(origin), _used_up(buffer.station))

    def used_up(self, book: Rulebook) -> Iterator[tuple[Expr, Expr]]:
        """The rates at which parts become one with their job, by the flow of finished jobs."""
        for buffer in (self.network.stations[name] for name in self._owners):
            for job_class in (None, next(iter(buffer.service))):
                yield Reading(buffer.name, USED_UP, job_class), book.flow(_used_up(buffer))

    def merged(self, meanings: dict[Expr, Expr]) -> dict[Expr, Expr]:
        """`meanings`, in which the jobs in a station's buffers count as its own."""
        if not self._kits:
            return meanings
        terms = defaultdict[Expr, list[Expr]](list)
        for leaf, value in meanings.items():
            if isinstance(leaf, Reading) and leaf.station in self._owners:
                owner = self._owners[leaf.station]
                terms[replace(leaf, station=owner)].append(value)
                if leaf.what == "waiting" and Reading(owner, "queued") in meanings:
                    terms[replace(leaf, station=owner, what="queued")].append(value)
            elif not (isinstance(leaf, Flow) and leaf.name in self._owners):
                terms[leaf].append(value)
        return {leaf: total(values) for leaf, values in terms.items()}

    def as_given(self, system: RuleSystem) -> RuleSystem:
        """`system`, in which a part's visit to a station begins as it enters a buffer."""
        if not self._kits:
            return system
        stages = (replace(s, station=self._owners.get(s.station, s.station)) for s in system.stages)
        return replace(system, rules=tuple(map(self._renamed, system.rules)), stages=tuple(stages))

    def _renamed(self, rule: Rule) -> Rule:
        steps = []
        for step in rule.steps:
            owner = self._owners.get(step.where, step.where)
            if step.act is Act.ENTER and owner != step.where:
                steps += [Step(Act.RETURN)] * (
                    self._given.classes[step.job_class].reference == owner
                )
            steps.append(step._replace(where=owner))
        return replace(
            rule, steps=tuple(steps), target=self._owners.get(rule.target or "", rule.target)
        )

    def _with_buffers(self) -> Network:
        given, stations = self._given, dict[str, Station]()
        for name, station in given.stations.items():
            stations |= _parts_of(given, station, station.kit) if station.kit else {name: station}

        def into_buffer(link: Link) -> Link:
            target = link.target or ""
            return (
                replace(link, target=_buffer(target, link.origin)) if target in self._kits else link
            )

        def with_buffers(names: tuple[str, ...]) -> tuple[str, ...]:
            return (*names, *(buffer for buffer, owner in self._owners.items() if owner in names))

        leads = {name: _buffer(name, kit.lead) for name, kit in self._kits.items()}
        classes = {
            name: replace(jobs, start={leads.get(at, at): n for at, n in jobs.start.items()})
            for name, jobs in given.classes.items()
        }
        return replace(
            given,
            stations=stations,
            links=tuple(map(into_buffer, given.links)),
            classes=classes,
            limits=tuple(replace(k, stations=with_buffers(k.stations)) for k in given.limits),
        )


def _buffer(station: str, origin: str) -> str:
    return f"{station}.{origin}"


def _used_up(buffer: Station) -> tuple[str, str, str]:
    return "discarded", buffer.name, next(iter(buffer.service))


def _parts_of(network: Network, station: Station, kit: Kit) -> dict[str, Station]:
    """The buffers, which have the order and the patience; and the servers, which have the rest."""
    parts, is_shared = {}, station.discipline == "ps"
    for origin in kit.parts:
        links = (k for k in network.links if (k.origin, k.target) == (origin, station.name))
        coming = {link.next_class for link in links}
        service = {name: time for name, time in station.service.items() if name in coming}
        # Only the job itself is picked by lot or by class. The parts that go into it are alike.
        is_picked = origin == kit.lead and kit.parts[origin] == 1
        is_in_order = is_shared or (
            station.discipline in ("random", "exhaustive") and not is_picked
        )
        parts[_buffer(station.name, origin)] = Station(
            _buffer(station.name, origin),
            service,
            servers=0,
            capacity=kit.buffer,
            discipline="fcfs" if is_in_order else station.discipline,
            priorities={name: rank for name, rank in station.priorities.items() if name in coming},
            patience=station.patience and station.patience.among(list(service)),
            place=station.place,
            is_queue=True,
        )
    servers = replace(
        station,
        service=parts[_buffer(station.name, kit.lead)].service,
        capacity=station.servers and station.servers * (station.batch.most if station.batch else 1),
        discipline="ps" if is_shared else "fcfs",
        priorities={},
        patience=None,
        kit=None,
    )
    return parts | {station.name: servers}


def _add_starts(servers: Servers, kit: Kit, buffers: Mapping[str, Servers], book: Rulebook) -> None:
    lead, used = buffers[kit.lead], Effect()
    assert isinstance(lead, Queue)
    for origin, buffer in buffers.items():
        part = buffer.take(buffer.classes[0], 0) + buffer.through_gate
        used += (part + buffer.leave(buffer.classes[0])) * kit.used_up(origin)
    is_whole = all_of(buffer.all_jobs >= kit.parts[origin] for origin, buffer in buffers.items())
    is_free = ONE if servers.station.servers is None else servers.wants_job()

    def takes_kit(name: str, position: int) -> Iterator[Branch]:
        # The job's visit began in its buffer, and goes on.
        begun = (Step(Act.RETURN), Step(Act.ENTER, servers.name, name))
        entry = [step for step in servers.enter(name) if step not in begun]
        weight, taken = lead.step_out(name, position)
        guard = is_whole & lead.queue_of(name).holds(position, name) & is_free
        head = servers.heading(Role.START, "takes a kit", name)
        yield head, guard, weight, taken + change(lead.jobs[name], -1) + entry + used

    starts = sorted(ranked(lead, takes_kit), key=itemgetter(0))
    for _, equals in groupby(starts, itemgetter(0)):
        book.instant(Urgency.DRAW, [branch for _, branch in equals])
