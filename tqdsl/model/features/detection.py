"""The features that a network has, read from its own fields.

Each field that is not at its default leaves a mark, which is its path: `stations.capacity`. A mark
ends in `=value` for None and for a choice among words, and in `:state` where an expression reads
the state. A mark that no feature accounts for is a feature that no method has declared.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import MISSING, fields, is_dataclass
from functools import cache
from typing import Any, cast

from tqdsl.model.distributions import Law
from tqdsl.model.expressions.tree import Expr, Number, Param, Reading, Var, leaves
from tqdsl.model.features import FEATURES
from tqdsl.model.features.effective import effective_parts
from tqdsl.model.network import Network, Station

# What any network is made of. Its shape is for each method's `why_not` to judge.
_STRUCTURE = {
    "stations": ". name service service.rates priorities",
    "links": ". origin target target=None job_class probability",
    "classes": ". name",
}
# These are questions and values. They say nothing of how the system behaves.
_NO_PARTS = ("measures", "parameters")
# Most values are of these types, which have nothing within them to mark.
_PLAIN = {str, int, Number, Param}


def features_of(subject: Network | Station) -> Mapping[str, str]:
    """Each feature by name, with a clause that says where it is.

    Of a network, only the settings that can have an effect count.
    """
    if isinstance(subject, Station):
        return _features({"stations": [subject]})
    if not subject._features:
        parts = {f.name: getattr(subject, f.name) for f in fields(subject) if f.compare}
        subject._features.update(_features(parts | effective_parts(subject)))
    return subject._features


def why_unsupported(subject: Network | Station, supported: frozenset[str]) -> str | None:
    """The clause of the first feature that is not among those `supported`, or None."""
    return next((why for name, why in features_of(subject).items() if name not in supported), None)


def _features(parts: Mapping[str, Any]) -> dict[str, str]:
    first: dict[str, Any] = {}
    for part, members in parts.items():
        for member in () if part in _NO_PARTS else _members(members):
            for mark in (part, *_marks(member, part)):
                first.setdefault(mark, member)
    found: dict[str, str] = {}
    for feature in FEATURES:
        for mark in _spelt(feature.part, feature.fields):
            if mark in first:
                found.setdefault(feature.name, feature.clause.format(first.pop(mark)))
    structure = {mark for part, names in _STRUCTURE.items() for mark in _spelt(part, names)}
    return {mark: f"the model sets {mark}" for mark in first if mark not in structure} | found


def _spelt(part: str, names: str) -> list[str]:
    """The marks of these fields. A dot stands for the part itself."""
    return [part if name == "." else f"{part}.{name}" for name in names.split()]


def _members(value: Any) -> Any:
    if isinstance(value, Mapping):
        return value.values()
    return value if isinstance(value, tuple | list) else [value] if value else []


def _marks(value: Any, path: str) -> Iterator[str]:
    """The marks of all that lies within `value`."""
    if isinstance(value, Expr):
        for kind in set(map(type, leaves(value))) - _PLAIN:
            yield f"{path}:{'state' if kind in (Var, Reading) else kind.__name__}"
    elif is_dataclass(value) and not isinstance(value, Law):
        for name, default, is_choice in _fields(cast(type, type(value))):
            if (given := getattr(value, name)) != default:
                yield f"{path}.{name}" + (f"={given}" if is_choice or given is None else "")
                if type(given) not in _PLAIN:
                    yield from _marks(given, f"{path}.{name}")
    elif isinstance(value, Mapping | tuple):
        for member in _members(value):
            if type(member) not in _PLAIN:
                yield from _marks(member, path)


@cache
def _fields(kind: Any) -> list[tuple[str, Any, bool]]:
    """The name and default of each field that has a meaning, and whether it is a choice."""
    return [
        (
            f.name,
            f.default if f.default_factory is MISSING else f.default_factory(),
            "choice" in f.metadata,
        )
        for f in fields(kind)
        if f.compare
    ]
