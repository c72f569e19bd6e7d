"""Forks and joins. A job stands aside while its parts are served, and goes on with the last.

Where every branch keeps the order of its parts, the counts of jobs tell which part is the last,
and the chain needs no variable of its own. Elsewhere only a record of each job can tell.

A part whose branch ends at a queue waits there for the others. The job then leaves the first such
queue, and the parts in the rest follow at once.

A part that drops out spoils its job, which leaves when its other parts are done.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from functools import partial, reduce

from tqdsl.compiler.lowering.extension import DONE, Extension
from tqdsl.compiler.lowering.rulebook import Effect, Rulebook, change
from tqdsl.compiler.lowering.servers import Servers
from tqdsl.model.distributions import Deterministic
from tqdsl.model.expressions.tree import ONE, ZERO, Expr, Reading, Var, all_of, apply, total
from tqdsl.model.groups import AGAIN, SPARE_PARTS, Fork
from tqdsl.model.jobs import Act, Clock, Precedence, Stage, Step
from tqdsl.model.network import Link, Network
from tqdsl.model.rules import Rule, Variable

_IN_ORDER = ("fcfs", "priority", "preemptive", "exhaustive")


def overtaking_in(network: Network, fork: Fork, job_class: str) -> str | None:
    """A station at which one job's part can pass that of an earlier job, if there is one."""
    if network.population(job_class) in (0, 1):
        return None
    if network.drops_parts(fork, job_class):
        return fork.heads[0]
    for name in fork.stations:
        station, links = network.stations[name], network.links_from(name, job_class)
        if station.servers not in (0, 1) or station.discipline not in _IN_ORDER:
            return name
        if len(links) > 1 and links[0].joins != fork:
            return name
    return None


def why_no_chain(network: Network) -> str | None:
    for fork, job_class in network.forks:
        if network.drops_parts(fork, job_class):
            return (
                f"parts of {fork} can drop out, and a chain of counts cannot tell whose job is "
                "spoiled"
            )
        if name := overtaking_in(network, fork, job_class):
            return (
                f"the parts of {fork} can overtake each other at {name}, and a chain of counts "
                "cannot tell whose part is done"
            )
    return None


def why_no_join(network: Network) -> str | None:
    """A record is looked up as a service ends, so none can tell when a part leaves a queue."""
    for link in (k for k in network.links if k.origin in network.join_queues(k)):
        assert link.joins is not None
        if name := overtaking_in(network, link.joins, link.job_class):
            drops = network.drops_parts(link.joins, link.job_class)
            how = "drop out" if drops else f"overtake at {name}"
            return (
                f"a branch of {link.joins} ends at the queue {link.origin}, which needs parts that "
                f"stay in order, and these can {how}; end each branch at a station, and put a "
                "queue after the fork"
            )
    return None


def follows_lead(network: Network, name: str, job_class: str) -> bool:
    """Whether such a part waits at this queue until its job leaves another."""
    links = network.links_from(name, job_class)
    return any(name in network.join_queues(link)[1:] for link in links[:1])


def out_of_step(network: Network) -> Iterator[str]:
    """The stations that stop for good if classes fill their join's queues with unmatched parts."""
    for link in network.links:
        queues = (network.stations[name] for name in network.join_queues(link))
        if link.joins and any(len(queue.service) > 1 for queue in queues):
            yield from (n for n in link.joins.stations if not network.stations[n].is_queue)


def joins_by_record(network: Network, station: str) -> bool:
    """Whether a branch ends at `station` whose parts have to be matched with their jobs."""
    ends = (link for link in network.links if link.joins and link.origin == station)
    return any(k.joins and overtaking_in(network, k.joins, k.job_class) for k in ends)


def dropped(
    network: Network, station: str, job_class: str, how: str = "", joined: Fork | None = None
) -> Effect:
    """The job in hand goes no further. If it is a part, its fork has to hear of that.

    It leaves `station` as one of `AGAIN` says, or as what is left of the fork that it `joined`.
    """
    forks = network.forks_around(station, job_class)
    forks = forks[forks.index(joined) + 1 :] if joined else forks
    name = _dropped_stage(forks[0], job_class, how) if forks else None
    return [(name, 1), Step(Act.PUT, name)] if name else []


class Matching(Extension):
    """A finished part keeps its server for no time, while its job's record is looked up."""

    interruptions = (DONE,)


