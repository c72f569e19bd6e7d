"""Setups: a job that changes its server's class passes modes of their own before its service."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from itertools import chain

from tqdsl.compiler.lowering.extension import Claim, Extension, Mode, Running
from tqdsl.compiler.lowering.rulebook import Rulebook
from tqdsl.compiler.lowering.servers import Servers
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
        loads = [(name, load) for name in self._times for load in servers.loads(name)]
        self._setting = {
            (name, load): [
                _before_service(name, load, "setup" + f" in phase {k + 1}" * bool(k))
                for k in range(len(self._phases(self._times[name])))
            ]
            for name, load in loads
        }
        self._awaiting = {
            key: _before_service(*key, "awaits setup") for key in loads if self.station.setup_uses
        }
        self.own_modes = (*self._awaiting.values(), *chain(*self._setting.values()))

    @staticmethod
    def clashes(network: Network, station: Station) -> Iterator[str]:
        if station.has_setups and (station.servers is None or station.serves_all):
            other = "discipline ps" if station.servers else "infinite servers"
            why = "no server has a class" if station.servers else "one would never need it"
            yield f"has a setup and {other}, so {why}; use fcfs, and a number of servers"

    def entries(self, job_class: str, changes: bool, load: int) -> list[tuple[Mode, Expr]] | None:
        if not changes or job_class not in self._times:
            return None
        return [(self._awaiting.get((job_class, load)) or self._setting[job_class, load][0], ONE)]

    def claims(self, running: Running) -> Iterator[Claim]:
        servers, resource = self.servers, self.station.setup_uses or ""
        for key, awaiting in self._awaiting.items():
            grant = servers.call_up(awaiting) + servers.begin(self._setting[key][0])
            holding = total(map(servers.count, self._setting[key]))
            words = f"a setup for {awaiting.job_class or 'no class'}"
            yield Claim(resource, words, servers.count(awaiting), holding, [(ONE, grant)], awaiting)

    def add_rules(self, book: Rulebook, working: Callable[[Mode], Expr]) -> None:
        for name, load in self._setting:
            self._add_setup(book, name, load)

    def _phases(self, time: Phases) -> list[Phase]:
        return [Phase(ZERO, ONE)] if is_clocked(time, self.servers.has_clocks) else in_series(time)

    def _add_setup(self, book: Rulebook, job_class: str, load: int) -> None:
        servers, modes, clock = self.servers, self._setting[job_class, load], None
        time = self._times[job_class]
        head = servers.heading(FEATURE.name, "is set up", job_class)
        if is_clocked(time, book.has_clocks):
            stage = servers.stage(modes[0])
            clock = clock_for(stage, time, Precedence.SERVER, stage=stage)
        keeps_unit = self.station.setup_uses == self.station.uses
        after = servers.entries(job_class, False, load)
        after = servers.first_modes(job_class, load) if keeps_unit else after
        for index, (mode, phase) in enumerate(zip(modes, self._phases(time), strict=True)):
            guard, count = servers.present(mode), ONE if clock else servers.server_share(mode)
            for later in modes[index + 1 : index + 2]:
                onward = servers.switch(mode, later)
                book.timed(advancing(head, index), guard, phase.onward * count, onward)
            for first, probability in after:
                rate = phase.ending * count * probability
                book.on(clock)(head, guard, rate, servers.end(mode) + servers.go_on(first))


def _before_service(job_class: str, load: int, words: str) -> Mode:
    return Mode(job_class, load, 0, words, has_begun=False)
