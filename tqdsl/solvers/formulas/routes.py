"""The way to a figure's formula: a finite chain's rational function, or a general derivation."""

from __future__ import annotations

import math
import time
from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

from tqdsl.compiler.lowering import lower, why_not_lowered
from tqdsl.compiler.lowering.applicability import UNDER_SCHEDULES
from tqdsl.compiler.statespace.size import estimate_size
from tqdsl.compiler.statespace.walk import walk
from tqdsl.errors import LimitError, NotApplicableError, UnstableError
from tqdsl.model.description import Model
from tqdsl.model.expressions.tree import is_constant
from tqdsl.model.network import Network
from tqdsl.solvers.formulas.check import UNCHECKED, Check, Claim, Point
from tqdsl.symbolic.closed_form import ClosedForm, check_answerable, check_limits, closed_form
from tqdsl.symbolic.limits import BUDGET, MAX_STATES_SOLVED, MAX_TERMS
from tqdsl.symbolic.question import ask
from tqdsl.symbolic.quotient import Quotient

if TYPE_CHECKING:
    from tqdsl.symbolic.general_form import Formula

# A chain with an unlimited count is walked this far, to see whether it is finite after all. One
# whose arrivals may stop is walked to the state limit.
_FEW_STATES = 500


def checked_formula(
    model: Model,
    figure: str,
    fixed: Iterable[str] = (),
    symbolic: Iterable[str] = (),
    *,
    budget: float = BUDGET,
    max_states: int | None = None,
    max_terms: int = MAX_TERMS,
) -> ClosedForm | Formula:
    """`figure` in the parameters that `fixed` does not name. Raises as `tqdsl.formula` does."""
    began, fixed = time.monotonic(), frozenset(fixed)
    check_limits(budget, max_terms, max_states)
    question = ask(model, figure, fixed, in_formula=True)
    check_answerable(question)
    if question.network.timetable:
        raise NotApplicableError(
            f"{question.text} has no formula, since a schedule changes with the clock, and the "
            f"regime that repeats is made of matrix exponentials. {UNDER_SCHEDULES}."
        )
    names = [symbolic] if isinstance(symbolic, str) else list(symbolic)

    def finite() -> ClosedForm:
        left = max(budget - (time.monotonic() - began), budget / 100) if refusal else budget
        found = closed_form(
            model, figure, fixed, budget=left, max_states=max_states, max_terms=max_terms
        )
        if count := Check(model, question, budget).points_agreeing(
            [Claim(partial(_value, found.quotient))]
        ):
            return replace(found, checked=count)
        return replace(found, warnings=(*found.warnings, UNCHECKED))

    states = max_states or MAX_STATES_SOLVED
    refusal, is_plain = None, not (names or question.derived)
    if is_plain and _is_finite(question.network, states):
        return finite()
    # Imported here, since a rational function needs no SymPy.
    from tqdsl.solvers.formulas.general import general_formula
    from tqdsl.solvers.method import Problem
    from tqdsl.solvers.overload import check_loads

    try:
        return general_formula(model, question, fixed, names, budget, began, states, max_terms)
    except UnstableError:
        # The traffic equations can name the station and its load.
        check_loads(Problem(question.network))
        raise
    except NotApplicableError as error:
        network = question.network
        if not is_plain or why_not_lowered(network) or estimate_size(network).log_floor == math.inf:
            raise
        refusal = error
    try:
        return finite()
    except LimitError:
        raise refusal from None


def _is_finite(network: Network, most_states: int) -> bool:
    if why_not_lowered(network) or (size := estimate_size(network)).log_floor == math.inf:
        return False
    if size.log_guess < math.inf:
        return True
    rates = (rate for s in network.sources if s.arrivals for rate in s.arrivals.rates)
    limit = _FEW_STATES if all(map(is_constant, rates)) else most_states
    return walk(lower(network), limit, symbolic=True) is not None


def _value(quotient: Quotient, point: Point) -> float | None:
    if (value := quotient.value_at(point)) is None:
        return None
    try:
        return float(value)
    except OverflowError:
        return math.inf if value > 0 else -math.inf
