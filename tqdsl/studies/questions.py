"""Expressions over parameters, figures and measures, evaluated at each point of a study."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import replace

from tqdsl.errors import Finding, ModelError, UsageError
from tqdsl.model.description import Model
from tqdsl.model.expressions.tree import Aggregate, Expr, MeasureRef, leaves, substitute
from tqdsl.model.figures import Figure, why_undefined
from tqdsl.model.job_times import Percentile, TimeStatistic
from tqdsl.model.network import Measure, Network
from tqdsl.model.resolution.declarations import declare
from tqdsl.model.resolution.measures import FigureEnvironment
from tqdsl.model.resolution.scope import Scope
from tqdsl.model.syntax import Node
from tqdsl.solvers.results.accuracy import DIRECT_ERROR, with_error
from tqdsl.solvers.results.measures import calculate
from tqdsl.solvers.results.result import Result
from tqdsl.studies.ranges import Axis


def distinct_texts(given: str | Iterable[str] | None) -> tuple[str, ...]:
    """None, one text or several as a tuple, with spaces normalised and repeats dropped."""
    several = isinstance(given, Iterable) and not isinstance(given, str)
    texts = [] if given is None else list(given) if several else [given]
    for text in texts:
        if not isinstance(text, str):
            raise UsageError(f'an expression is text, such as "throughput >= 0.9", not {text!r}.')
    return tuple(dict.fromkeys(" ".join(str(text).split()) for text in texts))


def free_scope(model: Model) -> Scope:
    """The names of `model`, in which every parameter stays a symbol."""
    return declare(model, frozenset())


def resolve_expression(scope: Scope, question: Node) -> Expr:
    """`question` with its names resolved. Raises ModelError if one is unknown."""
    return FigureEnvironment(scope, question.place, {}).expression(question)


def resolve_at_ends(model: Model, axes: Sequence[Axis], question: Node) -> list[Expr]:
    """`question` resolved at the first and the last point, or else in `model` as it stands.

    A name may exist at some points only, as a station does of a line whose length is varied.
    Raises ModelError if it can be resolved at none of them.
    """
    found = []
    for end in (0, -1):
        varied = model.with_parameters({axis.name: axis.values[end] for axis in axes})
        with suppress(ModelError):
            found.append(resolve_expression(free_scope(varied), question))
    return found or [resolve_expression(free_scope(model), question)]


def with_aggregates(
    network: Network, questions: Sequence[Expr], *, only: bool = False
) -> tuple[Network, list[Expr]]:
    """`network` with a measure for each aggregate in `questions`, and the rewritten questions.

    The router then looks for a method that gives the aggregates, and likewise the waits, shares and
    percentiles. With `only`, the measures that no question needs are dropped, so that they neither
    take time nor rule out a method.
    """
    added: dict[Expr, str] = {}

    def named(leaf: Expr) -> Expr:
        if isinstance(leaf, Aggregate):
            kind = leaf.kind
        elif isinstance(leaf, TimeStatistic):
            if reason := leaf.time.why_none(network):
                raise ModelError(Finding(*reason))
            kind = "percentile" if isinstance(leaf, Percentile) else "share"
        elif isinstance(leaf, Figure) and leaf.what == "wait" and not why_undefined(network, leaf):
            kind = "wait"
        else:
            return leaf
        return MeasureRef(added.setdefault(leaf, f"the {kind} no. {len(added) + 1} asked for"))

    asked = [substitute(question, named) for question in questions]
    measures = {**network.measures, **{name: Measure(name, leaf) for leaf, name in added.items()}}
    if only:
        needed, unread = set(), list(asked)
        while unread:
            for leaf in leaves(unread.pop()):
                if isinstance(leaf, MeasureRef) and leaf.name not in needed:
                    needed.add(leaf.name)
                    unread.append(measures[leaf.name].value)
        measures = {name: measure for name, measure in measures.items() if name in needed}
    return replace(network, measures=measures), asked


def interval(question: Expr, result: Result) -> tuple[float, float] | None:
    """The 95% interval of a rewritten question that is one simulated figure or measure."""
    if isinstance(question, Figure | MeasureRef):
        return result.intervals.get(question.name)
    return None


def evaluate(question: Expr, figures: dict[str, float | None]) -> float | None:
    """The value of a rewritten question, from `Result.figures`; None if a figure has none.

    Raises ArithmeticError where the value is undefined.
    """

    def figure(leaf: Expr) -> float | None:
        assert isinstance(leaf, Figure | MeasureRef)
        # A class has no figures at a station that it never visits.
        return with_error(figures.get(leaf.name), DIRECT_ERROR)

    return calculate(question, figure)
