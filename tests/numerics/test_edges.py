"""Matrices from lists of edges, against the same in dense arithmetic."""

import numpy as np
import pytest

from tqdsl.numerics.edges import Edges, joined


@pytest.mark.parametrize("seed", range(3))
def test_blocks_add_up_as_kronecker_products_do(seed):
    draw = np.random.default_rng(seed)
    inner, outer = draw.integers(0, 3, (2, 4, 4)) * 1.0, draw.integers(0, 2, (2, 3, 3)) * 0.5
    origins, targets = np.indices((4, 4)).reshape(2, -1)
    pairs = zip(inner, outer, strict=True)
    found = joined(12, *(Edges(origins, targets, a.ravel()).in_blocks(b, 4) for a, b in pairs))
    right = sum(map(np.kron, outer, inner)) * (1 - np.eye(12))
    assert np.array_equal(found.toarray(), right)
    assert found.nnz == np.count_nonzero(right)


def test_no_edges_make_an_empty_matrix():
    none = joined(2, Edges(np.arange(2), np.arange(2), np.ones(2)))
    assert joined(3, Edges.of(none, 1)).indptr.tolist() == [0, 0, 0, 0]
