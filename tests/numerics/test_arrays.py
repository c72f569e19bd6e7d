"""The plain sparse matrix against SciPy's, by NumPy and by the compiled loops."""

import numpy as np
import pytest
from scipy.sparse import block_array, csr_array
from scipy.sparse.csgraph import connected_components

from tqdsl.numerics.arrays import RateMatrix, exit_rates, sub_chain, transposed, with_hub
from tqdsl.numerics.graph.compiled_searches import strong_components


def random_rates(n, edges, seed=0):
    random = np.random.default_rng(seed)
    rows, columns = random.integers(n, size=(2, edges), dtype=np.int32)
    kept = rows != columns
    return csr_array((random.random(edges)[kept], (rows[kept], columns[kept])), (n, n))


def same(ours, theirs):
    return ours.shape == theirs.shape and (ours.to_scipy() != theirs).nnz == 0


@pytest.mark.parametrize(("n", "edges"), [(1, 0), (40, 60), (60_000, 120_000)])
def test_every_operation_agrees_with_scipy(n, edges):
    theirs, random = random_rates(n, edges), np.random.default_rng(1)
    ours, x = RateMatrix.of(theirs), random.random(n)
    assert np.allclose(ours @ x, theirs @ x, 1e-14, 0)
    assert np.allclose(x @ ours, x @ theirs, 1e-14, 0)
    assert np.allclose(exit_rates(ours), theirs.sum(axis=1), 1e-14, 0)
    assert same(transposed(ours), theirs.T)
    states = random.permutation(n)[: n // 2 + 1]
    assert same(sub_chain(ours, states), theirs[states][:, states])
    outward, inward = random.random((2, n)) * (random.random((2, n)) < 0.5)
    blocks = [[None, csr_array(outward[None])], [csr_array(inward[:, None]), theirs]]
    assert same(with_hub(ours, outward, inward), block_array(blocks, format="csr"))


@pytest.mark.parametrize("edges", [300, 500, 800, 2000])
def test_tarjans_components_are_scipys(edges):
    rates = random_rates(400, edges, edges)
    count, theirs = connected_components(rates, connection="strong")
    ours = strong_components(rates)
    assert ours.max() + 1 == count == len(set(zip(ours, theirs, strict=True)))
