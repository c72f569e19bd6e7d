"""Rows as an xlsx workbook, written by openpyxl."""

from __future__ import annotations

import io
import math
from collections.abc import Iterable, Sequence
from itertools import islice
from typing import Any

from tqdsl.errors import UsageError
from tqdsl.output.text.tables import Cell, number

_MOST_ROWS, _MOST_COLUMNS = 2**20 - 1, 2**14
_NARROWEST, _WIDEST = 12, 40


def xlsx_bytes(content: tuple[Sequence[str], Iterable[Sequence[Cell]]]) -> bytes:
    """One sheet below a frozen header. Raises UsageError if the rows do not fit on one."""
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
    for place, column in enumerate(zip(header, *rows[:100], strict=False), 1):
        longest = max(len(cell) for cell in column if isinstance(cell, str))
        width = min(max(longest + 2, _NARROWEST), _WIDEST)
        sheet.column_dimensions[get_column_letter(place)].width = width
    for row in (header, *rows):
        sheet.append([_cell(sheet, value) for value in row])
    stream = io.BytesIO()
    book.save(stream)
    return stream.getvalue()


def _cell(sheet: Any, value: Cell) -> Any:
    """The type is set by hand, so that no text becomes a formula and no number loses a digit."""
    from openpyxl.cell import WriteOnlyCell
    from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE

    if value is None or isinstance(value, int):
        return value
    if isinstance(value, float) and math.isfinite(value):
        text, kind = repr(float(value)), "n"
    else:
        text, kind = str(value) if isinstance(value, float) else number(value), "s"
    cell = WriteOnlyCell(sheet, ILLEGAL_CHARACTERS_RE.sub(" ", text))
    cell.data_type = kind
    if text.startswith(("=", "+", "-", "@")) and kind == "s":
        # With this mark it stays text even when someone edits the cell.
        cell.quotePrefix = True
    return cell
