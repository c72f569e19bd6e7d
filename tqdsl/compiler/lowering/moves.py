"""Rules with `move`, which take the last waiting job of a station somewhere else."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import replace

from tqdsl.compiler.lowering.blocking import BlockingState
from tqdsl.compiler.lowering.instant_flows import most_in_an_instant
from tqdsl.compiler.lowering.routing import tallies
from tqdsl.compiler.lowering.rulebook import Effect, Rulebook, Tally, change, completed
from tqdsl.compiler.lowering.servers import Servers
from tqdsl.compiler.lowering.timers import Outcome, add_delayed_rule
from tqdsl.model.events import MOVED, fires_singly, links_of
from tqdsl.model.expressions.tree import ONE, Expr, Var, all_of, any_of, equal, total
from tqdsl.model.jobs import Act, Step
from tqdsl.model.network import Link, Network
from tqdsl.model.rules import Move, Role, Rule, Variable


class MoveRules:
    """Adds the timed moves to a rulebook. The others become the user's `own` rules."""

    def __init__(
        self,
        network: Network,
        servers: Mapping[str, Servers],
        blocking: BlockingState,
        book: Rulebook,
    ) -> None:
        self._network, self._servers, self._blocking, self._book = network, servers, blocking, book
        self.own: list[Rule] = []

    def add(self) -> None:
        for rule, move in self._network.moves:
            outcomes = list(self._outcomes(rule, move))
            head = replace(rule, move=None, on=None, target=move.target)
            if rule.on:
                self._add_triggered(rule, replace(head, priority=1), outcomes)
            elif rule.priority:
                self.own += [
                    self._instant(head, rule.guard, rule.rate, outcome) for outcome in outcomes
                ]
            elif rule.after:
                is_possible = rule.guard & any_of(outcome.guard for outcome in outcomes)
                add_delayed_rule(self._book, replace(head, guard=is_possible), rule.after, outcomes)
            else:
                for guard, effect, counted, share in outcomes:
                    self._book.timed(head, rule.guard & guard, rule.rate * share, effect, *counted)

    def _add_triggered(self, rule: Rule, head: Rule, outcomes: list[Outcome]) -> None:
        """Each event makes a move due, and it happens once the stations have settled."""
        due = Var(f"{rule.name}.due")
        meaning = f"moves that {rule.name} is about to try"
        most = 1 if fires_singly(self._network, rule) else most_in_an_instant(self._network)
        self._book.variables.append(
            Variable(due.name, 0, most, 0, meaning=meaning, owner=rule.name, role=Role.DUE)
        )
        done = change(due, -1)
        ways = [*outcomes, Outcome(~any_of(outcome.guard for outcome in outcomes), [], ())]
        self.own.append(replace(rule, move=None, updates=((due.name, due + 1),)))
        self.own += [
            self._instant(head, due > 0, ONE, way._replace(effect=way.effect + done))
            for way in ways
        ]

    def _instant(self, head: Rule, guard: Expr, weight: Expr, outcome: Outcome) -> Rule:
        head = self._book.counting(head, *outcome.tallies)
        return completed(head, guard & outcome.guard, weight * outcome.weight, outcome.effect)

    def _outcomes(self, rule: Rule, move: Move) -> Iterator[Outcome]:
        for link in links_of(self._network, move):
            origin = self._servers[move.origin]
            pick = _last_waiting if origin.queues else _any_sharing
            for is_last, share, taken in pick(origin, link.job_class):
                effect = [*rule.updates, *taken, *self._blocking.move(link)]
                counted = (("fired", rule.name, ""), *_tallies(link))
                yield Outcome(is_last & self._blocking.room(link), effect, counted, share)


def _tallies(link: Link) -> list[Tally]:
    return [(MOVED, link.origin, link.job_class), *tallies(link)]


def _last_waiting(servers: Servers, job_class: str) -> Iterator[tuple[Expr, Expr, Effect]]:
    """Conditions under which the last in line is of this class, with a chance and its stepping out.

    Where each class has a line and none ranks last, one is drawn by the lengths of the lines.
    """
    queue, level = servers.queue_of(job_class), servers.level_of(job_class)
    behind = [name for name in servers.classes if servers.level_of(name) > level]
    share: Expr = ONE
    if servers.station.discipline in ("random", "exhaustive") and len(servers.classes) > 1:
        spare = {c: servers.queue_of(c).length - servers.busy_in_queue(c) for c in servers.classes}
        behind, share = [], spare[job_class] / total(spare.values())
    waits = (queue.length > servers.busy_in_queue(job_class)) & all_of(
        servers.queue_of(name).length <= servers.busy_in_queue(name) for name in behind
    )
    if not queue.slots:
        yield waits, share, [Step(Act.TAKE, servers.line(job_class), position=-1)]
    for k in range(len(queue.slots)):
        is_last = queue.holds(k, job_class) & equal(queue.length, k + 1)
        yield is_last & waits, share, servers.take(job_class, k)


def _any_sharing(servers: Servers, job_class: str) -> Iterator[tuple[Expr, Expr, Effect]]:
    """The same under ps, where jobs wait while they outnumber the servers, and none is last."""
    unfinished = total(map(servers.unfinished, servers.classes))
    for mode in (mode for mode in servers.modes if mode.job_class == job_class):
        waits = servers.present(mode) & (unfinished > servers.usable)
        yield waits, servers.count(mode) / unfinished, servers.end(mode)
