"""Setups: a job that changes its server's class passes modes of their own before its service."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from itertools import chain

from tqdsl.compiler.lowering.rulebook import Rulebook
from tqdsl.compiler.lowering.servers import Claim, Extension, Mode, Running, Servers
from tqdsl.compiler.lowering.timers import Phase, advancing, clock_for, in_series, is_clocked
from tqdsl.model.expressions.tree import ONE, ZERO, Expr, total
from tqdsl.model.features.setup import FEATURE
from tqdsl.model.jobs import Precedence
from tqdsl.model.network import Network, Phases, Station


class Lowering(Extension):
    def __init__(self, servers: Servers) -> None:
        super().__init__(servers)
        setup = FEATURE.of(self.station)
        self._times: dict[str, Phases] = {
            name: time for name in servers.classes if self.station.has_setups
            if (time := setup.of(name))
        }  # fmt: skip
        self._setting = {
            name: [
                _before_service(name, "setup" + f" in phase {k + 1}" * bool(k))
                for k in range(len(self._phases(time)))
            ]
            for name, time in self._times.items()
        }
        self._awaiting = {
            name: _before_service(name, "awaits setup")
            for name in (self._times if self.station.setup_uses else ())
        }
        self.own_modes = (*self._awaiting.values(), *chain(*self._setting.values()))

    @staticmethod
    def clashes(network: Network, station: Station) -> Iterator[str]:
        if station.has_setups and (station.servers is None or station.serves_all):
            other = "discipline ps" if station.servers else "infinite servers"
            yield f"has a setup and {other}; a setup needs a fixed server for each job"

    def entries(self, job_class: str, changes: bool) -> list[tuple[Mode, Expr]] | None:
        if not changes or job_class not in self._times:
            return None
        return [(self._awaiting.get(job_class) or self._setting[job_class][0], ONE)]

    def claims(self, running: Running) -> Iterator[Claim]:
        servers, resource = self.servers, self.station.setup_uses or ""
        for name, awaiting in self._awaiting.items():
            grant = servers.call_up(awaiting) + servers.begin(self._setting[name][0])
            holding = total(map(servers.count, self._setting[name]))
            words = f"a setup for {name or 'no class'}"
            yield Claim(resource, words, servers.count(awaiting), holding, [(ONE, grant)], awaiting)

    def add_rules(self, book: Rulebook, working: Callable[[Mode], Expr]) -> None:
        for name, time in self._times.items():
            self._add_setup(book, name, time)

    def _phases(self, time: Phases) -> list[Phase]:
        return [Phase(ZERO, ONE)] if is_clocked(time, self.servers.has_clocks) else in_series(time)

    def _add_setup(self, book: Rulebook, job_class: str, time: Phases) -> None:
        servers, modes, clock = self.servers, self._setting[job_class], None
        head = servers.heading(FEATURE.name, "is set up", job_class)
        if is_clocked(time, book.has_clocks):
            stage = servers.stage(modes[0])
            clock = clock_for(stage, time, Precedence.SERVER, stage=stage)
        keeps_unit = self.station.setup_uses == self.station.uses
        after = servers.first_modes(job_class) if keeps_unit else servers.entries(job_class, False)
        for index, (mode, phase) in enumerate(zip(modes, self._phases(time), strict=True)):
            guard, count = servers.present(mode), ONE if clock else servers.server_share(mode)
            for later in modes[index + 1 : index + 2]:
                onward = servers.switch(mode, later)
                book.timed(advancing(head, index), guard, phase.onward * count, onward)
            for first, probability in after:
                rate = phase.ending * count * probability
                book.on(clock)(head, guard, rate, servers.switch(mode, first))


def _before_service(job_class: str, words: str) -> Mode:
    return Mode(job_class, 0, 0, words, has_begun=False)
