"""The Lark transformer that builds statements and expressions from the rules of tq.lark."""

from __future__ import annotations

from collections.abc import Callable
from operator import itemgetter
from typing import Any

from lark import Transformer

from tqdsl.language.unit_spellings import unit_advice
from tqdsl.model.description import (
    Block,
    Blocking,
    MeasureDeclaration,
    Parameter,
    Route,
    RuleDeclaration,
    Setting,
    Statement,
    Table,
    Unit,
    Update,
    VariableDeclaration,
)
from tqdsl.model.limits import read_number
from tqdsl.model.resolution.diagnostics import mistake
from tqdsl.model.syntax import (
    Attribute,
    Call,
    Choice,
    Comprehension,
    Conditional,
    Dispatch,
    Infix,
    Labelled,
    ListOf,
    Literal,
    Name,
    Node,
    Parallel,
    Path,
    Prefix,
    Range,
    Share,
    Size,
    Sizes,
    Span,
    Switch,
    TableCell,
    Text,
    with_unit,
)
from tqdsl.model.units import SECONDS

Children = list[Any]


def _chain(children: Children) -> Node:
    """The node for alternating operands and operators. `a * b mod c` is `mod(a * b, c)`."""
    operators: list[str] = []
    operands, place = [children[0]], children[1].place
    for token, operand in zip(children[1::2], children[2::2], strict=True):
        if token.word == "mod":
            left = (
                Infix(tuple(operators), tuple(operands), place=place) if operators else operands[0]
            )
            operators, operands = [], [Call("mod", (left, operand), place=token.place)]
        else:
            operators.append(token.word)
            operands.append(operand)
    return Infix(tuple(operators), tuple(operands), place=place) if operators else operands[0]


def _declare(kind: Callable[..., Statement], head: Name, *fields: object) -> Statement:
    """A declaration with the name, the indices and the place of `head`."""
    return kind(head.name, *fields, indices=head.indices, place=head.place)


def _unquoted(text: str) -> str:
    return text[1:-1].replace('""', '"')


