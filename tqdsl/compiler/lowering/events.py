"""Rules with `on`, whose updates are merged into each lowered rule that makes their event."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import replace

from tqdsl.compiler.lowering.balances import WAYS_OUT
from tqdsl.compiler.lowering.queues import Queue
from tqdsl.compiler.lowering.rulebook import Balance, Rulebook, passing
from tqdsl.compiler.lowering.servers import Servers
from tqdsl.model.expressions.tree import ONE, ZERO, Expr, Flow, Var, apply, substitute, total
from tqdsl.model.features import patience
from tqdsl.model.jobs import Act, Firings
from tqdsl.model.rules import Role, Rule

# The tallies whose sum is the rate of each event in the long run.
_BALANCES = {
    "enter": WAYS_OUT,
    "finish": ("served",),
    "lost": ("refused",),
    "abandon": ("abandoned",),
}


class EventRules:
    """`owner` gives the declared station of which a lowered one is a part."""

    def __init__(
        self,
        rules: Sequence[Rule],
        servers: Mapping[str, Servers],
        owner: Callable[[str], str],
        moving: Collection[str],
    ) -> None:
        self._rules, self._servers, self._owner = rules, servers, owner
        self._watching: dict[tuple[str, str], list[Rule]] = defaultdict(list)
        for rule in rules:
            for station in rule.on.stations if rule.on else ():
                self._watching[rule.on.event if rule.on else "", station].append(rule)
        self._rates: dict[str, list[Expr]] = defaultdict(list)
        # The throughput of a rule that moves jobs is that of its moves.
        self._moving = moving

    def merged(self, host: Rule) -> Rule:
        """`host`, with the updates of the rules that fire with it."""
        return self._fire(host)[0]

    def merged_into(self, hosts: Sequence[Rule]) -> Iterator[Rule]:
        """As `merged`, and it counts the firings for `flows`."""
        for host in hosts:
            rule, fired = self._fire(host)
            parts = [rule]
            for name, condition in (one for one in fired if one[0] not in self._moving):
                if rule.priority or rule.clock:
                    tally = ("fired", name, "")
                    firings = passing(tally) if rule.priority else Firings(tally)
                    self._rates[name] += [firings] * (firings not in self._rates[name])
                    parts = [
                        split for part in parts for split in _counting(part, condition, firings)
                    ]
                else:
                    self._rates[name].append(apply("if", rule.guard & condition, rule.rate, 0))
            yield from parts

    def flows(self) -> Iterator[tuple[Expr, Expr]]:
        for name in dict.fromkeys(r.name for r in self._rules if r.name not in self._moving):
            yield Flow(name), total(self._rates[name])

    def balances(self, book: Rulebook) -> Iterator[Balance]:
        """A rule without a condition fires as often as its event happens."""
        for rule in self._rules:
            assert rule.on is not None
            event, names, rates = rule.on.event, rule.on.stations, self._rates[rule.name]
            if rule.guard != ONE or passing(("fired", rule.name, "")) not in rates:
                continue
            parts = [s for name, s in self._servers.items() if self._owner(name) in names]
            if event == "enter" and len(parts) > len(names):
                continue
            own = [s for s in parts if s.name in names or event == "lost"]
            tallies = ((way, s.name, c) for s in own for c in s.classes for way in _BALANCES[event])
            stock = total(s.unfinished(c) for s in own for c in s.classes if event == "enter")
            yield Balance(total(rates), book.flow(*tallies), stock)

    def _fire(self, host: Rule) -> tuple[Rule, list[tuple[str, Expr]]]:
        """Each rule reads the stations as they were, and the variables as the last left them."""
        rules = (
            [r for e in self._events(host) for r in self._watching.get(e, ())]
            if self._rules
            else []
        )
        if not rules:
            return host, []
        values, fired = dict(host.updates), []

        def now(expression: Expr) -> Expr:
            return substitute(
                expression, lambda v: values.get(v.name, v) if isinstance(v, Var) else v
            )

        for rule in rules:
            condition = now(rule.guard)
            values |= {
                n: apply("if", condition, now(value), now(Var(n))) for n, value in rule.updates
            }
            fired.append((rule.name, condition))
        return replace(host, updates=tuple(values.items())), fired

    def _events(self, rule: Rule) -> Iterator[tuple[str, str]]:
        """The events that `rule` makes, in the order in which the job meets them."""
        if (
            rule.owner
            and rule.owner in self._servers
            and self._finishes(rule, self._servers[rule.owner])
        ):
            yield "finish", rule.owner
        # A job that a source loses has no steps. One that is held or sent back does not leave.
        is_gone = not rule.steps or any(step.act is Act.LEAVE for step in rule.steps)
        if rule.role == Role.REFUSAL and is_gone:
            yield "lost", self._owner(rule.target or "")
        if rule.role == patience.FEATURE.name and rule.steps:
            yield "abandon", self._owner(rule.owner or "")
        yield from (("enter", self._owner(s.where)) for s in rule.steps if s.act is Act.ENTER)

    def _finishes(self, rule: Rule, servers: Servers) -> bool:
        """Whether a job comes from a server, or through a queue's gate, and leaves or is held."""
        if ("finish", servers.name) not in self._watching or rule.role == patience.FEATURE.name:
            return False
        served = (
            {servers.gate} if isinstance(servers, Queue) else set(map(servers.stage, servers.modes))
        )
        held = set(map(servers.held_stage, servers.held))
        is_served = any(s.act in (Act.DRAW, Act.TAKE) and s.where in served for s in rule.steps)
        return is_served and any(s.act is Act.LEAVE or s.where in held for s in rule.steps)


def _counting(rule: Rule, condition: Expr, firings: Firings) -> Iterator[Rule]:
    """A rule without a rate, split so that it adds to `firings` only where `condition` holds."""
    counted = replace(rule, guard=rule.guard & condition, counts=(*rule.counts, firings))
    parts = (counted, replace(rule, guard=rule.guard & ~condition))
    return (part for part in parts if part.guard != ZERO)
