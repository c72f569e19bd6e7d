"""`tq report`."""

from __future__ import annotations

from tqdsl.cli import common, forms
from tqdsl.solvers.options import Options


def command(
    model: common.ModelPath,
    parameters: common.Parameters = None,
    props: common.Props = None,
    unit: common.Unit = None,
    output: common.Output = None,
    method: common.MethodName = "auto",
    max_states: common.MaxStates = None,
    tolerance: common.Tolerance = Options.tolerance,
    budget: common.Budget = Options.budget,
    seed: common.Seed = Options.seed,
    precision: common.Precision = Options.precision,
    max_events: common.MaxEvents = None,
    scheduler: common.Scheduler = None,
) -> None:
    """Write one HTML page with the network, its figures and its plots.

    Example: `tq report tandem.tq -o report.html`
    """
    from tqdsl.api import solve
    from tqdsl.output.html.report import page

    forms.check_suffix(output, ["html"])
    loaded = common.load_model(model, parameters, props)
    with common.cluster(scheduler) as executor:
        result = solve(
            loaded, method, executor=executor, max_states=max_states, tolerance=tolerance,
            budget=budget, seed=seed, precision=precision, max_events=max_events, unit=unit,
        )  # fmt: skip
    common.warn(result.warnings)
    common.show(page(loaded, result), output)
