"""`tq equations`."""

from __future__ import annotations

from typing import Annotated

from tqdsl._progress import notice
from tqdsl.cli import common, forms
from tqdsl.cli.signatures import Option
from tqdsl.cli.symbolic_model import fixed_values, load_symbolic
from tqdsl.symbolic.limits import MAX_STATES_LISTED

_MOST_WITHOUT_ADVICE = 100


def command(
    model: common.ModelPath,
    parameters: common.Parameters = None,
    props: common.Props = None,
    symbolic: common.Symbolic = None,
    where: Annotated[
        str | None, Option(metavar="CONDITION", help="Only the states in which this holds.")
    ] = None,
    group: Annotated[
        bool, Option("--group", help="One indexed equation for states of the same shape.")
    ] = False,
    labels: Annotated[bool, Option("--labels", help="Name the rule of each term.")] = False,
    latex: common.Latex = False,
    fragment: common.Fragment = False,
    json: common.Json = False,
    output: common.Output = None,
    max_states: common.StateLimit = MAX_STATES_LISTED,
) -> None:
    """Print the balance equations, in the parameters that -p does not fix.

    An endless chain, and one with --symbolic sizes, gets indexed equations with their ranges.

    Example: `tq equations tandem.tq --where "Cut.jobs == 2" --labels`
    """
    from tqdsl.output.latex.equations import equations_fragment, equations_latex
    from tqdsl.output.text.equations import equations_json, equations_text
    from tqdsl.symbolic.balance import balance_system

    form = forms.chosen_form(output, json=json, latex=latex or fragment)
    loaded = load_symbolic(model, parameters, props)
    fixed = fixed_values(loaded, parameters)
    system = balance_system(
        loaded, fixed, symbolic or (), where=where, group=group, max_states=max_states
    )
    common.warn(system.warnings)
    if form == "json":
        common.show_json(equations_json(system), output)
        return
    if form == "latex":
        common.show((equations_fragment if fragment else equations_latex)(system, labels), output)
    else:
        common.show(equations_text(system, labels), output, for_people=True)
    if not system.grouped and len(system.chosen) > _MOST_WITHOUT_ADVICE:
        notice("--group writes states of the same shape as one equation; --where selects some.")
