"""`tq bounds`."""

from __future__ import annotations

from tqdsl.cli import common, forms


def command(
    model: common.ModelPath,
    parameters: common.Parameters = None,
    props: common.Props = None,
    unit: common.Unit = None,
    json: common.Json = False,
    csv: common.Csv = False,
    output: common.Output = None,
) -> None:
    """Give proved lower and upper bounds on the throughput, without solving the model.

    Example: `tq bounds tandem.tq -p mu=2`
    """
    from tqdsl.output.text.bounds import bounds_table
    from tqdsl.solvers.bounds.throughput import bounds

    form = forms.chosen_form(output, json=json, csv=csv)
    found = bounds(common.load_model(model, parameters, props), unit=unit)
    forms.show_result(found, form, output, bounds_table)
