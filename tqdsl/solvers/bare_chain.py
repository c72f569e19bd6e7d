"""Figures of a chain that has no model, such as one from a matrix."""

from __future__ import annotations

from collections.abc import Collection, Iterable
from contextlib import suppress
from dataclasses import fields, replace
from typing import Any

from tqdsl.compiler.statespace.chain import Chain
from tqdsl.errors import UnanswerableError
from tqdsl.language.parsing import parse_piece
from tqdsl.language.writer import dump_expression
from tqdsl.model.description import MeasureDeclaration, Model, VariableDeclaration
from tqdsl.model.resolve import resolve
from tqdsl.model.syntax import Attribute, Name, Node, number
from tqdsl.numerics.absorption import expected_total
from tqdsl.numerics.graph.reachability import can_reach, reachable
from tqdsl.solvers.ctmc.exact import solve_chain
from tqdsl.solvers.method import Problem
from tqdsl.solvers.options import Options
from tqdsl.solvers.results.result import Result


def model_over(chain: Chain, figures: str | Iterable[str]) -> Model:
    """A model of the chain's variables alone, with each figure as a measure named by its text."""
    lows, highs = chain.coordinates.min(axis=0).tolist(), chain.coordinates.max(axis=0).tolist()
    variables = (
        VariableDeclaration(name, number(low), number(high))
        for name, low, high in zip(chain.variables, lows, highs, strict=True)
    )
    names = {name.replace(" ", ""): name for name in chain.variables}
    measures = (
        MeasureDeclaration(text, _with_whole_names(parse_piece(text, "<figure>"), names))
        for text in dict.fromkeys([figures] if isinstance(figures, str) else figures)
    )
    return Model((*variables, *measures))


def _with_whole_names(part: Any, names: dict[str, str]) -> Any:
    """`part` of a figure, with `M[2].jobs` as one name where a variable is called so."""
    if isinstance(part, tuple):
        return tuple(_with_whole_names(item, names) for item in part)
    if not isinstance(part, Node):
        return part
    if isinstance(part, Name | Attribute):
        name = names.get(dump_expression(part).replace(" ", ""))
        return Name(name, place=part.place) if name else part
    inner = (field.name for field in fields(part) if field.init)
    return replace(part, **{name: _with_whole_names(getattr(part, name), names) for name in inner})


def solve_bare_chain(chain: Chain, measures: Collection[str], options: Options) -> Result:
    """The long run and `measures`; without any, the mean time to an absorption that is certain."""
    result = solve_chain(Problem(resolve(model_over(chain, measures)), options), chain)
    if not measures and not chain.rules.rules and _is_absorbed(chain):
        # The long run stands even where that time is beyond floating point.
        with suppress(UnanswerableError):
            process = (chain.rates, chain.initial, 1.0, chain.deadlocked)
            time = expected_total(*process, tolerance=options.tolerance)
            return replace(result, measures={"time_to_absorption": time})
    return result


def _is_absorbed(chain: Chain) -> bool:
    return bool(chain.deadlocked.any()) and bool(
        can_reach(chain.rates, chain.deadlocked)[reachable(chain.rates, chain.initial > 0)].all()
    )
