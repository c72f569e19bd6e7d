"""The abstract syntax tree of a PRISM program and its properties.

Expressions are the nodes of `model.syntax`, with some more for properties and processes.
"""

from __future__ import annotations

from dataclasses import dataclass

from tqdsl._records import record
from tqdsl.errors import Place
from tqdsl.model.syntax import Name, Node


@record
class Quoted(Node):
    """A name in quotes: a label, a reward structure or another property."""

    name: str


@record
class Window:
    """The time bound of a path formula. `first` is 0 by default, and `last` infinite."""

    first: Node | None = None
    last: Node | None = None


@record
class Temporal(Node):
    """A path formula, whose `operator` is X, F, G, U, W or R."""

    operator: str
    operands: tuple[Node, ...]
    window: Window = Window()

    def children(self) -> tuple[Node, ...]:
        return self.operands


@record
class Accumulation(Node):
    """What R asks of its rewards, if not their total along a path: `kind` is S, I or C."""

    kind: str
    time: Node | None = None


@record
class Query(Node):
    """`P=? [ body ]`, or the same with the `operator` S, R or T; or `E [ body ]` or `A [ body ]`.

    `threshold` is the comparison that stands in place of `=?`.
    """

    operator: str
    body: Node
    rewards: Node | None = None
    threshold: tuple[str, Node] | None = None

    def children(self) -> tuple[Node, ...]:
        return (self.body,)


@record
class Parallel(Node):
    """Two processes that synchronise on `actions`, or on all that they share if that is None."""

    left: Node
    right: Node
    actions: tuple[Name, ...] | None

    def children(self) -> tuple[Node, ...]:
        return (self.left, self.right)


@record
class Relabelled(Node):
    """A process with new names for some actions. A hidden action has the new name ""."""

    process: Node
    names: tuple[tuple[Name, Name], ...]

    def children(self) -> tuple[Node, ...]:
        return (self.process,)


@record
class System:
    """`system ... endsystem`. In `process`, a Name is a module and a Quoted is another system."""

    name: Quoted
    process: Node


@record
class ModelType:
    place: Place


@record
class InitialStates:
    condition: Node


@record
class Constant:
    """`type` is "int", "double", "bool", or "" where none is given."""

    name: Name
    type: str
    value: Node | None


@dataclass(frozen=True)
class Formula:
    name: Name
    value: Node


@record
class Label:
    name: Quoted
    value: Node


@record
class StateVariable:
    """A boolean has no `bounds`, and an unbounded int has none in them."""

    name: Name
    bounds: tuple[Node, ...] | None
    start: Node | None


@record
class Branch:
    rate: Node | None
    assignments: tuple[tuple[Name, Node], ...]


@record
class Command:
    """`action` has the name "" where the brackets are empty."""

    action: Name
    guard: Node
    branches: tuple[Branch, ...]


@record
class Module:
    name: Name
    variables: tuple[StateVariable, ...]
    commands: tuple[Command, ...]


@record
class RenamedModule:
    name: Name
    base: Name
    renamings: tuple[tuple[Name, Name], ...]


@record
class Reward:
    """A state reward, earned for each unit of time, or with an `action` a transition reward."""

    action: Name | None
    guard: Node
    value: Node


@record
class Rewards:
    name: Quoted
    items: tuple[Reward, ...]


@record
class Property:
    name: Quoted | None
    value: Node
