"""The stationary weights of a chain as power series, by regular perturbation.

With the generator Q0 + h Q1 + ..., the weights w0 + h w1 + ... solve wk Q0 = -(wk-1 Q1 + ...), one
order after the other. A state that only paths of the order d reach has no term below h^d. So in
light traffic, where each arrival costs one order, only the states with few jobs are ever visited.
"""

from __future__ import annotations

import graphlib
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.sparse.csgraph import connected_components

from tqdsl.compiler.statespace.walk import Transition, Values, Walker
from tqdsl.errors import LimitError
from tqdsl.model.expressions.tree import as_expr
from tqdsl.model.rules import RuleSystem
from tqdsl.numerics.graph.reachability import closed_classes
from tqdsl.symbolic.budget import spend
from tqdsl.symbolic.chain import SymbolicChain, pattern
from tqdsl.symbolic.modular import elimination_order
from tqdsl.symbolic.series.truncated import Coefficient, Series, SeriesRing

# An unlimited variable that grows by this much for each order does so without the parameter.
_RUNAWAY = 100
# The cost of visiting a state, and of one exact operation, in words of polynomial arithmetic.
_WORDS_A_STATE, _WORDS_AN_OPERATION = 100, 5
_OUTSIDE = 1 << 60


class SingularError(Exception):
    """At the parameter's value the chain has no end, or more than one closed class."""


@dataclass(frozen=True)
class Weights:
    """`series[state]` is in proportion to its probability. All other states add `neglected`."""

    chain: SymbolicChain
    series: list[Series]
    neglected: Series


def perturbed_weights(rules: RuleSystem, ring: SeriesRing, order: int, most_states: int) -> Weights:
    """Raises SingularError, and LimitError past `most_states`."""
    try:
        return _Perturbation(rules, ring, order, most_states, rescales=False).weights()
    except SingularError:
        # States that only slow transitions leave, such as the phases of a slow source, each look
        # absorbing. Measuring the time of each state in its own unit joins them up.
        return _Perturbation(rules, ring, order, most_states, rescales=True).weights()


