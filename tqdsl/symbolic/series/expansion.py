"""The series of a figure: from the chain's perturbation, or else from its closed form."""

from __future__ import annotations

import time
from collections import defaultdict
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import partial, reduce
from operator import add
from typing import Any

from tqdsl.errors import (
    Caveat,
    Concern,
    LimitError,
    NotApplicableError,
    UnanswerableError,
    UnstableError,
    UsageError,
)
from tqdsl.model.description import Model
from tqdsl.model.expressions.operators import Exact, exact
from tqdsl.model.expressions.tree import Expr, Number, Param, apply, as_expr
from tqdsl.model.resolution.diagnostics import listed
from tqdsl.model.resolve import resolve
from tqdsl.symbolic.algebra.abbreviations import solved_for
from tqdsl.symbolic.budget import within
from tqdsl.symbolic.chain import state_limit
from tqdsl.symbolic.indexed.window import markov_rules
from tqdsl.symbolic.limits import BUDGET, MAX_STATES_SOLVED, MAX_TERMS
from tqdsl.symbolic.names import symbol_names
from tqdsl.symbolic.parameters import parameters_in
from tqdsl.symbolic.question import Question, ask
from tqdsl.symbolic.quotient import Quotient, quotient_of
from tqdsl.symbolic.ratio import NotRationalError
from tqdsl.symbolic.series.check import Trial, agrees_with_solver, whole_chain
from tqdsl.symbolic.series.perturbation import SingularError, Weights, perturbed_weights
from tqdsl.symbolic.series.truncated import Series, SeriesRing, TooShortError

_MOST_ORDER = 1_000
_MOST_TERMS_COMPARED = 60
_MOST_ROUNDS = 6


@dataclass(frozen=True)
class Expansion:
    """`coefficients[k]` goes with the k-th power of `parameter - about`, up to `order`.

    Those that are 0 are left out. `states` were visited; it is None if the closed form was used.
    """

    figure: str
    parameter: str
    about: Exact
    order: int
    coefficients: Mapping[int, Quotient]
    symbols: Mapping[str, str]
    states: int | None
    warnings: tuple[Caveat, ...] = ()

    def to_sympy(self) -> Any:
        from sympy import Add, Mul, Order, Pow, Rational, Symbol

        symbol, about = (
            Symbol(self.symbols[self.parameter]),
            Rational(*self.about.as_integer_ratio()),
        )
        terms = [
            Mul(c.to_sympy(self.symbols), Pow(symbol - about, k), evaluate=not (about and k == 1))
            for k, c in self.coefficients.items()
        ]
        rest = Order((symbol - about) ** (self.order + 1), (symbol, about))
        # SymPy compares each term with the remainder, which is slow for long ones.
        is_short = sum(term.terms for term in self.coefficients.values()) <= _MOST_TERMS_COMPARED
        if is_short and not about:
            return Add(*terms, rest)
        return Add(*(terms if about else Add.make_args(Add(*terms))), rest, evaluate=False)


@dataclass(frozen=True)
class _Request:
    question: Question
    parameter: str
    about: Exact
    order: int
    free: Mapping[str, Exact]
    most_states: int
    most_terms: int

    def ring(self, extra: int) -> SeriesRing:
        others = {name: value for name, value in self.free.items() if name != self.parameter}
        return SeriesRing(self.parameter, self.about, others, self.order + extra + 2)

    @property
    def symbols(self) -> dict[str, str]:
        return symbol_names({**self.question.network.parameters, **self.free})

    @property
    def subject(self) -> str:
        return f"{self.question.text} has no series about {self.parameter} = {self.about}"


