"""Guards as strong as PRISM needs them.

PRISM checks each command and reward in every state that the variables' ranges allow, reachable or
not. Wherever a guard holds, the rate must be positive, the updates in range and no reward negative.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import TypeGuard

from tqdsl.interop.prism.export.constraints import constraint_of
from tqdsl.interop.prism.export.facts import Facts
from tqdsl.model.expressions.tree import (
    ZERO,
    Deadlock,
    Expr,
    Op,
    all_of,
    apply,
    equal,
    is_positive_constant,
    leaves,
)
from tqdsl.model.rules import Rule, RuleSystem


def with_strong_guards(system: RuleSystem) -> RuleSystem:
    """The same chain, unless a rule fails in one of its states. Rules that never fire are gone."""
    ranges, variables = Facts(system.variables, ()), {v.name: v for v in system.variables}

    def strengthened(rule: Rule) -> Rule:
        needed = [*_divisors_not_zero(rule.rate), is_positive(rule.rate)]
        for name, value in rule.updates:
            low, high = variables[name].low, variables[name].high
            assert high is not None
            needed += [*_divisors_not_zero(value), value >= low, value <= high]
        return replace(rule, guard=_with_unproved(ranges, rule.guard, needed))

    rules = map(strengthened, system.rules)
    return replace(system, rules=tuple(rule for rule in rules if rule.guard != ZERO))


def reward_guard(ranges: Facts, guard: Expr, value: Expr) -> Expr:
    """`guard`, for a `value` that is negative or undefined only in states that are not reached."""
    defined = _with_unproved(ranges, guard, _divisors_not_zero(value))
    if Deadlock() in leaves(value):
        return defined if value == Deadlock() else defined & is_positive(value)
    facts = ranges.assuming(defined)
    return defined if facts is None or facts.proves(value >= 0) else defined & is_positive(value)


def is_positive(value: Expr) -> Expr:
    """The condition `value > 0`, without the factors that cannot change it."""
    match value:
        case Op("min", parts):
            return all_of(map(is_positive, parts))
        case Op("*", factors) if any(map(is_positive_constant, factors)):
            return is_positive(apply("*", 1, *(f for f in factors if not is_positive_constant(f))))
    return value > 0


def _with_unproved(ranges: Facts, guard: Expr, needed: Iterable[Expr]) -> Expr:
    parts = dict.fromkeys(_conjuncts(guard))
    # A disjunction seldom helps to prove a bound, and takes most of the time.
    facts = ranges.assuming(all_of(p for p in parts if not _has_operator(p, "or")))
    for condition in (part for whole in needed for part in _conjuncts(whole)):
        if facts is not None and condition not in parts and not facts.proves(condition):
            is_linear = constraint_of(condition) is not None
            parts[facts.condition(condition) if is_linear else condition] = None
            facts = facts.assuming(condition) if is_linear else facts
    return ZERO if facts is None else all_of(parts)


def _conjuncts(condition: Expr) -> tuple[Expr, ...]:
    return condition.operands if _has_operator(condition, "and") else (condition,)


def _has_operator(node: Expr, operator: str) -> TypeGuard[Op]:
    return isinstance(node, Op) and node.operator == operator


def _divisors_not_zero(value: Expr) -> Iterator[Expr]:
    """PRISM divides by zero without a fault, and gets an infinite rate."""
    match value:
        case Op("if", (condition, *branches)):
            for skipped, branch in zip((~all_of([condition]), condition), branches, strict=True):
                yield from (skipped | needed for needed in _divisors_not_zero(branch))
        case Op("and" | "or"):
            return
        case Op(operator, operands):
            for operand in operands:
                yield from _divisors_not_zero(operand)
            if operator in ("/", "mod"):
                yield ~equal(operands[1], 0)
