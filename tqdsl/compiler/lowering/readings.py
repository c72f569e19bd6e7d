"""Readings such as `A.busy`, and flows such as `throughput(A)`, over the lowered variables."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from itertools import product

from tqdsl.compiler.lowering.batch_servers import BatchServers
from tqdsl.compiler.lowering.blocking import BlockingState
from tqdsl.compiler.lowering.rulebook import Rulebook
from tqdsl.compiler.lowering.servers import Servers
from tqdsl.model.events import MOVED
from tqdsl.model.expressions.tree import ZERO, Expr, Flow, Reading, apply, total
from tqdsl.model.groups import AGAIN, EMPTY_SEATS
from tqdsl.model.network import Network
from tqdsl.model.rules import LEAVING


def readings(servers: Servers, blocking: BlockingState) -> Iterator[tuple[Expr, Expr]]:
    """A station's readings. A job whose service is interrupted counts as waiting."""
    by_class = {name: _readings_of(servers, blocking, name) for name in servers.classes}
    for what in ("jobs", "waiting", "busy", "blocked"):
        yield Reading(servers.name, what), total(found[what] for found in by_class.values())
        for name, found in by_class.items():
            yield Reading(servers.name, what, name), found[what]
    if servers.station.is_shared or any(mode.interruption for mode in servers.modes):
        yield Reading(servers.name, "queued"), total(_unserved(servers, c) for c in servers.classes)
        for name in servers.classes:
            yield Reading(servers.name, "queued", name), _unserved(servers, name)
    if servers.station.batch:
        yield Reading(servers.name, EMPTY_SEATS), servers.empty_seats
    down = total(part.down for part in servers.extensions)
    yield Reading(servers.name, "down"), down / (servers.station.servers or 1)


def _unserved(servers: Servers, job_class: str) -> Expr:
    early = (mode for mode in servers.modes if mode.job_class == job_class and not mode.has_begun)
    prepared_for = total(part.busy(job_class) for part in servers.extensions)
    return servers.queued(job_class) - prepared_for + total(map(servers.jobs_in, early))


def _readings_of(servers: Servers, blocking: BlockingState, job_class: str) -> dict[str, Expr]:
    if isinstance(servers, BatchServers):
        return servers.readings_of(job_class, blocking)
    busy = [part.busy(job_class) for part in servers.extensions]
    blocked = [servers.held_of(job_class)]
    for mode in servers.modes:
        if mode.job_class == job_class and not mode.interruption:
            server_share = apply("if", servers.present(mode), servers.server_share(mode), 0)
            running = blocking.running(servers.choices[job_class][mode.choice])
            busy.append(apply("if", running, server_share, 0))
            blocked.append(apply("if", running, 0, server_share))
    jobs = servers.jobs[job_class]
    found = {"jobs": jobs, "busy": total(busy), "blocked": total(blocked)}
    return found | {"waiting": jobs - found["busy"] - found["blocked"]}


def flows(network: Network, book: Rulebook) -> dict[Expr, Expr]:
    """The rates of services at stations, admissions at sources, user rules and the whole system."""
    terms: dict[Expr, list[Expr]] = defaultdict(list)

    def count(name: str, job_class: str, rate: Expr) -> None:
        terms[Flow(name)].append(rate)
        terms[Flow(name, job_class)].append(rate)
        terms[Flow(None, job_class)].append(book.flow(("exited", name, job_class)))

    for station in network.stations.values():
        for job_class in station.service:
            count(station.name, job_class, book.flow(("served", station.name, job_class)))
    for source in network.sources:
        count(source.name, source.job_class, book.flow(("admitted", source.name, source.job_class)))
    for sink, job_class in product(network.sinks, network.classes):
        for flow in (Flow(sink), Flow(sink, job_class)):
            terms[flow].append(book.flow(("sunk", sink, job_class)))
    for job_class, rate in departures(network, book, ("switched",)).items():
        if len(network.chains[job_class]) > 1:
            terms[Flow(LEAVING, job_class)].append(rate)
    closed = [jobs for jobs in network.classes.values() if jobs.reference is not None]
    for jobs in closed:
        terms[Flow(None, jobs.name)] = terms[Flow(jobs.reference, jobs.name)]
    counted = [jobs for jobs in network.classes.values() if jobs.reference is None] or closed
    for jobs in counted:
        terms[Flow()] += terms[Flow(None, jobs.name)]
    for name in dict.fromkeys(rule.name for rule in network.rules if rule.after or rule.move):
        terms[Flow(name)].append(book.flow(("fired", name, "")))
    for rule in network.rules:
        if not (rule.after or rule.priority or rule.move):
            terms[Flow(rule.name)].append(apply("if", rule.guard, rule.rate, 0))
    return {flow: total(parts) for flow, parts in terms.items()} | dict(_losses(network, book))


def _losses(network: Network, book: Rulebook) -> Iterator[tuple[Expr, Expr]]:
    """The rates at which jobs are turned away, give up and are moved, as readings."""
    for name, station in network.stations.items():
        for what, event in (("lost", "refused"), ("abandoned", "abandoned"), (MOVED, MOVED)):
            rates = {c: book.flow((event, name, c)) for c in station.service}
            if (whole := total(rates.values())) != ZERO:
                yield Reading(name, what), whole
                yield from ((Reading(name, what, c), rate) for c, rate in rates.items())
    for (_, job_class), what in product(network.forks, AGAIN.values()):
        if (rate := book.flow((what, "", job_class))) != ZERO:
            yield Reading("", what, job_class), rate


def departures(network: Network, book: Rulebook, also: tuple[str, ...] = ()) -> dict[str, Expr]:
    """For each open class, the rate at which its jobs leave the system in any way, or `also`."""
    terms: dict[str, list[Expr]] = defaultdict(list)
    visited = [(s.name, job_class) for s in network.stations.values() for job_class in s.service]
    for name, job_class in visited + [(s.name, s.job_class) for s in network.sources]:
        if network.classes[job_class].population is None:
            ways = ("exited", "discarded", "lost", "abandoned", *also)
            terms[job_class].append(book.flow(*((way, name, job_class) for way in ways)))
    again = {c: book.flow(*((what, "", c) for what in AGAIN.values())) for c in terms}
    return {job_class: total(parts) - again[job_class] for job_class, parts in terms.items()}
