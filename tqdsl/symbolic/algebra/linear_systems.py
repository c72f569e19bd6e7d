"""Gaussian elimination on sparse rows of rational functions, the simplest pivot first."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from typing import TypeVar

from tqdsl.symbolic.algebra.function_field import FunctionField
from tqdsl.symbolic.algebra.polynomials import length
from tqdsl.symbolic.ratio import Ratio

Column = TypeVar("Column", bound=Hashable)


def add_multiple(row: dict[Column, Ratio], factor: Ratio, other: Mapping[Column, Ratio]) -> None:
    for column, entry in other.items():
        row[column] = row[column] + factor * entry if column in row else factor * entry


def echelon(
    field: FunctionField,
    rows: Iterable[Mapping[Column, Ratio]],
    may_pivot: Callable[[Column], bool] = lambda _: True,
) -> list[tuple[Column, dict[Column, Ratio]]]:
    """Pivot columns with their rows. No row has an entry in the pivot column of an earlier one."""
    pending = [{c: e for c, e in row.items() if not field.vanishes(e)} for row in rows]
    pivots = []
    while pending := [row for row in pending if any(map(may_pivot, row))]:
        row = pending.pop(min(range(len(pending)), key=lambda k: _weight(pending[k])))
        column = min(filter(may_pivot, row), key=lambda c: length(row[c]))
        pivots.append((column, row))
        for other in pending:
            if column in other:
                add_multiple(other, -other[column] / row[column], row)
                for changed in row:
                    if field.vanishes(other[changed]):
                        del other[changed]
    return pivots


def _weight(row: Mapping[Column, Ratio]) -> tuple[int, int]:
    return len(row), sum(map(length, row.values()))


def back_substituted(
    field: FunctionField,
    pivots: Sequence[tuple[Column, Mapping[Column, Ratio]]],
    given: Mapping[Column, Ratio],
) -> dict[Column, Ratio]:
    """The values that make each row zero. A column without a pivot is `given`, or else 0."""
    values = dict(given)
    for column, row in reversed(pivots):
        rest = field.total(entry * values[c] for c, entry in row.items() if c in values)
        values[column] = -rest / row[column]
    return values


def null_vector(
    field: FunctionField, rows: Iterable[Mapping[Column, Ratio]], columns: Iterable[Column]
) -> dict[Column, Ratio] | None:
    """The solution of a homogeneous system, if there is just one up to a factor."""
    pivots = echelon(field, rows)
    free = set(columns) - {column for column, _ in pivots}
    return back_substituted(field, pivots, {free.pop(): field.one}) if len(free) == 1 else None