class _Perturbation:
    def __init__(
        self, rules: RuleSystem, ring: SeriesRing, order: int, most_states: int, rescales: bool
    ) -> None:
        self._rules, self._ring, self._order = rules, ring, order
        self._most, self._rescales = most_states, rescales
        self._walker = Walker(rules, symbolic=True)
        self._unlimited = [(a, v.start) for a, v in enumerate(rules.variables) if v.high is None]
        self._states: list[Values] = []
        self._numbers: dict[Values, int] = {}
        # For each visited state: its steps with their rates, and the power of h taken out of those.
        self._steps: dict[int, list[tuple[Transition, Series]]] = {}
        self._scale: dict[int, int] = {}

    def weights(self) -> Weights:
        starts = self._search(map(self._number, self._walker.start()), 0)
        anchor = self._closed_classes(starts)[0]
        visited = self._search([anchor], self._order)
        if len(self._closed_classes(visited)) > 1:
            raise SingularError
        terms = self._solve(anchor, visited)
        series = [Series(-self._scale[state], terms[state]) for state in visited]
        neglected = Series(self._order + 1 - max(0, *self._scale.values()), [])
        return Weights(self._chain(visited), series, neglected)

    def _number(self, state: Values) -> int:
        if (number := self._numbers.setdefault(state, len(self._states))) == len(self._states):
            self._states.append(state)
        return number

    def _visit(self, source: int) -> list[tuple[Transition, Series]]:
        if source in self._steps:
            return self._steps[source]
        state, found = self._states[source], []
        spend(_WORDS_A_STATE)
        if any(
            abs(state[a] - start) > _RUNAWAY * (self._order + 1) for a, start in self._unlimited
        ):
            raise SingularError
        if len(self._steps) >= self._most:
            raise LimitError(
                f"the series needs more than {self._most:,} states, the limit that --max-states "
                "sets. Ask for a lower --order."
            )
        for rule, rate, share, target in self._walker.steps(state):
            series = self._ring.of(as_expr(rate if share == 1 else rate * share))
            if target != state and series.terms:
                found.append((Transition(source, self._number(target), rule, rate, share), series))
        lowest = min((series.lowest for _, series in found), default=0)
        scale = self._scale[source] = lowest if self._rescales else min(lowest, 0)
        self._steps[source] = [(step, s.shifted(-scale)) for step, s in found] if scale else found
        return self._steps[source]

    def _search(self, starts: Iterable[int], order: int) -> list[int]:
        """The states that paths up to `order` reach, by Dial's form of Dijkstra's search."""
        buckets: list[list[int]] = [list(starts), *([] for _ in range(order))]
        seen: dict[int, None] = {}
        for depth, bucket in enumerate(buckets):
            while bucket:
                if (state := bucket.pop()) not in seen:
                    seen[state] = None
                    for step, series in self._visit(state):
                        if depth + series.lowest <= order:
                            buckets[depth + series.lowest].append(step.target)
        return list(seen)

    def _fast_edges(self, states: Iterable[int]) -> Iterator[tuple[int, int]]:
        """The transitions of Q0."""
        return (
            (s, step.target) for s in states for step, rate in self._steps[s] if not rate.lowest
        )

    def _closed_classes(self, states: Sequence[int]) -> list[int]:
        """A state of each closed class that Q0 has among `states`."""
        class_of = closed_classes(pattern(self._fast_edges(states), len(self._states)))[1]
        return list({class_of[s]: s for s in reversed(states) if class_of[s] >= 0}.values())

    def _components(self, anchor: int, states: Sequence[int]) -> list[list[int]]:
        """The strongly connected sets of Q0 without `anchor`, each before those it leads to."""
        edges = [edge for edge in self._fast_edges(states) if anchor not in edge]
        labels = connected_components(pattern(edges, len(self._states)), connection="strong")[1]
        label, members = np.asarray(labels).tolist(), defaultdict(list)
        for state in states:
            members[label[state]].append(state)
        del members[label[anchor]]
        sorter = graphlib.TopologicalSorter(dict.fromkeys(members, ()))
        for source, target in edges:
            if label[source] != label[target]:
                sorter.add(label[target], label[source])
        return [members[component] for component in sorter.static_order()]

    def _solve(self, anchor: int, states: Sequence[int]) -> dict[int, list[Coefficient]]:
        """The terms of each weight, where that of `anchor` is exactly 1."""
        ring, length = self._ring, self._order + 1
        weights = {state: [ring.zero] * length for state in states}
        inflow: list[dict[int, Coefficient]] = [{} for _ in range(length)]
        components = [
            _Component(self._fast_rates(part)) for part in self._components(anchor, states)
        ]
        weights[anchor][0] = ring.one
        self._spread(anchor, ring.one, inflow)
        for order, arriving in enumerate(inflow):
            for component in components:
                for state, weight in component.solve(arriving):
                    weights[state][order] = weight
                    self._spread(state, weight, inflow[order:])
        return weights

    def _fast_rates(self, states: list[int]) -> dict[int, dict[int, Coefficient]]:
        rows: dict[int, dict[int, Coefficient]] = {state: {} for state in states}
        for state, row in rows.items():
            for step, rate in self._steps[state]:
                if not rate.lowest:
                    _add(row, step.target if step.target in rows else _OUTSIDE, rate.terms[0])
        return rows

    def _spread(
        self, state: int, weight: Coefficient, inflow: list[dict[int, Coefficient]]
    ) -> None:
        """Add the flows of one term of a weight to its own order and the later ones."""
        for step, rate in self._steps[state]:
            for later, term in zip(range(rate.lowest, len(inflow)), rate.terms, strict=False):
                if term:
                    _add(inflow[later], step.target, flow := weight * term)
                    if later:
                        _add(inflow[later], state, -flow)

    def _chain(self, states: Sequence[int]) -> SymbolicChain:
        places = {state: place for place, state in enumerate(states)}
        steps = (
            step for state in states for step, _ in self._steps[state] if step.target in places
        )
        inside = [s._replace(source=places[s.source], target=places[s.target]) for s in steps]
        values = [self._states[state] for state in states]
        return SymbolicChain(self._rules, self._rules, values, inside, {0: 1}, False)


def _add(sums: dict[int, Coefficient], key: int, value: Coefficient) -> None:
    sums[key] = sums[key] + value if key in sums else value


class _Component:
    """States that lead to each other and in the end outside, eliminated once for all orders."""

    def __init__(self, rows: dict[int, dict[int, Coefficient]]) -> None:
        self._steps: list[
            tuple[int, Coefficient, dict[int, Coefficient], dict[int, Coefficient]]
        ] = []
        order = elimination_order(rows, _OUTSIDE).steps if len(rows) > 1 else [(min(rows), [])]
        for state, origins in order:
            row = rows.pop(state)
            first, *rest = row.values()
            pivot = sum(rest, first)
            shares = {column: rate / pivot for column, rate in row.items()}
            into = {origin: rows[origin].pop(state) for origin in origins}
            spend(_WORDS_AN_OPERATION, len(into) * len(shares))
            for origin, rate in into.items():
                for column in shares.keys() - {origin}:
                    _add(rows[origin], column, rate * shares[column])
            shares.pop(_OUTSIDE, None)
            self._steps.append((state, pivot, shares, into))

    def solve(self, inflow: dict[int, Coefficient]) -> Iterable[tuple[int, Coefficient]]:
        """The weights that balance `inflow`, but for those that are 0."""
        flows = {state: inflow[state] for state, *_ in self._steps if state in inflow}
        for state, _, shares, _ in self._steps if flows else ():
            for column, share in shares.items() if state in flows else ():
                _add(flows, column, flows[state] * share)
        weights: dict[int, Coefficient] = {}
        for state, pivot, _, into in reversed(self._steps) if flows else ():
            for origin in into.keys() & weights.keys():
                _add(flows, state, weights[origin] * into[origin])
            if flows.get(state):
                weights[state] = flows[state] / pivot
        return weights.items()
