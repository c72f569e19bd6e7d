"""The names of a PRISM program, and the type checking and translation of its expressions."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from dataclasses import field, replace
from fractions import Fraction
from typing import NamedTuple

from tqdsl._records import record
from tqdsl.errors import ModelError, Place, did_you_mean
from tqdsl.interop.prism.program import (
    Constant,
    Formula,
    Label,
    Query,
    Quoted,
    StateVariable,
    Temporal,
)
from tqdsl.model.expressions.operators import COMPARISONS
from tqdsl.model.limits import MAX_STEPS, check_nesting
from tqdsl.model.resolution.diagnostics import GivingUpError, listed, mistake
from tqdsl.model.syntax import (
    Call,
    Conditional,
    Infix,
    Literal,
    Name,
    Node,
    Prefix,
    infix,
    is_reserved,
)

TRUE, FALSE = Name("true"), Name("false")

_NEUTRAL = {"and": TRUE, "or": FALSE, "+": Literal(0), "*": Literal(1)}
# The number of arguments of each function; None stands for one or more.
_ARITY = {"min": None, "max": None, "floor": 1, "ceil": 1, "round": 1, "pow": 2, "mod": 2, "log": 2}


class Typed(NamedTuple):
    node: Node
    is_condition: bool


@record
class Context:
    """The context in which an expression is translated.

    `renamings` are those of its module. `special` gives the meaning of labels, queries and filters,
    which only properties have. `expanding` lists the formulas and labels being expanded.
    """

    renamings: Mapping[str, str] = field(default_factory=dict)
    special: Callable[[Node, Context, int], Typed] | None = None
    expanding: tuple[Node, ...] = ()

    def expand(self, name: Name | Quoted) -> Context:
        if name in self.expanding:
            mend = "Break the circle: define one of them without the others."
            raise mistake(f"'{name.name}' is defined by itself", mend, name.place)
        return replace(self, expanding=(*self.expanding, name))


def joined(operator: str, operands: Iterable[Node]) -> Node:
    """One flat sum, product, conjunction or disjunction, without neutral operands."""
    flat: list[Node] = []
    for operand in operands:
        if isinstance(operand, Infix) and set(operand.operators) == {operator}:
            flat += operand.operands
        elif operand != _NEUTRAL[operator]:
            flat.append(operand)
    return infix(operator, *flat) if flat else _NEUTRAL[operator]


def negated(condition: Node) -> Node:
    if isinstance(condition, Prefix) and condition.operator == "not":
        return condition.operand
    return FALSE if condition == TRUE else Prefix("not", condition, place=condition.place)


def unused_name(name: str, is_taken: Callable[[str], bool]) -> str:
    """`name`, with as many underscores after it as make it free."""
    while is_reserved(name) or is_taken(name):
        name += "_"
    return name


class PrismScope:
    """Constants, formulas and variables share one set of names, and labels have another."""

    def __init__(self) -> None:
        self.declared: dict[str, Constant | Formula | StateVariable] = {}
        self.labels: dict[str, Label] = {}
        self._steps = 0

    def declare(self, declaration: Constant | Formula | StateVariable | Label) -> None:
        name = declaration.name
        if isinstance(declaration, Label):
            first: object = self.labels.setdefault(name.name, declaration)
        else:
            first = self.declared.setdefault(name.name, declaration)
        if first is not declaration:
            mend = "Remove or rename one of them. A renamed module must rename all its variables."
            raise mistake(f"'{name.name}' is declared twice", mend, name.place)
        if name in (TRUE, FALSE):
            raise mistake(f"'{name.name}' cannot be declared", "Choose another name.", name.place)

    def spelling(self, name: str) -> str:
        """The name in .tq, where a few more words are reserved."""
        return unused_name(name, self.declared.__contains__) if is_reserved(name) else name

    @property
    def infinite(self) -> Name:
        """That word of .tq, in a letter case that no constant hides."""
        free = (word for word in ("infinite", "Infinite") if word not in self.declared)
        return Name(next(free, "INFINITE"))

    def count_steps(self, steps: int, place: Place | None) -> None:
        self._steps += steps
        if self._steps > MAX_STEPS:
            cause = (
                f"with its formulas and synchronised commands written out, the model has more than "
                f"{MAX_STEPS:,} terms, which is the limit"
            )
            raise GivingUpError(*mistake(cause, "Make it smaller.", place).findings)

    def condition(self, node: Node, context: Context, depth: int = 0) -> Node:
        return self.of_type(True, node, context, depth)

    def number(self, node: Node, context: Context, depth: int = 0) -> Node:
        return self.of_type(False, node, context, depth)

    def of_type(self, is_condition: bool, node: Node, context: Context, depth: int = 0) -> Node:
        found = self.typed(node, context, depth)
        if found.is_condition == is_condition:
            return found.node
        if is_condition:
            raise mistake("a condition is needed here, not a number", "Compare it.", node.place)
        mend = "To count it, write (condition ? 1 : 0). Write 0<x<3 as 0<x & x<3."
        raise mistake("a number is needed here, not a condition", mend, node.place)

    def typed(self, node: Node, context: Context, depth: int = 0) -> Typed:
        """`node` with its formulas expanded and its names renamed. Raises ModelError."""
        self.count_steps(1, node.place)
        check_nesting(depth, node.place)
        match node:
            case Name():
                return self._name(node, context, depth + 1)
            case Prefix("not", operand):
                return Typed(negated(self.condition(operand, context, depth + 1)), True)
            case Prefix(_, operand):
                return Typed(replace(node, operand=self.number(operand, context, depth + 1)), False)
            case Infix():
                return self._infix(node, context, depth + 1)
            case Conditional():
                condition = self.condition(node.condition, context, depth + 1)
                then, kind = self.typed(node.then, context, depth + 1)
                otherwise = self.of_type(kind, node.otherwise, context, depth + 1)
                return Typed(Conditional(condition, then, otherwise, place=node.place), kind)
            case Quoted() | Query() | Call("filter"):
                if context.special is None:
                    mend = "Only a property can use it. In a model, use a formula."
                    raise mistake("a label or a filter cannot stand here", mend, node.place)
                return context.special(node, context, depth + 1)
            case Temporal(operator):
                cause = f"{operator} stands inside another formula, and full LTL is not supported"
                raise mistake(cause, "", node.place)
            case Call():
                arguments = [self.number(part, context, depth + 1) for part in node.arguments]
                function = context.renamings.get(node.function, node.function)
                return Typed(_call(replace(node, function=function), arguments), False)
        return Typed(node, False)

    def _name(self, node: Name, context: Context, depth: int) -> Typed:
        name = context.renamings.get(node.name, node.name)
        match self.declared.get(name):
            case Formula(formula, value):
                # A formula that a renaming refers to is not itself renamed.
                inner = context if name == node.name else replace(context, renamings={})
                return self.typed(value, inner.expand(formula), depth)
            case Constant(_, kind, _):
                return Typed(Name(self.spelling(name), place=node.place), kind == "bool")
            case StateVariable(_, bounds, _):
                return Typed(Name(self.spelling(name), place=node.place), bounds is None)
        if name.lower() in ("true", "false"):
            return Typed(Name(name.lower(), place=node.place), True)
        raise self.unknown(name, node.place)

    def unknown(self, name: str, place: Place | None) -> ModelError:
        mend = did_you_mean(name, self.declared) or f"Declare it, as in: const double {name} = 1;"
        if name in self.labels:
            mend = f'A label is written in quotes, and only in a property: "{name}".'
        return mistake(f"'{name}' is not declared", mend, place)

    def _infix(self, node: Infix, context: Context, depth: int) -> Typed:
        operator = node.operators[0]
        if operator in ("and", "or"):
            parts = [self.condition(operand, context, depth) for operand in node.operands]
            return Typed(joined(operator, parts), True)
        if operator in ("==", "!="):
            left, kind = self.typed(node.operands[0], context, depth)
            parts = [left, self.of_type(kind, node.operands[1], context, depth)]
        else:
            parts = [self.number(operand, context, depth) for operand in node.operands]
        return Typed(replace(node, operands=tuple(parts)), operator in COMPARISONS)


def _call(node: Call, arguments: list[Node]) -> Node:
    function, place = node.function, node.place
    if function not in _ARITY:
        mend = f"The functions are {listed(_ARITY)}."
        raise mistake(f"there is no function '{function}'", mend, place)
    if not arguments or _ARITY[function] not in (None, len(arguments)):
        count = {None: "some arguments", 1: "one argument", 2: "two arguments"}[_ARITY[function]]
        mend = "A decimal number has a point: 1.5, not 1,5."
        raise mistake(f"{function} takes {count}", mend, place)
    if function == "pow":
        return Infix(("^",), tuple(arguments), place=place)
    if function == "round":
        return Call("floor", (infix("+", arguments[0], Literal(Fraction(1, 2))),), place=place)
    if function == "log":
        return Infix(("/",), tuple(Call("log", (part,)) for part in arguments), place=place)
    return Call(function, tuple(arguments), place=place)
