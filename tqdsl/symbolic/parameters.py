"""Which parameters can stay symbols, and which must be fixed as they size the chain."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import fields, is_dataclass, replace

from tqdsl.compiler.lowering import lower, why_not_lowered
from tqdsl.compiler.lowering.schedules import with_period_jumps
from tqdsl.compiler.statespace.walk import walk
from tqdsl.errors import UsageError, did_you_mean
from tqdsl.model.expressions.operators import Exact
from tqdsl.model.expressions.tree import (
    ZERO,
    Aggregate,
    Expr,
    Number,
    Op,
    Param,
    Var,
    is_constant,
    leaves,
    substitute,
    with_values,
)
from tqdsl.model.network import Network

_MOST_STATES_SEARCHED = 20_000


def parameters_in(expressions: Iterable[Expr]) -> dict[str, Exact]:
    """The free parameters with their values, those inside aggregates included."""
    found = {}
    for expression in expressions:
        for leaf in leaves(expression):
            if isinstance(leaf, Param):
                found[leaf.name] = leaf.value
            elif isinstance(leaf, Aggregate):
                found |= parameters_in(leaf.arguments)
    return found


def rate_parameters(network: Network) -> dict[str, Exact]:
    """The free parameters of all but the measures."""
    return parameters_in(_expressions(replace(network, measures={})))


def free_parameters(network: Network, free: Mapping[str, Exact]) -> dict[str, Exact]:
    """`free` in the order of declaration, and then any undeclared symbols."""
    return {name: free[name] for name in network.parameters if name in free} | dict(free)


def named_sizes(network: Network, symbolic: Iterable[str], free: Collection[str]) -> list[str]:
    """The parameters that `symbolic` names, a list for all its elements, in the model's order.

    Those in `free` are symbols anyway, and are left out. Raises UsageError for a bad name.
    """
    values, named = network.parameters, set[str]()
    for given in [symbolic] if isinstance(symbolic, str) else symbolic:
        name = str(given).replace(" ", "")
        if not (meant := {n for n in values if name in (n, n.partition("[")[0])}):
            mend = did_you_mean(name, values) or f"Declare it, as in 'param {name} = 5'."
            raise UsageError(f"--symbolic takes a parameter, and there is no '{given}'. {mend}")
        named |= meant
    sizes = [name for name in values if name in named and name not in free]
    for name in sizes:
        if not isinstance(values[name], int):
            raise UsageError(
                f"--symbolic is for whole sizes, but {name} is {float(values[name]):g}."
            )
    return sizes


def hidden_sizes(network: Network) -> set[str]:
    """The parameters that bound the chain by making a rate 0, as N does in `lam * (N - A.jobs)`.

    Raises ModelError where a rule fails in a reachable state.
    """
    network = with_period_jumps(network)
    expressions = _expressions(replace(network, measures={}))
    if not any(part for e in expressions for part in _differences(e)) or why_not_lowered(network):
        return set()
    rules, sizes = lower(network), set[str]()
    candidates = [(rule.guard, part) for rule in rules.rules for part in _differences(rule.rate)]
    walked = walk(rules, _MOST_STATES_SEARCHED)
    for state in walked.states if walked else ():
        numbers = {Var(v.name): Number(n) for v, n in zip(rules.variables, state, strict=True)}
        for guard, part in candidates:
            left = _at(part, numbers)
            if with_values(left) == ZERO and with_values(_at(guard, numbers)) != ZERO:
                sizes.update(parameters_in([left]))
    return sizes


def _at(expression: Expr, numbers: Mapping[Var, Number]) -> Expr:
    return substitute(expression, lambda leaf: numbers[leaf] if isinstance(leaf, Var) else leaf)


def _differences(rate: Expr) -> Iterator[Expr]:
    """The factors of `rate` that subtract, and that read both the state and a parameter."""
    match rate:
        case Op("*", factors) | Op("/" | "^", (*factors, _)) | Op("if", (_, *factors)):
            for factor in factors:
                yield from _differences(factor)
        case Op("+" | "-", _) if _subtracts(rate) and not is_constant(rate):
            if parameters_in([rate]):
                yield rate


def _subtracts(node: Expr) -> bool:
    if isinstance(node, Op):
        return node.operator in ("-", "neg") or any(map(_subtracts, node.operands))
    return isinstance(node, Number | Param) and node.value < 0


def _expressions(part: object) -> Iterator[Expr]:
    if isinstance(part, Expr):
        yield part
    elif is_dataclass(part):
        yield from _expressions([getattr(part, f.name) for f in fields(part) if f.compare])
    elif isinstance(part, Mapping | list | tuple):
        for item in part.values() if isinstance(part, Mapping) else part:
            yield from _expressions(item)