def expansion(
    model: Model,
    figure: str,
    fixed: Collection[str],
    series: object,
    closed_form: Callable[[Model, Collection[str]], tuple[Any, Any, tuple[Caveat, ...]]],
    order: int,
    *,
    budget: float = BUDGET,
    max_states: int | None = None,
    max_terms: int = MAX_TERMS,
) -> Expansion:
    """`figure` about the value that `series` names, as `"lam=0"` or `{"lam": 0}` does.

    `closed_form` gives the figure for SymPy with the named parameters fixed, its condition and its
    warnings. It serves where the chain's perturbation does not. Raises as `tqdsl.formula` does.
    """
    began = time.monotonic()
    if not (isinstance(order, int) and 0 <= order <= _MOST_ORDER):
        raise UsageError(f"--order must be a whole number in 0..{_MOST_ORDER}, not {order!r}.")
    for flag, limit in (("budget", budget), ("max-terms", max_terms)):
        if not (isinstance(limit, int | float) and limit > 0):
            raise UsageError(f"--{flag} must be a positive number, not {limit!r}.")
    model, parameter, about = _point(model, series, fixed)
    fixed = set(fixed) - {parameter}
    question = ask(model, figure, fixed, in_formula=True)
    most = state_limit(max_states, MAX_STATES_SOLVED)
    request = _Request(
        question, parameter, about, order, _free(question, parameter), most, max_terms
    )
    advice = "Ask for a lower --order" + ", or fix more parameters with -p" * (
        len(request.free) > 1
    )
    found = within(budget, partial(_by_perturbation, request), f"{advice}.", began)
    if isinstance(found, Expansion):
        return found
    try:
        whole, condition, warnings = closed_form(model, fixed)
        formula = _expression(whole, request)
    except UnanswerableError as error:
        kind = LimitError if isinstance(error, LimitError) else NotApplicableError
        raise kind(
            f"{found}, so the series has to come from the closed form. But {error}"
        ) from None
    warnings += _stability(request, condition)
    found = within(budget, partial(_by_formula, request, formula), f"{advice}.", began)
    return replace(found, warnings=warnings)


def _stability(request: _Request, condition: Any) -> tuple[Caveat, ...]:
    """Raises UnstableError if the closed form's condition fails at the series' point."""
    from sympy import Symbol, false, true

    symbol = Symbol(request.symbols[request.parameter])
    there = true if condition is None else condition.subs(symbol, request.about)
    if there is false:
        raise UnstableError(f"{request.subject}: the model is stable only for {condition}.")
    return () if there is true else (Caveat(Concern.PARAMETERS, f"the series holds for {there}."),)


def _point(model: Model, series: object, fixed: Collection[str]) -> tuple[Model, str, Exact]:
    """The parameter and its value, and `model` with that parameter defined by no other."""
    if isinstance(series, str) and series.count("=") == 1:
        series = dict([series.split("=")])
    if not (isinstance(series, Mapping) and len(series) == 1):
        raise UsageError(f"--series takes one NAME=VALUE, such as lam=0, and not {series!r}.")
    ((given, value),) = series.items()
    name, values = str(given).replace(" ", ""), resolve(model).parameters
    try:
        about = exact(Fraction(str(value).replace(" ", "")))
    except (ValueError, ZeroDivisionError):
        raise UsageError(f"--series needs a number such as 0 or 1/2, and not '{value}'.") from None
    model = solved_for(model, name, fixed)
    # The variable of a transform is no parameter of the model.
    return model.with_parameters({name: values[name]} if name in values else {}), name, about


def _free(question: Question, parameter: str) -> dict[str, Exact]:
    network = question.network
    rules = markov_rules(network) if _has_chain(question) else None
    free = parameters_in(rule.rate for rule in rules.rules) if rules else network.parameters
    read = {n: v for n, v in network.parameters.items() if n in free} | question.parameters
    if parameter not in read:
        is_known = parameter in network.parameters
        cause = "is a size, or stands in no rate" if is_known else "is no parameter"
        raise UsageError(
            f"{parameter} {cause}, so there is no series in it. "
            + f"There is one in {listed(read, 'or')}." * bool(read)
        )
    return read


def _has_chain(question: Question) -> bool:
    try:
        markov_rules(question.network)
    except NotApplicableError:
        return False
    return True


