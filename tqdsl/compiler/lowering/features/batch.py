"""Bulk service, by Neuts's general rule: a server waits for a least number, and takes up to a most.

A free server gathers its jobs one by one, and then serves them as one. Each load that it can have
is a route choice of its own, so phases, failures and clocks need to know nothing of batches.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import cached_property
from itertools import product

from tqdsl.compiler.lowering.blocking import BlockingState, holding_links, rule_on
from tqdsl.compiler.lowering.disciplines import next_jobs
from tqdsl.compiler.lowering.forks import joins_by_record
from tqdsl.compiler.lowering.rulebook import Effect, Rulebook, Urgency, change
from tqdsl.compiler.lowering.servers import DONE, Extension, Mode, RouteChoice, Servers
from tqdsl.model.expressions.tree import (
    ONE,
    ZERO,
    Expr,
    Number,
    Var,
    all_of,
    apply,
    constant,
    equal,
    is_constant,
    total,
)
from tqdsl.model.groups import Batch
from tqdsl.model.jobs import Act, Step
from tqdsl.model.network import Network, Station
from tqdsl.model.rules import Role

_LOADING = "loading"
# Each load has variables and rules of its own.
_MOST_LOADS, _MOST_BLOCKED_SERVERS = 2_000, 100


class Lowering(Extension):
    @staticmethod
    def clashes(network: Network, station: Station) -> Iterator[str]:
        batch, classes = _batch(station), len(station.service)
        if station.discipline in ("ps", "preemptive"):
            yield f"has a batch and discipline {station.discipline}; use fcfs or priority"
        if station.follows_classes:
            yield "has batches that mix classes, so it can have no setup and not be exhaustive"
        if station.preparation_rate is not None:
            yield "has both a batch and prepare; use startup, or a phase of service"
        if station.servers is None and station.patience:
            yield "has a batch, patience and infinite servers; give it a number of servers"
        sizes = range(batch.least, batch.most + 1)
        if sum(math.comb(size + classes - 1, size) for size in sizes) > _MOST_LOADS:
            yield f"can mix its classes into over {_MOST_LOADS:,} batches; use fewer classes"
        yield from _blocking_clashes(network, station)

    def add_rules(self, book: Rulebook, working: object) -> None:
        assert isinstance(self.servers, BatchServers)
        self.servers.add_starts(book)
        self.servers.add_bookkeeping(book)


def _batch(station: Station) -> Batch:
    assert station.batch is not None
    return station.batch


def _blocking_clashes(network: Network, station: Station) -> Iterator[str]:
    links = [k for name in station.service for k in network.links_from(station.name, name)]
    for link in links:
        rule = rule_on(network, link)
        if not rule.can_deadlock or rule.holds:
            continue
        needs = f"has a batch that needs room for all its jobs under {link.blocking}"
        if len(links) > 1:
            yield f"{needs}, but they can go several ways; use after_service or loss"
        for name in (part.target or "" for part in link.parts):
            target, most = network.stations[name], _batch(station).most
            limits = [limit.capacity for limit in network.limits_met(link)]
            if (
                min([(target.kit.buffer if target.kit else target.capacity) or most, *limits])
                < most
            ):
                yield f"{needs}, and {name} never has room for {most}; use after_service"
    awaited = {network.alternatives(k)[-1].target for k in holding_links(network, station)}
    is_tangled = len(awaited) > 1 or (station.servers or math.inf) > _MOST_BLOCKED_SERVERS
    if awaited and station.servers != 1 and is_tangled:
        yield (
            "would have to remember which of its servers holds which jobs of a batch; "
            "use one station for each server, or put a queue after it"
        )


def loads(network: Network, station: Station) -> dict[str, list[RouteChoice]]:
    """The batches that a server can take, each under its slowest class, whose time it lasts."""
    batch, names = _batch(station), list(station.service)
    means = {name: time.mean for name, time in station.service.items()}
    if all(map(is_constant, means.values())):
        names.sort(key=lambda name: _rate_of(station, name))
    choices: dict[str, list[RouteChoice]] = {name: [] for name in station.service}
    for size in range(batch.least, batch.most + 1):
        for counts in _compositions(size, len(names)):
            load = tuple((name, count) for name, count in zip(names, counts, strict=True) if count)
            links = network.links_from(station.name, load[0][0])
            choices[load[0][0]].append(RouteChoice(links, ONE, load))
    return choices


def _rate_of(station: Station, job_class: str) -> float:
    return float(constant(station.service[job_class].mean_rate))


def _compositions(size: int, parts: int) -> Iterator[tuple[int, ...]]:
    if parts == 1:
        yield (size,)
        return
    for first in range(size, -1, -1):
        yield from ((first, *rest) for rest in _compositions(size - first, parts - 1))


class BatchServers(Servers):
    """The modes `loading` and `done` count single jobs, and last no time. The rest count servers.

    Of several servers that are blocked, each has a variable for the jobs that it still holds.
    """

    @cached_property
    def modes(self) -> list[Mode]:
        passing = product(self.classes, (_LOADING, DONE))
        return [*super().modes, *(Mode(name, 0, 0, word) for name, word in passing)]

    def starts_by_itself(self, job_class: str) -> bool:
        return False

    def load(self, mode: Mode) -> Mapping[str, int]:
        if mode.interruption in (_LOADING, DONE):
            return {mode.job_class: 1}
        return dict(self.choices[mode.job_class][mode.choice].load)

    def started(self, job_class: str) -> Expr:
        return total(self.count(m) * self.load(m).get(job_class, 0) for m in self.modes)

    @cached_property
    def in_use(self) -> Expr:
        return total(map(self.count, self._serving))

    @cached_property
    def all_held(self) -> Expr:
        if self.station.servers == 1:
            return apply("min", total(self.held.values()), 1)
        return total(apply("min", jobs, 1) for jobs in self._holding)

    @cached_property
    def demand(self) -> Expr:
        batch, queued = _batch(self.station), total(map(self.queued, self.classes))
        ready = apply("floor", (queued + batch.most - batch.least) / batch.most)
        return self.in_use + self.all_held + ready

    @cached_property
    def empty_seats(self) -> Expr:
        most = _batch(self.station).most
        serving = (self.count(m) * (most - sum(self.load(m).values())) for m in self._serving)
        return total(serving) + (self.all_held * most - total(self.held.values()))

    def end(self, mode: Mode) -> Effect:
        """Jobs are loaded and leave in the order in which they came."""
        by_clock = mode.interruption == DONE and joins_by_record(self.network, self.name)
        if mode.interruption not in (_LOADING, DONE) or by_clock:
            return super().end(mode)
        return [*change(self.count(mode), -1), Step(Act.TAKE, self.stage(mode))]

    def finish(self, mode: Mode) -> Effect:
        """The server was done when it was unloaded."""
        return self.end(mode)

    def unload(self, mode: Mode) -> Effect:
        """The service in `mode` ends, and each of its jobs is done."""
        first, *riders = (Mode(c, 0, 0, DONE) for c in Counter(self.load(mode)).elements())
        effect = super().finish(mode)
        for rider in riders:
            effect += [Step(Act.UNLOAD), *self.begin(rider)]
        return [*effect, *change(self.count(first), 1), Step(Act.PUT_FIRST, self.stage(first))]

    def done(self, job_class: str) -> list[Mode]:
        return [Mode(job_class, 0, 0, DONE)]

    def beginnings(self, mode: Mode) -> list[tuple[Mode, Expr]]:
        """The modes in which the load of `mode` can begin, with their probabilities."""
        return [(m, p) for m, p in self.first_modes(mode.job_class) if m.choice == mode.choice]

    def add_starts(self, book: Rulebook) -> None:
        batch, queued = _batch(self.station), total(map(self.queued, self.classes))
        loading = {name: Mode(name, 0, 0, _LOADING) for name in self.classes}
        loaded = total(map(self.count, loading.values()))
        begins = equal(loaded, 0) & (queued >= batch.least) & self.has_free_server
        takes = begins | ((loaded > 0) & (loaded < batch.most))
        for rank in next_jobs(self):
            loads = [
                (
                    self.heading(Role.START, "loads", job.job_class),
                    takes & job.guard,
                    job.weight,
                    job.effect + self.begin(loading[job.job_class]),
                )
                for job in rank
            ]
            book.instant(Urgency.START, loads)
        branches = []
        for mode, chance in (first for name in self.classes for first in self.first_modes(name)):
            load = Counter(self.load(mode))
            guard = all_of(equal(self.count(loading[name]), load[name]) for name in self.classes)
            carrier, *riders = (self.end(loading[name]) for name in load.elements())
            effect = carrier + [step for rider in riders for step in (*rider, Step(Act.LOAD))]
            head = self.heading(Role.START, "starts", mode.job_class)
            branches.append((head, guard, chance, effect + self.begin(mode)))
        book.instant(Urgency.START, branches)

    def add_bookkeeping(self, book: Rulebook) -> None:
        """The jobs that are newly blocked are one server's, and the first released the oldest's."""
        if not (slots := self._holding):
            return
        fresh = total(self.held.values()) - total(slots)
        head, is_left = self.heading(Role.BLOCKED, "counts its blocked servers"), slots[0] > 1
        is_over = all_of(equal(self.count(m), 0) for c in self.classes for m in self.done(c))
        pushed: Effect = []
        popped: Effect = []
        for before, slot, after in zip([ONE, *slots], slots, [*slots[1:], ZERO], strict=False):
            pushed.append((slot.name, apply("if", equal(slot, 0) & (before > 0), fresh, slot)))
            kept = slot - Number(int(slot is slots[0]))
            popped.append((slot.name, apply("if", is_left, kept, after)))
        book.instant(Urgency.GROUP, [(head, (fresh > 0) & is_over, ONE, pushed)])
        book.instant(Urgency.GROUP, [(head, fresh < 0, ONE, popped)])

    def readings_of(self, job_class: str, blocking: BlockingState) -> dict[str, Expr]:
        """A server counts for each class by that class's share of its load."""
        busy, blocked, on_servers = [], [], [self.held_of(job_class)]
        for mode in (mode for mode in self.modes if not mode.interruption):
            load, servers = self.load(mode), self.count(mode)
            share = servers * load.get(job_class, 0) / sum(load.values())
            running = blocking.running(self.choices[mode.job_class][mode.choice])
            busy.append(apply("if", running, share, 0))
            blocked.append(apply("if", running, 0, share))
            on_servers.append(servers * load.get(job_class, 0))
        held = self.held_of(job_class) / apply("max", total(self.held.values()), 1)
        blocked.append(self.all_held * (held if len(self.classes) > 1 else ONE))
        jobs = self.jobs[job_class]
        found = {"jobs": jobs, "busy": total(busy), "blocked": total(blocked)}
        return found | {"waiting": jobs - total(on_servers)}

    @cached_property
    def _serving(self) -> list[Mode]:
        return [mode for mode in self.modes if mode.interruption not in (_LOADING, DONE)]

    @cached_property
    def _holding(self) -> list[Var]:
        slots = self.station.servers if self.held and self.station.servers != 1 else 0
        meaning = f"finished jobs that a blocked server of {self.name} holds, the oldest first"
        most = _batch(self.station).most
        return [self.declare("batch", f"holds[{k + 1}]", most, meaning) for k in range(slots or 0)]

    def _count_modes(self) -> dict[Mode, Expr]:
        counted = super()._count_modes()
        passing = {counted[m] for m in self.modes if m.interruption in (_LOADING, DONE)}
        done = {counted[m] for m in self.modes if m.interruption == DONE}
        for index, variable in enumerate(self.variables):
            if Var(variable.name) in passing:
                role = Role.IN_TRANSIT if Var(variable.name) in done else variable.role
                high = variable.high if self.has_clocks else _batch(self.station).most
                self.variables[index] = replace(variable, role=role, high=high)
            elif variable.role == Role.SERVING and self.station.servers:
                self.variables[index] = replace(variable, high=self.station.servers)
        return counted

    def _describe(self, mode: Mode) -> list[str]:
        several = len(self.classes) > 1
        if mode.interruption in (_LOADING, DONE):
            return [mode.job_class or "open"] * several + [mode.interruption]
        load = (
            f"{n} {name or 'open'}" if several else str(n) for name, n in self.load(mode).items()
        )
        phases = [f"phase {mode.phase + 1}"] * (len(self.phases[mode.job_class].rates) > 1)
        return [f"batch of {' + '.join(load)}", *phases, *filter(None, [mode.interruption])]
