"""Find the QBD structure of a chain by exploring only a few of its levels.

Each long range of levels with the same rules is shortened to its two ends. If the two levels that
meet at such a cut have the same phases, those phases are closed under the range's transitions, so
by induction every level that was left out has them too.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from itertools import pairwise

import numpy as np

from tqdsl import _progress
from tqdsl._records import record
from tqdsl.compiler.statespace.chain import Chain
from tqdsl.compiler.statespace.states import smallest_int_type
from tqdsl.compiler.statespace.walk import Walker
from tqdsl.errors import ModelError
from tqdsl.model.expressions.tree import Var, apply
from tqdsl.model.rules import RuleSystem, Variable
from tqdsl.numerics.arrays import Mask, RateMatrix
from tqdsl.numerics.graph.reachability import closed_classes
from tqdsl.solvers.levels.axis import MAX_LEVEL, LevelAxis
from tqdsl.solvers.levels.level_runs import LevelRun, Transitions

Values = tuple[int, ...]
# One transition, with the fields of `Transitions`. Its source and target are numbers of states.
_Step = tuple[int, int, int, int, float, float]

# How many levels are kept at each end of a range, in successive attempts.
_MARGINS = (2, 6, 24)
_MOST_KEPT_LEVELS = 1_000
_MAX_EXPLORED_STATES = 200_000


class _LongJumpError(Exception):
    """A rule moves the count further than the stride. The argument is the length of the jump."""


@record(eq=False)
class LevelStructure:
    """The `states` and transitions (`steps`) of the `levels` that were explored.

    If there are infinitely many levels, the last one explored stands for all above it, and its
    upward transitions stay in it.
    """

    axis: LevelAxis
    levels: Sequence[int]
    states: Sequence[Values]
    steps: Sequence[_Step]

    @cached_property
    def chain(self) -> Chain:
        """The explored levels as a chain, with the true closed classes but every rate 1."""
        pairs = sorted({step[:2] for step in self.steps if step[0] != step[1]})
        ends, size = np.array(pairs, np.int32).reshape(-1, 2).T, len(self.states)
        rates = RateMatrix.from_edges(size, ends[0], ends[1], np.ones(len(pairs)))
        return Chain(self.axis.rules, np.array(self.states), rates, np.eye(1, size)[0])

    @cached_property
    def recurrent(self) -> Mask | None:
        """The states of the closed class; None if there are several classes."""
        count, class_of = closed_classes(self.chain.matrix)
        return class_of == 0 if count == 1 else None

    @cached_property
    def runs(self) -> list[LevelRun] | None:
        """All the levels, the lowest first. None if the two sides of a cut differ."""
        return self.runs_among(np.ones(len(self.states), bool))

    def runs_among(self, closed: Mask) -> list[LevelRun] | None:
        """Like `runs`, but restricted to a closed set of states."""
        single_levels = self._single_levels(closed)
        runs = single_levels[:1]
        for below, above in pairwise(single_levels):
            unbounded = self.axis.top == math.inf and above.first == self.levels[-1]
            if unbounded or above.first > below.first + 1:
                if (between := self._between(below, above, unbounded)) is None:
                    return None
                runs.append(between)
            if not unbounded:
                runs.append(above)
        return runs

    def _single_levels(self, closed: Mask) -> list[LevelRun]:
        members: dict[int, list[int]] = defaultdict(list)
        for state in sorted(np.flatnonzero(closed).tolist(), key=self.states.__getitem__):
            members[self._level(state)].append(state)
        phase = {state: k for states in members.values() for k, state in enumerate(states)}
        transitions = defaultdict(list)
        for source, target, *rest in self.steps:
            if source in phase:
                transitions[self._level(source)].append((phase[source], phase[target], *rest))
        order, single_levels = sorted(members), []
        widths = [0, *(len(members[level]) for level in order), 0]
        for k, level in enumerate(order):
            phases = np.array([self.states[state] for state in members[level]], self._integer)
            table = np.array(transitions[level], float).reshape(-1, len(Transitions._fields)).T
            numbered = Transitions(*table[:4].astype(np.intp), *table[4:])
            single_levels.append(
                LevelRun(self.axis, level, 1, phases, numbered, (widths[k], widths[k + 2]))
            )
        return single_levels

    def _between(self, below: LevelRun, above: LevelRun, unbounded: bool) -> LevelRun | None:
        """The levels that were cut out; or, if `unbounded`, `above` and all that follow it."""
        gap = above.first - below.first
        if not np.array_equal(below.coordinates(np.array([gap])), above.phases):
            return None
        rising, falling = below.transitions.rise >= 0, above.transitions.rise < 0
        both = zip(below.transitions, above.transitions, strict=True)
        return LevelRun(
            self.axis,
            below.first + 1,
            1 if unbounded else gap - 1,
            below.coordinates(np.array([1])),
            Transitions._make(np.concatenate((low[rising], high[falling])) for low, high in both),
            (below.width, below.width),
            self.axis.varying_rates(below.first, math.inf if unbounded else above.first),
            unbounded,
        )

    def _level(self, state: int) -> int:
        return self.axis.level_of(self.states[state][self.axis.column])

    @cached_property
    def _integer(self) -> type[np.signedinteger]:
        variables = self.axis.rules.variables
        high = max(MAX_LEVEL if v.high is None else v.high for v in variables)
        return smallest_int_type(0, max(high, 0) - min(0, *(v.low for v in variables)))


def level_structure(
    rules: RuleSystem, column: int, widest: int
) -> LevelStructure | ModelError | str:
    """The levels along variable `column`, with their `runs`; or the reason why there are none.

    No level may have more than `widest` states. The error of a rule that fails is returned and
    not raised, so that it can be cached while a method is chosen.
    """
    axis = LevelAxis(rules, column)
    while axis.stride <= widest:
        try:
            return _structure_along(axis, widest)
        except _LongJumpError as jump:
            axis = replace(axis, stride=max(jump.args[0], 2 * axis.stride))
        except ModelError as error:
            return error
    return f"{axis.variable.name} can jump too far in one step for its values to form levels"


def _structure_along(axis: LevelAxis, widest: int) -> LevelStructure | str:
    start = list(Walker(axis.rules).start())
    for margin in _MARGINS:
        levels = _kept_levels(axis, margin, {axis.level_of(s[axis.column]) for s in start})
        found = levels if isinstance(levels, str) else _explore(axis, levels, start, widest)
        if isinstance(found, str) or found.runs is not None:
            return found
    return f"the other variables do not take the same values at each value of {axis.variable.name}"


def _kept_levels(axis: LevelAxis, margin: int, starts: set[int]) -> list[int] | str:
    kept: list[int] = []
    for first, last in axis.level_ranges(2 * margin, starts):
        if last == math.inf:
            kept += range(first, first + margin)
        elif last - first < 2 * margin:
            kept += range(first, int(last) + 1)
        else:
            kept += [*range(first, first + margin), *range(int(last) - margin + 1, int(last) + 1)]
        if len(kept) > _MOST_KEPT_LEVELS:
            rule = axis.irregular_rule(first, axis.top)
            what = f"rule '{rule.name}' does" if rule else "the rules do"
            return f"what {what} depends on {axis.variable.name} at too many of its values"
    return kept


def _explore(
    axis: LevelAxis, levels: list[int], start: list[Values], widest: int
) -> LevelStructure | str:
    walker, column = Walker(_with_excursions(axis)), axis.column
    position = {level: k for k, level in enumerate(levels)}
    states, steps, widths = list(start), [], dict.fromkeys(levels, 0)
    numbers = {state: number for number, state in enumerate(states)}
    for source, state in enumerate(states):
        level = axis.level_of(state[column])
        widths[level] += 1
        if widths[level] > widest:
            return f"a value of {axis.variable.name} leaves more than {widest:,} states to a level"
        if source > _MAX_EXPLORED_STATES:
            return f"too many of the levels of {axis.variable.name} differ from each other"
        for rule, rate, share, after in _steps(axis, walker, state):
            rise = axis.level_of(after[column]) - level
            kept = levels[min(position[level] + rise, len(levels) - 1)]
            count = after[column] + (kept - level - rise) * axis.stride
            target = (*after[:column], count, *after[column + 1 :])
            if numbers.setdefault(target, len(states)) == len(states):
                states.append(target)
            steps.append((source, numbers[target], rise, rule, rate, share))
        if source % 4096 == 4095:
            _progress.advance("exploring", source)
    return LevelStructure(axis, levels, states, steps)


def _steps(
    axis: LevelAxis, walker: Walker, state: Values
) -> list[tuple[int, float, float, Values]]:
    try:
        steps = list(walker.steps((*state, state[axis.column], 0)))
    except ModelError:
        # Fail again without the two added variables, so that the message does not name them.
        list(Walker(axis.rules).steps(state))
        raise
    if (farthest := max((step.target[-1] for step in steps), default=0)) > axis.stride:
        raise _LongJumpError(farthest)
    return [(s.rule, float(s.rate), float(s.share), s.target[:-2]) for s in steps]  # type: ignore[arg-type]


def _with_excursions(axis: LevelAxis) -> RuleSystem:
    """The rules with two more variables: where the count was, and how far a step has taken it.

    Instant rules can take it further than where the step ends, and read it there.
    """
    origin, excursion, name = Var("(origin)"), Var("(excursion)"), axis.variable.name
    rules = list(axis.rules.rules)
    for number, rule in enumerate(rules):
        if (count := dict(rule.updates).get(name)) is not None:
            farthest = apply("max", excursion, apply("abs", count - origin))
            rules[number] = replace(rule, updates=(*rule.updates, (excursion.name, farthest)))
    added = (Variable(v.name, 0, None, 0) for v in (origin, excursion))
    return RuleSystem((*axis.rules.variables, *added), tuple(rules))
