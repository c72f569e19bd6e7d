"""Compiled loops on many residues at once, in Montgomery's form modulo a prime below 2^31.

A residue x is held as x * 2^32, so that a product is reduced by multiplications and a shift. The
loops over a row of residues then compile to SIMD instructions. `twin` is -1/prime modulo 2^32.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from tqdsl.numerics.runtime.jit import force_inlined, inlined, kernel

# An instruction is (code, target, left, right), each operand the number of a row.
CLEAR, ADD, MULTIPLY, MULTIPLY_ADD, INVERT = range(5)
# The points that are worked on together, and the residues that are inverted together.
LANES, _GROUP = 256, 32


@inlined
def _product(left: Any, right: Any, prime: Any, twin: Any) -> Any:
    whole = np.uint64(left) * np.uint64(right)
    multiple = np.uint64(np.uint32(np.uint64(np.uint32(whole)) * np.uint64(twin)))
    return _reduced(np.uint32((whole + multiple * np.uint64(prime)) >> np.uint64(32)), prime)


@inlined
def _reduced(value: Any, prime: Any) -> Any:
    """A value below twice the prime. The difference wraps round if it would be negative."""
    return min(np.uint32(value), np.uint32(value - prime))


@force_inlined
def _multiply(target: Any, left: Any, right: Any, prime: Any, twin: Any) -> None:
    for lane in range(len(target)):
        target[lane] = _product(left[lane], right[lane], prime, twin)


@kernel
def _invert(target: Any, values: Any, spare: Any, prime: Any, twin: Any) -> None:
    """Montgomery's trick: one group of products is inverted, by Fermat's little theorem.

    A value of 0 makes its own result 0, and that of some others.
    """
    size = _GROUP
    for lane in range(size):
        target[lane] = values[lane]
    for at in range(size, LANES, size):
        _multiply(
            target[at : at + size], target[at - size : at], values[at : at + size], prime, twin
        )
    base, power, other = target[LANES - size :], spare[:size], spare[size : 2 * size]
    for lane in range(size):
        power[lane] = base[lane]
    for bit in range(29, -1, -1):
        _multiply(other, power, power, prime, twin)
        if (np.int64(prime) - 2) >> bit & 1:
            _multiply(power, other, base, prime, twin)
        else:
            power, other = other, power
    for at in range(LANES - size, 0, -size):
        _multiply(target[at : at + size], target[at - size : at], power, prime, twin)
        _multiply(other, power, values[at : at + size], prime, twin)
        power, other = other, power
    for lane in range(size):
        target[lane] = power[lane]


@kernel
def run(
    program: Any, inputs: Any, outputs: Any, results: Any, work: Any, prime: Any, twin: Any
) -> None:
    """Carry out `program` at each point, on the rows of `work`, of which it leaves the last alone.

    The first rows are loaded from `inputs`, and the rows `outputs` go to `results`.
    """
    spare = work[len(work) - 1]
    for first in range(0, inputs.shape[1], LANES):
        for row in range(len(inputs)):
            for lane in range(LANES):
                work[row, lane] = inputs[row, first + lane]
        for step in range(len(program)):
            code, target = program[step, 0], work[program[step, 1]]
            left, right = work[program[step, 2]], work[program[step, 3]]
            if code == MULTIPLY_ADD:
                for lane in range(LANES):
                    term = _product(left[lane], right[lane], prime, twin)
                    target[lane] = _reduced(target[lane] + term, prime)
            elif code == MULTIPLY:
                _multiply(target, left, right, prime, twin)
            elif code == ADD:
                for lane in range(LANES):
                    target[lane] = _reduced(target[lane] + left[lane], prime)
            elif code == CLEAR:
                for lane in range(LANES):
                    target[lane] = 0
            else:
                _invert(target, left, spare, prime, twin)
        for row in range(len(outputs)):
            for lane in range(LANES):
                results[row, first + lane] = work[outputs[row], lane]


@kernel
def combine(table: Any, weights: Any, result: Any, prime: Any, twin: Any) -> None:
    """Add to `result` the matrix product of `weights`, which is triangular, and `table`."""
    for row in range(len(table)):
        target = result[row]
        for other in range(len(table)):
            weight, source = weights[row, other], table[other]
            if weight:
                for lane in range(len(target)):
                    term = _product(weight, source[lane], prime, twin)
                    target[lane] = _reduced(target[lane] + term, prime)
