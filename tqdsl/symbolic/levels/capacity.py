"""The highest rate of the one Poisson source at which an unlimited buffer is stable."""

from __future__ import annotations

from dataclasses import replace

import sympy

from tqdsl.compiler.lowering import lower
from tqdsl.errors import UnanswerableError
from tqdsl.model.expressions.tree import Param
from tqdsl.model.network import Network, Phases
from tqdsl.symbolic.algebra.function_field import FunctionField, NoClosedFormError
from tqdsl.symbolic.algebra.polynomials import degree, factors, is_definite, solved
from tqdsl.symbolic.levels.rates import LevelRates
from tqdsl.symbolic.levels.structure import with_one_count
from tqdsl.symbolic.ratio import Ratio


def with_unknown_rate(field: FunctionField, network: Network) -> Network:
    """`network`, with the field's z as its source's rate. Its classes keep their shares."""
    streams = [source for source in network.sources if source.arrivals]
    rates = [source.arrivals.rates[0] for source in streams if source.arrivals]
    unknown, whole = Param(field.names[field.z], 1), sum(rates[1:], rates[0])
    shares = [unknown * (rate / whole) if len(rates) > 1 else unknown for rate in rates]
    scaled = (
        replace(s, arrivals=Phases.exponential(r)) for s, r in zip(streams, shares, strict=True)
    )
    return replace(network, sources=(*scaled, *(s for s in network.sources if not s.arrivals)))


def far_loads(field: FunctionField, network: Network, most_states: int) -> list[Ratio | None]:
    rules, _ = with_one_count(lower(network), field.sizes)
    rates = LevelRates(field, rules, (), most_states)
    return [
        x for stretch in rates.ends.stretches if stretch.last is None for x in rates.loads(stretch)
    ]


def critical_rate(field: FunctionField, loads: list[Ratio | None]) -> Ratio:
    """The least z at which one of the `loads` reaches 1."""
    if None in loads:
        return field.zero
    limits = []
    for load in filter(None, loads):
        for factor, _ in factors((field.one - load).numerator) if load != field.one else ():
            if degree(factor, field.z) > 1 and not is_definite(factor):
                raise NoClosedFormError(
                    "the arrivals pass a finite buffer first, so the highest rate is the root of "
                    "an equation. The condition of any other figure states that equation"
                )
            if (root := solved(factor, field.z)) is not None and not is_definite(factor):
                limits.append(root)
    limits = list(dict.fromkeys(limits))
    if not limits:
        raise UnanswerableError("max_arrival_rate is infinite: no rate overloads this system.")
    return limits[0] if len(limits) == 1 else field.atom(sympy.Min, *limits)
