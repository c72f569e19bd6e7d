"""The keywords that the symbolic functions share."""

from __future__ import annotations

from collections.abc import Sequence
from fractions import Fraction
from typing import Any

from tqdsl.model.description import Model, Parameter, Table, checked_model

Value = float | Fraction | str | Sequence["Value"]


def split_keywords(
    model: Model, fixed: dict[str, Value], limits: dict[str, Any]
) -> tuple[Model, set[str], dict[str, Any]]:
    """`model` with its parameters set, their names, and the given `limits` that name none."""
    declared = {parameter.name for parameter in checked_model(model).statements_of(Parameter)}
    given = {name: value for name, value in limits.items() if value is not None}
    values = fixed | {name: given.pop(name) for name in declared & given.keys()}
    tables = {table.name for table in model.statements_of(Table)}
    return model.with_parameters(values), values.keys() - tables, given
