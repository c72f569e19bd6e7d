"""A model as a family of chains, one for each choice of its sizes."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

from tqdsl.compiler.lowering import lower
from tqdsl.compiler.lowering.schedules import with_period_jumps
from tqdsl.errors import LimitError, ModelError
from tqdsl.language.figures import resolve_condition
from tqdsl.model.description import Model
from tqdsl.model.expressions.tree import (
    ONE,
    Expr,
    Number,
    Op,
    Param,
    apply,
    total,
    with_values,
)
from tqdsl.model.resolution.diagnostics import listed
from tqdsl.model.resolve import resolve, resolve_keeping
from tqdsl.model.rules import Rule, RuleSystem, Variable
from tqdsl.symbolic.grouping import IrregularError
from tqdsl.symbolic.index_sets import Point
from tqdsl.symbolic.indexed.thresholds import Threshold, Thresholds
from tqdsl.symbolic.indexed.window import Frame, Window, frame_of, markov_rules, window
from tqdsl.symbolic.limits import MAX_STATES_LISTED
from tqdsl.symbolic.names import symbol_names
from tqdsl.symbolic.parameters import hidden_sizes, named_sizes, parameters_in

# A range needs this many values for its two ends and its inside to show.
_ROOM = 4
# All samples together may have this many times the most states of one.
_SAMPLES_WORTH = 3


@dataclass(frozen=True, eq=False)
class Sample:
    """The chain at `sizes`. The `chosen` states are in `frame`, and all their flows are known."""

    sizes: Point
    window: Window
    frame: Frame
    chosen: list[int]


@dataclass(frozen=True, eq=False)
class SizedRules:
    """The rules with the sizes as parameters, and for each size the variables that it bounds."""

    rules: RuleSystem
    selection: Rule
    bounded: dict[str, set[str]]


class Family:
    """`symbolic` names the sizes. Only the states in which the condition `where` holds are chosen.

    Raises UsageError for a name that is no size.
    """

    def __init__(
        self,
        model: Model,
        fixed: Iterable[str],
        symbolic: Iterable[str],
        most_states: int,
        where: str | None = None,
    ) -> None:
        self.model, self.most_states, self._where = model, most_states, where
        self._states_left = _SAMPLES_WORTH * max(most_states, MAX_STATES_LISTED)
        self.selects = where is not None
        network, hidden = resolve(model), hidden_sizes(resolve(model, fixed))
        rates = parameters_in(
            rule.rate for rule in markov_rules(with_period_jumps(resolve(model, hidden))).rules
        )
        self.values, self.sizes = network.parameters, tuple(named_sizes(network, symbolic, rates))
        self._fixed = (set(fixed) | hidden) - set(self.sizes)
        self.own = tuple(int(self.values[name]) for name in self.sizes)
        self._rules: dict[Point, tuple[RuleSystem, Rule]] = {}

    @cached_property
    def symbols(self) -> dict[str, str]:
        free = parameters_in(rule.rate for rule in self.rules_at(self.own)[0].rules)
        return {n: s for n, s in symbol_names(self.values).items() if n in free or n in self.sizes}

    def rules_at(self, sizes: Point) -> tuple[RuleSystem, Rule]:
        """The rules, and one whose guard chooses states. Raises ModelError for invalid sizes."""
        if sizes not in self._rules:
            model = self._model_at(sizes)
            rules = markov_rules(with_period_jumps(resolve(model, self._fixed.union(self.sizes))))
            self._rules[sizes] = rules, self._selection(model, rules)
        return self._rules[sizes]

    def frame_at(self, sizes: Point, more: int = 0) -> Frame:
        rules, selection = self.rules_at(sizes)
        frame = frame_of(rules, [selection])
        return frame.widened((2 + more) * frame.step + 2)

    def sample(self, sizes: Point, frame: Frame, margin: int = 1) -> Sample:
        """The chain up to `margin` steps past `frame`."""
        rules, selection = self.rules_at(sizes)
        found = window(rules, frame.widened(margin * frame.step), self.most_states)
        self._states_left -= len(found.chain.states)
        if self._states_left < 0:
            raise LimitError(
                f"finding and checking the pattern takes more than {_SAMPLES_WORTH} times the "
                "states that --max-states allows. Keep fewer sizes as symbols."
            )
        holds = found.chain.values(selection.guard)
        states = found.chain.states
        chosen = [n for n, state in enumerate(states) if frame.holds(state) and holds[n] == ONE]
        return Sample(sizes, found, frame, chosen)

    def sized_rules(self, sizes: Point) -> SizedRules:
        """The lowered rules, in which each number that follows a size near `sizes` is named."""
        lowered = [self._lowered_keeping(point) for point in (sizes, *neighbours(sizes))]
        first, bounded = lowered[0], {}
        for name, other in zip(self.sizes, lowered[1:], strict=True):
            if [v.name for v in first.variables] != [v.name for v in other.variables]:
                raise IrregularError(
                    f"{name} changes the number of the state's variables, as a number of stations "
                    "or phases does, or the length of a line whose order counts"
                )
            if len(first.rules) != len(other.rules):
                raise IrregularError(f"{name} changes the number of rules")
            pairs = zip(first.variables, other.variables, strict=True)
            bounded[name] = {a.name for a, b in pairs if (a.low, a.high) != (b.low, b.high)}
        leaves = [Param(name, value) for name, value in zip(self.sizes, sizes, strict=True)]
        *rules, selection = (
            _sized_rule(alike, leaves) for alike in zip(*(r.rules for r in lowered), strict=True)
        )
        return SizedRules(replace(first, rules=tuple(rules)), selection, bounded)

    @cached_property
    def reach(self) -> tuple[Point, Point]:
        """For each size, how large a sample needs it, and the largest bound it is compared with."""
        # Sizes on the edge of what is valid, or of 1, lower differently from their neighbours.
        probes = [*self._candidates((_ROOM,) * len(self.sizes)), self.own]
        errors: list[Exception] = []
        for probe in probes:
            try:
                return self._reach(self.sized_rules(probe))
            except (ModelError, IrregularError) as error:
                errors.append(error)
        raise next((e for e in errors if isinstance(e, IrregularError)), IrregularError())

    def bases(self) -> Iterator[Point]:
        """Sizes at which the chain may show its whole pattern, the cheapest first."""
        yield from dict.fromkeys([*self._candidates(self.reach[0]), self.own])

    def _candidates(self, least: Point) -> Iterator[Point]:
        """All keep the order of the model's own sizes, by ever wider gaps."""
        order = sorted(range(len(least)), key=lambda axis: (self.own[axis], self.sizes[axis]))
        ranks = [order.index(axis) for axis in range(len(least))]
        yield least
        for floor in (least, tuple(2 * low + 1 for low in least)):
            yield tuple(low + _ROOM * rank for low, rank in zip(floor, ranks, strict=True))
            scale = max(
                (low / max(1, n) for low, n in zip(floor, self.own, strict=True)), default=1
            )
            yield tuple(
                max(low, math.ceil(n * scale)) + _ROOM * rank
                for low, n, rank in zip(floor, self.own, ranks, strict=True)
            )
            yield tuple((low + _ROOM) * 2**r - _ROOM for low, r in zip(floor, ranks, strict=True))

    def _reach(self, sized: SizedRules) -> tuple[Point, Point]:
        variables = sized.rules.variables
        growing = {v.name for v in variables if v.high is None}.union(*sized.bounded.values())
        thresholds = Thresholds(variables, growing.union(self.sizes))
        found = [*thresholds.of_rules([*sized.rules.rules, sized.selection])]
        found += [
            Threshold(abs(v.start), frozenset([v.name])) for v in self._constant_starts(sized)
        ]
        step = thresholds.longest_step(sized.rules.rules)
        floors, ceilings = [], []
        for name in self.sizes:
            own = [threshold for threshold in found if name in threshold.names]
            along = growing & sized.bounded[name].union(*(t.names for t in own))
            passed = max((t.value for t in found if t.names & along), default=0)
            floors.append(max(passed, step) + step + _ROOM - 2)
            ceilings.append(max((t.value for t in own if not t.names & growing), default=0))
        return tuple(floors), tuple(ceilings)

    def _constant_starts(self, sized: SizedRules) -> Iterator[Variable]:
        starts = {v.name: v.start for v in self.rules_at(self.own)[0].variables}
        return (v for v in sized.rules.variables if v.start == starts.get(v.name) != v.high)

    def _model_at(self, sizes: Point) -> Model:
        return self.model.with_parameters(dict(zip(self.sizes, sizes, strict=True)))

    def _selection(self, model: Model, rules: RuleSystem) -> Rule:
        holds = ONE if self._where is None else resolve_condition(model, self._where)
        return Rule(self._where or "", apply("and", with_values(rules.expand(holds))), ONE, ())

    def _lowered_keeping(self, sizes: Point) -> RuleSystem:
        """The rules, with the sizes left in the model's own expressions, and the selection last."""
        model = self._model_at(sizes)
        rules = lower(with_period_jumps(resolve_keeping(model, self._fixed, self.sizes)))
        return replace(rules, rules=(*rules.rules, self._selection(model, rules)))

    def idle_sizes(self) -> list[str]:
        """Those that set only the start: near their own values no range or rule follows them."""
        try:
            sized = self.sized_rules(self.own)
        except (ModelError, IrregularError):
            return []
        read = parameters_in(leaf for rule in sized.rules.rules for leaf in rule.leaves())
        return [name for name in self.sizes if not sized.bounded[name] and name not in read]

    @property
    def subject(self) -> str:
        return f"in {listed(self.sizes)}" if self.sizes else "of this endless chain"


