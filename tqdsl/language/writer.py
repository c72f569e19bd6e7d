"""Writing a model as .tq text."""

from __future__ import annotations

import itertools
import json
from collections.abc import Iterable, Sequence
from decimal import Decimal

from tqdsl.model.description import (
    Block,
    Blocking,
    Declaration,
    MeasureDeclaration,
    Model,
    Parameter,
    Route,
    RuleDeclaration,
    Setting,
    Statement,
    Table,
    Unit,
    Update,
    VariableDeclaration,
    checked_model,
)
from tqdsl.model.expressions.operators import Exact
from tqdsl.model.source_text import clean
from tqdsl.model.syntax import (
    PRECEDENCE,
    Attribute,
    Call,
    Choice,
    ColumnList,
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
    WithUnit,
    decimal_places,
    number,
)
from tqdsl.model.tables import Column, Value

_WIDTH = 100
# The precedence of a number, a name or a call, which never needs parentheses.
_ATOM = max(PRECEDENCE.values()) + 1
# Each of these kinds of statement shares a paragraph with another kind.
_PARAGRAPH = {
    "station": "source",
    "sink": "source",
    "limit": "source",
    "resource": "source",
    "blocking": "route",
}


def dumps(model: Model) -> str:
    """Write a model as text in the .tq language.

    The text is canonical: statements are ordered by kind, and comments and layout are not kept.
    A table is written with its values, so the text needs no other file.

    Parameters
    ----------
    model : Model
        A model from `load`, `parse`, `import_prism` or a `Builder`.

    Returns
    -------
    str
        Text that `parse` reads as a model equal to `model`.

    Raises
    ------
    UsageError
        If `model` is not a `Model`.

    Examples
    --------
    >>> import tqdsl
    >>> model = tqdsl.parse("route S->A->exit; source S {rate 1}; station A {rate 2}  # M/M/1")
    >>> print(tqdsl.dumps(model), end="")
    source S { rate 1 }
    station A { rate 2 }
    <BLANKLINE>
    route S -> A -> exit
    """
    statements = checked_model(model).statements
    paragraphs = itertools.groupby(statements, lambda s: _PARAGRAPH.get(s.kind, s.kind))
    return "\n".join(
        "".join(f"{_statement(statement)}\n" for statement in statements)
        for _, statements in paragraphs
    )


def _statement(statement: Statement) -> str:
    match statement:
        case Parameter() | MeasureDeclaration():
            return f"{_head(statement)} = {dump_expression(statement.value)}"
        case Unit():
            return f"unit {statement.name}"
        case VariableDeclaration():
            start = f" = {dump_expression(statement.start)}" if statement.start else ""
            return f"{_head(statement)} in {_span(statement.low, statement.high)}{start}"
        case Block():
            head = _head(statement) + _suffix(statement.job_class, ())
            if statement.keyword in ("queue", "sink", "resource") and not statement.settings:
                return head
            return _braced(head, [_setting(setting) for setting in statement.settings])
        case Table():
            return _braced(_head(statement), list(map(_column, statement.columns)))
        case RuleDeclaration():
            return _braced(_head(statement), _clauses(statement))
        case Route():
            steps = map(_step, statement.steps)
            return f"route {' -> '.join(steps)}{_suffix(statement.job_class, statement.loops)}"
        case Blocking():
            path = " -> ".join(map(dump_expression, statement.path))
            return (
                f"blocking {statement.rule}{path and ' on '}{path}{_suffix(None, statement.loops)}"
            )
    raise TypeError(f"{statement!r} is no statement")


def _head(declaration: Declaration) -> str:
    indices = f"[{_commas(declaration.indices)}]" if declaration.indices else ""
    keyword = declaration.keyword if isinstance(declaration, Block) else declaration.kind
    return f"{keyword} {declaration.name}{indices}"


def _step(step: Node) -> str:
    match step:
        case Choice():
            return f"{{ {_commas(step.shares)} }}"
        case Dispatch():
            return f"{step.policy}({', '.join(map(_step, step.targets))})"
        case Parallel():
            return f"fork({', '.join(map(_step, step.branches))})"
        case Path():
            return " -> ".join(map(_step, step.steps))
        case Switch():
            return f"{_step(step.step)} as {dump_expression(step.job_class)}"
    return dump_expression(step)


def _braced(head: str, entries: Sequence[str]) -> str:
    line = f"{head} {{ {'; '.join(entries)} }}" if entries else f"{head} {{ }}"
    if len(line) <= _WIDTH:
        return line
    return "\n".join([f"{head} {{", *(f"  {entry}" for entry in entries), "}"])


def _column(column: Column) -> str:
    unit = f" ({column.unit})" if column.unit else ""
    return f'"{column.name}{unit}": [{", ".join(map(_cell, column.cells))}]'


def _cell(cell: Value) -> str:
    """Equal numbers have one spelling, and text is escaped where reading would change it."""
    if isinstance(cell, str):
        return json.dumps(cell, ensure_ascii=not cell.isascii() and clean(cell) != cell)
    digits = f"{cell:f}" if cell else "0"
    return digits.rstrip("0").removesuffix(".") if "." in digits else digits


