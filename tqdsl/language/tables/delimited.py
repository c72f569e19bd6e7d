"""CSV and TSV files, in whichever encoding and with whichever delimiter they were saved."""

from __future__ import annotations

import csv
import io
import re
import warnings
from collections.abc import Collection, Iterator
from contextlib import suppress
from itertools import islice

from tqdsl.errors import ModelError, TqWarning
from tqdsl.language.source_files import decode
from tqdsl.language.tables.grid import HEAD, Grid, best_header, check_extent, mistake
from tqdsl.language.unit_spellings import unit_of

# Of delimiters that do equally well the first counts, so one column keeps its decimal commas.
_DELIMITERS = "\t;,|"
_HEAD_CHARACTERS = 2**18
# Western words have few accents in a row, and no signs inside them.
_NOT_WESTERN = re.compile(r"[^\0-\x7f]{3}|\ufffd|[À-ÿ][¡-¯±-¿]|[a-z][£³¹¿][a-z]")


def read_delimited(data: bytes, name: str, wanted: Collection[str], encoding: str) -> Grid:
    check_extent(name, max(data.count(b"\n"), data.count(b"\r")) - HEAD, 0)
    text = _decoded(data, name, encoding).replace("\ufeff", "").rstrip("\x1a")
    text = text.replace("\r\r\n", "\n")
    head = text[:_HEAD_CHARACTERS]
    delimiter = max(_DELIMITERS, key=lambda delimiter: _merit(head, delimiter, wanted))
    check_extent(name, 0, text.count(delimiter))
    rows, numbers = [], []
    for number, row in _rows(text, delimiter, name):
        rows.append(row)
        numbers.append(number)
    return Grid(name, rows, numbers, delimiter)


def _decoded(data: bytes, name: str, encoding: str) -> str:
    if encoding:
        try:
            return data.decode(encoding)
        except (LookupError, ValueError) as error:
            mend = 'Name its code page, such as "cp1250", "cp1251" or "shift_jis".'
            raise mistake(f"{name} cannot be read in the encoding '{encoding}'", mend) from error
    try:
        text = decode(data, name)
    except ModelError:
        raise mistake(f"{name} is no table", "Save it as .csv or .xlsx.") from None
    odd = _NOT_WESTERN.search(text[:_HEAD_CHARACTERS])
    if odd and odd[0].encode() not in data and b"\0" not in data:
        warnings.warn(
            f"{name} is read as Windows-1252, and its text looks wrong. Save it as UTF-8, or put "
            'its code page after its name, as in encoding "cp1251".',
            TqWarning,
            2,
        )
    return text


def _rows(text: str, delimiter: str, name: str) -> Iterator[tuple[int, list[str]]]:
    """The rows that are not empty, each with its number in a spreadsheet."""
    # A quote that is never closed would swallow the rows after it, unless the reader is strict.
    padded = f'" {delimiter}' in text or '" \n' in text or '" \r' in text
    if padded:
        text = re.sub(rf'" +(?=[{delimiter}\r\n])', '"', text)
    lines, number = io.StringIO(text, newline=None), 0
    try:
        reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True)
        for number, row in enumerate(reader, 1):
            if any(cells := [cell.strip() for cell in row]):
                yield number, cells
    except csv.Error as error:
        cause = f"{name}, row {number + 1} has a quote that does not end its cell, or a huge cell"
        raise mistake(cause, 'Close the quote. Within a cell, write "" for one.') from error


def _merit(head: str, delimiter: str, wanted: Collection[str]) -> tuple[int, int, int]:
    """How many wanted names, other names and cells the header has with this delimiter."""
    rows: list[list[str]] = []
    with suppress(ModelError):
        for _, row in islice(_rows(head, delimiter, ""), HEAD):
            rows.append(row)
    if not rows:
        return -1, 0, 0
    found, words, at = best_header(rows, wanted)
    if not words:
        # Without a header, 12,5 is one number, and only 12.5,3 is two.
        return 0, 0, len(rows[0]) if delimiter != "," or "." in head else 0
    # A comma in the only header, as in `Time, s`, divides nothing.
    is_cut = delimiter == "," and len(rows[at]) == 2 and unit_of(rows[at][1])
    if is_cut and head.count(", ") == 1 and f", {rows[at][1]}" in head:
        return 0, 0, 0
    return found, words, len(rows[at])
