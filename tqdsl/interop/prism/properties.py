"""Translating PRISM properties, in continuous stochastic logic with rewards, to measures."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from tqdsl.errors import did_you_mean
from tqdsl.interop.prism.filters import filtered
from tqdsl.interop.prism.parallel import ComposedRules
from tqdsl.interop.prism.paths import ONE, ZERO, PathTranslator, complement, from_here, is_path
from tqdsl.interop.prism.program import (
    Accumulation,
    Property,
    Query,
    Quoted,
    Reward,
    Rewards,
    Temporal,
    Window,
)
from tqdsl.interop.prism.scope import TRUE, Context, PrismScope, Typed, joined
from tqdsl.model.description import VariableDeclaration
from tqdsl.model.expressions.operators import OPERATORS
from tqdsl.model.resolution.diagnostics import listed, mistake
from tqdsl.model.syntax import Call, Conditional, Infix, Literal, Name, Node, Prefix, infix

# Among the nodes being expanded, this says that a query is.
_QUERY = Query("", Node())


def parts_of(written: Property) -> dict[str, Property]:
    """The properties that give one number each, by the suffix of their names: a range has two."""
    match written.value:
        case Call("filter", (Name("range") as kind, *rest)) as call:
            ends = {end: (replace(kind, name=end), *rest) for end in ("min", "max")}
            return {
                f"_{end}": replace(written, value=replace(call, arguments=arguments))
                for end, arguments in ends.items()
            }
    return {"": written}


class PropertyTranslator:
    """Writes a property as the expression of a measure, or raises ModelError to say why not.

    As in PRISM, a property first gets a value in every state. The measure is that at the start.
    """

    def __init__(
        self,
        scope: PrismScope,
        variables: Sequence[VariableDeclaration],
        composed: ComposedRules,
        rewards: Sequence[Rewards],
    ) -> None:
        self._scope, self._composed, self._rewards = scope, composed, rewards
        self._named_rewards = {r.name.name: r for r in reversed(rewards) if r.name.name}
        self._starts = {v.name: v.start or v.low for v in variables}
        self._initial = joined("and", (infix("==", Name(n), v) for n, v in self._starts.items()))
        self._others: dict[str, Property] = {}
        # Comparisons with 0 or 1, which only the chain's graph decides without rounding.
        self._qualitative: set[Node] = set()

    def register(self, other: Property) -> None:
        """Let properties refer to `other`, which is expanded where they do."""
        if other.name:
            self._others.setdefault(other.name.name, other)

    def measure(self, written: Property) -> Node:
        itself = (written.name,) if written.name else ()
        context = Context(special=self._operand, expanding=itself)
        return self._at_start(self._scope.typed(written.value, context).node)

    def _at_start(self, node: Node) -> Node:
        match node:
            case Name(name) if name in self._starts:
                return self._starts[name]
            case Call("from_here", (Call("mean", (Call("throughput") as flow,)),)):
                return flow
            case Call("from_here", (inner,)):
                return inner
            case Call("value_where", (value, states)) if states == self._initial:
                return self._at_start(value)
            case Call("throughput"):
                return Call("mean_at", (node, ZERO), place=node.place)
            case Infix() if node in self._qualitative:
                return Call("prob_at", (node, ZERO), place=node.place)
            case Infix(_, operands):
                return replace(node, operands=tuple(map(self._at_start, operands)))
            case Call(function, arguments) if not function.endswith("_where"):
                return replace(node, arguments=tuple(map(self._at_start, arguments)))
            case Prefix(_, operand):
                return replace(node, operand=self._at_start(operand))
            case Conditional():
                return Conditional(*map(self._at_start, node.children()), place=node.place)
        return node

    def _operand(self, node: Node, context: Context, depth: int) -> Typed:
        """A query, a filter, a label or another property."""
        match node:
            case Query("E" | "A"):
                return self._quantified(node, context, depth)
            case Query():
                return self._with_threshold(node, self._query(node, context, depth), depth)
            case Quoted():
                return self._quoted(node, context, depth)
            case Call(_, (Name() as kind, operand, *rest)) if not rest[1:]:
                states = self._scope.condition(rest[0], context, depth) if rest else TRUE
                value = self._scope.typed(operand, context, depth)
                return filtered(kind, value, states, states == self._initial)
        mend = "Write filter(max, property, states)."
        raise mistake("a filter has a kind, a property and perhaps some states", mend, node.place)

    def _quoted(self, node: Quoted, context: Context, depth: int) -> Typed:
        """If a label and a property share a name, it is the label within a query."""
        is_property = node.name in self._others and node.name not in ("init", "deadlock")
        label = self._scope.labels.get(node.name)
        if label and not (is_property and _QUERY not in context.expanding):
            inner = context.expand(Name(f'"{node.name}"', place=node.place))
            return Typed(self._scope.condition(label.value, inner, depth), True)
        if is_property:
            return self._scope.typed(self._others[node.name].value, context.expand(node), depth)
        self._scope.count_steps(len(self._starts) + len(self._composed.rules), node.place)
        if node.name == "init":
            return Typed(self._initial, True)
        if node.name == "deadlock":
            rules = dict.fromkeys(rule.name for rule in self._composed.rules if rule.rate)
            return Typed(infix("==", joined("+", map(_throughput, rules)), ZERO), True)
        mend = did_you_mean(node.name, [*self._scope.labels, *self._others])
        raise mistake(f'there is no label "{node.name}", and no such property', mend, node.place)

    def _with_threshold(self, query: Query, value: Node, depth: int) -> Typed:
        if query.threshold is None:
            return Typed(value, False)
        operator, written = query.threshold
        bound = self._scope.number(written, Context(), depth)
        if bound == ONE and query.operator == "P":
            operator, value, bound = OPERATORS[operator].mirrored, complement(value), ZERO
        compared = Infix((operator,), (value, bound), place=query.place)
        if bound == ZERO or (bound == ONE and query.operator == "S"):
            self._qualitative.add(compared)
        return Typed(compared, True)

    def _quantified(self, query: Query, context: Context, depth: int) -> Typed:
        """A path that a finite beginning proves exists just if its probability is positive."""
        proved = ("X", "F", "U") if query.operator == "E" else ("X", "G", "W", "R")
        path = query.body
        if not (
            isinstance(path, Temporal)
            and path.operator in proved
            and path.window == Window()
            and not any(map(is_path, path.operands))
        ):
            cause = f"{query.operator} [...] is supported only over one {listed(proved, 'or')}"
            raise mistake(cause, "Ask for a probability, with P.", query.place)
        threshold = (">", ZERO) if query.operator == "E" else (">=", ONE)
        return self._operand(replace(query, operator="P", threshold=threshold), context, depth)

    def _query(self, query: Query, context: Context, depth: int) -> Node:
        within = replace(context, expanding=(*context.expanding, _QUERY))

        def condition(node: Node) -> Node:
            return self._scope.condition(node, within, depth)

        if query.operator == "S":
            return from_here("prob", condition(query.body))
        if query.operator == "P":
            return PathTranslator(self._scope, condition).probability(query.body)
        match query.body:
            case Temporal("F", (target,), Window(None, None)) if query.operator == "T":
                return from_here("time_to", condition(target))
            case Temporal("F", (target,), Window(None, None)):
                return from_here("total_until", self._reward(query), condition(target))
            case Accumulation("S"):
                return from_here("mean", self._reward(query))
            case Accumulation(kind, time):
                end = self._scope.number(time, Context(), depth) if time else self._scope.infinite
                return from_here("total" if kind == "C" else "mean_at", self._reward(query), end)
        cause = "rewards along a path are supported for F without a bound, and not for full LTL"
        raise mistake(cause, "", query.place)

    def _reward(self, query: Query) -> Node:
        """The reward rate. An instantaneous reward (I) leaves out transition rewards."""
        if query.operator == "T":
            return ONE
        is_instant = isinstance(query.body, Accumulation) and query.body.kind == "I"
        items = self._structure(query).items
        return joined("+", (self._item(item) for item in items if not (item.action and is_instant)))

    def _structure(self, query: Query) -> Rewards:
        named = self._named_rewards
        match query.rewards or ONE:
            case Quoted(name) if name in named:
                return named[name]
            case Literal(int(number)) if 1 <= number <= len(self._rewards):
                return self._rewards[number - 1]
            case Quoted(name):
                mend = did_you_mean(name, named) or (f"It has {listed(named)}." if named else "")
                raise mistake(f'the model has no rewards "{name}"', mend, query.place)
        mend = "Name them, or give their number."
        raise mistake("the model has no such rewards", mend, query.place)

    def _item(self, item: Reward) -> Node:
        guard = self._scope.condition(item.guard, Context())
        value = self._scope.number(item.value, Context())
        if item.action:
            value = joined("*", [value, joined("+", map(_throughput, self._rules_of(item.action)))])
        return value if guard == TRUE else Conditional(guard, value, ZERO, place=guard.place)

    def _rules_of(self, action: Name) -> list[str]:
        names = self._composed.names
        if action.name not in names:
            cause = f"its rewards are for the action '{action.name}', which no module has"
            raise mistake(cause, did_you_mean(action.name, names), action.place)
        self._scope.count_steps(len(names[action.name]), action.place)
        return names[action.name]


def _throughput(rule: str) -> Node:
    return Call("throughput", (Name(rule),))
