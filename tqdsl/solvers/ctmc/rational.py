"""The plain chain solved in exact fractions."""

from __future__ import annotations

import math
import time
from collections import defaultdict
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from fractions import Fraction
from functools import cache, partial
from typing import Any

import numpy as np

from tqdsl.compiler.arrays import UndefinedError
from tqdsl.compiler.statespace.distribution import Distribution
from tqdsl.errors import Caveat, Concern, LimitError, UnanswerableError
from tqdsl.model.description import Model
from tqdsl.model.expressions.operators import Exact
from tqdsl.model.expressions.tree import Aggregate, Expr, Number, leaves
from tqdsl.model.job_times import JobTime, TimeStatistic
from tqdsl.model.network import Network
from tqdsl.numerics.long_run import LongRun
from tqdsl.solvers.ctmc.chain_warnings import chain_warnings
from tqdsl.solvers.method import Problem
from tqdsl.solvers.results.figures import result_from_means, with_waits
from tqdsl.solvers.results.measures import definitions_read, with_measures
from tqdsl.solvers.results.result import Result
from tqdsl.symbolic.aggregates import ExactChain
from tqdsl.symbolic.budget import within
from tqdsl.symbolic.chain import SymbolicChain, is_rounded, symbolic_chain
from tqdsl.symbolic.limits import MAX_STATES_SOLVED
from tqdsl.symbolic.question import why_only_numeric
from tqdsl.symbolic.ratio import Field, Ratio
from tqdsl.symbolic.reduction import stationary_weights

_ADVICE = "Shrink the model, give its rates fewer digits, or leave out --rational."
# Python reduces each fraction again as it takes it over, in time quadratic in its length.
_MOST_BITS_SQUARED = 5e12
# A wait that nobody asked for may take only so much.
_MOST_STATES_TAGGED, _SHARE_FOR_A_WAIT = 100, 0.1


def solve_rationally(model: Model, problem: Problem) -> Result:
    """The figures, measures and distribution as fractions.

    A measure that takes a root or a logarithm is a float, and one at a fixed time is None. The
    distribution is left out where its fractions are very long, unless the option `states` asks
    for it. Raises LimitError past the options `max_states` and `budget`.
    """
    began, options = time.monotonic(), problem.options
    chain = symbolic_chain(problem.network, options.max_states, MAX_STATES_SOLVED, numeric=True)
    work = partial(_solve, problem.network, chain, options.states)
    result = within(options.budget, work, _ADVICE, began)
    return with_waits(result, partial(_tagged_wait, model, problem, result))


def _tagged_wait(model: Model, problem: Problem, result: Result, wait: JobTime) -> Any:
    """A mean wait that Little's law does not give, as where jobs give up; None in a large chain."""
    station = result.stations[wait.station or ""]
    visit = station.classes[wait.job_class] if wait.job_class else station
    if not visit.throughput or (result.states or 0) > _MOST_STATES_TAGGED:
        return None
    from tqdsl.solvers.formulas.routes import checked_formula
    from tqdsl.symbolic.general_form import Formula

    budget = _SHARE_FOR_A_WAIT * problem.options.budget
    with suppress(UnanswerableError):
        found = checked_formula(model, str(wait), problem.network.parameters, budget=budget)
        if isinstance(found, Formula) and found.expression.is_Rational:
            return Fraction(int(found.expression.p), int(found.expression.q))
    return None


