"""The compiled loop that gives the successors of states.

A state being expanded is one row of integers: its variables, then the words of its key. See
`layout` for the keys.
"""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import NDArray

from tqdsl.compiler.bytecode import program as p
from tqdsl.compiler.bytecode.interpreter import Floats, evaluate, rate_of, whole
from tqdsl.compiler.bytecode.layout import (
    IS_DECIDED,
    IS_SHIFT,
    LOW,
    RADIX,
    SHIFT,
    STRIDE,
    WORD,
    Layout,
)
from tqdsl.compiler.bytecode.program import Program, Table
from tqdsl.compiler.statespace.walk import MOST_INSTANT_STEPS
from tqdsl.numerics.runtime.instructions import trailing_zeros
from tqdsl.numerics.runtime.jit import force_inlined, kernel

Bytes = NDArray[np.uint8]
# The current state, the states that may still enable instant rules (vanishing states), their
# probabilities, and the interpreter's stack.
Scratch = tuple[Table, Table, Floats, Floats]
# For each step the key of its target, its rate or share, and its rule; for each state, where its
# steps end. The last is work space for `state_table.insert`.
Batch = tuple[Table, Floats, Table, Table, Table]

# Why the first state of a batch was not expanded: its steps do not fit, or a rule fails in it.
BATCH_FULL, RULE_FAILED = -1, -2


@force_inlined
def _copy(source: Table, target: Table, start: int) -> None:
    cell = start
    while cell < len(source):
        target[cell] = source[cell]
        cell += 1


@force_inlined
def _fire(
    program: Program, layout: Layout, rule: int, state: Table, after: Table, stack: Floats
) -> bool:
    """Write into `after` the cells of `state` that `rule` changes, and add to its key.

    False if a variable leaves its range.
    """
    updates, ranges = program.updates, program.ranges
    for update in range(program.rules[rule, p.UPDATES], program.rules[rule, p.UPDATES_END]):
        column, kind, value = updates[update, 0], updates[update, 1], updates[update, 2]
        if kind == p.INCREASE:
            value += state[column]
        elif kind == p.COMPUTE:
            computed = whole(evaluate(program.code, program.numbers, value, state, stack))
            if computed != np.floor(computed) or abs(computed) > 2.0**53:
                return False
            value = np.int64(computed)
        if value < ranges[column, 0] or value > ranges[column, 1]:
            return False
        after[column] = value
        key = len(ranges) + layout.digits[column, WORD]
        after[key] += (value - state[column]) * layout.digits[column, STRIDE]
    return True


@force_inlined
def _rate(program: Program, rule: int, state: Table, stack: Floats) -> float:
    return rate_of(rule, program.rules, program.tests, program.code, program.numbers, state, stack)


@force_inlined
def _enables_instant_rule(program: Program, rule: int, state: Table, stack: Floats) -> bool:
    for entry in range(program.rules[rule, p.ENABLES], program.rules[rule, p.ENABLES_END]):
        if _rate(program, program.enables[entry], state, stack) != 0:
            return True
    return False


@kernel
def _fire_instant(
    program: Program, layout: Layout, pending: Table, shares: Floats, top: int, stack: Floats
) -> int:
    """Replace `pending[top]` by its successors under the first enabled instant rules.

    Gives their number, which is 0 if no instant rule is enabled and -1 on any failure.
    """
    rules, state = program.rules, pending[len(pending) - 1]
    _copy(pending[top], state, 0)
    share, weights, branches, priority = shares[top], 0.0, 0, 0
    for rule in range(program.timed, len(rules)):
        if branches and rules[rule, p.PRIORITY] != priority:
            break
        weight = _rate(program, rule, state, stack)
        if weight == 0:
            continue
        if not 0 < weight < math.inf or top + branches >= len(pending) - 1:
            return -1
        _copy(state, pending[top + branches], 0)
        if not _fire(program, layout, rule, state, pending[top + branches], stack):
            return -1
        shares[top + branches] = weight
        weights, branches, priority = weights + weight, branches + 1, rules[rule, p.PRIORITY]
    for branch in range(top, top + branches):
        shares[branch] = share * (shares[branch] / weights)
    return branches


@force_inlined
def _unpack(layout: Layout, keys: Table, row: int, state: Table) -> None:
    digits, columns = layout.digits, len(layout.digits)
    quotient, middle = np.int64(0), np.float64(0)
    for column in range(columns):
        if column == 0 or layout.reciprocals[np.uint64(column - 1)] == 0:
            quotient = keys[row, np.uint64(digits[column, WORD])]
            middle = quotient + 0.5
        above = np.int64(middle * layout.reciprocals[column])
        state[column] = digits[column, LOW] + quotient - above * digits[column, RADIX]
        quotient = above
    cell = np.uint32(0)
    while cell != keys.shape[1]:
        state[np.uint64(columns + cell)] = keys[row, cell]
        cell = np.uint32(cell + 1)


