"""Indexed equations of a family of chains.

The chain is enumerated at sizes past every threshold of its rules, again with each size one
larger, and, if it is endless, again in a wider frame. Its regions are the same each time, and their
ends show how they follow the sizes. The rates are the rules' own. The result is then checked at
other sizes, which also finds the least.
"""

from __future__ import annotations

import contextlib
import math
from collections import defaultdict
from collections.abc import Callable, Collection, Hashable, Iterable, Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from typing import TypeVar

import sympy

from tqdsl.compiler.lowering.schedules import with_period_jumps
from tqdsl.errors import Caveat, Concern, LimitError, ModelError, NotApplicableError, UsageError
from tqdsl.model.description import Model
from tqdsl.model.resolve import resolve
from tqdsl.symbolic.chain import state_limit
from tqdsl.symbolic.conversion import SympyExpr
from tqdsl.symbolic.equations import Equation
from tqdsl.symbolic.grouping import IrregularError, Region, Shapes
from tqdsl.symbolic.index_sets import IndexSet, Point, index_sets
from tqdsl.symbolic.indexed.check import Checker
from tqdsl.symbolic.indexed.family import Family, Sample, neighbours
from tqdsl.symbolic.indexed.least_sizes import Inequality, valid_sizes
from tqdsl.symbolic.indexed.window import markov_rules
from tqdsl.symbolic.limits import MAX_STATES_LISTED
from tqdsl.symbolic.listing import Listing, listing
from tqdsl.symbolic.names import index_names
from tqdsl.symbolic.ranges import RegionReader

# What keeps states apart beyond their shape, given a sample's shapes and its growing axes.
Detail = Callable[[Shapes, Sequence[int]], Callable[[int], Hashable]]

Answer = TypeVar("Answer")

_SHORT_SEARCH = 1_000
_MOST_SUMS = 4
_PAST_THE_SAMPLES = 3


@dataclass(frozen=True, eq=False)
class Indexed:
    """`equations` for all sizes within `limits`. `listed` is the sample that they were read from.

    `space` has the states alone, in few ranges; it is empty if they need many.
    """

    family: Family
    listed: Listing
    sample: Sample
    growing: Sequence[int]
    equations: list[Equation]
    space: list[Equation]
    limits: list[Inequality]
    detail: Detail

    @cached_property
    def indices(self) -> tuple[str, ...]:
        return index_names(len(self.listed.chain.variables), set(self.listed.symbols.values()))

    @cached_property
    def sizes(self) -> list[SympyExpr]:
        return [sympy.Symbol(self.family.symbols[name]) for name in self.family.sizes]

    @cached_property
    def conditions(self) -> list[SympyExpr]:
        """The limits as SymPy's inequalities, with no negative size on either side."""
        found = []
        for coefficients, bound in self.limits:
            terms = list(zip(coefficients, self.sizes, strict=True))
            left, right = (sympy.Add(*(n for c, n in terms if c == sign)) for sign in (1, -1))
            found.append(sympy.Ge(left, right + bound) if left != 0 else sympy.Le(right, -bound))
        return found

    @property
    def holds_at_own_sizes(self) -> bool:
        return all(limit.holds(self.family.own) for limit in self.limits)

    @property
    def warnings(self) -> list[Caveat]:
        found = list(self.listed.chain.warnings())
        if not self.holds_at_own_sizes:
            own = ", ".join(map("{} = {}".format, self.family.sizes, self.family.own))
            text = f"this does not hold at the model's own {own}. Leave out --symbolic for that."
            found.append(Caveat(Concern.PARAMETERS, text))
        return found


def listed_or_indexed(
    model: Model,
    fixed: Collection[str],
    symbolic: Iterable[str],
    max_states: int | None,
    indexed: Callable[[Family], Answer],
    where: str | None = None,
) -> Listing | Answer:
    """The states one by one if the chain is finite and no size is a symbol; else `indexed`."""
    most = state_limit(max_states, MAX_STATES_LISTED)
    if not symbolic and not may_be_endless(model):
        return listing(model, fixed, max_states)
    family = Family(model, fixed, symbolic, most, where)
    if family.sizes:
        return indexed(family)
    with contextlib.suppress(IrregularError):
        if not family.sample((), family.frame_at(())).window.is_cut:
            return listing(model, fixed, max_states)
    # Other variables may bound an unlimited one, as when their sum is constant.
    with contextlib.suppress(LimitError):
        return listing(model, fixed, min(most, _SHORT_SEARCH))
    try:
        return indexed(family)
    except NotApplicableError as refusal:
        # Rules that follow no pattern may still bound an unlimited variable.
        try:
            return listing(model, fixed, max_states)
        except LimitError:
            raise refusal from None


