"""Where the states, arrows and rates of a state diagram go, in the terms of `layout`.

Opposite arrows bend to their left, and an arrow bends further to pass the states in its way. Each
label takes the free place beside its arrow that is nearest to the middle.
"""

from __future__ import annotations

from typing import Any

import networkx as nx
import numpy as np

from tqdsl.output.graphs.state_grid import edge_ends, places_of

_COLUMN_GAP, _ROW_GAP = 30, 44
_SAMPLES = np.linspace(0, 1, 65)
_CLEARANCE = 5
# How far the middle of an arrow may stand from the straight line, in points.
_BEND = 9
_DETOURS = (14, 22, 30, 40, 52, 66, 84, 110)
_ALONG = (0.5, 0.4, 0.6, 0.3, 0.7, 0.2, 0.8)


def lay_out_states(graph: nx.DiGraph) -> None:
    """A node of the kind "more" stands for the states past the picture, and gets a `direction`."""
    nodes, edges, places = list(graph.nodes.values()), edge_ends(graph), places_of(graph)
    label = max((size[0] for *_, size in graph.edges(data="size")), default=0)
    sizes = np.array([node["size"] for node in nodes], float)
    crowded = bool(np.ptp(places[:, 1])) * min(label, 36)
    pitch = sizes.max(axis=0) + np.array(
        (_COLUMN_GAP + label + crowded / 2, _ROW_GAP + crowded / 3)
    )
    centres = places * pitch
    last = places[[node["kind"] != "more" for node in nodes]].max(axis=0)
    for node, centre, place in zip(nodes, centres, places, strict=True):
        node["centre"] = centre
        if node["kind"] == "more":
            node["direction"] = (
                int(place[0] > last[0] or place[1] <= last[1]),
                int(place[1] > last[1]),
            )
    curves = [
        _route(centres, sizes, ends[0], ends[1], graph.has_edge(v, u))
        for ends, (u, v) in zip(edges, graph.edges, strict=True)
    ]
    for edge, curve in zip(graph.edges.values(), curves, strict=True):
        # A quadratic curve as a cubic one.
        edge["spline"] = np.array([[3, 0, 0], [1, 2, 0], [0, 2, 1], [0, 0, 3]]) @ curve / 3
    _place_labels(list(graph.edges.values()), curves, np.hstack([centres, sizes / 2]))


def _points(curve: Any, times: Any) -> Any:
    return np.column_stack([(1 - times) ** 2, 2 * times * (1 - times), times**2]) @ curve


def _left_of(way: Any) -> Any:
    return way[::-1] * (1, -1) / np.hypot(*way)


def _distances(points: Any, centres: Any, sizes: Any) -> Any:
    """From each point to the border of each state, which is a box with round ends."""
    offsets = np.abs(points[:, None] - centres)
    offsets[..., 0] = np.maximum(0, offsets[..., 0] - (sizes[:, 0] - sizes[:, 1]) / 2)
    return np.hypot(offsets[..., 0], offsets[..., 1]) - sizes[:, 1] / 2


def _route(centres: Any, sizes: Any, origin: int, target: int, has_opposite: bool) -> Any:
    """The control points of a quadratic curve from border to border."""
    start, end = centres[origin], centres[target]
    reach = np.abs(end - start) / 2 + sizes.max(axis=0) + _DETOURS[-1]
    near = (np.abs(centres - (start + end) / 2) < reach).all(axis=1)
    near[[origin, target]] = False

    def bent(by: float) -> Any:
        return np.array([start, (start + end) / 2 + 2 * by * _left_of(end - start), end])

    def obstacles(curve: Any) -> int:
        gaps = _distances(_points(curve, _SAMPLES), centres[near], sizes[near])
        return int((gaps < _CLEARANCE).any(axis=0).sum())

    curve = bent(_BEND * has_opposite)
    if obstacles(curve):
        # A longer arrow goes round the shorter ones.
        least = min(np.hypot(*(end - start)) / 4.5, _DETOURS[-1])
        sides = (1,) if has_opposite else (1, -1)
        bends = [max(least, bend) * side for bend in _DETOURS for side in sides]
        curve = min([*map(bent, bends), curve], key=obstacles)
    ends = [origin, target]
    times = np.linspace(0, 1, 400)
    outside = times[
        (_distances(_points(curve, times), centres[ends], sizes[ends]) > 0.5).all(axis=1)
    ]
    first, last = outside[0], outside[-1]
    middle = np.array([(1 - first) * (1 - last), first + last - 2 * first * last, first * last])
    return np.array(
        [_points(curve, outside[:1])[0], middle @ curve, _points(curve, outside[-1:])[0]]
    )


def _place_labels(edges: list[dict[str, Any]], curves: list[Any], boxes: Any) -> None:
    """`boxes` has the centre and the half sizes of each thing that a label must not cover."""
    lines = np.array([_points(curve, _SAMPLES) for curve in curves])
    for number, (edge, curve) in enumerate(zip(edges, curves, strict=True)):
        if not edge["label"]:
            continue
        half, (places, costs) = np.array(edge["size"]) / 2 + 1, _label_places(edge, curve)
        others = np.delete(lines, number, axis=0).reshape(-1, 2)
        others = others[
            (np.abs(others - curve[1]) < np.ptp(curve, axis=0) + 2 * half + 20).all(axis=1)
        ]
        gaps = (np.abs(places[:, None] - others) - half).max(axis=2)
        covered = (np.abs(places[:, None] - boxes[:, :2]) < half + boxes[:, 2:]).all(axis=2)
        # A label that is as near to another arrow as to its own could be read as that one's.
        costs += 20 * covered.sum(axis=1) + 5 * (gaps < 0).any(axis=1) + (gaps < 4).any(axis=1)
        edge["label_centre"] = places[[np.argmin(costs)]]
        boxes = np.vstack([boxes, [*edge["label_centre"][0], *half]])


def _label_places(edge: dict[str, Any], curve: Any) -> tuple[Any, Any]:
    """Centres beside the arrow, and how much less each is liked than the outside of its middle."""
    half, places, costs = np.array(edge["size"]) / 2, [], []
    bulge = float((2 * curve[1] - curve[0] - curve[2]) @ _left_of(curve[2] - curve[0]))
    for rank, time in enumerate(_ALONG):
        left = _left_of((1 - time) * (curve[1] - curve[0]) + time * (curve[2] - curve[1]))
        # Beside a straight arrow, a label stands above it or to its right.
        outward = np.sign(bulge) if abs(bulge) > 1 else 1 if left @ (0.5, -1) > 0 else -1
        for side in (outward, -outward):
            away = side * left * (np.abs(left) @ half + 2.5)
            places.append(_points(curve, np.array([time]))[0] + away)
            costs.append(0.15 * rank + (side != outward) * (0.7 if abs(bulge) > 1 else 0.1))
    return np.array(places), np.array(costs)
