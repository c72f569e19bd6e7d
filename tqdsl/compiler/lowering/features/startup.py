"""Start-up times, under the ON/OFF policy of Gandhi, Harchol-Balter and Adan's M/M/k with setup.

A server is on only while it has a job. Each job beyond those starts one that is off, and takes
whichever server is ready first. If fewer jobs are left, the latest start-ups are dropped.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator

from tqdsl.compiler.lowering.extension import Extension, Mode, Readiness
from tqdsl.compiler.lowering.rulebook import Effect, Rulebook, Urgency, change
from tqdsl.compiler.lowering.servers import Servers
from tqdsl.compiler.lowering.timers import add_timers, clock_for, is_clocked
from tqdsl.model.expressions.tree import ONE, Expr, apply
from tqdsl.model.features.startup import FEATURE
from tqdsl.model.jobs import Precedence
from tqdsl.model.network import Network, Station

# Each start-up has rules that move all the later ones.
_MOST_SERVERS_IN_PHASES = 100


class Lowering(Extension):
    states_per_server = 2
    readiness = Readiness.ON

    def __init__(self, servers: Servers) -> None:
        super().__init__(servers)
        self._on = servers.count_servers(FEATURE.name, "on", "started up")
        self.usable, self.is_usable = self._on - servers.all_held, self._on > 0

    @staticmethod
    def chain_clashes(network: Network, station: Station) -> Iterator[str]:
        most = station.servers or network.most_jobs(station.name)
        if FEATURE.of(station).rate is None and (most is None or most > _MOST_SERVERS_IN_PHASES):
            yield f"would have to remember the phase of over {_MOST_SERVERS_IN_PHASES} start-ups"

    def on_failure(self) -> Effect:
        return change(self._on, -1)

    def add_rules(self, book: Rulebook, working: Callable[[Mode], Expr]) -> None:
        servers, on = self.servers, self._on
        needed = servers.demand
        if self.station.servers is not None:
            needed = apply("min", needed, servers.usable_before(self) + servers.all_held)
        starting = needed - on
        head, time = servers.heading(FEATURE.name, "has started up"), FEATURE.of(self.station)
        if time.rate is not None:
            book.timed(head, starting > 0, time.rate * starting, change(on, 1))
        elif is_clocked(time, book.has_clocks):
            clock = clock_for(head.name, time, Precedence.SERVER, count=apply("max", starting, 0))
            book.clocked(clock, head, starting > 0, ONE, change(on, 1))
        else:
            running = [starting > k for k in range(servers.most_held or 0)]
            add_timers(book, head, time, running, change(on, 1))
        # This comes last, so that a job that arrives in the same instant finds the server still on.
        head = servers.heading(FEATURE.name, "turns off")
        is_spare = on > servers.demand
        if self.station.staffing or (self.station.failures and self.station.failures.any_time):
            kept = apply("max", servers.usable_before(self), servers.with_own_job)
            is_spare |= on > kept + servers.all_held
        book.instant(Urgency.LAST, [(head, is_spare, ONE, change(on, -1))])
