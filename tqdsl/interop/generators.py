"""Checking that a matrix is a generator, and making a Markov chain of it."""

from __future__ import annotations

import numbers
import os
import sys
from collections.abc import Hashable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from tqdsl.compiler.arrays import Floats
from tqdsl.compiler.statespace.chain import Chain
from tqdsl.compiler.statespace.states import smallest_int_type
from tqdsl.errors import Finding, ModelError, UsageError
from tqdsl.interop.labelled_matrix import LabelledMatrix, from_array, from_graph
from tqdsl.interop.matrix_market import read_matrix_market
from tqdsl.model.rules import RuleSystem, Variable

if TYPE_CHECKING:
    import networkx as nx


# The relative error that a sum of entries may have, in single and in double precision.
_LOOSE_TOL, _TIGHT_TOL = 1e-6, 1e-12


def chain_from_generator(
    matrix: ArrayLike | sparse.sparray | sparse.spmatrix | nx.Graph | str | os.PathLike[str],
    *,
    start: Hashable | Mapping[Any, float] | ArrayLike | None = None,
) -> Chain:
    """Make a continuous-time Markov chain from its generator.

    The generator, or transition rate matrix, Q has the rate from state i to state j as its entry
    ``Q[i, j]``. Its diagonal makes each row add up to 0, or may be left 0.

    Parameters
    ----------
    matrix : array_like, SciPy sparse matrix, networkx graph or path
        The generator, a graph whose edges have a ``rate`` or else a ``weight``, or the path of a
        Matrix Market file, which may be compressed. Parallel edges add up, and an undirected edge
        goes both ways.
    start : int, node, mapping or array_like, optional
        The initial state, as a row counted from 0 or as a node; a mapping from those to
        probabilities; or the probabilities of all states. By default it is the first state.

    Returns
    -------
    Chain
        The chain, whose states are in the order of the rows or of the nodes. `solve` and
        `transient` take it.

    Raises
    ------
    ModelError
        If the matrix is no generator: it is not square, has a rate that is negative or not finite,
        has a row that does not add up to 0, is transposed, or holds probabilities.
    UsageError
        If `matrix` is no matrix or cannot be read, or `start` is no state and no distribution.

    Examples
    --------
    >>> import tqdsl
    >>> chain = tqdsl.chain_from_generator([[0, 1], [3, 0]])
    >>> chain.generator.toarray().tolist()
    [[-1.0, 1.0], [3.0, -3.0]]
    """
    given = _read(matrix)
    rates = _rates(given)
    initial = _initial(given, given.start if start is None else start)
    coordinates = given.coordinates
    low, high = coordinates.min(axis=0).tolist(), coordinates.max(axis=0).tolist()
    first = coordinates[initial.argmax()].tolist()
    variables = tuple(
        Variable(*described) for described in zip(given.variables, low, high, first, strict=True)
    )
    narrow = coordinates.astype(smallest_int_type(min(low), max(high)))
    return Chain(RuleSystem(variables, ()), narrow, rates, initial)


def _read(matrix: Any) -> LabelledMatrix:
    if isinstance(matrix, str | os.PathLike):
        return read_matrix_market(matrix)
    # Nothing can be a graph unless networkx is loaded already.
    if "networkx" in sys.modules and isinstance(matrix, sys.modules["networkx"].Graph):
        return from_graph(matrix)
    return from_array(matrix)


def _mistake(cause: str, mend: str) -> ModelError:
    return ModelError(Finding(cause, mend))


def _rates(given: LabelledMatrix) -> sparse.csr_array:
    """The entries off the diagonal, once they are shown to be those of a generator."""
    entries = given.matrix.tocoo()
    rows, columns = entries.coords
    off_diagonal = (rows != columns) & (entries.data != 0)
    for faulty in (~np.isfinite(entries.data), off_diagonal & (entries.data < 0)):
        if faulty.any():
            at = faulty.argmax()
            way = f"from {given.label(rows[at])} to {given.label(columns[at])}"
            rate = entries.data[at]
            raise _mistake(f"the rate {way} is {rate:g}", _advice_for(rate, given.matrix))
    diagonal = given.matrix.diagonal()
    if not given.called_rates:
        _check_not_probabilities(given.matrix)
    if (diagonal < 0).any() or (diagonal.any() and given.nodes is None):
        _check_sums(given)
    places = (rows[off_diagonal].astype(np.int32), columns[off_diagonal].astype(np.int32))
    return sparse.csr_array((entries.data[off_diagonal], places), entries.shape)


