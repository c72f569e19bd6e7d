"""The kinds of array that the numerics pass around, and the operations on a sparse rate matrix.

SciPy takes longer to import than most chains take to solve, so the matrix is plain arrays. NumPy
works on a small one, and the compiled loops of `sparse_kernels` on a large one.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from tqdsl._records import record

if TYPE_CHECKING:
    from scipy import sparse

Vector: TypeAlias = NDArray[np.float64]
Mask: TypeAlias = NDArray[np.bool_]
Indices: TypeAlias = NDArray[np.integer[Any]]
# A RateMatrix or a SciPy csr_array of positive rates, row = from, with no diagonal or duplicates.
Rates: TypeAlias = Any

_SAMPLE = 1000
# Up to this many rates, NumPy is done before compiled loops would have loaded.
_MOST_NUMPY_RATES = 50_000


@record(eq=False, slots=True)
class RateMatrix:
    """A square matrix in compressed sparse row form, whose parts have SciPy's names."""

    indptr: Indices
    indices: Indices
    data: Vector

    # This makes NumPy leave `vector @ matrix` to `__rmatmul__`.
    __array_ufunc__ = None

    @classmethod
    def of(cls, rates: Rates) -> RateMatrix:
        """The matrix on the same arrays."""
        if rates.data.dtype != np.float64:
            rates = rates.astype(float)
        return cls(rates.indptr, rates.indices, rates.data)

    @classmethod
    def from_edges(cls, n: int, origins: Indices, targets: Indices, data: Vector) -> RateMatrix:
        """The matrix of n states with these edges, which come in any order."""
        order = np.argsort(origins, kind="stable")
        indptr = _running_total(np.bincount(origins, minlength=n))
        return cls(indptr, targets[order].astype(np.int32, copy=False), data[order])

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.indptr) - 1, len(self.indptr) - 1

    @property
    def nnz(self) -> int:
        return len(self.data)

    def __matmul__(self, vector: Vector) -> Vector:
        if _is_small(self):
            return sums_by(sources(self), self.data * vector[self.indices], len(vector))
        from tqdsl.numerics.sparse_kernels import times_vector

        return times_vector(self, np.ascontiguousarray(vector, float))

    def __rmatmul__(self, vector: Vector) -> Vector:
        if _is_small(self):
            return sums_by(self.indices, self.data * vector[sources(self)], len(vector))
        from tqdsl.numerics.sparse_kernels import vector_times

        return vector_times(np.ascontiguousarray(vector, float), self)

    def toarray(self) -> Vector:
        dense = np.zeros(self.shape)
        np.add.at(dense, (sources(self), self.indices), self.data)
        return dense

    def to_scipy(self) -> Any:
        """A csr_array with its own copy of the entries, which SciPy may sort in place."""
        from scipy.sparse import csr_array

        return csr_array((self.data, self.indices, self.indptr), self.shape, copy=True)


class SciPyOnRequest:
    """A dataclass's field `rates`, which takes either kind of matrix and loads SciPy when read.

    The class has the cached property `matrix`, for the same rates as a RateMatrix.
    """

    def __set__(self, holder: Any, rates: Rates) -> None:
        vars(holder)["matrix" if isinstance(rates, RateMatrix) else "rates"] = rates

    def __get__(self, holder: Any, owner: type) -> sparse.csr_array:
        if holder is None:
            raise AttributeError("rates")  # This tells `dataclass` that there is no default.
        if "rates" not in vars(holder):
            from scipy import sparse

            matrix = holder.matrix
            parts = matrix.data, matrix.indices, matrix.indptr
            vars(holder)["rates"] = sparse.csr_array(parts, matrix.shape)
        return vars(holder)["rates"]


def exit_rates(rates: Rates) -> Vector:
    """The total rate out of each state."""
    if _is_small(rates):
        return sums_by(sources(rates), rates.data, rates.shape[0])
    from tqdsl.numerics.sparse_kernels import row_sums

    return row_sums(RateMatrix.of(rates))


