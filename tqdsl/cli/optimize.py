"""`tq optimize`."""

from __future__ import annotations

from typing import Annotated

from tqdsl.cli import common, forms, studies
from tqdsl.cli.signatures import Option
from tqdsl.errors import UsageError
from tqdsl.solvers.options import Options


def command(
    model: common.ModelPath,
    maximize: Annotated[
        list[str] | None, Option(metavar="EXPRESSION", help="What is to be greatest.")
    ] = None,
    minimize: Annotated[
        list[str] | None, Option(metavar="EXPRESSION", help="What is to be least.")
    ] = None,
    vary: studies.Vary = None,
    subject_to: Annotated[
        list[str] | None, Option(metavar="CONDITION", help="A constraint. Repeatable.")
    ] = None,
    parameters: common.Parameters = None,
    props: common.Props = None,
    unit: common.Unit = None,
    method: common.MethodName = "auto",
    search: Annotated[str, Option(metavar="KIND", help="auto, complete or local.")] = "auto",
    top: Annotated[int, Option(metavar="N", help="How many of the best designs to give.")] = 5,
    budget: Annotated[
        float,
        Option(metavar="SECONDS", help="The time after which the best so far is given."),
    ] = Options.budget,
    json: common.Json = False,
    csv: common.Csv = False,
    output: common.Output = None,
    workers: studies.Workers = None,
    scheduler: common.Scheduler = None,
    max_states: common.MaxStates = None,
    tolerance: common.Tolerance = Options.tolerance,
    seed: common.Seed = Options.seed,
    precision: common.Precision = Options.precision,
    max_events: common.MaxEvents = None,
) -> None:
    """Find the parameters that make a figure greatest or least.

    A range with a decimal point and no step, such as `mu=0.5..2.0`, is continuous.

    Example: `tq optimize buffer_allocation.tq --maximize throughput --vary places=0..8 --subject-to "sum(places) == 8"`
    """  # noqa: E501
    from tqdsl.output.text.studies import optimum_table
    from tqdsl.studies.optimize.optimum import optimize

    form = forms.chosen_form(output, json=json, csv=csv)
    if len([*(maximize or ()), *(minimize or ())]) != 1:
        raise UsageError("give one objective, to --maximize or to --minimize, such as throughput.")
    ranges = studies.ranges(vary)
    loaded = studies.load_varied(model, parameters, props, ranges)
    with common.cluster(scheduler) as executor:
        optimum = optimize(
            loaded, ranges, maximize=maximize[0] if maximize else None,
            minimize=minimize[0] if minimize else None, subject_to=subject_to,
            method=method, search=search, top=top, workers=workers, executor=executor,
            max_states=max_states, tolerance=tolerance, budget=budget,
            seed=seed, precision=precision, max_events=max_events, unit=unit,
        )  # fmt: skip
    common.warn(optimum.warnings)
    forms.show_result(optimum, form, output, optimum_table)
