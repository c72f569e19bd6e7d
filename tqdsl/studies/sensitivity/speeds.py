"""A parameter for the speed of each station, source and timed rule."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

from tqdsl.model.expressions.operators import Exact
from tqdsl.model.expressions.tree import Expr, Param
from tqdsl.model.network import Network, Phases, Station
from tqdsl.model.rules import Rule


def with_speeds(network: Network, values: Mapping[str, Exact]) -> Network:
    """`network` with the rates of each part A times `speed(A)`, which is 1 unless in `values`.

    A station's speed is that of its service. It leaves its other times as they are.
    """

    def speed(part: str) -> Param:
        return Param(f"speed({part})", values.get(f"speed({part})", 1))

    return replace(
        network,
        stations={name: faster(s, speed(name)) for name, s in network.stations.items()},
        sources=tuple(
            replace(
                source, arrivals=source.arrivals and scaled(source.arrivals, speed(source.name))
            )
            for source in network.sources
        ),
        rules=tuple(
            rule if rule.priority else _sooner(rule, speed(rule.name)) for rule in network.rules
        ),
    )


def _sooner(rule: Rule, speed: Param) -> Rule:
    if rule.after:
        return replace(rule, after=scaled(rule.after, speed))
    return replace(rule, rate=rule.rate * speed)


def faster(station: Station, speed: Expr) -> Station:
    return replace(
        station,
        service={name: scaled(phases, speed) for name, phases in station.service.items()},
        preparation_rate=station.preparation_rate and station.preparation_rate * speed,
    )


def scaled(phases: Phases, speed: Expr) -> Phases:
    return replace(phases, rates=tuple(rate * speed for rate in phases.rates))
