"""Ranges for PRISM's unbounded ints: those that provably never fall below 0 begin there."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from tqdsl.interop.prism.export.facts import Facts
from tqdsl.model.description import Model, VariableDeclaration
from tqdsl.model.expressions.tree import Op, Var, all_of, equal
from tqdsl.model.resolve import resolve
from tqdsl.model.rules import Rule, Variable
from tqdsl.model.syntax import Literal


def with_floors(base: Model) -> list[VariableDeclaration]:
    """The variables of `base`, each unbounded one with its start value and, if it may, from 0."""
    network = resolve(base)
    unbounded = {v.name for v in network.variables if v.high is None}
    counts = {v.name for v in network.variables if v.name in unbounded and v.start >= 0}
    # By induction: if none of these is negative before a rule fires, none is after it.
    while falling := _may_fall_below_zero(counts, network.variables, network.rules):
        counts -= falling
    return [
        replace(v, low=Literal(0)) if v.name in counts else v
        for v in (
            replace(v, start=v.start or Literal(0)) if v.name in unbounded else v
            for v in base.statements_of(VariableDeclaration)
        )
    ]


def _may_fall_below_zero(
    counts: set[str], variables: Sequence[Variable], rules: Sequence[Rule]
) -> set[str]:
    before = Facts((replace(v, low=0) if v.name in counts else v for v in variables), ())
    falling = set()
    for rule in rules:
        factors = rule.rate.operands if isinstance(rule.rate, Op) else (rule.rate,)
        is_product = not isinstance(rule.rate, Op) or rule.rate.operator == "*"
        nonzero = (~equal(f, 0) for f in factors if is_product and isinstance(f, Var))
        if firing := before.assuming(all_of([rule.guard, *nonzero])):
            falling |= {n for n, to in rule.updates if n in counts and firing.assuming(to < 0)}
    return falling
