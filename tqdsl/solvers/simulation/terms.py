"""Observed expressions as small guarded terms, so that an event updates only a few of them."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from tqdsl.model.expressions.operators import CONDITIONS
from tqdsl.model.expressions.tree import ONE, Expr, Number, Op, Var, all_of, total
from tqdsl.model.rules import Rule, RuleSystem, Variable

# A sum of this many variables is kept up to date, and not added up each time it is read.
_LONG_SUM = 6


class GuardedTerm(NamedTuple):
    """`value` where `guard` holds, else 0. A rule's rate is a term too."""

    guard: Expr
    value: Expr


def term_of(expression: Expr) -> GuardedTerm:
    match expression:
        case Op("if", (condition, then, Number(0))):
            inner = term_of(then)
            return GuardedTerm(all_of([condition, inner.guard]), inner.value)
        case Op("if", (condition, Number(0), otherwise)):
            return term_of(Op("if", (~condition, otherwise, Number(0))))
        case Op(operator, _) if operator in CONDITIONS:
            return GuardedTerm(expression, ONE)
    return GuardedTerm(ONE, expression)


def without_implied_tests(rules: Sequence[Rule]) -> list[Rule]:
    """`rules`, less the tests that all rules of a clock share: they hold whenever it runs out."""
    shared: dict[str | None, set[Expr]] = {}
    for rule in (rule for rule in rules if rule.clock):
        shared.setdefault(rule.clock, set(_tests(rule))).intersection_update(_tests(rule))
    return [
        replace(rule, guard=all_of(test for test in _tests(rule) if test not in shared[rule.clock]))
        if rule.clock
        else rule
        for rule in rules
    ]


def _tests(rule: Rule) -> tuple[Expr, ...]:
    guard = rule.guard
    return guard.operands if isinstance(guard, Op) and guard.operator == "and" else (guard,)


def with_running_sums(system: RuleSystem) -> RuleSystem:
    """`system` with a variable for each long sum, such as the jobs under a shared limit."""
    sums: dict[tuple[Var, ...], Var] = {}
    rules = [rule.rewritten(lambda e: _with_sum_variables(e, sums)) for rule in system.rules]
    if not sums:
        return system
    sums_of = defaultdict(list)
    for parts, running in sums.items():
        for part in parts:
            sums_of[part.name].append(running.name)
    known = {variable.name: variable for variable in system.variables}
    added = [_sum_variable(s.name, [known[v.name] for v in parts]) for parts, s in sums.items()]
    kept = tuple(_updating_sums(rule, sums_of) for rule in rules)
    return replace(system, variables=(*system.variables, *added), rules=kept)


def _sum_variable(name: str, parts: Sequence[Variable]) -> Variable:
    highs = [part.high for part in parts if part.high is not None]
    high = sum(highs) if len(highs) == len(parts) else None
    return Variable(name, sum(part.low for part in parts), high, sum(part.start for part in parts))


def _with_sum_variables(expression: Expr, sums: dict[tuple[Var, ...], Var]) -> Expr:
    if not isinstance(expression, Op):
        return expression
    operator, operands = expression.operator, expression.operands
    parts = tuple(operand for operand in operands if isinstance(operand, Var))
    if operator != "+" or len(parts) < _LONG_SUM:
        return Op(operator, tuple(_with_sum_variables(operand, sums) for operand in operands))
    rest = [_with_sum_variables(o, sums) for o in operands if not isinstance(o, Var)]
    return total([sums.setdefault(parts, Var(f"sum({len(sums)})")), *rest])


def _updating_sums(rule: Rule, sums_of: dict[str, list[str]]) -> Rule:
    changes: dict[str, list[Expr]] = defaultdict(list)
    for name, value in rule.updates:
        match value:
            case Op("+", (Var(same), step)) if same == name:
                change = step
            case _:
                change = value - Var(name)
        for running in sums_of.get(name, ()):
            changes[running].append(change)
    updates = [(name, total([Var(name), *steps])) for name, steps in changes.items()]
    return replace(rule, updates=(*rule.updates, *(u for u in updates if u[1] != Var(u[0]))))
