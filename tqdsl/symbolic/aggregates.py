"""Long-run means and first-passage figures of a chain, as rational functions."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np

from tqdsl.errors import Finding, ModelError
from tqdsl.model.expressions.tree import Aggregate, Expr
from tqdsl.numerics.arrays import Mask
from tqdsl.numerics.graph.reachability import can_reach, closed_classes, reachable
from tqdsl.symbolic.chain import SymbolicChain, pattern
from tqdsl.symbolic.lumping import lumped, merged
from tqdsl.symbolic.product_form import product_weights
from tqdsl.symbolic.ratio import Field, Ratio
from tqdsl.symbolic.reduction import reduce_to

# The first column of rewards; further ones count down. For means it holds the time itself.
_REWARD = -1


class ExactChain:
    """`rates[i][j]` is the rate from state i to j, as a member of `field`."""

    def __init__(self, chain: SymbolicChain, field: Field) -> None:
        self.chain, self.field, self._count = chain, field, len(chain.states)
        steps: list[list[tuple[int, Ratio]]] = [[] for _ in chain.states]
        for source, target, _, rate, share in chain.transitions:
            weight = field.of(rate) if share == 1 else field.of(rate) * field.of(share)
            steps[source].append((target, weight))
        self.rates = [{to: rate for to, rate in merged(row, {}).items() if rate} for row in steps]
        self._initial = {s: field.of(w) for s, w in chain.initial.items() if field.of(w)}
        edges = ((source, target) for source, row in enumerate(self.rates) for target in row)
        self._pattern = pattern(edges, self._count)
        self._starts = np.isin(np.arange(self._count), list(self._initial))

    @cached_property
    def classes(self) -> list[list[int]]:
        """The closed classes that can be reached."""
        class_of, members = closed_classes(self._pattern)[1], defaultdict(list)
        for state in _states(reachable(self._pattern, self._starts) & (class_of >= 0)):
            members[class_of[state]].append(state)
        return list(members.values())

    def means(self, expressions: Sequence[Expr]) -> list[Ratio]:
        """The long-run mean of each, from one elimination for each closed class."""
        values = [self.chain.values(expression) for expression in expressions]
        of_classes = [self._means_in(states, values) for states in self.classes]
        # Classes with the same means, such as all frozen states, need not be told apart.
        alike = defaultdict(list)
        for number, means in enumerate(of_classes):
            alike[tuple(means)].append(number)
        groups = list(alike.values())
        if len(groups) == 1:
            return of_classes[0]
        chances = self.chances([[s for n in group for s in self.classes[n]] for group in groups])
        return [
            self.field.total(c * of_classes[g[0]][k] for c, g in zip(chances, groups, strict=True))
            for k in range(len(expressions))
        ]

    def chances(self, ends: Sequence[Sequence[int]]) -> list[Ratio]:
        """The probability of entering each set of states first. One is sure to be entered."""
        if len(ends) == 1:
            return [self.field.one]
        row = self._from_start(ends, {})
        weights = [row.get(self._count + 1 + k, self.field.zero) for k in range(len(ends))]
        whole = self.field.total(weights)
        return [weight / whole for weight in weights]

    def passage(self, aggregate: Aggregate) -> Ratio | None:
        """A `total_until` or a `reach_before`; None if it is infinite."""
        first, second = aggregate.arguments
        if aggregate.kind == "total_until":
            return self._total_until(first, self._holds(second, np.ones(self._count, bool)))
        target = self._holds(first, np.ones(self._count, bool))
        lost = ~can_reach(self._pattern, target, self._holds(second, ~target))
        return self.chances([_states(target), _states(lost)])[0]

    def read(self, values: Sequence[Expr], state: int) -> Ratio:
        """One of `SymbolicChain.values`. Raises ModelError if there is none in `state`."""
        try:
            return self.field.of(values[state])
        except ArithmeticError:
            cause = f"the figure has no value in state {self.chain.state(state)}"
            mend = "Rule that state out with 'if ... then ... else'."
            raise ModelError(Finding(cause, mend)) from None

    def _means_in(self, states: list[int], values: Sequence[Sequence[Expr]]) -> list[Ratio]:
        field, origin = self.field, states[len(states) // 2]
        rewards = [_REWARD - 1 - number for number in range(len(values))]
        rewarded = {
            state: self.rates[state]
            | {_REWARD: field.one}
            | {c: self.read(value, state) for c, value in zip(rewards, values, strict=True)}
            for state in states
        }
        rows = lumped(field, rewarded, origin)
        rates = {state: {c: e for c, e in row.items() if c >= 0} for state, row in rows.items()}
        # By the renewal-reward theorem a mean is the reward of a cycle over its length. Both
        # branches give these up to a common factor.
        if weights := product_weights(field, rates):
            cycle = {
                c: field.total(weights[s] * r[c] for s, r in rows.items() if c in r)
                for c in (_REWARD, *rewards)
            }
        else:
            cycle = reduce_to(field, rows, origin)
        return [cycle.get(column, field.zero) / cycle[_REWARD] for column in rewards]

    def _total_until(self, reward: Expr, target: Mask) -> Ratio | None:
        live = self._reached_before(target)
        if not can_reach(self._pattern, target)[live].all():
            return None
        values = self.chain.values(reward)
        rewards = {state: self.read(values, state) for state in live}
        if self.chain.rules.lacks_growth(reward):
            stock = self.chain.values(self.chain.rules.stock_of(reward))
            rewards = {s: self.field.total([r, *self._gains(stock, s)]) for s, r in rewards.items()}
        row = self._from_start([_states(target)], rewards)
        return row.get(_REWARD, self.field.zero) / row[self._count + 1]

    def _gains(self, stock: Sequence[Expr], state: int) -> list[Ratio]:
        """The rate at which each transition from `state` makes the `stock` grow."""
        moves = (move for move in self.rates[state].items() if stock[move[0]] != stock[state])
        return [rate * self.field.of(stock[to] - stock[state]) for to, rate in moves]

    def _from_start(
        self, ends: Sequence[Sequence[int]], rewards: Mapping[int, Ratio]
    ) -> dict[int, Ratio]:
        """The reduced row of an added state that leads to the start. `ends` follow its column."""
        start = self._count
        columns = {state: start + 1 + k for k, states in enumerate(ends) for state in states}
        live = self._reached_before(np.isin(np.arange(self._count), list(columns)))
        rows = {state: merged(self.rates[state].items(), columns) for state in live}
        for state, reward in rewards.items():
            rows[state][_REWARD] = reward
        rows[start] = merged(self._initial.items(), columns)
        return reduce_to(self.field, lumped(self.field, rows, start), start)

    def _reached_before(self, stop: Mask) -> list[int]:
        return _states(reachable(self._pattern, self._starts, stop) & ~stop)

    def _holds(self, condition: Expr, where: Mask) -> Mask:
        values, holds = self.chain.values(condition), np.zeros(self._count, bool)
        holds[where] = [bool(self.read(values, state)) for state in _states(where)]
        return holds


def _states(mask: Mask) -> list[int]:
    return list(np.flatnonzero(mask).tolist())
