"""Closed product-form networks (Gordon and Newell; BCMP), by their normalising constants.

A constant is a coefficient of the product of the stations' generating functions. For given
populations it comes from Buzen's convolution, and for a symbol from partial fractions.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from functools import cache, cached_property, reduce
from itertools import product

from tqdsl.model.expressions.operators import CONDITIONS
from tqdsl.model.expressions.tree import (
    ONE,
    Expr,
    Number,
    Op,
    Reading,
    leaves,
    substitute,
)
from tqdsl.model.features import supporting
from tqdsl.model.features.detection import why_unsupported
from tqdsl.model.network import Network, Visit
from tqdsl.symbolic.algebra.function_field import FunctionField, NoClosedFormError
from tqdsl.symbolic.algebra.hypergeometric import Term
from tqdsl.symbolic.algebra.polynomials import (
    coefficients,
    degree,
    divided,
    factors,
    solved,
    substituted,
    whole,
)
from tqdsl.symbolic.algebra.sizes import NEAR
from tqdsl.symbolic.algebra.validity import Validity
from tqdsl.symbolic.networks.stations import ProductForm, Terms, is_quasi_reversible, reads_state
from tqdsl.symbolic.ratio import Ratio

SUPPORTS = supporting("closed servers infinite_servers ps phases general_service varying_service")

Counts = tuple[int, ...]
Table = dict[Counts, Ratio]


def closed_network(
    field: FunctionField, network: Network, validity: Validity, most_states: int
) -> ProductForm:
    """Raises NoClosedFormError if the network has no product form."""
    if reason := why_unsupported(network, SUPPORTS):
        raise NoClosedFormError(reason)
    for name, station in network.stations.items():
        if not is_quasi_reversible(station):
            raise NoClosedFormError(
                f"{name} serves in order, with times that are not one exponential"
            )
    populations = [jobs.population or 0 for jobs in network.classes.values()]
    if not any(field.sizes.split(n)[0] for n in populations):
        if math.prod(n + 1 for n in populations) > most_states:
            raise NoClosedFormError(
                "the populations have more combinations than --max-states allows"
            )
        return _GivenPopulations(field, network)
    if len(populations) > 1:
        raise NoClosedFormError("a population can be a symbol only in a network of one class")
    return _AnyPopulation(field, network, validity)


class _Closed(ProductForm):
    @cached_property
    def _visits(self) -> dict[Visit, Ratio]:
        visits: dict[Visit, Ratio] = {}
        for name, jobs in self.network.classes.items():
            start = (jobs.reference or "", name)
            visits |= self.visits([name], {start: self.field.one}, jobs.reference)
        return visits

    def _demand(self, name: str, job_class: str) -> Ratio:
        """The mean work of a cycle. A rate that reads the state is left to `_speed`."""
        station = self.network.stations[name]
        if job_class not in station.service:
            return self.field.zero
        mean = ONE if reads_state(station) else station.service[job_class].mean
        return self._visits[name, job_class] * self.of(mean)

    def _speed(self, name: str, jobs: int) -> Ratio:
        station = self.network.stations[name]
        rate = next(iter(station.service.values())).rates[0] if reads_state(station) else ONE
        return self._with_jobs(rate * min(jobs, station.servers or jobs), jobs)

    def _with_jobs(self, function: Expr, jobs: int) -> Ratio:
        return self.of(
            substitute(function, lambda n: Number(jobs) if isinstance(n, Reading) else n)
        )


class _GivenPopulations(_Closed):
    def __init__(self, field: FunctionField, network: Network) -> None:
        super().__init__(field, network)
        self._classes = list(network.classes)
        self._top = tuple(jobs.population or 0 for jobs in network.classes.values())
        self._weights = {name: self._table(name) for name in network.stations}
        self._without = cache(self._convolution_without)

    def flow(self, station: str, job_class: str) -> Ratio:
        fewer = tuple(n - (c == job_class) for c, n in zip(self._classes, self._top, strict=True))
        constants = self._without(frozenset())
        return (
            self._visits[station, job_class]
            * constants.get(fewer, self.field.zero)
            / constants[self._top]
        )

    def jobs(self, station: str, job_class: str | None) -> Terms:
        places = [k for k, name in enumerate(self._classes) if job_class in (None, name)]
        weights = self._weights[station]
        counted = {n: w * self.field.of(sum(n[k] for k in places)) for n, w in weights.items()}
        return [self._mean({station: counted})]

    def expected(self, functions: Mapping[str, Expr]) -> Ratio:
        return self._mean(
            {
                name: {n: w * self._with_jobs(f, sum(n)) for n, w in self._weights[name].items()}
                for name, f in functions.items()
            }
        )

    def _mean(self, tables: Mapping[str, Table]) -> Ratio:
        weighed = reduce(self._convolved, tables.values(), self._without(frozenset(tables)))
        return weighed[self._top] / self._without(frozenset())[self._top]

    def _table(self, name: str) -> Table:
        """The station's factor for each number of jobs of each class."""
        field, table = self.field, Table()
        demands = [self._demand(name, job_class) for job_class in self._classes]
        for counts in _up_to(self._top):
            fewer = ((*counts[:k], n - 1, *counts[k + 1 :]) for k, n in enumerate(counts))
            inflow = field.total(
                d * table[n] for d, n in zip(demands, fewer, strict=True) if n in table
            )
            table[counts] = inflow / self._speed(name, sum(counts)) if any(counts) else field.one
        return table

    def _convolution_without(self, names: frozenset[str]) -> Table:
        unit = {(0,) * len(self._top): self.field.one}
        return reduce(
            self._convolved, (t for n, t in self._weights.items() if n not in names), unit
        )

    def _convolved(self, first: Table, second: Table) -> Table:
        return {
            counts: self.field.total(
                first[part] * second[tuple(map(int.__sub__, counts, part))]
                for part in _up_to(counts)
                if part in first
            )
            for counts in _up_to(self._top)
        }


