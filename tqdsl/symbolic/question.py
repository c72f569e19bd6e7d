"""A figure that is asked of a model, with the aggregates that it is made of."""

from __future__ import annotations

import graphlib
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property

from tqdsl.compiler.lowering import lower
from tqdsl.errors import NotApplicableError, UsageError
from tqdsl.language.parsing import parse_piece
from tqdsl.model.description import Model, checked_model
from tqdsl.model.expressions.operators import OPERATORS, Exact
from tqdsl.model.expressions.tree import (
    AGGREGATES,
    CHECKED_AGGREGATES,
    Aggregate,
    Expr,
    MeasureRef,
    Op,
    Var,
    all_of,
    equal,
    leaves,
)
from tqdsl.model.figures import Figure, definition
from tqdsl.model.job_times import TimeStatistic
from tqdsl.model.network import Network
from tqdsl.model.resolution.folding import value_of
from tqdsl.model.resolution.measures import FigureEnvironment
from tqdsl.model.resolve import resolve, scope_of
from tqdsl.model.syntax import Call
from tqdsl.symbolic.names import PROBABILITY_NAMES
from tqdsl.symbolic.parameters import hidden_sizes, parameters_in, rate_parameters


@dataclass(frozen=True)
class Question:
    """`parts` defines each standard figure and measure in `expression`, after those it needs."""

    text: str
    network: Network
    expression: Expr
    parts: Mapping[Expr, Expr]

    @cached_property
    def aggregates(self) -> list[Aggregate]:
        found = (leaf for e in (*self.parts.values(), self.expression) for leaf in leaves(e))
        return list(dict.fromkeys(leaf for leaf in found if isinstance(leaf, Aggregate)))

    @cached_property
    def parameters(self) -> dict[str, Exact]:
        """The free parameters that the figure itself reads."""
        return parameters_in((*self.parts.values(), self.expression))


def why_only_numeric(aggregate: Aggregate) -> str:
    """What it does that neither a formula nor a fraction can follow; "" if nothing."""
    if not {"time", "since"}.isdisjoint(AGGREGATES[aggregate.kind]):
        return "looks at a given time"
    return "needs a value from every state" if aggregate.kind in CHECKED_AGGREGATES else ""


def ask(model: Model, text: str, fixed: Iterable[str] = ()) -> Question:
    """The figure `text`, which may also hold state probabilities such as `p(1, 0)`.

    A parameter that is only a threshold, as k in `prob(x > k)`, or that bounds the chain (see
    `hidden_sizes`) is fixed as well. Raises ModelError if the text is wrong.
    """
    if not isinstance(text, str):
        raise UsageError(f"a figure is text, such as 'throughput', not {type(text).__name__}.")
    names = frozenset(fixed)
    question = _question(checked_model(model), text, names)
    inside = (argument for a in question.aggregates for argument in a.arguments)
    nonsmooth = parameters_in(part for argument in inside for part in _not_smooth(argument))
    more = nonsmooth.keys() - rate_parameters(question.network) | hidden_sizes(question.network)
    return _question(model, text, names | more) if more else question


def _question(model: Model, text: str, fixed: frozenset[str]) -> Question:
    network, node = resolve(model, fixed), parse_piece(text, "<figure>")
    expression = _StateFigureEnvironment(scope_of(model, fixed), node.place, {}).expression(node)
    parts: dict[Expr, Expr] = {}
    pending = _named_in(expression)
    while pending:
        if (leaf := pending.pop()) not in parts:
            parts[leaf] = (
                definition(network, leaf)
                if isinstance(leaf, Figure)
                else network.measures[leaf.name].value
            )
            pending += _named_in(parts[leaf])
    for leaf in (leaf for part in (expression, *parts.values()) for leaf in leaves(part)):
        if isinstance(leaf, TimeStatistic):
            raise NotApplicableError(
                f"a share or a percentile of {leaf.time} is no rational function of the rates. "
                "'tq solve' gives its value, and 'tq sweep' its course."
            )
    order = graphlib.TopologicalSorter({leaf: _named_in(e) for leaf, e in parts.items()})
    return Question(text, network, expression, {n: parts[n] for n in order.static_order()})


def _named_in(expression: Expr) -> list[Figure | MeasureRef]:
    return [leaf for leaf in leaves(expression) if isinstance(leaf, Figure | MeasureRef)]


def _not_smooth(expression: Expr) -> Iterator[Expr]:
    """The parts of `expression` that stand in a condition, an exponent, a `min` or the like."""
    match expression:
        case Op("if", (nonsmooth, *rest)) | Op("^", (*rest, nonsmooth)):
            yield nonsmooth
        case Op(name, operands) if OPERATORS[name].rational or OPERATORS[name].transcendental:
            rest = list(operands)
        case Op():
            yield expression
            return
        case _:
            return
    for operand in rest:
        yield from _not_smooth(operand)


class _StateFigureEnvironment(FigureEnvironment):
    __slots__ = ()

    def call(self, node: Call) -> Expr:
        if node.function.lower() not in PROBABILITY_NAMES:
            return super().call(node)
        variables = lower(resolve(self.scope.model)).variables
        if len(node.arguments) != len(variables):
            cause = f"a state of this model has {len(variables)} number(s)"
            mend = f"They are ({', '.join(variable.name for variable in variables)})."
            raise self.mistake(cause, mend, node)
        conditions = []
        for variable, argument in zip(variables, node.arguments, strict=True):
            given = self.for_constant("a state").expression(argument)
            value = value_of(given, variable.name, self.place)
            high = value if variable.high is None else variable.high
            if not (isinstance(value, int) and variable.low <= value <= high):
                mend = f"It is a whole number in {'..'.join(variable.ends)}."
                raise self.mistake(f"{variable.name} is never {value}", mend, argument)
            conditions.append(equal(Var(variable.name), given))
        return Aggregate("mean", (all_of(conditions),))
