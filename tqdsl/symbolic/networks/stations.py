"""What open and closed product-form networks share: the traffic equations, and linear figures."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

from tqdsl.compiler.lowering import lower
from tqdsl.model.expressions.linear import linear_terms
from tqdsl.model.expressions.operators import COMPARISONS
from tqdsl.model.expressions.tree import (
    ONE,
    Deadlock,
    Expr,
    Flow,
    Number,
    Op,
    Param,
    Reading,
    Var,
    apply,
    equal,
    is_constant,
    leaves,
    substitute,
)
from tqdsl.model.network import Network, Phases, Station, Visit
from tqdsl.model.rules import LEAVING
from tqdsl.symbolic.algebra.function_field import FunctionField, NoClosedFormError
from tqdsl.symbolic.algebra.linear_systems import back_substituted, echelon
from tqdsl.symbolic.ratio import Ratio

# A sum that is kept as its terms, since one denominator for many stations would be far longer.
Terms = list[Ratio]

_MOST_SPLITS = 2_000


def is_quasi_reversible(station: Station) -> bool:
    """Whether it is one of the kinds of Baskett, Chandy, Muntz and Palacios."""
    times = list(station.service.values())
    if station.serves_all and all(is_constant(rate) for time in times for rate in time.rates):
        return True
    own = Reading(station.name, "jobs")
    reads = (leaf for leaf in leaves(times[0].rates[0]) if not isinstance(leaf, Number | Param))
    alike = times[0].rate is not None and len(set(times)) == 1 and set(reads) <= {own}
    return alike and len(set(station.priorities.values())) < 2


def with_exponential_service(network: Network) -> Network | None:
    """Erlang's loss system with times of the same means, which leaves its long run as it is.

    None for any other network. Its one station has no waiting places, or shares its servers.
    """
    if len(network.stations) != 1 or network.variables or network.rules or network.limits:
        return None
    ((name, own),) = network.stations.items()
    plain = Station(name, own.service, own.servers, own.capacity, own.discipline, own.priorities)
    serves_all = own.discipline == "ps" or (own.discipline, own.capacity) == ("fcfs", own.servers)
    rates = [source.arrivals and source.arrivals.rate for source in network.sources]
    is_poisson = all(isinstance(rate, Expr) and is_constant(rate) for rate in rates)
    passes_once = all(
        is_constant(link.probability) and (link.origin, link.target) != (name, name)
        for link in network.links
    )
    is_poisson &= not any(source.batch for source in network.sources)
    if own != plain or reads_state(own) or not (serves_all and is_poisson and passes_once):
        return None
    service = {c: Phases.exponential(ONE / time.mean) for c, time in own.service.items()}
    return replace(network, stations={name: replace(own, service=service)})


def reads_state(station: Station) -> bool:
    return not all(is_constant(rate) for time in station.service.values() for rate in time.rates)


class ProductForm(ABC):
    """Long-run means from the figures of single stations."""

    def __init__(self, field: FunctionField, network: Network) -> None:
        self.field, self.network = field, network

    @abstractmethod
    def flow(self, station: str, job_class: str) -> Ratio: ...

    @abstractmethod
    def jobs(self, station: str, job_class: str | None) -> Terms: ...

    @abstractmethod
    def expected(self, functions: Mapping[str, Expr]) -> Ratio:
        """The mean of a product, each of whose factors reads only the jobs at one station."""

    def of(self, expression: Expr) -> Ratio:
        return self.field.of(self.field.sizes.restored(expression))

    def visits(
        self, chain: Collection[str], entering: Mapping[Visit, Ratio], end: str | None
    ) -> dict[Visit, Ratio]:
        """The traffic equations of a chain of classes, solved. A job's way ends at `end`."""
        field, stations = self.field, self.network.stations
        visited = [(name, c) for name, s in stations.items() for c in s.service if c in chain]
        rows: dict[Visit, dict[Visit | None, Ratio]] = {
            visit: {visit: -field.one, None: entering.get(visit, field.zero)} for visit in visited
        }
        for origin in visited:
            for link in self.network.links_from(*origin):
                if link.target is not None and link.target != end:
                    row = rows[link.target, link.next_class]
                    row[origin] = row.get(origin, field.zero) + self.of(link.probability)
        pivots = echelon(field, rows.values(), lambda column: column is not None)
        if len(pivots) < len(visited):
            raise NoClosedFormError("some jobs are caught in a part of the network for ever")
        given: dict[Visit | None, Ratio] = {None: field.one}
        found = back_substituted(field, pivots, given)
        return {visit: found[visit] for visit in visited}

    def mean(self, expression: Expr) -> Terms:
        def coefficient(node: Expr) -> Any:
            return node if is_constant(node) else None

        return [
            self.of(ONE * factor) * part
            for term, factor in linear_terms(expression, coefficient)
            for part in self._mean_of_term(term)
        ]

    def classes_at(self, station: str, job_class: str | None) -> list[str]:
        return [c for c in self.network.stations[station].service if job_class in (None, c)]

    def busy(self, name: str, job_class: str | None) -> Terms:
        station = self.network.stations[name]
        if not reads_state(station):
            classes = self.classes_at(name, job_class)
            return [
                self.field.total(
                    self.flow(name, c) * self.of(station.service[c].mean) for c in classes
                )
            ]
        if job_class is not None and len(station.service) > 1:
            raise NoClosedFormError(f"the classes share a rate that depends on the load at {name}")
        jobs = Reading(name, "jobs")
        return [
            self.expected({name: apply("min", jobs, station.servers) if station.servers else jobs})
        ]

    def waiting(self, name: str, job_class: str | None) -> Terms:
        return [
            self.field.total(self.jobs(name, job_class))
            - self.field.total(self.busy(name, job_class))
        ]

    def _mean_of_term(self, term: Expr) -> Terms:
        match term:
            case Number(1):
                return [self.field.one]
            case Deadlock() | Reading(_, "blocked" | "down" | "lost" | "abandoned"):
                return []
            case Reading(station, _, job_class) if not self.classes_at(station, job_class):
                return []
            case Reading(station, "jobs", job_class):
                return self.jobs(station, job_class)
            case Reading(station, "busy", job_class):
                return self.busy(station, job_class)
            case Reading(station, "waiting" | "queued", job_class):
                return self.waiting(station, job_class)
            case Flow(name, job_class):
                return [self._throughput(name, job_class)]
        return [self._of_counts(substitute(term, self._in_jobs))]

    def _of_counts(self, term: Expr) -> Ratio:
        match term:
            case Op(sign, (Op("+", parts), Number(int(bound)))) if sign in COMPARISONS:
                names = [
                    p.station
                    for p in parts
                    if isinstance(p, Reading) and p == Reading(p.station, "jobs")
                ]
                if (
                    len(set(names)) == len(parts)
                    and math.comb(max(bound, 0) + len(names), len(names)) <= _MOST_SPLITS
                ):
                    return self._of_sum(names, COMPARISONS[sign], bound)
        return self.expected(self._by_station(term))

    def _of_sum(self, names: list[str], holds: Callable[[int, int], bool], bound: int) -> Ratio:
        """The chance that the jobs at some stations together compare so with `bound`."""
        beyond = holds(bound + 1, bound)
        exceptions = self.field.total(
            self.expected(
                {n: equal(Reading(n, "jobs"), k) for n, k in zip(names, split, strict=True)}
            )
            for split in _splits(len(names), bound)
            if holds(sum(split), bound) != beyond
        )
        return self.field.one - exceptions if beyond else exceptions

    def _throughput(self, name: str | None, job_class: str | None) -> Ratio:
        network = self.network
        if name is not None and name in network.stations:
            return self.field.total(self.flow(name, c) for c in self.classes_at(name, job_class))
        offered = {
            (s.name, s.job_class): self.of(s.arrivals.mean_rate)
            for s in network.sources
            if s.arrivals
        }
        rates = [
            rate
            for (source, c), rate in offered.items()
            if source == name and job_class in (None, c)
        ]
        for link in network.links:
            ends_class = name == LEAVING and (link.target is None or link.becomes is not None)
            is_counted = ends_class or (link.target is None and link.sink == name)
            if is_counted and job_class in (None, link.job_class):
                origin = link.origin, link.job_class
                flow = offered[origin] if origin in offered else self.flow(*origin)
                rates.append(flow * self.of(link.probability))
        for jobs in network.classes.values():
            if jobs.reference and job_class in (None, jobs.name):
                rates.append(self.flow(jobs.reference, jobs.name))
        return self.field.total(rates)

    def _by_station(self, term: Expr) -> dict[str, Expr]:
        is_product = isinstance(term, Op) and term.operator in ("*", "and")
        groups = defaultdict(list)
        for factor in term.operands if isinstance(term, Op) and is_product else (term,):
            read = {leaf for leaf in leaves(factor) if not isinstance(leaf, Number | Param)}
            match list(read):
                case [Reading(station, "jobs", None)]:
                    groups[station].append(factor)
                case _:
                    raise NoClosedFormError(
                        "the figure is no sum of products in which each factor reads the jobs at "
                        "one station"
                    )
        join = term.operator if isinstance(term, Op) and is_product else "*"
        return {station: apply(join, *parts) for station, parts in groups.items()}

    @cached_property
    def _counts(self) -> dict[Expr, Expr]:
        """The variables of the chain that count a station's jobs, as p(1, 0) reads them."""
        meanings = lower(self.network).meanings
        readings = (Reading(name, "jobs") for name in self.network.stations)
        return {meanings[reading]: reading for reading in readings}

    def _in_jobs(self, leaf: Expr) -> Expr:
        """A reading of a whole station, as a function of its number of jobs."""
        match leaf:
            case Reading(name, "jobs" | "busy" | "waiting" as what, job_class):
                station, jobs = self.network.stations[name], Reading(name, "jobs")
                if job_class is None or [job_class] == list(station.service):
                    busy = apply("min", jobs, station.servers) if station.servers else jobs
                    return {"jobs": jobs, "busy": busy, "waiting": jobs - busy}[what]
            case Var():
                return self._counts.get(leaf, leaf)
        return leaf


def _splits(parts: int, most: int) -> Iterator[tuple[int, ...]]:
    """Each way to put at most so many jobs at so many stations."""
    for first in range(most + 1):
        rests = _splits(parts - 1, most - first) if parts > 1 else [()]
        yield from ((first, *rest) for rest in rests)
