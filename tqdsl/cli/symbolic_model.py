"""The model of a command that keeps parameters as symbols."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from tqdsl.cli import common

if TYPE_CHECKING:
    from tqdsl.model.description import Model


def load_symbolic(path: str, parameters: Sequence[str] | None, props: Path | None) -> Model:
    """As `common.load_model`, but a PRISM constant needs no value where it can stay a symbol."""
    if not common.is_prism(path, props):
        return common.load_model(path, parameters, props)
    from tqdsl.interop.prism.reader import load_prism

    return load_prism(path, props, common.assignments(parameters), keep_open=True)


def fixed_values(model: Model, parameters: Sequence[str] | None) -> dict[str, str]:
    """The values of `-p` without the files of tables, which `model` has read already."""
    from tqdsl.model.description import Table

    tables = {table.name for table in model.statements_of(Table)}
    return {
        name: text for name, text in common.assignments(parameters).items() if name not in tables
    }
