"""The values that a study gives its parameters: `1..20`, `0.5,1,2`, `0.1..0.5 step 0.1`."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence, Set
from dataclasses import dataclass
from fractions import Fraction
from itertools import islice

from tqdsl.errors import UsageError
from tqdsl.model.description import Model
from tqdsl.model.expressions.operators import Exact, exact
from tqdsl.model.expressions.tree import Number
from tqdsl.model.overrides import Value, read_value
from tqdsl.model.resolution.scope import Scope
from tqdsl.model.resolve import scope_of
from tqdsl.model.source_text import clean, normal_name, plain_signs
from tqdsl.studies.timed_ranges import scaled, without_units

MAX_POINTS = 1_000_000

Point = dict[str, Value]
Plain = int | float | list["Plain"]

_DASHED = re.compile(r"(\d*\.?\d+)-(\d*\.?\d+)")
_RANGE = re.compile(r"(.*?)\.\.(.*?)(?:(?:step|:)(.*))?", re.IGNORECASE | re.DOTALL)
_SYNTAX_HINT = "Write values such as 1..20, or 0.5,1,2, or 0.1..0.5:0.1 for a step of 0.1."


@dataclass(frozen=True)
class Axis:
    """A parameter, or an element of a list, with its values.

    A `continuous` axis takes every number between its two values. A `structural` one changes the
    state space, and so needs a new chain for each value.
    """

    name: str
    values: tuple[Value, ...]
    continuous: bool = False
    structural: bool = False


def plain(value: Value) -> Plain:
    """`value` in JSON's own types."""
    if isinstance(value, list):
        return [plain(item) for item in value]
    return value if isinstance(value, int) else float(value)


@dataclass(frozen=True)
class ChainReuse:
    """How many distinct chains a study's points have, and whether some differ in rates alone."""

    chains: int
    rates_vary: bool

    @staticmethod
    def over(axes: Sequence[Axis]) -> ChainReuse:
        chains = math.prod(len(axis.values) for axis in axes if axis.structural)
        rates_vary = any(len(axis.values) > 1 and not axis.structural for axis in axes)
        return ChainReuse(min(chains, MAX_POINTS), rates_vary)


def axes_of(model: Model, vary: Mapping[str, object]) -> list[Axis]:
    """The axes that `vary` describes. Numbers for a list give an axis for each of its elements.

    Raises UsageError for an unknown name, or values that cannot be read.
    """
    if not isinstance(vary, Mapping) or not vary:
        raise UsageError(
            "nothing is varied. Name a parameter and its values, such as --vary N=1..20; "
            'in Python, {"N": range(1, 21)}.'
        )
    scope, axes = scope_of(model), dict[str, Axis]()
    normalized = [(normal_name("".join(clean(str(k)).split())), given) for k, given in vary.items()]
    # A whole list comes before its elements, which can then be given values of their own.
    ranked = sorted(enumerate(normalized), key=lambda entry: entry[1][0] not in scope.lists)
    positions: dict[str, int] = {}
    for position, (name, given) in ranked:
        bare, scale = without_units(model, scope.lists.get(name, [name]), given)
        values, continuous = _values(name, bare)
        values = tuple(scaled(value, scale) for value in values)
        lists = [isinstance(value, list) for value in values]
        if any(lists) != all(lists):
            raise UsageError(f"the values of {name} mix numbers and lists. Give one kind.")
        names = [name] if any(lists) else scope.lists.get(name, [name])
        model.with_parameters(dict.fromkeys(names, values[0]))
        for element in names:
            axes[element] = Axis(element, values, continuous, _is_structural(scope, element))
            positions.setdefault(element, position)
    return sorted(axes.values(), key=lambda axis: positions[axis.name])


def first_value(name: str, given: object) -> Value:
    """The first of the values that `given` describes. Raises UsageError."""
    return _values(name, given)[0][0]


