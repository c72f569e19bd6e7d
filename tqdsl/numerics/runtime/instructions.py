"""Single instructions that kernels need and numba lacks."""

from __future__ import annotations

from typing import Any

from numpy.typing import NDArray

from tqdsl.numerics.runtime.jit import written_in_llvm


def _trailing_zeros(builder: Any, word: Any) -> Any:
    from llvmlite import ir

    return builder.cttz(word, ir.IntType(1)(1))


def _prefetch(builder: Any, array: Any, index: Any) -> Any:
    from llvmlite import ir

    address, number = ir.IntType(8).as_pointer(), ir.IntType(32)
    shape = ir.FunctionType(ir.VoidType(), [address, number, number, number])
    function = builder.module.globals.get("llvm.prefetch.p0")
    function = function or ir.Function(builder.module, shape, "llvm.prefetch.p0")
    # For reading, into every level of the cache, as data.
    hints = number(0), number(3), number(1)
    builder.call(function, [builder.bitcast(builder.gep(array, [index]), address), *hints])
    return index


@written_in_llvm(_trailing_zeros)
def trailing_zeros(word: int) -> int:
    """The place of the lowest set bit of a word that is not 0."""
    return (int(word) & -int(word)).bit_length() - 1


@written_in_llvm(_prefetch)
def prefetch(array: NDArray[Any], index: Any) -> int:
    """Begin to load an element into the cache, without waiting for it."""
    return int(index)
