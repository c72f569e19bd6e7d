"""From a kernel's Python source to optimised LLVM code, by numba."""

from __future__ import annotations

from collections.abc import Mapping
from types import CellType, FunctionType, ModuleType
from typing import Any

import llvmlite.binding as llvm
import numba

from tqdsl.numerics.runtime.native.entry_point import entry_point, instruction
from tqdsl.numerics.runtime.native.signature import TupleType
from tqdsl.numerics.runtime.native.source import Source, may_hold_kernels

_ALWAYS = {"error_model": "numpy", "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
# A kernel that does not set these has its caller's. numba would take them from whichever caller
# came first in the process, and the same source must always give the same code.
_INHERITED: Mapping[str, object] = {"forceinline": False, "fastmath": ()}
# numba reaches these functions of the C library through wrappers in its own runtime.
_WRAPPED = {f"numba_{name}{f}" for name in ("frexp", "ldexp", "nextafter") for f in ("", "f")}

_functions: dict[tuple[Source, str], Any] = {}


def compile_kernel(source: Source, signature: TupleType) -> Any:
    """The kernel's entry point, as a numba `cfunc`."""
    options = {**_INHERITED, **source.options, "inline": "never"}
    return entry_point(_numba_function(source, options, {"forceinline": False}), signature)


def module_of(compiled: Any, entry: str) -> Any:
    """An LLVM module with the `cfunc` under the name `entry`, and only what that needs."""
    whole = llvm.parse_assembly(compiled.inspect_llvm())
    for symbol in [*whole.functions, *whole.global_variables]:
        if symbol.name == compiled.native_name:
            symbol.name = entry
        elif symbol.name in _WRAPPED:
            symbol.name = symbol.name.removeprefix("numba_")
        elif not symbol.is_declaration:
            symbol.linkage = "internal"
    # The linker leaves out the internal symbols that nothing refers to.
    module = llvm.parse_assembly("")
    module.triple, module.data_layout = whole.triple, whole.data_layout
    module.link_in(whole)
    return module


def runtime_needs(module: Any) -> list[str]:
    """The symbols that tie `module` to this process: numba's runtime, and arrays by address."""
    return [
        symbol.name
        for symbol in [*module.functions, *module.global_variables]
        if symbol.name.startswith("numba.dynamic")
        or (symbol.is_declaration and symbol.name.lower().startswith(("numba", "nrt", ".numba")))
    ]


def _numba_function(
    source: Source, options: Mapping[str, Any], overrides: Mapping[str, object]
) -> Any:
    """A copy of the function for numba, in whose scope the kernels are numba's functions too."""
    if "llvm" in options:
        return instruction(options["llvm"].function, options["lanes"])
    own = {**_ALWAYS, **options, "fastmath": set(options["fastmath"]) or False, **overrides}
    key = source, f"{sorted(options.items())}{overrides}"
    if key in _functions:
        return _functions[key]
    old, inherited = source.function, {name: options[name] for name in _INHERITED}
    scope: dict[str, object] = {"__name__": old.__module__}
    cells = tuple(CellType() for _ in old.__closure__ or ())
    copy = FunctionType(old.__code__, scope, old.__name__, old.__defaults__, cells)
    # It is noted before its scope is filled, since kernels may name each other.
    _functions[key] = numba.njit(**own)(copy)
    try:
        scope |= _translated_members(old.__globals__, source.names, inherited)
        for cell, given in zip(cells, old.__closure__ or (), strict=True):
            cell.cell_contents = _translated(given.cell_contents, source.names, inherited)
    except BaseException:
        _functions.clear()
        raise
    return _functions[key]


def _translated(value: object, names: list[str], inherited: Mapping[str, object]) -> object:
    if isinstance(value, Source):
        return _numba_function(value, {**inherited, **value.options}, {})
    if may_hold_kernels(value):
        module = ModuleType(vars(value)["__name__"])
        vars(module).update(_translated_members(vars(value), names, inherited))
        return module
    return value


def _translated_members(
    space: Mapping[str, object], names: list[str], inherited: Mapping[str, object]
) -> dict[str, object]:
    return {
        name: _translated(space[name], [other for other in names if other != name], inherited)
        for name in names
        if name in space
    }
