"""`tq import`."""

from __future__ import annotations

from typing import Annotated

import tqdsl
from tqdsl.cli import common, forms
from tqdsl.cli.signatures import Argument


def command(
    model: Annotated[str, Argument(metavar="MODEL", help="A PRISM file, or - for standard input.")],
    parameters: common.Parameters = None,
    props: common.Props = None,
    output: common.Output = None,
) -> None:
    """Write a PRISM model of type ctmc as a .tq model.

    Example: `tq import cluster.sm --props cluster.props -p N=16 -o cluster.tq`
    """
    forms.check_suffix(output, ["tq"])
    common.show(tqdsl.dumps(common.load_prism(model, parameters, props)), output)
