"""A general derivation: the model with stand-ins for its sizes, the budget, and the check."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import permutations
from typing import Any

import sympy

from tqdsl.compiler.lowering import lower
from tqdsl.errors import Caveat, Concern, ModelError, NotApplicableError, UsageError
from tqdsl.model.description import Model, open_parameters
from tqdsl.model.distributions import Normal
from tqdsl.model.features.detection import why_unsupported
from tqdsl.model.job_times import JobTime
from tqdsl.model.network import Network
from tqdsl.model.resolution.diagnostics import listed
from tqdsl.model.resolve import scope_of
from tqdsl.solvers.formulas.check import UNCHECKED, Check, Claim, Point
from tqdsl.solvers.sojourn import tagging
from tqdsl.solvers.sojourn.influence import bystanders
from tqdsl.symbolic.algebra.abbreviations import abbreviations
from tqdsl.symbolic.algebra.sizes import STAND_INS, Sizes
from tqdsl.symbolic.algebra.special import exactly, value_at
from tqdsl.symbolic.budget import within
from tqdsl.symbolic.chain import is_rounded
from tqdsl.symbolic.general_form import Derived, Formula, Task
from tqdsl.symbolic.parameters import named_sizes, rate_parameters
from tqdsl.symbolic.question import Question, question_with
from tqdsl.symbolic.transforms.tagged import TAG_CHANCE, TaggedRules

_ADVICE = "Fix some parameters with -p, or make the model smaller."


def general_formula(
    model: Model,
    question: Question,
    fixed: frozenset[str],
    symbolic: Sequence[str],
    budget: float,
    began: float,
    max_states: int,
    max_terms: int,
) -> Formula:
    names = _size_names(question, fixed, symbolic)
    large, asked, sizes = _with_stand_ins(model, question, names)
    meanings = abbreviations(large, scope_of(large, asked.fixed))
    values = question.network.parameters
    task = Task(asked, sizes, values, meanings, tagged_rules, max_states, max_terms)
    derived = within(budget, task.run, _ADVICE, began)
    formula = _checked(derived, Check(model, question, budget), names)
    formula = replace(formula, warnings=(*formula.warnings, *_roundings(question.network)))
    return _at_own_values(formula, open_parameters(model))


def _roundings(network: Network) -> Iterator[Caveat]:
    for name, station in network.stations.items():
        for time in station.service.values():
            is_cut = isinstance(time.law, Normal) and time.law.mean != time.law.given_mean
            if is_cut or any(map(is_rounded, time.rates)):
                text = f"the mean service time at {name} is irrational, and rounded to 17 digits."
                yield Caveat(Concern.ACCURACY, text)


def tagged_rules(network: Network, time: JobTime) -> TaggedRules | str:
    if reason := why_unsupported(network, tagging.SUPPORTS):
        return reason
    rules = tagging.tagged_rules(
        network, lower(network), time, bystanders(network, time), TAG_CHANCE
    )
    column = [variable.name for variable in rules.variables].index(tagging.STAGE.name)
    return TaggedRules(rules, column, tagging.UNTAGGED, tagging.ENDED, tagging.GAVE_UP)


def _size_names(question: Question, fixed: frozenset[str], symbolic: Sequence[str]) -> list[str]:
    """Those of `symbolic` that would otherwise be numbers, the smallest first."""
    network = question.network
    if both := [name for name in symbolic if name in fixed]:
        raise UsageError(f"{both[0]} is both fixed and --symbolic. Leave one of them out.")
    names = named_sizes(network, symbolic, rate_parameters(network) | question.parameters)
    if len(names) > len(STAND_INS):
        raise UsageError(f"a formula keeps at most {len(STAND_INS)} sizes as symbols.")
    return sorted(names, key=network.parameters.__getitem__)


def _with_stand_ins(
    model: Model, question: Question, names: list[str]
) -> tuple[Model, Question, Sizes]:
    """The sizes keep the order of their own values, unless the model is valid only in another."""
    causes = []
    for order in permutations(names):
        sizes = Sizes(dict(zip(order, STAND_INS, strict=False)))
        try:
            large = model.with_parameters(sizes.stand_ins) if names else model
            return (
                large,
                question_with(large, question.text, question.fixed | set(names), True),
                sizes,
            )
        except ModelError as error:
            at = listed(f"{name} = {value}" for name, value in sizes.stand_ins.items())
            causes.append(f"at {at}, {error.findings[0].cause}")
    raise NotApplicableError(
        f"{listed(names)} cannot stay a symbol, since the model does not hold for large values: "
        f"{causes[0]}. A symbol can be a capacity, a number of servers, a population, a "
        "threshold or the end of a variable's range, but no number of stations or phases."
    )


def _by_symbol(formula: Formula, point: Point) -> Point:
    return {formula.symbols.get(name, name): value for name, value in point.items()}


def _claim(formula: Formula, setting: tuple[str, Any] | None = None) -> Claim:
    def value(point: Point) -> float | None:
        found = value_at(formula.expression, _by_symbol(formula, point))
        return None if found is None else float(found)

    def admits(point: Point) -> bool:
        conditions = [formula.condition, *(~when for when, _ in formula.cases)]
        return all(value_at(condition, _by_symbol(formula, point)) for condition in conditions)

    def set_(point: Point) -> Point:
        if setting is None or (found := value_at(setting[1], _by_symbol(formula, point))) is None:
            return {}
        return {setting[0]: exactly(found)}

    return Claim(value, admits, set_)


def _checked(derived: Derived, check: Check, sizes: list[str]) -> Formula:
    formula = derived.formula
    special = zip((case for _, case in formula.cases), derived.settings, strict=True)
    claims = [_claim(formula), *(_claim(case, setting) for case, setting in special)]
    # A special case is a limit of the general one, so it holds for the same sizes.
    bounds, stated = check.lowered(claims[0], derived.least, sizes)
    checked = check.points_agreeing(claims, bounds, sizes)
    least = [_at_least(formula.symbols, *bound) for bound in stated]
    cases = tuple(
        (w, replace(c, condition=sympy.And(c.condition, *least))) for w, c in formula.cases
    )
    return replace(
        formula,
        condition=sympy.And(formula.condition, *least),
        cases=cases,
        checked=checked,
        warnings=() if checked else (UNCHECKED,),
    )


def _at_least(symbols: Mapping[str, str], coefficients: Mapping[str, int], least: int) -> Any:
    left, right = (
        sympy.Add(
            *(abs(k) * sympy.Symbol(symbols[n]) for n, k in coefficients.items() if k * sign > 0)
        )
        for sign in (1, -1)
    )
    return sympy.Ge(left, right + least)


def _at_own_values(formula: Formula, unknown: frozenset[str] | set[str]) -> Formula:
    """With its value, and with only the symbols that it has."""
    used = {symbol.name for part in _parts(formula) for symbol in part.free_symbols}
    symbols = {name: symbol for name, symbol in formula.symbols.items() if symbol in used}
    values = {name: value for name, value in formula.values.items() if name not in unknown}
    formula = replace(formula, symbols=symbols, values=values)
    if not symbols.keys() <= values.keys():
        return formula
    point = _by_symbol(formula, values)
    own = next((case for when, case in formula.cases if value_at(when, point)), formula)
    if not value_at(own.condition, point):
        text = "the parameters' own values do not meet the condition, so it has no value there."
        return replace(formula, warnings=(*formula.warnings, Caveat(Concern.PARAMETERS, text)))
    value = value_at(own.expression, point)
    return replace(formula, value=None if value is None else float(value))


def _parts(formula: Formula) -> Iterator[Any]:
    yield from (formula.expression, formula.condition)
    for when, case in formula.cases:
        yield from (when, *_parts(case))
