"""Elimination of instant rules: each timed rule is joined with those that it enables.

This is symbolic execution of the timed rule. Wherever an instant rule may or may not be enabled,
the case is split in two, and each case that ends with none enabled is a timed rule of its own.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from itertools import groupby, islice
from operator import attrgetter

import numpy as np
from numpy.typing import NDArray

from tqdsl import _progress
from tqdsl.compiler.arrays import evaluate
from tqdsl.compiler.bytecode.program import variables_in
from tqdsl.compiler.statespace.chain import Chain
from tqdsl.interop.prism.export.constraints import collected
from tqdsl.interop.prism.export.facts import Facts, negation
from tqdsl.model.expressions.tree import (
    ONE,
    ZERO,
    Expr,
    Number,
    Var,
    all_of,
    constant,
    is_constant,
    leaves,
    substitute,
    total,
)
from tqdsl.model.rules import Rule, RuleSystem

_MOST_LEAVES = 60
# Instant rules that empty an unlimited buffer have a case for each length, ever slower.
_SPARE_CONDITIONS = 30


@dataclass(frozen=True)
class Composed:
    """Timed rules, and the probability of each start, given as the values of the variables."""

    rules: list[Rule]
    starts: dict[tuple[int, ...], Expr]


def compose(system: RuleSystem, most_steps: int, chain: Chain | None = None) -> Composed | None:
    """The same process in timed rules alone; None if that takes more than `most_steps`.

    Given its `chain`, only the cases that some state of the chain meets are told apart.
    """
    composer = _Composer(system, most_steps, chain)
    try:
        starts = composer.starts()
        timed = (rule for rule in system.rules if not rule.priority)
        return Composed([part for rule in timed for part in composer.cases_of(rule)], starts)
    except _TooManyCasesError:
        return None


class _TooManyCasesError(Exception):
    pass


@dataclass(frozen=True)
class _Case:
    """One path: from a state that meets `guard`, the variables reach `values` with `chance`.

    `rows` are the states of the chain that meet it, if there is a chain.
    """

    facts: Facts
    rows: NDArray[np.intp] | None
    guard: tuple[Expr, ...]
    values: Mapping[str, Expr]
    chance: Expr = ONE

    def current(self, expression: Expr) -> Expr:
        """`expression` at this point, in terms of the state in which the timed rule fired."""
        return substitute(
            expression, lambda n: self.values.get(n.name, n) if isinstance(n, Var) else n
        )


class _Composer:
    def __init__(self, system: RuleSystem, most_steps: int, chain: Chain | None) -> None:
        self._variables = {variable.name: variable for variable in system.variables}
        self._steps_left, self._chain = most_steps, chain
        self._is_unlimited = chain is None and any(v.is_unlimited for v in system.variables)
        instant = sorted((r for r in system.rules if r.priority), key=lambda r: -r.priority)
        self._instant = len(instant)
        by_priority = groupby(instant, attrgetter("priority"))
        self._groups = [_by_enabling_condition(list(group)) for _, group in by_priority]
        self._readers: dict[str, set[int]] = defaultdict(set)
        for rank, group in enumerate(self._groups):
            for name in (name for guard in group for name in variables_in(guard)):
                self._readers[name].add(rank)
        self._stateless = set(range(len(self._groups))).difference(*self._readers.values())
        # No instant rule is enabled in a state of the chain.
        tangible = [
            negation(guard)
            for group in self._groups
            for guard, rules in group.items()
            if _has_weight(rules)
        ]
        self._ranges, self._facts = Facts(system.variables, ()), Facts(system.variables, tangible)

    def starts(self) -> dict[tuple[int, ...], Expr]:
        values = {name: Number(variable.start) for name, variable in self._variables.items()}
        starts: dict[tuple[int, ...], Expr] = defaultdict(lambda: ZERO)
        for case in self._tangible_cases(_Case(self._facts, None, (), values)):
            state = tuple(int(constant(value)) for value in case.values.values())
            starts[state] = collected(starts[state] + case.chance)
        return dict(starts)

    def cases_of(self, rule: Rule) -> Iterator[Rule]:
        if not any(name in self._readers for name, _ in rule.updates):
            yield rule
            return
        rows = None if self._chain is None else np.arange(len(self._chain))
        case = self._assuming(_Case(self._facts, rows, (), {}), rule.guard)
        if case is None or (fired := self._fired(case, rule, ONE, rule.rate)) is None:
            return
        chances: dict[Rule, Expr] = defaultdict(lambda: ZERO)
        for end in self._tangible_cases(fired):
            values = ((name, end.facts.value(value)) for name, value in end.values.items())
            updates = tuple((name, value) for name, value in values if value != Var(name))
            guard = all_of([rule.guard, *self._without_implied(end.guard)])
            chances[replace(rule, guard=guard, updates=updates)] += end.chance
        for part, chance in chances.items():
            yield replace(part, rate=rule.rate * collected(chance))

    def _without_implied(self, conditions: tuple[Expr, ...]) -> list[Expr]:
        """`x != 1 and x == 2` as `x == 2`."""
        kept: list[Expr] = []
        facts: Facts | None = self._ranges
        for condition in reversed(conditions):
            if facts is None or facts.condition(condition) != ONE:
                kept.append(condition)
                facts = facts and facts.assuming(condition)
        return kept[::-1]

    def _tangible_cases(self, first: _Case) -> Iterator[_Case]:
        pending = [first]
        while pending:
            for case, enabled in self._first_enabled(pending.pop()):
                if not enabled:
                    yield case
                weights = [case.facts.value(case.current(rule.rate)) for rule in enabled]
                whole = collected(total(weights))
                for rule, weight in zip(enabled, weights, strict=True):
                    chance = weight / whole if enabled[1:] else ONE
                    if fired := self._fired(case, rule, chance, weight):
                        pending.append(fired)

    def _first_enabled(self, first: _Case) -> Iterator[tuple[_Case, list[Rule]]]:
        """The cases of `first`, each with the instant rules among which the next is drawn."""
        ranks = {rank for name in first.values for rank in self._readers.get(name, ())}
        undecided = [first]
        for rank in sorted(ranks | self._stateless):
            cases: list[tuple[_Case, list[Rule]]] = [(case, []) for case in undecided]
            for guard, rules in self._groups[rank].items():
                cases = [
                    (part, enabled + rules if holds else enabled)
                    for case, enabled in cases
                    for part, holds in self._split(case, guard)
                ]
            yield from ((case, enabled) for case, enabled in cases if _has_weight(enabled))
            undecided = [case for case, enabled in cases if not _has_weight(enabled)]
        yield from ((case, []) for case in undecided)

    def _split(self, case: _Case, guard: Expr) -> list[tuple[_Case, bool]]:
        condition = case.facts.condition(case.current(guard))
        if isinstance(condition, Number):
            return [(case, bool(condition.value))]
        self._count_step(condition)
        if self._is_unlimited and len(case.guard) > _SPARE_CONDITIONS + self._instant:
            raise _TooManyCasesError
        sides = {True: condition, False: negation(condition)}
        possible = {h: part for h, side in sides.items() if (part := self._assuming(case, side))}
        if len(possible) < 2:
            return [(part, holds) for holds, part in possible.items()]
        return [(replace(p, guard=(*p.guard, sides[h])), h) for h, p in possible.items()]

    def _assuming(self, case: _Case, condition: Expr) -> _Case | None:
        rows = self._rows_where(case, condition)
        if rows is not None and not len(rows):
            return None
        facts = case.facts.assuming(condition)
        return None if facts is None else replace(case, facts=facts, rows=rows)

    def _rows_where(self, case: _Case, condition: Expr) -> NDArray[np.intp] | None:
        chain, rows = self._chain, case.rows
        if chain is None or rows is None:
            return None
        values = evaluate(condition, lambda leaf: chain.column(leaf)[rows], len(rows))
        return rows[np.flatnonzero(values)]

    def _fired(self, case: _Case, rule: Rule, chance: Expr, rate: Expr) -> _Case | None:
        """None if no state of the chain gives the rule a rate."""
        rows = self._rows_where(case, rate > 0)
        if rows is not None and not len(rows):
            return None
        values = {name: case.facts.value(case.current(value)) for name, value in rule.updates}
        self._count_step(*values.values())
        chance = case.chance * chance
        return replace(case, rows=rows, values={**case.values, **values}, chance=chance)

    def _count_step(self, *expressions: Expr) -> None:
        self._steps_left -= 1
        is_long = any(list(islice(leaves(e), _MOST_LEAVES, _MOST_LEAVES + 1)) for e in expressions)
        if self._steps_left < 0 or is_long:
            raise _TooManyCasesError
        if self._steps_left % 512 == 0:
            _progress.advance("composing rules", 0)


def _by_enabling_condition(group: list[Rule]) -> dict[Expr, list[Rule]]:
    """Rules of one priority, by the condition that enables them."""
    by_guard = defaultdict(list)
    for rule in group:
        guard = rule.guard if is_constant(rule.rate) else rule.guard & (rule.rate > 0)
        by_guard[guard].append(rule)
    return by_guard


def _has_weight(rules: list[Rule]) -> bool:
    return any(not is_constant(rule.rate) or constant(rule.rate) > 0 for rule in rules)
