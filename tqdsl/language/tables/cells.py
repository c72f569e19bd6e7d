"""From a column's cells as they were saved to numbers in one unit."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from datetime import datetime
from decimal import Context, Decimal, localcontext
from typing import NamedTuple

from tqdsl.language.tables.headers import Header
from tqdsl.language.unit_spellings import PERCENT, SECONDS, common_unit, is_rate, unit_of
from tqdsl.model.source_text import clean, plain_signs
from tqdsl.model.tables import Column, Fault, Origin, Value, one_line, shortened


class Amount(NamedTuple):
    number: Decimal
    unit: str


class Unreadable(NamedTuple):
    text: str
    fault: Fault


# A cell as its file has it. Text is stripped, and an empty cell is "".
Raw = str | Decimal | Amount | datetime | Unreadable

_EXPONENT = r"(?:[eE][-+]?\d{1,3})?"
_PLAIN = re.compile(rf"[-+]?(?:\d{{1,40}}(?:\.\d{{0,40}})?|\.\d{{1,40}}){_EXPONENT}")
_AMOUNT = re.compile(
    rf"([-+]?)((?:\d|[.,](?=\d))(?:[\d.,]|[ '](?=\d{{3}})){{0,60}})({_EXPONENT}) ?(.*)"
)
_EITHER_WAY = re.compile(r"[1-9]\d{0,2}[.,]\d{3}")
_DECIMAL = re.compile(r"\d*([.,])\d*")
_GROUPED = re.compile(r"[1-9]\d{0,2}([., '])\d{3}(?:\1\d{3})*(?:(?!\1)([.,])\d*)?")
_CLOCK = re.compile(
    r"(?:(\d{1,9}) days?,? )?(\d{1,9}):([0-5]\d)(?::([0-5]\d))?(?:[.,](\d{1,9}))? ?(\w*)"
)
_PART = r"(\d{1,9}(?:\.\d{1,2})?) ?([^\W\d_]+) ?"
_OTHER_MARK = {".": ",", ",": "."}
# So many cells of each column are searched for the decimal mark of the whole table.
_SEARCHED = 2000
# No product of a cell and a unit's length has more digits than this.
_EXACT = Context(prec=120)


class Marks(NamedTuple):
    """The signs that some cells prove to stand before decimals, and between thousands."""

    decimal: frozenset[str] = frozenset()
    thousands: frozenset[str] = frozenset()


def marks_in(cells: Iterable[Raw]) -> Marks:
    decimal, thousands = set(), set()
    for cell in cells:
        found = _AMOUNT.fullmatch(cell) if isinstance(cell, str) else None
        if not found or (found[4] and not unit_of(found[4])):
            continue
        if _EITHER_WAY.fullmatch(found[2]) and not found[3]:
            continue
        if single := _DECIMAL.fullmatch(found[2]):
            decimal.add(single[1])
        elif grouped := _GROUPED.fullmatch(found[2]):
            thousands.add(grouped[1])
            decimal.update(grouped[2] or "")
    return Marks(frozenset(decimal), frozenset(thousands))


def table_marks(columns: Iterable[Sequence[Raw]], delimiter: str, given: str) -> Marks:
    """The marks of a table, in which the decimal mark may be `given`."""
    if given:
        return Marks(frozenset(given), frozenset(_OTHER_MARK[given]))
    marks = marks_in(cell for column in columns for cell in column[:_SEARCHED])
    # Semicolons come from where 1.234 may well be a thousand and more.
    return marks if marks.decimal or delimiter == ";" else marks._replace(decimal=frozenset("."))


class _Reader:
    """Reads the text of one column's cells."""

    def __init__(self, header: Header, cells: Sequence[Raw], table: Marks) -> None:
        self._header, self._cells, self._table = header, cells, table
        self._own: Marks | None = None

    def read(self, cell: Raw) -> Decimal | Amount | Unreadable | str:
        if not isinstance(cell, str):
            return cell.isoformat(" ") if isinstance(cell, datetime) else cell
        text = cell if cell.isascii() else plain_signs(clean(cell[:200])).strip()
        if clock := _CLOCK.fullmatch(text):
            return self._clock(cell, *clock.groups(""))
        if not (found := _AMOUNT.fullmatch(text)):
            return one_line(cell)
        sign, digits, exponent, suffix = found.groups()
        unit = unit_of(suffix) if suffix else ""
        if unit is None:
            return _in_parts(text) or one_line(cell)
        if _EITHER_WAY.fullmatch(digits) and not exponent:
            plain = self._either_way(digits)
            if plain is None:
                return _ambiguous(cell, digits)
        elif not (plain := _without_marks(digits)):
            return one_line(cell)
        number = Decimal(sign + plain + exponent)
        return Amount(number, unit) if unit else number

    def _either_way(self, digits: str) -> str | None:
        """`1,234` as the column's other cells decide it, or else the table's; or None."""
        mark = digits[-4]
        if self._own is None:
            self._own = marks_in(self._cells)
        for marks in (self._own, self._table):
            if mark in marks.thousands and mark not in marks.decimal:
                return digits.replace(mark, "")
            if marks.decimal == {mark} and mark not in marks.thousands:
                return digits.replace(mark, ".")
            if mark in marks.decimal:
                break
        return None

    def _clock(
        self, cell: str, days: str, first: str, second: str, third: str, fraction: str, suffix: str
    ) -> Amount | Unreadable | str:
        unit = unit_of(suffix) if suffix else "min" if fraction else self._header.clock
        if unit is None:
            return one_line(cell)
        if not third and unit not in ("h", "min"):
            cause = f"has '{cell}', which may be hours and minutes, or minutes and seconds"
            mend = "Write all of h:mm:ss, or end the header in (h:mm) or (mm:ss)."
            return Unreadable(cell, (cause, mend))
        seconds = int(first) * 60 + int(second)
        if third or unit == "h":
            seconds = seconds * 60 + int(third or 0)
        return Amount(Decimal(f"{int(days or 0) * 86400 + seconds}.{fraction}"), "s")


