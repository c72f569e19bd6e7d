"""The rules of the sources: Poisson, phase-type, general and saturated arrivals."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

from tqdsl.compiler.lowering.blocking import BlockingState
from tqdsl.compiler.lowering.routing import tallies
from tqdsl.compiler.lowering.rulebook import Branch, Effect, Rulebook, Urgency, heading
from tqdsl.compiler.lowering.servers import Servers
from tqdsl.compiler.lowering.timers import clock_for, is_clocked
from tqdsl.model.expressions.tree import ONE, ZERO, Expr, Number, Var, equal
from tqdsl.model.jobs import Act, Clock, Precedence, Step
from tqdsl.model.network import Link, Network, Phases, Source
from tqdsl.model.rules import Role, Rule, Variable


class SourceRules:
    """Adds the sources' rules to a rulebook, and collects the variables for their phases."""

    def __init__(
        self,
        network: Network,
        servers: Mapping[str, Servers],
        blocking: BlockingState,
        book: Rulebook,
    ) -> None:
        self._network, self._servers, self._blocking, self._book = network, servers, blocking, book
        self._several = len(network.classes) > 1
        self.variables: list[Variable] = []

    def add(self) -> None:
        competing = []
        for source in self._network.sources:
            if source.arrivals is not None:
                self._add_arrivals(source, source.arrivals)
                continue
            (link,) = self._network.links_from(source.name, source.job_class)
            if self._network.limits_met(link):
                competing.append(self._saturated_feed(source, link))
            else:
                self._book.instant(Urgency.DRAW, [self._saturated_feed(source, link)])
        # Sources behind a shared limit get a freed place at random, so their order has no effect.
        self._book.instant(Urgency.DRAW, competing)

    def _heading(self, source: Source, role: Role, words: str, link: Link | None = None) -> Rule:
        return heading(source, role, words, link or source.job_class, self._several)

    def _saturated_feed(self, source: Source, link: Link) -> Branch:
        """The instant rule by which a saturated source gives a free server a job."""
        servers = self._servers[link.target or ""]
        assert servers.most_held is not None
        guard = (servers.all_jobs < servers.most_held) & self._blocking.room(link)
        head = self._heading(source, Role.MOVE, "->", link)
        return head, guard, ONE, servers.admit(link.next_class)

    def _add_arrivals(self, source: Source, phases: Phases) -> None:
        if phases.rate is not None:
            self._add_arrival(source, ONE, phases.rate, [])
            return
        if is_clocked(phases, self._book.has_clocks):
            name = f"{source.name} emits {source.job_class}"
            self._add_arrival(source, ONE, ONE, [], clock_for(name, phases, Precedence.ARRIVAL))
            return
        counter, restart = self._add_phase(source, phases)
        for phase, (rate, proceed) in enumerate(zip(phases.rates, phases.proceed, strict=True), 1):
            head = self._heading(source, Role.PHASE, f"enters phase {phase + 1}")
            self._book.timed(head, equal(counter, phase), rate * proceed, [(counter.name, 1)])
            self._add_arrival(source, equal(counter, phase), rate * (1 - proceed), restart)

    def _add_phase(self, source: Source, phases: Phases) -> tuple[Var, Effect]:
        """The variable for the phase, and the effect that begins the next interarrival time."""
        named = f"[{source.job_class}]" if self._several and source.job_class else ""
        counter = Var(f"{source.name}.phase{named}")
        # Phase 0 lasts no time: it stands for a first phase that has yet to be drawn.
        first = 1 if all(share == ZERO for share in phases.initial[1:]) else 0
        meaning = f"the phase of the next arrival from {source.name}"
        variable = Variable(counter.name, first, len(phases.rates), first, meaning=meaning)
        self.variables.append(replace(variable, owner=source.name, role=Role.PHASE))
        if not first:
            head = heading(source, Role.START, "starts", source.job_class, several=False)
            branches: list[Branch] = [
                (head, equal(counter, 0), share, [(counter.name, Number(phase))])
                for phase, share in enumerate(phases.initial, 1)
            ]
            self._book.instant(Urgency.START, branches)
        return counter, [(counter.name, Number(first))]

    def _add_arrival(
        self, source: Source, guard: Expr, rate: Expr, restart: Effect, clock: Clock | None = None
    ) -> None:
        book, job_class = self._book, source.job_class
        for link in self._network.links_from(source.name, job_class):
            entry: Effect = [Step(Act.ADMIT, job_class=job_class)]
            if link.target is not None:
                entry = self._servers[link.target].admit(link.next_class)
            picked, weight, effect = self._blocking.routing.pick(link)
            book.on(clock)(
                self._heading(source, Role.MOVE, "->", link),
                guard & picked & self._blocking.room(link),
                rate * weight,
                restart + entry + effect,
                *[("admitted", source.name, job_class), *tallies(link)],
            )
            picked, weight, effect = self._blocking.refusal(link)
            refused = ("refused", link.target or "", link.next_class)
            if restart or effect or clock:
                head = self._heading(source, Role.REFUSAL, "lost at", link)
                book.on(clock)(head, guard & picked, rate * weight, restart + effect, refused)
            else:
                book.count(guard & picked, rate * weight, refused)
