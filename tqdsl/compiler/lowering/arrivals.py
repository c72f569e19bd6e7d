"""The rules of the sources: Poisson, phase-type, general and saturated arrivals."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

from tqdsl.compiler.lowering.blocking import BlockingState
from tqdsl.compiler.lowering.one_by_one import OneByOne, Way
from tqdsl.compiler.lowering.routing import Pick, tallies
from tqdsl.compiler.lowering.rulebook import Branch, Effect, Rulebook, Urgency, change, heading
from tqdsl.compiler.lowering.servers import Servers
from tqdsl.compiler.lowering.timers import clock_for, is_clocked
from tqdsl.model.expressions.tree import ONE, ZERO, Expr, Number, Var, equal, is_constant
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
        self._groups: dict[tuple[str, str], tuple[Var, OneByOne]] = {}

    def add(self) -> None:
        competing = []
        for source in self._network.sources:
            if source.arrivals is not None:
                if source.batch:
                    self._add_group(source, max(source.batch))
                self._add_arrivals(source, source.arrivals)
                if source.batch:
                    left, group = self._groups[source.name, source.job_class]
                    group.add_rules({source.job_class: left})
                continue
            links = self._network.links_from(source.name, source.job_class)
            feeds = list(self._saturated_feeds(source, links))
            if any(self._network.limits_met(part) for link in links for part in link.parts):
                competing += feeds
            else:
                self._book.instant(Urgency.DRAW, feeds)
        # Sources behind a shared limit get a freed place at random, so their order has no effect.
        self._book.instant(Urgency.DRAW, competing)

    def _heading(self, source: Source, role: Role, words: str, link: Link | None = None) -> Rule:
        return heading(source, role, words, link or source.job_class, self._several)

    def _saturated_feeds(self, source: Source, links: Sequence[Link]) -> Iterator[Branch]:
        """The instant rules by which a saturated source gives a free server a job."""
        picks = list(map(self._blocking.routing.pick, links))
        if len(links) > 1 and all(not k.policy and is_constant(k.probability) for k in links):
            picks = self._drawn_ahead(source, links)
        for link, (guard, weight, effect) in zip(links, picks, strict=True):
            counted = (("admitted", source.name, source.job_class), *tallies(link))
            head = self._book.counting(self._heading(source, Role.MOVE, "->", link), *counted)
            yield head, guard & self._blocking.takes(link), weight, self._entry(link) + effect

    def _drawn_ahead(self, source: Source, links: Sequence[Link]) -> list[Pick]:
        """The next job draws its link and waits for that one, so each link gets its share."""
        named = f"[{source.job_class}]" if self._several and source.job_class else ""
        drawn, meaning = Var(f"{source.name}.next{named}"), f"the next link of {source.name}"
        variable = Variable(drawn.name, 0, len(links), 0, meaning=meaning)
        self.variables.append(replace(variable, owner=source.name, role=Role.TURN))
        heads = (self._heading(source, Role.START, "picks", link) for link in links)
        draws: list[Branch] = [
            (head, equal(drawn, 0), link.probability, [(drawn.name, Number(n))])
            for n, (head, link) in enumerate(zip(heads, links, strict=True), 1)
        ]
        self._book.instant(Urgency.RELEASE, draws)
        return [Pick(equal(drawn, n + 1), ONE, [(drawn.name, ZERO)]) for n in range(len(links))]

    def _entry(self, link: Link) -> Effect:
        return [Step(Act.ADMIT, job_class=link.next_class), *self._blocking.arrive(link)]

    def _add_group(self, source: Source, most: int) -> None:
        """The variable for the jobs of a group that have yet to enter, and their ways."""
        named = f"[{source.job_class}]" if self._several and source.job_class else ""
        left, meaning = Var(f"{source.name}.group{named}"), f"jobs arriving from {source.name}"
        variable = Variable(left.name, 0, most, 0, meaning=meaning)
        self.variables.append(replace(variable, owner=source.name, role=Role.IN_TRANSIT))
        ways = [way._replace(effect=way.effect + change(left, -1)) for way in self._ways(source)]
        group = OneByOne(self._network, self._blocking, self._book, {source.job_class: ways})
        self._groups[source.name, source.job_class] = left, group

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
        if source.batch:
            left, group = self._groups[source.name, source.job_class]
            for size, chance in source.batch.items():
                head = self._heading(source, Role.MOVE, f"sends {size}")
                start = Way(head, guard, rate * chance, restart + change(left, size), (), None)
                group.set_out(start, {source.job_class: size}, clock)
            return
        for head, picked, weight, effect, counted, *_ in self._ways(source):
            if restart or effect or clock or any(rule.on for rule in self._network.rules):
                self._book.on(clock)(
                    head, guard & picked, rate * weight, restart + effect, *counted
                )
            else:
                self._book.count(guard & picked, rate * weight, *counted)

    def _ways(self, source: Source) -> Iterator[Way]:
        """What can become of one job that arrives."""
        for link in self._network.links_from(source.name, source.job_class):
            picked, weight, effect = self._blocking.routing.pick(link)
            head = self._heading(source, Role.MOVE, "->", link)
            counted = (("admitted", source.name, source.job_class), *tallies(link))
            has_room = picked & self._blocking.room(link)
            yield Way(head, has_room, weight, self._entry(link) + effect, counted, link)
            picked, weight, effect = self._blocking.refusal(link)
            if picked != ZERO:
                head = self._heading(source, Role.REFUSAL, "lost at", link)
                refused = ("refused", link.target or "", link.next_class)
                yield Way(head, picked, weight, effect, (refused,), link, True)
