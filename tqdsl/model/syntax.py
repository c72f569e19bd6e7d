"""The abstract syntax tree of expressions, whose names are not yet resolved.

Nodes compare and hash without their places. Building one that is nested past the limit raises
ModelError, so whatever walks a tree may do so by recursion.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import field

from tqdsl._records import record
from tqdsl.errors import Place
from tqdsl.model.expressions.operators import COMPARISONS, Exact, exact
from tqdsl.model.limits import MAX_EXPONENT, bounded, check_nesting

# How tightly each operator binds. `neg` is the minus sign before one operand.
PRECEDENCE = {
    "or": 1,
    "and": 2,
    "not": 3,
    **dict.fromkeys(COMPARISONS, 4),
    "+": 5,
    "-": 5,
    "*": 6,
    "/": 6,
    "neg": 7,
    "^": 8,
}


def is_reserved(name: str) -> bool:
    """Whether `name` is a word that no parameter, variable, measure or index may be called."""
    return name.casefold() in ("if", "then", "else", "and", "or", "not", "true", "false")


@record
class Node:
    """The base of all nodes."""

    place: Place | None = field(default=None, compare=False, repr=False, kw_only=True)
    depth: int = field(default=0, compare=False, repr=False, init=False)

    def __post_init__(self) -> None:
        if children := self.children():
            depth = 1 + max([child.depth for child in children])
            check_nesting(depth, self.place)
            object.__setattr__(self, "depth", depth)

    def children(self) -> tuple[Node, ...]:
        return ()


@record
class Literal(Node):
    """A decimal number without a sign. `number` builds the node for any other."""

    value: Exact


@record
class Name(Node):
    """`x`, `M[2]` or `M[1..K]`; also the words `true`, `false`, `exit`, `infinite`, `deadlock`."""

    name: str
    indices: tuple[Node, ...] = ()

    def children(self) -> tuple[Node, ...]:
        return self.indices


@record
class Attribute(Node):
    """`A.jobs` or `A.jobs[T]`; also a table's `line.rows`, `line.buffer` or `line.buffer[i]`."""

    owner: Name
    what: str
    job_class: Name | None = None

    def children(self) -> tuple[Node, ...]:
        return (self.owner, self.job_class) if self.job_class else (self.owner,)


@record
class TableCell(Node):
    """`line.buffer[i + 1]` or `line.buffer[1..3]`. With a name as its index it is an Attribute."""

    owner: Name
    what: str
    index: Node

    def children(self) -> tuple[Node, ...]:
        return (self.owner, self.index)


@record
class Text(Node):
    """`"Paint shop"`, as a label."""

    text: str


@record
class WithUnit(Node):
    """`52 s`, `cycle[i] s` or `30 per h`. The `unit` of a rate begins with "per "."""

    value: Node
    unit: str

    def children(self) -> tuple[Node, ...]:
        return (self.value,)


@record
class Prefix(Node):
    """`-x`, whose operator is `neg`, or `not x`."""

    operator: str
    operand: Node

    def children(self) -> tuple[Node, ...]:
        return (self.operand,)


@record
class Infix(Node):
    """Operands with operators of one precedence between them. A long sum is one flat node.

    `a < b < c` means `a < b and b < c`, and a power has two operands.
    """

    operators: tuple[str, ...]
    operands: tuple[Node, ...]

    def children(self) -> tuple[Node, ...]:
        return self.operands


@record
class Conditional(Node):
    """`if condition then a else b`."""

    condition: Node
    then: Node
    otherwise: Node

    def children(self) -> tuple[Node, ...]:
        return (self.condition, self.then, self.otherwise)


@record
class Call(Node):
    """A function, an aggregate or a distribution, named in lower case."""

    function: str
    arguments: tuple[Node, ...]

    def children(self) -> tuple[Node, ...]:
        return self.arguments


@record
class Labelled(Node):
    """`mean 50`, as an argument of a distribution."""

    label: str
    value: Node

    def children(self) -> tuple[Node, ...]:
        return (self.value,)


