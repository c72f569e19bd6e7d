"""`tqdsl.state_diagram`: a chain's states and transitions, with the rates as symbols."""

from __future__ import annotations

import os
from collections import defaultdict
from collections.abc import Collection
from pathlib import Path
from typing import TYPE_CHECKING

import networkx as nx

from tqdsl._files import replacing
from tqdsl.errors import UsageError
from tqdsl.model.description import Model
from tqdsl.output.graphs.graph_export import to_dot
from tqdsl.output.graphs.rate_labels import UnicodeNotation, unmarked
from tqdsl.output.text.notation import SympyNotation
from tqdsl.symbolic.conversion import tidy_sum
from tqdsl.symbolic.formula import Value, split_keywords
from tqdsl.symbolic.indexed.excerpt import Excerpt, excerpt

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class StateDiagram:
    """The state diagram of a chain, as `state_diagram` returns it. A notebook shows the picture.

    Attributes
    ----------
    graph : networkx.MultiDiGraph
        The states that are drawn, with an edge for each rule. An edge has its `rule`, and its rate
        as the SymPy `expression`. A node of the `kind` "more" stands for states past the picture.

    Examples
    --------
    >>> import tqdsl
    >>> diagram = tqdsl.state_diagram(tqdsl.load("models/tandem.tq"))
    >>> diagram.graph.edges["(0, 0)", "(1, 0)", 0]["expression"]
    lam
    """

    def __init__(self, graph: nx.MultiDiGraph) -> None:
        self.graph = graph

    def figure(self) -> Figure:
        """Draw the diagram.

        Returns
        -------
        matplotlib.figure.Figure

        Raises
        ------
        LimitError
            If there are too many states to read.

        Examples
        --------
        >>> import tqdsl
        >>> len(tqdsl.state_diagram(tqdsl.load("models/tandem.tq")).figure().axes)
        1
        """
        from tqdsl.output.graphs.diagram import diagram

        return diagram(self.graph)

    def text(self, form: str, *, fragment: bool = False) -> str:
        """Return the diagram as the text of a file.

        Parameters
        ----------
        form : {"svg", "dot", "tikz"}
        fragment : bool, default False
            For TikZ, give the picture alone, to paste into a document that loads tikz.

        Returns
        -------
        str

        Raises
        ------
        UsageError
            For any other form.

        Examples
        --------
        >>> import tqdsl
        >>> diagram = tqdsl.state_diagram(tqdsl.load("models/tandem.tq"))
        >>> "documentclass" in diagram.text("tikz", fragment=True)
        False
        """
        from tqdsl.output.graphs.tikz import to_tikz
        from tqdsl.output.plots.canvas import figure_svg

        if form not in _FORMS.values():
            raise UsageError(f"a diagram's text is 'svg', 'dot' or 'tikz', not {form!r}.")
        if form == "tikz":
            return to_tikz(self.graph, fragment)
        return to_dot(self.graph) if form == "dot" else figure_svg(self.figure())

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the diagram to a file.

        Parameters
        ----------
        path : str or path-like
            A name that ends in .svg, .png, .pdf, .dot or .tex.

        Raises
        ------
        UsageError
            For any other ending, or a place that cannot be written.

        Examples
        --------
        >>> import pathlib, tempfile, tqdsl
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "states.dot")
        ...     tqdsl.state_diagram(tqdsl.load("models/tandem.tq")).save(path)
        ...     path.read_text(encoding="utf-8")[:7]
        'digraph'
        """
        from tqdsl.output.plots.canvas import save_figure

        if (form := _FORMS.get(Path(path).suffix.lower())) is None:
            save_figure(self.figure(), path)
            return
        text = self.text(form)
        with replacing(path) as stream:
            stream.write(text.encode())

    def _repr_svg_(self) -> str:
        return self.text("svg")


_FORMS = {".svg": "svg", ".dot": "dot", ".gv": "dot", ".tex": "tikz"}


def state_diagram(
    model: Model, /, *, max_states: int | None = None, **fixed: Value
) -> StateDiagram:
    """Return the state diagram of a model's chain, with the parameters as symbols.

    States stand on the grid of their variables. An endless chain is drawn until it repeats itself,
    and goes on in dots.

    Parameters
    ----------
    model : Model
    max_states : int, optional
        The most states that the chain may have; 200,000 by default. A picture holds 300.
    **fixed : number, str or list
        Values for parameters. All others stay symbols, unless they shape the state space.

    Returns
    -------
    StateDiagram

    Raises
    ------
    LimitError
        If the chain has more than `max_states` states.
    NotApplicableError
        If the model is no Markov chain, or an endless one that does not repeat itself.
    ModelError
        If the model is wrong, or a rule fails in a reachable state.
    UsageError
        If a keyword names no parameter, or its value is not valid.

    Examples
    --------
    >>> import tqdsl
    >>> model = tqdsl.parse('''
    ...     param lam = 1; param mu = 2
    ...     source In { rate lam }; station Q { rate mu }; route In -> Q -> exit
    ... ''')
    >>> [kind for _, kind in tqdsl.state_diagram(model).graph.nodes(data="kind")]
    ['state', 'state', 'state', 'state', 'more']
    """
    model, names, limits = split_keywords(model, fixed, {"max_states": max_states})
    return StateDiagram(symbolic_state_graph(model, names, **limits))


def symbolic_state_graph(
    model: Model, fixed: Collection[str], max_states: int | None = None
) -> nx.MultiDiGraph:
    """As `graph_export.state_graph`, but an edge's `rate` is text for SymPy, from `expression`."""
    part = excerpt(model, fixed, max_states)
    listed, chain = part.listed, part.listed.chain
    legend = f"({', '.join(chain.variables)})"
    graph = nx.MultiDiGraph(legend=legend, symbols=listed.symbols, endless=part.endless)
    names = _add_states(graph, part)
    rates = defaultdict(list)
    for source, target, rule, rate, share in chain.transitions:
        if source in part.inside or target in part.inside:
            key = names[source], names[target], chain.rules.rules[rule].name
            rates[key].append(listed.converter.product(rate, share))
    source_text, label = SympyNotation(listed.symbols), UnicodeNotation(listed.symbols)
    for (origin, to, name), terms in rates.items():
        total = tidy_sum(terms)
        written = {
            "rate": source_text.expression(total),
            "label": unmarked(label.expression(total)),
        }
        graph.add_edge(origin, to, rule=name, expression=total, **written)
    return graph


def _add_states(graph: nx.MultiDiGraph, part: Excerpt) -> dict[int, str]:
    chain, names = part.listed.chain, {}
    frozen = [False] * len(chain.states) if part.endless else chain.shape.deadlocked.tolist()
    for number in sorted(part.inside | part.beyond):
        state, is_inside = chain.state(number), number in part.inside
        values = ", ".join(map(str, state))
        names[number] = f"({values})"
        graph.add_node(
            names[number],
            kind="state" if is_inside else "more",
            label=values.replace(" ", "") if is_inside else "⋯",
            note="",
            start=float(number in chain.initial),
            deadlock=frozen[number],
            **{f"state.{variable}": value for variable, value in state.to_dict().items()},
        )
    return names
