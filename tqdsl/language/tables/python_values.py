"""Cells that arrive as Python objects: from a workbook, a data frame or a mapping of columns."""

from __future__ import annotations

import numbers
from collections.abc import Iterable, Mapping
from datetime import date, datetime, time, timedelta
from decimal import Decimal
from itertools import islice
from typing import Any

from tqdsl.errors import UsageError
from tqdsl.language.tables.cells import Amount, Raw
from tqdsl.language.tables.grid import RawColumn, check_extent
from tqdsl.language.tables.headers import read_header
from tqdsl.model.limits import MAX_TABLE_ROWS
from tqdsl.model.tables import Origin, one_line


def raw_cell(value: Any) -> Raw:
    if isinstance(value, str):
        return value.strip()
    if isinstance(value, numbers.Integral):
        return Decimal(int(value))
    if isinstance(value, numbers.Real | Decimal):
        number = Decimal(str(float(value) if isinstance(value, numbers.Rational) else value))
        return number if number.is_finite() else "" if number.is_nan() else str(value)
    # These are pandas' marks of a missing value.
    if value is None or type(value).__name__ in ("NAType", "NaTType"):
        return ""
    if isinstance(value, time):
        value = datetime.combine(date.min, value, None) - datetime.min
    if isinstance(value, timedelta):
        return Amount(Decimal(value // timedelta(microseconds=1)) / 10**6, "s")
    if isinstance(value, date):
        return value if isinstance(value, datetime) else datetime.combine(value, time())
    return str(value)


def _cells(values: Any, source: str, header: object) -> list[Raw]:
    if isinstance(values, str | bytes | Mapping) or not isinstance(values, Iterable):
        raise UsageError(f"the column '{header}' of {source} is no list. Give one value a row.")
    if type(values).__module__ == "numpy" and values.dtype.kind in "mM":  # type: ignore[attr-defined]
        values = values.astype(f"{values.dtype.kind}8[us]").tolist()  # type: ignore[attr-defined]
    cells = list(map(raw_cell, islice(values, MAX_TABLE_ROWS + 1)))
    check_extent(source, len(cells), 0)
    return cells


def columns_in(data: Any, source: str) -> list[RawColumn]:
    """The columns of a mapping, or of a data frame with `columns` such as those of pandas."""
    if hasattr(data, "to_pydict"):
        data = data.to_pydict()
    if hasattr(data, "items"):
        pairs = list(data.items())
    elif hasattr(data, "columns"):
        pairs = [(header, data[header]) for header in data.columns]
    else:
        raise UsageError(
            f"{source} cannot be {type(data).__name__}. "
            "Give a file's name, a data frame, or a mapping from headers to columns."
        )
    if getattr(getattr(data, "index", None), "name", None) not in (None, *dict(pairs)):
        pairs.insert(0, (data.index.name, data.index))
    columns = [(one_line(str(key)), _cells(values, source, key)) for key, values in pairs]
    lengths = {len(cells): header for header, cells in columns}
    if len(lengths) > 1:
        both = " and ".join(f"'{header}' has {n}" for n, header in list(lengths.items())[:2])
        raise UsageError(f"the columns of {source} differ in length: {both}. Make them equal.")
    count = next(iter(lengths), 0)
    kept = [k for k in range(count) if any(cells[k] != "" for _, cells in columns)]
    if not kept:
        raise UsageError(f"{source} has no rows. Give it at least one.")
    rows = [k + 1 for k in kept]
    return [
        RawColumn(read_header(text), [cells[k] for k in kept], Origin(source, f"'{text}'", rows))
        for text, cells in columns
    ]