def _suffix(job_class: Name | None, loops: Sequence[Range]) -> str:
    return "".join(f" for {dump_expression(node)}" for node in (job_class, *loops) if node)


def _setting(setting: Setting) -> str:
    words = [setting.keyword]
    if setting.keyword == "stations" and isinstance(setting.value, ListOf):
        words.append(_commas(setting.value.items))
    elif setting.value:
        words.append(dump_expression(setting.value))
    if setting.at:
        words += ["at", dump_expression(setting.at)]
    return " ".join(words) + _suffix(setting.job_class, setting.loops)


def _clauses(rule: RuleDeclaration) -> list[str]:
    keywords = ("when", "rate", "after", "weight", "priority")
    nodes = (rule.guard, rule.rate, rule.after, rule.weight, rule.priority)
    values = zip(keywords, nodes, strict=True)
    clauses = [f"{keyword} {dump_expression(node)}" for keyword, node in values if node]
    if rule.on:
        clauses.insert(0, f"on {rule.on[0]} {dump_expression(rule.on[1])}")
    if rule.move:
        clauses.append(f"move {' -> '.join(map(dump_expression, rule.move))}")
    updates = ", ".join(map(_update, rule.updates))
    return [*clauses, f"do {updates}"] if updates else clauses


def _update(update: Update) -> str:
    target, value = dump_expression(update.target), dump_expression(update.value)
    return f"{target} {update.operator} {value}{_suffix(None, update.loops)}"


def _commas(nodes: Iterable[Node]) -> str:
    return ", ".join([dump_expression(node) for node in nodes])


def _span(low: Node, high: Node) -> str:
    return f"{_operand(low, 1)}..{_operand(high, 1)}"


def dump_expression(node: Node) -> str:
    """The text of an expression, with no more parentheses than its tree needs."""
    match node:
        case Literal():
            return _decimal(node.value)
        case Name():
            return f"{node.name}[{_commas(node.indices)}]" if node.indices else node.name
        case Attribute():
            job_class = f"[{dump_expression(node.job_class)}]" if node.job_class else ""
            return f"{dump_expression(node.owner)}.{node.what}{job_class}"
        case TableCell():
            return f"{dump_expression(node.owner)}.{node.what}[{dump_expression(node.index)}]"
        case ColumnList():
            return dump_expression(node.column)
        case Text():
            return '"{}"'.format(node.text.replace('"', '""'))
        case WithUnit():
            return f"{_operand(node.value, _ATOM)} {node.unit}"
        case Prefix():
            sign = "-" if node.operator == "neg" else "not "
            return sign + _operand(node.operand, PRECEDENCE[node.operator])
        case Infix():
            return _infix(node)
        case Conditional():
            condition, then = _operand(node.condition, 1), _operand(node.then, 1)
            return f"if {condition} then {then} else {dump_expression(node.otherwise)}"
        case Call():
            return f"{node.function}({_commas(node.arguments)})"
        case Labelled():
            return f"{node.label} {dump_expression(node.value)}"
        case Comprehension():
            return f"{node.function}({dump_expression(node.body)}{_suffix(None, node.loops)})"
        case ListOf():
            return f"[{_commas(node.items)}]"
        case Span():
            index = f"{node.index} in " if isinstance(node, Range) else ""
            return index + _span(node.low, node.high)
        case Share():
            amount = dump_expression(node.amount)
            target = Switch(node.target, node.becomes) if node.becomes else node.target
            return f"{_step(target)}: {amount}{_suffix(None, node.loops)}"
        case Choice():
            return _commas(node.shares)
        case Size():
            chance = dump_expression(node.chance)
            return f"{dump_expression(node.size)}: {chance}{_suffix(None, node.loops)}"
        case Sizes():
            return f"{{ {_commas(node.entries)} }}"
    raise TypeError(f"{node!r} is no expression")


def _infix(node: Infix) -> str:
    level = PRECEDENCE[node.operators[0]]
    if node.operators[0] == "^":
        return f"{_operand(node.operands[0], _ATOM)}^{_operand(node.operands[1], level - 1)}"
    first, *rest = [_operand(operand, level + 1) for operand in node.operands]
    return first + "".join(f" {o} {text}" for o, text in zip(node.operators, rest, strict=True))


def _operand(node: Node, least: int) -> str:
    """`node`, in parentheses if it binds less tightly than `least`."""
    level = _ATOM
    if isinstance(node, Infix | Prefix):
        level = PRECEDENCE[node.operators[0] if isinstance(node, Infix) else node.operator]
    elif isinstance(node, Conditional):
        level = 0
    elif isinstance(node, WithUnit):
        level = PRECEDENCE["^"]
    return dump_expression(node) if level >= least else f"({dump_expression(node)})"


def _decimal(value: Exact) -> str:
    """`value` with all its digits, and with an exponent if it is very large or very small."""
    places = decimal_places(value)
    if places is None or value < 0:
        return f"({dump_expression(number(value))})"
    digits = str(int(value * 10**places))
    if places == 0 and len(digits) > 15:
        digits, places = digits.rstrip("0"), len(digits.rstrip("0")) - len(digits)
    return str(Decimal(f"{digits}e{-places}")).lower().replace("+", "")
