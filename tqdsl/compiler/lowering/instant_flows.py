"""The rates of instant rules, which have none of their own.

In a flow, a leaf `passing(tally)` stands for the firings of the instant rules that count towards
that tally. Flow balances, such as that what enters a queue leaves it or stays, are linear equations
in those leaves, and Gaussian elimination solves them for each flow that is needed. That adds no
state. Where they leave a flow open, a variable counts its firings.
"""

from __future__ import annotations

import heapq
from collections import Counter, defaultdict
from dataclasses import replace
from functools import cached_property

from tqdsl._records import record
from tqdsl.compiler.lowering.rulebook import Rulebook, is_passing
from tqdsl.model.distributions import Deterministic
from tqdsl.model.expressions.tree import (
    ONE,
    ZERO,
    Aggregate,
    Expr,
    Flow,
    Number,
    Op,
    Var,
    all_leaves,
    apply,
    is_constant,
    total,
)
from tqdsl.model.figures import has_rate
from tqdsl.model.jobs import Clock, Firings, Precedence
from tqdsl.model.network import Network
from tqdsl.model.rules import Role, Rule, RuleSystem, Variable

# The meaning of a flow that nobody has asked for, and that it would take more states to count.
_NO_VALUE = ONE / ZERO
# So many jobs are allowed for that leave an unlimited buffer, or a saturated source, at once.
_MOST_OF_ENDLESS = 1_000


@record
class _Sum:
    """Unknown rates, each with its factor; a `known` rate; and the rate at which `stock` grows."""

    factors: dict[int, Expr]
    known: Expr
    stock: Expr = ZERO

    def less(self, other: _Sum, times: Expr) -> _Sum:
        factors = dict(self.factors)
        for unknown, factor in other.factors.items():
            factors[unknown] = _less(factors.get(unknown, ZERO), factor, times)
        return _Sum(
            {unknown: factor for unknown, factor in factors.items() if factor != ZERO},
            _less(self.known, other.known, times),
            _less(self.stock, other.stock, times),
        )


def _less(value: Expr, other: Expr, times: Expr) -> Expr:
    """`value - times * other`, with the signs kept outside, where exports look for them."""
    if other == ZERO or value == times * other:
        return value if other == ZERO else ZERO
    if isinstance(times, Number) and times.value < 0:
        return value + other * Number(-times.value)
    match other:
        case Op("-", (Number(0), negated)):
            return value + times * negated
    return value - times * other


def _terms(rate: Expr) -> tuple[Expr, ...]:
    return rate.operands if isinstance(rate, Op) and rate.operator == "+" else (rate,)


def with_instant_flows(system: RuleSystem, network: Network, book: Rulebook) -> RuleSystem:
    """`system`, whose flows read the rates of instant rules, with those solved for."""
    open_flows = {
        leaf: rate for leaf, rate in system.meanings.items() if any(map(is_passing, _terms(rate)))
    }
    if not open_flows:
        return system
    solver, meanings, stocks = _Solver(system, network, book), dict(system.meanings), {}
    timed = {
        leaf
        for measure in network.measures.values()
        for aggregate in all_leaves(measure.value)
        if isinstance(aggregate, Aggregate) and aggregate.kind != "mean"
        for leaf in all_leaves(aggregate)
    }
    # The sums come first, since counting one may make it needless to count its terms.
    for leaf, rate in sorted(open_flows.items(), key=lambda flow: flow[0] != Flow()):
        meanings[leaf], stock = solver.solved(rate, has_rate(network, leaf)) or (_NO_VALUE, ZERO)
        if not is_constant(stock) and book.has_clocks and leaf in timed:
            meanings[leaf] = solver.counted(rate)
        elif not is_constant(stock):
            stocks[leaf] = stock
    departures = {c: (solver.solved(rate) or (ZERO,))[0] for c, rate in system.departures.items()}
    return replace(
        system,
        variables=(*system.variables, *solver.variables),
        rules=tuple(solver.rules),
        meanings=meanings,
        departures=departures,
        clocks=(*system.clocks, *solver.clocks),
        stocks=stocks,
    )


def most_in_an_instant(network: Network) -> int:
    """A bound on the jobs that instant rules move at once, each of them there and back."""
    most = [network.most_jobs(name) for name in network.stations]
    groups = (max(source.batch or [1]) for source in network.sources)
    is_endless = None in most or not all(source.arrivals for source in network.sources)
    return 2 * (sum(filter(None, most)) + max(groups, default=0)) + _MOST_OF_ENDLESS * is_endless


