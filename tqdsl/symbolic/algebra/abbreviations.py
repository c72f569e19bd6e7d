"""Writing a formula in the abbreviations that its model declares, such as rho = lam / mu."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import fields, is_dataclass

from tqdsl.model.description import MeasureDeclaration, Model, Parameter
from tqdsl.model.expressions.tree import Expr, Op
from tqdsl.model.graph_search import reachable
from tqdsl.model.resolution.scope import Scope
from tqdsl.model.syntax import Node, free_names
from tqdsl.symbolic.algebra.polynomials import length, solved, substituted, variables
from tqdsl.symbolic.ratio import Field, NotRationalError, Ratio

# Variables, each with the value that takes its place, to be put in one after another.
Plan = Sequence[tuple[int, Ratio]]


def abbreviations(model: Model, scope: Scope) -> dict[str, Expr]:
    """The parameters that are made of free ones, and that nothing but a measure reads.

    One that the system reads, as in `param lam = rho * mu`, was written to be replaced.
    """
    definitions = {p.name: [*free_names(p.value)] for p in model.statements_of(Parameter)}
    system = [s for s in model.statements if not isinstance(s, Parameter | MeasureDeclaration)]
    used = reachable(set(_names(system)), lambda name: definitions.get(name, ()))
    return {
        name: expression
        for name, (expression, _) in scope.parameters.items()
        if isinstance(expression, Op) and name.partition("[")[0] not in used
    }


def _names(part: object) -> Iterator[str]:
    if isinstance(part, Node):
        yield from free_names(part)
    elif is_dataclass(part):
        yield from _names([getattr(part, field.name) for field in fields(part)])
    elif isinstance(part, list | tuple):
        for item in part:
            yield from _names(item)


def rewritten(ratio: Ratio, plan: Plan) -> Ratio:
    for number, value in plan:
        ratio = substituted(ratio, number, value)
    return ratio


def best_plan(field: Field, definitions: Mapping[str, Expr], ratios: Sequence[Ratio]) -> Plan:
    """For each abbreviation, the parameter to eliminate for it, unless `ratios` would grow."""
    plan: list[tuple[int, Ratio]] = []
    own = {field.names.index(name) for name in definitions}
    for name, expression in definitions.items():
        try:
            meaning = rewritten(field.of(expression), plan)
        except (NotRationalError, ArithmeticError):
            continue
        number = field.names.index(name)
        equation = meaning - Ratio(field.context.gen(number), field.one.numerator)
        options = [
            (_cost(after := [substituted(r, k, value) for r in ratios]), k, value, after)
            for k in sorted(variables(meaning) - own)
            if (value := solved(equation, k)) is not None
        ]
        options = [o for o in options if any(number in variables(r) for r in o[3])]
        if options and (best := min(options, key=lambda o: o[0]))[0][:2] <= _cost(ratios)[:2]:
            plan.append(best[1:3])
            ratios = best[3]
    return plan


def _cost(ratios: Sequence[Ratio]) -> tuple[int, int, int]:
    degrees = (int(p.total_degree()) for r in ratios for p in (r.numerator, r.denominator))
    symbols = sum(len(variables(ratio)) for ratio in ratios)
    return sum(map(length, ratios)), symbols, sum(degrees)
