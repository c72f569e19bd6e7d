"""A figure of a closed product-form network as one rational function, without its chain."""

from __future__ import annotations

from tqdsl.symbolic.algebra.function_field import FunctionField, NoClosedFormError
from tqdsl.symbolic.algebra.sizes import Sizes
from tqdsl.symbolic.algebra.validity import Validity
from tqdsl.symbolic.networks.closed import closed_network
from tqdsl.symbolic.parameters import free_parameters, rate_parameters
from tqdsl.symbolic.question import Question
from tqdsl.symbolic.ratio import Field, NotRationalError, Ratio


def convolved(question: Question, most_states: int) -> tuple[Field, Ratio] | None:
    """None unless the network has a product form, and the figure follows from it rationally."""
    if any(aggregate.kind != "mean" for aggregate in question.aggregates):
        return None
    network = question.network
    field = FunctionField(
        free_parameters(network, rate_parameters(network) | question.parameters), Sizes()
    )
    try:
        stations = closed_network(field, network, Validity(), most_states)
        for aggregate in question.aggregates:
            field.define(aggregate, field.total(stations.mean(aggregate.arguments[0])))
        for leaf, part in question.parts.items():
            field.define(leaf, field.of(part))
        ratio = field.of(question.expression)
    except (NoClosedFormError, NotRationalError, ArithmeticError):
        return None
    return None if field.atoms else (field, ratio)
