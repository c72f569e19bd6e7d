"""Dimensional analysis: the power of time in each expression, and the mistakes that it shows.

A bare number is in the model's unit, so it fits anywhere, and in a product it is a plain factor.
Only a unit that is written can therefore make a mistake.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import fields, is_dataclass
from fractions import Fraction
from typing import Any, NamedTuple

from tqdsl.errors import Finding, ModelError, Place
from tqdsl.model.description import (
    Block,
    MeasureDeclaration,
    Model,
    Parameter,
    RuleDeclaration,
    Statement,
    Table,
    VariableDeclaration,
)
from tqdsl.model.expressions.operators import COMPARISONS, Exact, exact
from tqdsl.model.expressions.tree import OVER_STATES
from tqdsl.model.graph_search import topological_order
from tqdsl.model.resolution.translation import DISTRIBUTION_NAMES, FUNCTIONS, MEASURE_FUNCTIONS
from tqdsl.model.syntax import (
    Attribute,
    Call,
    Comprehension,
    Conditional,
    Infix,
    Labelled,
    ListOf,
    Literal,
    Name,
    Node,
    Prefix,
    Range,
    TableCell,
    WithUnit,
    free_names,
)
from tqdsl.model.units import PLAIN, RATE, TIME, noun, power_of, spelled, time_unit

FIGURE_POWERS = {
    **dict.fromkeys(("throughput", "lost", "abandoned", "max_arrival_rate"), RATE),
    **dict.fromkeys(("response_time", "wait"), TIME),
}
# What each setting and each clause of a rule takes. All others take plain numbers.
_TAKES = {
    **dict.fromkeys(("rate", "prepare rate"), RATE),
    **dict.fromkeys(("mean", "service", "arrivals", "prepare mean", "after"), TIME),
    **dict.fromkeys(("mttf", "mttr", "patience", "startup", "setup"), TIME),
}
# The one argument that is no time, in the distributions that have one without a label.
_PLAIN_ARGUMENT = {"erlang": 0, "hyperexponential": 0, "coxian": 1, "fit": 1}
_KEEP_DIMENSION = ("min", "max", "sum", "abs", "floor", "ceil", "mod")
_OF_FIRST = ("mean", "mean_at", "mean_next", "from_here", "total", "total_until", *OVER_STATES)
# The power of time that each function of a measure adds to that of its argument.
_ADDED = {"throughput": RATE} | dict.fromkeys(
    ("total", "total_until", "time_to", "percentile"), TIME
)


class Dimension(NamedTuple):
    """A `power` of time, or None if it cannot be told.

    It `is_written` if a unit in the text has a part in it, and `has_bare` if a bare number has.
    """

    power: Exact | None = PLAIN
    is_written: bool = False
    has_bare: bool = False

    @property
    def fits_all(self) -> bool:
        return self.power == PLAIN and (self.has_bare or not self.is_written)


_BARE, _UNKNOWN = Dimension(has_bare=True), Dimension(None)


def parts_of(part: Any) -> Iterator[Any]:
    """The statements, settings and nodes directly within `part`."""
    for field in fields(part):
        value = getattr(part, field.name) if field.compare else None
        yield from filter(is_dataclass, value if isinstance(value, tuple) else [value])


def _within(part: Any) -> Iterator[Any]:
    yield part
    for inner in () if isinstance(part, Table) else parts_of(part):
        yield from _within(inner)


def written_units(model: Model) -> tuple[str, ...]:
    """The unit of the model, and then the others that it and its tables name."""
    if model.unit is None:
        return ()
    units = {part.unit for s in model.statements for part in _within(s) if type(part) is WithUnit}
    units |= {column.unit for table in model.statements_of(Table) for column in table.columns}
    return tuple(dict.fromkeys([model.unit, *sorted(time_unit(unit) for unit in units if unit)]))


class Dimensions:
    """The dimensions in one model, and its `findings`.

    A bare parameter or column that stands as a time or a rate is taken for one. With `summed`, each
    long-run mean stands for its total over a span of time.
    """

    def __init__(self, model: Model, summed: bool = False) -> None:
        self._model, self._summed = model, TIME if summed else PLAIN
        self._tables = {table.name: table for table in model.statements_of(Table)}
        self._variables = {variable.name for variable in model.statements_of(VariableDeclaration)}
        self._parameters = {p.name: p.value for p in model.statements_of(Parameter)}
        self._named: dict[tuple[str, tuple[Node, ...]], Dimension] = {}
        self._uses: dict[str, set[Exact | None]] = defaultdict(set)
        self._inferred: dict[str, Dimension] = {}
        self._indices: set[str] = set()
        self._place: Place | None = None
        self._found: list[Finding] = []
        self._doubts: dict[str, Finding] = {}
        as_written = self._survey()
        for name, uses in self._uses.items():
            powers = uses - {None}
            power = powers.pop() if len(powers) == 1 else None
            self._inferred[name] = _BARE if power == PLAIN else Dimension(power)
        # What the uses of bare parameters suggest can excuse a mistake, but never make one.
        remaining = {finding.place for finding in self._survey()}
        self.findings = [finding for finding in as_written if finding.place in remaining]
        self.findings += self._doubts.values()

    def power(self, node: Node) -> Exact | None:
        """The power of time in a question about the model. Raises ModelError if units clash."""
        self._found, self._indices, self._place = [], set(), node.place
        dimension = self._of(node)
        if self._found:
            raise ModelError(*self._found)
        return dimension.power

    def _survey(self) -> list[Finding]:
        self._found, self._named = [], {}
        named: dict[str, list[Parameter | MeasureDeclaration]] = defaultdict(list)
        for statement in self._model.statements:
            if isinstance(statement, Parameter | MeasureDeclaration):
                named[statement.name].append(statement)
        needs = {
            name: [x for d in declared for x in free_names(d.value) if x in named and x != name]
            for name, declared in named.items()
        }
        for name in topological_order(needs)[0]:
            self._define(name, named[name])
        for statement in self._model.statements:
            if not isinstance(statement, Parameter | MeasureDeclaration | Table):
                self._check(statement)
        return self._found

    def _enter(self, statement: Statement) -> None:
        self._place = statement.place
        self._indices = {part.index for part in _within(statement) if isinstance(part, Range)}

    def _define(self, name: str, declared: Sequence[Parameter | MeasureDeclaration]) -> None:
        members: dict[tuple[Node, ...], Dimension] = {}
        for declaration in declared:
            self._enter(declaration)
            members |= self._elements(declaration.value, declaration.indices)
        if all(member.fits_all for member in members.values()) and name in self._inferred:
            members = {(): self._inferred[name]}
        self._named |= {(name, indices): member for indices, member in members.items()}
        self._named[name, ()] = self._common(members.values(), None)

    def _elements(self, node: Node, path: tuple[Node, ...]) -> dict[tuple[Node, ...], Dimension]:
        if not isinstance(node, ListOf):
            return {path: self._of(node)}
        items = (self._elements(x, (*path, Literal(k))) for k, x in enumerate(node.items, 1))
        return {indices: member for item in items for indices, member in item.items()}

    def _check(self, statement: Statement) -> None:
        self._enter(statement)
        if isinstance(statement, Block):
            for setting in statement.settings:
                self._place = setting.place or statement.place
                if setting.value and setting.keyword != "label":
                    wanted = _TAKES.get(setting.keyword, PLAIN)
                    self._expect(setting.value, wanted, f"'{setting.keyword}'")
            return
        checked: list[Node | None] = []
        if isinstance(statement, RuleDeclaration):
            checked = [statement.rate, statement.after, statement.weight]
            for keyword, node in zip(("rate", "after"), checked, strict=False):
                if node:
                    self._expect(node, _TAKES[keyword], f"'{keyword}'")
            if statement.weight:
                self._of(statement.weight)
        self._plain(part for part in parts_of(statement) if not any(part is x for x in checked))

    def _plain(self, parts: Iterable[Any]) -> None:
        for part in parts:
            if isinstance(part, Node):
                self._expect(part, PLAIN, "this place")
            else:
                self._plain(parts_of(part))

    def _note(self, cause: str, mend: str, node: Node) -> None:
        self._found.append(Finding(cause, mend, node.place or self._place))

    def _expect(self, node: Node, wanted: int, taker: str) -> Dimension:
        found = self._of(node)
        if found.fits_all and wanted != PLAIN:
            self._infer(node, wanted)
        elif found.fits_all and isinstance(node, Name) and node.name not in self._indices:
            self._uses[node.name].add(PLAIN)
        elif found.is_written and not found.fits_all and found.power not in (None, wanted):
            assert found.power is not None
            what = f"{node.name} is" if isinstance(node, Name) else "this is"
            cause = f"{taker} takes {noun(wanted)}, but {what} {noun(found.power)}"
            self._note(cause, _mend(node, wanted, found.power, taker), node)
        return found

    def _infer(self, node: Node, power: int | None) -> None:
        """Note that the bare `node` has this power. None is for a share in it that is not known."""
        match node:
            case Name() if node.name in self._parameters and node.name not in self._indices:
                if power not in self._uses[node.name] and (node.name, ()) in self._named:
                    self._uses[node.name].add(power)
                    self._infer(self._parameters[node.name], power)
            case Attribute() | TableCell() if node.owner.name in self._tables:
                self._uses[f"{node.owner.name}.{node.what}"].add(power)
                if power:
                    self._check_header(node, power)
            case Infix() if node.operators[0] in "*/":
                signed = zip(("*", *node.operators), node.operands, strict=True)
                factors = [(sign, x) for sign, x in signed if not self._is_count(x)]
                for sign, part in factors:
                    own = power if power and len(factors) == 1 else None
                    self._infer(part, own and (own if sign == "*" else -own))
            case Conditional():
                self._infer(node.then, power)
                self._infer(node.otherwise, power)
            case Call("schedule", (values, *_)):
                self._infer(values, power)
            case ListOf() | Infix(("+" | "-", *_)) | Call("min" | "max" | "sum"):
                for part in node.children():
                    self._infer(part, power)

    def _check_header(self, node: Attribute | TableCell, power: int) -> None:
        """A column whose header may name another unit is not taken to be in the model's."""
        column = self._tables[node.owner.name].column(node.what)
        if not column or column.unit or column.doubt in ("", self._model.unit):
            return
        name, where = f"{node.owner.name}.{node.what}", column.origin
        cause = (
            f"{where.source}, column {where.column} is read as {noun(power)}, "
            f"and '{column.doubt}' leaves its unit in doubt"
        )
        unit = spelled("min", power)
        mend = f"Write the unit after it, as in {name}[1] {unit}, or end the header in ({unit})."
        self._doubts.setdefault(name, Finding(cause, mend, node.place or self._place))

    def _is_count(self, node: Node) -> bool:
        if isinstance(node, Attribute):
            return node.owner.name not in self._tables
        if isinstance(node, Name):
            return node.name in self._variables or node.name in self._indices
        match node:
            case Infix(("+" | "-", *_)) | Call("min" | "max"):
                return any(self._is_count(x) and x != Literal(1) for x in node.children())
        return node == Literal(1)

    def _of(self, node: Node) -> Dimension:
        match node:
            case Literal():
                return _BARE
            case WithUnit():
                return self._with_unit(node)
            case Name():
                return self._name(node)
            case Attribute() | TableCell():
                return self._attribute(node)
            case Prefix("neg"):
                return self._of(node.operand)
            case Infix():
                return self._infix(node)
            case Conditional():
                self._of(node.condition)
                return self._common(map(self._of, (node.then, node.otherwise)), node)
            case ListOf():
                return self._common(map(self._of, node.items), node)
            case Comprehension():
                self._plain(node.loops)
                return self._of(node.body)
            case Call():
                return self._call(node)
        self._plain(parts_of(node))
        return _BARE

    def _with_unit(self, node: WithUnit) -> Dimension:
        inner = self._of(node.value)
        is_column = isinstance(node.value, Attribute | TableCell)
        if inner.is_written and inner.power and not is_column:
            what = node.value.name if isinstance(node.value, Name) else "this"
            mend = f"Remove the '{node.unit}' here, or give {what} as a bare number."
            self._note(f"{what} has a unit already", mend, node)
        return Dimension(power_of(node.unit), is_written=True)

    def _name(self, node: Name) -> Dimension:
        self._plain(node.indices)
        if node.name in self._indices or node.name in self._variables:
            return _BARE
        own = self._named.get((node.name, node.indices)) or self._named.get((node.name, ()))
        if own is None and node.name.casefold() in (*FIGURE_POWERS, "jobs"):
            return self._figure(node.name.casefold())
        return own or _BARE

    def _attribute(self, node: Attribute | TableCell) -> Dimension:
        if node.owner.name not in self._tables:
            return self._figure(node.what)
        column = self._tables[node.owner.name].column(node.what)
        if column and column.unit:
            return Dimension(power_of(column.unit), is_written=True)
        return self._inferred.get(f"{node.owner.name}.{node.what}", _BARE)

    def _figure(self, what: str) -> Dimension:
        power = FIGURE_POWERS.get(what, PLAIN)
        # A job's mean time is a quotient of two means, which summing leaves as it is.
        return Dimension(power if power == TIME else power + self._summed, has_bare=not power)

    def _common(self, terms: Iterable[Dimension], node: Node | None) -> Dimension:
        """The dimension of terms that are added or compared. With a `node`, a clash is noted."""
        firm = [term for term in terms if not term.fits_all]
        powers = list(dict.fromkeys(term.power for term in firm))
        is_written = any(term.is_written for term in firm)
        if len(powers) <= 1:
            return (
                Dimension(powers[0], is_written, any(t.has_bare for t in firm)) if firm else _BARE
            )
        # A bare factor on a figure may be a price, whose unit evens the terms out.
        sure = [t.power for t in firm if t.power is not None and (t.is_written or not t.has_bare)]
        if node and is_written and len(clash := list(dict.fromkeys(sure))) > 1:
            cause = f"this mixes {noun(clash[0])} with {noun(clash[1])}"
            self._note(cause, "A time is written as 52 s, and a rate as 30 per h.", node)
        return _UNKNOWN

    def _infix(self, node: Infix) -> Dimension:
        first, parts = node.operators[0], [self._of(operand) for operand in node.operands]
        if first in "+-":
            return self._common(parts, node)
        if first in COMPARISONS:
            self._common(parts, node)
        elif first == "^":
            self._expect(node.operands[1], PLAIN, "an exponent")
            return _raised(parts[0], _written_number(node.operands[1]))
        elif first in "*/":
            return self._product(node, parts)
        return _BARE

    def _product(self, node: Infix, parts: Sequence[Dimension]) -> Dimension:
        powers = [part.power for part in parts if part.power is not None]
        if len(powers) < len(parts):
            return _UNKNOWN
        signs = ("*", *node.operators)
        power = sum(own if sign == "*" else -own for sign, own in zip(signs, powers, strict=True))
        is_written = any(part.is_written for part in parts)
        divisors = (x for sign, x in zip(signs, node.operands, strict=True) if sign == "/")
        # In `lost / 0.5` the divisor may be the rate of arrivals as well as a plain number.
        if power and not is_written and any(map(self._is_bare_constant, divisors)):
            return _UNKNOWN
        return Dimension(power, is_written, any(part.has_bare for part in parts))

    def _is_bare_constant(self, node: Node) -> bool:
        """Whether `node` is a number of which neither a unit nor a use tells the dimension."""
        if isinstance(node, Name):
            is_free = node.name in self._parameters and node.name not in self._inferred
            return is_free and node.name not in self._indices and self._of(node).fits_all
        if isinstance(node, Infix):
            return all(map(self._is_bare_constant, node.operands))
        return isinstance(node, Literal)

    def _call(self, node: Call) -> Dimension:
        function, arguments = node.function, node.arguments
        if function in DISTRIBUTION_NAMES:
            for position, argument in enumerate(arguments):
                label = argument.label if isinstance(argument, Labelled) else ""
                is_plain = label == "cv" or position == _PLAIN_ARGUMENT.get(function)
                taker = f"'{label}'" if label else f"argument {position + 1} of {function}"
                value = argument.value if isinstance(argument, Labelled) else argument
                self._expect(value, PLAIN if is_plain else TIME, taker)
            return Dimension(TIME)
        if function in MEASURE_FUNCTIONS:
            return self._aggregate(node)
        if function in _KEEP_DIMENSION:
            return self._common(map(self._of, arguments), node)
        if function == "sqrt" and arguments:
            return _raised(self._of(arguments[0]), Fraction(1, 2))
        if function == "schedule" and len(arguments) == 2:
            self._expect(arguments[1], TIME, "the length in a schedule")
            return self._of(arguments[0])
        if function not in FUNCTIONS:
            return _BARE
        found = [self._expect(argument, PLAIN, function) for argument in arguments]
        return _BARE if all(argument.power == PLAIN for argument in found) else _UNKNOWN

    def _aggregate(self, node: Call) -> Dimension:
        function, first = node.function, _BARE
        forms = (form.split(", ") for form in MEASURE_FUNCTIONS[function])
        roles = next((form for form in forms if len(form) == len(node.arguments)), [])
        summed, self._summed = self._summed, PLAIN
        for role, argument in zip(roles, node.arguments, strict=False):
            if role in ("s", "t", "p"):
                self._expect(argument, PLAIN if role == "p" else TIME, f"the {role} of {function}")
            elif role in ("E", "M") and function in _OF_FIRST:
                first = self._of(argument)
            elif function != "throughput":
                self._of(argument)
        self._summed = summed
        if first.power is None:
            return first
        added = _ADDED.get(function, PLAIN) + summed * (function in ("mean", "prob", "throughput"))
        return Dimension(first.power + added, first.is_written, first.has_bare and not added)