def _by_perturbation(request: _Request) -> Expansion | str:
    """The series, or why it cannot be had in this way."""
    question, at = request.question, f"at {request.parameter} = {request.about}"
    if question.derived or any(aggregate.kind != "mean" for aggregate in question.aggregates):
        return f"{question.text} is no long-run mean"
    if not _has_chain(question):
        return "the model is no Markov chain"
    rules, visited = markov_rules(question.network), list[Weights]()

    def value(ring: SeriesRing, order: int) -> Series:
        visited[:] = [perturbed_weights(rules, ring, order, request.most_states)]
        return _figure(question, ring, visited[0])

    try:
        ring, series = _to_order(request, value)
    except SingularError:
        return f"{at} the chain has no end, or falls apart"
    whole = whole_chain(rules)
    trial = Trial(question, whole or visited[0].chain, request.parameter, request.about)
    if not agrees_with_solver(trial, ring, series, request.order):
        return f"the states that are likely {at} do not decide the long run"
    warnings = [*visited[0].chain.warnings()] if visited[0].chain.holds_at_values else []
    if whole is None and (rules.waits or question.network.rules):
        text = (
            "the series assumes that no rarely reached state traps the chain, as a deadlock would."
        )
        warnings.append(Caveat(Concern.DEADLOCK, text))
    found = _written(request, ring, series)
    return replace(found, states=len(visited[0].series), warnings=tuple(warnings))


def _by_formula(request: _Request, formula: Expr) -> Expansion:
    return _written(request, *_to_order(request, lambda ring, _: ring.of(formula)))


def _to_order(
    request: _Request, value: Callable[[SeriesRing, int], Series]
) -> tuple[SeriesRing, Series]:
    """Dividing by a small figure costs orders, so `value` is asked for more until it has enough."""
    extra = 0
    for _ in range(_MOST_ROUNDS):
        ring = request.ring(extra)
        try:
            series = value(ring, request.order + extra)
        except TooShortError:
            extra = 2 * extra + 1
        except NotRationalError as error:
            raise NotApplicableError(
                f"{request.subject} with exact coefficients: '{error.args[0]}' is no rational "
                "function of the parameters. Fix those under it with -p."
            ) from None
        except ArithmeticError:
            break
        else:
            if series.precision > request.order:
                return ring, series
            extra += request.order + 1 - series.precision
    raise UnanswerableError(f"{request.subject}: it divides by zero.")


def _figure(question: Question, ring: SeriesRing, weights: Weights) -> Series:
    total = reduce(add, weights.series, weights.neglected)
    for aggregate in question.aggregates:
        alike = defaultdict(list)
        for value, weight in zip(
            weights.chain.values(aggregate.arguments[0]), weights.series, strict=True
        ):
            alike[value].append(weight)
        sums = (
            ring.of(value) * reduce(add, part, weights.neglected) for value, part in alike.items()
        )
        ring.define(aggregate, reduce(add, sums, weights.neglected) / total)
    for leaf, part in question.parts.items():
        ring.define(leaf, ring.of(part))
    return ring.of(question.expression)


def _written(request: _Request, ring: SeriesRing, series: Series) -> Expansion:
    terms = zip(range(series.lowest, request.order + 1), series.terms, strict=False)
    ratios = {power: ring.ratio(term) for power, term in terms if term}
    count = sum(len(ratio.numerator) + len(ratio.denominator) for ratio in ratios.values())
    if count > request.most_terms:
        raise LimitError(
            f"the series has {count:,} terms, past the {request.most_terms:,} that --max-terms "
            "sets. Ask for a lower --order, or fix more parameters with -p."
        )
    coefficients = {power: quotient_of(ratio, ring.field.names) for power, ratio in ratios.items()}
    used = {request.parameter}.union(*(term.names for term in coefficients.values()))
    symbols = request.symbols
    return Expansion(
        request.question.text,
        request.parameter,
        request.about,
        request.order,
        coefficients,
        {name: symbol for name, symbol in symbols.items() if name in used},
        None,
    )


def _expression(formula: Any, request: _Request) -> Expr:
    """A rational function from SymPy. Raises NotApplicableError for anything else."""
    names = {symbol: name for name, symbol in request.symbols.items()}

    def converted(node: Any) -> Expr:
        if node.is_Rational:
            return as_expr(Fraction(int(node.p), int(node.q)))
        if node.is_Symbol and names.get(node.name) in request.free:
            return Param(names[node.name], request.free[names[node.name]])
        if node.is_Add or node.is_Mul:
            return apply("+" if node.is_Add else "*", *map(converted, node.args))
        if node.is_Pow and node.exp.is_Integer:
            return apply("^", converted(node.base), Number(int(node.exp)))
        raise NotApplicableError("that is no rational function of the parameters.")

    return converted(formula)
