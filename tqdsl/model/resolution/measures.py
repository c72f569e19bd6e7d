"""Measures: arithmetic over aggregates of the state."""

from __future__ import annotations

from functools import partial

from tqdsl.model.description import MeasureDeclaration
from tqdsl.model.expressions.tree import (
    CHECKED_AGGREGATES,
    ONE,
    OVER_STATES,
    READINGS,
    ZERO,
    Aggregate,
    Deadlock,
    Expr,
    Flow,
    MeasureRef,
    Number,
    Param,
    constant,
    leaves,
    substitute,
)
from tqdsl.model.figures import (
    MAX_ARRIVAL_RATE,
    STATION_FIGURES,
    SYSTEM_FIGURES,
    Figure,
    why_undefined,
)
from tqdsl.model.network import Measure, Network
from tqdsl.model.resolution.declarations import in_dependency_order
from tqdsl.model.resolution.diagnostics import listed
from tqdsl.model.resolution.figures import duration, figure_of, percentile, share
from tqdsl.model.resolution.folding import fold
from tqdsl.model.resolution.scope import NOUNS, Scope
from tqdsl.model.resolution.translation import MEASURE_FUNCTIONS, Environment
from tqdsl.model.syntax import Attribute, Call, Infix, Name, Node

_THROUGHPUT_KINDS = ("station", "rule", "source", "class", "sink")
_NAMED = (*SYSTEM_FIGURES, MAX_ARRIVAL_RATE.name)
_VALUES = ("param", "var", "measure")
# The functions whose time may be infinite.
_ENDLESS = ("total", "reach_between")


def resolve_measures(scope: Scope, queues: Network) -> dict[str, Measure]:
    measures, is_sound = {}, not scope.findings
    for name, declaration, indices in scope.members["measure"]:
        assert isinstance(declaration, MeasureDeclaration)
        with scope.findings:
            env = MeasureEnvironment(scope, declaration.place, indices)
            value = env.expression(declaration.value)
            if name in SYSTEM_FIGURES[1:] and queues.stations:
                # In `measure lost = lost / 8` the second name can only be the figure.
                value = substitute(value, partial(_as_figure, name))
            if is_sound and (reason := why_undefined(queues, value, is_measure=True)):
                raise env.mistake(*reason, declaration.value)
            measures[name] = Measure(name, scope.keep_symbolic(value), declaration.place)
    needs = {name: measure.references for name, measure in measures.items()}
    in_dependency_order(scope, needs, {name: m.place for name, m in measures.items()}, "measure")
    return measures


def _as_figure(name: str, leaf: Expr) -> Expr:
    return Figure(name) if leaf == MeasureRef(name) else leaf