def neighbours(sizes: Point, by: int = 1) -> list[Point]:
    """`sizes` with each in turn made larger."""
    return [(*sizes[:axis], size + by, *sizes[axis + 1 :]) for axis, size in enumerate(sizes)]


def _sized_rule(samples: Sequence[Rule], sizes: Sequence[Param]) -> Rule:
    first = samples[0]
    try:
        if len({tuple(name for name, _ in rule.updates) for rule in samples}) > 1:
            raise IrregularError
        updates = tuple(
            (name, _sized([rule.updates[place][1] for rule in samples], sizes))
            for place, (name, _) in enumerate(first.updates)
        )
        guard = _sized([rule.guard for rule in samples], sizes)
        rate = _sized([rule.rate for rule in samples], sizes)
    except IrregularError:
        raise IrregularError(f"a size changes the number of terms in '{first.name}'") from None
    return replace(first, guard=guard, rate=rate, updates=updates)


def _sized(samples: Sequence[Expr], sizes: Sequence[Param]) -> Expr:
    """Anti-unification: the expression that is each of `samples`, at `sizes` and its neighbours."""
    first = samples[0]
    numbers = [sample.value for sample in samples if isinstance(sample, Number)]
    if len(numbers) == len(samples):
        slopes = zip(numbers[1:], sizes, strict=True)
        terms = [(value - numbers[0], size) for value, size in slopes]
        rest = numbers[0] - sum(slope * size.value for slope, size in terms)
        return total([*(slope * size for slope, size in terms), rest])
    nodes = [sample for sample in samples if isinstance(sample, Op)]
    if len(nodes) == len(samples) and len({(n.operator, len(n.operands)) for n in nodes}) == 1:
        parts = zip(*(node.operands for node in nodes), strict=True)
        return Op(nodes[0].operator, tuple(_sized(part, sizes) for part in parts))
    if len({sample.name if isinstance(sample, Param) else sample for sample in samples}) > 1:
        raise IrregularError
    return first
