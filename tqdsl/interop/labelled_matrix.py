"""A square matrix with a state for each row, from an array or from a networkx graph."""

from __future__ import annotations

import numbers
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from tqdsl.errors import Finding, ModelError, UsageError
from tqdsl.model.limits import MAX_WHOLE

if TYPE_CHECKING:
    import networkx as nx


_MAX_STATES = 100_000_000
_FORMS = "Pass a square array, a sparse matrix, a networkx graph or a Matrix Market file's path."


@dataclass(frozen=True)
class LabelledMatrix:
    """A matrix, and the values that `variables` have in the state of each row.

    `nodes` are those of a graph. `first_row` is what the user's tool calls the first row.
    `called_rates` says that the input named its entries rates, so that they are no probabilities.
    `start` has the probability of starting in some rows, if the input tells it.
    """

    matrix: sparse.csr_array
    variables: tuple[str, ...]
    coordinates: NDArray[np.int64]
    nodes: Sequence[Any] | None = None
    first_row: int = 0
    called_rates: bool = False
    start: Mapping[int, float] | None = None

    def label(self, row: int) -> str:
        return f"state {row + self.first_row}" if self.nodes is None else repr(self.nodes[row])


def from_array(array: Any, first_row: int = 0) -> LabelledMatrix:
    """Raises UsageError unless `array` holds real numbers, and ModelError unless it is square."""
    try:
        entries = array if sparse.issparse(array) else np.asarray(_aligned(array))
        has_text = entries.dtype.kind == "O" and any(
            isinstance(e, str | bytes) for e in entries.flat
        )
        if has_text or entries.dtype.kind not in "biufO":
            raise TypeError("its entries are not real numbers")
        entries = entries.astype(np.float64)
    except (TypeError, ValueError, OverflowError) as error:
        reason = "its rows differ in length" if "inhomogeneous" in str(error) else error
        raise UsageError(f"this {type(array).__name__} is no matrix: {reason}. {_FORMS}") from error
    check_shape(entries.shape)
    matrix = sparse.csr_array(entries)
    matrix.sum_duplicates()
    rows = np.arange(entries.shape[0], dtype=np.int64) + first_row
    return LabelledMatrix(matrix, ("state",), rows[:, None], first_row=first_row)


def _aligned(array: Any) -> Any:
    """A pandas table with its columns in the order of its rows, and a masked entry as 0."""
    if isinstance(array, np.ndarray) and hasattr(array, "filled"):
        return array.filled(0)
    if hasattr(array, "columns") and hasattr(array, "index"):
        # A table from a CSV file has numbers as the names of its rows, and text for its columns.
        rows, columns = [*map(str, array.index)], {str(c): c for c in array.columns}
        if len(rows) == len(array.columns) and sorted(rows) == sorted(columns):
            return array[[columns[row] for row in rows]]
    return array


def check_shape(shape: tuple[int, ...]) -> None:
    """Raises ModelError unless `shape` is square, not empty and within the limit on states."""
    if len(shape) != 2 or shape[0] != shape[1] or not shape[0]:
        cause = f"a generator is square and has a state, but this one has the shape {shape}"
        raise ModelError(Finding(cause, "Give it a row and a column for each state."))
    if shape[0] > _MAX_STATES:
        cause = f"this generator has {shape[0]:,} states, past the limit of {_MAX_STATES:,}"
        raise ModelError(Finding(cause, "Check its shape."))


def from_graph(graph: nx.Graph) -> LabelledMatrix:
    """Parallel edges add up, and an undirected edge goes both ways.

    Nodes that are whole numbers, or tuples of them, are the states. Others are numbered from 0.
    Raises ModelError for an edge without a rate.
    """
    nodes = list(graph)
    check_shape((len(nodes), len(nodes)))
    rows = {node: row for row, node in enumerate(nodes)}
    edges = list(graph.edges(data=True))
    if not graph.is_directed():
        edges += [(target, source, data) for source, target, data in edges if source != target]
    key = "rate" if any("rate" in data for *_, data in edges) else "weight"
    for source, target, data in edges:
        if not isinstance(data.get(key), numbers.Real):
            cause = f"the edge from {source!r} to {target!r} has no number as its {key}"
            raise ModelError(Finding(cause, "Give every edge one: add_edge(a, b, rate=1.5)."))
    ends = np.array([(rows[a], rows[b]) for a, b, _ in edges], dtype=np.int64).reshape(-1, 2)
    rates = np.array([data[key] for *_, data in edges], dtype=np.float64)
    matrix = sparse.csr_array((rates, tuple(ends.T)), (len(nodes), len(nodes)))
    return LabelledMatrix(matrix, *_as_states(nodes), nodes, called_rates=key == "rate")


def _as_states(nodes: list[Any]) -> tuple[tuple[str, ...], NDArray[np.int64]]:
    """The names of the state variables, and their values at each node."""
    tuples = [node if isinstance(node, tuple) else (node,) for node in nodes]
    are_whole = all(
        isinstance(value, numbers.Integral) and abs(int(value)) <= MAX_WHOLE
        for values in tuples
        for value in values
    )
    width = len(tuples[0])
    if not (are_whole and width and {len(t) for t in tuples} == {width}) or (
        len(set(tuples)) < len(nodes)
    ):
        return ("node",), np.arange(len(nodes), dtype=np.int64)[:, None]
    plain = ("state",) if width == 1 else tuple(f"x{n}" for n in range(1, width + 1))
    # The nodes of a chain's own graph know the names of their variables.
    return tuple(getattr(nodes[0], "names", ())) or plain, np.array(tuples, dtype=np.int64)
