"""Values that come from outside a model's text: from Python, or from `-p name=value`."""

from __future__ import annotations

import math
import numbers
from collections.abc import Iterable, Mapping, Sequence, Set
from datetime import timedelta
from decimal import Decimal
from fractions import Fraction
from itertools import chain, repeat
from typing import cast

from tqdsl._late_binding import call_upward
from tqdsl.errors import ModelError, UsageError, did_you_mean
from tqdsl.model.expressions.operators import Exact, exact
from tqdsl.model.limits import MAX_FAMILY, bounded, check_nesting, read_number
from tqdsl.model.syntax import ListOf, Node, WithUnit, number, with_unit
from tqdsl.model.units import WRITTEN_UNIT, power_of, spelled

Value = Exact | list["Value"]

VALUE_FORMS = "Write a number such as 2, 0.5, 1e-3 or 1/3, or a list such as [4, 2, 4]."


def overridden(
    defaults: Mapping[str, Node], values: Mapping[str, object], unit: str | None = None
) -> dict[str, Node]:
    """The new definition of each parameter that `values` names, whole or by an element.

    `unit` is the model's. Raises UsageError for an unknown name or a value that does not fit.
    """
    changed: dict[str, Node] = {}
    # Whole lists come first, so that their elements can be set in the same call.
    for key in sorted(values, key=lambda key: "[" in str(key)):
        name, path = _element(str(key), defaults)
        node = value_node(values[key], f"the parameter {key}")
        if unit is None and has_unit(values[key]):
            raise no_unit(f"the value of {key}")
        changed[name] = _replaced(changed.get(name, defaults[name]), path, node, name)
        if unit:
            changed[name] = _like(changed[name], defaults[name], unit)
    return changed


def no_unit(what: str) -> UsageError:
    return UsageError(
        f"{what} has a unit, and the model has none. Give a bare number, or add a statement to "
        "the model, such as: unit min"
    )


def has_unit(value: object) -> bool:
    if isinstance(value, list | tuple):
        return any(isinstance(item, str | timedelta) and has_unit(item) for item in value)
    return isinstance(value, timedelta) or bool(
        isinstance(value, str) and WRITTEN_UNIT.search(value)
    )


def _like(new: Node, old: Node, unit: str) -> Node:
    """A bare number in place of a time or a rate stays one, in the model's `unit`."""
    if new is old:
        return new
    if isinstance(new, ListOf) and isinstance(old, ListOf):
        olds = chain(old.items, repeat(old.items[-1]))
        return ListOf(tuple(map(_like, new.items, olds, repeat(unit))), place=new.place)
    if isinstance(old, WithUnit) and not _names_a_unit(new):
        return with_unit(new, spelled(unit, power_of(old.unit)))
    return new


def _names_a_unit(node: Node) -> bool:
    return isinstance(node, WithUnit) or any(map(_names_a_unit, node.children()))


def _element(key: str, defaults: Mapping[str, Node]) -> tuple[str, Sequence[int]]:
    """The parameter that `key` names, and the indices of the element in it."""
    name, path = (
        (key, ()) if key in defaults else call_upward("language.values", "parse_element", key)
    )
    if name in defaults:
        return name, path
    known = f"Its parameters are {', '.join(list(defaults)[:20])}." if defaults else "It has none."
    advice = did_you_mean(name, defaults)
    raise UsageError(f"the model has no parameter '{key}'. {advice or known}")


def _replaced(old: Node, path: Sequence[int], new: Node, name: str) -> Node:
    """`old` with `new` as its element at `path`. A list stays a list, and a number a number."""
    if not path:
        if isinstance(old, ListOf) and not isinstance(new, ListOf):
            raise UsageError(
                f"the parameter {name} is a list. "
                f"Give a list such as [4, 2, 4], or set one element, such as {name}[1]."
            )
        if isinstance(new, ListOf) and not isinstance(old, ListOf):
            raise UsageError(f"the parameter {name} is a number, not a list. Give one number.")
        return new
    if not isinstance(old, ListOf):
        raise UsageError(f"the parameter {name} is a number, not a list. Leave the index out.")
    index, items = path[0], list(old.items)
    if not 1 <= index <= len(items):
        raise UsageError(f"there is no {name}[{index}]. The indices run from 1 to {len(items)}.")
    items[index - 1] = _replaced(items[index - 1], path[1:], new, f"{name}[{index}]")
    return ListOf(tuple(items), place=old.place)


def value_node(value: object, what: str) -> Node:
    """The syntax tree of `read_value(value, what)`, or of a value with units."""
    try:
        if isinstance(value, timedelta):
            return with_unit(number(exact(Fraction(value // timedelta.resolution, 10**6))), "s")
        if isinstance(value, list | tuple) and has_unit(value):
            return ListOf(tuple(value_node(item, what) for item in value))
        if has_unit(value):
            return cast(Node, call_upward("language.values", "parse_with_units", value))
        return _node(read_value(value, what))
    except ModelError as error:
        raise _refusal(what, error) from error


def _node(value: Value) -> Node:
    return ListOf(tuple(map(_node, value))) if isinstance(value, list) else number(value)


def read_value(value: object, what: str = "the value") -> Value:
    """An exact number, or a list of them, from a number, a sequence or a constant expression.

    Raises UsageError, naming `what`, if it is none of these.
    """
    try:
        return _value(value, 0)
    except (ModelError, ValueError) as error:
        raise _refusal(what, error) from error


def _refusal(what: str, error: ModelError | ValueError) -> UsageError:
    if isinstance(error, ModelError):
        return UsageError(f"cannot set {what}: {error.findings[0].cause}. {error.findings[0].mend}")
    return UsageError(f"cannot set {what}: {error}")


def _value(value: object, depth: int) -> Value:
    check_nesting(depth, None)
    if type(value).__module__ == "numpy" and not isinstance(value, numbers.Real):
        value = value.tolist()  # type: ignore[attr-defined]
    if isinstance(value, str):
        return cast(Value, call_upward("language.values", "parse_value", value))
    if isinstance(value, numbers.Rational):
        return bounded(exact(Fraction(int(value.numerator), int(value.denominator))))
    if isinstance(value, numbers.Real | Decimal):
        if not math.isfinite(value):
            raise ValueError(f"{value} is not a finite number. {VALUE_FORMS}")
        digits = str(value)
        return -read_number(digits[1:]) if digits.startswith("-") else read_number(digits)
    if not isinstance(value, Iterable) or isinstance(value, Mapping | Set | bytes):
        raise ValueError(f"{type(value).__name__} is neither a number nor a list. {VALUE_FORMS}")
    items = [_value(item, depth + 1) for item, _ in zip(value, range(MAX_FAMILY + 1), strict=False)]
    if not 1 <= len(items) <= MAX_FAMILY:
        raise ValueError(f"a list has from 1 to {MAX_FAMILY:,} elements.")
    return items