class _Solver:
    """The balances in echelon form. Counting a flow changes `rules`, and adds to the rest."""

    def __init__(self, system: RuleSystem, network: Network, book: Rulebook) -> None:
        self.rules, self.variables, self.clocks = [*system.rules], list[Variable](), list[Clock]()
        self._most, self._has_clocks = most_in_an_instant(network), book.has_clocks
        self._periods = {v.name for v in system.variables if v.role == Role.PERIOD}
        passages = [*book.passages, *(rule.counts for rule in system.rules if rule.priority)]
        self._unknowns = defaultdict[Expr, list[int]](list)
        for unknown, counts in enumerate(dict.fromkeys(passages)):
            for leaf in counts:
                self._unknowns[leaf].append(unknown)
        # Each equation says that its sum is 0, and has been solved for its pivot.
        self._equations: list[tuple[int, _Sum]] = []
        self._solved_in: dict[int, int] = {}
        self._counted: dict[frozenset[tuple[Expr, int]], _Sum] = {}
        for inflow, outflow, stock, share in book.balances:
            leaving = replace(self._sum_of(book.expand(outflow)), stock=stock)
            self._add_equation(leaving.less(self._sum_of(book.expand(inflow)), share))

    def solved(self, rate: Expr, may_count: bool = True) -> tuple[Expr, Expr] | None:
        """`rate` as a function of the state, and a stock whose growth it lacks over time.

        None if it has to be counted, and may not.
        """
        whole = self._sum_of(rate)
        if not whole.factors:
            return rate, ZERO
        found = self._reduced(whole)
        if not found.factors:
            return found.known, found.stock
        if not may_count:
            return None
        counted = self._count(rate)
        self._add_equation(whole.less(counted, ONE))
        return counted.known, counted.stock

    def counted(self, rate: Expr) -> Expr:
        """`rate` by its firings. On clocks that is right over time as well."""
        return self._count(rate).known if self._sum_of(rate).factors else rate

    def _sum_of(self, rate: Expr) -> _Sum:
        unknowns = Counter(u for term in _terms(rate) if is_passing(term) for u in self._of(term))
        known = total(term for term in _terms(rate) if not is_passing(term))
        return _Sum({unknown: Number(n) for unknown, n in unknowns.items()}, known)

    def _of(self, leaf: Expr) -> list[int]:
        return self._unknowns.get(leaf, [])

    def _reduced(self, found: _Sum) -> _Sum:
        """`found` without the pivots. An equation holds only those of later ones."""
        due = sorted(self._solved_in[u] for u in found.factors if u in self._solved_in)
        while due:
            pivot, equation = self._equations[heapq.heappop(due)]
            if pivot in found.factors:
                found = found.less(equation, found.factors[pivot] / equation.factors[pivot])
                found.factors.pop(pivot, None)
                for later in (u for u in equation.factors if u != pivot and u in self._solved_in):
                    heapq.heappush(due, self._solved_in[later])
        return found

    def _add_equation(self, equation: _Sum) -> None:
        """A factor that holds a parameter may be 0, so it is no pivot."""
        equation = self._reduced(equation)
        for pivot, factor in equation.factors.items():
            if isinstance(factor, Number):
                self._solved_in[pivot] = len(self._equations)
                self._equations.append((pivot, equation))
                return

    def _count(self, rate: Expr) -> _Sum:
        """`rate`, with a variable for the firings of its instant rules that are not yet counted."""
        leaves = Counter(filter(is_passing, _terms(rate)))
        if (key := frozenset(leaves.items())) not in self._counted:
            tally = Var(f"instant.tally[{len(self._counted) + 1}]")
            meaning = f"jobs just counted as {' or '.join(sorted(set(map(_words, leaves))))}"
            high = None if self._has_clocks else self._most
            self.variables.append(
                Variable(tally.name, 0, high, 0, meaning=meaning, role=Role.TALLY)
            )
            weight = self._has_begun if self._has_clocks else ONE
            for index, rule in enumerate(self.rules):
                if rule.priority and (step := sum(leaves[leaf] for leaf in rule.counts)):
                    self.rules[index] = _with_update(rule, tally, tally + weight * step)
            self._counted[key] = (self._on_clock if self._has_clocks else self._on_exit)(tally)
        counted = self._counted[key]
        return replace(counted, known=self._sum_of(rate).known + counted.known)

    def _on_exit(self, tally: Var) -> _Sum:
        """The next timed rule clears the tally, so its jobs are counted as the state is left."""
        rates = []
        for index, rule in enumerate(self.rules):
            ends_period = not self._periods.isdisjoint(dict(rule.updates))
            if rule.updates and not (rule.priority or rule.fault or ends_period):
                self.rules[index] = _with_update(rule, tally, ZERO)
                rates.append(apply("if", rule.guard, rule.rate, 0))
        return _Sum({}, apply("if", tally > 0, tally * total(rates), 0), tally)

    @cached_property
    def _has_begun(self) -> Var:
        """A chain starts where the first instant ends, so a simulation must not count that one."""
        begun, meaning = Var("instant.begun"), "whether a timed rule has fired"
        self.variables.append(Variable(begun.name, 0, 1, 0, meaning=meaning, role=Role.TALLY))
        for index, rule in enumerate(self.rules):
            if rule.updates and not rule.priority:
                self.rules[index] = _with_update(rule, begun, ONE)
        return begun

    def _on_clock(self, tally: Var) -> _Sum:
        """A clock that takes no time counts the tally down, since only clocks count firings."""
        firings, is_due = Firings(("tallied", tally.name)), tally > 0
        count = apply("if", is_due, 1, 0)
        self.clocks.append(Clock(tally.name, Deterministic(ZERO), Precedence.JOIN, count=count))
        updates = ((tally.name, tally - 1),)
        self.rules.append(
            Rule(tally.name, is_due, ONE, updates, clock=tally.name, counts=(firings,))
        )
        return _Sum({}, firings)


def _with_update(rule: Rule, variable: Var, value: Expr) -> Rule:
    return replace(rule, updates=(*rule.updates, (variable.name, value)))


def _words(leaf: Expr) -> str:
    assert isinstance(leaf, Firings)
    return f"{leaf.event[1]} ({leaf.event[2]})"