def may_be_endless(model: Model) -> bool:
    network = with_period_jumps(resolve(model))
    unlimited = any(network.most_jobs(name) is None for name in network.stations)
    if not (unlimited or any(variable.high is None for variable in network.variables)):
        return False
    return any(variable.high is None for variable in markov_rules(network).variables)


def derive(family: Family, details: Sequence[Detail], forward: bool = False) -> Indexed:
    """The balance equations, or `forward` the generator's rows, by the first detail that serves.

    Raises NotApplicableError where the chain has no such description, and LimitError.
    """
    found, reasons = None, set[str]()
    try:
        attempts = [(base, 0) for base in family.bases()] if family.sizes else [((), 0), ((), 3)]
    except IrregularError as error:
        attempts, reasons = [], {str(error)}
    for base, more in attempts:
        try:
            indexed = _Derivation(family, base, more, forward).first_of(details)
        except IrregularError as error:
            reasons.add(str(error))
        except ModelError:
            if base == family.own:
                raise
        except LimitError:
            if found is None and (base, more) == attempts[0]:
                raise
        else:
            # Sizes in another order than the model's own may give another chain.
            if indexed.holds_at_own_sizes or not _compares_sizes(indexed.limits):
                return indexed
            found = found or indexed
    if found:
        return found
    # What went wrong in just one attempt may be an accident of its sizes.
    reason = (len(reasons) == 1 and reasons.pop()) or "its states fall into no fixed set of ranges"
    mend = "Leave out --symbolic" if family.sizes else "Give its buffers a capacity"
    if family.sizes and (idle := family.idle_sizes()):
        reason = (
            f"{idle[0]} bounds no count and stands in no rule, as a population does that is larger "
            "than each capacity, so each of its values gives a chain of another shape"
        )
    raise NotApplicableError(
        f"there is no indexed form {family.subject}: {reason}. {mend}, to get a finite chain."
    )


def by_small_axes(shapes: Shapes, growing: Sequence[int]) -> Callable[[int], Hashable]:
    """Variables of two values are written out, as textbooks do."""
    variables = shapes.chain.rules.variables
    axes = [a for a, v in enumerate(variables) if a not in growing and v.high == v.low + 1]
    return lambda state: tuple(shapes.chain.states[state][axis] for axis in axes)


def by_phase(shapes: Shapes, growing: Sequence[int]) -> Callable[[int], Point]:
    """The values of all variables that do not grow."""
    axes = [axis for axis in range(len(shapes.chain.variables)) if axis not in growing]
    return lambda state: tuple(shapes.chain.states[state][axis] for axis in axes)


def _compares_sizes(limits: Iterable[Inequality]) -> bool:
    return any(min(limit.coefficients) < 0 for limit in limits)


