"""The sheets of an xlsx workbook, read by openpyxl."""

from __future__ import annotations

import io
import re
import warnings
import zipfile
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from datetime import datetime
from decimal import Decimal
from functools import cached_property, lru_cache
from itertools import islice
from typing import Any

from tqdsl.errors import TqError, did_you_mean
from tqdsl.language.tables.cells import Amount, Raw, Unreadable
from tqdsl.language.tables.grid import HEAD, Grid, best_header, check_extent, mistake
from tqdsl.language.tables.python_values import raw_cell
from tqdsl.language.unit_spellings import PERCENT, unit_of
from tqdsl.model.limits import MAX_UNPACKED_BYTES
from tqdsl.model.resolution.diagnostics import listed

# Real sheets shrink to about a tenth. Past this size, a far greater ratio is refused too.
_ANY_RATIO_BYTES, _MOST_RATIO = 32 * 2**20, 100
# A later cell is a moment, of which only the time of day is shown.
_LONGEST_DAYS = 10_000
_NO_VALUE = Unreadable(
    "=",
    (
        "has a formula whose value is not stored in the file",
        "Open the workbook in a spreadsheet program, and save it again.",
    ),
)


def read_workbook(
    data: bytes, name: str, wanted: Collection[str], sheet: str, *, or_any: bool = False
) -> Grid:
    """The named `sheet`, or else the only one with the `wanted` columns.

    With `or_any`, a sheet that the workbook lacks counts as not named.
    """
    with _reporting_damage(name):
        book = Workbook(data, name)
        title = book.title_of(sheet, or_any) or book.only_sheet(wanted)
        rows, numbers = [], []
        for number, row in book.rows(title):
            rows.append(row)
            numbers.append(number)
    return Grid(f"{name}, sheet '{title}'", rows, numbers)


def values_by_sheet(data: bytes, name: str) -> list[list[list[Any]]]:
    """The stored values of each sheet with all their digits, in rows of one length."""
    with _reporting_damage(name):
        sheets = [
            [[cell.value for cell in row] for _, row in _numbered(sheet)]
            for sheet in Workbook(data, name).stored.worksheets
        ]
    widths = [max(map(len, rows), default=0) for rows in sheets]
    return [
        [row + [None] * (width - len(row)) for row in rows]
        for rows, width in zip(sheets, widths, strict=True)
    ]


@contextmanager
def _reporting_damage(name: str) -> Iterator[None]:
    try:
        with warnings.catch_warnings():
            # openpyxl warns of each kind of ornament that it would lose on saving.
            warnings.filterwarnings("ignore", module="openpyxl")
            yield
    except (TqError, MemoryError):
        raise
    # A damaged archive or sheet can raise an error of any kind in the libraries that read it.
    except Exception as error:
        mend = "Open it in a spreadsheet program, and save it as .xlsx or .csv."
        raise mistake(f"{name} is no xlsx workbook, or is damaged", mend) from error


