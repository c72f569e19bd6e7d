"""Means of the model's own measures, from the stations' marginal distributions."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from tqdsl.compiler.arrays import Floats, UndefinedError, evaluate
from tqdsl.model.expressions.tree import (
    ZERO,
    Deadlock,
    Expr,
    Flow,
    Op,
    Reading,
    Var,
    substitute,
    total,
)
from tqdsl.model.features import supporting
from tqdsl.model.features.detection import why_unsupported
from tqdsl.model.network import UNNAMED, Link, Measure, Network
from tqdsl.solvers.mva.demands import Demands
from tqdsl.solvers.mva.load_dependence import as_jobs, read_by
from tqdsl.solvers.results.figures import Mean
from tqdsl.solvers.results.measures import (
    aggregates,
    follow_from_figures,
    mean_from_figures,
    only_long_run,
)
from tqdsl.solvers.results.result import Result

# The values of a discrete random variable, and their probabilities.
Outcomes = tuple[Floats, Floats]

_MOST_OUTCOMES = 4_000_000
_NEGLIGIBLE = 1e-40
_JACKSON = supporting(
    "open servers infinite_servers ps varying_service class_switching sinks start lcfs random"
)


def gives_measures(network: Network, distributions: bool) -> bool:
    """Whether every measure follows from the figures, with or without `distributions`."""
    measures = {}
    for index, aggregate in enumerate(aggregates(network)):
        arguments = tuple(_simplified(network, a, distributions) for a in aggregate.arguments)
        measures[str(index)] = Measure(str(index), replace(aggregate, arguments=arguments))
    return follow_from_figures(replace(network, measures=measures), distributions)


def reads_independent_queues(network: Network) -> bool:
    """Whether the measures are means over the independent queues of an open product form."""
    if why_unsupported(network, _JACKSON) or not only_long_run(network):
        return False
    read = (read_by(_simplified(network, a.arguments[0], True)) for a in aggregates(network))
    queues = {Reading(name, "jobs") for name in network.stations}
    return all(leaves <= queues for leaves in read)


def _simplified(network: Network, expression: Expr, unblocked: bool) -> Expr:
    """`expression` with sources' flows as constants and, if `unblocked`, readings as jobs."""

    def meaning(leaf: Expr) -> Expr:
        match leaf:
            case Deadlock():
                return ZERO
            case Reading(station) if unblocked:
                return as_jobs(network.stations[station], leaf)
            case Flow(name, job_class) if name in network.sinks:
                links = (k for k in network.links if k.sink == name)
                wanted = (link for link in links if job_class in (None, link.job_class))
                return _simplified(network, total(_flow_on(network, k) for k in wanted), unblocked)
            case Flow(name, job_class) if name is not None and name not in network.stations:
                return total(
                    source.arrivals.rates[0]
                    for source in network.sources
                    if source.arrivals and source.name == name
                    if job_class in (None, source.job_class)
                )
        return leaf

    return substitute(expression, meaning)


def _flow_on(network: Network, link: Link) -> Expr:
    """A result has no figures for the unnamed class, whose flow is what the others leave."""
    if link.job_class != UNNAMED or link.origin not in network.stations:
        return link.probability * Flow(link.origin, link.job_class)
    named = (Flow(link.origin, c) for c in network.stations[link.origin].service if c != UNNAMED)
    return link.probability * (Flow(link.origin) - total(named))


def other_means(demands: Demands, result: Result, independent: bool) -> Mean:
    """A function for the means that are not among `result`'s figures.

    If `independent`, stations without closed jobs are independent of all others, as in a product
    form, so expressions that read several stations have a mean too.
    """
    unblocked = not demands.blocks
    by_figures = mean_from_figures(result)

    def mean(expression: Expr) -> float | None:
        simple = _simplified(demands.network, expression, unblocked)
        if (value := by_figures(simple)) is not None or not independent:
            return value
        known = _independent_counts(demands, result, read_by(simple))
        outcomes = None if known is None else _outcomes(simple, known)
        return None if outcomes is None else float(outcomes[0] @ outcomes[1])

    return mean


def _independent_counts(
    demands: Demands, result: Result, read: set[Expr]
) -> dict[Expr, Outcomes] | None:
    """The outcomes of all that is `read`, if they are known and independent of each other."""
    known: dict[Expr, Outcomes] = {}
    closed = 0
    for centre in demands.centres:
        jobs = Reading(centre.station.name, "jobs")
        pmf = result.stations[jobs.station].distribution
        if jobs in read and pmf is not None:
            counts = np.flatnonzero(pmf > _NEGLIGIBLE)
            known[jobs] = counts.astype(float), pmf[counts]
            closed += centre.closed_jobs > 0
    return known if len(known) == len(read) and closed < 2 else None


def _outcomes(expression: Expr, known: Mapping[Expr, Outcomes]) -> Outcomes | None:
    """The distribution of `expression`, or None if it is too costly.

    The joint outcomes are enumerated. Where they are too many, operands that read disjoint sets of
    stations are combined two at a time.
    """
    if found := _enumerated(expression, known):
        return found
    if not isinstance(expression, Op) or expression.operator == "if":
        return None
    first, *others = expression.operands
    if sum(len(read_by(o)) for o in expression.operands) > len(read_by(expression)):
        return None
    left, right = Var("left"), Var("right")
    found = _outcomes(first, known)
    if found and not others:
        return _enumerated(Op(expression.operator, (left,)), {left: found})
    for operand in others:
        if not (found and (further := _outcomes(operand, known))):
            return None
        found = _enumerated(Op(expression.operator, (left, right)), {left: found, right: further})
    return found


def _enumerated(expression: Expr, known: Mapping[Expr, Outcomes]) -> Outcomes | None:
    """The distribution of `expression` by enumeration; None if the outcomes are too many."""
    read = [leaf for leaf in known if leaf in read_by(expression)]
    shape = [len(known[leaf][0]) for leaf in read]
    if math.prod(shape) > _MOST_OUTCOMES:
        return None
    cases = dict(zip(read, np.indices(shape).reshape(len(shape), math.prod(shape)), strict=True))
    pmf = np.ones(math.prod(shape))
    for leaf, case in cases.items():
        pmf *= known[leaf][1][case]
    try:
        values = evaluate(expression, lambda leaf: known[leaf][0][cases[leaf]], len(pmf))
    except UndefinedError as error:
        raise UndefinedError(f"{error.cause} in a state that the model reaches", 0) from None
    distinct, which = np.unique(values, return_inverse=True)
    merged = np.bincount(which, pmf).astype(float)
    return distinct[merged > _NEGLIGIBLE], merged[merged > _NEGLIGIBLE]
