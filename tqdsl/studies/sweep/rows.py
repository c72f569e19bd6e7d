"""The flat rows of a sweep: the names of their columns, and the key that identifies a row."""

from __future__ import annotations

from collections.abc import Container, Iterable, Sequence
from typing import Any

Row = dict[str, Any]
Key = tuple[str, ...]

# The first two of these columns stand before the figures, and the last two after them.
STATUS_COLUMNS = ("method", "exact", "warnings", "failure")
STAMP = "sweep"
# After a simulated figure's name, this names the column with half of its 95% interval.
MARGIN = " +-"


def parameter_column(name: str) -> str:
    """A parameter keeps its name, unless a fixed column has it."""
    return f"param.{name}" if name in (*STATUS_COLUMNS, STAMP) else name


def figure_column(name: str, varied: Container[str]) -> str:
    """A figure keeps its name, unless a varied parameter or a fixed column has it."""
    return f"figure.{name}" if name in (*STATUS_COLUMNS, STAMP) or name in varied else name


def column_names(varied: Sequence[str], rows: Iterable[Row]) -> list[str]:
    """Every column that any of `rows` has. The stations may differ from point to point."""
    found = dict.fromkeys(name for row in rows for name in row)
    figures = [name for name in found if name not in STATUS_COLUMNS and name not in varied]
    return [*varied, *STATUS_COLUMNS[:2], *figures, *STATUS_COLUMNS[2:]]


def key_of(row: Row, varied: Sequence[str]) -> Key:
    return tuple(str(row[name]) for name in varied)
