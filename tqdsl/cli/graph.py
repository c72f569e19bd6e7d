"""`tq graph`."""

from __future__ import annotations

from typing import TYPE_CHECKING, Annotated

import tqdsl
from tqdsl.cli import common, forms
from tqdsl.cli.signatures import Option
from tqdsl.cli.symbolic_model import fixed_values, load_symbolic
from tqdsl.errors import LimitError, UsageError

if TYPE_CHECKING:
    import networkx as nx

    from tqdsl.model.description import Model

_FORMS = ("dot", "graphml", "svg", "png", "tikz")
_MOST_STATES = 100_000


def command(
    model: common.ModelPath,
    parameters: common.Parameters = None,
    props: common.Props = None,
    states: Annotated[bool, Option("--states", help="The state graph, not the network.")] = False,
    symbolic: Annotated[
        bool,
        Option(
            "--symbolic", help="The state graph, with the rates that -p does not fix as symbols."
        ),
    ] = False,
    to: Annotated[str | None, common.format_option(_FORMS)] = None,
    fragment: common.Fragment = False,
    output: common.Output = None,
    max_states: common.StateLimit = _MOST_STATES,
) -> None:
    """Draw the network or its state graph, or write it for another program.

    Example: `tq graph tandem.tq --states --symbolic -o states.svg`
    """
    from tqdsl.model.resolve import resolve
    from tqdsl.output.graphs.graph_export import network_graph, to_dot, to_graphml

    to = to or ("tikz" if fragment else None)
    form = forms.named_form(to, output, _FORMS) if to or output else "dot"
    if fragment and form != "tikz":
        raise UsageError("--fragment is for LaTeX. Leave it out, or use --to tikz.")
    loaded = (load_symbolic if symbolic else common.load_model)(model, parameters, props)
    if symbolic:
        from tqdsl.output.graphs.state_diagram import symbolic_state_graph

        graph = symbolic_state_graph(loaded, fixed_values(loaded, parameters), max_states)
    elif states or not resolve(loaded).stations:
        graph = _numeric_state_graph(loaded, max_states)
    else:
        graph = network_graph(resolve(loaded))
    if form in ("dot", "graphml"):
        common.show((to_dot if form == "dot" else to_graphml)(graph), output)
        return
    from tqdsl.output.graphs.diagram import diagram
    from tqdsl.output.graphs.tikz import to_tikz
    from tqdsl.output.plots.canvas import figure_svg, save_figure

    if form == "tikz":
        common.show(to_tikz(graph, fragment), output)
    elif form == "svg":
        common.show(figure_svg(diagram(graph)), output)
    elif output is None or output.suffix.lower() != ".png":
        raise UsageError("a PNG needs a file whose name ends in .png. Name one with -o.")
    else:
        save_figure(diagram(graph), output)


def _numeric_state_graph(model: Model, max_states: int) -> nx.MultiDiGraph:
    from tqdsl.model.resolve import resolve
    from tqdsl.output.graphs.graph_export import state_graph

    try:
        return state_graph(tqdsl.build_chain(model, max_states=max_states))
    except LimitError:
        from tqdsl.output.graphs.state_diagram import symbolic_state_graph
        from tqdsl.symbolic.indexed.derivation import may_be_endless

        if not may_be_endless(model):
            raise
        return symbolic_state_graph(model, resolve(model).parameters, max_states)
