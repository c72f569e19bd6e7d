"""The stages that a station's jobs pass: its queues, its modes of service, and being blocked."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator

from tqdsl.compiler.lowering.extension import Mode
from tqdsl.compiler.lowering.queues import Queue
from tqdsl.compiler.lowering.servers import Servers
from tqdsl.model.expressions.tree import Number, apply, total
from tqdsl.model.jobs import Stage
from tqdsl.model.network import Network


def stages(servers: Servers, network: Network) -> Iterator[Stage]:
    yield from _queues(servers, network)
    yield from (_serving(servers, mode) for mode in servers.modes)
    if isinstance(servers, Queue) or (servers.station.batch and servers.station.has_setups):
        yield Stage(servers.gate, servers.name, True)
    for link, held in servers.held.items():
        yield Stage(servers.held_stage(link), servers.name, True, size=held)


def _queues(servers: Servers, network: Network) -> Iterator[Stage]:
    members = defaultdict(list)
    for job_class in servers.classes:
        members[servers.line_stages(job_class)].append(job_class)
    for (*heads, line), classes in members.items():
        start = tuple((name, _jobs_at_start(servers, network, name)) for name in classes)
        waiting = total(map(servers.queued, classes)) - servers.busy_in_queue(classes[0])
        order = servers.queue_of(classes[0]).order if servers.queues and not heads else None
        yield Stage(line, servers.name, start=start, size=waiting, order=order)
        for head in heads:
            yield Stage(head, servers.name, True, (), line, servers.busy_in_queue(classes[0]))


def _jobs_at_start(servers: Servers, network: Network, job_class: str) -> int:
    jobs = servers.jobs[job_class]
    if isinstance(jobs, Number):
        return int(jobs.value)
    return network.classes[job_class].start.get(servers.name, 0)


def _serving(servers: Servers, mode: Mode) -> Stage:
    """A mode whose count has no variable has no rule to start it, and is fed by the queue."""
    if servers.is_counted(mode):
        return Stage(servers.stage(mode), servers.name, mode.has_begun, size=servers.count(mode))
    is_single = servers.station.servers == 1 and not servers.serves_all
    size = apply("if", servers.present(mode), 1, 0) if is_single else servers.count(mode)
    queue = servers.line_stages(mode.job_class)[0]
    return Stage(servers.stage(mode), servers.name, True, (), queue, size)
