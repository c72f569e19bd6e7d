"""Compiled loops that apply shared blocks to a vector, one row of states at a time.

A block is applied along its diagonals, as shifted vectors, which need no index for each rate.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from tqdsl.numerics.arrays import Indices, Vector
from tqdsl.numerics.iterative.gauss_seidel import FLOOR
from tqdsl.numerics.runtime.jit import force_inlined, fused, vectorised

# The columns of `Diagonals.runs`. A run that is EVEN has one value for all its length.
PLACE, ORIGIN, LENGTH, VALUES, EVEN = range(5)


class Rows(NamedTuple):
    """Row r has the links from `starts[r]`. Each has the row at its other end in `ends`."""

    starts: Indices
    ends: Indices
    blocks: Indices
    scales: Vector


class Diagonals(NamedTuple):
    """The runs of block b are from `starts[b]`. Each lies along one diagonal."""

    starts: Indices
    runs: Indices
    values: Vector


class Local(NamedTuple):
    """Row r's own rates are `scales[r]` times block `blocks[r]`, which is listed by target.

    For block b, the rates from the place before and from the place after are in the two rows of
    `adjacent`, from `at[b]`. Each place has `widths[b]` other rates, from `starts[b]`, padded
    with zeros. Rows of one of the `kinds` have the same own rates, and the same exit rates.
    """

    kinds: Indices
    blocks: Indices
    scales: Vector
    at: Indices
    adjacent: Vector
    widths: Indices
    starts: Indices
    origins: Indices
    rates: Vector


class Exits(NamedTuple):
    """The exit rates of row r are `even[r]`, and multiples of the stretches of `sums` from `at`."""

    even: Vector
    starts: Indices
    at: Indices
    scales: Vector
    sums: Vector


class Layout(NamedTuple):
    """All that the loops read. Row r has the states from `starts[r]`. Indices are unsigned."""

    starts: Indices
    inward: Rows
    diagonals: Diagonals
    local: Local
    exits: Exits


@force_inlined
def add_multiple(out: Vector, to: Any, scale: float, x: Vector, at: Any, length: Any) -> None:
    for k in range(np.uint64(length)):
        out[np.uint64(to) + k] += scale * x[np.uint64(at) + k]


@force_inlined
def row_exits(layout: Layout, row: int, out: Vector) -> None:
    exits, size = layout.exits, layout.starts[row + 1] - layout.starts[row]
    even = exits.even[row]
    for k in range(np.uint64(size)):
        out[k] = even
    for link in range(exits.starts[row], exits.starts[row + 1]):
        add_multiple(out, 0, exits.scales[link], exits.sums, exits.at[link], size)


@force_inlined
def _add_block(
    diagonals: Diagonals, block: Any, side: int, scale: float, x: Vector, start: Any, out: Vector
) -> None:
    """Add a block's product with the row at `start`: from the left for PLACE, else ORIGIN."""
    starts, runs, values = diagonals
    for run in range(starts[block], starts[block + 1]):
        to, at = np.uint64(runs[run, side]), np.uint64(start + runs[run, 1 - side])
        first, length = np.uint64(runs[run, VALUES]), np.uint64(runs[run, LENGTH])
        if runs[run, EVEN]:
            add_multiple(out, to, scale * values[first], x, at, length)
        else:
            for k in range(length):
                out[to + k] += scale * values[first + k] * x[at + k]


@force_inlined
def _row_product(layout: Layout, links: Rows, side: int, row: int, x: Vector, out: Vector) -> None:
    for k in range(np.uint64(layout.starts[row + 1] - layout.starts[row])):
        out[k] = 0.0
    for link in range(links.starts[row], links.starts[row + 1]):
        block, start = np.int64(links.blocks[link]), layout.starts[links.ends[link]]
        _add_block(layout.diagonals, block, side, links.scales[link], x, start, out)


@vectorised
def fill_exits(layout: Layout, out: Vector, begin: int, end: int) -> None:
    for row in range(begin, end):
        row_exits(layout, row, out[layout.starts[row] :])