def check_units(model: Model, question: Node) -> None:
    """Raises ModelError if units clash in a question about `model`."""
    if model.unit:
        Dimensions(model).power(question)


def _raised(base: Dimension, exponent: Exact | None) -> Dimension:
    if base.power == PLAIN:
        return base
    if base.power is None or exponent is None:
        return _UNKNOWN
    return base._replace(power=exact(base.power * exponent))


def _written_number(node: Node) -> Exact | None:
    match node:
        case Literal():
            return node.value
        case Prefix("neg", Literal(value)):
            return -value
        case Infix(("/",), (Literal(above), Literal(below))) if below:
            return Fraction(above, below)
    return None


def _mend(node: Node, wanted: int, found: Exact, taker: str) -> str:
    match node:
        case Infix(("/",), (Literal() as above, WithUnit(Literal() as below, unit))) if wanted:
            fraction = f"({float(above.value):g}/{float(below.value):g}) {unit}"
            if power_of(unit) == wanted:
                return f"A unit belongs to the number before it. For a fraction, write {fraction}."
    if wanted == PLAIN:
        return (
            "Leave the unit out, or give a unit to each time and rate in it, so that they cancel."
        )
    example = "52 s" if wanted == TIME else "30 per h"
    other = {"'rate'": ", or 'mean' for a time", "'mean'": ", or 'rate' for a rate"}.get(taker, "")
    if found == -wanted:
        return f"Write {noun(wanted)} such as {example}, or 1 / (...) around this{other}."
    return f"Write {noun(wanted)} such as {example}, and give each time and rate in it its unit."