class StateEnvironment(Environment):
    """The environment inside an aggregate, where the state, `deadlock` and flows can be read."""

    more_functions = ("throughput",)

    def value(self, node: Name, name: str) -> Expr:
        if self.is_word(node, "deadlock", "param", "var"):
            return Deadlock()
        if self.is_word(node, "throughput", "param", "var"):
            return self.flow(Call("throughput", (), place=node.place))
        if name in self.scope.names["measure"] and node.name not in self.scope.families["var"]:
            mend = "Move it outside. A variance, for one, is mean(x^2) - mean(x)^2."
            raise self.mistake(f"the measure {name} is no reading of the state", mend, node)
        return super().value(node, name)

    def call(self, node: Call) -> Expr:
        if node.function == "throughput":
            return self.flow(node)
        if node.function == "from_here" and len(node.arguments) == 1:
            return self._from_here(node.arguments[0])
        if node.function in OVER_STATES:
            return self._from_here(node)
        if node.function in MEASURE_FUNCTIONS:
            cause = f"{node.function}(...) cannot stand where the state is read"
            mend = "Move it outside, or write from_here(...) around it to start it in that state."
            if node.function == "from_here":
                cause, mend = (
                    "from_here takes one argument",
                    "Write from_here(reach(C)) or the like.",
                )
            raise self.mistake(cause, mend, node)
        return super().call(node)

    def _from_here(self, node: Node) -> Expr:
        """Arithmetic over aggregates that start in the state being read."""

        def unwrapped(leaf: Expr) -> Expr:
            if not isinstance(leaf, Aggregate | Number | Param):
                cause = "from_here cannot read a standard figure or another measure"
                raise self.mistake(cause, "Write it out, as mean(...) or reach(...).", node)
            if isinstance(leaf, Aggregate) and leaf.kind == "at_start":
                return leaf.arguments[0]
            return leaf

        outside = MeasureEnvironment(self.scope, self.place, self.indices)
        return substitute(outside.expression(node), unwrapped)

    def flow(self, node: Call) -> Expr:
        """The rate, in the current state, of what `throughput(...)` names."""
        names = [argument for argument in node.arguments if isinstance(argument, Name)]
        if len(names) != len(node.arguments) or len(names) > 2:
            mend = "Write throughput(x) for a station, source, rule or class, or throughput(x, T)."
            raise self.mistake("throughput takes one or two names", mend, node)
        if not names:
            if not self.scope.families["station"]:
                cause = "a model without stations has no throughput of its own"
                raise self.mistake(cause, "Name a rule: throughput(rule).", node)
            return Flow()
        kind = self._kind_of(names[0])
        members = self.members(names[0], kind)
        if kind == "rule" and names[0].name in self.scope.instant_rules:
            cause = f"the rule {names[0].name} is instant, so it has no throughput"
            raise self.mistake(cause, "Measure the timed rule that leads to it.", names[0])
        if len(names) == 2 and kind in ("rule", "class"):
            cause = f"a {kind} has no throughput by class"
            raise self.mistake(cause, f"Write throughput({names[0].name}).", names[1])
        classes: list[str | None] = [*self.members(names[1], "class")] if names[1:] else [None]
        self.scope.spend(len(members) * len(classes), self.place)
        flows = [Flow(None, m) if kind == "class" else Flow(m, c) for m in members for c in classes]
        return fold("+", flows, self.place)

    def _kind_of(self, node: Name) -> str:
        kinds = [kind for kind in _THROUGHPUT_KINDS if node.name in self.scope.families[kind]]
        if not kinds:
            known = _THROUGHPUT_KINDS if self.scope.families["sink"] else _THROUGHPUT_KINDS[:-1]
            raise self.scope.unknown(node, node.name, known, (), self.scope.instant_rules)
        if len(kinds) > 1:
            cause = f"'{node.name}' names both a {NOUNS[kinds[0]]} and a {NOUNS[kinds[1]]}"
            raise self.mistake(cause, "Rename one of them.", node)
        return kinds[0]


