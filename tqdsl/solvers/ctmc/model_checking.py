"""Aggregates from every state of a chain: those that hold one another, and those over states."""

from __future__ import annotations

import math

import numpy as np

from tqdsl.compiler.arrays import Floats, UndefinedError
from tqdsl.compiler.statespace.chain import Chain
from tqdsl.model.expressions.tree import AGGREGATES, Aggregate, Expr, apply, constant, total
from tqdsl.numerics.arrays import Mask
from tqdsl.numerics.from_each_state import FromEachState
from tqdsl.solvers.results.measures import NoValueError


class ModelChecker:
    """Works out each aggregate once for all states, from the innermost outwards."""

    def __init__(self, chain: Chain, tolerance: float) -> None:
        self._chain, self._known = chain, dict[Aggregate, Floats]()
        self._each = FromEachState(chain.rates, chain.coordinates, tolerance)

    def at_start(self, aggregate: Aggregate) -> float:
        """Raises UndefinedError where a state has no value, and NoValueError."""
        starts = self._chain.initial > 0
        value = float(self._column(aggregate)[starts] @ self._chain.initial[starts])
        if math.isnan(value):
            raise NoValueError("adds up gains and losses that both have no end")
        return value

    def _column(self, leaf: Expr) -> Floats:
        if not isinstance(leaf, Aggregate):
            return self._chain.column(leaf)
        if leaf not in self._known:
            self._known[leaf] = self._from_each_state(leaf)
        return self._known[leaf]

    def _values(self, expression: Expr, where: Mask | bool = True, finite: bool = True) -> Floats:
        chain = self._chain
        found = chain.states.evaluate(chain.rules.expand(expression), self._column, where)
        values = np.where(where, found, 0.0)
        if (wrong := ~np.isfinite(values) if finite else np.isnan(values)).any():
            row = int(wrong.argmax())
            raise UndefinedError(f"has no finite value in state {chain.states[row]}", row)
        return values

    def _from_each_state(self, aggregate: Aggregate) -> Floats:
        each, kind = self._each, aggregate.kind
        given = dict(zip(AGGREGATES[kind], aggregate.arguments, strict=True))
        time = float(constant(given["time"])) if "time" in given else math.inf
        target = self._values(given["target"]) != 0 if "target" in given else np.array([], bool)
        if "avoid" in given:
            # Until the window opens, the target does not yet shield a state that is to be avoided.
            since = float(constant(given["since"])) if "since" in given else 0.0
            avoid = self._values(given["avoid"], ~target | bool(since)) != 0
            return each.reach_between(target, avoid, since, time)
        value = given["value"]
        match kind:
            case "at_start":
                return self._column(value)
            case "mean":
                return each.mean(self._values(value, each.recurrent))
            case "mean_at":
                return each.mean_at(self._values(value), time)
            case "mean_next":
                return each.mean_next(self._values(value), self._firing())
            case "total" | "total_ever":
                return each.total(self._values(value), time)
            case "total_until":
                return each.total_until(self._values(value, ~target), target)
        return np.full(len(target), self._over_states(kind, value, target))

    def _firing(self) -> Floats:
        timed = (rule for rule in self._chain.rules.rules if not rule.priority)
        return self._values(total(apply("if", rule.guard, rule.rate, 0) for rule in timed))

    def _over_states(self, kind: str, value: Expr, chosen: Mask) -> float:
        count = int(np.count_nonzero(chosen))
        if kind == "sum_where" and not count:
            return 0.0
        if not count or (kind == "value_where" and count > 1):
            needed = "just one state" if kind == "value_where" else "a state"
            raise NoValueError(f"needs {needed} in which its condition holds, and finds {count:,}")
        values = self._values(value, chosen, finite=False)[chosen]
        if kind == "first_where":
            return float(values[np.lexsort(self._chain.coordinates[chosen].T[::-1])[0]])
        return float({"min_where": np.min, "max_where": np.max}.get(kind, np.sum)(values))
