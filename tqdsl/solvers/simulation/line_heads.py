"""Long lines of several classes, of which the rules read only the first few places.

The jobs of a stage are in order anyway. So the event loop reads those places off the jobs after
each rule, and no slots are needed for the rest of the line, however long it grows.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from tqdsl.compiler.bytecode.program import Table, variables_in
from tqdsl.model.expressions.tree import Expr
from tqdsl.model.jobs import LineOrder
from tqdsl.model.rules import Rule, RuleSystem
from tqdsl.solvers.simulation.job_records import Records, record

# The first `places` jobs of the `stage` are shown in the variables from `column` on. The number
# that stands for class c there is at `codes` + c.
HEAD = record("", "stage column places codes")
# Up to so many slots are quicker to shift than jobs are to follow.
_FEW_SLOTS = 12


class Heads(NamedTuple):
    """The HEADs that each rule may change, one range after another."""

    records: Records
    codes: Table


def with_heads_only(rules: RuleSystem) -> RuleSystem:
    """`rules`, less the slots that nothing reads. Only the stages that lost some keep an order."""
    orders = {s.name: s.order for s in rules.stages if s.order and len(s.order.slots) > _FEW_SLOTS}
    upkeep = {name for order in orders.values() for name in order.variables}
    read = set(variables_in(*_expressions(rules, upkeep))) if orders else set()
    heads = {stage: head for stage, order in orders.items() if (head := _head(order, read))}
    unwritten = {name for stage in heads for name in orders[stage].variables}
    dropped = unwritten.difference(*(head.slots for head in heads.values()))

    def kept(rule: Rule) -> Rule:
        return replace(rule, updates=tuple(u for u in rule.updates if u[0] not in unwritten))

    return replace(
        rules,
        variables=tuple(variable for variable in rules.variables if variable.name not in dropped),
        rules=tuple(map(kept, rules.rules)) if heads else rules.rules,
        stages=tuple(replace(s, order=heads.get(s.name)) if s.order else s for s in rules.stages),
    )


def _head(order: LineOrder, read: set[str]) -> LineOrder | None:
    """The slots that are read, or None if that may be any of them."""
    places = max((k for k, name in enumerate(order.variables, 1) if name in read), default=1)
    return LineOrder(order.classes, order.slots[:places]) if 2 * places < len(order.slots) else None


def _expressions(rules: RuleSystem, upkeep: set[str]) -> Iterator[Expr]:
    """All that reads the state, but for the updates of the variables in `upkeep`."""
    for rule in rules.rules:
        yield from (rule.guard, rule.rate)
        yield from (value for name, value in rule.updates if name not in upkeep)
    yield from (*rules.meanings.values(), *rules.departures.values())
    yield from (part for wait in rules.waits for part in (wait.stuck, *wait.on.values()))
    yield from (part for clock in rules.clocks for part in (clock.count, clock.speed))
    yield from (stage.size for stage in rules.stages)


def head_tables(
    rules: RuleSystem, in_order: list[Rule], classes: dict[str, int]
) -> tuple[Heads, list[int]]:
    """The heads for the rules `in_order`, and where the range of each rule begins and ends."""
    columns = {variable.name: n for n, variable in enumerate(rules.variables)}
    heads, codes = {}, list[int]()
    for number, stage in enumerate(rules.stages, 1):
        if order := stage.order:
            heads[stage.name] = number, columns[order.slots[0]], len(order.slots), len(codes)
            own = {name: code for code, name in enumerate(order.classes, 1)}
            codes += [0, *(own.get(name, 0) for name in classes)]
    records, ends = [], [0]
    for rule in in_order:
        records += [heads[name] for name in sorted(heads.keys() & {s.where for s in rule.steps})]
        ends.append(len(records))
    return Heads(np.array(records, HEAD), np.array(codes, np.int64)), ends
