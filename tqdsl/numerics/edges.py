"""Rate matrices put together from lists of edges, for small work that should not load SciPy."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from tqdsl.numerics.arrays import Indices, Mask, RateMatrix, Rates, Vector, sources


class Edges(NamedTuple):
    origins: Indices
    targets: Indices
    rates: Vector

    @staticmethod
    def of(matrix: Rates, first: int = 0) -> Edges:
        """The edges of `matrix`, with its states numbered from `first`."""
        return Edges(first + sources(matrix), first + matrix.indices, matrix.data)

    def where(self, kept: Mask) -> Edges:
        return Edges(self.origins[kept], self.targets[kept], self.rates[kept])

    def in_blocks(self, weights: Vector, size: int) -> Edges:
        """The Kronecker product of the dense matrix `weights` with these edges of `size` states."""
        rows, columns = np.nonzero(weights)
        return Edges(
            np.add.outer(size * rows, self.origins).ravel(),
            np.add.outer(size * columns, self.targets).ravel(),
            np.outer(weights[rows, columns], self.rates).ravel(),
        )


def joined(n: int, *parts: Edges) -> RateMatrix:
    """The matrix of n states with the sum of these edges, less those of rate 0 and the loops."""
    edges = Edges(*map(np.concatenate, zip(*parts, strict=True)))
    origins, targets, rates = edges.where((edges.rates != 0) & (edges.origins != edges.targets))
    keys = origins.astype(np.int64) * n + targets
    order = np.argsort(keys, kind="stable")
    firsts = np.flatnonzero(np.diff(keys[order], prepend=-1))
    sums = np.add.reduceat(rates[order], firsts)
    return RateMatrix.from_edges(n, origins[order[firsts]], targets[order[firsts]], sums)
