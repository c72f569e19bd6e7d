"""A network or a state graph, drawn by matplotlib, which brings its own fonts."""

from __future__ import annotations

import textwrap
from functools import cache
from typing import Any

import networkx as nx
import numpy as np
from matplotlib.axes import Axes
from matplotlib.bezier import BezierSegment
from matplotlib.figure import Figure
from matplotlib.patches import FancyArrowPatch, FancyBboxPatch, Rectangle
from matplotlib.path import Path

from tqdsl.errors import LimitError
from tqdsl.output.graphs.layout import lay_out_network
from tqdsl.output.graphs.state_layout import lay_out_states
from tqdsl.output.plots.canvas import COLOURS, INK, MUTED, own_settings, text_width

MOST_NODES = 300
_MOST_EDGES = 1500
# The dots that stand for further states, by the direction in which they go on.
DOTS = ((1, 0), (0, 1), (1, 1))
_MOST_LABELLED_EDGES = 120
# Lengths and font sizes are in points.
_LARGE, _SMALL, _LINE, _MARGIN = 9, 7.5, 9.5, 11
_SYMBOL, _SUBSCRIPT, _STATE = 10, 7, 24
_NOTE_COLUMNS, _CAPTION_COLUMNS, _HALO = 38, 120, 3
_CENTRED: dict[str, Any] = {"ha": "center", "va": "center"}
_FILLS = {"source": "#E8F4EE", "station": "#E6F0F7", "state": "#E6F0F7", "exit": "#FFFFFF"}
_FILLS |= {"fork": "#FFFFFF", "queue": "#FBF6E2", "sink": "#F0F0F0", "resource": "#F1E9F7"}
_HIGHLIGHT = "#FBE3D2"
_LIMITED: dict[str, Any] = {"fill": False, "color": MUTED, "linestyle": "--", "linewidth": 0.7}
_BLOCKING = {
    "after_service": COLOURS[0],
    "before_service": COLOURS[2],
    "repeat": COLOURS[4],
    "loss": COLOURS[3],
}


@own_settings()
def diagram(graph: nx.MultiDiGraph, bottleneck: str | None = None) -> Figure:
    """Draw a graph of `graph_export`. Raises LimitError for one too large to read."""
    drawn = laid_out(graph)
    figure = Figure(facecolor="white")
    axes = figure.add_axes((0, 0, 1, 1))
    for name, node in drawn.nodes.items():
        if node["kind"] == "more":
            _draw_dots(axes, node)
        else:
            _draw_node(axes, node, name == bottleneck)
    for edge in drawn.edges.values():
        _draw_edge(axes, edge)
    _frame(figure, axes, _legend(graph, bottleneck), graph.graph.get("caption", ""))
    return figure


@own_settings()
def laid_out(graph: nx.MultiDiGraph) -> nx.DiGraph:
    """One arrow for each pair of nodes, with the places that `layout` describes."""
    if len(graph) > MOST_NODES or graph.number_of_edges() > _MOST_EDGES:
        raise LimitError(
            f"a picture holds at most {MOST_NODES} nodes and {_MOST_EDGES:,} edges, not "
            f"{len(graph):,} and {graph.number_of_edges():,}. Use --to dot or --to graphml."
        )
    drawn = _merge_parallel_edges(graph)
    _measure(drawn)
    (lay_out_states if "legend" in graph.graph else lay_out_network)(drawn)
    return drawn


def _merge_parallel_edges(graph: nx.MultiDiGraph) -> nx.DiGraph:
    """Between states, the one arrow shows the total rate."""
    merged = nx.DiGraph(graph)
    for (origin, target), arrow in merged.edges.items():
        edges = list(graph[origin][target].values())
        arrow.update(edges[0])
        if "expression" in arrow:
            arrow["expression"] = [edge["expression"] for edge in edges]
        elif "rate" in arrow:
            arrow["label"] = f"{sum(edge['rate'] for edge in edges):.3g}"
    if "symbols" in graph.graph:
        _label_with_symbols(merged)
    if merged.number_of_edges() > _MOST_LABELLED_EDGES and "symbols" not in graph.graph:
        nx.set_edge_attributes(merged, "", "label")
    return merged


