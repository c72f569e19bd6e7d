"""The rules of one station: starting, serving and preempting, and those of its features."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

from tqdsl.compiler.lowering.balances import held_tally
from tqdsl.compiler.lowering.blocking import BlockingState
from tqdsl.compiler.lowering.disciplines import add_starts
from tqdsl.compiler.lowering.extension import Mode
from tqdsl.compiler.lowering.one_by_one import Way
from tqdsl.compiler.lowering.routing import Pick, tallies
from tqdsl.compiler.lowering.rulebook import Rulebook, Tally, Urgency
from tqdsl.compiler.lowering.servers import Servers
from tqdsl.compiler.lowering.timers import clock_for, is_clocked, while_needed
from tqdsl.model.expressions.tree import ONE, ZERO, Expr, apply, total
from tqdsl.model.jobs import Act, Clock, Precedence, Step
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
        self._add_completions(mode, rate * (1 - proceed), clock)

    def _clock(self, mode: Mode) -> Clock | None:
        """The job keeps what is left of its time while it is interrupted or preempted."""
        servers, time = self._servers, self._station.service[mode.job_class]
        if not is_clocked(time, self._book.has_clocks):
            return None
        pauses = [servers.stage(m) for m in servers.modes if m.interruption]
        if self._resumes(mode.job_class):
            pauses += servers.line_stages(mode.job_class)
        stage, work = servers.stage(mode), f"{servers.name} service"
        fields = {"stage": stage, "pauses_in": tuple(pauses), "work": work}
        clock = clock_for(stage, time, Precedence.SERVICE, servers.job_share, **fields)
        running = self._blocking.running(servers.choices[mode.job_class][mode.choice])
        speed = apply("if", running, while_needed(clock.speed, servers.present(mode)), 0)
        return replace(clock, speed=speed)

    def _resumes(self, job_class: str) -> bool:
        """Whether such a job can be preempted, and then keeps its time. A batch falls apart."""
        if self._station.discipline != "preemptive" or self._station.batch:
            return False
        return self._servers.level_of(job_class) > min(self._station.priorities.values())

    def _add_completions(self, mode: Mode, rate: Expr, clock: Clock | None) -> None:
        add, working = self._book.on(clock), self._working(mode)
        for way in self.ways(mode):
            add(way.head, working & way.guard, rate * way.weight, way.effect, *way.tallies)

    def ways(self, mode: Mode) -> list[Way]:
        """What can become of a job whose service in `mode` ends."""
        servers, forks = self._servers, self._blocking.forks
        links = servers.choices[mode.job_class][mode.choice].links
        (is_last, is_early), test = forks.is_last(links[0]), forks.test(links[0], Act.IF_LAST)
        ways = [
            way._replace(guard=is_last & way.guard, effect=way.effect + test)
            for link in links
            for way in self._ways_by(mode, link)
        ]
        if is_early == ZERO:
            return ways
        gone = servers.finish(mode) + servers.leave(mode.job_class)
        early = [Step(Act.DISCARD), *forks.test(links[0], Act.IF_EARLY)]
        head = servers.heading(Role.MOVE, "finishes a part", mode.job_class)
        served = (("served", servers.name, mode.job_class),)
        ends = (early, *forks.in_vain(links[0]))
        return [*ways, *(Way(head, is_early, ONE, gone + end, served, None) for end in ends)]

    def _ways_by(self, mode: Mode, link: Link) -> Iterator[Way]:
        servers, blocking = self._servers, self._blocking
        choice = servers.choices[mode.job_class][mode.choice]

        def weight_of(pick: Pick) -> Expr:
            return pick.weight / choice.probability if len(choice.links) > 1 else ONE

        pick, outcomes = blocking.routing.pick(link), blocking.outcomes(mode, link)
        yield Way(
            servers.heading(Role.MOVE, "->", link),
            pick.guard & (blocking.room(link) if outcomes else ONE),
            weight_of(pick),
            servers.finish(mode) + blocking.move(link) + pick.effect,
            _tallies(link, ("served", "sent")),
            link,
        )
        pick = blocking.refusal(link)
        for outcome in outcomes:
            head = servers.heading(Role.REFUSAL, outcome.words, link)
            share, counted = weight_of(pick) * outcome.probability, _tallies(link, outcome.events)
            if "sent" in outcome.events and blocking.balances.counts_release(link):
                counted = (*_tallies(link, ("served",)), held_tally(link))
            yield Way(head, pick.guard, share, outcome.effect + pick.effect, counted, link, True)

    def _add_starts(self) -> None:
        add_starts(self._servers, self._book)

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


def _tallies(link: Link, events: tuple[str, ...]) -> tuple[Tally, ...]:
    """A job that is sent or refused counts at its target, and any other event at its origin."""
    counted = [(event, link.origin, link.job_class) for event in events if event != "sent"]
    counted += [("refused", link.target or "", link.next_class)] * ("lost" in events)
    return (*counted, *tallies(link) * ("sent" in events))
