"""The value of a figure in a function field, by the first way that applies to its model."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TypeVar

from tqdsl.compiler.lowering import lower, why_not_lowered
from tqdsl.compiler.statespace.size import unlimited_stations
from tqdsl.errors import NotApplicableError
from tqdsl.model.expressions.tree import Aggregate, Expr, Flow, Op, constant, leaves
from tqdsl.model.job_times import JobTime
from tqdsl.model.network import Network
from tqdsl.symbolic.aggregates import ExactChain
from tqdsl.symbolic.algebra.function_field import FunctionField, NoClosedFormError
from tqdsl.symbolic.algebra.validity import Validity
from tqdsl.symbolic.chain import symbolic_chain
from tqdsl.symbolic.levels.capacity import critical_rate, far_loads, saturated, with_unknown_rate
from tqdsl.symbolic.levels.stationary import LevelChain
from tqdsl.symbolic.levels.structure import large_variables
from tqdsl.symbolic.networks.closed import closed_network
from tqdsl.symbolic.networks.open import FLOWS_IN_FULL, OpenNetwork
from tqdsl.symbolic.networks.stations import Terms, with_exponential_service
from tqdsl.symbolic.question import Moment, Question, Transform
from tqdsl.symbolic.ratio import Ratio
from tqdsl.symbolic.transforms.counts import count_transform
from tqdsl.symbolic.transforms.networks import network_transform
from tqdsl.symbolic.transforms.service import Argument
from tqdsl.symbolic.transforms.tagged import TaggedRules, tagged_transform

Answer = TypeVar("Answer")
# Gives the rules that follow one job, or the reason why there are none.
Tagger = Callable[[Network, JobTime], TaggedRules | str]


@dataclass(frozen=True, eq=False)
class Derivation:
    """Its methods raise NoClosedFormError, and note in `validity` what they assume."""

    field: FunctionField
    question: Question
    validity: Validity
    most_states: int
    tagger: Tagger

    def terms(self) -> Terms:
        question, known = self.question, dict[Expr, Terms]()
        means = [aggregate for aggregate in question.aggregates if aggregate.kind == "mean"]
        known |= zip(means, self._means(means) if means else (), strict=True)
        known |= {a: [self._passage(a)] for a in question.aggregates if a not in means}
        known |= {leaf: [self._special(leaf)] for leaf in question.derived}
        for leaf, part in question.parts.items():
            known[leaf] = self._terms(part, known)
        return [term for term in self._terms(question.expression, known) if term]

    @property
    def _network(self) -> Network:
        return self.question.network

    def _terms(self, node: Expr, known: dict[Expr, Terms]) -> Terms:
        """Sums stay apart under products and quotients, as textbooks leave them."""
        field, terms = self.field, partial(self._terms, known=known)
        match node:
            case Op("+", operands):
                return [term for operand in operands for term in terms(operand)]
            case Op("-", (left, right)):
                return [*terms(left), *(-term for term in terms(right))]
            case Op("/", (dividend, divisor)):
                by = field.total(terms(divisor)) ** -1
                return [term * by for term in terms(dividend)]
            case Op("*", operands):
                *others, longest = sorted(map(terms, operands), key=len)
                return [math.prod(map(field.total, others), start=term) for term in longest]
        if node in known:
            return known[node]
        for leaf in known.keys() & set(leaves(node)):
            field.define(leaf, field.total(known[leaf]))
        return [field.of(field.sizes.restored(node))]

    @cached_property
    def _is_finite(self) -> bool:
        network = self._network
        if unlimited_stations(network) or why_not_lowered(network):
            return False
        return not large_variables(lower(network), self.field.sizes)

    def _first(self, *ways: tuple[str, Callable[[], Answer]]) -> Answer:
        reasons: dict[str, list[str]] = {}
        for name, way in ways:
            try:
                return way()
            except NoClosedFormError as error:
                reasons.setdefault(str(error), []).append(name)
        raise NoClosedFormError("; ".join(f"{' or '.join(n)}: {why}" for why, n in reasons.items()))

    def _means(self, aggregates: Sequence[Aggregate]) -> list[Terms]:
        if why_not_lowered(self._network):
            alike = with_exponential_service(self._network)
            if alike and not why_not_lowered(alike):
                question = replace(self.question, network=alike)
                return replace(self, question=question)._means(aggregates)
        rewards = [aggregate.arguments[0] for aggregate in aggregates]
        by_stations = ("as a product form", partial(self._by_stations, rewards))
        by_levels = ("as a chain of levels", lambda: [[m] for m in self._by_levels(rewards)])
        if self._is_finite:
            whole_chain = ("as a chain", lambda: [[self._in_finite_chain(a)] for a in aggregates])
            return self._first(by_stations, whole_chain)
        if not self._network.stations:
            return self._first(by_levels)
        if self._network.sources or len(self._network.stations) > 2:
            return self._first(by_stations, by_levels)
        return self._first(by_levels, by_stations)

    def _passage(self, aggregate: Aggregate) -> Ratio:
        def by_levels() -> Ratio:
            self._check_lowered()
            (first, second), is_total = aggregate.arguments, aggregate.kind == "total_until"
            rules, stop = lower(self._network), second if is_total else first | second
            if rules.lacks_growth(first):
                raise NotApplicableError(
                    "the total of a flow that takes no time has a formula only in a finite chain"
                )
            chain = LevelChain(self.field, rules, [first], self.validity, self.most_states, stop)
            return chain.total(first) if is_total else chain.chance(first)

        if self._is_finite:
            return self._first(("as a chain", partial(self._in_finite_chain, aggregate)))
        return self._first(("as a chain of levels", by_levels))

    def _in_finite_chain(self, aggregate: Aggregate) -> Ratio:
        if self.field.sizes.stand_ins:
            raise NoClosedFormError("no count in the chain is bounded by that size")
        if aggregate.kind == "mean":
            return self._chain.means(aggregate.arguments)[0]
        if (value := self._chain.passage(aggregate)) is None:
            raise NoClosedFormError("what it waits for may never happen")
        return value

    @cached_property
    def _chain(self) -> ExactChain:
        return ExactChain(symbolic_chain(self._network, None, self.most_states), self.field)

    @cached_property
    def _queues(self) -> OpenNetwork:
        queues = OpenNetwork(self.field, self._network, self.validity, self.most_states)
        queues.note_stability()
        return queues

    def _by_stations(self, rewards: Sequence[Expr]) -> list[Terms]:
        if self._network.sources:
            return [self._queues.mean(reward) for reward in rewards]
        closed = closed_network(self.field, self._network, self.validity, self.most_states)
        return [closed.mean(reward) for reward in rewards]

    def _check_lowered(self) -> None:
        if reason := why_not_lowered(self._network):
            raise NoClosedFormError(reason)

    def _by_levels(self, rewards: Sequence[Expr], for_transform: bool = False) -> list[Ratio]:
        self._check_lowered()
        rules = lower(self._network)
        chain = LevelChain(self.field, rules, rewards, self.validity, self.most_states)
        return [*map(chain.continued_mean if for_transform else chain.mean, rewards)]

    def _special(self, leaf: Expr) -> Ratio:
        field = self.field
        if isinstance(leaf, Transform):
            s = field.of(field.sizes.restored(leaf.level))
            return self._transform(leaf.time, Argument(field, s)) if s else field.one
        if isinstance(leaf, Moment):
            return self._moment(leaf.time, int(constant(leaf.level)))
        return self._max_arrival_rate()

    def _max_arrival_rate(self) -> Ratio:
        field, validity, most = self.field, self.validity, self.most_states
        network = with_unknown_rate(field, self._network)

        def by_stations() -> Ratio:
            loads = OpenNetwork(field, network, Validity(), most, FLOWS_IN_FULL).loads()
            return critical_rate(field, list(loads), validity)

        def by_drift() -> Ratio:
            self._check_lowered()
            return critical_rate(field, far_loads(field, network, most), validity)

        def by_saturation() -> Ratio:
            flow, rules = Flow(network.sources[0].name), lower(saturated(network))
            return LevelChain(field, rules, [flow], validity, most).mean(flow)

        ways = [("as a product form", by_stations), ("as a chain of levels", by_drift)]
        return self._first(
            *ways, *[("when saturated", by_saturation)] * bool(field.sizes.stand_ins)
        )

    def _transform(self, time: JobTime, at: Argument) -> Ratio:
        network = self._network
        if self._is_finite and not self.field.sizes.stand_ins:
            if isinstance(tagged := self.tagger(network, time), str):
                raise NoClosedFormError(f"a job cannot be followed: {tagged}")
            return tagged_transform(self.field, tagged, at.s, self.most_states)
        means = partial(self._by_levels, for_transform=True)
        return self._first(
            ("as a product form", lambda: network_transform(self._queues, time, at)),
            ("as a chain of levels", lambda: count_transform(network, time, at, means)),
        )

    def _moment(self, time: JobTime, order: int) -> Ratio:
        at = Argument(self.field, self.field.variable(self.field.s), order)
        coefficient = at.taylor(self._transform(time, at), order)[order]
        return coefficient * self.field.of((-1) ** order * math.factorial(order))
