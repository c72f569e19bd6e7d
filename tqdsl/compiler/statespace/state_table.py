"""Compiled loops that number states as they are found, and write the rows of the rate matrix.

States are looked up in a direct-address table, or in a hash table with linear probing.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from tqdsl.compiler.bytecode.interpreter import Floats
from tqdsl.compiler.bytecode.layout import Layout
from tqdsl.compiler.bytecode.program import Program, Table
from tqdsl.compiler.bytecode.successors import Batch, Bytes, Scratch, generate
from tqdsl.numerics.runtime.instructions import prefetch
from tqdsl.numerics.runtime.jit import force_inlined, kernel

Numbers = NDArray[np.int32]
# A table of state numbers + 1, whether it is hashed or has a place for each key, and the keys.
Index = tuple[Numbers, bool, Table]
# Row starts, targets, values, and the rules' numbers if they are wanted.
Matrix = tuple[Numbers, Numbers, Floats, Numbers]

# The cells of `counts`.
EXPANDED, FOUND, TRANSITIONS = range(3)
# The size of a batch's work space, which has the last entry for each remainder of a target.
REMAINDERS = 1024
# A place in the table is fetched this many steps before it is read.
_AHEAD = 24


@force_inlined
def _first_slot(table: Numbers, hashed: bool, keys: Table, row: int) -> np.uint64:
    """Where the probe for a key begins, by multiplicative hashing."""
    at = np.uint64(row)
    mixed, word = np.uint64(keys[at, 0]), np.uint32(1)
    if not hashed:
        return mixed
    while word != keys.shape[1]:
        mixed = _mixed(mixed) ^ np.uint64(keys[at, word])
        word = np.uint32(word + 1)
    return _mixed(mixed) & np.uint64(len(table) - 1)


@force_inlined
def _mixed(word: np.uint64) -> np.uint64:
    product = word * np.uint64(0x9E3779B97F4A7C15)
    return product ^ (product >> np.uint64(32))


@force_inlined
def _slot(index: Index, wanted: Table, row: int) -> np.uint64:
    """The place in the table that has the key `wanted[row]`, or is free for it."""
    table, hashed, keys = index
    slot = _first_slot(table, hashed, wanted, row)
    while hashed and table[slot]:
        known, word = np.uint32(table[slot] - 1), np.uint32(0)
        while word != keys.shape[1] and keys[known, word] == wanted[np.uint64(row), word]:
            word = np.uint32(word + 1)
        if word == keys.shape[1]:
            break
        slot = (slot + np.uint64(1)) & np.uint64(len(table) - 1)
    return slot


@kernel
def index_keys(index: Index, count: int) -> None:
    """Insert the first `count` keys in an empty table."""
    for number in range(count):
        index[0][_slot(index, index[2], number)] = number + 1


@force_inlined
def _number_targets(index: Index, wanted: Table, steps: int, numbers: Numbers, found: int) -> int:
    """Write the number of each step's target, and give how many states are then known.

    Whether a state is new cannot be predicted, so the loop does the same work either way.
    """
    table, hashed, keys = index
    for step in range(steps):
        prefetch(table, _first_slot(table, hashed, wanted, min(step + _AHEAD, steps - 1)))
        slot, word = _slot(index, wanted, step), np.uint32(0)
        while word != keys.shape[1]:
            keys[np.uint64(found), word] = wanted[step, word]
            word = np.uint32(word + 1)
        is_new = int(table[slot] == 0)
        found += is_new
        table[slot] += found & -is_new
        numbers[step] = table[slot] - 1
    return found


@kernel
def insert(index: Index, matrix: Matrix, batch: Batch, rows: int, counts: Table) -> None:
    """Number the targets of the first `rows` states of `batch`, and append their rows.

    The caller has made room for every step to find a new state.
    """
    starts, targets, values, labels = matrix
    wanted, rates, rules, ends, last_entry = batch
    source, end, step = counts[EXPANDED], counts[TRANSITIONS], np.uint32(0)
    # The rows are made in place from these numbers, as no row is longer than its steps.
    numbers, steps = targets[end:], ends[rows - 1] if rows else 0
    counts[FOUND] = _number_targets(index, wanted, steps, numbers, counts[FOUND])
    for row in range(rows):
        first, last = end, np.uint32(ends[row])
        while step != last:
            target, entry = numbers[step], end
            remainder = np.uint32(target & (REMAINDERS - 1))
            if last_entry[remainder] >= first and not len(labels):
                entry = first
                while entry < end and targets[entry] != target:
                    entry += 1
            if entry < end:
                values[entry] += rates[step]
            elif target != source and rates[step] > 0:
                targets[np.uint64(end)], values[np.uint64(end)] = target, rates[step]
                if len(labels):
                    labels[end] = rules[step]
                last_entry[remainder] = end
                end += 1
            step = np.uint32(step + 1)
        source += 1
        starts[np.uint64(source)] = end
    counts[EXPANDED], counts[TRANSITIONS] = source, end


@kernel
def expand_narrow(
    program: Program,
    layout: Layout,
    coordinates: Bytes,
    scratch: Scratch,
    batch: Batch,
    index: Index,
    matrix: Matrix,
    counts: Table,
    limits: Table,
) -> int:
    """Generate and insert, until a count or the number of waiting states passes its limit.

    A deep chain has few states waiting at a time, too few to return to Python for. Gives what
    `generate` last gave.
    """
    while True:
        first, last = counts[EXPANDED], counts[FOUND]
        keys, labelled = index[2][first:last], len(matrix[3]) > 0
        rows = generate(program, layout, labelled, keys, coordinates[first:last], scratch, batch)
        if rows <= 0:
            return rows
        insert(index, matrix, batch, rows, counts)
        for count in range(3):
            if counts[count] > limits[count]:
                return rows
        if counts[FOUND] - counts[EXPANDED] > limits[3]:
            return rows
