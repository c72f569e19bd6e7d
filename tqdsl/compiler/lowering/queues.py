"""A queue without servers, whose jobs move on by instant rules as soon as their route has room."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import cached_property, partial
from typing import TYPE_CHECKING

from tqdsl.compiler.lowering.extension import Extension, Mode
from tqdsl.compiler.lowering.forks import follows_lead
from tqdsl.compiler.lowering.routing import Routing, tallies
from tqdsl.compiler.lowering.rulebook import Balance, Branch, Effect, Rulebook, Tally, Urgency
from tqdsl.compiler.lowering.servers import Servers
from tqdsl.model.expressions.tree import (
    ONE,
    ZERO,
    Expr,
    Number,
    Var,
    all_of,
    apply,
    equal,
    is_constant,
    total,
)
from tqdsl.model.jobs import Act, Step
from tqdsl.model.network import Link, Network
from tqdsl.model.rules import Role

if TYPE_CHECKING:
    from tqdsl.compiler.lowering.blocking import BlockingState


def draws_on_entry(network: Network, name: str, job_class: str) -> bool:
    """Whether a job draws its link as it joins this queue, and then waits for that one.

    Were it to take whichever has room, fixed probabilities would not be the shares of the jobs.
    """
    links = network.links_from(name, job_class)
    is_by_lot = all(link.policy is None and is_constant(link.probability) for link in links)
    is_needed = len(links) > 1 and any(map(network.can_refuse, links))
    return is_by_lot and is_needed and not follows_lead(network, name, job_class)


class Queue(Servers):
    """The state of a queue. A job that has drawn its n-th link waits in phase n."""

    @cached_property
    def modes(self) -> list[Mode]:
        return []

    def wants_job(self, job_class: str | None = None) -> Expr:
        return ONE

    def first_modes(self, job_class: str, load: int = 0) -> list[tuple[Mode, Expr]]:
        return []

    def phases_in_line(self, job_class: str, extensions: Sequence[type[Extension]]) -> int:
        if self.draws(job_class):
            return 1 + len(self.links(job_class))
        return super().phases_in_line(job_class, extensions)

    def links(self, job_class: str) -> tuple[Link, ...]:
        return self.network.links_from(self.name, job_class)

    def draws(self, job_class: str) -> bool:
        return draws_on_entry(self.network, self.name, job_class)

    @cached_property
    def turn(self) -> Expr:
        """Under exhaustive, the class that moved on last."""
        if not self.station.follows_classes:
            return ZERO
        meaning = f"the class that last left {self.name}, counted from 0"
        return self.declare(Role.TURN, "last_class", len(self.classes) - 1, meaning)

    def step_out(self, job_class: str, position: int) -> tuple[Expr, Effect]:
        """The job at `position` leaves its line, with this weight; by lot, any job of the line."""
        line = self.queue_of(job_class)
        if self.station.discipline == "random" and not line.slots:
            return line.length, self.draw(job_class)
        return ONE, self.take(job_class, position)

    def is_oldest(self, job_class: str, position: int) -> Expr:
        """The condition that no job of this class stands before `position`."""
        return all_of(~self.queue_of(job_class).holds(k, job_class) for k in range(position))

    def waiting_for(self, job_class: str) -> Iterator[tuple[Expr, list[Link]]]:
        """Numbers of jobs, each with the links by which they may leave."""
        links, line = self.links(job_class), self.queue_of(job_class)
        if not self.draws(job_class):
            yield self.jobs[job_class], list(links)
            return
        for phase, link in enumerate(links, 1):
            places = (line.holds_in(k, job_class, phase) for k in range(len(line.slots)))
            yield total(apply("if", place, 1, 0) for place in places), [link]


def add_queue_rules(
    servers: Mapping[str, Servers], blocking: BlockingState, book: Rulebook
) -> None:
    """Of the jobs that can move on, that of the best priority and place goes first.

    Between queues that ties, and the lot decides, so that their order in the text has no effect.
    """
    queues = {name: queue for name, queue in servers.items() if isinstance(queue, Queue)}
    moves: dict[tuple[int, int], list[Branch]] = defaultdict(list)
    for queue in queues.values():
        for extension in queue.extensions:
            extension.add_rules(book, lambda _: ZERO)
        for job_class in queue.classes:
            _add_draws(queue, job_class, book)
            if follows_lead(queue.network, queue.name, job_class):
                book.instant(Urgency.GROUP, _parts_that_follow(queue, job_class, blocking, book))
        for rank, branch in ranked(queue, partial(_moves, queue, blocking, book)):
            moves[rank].append(branch)
    for rank in sorted(moves):
        book.instant(Urgency.RELEASE, moves[rank])


def ranked(
    queue: Queue, moves: Callable[[str, int], Iterable[Branch]]
) -> Iterator[tuple[tuple[int, int], Branch]]:
    """The `moves` of the job of each class and place, each with its rank under the discipline."""
    names, by_lot, turn = queue.classes, queue.station.discipline == "random", queue.turn
    for index, name in enumerate(names):
        places = max(len(queue.queue_of(name).slots), 1) if by_lot else _places_to_try(queue, name)
        for place in range(places):
            for head, guard, weight, effect in moves(name, place):
                if not isinstance(turn, Var):
                    rank = (0, 0) if by_lot else (queue.level_of(name), place)
                    yield rank, (head, guard, weight, effect)
                    continue
                passed: Effect = [*effect, (turn.name, Number(index))]
                for distance in range(len(names)):
                    is_next = equal(turn, (index - distance) % len(names))
                    yield (distance, place), (head, guard & is_next, weight, passed)


def _add_draws(queue: Queue, job_class: str, book: Rulebook) -> None:
    line = queue.queue_of(job_class)
    for k in range(len(line.slots)) if queue.draws(job_class) else ():
        is_new = line.holds_in(k, job_class, 0)
        branches = [
            (queue.heading(Role.START, "picks", link), is_new, link.probability, line.advance(k, n))
            for n, link in enumerate(queue.links(job_class), 1)
        ]
        book.instant(Urgency.RELEASE, branches)


def _parts_that_follow(
    queue: Queue, job_class: str, blocking: BlockingState, book: Rulebook
) -> Iterator[Branch]:
    line, is_left = queue.queue_of(job_class), blocking.forks.is_complete(queue.links(job_class)[0])
    head = queue.heading(Role.MOVE, "gives up a part to its job", job_class)
    head = book.counting(head, ("served", queue.name, job_class))
    for k in range(max(len(line.slots), 1)):
        gone = [*queue.take(job_class, k), *queue.through_gate, *queue.leave(job_class)]
        guard = is_left & line.holds(k, job_class) & queue.is_oldest(job_class, k)
        yield head, guard, ONE, [*gone, Step(Act.DISCARD)]


def _places_to_try(queue: Queue, job_class: str) -> int:
    """No job passes the first of its line if all there go the same way."""
    rivals = [name for name in queue.classes if queue.level_of(name) == queue.level_of(job_class)]
    ways = {
        tuple(
            (link.target, link.probability, link.policy, link.turns) for link in queue.links(name)
        )
        for name in rivals
    }
    can_pass = len(ways) > 1 or queue.draws(job_class)
    can_pass = can_pass or any(link.joins for name in rivals for link in queue.links(name))
    return max(len(queue.queue_of(job_class).slots), 1) if can_pass else 1


def _moves(
    queue: Queue, blocking: BlockingState, book: Rulebook, job_class: str, position: int
) -> Iterator[Branch]:
    if follows_lead(queue.network, queue.name, job_class):
        return
    line = queue.queue_of(job_class)
    for phase, link in enumerate(queue.links(job_class), 1):
        guard, weight, effect = blocking.routing.pick(link)
        if queue.draws(job_class):
            guard, weight = line.holds_in(position, job_class, phase), ONE
        else:
            guard = line.holds(position, job_class) & guard
        if link.joins:
            guard &= blocking.forks.is_complete(link) & queue.is_oldest(job_class, position)
        lot, taken = queue.step_out(job_class, position)
        weight, effect = weight * lot, taken + queue.through_gate + blocking.move(link) + effect
        counted = (("served", queue.name, job_class), _taking(link), *tallies(link))
        head = book.counting(queue.heading(Role.MOVE, "->", link), *counted)
        yield head, guard & blocking.room(link), weight, effect


def _taking(link: Link) -> Tally:
    return "took", f"{link.origin} -> {link.end}", link.job_class


def shares(
    queue: Queue, job_class: str, coming: Expr, routing: Routing, book: Rulebook
) -> list[Balance]:
    """A balance for each link of a queue, if each takes a fixed share of the jobs.

    The queue's own balance follows from those of links that are drawn, and gives a cycle's last.
    """
    links, station = queue.links(job_class), queue.station
    is_fixed = len(links) > 1 and all(is_constant(link.probability) for link in links)
    if not is_fixed or follows_lead(queue.network, queue.name, job_class):
        return []
    if links[0].policy == "cycle" and len(queue.classes) == 1:
        moving = book.flow(("served", queue.name, job_class))
        return [
            Balance(moving, book.flow(_taking(k)), 0 - routing.lead(k), k.probability)
            for k in links[:-1]
        ]
    is_drawn = not (links[0].policy or station.patience or station.is_moved_from)
    return list(_drawn_shares(queue, job_class, coming, book)) if is_drawn else []


def _drawn_shares(queue: Queue, job_class: str, coming: Expr, book: Rulebook) -> Iterator[Balance]:
    """The jobs that are `coming` have been counted as sent, and have yet to draw their link."""
    inflow = book.flow(("sent", queue.name, job_class))
    waiting = {links[0]: n for n, links in queue.waiting_for(job_class) if len(links) == 1}
    for link in queue.links(job_class):
        stock = waiting.get(link, ZERO) + link.probability * coming
        yield Balance(inflow, book.flow(_taking(link)), stock, link.probability)