class Forks:
    """The jobs of each class that are within each fork."""

    def __init__(self, network: Network, servers: Mapping[str, Servers]) -> None:
        self._network, self._servers = network, servers
        self.variables: list[Variable] = []
        self._counted: dict[tuple[Fork, str], Expr] = {}
        for fork, job_class in network.forks:
            if overtaking_in(network, fork, job_class):
                name, most = f"{fork}.jobs[{job_class or 'open'}]", network.population(job_class)
                self.variables.append(Variable(name, 0, most, 0, meaning=f"jobs within {fork}"))
                self._counted[fork, job_class] = Var(name)
        self._dropping = [
            (fork, job_class, how)
            for fork, job_class in self._counted
            if network.drops_parts(fork, job_class)
            for how in ("", *AGAIN)
        ]
        self.variables += [
            Variable(_dropped_stage(*key), 0, None, 0, meaning="parts that have just dropped out")
            for key in self._dropping
        ]

    def split(self, fork: Fork, job_class: str) -> Effect:
        """The job in hand sends a part into each branch."""
        effect = change(self._counted.get((fork, job_class), ZERO), 1)
        for head in fork.heads:
            effect += [Step(Act.SPLIT), *self._servers[head].enter(job_class)]
        return [*effect, Step(Act.PUT, _stage(fork, job_class))]

    def join(self, link: Link) -> Effect:
        """The last part is in hand, and its job takes its place."""
        if link.joins is None:
            return []
        if count := self._counted.get((link.joins, link.job_class)):
            return [*change(count, -1), Step(Act.REJOIN)]
        return [Step(Act.DISCARD), Step(Act.TAKE, _stage(link.joins, link.job_class))]

    def is_last(self, link: Link) -> tuple[Expr, Expr]:
        """The conditions that a part which is finished at the origin is the last, and is not."""
        if link.joins is None:
            return ONE, ZERO
        if (link.joins, link.job_class) in self._counted:
            return ONE, ONE
        if self._network.join_queues(link):
            return ZERO, ONE
        parts = {branch: self._parts(branch, link.job_class) for branch in link.joins.branches}
        own = parts.pop(next(branch for branch in parts if link.origin in branch))
        is_last = all_of(own > other for other in parts.values())
        return is_last, ~is_last

    def is_complete(self, link: Link) -> Expr:
        """The condition that the oldest part in the queue at the origin can leave it.

        A branch that ends at a queue has a part of every job, and all others have only later ones.
        """
        assert link.joins is not None
        queues, name = self._network.join_queues(link), link.job_class
        parts = {branch: self._parts(branch, name) for branch in link.joins.branches}
        lead, own = (next(n for b, n in parts.items() if q in b) for q in (queues[0], link.origin))
        if link.origin != queues[0]:
            return own > lead
        others = (n for branch, n in parts.items() if set(branch).isdisjoint(queues))
        return all_of(
            [*(self._servers[q].jobs[name] > 0 for q in queues), *(lead > n for n in others)]
        )

    def test(self, link: Link, act: Act) -> Effect:
        """The step that asks the job's record, where the counts do not tell."""
        is_asked = (link.joins, link.job_class) in self._counted
        return [Step(act)] if is_asked else []

    def in_vain(self, link: Link) -> list[Effect]:
        """What can become of a part in hand that has come to its join, and whose job is spoiled."""
        if (link.joins, link.job_class, "") not in self._dropping:
            return []
        assert link.joins is not None
        return list(self._ends(link.joins, link.job_class, is_spoiled=True))

    def add_rules(self, book: Rulebook) -> None:
        """Only a rule on a clock can ask a job's record, so a dropped part waits for no time."""
        for fork, job_class, how in self._dropping:
            name = _dropped_stage(fork, job_class, how)
            clock = Clock(name, Deterministic(ZERO), Precedence.JOIN, name)
            taken: Effect = [Step(Act.DRAW, name), (name, -1), Step(Act.SPOIL)]
            for is_spoiled in (False, True):
                again = [(AGAIN[how], "", job_class)] if how and is_spoiled else []
                for end in self._ends(fork, job_class, is_spoiled):
                    head = Rule(name, ONE, ONE, ())
                    book.clocked(clock, head, Var(name) > 0, ONE, taken + end, *again)

    def _ends(self, fork: Fork, job_class: str, is_spoiled: bool) -> Iterator[Effect]:
        """An early part is just gone, and with the last one its job drops out."""
        yield [Step(Act.IF_EARLY, position=is_spoiled), Step(Act.DISCARD)]
        gone = change(self._counted[fork, job_class], -1)
        onward = dropped(self._network, fork.heads[0], job_class, joined=fork)
        yield [Step(Act.IF_LAST, position=is_spoiled), *gone, Step(Act.REJOIN), *onward]

    def spare_parts(self, stations: Iterable[str], job_class: str | None = None) -> Expr:
        """By how much the parts outnumber their jobs, in the forks that lie within `stations`."""
        within = set(stations)
        return total(
            total(self._parts(branch, name) for branch in fork.branches) - self._jobs(fork, name)
            for fork, name in self._network.forks
            if job_class in (None, name) and within.issuperset(fork.stations)
        )

    def readings(self) -> Iterator[tuple[Expr, Expr]]:
        for job_class in dict.fromkeys(name for _, name in self._network.forks):
            spare = self.spare_parts(self._network.stations, job_class)
            yield Reading("", SPARE_PARTS, job_class), spare

    def stages(self) -> Iterator[Stage]:
        for fork, name in self._network.forks:
            yield Stage(_stage(fork, name), fork.heads[0], size=self._jobs(fork, name))
        for fork, job_class, how in self._dropping:
            name = _dropped_stage(fork, job_class, how)
            yield Stage(name, fork.heads[0], size=Var(name))

    def _parts(self, branch: tuple[str, ...], job_class: str) -> Expr:
        jobs = total(self._servers[name].jobs.get(job_class, ZERO) for name in branch)
        return jobs - self.spare_parts(branch, job_class)

    def _jobs(self, fork: Fork, job_class: str) -> Expr:
        """In order, the oldest job has a part in the longest branch, and so has every later one."""
        parts = (self._parts(branch, job_class) for branch in fork.branches)
        return self._counted.get((fork, job_class)) or reduce(partial(apply, "max"), parts)


def _stage(fork: Fork, job_class: str) -> str:
    return f"{fork} awaiting {job_class}"


def _dropped_stage(fork: Fork, job_class: str, how: str) -> str:
    """Also the name of the variable that counts its parts."""
    return f"{fork}.{how or 'spoiled'}[{job_class or 'open'}]"
