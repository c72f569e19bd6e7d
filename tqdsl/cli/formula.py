"""`tq formula`."""

from __future__ import annotations

from typing import Annotated

from typer import Argument, Option

from tqdsl._progress import notice
from tqdsl.cli import common, forms
from tqdsl.cli.symbolic_model import load_symbolic
from tqdsl.symbolic.limits import BUDGET, MAX_STATES_SOLVED, MAX_TERMS


def command(
    model: common.ModelPath,
    figure: Annotated[
        str, Argument(metavar="FIGURE", help="Such as A.jobs, a measure, or 'p(1, 0)'.")
    ] = "throughput",
    parameters: common.Parameters = None,
    props: common.Props = None,
    latex: common.Latex = False,
    json: common.Json = False,
    output: common.Output = None,
    budget: Annotated[float, Option(metavar="SECONDS", help="The time limit.")] = BUDGET,
    max_states: common.StateLimit = MAX_STATES_SOLVED,
    max_terms: Annotated[int, common.count_option("The longest formula.")] = MAX_TERMS,
) -> None:
    """Give a figure as a rational function of the parameters that -p does not fix.

    Example: `tq formula tandem.tq throughput -p mu=1`
    """
    from tqdsl.output.latex.equations import formula_latex
    from tqdsl.output.text.formulas import formula_json, formula_text
    from tqdsl.symbolic.closed_form import closed_form

    form = forms.chosen_form(output, json=json, latex=latex)
    loaded, fixed = load_symbolic(model, parameters, props), common.assignments(parameters)
    found = closed_form(
        loaded, figure, fixed, budget=budget, max_states=max_states, max_terms=max_terms
    )
    common.warn(found.warnings)
    if form == "json":
        common.show_json(formula_json(found), output)
        return
    write = formula_latex if form == "latex" else formula_text
    common.show(write(found), output, for_people=form == "text")
    if not (found.symbols or fixed):
        notice(
            "no parameter is free, so the formula is a number. Give a rate a name to keep it as "
            "a symbol: 'param mu = 1', and then 'rate mu'."
        )
