"""A job's time from the distribution of a count, which a chain of levels gives.

Either the job waits for a known number of exponential services, or the jobs that it leaves behind
are the Poisson arrivals during its time: the distributional form of Little's law (Keilson, Servi).
"""

from __future__ import annotations

from collections.abc import Callable

from tqdsl.model.expressions.tree import ONE, Expr, Flow, Param, Reading, apply, is_constant, total
from tqdsl.model.features import supporting
from tqdsl.model.features.detection import why_unsupported
from tqdsl.model.figures import can_lose, first_waiting
from tqdsl.model.job_times import JobTime
from tqdsl.model.network import Link, Network, Station
from tqdsl.symbolic.algebra.function_field import NoClosedFormError
from tqdsl.symbolic.networks.stations import reads_state
from tqdsl.symbolic.ratio import Ratio
from tqdsl.symbolic.transforms.service import Argument

_PLAIN = supporting("capacity servers infinite_servers phases")
# The features under which jobs come and go singly, and leave a queue only by its servers.
_SINGLY = supporting(
    "open closed saturated phased_arrivals varying_arrivals limit capacity after_service "
    "before_service repeat loss servers infinite_servers ps phases varying_service prepare "
    "failures phased_failures patience phased_patience startup phased_startup sinks first "
    "shortest cycle varying_routes"
)
# The features under which later arrivals do not bear on a job that they cannot overtake.
_IN_ORDER = supporting(
    "open capacity after_service before_service repeat servers phases prepare failures startup "
    "phased_failures phased_startup"
)

Means = Callable[[list[Expr]], list[Ratio]]


def count_transform(network: Network, time: JobTime, at: Argument, means: Means) -> Ratio:
    if reason := why_unsupported(network, _SINGLY):
        raise NoClosedFormError(reason)
    if len(network.classes) > 1:
        raise NoClosedFormError("there are several classes")
    station = network.stations[time.station or next(iter(network.stations))]
    is_visit = time.station or (len(network.stations) == 1 and _only_exits(network, station))
    if is_visit and _serves_undisturbed(network, station):
        (service,) = station.service.values()
        own = at.field.one if time.is_wait else at.transform(service)
        if station.servers is None:
            return own
        if service.rate is not None:
            return own * _wait_for_services(station, service.rate * station.servers, at, means)
        time = JobTime(station.name, None, True)
        return own * _by_littles_law(network, time, at, means)
    return _by_littles_law(network, time, at, means)


def _links_from(network: Network, name: str) -> tuple[Link, ...]:
    return network.links_from(name, next(iter(network.classes)))


def _only_exits(network: Network, station: Station) -> bool:
    from_sources = (
        link for source in network.sources for link in _links_from(network, source.name)
    )
    leaving = _links_from(network, station.name)
    return all(link.target for link in from_sources) and not any(link.target for link in leaving)


def _serves_undisturbed(network: Network, station: Station) -> bool:
    links = _links_from(network, station.name)
    is_held = any(network.can_refuse(link) and link.blocking != "loss" for link in links)
    return not (is_held or reads_state(station) or why_unsupported(station, _PLAIN))


def _power(at: Argument, base: Ratio, count: Expr) -> Expr:
    """base^count. For moments, the first terms of its binomial series about s = 0 are enough."""
    at.field.define(symbol := Param(f"(base {base.numerator} / {base.denominator})", 1), base)
    if at.order is None:
        return apply("^", symbol, count)
    terms: list[Expr] = [ONE]
    for k in range(at.order):
        terms.append(terms[-1] * (count - k) * (symbol - 1) / (k + 1))
    return total(terms)


def _wait_for_services(station: Station, rate: Expr, at: Argument, means: Means) -> Ratio:
    """Jobs come and go singly, so those that leave see the same counts as those that enter."""
    ahead = apply("max", Reading(station.name, "jobs") - (station.servers or 0), 0)
    flow, base = Flow(station.name), at.of(rate) / (at.of(rate) + at.s)
    weighed, whole = means([flow * _power(at, base, ahead), flow])
    return weighed / whole


def _by_littles_law(network: Network, time: JobTime, at: Argument, means: Means) -> Ratio:
    if reason := why_unsupported(network, _IN_ORDER):
        raise NoClosedFormError(reason)
    line = _line(network)
    arrivals = network.sources[0].arrivals
    assert arrivals is not None and is_constant(arrivals.rates[0])
    if time.station not in (None, line[0].name):
        raise NoClosedFormError(f"the arrivals at {time.station} are not Poisson")
    passed = line[:1] if time.station else line
    if any(s.servers != 1 and (s.startup or not time.is_wait) for s in passed):
        raise NoClosedFormError("a job can be overtaken where there are several servers")
    count = (
        first_waiting(line[0], None)
        if time.is_wait
        else total(Reading(s.name, "jobs") for s in passed)
    )
    return means([_power(at, at.field.one - at.s / at.of(arrivals.rates[0]), count)])[0]


def _line(network: Network) -> list[Station]:
    """The stations in the one order in which all jobs pass them."""
    line: list[Station] = []
    links = _links_from(network, network.sources[0].name)
    while len(network.sources) == len(links) == 1 and not can_lose(network, links[0]):
        if links[0].target is None:
            return line
        line.append(network.stations[links[0].target])
        links = _links_from(network, line[-1].name)
    raise NoClosedFormError("the jobs of one source do not all pass one row of stations")
