"""Preparation: only a prepared server takes a job, and after each service it prepares anew."""

from __future__ import annotations

from collections.abc import Callable, Iterator

from tqdsl.compiler.lowering.rulebook import Effect, Rulebook, change
from tqdsl.compiler.lowering.servers import Extension, Mode, Servers
from tqdsl.model.expressions.tree import Expr, apply, total
from tqdsl.model.features.prepare import FEATURE
from tqdsl.model.network import Network, Station


class Lowering(Extension):
    states_per_server = 2

    def __init__(self, servers: Servers) -> None:
        super().__init__(servers)
        self.usable = self._ready = servers.count_servers(FEATURE.name, "ready", "prepared")
        self.is_usable = self._ready > 0
        self._preparing = (self.station.servers or 0) - self._ready - servers.all_held

    @staticmethod
    def clashes(network: Network, station: Station) -> Iterator[str]:
        if station.servers is None or station.discipline not in ("fcfs", "priority", "preemptive"):
            other = (
                "infinite servers" if not station.servers else f"discipline {station.discipline}"
            )
            yield f"has prepare and {other}; use discipline fcfs or priority and count its servers"
        if station.failures and station.failures.any_time:
            yield (
                "has prepare and fails at any time, and nothing says whether a repaired server is "
                "prepared; use 'fails while_working', or make the preparation a phase of service"
            )

    def on_finish(self) -> Effect:
        return change(self._ready, -1)

    def busy(self, job_class: str) -> Expr:
        """Preparation is the first phase of a service, so the jobs that wait for it are busy."""
        level, queue = self.servers.level_of(job_class), self.servers.queue_of(job_class)
        ahead = (other.length for rank, other in self.servers.queues.items() if rank < level)
        left = self._preparing - total(ahead)
        if not queue.slots:
            return apply("max", 0, apply("min", queue.length, left))
        places = range(min(len(queue.slots), self.station.servers or 0))
        return total(queue.holds(k, job_class) & (left > k) for k in places)

    def add_rules(self, book: Rulebook, working: Callable[[Mode], Expr]) -> None:
        head, rate = self.servers.heading(FEATURE.name, "is prepared"), FEATURE.of(self.station)
        book.timed(head, self._preparing > 0, rate * self._preparing, change(self._ready, 1))
