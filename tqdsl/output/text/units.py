"""Numbers and column headers with their units and labels."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import TYPE_CHECKING

from tqdsl.model.resolution.dimensions import FIGURE_POWERS
from tqdsl.model.units import spelled
from tqdsl.output.text.tables import Cell, Table, number

if TYPE_CHECKING:
    from tqdsl.solvers.results.units import InUnit

# A name with its indices, unless it follows a dot as the name of a figure does.
_NAME = re.compile(r"(?<![\w.])[^\W\d]\w*(?:\[[-\d, ]+\])?")


def headed(name: str, unit: str | None) -> str:
    """The header of a column, or the title of an axis: `throughput (per h)`."""
    return f"{name} ({unit})" if unit else name


def labelled(text: str, answer: InUnit) -> str:
    """A name or an expression with each label in the place of its name: `Saw.jobs`."""
    labels = {name.replace(" ", ""): label for name, label in answer.labels.items()}
    return _NAME.sub(lambda name: labels.get(name[0].replace(" ", ""), name[0]), text)


def heading(name: str, answer: InUnit) -> str:
    """How `answer` heads its figure or parameter `name`: `Saw.wait (min)`."""
    return headed(labelled(name, answer), answer.units.get(name))


def with_headings(table: Table, answer: InUnit) -> Table:
    return [heading(name, answer) for name in table[0]], table[1]


def with_units(table: Table, units: Mapping[str, str]) -> Table:
    return [headed(name, units.get(name)) for name in table[0]], table[1]


def standard_units(unit: str | None) -> dict[str, str]:
    """The unit of each standard figure that has one."""
    return {name: spelled(unit, power) for name, power in FIGURE_POWERS.items() if unit}


def quantity(value: Cell, unit: str | None, digits: int = 6) -> str:
    """`52.9 per h`."""
    return (
        f"{number(value, digits)} {unit}" if unit and value is not None else number(value, digits)
    )


def cell(value: Cell, unit: str | None, in_unit: str | None) -> Cell:
    """An entry of a column of unlike figures, which is text if the answer is `in_unit`."""
    return quantity(value, unit) if in_unit else value
