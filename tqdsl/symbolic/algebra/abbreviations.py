"""Writing a formula in the abbreviations that its model declares, such as rho = lam / mu."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import fields, is_dataclass, replace

from tqdsl.model.description import Block, MeasureDeclaration, Model, Parameter
from tqdsl.model.expressions.tree import Expr, Op
from tqdsl.model.graph_search import reachable
from tqdsl.model.resolution.scope import Scope
from tqdsl.model.resolve import scope_of
from tqdsl.model.syntax import Infix, Name, Node, free_names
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


def solved_for(model: Model, name: str, fixed: Collection[str]) -> Model:
    """`model` with `lam = rho * mu`, if `name` is an abbreviation such as `rho = lam / mu`.

    The caller gives `name` a value. Of several factors, one that a source reads makes way.
    """
    definitions = {p.name: p.value for p in model.statements_of(Parameter)}
    product = definitions.get(name)
    if not (isinstance(product, Infix) and product.operators[0] in "*/"):
        return model
    if name not in abbreviations(model, scope_of(model, frozenset(fixed) - {name})):
        return model
    factors = list(zip(("*", *product.operators), product.operands, strict=True))
    free = {n for n, value in definitions.items() if n not in fixed and not [*free_names(value)]}
    once = [n for n in free_names(product) if n in free and [*free_names(product)].count(n) == 1]
    choices = [n for n in once if ("*", Name(n)) in factors]
    if not choices:
        return model
    arrivals = set(_names([b for b in model.statements_of(Block) if b.keyword == "source"]))
    chosen = max(choices, key=arrivals.__contains__)
    factors.remove(("*", Name(chosen)))
    signs = tuple("/" if sign == "*" else "*" for sign, _ in factors)
    value = Infix(signs, (Name(name), *(factor for _, factor in factors)))
    statements = tuple(
        replace(s, value=value) if isinstance(s, Parameter) and s.name == chosen else s
        for s in model.statements
    )
    return Model(statements, model.text, model.file)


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
