"""A model's figures and measures as reward structures and properties."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from functools import partial

from tqdsl.errors import NotApplicableError, UnanswerableError
from tqdsl.interop.prism import export_comments
from tqdsl.interop.prism.export.facts import Facts
from tqdsl.interop.prism.export.guards import reward_guard
from tqdsl.interop.prism.export.printing import Identifiers, Printer, PrismExpression
from tqdsl.interop.prism.export.signed_rewards import is_signed
from tqdsl.model.expressions.tree import (
    AGGREGATES,
    ONE,
    ZERO,
    Aggregate,
    Expr,
    Flow,
    MeasureRef,
    Reading,
    leaves,
    total,
)
from tqdsl.model.graph_search import topological_order
from tqdsl.model.network import Network
from tqdsl.model.rules import RuleSystem

# The extra state that draws a random start changes no aggregate of these kinds but by its reward.
_UNTIMED = ("mean", "total_until", "total_ever", "reach_before")
_SPANS = {"mean": "S", "mean_at": "I={time}", "total": "C<={time}", "total_ever": "C"}
_CHANCES = {
    "mean": "S=? [ {} ]",
    "mean_at": "P=? [ F[{time},{time}] {} ]",
    "mean_next": "P=? [ X {} ]",
}
_WINDOWS = {
    "reach_before": "",
    "reach_within": "<={time}",
    "reach_between": "[{since},{time}]",
    "reach_after": ">={since}",
}


class PropertyWriter:
    """Properties for the measures of `network` and for its standard figures.

    `prepared` gives a measure in aggregates whose rewards are not negative, or raises
    UnanswerableError. Every reward is earned in states: a throughput is the mean of a rate.
    `started` fails only before a random start is drawn, and `starts` then has each outcome's
    condition and probability.
    """

    def __init__(
        self,
        network: Network,
        system: RuleSystem,
        prepared: Callable[[Expr], Expr],
        leaf: Callable[[Expr], PrismExpression],
        names: Identifiers,
        started: Expr,
        starts: Mapping[Expr, Expr],
    ) -> None:
        self._system, self._leaf, self._printer = system, leaf, Printer(leaf)
        self._started, self._starts, self._quoted = started, starts, names
        self._names = {name: names.new(name) for name in network.measures}
        self._left_out: dict[str, str] = {}
        order, _ = topological_order({name: m.references for name, m in network.measures.items()})
        measures = {}
        for name in order:
            try:
                measures[name] = prepared(network.measures[name].value)
            except UnanswerableError:
                self._left_out[self._names[name]] = "PRISM has no property for it"
        asked = [(self._names[name], value) for name, value in measures.items()]
        for name, value in _standard_figures(network):
            mean: Expr = Aggregate("mean", (value,))
            if measures.get(name) != (mean := prepared(mean) if is_signed(value, system) else mean):
                asked.append((names.new(name), mean))
        # A plain mean has rewards of its own name, which the other properties then share.
        self._rewards = {
            name: value.arguments[0]
            for name, value in asked
            if isinstance(value, Aggregate) and value.kind == "mean"
        }
        self._shared = {value: name for name, value in reversed(self._rewards.items())}
        self.properties = [*filter(None, (self._property(name, value) for name, value in asked))]
        self.properties += [
            f"// {name} is left out: {why}." for name, why in self._left_out.items()
        ]

    @property
    def rewards(self) -> Iterator[str]:
        ranges, printer = Facts(self._system.variables, ()), self._printer
        for name, read in self._rewards.items():
            value = self._system.expand(read)
            guard = printer.condition(reward_guard(ranges, self._started, value)).text
            yield f'rewards "{name}" {guard} : {printer.number(value).text}; endrewards'

    def _property(self, name: str, value: Expr) -> str | None:
        if name in self._rewards:
            return f'"{name}": R{{"{name}"}}=? [ S ];'
        try:
            plain, by_start = (
                Printer(partial(self._answer, name, each)).number(value).text
                for each in (False, True)
            )
        except NotApplicableError as error:
            self._left_out[name] = str(error)
            return None
        marked = "" if plain == by_start else f"{by_start}{export_comments.FROM_THE_START}"
        return f'"{name}": {marked}{plain};'

    def _answer(self, owner: str, by_start: bool, leaf: Expr) -> PrismExpression:
        if isinstance(leaf, MeasureRef):
            if self._names[leaf.name] in self._left_out:
                raise NotApplicableError(f"it reads {self._names[leaf.name]}")
            return PrismExpression(f'"{self._names[leaf.name]}"', "double")
        if not isinstance(leaf, Aggregate):
            return self._leaf(leaf)
        query = self._query(owner, leaf)
        if not (by_start and self._starts) or leaf.kind in _UNTIMED or "where" in leaf.kind:
            return PrismExpression(query, "double")
        printer = self._printer
        parts = (
            f"{printer.atom(chance)}*filter(state, {query}, {printer.condition(state).text})"
            for state, chance in self._starts.items()
        )
        return PrismExpression(f"({' + '.join(parts)})", "double")

    def _query(self, owner: str, aggregate: Aggregate) -> str:
        """`aggregate` from the current state, which is how PRISM reads a query in another too."""
        printer, kind = Printer(partial(self._answer, owner, False)), aggregate.kind
        given = dict(zip(AGGREGATES[kind], aggregate.arguments, strict=True))
        times = {r: printer.time_bound(given[r]) for r in ("since", "time") if r in given}

        def event(role: str) -> str:
            return f"({printer.condition(self._started & self._system.expand(given[role])).text})"

        if kind in _WINDOWS:
            until = "F" if given["avoid"] == ZERO else f"!{event('avoid')} U"
            return f"P=? [ {until}{_WINDOWS[kind].format(**times)} {event('target')} ]"
        value = given["value"]
        if kind == "at_start":
            return printer.atom(value)
        if kind.endswith("_where"):
            operator = kind.removesuffix("_where").replace("value", "state")
            shown = printer.number(self._system.expand(value)).text
            return f"filter({operator}, {shown}, {event('target')})"
        if kind == "mean_next" or any(isinstance(leaf, Aggregate) for leaf in leaves(value)):
            is_condition = printer.is_condition(self._system.expand(value))
            return self._probability(kind, is_condition).format(event("value"), **times)
        if kind != "mean" and self._system.lacks_growth(value):
            raise NotApplicableError("no reward of a state gives this flow over time")
        if value not in self._shared:
            self._shared[value] = self._quoted.new("time" if value == ONE else f"{owner}_reward")
            self._rewards[self._shared[value]] = value
        span = _SPANS[kind].format(**times) if kind in _SPANS else f"F {event('target')}"
        return f'R{{"{self._shared[value]}"}}=? [ {span} ]'

    def _probability(self, kind: str, is_condition: bool) -> str:
        """The template for the mean of what no reward can say, with `{}` for that condition."""
        if kind == "mean_next" and not all(r.name for r in self._system.rules if r.updates):
            raise NotApplicableError("the list of states has no rules that change nothing")
        if not is_condition or kind not in _CHANCES:
            raise NotApplicableError("PRISM takes only the probability of a condition there")
        return _CHANCES[kind]


def _standard_figures(network: Network) -> Iterator[tuple[str, Expr]]:
    if network.stations:
        yield "throughput", Flow()
    for name in network.stations:
        yield f"{name}.throughput", Flow(name)
        for what in ("jobs", "waiting", "busy", "blocked"):
            yield f"{name}.{what}", Reading(name, what)
    for name in network.classes if len(network.classes) > 1 else ():
        yield f"{name}.throughput", Flow(None, name)
        yield f"{name}.jobs", total(Reading(station, "jobs", name) for station in network.stations)
