"""From LLVM code to object code for this processor, and from that to a function in memory."""

from __future__ import annotations

import ctypes
import hashlib
from collections.abc import Callable
from functools import cache
from typing import Any

import llvmlite.binding as llvm

ENTRY = "tqdsl_entry"

_METH_VARARGS = 1

# A built-in function points to its definition, but does not keep it alive.
_definitions: list[Any] = []


class _MethodDefinition(ctypes.Structure):
    """CPython's PyMethodDef."""

    _fields_ = (
        ("name", ctypes.c_char_p),
        ("function", ctypes.c_void_p),
        ("flags", ctypes.c_int),
        ("doc", ctypes.c_char_p),
    )


@cache
def processor() -> tuple[str, str]:
    """The name of this processor, and its features."""
    try:
        features = ",".join(sorted(llvm.get_host_cpu_features().flatten().split(",")))
    except RuntimeError:
        features = ""
    return llvm.get_host_cpu_name(), features


def emit(bitcode: bytes) -> bytes | None:
    """A line with the entry point's name and the symbols that the code needs, then its object file.

    None if the bitcode is from a later LLVM than this one can read.
    """
    try:
        module = llvm.parse_bitcode(bitcode)
    except RuntimeError:
        return None
    module.triple = llvm.get_process_triple()
    # One engine holds all kernels, so each needs a name of its own.
    entry = f"tqdsl_{hashlib.sha256(bitcode).hexdigest()[:32]}"
    module.get_function(ENTRY).name = entry
    needed = (function.name for function in module.functions if function.is_declaration)
    line = " ".join([entry, *(name for name in needed if not name.startswith("llvm."))])
    return line.encode() + b"\n" + bytes(_target_machine().emit_object(module))


def load(code: bytes) -> int | None:
    """The address of the entry point of `code`. None if this process lacks a symbol for it."""
    line, _, object_file = code.partition(b"\n")
    (entry, *needed), engine = line.decode().split(), _engine()
    # LLVM would end the process at a symbol that it cannot find.
    if not all(map(_is_found, needed)):
        return None
    engine.add_object_file(llvm.ObjectFileRef.from_data(object_file))
    engine.finalize_object()
    return int(engine.get_function_address(entry)) or None


def as_function(address: int, first_argument: object) -> Callable[..., Any]:
    """A built-in function that calls `address` with `first_argument` and a tuple of its own.

    A call takes a fraction of the time of one through ctypes.
    """
    definition = _MethodDefinition(b"kernel", address, _METH_VARARGS, None)
    _definitions.append(definition)
    shape = ctypes.PYFUNCTYPE(ctypes.py_object, ctypes.c_void_p, ctypes.py_object, ctypes.c_void_p)
    make = shape(("PyCFunction_NewEx", ctypes.pythonapi))
    function: Callable[..., Any] = make(ctypes.addressof(definition), first_argument, None)
    return function


@cache
def _engine() -> Any:
    """It owns the memory of the code, and so lasts as long as the process."""
    return llvm.create_mcjit_compiler(llvm.parse_assembly(""), _target_machine())


@cache
def _is_found(symbol: str) -> bool:
    # A program that embeds Python may have loaded it with its symbols hidden.
    if symbol.startswith("Py") and hasattr(ctypes.pythonapi, symbol):
        llvm.add_symbol(symbol, ctypes.cast(ctypes.pythonapi[symbol], ctypes.c_void_p).value)
    return bool(llvm.address_of_symbol(symbol))


def _target_machine() -> Any:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    target, (name, features) = llvm.Target.from_triple(llvm.get_process_triple()), processor()
    # These are the relocations that LLVM's loader can resolve on each family of processors.
    relocation = {"x86": "static", "ppc": "pic"}.get(target.name[:3], "default")
    return target.create_target_machine(name, features, 3, relocation, "jitdefault", jit=True)