@vectorised
def fill_product(
    layout: Layout, links: Rows, side: int, x: Vector, out: Vector, begin: int, end: int
) -> None:
    for row in range(begin, end):
        _row_product(layout, links, side, row, x, out[layout.starts[row] :])


@vectorised
def imbalance(layout: Layout, x: Vector, work: Vector, begin: int, end: int) -> tuple[float, float]:
    """The flow that is out of balance in these rows, and all the flow out of them."""
    inflow, exits, excess, whole = work[0], work[1], 0.0, 0.0
    for row in range(begin, end):
        _row_product(layout, layout.inward, PLACE, row, x, inflow)
        row_exits(layout, row, exits)
        own = x[layout.starts[row] : layout.starts[row + 1]]
        for k in range(len(own)):
            excess += abs(inflow[k] - own[k] * exits[k])
            whole += own[k] * exits[k]
    return excess, whole


@force_inlined
def _substitute(
    x: Vector, work: Vector, scale: float, origins: Indices, rates: Vector, width: Any, back: int
) -> None:
    """Solve a row's equations one after the other, each with the newest values of the others."""
    known, holding, carried, latest = work[0], work[1], work[2], 0.0
    for k in range(len(x)):
        j = np.uint64(len(x) - 1 - k if back else k)
        inflow, first = known[j], j * np.uint64(width)
        if width:
            own = rates[first] * x[origins[first]]
            for e in range(np.uint64(1), np.uint64(width)):
                own += rates[first + e] * x[origins[first + e]]
            inflow += scale * own
        # The value just found stays in a register: to read it back would take three times as long.
        x[j] = latest = (FLOOR + holding[j] * inflow) + carried[j] * latest


@fused
def sweep(
    layout: Layout,
    x: Vector,
    outside: Vector,
    work: Vector,
    begin: int,
    end: int,
    rows_back: int,
    back: int,
) -> None:
    """One Gauss-Seidel sweep over some rows, which reads the others from `outside`.

    It takes the rows, and the states of each, in either direction.
    """
    known, holding, carried, local, kind = work[0], work[1], work[2], layout.local, -1
    inward, to, at = layout.inward, np.uint64(back), np.uint64(1 - back)
    for step in range(begin, end):
        row = begin + end - 1 - step if rows_back else step
        own, block = x[layout.starts[row] : layout.starts[row + 1]], local.blocks[row]
        scale, first = local.scales[row], local.at[block]
        behind, ahead = local.adjacent[back, first:], local.adjacent[1 - back, first:]
        if local.kinds[row] != kind:
            kind = local.kinds[row]
            row_exits(layout, row, holding)
            for j in range(len(own)):
                holding[j] = 1.0 / holding[j]
                carried[j] = scale * holding[j] * behind[j]
        known[0 if back else len(own) - 1] = 0.0
        for k in range(np.uint64(len(own) - 1)):
            known[to + k] = scale * ahead[to + k] * own[at + k]
        for link in range(inward.starts[row], inward.starts[row + 1]):
            other, shared = inward.ends[link], np.int64(inward.blocks[link])
            if other != row:
                read, start = x if begin <= other < end else outside, layout.starts[other]
                _add_block(layout.diagonals, shared, PLACE, inward.scales[link], read, start, known)
        origins, rates = local.origins[local.starts[block] :], local.rates[local.starts[block] :]
        width = np.int64(local.widths[block])
        # A constant width lets the compiler unroll the loop over it.
        if width == 0:
            _substitute(own, work, scale, origins, rates, 0, back)
        elif width == 1:
            _substitute(own, work, scale, origins, rates, 1, back)
        elif width == 2:
            _substitute(own, work, scale, origins, rates, 2, back)
        elif width == 3:
            _substitute(own, work, scale, origins, rates, 3, back)
        else:
            _substitute(own, work, scale, origins, rates, width, back)
