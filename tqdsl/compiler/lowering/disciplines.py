"""Which waiting job a free server takes, and the class for which each server is set."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

from tqdsl.compiler.lowering.rulebook import Branch, Effect, Rulebook, Urgency, change
from tqdsl.compiler.lowering.servers import Servers
from tqdsl.model.expressions.tree import ONE, ZERO, Expr, equal, total
from tqdsl.model.rules import Role


class Candidate(NamedTuple):
    """Where `guard` holds, a job of this class is taken with this `weight`, by `effect`.

    It `changes` the class for which its server is set.
    """

    job_class: str
    guard: Expr
    weight: Expr
    effect: Effect
    changes: bool = False

    def narrowed(self, guard: Expr, share: Expr, effect: Effect, changes: bool) -> Candidate:
        weight = self.weight * share
        return Candidate(self.job_class, self.guard & guard, weight, self.effect + effect, changes)


def next_jobs(servers: Servers, may_pass: bool = False) -> list[list[Candidate]]:
    """The jobs that can be next, by rank. Within the first rank that has one, the lot decides.

    Where a job `may_pass` those of other classes, each place of a mixed line has a rank.
    """
    if servers.station.discipline == "random" and servers.queues:
        return [[job for name in servers.classes for job in _any_job(servers, name)]]
    ranks = []
    for level in sorted(set(map(servers.level_of, servers.classes))):
        names = [name for name in servers.classes if servers.level_of(name) == level]
        places = len(servers.queues[level].slots) if may_pass and len(names) > 1 else 1
        ranks += [[_job_at(servers, name, place)] for place in range(places) for name in names]
    return ranks


def _job_at(servers: Servers, name: str, place: int) -> Candidate:
    line = servers.queue_of(name) if servers.queues else None
    waits = line.holds(place, name) if line else servers.queued(name) > 0
    return Candidate(name, waits, ONE, servers.take(name, place))


def _any_job(servers: Servers, name: str) -> Iterator[Candidate]:
    queue = servers.queue_of(name)
    if not queue.slots:
        yield Candidate(name, queue.length > 0, queue.length, servers.draw(name))
    for place in range(len(queue.slots)):
        yield Candidate(name, queue.holds(place, name), ONE, servers.take(name, place))


def add_starts(servers: Servers, book: Rulebook) -> None:
    ranks = next_jobs(servers)
    if servers.station.follows_classes:
        ranks = LastClasses(servers).refined(ranks)
    for rank in ranks:
        book.instant(Urgency.START, [start for job in rank for start in _starts(servers, job)])


def _starts(servers: Servers, job: Candidate) -> Iterator[Branch]:
    if servers.starts_by_itself(job.job_class):
        return
    head = servers.heading(Role.START, "starts", job.job_class)
    for mode, probability in servers.entries(job.job_class, job.changes):
        effect = job.effect + servers.begin(mode)
        yield head, job.guard & servers.has_free_server, job.weight * probability, effect


class LastClasses:
    """The servers, counted by the class of the job that each took last.

    One that has had no job needs no setup. Without setups it may as well have the first class.
    The class stays with the tools, so a usable server takes any set that no job has.
    """

    def __init__(self, servers: Servers) -> None:
        self._servers, station = servers, servers.station
        count, first = station.servers or 0, None if station.setup else servers.classes[0]
        self._set = {
            name: servers.declare(
                "setup",
                f"set_for[{name or 'open'}]",
                count,
                f"servers of {station.name} whose last job was of {name or 'no class'}",
                count * (name == first),
            )
            for name in servers.classes
        }
        self._free = {name: count - servers.occupied_by(name) for name, count in self._set.items()}
        self._unused = count - total(self._set.values()) if station.setup else ZERO

    def refined(self, ranks: list[list[Candidate]]) -> list[list[Candidate]]:
        """`ranks`, with a candidate for each server that a job can take."""
        if self._servers.station.discipline != "exhaustive":
            return [[way for job in rank for way in self._to_best_server(job)] for rank in ranks]
        jobs, names = [job for rank in ranks for job in rank], self._servers.classes
        by_distance = [
            [self._after(job, names[k - distance]) for k, job in enumerate(jobs)]
            for distance in range(len(names))
        ]
        return [by_distance[0], *([self._to_unused(job)] for job in jobs), *by_distance[1:]]

    def _to_best_server(self, job: Candidate) -> Iterator[Candidate]:
        yield self._after(job, job.job_class)
        job = job.narrowed(equal(self._free[job.job_class], 0), ONE, [], False)
        yield self._to_unused(job)
        others = {name: free for name, free in self._free.items() if name != job.job_class}
        for name, free in others.items():
            is_sole = self._servers.station.servers == 1 or len(others) == 1
            share = ONE if is_sole else free / total(others.values())
            yield self._after(job.narrowed(equal(self._unused, 0), share, [], False), name)

    def _to_unused(self, job: Candidate) -> Candidate:
        return job.narrowed(self._unused > 0, ONE, change(self._set[job.job_class], 1), False)

    def _after(self, job: Candidate, last: str) -> Candidate:
        effect = change(self._set[last], -1) + change(self._set[job.job_class], 1)
        return job.narrowed(self._free[last] > 0, ONE, effect, last != job.job_class)