def _without_marks(digits: str) -> str:
    """`1.234,5` as `1234.5`; "" if its marks make no number."""
    if digits.isdecimal() or _DECIMAL.fullmatch(digits):
        return digits.replace(",", ".")
    grouped = _GROUPED.fullmatch(digits)
    return digits.replace(grouped[1], "").replace(",", ".") if grouped else ""


def _ambiguous(cell: str, digits: str) -> Unreadable:
    small, large = digits.replace(",", "."), digits.replace(digits[-4], "")
    mend = (
        f'Write {digits}0 or {large}. For the whole file, put decimal "," or decimal "." '
        "after its name; 'tq fit' has --decimal."
    )
    return Unreadable(cell, (f"has '{shortened(cell)}', which may be {small} or {large}", mend))


def _in_parts(text: str) -> Amount | None:
    """A time such as `1 h 30 min` or `1m30s`."""
    if not re.fullmatch(f"(?:{_PART}){{2,4}}", text):
        return None
    parts = [(n, "min" if word == "m" else unit_of(word)) for n, word in re.findall(_PART, text)]
    terms = [Decimal(number) * SECONDS[unit] for number, unit in parts if unit in SECONDS]
    return Amount(sum(terms, Decimal(0)), "s") if len(terms) == len(parts) else None


def number_column(
    name: str, header: Header, cells: Sequence[Raw], marks: Marks, origin: Origin
) -> Column:
    """The column with a number for each cell that is one beyond doubt."""
    if marks.decimal == {"."} and all(isinstance(c, str) and _PLAIN.fullmatch(c) for c in cells):
        read: list[Decimal | Amount | Unreadable | str] = list(map(Decimal, cells))  # type: ignore[arg-type]
    else:
        read = list(map(_Reader(header, cells, marks).read, cells))
    units = list(dict.fromkeys(cell.unit for cell in read if isinstance(cell, Amount)))
    own = header.unit or (header.implied if units else "")
    if header.unknown:
        cause = f"is in '{header.unknown}', a unit that cannot be converted"
        fault = cause, "Use us, ms, s, min, h or d, or take the unit out of the header."
        read = [Unreadable(str(c), fault) if isinstance(c, Decimal) else c for c in read]
    unit, values = _in_one_unit(read, own, units)
    faults = {cell.text: cell.fault for cell in values if isinstance(cell, Unreadable)}
    if faults:
        values = [cell.text if isinstance(cell, Unreadable) else cell for cell in values]
    return Column(name, tuple(values), unit, origin, faults, header.doubt)  # type: ignore[arg-type]


def _in_one_unit(
    cells: Sequence[Decimal | Amount | Unreadable | str], own: str, units: Sequence[str]
) -> tuple[str, Sequence[Value | Amount | Unreadable]]:
    """The unit of a column whose header has the unit `own`, and whose cells have `units`."""
    if not units and own != PERCENT:
        return own, cells
    leading = own or units[0]
    if leading == PERCENT:
        unit, factors = "", {PERCENT: Decimal("0.01")}
    else:
        alike = {u for u in (leading, *units) if u != PERCENT and is_rate(u) == is_rate(leading)}
        unit, factors = common_unit(alike)

    def converted(cell: Decimal | Amount | Unreadable | str) -> Value | Unreadable:
        if isinstance(cell, Unreadable | str):
            return cell
        number, given = cell if isinstance(cell, Amount) else (cell, own)
        if given in factors:
            return number * factors[given]
        if not given and (number == 0 or (leading == PERCENT and 0 < number < 1)):
            return number
        text = f"{number} {given}".strip()
        cause = f"has '{text}', but others in its column are in '{leading}'"
        return Unreadable(text, (cause, "Give it a unit like theirs, or put one in the header."))

    with localcontext(_EXACT):
        return unit, list(map(converted, cells))


def label_column(name: str, cells: Sequence[Raw], origin: Origin) -> Column:
    """The column as it is spelled, so that the label `007` or `3 D` is not taken for an amount."""
    texts = map(text_of, cells)
    values = [Decimal(t) if re.fullmatch(r"0|[1-9][0-9]{0,14}", t) else t for t in texts]
    faults = {cell.text: cell.fault for cell in cells if isinstance(cell, Unreadable)}
    return Column(name, tuple(values), origin=origin, faults=faults)


def text_of(cell: Raw) -> str:
    if isinstance(cell, Amount):
        return f"{cell.number} {cell.unit}"
    return cell.text if isinstance(cell, Unreadable) else one_line(str(cell))


def is_words(cell: Raw) -> bool:
    """Whether `cell` could be a header, and is no amount and no date."""
    return isinstance(cell, str) and bool(re.match(r"[\W_]*[^\W\d_]|\d\w* \w{4}", cell))
