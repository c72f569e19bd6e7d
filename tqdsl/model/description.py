"""A model as it is written: its statements, with families and parameters unexpanded."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

from tqdsl._late_binding import call_upward, shown
from tqdsl._records import record
from tqdsl.errors import Place, UsageError
from tqdsl.model.features import STATION_FEATURES
from tqdsl.model.network import Network
from tqdsl.model.overrides import overridden
from tqdsl.model.resources import USES
from tqdsl.model.syntax import Name, Node, Range
from tqdsl.model.tables import Column

ARRIVAL_SETTINGS = ("rate", "mean", "arrivals", "saturated")
# What each kind of block may set, in the order in which it is written out.
SETTINGS = {
    "source": ("label", *ARRIVAL_SETTINGS, "batch"),
    "station": (
        "label",
        *("rate", "mean", "service", "servers", "capacity", "buffer", "discipline", "priority"),
        *(keyword for feature in STATION_FEATURES for keyword in feature.keywords),
        *USES,
        "start",
    ),
    "queue": ("label", "capacity", "buffer", "discipline", "priority", "patience", "start"),
    "sink": ("label",),
    "resource": ("label", "units"),
    "class": ("label", "population", "visits", "priority"),
    "limit": ("capacity", "stations"),
}
_KINDS = (
    "param",
    "resource",
    "source",
    "station",
    "sink",
    "limit",
    "class",
    "route",
    "blocking",
    "var",
    "rule",
)
_RANK = {kind: rank for rank, kind in enumerate(("unit", "table", *_KINDS, "measure"))}


@record
class Statement:
    """The base of all statements. `kind` is the keyword that one begins with."""

    place: Place | None = field(default=None, compare=False, repr=False, kw_only=True)

    @property
    def kind(self) -> str:
        return _KEYWORDS[type(self)]


@record
class Unit(Statement):
    """`unit min`: the unit of time of all bare numbers and all results."""

    name: str


@record
class Declaration(Statement):
    """A statement that gives a name. With `indices` it declares members of a family."""

    name: str
    indices: tuple[Node, ...] = field(default=(), kw_only=True)


@record
class Parameter(Declaration):
    """`param name = value`.

    One that `is_open` has no value of its own, and may only stay a symbol. Its `value` stands in.
    """

    value: Node
    is_open: bool = field(default=False, repr=False, kw_only=True)


@record
class Table(Declaration):
    """`table name = "file"`. It has no `columns` until its `data` is read, with those `options`.

    Once it `is_bound`, it has them, and each parameter that is one of its columns is a list.
    """

    columns: tuple[Column, ...] = ()
    data: object = field(default=None, compare=False, repr=False)
    options: tuple[tuple[str, str], ...] = field(default=(), compare=False)
    is_bound: bool = field(default=False, compare=False, repr=False)

    @property
    def rows(self) -> int:
        return len(self.columns[0].cells)

    @property
    def source(self) -> str:
        """What messages call it: its file and sheet, if it had any."""
        return self.columns[0].origin.source

    def column(self, name: str) -> Column | None:
        return next((column for column in self.columns if column.name == name), None)


@record
class Setting:
    """One entry of a block, such as `rate 2 for T`. `at` is a population's station."""

    keyword: str
    value: Node | None = None
    job_class: Name | None = None
    loops: tuple[Range, ...] = ()
    at: Name | None = None
    place: Place | None = field(default=None, compare=False, repr=False)


@record
class Block(Declaration):
    """A source, station, queue, sink, resource, class or limit, as `keyword` says."""

    keyword: str
    settings: tuple[Setting, ...] = ()
    job_class: Name | None = None

    def __post_init__(self) -> None:
        order = SETTINGS[self.keyword]
        settings = sorted(
            self.settings, key=lambda s: order.index(s.keyword) if s.keyword in order else -1
        )
        object.__setattr__(self, "settings", tuple(settings))

    @property
    def kind(self) -> str:
        """A queue is a station without servers, and is named wherever a station can be."""
        return "station" if self.keyword == "queue" else self.keyword


@record
class Route(Statement):
    """`route S -> A -> { B: p, exit: 1 - p }`."""

    steps: tuple[Node, ...]
    job_class: Name | None = None
    loops: tuple[Range, ...] = ()


@record
class Blocking(Statement):
    """`blocking rule` for the model, or for the links along `path`."""

    rule: str
    path: tuple[Name, ...] = ()
    loops: tuple[Range, ...] = ()


@record
class VariableDeclaration(Declaration):
    """`var name in low..high = start`."""

    low: Node
    high: Node
    start: Node | None = None


@record
class Update:
    """`target = value`; the operator may also be `+=` or `-=`."""

    target: Name
    operator: str
    value: Node
    loops: tuple[Range, ...] = ()


@record
class RuleDeclaration(Declaration):
    """A rule is timed by a `rate` or `after`, instant by a `weight`, or fires `on` an event."""

    guard: Node | None = None
    rate: Node | None = None
    updates: tuple[Update, ...] = ()
    weight: Node | None = None
    priority: Node | None = None
    after: Node | None = None
    # An event's word and its station; and the two ends of a move.
    on: tuple[str, Name] | None = None
    move: tuple[Name, Name] | None = None


