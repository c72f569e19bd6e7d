"""A number of servers that reads the state. A job whose server goes goes back to its line."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

from tqdsl.compiler.lowering.extension import Extension, Mode
from tqdsl.compiler.lowering.resources import UnitAfterSetup
from tqdsl.compiler.lowering.rulebook import Rulebook, Urgency
from tqdsl.compiler.lowering.servers import Servers
from tqdsl.model.expressions.tree import Expr, Number, all_of, apply, equal
from tqdsl.model.rules import Fault, Role


class VaryingServers(Extension):
    def __init__(self, servers: Servers) -> None:
        super().__init__(servers)
        self.usable = apply("max", servers.on_duty - servers.all_held, 0)
        self.is_usable = servers.on_duty > 0

    def add_rules(self, book: Rulebook, working: Callable[[Mode], Expr]) -> None:
        servers, station = self.servers, self.station
        assert station.staffing is not None
        if not station.staffing.is_sure:
            self._add_check(book)
        if station.serves_all or station.batch:
            return
        serving = [mode for mode in servers.modes if not mode.interruption]
        # A job that only waits for a unit would otherwise begin with a server that is gone.
        for part in servers.extensions:
            serving += part.own_modes if isinstance(part, UnitAfterSetup) else ()
        branches = [
            (
                servers.heading(Role.PREEMPTION, "loses a server", mode.job_class),
                servers.present(mode)
                & (servers.in_use > servers.usable)
                & all_of(~servers.present(m) for m in serving if self._goes_before(m, mode)),
                servers.count(mode),
                servers.end(mode) + servers.put_back(mode.job_class),
            )
            for mode in serving
        ]
        book.instant(Urgency.SETTLED, branches)

    def _goes_before(self, mode: Mode, other: Mode) -> bool:
        first, second = (self.servers.level_of(m.job_class) for m in (mode, other))
        return self.station.discipline == "preemptive" and first > second

    def _add_check(self, book: Rulebook) -> None:
        count, name = self.servers.on_duty, self.station.name
        mend = "Keep it whole and at least 0, for instance with max(0, ceil(...))."
        fault = Fault(f"the number of servers of {name} is", count, mend)
        head = replace(self.servers.heading(Role.CHECK, "counts its servers"), fault=fault)
        book.timed(head, (count < 0) | ~equal(count, apply("floor", count)), Number(-1), [])
