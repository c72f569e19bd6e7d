"""Frozen dataclasses that are quick to define.

`dataclass` writes and compiles six methods for each class, and the classes that a small solve
imports would take as long as importing NumPy. A record has the same fields, so `fields` and
`replace` work on it, but its methods are closures. Public classes stay plain dataclasses, for their
signatures and for those who subclass them.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import MISSING, Field, FrozenInstanceError, dataclass, field, fields
from functools import partial
from operator import attrgetter
from typing import Any, NoReturn, TypeVar, dataclass_transform, overload

Class = TypeVar("Class", bound=type)

_assign = object.__setattr__


@overload
def record(cls: Class, /) -> Class: ...
@overload
def record(*, eq: bool = True, slots: bool = False) -> Callable[[Class], Class]: ...
@dataclass_transform(frozen_default=True, field_specifiers=(field,))
def record(cls: Any = None, /, *, eq: bool = True, slots: bool = False) -> Any:
    """As `dataclass(frozen=True)`."""
    if cls is None:
        return partial(record, eq=eq, slots=slots)
    # Without a docstring, `dataclass` would take its time to make one.
    cls.__doc__ = cls.__doc__ or cls.__name__
    cls = dataclass(init=False, repr=False, eq=False, slots=slots)(cls)
    methods = {"__init__": _initialiser(cls), "__repr__": _repr, "__setstate__": _restore}
    methods |= {"__setattr__": _refuse, "__delattr__": _refuse}
    for name, method in (methods | (_equality(fields(cls)) if eq else {})).items():
        if vars(cls).get(name) is None:
            setattr(cls, name, method)
    return cls


def _initialiser(cls: type) -> Callable[..., None]:
    declared = fields(cls)
    positional = [f.name for f in declared if f.init and not f.kw_only]
    rest = [f for f in declared if f.init or (f.default, f.default_factory) != (MISSING, MISSING)]
    # For each number of positional arguments: the names still free, and those that need a value.
    tails: dict[int, tuple[set[str], list[Field[Any]]]] = {}
    finish = getattr(cls, "__post_init__", None)

    def tail(count: int) -> tuple[set[str], list[Field[Any]]]:
        if count > len(positional):
            raise TypeError(f"{cls.__name__} takes {len(positional)} positional arguments")
        free = {f.name for f in declared if f.init}.difference(positional[:count])
        tails[count] = free, [f for f in rest if f.name not in positional[:count]]
        return tails[count]

    def initialise(self: Any, /, *values: Any, **named: Any) -> None:
        free, needed = tails.get(len(values)) or tail(len(values))
        for name, value in zip(positional, values):  # noqa: B905
            _assign(self, name, value)
        for name, value in named.items():
            if name not in free:
                raise TypeError(f"{cls.__name__} got the argument '{name}' twice, or has none such")
            _assign(self, name, value)
        for unset in needed:
            if unset.name not in named:
                value = unset.default
                _assign(self, unset.name, _made(cls, unset) if value is MISSING else value)
        if finish:
            finish(self)

    return initialise


def _made(cls: type, unset: Field[Any]) -> Any:
    if unset.default_factory is MISSING:
        raise TypeError(f"{cls.__name__} needs the argument '{unset.name}'")
    return unset.default_factory()


def _equality(declared: Sequence[Field[Any]]) -> dict[str, Callable[..., Any]]:
    compared = _tuple_of([f.name for f in declared if f.compare])
    hashed = _tuple_of([f.name for f in declared if (f.compare if f.hash is None else f.hash)])

    def equals(self: Any, other: Any) -> Any:
        if other.__class__ is not self.__class__:
            return NotImplemented
        return compared(self) == compared(other)

    return {"__eq__": equals, "__hash__": lambda self: hash(hashed(self))}


def _tuple_of(names: Sequence[str]) -> Callable[[Any], tuple[Any, ...]]:
    if len(names) == 1:
        only = attrgetter(names[0])
        return lambda self: (only(self),)
    return attrgetter(*names) if names else lambda self: ()


def _repr(self: Any) -> str:
    shown = (f"{f.name}={getattr(self, f.name)!r}" for f in fields(self) if f.repr)
    return f"{type(self).__qualname__}({', '.join(shown)})"


def _refuse(self: Any, name: str, value: Any = None) -> NoReturn:
    raise FrozenInstanceError(f"cannot change the field '{name}'")


def _restore(self: Any, state: Any) -> None:
    """Unpickling would assign to the slots, which is refused."""
    for part in filter(None, state if isinstance(state, tuple) else [state]):
        for name, value in part.items():
            _assign(self, name, value)