def _advice_for(rate: float, matrix: sparse.csr_array) -> str:
    if not np.isfinite(rate):
        return "Give a finite number, or 0 for no transition."
    if (matrix.diagonal() >= 0).all() and _sum_errors(matrix, 1, 0).max() <= _LOOSE_TOL:
        return "The signs are reversed, as in a Laplacian: pass -Q."
    return "Only the diagonal of a generator is negative."


def _sum_errors(matrix: sparse.csr_array, axis: int, wanted: int) -> Floats:
    """How far each row's (axis 1) or column's (axis 0) sum is from `wanted`, over its 1-norm."""
    with np.errstate(all="ignore"):
        scale = np.maximum(abs(matrix).sum(axis=axis), np.finfo(float).tiny)
        return np.nan_to_num(np.abs(matrix.sum(axis=axis) - wanted) / scale, nan=np.inf)  # type: ignore[no-any-return]


def _check_not_probabilities(matrix: sparse.csr_array) -> None:
    if (matrix.data < 0).any():
        return
    for axis, line, mended in ((1, "row", "P - I"), (0, "column", "P.T - I")):
        if _sum_errors(matrix, axis, 1).max() <= _LOOSE_TOL:
            raise _mistake(
                f"each {line} adds up to 1, so this is a matrix P of probabilities, not of rates",
                f"The generator {mended} has the same long run. It is also the one to pass if "
                "these are rates after all.",
            )


def _check_sums(given: LabelledMatrix) -> None:
    """Raises ModelError unless rows add up to 0.

    The tighter test comes first, because a stiff generator that is transposed may pass the other.
    """
    rows, columns = _sum_errors(given.matrix, 1, 0), _sum_errors(given.matrix, 0, 0)
    for tolerance in (_TIGHT_TOL, _LOOSE_TOL):
        if rows.max() <= tolerance:
            return
        if columns.max() <= tolerance:
            raise _mistake(
                "the columns add up to 0 and the rows do not, so this generator is transposed",
                "Pass Q.T: entry [i, j] is the rate from i to j.",
            )
    row = int(rows.argmax())
    raise _mistake(
        f"the row of {given.label(row)} adds up to {given.matrix[[row]].sum():g}, not to 0",
        "Make each diagonal entry minus the rest of its row, or leave the whole diagonal 0.",
    )


def _initial(given: LabelledMatrix, start: Any) -> Floats:
    count = given.matrix.shape[0]
    initial = np.zeros(count)
    rows = {node: row for row, node in enumerate(given.nodes or ())}
    try:
        if isinstance(start, Mapping):
            initial[[_row(state, rows, count) for state in start]] = list(start.values())
        elif isinstance(start, list | np.ndarray) or (isinstance(start, tuple) and not rows):
            initial = np.array(start, dtype=float)
        else:
            initial[0 if start is None else _row(start, rows, count)] = 1
    except (TypeError, ValueError) as error:
        raise UsageError(f"start is neither a state nor probabilities: {error}.") from error
    if initial.shape != (count,) or not (initial >= 0).all() or abs(initial.sum() - 1) > _LOOSE_TOL:
        raise UsageError(f"start needs {count:,} probabilities, which add up to 1.")
    return initial / float(initial.sum())


def _row(state: Any, rows: Mapping[Any, int], count: int) -> int:
    if state in rows:
        return rows[state]
    if not rows and isinstance(state, numbers.Integral) and 0 <= int(state) < count:
        return int(state)
    mend = "Name a node of the graph." if rows else f"The states are 0 to {count - 1}."
    raise UsageError(f"the chain cannot start in {state!r}. {mend}")
