"""The name and the unit that a column's header gives it."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterable
from typing import NamedTuple

from tqdsl.language.unit_spellings import TIME_WORDS, mentions_time, unit_of

_BRACKETS = re.compile(r"[(\[{]([^()\[\]{}]*)[)\]}]")
_AFTER_SIGN = re.compile(r"(.+?)(?:, ?| / | in | (?=%))(.+)", re.IGNORECASE)
# Each way to announce cells such as 1:30, with the unit of the first part.
_CLOCKS = {r"h+:mm:ss(\.\w+)?": "", r"h+:mm": "h", r"(m+|min):(ss?|sec)(\.\w+)?": "min"}
# At the end of a name, these are as likely to mean something else: `buffer_min`, `part_d`.
_DOUBTFUL = ("min", "d", "us", "mn", "day", "hour", "minute", "second", "tag", "std", "seg")
# Notes that are no unit, and the units that may be a statistic too where they stand beside these.
_STATISTICS = ("mean", "avg", "average", "median", "mode", "max", "maximum", "minimum", "sd")
_ALSO_STATISTICS = ("min", "std")


class Header(NamedTuple):
    """`names` are those by which a model may read the column, the usual one first.

    A unit that is only the last word of a name is `implied`. Cells such as 1:30 begin with the unit
    `clock`. `unknown` is a unit of time that cannot be converted. `doubt` is a word that may or may
    not be a unit.
    """

    text: str
    names: tuple[str, ...]
    unit: str = ""
    implied: str = ""
    clock: str = ""
    unknown: str = ""
    doubt: str = ""

    def answers_to(self, name: str) -> bool:
        return key_of(name) in map(key_of, self.names)


def name_of(text: str) -> str:
    """`Cycle time` as `cycle_time`."""
    text = unicodedata.normalize("NFKC", text).lower()
    name = "_".join(
        "".join(c if f"a{c}".isidentifier() and c != "_" else " " for c in text).split()
    )
    return name if not name or name.isidentifier() else f"_{name}"


def key_of(name: str) -> str:
    """What is compared of a name, so that `CycleTime` is `cycle_time` too."""
    return name.replace("_", "").casefold()


def read_header(text: str) -> Header:
    plain = unicodedata.normalize("NFKC", text)
    whole, stem, notes = name_of(plain), _BRACKETS.sub(" ", plain), _BRACKETS.findall(plain)
    if not notes and (parts := _AFTER_SIGN.fullmatch(plain)) and unit_of(parts[2]):
        stem, notes = parts[1], [parts[2]]
    name = name_of(stem) or whole
    header = Header(text, tuple(filter(None, dict.fromkeys((name, whole)))))
    for note in notes:
        clocks = [u for form, u in _CLOCKS.items() if re.fullmatch(form, note.strip().lower())]
        if clocks:
            # A bare number there may be a spreadsheet's share of a day.
            header = header._replace(clock=clocks[0], doubt=note.strip())
        elif unit := unit_of(note):
            header = header._replace(unit=unit, clock=unit if unit in ("h", "min") else "")
        elif mentions_time(note):
            header = header._replace(unknown=note)
        elif any(map(str.isalpha, note)) and name_of(note) not in _STATISTICS:
            header = header._replace(doubt=note.strip())
    return header if notes else _with_implied_unit(header, name)


def among(header: Header, others: Iterable[Header]) -> Header:
    """Beside `Time (max)`, the header `Time (min)` need not be in minutes."""
    stem, note = header.names[:1], _sole_note(header)
    if note in _ALSO_STATISTICS and any(
        other.names[:1] == stem and _sole_note(other) in _STATISTICS for other in others
    ):
        return header._replace(unit="", clock="", doubt=note)
    return header


def _sole_note(header: Header) -> str:
    notes = _BRACKETS.findall(header.text)
    return name_of(notes[0]) if len(notes) == 1 else ""


def _with_inner_unit(header: Header, name: str) -> Header:
    """`Hours to repair` is in hours. In `Hours per shift` or `Lead weeks` the unit is in doubt."""
    words = name.split("_")
    times = [w for w in words if len(w) > 1 and w not in _DOUBTFUL and mentions_time(w)]
    if not times:
        return header
    first, rest = words[0], " ".join(words[1:])
    if first in TIME_WORDS and len(first) > 2 and first.endswith("s") and not mentions_time(rest):
        return header._replace(implied=TIME_WORDS[first])
    return header._replace(doubt=times[0])


def _with_implied_unit(header: Header, name: str) -> Header:
    """`Repair hours` is in hours, and `Parts per hour` a rate."""
    stem, _, last = name.rpartition("_")
    if last not in TIME_WORDS:
        return (
            header._replace(doubt=last) if stem and last == "m" else _with_inner_unit(header, name)
        )
    if f"_{stem}".endswith("_per") or re.search(rf"/ ?{last}\W*$", header.text.lower()):
        is_rate = not mentions_time(stem) and (stem.endswith("per") or "time" not in stem)
        if not is_rate:
            return header._replace(unknown=header.text)
        stem, unit = stem.removesuffix("per").rstrip("_"), f"per {TIME_WORDS[last]}"
    elif last in _DOUBTFUL:
        return header._replace(doubt=last) if len(name) > 1 else header
    elif len(name) == 1:
        return header
    else:
        unit = TIME_WORDS[last]
    return header._replace(names=(name, stem) if stem else (name,), implied=unit)
