"""Rules with `on`, whose updates are merged into each lowered rule that makes their event."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace

from tqdsl.compiler.lowering.queues import Queue
from tqdsl.compiler.lowering.rulebook import Rulebook
from tqdsl.compiler.lowering.servers import Servers
from tqdsl.model.expressions.tree import ONE, ZERO, Expr, Flow, Var, apply, substitute, total
from tqdsl.model.features import patience
from tqdsl.model.jobs import Act, Firings
from tqdsl.model.network import Network
from tqdsl.model.rules import Role, Rule

# The tallies whose sum is the rate of each event in the long run.
_BALANCES = {
    "enter": ("served", "abandoned", "moved"),
    "finish": ("served",),
    "lost": ("refused",),
    "abandon": ("abandoned",),
}


class EventRules:
    """`owner` gives the declared station of which a lowered one is a part."""

    def __init__(
        self, rules: Sequence[Rule], servers: Mapping[str, Servers], owner: Callable[[str], str]
    ) -> None:
        self._rules, self._servers, self._owner = rules, servers, owner
        self._watching: dict[tuple[str, str], list[Rule]] = defaultdict(list)
        for rule in rules:
            for station in rule.on.stations if rule.on else ():
                self._watching[rule.on.event if rule.on else "", station].append(rule)
        self._rates: dict[str, list[Expr]] = defaultdict(list)
        self._in_an_instant: set[str] = set()

    def merged(self, host: Rule) -> Rule:
        """`host`, with the updates of the rules that fire with it."""
        return self._fire(host)[0]

    def merged_into(self, hosts: Sequence[Rule]) -> Iterator[Rule]:
        """As `merged`, and it counts the firings for `flows`."""
        for host in hosts:
            rule, fired = self._fire(host)
            parts = [rule]
            for name, condition in fired:
                if rule.priority:
                    self._in_an_instant.add(name)
                elif rule.clock:
                    firings = Firings(("fired", name, ""))
                    self._rates[name] += [firings] * (firings not in self._rates[name])
                    parts = [
                        split for part in parts for split in _counting(part, condition, firings)
                    ]
                else:
                    self._rates[name].append(apply("if", rule.guard & condition, rule.rate, 0))
            yield from parts

    def flows(self, network: Network, book: Rulebook) -> Iterator[tuple[Expr, Expr]]:
        """The rate of each rule. `why_no_throughput` refuses those that have none."""
        for rule in self._rules:
            rate = total(self._rates[rule.name])
            if rule.on and rule.name in self._in_an_instant:
                tallies = (
                    (kind, name, job_class)
                    for name, station in network.stations.items()
                    if name in rule.on.stations
                    or (rule.on.event == "lost" and self._owner(name) in rule.on.stations)
                    for job_class in station.service
                    for kind in _BALANCES[rule.on.event]
                )
                rate = book.flow(*tallies) if rule.guard == ONE else ONE / ZERO
            yield Flow(rule.name), rate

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
    """A rule on a clock, split so that it adds to `firings` only where `condition` holds."""
    counted = replace(rule, guard=rule.guard & condition, counts=(*rule.counts, firings))
    parts = (counted, replace(rule, guard=rule.guard & ~condition))
    return (part for part in parts if part.guard != ZERO)
