"""`tq transient`."""

from __future__ import annotations

from typing import Annotated

from tqdsl.cli import common, forms
from tqdsl.cli.signatures import Argument, Option
from tqdsl.errors import UsageError
from tqdsl.solvers.options import Options

_POINTS, _POINTS_OF_A_PLOT = 21, 101


def command(
    model: common.ModelPath,
    figures: Annotated[
        list[str] | None,
        Argument(metavar="[FIGURE]...", help="By default the throughput, jobs and measures."),
    ] = None,
    parameters: common.Parameters = None,
    props: common.Props = None,
    unit: common.Unit = None,
    until: Annotated[
        str | None, Option(metavar="T", help="Even steps from 0 to here, such as 8h.")
    ] = None,
    points: Annotated[
        int | None, Option(metavar="N", help="How many times: 21, or 101 for a plot.")
    ] = None,
    at: common.Times = None,
    total: Annotated[bool, Option("--total", help="Sum each mean up to the time.")] = False,
    states: common.States = False,
    start: common.Start = None,
    json: common.Json = False,
    csv: common.Csv = False,
    output: common.Output = None,
    plot: common.Plot = None,
    method: Annotated[str, Option(metavar="NAME", help="auto, exact or simulation.")] = "auto",
    budget: common.Budget = Options.budget,
    tolerance: common.Tolerance = Options.tolerance,
    max_states: common.MaxStates = None,
    seed: common.Seed = Options.seed,
    precision: common.Precision = Options.precision,
    max_events: common.MaxEvents = None,
) -> None:
    """Give figures over time, from the start state.

    Example: `tq transient tandem.tq throughput Cut.jobs --until 10`
    """
    from tqdsl.output.plots.canvas import save_figure
    from tqdsl.output.plots.over_time import transient_plot
    from tqdsl.output.text import over_time
    from tqdsl.solvers.transient.over_time import transient

    form = forms.chosen_form(output, json=json, csv=csv)
    if points is None:
        points = _POINTS_OF_A_PLOT if plot else _POINTS
    ends = common.times_in(until, "--until")
    if ends and ends[1:]:
        raise UsageError(f"--until takes one time, not '{until}'. A decimal has a point: 1.5.")
    result = transient(
        common.load_model_or_matrix(model, parameters, props, start), figures or (),
        until=ends[0] if ends else None, points=points, at=common.times_in(at, "--at"), total=total,
        states=states, tolerance=tolerance, max_states=max_states, method=method, budget=budget,
        seed=seed, precision=precision, max_events=max_events, unit=unit,
    )  # fmt: skip
    common.warn(result.warnings)
    table = over_time.state_table if result.distributions else over_time.figure_table
    forms.show_result(
        result, form, output, table, units={**result.units, "time": result.unit or ""}
    )
    if plot:
        save_figure(transient_plot(result), plot)
