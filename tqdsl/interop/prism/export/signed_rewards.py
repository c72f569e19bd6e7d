"""PRISM has no negative rewards, so a mean of both signs is the difference of two."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

from tqdsl.compiler.arrays import UndefinedError
from tqdsl.compiler.statespace.chain import Chain
from tqdsl.model.expressions.intervals import Box, Interval
from tqdsl.model.expressions.linear import linear_terms
from tqdsl.model.expressions.tree import (
    ZERO,
    Aggregate,
    Expr,
    Flow,
    Number,
    Param,
    Var,
    apply,
    leaves,
    substitute,
)
from tqdsl.model.rules import RuleSystem

_REWARDED = ("mean", "mean_at", "total", "total_until", "total_ever")


def without_negative_rewards(
    measure: Expr, system: RuleSystem, small_chain: Callable[[], Chain | None]
) -> Expr:
    """`measure`, in which no aggregate's value is negative in a reachable state."""

    def split(leaf: Expr) -> Expr:
        if not isinstance(leaf, Aggregate):
            return leaf
        value, *rest = (substitute(argument, split) for argument in leaf.arguments)
        if leaf.kind not in _REWARDED or _is_never_negative(value, system, small_chain):
            return replace(leaf, arguments=(value, *rest))
        gain, loss = (
            replace(leaf, arguments=(apply("max", part, 0), *rest)) for part in (value, 0 - value)
        )
        if leaf.kind != "total_until":
            return gain - loss
        # Where the target may be missed both are infinite, and so is the total.
        return apply("if", Aggregate("reach_before", (rest[0], ZERO)) < 1, gain, gain - loss)

    return substitute(measure, split)


def is_signed(leaf: Expr, system: RuleSystem) -> bool:
    """Whether it is a flow that is known only by balance, as that out of a queue is."""
    terms = linear_terms(system.expand(leaf)) if isinstance(leaf, Flow) else ()
    return any(factor < 0 for _, factor in terms)


def _is_never_negative(
    value: Expr, system: RuleSystem, small_chain: Callable[[], Chain | None]
) -> bool:
    read = set(leaves(value))
    if any(isinstance(leaf, Aggregate) for leaf in read):
        # It is written as a condition, or not at all.
        return True
    ranges: dict[str, Interval] = {v.name: (v.low, v.high or 0) for v in system.variables}
    # Readings are counts. A flow is a rate, or the difference of rates that balance it.
    counts = {leaf: Var(repr(leaf)) for leaf in read if not isinstance(leaf, Number | Param | Var)}
    ranges |= {
        n.name: (-math.inf if is_signed(x, system) else 0, math.inf) for x, n in counts.items()
    }
    if Box(ranges, level="").range_of(substitute(value, lambda n: counts.get(n, n)))[0] >= 0:
        return True
    if any(isinstance(leaf, Param) for leaf in read):
        # The states would decide it only for the constants' present values.
        return False
    chain = small_chain()
    try:
        return chain is not None and bool(chain.values(value).min() >= 0)
    except UndefinedError:
        return False
