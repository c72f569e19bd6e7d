"""Rows as an xlsx workbook, written by openpyxl."""

from __future__ import annotations

import io
import math
from collections.abc import Iterable, Mapping, Sequence
from itertools import islice, zip_longest
from typing import Any

from tqdsl.errors import UsageError
from tqdsl.output.text.tables import Cell, number

_MOST_ROWS, _MOST_COLUMNS = 2**20 - 1, 2**14
_NARROWEST, _WIDEST = 12, 40


def xlsx_bytes(
    content: tuple[Sequence[str], Iterable[Sequence[Cell]], Mapping[str, str]],
) -> bytes:
    """One sheet of a header, rows, and the units of some columns, which their format shows.

    Raises UsageError if the rows do not fit on one.
    """
    from openpyxl import Workbook
    from openpyxl.utils import get_column_letter

    header, rows = content[0], list(islice(content[1], _MOST_ROWS + 1))
    if len(rows) > _MOST_ROWS or len(header) > _MOST_COLUMNS:
        raise UsageError(
            f"a sheet holds {_MOST_ROWS:,} rows of {_MOST_COLUMNS:,} columns, and these are more. "
            "End the name in .csv."
        )
    book = Workbook(write_only=True)
    sheet = book.create_sheet("results")
    sheet.freeze_panes = "A2"
    units = [content[2].get(name, "") for name in header]
    for place, column in enumerate(zip(header, *rows[:100], strict=False), 1):
        longest = max(len(cell) for cell in column if isinstance(cell, str))
        width = min(max(longest + 2, _NARROWEST + len(units[place - 1])), _WIDEST)
        sheet.column_dimensions[get_column_letter(place)].width = width
    for row in (header, *rows):
        sheet.append([_cell(sheet, value, unit) for value, unit in zip_longest(row, units)])
    stream = io.BytesIO()
    book.save(stream)
    return stream.getvalue()


def _cell(sheet: Any, value: Cell, unit: str | None) -> Any:
    """The type is set by hand, so that no text becomes a formula and no number loses a digit."""
    from openpyxl.cell import WriteOnlyCell
    from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE

    if value is None or isinstance(value, bool) or (isinstance(value, int) and not unit):
        return value
    if isinstance(value, int | float) and math.isfinite(value):
        text, kind = repr(float(value)), "n"
    else:
        text, kind = str(value) if isinstance(value, float) else number(value), "s"
    cell = WriteOnlyCell(sheet, ILLEGAL_CHARACTERS_RE.sub(" ", text))
    cell.data_type = kind
    if unit and kind == "n":
        cell.number_format = f'General" {unit}"'
    if text.startswith(("=", "+", "-", "@")) and kind == "s":
        # With this mark it stays text even when someone edits the cell.
        cell.quotePrefix = True
    return cell
