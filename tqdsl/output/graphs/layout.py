"""Where a network's nodes and edges go, in points, with y downward.

Nodes and edges come with the `size` of their box or label. A node gets a `centre`, and an edge a
cubic Bézier `spline` and perhaps a `label_centre`. Graphviz is told sizes and never text, so it
needs no fonts. Where it would be slow, or cannot be loaded, nodes stand on a grid, joined by arcs.
"""

from __future__ import annotations

import math
from typing import Any

import networkx as nx
import numpy as np

try:
    from pygraphviz import AGraph
except ImportError:
    # The Linux wheel links to GLib and X11, which a minimal container lacks.
    AGraph = None


_PAGE_WIDTH, _WIDEST_UNFOLDED = 780, 900
_COLUMN_GAP, _ROW_GAP = 36, 26
# Graphviz's time grows steeply with the edges of a band or of a whole picture, with the layers
# that they cross, and with the nodes that they must avoid.
_MOST_BAND_EDGES, _MOST_ROUTED_EDGES, _MOST_LAYERS, _MOST_OBSTACLES = 300, 150, 20, 80
_EDGE_ATTRIBUTES = {"spline": "pos", "label_centre": "lp"}


def lay_out_network(graph: nx.DiGraph) -> None:
    """Fold the flow into bands of a page's width, which run right and left in turn.

    Graphviz cannot fold a graph, so `dot` (Sugiyama's layered method) lays out each band alone.
    """
    layers, pitch = _layers(graph), _pitch(graph)
    bands = math.ceil(len(layers) / max(3, _PAGE_WIDTH // pitch[0]))
    if _width(graph, layers) <= _WIDEST_UNFOLDED:
        bands = 1
    across, turn, top = math.ceil(len(layers) / bands), 0.0, 0.0
    for number, first in enumerate(range(0, len(layers), across)):
        band = layers[first : first + across]
        points = _lay_out_band(graph, band, pitch)
        first_x, last_x = (graph.nodes[band[end][0]]["centre"][0] for end in (0, -1))
        heights, direction = np.vstack(points)[:, 1], (-1) ** number
        shift = (turn - direction * first_x, top - heights.min())
        for point in points:
            point[:] = point * (direction, 1) + shift
        turn, top = turn + direction * (last_x - first_x), top + np.ptp(heights) + pitch[1] + 10
    _route_remaining_edges(graph)


def _pitch(graph: nx.DiGraph) -> Any:
    """The distances between columns and between rows that leave room for any node and label."""
    label = max((size[0] for *_, size in graph.edges(data="size")), default=0)
    box = np.max([size for _, size in graph.nodes(data="size")], axis=0)
    return np.add(box, (_COLUMN_GAP + label, _ROW_GAP))


def _width(graph: nx.DiGraph, layers: list[list[str]]) -> float:
    """About how wide the layers are side by side, each with the labels of its edges."""
    return sum(
        max(graph.nodes[name]["size"][0] for name in layer)
        + max((size[0] for *_, size in graph.edges(layer, data="size")), default=0)
        + _COLUMN_GAP
        for layer in layers
    )


def _layers(graph: nx.DiGraph) -> list[list[str]]:
    """Longest-path layering, without the back edges of a depth-first search."""
    finished = {node: rank for rank, node in enumerate(nx.dfs_postorder_nodes(graph))}
    forward = nx.subgraph_view(graph, filter_edge=lambda u, v: finished[u] > finished[v])
    return list(nx.topological_generations(forward))


def _lay_out_band(graph: nx.DiGraph, layers: list[list[str]], pitch: Any) -> list[Any]:
    """Lay out `layers` from left to right, and give the arrays that hold their coordinates."""
    nodes = {name: graph.nodes[name] for layer in layers for name in layer}
    edges = {(u, v): edge for u, v, edge in graph.edges(nodes, data=True) if v in nodes}
    for x, layer in enumerate(layers):
        for y, name in enumerate(layer):
            nodes[name]["centre"] = pitch * (x, y - len(layer) / 2)
    if AGraph and len(edges) <= _MOST_BAND_EDGES:
        _run_graphviz("dot", graph, layers, list(edges))
    parts = (*nodes.values(), *edges.values())
    return [part[key] for part in parts for key in ("centre", *_EDGE_ATTRIBUTES) if key in part]


def _route_remaining_edges(graph: nx.DiGraph) -> None:
    edges = [(u, v) for u, v, edge in graph.edges(data=True) if "spline" not in edge]
    if AGraph and 0 < len(edges) <= _MOST_ROUTED_EDGES and len(graph) <= _MOST_OBSTACLES:
        _run_graphviz("nop", graph, [list(graph)], edges)
    for u, v in edges:
        spline = graph.edges[u, v].setdefault("spline", _arc(graph.nodes[u], graph.nodes[v]))
        if u != v and graph.has_edge(v, u):
            # Opposite edges are given the same route, so each keeps to its left.
            left = _left_of(spline[-1] - spline[0])
            spline += 4 * left
            spline[1:-1] += 6 * left


def _arc(origin: dict[str, Any], target: dict[str, Any]) -> Any:
    """A spline from border to border. A long one bends, since a line would run along its row."""
    start, end = origin["centre"], target["centre"]
    if origin is target:
        return start - (0, origin["size"][1] / 2) + [(-8, 0), (-16, -20), (16, -20), (8, 0)]
    way = end - start
    is_long = any(abs(way) > 2 * origin["size"] + (_COLUMN_GAP, 2 * _ROW_GAP))
    bulge = is_long * (-45 if all(way > 0) else 45) * _left_of(way)
    start, end = (
        node["centre"] + outward / max(2 * abs(outward) / node["size"])
        for node, outward in ((origin, bulge + way / 3), (target, bulge - way / 3))
    )
    return np.linspace(start, end, 4) + np.outer((0, 1, 1, 0), bulge)


def _left_of(way: Any) -> Any:
    return way[::-1] * (1, -1) / np.hypot(*way)


def _run_graphviz(
    program: str, graph: nx.DiGraph, layers: list[list[str]], edges: list[tuple[str, str]]
) -> None:
    """Lay out a part of `graph` with "dot", or with "nop", which only routes edges round nodes."""
    drawing = AGraph(directed=True, strict=False, rankdir="LR", splines=True, notranslate=True)
    drawing.graph_attr.update(nodesep=_ROW_GAP / 72, ranksep=_COLUMN_GAP / 72, esep="+9", sep="+11")
    drawing.node_attr.update(shape="box", fixedsize=True, label="")
    rank = {name: number for number, layer in enumerate(layers) for name in layer}
    ids = {name: number for number, name in enumerate(rank)}
    for name in ids:
        (width, height), (x, y) = graph.nodes[name]["size"], graph.nodes[name].get("centre", (0, 0))
        drawing.add_node(ids[name], width=width / 72, height=height / 72, pos=f"{x},{-y}")
    for key, (u, v) in enumerate(edges):
        # An empty table keeps room for the label. Weight keeps the main flow straight.
        width, height = map(math.ceil, graph.edges[u, v]["size"])
        room = f'<<TABLE><TR><TD WIDTH="{width}" HEIGHT="{height}"></TD></TR></TABLE>>'
        label, weight = room * bool(width and program == "dot"), 9 if rank[v] == rank[u] + 1 else 1
        # Every edge is given pointing forward, so that dot keeps to the layers.
        drawing.add_edge(*sorted((ids[u], ids[v])), key, dir="none", label=label, weight=weight)
    drawing.layout(program)
    for name in ids:
        (graph.nodes[name]["centre"],) = _points(drawing.get_node(ids[name]).attr["pos"])
    for key, (u, v) in enumerate(edges):
        found = drawing.get_edge(*sorted((ids[u], ids[v])), key).attr
        order = -1 if ids[u] > ids[v] else 1
        for ours, theirs in _EDGE_ATTRIBUTES.items():
            if found[theirs]:
                graph.edges[u, v][ours] = _points(found[theirs])[::order]


def _points(text: str) -> Any:
    return np.array([point.split(",") for point in text.split()], dtype=float) * (1, -1)
