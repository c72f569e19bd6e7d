"""Resources and the work that uses them, and a number of servers that reads the state."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import replace

from tqdsl.model.expressions.intervals import Box, Interval
from tqdsl.model.expressions.operators import COMPARISONS
from tqdsl.model.expressions.tree import (
    Expr,
    Number,
    Op,
    Reading,
    Var,
    is_constant,
    substitute,
    with_values,
)
from tqdsl.model.limits import MAX_WHOLE
from tqdsl.model.network import Station
from tqdsl.model.resolution.scope import Scope
from tqdsl.model.resolution.settings import Settings
from tqdsl.model.resolution.translation import Environment
from tqdsl.model.resolution.user_rules import declared_variable
from tqdsl.model.resources import USES, Resource, Staffing
from tqdsl.model.syntax import Name, Node

# What a station needs to have the work at all, and an example of it.
_WORK = {"repair uses": ("mttr", "mttf 100; mttr 5"), "setup uses": ("setup", "setup 0.5")}


def resolve_resources(scope: Scope) -> dict[str, Resource]:
    resources = {}
    for member in scope.members["resource"]:
        with scope.findings:
            settings = Settings(scope, member)
            given = settings.value("units")
            if given and given[0].is_word(given[1], "infinite", "param"):
                cause = f"{member.name} has infinitely many units, so no work would wait for it"
                raise given[0].mistake(cause, "Give a number, or remove the resource.")
            units, count = _units(*given, member.name) if given else (1, None)
            resources[member.name] = Resource(member.name, units, settings.env.place, count)
    return resources


def _units(env: Environment, node: Node, resource: str) -> tuple[int, Expr | None]:
    """The greatest number of units, and their count if that reads the state."""
    varying = _varying_count(env, node, what := f"the number of units of {resource}")
    if varying is None:
        return env.whole(node, f"the units of {resource}", 1), None
    if not varying[1].is_sure:
        mend = "Give whole numbers from 0 up, or round with max(0, ceil(...))."
        raise env.mistake(f"{what} can be negative, or no whole number", mend, node)
    return varying[0], varying[1].count


def with_uses(settings: Settings, station: Station) -> Station:
    for keyword, attribute in USES.items():
        if station.is_queue or (given := settings.value(keyword)) is None:
            continue
        env, node = given
        assert isinstance(node, Name)
        if keyword in _WORK and not settings.has(_WORK[keyword][0]):
            cause = f"{station.name} has '{keyword}', but no {keyword.split()[0]}"
            raise env.mistake(cause, f"Add its time, as in '{_WORK[keyword][1]}', or remove this.")
        station = replace(station, **{attribute: env.member(node, "resource")})  # type: ignore[arg-type]
    return station


def check_used(scope: Scope, resources: Iterable[Resource], stations: Iterable[Station]) -> None:
    used = {name for station in stations for name in station.resources}
    for name, place in ((r.name, r.place) for r in resources if r.name not in used):
        mend = f"Give a station 'uses {name}', 'repair uses {name}' or 'setup uses {name}'."
        scope.note(f"nothing uses the resource {name}", mend, place)


def varying_servers(env: Environment, node: Node, station: str) -> tuple[int, Staffing] | None:
    return _varying_count(env, node, f"the number of servers of {station}")


def _varying_count(env: Environment, node: Node, what: str) -> tuple[int, Staffing] | None:
    """The greatest number of servers or units and the count, if that reads the state."""
    if isinstance(node, Name) and not env.scope.declares(node):
        return None
    count = env.expression(node)
    if is_constant(count):
        return None
    env.scope.pin(env.scope.keep_symbolic(count))
    ranges = defaultdict[str, Interval](lambda: (-math.inf, math.inf))

    def bounded(leaf: Expr) -> Expr:
        if isinstance(leaf, Var) and leaf.name in env.scope.names["var"]:
            variable = declared_variable(env.scope, leaf.name)
            ranges[leaf.name] = variable.low, math.inf if variable.high is None else variable.high
        elif isinstance(leaf, Reading):
            if leaf.what != "jobs":
                cause = f"{what} reads {leaf.station}.{leaf.what}, which follows from servers"
                raise env.mistake(cause, "Read variables, or the jobs of a station.", node)
            ranges[repr(leaf)] = 0, math.inf
            return Var(repr(leaf))
        return leaf

    low, high = Box(ranges, level="").range_of(substitute(count, bounded))
    if high > MAX_WHOLE:
        raise env.mistake(f"{what} has no greatest value", "Bound it, as in min(..., 20).", node)
    if high < 1:
        raise env.mistake(f"{what} is never 1 or more", "Let it reach 1.", node)
    return math.floor(high), Staffing(count, is_sure=low >= 0 and _is_whole(with_values(count)))


def _is_whole(value: Expr) -> bool:
    match value:
        case Number(number):
            return isinstance(number, int)
        case Op("+" | "-" | "*" | "min" | "max", operands) | Op("if", (_, *operands)):
            return all(map(_is_whole, operands))
        case Op(operator, _):
            return operator in ("floor", "ceil", "and", "or", "not", *COMPARISONS)
    return True
