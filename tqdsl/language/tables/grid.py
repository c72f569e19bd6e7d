"""Finding the table in a sheet: its header, below any title, and the rows that are not empty."""

from __future__ import annotations

import re
import warnings
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from itertools import islice

from tqdsl.errors import Finding, ModelError, TqWarning
from tqdsl.language.tables.cells import Raw, is_words, text_of
from tqdsl.language.tables.headers import Header, read_header
from tqdsl.language.unit_spellings import unit_of
from tqdsl.model.limits import MAX_TABLE_CELLS, MAX_TABLE_ROWS
from tqdsl.model.tables import Origin, shortened

# The header is among this many rows at the top, not counting empty ones.
HEAD = 50
_SUMMARY = re.compile(
    r"(?:(?:\w+ |sub)?totals?(?: .*)?|sum|summe|gesamt|average|avg|mean|mittelwert):?",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class Grid:
    """The rows of a file or a sheet that are not empty, with their numbers."""

    source: str
    rows: Sequence[Sequence[Raw]]
    numbers: Sequence[int]
    delimiter: str = ""


@dataclass(frozen=True)
class RawColumn:
    header: Header
    cells: Sequence[Raw]
    origin: Origin


def mistake(cause: str, mend: str) -> ModelError:
    return ModelError(Finding(cause, mend))


def check_extent(source: str, rows: int, cells: int) -> None:
    for count, most, noun in ((rows, MAX_TABLE_ROWS, "rows"), (cells, MAX_TABLE_CELLS, "cells")):
        if count > most:
            cause = f"{source} has more than {most:,} {noun}, which is the limit"
            raise mistake(cause, "Save the part that is needed as a file of its own.")


def letters(index: int) -> str:
    """A spreadsheet's name for the column at `index`, counted from 0."""
    return (letters(index // 26 - 1) if index >= 26 else "") + chr(ord("A") + index % 26)


def best_header(rows: Sequence[Sequence[Raw]], wanted: Collection[str]) -> tuple[int, int, int]:
    """The most `wanted` names that a row at the top has, its cells of words, and its index.

    A title has fewer of both than the header, and of equal rows the first counts.
    """
    best = 0, 0, 0
    for index, row in enumerate(islice(rows, HEAD)):
        headers = [read_header(text_of(cell)[:200]) for cell in row if is_words(cell)]
        found = sum(any(header.answers_to(name) for header in headers) for name in wanted)
        if (found, len(headers)) > best[:2]:
            best = found, len(headers), index
    return best


def columns_of(grid: Grid, wanted: Collection[str]) -> list[RawColumn]:
    """The columns that have a header. A grid of numbers alone has `column_1` and so on."""
    _, words, at = best_header(grid.rows, wanted)
    if words:
        texts, start = [text_of(cell) for cell in grid.rows[at]], at + 1
    else:
        width = max(map(len, grid.rows), default=0)
        texts, start = [f"column {k + 1}" for k in range(width)], 0
    if start + 1 < len(grid.rows) and _is_units(*grid.rows[start : start + 2]):
        notes = [text_of(cell).strip("()[]") for cell in grid.rows[start]] + [""] * len(texts)
        texts = [f"{t} ({n})" if t and n else t for t, n in zip(texts, notes, strict=False)]
        start += 1
    body = replace(grid, rows=grid.rows[start:], numbers=grid.numbers[start:])
    check_extent(grid.source, len(body.rows), len(body.rows) * len(texts))
    body = _without_strays(body, texts)
    if not body.rows:
        mend = "Give it a header, and a row of values below that."
        raise mistake(f"{grid.source} has no rows of values", mend)
    _check_no_summary(body)
    return [
        RawColumn(
            read_header(text),
            [row[k] if k < len(row) else "" for row in body.rows],
            Origin(grid.source, f"{letters(k)} ({shortened(text)})", body.numbers),
        )
        for k, text in enumerate(texts)
        if text
    ]


def _is_units(row: Sequence[Raw], below: Sequence[Raw]) -> bool:
    """Whether `row` is a second line of the header, with its units."""
    notes = [text_of(cell).strip("()[]") for cell in row if cell != ""]
    if all(cell == "" or is_words(cell) for cell in below):
        return False
    others = [note for note in notes if not unit_of(note)]
    has_number = any(character.isdigit() for note in others for character in note)
    units = len(notes) - len(others)
    return units > 0 and not has_number and sum(map(is_words, others)) <= units


def _without_strays(body: Grid, headers: Sequence[str]) -> Grid:
    """`body` without the rows that have only cells below no header."""
    width, gaps = len(headers), [k for k, text in enumerate(headers) if not text]
    if not gaps and max(map(len, body.rows), default=0) <= width:
        return body
    strays = (
        (number, k, row[k])
        for number, row in zip(body.numbers, body.rows, strict=True)
        for k in (*range(width, len(row)), *gaps)
        if k < len(row) and row[k] != ""
    )
    last = max(k for k, text in enumerate(headers) if text)
    first = next(strays, None)
    if first is None:
        return body
    # In a text file, a cell too many means that a delimiter has cut a value in two.
    beyond = next((s for s in (first, *strays) if s[1] > last), None) if body.delimiter else None
    number, k, cell = beyond or first
    where = f"{body.source}, row {number}, column {letters(k)} has '{shortened(text_of(cell))}'"
    if beyond:
        mend = f"Put quotes around a cell that has {body.delimiter!r} in it, or add the header."
        raise mistake(f"{where}, past the last header", mend)
    # pandas writes the numbers of its rows below no header.
    if (k, text_of(cell)) != (0, "0"):
        warnings.warn(f"{where} below no header. Such cells are left out.", TqWarning, 2)
    named = [k for k, text in enumerate(headers) if text]
    kept = [
        i for i, row in enumerate(body.rows) if any(k < len(row) and row[k] != "" for k in named)
    ]
    return replace(body, rows=[body.rows[i] for i in kept], numbers=[body.numbers[i] for i in kept])


def _check_no_summary(body: Grid) -> None:
    for number, row in zip(body.numbers[-3:], body.rows[-3:], strict=True):
        first = next(text_of(cell) for cell in row if cell != "")
        if _SUMMARY.fullmatch(first) and not any(first in other for other in body.rows[:-3][:HEAD]):
            cause = f"{body.source}, row {number} is '{first}', which sums up the rows above"
            raise mistake(cause, "Delete that row. If it is one like the others, rename it.")