@record
class ListOf(Node):
    """`[a, b, c]`."""

    items: tuple[Node, ...]

    def children(self) -> tuple[Node, ...]:
        return self.items


@record
class ColumnList(ListOf):
    """A table's `column` as the value of a parameter, with an item for each of its cells."""

    column: Node


@record
class Span(Node):
    """`low..high` as an index."""

    low: Node
    high: Node

    def children(self) -> tuple[Node, ...]:
        return (self.low, self.high)


@record
class Range(Span):
    """`index in low..high`."""

    index: str


@record
class Comprehension(Node):
    """`sum(body for i in a..b)`, and the same with `min` or `max`."""

    function: str
    body: Node
    loops: tuple[Range, ...]

    def children(self) -> tuple[Node, ...]:
        return (self.body, *self.loops)


@record
class Share(Node):
    """`target: amount`, a probability or a visit count; or `target as becomes: amount`."""

    target: Name
    amount: Node
    loops: tuple[Range, ...] = ()
    becomes: Name | None = None


@record
class Choice(Node):
    """The branches of a route, or the visits of a class."""

    shares: tuple[Share, ...]


@record
class Dispatch(Node):
    """`first(A, B)`: a routing policy, and the names or switches among which it picks."""

    policy: str
    targets: tuple[Node, ...]


@record
class Switch(Node):
    """`step as job_class`: a job changes class on the link that leads to this step."""

    step: Node
    job_class: Name


@record
class Path(Node):
    """`A -> B`, as one branch of a fork."""

    steps: tuple[Node, ...]

    def children(self) -> tuple[Node, ...]:
        return self.steps


@record
class Parallel(Node):
    """`fork(A -> B, C)`."""

    branches: tuple[Path, ...]

    def children(self) -> tuple[Node, ...]:
        return self.branches


@record
class Size(Node):
    """`size: chance`, for the groups of a source."""

    size: Node
    chance: Node
    loops: tuple[Range, ...] = ()


@record
class Sizes(Node):
    """`{ 1: 0.25, 2: 0.75 }`."""

    entries: tuple[Size, ...]


def decimal_places(value: Exact) -> int | None:
    """How many digits `value` has after the decimal point; None if they never end."""
    rest, twos, fives = value.denominator, 0, 0
    while rest % 2 == 0:
        rest, twos = rest // 2, twos + 1
    while rest % 5 == 0:
        rest, fives = rest // 5, fives + 1
    return max(twos, fives) if rest == 1 else None


def number(value: Exact) -> Node:
    """The node that the parser gives for `value` written out: `2.5`, `-2.5` or `-1 / 3`."""
    if max(abs(value.numerator), value.denominator) > 10**MAX_EXPONENT:
        # Its numerator or denominator would be past the limit on a written number.
        value = exact(float(bounded(value)))
    if decimal_places(value) is None:
        return Infix(("/",), (number(value.numerator), Literal(value.denominator)))
    return Literal(value) if value >= 0 else Prefix("neg", Literal(-value))


def infix(operator: str, first: Node, *rest: Node) -> Node:
    """`operator` between the operands, from left to right, as one flat node where possible."""
    if not rest:
        return first
    operators, level = (operator,) * len(rest), PRECEDENCE[operator]
    chains = operator != "^" and operator not in COMPARISONS
    if chains and isinstance(first, Infix) and PRECEDENCE[first.operators[0]] == level:
        return Infix(first.operators + operators, first.operands + rest, place=first.place)
    return Infix(operators, (first, *rest), place=first.place)


def with_unit(node: Node, unit: str) -> Node:
    """`node` in `unit`. That of a list goes to each element."""
    if isinstance(node, ListOf):
        return ListOf(tuple(with_unit(item, unit) for item in node.items), place=node.place)
    return WithUnit(node, unit, place=node.place)


def free_names(node: Node) -> Iterator[str]:
    """The names that `node` reads, without the indices that it binds itself."""
    bound = {loop.index for loop in node.loops} if isinstance(node, Comprehension) else ()
    if isinstance(node, Name):
        yield node.name
    for child in node.children():
        yield from (name for name in free_names(child) if name not in bound)