@record
class MeasureDeclaration(Declaration):
    """`measure name = value`."""

    value: Node


_KEYWORDS: dict[type[Statement], str] = {
    Unit: "unit",
    Parameter: "param",
    Table: "table",
    Route: "route",
    Blocking: "blocking",
    VariableDeclaration: "var",
    RuleDeclaration: "rule",
    MeasureDeclaration: "measure",
}
_Kind = TypeVar("_Kind", bound=Statement)


@dataclass(frozen=True, repr=False)
class Model:
    """An immutable description of a queueing network or a Markov chain.

    `tqdsl.load`, `tqdsl.parse` and `Builder.build` make one. Two models are equal if their
    statements are. A model can be hashed and pickled, and a notebook draws it.

    Attributes
    ----------
    statements : tuple of Statement
        The statements, with families and parameters unexpanded. They are sorted by kind, and
        within a kind keep the order given.
    text : str or None
        The text that the model was read from, if any. `with_parameters` does not change it;
        `tqdsl.dumps` writes the model as it is.
    file : str or None
        The name of the file that the model was read from, if any.

    Examples
    --------
    >>> import tqdsl
    >>> model = tqdsl.parse(
    ...     "source S { rate 1 }; station A { rate 2; capacity 2 }; route S -> A -> exit"
    ... )
    >>> [statement.kind for statement in model.statements]
    ['source', 'station', 'route']
    >>> tqdsl.parse(tqdsl.dumps(model)) == model
    True
    """

    statements: tuple[Statement, ...] = ()
    text: str | None = field(default=None, compare=False)
    file: str | None = field(default=None, compare=False)
    # Kept by `resolve`: for a set of fixed parameters, the network and all that it pins.
    _resolved: dict[frozenset[str], tuple[Network, frozenset[str]]] = field(
        default_factory=dict, compare=False, init=False
    )

    def __post_init__(self) -> None:
        ordered = sorted(self.statements, key=lambda statement: _RANK[statement.kind])
        object.__setattr__(self, "statements", tuple(ordered))

    def __reduce__(self) -> tuple[Any, ...]:
        return Model, (self.statements, self.text, self.file)

    def __repr__(self) -> str:
        origin = f" from {self.file}" if self.file else ""
        return f"<Model of {len(self.statements)} statements{origin}>"

    def _repr_html_(self) -> str:
        return shown("html.notebook", "model_html", self)

    @property
    def unit(self) -> str | None:
        """The model's unit of time, such as ``"min"``; None without a ``unit`` statement."""
        first = self.statements[0] if self.statements else None
        return first.name if isinstance(first, Unit) else None

    def statements_of(self, kind: type[_Kind]) -> list[_Kind]:
        """The statements of one type.

        Parameters
        ----------
        kind : type
            A subclass of `Statement`.

        Returns
        -------
        list
            Its instances among `statements`, in order.
        """
        return [statement for statement in self.statements if isinstance(statement, kind)]

    def with_parameters(self, values: Mapping[str, object]) -> Model:
        """A copy of the model with other values for some parameters.

        Parameters
        ----------
        values : mapping
            The new values by name, such as ``"mu"``, or ``"sizes[2]"`` for an element of a list.
            A value is a number, a list, or text such as ``"1/3"``, ``"12 min"`` or
            ``"[4, 2, 4]"``. A float is read as its decimal, so 0.1 is exactly a tenth. The name of
            a table takes another file, a data frame, or a mapping from headers to columns.

        Returns
        -------
        Model
            The new model. It is checked when it is first used.

        Raises
        ------
        UsageError
            If a name is no parameter of the model, or a value does not fit it.

        Examples
        --------
        >>> import tqdsl
        >>> model = tqdsl.parse("param top = 1; var x in 0..top; rule up { rate 1; do x = top }")
        >>> tqdsl.build_chain(model.with_parameters({"top": 5})).states
        [(x=0), (x=5)]
        """
        tables = self.statements_of(Table)
        given = {table.name: values[table.name] for table in tables if table.name in values}
        if given or not all(table.is_bound for table in tables):
            read: Model = call_upward("language.tables.binding", "with_tables", (self, given))
            return read.with_parameters({k: v for k, v in values.items() if k not in given})
        if not values:
            return self
        parameters = self.statements_of(Parameter)
        changed = overridden({p.name: p.value for p in parameters}, values, self.unit)
        statements = tuple(
            replace(s, value=changed[s.name], is_open=False)
            if isinstance(s, Parameter) and s.name in changed
            else s
            for s in self.statements
        )
        return Model(statements, self.text, self.file)


def open_parameters(model: Model) -> set[str]:
    return {parameter.name for parameter in model.statements_of(Parameter) if parameter.is_open}


def checked_model(model: object) -> Model:
    """Raises UsageError for anything but a model, such as the path of one."""
    if not isinstance(model, Model):
        raise UsageError(
            f"a model is needed, not {type(model).__name__}. "
            "Make one with tqdsl.load(path), tqdsl.parse(text) or a Builder's build()."
        )
    return model
