"""The values of a table as a model holds them, and where each came from."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import field
from decimal import Decimal
from functools import cached_property

from tqdsl._records import record
from tqdsl.errors import Finding, ModelError, Place

# A number in its column's unit, or text. An empty cell is "".
Value = Decimal | str
# What keeps a cell from being a number, as words that follow the cell's place, and the mend.
Fault = tuple[str, str]

_SHOWN = 40
_COLOUR_CODE = re.compile("\x1b\\[[0-9;]*m")


@record
class Origin:
    """Where a column stands. `rows` has the number of each cell's row, as an editor shows it."""

    source: str
    column: str
    rows: Sequence[int]

    def of(self, index: int) -> str:
        return f"{self.source}, row {self.rows[index]}, column {self.column}"


@record
class Column:
    """One column. `unit` is "", a unit of time such as "s", or a rate's such as "per h".

    Any cell may be text or empty, which is a mistake only where a model needs its number. `faults`
    explains those texts that look like one. `doubt` is a word of the header that may be a unit.
    """

    name: str
    cells: tuple[Value, ...] = field(repr=False, hash=False)
    unit: str = ""
    origin: Origin = field(default=Origin("", "", ()), compare=False, repr=False)
    faults: Mapping[str, Fault] = field(default_factory=dict, compare=False, repr=False)
    doubt: str = field(default="", compare=False, repr=False)

    def number(self, index: int, place: Place | None = None) -> Decimal:
        """The cell at `index`, counted from 0. Raises ModelError, which names it, for text."""
        cell = self.cells[index]
        if isinstance(cell, Decimal):
            return cell
        usual = f"has the text '{shortened(cell)}', where a number is needed", "Write a number."
        raise self.mistake(index, self.faults.get(cell, usual) if cell else EMPTY, place)

    def numbers(self, place: Place | None = None) -> tuple[Decimal, ...]:
        """All cells. Raises ModelError for the first that is no number."""
        if self._first_text is not None:
            self.number(self._first_text, place)
        return self.cells  # type: ignore[return-value]

    @cached_property
    def _first_text(self) -> int | None:
        return next((k for k, cell in enumerate(self.cells) if isinstance(cell, str)), None)

    def text(self, index: int, place: Place | None = None) -> str:
        """The cell at `index` as a label. Raises ModelError if it has nothing to show."""
        cell = self.cells[index]
        if cell == "" or (isinstance(cell, str) and cell in self.faults):
            self.number(index, place)
        return str(cell)

    def mistake(self, index: int, fault: Fault, place: Place | None = None) -> ModelError:
        return ModelError(Finding(f"{self.origin.of(index)} {fault[0]}", fault[1], place))


EMPTY: Fault = "is empty", "Fill it in, or delete the row."


def shortened(text: str) -> str:
    return text if len(text) <= _SHOWN else f"{text[:_SHOWN]}..."


def one_line(text: str) -> str:
    """`text` with single spaces for its line ends, and without characters that control a screen."""
    if not text.isprintable():
        text = _COLOUR_CODE.sub("", text)
        # The two joiners are part of the spelling of some scripts.
        text = "".join(c for c in text if c.isprintable() or c.isspace() or c in "\u200c\u200d")
    return " ".join(text.split())
