"""A figure as one reduced rational function of the free parameters."""

from __future__ import annotations

import math
import time
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import partial
from typing import NamedTuple

from tqdsl.compiler.statespace.size import estimate_size
from tqdsl.errors import (
    Caveat,
    Concern,
    LimitError,
    NotApplicableError,
    UnanswerableError,
    UsageError,
)
from tqdsl.model.description import Model, open_parameters
from tqdsl.model.expressions.operators import OPERATORS, Exact
from tqdsl.model.expressions.tree import AGGREGATES, Aggregate, Expr, Param
from tqdsl.model.resolution.diagnostics import listed
from tqdsl.model.resolve import scope_of
from tqdsl.symbolic.aggregates import ExactChain
from tqdsl.symbolic.algebra.abbreviations import abbreviations, best_plan, rewritten
from tqdsl.symbolic.algebra.polynomials import variables
from tqdsl.symbolic.budget import within
from tqdsl.symbolic.chain import SymbolicChain, is_rounded, symbolic_chain
from tqdsl.symbolic.limits import BUDGET, MAX_STATES_SOLVED, MAX_TERMS
from tqdsl.symbolic.names import symbol_names
from tqdsl.symbolic.parameters import free_parameters, parameters_in, rate_parameters
from tqdsl.symbolic.question import Question, ask, why_only_numeric
from tqdsl.symbolic.quotient import Monomial, Product, Quotient, quotient_of
from tqdsl.symbolic.ratio import Field, NotRationalError, Ratio

_MOST_TERMS_ABBREVIATED = 2_000
# A closed network with more states than this is first tried as a product form.
_MANY_STATES = 500
_NOT_RATIONAL = {
    "root": "it takes a root",
    "exponent": "it has an exponent that depends on {}",
    **{
        name: "it takes "
        + (entry.transcendental or f"{name}(...) of something that depends on {{}}")
        for name, entry in OPERATORS.items()
        if entry.is_function
    },
}


@dataclass(frozen=True)
class ClosedForm:
    """`symbols` gives the symbol of each free parameter, and `values` every parameter's value.

    `value` is the figure at those values; None where the formula does not hold there. `short` is
    the same in the model's abbreviations, such as rho, if they shorten it.
    """

    figure: str
    quotient: Quotient
    symbols: Mapping[str, str]
    values: Mapping[str, Exact]
    value: Fraction | None
    states: int
    warnings: tuple[Caveat, ...]
    checked: int = 0
    short: ClosedForm | None = None


class Solved(NamedTuple):
    field: Field
    ratio: Ratio
    warnings: list[Caveat]


def closed_form(
    model: Model,
    figure: str,
    fixed: Iterable[str] = (),
    *,
    budget: float = BUDGET,
    max_states: int | None = None,
    max_terms: int = MAX_TERMS,
) -> ClosedForm:
    """`figure` in the parameters that `fixed` does not name. Raises as `formula` does."""
    began = time.monotonic()
    check_limits(budget, max_terms)
    question = ask(model, figure, fixed)
    check_answerable(question)
    found = _by_convolution(question, max_states or MAX_STATES_SOLVED, max_terms, budget, began)
    if found is None:
        chain = symbolic_chain(question.network, max_states, MAX_STATES_SOLVED)
        work = partial(_by_elimination, question, chain, max_terms)
        advice = _advice(_free_parameters(question, chain), len(chain.states))
        found = within(budget, work, advice, began)
    if any(map(is_rounded, question.aggregates)):
        text = "a root or a logarithm in the figure is rounded to 17 digits."
        found = replace(found, warnings=(*found.warnings, Caveat(Concern.ACCURACY, text)))
    short = _abbreviated(found, abbreviations(model, scope_of(model, question.fixed)))
    return replace(
        _without_stand_ins(found, model), short=short and _without_stand_ins(short, model)
    )


def check_limits(budget: float, max_terms: int, max_states: int | None = None) -> None:
    if max_states is not None and (not isinstance(max_states, int) or max_states < 1):
        raise UsageError(f"--max-states must be a whole number from 1 up, not {max_states!r}.")
    for flag, limit in (("budget", budget), ("max-terms", max_terms)):
        if not (isinstance(limit, int | float) and limit > 0):
            raise UsageError(f"--{flag} must be a positive number, not {limit!r}.")


def check_answerable(question: Question) -> None:
    if any("time" in AGGREGATES[aggregate.kind] for aggregate in question.aggregates):
        raise NotApplicableError(
            f"{question.text} is no rational function: what holds at or up to a given time is "
            "made of exponentials. 'tq solve' gives its number."
        )
    if reason := next(filter(None, map(why_only_numeric, question.aggregates)), ""):
        raise NotApplicableError(
            f"{question.text} {reason}, which a formula cannot. 'tq solve' gives its number."
        )


def _abbreviated(found: ClosedForm, meanings: Mapping[str, Expr]) -> ClosedForm | None:
    """In the model's abbreviations, such as rho; None if it would be longer so."""
    if not meanings or found.quotient.terms > _MOST_TERMS_ABBREVIATED:
        return None
    names = {*found.symbols, *meanings, *parameters_in(meanings.values())}
    field = Field({name: value for name, value in found.values.items() if name in names})
    ratio = _ratio(field, found.quotient.numerator) / _ratio(field, found.quotient.denominator)
    if not (plan := best_plan(field, meanings, [ratio])):
        return None
    ratio, symbols = rewritten(ratio, plan), symbol_names(found.values)
    used = {field.names[k]: symbols[field.names[k]] for k in sorted(variables(ratio))}
    return replace(found, quotient=quotient_of(ratio, field.names), symbols=used)


