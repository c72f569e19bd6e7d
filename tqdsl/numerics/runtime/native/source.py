"""A kernel's source, and a fingerprint of all that its machine code is made from."""

from __future__ import annotations

import hashlib
import linecache
import marshal
import sys
from collections.abc import Iterator, Mapping
from enum import Enum
from functools import cache, cached_property
from types import CodeType, FunctionType, ModuleType

import numpy as np


class Source:
    """A Python function, and the options with which numba is to compile it."""

    def __init__(self, function: FunctionType, options: Mapping[str, object]) -> None:
        self.function, self.options = function, options
        # The file is read at import, since it may have been edited by the time of the first call.
        self._lines = linecache.getlines(function.__code__.co_filename, function.__globals__)

    @property
    def scope(self) -> Mapping[str, object]:
        """Where the function finds its globals."""
        return self.function.__globals__

    @cached_property
    def names(self) -> list[str]:
        """The globals and the attributes that the function reads."""
        return sorted(set(_names(self.function.__code__)))

    @cached_property
    def text(self) -> bytes:
        """The function as written, which unlike its bytecode is the same in every Python."""
        code, lines = self.function.__code__, self._lines
        if not lines:
            return marshal.dumps(code)
        end = max(line or 0 for _, _, line in code.co_lines())
        while end < len(lines) and (lines[end][0].isspace() or lines[end][0] in "#)"):
            end += 1
        return "".join(lines[code.co_firstlineno - 1 : end]).rstrip().encode()

    @cached_property
    def fingerprint(self) -> str:
        """A digest of this kernel, the kernels that it calls and the constants that they read."""
        return hashlib.sha256(b"\0".join(_contents(self, [], []))).hexdigest()

    def with_callees(self) -> list[Source]:
        """This kernel, and all whose code becomes part of its own."""
        seen: list[Source] = []
        list(_contents(self, [], seen))
        return seen


class _Writer(Source):
    """A function that writes LLVM code. The plain functions that it calls are part of that code."""

    @property
    def scope(self) -> Mapping[str, object]:
        return {
            name: llvm_writer(value) if isinstance(value, FunctionType) else value
            for name, value in self.function.__globals__.items()
            if name in self.names
        }


@cache
def llvm_writer(function: FunctionType) -> Source:
    return _Writer(function, {})


def may_hold_kernels(value: object) -> bool:
    """Whether `value` is a module other than those whose functions numba knows by itself."""
    if not isinstance(value, ModuleType):
        return False
    package = value.__name__.partition(".")[0]
    return package != "numpy" and package not in sys.stdlib_module_names


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant)


def _contents(value: object, names: list[str], seen: list[Source]) -> Iterator[bytes]:
    """What numba takes from `value` in a function that reads `names`."""
    if isinstance(value, Source):
        yield from _kernel_contents(value, seen)
    elif may_hold_kernels(value):
        yield from _members(vars(value), names, seen)
    elif isinstance(value, tuple):
        yield f"{getattr(value, '_fields', len(value))}".encode()
        for item in value:
            yield from _contents(item, names, seen)
    elif isinstance(value, np.ndarray | np.generic):
        yield f"{value.dtype.descr}{value.shape}".encode() + value.tobytes()
    elif isinstance(value, int | float | complex | str | bytes | np.dtype | Enum | None):
        yield repr(value).encode()
    elif isinstance(value, type) and issubclass(value, Enum):
        yield repr(list(value)).encode()
    else:
        name = getattr(value, "__name__", type(value).__name__)
        yield f"{name}{getattr(value, '_fields', '')}".encode()


def _kernel_contents(source: Source, seen: list[Source]) -> Iterator[bytes]:
    if source in seen:
        yield b"%d" % seen.index(source)
        return
    seen.append(source)
    function = source.function
    yield source.text
    cells = tuple(cell.cell_contents for cell in function.__closure__ or ())
    yield from _contents(
        (cells, function.__defaults__, *source.options.items()), source.names, seen
    )
    yield from _members(source.scope, source.names, seen)


def _members(space: Mapping[str, object], names: list[str], seen: list[Source]) -> Iterator[bytes]:
    for name in names:
        if name in space:
            yield name.encode()
            yield from _contents(space[name], [other for other in names if other != name], seen)
