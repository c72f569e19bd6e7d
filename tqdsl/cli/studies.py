"""The arguments that `tq sweep` and `tq optimize` share."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from tqdsl.cli import common
from tqdsl.cli.signatures import Option
from tqdsl.errors import UsageError

if TYPE_CHECKING:
    from tqdsl.model.description import Model

Vary = Annotated[
    list[str] | None,
    Option(metavar="NAME=VALUES", help="N=1..20, mu=0.5,1,2 or x=0.1..0.5:0.1. Repeatable."),
]
Workers = Annotated[
    int | None,
    Option(metavar="N", help="Local processes. By default, one a core once a study is long."),
]


def ranges(given: Sequence[str] | None) -> dict[str, str]:
    """The values of `--vary`, by name."""
    values: dict[str, str] = {}
    for text in given or ():
        name, value = common.name_and_value(
            text, "--vary takes NAME=VALUES, such as --vary N=1..20"
        )
        if name in values:
            raise UsageError(
                f"{name} is varied twice. Join its values: {name}={values[name]},{value}"
            )
        values[name] = value
    return values


def load_varied(
    path: str, parameters: Sequence[str] | None, props: Path | None, varied: Mapping[str, str]
) -> Model:
    """As `common.load_model`, but a PRISM constant that is varied needs no other value."""
    if not common.is_prism(path, props):
        return common.load_model(path, parameters, props)
    from tqdsl.interop.prism.reader import load_prism
    from tqdsl.studies.ranges import first_value

    firsts = {name: first_value(name, values) for name, values in varied.items()}
    return load_prism(path, props, common.assignments(parameters), fallbacks=firsts)
