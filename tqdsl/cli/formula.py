"""`tq formula`."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from tqdsl._progress import notice
from tqdsl.cli import common, forms
from tqdsl.cli.signatures import Argument, Option
from tqdsl.cli.symbolic_model import fixed_values, load_symbolic
from tqdsl.symbolic.limits import BUDGET, MAX_STATES_SOLVED, MAX_TERMS

if TYPE_CHECKING:
    from tqdsl.symbolic.series.expansion import Expansion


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
    series: Annotated[
        str | None, Option(metavar="NAME=VALUE", help="Give the Taylor series about this value.")
    ] = None,
    order: Annotated[
        int | None, common.count_option("The series' highest power; 4 by default.")
    ] = None,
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
    loaded = load_symbolic(model, parameters, props)
    fixed = fixed_values(loaded, parameters)
    limits: dict[str, Any] = {"budget": budget, "max_states": max_states, "max_terms": max_terms}
    if series is not None or order is not None:
        from tqdsl.formulas import series_of

        expanded = series_of(loaded, figure, fixed, series, order, symbolic or (), **limits)
        _show_series(expanded, form, fragment, output)
        return
    found = checked_formula(loaded, figure, fixed, symbolic or (), **limits)
    common.warn(found.warnings)
    if form == "json":
        common.show_json(formula_json(found), output)
        return
    text = (formula_latex if form == "latex" else formula_text)(found)
    if form == "text" and loaded.unit:
        text += f"\nTimes are in {loaded.unit}, and rates per {loaded.unit}."
    common.show(as_fragment(text) if fragment else text, output, for_people=form == "text")
    if not (found.symbols or fixed):
        notice(
            "no parameter is free, so the formula is a number. Give a rate a name to keep it as "
            "a symbol: 'param mu = 1', and then 'rate mu'."
        )


def _show_series(series: Expansion, form: str, fragment: bool, output: Path | None) -> None:
    from tqdsl.output.latex.documents import as_fragment
    from tqdsl.output.latex.series import series_latex
    from tqdsl.output.text.series import series_json, series_text

    common.warn(series.warnings)
    if form == "json":
        common.show_json(series_json(series), output)
        return
    text = (series_latex if form == "latex" else series_text)(series)
    common.show(as_fragment(text) if fragment else text, output, for_people=form == "text")