class MeasureEnvironment(Environment):
    """The environment of a measure outside its aggregates, where the state cannot be read."""

    # Whether the expression stands in the model, and not on a command line.
    is_declared = True
    more_functions = tuple(MEASURE_FUNCTIONS)

    def check_state(self, name: str, node: Node) -> None:
        cause = f"{name} changes with the state, so it is not one number"
        raise self.mistake(cause, f"Wrap it: mean({name}), or prob(...) for a condition.", node)

    def expression(self, node: Node) -> Expr:
        if isinstance(node, Infix) and node.operators in (("==",), ("!=",)):
            # A mean is hardly ever equal to a count, so this was meant as a condition on the state.
            for side in node.operands if self.is_declared else ():
                if isinstance(side, Attribute) and side.what in READINGS:
                    self.check_state(f"{self.spelling(side.owner)}.{side.what}", side)
        return super().expression(node)

    def value(self, node: Name, name: str) -> Expr:
        if name in self.scope.names["measure"]:
            return MeasureRef(name)
        # A family of measures is no one number, so its bare name here can only be the figure.
        if self.is_word(node, "throughput", "param", "var"):
            return self.system_throughput(node)
        if name in _NAMED and self.is_word(node, name, "param", "var"):
            if not self.scope.families["station"]:
                cause = f"a model without stations has no figure '{name}'"
                raise self.mistake(cause, "Take the mean(...) of its variables.", node)
            return Figure(name)
        if self.is_word(node, "deadlock", *_VALUES):
            mend = "Wrap it: prob(deadlock), or time_to(deadlock)."
            raise self.mistake("deadlock is a condition on the state, not one number", mend, node)
        if name in self.scope.parameters or node.name in self.scope.families["var"]:
            return super().value(node, name)
        if name in STATION_FIGURES and (stations := self.scope.names["station"]):
            mend = f"Name one, as in {next(iter(stations))}.{name}."
            raise self.mistake(f"'{name}' is a figure of a station", mend, node)
        raise self.scope.unknown(node, name, ("param", "measure"), [*self.indices, *_NAMED])

    def system_throughput(self, node: Name) -> Expr:
        return self.call(Call("throughput", (), place=node.place))

    def attribute(self, node: Attribute, owner: str) -> Expr:
        if owner in self.scope.names["sink"] and node.what == "throughput":
            whose = (node.owner, *filter(None, [node.job_class]))
            return self.call(Call("throughput", whose, place=node.place))
        return figure_of(self, node, owner)

    def _state(self) -> StateEnvironment:
        return StateEnvironment(self.scope, self.place, self.indices)

    def call(self, node: Call) -> Expr:
        if node.function == "throughput":
            return Aggregate("mean", (self._state().flow(node),))
        if node.function == "percentile":
            return percentile(self, node)
        if node.function == "share":
            return share(self, node)
        if node.function not in MEASURE_FUNCTIONS:
            return super().call(node)
        if node.function == "from_here":
            cause = "from_here(...) stands only where the state is read"
            raise self.mistake(cause, "Leave it out to begin in the start state.", node)
        if node.function.endswith("_next") and self.scope.families["station"]:
            cause = f"{node.function} counts the firings of rules, and a station has no such events"
            raise self.mistake(cause, "Use reach_before(C, D).", node)
        forms = MEASURE_FUNCTIONS[node.function]
        roles = next((f.split(", ") for f in forms if f.count(",") + 1 == len(node.arguments)), [])
        if not roles:
            cause = f"{node.function} has the wrong number of arguments"
            written = listed((f"{node.function}({form})" for form in forms), "or")
            raise self.mistake(cause, f"Write {written}. A decimal has a point: 1.5.", node)
        given = {
            role: self.scope.keep_symbolic(self._argument(role, argument))
            for role, argument in zip(roles, node.arguments, strict=True)
            if not (role == "t" and node.function in _ENDLESS and self._is_infinite(argument))
        }
        if "s" in given and "t" in given and constant(given["s"]) > constant(given["t"]):
            raise self.mistake("this span of time ends before it begins", "Swap the times.", node)
        found = _aggregate(node.function, given)
        is_nested = any(isinstance(n, Aggregate) for part in given.values() for n in leaves(part))
        is_checked = found.kind in CHECKED_AGGREGATES
        return Aggregate("at_start", (found,)) if is_nested and not is_checked else found

    def _is_infinite(self, node: Node) -> bool:
        return self.is_word(node, "infinite", "param")

    def _argument(self, role: str, node: Node) -> Expr:
        if role == "E":
            return self._state().expression(node)
        if role not in ("s", "t"):
            return fold("and", [self._state().expression(node)], self.place)
        return duration(self, node)


def _aggregate(function: str, given: dict[str, Expr]) -> Aggregate:
    """`given` has the arguments by their letters in MEASURE_FUNCTIONS."""
    first, avoid = next(iter(given.values())), given.get("D", ZERO)
    match function:
        case "mean" | "prob":
            return Aggregate("mean", (first,))
        case "mean_at" | "prob_at":
            return Aggregate("mean_at", (first, given["t"]))
        case "mean_next" | "prob_next":
            return Aggregate("mean_next", (first,))
        case "total" if "t" in given:
            return Aggregate("total", (first, given["t"]))
        case "total":
            return Aggregate("total_ever", (first,))
        case "reach_between" if "t" in given:
            return Aggregate("reach_between", (first, avoid, given["s"], given["t"]))
        case "reach_between":
            return Aggregate("reach_after", (first, avoid, given["s"]))
        case _ if function in OVER_STATES:
            return Aggregate(function, (first, given.get("C", ONE)))
        case "time_to" | "total_until":
            return Aggregate("total_until", (given.get("E", ONE), given["C"]))
        case "reach_within":
            return Aggregate("reach_within", (first, avoid, given["t"]))
    return Aggregate("reach_before", (first, avoid))


class FigureEnvironment(MeasureEnvironment):
    """The environment of a query about a model. Its `throughput` is the one that a solve prints."""

    is_declared = False

    def system_throughput(self, node: Name) -> Expr:
        super().system_throughput(node)
        return Figure("throughput")
