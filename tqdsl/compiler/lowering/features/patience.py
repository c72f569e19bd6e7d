"""Reneging: each job in a queue leaves it at the same rate."""

from __future__ import annotations

from collections.abc import Callable, Iterator

from tqdsl.compiler.lowering.rulebook import Rulebook
from tqdsl.compiler.lowering.servers import Extension, Mode
from tqdsl.model.expressions.tree import Expr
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
            busy = servers.busy_in_queue(job_class)
            if not queue.slots:
                effect = servers.draw(job_class) + leave
                book.timed(head, queue.length > busy, rate * (queue.length - busy), effect, tally)
            for k in range(len(queue.slots)):
                waits = queue.holds(k, job_class) & (busy <= k)
                book.timed(head, waits, rate, servers.take(job_class, k) + leave, tally)
