"""The measured times in a column: durations as they are, or the gaps between timestamps."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from datetime import UTC, datetime, timedelta
from decimal import Decimal
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from tqdsl.compiler.arrays import Floats
from tqdsl.errors import UsageError, did_you_mean
from tqdsl.language.tables.binding import named_column
from tqdsl.language.tables.cells import Raw, number_column, text_of
from tqdsl.language.tables.files import RawTable, read_table
from tqdsl.language.tables.grid import RawColumn, mistake
from tqdsl.language.tables.headers import read_header
from tqdsl.language.unit_spellings import SECONDS, is_rate
from tqdsl.model.resolution.diagnostics import listed
from tqdsl.model.tables import EMPTY, shortened

_DATE = re.compile(
    r"(\d{1,4})[-./](\d{1,2})[-./](\d{1,4})"
    r"(?:[ T,]+(\d{1,2}):(\d\d)(?::(\d\d)(?:[.,](\d{1,9}))?)? ?(?:([AaPp])\.?[Mm]\.?)?)?"
)
# Fewer values than these may well be in rising order by chance.
_FEWEST_IN_ORDER = 10
# The share of a log's rows that may be out of order. Of durations, half would be.
_MOST_LATE = 0.1
_DAY = 86_400


class Observations(NamedTuple):
    """Times in the order of their rows. `are_gaps` if they lie between timestamps."""

    times: Floats
    unit: str
    are_gaps: bool
    source: str
    column: str
    notes: tuple[str, ...] = ()


def observe(
    data: object, name: str | None, timestamps: bool | None, options: Mapping[str, str]
) -> Observations:
    """Raises ModelError for a cell that is no time, and UsageError for an unknown column."""
    wanted = read_header(name).names[::-1] if name else ()
    table = read_table(data, "the data", wanted[-1:], options)
    raw = _chosen(table, name, wanted)
    found = Observations(np.zeros(0), "s", True, table.source, raw.header.names[0])
    if _is_moment(raw.cells[0]):
        if timestamps is False:
            raise UsageError(f"{raw.origin.of(0)} is a date, and no duration. Drop --durations.")
        return _with_gaps(found, _moments(raw))
    header = raw.header._replace(unit=raw.header.unit or raw.header.implied)
    if not header.unit and header.doubt in SECONDS:
        # The column is known to hold times, so the end of `repair_min` is most likely their unit.
        note = f"the '{header.doubt}' in '{header.text}' is taken for the unit of the times."
        header, found = header._replace(unit=header.doubt), found._replace(notes=(note,))
    column = number_column(found.column, header, raw.cells, table.marks, raw.origin)
    if is_rate(column.unit):
        raise UsageError(f"the column '{header.text}' has rates. Name one that has times.")
    values: Sequence[Decimal] = column.numbers()
    found = found._replace(unit=column.unit)
    if column.unit == "s" and timestamps is not False:
        values = _past_midnight(values)
    if timestamps is None:
        timestamps, notes = _look_like_timestamps(values)
        found = found._replace(notes=(*found.notes, *notes))
    if timestamps:
        return _with_gaps(found, values)
    if (least := min(values)) < 0:
        fault = f"has the negative time {least}", "Correct it, or delete the row."
        raise column.mistake(values.index(least), fault)
    return found._replace(times=np.array(values, float), are_gaps=False)


def _chosen(table: RawTable, name: str | None, spellings: Sequence[str]) -> RawColumn:
    names = [column.header.names[0] for column in table.columns if column.header.names]
    if name is None and len(names) == len(table.columns) == 1:
        return table.columns[0]
    for spelling in spellings:
        if column := named_column(table, spelling):
            return column
    choice = f"It has {listed(names)}."
    if name is None:
        raise UsageError(f"{table.source} has several columns. Name one with --column. {choice}")
    raise UsageError(
        f"{table.source} has no column '{name}'. {did_you_mean(name, names) or choice}"
    )


def _with_gaps(found: Observations, moments: Sequence[Decimal]) -> Observations:
    gaps = np.array([later - earlier for earlier, later in pairwise(moments)], float)
    if (gaps <= 0).all():
        return found._replace(times=abs(gaps[::-1]))
    if (gaps >= 0).all():
        return found._replace(times=gaps)
    note = f"{(gaps < 0).sum():,} timestamps are earlier than the one above, so all were sorted."
    return _with_gaps(found._replace(notes=(*found.notes, note)), sorted(moments))


def _past_midnight(seconds: Sequence[Decimal]) -> Sequence[Decimal]:
    """Times of day that rise except at midnight, with the days added. Others are left alone."""
    steps = np.diff(np.array(seconds, float))
    falls = steps < 0
    is_clock = max(seconds) < _DAY and (steps[falls] < -_DAY / 2).all()
    if not (is_clock and 0 < falls.sum() <= len(steps) / _FEWEST_IN_ORDER):
        return seconds
    days = [0, *np.cumsum(falls).tolist()]
    return [time + _DAY * day for time, day in zip(seconds, days, strict=True)]


def _look_like_timestamps(values: Sequence[Decimal]) -> tuple[bool, tuple[str, ...]]:
    """Numbers in order are timestamps, unless they thin out at an end as sorted durations do."""
    numbers = np.array(values, float)
    if len(numbers) < _FEWEST_IN_ORDER or not _is_in_order(numbers):
        return False, ()
    steps = np.diff(np.sort(numbers))
    tenth = len(steps) // 10
    if (steps > 0).mean() < 0.2:
        return False, ()
    if tenth >= 3 and max(steps[:tenth].mean(), steps[-tenth:].mean()) > 3 * steps.mean():
        return False, (
            "the values are sorted, and are taken as durations. For moments, add --timestamps.",
        )
    return True, (
        "the values are in order, so they are taken as timestamps, and their gaps are fitted. "
        "If they are sorted durations, add --durations.",
    )


def _is_in_order(numbers: Floats) -> bool:
    """Whether `numbers` rise or fall, but for a few that a busy logger wrote a little late."""
    steps = np.diff(numbers)
    fewer, more = sorted((steps[steps > 0], -steps[steps < 0]), key=len)
    return len(fewer) <= _MOST_LATE * len(more) and fewer.sum() <= 2 * _MOST_LATE * more.sum()


def _is_moment(cell: Raw) -> bool:
    return isinstance(cell, datetime) or (isinstance(cell, str) and bool(_DATE.match(cell)))


def _moments(raw: RawColumn) -> list[Decimal]:
    """The seconds since the first cell. A date such as 01/02/2024 is read as the others decide."""
    first = _seconds(raw, day_first=True)
    if not any(isinstance(c, str) and not c[:4].isdecimal() for c in raw.cells):
        readings = [first]
    else:
        readings = [first, _seconds(raw, day_first=False)]
    whole = [seconds for seconds in readings if len(seconds) == len(raw.cells)]
    if not whole:
        index = max(map(len, readings))
        text = shortened(text_of(raw.cells[index]))
        fault = f"has '{text}', which is no timestamp", "Write it as 2024-02-01 08:00:05."
        cause, mend = fault if text else EMPTY
        raise mistake(f"{raw.origin.of(index)} {cause}", mend)
    if whole[0] != whole[-1] and not re.match(r"\d+\.", text_of(raw.cells[0])):
        index = next(k for k, (one, other) in enumerate(zip(*whole, strict=True)) if one != other)
        cause = f"has '{text_of(raw.cells[index])}', where the day or the month may come first"
        raise mistake(f"{raw.origin.of(index)} {cause}", "Write the dates as 2024-02-01.")
    return whole[0]


def _seconds(raw: RawColumn, day_first: bool) -> list[Decimal]:
    """As many of the cells as can be read in this way."""
    moments: list[datetime] = []
    for cell in raw.cells:
        try:
            moment = cell if isinstance(cell, datetime) else _moment(text_of(cell), day_first)
        except (ValueError, OverflowError):
            break
        if moments and bool(moment.tzinfo) != bool(moments[0].tzinfo):
            cause = f"has '{text_of(cell)}', but only some timestamps have a time zone"
            raise mistake(
                f"{raw.origin.of(len(moments))} {cause}", "Give all of them one, or none."
            )
        moments.append(moment)
    # Python subtracts within one zone by the wall clock, which skips an hour in spring.
    moments = [moment.astimezone(UTC) if moment.tzinfo else moment for moment in moments]
    tick = timedelta(microseconds=1)
    return [Decimal((moment - moments[0]) // tick).scaleb(-6) for moment in moments]


def _moment(text: str, day_first: bool) -> datetime:
    if text[4:5] == "-":
        try:
            return datetime.fromisoformat(text.replace(" UTC", "Z"))
        except ValueError:
            pass
    if not (found := _DATE.fullmatch(text)):
        raise ValueError(text)
    first, second, third, hour, minute, seconds = map(int, found.groups("0")[:6])
    if len(found[1]) == 4:
        year, month, day = first, second, third
    else:
        year = third if len(found[3]) == 4 else 2000 + third
        month, day = (second, first) if day_first else (first, second)
    if found[8]:
        hour = hour % 12 + 12 * (found[8] in "Pp")
    micro = int(f"{found[7] or ''}000000"[:6])
    return datetime(year, month, day, hour, minute, seconds, micro)