def _up_to(top: Counts) -> Iterator[Counts]:
    return product(*(range(n + 1) for n in top))


class _AnyPopulation(_Closed):
    """The queues have rational generating functions in z, and the delays exp(z * their demand)."""

    def __init__(self, field: FunctionField, network: Network, validity: Validity) -> None:
        super().__init__(field, network)
        ((self._class, jobs),) = network.classes.items()
        self._validity, self._population = validity, jobs.population or 0
        stations = network.stations
        if any(reads_state(s) or (s.servers or 0) > NEAR for s in stations.values()):
            raise NoClosedFormError(
                "with more than two stations, only the population can be a symbol, and no rate "
                "may depend on the load"
            )
        self._queues = {n: self._series(n, ONE) for n, s in stations.items() if s.servers}
        delays = (self._demand(name, self._class) for name in stations if name not in self._queues)
        self._delay, self._z = field.total(delays), field.variable(field.z)
        self._all = math.prod(self._queues.values(), start=field.one)
        self._whole = self._coefficient(self._all)
        poles = [
            solved(f, field.z) for f, _ in factors(self._all.denominator) if degree(f, field.z)
        ]
        validity.gaps += [a - b for k, a in enumerate(poles) for b in poles[:k] if a and b]

    def flow(self, station: str, job_class: str) -> Ratio:
        return (
            self._visits[station, job_class] * self._coefficient(self._z * self._all) / self._whole
        )

    def jobs(self, station: str, job_class: str | None) -> Terms:
        if station not in self._queues:
            return self.busy(station, job_class)
        own = self._queues[station]
        return [
            self._coefficient(self._z * own.derivative(self.field.z) / own * self._all)
            / self._whole
        ]

    def expected(self, functions: Mapping[str, Expr]) -> Ratio:
        weighed = self._all
        for name, function in functions.items():
            if name not in self._queues or not (
                isinstance(function, Op) and function.operator in CONDITIONS
            ):
                raise NoClosedFormError(
                    f"only means, and chances of counts at queues, follow at {name}"
                )
            weighed *= self._series(name, function) / self._queues[name]
        return self._coefficient(weighed) / self._whole

    def _series(self, name: str, function: Expr) -> Ratio:
        """The sum of function(n) f(n) z^n, for a function that settles past its largest number."""
        field = self.field
        numbers = [abs(int(leaf.value)) for leaf in leaves(function) if isinstance(leaf, Number)]
        settled = max([*numbers, self.network.stations[name].servers or 0]) + 1
        if settled > NEAR or any(
            self._with_jobs(function, n) != self._with_jobs(function, settled)
            for n in (settled + 1, NEAR**2)
        ):
            raise NoClosedFormError(f"the figure compares the jobs at {name} with a size")
        step, term, parts = self._demand(name, self._class) * field.variable(field.z), field.one, []
        for jobs in range(settled):
            parts.append(term * self._with_jobs(function, jobs))
            term *= step / self._speed(name, jobs + 1)
        tail = term / (field.one - step / self._speed(name, settled))
        return field.total([*parts, tail * self._with_jobs(function, settled)])

    def _coefficient(self, series: Ratio) -> Ratio:
        """That of z^N in `series` times exp(z * the delays' demand)."""
        field, last, z = self.field, self._population, self.field.z
        size, index = field.whole(last), field.variable(field.index)
        head = coefficients(divided(whole(series.numerator), whole(series.denominator), z)[0], z)
        shift = field.sizes.split(last)[1]
        self._validity.require(last - shift, len(head) - shift)
        parts = []
        if self._delay:
            poisson = Term(field, self._delay / (index + field.one), last)
            parts += [c * poisson.at(last - k) for k, c in enumerate(head) if c]
        for factor, times in factors(series.denominator):
            if (pole := solved(factor, z)) is not None:
                weight = field.at(self._principal_part(series, pole, times), size - index)
                if self._delay:
                    weight = Term(field, self._delay * pole / (index + field.one), last).total(
                        weight, 0, last
                    )
                parts.append(field.at(weight, field.zero) * field.power(pole**-1, size))
        return field.total(parts)

    def _principal_part(self, series: Ratio, pole: Ratio, times: int) -> Ratio:
        """The polynomial p for which this pole gives p(n) / pole^n to the coefficient of z^n."""
        field, z = self.field, self.field.z
        regular = substituted(series, z, pole * (field.one - self._z)) * self._z**times
        total, index = field.zero, field.variable(field.index)
        for k in range(times):
            rising = ((index + field.of(j)) / field.of(j) for j in range(1, times - k))
            total += substituted(regular, z, field.zero) * math.prod(rising, start=field.one)
            regular = regular.derivative(z) / field.of(k + 1)
        return total
