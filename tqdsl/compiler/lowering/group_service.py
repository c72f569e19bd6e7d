"""The end of a service after which jobs go on one by one: a batch, or a part that is matched."""

from __future__ import annotations

from dataclasses import replace

from tqdsl.compiler.lowering.batch_servers import BatchServers
from tqdsl.compiler.lowering.blocking import BlockingState
from tqdsl.compiler.lowering.extension import DONE, Mode
from tqdsl.compiler.lowering.forks import joins_by_record
from tqdsl.compiler.lowering.one_by_one import OneByOne, Way
from tqdsl.compiler.lowering.rulebook import Rulebook
from tqdsl.compiler.lowering.servers import Servers
from tqdsl.compiler.lowering.service import StationRules
from tqdsl.model.distributions import Deterministic
from tqdsl.model.expressions.tree import ZERO, Expr
from tqdsl.model.jobs import Clock, Precedence
from tqdsl.model.network import Network
from tqdsl.model.rules import Role


class GroupRules(StationRules):
    """A finished job is `done`, and takes its link from there.

    Only a rule on a clock can ask a job's record, so a part that is matched waits for no time.
    """

    def __init__(
        self, network: Network, servers: Servers, blocking: BlockingState, book: Rulebook
    ) -> None:
        super().__init__(servers, blocking, book)
        done = [mode for mode in servers.modes if mode.interruption == DONE]
        self._exit: OneByOne | None = None
        if joins_by_record(network, servers.name):
            for mode in done:
                self._add_matching(mode)
        else:
            self._exit = OneByOne(
                network, blocking, book, {m.job_class: self.ways(m) for m in done}
            )
        self._left = {mode.job_class: servers.count(mode) for mode in done}

    def add(self) -> None:
        super().add()
        if self._exit:
            self._exit.add_rules(self._left)

    def _add_matching(self, mode: Mode) -> None:
        stage, is_there = self._servers.stage(mode), self._servers.present(mode)
        clock = Clock(stage, Deterministic(ZERO), Precedence.JOIN, stage)
        for head, guard, weight, effect, tallies, *_ in self.ways(mode):
            self._book.clocked(clock, head, is_there & guard, weight, effect, *tallies)

    def _add_starts(self) -> None:
        if not isinstance(self._servers, BatchServers):
            super()._add_starts()

    def _add_preemptions(self) -> None:
        if isinstance(self._servers, BatchServers):
            self._servers.add_preemptions(self._book)
        else:
            super()._add_preemptions()

    def _add_completions(self, mode: Mode, rate: Expr, clock: Clock | None) -> None:
        servers, working, add = self._servers, self._working(mode), self._book.on(clock)
        head = servers.heading(Role.PHASE, "finishes", mode.job_class)
        if not isinstance(servers, BatchServers):
            add(head, working, rate, servers.switch(mode, replace(mode, interruption=DONE)))
            return
        choice = servers.choices[mode.job_class][mode.choice]
        fits = self._blocking.fits(choice, "repeat")
        again = servers.heading(Role.REFUSAL, "sent back by", choice.links[0])
        for first, chance in servers.first_modes(mode.job_class, mode.choice):
            add(again, working & ~fits, rate * chance, servers.switch(mode, first))
        working &= fits
        if self._exit is None:
            add(head, working, rate, servers.unload(mode))
        else:
            start = Way(head, working, rate, servers.unload(mode), (), None)
            self._exit.set_out(start, servers.load(mode), clock)
