"""Finds a kernel's machine code by the quickest way that is open.

Object code for this processor is loaded as it is. Failing that, LLVM bitcode that was optimised on
another processor needs only its instructions chosen. Failing that, numba compiles the source.
"""

from __future__ import annotations

import hashlib
import platform
import sys
import warnings
from functools import cache
from importlib import resources
from pathlib import Path
from typing import Any

from tqdsl import _progress
from tqdsl._cache import write_with_digest
from tqdsl.numerics.runtime.native import machine_code, store
from tqdsl.numerics.runtime.native.signature import TupleType, spelled
from tqdsl.numerics.runtime.native.source import Source

# The modules whose text decides what code a kernel's source becomes.
_TRANSLATORS = ("compiler.py", "entry_point.py", "signature.py")
# Raised when `machine_code` changes what it makes of the same bitcode.
_OBJECT_FORMAT = "2"

# The files that hold the kernels of this process.
_used_files: list[str] = []
# Code that lives in numba's memory, and would be freed with these.
_compiled_in_place: list[Any] = []


@cache
def address_of(source: Source, signature: TupleType) -> int:
    """Where the kernel's entry point is."""
    key = _digest(_platform(), source.fingerprint, spelled(signature))
    stem = f"{source.function.__module__.rpartition('.')[2]}.{source.function.__name__}-{key}"
    bitcode_file, object_file = (
        f"{stem}.bc",
        f"{stem}-{_digest(_OBJECT_FORMAT, *machine_code.processor())}.o",
    )
    _used_files.extend([bitcode_file, object_file])
    code = store.read(object_file)
    address = code and machine_code.load(code)
    if not address and (bitcode := store.read(bitcode_file)):
        address = _finish(bitcode, object_file)
    return address or _compile(source, signature, bitcode_file, object_file)


def export(folder: Path) -> None:
    """Write the files of the kernels that this process has used."""
    for name in _used_files:
        if content := store.read(name):
            write_with_digest(folder / name, content)


def _finish(bitcode: bytes, object_file: str) -> int | None:
    _explain_wait()
    code = machine_code.emit(bitcode)
    if code is None:
        return None
    store.keep(object_file, code)
    return machine_code.load(code)


def _compile(source: Source, signature: TupleType, bitcode_file: str, object_file: str) -> int:
    _explain_wait()
    from tqdsl.numerics.runtime.native import compiler

    compiled = compiler.compile_kernel(source, signature)
    module = compiler.module_of(compiled, machine_code.ENTRY)
    if needs := compiler.runtime_needs(module):
        warnings.warn(
            f"the kernel {source.function.__qualname__} is compiled anew in every process, since "
            f"it needs numba's runtime ({', '.join(needs)}). A kernel should allocate nothing.",
            RuntimeWarning,
            stacklevel=1,
        )
    else:
        bitcode = module.as_bitcode()
        store.keep(bitcode_file, bitcode)
        if address := _finish(bitcode, object_file):
            return address
    _compiled_in_place.append(compiled)
    return int(compiled.address)


@cache
def _explain_wait() -> None:
    _progress.notice("compiling the fast loops; this is needed once")


@cache
def _platform() -> str:
    """What bitcode depends on besides the kernel. The versions of Python and numba do not count."""
    texts = (
        resources.files(__package__).joinpath(name).read_text("utf-8") for name in _TRANSLATORS
    )
    return _digest(sys.platform, platform.machine(), str(object.__basicsize__), *texts)


def _digest(*texts: str) -> str:
    return hashlib.sha256("\0".join(texts).encode()).hexdigest()[:20]