def _ratio(field: Field, product: Product) -> Ratio:
    def monomial(term: Monomial) -> Ratio:
        powers = (field.of(Param(name, 0)) ** power for name, power in term.powers)
        return math.prod(powers, start=field.of(term.coefficient))

    sums = (field.total(map(monomial, terms)) ** power for terms, power in product.sums)
    return math.prod(sums, start=monomial(product.lead))


def _without_stand_ins(found: ClosedForm, model: Model) -> ClosedForm:
    """An open parameter's value only stands in for the missing one, so nothing may show it."""
    unknown = open_parameters(model)
    values = {name: value for name, value in found.values.items() if name not in unknown}
    value = found.value if unknown.isdisjoint(found.symbols) else None
    return replace(found, values=values, value=value)


def solve_question(question: Question, chain: SymbolicChain) -> Solved:
    """Raises an UnanswerableError where the figure is infinite, undefined or not rational."""
    field = Field(_free_parameters(question, chain))
    try:
        exact = ExactChain(chain, field)
        means = [aggregate for aggregate in question.aggregates if aggregate.kind == "mean"]
        values = exact.means([mean.arguments[0] for mean in means]) if means else []
        known = dict(zip(means, values, strict=True))
        for aggregate in question.aggregates:
            finite = known[aggregate] if aggregate in known else _finite(exact, aggregate, question)
            field.define(aggregate, finite)
        for leaf, part in question.parts.items():
            field.define(leaf, field.of(part))
        return Solved(field, field.of(question.expression), [*_warnings(exact)] if means else [])
    except NotRationalError as error:
        raise not_rational(question, *error.args) from None
    except ArithmeticError:
        raise UnanswerableError(
            f"{question.text} has no value: it divides by zero, whatever the parameters are."
        ) from None


def _by_convolution(
    question: Question, most_states: int, max_terms: int, budget: float, began: float
) -> ClosedForm | None:
    """For a large closed network without blocking; None if it has no product form."""
    network = question.network
    if network.sources or network.rules or any(map(network.can_refuse, network.links)):
        return None
    size, rates = estimate_size(network), rate_parameters(network)
    # Only the chain can tell what becomes of a formula where a rate or a probability is 0.
    if not (network.classes and size.states > _MANY_STATES and all(rates.values())):
        return None
    free, states = free_parameters(network, rates | question.parameters), round(size.states)
    work = partial(_convolved, question, free, states, most_states, max_terms)
    return within(budget, work, _advice(free, states), began)


def _convolved(
    question: Question, free: Mapping[str, Exact], states: int, most_states: int, max_terms: int
) -> ClosedForm | None:
    # Imported here, since it loads SymPy.
    from tqdsl.symbolic.networks.convolution import convolved

    found = convolved(question, most_states)
    return found and _as_closed_form(question, *found, free, states, max_terms)


def _by_elimination(question: Question, chain: SymbolicChain, max_terms: int) -> ClosedForm:
    field, ratio, warnings = solve_question(question, chain)
    free = _free_parameters(question, chain)
    found = _as_closed_form(question, field, ratio, free, len(chain.states), max_terms)
    value = found.value if chain.holds_at_values else None
    return replace(found, value=value, warnings=(*chain.warnings(), *warnings))


def _as_closed_form(
    question: Question,
    field: Field,
    ratio: Ratio,
    free: Mapping[str, Exact],
    states: int,
    max_terms: int,
) -> ClosedForm:
    if (terms := len(ratio.numerator) + len(ratio.denominator)) > max_terms:
        raise LimitError(
            f"the formula has {terms:,} terms, past the {max_terms:,} that --max-terms sets. "
            + _advice(free, states)
        )
    values = question.network.parameters
    symbols, quotient = symbol_names(values), quotient_of(ratio, field.names)
    used = {name: symbols[name] for name in free}
    return ClosedForm(question.text, quotient, used, values, quotient.value_at(free), states, ())


def _free_parameters(question: Question, chain: SymbolicChain) -> dict[str, Exact]:
    rates = parameters_in(rule.rate for rule in chain.rules.rules)
    return free_parameters(question.network, rates | question.parameters)


def _finite(exact: ExactChain, aggregate: Aggregate, question: Question) -> Ratio:
    if (value := exact.passage(aggregate)) is None:
        raise UnanswerableError(
            f"{question.text} has no formula: what it waits for may never happen, so the mean "
            "time is infinite. Ask for reach(...), the probability that it does."
        )
    return value


def _warnings(exact: ExactChain) -> Iterator[Caveat]:
    if exact.chain.rules.rules and exact.chain.shape.deadlocked.any():
        yield Caveat(
            Concern.DEADLOCK,
            "the model can deadlock, so its long run is that of the frozen system. "
            "time_to(deadlock) gives the mean time until it freezes.",
        )
    if len(exact.classes) > 1:
        yield Caveat(
            Concern.CLOSED_CLASSES,
            f"the chain has {len(exact.classes):,} closed classes, and a run ends in just one. "
            "The formula is their mixture as reached from the start state.",
        )


def not_rational(question: Question, operator: str, names: list[str]) -> NotApplicableError:
    reason = _NOT_RATIONAL.get(operator, "it has a condition that depends on {}")
    mend = "Fix them with -p, or ask" if len(names) > 1 else "Fix it with -p, or ask"
    return NotApplicableError(
        f"{question.text} is no rational function: {reason.format(listed(names) if names else '')}"
        f". {mend if names else 'Ask'} for what stands inside."
    )


def _advice(free: Mapping[str, Exact], states: int) -> str:
    if len(free) < 2:
        return f"Shrink the chain of {states:,} states, or fix every parameter with -p."
    name, value = list(free.items())[-1]
    return (
        f"The chain has {states:,} states and {len(free)} free parameters: "
        f"fix some of them, as with -p {name}={value}."
    )
