"""Calls of kernels: what goes in and comes out, on threads and in other processes."""

import math
import os
import pickle
import sys
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np
import pytest
from llvmlite import ir

from tqdsl.numerics.runtime.atomics import fetch_add, load_acquire, yield_processor
from tqdsl.numerics.runtime.jit import KernelError, force_inlined, kernel, written_in_llvm

SQUARES = np.arange(10.0) ** 2
RECORD = np.dtype([("weight", "f8"), ("count", "u2")], align=True)


class Job(NamedTuple):
    records: np.ndarray
    span: tuple[int, int]


@kernel
def same(value):
    return value


@force_inlined
def _weighted(row, weight):
    total = 0.0
    for column in range(len(row)):
        total += weight * SQUARES[column] * row[column]
    return total


@kernel
def weighted(matrix):
    total = 0.0
    for row in range(len(matrix)):
        total += _weighted(matrix[row][:], row + 1)
    return total


@kernel
def tally(job):
    for at in range(job.span[0], job.span[1]):
        job.records[at]["count"] += 1
        job.records[at]["weight"] = math.ldexp(1.0, at)


@kernel
def positive(value):
    if value <= 0:
        raise ValueError("not positive")
    return value


@kernel
def in_step(counters, seen, me, rounds):
    for turn in range(rounds):
        seen[me, turn] = fetch_add(counters, 0, 1)
        while load_acquire(counters, 0) < 2 * (turn + 1):
            yield_processor()


FOUR = ir.VectorType(ir.DoubleType(), 4).as_pointer()


def _load_four(builder, vector, at):
    return builder.load(builder.bitcast(builder.gep(vector, [at]), FOUR), align=8)


def _store_squares(builder, vector, at, lanes):
    address = builder.bitcast(builder.gep(vector, [at]), FOUR)
    builder.store(builder.fmul(lanes, lanes), address, align=8)
    return at


@written_in_llvm(_load_four, lanes=4)
def load_four(vector, at):
    return vector[at : at + 4].copy()


@written_in_llvm(_store_squares)
def store_squares(vector, at, lanes):
    vector[at : at + 4] = lanes**2


@kernel
def square_along(vector, at):
    store_squares(vector, np.uint8(at + 1), load_four(vector, at))


def test_operations_written_in_llvm_pass_vectors_to_each_other():
    square_along(vector := np.arange(7.0), 1)
    assert vector.tolist() == [0, 1, 1, 4, 9, 16, 6]


def test_numbers_and_tuples_come_back_as_they_went_in():
    values = [True, -(2**63), np.int64(7), 0.1, np.float64(0.2), None, ()]
    values += [(np.uint64(2**64 - 1), np.int8(-3), (np.float32(0.5), np.False_, np.uint32(2**31)))]
    for value in 2 * values:
        assert same(value) == value
    assert [type(same(value)) for value in (True, 1, 1.0)] == [bool, int, float]


def test_each_layout_and_dtype_of_an_array_is_read_as_its_own():
    whole = np.random.default_rng(0).integers(9, size=(6, 8)).astype(float)
    locked = whole.copy()
    locked.flags.writeable = False
    for matrix in 2 * [whole, whole.T, whole[::-2, 1::3], whole.astype("i4"), locked, whole[:0]]:
        rows, columns = matrix.shape
        assert weighted(matrix) == np.arange(1, rows + 1) @ matrix @ SQUARES[:columns]


def test_records_in_a_named_tuple_are_written_in_place():
    job = Job(np.zeros(4, RECORD), (1, 3))
    for one in (job, copy := pickle.loads(pickle.dumps(job))):
        assert tally(one) is None
    assert job.records.tolist() == copy.records.tolist() == [(0, 0), (2, 1), (4, 1), (0, 0)]


def test_a_call_keeps_no_reference():
    job = Job(np.zeros(4, RECORD), (1, 3))
    tally(job)
    watched = job, job.records, RECORD, NotImplemented
    before = [*map(sys.getrefcount, watched)]
    for _ in range(100):
        tally(job), same(1), same(1.0)
    assert [*map(sys.getrefcount, watched)] == before


def test_what_a_kernel_cannot_take_or_do_is_an_exception():
    with pytest.raises(TypeError, match="not a list"):
        same([1])
    with pytest.raises(OverflowError):
        same(2**63)
    with pytest.raises(TypeError, match="a kernel returns nothing, a number or a tuple"):
        same(np.zeros(1))
    with pytest.raises(KernelError):
        positive(0)
    assert positive(1) == 1


def test_a_kernel_that_allocates_runs_but_is_warned_of():
    @kernel
    def count(n):
        return np.arange(n).sum()

    with pytest.warns(RuntimeWarning, match="count is compiled anew in every process"):
        assert count(5) == 10


def test_two_threads_run_a_kernel_at_once():
    counters, seen = np.zeros(1, np.int64), np.zeros((2, 50), np.int64)
    with ThreadPoolExecutor(2) as pool:
        list(pool.map(lambda me: in_step(counters, seen, me, 50), range(2)))
    assert np.sort(seen, axis=0).T.ravel().tolist() == list(range(100))


def test_a_kernel_is_pickled_by_name():
    assert pickle.loads(pickle.dumps(same)) is same


@pytest.mark.skipif(not hasattr(os, "fork"), reason="the system has no fork")
@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_forked_child_calls_old_kernels_and_loads_new_ones():
    same(1)
    if not (child := os.fork()):
        status = 1
        try:
            status = same(20) + positive(np.int16(22))
        finally:
            os._exit(status)
    assert os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]) == 42
