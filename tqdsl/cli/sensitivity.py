"""`tq sensitivity`."""

from __future__ import annotations

from functools import partial
from typing import Annotated

from tqdsl.cli import common, forms
from tqdsl.cli.signatures import Argument, Option
from tqdsl.errors import UsageError
from tqdsl.solvers.options import Options


def command(
    model: common.ModelPath,
    figure: Annotated[
        str, Argument(metavar="FIGURE", help="Such as A.response_time, or a measure.")
    ] = "throughput",
    parameters: common.Parameters = None,
    props: common.Props = None,
    unit: common.Unit = None,
    speeds: Annotated[
        bool, Option("--speeds", help="By the speed of each station, source and rule.")
    ] = False,
    changes: Annotated[
        bool,
        Option("--changes", help="Rank more speed, a buffer place and shorter repairs instead."),
    ] = False,
    formulas: Annotated[bool, Option("--formulas", help="Also give them as formulas.")] = False,
    method: Annotated[
        str,
        Option(
            metavar="NAME",
            help="auto, symbolic, adjoint, differences, line-simulation or simulation.",
        ),
    ] = "auto",
    json: common.Json = False,
    csv: common.Csv = False,
    output: common.Output = None,
    max_states: common.MaxStates = None,
    tolerance: common.Tolerance = Options.tolerance,
    budget: common.Budget = Options.budget,
    seed: common.Seed = Options.seed,
    precision: common.Precision = Options.precision,
) -> None:
    """Rank the parameters by how much they move a figure.

    Example: `tq sensitivity tandem.tq throughput --speeds`
    """
    from tqdsl.output.text.sensitivity import sensitivity_table, sensitivity_text
    from tqdsl.studies.sensitivity.elasticities import sensitivity

    form = forms.chosen_form(output, json=json, csv=csv)
    if formulas and method not in ("auto", "symbolic"):
        raise UsageError(
            f"formulas come only from method symbolic. Leave out the method '{method}'."
        )
    found = sensitivity(
        common.load_model(model, parameters, props),
        figure,
        speeds=speeds,
        changes=changes,
        method="symbolic" if formulas else method,
        max_states=max_states,
        tolerance=tolerance,
        budget=budget,
        seed=seed,
        precision=precision,
        unit=unit,
    )
    common.warn(found.warnings)
    text = partial(sensitivity_text, formulas=formulas)
    forms.show_result(found, form, output, sensitivity_table, text)
