"""The equation of a region, in indices and sizes."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence

import sympy

from tqdsl.compiler.statespace.walk import Transition
from tqdsl.model.expressions.operators import CONDITIONS
from tqdsl.model.expressions.tree import Expr, Number, Op, Param, Var, apply, substitute
from tqdsl.symbolic.conversion import Converter, SympyExpr
from tqdsl.symbolic.equations import Coordinates, Equation, FlowTerm, IndexRange, terms_by_rule
from tqdsl.symbolic.grouping import IrregularError, Region, Shapes
from tqdsl.symbolic.index_sets import Affine, Extent
from tqdsl.symbolic.listing import Listing
from tqdsl.symbolic.names import index_names


class RegionReader:
    """Turns the regions of `shapes` into equations.

    A region is given as it appears in several samples of a chain, the first being that of `shapes`.
    `constant` makes an expression in the sizes of a number's value in each. `rates` has each rule's
    rate, in which the parameters of `sizes` may stand; they have those values in the first sample.
    """

    def __init__(
        self,
        shapes: Shapes,
        symbols: Mapping[str, str],
        rates: Sequence[Expr],
        constant: Callable[[Sequence[int]], SympyExpr] = lambda values: sympy.Integer(values[0]),
        sizes: Mapping[str, int] | None = None,
    ) -> None:
        self._shapes, self._symbols, self._rates = shapes, symbols, rates
        self._constant, self._sizes = constant, sizes
        count, taken = len(shapes.chain.variables), set(symbols.values())
        own = index_names(count, taken)
        self._indices = [sympy.Symbol(n) for n in (*own, *index_names(count, taken.union(own)))]

    def equation(self, samples: Sequence[Region]) -> Equation:
        """Forward shapes give a generator's row, with the targets and their rates as `inflow`."""
        region = samples[0]
        if len({len(sample.links) for sample in samples}) > 1:
            raise IrregularError
        state, ranges = self.coordinates([sample.extents for sample in samples])
        outflow = terms_by_rule(self._term(steps, state, state) for steps in region.leaving)
        inflow = []
        for links in zip(*(sample.links for sample in samples), strict=True):
            other, sums = self.coordinates([link.extents for link in links], state)
            source = state if self._shapes.forward else other
            inflow.append(self._term(links[0].steps, source, other)._replace(sums=sums))
        count = len(region.points) if self._sizes is None else None if ranges else 1
        return Equation(state, outflow, terms_by_rule(inflow), ranges, count)

    def coordinates(
        self, samples: Sequence[Sequence[Extent]], before: Coordinates = ()
    ) -> tuple[Coordinates, tuple[IndexRange, ...]]:
        """A state that follows the coordinates `before`, and the ranges of its indices."""
        known, ranges = list(before), []
        for extents in zip(*samples, strict=True):
            lows, highs, steps = zip(*extents, strict=True)
            low = self._affine(lows, known)
            if len(set(steps)) > 1 or low is sympy.oo:
                raise IrregularError
            if steps[0]:
                index = self._indices[len(known)]
                ranges.append(IndexRange(index, low, self._affine(highs, known), steps[0]))
            known.append(ranges[-1].index if steps[0] else low)
        return tuple(known[len(before) :]), tuple(ranges)

    def _affine(self, samples: Sequence[Affine], known: Sequence[SympyExpr]) -> SympyExpr:
        slopes = samples[0].slopes
        if any(sample.slopes != slopes for sample in samples):
            raise IrregularError
        constant = self._constant([sample.constant for sample in samples])
        if constant is sympy.oo:
            return constant
        return sympy.Add(constant, *(slope * known[axis] for axis, slope in slopes.items()))

    def _term(self, steps: Sequence[Transition], source: Coordinates, at: Coordinates) -> FlowTerm:
        chain, first = self._shapes.chain, steps[0]
        rate = self._specialised(self._rates[first.rule], [step.source for step in steps])
        read: dict[Expr, SympyExpr] = dict(zip(map(Var, chain.variables), source, strict=True))
        product = Converter(self._symbols, read).product(rate, first.share)
        return FlowTerm(product, at, chain.rules.rules[first.rule].name)

    def _values(self, expression: Expr) -> list[Expr]:
        sizes = self._sizes or {}

        def sized(leaf: Expr) -> Expr:
            return (
                Number(sizes[leaf.name]) if isinstance(leaf, Param) and leaf.name in sizes else leaf
            )

        return self._shapes.values(substitute(expression, sized))

    def _specialised(self, rate: Expr, states: Sequence[int]) -> Expr:
        """`rate` without the branches, and the sides of `min` and `max`, unused in `states`."""
        if not isinstance(rate, Op):
            return rate
        values = self._values(rate)
        # A number that is the same throughout a region may still depend on a size.
        can_fold = self._sizes is None or rate.operator in CONDITIONS
        if can_fold and all(values[state] == values[states[0]] for state in states):
            return values[states[0]]
        operands = rate.operands
        if rate.operator == "if":
            holds = apply("and", self._values(operands[0])[states[0]])
            return self._specialised(apply("if", holds, *operands[1:]), states)
        if rate.operator in ("min", "max"):
            for operand in operands:
                own = self._values(operand)
                if all(own[state] == values[state] for state in states):
                    return self._specialised(operand, states)
        return apply(rate.operator, *(self._specialised(operand, states) for operand in operands))


def grouped_equations(listed: Listing, states: Iterable[int]) -> list[Equation]:
    """The equations of `states` of a finite chain, each state in exactly one."""
    shapes = Shapes(listed.chain)
    reader = RegionReader(shapes, listed.symbols, [r.rate for r in listed.chain.rules.rules])
    return [reader.equation([region]) for region in shapes.regions(states)]
