"""Ranges whose values have units, as in `10..30 min` or `30 s..2 min:30 s`."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping
from datetime import timedelta
from fractions import Fraction

from tqdsl.errors import UsageError
from tqdsl.language.conversion import in_own_unit
from tqdsl.model.description import Model
from tqdsl.model.expressions.operators import Exact, exact
from tqdsl.model.overrides import Value, has_unit
from tqdsl.model.resolution.dimensions import Dimensions
from tqdsl.model.units import WRITTEN_UNIT, spelled

_BETWEEN_VALUES = re.compile(r"(\.\.|step|[:,\[\]])", re.IGNORECASE)
_LIST_WITH_UNIT = re.compile(rf"\[([^\[\]]*)\]{WRITTEN_UNIT.pattern}", re.IGNORECASE)
_ARITHMETIC = re.compile(r"(?<![eE])[-+*]")


def without_units(model: Model, names: list[str], given: object) -> tuple[object, Exact]:
    """The values for `names` as bare numbers, and what brings those into the model's unit.

    Raises UsageError if they are times where the model needs rates, or the like.
    """
    checked = set()

    def number(value: object) -> Exact:
        found, power = in_own_unit(model.unit, value, f"the value of {names[0]}")
        if power and model.unit and power not in checked:
            checked.add(power)
            _check_fit(model, names, spelled(model.unit, power))
        return found

    def bare(item: object) -> object:
        if isinstance(item, str | timedelta):
            return number(item) if has_unit(item) else item
        return [bare(part) for part in item] if isinstance(item, list | tuple) else item

    if not isinstance(given, str):
        return bare(given), 1
    if not has_unit(given):
        return given, 1
    if unit := shared_unit(given):
        return WRITTEN_UNIT.sub("", given), number(f"1 {unit}")
    pieces = _BETWEEN_VALUES.split(_LIST_WITH_UNIT.sub(_unit_on_each, given))
    return "".join(f" {number(text)} " if has_unit(text) else text for text in pieces), 1


def _unit_on_each(found: re.Match[str]) -> str:
    return f"[{', '.join(f'({item}) {found[2]}' for item in found[1].split(','))}]"


def shared_unit(text: str) -> str | None:
    """The one unit of all values in `text`: each has it, or it stands once, at the end."""
    written = [" ".join(unit.lower().split()) for unit in WRITTEN_UNIT.findall(text)]
    if len(set(written)) != 1 or _ARITHMETIC.search(text):
        return None
    pieces = [piece for piece in _BETWEEN_VALUES.split(text)[::2] if piece.strip()]
    is_trailing = len(written) == 1 and text.rstrip().lower().endswith(written[0].split()[-1])
    return written[0] if is_trailing or all(map(has_unit, pieces)) else None


def _check_fit(model: Model, names: Iterable[str], unit: str) -> None:
    values: Mapping[str, object] = dict.fromkeys(names, f"1 {unit}")
    for finding in Dimensions(model.with_parameters(values)).findings[:1]:
        where = f" on line {finding.place.line}" if finding.place else ""
        raise UsageError(
            f"the unit does not fit {next(iter(values))}{where}: {finding.cause}. {finding.mend}"
        )


def scaled(value: Value, by: Exact) -> Value:
    if isinstance(value, list):
        return [scaled(item, by) for item in value]
    return value if by == 1 else exact(Fraction(value) * by)
