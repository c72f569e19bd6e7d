"""`tq sweep`."""

from __future__ import annotations

from pathlib import Path
from typing import Annotated

from tqdsl.cli import common, forms, studies
from tqdsl.cli.signatures import Option
from tqdsl.errors import UnanswerableError
from tqdsl.solvers.options import Options


def command(
    model: common.ModelPath,
    vary: studies.Vary = None,
    parameters: common.Parameters = None,
    props: common.Props = None,
    unit: common.Unit = None,
    show: Annotated[
        list[str] | None,
        Option(metavar="EXPRESSION", help="A figure for the table and the plot. Repeatable."),
    ] = None,
    method: common.MethodName = "auto",
    json: common.Json = False,
    csv: common.Csv = False,
    output: Annotated[
        Path | None, common.output_option("Save rows in, and resume from, a .csv, .xlsx or .json.")
    ] = None,
    plot: common.Plot = None,
    workers: studies.Workers = None,
    scheduler: common.Scheduler = None,
    max_states: common.MaxStates = None,
    tolerance: common.Tolerance = Options.tolerance,
    budget: common.Budget = Options.budget,
    seed: common.Seed = Options.seed,
    precision: common.Precision = Options.precision,
    max_events: common.MaxEvents = None,
) -> None:
    """Solve a model at every combination of some parameters' values.

    Example: `tq sweep tandem.tq --vary lam=0.5..2:0.25 --vary mu=1,2 -o results.csv`
    """
    from tqdsl.output.text.studies import sweep_table
    from tqdsl.studies.sweep.grid import sweep

    form = forms.chosen_form(None, json=json, csv=csv)
    ranges = studies.ranges(vary)
    loaded = studies.load_varied(model, parameters, props, ranges)
    with common.cluster(scheduler) as executor:
        result = sweep(
            loaded, ranges, method=method, show=show, output=output, workers=workers,
            executor=executor, max_states=max_states, tolerance=tolerance, budget=budget,
            seed=seed, precision=precision, max_events=max_events, unit=unit,
        )  # fmt: skip
    common.warn(result.warnings)
    forms.show_result(result, form, None, sweep_table)
    if all(failures := [row["failure"] for row in result.rows]):
        raise UnanswerableError(f"no point could be solved. The first: {failures[0]}")
    if plot:
        result.plot(plot)
