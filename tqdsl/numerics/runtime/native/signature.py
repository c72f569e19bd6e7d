"""The types of a kernel's arguments. Each signature has machine code of its own."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple, TypeAlias

import numpy as np


class ArrayType(NamedTuple):
    """`layout` is C or F for an array that is contiguous in that order, and A for any other."""

    dtype: np.dtype[Any]
    dimensions: int
    layout: str
    writable: bool


class TupleType(NamedTuple):
    named: type | None
    items: tuple[Type, ...]


# A number has a dtype for its type, and None has None.
Type: TypeAlias = ArrayType | TupleType | np.dtype[Any] | None


def type_of(value: object) -> Type:
    """Raises TypeError for what a kernel cannot take."""
    if isinstance(value, np.ndarray):
        flags = value.flags
        layout = "C" if flags.c_contiguous else "F" if flags.f_contiguous else "A"
        return ArrayType(value.dtype, value.ndim, layout, flags.writeable)
    if isinstance(value, tuple):
        named = type(value) if hasattr(value, "_fields") else None
        return TupleType(named, tuple(map(type_of, value)))
    if isinstance(value, np.bool_ | np.integer | np.float32 | np.float64):
        return np.dtype(value.dtype.str)
    for kind, dtype in ((bool, "?"), (int, "i8"), (float, "f8")):
        if isinstance(value, kind):
            return np.dtype(dtype)
    if value is None:
        return None
    raise TypeError(
        f"a kernel takes real numbers, arrays and tuples of those, not a {type(value).__name__}"
    )


def spelled(kind: Type) -> str:
    """A text that is the same for the same type in every process."""
    if isinstance(kind, ArrayType):
        return f"{spelled(kind.dtype)}[{kind.dimensions}{kind.layout}{'w' * kind.writable}]"
    if isinstance(kind, TupleType):
        return f"{getattr(kind.named, '_fields', '')}({', '.join(map(spelled, kind.items))})"
    return "None" if kind is None else f"{kind.descr}" if kind.names else kind.str


def classes_in(value: object) -> Iterator[object]:
    """The classes and dtypes by which an entry point knows its arguments, in its order."""
    yield type(value)
    if isinstance(value, np.ndarray):
        yield value.dtype
    elif isinstance(value, tuple):
        for item in value:
            yield from classes_in(item)
