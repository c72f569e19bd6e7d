"""The half-widths of a simulation's 95% intervals, as tables show them."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence

from tqdsl.output.text.tables import Cell

MARGIN_NOTE = "+- is half of a 95% interval"
MARGIN_LABELS = _OWN, _LARGEST = "  +-", "  +- at most"


def rounded_margin(half_width: float | None) -> float | None:
    """Two digits, since the width of an interval is itself an estimate."""
    return None if half_width is None else float(f"{half_width:.2g}")


def margin(ends: tuple[float, float] | None) -> float | None:
    if not ends:
        return None
    # A figure that is the same in all replications has only rounding for a width.
    return 0.0 if math.isclose(*ends, rel_tol=1e-12) else rounded_margin((ends[1] - ends[0]) / 2)


def with_margins(
    rows: Sequence[list[Cell]],
    names: Sequence[Sequence[str]],
    intervals: Mapping[str, tuple[float, float]],
    each: bool,
) -> list[list[Cell]]:
    """The `rows`, which end in the figures `names`, and the margins of those that have intervals.

    These stand below `each` row, or else in one last row that has the largest of each column.
    """
    margins = [[margin(intervals.get(name)) for name in row] for row in names]
    labels = len(rows[0]) - len(names[0]) if rows else 0
    if each:
        pairs = zip(rows, margins, strict=True)
        return [line for row, own in pairs for line in (row, *_margin_row(_OWN, own, labels))]
    columns = (
        [found for found in column if found is not None] for column in zip(*margins, strict=True)
    )
    largest = [max(column, default=None) for column in columns]
    return [*rows, *_margin_row(_LARGEST, largest, labels)]


def _margin_row(label: str, margins: Sequence[float | None], labels: int) -> list[list[Cell]]:
    if all(found is None for found in margins):
        return []
    return [[*[""] * (labels - 1), label, *margins]]
