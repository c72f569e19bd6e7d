"""The sliced sweeps against Gauss-Seidel by SciPy's triangular solves."""

import numpy as np
import pytest
from scipy.sparse import csr_array, diags_array, tril, triu
from scipy.sparse.linalg import spsolve_triangular

from tests.numerics import chains
from tqdsl.numerics.iterative.gauss_seidel import BACK, FORWARD, GaussSeidel

CHAINS = {
    "few rates": lambda: chains.line(3, 6, 1, 1.1),
    "more rates than the table holds": lambda: chains.rough([45, 45], 3, 1),
    "rates within each slice": lambda: chains.birth_death([1.0] * 50, [2.0] * 50),
    "several parts": lambda: chains.birth_death([1.0] * 200_002, [1.0] * 200_002),
}


def swept(rates, x, direction):
    inward, exits = rates.T, diags_array(rates.sum(axis=1))
    new, old = tril(inward), triu(inward)
    if direction == BACK:
        new, old = old, new
    return spsolve_triangular(csr_array(exits - new), old @ x, lower=direction == FORWARD)


@pytest.mark.parametrize("constant", [True, False])
@pytest.mark.parametrize("name", CHAINS)
def test_a_sweep_is_gauss_seidel(name, constant):
    rates = CHAINS[name]().rates
    smoother, random = GaussSeidel(rates, constant=constant), np.random.default_rng(0)
    if not constant:
        rates.data *= random.uniform(1, 1.1, rates.nnz)
        smoother.reload()
    smoother.take_parts_in_turn()
    smoother.holding[:] = 1 / rates.sum(axis=1)
    smoother.x[:] = expected = random.uniform(1, 2, rates.shape[0])
    for direction in (FORWARD, BACK):
        expected = swept(rates, expected, direction)
        smoother.smooth([direction])
        assert np.allclose(smoother.x, expected, 1e-12, 0)
