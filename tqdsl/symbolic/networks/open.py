"""Open networks without blocking: Jackson's and BCMP's product form, and M/G/1 queues after it.

A quasi-reversible station behaves as if it stood alone with Poisson arrivals, so it is solved as a
birth-death chain. Any other single server with Poisson arrivals has the mean waits of Pollaczek and
Khinchine, or of Cobham where it has priorities.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping
from functools import cached_property

from tqdsl.compiler.lowering import lower
from tqdsl.errors import UnstableError
from tqdsl.model.expressions.tree import Expr, Param, Reading, equal
from tqdsl.model.features import supporting
from tqdsl.model.features.detection import why_unsupported
from tqdsl.model.graph_search import reachable
from tqdsl.model.network import UNNAMED, JobClass, Link, Network, Phases, Source, Station, Visit
from tqdsl.symbolic.algebra.function_field import FunctionField, NoClosedFormError
from tqdsl.symbolic.algebra.validity import Validity
from tqdsl.symbolic.levels.capacity import far_loads
from tqdsl.symbolic.levels.stationary import LevelChain
from tqdsl.symbolic.networks.stations import ProductForm, Terms, is_quasi_reversible, reads_state
from tqdsl.symbolic.ratio import Ratio

SUPPORTS = supporting(
    "open servers infinite_servers ps priority preemptive phases general_service varying_service "
    "sinks class_switching"
)
# With these too, every job passes, and a station is stable if it has the time for them all.
FLOWS_IN_FULL = SUPPORTS | supporting(
    "prepare failures phased_failures general_failures startup phased_startup general_startup"
)


class OpenNetwork(ProductForm):
    """Raises NoClosedFormError if the network has a feature that rules a product form out."""

    def __init__(
        self,
        field: FunctionField,
        network: Network,
        validity: Validity,
        most_states: int,
        supports: frozenset[str] = SUPPORTS,
    ) -> None:
        super().__init__(field, network)
        if reason := why_unsupported(network, supports):
            raise NoClosedFormError(reason)
        self._validity, self._most_states = validity, most_states
        self._chains: dict[tuple[str, Expr], LevelChain] = {}
        self._flows: dict[Visit, Ratio] = {}
        for chain in dict.fromkeys(network.chains.values()):
            self._flows |= self.visits(chain, self._entering(chain), None)

    def _entering(self, chain: tuple[str, ...]) -> dict[Visit, Ratio]:
        rates: dict[Visit, Ratio] = defaultdict(lambda: self.field.zero)
        for source in self.network.sources:
            if source.job_class in chain and source.arrivals:
                for link in self.network.links_from(source.name, source.job_class):
                    rate = self.of(source.arrivals.rates[0] * link.probability)
                    rates[link.target or "", link.next_class] += rate
        return rates

    def flow(self, station: str, job_class: str) -> Ratio:
        return self._flows[station, job_class]

    def arrivals(self, station: str) -> Ratio:
        return self.field.total(self.flow(station, c) for c in self.classes_at(station, None))

    def loads(self) -> Iterator[Ratio | None]:
        for name, station in self.network.stations.items():
            if reads_state(station):
                if not is_quasi_reversible(station) or why_unsupported(station, SUPPORTS):
                    raise NoClosedFormError(
                        f"the rate of {name} reads the state, and it has no product form"
                    )
                yield from far_loads(self.field, self._alone(name), self._most_states)
            elif station.servers:
                yield self._occupied(station) / self.field.whole(station.servers)

    def _occupied(self, station: Station) -> Ratio:
        """The servers that the jobs need, with their repairs and preparations."""
        servers, failures = self.busy(station.name, None)[0], station.failures
        if failures:
            servers *= self.of(1 + failures.failure_rate / failures.repair_rate)
        if station.preparation_rate:
            servers += self.arrivals(station.name) / self.of(station.preparation_rate)
        return servers

    def note_stability(self) -> None:
        loads = list(self.loads())
        known = [load for load in loads if load is not None]
        if len(known) < len(loads) or not self._validity.can_hold(self.field, known):
            raise UnstableError(
                "a buffer grows for ever, whatever values the free parameters have, so there is "
                "no long run. Serve faster, or limit it."
            )

    def jobs(self, station: str, job_class: str | None) -> Terms:
        if not is_quasi_reversible(self.checked(station)):
            return [*self.busy(station, job_class), *self.waiting(station, job_class)]
        return [
            self.expected({station: Reading(station, "jobs")}) * self._share(station, job_class)
        ]

    def waiting(self, name: str, job_class: str | None) -> Terms:
        if is_quasi_reversible(self.checked(name)):
            return super().waiting(name, job_class)
        waits = {c: self._queueing_time(name, c) for c in self.classes_at(name, job_class)}
        terms = [self.flow(name, c) * wait for c, wait in waits.items()]
        return terms if len(set(waits.values())) > 1 else [self.field.total(terms)]

    def expected(self, functions: Mapping[str, Expr]) -> Ratio:
        means = (self._expected_at(*pair, len(functions) > 1) for pair in functions.items())
        return math.prod(means, start=self.field.one)

    def checked(self, name: str) -> Station:
        """The station, once it is known that it can be taken by itself."""
        stations, station = self.network.stations, self.network.stations[name]
        for other in sorted(reachable(self._feeders[name], self._feeders.__getitem__)):
            if not is_quasi_reversible(stations[other]):
                raise NoClosedFormError(
                    f"jobs come to {name} from {other}, which has no product form: it has "
                    "priorities, or serves in order with times that are not one exponential"
                )
        if not is_quasi_reversible(station) and station.servers != 1:
            raise NoClosedFormError(
                f"{name} has several servers, and priorities or times that are not one exponential"
            )
        return station

    def work(self, name: str, classes: list[str]) -> Ratio:
        """The share of its time that a single server spends on these classes."""
        return self.field.total(self.busy(name, job_class)[0] for job_class in classes)

    def ranked(self, name: str, job_class: str) -> tuple[list[str], list[str], list[str]]:
        """The classes that are served before this one, together with it, and after it."""
        station = self.network.stations[name]
        has_ranks = station.discipline in ("priority", "preemptive")
        ranks = {c: station.priorities[c] if has_ranks else 0 for c in station.service}
        own = ranks[job_class]
        return (
            [c for c, rank in ranks.items() if rank < own],
            [c for c, rank in ranks.items() if rank == own],
            [c for c, rank in ranks.items() if rank > own],
        )

    def _first_wait(self, name: str, job_class: str) -> Ratio:
        """The mean time until a job first gets the single server."""
        field, station = self.field, self.checked(name)
        higher, same, lower = self.ranked(name, job_class)
        met = higher + same + (lower if station.discipline != "preemptive" else [])
        left = (self.flow(name, c) * self.of(station.service[c].second_moment / 2) for c in met)
        free = [field.one - self.work(name, classes) for classes in (higher, higher + same)]
        return field.total(left) / (free[0] * free[1])

    @cached_property
    def _feeders(self) -> dict[str, list[str]]:
        feeders: dict[str, list[str]] = {name: [] for name in self.network.stations}
        for link in self.network.links:
            if link.target and link.origin in feeders:
                feeders[link.target].append(link.origin)
        return feeders

    def _queueing_time(self, name: str, job_class: str) -> Ratio:
        """The mean time out of service, interruptions included."""
        station, wait = self.network.stations[name], self._first_wait(name, job_class)
        if station.discipline != "preemptive":
            return wait
        higher = self.work(name, self.ranked(name, job_class)[0])
        return wait + self.of(station.service[job_class].mean) * higher / (self.field.one - higher)

    def _share(self, name: str, job_class: str | None) -> Ratio:
        if job_class is None:
            return self.field.one
        if reads_state(self.network.stations[name]):
            return self.flow(name, job_class) / self.arrivals(name)
        return self.busy(name, job_class)[0] / self.busy(name, None)[0]

    def _expected_at(self, name: str, function: Expr, is_joint: bool) -> Ratio:
        jobs = Reading(name, "jobs")
        if is_quasi_reversible(self.checked(name)):
            if (name, function) not in self._chains:
                rules = lower(self._alone(name))
                chain = LevelChain(self.field, rules, [function], self._validity, self._most_states)
                self._chains[name, function] = chain
            return self._chains[name, function].mean(function)
        if is_joint or function not in (equal(jobs, 0), jobs > 0, jobs >= 1):
            raise NoClosedFormError(
                f"at {name}, an M/G/1 queue, only the means and the chance of being empty follow "
                "from the moments of the service time"
            )
        load = self.busy(name, None)[0]
        return self.field.one - load if function == equal(jobs, 0) else load

    def _alone(self, name: str) -> Network:
        """A quasi-reversible station by itself, with one class and an exponential time."""
        field, station = self.field, self.network.stations[name]
        arrivals, rate = Param(f"(arrivals at {name})", 1), Param(f"(rate of {name})", 1)
        field.define(arrivals, self.arrivals(name))
        service = next(iter(station.service.values()))
        if not reads_state(station):
            field.define(rate, self.arrivals(name) / self.busy(name, None)[0])
            service = Phases.exponential(rate)
        return Network(
            {name: Station(name, {UNNAMED: service}, station.servers)},
            (Source("(source)", UNNAMED, Phases.exponential(arrivals)),),
            (Link("(source)", name, UNNAMED), Link(name, None, UNNAMED)),
            {UNNAMED: JobClass(UNNAMED)},
        )
