"""Decorators that make kernels: loops that run as machine code, with the GIL released.

A kernel is written in the Python that numba compiles. It takes numbers, arrays and (named) tuples
of those, allocates nothing, raises nothing, and gives Python nothing, a number or a tuple of
numbers. Its code is found at the first call with each signature: see `native/loader.py`.
"""

from __future__ import annotations

import linecache
import os
import threading
import time
from collections.abc import Callable, Mapping
from functools import update_wrapper
from types import FunctionType
from typing import Any, TypeVar, cast

from tqdsl.numerics.runtime.native.signature import TupleType, classes_in, type_of
from tqdsl.numerics.runtime.native.source import Source, llvm_writer

Function = TypeVar("Function", bound=Callable[..., Any])


class KernelError(RuntimeError):
    """A kernel raised an exception. NUMBA_DISABLE_JIT=1 runs it as Python, which shows where."""


def kernel(function: Function) -> Function:
    """A kernel that is inlined, or has its sums reordered, only if the kernel that calls it is."""
    return _kernel(function)


def force_inlined(function: Function) -> Function:
    """A kernel that LLVM inlines into the kernels that call it."""
    return _kernel(function, forceinline=True)


def inlined(function: Function) -> Function:
    """A kernel whose source is merged into its callers', and so takes on their types."""
    return _kernel(function, inline="always")


def vectorised(function: Function) -> Function:
    """A kernel whose sums may be reordered, for SIMD instructions."""
    return _kernel(function, fastmath=("contract", "reassoc"))


def fused(function: Function) -> Function:
    """A kernel that may multiply and add in one instruction, but keeps the order of its sums."""
    return _kernel(function, fastmath=("contract",))


def written_in_llvm(write: Callable[..., Any], lanes: int = 0) -> Callable[[Function], Function]:
    """For an operation that numba lacks. In kernels, the code of `write` stands for the function.

    `write` is given llvmlite's IRBuilder, a pointer for each array, an i64 for each integer and
    anything else as it is. It returns an i64, or a vector of `lanes` doubles if that is given.
    Use only instructions that every processor has, since the code may be moved to another.
    """
    return lambda function: _kernel(function, llvm=llvm_writer(write), lanes=lanes)


def loading_seconds() -> float:
    """The time that this process has spent on loading and compiling kernels."""
    return _Loading.seconds


def _kernel(function: Function, **options: object) -> Function:
    # With numba's switch for debugging, kernels run as plain Python.
    if os.environ.get("NUMBA_DISABLE_JIT", "0") not in ("", "0"):
        return function
    return cast(Function, Kernel(cast(FunctionType, function), options))


class _Loading:
    """Kernels are loaded one at a time, so that two threads do not compile the same one."""

    lock = threading.RLock()
    seconds = 0.0


if hasattr(os, "register_at_fork"):
    # A child would inherit the locks of LLVM and numba from a thread that it does not have.
    os.register_at_fork(
        before=_Loading.lock.acquire,
        after_in_parent=_Loading.lock.release,
        after_in_child=_Loading.lock.release,
    )


class Kernel(Source):
    """A function with an entry point for each signature that it has been called with."""

    def __init__(self, function: FunctionType, options: Mapping[str, object]) -> None:
        # After a reload, the lines that Python has kept are those of the old function.
        linecache.checkcache(function.__code__.co_filename)
        super().__init__(function, options)
        update_wrapper(self, function)
        self._entries: list[Callable[..., Any]] = []

    def __call__(self, *arguments: object) -> Any:
        for entry in self._entries:
            result = entry(*arguments)
            if result is not NotImplemented:
                return result
        return self._new_entry(arguments)(*arguments)

    def __reduce__(self) -> str:
        """A kernel is pickled by name, as a function is."""
        return self.function.__qualname__

    def _new_entry(self, arguments: tuple[object, ...]) -> Callable[..., Any]:
        signature = cast(TupleType, type_of(arguments))
        expected = (None, NotImplemented, KernelError, *classes_in(arguments))
        with _Loading.lock:
            began = time.perf_counter()
            from tqdsl.numerics.runtime.native import loader, machine_code

            entry = machine_code.as_function(loader.address_of(self, signature), expected)
            self._entries.append(entry)
            _Loading.seconds += time.perf_counter() - began
        return entry
