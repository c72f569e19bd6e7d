"""Compiled loops for the operations of `arrays` on a large matrix.

Their inner loops are `while` loops, which the compiler does not unroll: rows are short.
"""

from __future__ import annotations

import numpy as np

from tqdsl.numerics.arrays import Indices, RateMatrix, Vector, unsigned, unsigned_pattern
from tqdsl.numerics.runtime.jit import force_inlined
from tqdsl.numerics.runtime.threads import map_parts


def times_vector(rates: RateMatrix, vector: Vector) -> Vector:
    product, edges = np.empty(len(vector)), (*unsigned_pattern(rates), rates.data)
    map_parts(lambda _, a, b: _gather(*edges, vector, product, a, b), len(vector))
    return product


def vector_times(vector: Vector, rates: RateMatrix) -> Vector:
    product = np.zeros(len(vector))
    _scatter(*unsigned_pattern(rates), rates.data, vector, product)
    return product


def row_sums(rates: RateMatrix) -> Vector:
    sums, indptr = np.empty(rates.shape[0]), unsigned(rates.indptr)
    map_parts(lambda _, a, b: _sum_rows(indptr, rates.data, sums, a, b), len(sums))
    return sums


def transpose(rates: RateMatrix) -> RateMatrix:
    cursor = np.zeros(rates.shape[0] + 2, np.int32)
    result = RateMatrix(cursor[:-1], np.empty(rates.nnz, np.int32), np.empty(rates.nnz))
    edges = *unsigned_pattern(rates), rates.data
    _sort_by_target(*edges, unsigned(cursor), unsigned(result.indices), result.data)
    return result


def renumbered(rates: RateMatrix, states: Indices, number: Indices) -> RateMatrix:
    """The rows `states`, with each target given its `number`, or left out if that is negative."""
    indptr, room = np.zeros(len(states) + 1, np.int32), rates.nnz + 1
    indices, data = np.empty(room, np.int32), np.empty(room)
    rows = states.astype(np.uint32)
    _copy_rows(*unsigned_pattern(rates), rates.data, rows, number, indptr, indices, data)
    return RateMatrix(indptr, indices[: indptr[-1]], data[: indptr[-1]])


@force_inlined
def _gather(
    indptr: Indices, indices: Indices, data: Vector, x: Vector, out: Vector, begin: int, end: int
) -> None:
    for state in range(begin, end):
        i = np.uint32(state)
        total, e, last = 0.0, indptr[i], indptr[np.uint32(i + 1)]
        while e != last:
            total += data[e] * x[indices[e]]
            e = np.uint32(e + 1)
        out[i] = total


@force_inlined
def _scatter(indptr: Indices, indices: Indices, data: Vector, x: Vector, out: Vector) -> None:
    for i in range(len(x)):
        weight, e, last = x[i], indptr[i], indptr[i + 1]
        while e != last:
            out[indices[e]] += weight * data[e]
            e = np.uint32(e + 1)


@force_inlined
def _sum_rows(indptr: Indices, data: Vector, out: Vector, begin: int, end: int) -> None:
    for state in range(begin, end):
        i = np.uint32(state)
        total, e, last = 0.0, indptr[i], indptr[np.uint32(i + 1)]
        while e != last:
            total += data[e]
            e = np.uint32(e + 1)
        out[i] = total


@force_inlined
def _sort_by_target(
    indptr: Indices,
    indices: Indices,
    data: Vector,
    cursor: Indices,
    origins: Indices,
    inward: Vector,
) -> None:
    """A counting sort, which leaves in `cursor` where the entries of each target begin."""
    for e in range(len(indices)):
        cursor[np.uint32(indices[e] + 2)] += 1
    for j in range(2, len(cursor)):
        cursor[j] += cursor[j - 1]
    for i in range(len(indptr) - 1):
        for e in range(indptr[i], indptr[i + 1]):
            place = np.uint32(indices[e] + 1)
            origins[cursor[place]], inward[cursor[place]] = i, data[e]
            cursor[place] += 1


@force_inlined
def _copy_rows(
    indptr: Indices,
    indices: Indices,
    data: Vector,
    states: Indices,
    number: Indices,
    new_indptr: Indices,
    new_indices: Indices,
    new_data: Vector,
) -> None:
    size = np.uint32(0)
    for row in range(len(states)):
        e, last = indptr[states[row]], indptr[np.uint32(states[row] + 1)]
        while e != last:
            new_indices[size], new_data[size] = number[indices[e]], data[e]
            size = np.uint32(size + (number[indices[e]] >= 0))
            e = np.uint32(e + 1)
        new_indptr[row + 1] = size
