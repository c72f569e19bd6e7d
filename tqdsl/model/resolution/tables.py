"""What a model reads of its tables: `line.rows`, a column, or some of its cells."""

from __future__ import annotations

from collections.abc import Sequence
from decimal import Decimal
from fractions import Fraction
from typing import TYPE_CHECKING, NamedTuple

from tqdsl.errors import ModelError, did_you_mean
from tqdsl.model.description import Table
from tqdsl.model.expressions.operators import Exact, exact
from tqdsl.model.expressions.tree import Expr, Number
from tqdsl.model.limits import bounded
from tqdsl.model.resolution.diagnostics import listed
from tqdsl.model.syntax import Attribute, Node, Span, TableCell, WithUnit
from tqdsl.model.tables import Column

if TYPE_CHECKING:
    from tqdsl.model.resolution.scope import Scope
    from tqdsl.model.resolution.translation import Environment


class Cells(NamedTuple):
    """Some `rows` of a column, counted from 0. They are a list unless one index picked them."""

    column: Column
    rows: range
    is_list: bool

    def numbers(self, env: Environment, node: Node) -> Sequence[Decimal]:
        if len(self.rows) == len(self.column.cells):
            return self.column.numbers(node.place or env.place)
        return [self.column.number(row, node.place or env.place) for row in self.rows]


def table_of(scope: Scope, node: Node) -> Table | None:
    """The table that `node` reads, if it reads one."""
    node = _without_unit(node)
    return scope.tables.get(node.owner.name) if isinstance(node, Attribute | TableCell) else None


def _without_unit(node: Node) -> Node:
    return node.value if isinstance(node, WithUnit) else node


def _index(node: Attribute | TableCell) -> Node | None:
    return node.job_class if isinstance(node, Attribute) else node.index


def cells_of(env: Environment, node: Node) -> Cells | None:
    """None unless `node` is a column of a table, with or without an index."""
    table, node = table_of(env.scope, node), _without_unit(node)
    if table is None or not isinstance(node, Attribute | TableCell):
        return None
    index = _index(node)
    if node.owner.indices:
        mend = f"The row follows the column, as in {table.name}.{node.what}[1]."
        raise env.mistake(f"the table {table.name} takes no index", mend, node)
    if node.what == "rows" and index is None:
        return None
    column = table.column(node.what)
    if column is None:
        names = [column.name for column in table.columns]
        mend = did_you_mean(node.what, [*names, "rows"]) or f"It has {listed(names)}."
        raise env.mistake(f"{table.source} has no column '{node.what}'", mend, node)
    if index is None:
        return Cells(column, range(table.rows), True)
    rows = env.span(index)
    for row in (*rows[:1], *rows[-1:]):
        if not 1 <= row <= table.rows:
            mend = f"{table.source} has {table.rows:,} rows of values. Check the index."
            raise env.mistake(f"there is no {table.name}.{node.what}[{row}]", mend, node)
    return Cells(column, range(rows.start - 1, rows.stop - 1), isinstance(index, Span))


def unit_factor(env: Environment, column: Column, node: Node) -> Exact:
    """What brings the numbers of `column` into the model's unit."""
    where = f"{column.origin.source}, column {column.origin.column}"
    if not isinstance(node, WithUnit):
        return env.unit_factor(column.unit, where, node) if column.unit else 1
    if column.unit not in ("", node.unit):
        cause = f"{where} has the unit '{column.unit}', not '{node.unit}'"
        raise env.mistake(cause, "Leave the unit out here: the column's own is converted.", node)
    return env.unit_factor(node.unit, "this value", node)


def table_items(env: Environment, node: Node) -> list[Expr]:
    """The numbers that `node`, which reads a table, stands for."""
    cells = cells_of(env, node)
    if cells is None:
        table = table_of(env.scope, node)
        assert table is not None
        scale = env.unit_factor(node.unit, "this value", node) if isinstance(node, WithUnit) else 1
        return [Number(table.rows * scale)]
    env.scope.spend(len(cells.rows), env.place)
    factor = unit_factor(env, cells.column, node)
    return [Number(exact_cell(cell, factor, node)) for cell in cells.numbers(env, node)]


def exact_cell(cell: Decimal, factor: Exact, node: Node) -> Exact:
    return bounded(exact(Fraction(cell) * factor), node.place)


def not_a_table(env: Environment, node: TableCell) -> ModelError:
    owner = node.owner.name
    if owner not in env.scope.families["station"]:
        return env.scope.unknown(node.owner, owner, ("table",))
    mend = f"Name a class, as in {owner}.{node.what}[T]."
    return env.mistake(f"what follows {owner}.{node.what} in brackets is no class", mend, node)


def table_value(env: Environment, node: Node) -> Expr:
    """The one number that `node` stands for."""
    table, cells = table_of(env.scope, node), cells_of(env, node)
    if table and cells and cells.is_list:
        cause = f"{table.name}.{cells.column.name} is a column, and one number is needed here"
        mend = f"Give the row, as in {table.name}.{cells.column.name}[1]."
        raise env.mistake(cause, f"{mend} For measured times, write empirical(...).", node)
    return table_items(env, node)[0]
