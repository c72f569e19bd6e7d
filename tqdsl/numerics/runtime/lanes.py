"""Arithmetic on eight numbers at once, for loops that numba's vectoriser does not find.

LLVM splits the eight into the registers that the processor has. The bodies say what each operation
means, and run where kernels are not compiled. No index is checked.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from tqdsl.numerics.runtime.jit import written_in_llvm

LANES = 8
Lanes = NDArray[np.float64]


def _address(builder: Any, array: Any, index: Any) -> Any:
    from llvmlite import ir

    lanes = ir.VectorType(ir.DoubleType(), LANES)
    return builder.bitcast(builder.gep(array, [index]), lanes.as_pointer())


def _intrinsic(builder: Any, name: str, *operands: Any) -> Any:
    from llvmlite import ir

    name, kinds = f"llvm.{name}.v{LANES}f64", [operand.type for operand in operands]
    function = builder.module.globals.get(name)
    return builder.call(
        function or ir.Function(builder.module, ir.FunctionType(kinds[0], kinds), name), operands
    )


def _lanes_at(builder: Any, array: Any, index: Any) -> Any:
    return builder.load(_address(builder, array, index), align=8)


def _store_lanes(builder: Any, array: Any, index: Any, lanes: Any) -> Any:
    builder.store(lanes, _address(builder, array, index), align=8)
    return index


def _all_lanes(builder: Any, value: Any) -> Any:
    from llvmlite import ir

    lanes = ir.VectorType(value.type, LANES)(None)
    for lane in range(LANES):
        lanes = builder.insert_element(lanes, value, ir.IntType(32)(lane))
    return lanes


def _multiply_add(builder: Any, left: Any, right: Any, added: Any) -> Any:
    return _intrinsic(builder, "fmuladd", left, right, added)


def _flushed(builder: Any, lanes: Any, least: Any) -> Any:
    is_small = builder.fcmp_ordered("<", _intrinsic(builder, "fabs", lanes), least)
    return builder.select(is_small, lanes.type(None), lanes)


@written_in_llvm(_lanes_at, LANES)
def lanes_at(array: Lanes, index: Any) -> Lanes:
    return array[index : index + LANES].copy()


@written_in_llvm(_store_lanes)
def store_lanes(array: Lanes, index: Any, lanes: Lanes) -> int:
    array[index : index + LANES] = lanes
    return int(index)


@written_in_llvm(_all_lanes, LANES)
def all_lanes(value: float) -> Lanes:
    return np.full(LANES, value)


@written_in_llvm(_multiply_add, LANES)
def multiply_add(left: Lanes, right: Lanes, added: Lanes) -> Lanes:
    return left * right + added


@written_in_llvm(_flushed, LANES)
def flushed(lanes: Lanes, least: Lanes) -> Lanes:
    """The lanes, with 0 for each whose magnitude is below `least`."""
    return np.where(np.abs(lanes) < least, 0.0, lanes)
