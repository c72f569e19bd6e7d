"""Reading a sweep's rows as tqdsl saved them, or as pandas, R or a spreadsheet wrote them back."""

from __future__ import annotations

import csv
import json
import math
import re
from collections.abc import Sequence
from decimal import Decimal
from typing import Any

from tqdsl.studies.sweep.rows import STAMP, STATUS_COLUMNS, Key, Row

# A spreadsheet writes the digits that it shows. Fewer than these are more likely another value.
_FEWEST_DIGITS = 7
_THOUSANDS = re.compile(r"-?[1-9]\d{0,2}[.,]\d{3}")
_MISSING = ("", "NA", "NaN", "nan")
_ROW_NUMBERS = re.compile(r"|Unnamed: [\d.]+")


class CellError(Exception):
    """A cell does not fit its column. The text is a clause whose subject is the file."""


def csv_records(lines: list[str]) -> list[dict[str, str]]:
    """The cells of each row by column. Raises ValueError unless they are those of a sweep."""
    lines = [line for line in lines if line.strip(',;\t "') and not line.startswith("sep=")]
    needed = {STAMP, *STATUS_COLUMNS}
    for delimiter in ",;\t":
        header, *rows = (
            [cell.strip() for cell in row]
            for row in csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
        )
        if rows and needed <= set(header):
            break
    else:
        raise ValueError(header)
    names = [name.removeprefix("'") for name in header]
    # Row numbers stand first. An unnamed column elsewhere is dropped only if it is empty.
    columns = {
        name or f"column {place + 1}": cells
        for place, (name, *cells) in enumerate(zip(names, *rows, strict=True))
        if not _ROW_NUMBERS.fullmatch(name) or (any(cells) and not _numbers_rows(place, names))
    }
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]


def _numbers_rows(place: int, names: Sequence[str]) -> bool:
    return all(map(_ROW_NUMBERS.fullmatch, names[:place]))


def typed_rows(records: Sequence[dict[str, str]], varied: Sequence[str]) -> list[Row]:
    """The records with numbers for their text. Raises CellError."""
    numbers = [text for row in records for name, text in row.items() if name not in STATUS_COLUMNS]
    marks = {mark for text in numbers if not text.startswith("[") for mark in ".," if mark in text}
    return [
        {name: _cell(name, text, name in varied, len(marks) > 1) for name, text in record.items()}
        for record in records
    ]


def _cell(column: str, text: str, is_varied: bool, mixed_marks: bool) -> Any:
    if text in _MISSING:
        return None
    if column in STATUS_COLUMNS and column != "exact":
        # The apostrophe keeps a spreadsheet from running the text as a formula.
        return re.sub(r"^'(?=[-=+@])", "", text)
    if mixed_marks and _THOUSANDS.fullmatch(text):
        raise CellError(f"has points and commas, and '{text}' under '{column}' may mean thousands")
    try:
        if text.lower() in ("true", "false") or (is_varied and text.startswith("[")):
            return json.loads(text.lower())
        number = float(text.replace(",", "."))
    except ValueError:
        raise CellError(f"has '{text[:40]}' under '{column}', which no sweep writes") from None
    return bool(number) if column == "exact" else number


def restore_parameters(rows: Sequence[Row], varied: Sequence[str], keys: Sequence[Key]) -> None:
    """Give each varied parameter the sweep's own value: 1 for 1.0, and 1/3 for 0.333333333."""
    for place, name in enumerate(varied):
        own = [json.loads(text.lower()) for text in {key[place] for key in keys}]
        numbers = {value: value for value in own if not isinstance(value, list)}
        for row in rows:
            if isinstance(value := row[name], int | float):
                row[name] = numbers[value] if value in numbers else _rounded_to(value, numbers)


def _rounded_to(value: float, numbers: dict[float, float]) -> float:
    """The one of `numbers` that `value` is with fewer digits, or else `value` itself."""
    digits = max(len(Decimal(repr(value)).as_tuple().digits), _FEWEST_DIGITS)
    # By default, pandas misreads the last digits of a number.
    near = [
        n
        for n in numbers
        if float(f"{n:.{digits}g}") == value or math.isclose(n, value, rel_tol=1e-12)
    ]
    return near[0] if len(near) == 1 else int(value) if value % 1 == 0 else value
