"""Runs of consecutive levels that have the same phases and the same transitions."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import field
from functools import cached_property
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from tqdsl._records import record
from tqdsl.compiler.arrays import Floats, UndefinedError, evaluate
from tqdsl.compiler.bytecode.program import variables_in
from tqdsl.compiler.statespace.distribution import Distribution
from tqdsl.compiler.statespace.states import Coordinates
from tqdsl.model.expressions.intervals import Box
from tqdsl.model.expressions.tree import Expr, Var
from tqdsl.numerics.arrays import Indices
from tqdsl.numerics.qbd.level_reduction import Blocks
from tqdsl.solvers.levels.axis import LevelAxis


def values_in(expression: Expr, names: Sequence[str], states: Coordinates) -> Floats:
    """`expression` in each of `states`, whose columns are the variables `names`."""
    columns: dict[Expr, Any] = dict(zip(map(Var, names), states.T, strict=True))
    return evaluate(expression, columns.__getitem__, len(states))


class Transitions(NamedTuple):
    """Rule `rule[k]` leads from phase `source[k]` to phase `target[k]`, `rise[k]` levels higher.

    It fires at `rate[k]`, and the instant rules then choose that target with probability
    `share[k]`.
    """

    source: Indices
    target: Indices
    rise: Indices
    rule: Indices
    rate: Floats
    share: Floats


@record(eq=False)
class LevelRun:
    """`count` levels from `first` up; an `unbounded` run continues for ever.

    `phases` holds the states of the first level, and `neighbours` the numbers of phases of the
    levels below and above. `varying` has the rates that depend on the level, by rule.
    """

    axis: LevelAxis
    first: int
    count: int
    phases: Coordinates
    transitions: Transitions
    neighbours: tuple[int, int]
    varying: Mapping[int, Expr] = field(default_factory=dict)
    unbounded: bool = False

    @property
    def width(self) -> int:
        return len(self.phases)

    def box(self, begin: int, last: float) -> Box:
        """The variables' ranges in the levels `begin` to `last`, counted from the run's first."""
        return self.axis.box(self.first + begin, self.first + last)

    def coordinates(self, levels: Indices) -> Coordinates:
        """The states of `levels`, which are counted from the run's first, level by level."""
        states = np.tile(self.phases, (len(levels), 1))
        counts = states.reshape(len(levels), self.width, -1)[:, :, self.axis.column]
        counts += (levels * self.axis.stride).astype(states.dtype)[:, None]
        return states

    def distribution(self, levels: Indices, probabilities: Floats) -> Distribution:
        """The states of `levels` with their `probabilities`, which have a row for each level."""
        return Distribution(self.axis.names, self.coordinates(levels), probabilities.ravel())

    def blocks(self, begin: int, end: int) -> Blocks:
        """The generator blocks of the run's levels `begin` to `end`.

        Raises UndefinedError where a rate is past the range of floats.
        """
        if not self.varying:
            return self._constant_blocks
        table, blocks = self.transitions, list(self._constant_blocks)
        for side, chosen, rates in self._varying_rates(np.arange(begin, end)):
            if blocks[side] is self._constant_blocks[side]:
                blocks[side] = np.repeat(blocks[side], end - begin, axis=0)
            for k, rate in zip(chosen, rates.T, strict=True):
                blocks[side][:, table.source[k], table.target[k]] += table.share[k] * rate
        return Blocks(*blocks)

    def rates_at(self, level: int) -> Floats:
        """The rate of each transition at one of the run's levels. Raises as `blocks` does."""
        rates = self.transitions.rate.copy()
        for _, chosen, values in self._varying_rates(np.array([level])):
            rates[chosen] = values[0]
        return rates

    def blocks_of(self, rates: Floats) -> Blocks:
        """The blocks of one level whose transitions have these `rates`."""
        transitions, blocks = self.transitions, []
        for rise, width in enumerate((self.neighbours[0], self.width, self.neighbours[1]), -1):
            chosen, block = transitions.rise == rise, np.zeros((self.width, width))
            cells = transitions.source[chosen], transitions.target[chosen]
            np.add.at(block, cells, (rates * transitions.share)[chosen])
            blocks.append(block[None])
        return Blocks(*blocks)

    @cached_property
    def _constant_blocks(self) -> Blocks:
        """The blocks of the transitions whose rates do not vary."""
        return self.blocks_of(
            self.transitions.rate * ~np.isin(self.transitions.rule, list(self.varying))
        )

    def _varying_rates(self, levels: Indices) -> Iterator[tuple[int, Indices, Floats]]:
        """A block's number, a rule's transitions in it, and their rates at each level."""
        table = self.transitions
        for (rule, rate), side in product(self.varying.items(), range(3)):
            if len(chosen := np.flatnonzero((table.rule == rule) & (table.rise == side - 1))):
                values = self._values(rate, levels, table.source[chosen])
                if not np.isfinite(values).all():
                    raise UndefinedError("computes a number past 1e308", 0)
                yield side, chosen, values

    def _values(self, rate: Expr, levels: Indices, phases: Indices) -> Floats:
        reads_level_only = variables_in(rate) == [self.axis.variable.name]
        if reads_level_only and self.axis.stride == 1 and len(phases) > 1:
            once = self._values(rate, levels, phases[:1])
            return np.broadcast_to(once, (len(levels), len(phases)))

        def column(leaf: Expr) -> Floats:
            assert isinstance(leaf, Var)
            values = self.phases[phases, self.axis.names.index(leaf.name)]
            rises = self.axis.stride * (leaf.name == self.axis.variable.name)
            return np.ravel(np.add.outer(levels * float(rises), values))

        values = evaluate(rate, column, len(levels) * len(phases))
        return values.reshape(len(levels), len(phases))
