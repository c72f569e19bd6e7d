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
        str,
        Argument(
            metavar="FIGURE",
            help="Such as A.jobs, a measure, 'p(1, 0)' or 'transform(A.wait, s)'.",
        ),
    ] = "throughput",
    parameters: common.Parameters = None,
    props: common.Props = None,
    symbolic: common.Symbolic = None,
    latex: common.Latex = False,
    fragment: common.Fragment = False,
    json: common.Json = False,
    output: common.Output = None,
    budget: Annotated[float, Option(metavar="SECONDS", help="The time limit.")] = BUDGET,
    max_states: common.StateLimit = MAX_STATES_SOLVED,
    max_terms: Annotated[int, common.count_option("The longest formula.")] = MAX_TERMS,
) -> None:
    """Give a figure in closed form, in the parameters that -p does not fix.

    An unlimited buffer gets its stability condition, and --symbolic keeps a size as a symbol.

    Example: `tq formula tandem.tq throughput -p mu=1`
    """
    from tqdsl.output.latex.documents import as_fragment
    from tqdsl.output.latex.formulas import formula_latex
    from tqdsl.output.text.formulas import formula_json, formula_text
    from tqdsl.solvers.formulas.routes import checked_formula

    form = forms.chosen_form(output, json=json, latex=latex or fragment)
    loaded, fixed = load_symbolic(model, parameters, props), common.assignments(parameters)
    found = checked_formula(
        loaded,
        figure,
        fixed,
        symbolic or (),
        budget=budget,
        max_states=max_states,
        max_terms=max_terms,
    )
    common.warn(found.warnings)
    if form == "json":
        common.show_json(formula_json(found), output)
        return
    text = (formula_latex if form == "latex" else formula_text)(found)
    common.show(as_fragment(text) if fragment else text, output, for_people=form == "text")
    if not (found.symbols or fixed):
        notice(
            "no parameter is free, so the formula is a number. Give a rate a name to keep it as "
            "a symbol: 'param mu = 1', and then 'rate mu'."
        )
