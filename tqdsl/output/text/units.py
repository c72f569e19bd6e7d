"""Numbers and column headers with their units."""

from __future__ import annotations

from collections.abc import Mapping

from tqdsl.model.resolution.dimensions import FIGURE_POWERS
from tqdsl.model.units import spelled
from tqdsl.output.text.tables import Cell, Table, number


def headed(name: str, unit: str | None) -> str:
    """The header of a column, or the title of an axis: `throughput (per h)`."""
    return f"{name} ({unit})" if unit else name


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