def sources(rates: Rates) -> Indices:
    """The row of each stored rate."""
    return np.repeat(np.arange(rates.shape[0], dtype=np.int32), np.diff(rates.indptr))


def entries_of(rates: Rates, states: Indices) -> tuple[Indices, Indices]:
    """The entries in the rows `states`: each one's place in `states`, and in the matrix."""
    begins = rates.indptr[states]
    degrees = rates.indptr[states + 1] - begins
    rows = np.repeat(np.arange(len(states)), degrees)
    return rows, np.arange(len(rows)) + (begins - _running_total(degrees)[:-1])[rows]


def transposed(rates: Rates) -> RateMatrix:
    """The rates into each state, by rising origin."""
    if _is_small(rates):
        return RateMatrix.from_edges(rates.shape[0], rates.indices, sources(rates), rates.data)
    from tqdsl.numerics.sparse_kernels import transpose

    return transpose(RateMatrix.of(rates))


def sub_chain(rates: Rates, states: Indices) -> Rates:
    """The rates among `states`, numbered in that order, in a matrix of the same kind."""
    number = np.full(rates.shape[0], -1, np.int32)
    number[states] = np.arange(len(states))
    if _is_small(rates):
        rows, entries = entries_of(rates, states)
        targets = number[rates.indices[entries]]
        kept = targets >= 0
        among = RateMatrix.from_edges(
            len(states), rows[kept], targets[kept], rates.data[entries[kept]]
        )
    else:
        from tqdsl.numerics.sparse_kernels import renumbered

        among = renumbered(RateMatrix.of(rates), states, number)
    return among if isinstance(rates, RateMatrix) else among.to_scipy()


def with_hub(rates: Rates, outward: Vector, inward: Vector) -> RateMatrix:
    """The chain with a new state 0, which has these rates to and from each of the others."""
    targets, origins = np.flatnonzero(outward), np.flatnonzero(inward)
    places = np.append(np.zeros(len(targets), int), rates.indptr[origins])
    added = np.append(targets + 1, np.zeros(len(origins), int))
    return RateMatrix(
        _running_total(np.append(len(targets), np.diff(rates.indptr) + (inward != 0))),
        np.insert(rates.indices.astype(np.int32, copy=False) + 1, places, added),
        np.insert(rates.data, places, np.append(outward[targets], inward[origins])),
    )


def sample_states(n: int) -> Indices:
    """A sample of n states, from 0, spaced by the golden ratio so that no period aliases it."""
    if n <= _SAMPLE:
        return np.arange(n)
    return (np.arange(_SAMPLE) * 0.6180339887498949 % 1 * n).astype(int)


def sample_moves(rates: Rates) -> tuple[Indices, Indices, Vector]:
    """The origin, target and probability of each move from a sample of the states."""
    states = sample_states(rates.shape[0])
    rows, entries = entries_of(rates, states)
    data = rates.data[entries]
    return states[rows], rates.indices[entries].astype(int), data / sums_by(rows, data)[rows]


def sums_by(group: Indices, values: Vector, groups: int = 0) -> Vector:
    """The sum of the values in each group, numbered from 0. There are at least `groups`."""
    return np.asarray(np.bincount(group, values, groups), float)


def summing_to_one(weights: Vector) -> Vector:
    """The weights, scaled in place to a distribution."""
    weights /= weights.sum()
    return weights


def unsigned_pattern(rates: Rates) -> tuple[Indices, Indices]:
    """The `indptr` and `indices` of a matrix, as compiled loops take them."""
    return unsigned(rates.indptr), unsigned(rates.indices)


def unsigned(indices: Indices) -> Indices:
    """The indices as uint32, which spares a compiled loop the test for a negative index."""
    return indices.view(np.uint32) if indices.dtype == np.int32 else indices.astype(np.uint32)


def _is_small(rates: Rates) -> bool:
    return bool(rates.nnz <= _MOST_NUMPY_RATES)


def _running_total(counts: Indices) -> Indices:
    totals = np.zeros(len(counts) + 1, np.int32)
    np.cumsum(counts, out=totals[1:])
    return totals
