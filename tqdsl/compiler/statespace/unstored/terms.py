"""The rates as a sum of Kronecker products, with the instant rules already passed through.

A set of steps is held as a product: any of some steps of the outer half, together with any of some
steps of the inner half. An instant rule splits such a product into a few smaller ones.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import groupby

import numpy as np

from tqdsl.compiler.arrays import Floats
from tqdsl.compiler.bytecode.program import variables_in
from tqdsl.compiler.statespace.unstored.cut import INNER, OUTER, Cut, Product
from tqdsl.compiler.statespace.unstored.halves import Action, Half
from tqdsl.numerics.arrays import Indices, Mask
from tqdsl.numerics.unstored import NotSharedError
from tqdsl.numerics.unstored.kronecker import Factor, Term, joined

# What it takes to split a product, and each of its steps.
_SECONDS_PER_SPLIT, _SECONDS_PER_STEP = 8e-5, 1e-8
_MOST_CASES = 200


def kronecker_terms(cut: Cut, halves: Sequence[Half], seconds: float) -> list[Term]:
    """The terms. Raises NotSharedError if the instant rules would take over about `seconds`."""
    settler = _Settler(cut, halves, seconds)
    outer, inner = (Factor(h.at_rest, h.at_rest, np.ones(len(h.at_rest))) for h in halves)
    terms: list[Term] = []
    for product in cut.products:
        if not product.priority:
            first, second = settler.actions(product)
            fired = _fired(outer, first, first.factors), _fired(inner, second, second.factors)
            written = _written(product)
            terms += settler.settled(fired, written) if written else _failing(fired, halves)
    return _merged(_merged(terms, INNER), OUTER)


def _written(product: Product) -> frozenset[str]:
    return frozenset(name for half in product.halves for name, _ in half.updates)


def _failing(term: Term, halves: Sequence[Half]) -> list[Term]:
    """The steps that fail. The others of a rule that changes nothing are no transitions."""
    outer, inner = (_part(f, f.targets == h.failed) for f, h in zip(term, halves, strict=True))
    parts = (outer, term[INNER]), (term[OUTER], inner)
    return [part for part in parts if all(len(factor.sources) for factor in part)]


def _fired(steps: Factor, action: Action, factors: Floats) -> Factor:
    weights = steps.weights * factors[steps.targets]
    return _part(Factor(steps.sources, action.targets[steps.targets], weights), weights > 0)


def _part(steps: Factor, chosen: Mask) -> Factor:
    return steps if chosen.all() else steps.taken(chosen)


class _Settler:
    def __init__(self, cut: Cut, halves: Sequence[Half], seconds: float) -> None:
        self._halves, self._seconds = halves, seconds
        instant = sorted((p for p in cut.products if p.priority), key=lambda p: -p.priority)
        self._groups = [
            [
                (product, variables_in(*(e for h in product.halves for e in (h.guard, h.factor))))
                for product in group
            ]
            for _, group in groupby(instant, lambda product: product.priority)
        ]

    def actions(self, product: Product) -> list[Action]:
        return [half.actions[rule] for half, rule in zip(self._halves, product.halves, strict=True)]

    def settled(self, term: Term, written: frozenset[str]) -> Iterator[Term]:
        """Where the instant rules lead from the ends of steps that have changed `written`."""
        pending = [(term, written, 0)]
        while pending:
            term, written, level = pending.pop()
            if not all(len(factor.sources) for factor in term):
                continue
            if level == len(self._groups):
                yield term
                continue
            # No instant rule could fire before the step, so only one that reads a change can now.
            woken = [p for p, reads in self._groups[level] if not written.isdisjoint(reads)]
            for part, fired in self._split(term, woken) if woken else [(term, None)]:
                after = (written | _written(fired), 0) if fired else (written, level + 1)
                pending.append((part, *after))

    def _split(self, term: Term, rules: Sequence[Product]) -> Iterator[tuple[Term, Product | None]]:
        """The parts of `term` after each of `rules`, and with None those where none can fire."""
        actions = [self.actions(rule) for rule in rules]
        (outer, outer_weights), (inner, inner_weights) = (
            _cases(term[side], [action[side] for action in actions]) for side in (OUTER, INNER)
        )
        sums = outer_weights @ inner_weights.T
        each = _SECONDS_PER_SPLIT + _SECONDS_PER_STEP * (len(outer) + len(inner))
        self._seconds -= each * (1 + np.count_nonzero(sums))
        if self._seconds < 0:
            raise NotSharedError("the instant rules have too many outcomes")
        for a, b in np.argwhere(sums):
            before = _part(term[OUTER], outer == a), _part(term[INNER], inner == b)
            chances = outer_weights[a] * inner_weights[b] / sums[a, b]
            for n in np.flatnonzero(chances).tolist():
                first, second = (
                    steps._replace(targets=action.targets[steps.targets])
                    for steps, action in zip(before, actions[n], strict=True)
                )
                yield (first, second._replace(weights=second.weights * chances[n])), rules[n]
        quiet = sums == 0
        for cases in {row.tobytes(): row for row in quiet if row.any()}.values():
            same = (quiet == cases).all(axis=1)
            yield (_part(term[OUTER], same[outer]), _part(term[INNER], cases[inner])), None


def _cases(steps: Factor, actions: Sequence[Action]) -> tuple[Indices, Floats]:
    """The steps in cases that end with equal factors for all `actions`, and each case's factors."""
    case, ends = np.zeros(len(steps.targets), np.intp), steps.targets[:1]
    for action in actions:
        factors = action.factors[steps.targets]
        while (odd := factors != action.factors[ends][case]).any():
            first = np.argmax(odd)
            case[(case == case[first]) & (factors == factors[first])] = len(ends)
            if len(ends := np.append(ends, steps.targets[first])) > _MOST_CASES:
                raise NotSharedError("the instant rules have too many weights")
    return case, np.array([action.factors[ends] for action in actions]).T


def _merged(terms: Sequence[Term], side: int) -> list[Term]:
    """The terms, with those that have the same factor on `side` added up."""
    groups: dict[bytes, list[Term]] = {}
    for term in terms:
        sources, targets, weights = term[side]
        key = np.concatenate([sources, targets, weights]).tobytes()
        groups.setdefault(key, []).append(term)
    merged = []
    for group in groups.values():
        same, others = group[0][side], joined([term[1 - side] for term in group])
        merged.append((same, others) if side == OUTER else (others, same))
    return merged
