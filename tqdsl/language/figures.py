"""Resolving a figure or a condition that is given apart from its model, as on a command line."""

from __future__ import annotations

from collections.abc import Iterable

from tqdsl.language.parsing import parse_piece
from tqdsl.model.description import Model
from tqdsl.model.expressions.tree import Expr, apply
from tqdsl.model.resolution.diagnostics import mistake
from tqdsl.model.resolution.dimensions import check_units
from tqdsl.model.resolution.folding import with_checked_values
from tqdsl.model.resolution.measures import FigureEnvironment, StateEnvironment
from tqdsl.model.resolve import resolve, scope_of
from tqdsl.model.schedules import periods_in
from tqdsl.model.syntax import Node


def resolve_figure(model: Model, text: str, fixed: Iterable[str] = ()) -> Expr:
    """`text` as a measure of `model`, in which a standard figure is a `Figure` leaf.

    The same parameters are free as in `resolve(model, fixed)`. Raises ModelError if it is wrong.
    """
    node = parse_piece(text, "<figure>")
    check_units(model, node)
    figure = FigureEnvironment(scope_of(model, fixed), node.place, {}).expression(node)
    return _with_known_periods(model, figure, node)


def resolve_condition(model: Model, text: str) -> Expr:
    """`text` as a condition on the state, such as `A.jobs == 2`, with no parameter left in it.

    Raises ModelError if it is wrong.
    """
    node = parse_piece(text, "<condition>")
    check_units(model, node)
    condition = StateEnvironment(scope_of(model), node.place, {}).expression(node)
    return apply(
        "and", with_checked_values(_with_known_periods(model, condition, node), node.place)
    )


def _with_known_periods(model: Model, expression: Expr, node: Node) -> Expr:
    """Raises ModelError for a schedule whose periods the model does not keep track of."""
    periods = {period.name for period in periods_in(expression)}
    if periods and periods - {variable.name for variable in resolve(model).variables}:
        mend = "Use the lengths of one of them, or declare this as a measure in the model."
        raise mistake("this schedule has other lengths than those of the model", mend, node.place)
    return expression