class TreeBuilder(Transformer[Any, Any]):
    """One method for each rule of grammar/tq.lark."""

    kind = family = quantity = choosing = assignment = for_class = route_step = itemgetter(0)
    disjunction = conjunction = comparison = sum = product = power = staticmethod(_chain)
    model = clause = loops = looped_name = branch_key = updates = staticmethod(tuple)
    batch_size, size_key = itemgetter(0), staticmethod(tuple)

    time_unit = itemgetter(0)

    def unit(self, children: Children) -> Statement:
        (name,) = children
        if name.word not in SECONDS:
            raise mistake(f"there is no unit '{name.text}'", unit_advice(name.text), name.place)
        return Unit(name.word, place=name.place)

    def with_unit(self, children: Children) -> Node:
        value, per, unit = children
        return with_unit(value, f"per {unit.word}" if per else unit.word)

    def parameter(self, children: Children) -> Statement:
        name, value = children
        return Parameter(name.text, value, place=name.place)

    def table_file(self, children: Children) -> Statement:
        name, file, *rest = children
        pairs = zip(rest[::2], rest[1::2], strict=True)
        options = tuple((key.word, _unquoted(value.text)) for key, value in pairs)
        return Table(name.text, data=_unquoted(file.text), options=options, place=file.place)

    def table_columns(self, children: Children) -> Statement:
        from tqdsl.language.tables.binding import written_table

        name, *columns = children
        return written_table(name, columns)

    def text(self, children: Children) -> Node:
        return Text(_unquoted(children[0].text), place=children[0].place)

    def label(self, children: Children) -> Setting:
        keyword, value = children
        return Setting("label", value, place=keyword.place)

    def variable(self, children: Children) -> Statement:
        return _declare(VariableDeclaration, *children)

    def measure(self, children: Children) -> Statement:
        return _declare(MeasureDeclaration, *children)

    def block(self, children: Children) -> Statement:
        kind, head, job_class, *settings = children
        return _declare(Block, head, kind.word, tuple(settings), job_class)

    def quantity_setting(self, children: Children) -> Setting:
        keyword, value, job_class, loops = children
        return Setting(keyword.word, value, job_class, loops, place=keyword.place)

    def word_setting(self, children: Children) -> Setting:
        keyword, word = children
        return Setting(keyword.word, Name(word.word, place=word.place), place=keyword.place)

    def prepare(self, children: Children) -> Setting:
        keyword, unit, value = children
        return Setting(f"prepare {unit.word if unit else 'mean'}", value, place=keyword.place)

    def uses(self, children: Children) -> Setting:
        work, keyword, resource = children
        return Setting(
            f"{work.word} uses" if work else "uses", resource, place=(work or keyword).place
        )

    def saturated(self, children: Children) -> Setting:
        keyword, job_class, loops = children
        return Setting("saturated", None, job_class, loops, place=keyword.place)

    def population(self, children: Children) -> Setting:
        keyword, count, station = children
        return Setting("population", count, at=station, place=keyword.place)

    def visits(self, children: Children) -> Setting:
        return Setting(children[0].word, Choice(tuple(children[1:])), place=children[0].place)

    def sizes(self, children: Children) -> Node:
        return Sizes(tuple(children), place=children[0].place)

    def size(self, children: Children) -> Node:
        return Size(*children, place=children[0].place)

    def fork(self, children: Children) -> Node:
        return Parallel(tuple(children[1:]), place=children[0].place)

    def path(self, children: Children) -> Node:
        return Path(tuple(children), place=children[0].place)

    def stations(self, children: Children) -> Setting:
        return Setting("stations", ListOf(tuple(children[1:])), place=children[0].place)

    def route(self, children: Children) -> Statement:
        keyword, *steps, job_class, loops = children
        return Route(tuple(steps), job_class, loops, place=keyword.place)

    def choice(self, children: Children) -> Node:
        return Choice(tuple(children), place=children[0].place)

    def share(self, children: Children) -> Node:
        target, amount, loops = children
        return Share(target, amount, loops, place=target.place)

    def switching_share(self, children: Children) -> Node:
        target, becomes, amount, loops = children
        return Share(target, amount, loops, becomes, place=target.place)

    def switch(self, children: Children) -> Node:
        return Switch(*children, place=children[0].place)

    def dispatch(self, children: Children) -> Node:
        return Dispatch(children[0].word, tuple(children[1:]), place=children[0].place)

    def blocking(self, children: Children) -> Statement:
        rule, path = children[1], children[3:]
        return Blocking(rule.word, tuple(path[:-1]), path[-1] if path else (), place=rule.place)

    def range(self, children: Children) -> Node:
        index, low, high = children
        return Range(low, high, index.text, place=index.place)

    def span(self, children: Children) -> Node:
        low, high = children
        return Span(low, high, place=low.place or high.place)

    def rule(self, children: Children) -> Statement:
        head, *clauses = children
        updates = [update for keyword, rest in clauses if keyword.word == "do" for update in rest]
        given: dict[str, Any] = {}
        for keyword, value in clauses:
            if keyword.word in given:
                mend = "Join them with 'and'." if keyword.word == "when" else "Keep one of them."
                raise mistake(f"{head.name} has '{keyword.word}' twice", mend, keyword.place)
            if keyword.word != "do":
                given[keyword.word] = value
        words = ("when", "rate", "weight", "priority", "after", "on", "move")
        guard, rate, *rest = map(given.get, words)
        return _declare(RuleDeclaration, head, guard, rate, tuple(updates), *rest)

    def event_clause(self, children: Children) -> tuple[Any, ...]:
        keyword, event, station = children
        return keyword, (event.word, station)

    def move_clause(self, children: Children) -> tuple[Any, ...]:
        return children[0], tuple(children[1:])

    def update(self, children: Children) -> Update:
        target, operator, value, loops = children
        if isinstance(target, Attribute | TableCell):
            mend = "A rule updates variables only. Jobs move along the routes."
            raise mistake("a rule cannot change a station", mend, target.place)
        return Update(target, operator.text, value, loops)

    def conditional(self, children: Children) -> Node:
        return Conditional(*children[1:], place=children[0].place)

    def signed(self, children: Children) -> Any:
        sign, operand = children
        if sign.text == "+":
            return operand
        return Prefix("neg" if sign.text == "-" else "not", operand, place=sign.place)

    negation = signed

    def literal(self, children: Children) -> Node:
        place = children[0].place
        return Literal(read_number(children[0].text, place), place=place)

    def call(self, children: Children) -> Node:
        return Call(children[0].word, tuple(children[1:]), place=children[0].place)

    def labelled(self, children: Children) -> Node:
        label, value = children
        return Labelled(label.word, value, place=label.place)

    def comprehension(self, children: Children) -> Node:
        function, body, *loops = children
        return Comprehension(function.word, body, tuple(loops), place=function.place)

    def list_of(self, children: Children) -> Node:
        return ListOf(tuple(children), place=children[0].place)

    def name(self, children: Children) -> Node:
        return Name(children[0].text, tuple(children[1:]), place=children[0].place)

    declared = name

    def attribute(self, children: Children) -> Node:
        owner, what, index = children
        if index is None or isinstance(index, Name):
            return Attribute(owner, what.word, index, place=owner.place)
        return TableCell(owner, what.word, index, place=owner.place)
