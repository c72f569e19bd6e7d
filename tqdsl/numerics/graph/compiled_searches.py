"""Breadth-first search and Tarjan's strongly connected components, for large graphs."""

from __future__ import annotations

import numpy as np

from tqdsl.numerics.arrays import Indices, Mask, Rates, unsigned_pattern
from tqdsl.numerics.runtime.jit import force_inlined


def breadth_first_search(graph: Rates, roots: Indices, stop: Mask, parents: Indices) -> Indices:
    """The states in the order found. Each one with a negative entry in `parents` gets its own."""
    queue = np.empty(graph.shape[0], np.uint32)
    queue[: len(roots)] = roots
    return queue[: _search(*unsigned_pattern(graph), stop, parents, queue, len(roots))]


def strong_components(graph: Rates) -> Indices:
    """The number of each state's strongly connected component."""
    component = np.full(graph.shape[0], -1, np.int32)
    _tarjan(*unsigned_pattern(graph), component, np.zeros((5, len(component)), np.uint32))
    return component


@force_inlined
def _search(
    indptr: Indices, indices: Indices, stop: Mask, parents: Indices, queue: Indices, found: int
) -> int:
    taken = 0
    while taken < found:
        i = queue[taken]
        taken += 1
        if not stop[i]:
            for e in range(indptr[i], indptr[i + 1]):
                if parents[indices[e]] < 0:
                    parents[indices[e]], queue[found] = i, indices[e]
                    found += 1
    return found


@force_inlined
def _tarjan(indptr: Indices, indices: Indices, component: Indices, work: Indices) -> None:
    """`path` takes the place of recursion, and `waiting` has the states without a component."""
    visit, low, next_edge, path, waiting = work[0], work[1], work[2], work[3], work[4]
    visits = components = top = 0
    for root in range(len(component)):
        depth, path[0] = 0 if visit[root] else 1, root
        while depth:
            i = path[depth - 1]
            if not visit[i]:
                visits += 1
                visit[i], low[i], next_edge[i], waiting[top] = visits, visits, indptr[i], i
                top += 1
            e = next_edge[i]
            while e < indptr[i + 1] and visit[indices[e]]:
                if component[indices[e]] < 0:
                    low[i] = min(low[i], low[indices[e]])
                e = np.uint32(e + 1)
            if e < indptr[i + 1]:
                next_edge[i], path[depth] = e, indices[e]
                depth += 1
                continue
            depth -= 1
            if low[i] == visit[i]:
                while component[i] < 0:
                    top -= 1
                    component[waiting[top]] = components
                components += 1
