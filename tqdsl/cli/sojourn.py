"""`tq sojourn`."""

from __future__ import annotations

from functools import partial
from typing import Annotated

from tqdsl.cli import common, forms
from tqdsl.cli.signatures import Option
from tqdsl.solvers.options import Options


def command(
    model: common.ModelPath,
    parameters: common.Parameters = None,
    props: common.Props = None,
    unit: common.Unit = None,
    station: Annotated[
        str | None, Option(metavar="NAME", help="One visit here, not the whole stay.")
    ] = None,
    wait: Annotated[
        bool, Option("--wait", help="Only the wait for a server of the station.")
    ] = False,
    job_class: Annotated[
        str | None, Option("--class", metavar="NAME", help="Only the jobs of this class.")
    ] = None,
    percentiles: Annotated[str, Option(metavar="P1,P2", help="In percent.")] = "50,90,95,99",
    at: common.Times = None,
    points: Annotated[int, Option(metavar="N", help="How many times, without --at.")] = 101,
    json: common.Json = False,
    csv: common.Csv = False,
    output: common.Output = None,
    plot: common.Plot = None,
    method: Annotated[
        str, Option(metavar="NAME", help="auto, exact, an exact law, or a simulation method.")
    ] = "auto",
    budget: common.Budget = Options.budget,
    tolerance: common.Tolerance = Options.tolerance,
    max_states: common.MaxStates = None,
    seed: common.Seed = Options.seed,
    precision: common.Precision = Options.precision,
    max_events: common.MaxEvents = None,
) -> None:
    """Give the distribution and percentiles of a job's time in the system or at a station.

    Example: `tq sojourn tandem.tq --percentiles 95 --at 10`
    """
    from tqdsl.output.plots.canvas import save_figure
    from tqdsl.output.plots.over_time import sojourn_plot
    from tqdsl.output.text.over_time import distribution_table, sojourn_text
    from tqdsl.solvers.sojourn.distribution import sojourn

    form = forms.chosen_form(output, json=json, csv=csv)
    result = sojourn(
        common.load_model(model, parameters, props), station,
        percentiles=common.numbers_in(percentiles, "--percentiles") or (),
        at=common.times_in(at, "--at"), points=points, tolerance=tolerance, max_states=max_states,
        wait=wait, job_class=job_class, method=method, budget=budget, unit=unit,
        seed=seed, precision=precision, max_events=max_events,
    )  # fmt: skip
    common.warn(result.warnings)
    text = partial(sojourn_text, tabulated=at is not None)
    forms.show_result(result, form, output, distribution_table, text)
    if plot:
        save_figure(sojourn_plot(result), plot)