def _is_structural(scope: Scope, name: str) -> bool:
    elements = [element for element in scope.lists.get(name, [name]) if element in scope.parameters]
    return any(isinstance(scope.parameters[element][0], Number) for element in elements)


def _values(name: str, given: object) -> tuple[tuple[Value, ...], bool]:
    """The distinct values, and whether they are the ends of a continuous range."""
    what = f"the parameter {name}"
    if isinstance(given, str):
        parts = _split_commas(plain_signs(clean(given)))
        if dashed := next(filter(None, map(_DASHED.fullmatch, parts)), None):
            raise UsageError(
                f"'{dashed[0]}' for {what} would be a subtraction. "
                f"For a range, write {dashed[1]}..{dashed[2]}."
            )
        if len(parts) == 1 and (ends := _continuous_ends(parts[0], what)):
            return ends, len(ends) == 2
        found: Iterable[Value] = (value for part in parts for value in _expanded(part, what))
    elif isinstance(given, Iterable) and not isinstance(given, Mapping | bytes):
        items = sorted(given) if isinstance(given, Set) else given
        found = (read_value(item, what) for item in items)
    else:
        found = [read_value(given, what)]
    values = list(islice(found, MAX_POINTS + 1))
    if not 1 <= len(values) <= MAX_POINTS:
        raise _count_error(what)
    return tuple({str(plain(value)): value for value in values}.values()), False


def _count_error(what: str) -> UsageError:
    return UsageError(f"{what} needs from 1 to {MAX_POINTS:,} values. {_SYNTAX_HINT}")


def _split_commas(text: str) -> list[str]:
    """The pieces between the commas that stand outside all brackets."""
    parts, depth, start = [], 0, 0
    for position, character in enumerate(text):
        depth += (character in "[(") - (character in "])")
        if character == "," and depth == 0:
            parts.append(text[start:position])
            start = position + 1
    return [part.strip() for part in (*parts, text[start:])]


def _numbers(texts: Sequence[str], part: str, what: str) -> list[Exact]:
    if "..." in part or not all(text.strip() and ".." not in text for text in texts):
        raise UsageError(f"'{part}' is no range for {what}. {_SYNTAX_HINT}")
    values = [read_value(text, what) for text in texts]
    numbers = [value for value in values if not isinstance(value, list)]
    if len(numbers) < len(values):
        raise UsageError(f"the range '{part}' for {what} is made of lists. {_SYNTAX_HINT}")
    return numbers


def _continuous_ends(part: str, what: str) -> tuple[Exact, ...]:
    """The ends, if `part` is a range without a step that is not one of whole numbers."""
    match = _RANGE.fullmatch(part)
    if not match or match[3] is not None:
        return ()
    low, high = _numbers(match.group(1, 2), part, what)
    if "." not in match[1] + match[2] and isinstance(low, int) and isinstance(high, int):
        return ()
    if low > high:
        raise _empty_range_error(part, what)
    return (low, high) if low < high else (low,)


def _empty_range_error(part: str, what: str) -> UsageError:
    return UsageError(f"the range '{part}' for {what} is empty. Put the lower end first.")


def _expanded(part: str, what: str) -> Iterator[Value]:
    match = _RANGE.fullmatch(part)
    if not match:
        if not part or ":" in part:
            raise UsageError(f"'{part}' is no value for {what}. {_SYNTAX_HINT}")
        yield read_value(part, what)
        return
    if _continuous_ends(part, what):
        raise UsageError(f"the range '{part}' for {what} needs a step, as in {part}:0.1.")
    low, high, step = _numbers(
        [*match.group(1, 2), "1" if match[3] is None else match[3]], part, what
    )
    if step == 0:
        raise UsageError(f"the range '{part}' for {what} has a step of 0. Give a larger one.")
    steps = Fraction(high - low) // step
    if steps < 0:
        raise _empty_range_error(part, what)
    if steps >= MAX_POINTS:
        raise _count_error(what)
    yield from (exact(low + count * step) for count in range(steps + 1))
