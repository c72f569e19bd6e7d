"""`tq compare`."""

from __future__ import annotations

from typing import Annotated

from tqdsl.cli import common, forms
from tqdsl.cli.signatures import Option
from tqdsl.solvers.options import Options


def command(
    model: common.ModelPath,
    parameters: common.Parameters = None,
    props: common.Props = None,
    unit: common.Unit = None,
    method: Annotated[
        list[str] | None,
        Option(
            metavar="NAME", help="Run this method, whatever it costs, and no others. Repeatable."
        ),
    ] = None,
    json: common.Json = False,
    csv: common.Csv = False,
    output: common.Output = None,
    budget: Annotated[
        float, Option(metavar="SECONDS", help="The estimated time past which a method is not run.")
    ] = Options.budget,
    max_states: common.MaxStates = None,
    tolerance: common.Tolerance = Options.tolerance,
    seed: common.Seed = Options.seed,
    precision: common.Precision = Options.precision,
    max_events: common.MaxEvents = None,
    scheduler: common.Scheduler = None,
) -> None:
    """Run every method that applies, and give each one's time and error.

    Errors are against an exact answer, or against simulation where there is none.

    Example: `tq compare tandem.tq`
    """
    from tqdsl.output.text.studies import comparison_table
    from tqdsl.studies.compare import compare

    form = forms.chosen_form(output, json=json, csv=csv)
    loaded = common.load_model(model, parameters, props)
    with common.cluster(scheduler) as executor:
        comparison = compare(
            loaded, method, executor=executor, max_states=max_states, tolerance=tolerance,
            budget=budget, seed=seed, precision=precision, max_events=max_events, unit=unit,
        )  # fmt: skip
    common.warn(comparison.warnings)
    forms.show_result(comparison, form, output, comparison_table)