def _label_with_symbols(graph: nx.DiGraph) -> None:
    # A picture of numbers does without SymPy.
    from tqdsl.output.graphs.rate_labels import UnicodeNotation, runs
    from tqdsl.symbolic.conversion import tidy_sum

    notation = UnicodeNotation(graph.graph["symbols"])
    for edge in graph.edges.values():
        edge["expression"] = tidy_sum(edge["expression"])
        edge["label"] = notation.expression(edge["expression"])
        edge["runs"] = [(text, _SUBSCRIPT if low else _SYMBOL) for text, low in runs(edge["label"])]


def _measure(graph: nx.DiGraph) -> None:
    """Give each edge the `size` of its label, and the nodes of a kind a width that fits all."""
    widths: dict[str, float] = {}
    for node in graph.nodes.values():
        lines = node["note"].splitlines()
        note = node["note"] = [row for line in lines for row in textwrap.wrap(line, _NOTE_COLUMNS)]
        name = text_width(node["label"], _LARGE, bold=bool(note))
        width = max([name, *(text_width(row, _SMALL) for row in note)]) + 14
        size = (width, 27 + _LINE * len(note) if note else 21)
        if node["kind"] in ("state", "more"):
            size = (_STATE if name < _STATE - 6 else name + 12, _STATE)
        node["size"] = np.array(size, dtype=float)
        widths[node["kind"]] = max(widths.get(node["kind"], 0), size[0])
    for node in graph.nodes.values():
        node["size"][0] = widths[node["kind"]]
    for edge in graph.edges.values():
        parts = edge.get("runs", [(edge["label"], _SMALL)])
        edge["size"] = (sum(_width(*part) for part in parts), max(size for _, size in parts))


def _draw_dots(axes: Axes, node: dict[str, Any]) -> None:
    dots = node["centre"] + np.outer((-5, 0, 5), node["direction"])
    axes.plot(*dots.T, linestyle="", marker="o", markersize=1.2, color=INK)
    axes.update_datalim([node["centre"] - node["size"] / 2, node["centre"] + node["size"] / 2])


def _draw_node(axes: Axes, node: dict[str, Any], is_bottleneck: bool) -> None:
    marked, note, (x, y) = is_bottleneck or node.get("deadlock"), node["note"], node["centre"]
    corner, (width, height) = node["centre"] - node["size"] / 2, node["size"]
    rounding = 4 if node["kind"] in ("station", "queue") else 10
    rounded = f"round,pad=0,rounding_size={rounding}"
    outline: Any = _stadium if node["kind"] == "state" else rounded
    box = FancyBboxPatch(
        corner,
        width,
        height,
        boxstyle=outline,
        facecolor=_HIGHLIGHT if marked else _FILLS[node["kind"]],
        edgecolor="none" if node["kind"] == "exit" else COLOURS[3] if marked else MUTED,
        linewidth=2 if node.get("start") or is_bottleneck else 0.9,
        zorder=2,
    )
    axes.add_artist(box)
    axes.update_datalim([corner, corner + node["size"]])
    if node.get("limited"):
        halo = Rectangle(corner - _HALO, width + 2 * _HALO, height + 2 * _HALO, **_LIMITED)
        axes.add_artist(halo)
    top, weight = y - _LINE * len(note) / 2, "bold" if note else "normal"
    axes.text(x, top, node["label"], size=_LARGE, weight=weight, color=INK, **_CENTRED)
    axes.text(x, y + 7, "\n".join(note), size=_SMALL, color=MUTED, **_CENTRED)


def _stadium(left: float, top: float, width: float, height: float, _: float) -> Path:
    """A box whose ends are half circles."""
    radius, arc = height / 2, Path.arc(-90, 90)
    end = np.asarray(arc.vertices) * radius + (width / 2 - radius, 0)
    points = np.vstack([end, -end, end[:1]]) + np.array((left + width / 2, top + radius))
    curves = [Path.CURVE4] * (len(end) - 1)
    return Path(points, [Path.MOVETO, *curves, Path.LINETO, *curves, Path.CLOSEPOLY])


