"""Start-up times, under the ON/OFF policy of Gandhi, Harchol-Balter and Adan's M/M/k with setup.

A server is on only while it has a job. Each job beyond those starts one that is off, and takes
whichever server is ready first. If fewer jobs are left, the latest start-ups are dropped.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator

from tqdsl.compiler.lowering.rulebook import Rulebook, Urgency, change
from tqdsl.compiler.lowering.servers import Extension, Mode, Servers
from tqdsl.compiler.lowering.timers import add_timers, clock_for, is_clocked
from tqdsl.model.expressions.tree import ONE, Expr, apply
from tqdsl.model.features.startup import FEATURE
from tqdsl.model.jobs import Precedence
from tqdsl.model.network import Network, Station

# Each start-up has rules that move all the later ones.
_MOST_SERVERS_IN_PHASES = 100


class Lowering(Extension):
    states_per_server = 2

    def __init__(self, servers: Servers) -> None:
        super().__init__(servers)
        self._on = servers.count_servers(FEATURE.name, "on", "started up")
        self.usable, self.is_usable = self._on - servers.all_held, self._on > 0

    @staticmethod
    def clashes(network: Network, station: Station) -> Iterator[str]:
        if station.servers is None and station.discipline == "ps":
            yield "has startup, infinite servers and discipline ps; give it a number of servers"
        if station.preparation_rate is not None:
            yield "has both startup and prepare, but a server that is off cannot prepare; drop one"

    @staticmethod
    def chain_clashes(network: Network, station: Station) -> Iterator[str]:
        most = station.servers or network.most_jobs(station.name)
        if FEATURE.of(station).rate is None and (most is None or most > _MOST_SERVERS_IN_PHASES):
            yield f"would have to remember the phase of over {_MOST_SERVERS_IN_PHASES} start-ups"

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
        if self.station.staffing:
            # Under ps no job keeps a server of its own on, unless it is finished.
            kept = servers.all_held + (0 if servers.serves_all else servers.in_use)
            is_spare |= on > apply("max", servers.on_duty, kept)
        book.instant(Urgency.LAST, [(head, is_spare, ONE, change(on, -1))])
