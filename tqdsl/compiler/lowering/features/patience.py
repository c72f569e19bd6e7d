"""Reneging: each job in a queue has a time of its own, after which it leaves.

Under ps nobody queues, and that time runs until the job's service ends.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace

from tqdsl.compiler.lowering.extension import Extension, Mode
from tqdsl.compiler.lowering.forks import dropped
from tqdsl.compiler.lowering.queues import draws_on_entry
from tqdsl.compiler.lowering.rulebook import Effect, Rulebook
from tqdsl.compiler.lowering.timers import Phase, advancing, clock_for, in_series, is_clocked
from tqdsl.model.expressions.tree import ONE, ZERO, Expr
from tqdsl.model.features.patience import FEATURE
from tqdsl.model.jobs import Clock, Precedence
from tqdsl.model.network import Network, Phases, Station

# Each place of the queue has rules that move all the places behind it.
_MOST_PLACES_IN_PHASES = 100


class Lowering(Extension):
    states_per_server = 1

    @staticmethod
    def chain_clashes(network: Network, station: Station) -> Iterator[str]:
        if all(time.rate is not None for time in FEATURE.of(station).times):
            return
        if station.is_shared and not station.has_line:
            yield "would have to remember the phase of the patience of each job under ps"
        if not station.has_line:
            return
        if (network.most_jobs(station.name) or 0) > _MOST_PLACES_IN_PHASES:
            yield f"would have to remember the phase of over {_MOST_PLACES_IN_PHASES} patiences"
        loses_servers = station.staffing or (station.failures and station.failures.any_time)
        is_ranked = len(set(station.priorities.values())) > 1
        if station.prepares_for_jobs and (is_ranked or loses_servers):
            yield "has a patience in phases, and jobs that can lose a server while it prepares"
        if station.is_queue and any(
            draws_on_entry(network, station.name, c) for c in station.service
        ):
            yield "would have to remember the link and the phase of the patience of each job"

    @staticmethod
    def waiting_phases(station: Station, job_class: str, clocks: bool) -> int:
        time = FEATURE.of(station).of(job_class)
        if time is None or not station.has_line or is_clocked(time, clocks):
            return 1
        return len(in_series(time))

    def drains(self, job_class: str) -> bool:
        return FEATURE.touches(self.station, job_class)

    def add_rules(self, book: Rulebook, working: Callable[[Mode], Expr]) -> None:
        for job_class in self.servers.classes:
            if (time := FEATURE.of(self.station).of(job_class)) is None:
                continue
            if self.servers.queues:
                self._add_class(book, job_class, time)
            elif self.station.is_shared:
                self._add_in_service(book, job_class, time)

    def _add_in_service(self, book: Rulebook, job_class: str, time: Phases) -> None:
        servers = self.servers
        head = servers.heading(FEATURE.name, "loses patience", job_class)
        stages = {m: servers.stage(m) for m in servers.modes if m.job_class == job_class}
        for mode, stage in stages.items():
            clock = self._clock(job_class, time)
            if clock:
                clock = replace(clock, work=clock.name, pauses_in=tuple(stages.values()))
                clock = replace(clock, name=f"{clock.name} in {stage}", stage=stage)
            rate = ONE if clock else in_series(time)[0].ending * servers.count(mode)
            effect = servers.end(mode) + self._leave(job_class)
            tally = ("abandoned", servers.name, job_class)
            book.on(clock)(head, servers.present(mode), rate, effect, tally)

    def _add_class(self, book: Rulebook, job_class: str, time: Phases) -> None:
        servers, clock = self.servers, self._clock(job_class, time)
        head = servers.heading(FEATURE.name, "loses patience", job_class)
        queue, leave = servers.queue_of(job_class), self._leave(job_class)
        tally = ("abandoned", servers.name, job_class)
        busy, add = servers.busy_in_queue(job_class), book.on(clock)
        phases = [Phase(ZERO, ONE)] if clock else in_series(time)
        if not queue.slots:
            rate = ONE if clock else phases[0].ending * (queue.length - busy)
            add(head, queue.length > busy, rate, servers.draw(job_class) + leave, tally)
        for k in range(len(queue.slots)):
            for index, phase in enumerate(phases):
                is_there = queue.holds_in(k, job_class, index)
                waits = (is_there if len(phases) > 1 else queue.holds(k, job_class)) & (busy <= k)
                book.timed(advancing(head, index), waits, phase.onward, queue.advance(k))
                add(head, waits, phase.ending, servers.take(job_class, k) + leave, tally)

    def _leave(self, job_class: str) -> Effect:
        servers = self.servers
        spoils = dropped(servers.network, servers.name, job_class, "abandoned")
        return servers.leave(job_class) + spoils

    def _clock(self, job_class: str, time: Phases) -> Clock | None:
        if not is_clocked(time, self.servers.has_clocks):
            return None
        name, line = f"{self.servers.name} patience {job_class}", self.servers.line(job_class)
        return clock_for(name, time, Precedence.PATIENCE, stage=line, job_class=job_class)
