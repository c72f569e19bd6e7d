"""Expressions whose names are resolved: a small immutable tree with exact constants."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from fractions import Fraction

from tqdsl._records import record
from tqdsl.model.expressions.operators import (
    COMPARISONS,
    CONDITIONS,
    OPERATIONS,
    OPERATORS,
    Exact,
    Operator,
    exact,
)
from tqdsl.model.expressions.rounding import Rounded

READINGS = ("jobs", "waiting", "busy", "blocked", "down")

# These sum a `value` up over the reachable states in which `target` holds.
OVER_STATES = ("min_where", "max_where", "sum_where", "first_where", "value_where")
# The kinds of aggregate that only a model checker gives, which has their value from every state of
# the chain. An aggregate among the arguments of another starts from the state that is read there.
# At the top of a measure, only these kinds hold one: any other is wrapped in `at_start`.
CHECKED_AGGREGATES = {
    "at_start": ("value",),
    "mean_next": ("value",),
    "total_ever": ("value",),
    "reach_after": ("target", "avoid", "since"),
    "reach_between": ("target", "avoid", "since", "time"),
    **dict.fromkeys(OVER_STATES, ("value", "target")),
}
# Each kind of aggregate with its arguments. `value`, `target` and `avoid` read the state, and the
# times `since` and `time` do not. A probability is the mean of a condition.
AGGREGATES = {
    "mean": ("value",),
    "mean_at": ("value", "time"),
    "total": ("value", "time"),
    "total_until": ("value", "target"),
    "reach_before": ("target", "avoid"),
    "reach_within": ("target", "avoid", "time"),
    **CHECKED_AGGREGATES,
}


@record(slots=True)
class Expr:
    """The base of all nodes. Operators build folded expressions; `==` compares trees."""

    def __add__(self, other: Operand) -> Expr:
        return apply("+", self, other)

    def __radd__(self, other: Operand) -> Expr:
        return apply("+", other, self)

    def __sub__(self, other: Operand) -> Expr:
        return apply("-", self, other)

    def __rsub__(self, other: Operand) -> Expr:
        return apply("-", other, self)

    def __mul__(self, other: Operand) -> Expr:
        return apply("*", self, other)

    def __rmul__(self, other: Operand) -> Expr:
        return apply("*", other, self)

    def __truediv__(self, other: Operand) -> Expr:
        return apply("/", self, other)

    def __rtruediv__(self, other: Operand) -> Expr:
        return apply("/", other, self)

    def __lt__(self, other: Operand) -> Expr:
        return apply("<", self, other)

    def __le__(self, other: Operand) -> Expr:
        return apply("<=", self, other)

    def __gt__(self, other: Operand) -> Expr:
        return apply(">", self, other)

    def __ge__(self, other: Operand) -> Expr:
        return apply(">=", self, other)

    def __and__(self, other: Operand) -> Expr:
        return apply("and", self, other)

    def __or__(self, other: Operand) -> Expr:
        return apply("or", self, other)

    def __invert__(self) -> Expr:
        return apply("not", self)


Operand = Expr | int | Fraction


@record(slots=True)
class Number(Expr):
    value: Exact


@record(slots=True)
class Param(Expr):
    """A parameter that symbolic work may keep as a symbol, with its value for numeric work."""

    name: str
    value: Exact


@record(slots=True)
class Var(Expr):
    """A state variable."""

    name: str


@record(slots=True)
class Reading(Expr):
    """One of READINGS of a station, for one class or for all."""

    station: str
    what: str
    job_class: str | None = None


@record(slots=True)
class Flow(Expr):
    """The rate at which something happens in the current state; its mean is a throughput.

    `name` is a rule, a station (services completed), a source (jobs admitted), or None for the
    whole system (jobs that reach the exit, or pass their reference station).
    """

    name: str | None = None
    job_class: str | None = None


@record(slots=True)
class Deadlock(Expr):
    """The condition that the state holds jobs that can never move."""


@record(slots=True)
class Op(Expr):
    """One of `operators.OPERATORS`. `if`, `and` and `or` evaluate only what they need."""

    operator: str
    operands: tuple[Expr, ...]


@record(slots=True)
class Aggregate(Expr):
    """A number that describes the whole process: one of AGGREGATES."""

    kind: str
    arguments: tuple[Expr, ...]


@record(slots=True)
class MeasureRef(Expr):
    """The value of another measure."""

    name: str


ZERO = Number(0)
ONE = Number(1)


def as_expr(value: Operand) -> Expr:
    return value if isinstance(value, Expr) else Number(exact(value))


def apply(operator: str, *operands: Operand) -> Expr:
    """`operator` on `operands`, with numbers folded and neutral operands dropped.

    An operation without a value, such as 1/0, stays in the tree: it is a mistake only if it is
    ever evaluated.
    """
    parts = tuple(map(as_expr, operands))
    numbers = [part.value for part in parts if isinstance(part, Number)]
    if len(numbers) == len(parts):
        try:
            return Number(exact(OPERATIONS[operator](*numbers)))
        except ArithmeticError:
            return Op(operator, parts)
    if operator in ("+", "*"):
        return _sum_or_product(operator, parts)
    if OPERATORS[operator].short_circuit:
        return _connective(operator, parts)
    return _simplified(Op(operator, parts))


def _flattened(operator: str, parts: tuple[Expr, ...]) -> Iterator[Expr]:
    for part in parts:
        if isinstance(part, Op) and part.operator == operator:
            yield from part.operands
        else:
            yield part


def _sum_or_product(operator: str, parts: tuple[Expr, ...]) -> Expr:
    flat = list(_flattened(operator, parts))
    rest = [part for part in flat if not isinstance(part, Number)]
    number = exact(OPERATIONS[operator](*(p.value for p in flat if isinstance(p, Number))))
    if operator == "+" and number != 0:
        rest.append(Number(number))
    elif operator == "*" and number == 0:
        return ZERO
    elif operator == "*" and number != 1:
        rest.insert(0, Number(number))
    return rest[0] if len(rest) == 1 else Op(operator, tuple(rest))


def _connective(operator: str, parts: tuple[Expr, ...]) -> Expr:
    decisive = OPERATORS[operator].decisive
    rest = []
    for part in _flattened(operator, parts):
        if not isinstance(part, Number):
            rest.append(part)
        elif bool(part.value) == decisive:
            return ONE if decisive else ZERO
    if len(rest) > 1:
        return Op(operator, tuple(rest))
    return rest[0] if _is_condition(rest[0]) else Op("!=", (rest[0], ZERO))


def _is_condition(node: Expr) -> bool:
    return isinstance(node, Deadlock) or (isinstance(node, Op) and node.operator in CONDITIONS)


def _simplified(node: Op) -> Expr:
    match node:
        case Op("if", (Number(condition), then, otherwise)):
            return then if condition else otherwise
        case Op("-", (left, Number(0))) | Op("/" | "^", (left, Number(1))):
            return left
        case Op("not", (Op(comparison, sides),)) if comparison in COMPARISONS:
            return Op(OPERATORS[comparison].negated, sides)
    return node


def total(terms: Iterable[Operand]) -> Expr:
    return apply("+", *terms)


def all_of(conditions: Iterable[Operand]) -> Expr:
    return apply("and", *conditions)


def any_of(conditions: Iterable[Operand]) -> Expr:
    return apply("or", *conditions)


def equal(left: Operand, right: Operand) -> Expr:
    return apply("==", left, right)


def leaves(expression: Expr) -> Iterator[Expr]:
    """Every node that is not an operator, from left to right. An aggregate is one leaf."""
    stack = [expression]
    while stack:
        node = stack.pop()
        if isinstance(node, Op):
            stack.extend(reversed(node.operands))
        else:
            yield node


def all_leaves(expression: Expr) -> Iterator[Expr]:
    """The leaves of `expression`, and after each aggregate those of its arguments."""
    for leaf in leaves(expression):
        yield leaf
        for argument in leaf.arguments if isinstance(leaf, Aggregate) else ():
            yield from all_leaves(argument)


def substitute(expression: Expr, replace: Callable[[Expr], Expr]) -> Expr:
    """`expression` with `replace(leaf)` for each leaf, and folded again."""
    if isinstance(expression, Op):
        return apply(expression.operator, *(substitute(o, replace) for o in expression.operands))
    return replace(expression)


def with_values(expression: Expr) -> Expr:
    """`expression` with each parameter replaced by its value."""
    return substitute(expression, lambda n: Number(n.value) if isinstance(n, Param) else n)


def is_constant(expression: Expr) -> bool:
    """Whether `expression` is made of numbers and parameters alone."""
    return all(isinstance(leaf, Number | Param) for leaf in leaves(expression))


def is_positive_constant(expression: Expr) -> bool:
    return is_constant(expression) and constant(expression) > 0


def has_operator(expression: Expr, wanted: Callable[[Operator], object]) -> bool:
    """Whether `wanted` holds for an operator of `expression`."""
    return isinstance(expression, Op) and bool(
        wanted(OPERATORS[expression.operator])
        or any(has_operator(operand, wanted) for operand in expression.operands)
    )


def may_round(expression: Expr) -> bool:
    """Whether the value of `expression` may be irrational in some state, and so rounded."""
    match expression:
        case Number(value) | Param(_, value):
            return isinstance(value, Rounded)
        case Op("^", (base, Number(int()) | Param(_, int()) | Var() | Reading())):
            return may_round(base)
        case Op(name, _) if name == "^" or OPERATORS[name].transcendental:
            return True
        case Op(_, parts) | Aggregate(_, parts):
            return any(map(may_round, parts))
    return False


def constant(expression: Expr) -> Exact:
    """The value of an expression for which `is_constant` holds.

    Raises ArithmeticError where it has none.
    """
    match expression:
        case Number(value) | Param(_, value):
            return value
        case Op("if", (condition, then, otherwise)):
            return constant(then if constant(condition) else otherwise)
        case Op(operator, operands):
            entry, values = OPERATORS[operator], map(constant, operands)
            lazily = entry.short_circuit
            return exact(lazily(values) if lazily else entry.value(*values))
    raise TypeError(f"{expression} is not constant")
