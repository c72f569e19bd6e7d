"""The rules of one station: starting, serving and preempting, and those of its features."""

from __future__ import annotations

from dataclasses import replace

from tqdsl.compiler.lowering.blocking import BlockingState
from tqdsl.compiler.lowering.routing import Pick, tallies
from tqdsl.compiler.lowering.rulebook import Rulebook, Tally, Urgency
from tqdsl.compiler.lowering.servers import Mode, Servers
from tqdsl.compiler.lowering.timers import clock_for, is_clocked, while_needed
from tqdsl.model.expressions.tree import ONE, Expr, apply, total
from tqdsl.model.jobs import Clock, Precedence
from tqdsl.model.network import Link
from tqdsl.model.rules import Role


class StationRules:
    """Adds one station's rules to a rulebook."""

    def __init__(self, servers: Servers, blocking: BlockingState, book: Rulebook) -> None:
        self._servers, self._blocking, self._book = servers, blocking, book
        self._station = servers.station

    def add(self) -> None:
        for mode in self._servers.modes:
            if not mode.interruption:
                self._add_service(mode)
        self._add_starts()
        if self._station.discipline == "preemptive":
            self._add_preemptions()
        for extension in self._servers.extensions:
            extension.add_rules(self._book, self._working)

    def _working(self, mode: Mode) -> Expr:
        choice = self._servers.choices[mode.job_class][mode.choice]
        return self._servers.present(mode) & self._blocking.running(choice)

    def _add_service(self, mode: Mode) -> None:
        servers, phases = self._servers, self._servers.phases[mode.job_class]
        clock = self._clock(mode)
        rate = ONE if clock else phases.rates[mode.phase] * servers.server_share(mode)
        proceed = phases.proceed[mode.phase]
        if mode.phase + 1 < len(phases.rates):
            head = servers.heading(Role.PHASE, f"enters phase {mode.phase + 2}", mode.job_class)
            effect = servers.switch(mode, replace(mode, phase=mode.phase + 1))
            self._book.timed(head, self._working(mode), rate * proceed, effect)
        choice = servers.choices[mode.job_class][mode.choice]
        for link in choice.links:
            self._add_completion(mode, link, rate * (1 - proceed), clock)

    def _clock(self, mode: Mode) -> Clock | None:
        """The job keeps what is left of its time while it is interrupted or preempted."""
        servers, time = self._servers, self._station.service[mode.job_class]
        if not is_clocked(time, self._book.has_clocks):
            return None
        pauses = [servers.stage(m) for m in servers.modes if m.interruption]
        if self._station.discipline == "preemptive":
            pauses += servers.line_stages(mode.job_class)
        stage, work = servers.stage(mode), f"{servers.name} service"
        fields = {"stage": stage, "pauses_in": tuple(pauses), "work": work}
        clock = clock_for(stage, time, Precedence.SERVICE, servers.job_share, **fields)
        running = self._blocking.running(servers.choices[mode.job_class][mode.choice])
        speed = apply("if", running, while_needed(clock.speed, servers.present(mode)), 0)
        return replace(clock, speed=speed)

    def _add_completion(self, mode: Mode, link: Link, rate: Expr, clock: Clock | None) -> None:
        servers, blocking, add = self._servers, self._blocking, self._book.on(clock)
        choice, working = servers.choices[mode.job_class][mode.choice], self._working(mode)

        def rate_of(pick: Pick) -> Expr:
            return rate * (pick.weight / choice.probability if len(choice.links) > 1 else ONE)

        pick, outcomes = blocking.routing.pick(link), blocking.outcomes(mode, link)
        add(
            servers.heading(Role.MOVE, "->", link),
            working & pick.guard & (blocking.room(link) if outcomes else ONE),
            rate_of(pick),
            servers.finish(mode) + blocking.move(link) + pick.effect,
            *_tallies(link, ("served", "sent")),
        )
        pick = blocking.refusal(link)
        for outcome in outcomes:
            head = servers.heading(Role.REFUSAL, outcome.words, link)
            share, counted = rate_of(pick) * outcome.probability, _tallies(link, outcome.events)
            add(head, working & pick.guard, share, outcome.effect + pick.effect, *counted)

    def _add_starts(self) -> None:
        """A free server takes the first job of the highest priority, whose rule is added first."""
        servers = self._servers
        for job_class in sorted(servers.classes, key=servers.level_of):
            if servers.starts_by_itself(job_class):
                continue
            if servers.serves_all:
                is_next = servers.queued(job_class) > 0
            else:
                is_next = servers.queue_of(job_class).holds(0, job_class)
            taken = servers.take(job_class, 0)
            head = servers.heading(Role.START, "starts", job_class)
            branches = [
                (head, is_next & servers.has_free_server, probability, taken + servers.begin(mode))
                for mode, probability in servers.first_modes(job_class)
            ]
            self._book.instant(Urgency.START, branches)

    def _add_preemptions(self) -> None:
        """While a job of higher priority waits, one of the lowest rejoins its queue at the head."""
        servers = self._servers
        for level in sorted(servers.queues, reverse=True):
            better = total(queue.length for rank, queue in servers.queues.items() if rank < level)
            branches = [
                (
                    servers.heading(Role.PREEMPTION, "preempts", mode.job_class),
                    servers.present(mode) & (better > 0),
                    servers.count(mode),
                    servers.end(mode) + servers.put_back(mode.job_class),
                )
                for mode in servers.modes
                if servers.level_of(mode.job_class) == level and not mode.interruption
            ]
            self._book.instant(Urgency.PREEMPT, branches)


def _tallies(link: Link, events: tuple[str, ...]) -> list[Tally]:
    """A job that is sent or refused counts at its target, and any other event at its origin."""
    counted = [(event, link.origin, link.job_class) for event in events if event != "sent"]
    counted += [("refused", link.target or "", link.next_class)] * ("lost" in events)
    return counted + tallies(link) * ("sent" in events)
