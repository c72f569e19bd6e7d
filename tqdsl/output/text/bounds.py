"""Bounds as the text that `tq bounds` prints."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import astuple, fields

from tqdsl.output.html.tables import as_html
from tqdsl.output.text.tables import Cell, Part, Table, as_text
from tqdsl.output.text.units import quantity
from tqdsl.solvers.bounds.bound import Bound
from tqdsl.solvers.bounds.throughput import Bounds


def bounds_text(result: Bounds) -> str:
    return as_text(_parts(result))


def bounds_html(result: Bounds) -> str:
    return as_html(_parts(result))


def bounds_table(result: Bounds) -> Table:
    return [f.name for f in fields(Bound)], [list(astuple(bound)) for bound in result.bounds]


def _parts(result: Bounds) -> Iterator[Part]:
    duals = any(bound.dual for bound in result.bounds)
    header = ["side", "bound", *(["primal", "dual"] if duals else ["value"]), ""]
    for figure in result.figures:
        limits = zip(("at least", "at most"), result.tightest(figure), strict=True)
        unit = result.units.get(figure)
        sides = [f"{words} {quantity(value, unit)}" for words, value in limits if value is not None]
        yield f"{figure} is {' and '.join(sides)}."
        yield header, list(_rows(result, figure, duals))


def _rows(result: Bounds, figure: str, duals: bool) -> Iterator[list[Cell]]:
    values = {(b.side, b.name, b.dual): b.value for b in result.bounds if b.figure == figure}
    for side, best in (("lower", max), ("upper", min)):
        on_side = {key: value for key, value in values.items() if key[0] == side}
        for name in dict.fromkeys(name for _, name, _ in on_side):
            row = [on_side.get((side, name, dual)) for dual in (False, True)[: 1 + duals]]  # type: ignore[arg-type]
            yield [side, name, *row, "<- tightest" * (best(on_side.values()) in row)]
