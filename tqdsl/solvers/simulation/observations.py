"""The means that a solve needs, as linear combinations of the time averages of rows."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Iterator

import numpy as np
from scipy.sparse import coo_array, csr_array

from tqdsl.compiler.arrays import Floats
from tqdsl.model.expressions.linear import linear_terms
from tqdsl.model.expressions.operators import COMPARISONS, whole_solutions
from tqdsl.model.expressions.tree import ONE, Expr, Flow, Number, Op, Reading, Var, leaves
from tqdsl.model.jobs import Firings
from tqdsl.model.network import Network
from tqdsl.model.rules import RuleSystem
from tqdsl.solvers.results.figures import result_from_means
from tqdsl.solvers.results.measures import aggregates
from tqdsl.solvers.simulation.event_tables import event_tables, observable, timed_rules
from tqdsl.solvers.simulation.job_times import TimeLayout
from tqdsl.solvers.simulation.replications import Setup
from tqdsl.solvers.simulation.terms import GuardedTerm, term_of

_MOST_BINS, _LEAST_BINS_A_STATION = 40_000, 64
_BINS_UNLIMITED = 2_048
# A difference of integrals, such as `waiting`, below this share of its terms is rounding error.
_ROUNDING = 1e-10

COUNTED = (
    "where a time is not exponential a throughput is counted, and is no rate in a state. "
    "Ask for its mean or its total, as in total(throughput, 8)."
)


def reads_firings(rules: RuleSystem, expression: Expr) -> bool:
    """Whether `expression` reads a throughput that is counted, and has no value in a state."""
    found = leaves(observable(rules, expression)) if rules.clocks else ()
    return any(isinstance(leaf, Firings) for leaf in found)


def has_integral(rules: RuleSystem, expression: Expr) -> bool:
    """Whether `expression` is linear in the throughputs that are counted."""
    terms = linear_terms(observable(rules, expression)) if rules.clocks else ()
    return all(isinstance(term, Firings) or not reads_firings(rules, term) for term, _ in terms)


class ObservedRows:
    """Collects the terms whose rows follow those of the timed rules."""

    def __init__(self, rules: RuleSystem) -> None:
        self._rules, timed = rules, timed_rules(rules)
        self._first, self.terms = len(timed), list[GuardedTerm]()
        self._rows = {GuardedTerm(r.guard, r.rate): n for n, r in enumerate(timed) if not r.clock}
        self._counting = defaultdict[Expr, list[int]](list)
        for row, rule in enumerate(timed):
            for firings in rule.counts:
                self._counting[firings].append(row)

    def add(self, expression: Expr) -> int:
        """A row that no other expression has had."""
        self.terms.append(term := term_of(observable(self._rules, expression)))
        self._rows[term] = self._first + len(self.terms) - 1
        return self._rows[term]

    def rows_of(self, term: Expr) -> list[int]:
        """The rows that add up to `term`, which is no sum. Row -1 stands for the constant 1."""
        if term == ONE or isinstance(term, Firings):
            return [-1] if term == ONE else self._counting[term]
        return [self._rows[key] if (key := term_of(term)) in self._rows else self.add(term)]


def factor_matrix(cells: Iterable[tuple[float, int, int]], shape: tuple[int, int]) -> csr_array:
    """The matrix with each (factor, row, column). Row -1 is the last."""
    factors, rows, columns = np.array(list(cells)).reshape(-1, 3).T
    return coo_array((factors, (rows.astype(int) % shape[0], columns.astype(int))), shape).tocsr()


def combined(averages: Floats, factors: csr_array) -> Floats:
    means, sizes = averages @ factors, abs(averages) @ abs(factors)
    return np.where(abs(means) < _ROUNDING * sizes, 0.0, means)


class Observations:
    """`columns` numbers the expressions whose means are observed, and `setup` observes them."""

    def __init__(self, network: Network, rules: RuleSystem, layout: TimeLayout) -> None:
        needed = (e for e in _needed_means(network, rules) if has_integral(rules, e))
        self.columns = {expression: n for n, expression in enumerate(needed)}
        self._observed, self._bins = ObservedRows(rules), dict[int, int]()
        self._histogram_rows, self._counts = {}, {}
        room = max(_MOST_BINS // max(len(network.stations), 1), _LEAST_BINS_A_STATION)
        for name in network.stations:
            most, jobs = network.most_jobs(name), rules.expand(Reading(name, "jobs"))
            row = self._histogram_rows[name] = self._counts[jobs] = self._observed.add(jobs)
            # The last bin takes all larger counts.
            self._bins[row] = min(room, _BINS_UNLIMITED if most is None else most + 2)
        parts = [
            (factor, row, number, column)
            for expression, column in self.columns.items()
            for term, factor in linear_terms(observable(rules, expression))
            for row, number in self._cells_of(term)
        ]
        self.setup = Setup(*event_tables(rules, self._observed.terms, self._bins, layout))
        self._timed = self.setup.tables.program.timed
        self._first_bins = self._timed + self.setup.tables.rows["bins"]
        self._spans = self._timed + self.setup.tables.bins
        cells = ((f, row if n is None else self._first_bins[row] + n, c) for f, row, n, c in parts)
        self._factors = factor_matrix(cells, (self._spans + 1, len(self.columns)))

    def means(self, averages: Floats) -> Floats:
        """A column for each mean, given time averages in the layout of `Replication.sums`."""
        return combined(
            np.column_stack([averages[:, : self._spans], averages[:, -1]]), self._factors
        )

    def tallies(self, averages: Floats) -> Floats:
        return averages[:, self._spans : -1]

    def absorbed_averages(self, values: Floats) -> Floats:
        """The time averages of a run absorbed in a state where its rows have these `values`."""
        rest = np.zeros(self.setup.tables.bins + len(self.setup.world.tallies))
        averages = np.concatenate([values, rest, [1.0]])
        for row, bins in self._bins.items():
            averages[self._first_bins[row] + min(int(values[row]), bins - 1)] = 1.0
        return averages

    def distribution(self, average: Floats, station: str) -> Floats | None:
        """The share of time with each number of jobs; None if the bins were too few."""
        row = self._histogram_rows[station]
        shares = average[self._first_bins[row] :][: self._bins[row]]
        return None if shares[-1] else np.trim_zeros(shares, "b")

    def _cells_of(self, term: Expr) -> Iterator[tuple[int, int | None]]:
        """The rows, or the bins of a row's histogram, that add up to `term`."""
        match term:
            case Op(test, (jobs, Number(int(n)))) if test in COMPARISONS and test != "!=":
                # The chance that a station is empty or full needs no row of its own.
                if (row := self._counts.get(jobs)) is not None and 0 <= n < self._bins[row] - 1:
                    low, high = whole_solutions(test, n, 0, self._bins[row] - 1)
                    return ((row, number) for number in range(low, high + 1))
        return ((row, None) for row in self._observed.rows_of(term))


def _needed_means(network: Network, rules: RuleSystem) -> dict[Expr, float]:
    """What figures and measures read, and the model's variables, whose drift shows instability."""
    wanted: dict[Expr, float] = {}
    result_from_means(network, rules, "", False, lambda e: wanted.setdefault(e, 1.0))
    wanted |= {Reading(name, "jobs"): 1.0 for name in network.stations} | {Flow(): 1.0}
    wanted |= {a.arguments[0]: 1.0 for a in aggregates(network) if a.kind == "mean"}
    return wanted | {Var(variable.name): 1.0 for variable in network.variables}