class Workbook:
    def __init__(self, data: bytes, name: str) -> None:
        self._data, self._name = data, name
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            self._check_size(sum(part.file_size for part in archive.infolist()))
            # A program that cannot calculate stores 0 for a formula, and sets this mark.
            parts = [part for part in archive.namelist() if part.endswith("workbook.xml")]
            marks = (re.search(rb'fullCalcOnLoad="(1|true)"', archive.read(p)) for p in parts)
            self._is_uncalculated = any(marks)
        self._formulas = self._opened(data_only=False)
        self.titles: list[str] = [sheet.title for sheet in self._formulas.worksheets]

    def _check_size(self, unpacked: int) -> None:
        most = min(MAX_UNPACKED_BYTES, max(_ANY_RATIO_BYTES, _MOST_RATIO * len(self._data)))
        if unpacked > most:
            cause = (
                f"{self._name} unpacks to {unpacked // 2**20:,} MiB, past the limit of "
                f"{MAX_UNPACKED_BYTES // 2**20} MiB or {_MOST_RATIO} times its size"
            )
            raise mistake(cause, "Save the sheet that is needed as .csv.")

    def _opened(self, data_only: bool) -> Any:
        from openpyxl import load_workbook

        stream = io.BytesIO(self._data)
        return load_workbook(stream, read_only=True, data_only=data_only, keep_links=False)

    @cached_property
    def stored(self) -> Any:
        return self._opened(data_only=True)

    def title_of(self, sheet: str, or_none: bool) -> str:
        alike = [t for t in self.titles if t.casefold().split() == sheet.casefold().split()]
        if sheet and not alike and not or_none:
            mend = did_you_mean(sheet, self.titles) or f"It has {_quoted(self.titles)}."
            raise mistake(f"{self._name} has no sheet '{sheet}'", mend)
        return sheet if sheet in alike else next(iter(alike), "")

    def only_sheet(self, wanted: Collection[str]) -> str:
        shown = [t for t in self.titles if self._formulas[t].sheet_state == "visible"]
        if len(shown) == 1:
            return shown[0]
        heads = {t: [row for _, row in islice(self.rows(t), HEAD)] for t in shown}
        found = {title: best_header(rows, wanted)[0] for title, rows in heads.items() if rows}
        best = [title for title in found if found[title] == max(found.values())]
        if len(best) > 1:
            mend = f"Put sheet \"{best[0]}\" after the file's name; 'tq fit' has --sheet."
            raise mistake(f"{self._name} has the sheets {_quoted(best)}, and none is named", mend)
        return (best or self.titles)[0]

    def rows(self, title: str) -> Iterator[tuple[int, list[Raw]]]:
        """The rows that are not empty. Stored values are read only once a formula is met."""
        stored: Iterator[tuple[int, Any]] | None = None
        count, source = 0, f"{self._name}, sheet '{title}'"
        for number, row in _numbered(self._formulas[title]):
            count += len(row)
            check_extent(source, number, count)
            if any(cell.data_type == "f" for cell in row):
                stored = stored or _numbered(self.stored[title])
                values = next(found for at, found in stored if at == number)
                cells = [self._result(*pair) for pair in zip(row, values, strict=True)]
            else:
                cells = list(map(self._raw, row))
            if any(cell != "" for cell in cells):
                yield number, cells

    def _result(self, written: Any, stored: Any) -> Raw:
        is_missing = stored.value is None and stored.data_type not in ("s", "str")
        cell = self._raw(stored)
        is_zero = (cell.number if isinstance(cell, Amount) else cell) == 0
        if written.data_type == "f" and (is_missing or (is_zero and self._is_uncalculated)):
            return _NO_VALUE
        return cell

    def _raw(self, cell: Any) -> Raw:
        value = cell.value
        if isinstance(value, int | float) and not isinstance(value, bool):
            # A spreadsheet shows 15 digits, and the rest is the rounding of its arithmetic.
            number = raw_cell(Decimal(f"{value:.15g}"))
            factor, unit = _unit_shown(cell.number_format)
            return Amount(number * factor, unit) if unit and isinstance(number, Decimal) else number
        if isinstance(value, datetime) and not re.search("[yd]", _codes(cell.number_format)):
            from openpyxl.utils.datetime import to_excel

            # A time of a day or more, whose format hides the days.
            days = to_excel(value, self._formulas.epoch)
            if days < _LONGEST_DAYS:
                return Amount(Decimal(round(days * 86_400_000)) / 1000, "s")
        return raw_cell(value)


def _numbered(sheet: Any) -> Iterator[tuple[int, Any]]:
    # Some programs state too small a range, and the cells outside it would be lost.
    sheet.reset_dimensions()
    return enumerate(sheet.iter_rows(), 1)


@lru_cache(maxsize=256)
def _codes(number_format: str) -> str:
    """A number format without its literal text and its colours."""
    return re.sub(r'"[^"]*"|[\\_*].|\[[^\]]*\]', "", number_format).lower()


@lru_cache(maxsize=256)
def _unit_shown(number_format: str) -> tuple[int, str]:
    """The factor and the unit with which a format such as `0.0 "min"` or `0%` shows a number."""
    first = number_format.partition(";")[0]
    if PERCENT in _codes(first):
        return 100, PERCENT
    unit = unit_of("".join(map("".join, re.findall(r'"([^"]*)"|\\(.)', first))))
    return 1, unit or ""


def _quoted(titles: Collection[str]) -> str:
    return listed([f"'{title}'" for title in titles])
