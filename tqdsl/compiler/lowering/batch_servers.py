"""The state of a station whose servers gather jobs one by one, and then serve them as one."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import cached_property
from itertools import pairwise

from tqdsl.compiler.lowering.blocking import BlockingState
from tqdsl.compiler.lowering.disciplines import Candidate, LastClasses, next_jobs
from tqdsl.compiler.lowering.extension import DONE, Mode
from tqdsl.compiler.lowering.forks import joins_by_record
from tqdsl.compiler.lowering.rulebook import Branch, Effect, Rulebook, Urgency, change
from tqdsl.compiler.lowering.servers import Servers
from tqdsl.model.expressions.tree import (
    ONE,
    ZERO,
    Expr,
    Var,
    all_of,
    any_of,
    apply,
    equal,
    total,
)
from tqdsl.model.groups import Batch
from tqdsl.model.jobs import Act, Step
from tqdsl.model.network import Link
from tqdsl.model.rules import Role

_LOADING, _OUSTED = "loading", "ousted"
_PASSING = (_LOADING, DONE, _OUSTED)
# A smaller batch is loaded quickly enough one job at a time.
_LARGE = 8


class BatchServers(Servers):
    """The `_PASSING` modes count single jobs, and last no time. The rest count servers.

    Of several servers that are blocked, each has variables for the jobs that it still holds.
    """

    @property
    def _batch(self) -> Batch:
        assert self.station.batch is not None
        return self.station.batch

    @cached_property
    def modes(self) -> list[Mode]:
        passing = (mode for name in self.classes for mode in (self._loading(name), _done(name)))
        return [*super().modes, *passing, *map(_ousted, self._outranked)]

    @cached_property
    def _outranked(self) -> list[str]:
        """The classes whose batches can be preempted."""
        if self.station.discipline != "preemptive" or self.serves_all:
            return []
        best = min(map(self.level_of, self.classes))
        return [name for name in self.classes if self.level_of(name) > best]

    def _loading(self, job_class: str) -> Mode:
        return Mode(job_class, 0, 0, _LOADING, has_begun=not self.station.has_setups)

    def loads(self, job_class: str) -> range:
        return range(len(self.choices[job_class]))

    def first_modes(self, job_class: str, load: int = 0) -> list[tuple[Mode, Expr]]:
        return [first for first in super().first_modes(job_class) if first[0].choice == load]

    def starts_by_itself(self, job_class: str) -> bool:
        return False

    def load(self, mode: Mode) -> Mapping[str, int]:
        if mode.interruption in _PASSING:
            return {mode.job_class: 1}
        return dict(self.choices[mode.job_class][mode.choice].load)

    def started(self, job_class: str) -> Expr:
        return self._started[job_class]

    @cached_property
    def _started(self) -> dict[str, Expr]:
        loads = [(self.count(mode), self.load(mode)) for mode in self.modes]
        return {c: total(count * load.get(c, 0) for count, load in loads) for c in self.classes}

    def jobs_in(self, mode: Mode) -> Expr:
        return self.count(mode) * sum(self.load(mode).values())

    def occupied_by(self, job_class: str) -> Expr:
        serving = (self.count(mode) for mode in self._serving if mode.job_class == job_class)
        return total(serving) + self._blocked_servers(job_class)

    @cached_property
    def sharing(self) -> Expr:
        return self.in_use

    @cached_property
    def in_use(self) -> Expr:
        return total(map(self.count, self._serving))

    @cached_property
    def all_held(self) -> Expr:
        return self._blocked_servers()

    def blocked_rows(self) -> dict[Expr, str]:
        return {self.all_held: f"{self.name}.blocked"} if self.held else {}

    def _blocked_servers(self, job_class: str | None = None) -> Expr:
        rows = [self.held] if self.station.servers == 1 else self._holding
        own = ([n for k, n in row.items() if job_class in (None, k.job_class)] for row in rows)
        return total(apply("min", total(jobs), 1) for jobs in own)

    @cached_property
    def demand(self) -> Expr:
        batch, lines = self._batch, list(map(self.queued, self.classes))
        lines = [total(lines)] if self.station.mixes_classes else lines
        ready = (apply("floor", (jobs + batch.most - batch.least) / batch.most) for jobs in lines)
        return self.in_use + self.all_held + total(ready)

    def seats_claimed(self, job_class: str | None) -> Expr:
        """Jobs that are too few for a batch of their own class keep no other from the server."""
        is_apart = not self.station.mixes_classes and job_class is not None
        others = (self.queued(name) for name in self.classes if is_apart and name != job_class)
        too_few = total(apply("if", jobs < self._batch.least, jobs, 0) for jobs in others)
        return self.all_jobs + self.empty_seats - too_few

    @cached_property
    def empty_seats(self) -> Expr:
        most = self._batch.most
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
        return super().finish(mode) + self._spread(mode, _done)

    def _spread(self, mode: Mode, single: Callable[[str], Mode]) -> Effect:
        """Each job of the batch in hand goes into the `single` mode of its class, in order."""
        first, *riders = map(single, Counter(self.load(mode)).elements())
        effect = Effect()
        for rider in riders:
            effect += [Step(Act.UNLOAD), *self.begin(rider)]
        return [*effect, *change(self.count(first), 1), Step(Act.PUT_FIRST, self.stage(first))]

    def go_on(self, mode: Mode) -> Effect:
        """The jobs that ride on the first are taken off for a moment, since their waits end too."""
        riders = sum(self.load(mode).values()) - 1 if mode.has_begun else 0
        return [Step(Act.UNLOAD), *self.through_gate, Step(Act.LOAD)] * riders + self.begin(mode)

    def add_starts(self, book: Rulebook) -> None:
        changes: Expr = ZERO
        if self.station.has_setups:
            meaning = f"whether the batch that {self.name} loads changes its server's class"
            changes = self.declare(Role.IN_TRANSIT, "changes", 1, meaning)
        if len(self.classes) == 1 and self.station.discipline not in ("lcfs", "random"):
            self._add_handfuls(book, self.classes[0])
        for rank in self._next_to_load():
            loads = [
                (
                    self.heading(Role.START, "loads", job.job_class),
                    job.guard,
                    job.weight,
                    job.effect + self._load(job.job_class) + change(changes, int(job.changes)),
                )
                for job in rank
            ]
            book.instant(Urgency.START, loads)
        starts = (self._starts(c, load, changes) for c in self.classes for load in self.loads(c))
        book.instant(Urgency.START, [branch for own in starts for branch in own])

    def _add_handfuls(self, book: Rulebook, job_class: str) -> None:
        """Rules that load many jobs at once, since a chain's search passes through each step."""
        head, most = self.heading(Role.START, "loads", job_class), self._batch.most
        effect = self.take(job_class, 0) + self._load(job_class)
        adds_up = all(isinstance(part, Step) or isinstance(part[1], int) for part in effect)
        if book.has_clocks or not adds_up or most < _LARGE:
            return
        loaded, queued = self.count(self._loading(job_class)), self.queued(job_class)
        for size in (most - 1, *(size for size in (256, 64, 16, 4) if size < most - 1)):
            guard = (loaded > 0) & (loaded <= most - size) & (queued >= size)
            book.instant(Urgency.START, [(head, guard, ONE, effect * size)])

    def _load(self, job_class: str) -> Effect:
        """A batch keeps its jobs in the order in which they came."""
        mode = self._loading(job_class)
        act = Act.PUT_FIRST if self.station.discipline == "lcfs" else Act.PUT
        return [*change(self.count(mode), 1), Step(act, self.stage(mode))]

    def _next_to_load(self) -> list[list[Candidate]]:
        batch, queued = self._batch, {name: self.queued(name) for name in self.classes}
        loaded = {name: self.count(self._loading(name)) for name in self.classes}
        whole, is_apart = total(loaded.values()), not self.station.mixes_classes
        is_free, ranks = equal(whole, 0) & self.has_free_server, next_jobs(self, is_apart)

        def where(guards: Mapping[str, Expr]) -> list[list[Candidate]]:
            return [[j.narrowed(guards[j.job_class], ONE, [], False) for j in r] for r in ranks]

        if not is_apart:
            begins = is_free & (total(queued.values()) >= batch.least)
            return where(dict.fromkeys(queued, begins | ((whole > 0) & (whole < batch.most))))
        firsts = where({name: is_free & (jobs >= batch.least) for name, jobs in queued.items()})
        others = where({name: (jobs > 0) & (jobs < batch.most) for name, jobs in loaded.items()})
        if self.station.follows_classes:
            firsts = LastClasses(self).refined(firsts)
        return others + firsts

    def _starts(self, job_class: str, number: int, changes: Expr) -> Iterator[Branch]:
        load = Counter(dict(self.choices[job_class][number].load))
        is_loaded = all_of(equal(self.count(self._loading(c)), load[c]) for c in self.classes)
        carrier, *riders = (self.end(self._loading(name)) for name in load.elements())
        head = self.heading(Role.START, "starts", job_class)
        for changed in range(1 + self.station.has_setups):
            guard = is_loaded & equal(changes, changed)
            for mode, chance in self.entries(job_class, bool(changed), number):
                gate = self.through_gate if self.station.has_setups and mode.has_begun else []
                aboard = [step for rider in riders for step in (*rider, *gate, Step(Act.LOAD))]
                effect = carrier + aboard + self.begin(mode) + change(changes, -changed)
                yield head, guard, chance, effect

    def add_preemptions(self, book: Rulebook) -> None:
        """Once a better batch could begin, one of the worst goes back to its line, last job first.

        That has to free a server, which it does not while one stays on after its shift.
        """
        for name in self._outranked:
            mode, head = _ousted(name), self.heading(Role.PREEMPTION, "puts back", name)
            last = [*change(self.count(mode), -1), Step(Act.TAKE, self.stage(mode), position=-1)]
            book.instant(
                Urgency.GROUP, [(head, self.present(mode), ONE, last + self.put_back(name))]
            )
        frees_server = total(map(self.count, self.modes)) <= self.usable
        for level in sorted(set(map(self.level_of, self._outranked)), reverse=True):
            better = (name for name in self.classes if self.level_of(name) < level)
            is_due = any_of(self.queued(name) >= self._batch.least for name in better)
            branches = [
                (
                    self.heading(Role.PREEMPTION, "preempts", mode.job_class),
                    self.present(mode) & is_due & frees_server,
                    self.count(mode),
                    self.end(mode) + self._spread(mode, _ousted),
                )
                for mode in self.modes
                if self.level_of(mode.job_class) == level and not mode.interruption
            ]
            book.instant(Urgency.PREEMPT, branches)

    def add_bookkeeping(self, book: Rulebook) -> None:
        """The jobs that are newly blocked are one server's, and the first released the oldest's."""
        if not (rows := self._holding):
            return
        fresh = {link: held - total(row[link] for row in rows) for link, held in self.held.items()}
        head = self.heading(Role.BLOCKED, "counts its blocked servers")
        is_over = all_of(equal(self.count(_done(name)), 0) for name in self.classes)
        is_due = any_of(jobs > 0 for jobs in fresh.values()) & is_over
        for place, row in enumerate(rows):
            pushed: Effect = [(row[link].name, jobs) for link, jobs in fresh.items()]
            book.instant(Urgency.GROUP, [(head, is_due & _is_empty(row), ONE, pushed)])
            is_last, freed = equal(total(row.values()), 1), self.unblock(self.all_held, place)
            ends = [(is_last, freed), (~is_last, [])] if freed else [(ONE, [])]
            popped = [
                (head, (fresh[link] < 0) & (jobs > 0) & when, ONE, change(jobs, -1) + effect)
                for link, jobs in row.items()
                for when, effect in ends
            ]
            book.instant(Urgency.GROUP, popped)
        for row, later in pairwise(rows):
            closed: Effect = [(row[link].name, jobs) for link, jobs in later.items()]
            closed += [(jobs.name, ZERO) for jobs in later.values()]
            book.instant(Urgency.GROUP, [(head, _is_empty(row) & ~_is_empty(later), ONE, closed)])

    def readings_of(self, job_class: str, blocking: BlockingState) -> dict[str, Expr]:
        """A server counts for each class by that class's share of its load."""
        busy, blocked, on_servers = [], [], [self.held_of(job_class)]
        for mode in (mode for mode in self.modes if not mode.interruption):
            load, servers = self.load(mode), self.count(mode)
            if self.station.is_shared:
                servers = apply("if", servers > 0, self.server_share(mode), 0)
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
        return [mode for mode in self.modes if mode.interruption not in _PASSING]

    @cached_property
    def _holding(self) -> list[dict[Link, Var]]:
        """For each of several blocked servers, the oldest first, its jobs by link."""

        def jobs(number: int, link: Link) -> Var:
            parts = [str(number), link.end, link.job_class][: 3 if len(self.held) > 1 else 1]
            label = f"holds[{', '.join(filter(None, parts))}]"
            meaning = f"finished jobs that a blocked server of {self.name} holds, the oldest first"
            return self.declare("batch", label, self._batch.most, meaning)

        count = self.station.servers if self.held and self.station.servers != 1 else 0
        return [{link: jobs(k + 1, link) for link in self.held} for k in range(count or 0)]

    def _count_modes(self) -> dict[Mode, Expr]:
        counted = super()._count_modes()
        passing = {counted[m] for m in self.modes if m.interruption in _PASSING}
        done = {counted[m] for m in self.modes if m.interruption in (DONE, _OUSTED)}
        for index, variable in enumerate(self.variables):
            if Var(variable.name) in passing:
                role = Role.IN_TRANSIT if Var(variable.name) in done else variable.role
                high = variable.high if self.has_clocks else self._batch.most
                self.variables[index] = replace(variable, role=role, high=high)
            elif variable.role == Role.SERVING and self.station.servers and not self.serves_all:
                self.variables[index] = replace(variable, high=self.station.servers)
        return counted

    def _describe(self, mode: Mode) -> list[str]:
        several = len(self.classes) > 1
        if mode.interruption in _PASSING:
            return [mode.job_class or "open"] * several + [mode.interruption]
        load = (
            f"{n} {name or 'open'}" if several else str(n) for name, n in self.load(mode).items()
        )
        phases = [f"phase {mode.phase + 1}"] * (len(self.phases[mode.job_class].rates) > 1)
        return [f"batch of {' + '.join(load)}", *phases, *filter(None, [mode.interruption])]


def _done(job_class: str) -> Mode:
    return Mode(job_class, 0, 0, DONE)


def _ousted(job_class: str) -> Mode:
    return Mode(job_class, 0, 0, _OUSTED)


def _is_empty(row: Mapping[Link, Var]) -> Expr:
    return equal(total(row.values()), 0)
