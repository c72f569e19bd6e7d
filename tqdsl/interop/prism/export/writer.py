"""Writing timed rules as a PRISM program of one module."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace

from tqdsl.interop.prism import export_comments
from tqdsl.interop.prism.export.printing import Identifiers, Printer, PrismExpression, numeral
from tqdsl.interop.prism.export.property_writer import PropertyWriter
from tqdsl.model.expressions.operators import Exact
from tqdsl.model.expressions.tree import (
    ONE,
    ZERO,
    Deadlock,
    Expr,
    Number,
    Param,
    Reading,
    Var,
    all_of,
    equal,
)
from tqdsl.model.network import Network
from tqdsl.model.rules import Rule, RuleSystem, Variable

# No model can have a variable or a rule of these names.
_STARTED, _DRAW = Var("(started)"), "(start)"
_WIDTH = 100

Starts = Mapping[tuple[int, ...], Expr]


class ProgramWriter:
    """`system` has the chain of `network` in bounded variables and timed rules.

    `starts` gives the probability of each initial state. `deadlock` is that condition over the
    variables, where it is known.
    """

    def __init__(
        self, network: Network, system: RuleSystem, starts: Starts, deadlock: Expr | None
    ) -> None:
        self._network, self._deadlock_condition = network, deadlock
        self._names, self._quoted = Identifiers(), Identifiers()
        self._system = _with_start(system, starts)
        # Empty unless the start is random.
        self._starts = {
            equal(_STARTED, 1) & is_state(system, state): chance
            for state, chance in starts.items()
            if len(starts) > 1
        }
        self._constants = {name: self._names.new(name) for name in network.parameters}
        self._variables = {v.name: self._names.new(v.name) for v in self._system.variables}
        actions = dict.fromkeys(rule.name for rule in self._system.rules)
        self._actions = {name: name and self._names.new(name) for name in actions}
        self._deadlock = self._names.new("deadlocked")
        self._used: dict[Expr, None] = {}
        self._printer = Printer(self._leaf)

    def _leaf(self, leaf: Expr) -> PrismExpression:
        self._used[leaf] = None
        if isinstance(leaf, Param):
            return PrismExpression(self._constants[leaf.name], "double")
        if isinstance(leaf, Var):
            return PrismExpression(self._variables[leaf.name], "int")
        assert isinstance(leaf, Deadlock)
        return PrismExpression(self._deadlock, "bool")

    def text(self, notes: Sequence[str], prepared: Callable[[Expr], Expr]) -> str:
        """The program, with `notes` at its top. `prepared` is as `PropertyWriter` takes it."""
        started = equal(_STARTED, 1) if self._starts else ONE
        questions = PropertyWriter(
            self._network, self._system, prepared, self._leaf, self._quoted, started, self._starts
        )
        rewards = list(questions.rewards)
        body = [list(self._module()), list(self._labels(started)), rewards]
        properties = [f"// {line}" for line in questions.properties]
        free = self._parameters(free=True)
        paragraphs = [
            list(self._comment(notes)),
            ["ctmc"],
            [f"const double {self._constants[n]} = {numeral(v).text};" for n, v in free.items()],
            *body,
            [export_comments.PROPERTIES, *properties] if properties else [],
        ]
        return "\n\n".join("\n".join(lines) for lines in paragraphs if lines) + "\n"

    def _comment(self, notes: Sequence[str]) -> Iterator[str]:
        yield from (f"// {note}" for note in notes)
        for unit in self._network.units[:1]:
            yield f"// Times are in {unit}, and rates per {unit}."
        if fixed := self._parameters(free=False):
            values = (f"{self._constants[name]}={numeral(v).text}" for name, v in fixed.items())
            yield f"// Parameters that are written out here: {', '.join(values)}"
        if self._starts:
            yield "// The start is random, which PRISM cannot say: a first, extra state draws it."
            yield f"{export_comments.INSTANT}{self._actions[_DRAW]}."

    def _parameters(self, free: bool) -> dict[str, Exact]:
        values = self._network.parameters
        return {n: value for n, value in values.items() if (Param(n, value) in self._used) == free}

    def _module(self) -> Iterator[str]:
        yield f"module {self._names.new('model')}"
        for v in self._system.variables:
            name = self._variables[v.name]
            remark = f" // {v.meaning}" if v.meaning and v.meaning.isascii() else ""
            yield f"  {name} : [{v.low}..{v.high}] init {v.start};{remark}"
        yield ""
        commands: dict[tuple[str, Expr], list[str]] = {}
        for rule in self._system.rules:
            commands.setdefault((rule.name, rule.guard), []).append(self._branch(rule))
        for (name, guard), branches in commands.items():
            head = f"  [{self._actions[name]}] {self._printer.condition(guard).text}"
            line = f"{head} -> {' + '.join(branches)};"
            if len(line) > _WIDTH:
                line = f"{head}\n    -> " + "\n     + ".join(branches) + ";"
            yield line
        yield "endmodule"

    def _branch(self, rule: Rule) -> str:
        updates = (f"({self._variables[n]}'={self._printer.whole(v)})" for n, v in rule.updates)
        return f"{self._printer.number(rule.rate).text} : {' & '.join(updates) or 'true'}"

    def _labels(self, started: Expr) -> Iterator[str]:
        network, deadlock = self._network, self._deadlock_condition
        labels: dict[str, Expr] = {}
        if Deadlock() in self._used or (network.stations and deadlock not in (None, ZERO)):
            assert deadlock is not None
            yield f"formula {self._deadlock} = {self._printer.condition(started & deadlock).text};"
            labels["deadlocked"] = Deadlock()
        for name, station in network.stations.items():
            jobs = self._system.expand(Reading(name, "jobs"))
            labels[f"{name}.empty"] = started & equal(jobs, 0)
            if station.capacity is not None:
                labels[f"{name}.full"] = started & equal(jobs, station.capacity)
        for name, condition in labels.items():
            yield f'label "{self._quoted.new(name)}" = {self._printer.condition(condition).text};'


def is_state(system: RuleSystem, state: Iterable[int]) -> Expr:
    """The condition that the variables have the values `state`."""
    return all_of(equal(Var(v.name), n) for v, n in zip(system.variables, state, strict=True))


def updates_to(
    system: RuleSystem, before: Iterable[int], after: Iterable[int]
) -> tuple[tuple[str, Expr], ...]:
    """The updates that lead from one state to another."""
    changes = zip(system.variables, before, after, strict=True)
    return tuple((v.name, Number(new)) for v, old, new in changes if old != new)


def _with_start(system: RuleSystem, starts: Starts) -> RuleSystem:
    """The system in its one initial state; or with one more variable, and rules that draw one."""
    first = next(iter(starts))
    variables = [replace(v, start=n) for v, n in zip(system.variables, first, strict=True)]
    if len(starts) == 1:
        # A module needs a variable.
        return replace(system, variables=tuple(variables) or (Variable("state", 0, 1, 0),))
    undrawn, drawn = equal(_STARTED, 0), (_STARTED.name, ONE)
    draws = [
        Rule(_DRAW, undrawn, chance, (drawn, *updates_to(system, first, state)))
        for state, chance in starts.items()
    ]
    rules = (replace(rule, guard=equal(_STARTED, 1) & rule.guard) for rule in system.rules)
    flag = Variable(_STARTED.name, 0, 1, 0, meaning="whether the start has been drawn")
    return replace(system, variables=(flag, *variables), rules=(*draws, *rules))