@force_inlined
def _write_coordinates(state: Table, columns: int, out: Bytes, row: int) -> None:
    """Write the variables byte by byte, so that one compilation serves every integer width."""
    size = out.shape[1]
    shift = (size > columns) + (size > 2 * columns) + (size > 4 * columns)
    byte = np.uint32(0)
    while byte != size:
        value = state[np.uint32(byte >> shift)]
        out[row, byte] = (value >> (8 * (byte & ((1 << shift) - 1)))) & 255
        byte = np.uint32(byte + 1)


@force_inlined
def _possible_rules(layout: Layout, group: int, state: Table) -> int:
    """A bit for each rule of the group that passes every sieve."""
    bits, sieve = layout.groups[group, 2], np.uint32(layout.groups[group, 0])
    while sieve != layout.groups[group, 1]:
        value = state[np.uint64(layout.sieves[sieve, 0])]
        bits &= layout.masks[np.uint64(layout.sieves[sieve, 1] + value)]
        sieve = np.uint32(sieve + 1)
    return int(bits)


@force_inlined
def _steps(
    program: Program, layout: Layout, labelled: bool, scratch: Scratch, batch: Batch, end: int
) -> int:
    """Append the steps from the current state to `batch` at `end`, and give the new end."""
    state, stack, shortcuts = scratch[0], scratch[3], layout.shortcuts
    targets, values, labels, columns = batch[0], batch[1], batch[2], len(layout.digits)
    warned = -1
    for group in range(len(layout.groups)):
        bits = _possible_rules(layout, group, state)
        while bits:
            row = layout.rule_of[np.uint64(64 * group + trailing_zeros(bits))]
            rule, bits = np.uint64(row), bits & (bits - 1)
            if row < 0:
                warned = ~row
                continue
            if shortcuts[rule, IS_DECIDED] and program.rules[rule, p.RATE] < 0:
                rate = program.numbers[rule]
            else:
                rate = _rate(program, row, state, stack)
            if rate == 0:
                continue
            if not 0 < rate < math.inf:
                return RULE_FAILED
            share = 1.0 if labelled else rate
            if row == warned or not shortcuts[rule, IS_SHIFT]:
                end = _outcomes(program, layout, row, share, scratch, batch, end)
                if end < 0:
                    return end
                continue
            if end == len(values):
                return BATCH_FULL
            at, word = np.uint64(end), np.uint32(0)
            while word != targets.shape[1]:
                shift = shortcuts[rule, np.uint64(SHIFT + word)]
                targets[at, word] = state[np.uint64(columns + word)] + shift
                word = np.uint32(word + 1)
            values[at], labels[at] = share, program.rules[rule, p.RULE_NUMBER]
            end += 1
    return end


@force_inlined
def _outcomes(
    program: Program,
    layout: Layout,
    rule: int,
    share: float,
    scratch: Scratch,
    batch: Batch,
    end: int,
) -> int:
    """Fire a timed rule and the instant ones that follow, and append as `_steps` does."""
    state, pending, shares, stack = scratch
    targets, values, labels = batch[0], batch[1], batch[2]
    rules, columns, after = program.rules, len(program.ranges), pending[0]
    # Unless instant rules may follow, only the key of the next state is needed.
    vanishing = rules[rule, p.ENABLES] < rules[rule, p.ENABLES_END]
    _copy(state, after, 0 if vanishing else columns)
    if not _fire(program, layout, rule, state, after, stack):
        return RULE_FAILED
    shares[0], top, expansions = share, 0, 0
    vanishing = vanishing and _enables_instant_rule(program, rule, after, stack)
    while top >= 0:
        branches = _fire_instant(program, layout, pending, shares, top, stack) if vanishing else 0
        expansions += 1
        if branches < 0 or expansions > MOST_INSTANT_STEPS:
            return RULE_FAILED
        if not branches:
            if end == len(values):
                return BATCH_FULL
            for word in range(targets.shape[1]):
                targets[end, word] = pending[top, columns + word]
            values[end], labels[end] = shares[top], rules[rule, p.RULE_NUMBER]
            end += 1
        top += branches - 1
    return end


@kernel
def generate(
    program: Program,
    layout: Layout,
    labelled: bool,
    keys: Table,
    coordinates: Bytes,
    scratch: Scratch,
    batch: Batch,
) -> int:
    """Fill `batch` with the steps from as many of `keys` as it can hold, and say how many.

    Their variables go to `coordinates`. If the first cannot be done, the result says why.
    """
    state, end = scratch[0], 0
    for row in range(min(len(keys), len(batch[3]))):
        _unpack(layout, keys, row, state)
        _write_coordinates(state, len(program.ranges), coordinates, row)
        end = _steps(program, layout, labelled, scratch, batch, end)
        if end < 0:
            return row if row else end
        batch[3][row] = end
    return min(len(keys), len(batch[3]))
