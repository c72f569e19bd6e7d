"""Preparation: only a prepared server takes a job, and after each service it prepares anew."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import cached_property

from tqdsl.compiler.lowering.extension import Extension, Mode, Readiness
from tqdsl.compiler.lowering.rulebook import Effect, Rulebook, Urgency, change
from tqdsl.compiler.lowering.servers import Servers
from tqdsl.model.expressions.tree import ONE, ZERO, Expr, apply, total
from tqdsl.model.features.prepare import FEATURE
from tqdsl.model.network import Network, Station


class Lowering(Extension):
    states_per_server = 2
    readiness = Readiness.PREPARED

    def __init__(self, servers: Servers) -> None:
        super().__init__(servers)
        self.usable = self._ready = servers.count_servers(FEATURE.name, "ready", "prepared")
        self.is_usable = self._ready > 0

    @cached_property
    def _preparing(self) -> Expr:
        return self.servers.usable_before(self) - self._ready

    @staticmethod
    def clashes(network: Network, station: Station) -> Iterator[str]:
        if station.servers is None:
            yield (
                "has prepare and infinite servers, of which one would always be prepared; "
                "give it a number of servers"
            )

    def on_failure(self) -> Effect:
        return change(self._ready, -1)

    def on_finish(self) -> Effect:
        return change(self._ready, -1)

    def busy(self, job_class: str) -> Expr:
        """Preparation is the first phase of a service, so the jobs that wait for it are busy."""
        if not self.station.prepares_for_jobs:
            return ZERO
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
        if self.station.staffing or self.station.startup:
            servers = self.servers
            is_gone = self._ready > apply("max", servers.usable_before(self), servers.with_own_job)
            head = servers.heading(FEATURE.name, "loses a prepared server")
            book.instant(Urgency.SETTLED, [(head, is_gone, ONE, change(self._ready, -1))])
