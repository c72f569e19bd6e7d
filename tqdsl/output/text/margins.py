"""The half-widths of a simulation's 95% intervals, as tables show them."""

from __future__ import annotations

from collections.abc import Iterable, Mapping

from tqdsl.output.text.tables import Cell

MARGIN_NOTE = "+- is half of a 95% interval"


def rounded_margin(half_width: float | None) -> float | None:
    """Two digits, since the width of an interval is itself an estimate."""
    return None if half_width is None else float(f"{half_width:.2g}")


def margin(ends: tuple[float, float] | None) -> float | None:
    return rounded_margin((ends[1] - ends[0]) / 2) if ends else None


def margin_rows(
    intervals: Mapping[str, tuple[float, float]], names: Iterable[str], labels: int = 1
) -> list[list[Cell]]:
    """The row that stands below the figures `names`, if they have intervals.

    Its first `labels` cells are those below the row's labels.
    """
    margins = [margin(intervals.get(name)) for name in names]
    if all(found is None for found in margins):
        return []
    return [[*[""] * (labels - 1), "  +-", *margins]]
