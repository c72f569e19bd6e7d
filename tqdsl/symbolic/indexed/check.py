"""Indexed equations written out for given sizes, and held against the enumerated chain."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from fractions import Fraction
from functools import cache
from random import Random

import sympy

from tqdsl.compiler.statespace.walk import Weight
from tqdsl.model.expressions.tree import Expr, Number, Param, as_expr, constant, substitute
from tqdsl.symbolic.conversion import SympyExpr
from tqdsl.symbolic.equations import Coordinates, Equation, IndexRange
from tqdsl.symbolic.index_sets import Point
from tqdsl.symbolic.indexed.family import Family, Sample

Entries = dict[tuple[Point, Point], float]
Values = Mapping[SympyExpr, int]


class Checker:
    """Compares generators at one random value of each free parameter, a little below its own."""

    def __init__(self, family: Family, variables: Sequence[str], forward: bool) -> None:
        self._variables, self._forward, draw = tuple(variables), forward, Random(0).randrange
        self._sizes = [sympy.Symbol(family.symbols[name]) for name in family.sizes]
        self._point = {
            name: (family.values[name] or 1) * Fraction(draw(6_000, 9_999), 10_007)
            for name in family.symbols
            if name not in family.sizes
        }
        self._numbers = {
            sympy.Symbol(family.symbols[name]): sympy.Rational(*value.as_integer_ratio())
            for name, value in self._point.items()
        }
        self._weight = cache(self._weight_of)
        self._known: dict[SympyExpr, tuple[list[SympyExpr], dict[Point, float]]] = {}

    def agrees(self, equations: Sequence[Equation], sample: Sample) -> bool:
        """Whether each chosen state has just one of `equations`, and that is its own."""
        try:
            return self.covers(equations, sample) and _close(
                self._written_out(equations, sample), self._enumerated(sample)
            )
        except (ArithmeticError, TypeError):
            # SymPy raises TypeError for the float of a rate that has no value.
            return False

    def covers(self, equations: Sequence[Equation], sample: Sample) -> bool:
        chain = sample.window.chain
        if chain.variables != self._variables:
            return False
        states = [state for equation in equations for state, _ in self._states(equation, sample)]
        return sorted(states) == sorted(chain.states[number] for number in sample.chosen)

    def _states(self, equation: Equation, sample: Sample) -> Iterator[tuple[Point, Values]]:
        sizes = dict(zip(self._sizes, sample.sizes, strict=True))
        for values in self._assignments(equation.ranges, sizes, sample):
            if sample.frame.holds(state := self._state(equation.state, values)):
                yield state, values

    def _assignments(
        self, ranges: Sequence[IndexRange], values: Values, sample: Sample
    ) -> Iterator[Values]:
        if not ranges:
            yield values
            return
        index, low, high, step = ranges[0]
        endless = high is sympy.oo
        last = max(sample.window.explored.ends.values()) if endless else self._value(high, values)
        for value in range(int(self._value(low, values)), int(last) + 1, step):
            yield from self._assignments(ranges[1:], {**values, index: value}, sample)

    def _written_out(self, equations: Sequence[Equation], sample: Sample) -> Entries:
        entries: Entries = defaultdict(float)
        for equation in equations:
            outflow, inflow = equation.sides
            for state, values in self._states(equation, sample):
                entries[state, state] -= sum(self._value(term.rate, values) for term in outflow)
                for term in inflow:
                    for inner in self._assignments(term.sums, values, sample):
                        other = self._state(term.state, inner)
                        if not term.sums or sample.window.explored.holds(other):
                            entries[state, other] += self._value(term.rate, inner)
        return entries

    def _enumerated(self, sample: Sample) -> Entries:
        entries: Entries = defaultdict(float)
        states, chosen = sample.window.chain.states, set(sample.chosen)
        for source, target, _, rate, share in sample.window.chain.transitions:
            weight = self._weight(rate) * self._weight(share)
            own, other = (source, target) if self._forward else (target, source)
            if source in chosen:
                entries[states[source], states[source]] -= weight
            if own in chosen:
                entries[states[own], states[other]] += weight
        return entries

    def _state(self, coordinates: Coordinates, values: Values) -> Point:
        return tuple(int(self._value(coordinate, values)) for coordinate in coordinates)

    def _value(self, expression: SympyExpr, values: Values) -> float:
        if expression not in self._known:
            self._known[expression] = list(expression.free_symbols - self._numbers.keys()), {}
        read, known = self._known[expression]
        key = tuple(values[symbol] for symbol in read)
        if key not in known:
            whole = dict(zip(read, map(sympy.Integer, key), strict=True))
            known[key] = float(expression.xreplace(self._numbers | whole))
        return known[key]

    def _weight_of(self, weight: Weight) -> float:
        def number(leaf: Expr) -> Expr:
            is_free = isinstance(leaf, Param) and leaf.name in self._point
            return Number(self._point[leaf.name]) if isinstance(leaf, Param) and is_free else leaf

        return float(constant(substitute(as_expr(weight), number)))


def _close(left: Entries, right: Entries) -> bool:
    pairs = ((left.get(key, 0.0), right.get(key, 0.0)) for key in left.keys() | right.keys())
    return all(math.isclose(a, b, rel_tol=1e-10) for a, b in pairs)
