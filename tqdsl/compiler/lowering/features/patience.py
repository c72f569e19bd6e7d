"""Reneging: each job in a queue leaves it at the same rate."""

from __future__ import annotations

from collections.abc import Callable, Iterator

from tqdsl.compiler.lowering.rulebook import Rulebook
from tqdsl.compiler.lowering.servers import Extension, Mode
from tqdsl.model.expressions.tree import Expr, total
from tqdsl.model.features.patience import FEATURE
from tqdsl.model.network import Network, Station


class Lowering(Extension):
    states_per_server = 1
    drains = True

    @staticmethod
    def clashes(network: Network, station: Station) -> Iterator[str]:
        if station.discipline == "ps":
            yield "has patience and discipline ps, under which no job waits; use discipline fcfs"

    def add_rules(self, book: Rulebook, working: Callable[[Mode], Expr]) -> None:
        servers, rate = self.servers, FEATURE.of(self.station).time.rate
        for job_class in servers.classes if servers.queues else ():
            head = servers.heading(FEATURE.name, "loses patience", job_class)
            queue, leave = servers.queue_of(job_class), servers.leave(job_class)
            tally = ("abandoned", servers.name, job_class)
            busy = self._busy_in_queue(job_class)
            if not queue.slots:
                book.timed(head, queue.length > busy, rate * (queue.length - busy), leave, tally)
            for k in range(len(queue.slots)):
                waits = queue.holds(k, job_class) & (busy <= k)
                book.timed(head, waits, rate, leave + queue.leave(k), tally)

    def _busy_in_queue(self, job_class: str) -> Expr:
        """The jobs at the head of this class's queue that count as busy, and so do not give up."""
        servers = self.servers
        rivals = [c for c in servers.classes if servers.level_of(c) == servers.level_of(job_class)]
        return total(part.busy(name) for part in servers.extensions for name in rivals)
