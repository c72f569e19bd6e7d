"""Sums over many states by the values of a few of their variables."""

from __future__ import annotations

import math
import sys

import numpy as np
from numpy.typing import NDArray

from tqdsl.compiler.arrays import Floats
from tqdsl.compiler.statespace.states import Coordinates
from tqdsl.numerics.runtime.jit import force_inlined
from tqdsl.numerics.runtime.threads import map_parts

_BLOCK = 1024


def column_ranges(coordinates: Coordinates) -> tuple[list[int], list[int]]:
    """The least value of each variable, and the number of values from there to its greatest."""
    # NumPy reduces long rows far sooner than short ones.
    whole, width = len(coordinates) // _BLOCK * _BLOCK, coordinates.shape[1]
    blocks = coordinates[:whole].reshape(whole // _BLOCK, _BLOCK * width)
    extremes = [coordinates[whole:]]
    if whole:
        extremes += [row.reshape(_BLOCK, width) for row in (blocks.min(0), blocks.max(0))]
    rows = np.concatenate(extremes)
    lows, highs = rows.min(0).tolist(), rows.max(0).tolist()
    return lows, [high - low + 1 for low, high in zip(lows, highs, strict=True)]


def sums_by_columns(
    coordinates: Coordinates, weights: Floats, columns: list[int], lows: list[int], shape: list[int]
) -> Floats:
    """The sum of `weights` for each combination of the values in `columns`, in row-major order.

    A state's cell is a linear function of the bytes of its row, so one loop serves every width.
    """
    width, cells = coordinates.itemsize, math.prod(shape)
    terms, offset, stride = [], 0, cells
    for column, low, size in zip(columns, lows, shape, strict=True):
        stride //= size
        # With its sign bit flipped, a number is unsigned, and larger by half the type's range.
        offset -= stride * (low + (1 << 8 * width - 1))
        for byte in range(width):
            place = column * width + (byte if sys.byteorder == "little" else width - 1 - byte)
            terms.append((place, 128 * (byte == width - 1), (stride << 8 * byte) % 2**32))
    rows = np.require(coordinates, requirements=["C", "W"]).view(np.uint8)
    weights, table = (
        np.require(weights, float, ["C", "W"]),
        np.array(terms, np.uint32).reshape(-1, 3),
    )

    def part(_: int, begin: int, end: int) -> Floats:
        sums, block = np.zeros(cells), np.empty(_BLOCK, np.uint32)
        _add_to_cells(rows[begin:end], weights[begin:end], table, offset % 2**32, block, sums)
        return sums

    return np.asarray(np.sum(map_parts(part, len(weights), max(cells * 8, 25_000)), axis=0))


@force_inlined
def _add_to_cells(
    rows: NDArray[np.uint8],
    weights: Floats,
    terms: NDArray[np.uint32],
    offset: int,
    cells: NDArray[np.uint32],
    sums: Floats,
) -> None:
    for first in range(0, len(weights), _BLOCK):
        block, own = rows[first : first + _BLOCK], weights[first : first + _BLOCK]
        for i in range(len(own)):
            cells[i] = offset
        for term in range(len(terms)):
            place, sign, factor = terms[term, 0], terms[term, 1], terms[term, 2]
            for i in range(len(own)):
                cells[i] += (block[i, place] ^ sign) * factor
        for i in range(len(own)):
            sums[cells[i]] += own[i]