class _ExactLongRun:
    """State s of closed class k has probability `absorption[k] * weights[k][s] / totals[k]`."""

    def __init__(self, exact: ExactChain) -> None:
        self._chain = exact.chain
        self.absorption = [_fraction(probability) for probability in exact.chances(exact.classes)]
        self.weights = [
            stationary_weights(
                {s: {to: _fraction(rate) for to, rate in exact.rates[s].items()} for s in states}
            )
            for states in exact.classes
        ]
        self.totals = [int(sum(weights.values())) for weights in self.weights]
        self.mean = cache(self._mean)

    def distribution(self) -> Distribution | None:
        """The distribution; None if its fractions are too long to reduce quickly."""
        lengths = zip(self.weights, self.totals, strict=True)
        if sum(len(w) * whole.bit_length() ** 2 for w, whole in lengths) > _MOST_BITS_SQUARED:
            return None
        probabilities = np.full(len(self._chain.states), Fraction(0), dtype=object)
        for share, weights, whole in zip(self.absorption, self.weights, self.totals, strict=True):
            for state, weight in weights.items():
                probabilities[state] = share * Fraction(int(weight), whole)
        return Distribution(self._chain.variables, self._chain.shape.coordinates, probabilities)

    def class_structure(self) -> LongRun:
        """The closed classes and their probabilities, in the form that `chain_warnings` reads."""
        class_of = np.full(len(self._chain.states), -1, dtype=np.int32)
        for number, states in enumerate(self.weights):
            class_of[list(states)] = number
        transient, weights = int((class_of < 0).sum()), np.array(self.absorption, dtype=float)
        return LongRun(np.empty(0), "rational", 0, 0, 0, len(weights), transient, class_of, weights)

    def _mean(self, expression: Expr) -> Any:
        values, mean = self._chain.values(expression), Fraction(0)
        for share, weights, whole in zip(self.absorption, self.weights, self.totals, strict=True):
            masses: dict[Exact, Any] = defaultdict(int)
            for state, weight in weights.items():
                if not isinstance(value := values[state], Number):
                    raise UndefinedError(f"has no value in state {self._chain.state(state)}", state)
                masses[value.value] += weight
            mean += share * sum(value * int(mass) for value, mass in masses.items()) / whole
        return mean


def _solve(network: Network, chain: SymbolicChain, needs_states: bool) -> Result:
    exact = ExactChain(chain, Field({}))
    solved = _ExactLongRun(exact)
    distribution, classes = solved.distribution(), solved.class_structure()
    if distribution is None and needs_states:
        raise LimitError(f"the states' fractions are too long to list. {_ADVICE}")
    result = replace(
        result_from_means(network, chain.rules, "exact", True, solved.mean),
        why="fractions were asked for",
        states=len(chain.states),
        warnings=(*chain.warnings(), *chain_warnings(chain.shape, classes)),
        details={
            "solver": classes.solver,
            "transitions": chain.shape.rates.nnz,
            "closed_classes": classes.closed_classes,
            "transient_states": classes.transient_states,
        },
        distribution=distribution,
    )
    return _with_measures(result, network, exact, solved)


def _with_measures(
    result: Result, network: Network, exact: ExactChain, solved: _ExactLongRun
) -> Result:
    def oracle(aggregate: Aggregate) -> Any:
        if aggregate.kind == "mean":
            return solved.mean(aggregate.arguments[0])
        value = exact.passage(aggregate)
        return math.inf if value is None else _fraction(value)

    left_out = {
        name: why
        for name in network.measures
        for value in definitions_read(network, name)
        for leaf in leaves(value)
        if (why := _why_no_fraction(leaf))
    }
    rounded = _using(network, is_rounded)
    kept = {name: measure for name, measure in network.measures.items() if name not in left_out}
    result = with_measures(result, replace(network, measures=kept), oracle, _as_fraction)
    measures = {name: result.measures.get(name) for name in network.measures}
    measures |= {name: float(value) for name in rounded if (value := measures[name]) is not None}
    advice = "so it is no fraction. Solve without --rational for it."
    warnings = [Caveat(Concern.NOT_GIVEN, f"{n} {why}, {advice}") for n, why in left_out.items()]
    return replace(result, measures=measures, warnings=(*result.warnings, *warnings))


def _why_no_fraction(leaf: Expr) -> str | None:
    if isinstance(leaf, TimeStatistic):
        return "reads the distribution of a job's time"
    return why_only_numeric(leaf) if isinstance(leaf, Aggregate) else None


def _using(network: Network, holds: Callable[[Expr], bool]) -> list[str]:
    """The measures for whose definition `holds` is true, and the measures that read them."""
    return [name for name in network.measures if any(map(holds, definitions_read(network, name)))]


def _fraction(ratio: Ratio) -> Fraction:
    number = ratio.number
    assert number is not None
    return Fraction(number)


def _as_fraction(value: Any) -> Any:
    return value if isinstance(value, float) else Fraction(value)
