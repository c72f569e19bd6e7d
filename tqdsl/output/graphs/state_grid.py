"""A column and a row for each state, so that the chain shows as its line, grid or triangle.

The candidates are the projections on two sums or differences of variables that keep all states
apart, a variable against the rank of all the others, and the layers of a search from the start.
The one with the shortest arrows wins.
"""

from __future__ import annotations

from collections.abc import Collection, Iterator
from itertools import combinations, product
from typing import Any

import networkx as nx
import numpy as np

# Past so many independent variables, only single ones and their total are tried.
_MOST_COMBINED = 4
_FINALISTS = 12
_MOST_CROSSINGS_COUNTED = 400
# In lengths of an arrow: for a state in its way, a crossing, an empty cell, and each further
# variable in a coordinate.
_OBSTACLE, _CROSSING, _EMPTY, _MIXED = 3.0, 1.0, 0.1, 0.05


def edge_ends(graph: nx.DiGraph) -> Any:
    """The numbers of each edge's two nodes."""
    numbers = {name: number for number, name in enumerate(graph)}
    return np.array([(numbers[u], numbers[v]) for u, v in graph.edges()], int).reshape(-1, 2)


def places_of(graph: nx.DiGraph) -> Any:
    """The column and the row of each node of a state graph."""
    nodes, edges = graph.nodes.values(), edge_ends(graph)
    states = np.array(
        [[v for key, v in n.items() if key.startswith("state.")] or [0] for n in nodes]
    )
    axes = _independent(states, graph.graph.get("endless", ()))
    values = states[:, axes]
    if len(axes) < 2:
        return np.column_stack([_ranks(values), np.zeros(len(states), int)])
    pairs = np.unique(np.sort(edges, axis=1), axis=0).reshape(-1, 2)
    if len(axes) == 2:
        # The variables themselves are what a reader expects.
        best = np.column_stack([_ranks(values[:, :1]), _ranks(values[:, 1:])])
    else:
        scored = [
            (_length(places, pairs) + _MIXED * mixed * len(pairs), places)
            for places, mixed in _candidates(values, pairs)
        ]
        finalists = sorted(scored, key=lambda pair: pair[0])[:_FINALISTS]
        best = min(finalists, key=lambda pair: pair[0] + _clutter(pair[1], pairs))[1]
    columns, rows = np.ptp(best, axis=0)
    return best[:, ::-1] if rows > 1.5 * columns else best


def _independent(states: Any, endless: Collection[int]) -> list[int]:
    """The variables that are no linear function of those before them, the endless ones first."""
    moved, axes = states - states[0], list[int]()
    for axis in sorted(range(states.shape[1]), key=lambda axis: axis not in endless):
        if np.linalg.matrix_rank(moved[:, [*axes, axis]]) > len(axes):
            axes.append(axis)
    return axes


def _ranks(values: Any) -> Any:
    if not values.size:
        return np.zeros(len(values), int)
    return np.unique(values.reshape(len(values), -1), axis=0, return_inverse=True)[1].ravel()


def _candidates(values: Any, pairs: Any) -> Iterator[tuple[Any, int]]:
    """Places for the states, each with the number of variables that it mixes in."""
    count = values.shape[1]
    forms = [*np.eye(count, dtype=int), np.ones(count, int)]
    for axis, form in enumerate(forms):
        column = _ranks(values @ form)
        rest = np.delete(values, axis, axis=1) if axis < count else values
        yield np.column_stack([column, _reordered(_ranks(rest), pairs)]), 0
        yield np.column_stack([column, _stacked(column, pairs)]), 2
    depths = nx.single_source_shortest_path_length(nx.Graph([(0, 0), *pairs.tolist()]), 0)
    column = np.array([depths.get(state, 0) for state in range(len(values))])
    yield np.column_stack([column, _stacked(column, pairs)]), 2
    if count <= _MOST_COMBINED:
        signs = (form for form in product((1, 0, -1), repeat=count) if form > (0,) * count)
        forms = [np.array(form) for form in signs]
    projected = [(_ranks(values @ form), np.count_nonzero(form) - 1) for form in forms]
    for (x, first), (y, second) in combinations(projected, 2):
        if len(np.unique(x * len(values) + y)) == len(values):
            yield np.column_stack([x, y]), int(first + second)


def _reordered(rows: Any, pairs: Any) -> Any:
    """The rows in the order of the Fiedler vector, if that makes the arrows shorter."""
    count = rows.max() + 1
    weights = np.zeros((count, count))
    np.add.at(weights, tuple(rows[pairs].T), 1)
    weights += weights.T
    fiedler = np.linalg.eigh(np.diag(weights.sum(axis=1)) - weights)[1][:, min(1, count - 1)]
    fiedler *= -1 if fiedler[rows[0]] > 0 else 1
    spectral = np.argsort(np.argsort(fiedler.round(9), kind="stable"))[rows]
    return min((rows, spectral), key=lambda order: np.abs(np.diff(order[pairs])).sum())


def _stacked(columns: Any, pairs: Any) -> Any:
    """Each column's states one below the other, in the order of their neighbours' barycentres."""
    rows = np.zeros(len(columns))
    both = np.vstack([pairs, pairs[:, ::-1]])
    for column in np.unique(columns):
        members = np.flatnonzero(columns == column)
        placed = both[columns[both[:, 1]] < column]
        pull: Any = np.bincount(placed[:, 0], rows[placed[:, 1]], len(rows))[members]
        pull = pull / np.maximum(1, np.bincount(placed[:, 0], minlength=len(rows))[members])
        rows[members[np.argsort(pull, kind="stable")]] = np.arange(len(members)) - len(members) // 2
    return (rows - rows.min()).astype(int)


def _length(places: Any, pairs: Any) -> float:
    ways = places[pairs[:, 1]] - places[pairs[:, 0]]
    empty = np.prod(np.ptp(places, axis=0) + 1) - len(places)
    return float(np.hypot(*ways.T).sum() + _EMPTY * empty)


def _clutter(places: Any, pairs: Any) -> float:
    if len(pairs) > _MOST_CROSSINGS_COUNTED:
        return 0.0
    starts, ways = places[pairs[:, 0]], places[pairs[:, 1]] - places[pairs[:, 0]]
    offsets = places[None] - starts[:, None]
    side = ways[:, None, 0] * offsets[..., 1] - ways[:, None, 1] * offsets[..., 0]
    along = (offsets * ways[:, None]).sum(axis=2)
    in_the_way = (side == 0) & (along > 0) & (along < (ways**2).sum(axis=1)[:, None])
    parted = side[:, pairs[:, 0]] * side[:, pairs[:, 1]] < 0
    return float(_OBSTACLE * in_the_way.sum() + _CROSSING * (parted & parted.T).sum() / 2)
