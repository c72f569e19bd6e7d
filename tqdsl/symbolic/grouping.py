"""The regions of a chain: ranges of states whose equations have the same shape.

Two states have the same shape if the same rules lead out of them, the same rules lead into them
from the same relative positions, and each of those rules takes the same branches in its rate.
The rules' own rate expressions, read at the indices, then give one equation for both.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from functools import cache
from typing import NamedTuple

from tqdsl.compiler.statespace.walk import Transition
from tqdsl.model.expressions.operators import CONDITIONS
from tqdsl.model.expressions.tree import Expr, Op, Var, apply, is_constant, leaves
from tqdsl.model.rules import Rule
from tqdsl.symbolic.chain import SymbolicChain
from tqdsl.symbolic.equations import Flows
from tqdsl.symbolic.index_sets import Affine, Extent, IndexSet, Point, as_index_set, index_sets


class IrregularError(Exception):
    """The chain has no description by ranges. The argument, if any, says why."""


class Link(NamedTuple):
    """Like transitions of a region's states, and the `extents` of the states at their other end.

    The axes of those extents are numbered after the region's own, on which they may depend.
    """

    steps: Sequence[Transition]
    extents: list[Extent]


class Region(NamedTuple):
    """States of one shape. `leaving` has the steps of each term of the flow out."""

    extents: list[Extent]
    points: list[Point]
    leaving: list[Sequence[Transition]]
    links: list[Link]


class Shapes:
    """Tells the states of a chain apart by the transitions into them, or `forward`, out of them.

    `growing` are the axes whose range is endless or depends on a size: many states along them may
    lead to one. Along the axes in `settling`, the states before and after a `min` or a `max` has
    settled have different shapes.
    """

    def __init__(
        self,
        chain: SymbolicChain,
        growing: Iterable[int] = (),
        settling: Iterable[int] = (),
        forward: bool = False,
    ) -> None:
        self.chain, self.flows, self.forward = chain, Flows(chain), forward
        self._growing, self.values = frozenset(growing), cache(chain.values)
        self._numbers = {state: number for number, state in enumerate(chain.states)}
        grown, settled = ({chain.variables[a] for a in axes} for axes in (self._growing, settling))
        jumps = [list(_jumps(rule, grown)) for rule in chain.rules.rules]
        self._jumps = [bool(found) for found in jumps]
        self._branches, self._sides = [], []
        for rule, updates in zip(chain.rules.rules, jumps, strict=True):
            sides = [*_sides(rule.rate, settled)]
            if forward:
                sides += [c for u in updates for c in (*_sides(u, grown), *_conditions_in(u))]
            self._branches.append([*map(self.values, _conditions_in(rule.rate))])
            self._sides.append([*map(self.values, sides)])

    def shape(self, state: int) -> Hashable:
        leaving = self.flows.leaving[state]
        sides = tuple(values[state] for step in leaving for values in self._sides[step.rule])
        return tuple(map(self._kind, leaving)), tuple(self._links(state)), sides

    def regions(
        self, states: Iterable[int], detail: Callable[[int], Hashable] = lambda _: None
    ) -> list[Region]:
        """Regions that have each of `states` once. States of different `detail` are kept apart."""
        alike = defaultdict(list)
        for state in states:
            alike[self.shape(state), detail(state)].append(self.chain.states[state])
        found = [part for points in alike.values() for part in index_sets(points, self._growing)]
        return [self._region(part) for part in sorted(found, key=lambda part: min(part.points))]

    def _kind(self, step: Transition) -> Hashable:
        return step.rule, step.share, tuple(v[step.source] for v in self._branches[step.rule])

    def _ends(self, step: Transition) -> tuple[Point, Point]:
        """The state that is described, and the other."""
        source, target = self.chain.states[step.source], self.chain.states[step.target]
        return (source, target) if self.forward else (target, source)

    def _links(self, state: int) -> dict[tuple[Hashable, Point, bool], list[Transition]]:
        """The transitions by kind and offset. The flag marks an offset without the growing axes."""
        found = defaultdict(list)
        for step in (self.flows.leaving if self.forward else self.flows.entering)[state]:
            loose = self._jumps[step.rule]
            found[self._kind(step), self._offset(step, loose), loose].append(step)
        links = {}
        for key, steps in found.items():
            if key[2] and len(steps) == 1 and not self.forward:
                key = (key[0], self._offset(steps[0], False), False)
            links[key] = steps
        return links

    def _offset(self, step: Transition, loose: bool) -> Point:
        pairs = enumerate(zip(*self._ends(step), strict=True))
        return tuple(0 if loose and axis in self._growing else b - a for axis, (a, b) in pairs)

    def _region(self, part: IndexSet) -> Region:
        members = [self._numbers[point] for point in part.points]
        # States of one shape list their transitions in the same order.
        leaving = zip(*(self.flows.leaving[member] for member in members), strict=True)
        own = [self._links(member) for member in members]
        links = [self._link([s for each in own for s in each[key]], *key[1:]) for key in own[0]]
        return Region(part.extents, part.points, list(leaving), links)

    def _link(self, steps: list[Transition], offset: Point, loose: bool) -> Link:
        if not loose:
            shifts = (Affine(shift, {axis: 1}) for axis, shift in enumerate(offset))
            return Link(steps, [Extent(shift, shift, 0) for shift in shifts])
        joint = as_index_set([own + other for own, other in map(self._ends, steps)])
        if joint is None:
            name = self.chain.rules.rules[steps[0].rule].name
            raise IrregularError(f"the jumps of rule '{name}' follow no linear pattern")
        return Link(steps, joint.extents[len(offset) :])


def _jumps(rule: Rule, names: set[str]) -> Iterator[Expr]:
    """The updates of these variables that do anything but add a constant."""
    for name, value in rule.updates:
        if name in names and not _is_shift(value, Var(name)):
            yield value


def _is_shift(value: Expr, variable: Var) -> bool:
    if isinstance(value, Op) and value.operator in ("+", "-"):
        return _is_shift(value.operands[0], variable) and all(map(is_constant, value.operands[1:]))
    return value == variable


def _sides(expression: Expr, names: set[str]) -> Iterator[Expr]:
    """For each `min` and `max` that reads these variables, the conditions that it has settled."""

    def reads(part: Expr) -> bool:
        return any(isinstance(leaf, Var) and leaf.name in names for leaf in leaves(part))

    if isinstance(expression, Op) and reads(expression):
        if expression.operator in ("min", "max"):
            first, *rest = sorted(expression.operands, key=reads, reverse=True)
            falls = isinstance(first, Op) and first.operator == "/" and reads(first.operands[1])
            yield from (first <= other if falls else first >= other for other in rest)
        for operand in expression.operands:
            yield from _sides(operand, names)


def _conditions_in(rate: Expr) -> Iterator[Expr]:
    match rate:
        case Op(name, _) if name in CONDITIONS:
            yield rate
        case Op(name, operands):
            if name == "if":
                yield apply("and", operands[0])
            for operand in operands[name == "if" :]:
                yield from _conditions_in(operand)