class _Derivation:
    """One attempt, from the sizes `base` and a frame that is `more` steps wider than it must be."""

    def __init__(self, family: Family, base: Point, more: int, forward: bool) -> None:
        self._family, self._base, self._more, self._forward = family, base, more, forward
        sized = family.sized_rules(base)
        self._rates = [rule.rate for rule in sized.rules.rules]
        self._margin = 1 + forward
        self._frame = family.frame_at(tuple(size + 1 for size in base), more)
        points = (base, *neighbours(base))
        self._samples = [family.sample(point, self._frame, self._margin) for point in points]
        self._first = first = self._samples[0]
        if not first.chosen:
            raise UsageError("the condition of --where holds in no state.")
        rules = first.window.chain.rules
        if [rule.name for rule in rules.rules] != [rule.name for rule in sized.rules.rules]:
            raise IrregularError
        bounded = set[str]().union(*sized.bounded.values())
        endless = list(self._frame.ends)
        self._growing = [
            a for a, v in enumerate(rules.variables) if a in endless or v.name in bounded
        ]
        if not self._growing:
            # The sizes stand in rates alone, and the widest variable serves as the level.
            spans = [(v.high or 0) - v.low for v in rules.variables]
            self._growing = [spans.index(max(spans))]
        self._settling = self._growing if forward else endless if first.window.is_cut else []
        self._checker = Checker(family, first.window.chain.variables, forward)
        self._shapes = cache(self._shapes_of)
        self._trial = cache(self._trial_at)

    def first_of(self, details: Sequence[Detail]) -> Indexed:
        for detail in details[:-1]:
            with contextlib.suppress(IrregularError):
                return self._indexed(detail)
        return self._indexed(details[-1])

    def _indexed(self, detail: Detail) -> Indexed:
        family, samples = self._family, list(self._samples)
        regions = [self._regions(sample, detail) for sample in samples]
        if self._first.window.is_cut:
            # A whole period further on, the frame cuts each range in the same way.
            period = math.lcm(*(e.step or 1 for region in regions[0] for e in region.extents))
            samples.append(family.sample(self._base, self._frame.widened(period), self._margin))
            regions.append(self._regions(samples[-1], detail))
        if len(set(map(len, regions))) > 1:
            raise IrregularError
        sizes = dict(zip(family.sizes, self._base, strict=True))
        shapes = self._shapes(self._first)
        reader = RegionReader(shapes, family.symbols, self._rates, self._constant, sizes)
        equations = [reader.equation(alike) for alike in zip(*regions, strict=True)]
        if not all(map(self._can_go_on, equations)):
            raise IrregularError
        limits, passed = self._limits(equations)
        space = self._space(reader, samples, passed)
        listed = Listing(self._first.window.chain, family.symbols)
        return Indexed(family, listed, self._first, self._growing, equations, space, limits, detail)

    def _can_go_on(self, equation: Equation) -> bool:
        """Whether no variable would leave its range as an endless index grows."""
        spans = {span.index: span for span in equation.ranges}
        endless = [index for index, span in spans.items() if span.high is sympy.oo]
        for axis, value in enumerate(equation.state):
            ends = (value, spans[value].low, spans[value].high) if value in spans else (value,)
            slopes = [end.diff(index) for end in ends for index in endless]
            is_unlimited = axis in self._frame.ends
            if any(slope < 0 or (slope and not is_unlimited) for slope in slopes):
                return False
        return True

    def _shapes_of(self, sample: Sample) -> Shapes:
        return Shapes(sample.window.chain, self._growing, self._settling, self._forward)

    def _regions(self, sample: Sample, detail: Detail) -> list[Region]:
        shapes = self._shapes(sample)
        return shapes.regions(sample.chosen, detail(shapes, self._growing))

    def _constant(self, values: Sequence[int]) -> SympyExpr:
        """What has these values in the samples: infinity if it follows the frame."""
        first, count = values[0], len(self._base)
        if any(value != first for value in values[count + 1 :]):
            return sympy.oo
        symbols = (sympy.Symbol(self._family.symbols[name]) for name in self._family.sizes)
        steps = zip(values[1:], symbols, self._base, strict=False)
        return sympy.Add(first, *((value - first) * (size - at) for value, size, at in steps))

    def _trial_at(self, sizes: Point) -> Sample | None:
        """A sample in a frame and with a margin that had no part in the derivation."""
        try:
            frame = self._family.frame_at(sizes, self._more + 2)
            return self._family.sample(sizes, frame, self._margin + 1)
        except (ModelError, NotApplicableError, IrregularError):
            return None

    def _limits(self, equations: list[Equation]) -> tuple[list[Inequality], list[Sample]]:
        """The sizes for which `equations` hold, and the samples within them that were tried."""
        passed = []

        def holds(sizes: Point) -> bool:
            sample = self._trial(sizes)
            if sample is None or not self._checker.agrees(equations, sample):
                return False
            passed.append(sample)
            return True

        base, ceilings = self._base, self._family.reach[1]
        known = [base, *neighbours(base)]
        # A size may stop at a bound that it is compared with. Any other has to go on.
        further = zip(neighbours(base, _PAST_THE_SAMPLES), ceilings, strict=True)
        known += [sizes for sizes, ceiling in further if not ceiling]
        if not all(map(holds, known)):
            raise IrregularError
        if not base:
            return [], passed
        largest = tuple(max(n, c) + _PAST_THE_SAMPLES for n, c in zip(base, ceilings, strict=True))
        limits = valid_sizes(holds, known, largest)
        return limits, [s for s in passed if all(limit.holds(s.sizes) for limit in limits)]

    def _space(
        self, reader: RegionReader, samples: Sequence[Sample], trials: Sequence[Sample]
    ) -> list[Equation]:
        if self._forward or self._family.selects:
            return []
        parts = [self._state_sets(sample, by_small_axes) for sample in samples]
        whole = [self._state_sets(sample, lambda *_: lambda _: None) for sample in samples]
        # One sum is the shortest, and several read best with one for each phase.
        parts = whole if len(whole[0]) == 1 or len(parts[0]) > _MOST_SUMS else parts
        if len(parts[0]) > _MOST_SUMS or len(set(map(len, parts))) > 1:
            return []
        try:
            found = [reader.coordinates([p.extents for p in ps]) for ps in zip(*parts, strict=True)]
        except IrregularError:
            return []
        space = [Equation(state, (), (), ranges) for state, ranges in found]
        return space if all(self._checker.covers(space, trial) for trial in trials) else []

    def _state_sets(self, sample: Sample, detail: Detail) -> list[IndexSet]:
        key, alike = detail(self._shapes(sample), self._growing), defaultdict(list)
        for number in sample.chosen:
            alike[key(number)].append(sample.window.chain.states[number])
        found = (part for points in alike.values() for part in index_sets(points, self._growing))
        return sorted(found, key=lambda part: min(part.points))
