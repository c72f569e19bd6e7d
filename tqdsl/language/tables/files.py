"""Opening a table's file. All tables are read through here, so that a caller can confine them."""

from __future__ import annotations

import os
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import NamedTuple

from tqdsl._files import check_not_written
from tqdsl.errors import UsageError, did_you_mean
from tqdsl.language.source_files import read_bytes, source_name
from tqdsl.language.tables.cells import Marks, table_marks
from tqdsl.language.tables.delimited import read_delimited
from tqdsl.language.tables.grid import Grid, RawColumn, columns_of, mistake
from tqdsl.language.tables.python_values import columns_in
from tqdsl.model.gc_pause import collector_paused
from tqdsl.model.limits import MAX_TABLE_BYTES

OPTIONS = ("sheet", "decimal", "encoding")

_folder: ContextVar[Path | None] = ContextVar("folder", default=None)


class RawTable(NamedTuple):
    source: str
    columns: list[RawColumn]
    marks: Marks


@contextmanager
def confined_to(folder: str | os.PathLike[str]) -> Iterator[None]:
    """Within the block, only files in `folder` are read as tables, wherever links may lead.

    A relative path then starts from `folder`.
    """
    token = _folder.set(Path(folder).resolve())
    try:
        yield
    finally:
        _folder.reset(token)


@collector_paused()
def read_table(
    given: object,
    name: str,
    wanted: Collection[str],
    options: Mapping[str, str],
    *,
    any_sheet: bool = False,
) -> RawTable:
    """The table in a file, a data frame or a mapping, which messages then call `name`.

    The names of the `wanted` columns tell the header from a title. Raises ModelError for what is
    wrong in a file, and UsageError if there is none to read.
    """
    for option in options.keys() - set(OPTIONS):
        mend = did_you_mean(option, OPTIONS) or "It can have sheet, decimal and encoding."
        raise mistake(f"a table has no '{option}'", mend)
    decimal = options.get("decimal", "")
    if decimal not in ("", ".", ","):
        raise mistake(f"the decimal mark cannot be '{decimal}'", 'Give "." or ",".')
    if isinstance(given, str | os.PathLike):
        grid = _grid(os.fspath(given), wanted, options, any_sheet)
        name, columns, delimiter = grid.source, columns_of(grid, wanted), grid.delimiter
    else:
        columns, delimiter = columns_in(given, name), ""
    return RawTable(name, columns, table_marks((c.cells for c in columns), delimiter, decimal))


def _grid(path: str, wanted: Collection[str], options: Mapping[str, str], any_sheet: bool) -> Grid:
    name, data, sheet = source_name(path), _content(path), options.get("sheet", "")
    if data.startswith(b"PK\x03\x04"):
        from tqdsl.language.tables.workbook import read_workbook

        return read_workbook(data, name, wanted, sheet, or_any=any_sheet)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        cause = f"{name} is a workbook in the old .xls format, or has a password"
        raise mistake(cause, "Save it as .xlsx without a password, or as .csv.")
    if sheet and not any_sheet:
        raise mistake(f"{name} is a text file, which has no sheets", "Leave the sheet out.")
    return read_delimited(data, name, wanted, options.get("encoding", ""))


def _content(path: str) -> bytes:
    name = source_name(path)
    if folder := _folder.get():
        path = os.path.realpath(folder / path.replace("\0", ""))
        if not (Path(path).is_relative_to(folder) and os.path.isfile(path)):
            raise UsageError(f"there is no file {name} in {folder}. Tables are read only there.")
    check_not_written(path)
    is_large = os.path.isfile(path) and os.path.getsize(path) > MAX_TABLE_BYTES
    data = b"" if is_large else read_bytes(path, MAX_TABLE_BYTES + 1, "a table's file")
    if is_large or len(data) > MAX_TABLE_BYTES:
        cause = f"{name} is larger than {MAX_TABLE_BYTES // 2**20} MiB, which is the limit"
        raise mistake(cause, "Save the part that is needed as a file of its own.")
    return data
