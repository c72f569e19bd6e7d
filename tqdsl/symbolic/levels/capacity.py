"""The highest rate of the one Poisson source at which an unlimited buffer is stable."""

from __future__ import annotations

from dataclasses import replace

import sympy

from tqdsl.compiler.lowering import lower
from tqdsl.compiler.statespace.size import unlimited_stations
from tqdsl.errors import UnanswerableError
from tqdsl.model.expressions.tree import Param
from tqdsl.model.features import supporting
from tqdsl.model.features.detection import why_unsupported
from tqdsl.model.network import Network, Phases
from tqdsl.symbolic.algebra.function_field import FunctionField, NoClosedFormError
from tqdsl.symbolic.algebra.polynomials import (
    coefficients,
    degree,
    factors,
    is_definite,
    solved,
    whole,
)
from tqdsl.symbolic.algebra.validity import Validity
from tqdsl.symbolic.levels.rates import LevelRates
from tqdsl.symbolic.levels.structure import Axis, with_one_count
from tqdsl.symbolic.ratio import Ratio

_SATURABLE = supporting(
    "open capacity after_service before_service repeat loss servers phases prepare failures "
    "phased_failures"
)


def with_unknown_rate(field: FunctionField, network: Network) -> Network:
    """`network`, with the field's z as its source's rate. Its classes keep their shares."""
    streams = [source for source in network.sources if source.arrivals]
    rates = [source.arrivals.rates[0] for source in streams if source.arrivals]
    unknown, offered = Param(field.names[field.z], 1), sum(rates[1:], rates[0])
    shares = [unknown * (rate / offered) if len(rates) > 1 else unknown for rate in rates]
    scaled = (
        replace(s, arrivals=Phases.exponential(r)) for s, r in zip(streams, shares, strict=True)
    )
    return replace(network, sources=(*scaled, *(s for s in network.sources if not s.arrivals)))


def far_loads(field: FunctionField, network: Network, most_states: int) -> list[Ratio | None]:
    rules, _ = with_one_count(lower(network), field.sizes)
    rates = LevelRates(field, Axis.of(rules, field.sizes, (), None), most_states)
    return [
        x for stretch in rates.ends.stretches if stretch.last is None for x in rates.loads(stretch)
    ]


def saturated(network: Network) -> Network:
    """`network`, with a first station that never starves: as it is when its queue is long."""
    (source, *others), unlimited = network.sources, unlimited_stations(network)
    (link, *branches) = network.links_from(source.name, source.job_class)
    feeds = [own for own in network.links if own.target == link.target]
    if others or branches or unlimited != [link.target] or feeds != [link]:
        raise NoClosedFormError("the one unlimited buffer is not fed by the source alone")
    if reason := why_unsupported(network, _SATURABLE):
        raise NoClosedFormError(reason)
    return replace(network, sources=(replace(source, arrivals=None),))


def critical_rate(field: FunctionField, loads: list[Ratio | None], validity: Validity) -> Ratio:
    """The least z at which one of the `loads` reaches 1."""
    if None in loads:
        return field.zero
    limits, z = [], field.z
    for load in filter(None, loads):
        for factor, _ in factors((field.one - load).numerator) if load != field.one else ():
            if is_definite(factor) or not degree(factor, z):
                continue
            if (root := solved(factor, z)) is None:
                raise NoClosedFormError(
                    "the arrivals pass a finite buffer first, so the highest rate is the root of "
                    "an equation. The condition of any other figure states that equation"
                )
            limits.append(root)
            if degree(load, z) == degree(load**-1, z):
                # The load levels off behind a finite buffer, and has to pass 1 before it does.
                top, bottom = (
                    coefficients(whole(p), z) for p in (load.numerator, load.denominator)
                )
                validity.loads.append(bottom[-1] / top[-1])
    if not (limits := list(dict.fromkeys(limits))):
        raise UnanswerableError("max_arrival_rate is infinite: no rate overloads this system.")
    return limits[0] if len(limits) == 1 else field.atom(sympy.Min, *limits)
