"""Balance equations as data: for one state, or for a range of states at once."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import sympy

from tqdsl.compiler.lowering.schedules import NEXT_PERIOD
from tqdsl.compiler.statespace.walk import Transition
from tqdsl.symbolic.chain import SymbolicChain
from tqdsl.symbolic.conversion import SympyExpr, tidy_sum
from tqdsl.symbolic.listing import Listing

# A state's variables: whole numbers, or SymPy expressions in the indices.
Coordinates = tuple[SympyExpr, ...]
# A probability as its period begins or ends, and its derivative in between.
BEGIN, END, DERIVATIVE = "begin", "end", "prime"


class IndexRange(NamedTuple):
    """`index` runs from `low` to `high`, which may depend on the indices before it.

    In an endless range `high` is SymPy's infinity.
    """

    index: SympyExpr
    low: SympyExpr
    high: SympyExpr
    step: int


class FlowTerm(NamedTuple):
    """`rate` times the probability of `state`, due to `rule`, and added up over `sums`.

    Under schedules, `moment` says which value of that probability is meant.
    """

    rate: SympyExpr
    state: Coordinates
    rule: str
    sums: tuple[IndexRange, ...] = ()
    moment: str = ""


@dataclass(frozen=True)
class Equation:
    """Flow out of `state` equals flow into it. With `ranges`, that holds for `count` states.

    Where the number of states is infinite or depends on a size, `count` is None.
    """

    state: Coordinates
    outflow: tuple[FlowTerm, ...]
    inflow: tuple[FlowTerm, ...]
    ranges: tuple[IndexRange, ...] = ()
    count: int | None = 1

    @cached_property
    def sides(self) -> tuple[list[FlowTerm], list[FlowTerm]]:
        """The two flows with one term for each state, and so without rules."""
        return _by_state(self.outflow), _by_state(self.inflow)


class Flows:
    """The transitions out of and into each state."""

    def __init__(self, chain: SymbolicChain) -> None:
        self.leaving: list[list[Transition]] = [[] for _ in chain.states]
        self.entering: list[list[Transition]] = [[] for _ in chain.states]
        for transition in chain.transitions:
            self.leaving[transition.source].append(transition)
            self.entering[transition.target].append(transition)
        for transitions in self.entering:
            transitions.sort(key=lambda t: (t.rule, chain.states[t.source]))


def equation_of(listed: Listing, flows: Flows, state: int) -> Equation:
    chain = listed.chain

    def term(step: Transition) -> FlowTerm:
        rate = listed.converter.product(step.rate, step.share)
        return FlowTerm(rate, chain.states[step.source], chain.rules.rules[step.rule].name)

    out, into = (terms_by_rule(map(term, side[state])) for side in (flows.leaving, flows.entering))
    return Equation(chain.states[state], out, into)


def within_period(equation: Equation) -> Equation:
    """Kolmogorov's forward equation, from that of a chain with period jumps."""
    out, into = (
        [t for t in terms if t.rule != NEXT_PERIOD] for terms in (equation.outflow, equation.inflow)
    )
    change = FlowTerm(sympy.S.One, equation.state, "rate of change", moment=DERIVATIVE)
    return replace(equation, outflow=(change, *out), inflow=tuple(into))


def as_period_begins(equation: Equation) -> Equation:
    """Where the state's probability comes from, at the end of the period before."""
    jumps = (term._replace(moment=END) for term in equation.inflow if term.rule == NEXT_PERIOD)
    begun = FlowTerm(sympy.S.One, equation.state, NEXT_PERIOD, moment=BEGIN)
    return replace(equation, outflow=(begun,), inflow=tuple(jumps))


def terms_by_rule(terms: Iterable[FlowTerm]) -> tuple[FlowTerm, ...]:
    """One term for each rule and state."""
    rates = defaultdict[tuple[Any, ...], list[SympyExpr]](list)
    for rate, *key in terms:
        rates[tuple(key)].append(rate)
    return tuple(FlowTerm(tidy_sum(parts), *key) for key, parts in rates.items())


def _by_state(terms: Sequence[FlowTerm]) -> list[FlowTerm]:
    merged = terms_by_rule(term._replace(rule="") for term in terms)
    return [term for term in merged if term.rate != 0]
