"""Breadth-first search and strongly connected components on the graph of a rate matrix.

A small graph is searched in plain Python, in less time than the compiled loops take to load.
"""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from tqdsl.numerics.arrays import Indices, Mask, RateMatrix, Rates, sources, transposed
from tqdsl.numerics.direct.gth import DENSE_STATES

_MOST_PYTHON_EDGES = 50_000
_UNSEEN = -1


def reachable(rates: Rates, starts: Mask, stop: Mask | None = None) -> Mask:
    """The states that some path from `starts` reaches. A path ends on entering `stop`."""
    return np.asarray(_breadth_first_search(rates, starts, stop)[1] != _UNSEEN)


def can_reach(rates: Rates, target: Mask, avoid: Mask | None = None) -> Mask:
    """The states with a path into `target` that does not enter `avoid` before it."""
    if avoid is None:
        return reachable(transposed(rates), target)
    barred = avoid & ~target
    return reachable(transposed(rates), target, barred) & ~barred


def shortest_path(rates: Rates, starts_mask: Mask, target_mask: Mask) -> list[int]:
    """The states of a path with the fewest steps, both ends included; empty if there is none."""
    order, parents = _breadth_first_search(rates, starts_mask)
    path = [int(state) for state in order[target_mask[order]][:1]]
    while path and not starts_mask[path[-1]]:
        path.append(int(parents[path[-1]]))
    return path[::-1]


def connected_regions(rates: Rates) -> Indices:
    """The number of each state's region, where a rate joins two states in both directions."""
    origins = sources(rates)
    ends = np.append(origins, rates.indices), np.append(rates.indices, origins)
    return _strong_components(RateMatrix.from_edges(rates.shape[0], *ends, np.ones(2 * rates.nnz)))


def closed_classes(rates: Rates) -> tuple[int, Indices]:
    """The number of closed communicating classes, and each state's class (-1 if transient).

    Classes are numbered in the order of their first states.
    """
    n = rates.shape[0]
    component = _strong_components(rates)
    count = int(component.max()) + 1
    if count == 1:
        return 1, np.zeros(n, np.int32)
    origin = component[sources(rates)]
    closed = np.ones(count, bool)
    closed[origin[origin != component[rates.indices]]] = False
    first = np.full(count, n)
    np.minimum.at(first, component, np.arange(n))
    chosen = component[np.sort(first[closed])]
    number = np.full(count, -1, np.int32)
    number[chosen] = np.arange(len(chosen))
    return len(chosen), number[component]


def _strong_components(rates: Rates) -> Indices:
    """The number of each state's strongly connected component."""
    if rates.shape[0] > DENSE_STATES:
        from tqdsl.numerics.graph.irreducibility import surely_irreducible

        if surely_irreducible(rates):
            return np.zeros(rates.shape[0], np.int32)
    elif rates.nnz <= _MOST_PYTHON_EDGES:
        return _kosaraju(rates)
    from tqdsl.numerics.graph.compiled_searches import strong_components

    return strong_components(rates)


def _breadth_first_search(
    graph: Rates, starts: Mask, stop: Mask | None = None
) -> tuple[Indices, Indices]:
    """The states in breadth-first order from `starts`, and the parent of each."""
    n, roots = graph.shape[0], np.flatnonzero(starts)
    tree = np.full(n, _UNSEEN, np.int32)
    tree[roots] = n
    stop = np.zeros(n, bool) if stop is None else np.array(stop, bool)
    if graph.nnz > _MOST_PYTHON_EDGES:
        from tqdsl.numerics.graph.compiled_searches import breadth_first_search

        return breadth_first_search(graph, roots, stop, tree), tree
    begins, targets, parents = graph.indptr.tolist(), graph.indices.tolist(), tree.tolist()
    ends = np.where(stop, graph.indptr[:-1], graph.indptr[1:]).tolist()
    order = roots.tolist()
    for state in order:  # The list grows as it is read, and so serves as the queue.
        for successor in targets[begins[state] : ends[state]]:
            if parents[successor] == _UNSEEN:
                parents[successor] = state
                order.append(successor)
    return np.array(order, int), np.array(parents)


def _kosaraju(graph: Rates) -> Indices:
    """Strongly connected components, by Kosaraju's two depth-first searches."""
    postorder, _ = _depth_first_search(graph, range(graph.shape[0]))
    _, root_of = _depth_first_search(transposed(graph), reversed(postorder))
    return np.unique(root_of, return_inverse=True)[1]


def _depth_first_search(graph: Rates, roots: Iterable[int]) -> tuple[list[int], list[int]]:
    """The states in the order in which the search leaves them, and the root of each one's tree."""
    ends, targets = graph.indptr.tolist(), graph.indices.tolist()
    postorder, root_of = [], [_UNSEEN] * graph.shape[0]
    for root in roots:
        stack = [root]
        while stack:
            state = stack.pop()
            if state < 0:
                postorder.append(~state)
            elif root_of[state] == _UNSEEN:
                root_of[state] = root
                stack.append(~state)
                stack += targets[ends[state] : ends[state + 1]]
    return postorder, root_of
