"""A figure that is asked of a model, with the aggregates that it is made of."""

from __future__ import annotations

import graphlib
from collections.abc import Iterable, Iterator, Mapping
from functools import cached_property

from tqdsl._records import record
from tqdsl.compiler.lowering import lower
from tqdsl.errors import ModelError, NotApplicableError, UnanswerableError, UsageError
from tqdsl.language.parsing import parse_piece
from tqdsl.model.description import Model, checked_model
from tqdsl.model.expressions.operators import OPERATORS, Exact
from tqdsl.model.expressions.tree import (
    AGGREGATES,
    CHECKED_AGGREGATES,
    ONE,
    Aggregate,
    Expr,
    MeasureRef,
    Number,
    Op,
    Param,
    Var,
    all_of,
    equal,
    leaves,
)
from tqdsl.model.figures import (
    MAX_ARRIVAL_RATE,
    Figure,
    definition,
    needs_law,
    waits_once,
    why_undefined,
)
from tqdsl.model.job_times import Percentile, TimeShare, TimeStatistic
from tqdsl.model.network import Network
from tqdsl.model.resolution.dimensions import check_units
from tqdsl.model.resolution.figures import duration, job_time
from tqdsl.model.resolution.folding import value_of
from tqdsl.model.resolution.measures import FigureEnvironment
from tqdsl.model.resolve import resolve, scope_of
from tqdsl.model.syntax import Call, Infix, Literal, Name, Node
from tqdsl.symbolic.names import PROBABILITY_NAMES
from tqdsl.symbolic.parameters import hidden_sizes, parameters_in, rate_parameters

_TIME_FUNCTIONS = {
    "transform": "response_time, s",
    "moment": "response_time, 2",
    "variance": "response_time",
}
_HIGHEST_MOMENT = 20


@record(slots=True)
class Transform(TimeStatistic):
    """The mean of exp(-level * time), among the jobs that have the time."""


@record(slots=True)
class Moment(TimeStatistic):
    """The mean of time^level, among the jobs that have the time."""


@record
class Question:
    """`parts` defines each standard figure and measure in `expression`, after those it needs."""

    text: str
    network: Network
    expression: Expr
    parts: Mapping[Expr, Expr]
    fixed: frozenset[str] = frozenset()

    @cached_property
    def aggregates(self) -> list[Aggregate]:
        return [leaf for leaf in self._leaves if isinstance(leaf, Aggregate)]

    @cached_property
    def derived(self) -> list[Expr]:
        """The leaves that are no arithmetic over aggregates, and that only a formula derives."""
        return [
            n for n in self._leaves if isinstance(n, Transform | Moment) or n == MAX_ARRIVAL_RATE
        ]

    @cached_property
    def of_times(self) -> list[Expr]:
        """The shares, percentiles and waits that need the law of a job's time, and have no part."""
        own = (n for n in self._leaves if n not in self.parts and n not in self.derived)
        return [leaf for leaf in own if needs_law(self.network, leaf)]

    @cached_property
    def _leaves(self) -> list[Expr]:
        found = (leaf for e in (*self.parts.values(), self.expression) for leaf in leaves(e))
        return list(dict.fromkeys(found))

    @cached_property
    def parameters(self) -> dict[str, Exact]:
        """The free parameters that the figure itself reads."""
        points = (leaf.level for leaf in self._leaves if isinstance(leaf, TimeStatistic))
        return parameters_in((*self._leaves, *points))


def why_only_numeric(aggregate: Aggregate) -> str:
    """What it does that neither a formula nor a fraction can follow; "" if nothing."""
    if not {"time", "since"}.isdisjoint(AGGREGATES[aggregate.kind]):
        return "looks at a given time"
    return "needs a value from every state" if aggregate.kind in CHECKED_AGGREGATES else ""