def _draw_edge(axes: Axes, edge: dict[str, Any]) -> None:
    spline = edge["spline"]
    arrow = FancyArrowPatch(
        path=Path(spline, [Path.MOVETO, *[Path.CURVE4] * (len(spline) - 1)]),
        arrowstyle="<|-|>" if edge.get("visits") else "-|>",
        color=_BLOCKING.get(edge.get("blocking", ""), MUTED),
        mutation_scale=10,
        shrinkA=0,
        shrinkB=0,
        linewidth=1.1,
        linestyle=":" if edge.get("uses") else "-",
    )
    axes.add_artist(arrow)
    curves = (BezierSegment(spline[k : k + 4]) for k in range(0, len(spline) - 1, 3))
    points = np.vstack([curve(np.linspace(0, 1, 17)) for curve in curves])
    # A label stands short of the middle, where it would meet that of an opposite or crossing edge.
    ((x, y),) = edge.get("label_centre", [points[int(0.42 * len(points))]])
    half = edge["size"][0] / 2
    axes.update_datalim([*points, (x - half, y), (x + half, y)])
    if "runs" in edge:
        _draw_runs(axes, edge["runs"], x - half, y)
    elif edge["label"]:
        backing = {"facecolor": "white", "edgecolor": "none", "pad": 0.6}
        axes.text(x, y, edge["label"], size=_SMALL, color=INK, bbox=backing, **_CENTRED)


def _draw_runs(axes: Axes, runs: list[tuple[str, float]], left: float, middle: float) -> None:
    """A label whose smaller parts are subscripts."""
    for text, size in runs:
        baseline = middle + (3 if size == _SYMBOL else 5)
        axes.text(left, baseline, text, size=size, color=INK, va="baseline")
        left += _width(text, size)


@cache
def _width(text: str, size: float) -> float:
    """The advance of a text, which unlike its ink includes the spaces at its ends."""
    return text_width(f"|{text}|", size) - text_width("||", size)


def _legend(graph: nx.MultiDiGraph, bottleneck: str | None) -> list[tuple[str, str]]:
    """Phrases, each with its colour, that explain the picture."""
    if "legend" in graph.graph:
        deadlocks = any(node["deadlock"] for _, node in graph.nodes(data=True))
        legend = [(f"states {graph.graph['legend']}; the start is outlined", INK)]
        return legend + [("deadlock", COLOURS[3])] * deadlocks
    used = {rule for *_, rule in graph.edges(data="blocking")}
    legend = [(f"→ {rule}", colour) for rule, colour in _BLOCKING.items() if rule in used]
    legend += [("↔ visits", MUTED)] * any(visits for *_, visits in graph.edges(data="visits"))
    legend += [("dashed: within a limit", MUTED)] * any(dict(graph.nodes(data="limited")).values())
    return legend + [("□ bottleneck", COLOURS[3])] * bool(bottleneck)


def _frame(figure: Figure, axes: Axes, legend: list[tuple[str, str]], caption: str) -> None:
    """Write caption and legend below the drawing, and size the figure so that a unit is a point."""
    left, top, right, bottom = axes.dataLim.padded(_MARGIN).extents
    for line in caption.splitlines():
        for row in textwrap.wrap(line, _CAPTION_COLUMNS, subsequent_indent="    "):
            axes.text(left + _MARGIN, bottom + 4, row, size=8, color=INK)
            right, bottom = max(right, left + text_width(row, 8) + 3 * _MARGIN), bottom + 12
    x, bottom = left + _MARGIN, bottom + 18 * bool(legend)
    for words, colour in legend:
        axes.text(x, bottom - 7, words, size=8, color=colour)
        x += text_width(words, 8) + 14
    right = max(right, x)
    figure.set_size_inches((right - left) / 72, (bottom - top) / 72)
    axes.set(xlim=(left, right), ylim=(bottom, top))
    axes.set_axis_off()