def ask(
    model: Model, text: str, fixed: Iterable[str] = (), *, in_formula: bool = False
) -> Question:
    """The figure `text`, which may also hold state probabilities such as `p(1, 0)`.

    A parameter that is only a threshold, as k in `prob(x > k)`, or that bounds the chain (see
    `hidden_sizes`) is fixed as well. Only `in_formula` may it have a transform or a moment, and
    only otherwise `Question.of_times`. Raises ModelError if the text is wrong.
    """
    if not isinstance(text, str):
        raise UsageError(f"a figure is text, such as 'throughput', not {type(text).__name__}.")
    names = frozenset(fixed)
    question = question_with(checked_model(model), text, names, in_formula)
    inside = (argument for a in question.aggregates for argument in a.arguments)
    nonsmooth = parameters_in(part for argument in inside for part in _not_smooth(argument))
    more = nonsmooth.keys() - rate_parameters(question.network) | hidden_sizes(question.network)
    return question_with(model, text, names | more, in_formula) if more else question


def question_with(model: Model, text: str, fixed: frozenset[str], in_formula: bool) -> Question:
    """Like `ask`, but it fixes no further parameters."""
    network, node = resolve(model, fixed), parse_piece(text, "<figure>")
    check_units(model, node)
    environment = _FormulaEnvironment if in_formula else _StateFigureEnvironment
    expression = environment(scope_of(model, fixed), node.place, {}).expression(node)
    parts: dict[Expr, Expr] = {}
    pending = _named_in(expression)
    while pending:
        leaf = pending.pop()
        has_no_part = leaf == MAX_ARRIVAL_RATE or (not in_formula and needs_law(network, leaf))
        if leaf not in parts and not has_no_part:
            parts[leaf] = (
                (_in_formula if in_formula else definition)(network, leaf)
                if isinstance(leaf, Figure)
                else network.measures[leaf.name].value
            )
            pending += _named_in(parts[leaf])
    for read in (read for part in (expression, *parts.values()) for read in leaves(part)):
        if reason := why_undefined(network, read):
            raise UnanswerableError(". ".join(reason))
        if in_formula and isinstance(read, Percentile | TimeShare):
            raise NotApplicableError(
                f"a share or a percentile of {read.time} is no rational function of the rates. "
                "'tq solve' gives its value, and 'tq sensitivity' its slopes."
            )
    order = graphlib.TopologicalSorter({leaf: _named_in(e) for leaf, e in parts.items()})
    return Question(
        text, network, expression, {n: parts[n] for n in order.static_order() if n in parts}, fixed
    )


def _in_formula(network: Network, figure: Figure) -> Expr:
    time = figure.time(network)
    if not (time and time.is_wait) or why_undefined(network, figure):
        return definition(network, figure)
    by_little = waits_once(network.stations[time.station or ""], time.job_class)
    return definition(network, figure) if by_little else Moment(time, ONE)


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


class _FormulaEnvironment(_StateFigureEnvironment):
    __slots__ = ()
    more_functions = (*_StateFigureEnvironment.more_functions, *_TIME_FUNCTIONS)

    def call(self, node: Call) -> Expr:
        if (usage := _TIME_FUNCTIONS.get(node.function)) is None:
            return super().call(node)
        if len(node.arguments) != usage.count(",") + 1:
            cause = f"{node.function} has the wrong number of arguments"
            raise self.mistake(cause, f"Write {node.function}({usage}).", node)
        subject = node.arguments[0]
        if node.function == "variance":
            mean = self._moment(subject, 1)
            return self._moment(subject, 2) - mean * mean
        if node.function == "transform":
            return Transform(job_time(self, subject), self._point(node.arguments[1]))
        order = self.whole(node.arguments[1], "the order of a moment", 1)
        if order > _HIGHEST_MOMENT:
            cause = f"the order of a moment is at most {_HIGHEST_MOMENT}"
            raise self.mistake(cause, "Differentiate transform(...) for a higher one.", node)
        return self._moment(subject, order)

    def _moment(self, subject: Node, order: int) -> Expr:
        """Of a job's time, or else of a reading of the state, such as a count of jobs."""
        try:
            return Moment(job_time(self, subject), Number(order))
        except ModelError as no_time:
            try:
                return super().call(Call("mean", (Infix(("^",), (subject, Literal(order))),)))
            except ModelError:
                raise no_time from None

    def _point(self, node: Node) -> Expr:
        """A name that the model does not declare becomes a new symbol."""
        names = self.scope.families.values()
        if isinstance(node, Name) and not node.indices and not any(node.name in n for n in names):
            return Param(node.name, 1)
        return duration(self, node)
