import subprocess
import sys

import numpy as np
import pytest

from tests.numerics import chains
from tests.numerics.references import geometric
from tqdsl.errors import ConvergenceError, UsageError
from tqdsl.numerics.iterative import multilevel
from tqdsl.numerics.stationary import SOLVERS, stationary


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_cycle_does_not_oscillate(solver):
    rates = chains.from_edges((0, 1, 1), (1, 2, 2), (2, 0, 3))
    found = stationary(rates, solver=solver).probabilities
    assert found == pytest.approx([6 / 11, 3 / 11, 2 / 11], rel=1e-12)


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_long_cycle_does_not_oscillate(solver):
    speeds = np.random.default_rng(0).uniform(1, 3, 600)
    order = np.random.default_rng(1).permutation(600)
    rates = chains.from_edges(*zip(order, np.roll(order, 1), speeds[order], strict=True))
    found = stationary(rates, solver=solver).probabilities
    assert found == pytest.approx(1 / speeds / (1 / speeds).sum(), rel=1e-8)


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_stiff_chain_keeps_its_smallest_probability(solver):
    rates = chains.birth_death([5e-15, 2 / 3, 1 / 3], [1 / 3, 1e-14 / 3, 5e-15]).rates
    found = stationary(rates, solver=solver).probabilities
    assert found == pytest.approx([5e-15, 7.5e-29, 1.5e-14, 1], rel=1e-10, abs=0)


def test_a_wrong_answer_is_caught_and_the_next_method_takes_over(monkeypatch):
    rates, coordinates = chains.independent([16, 16, 16], [1, 1, 1], [2, 2, 2])
    wrong = multilevel.IterativeSolution(np.full(4096, 1 / 4096), 1e-12, 1)
    monkeypatch.setattr(multilevel, "multilevel", lambda *_: wrong)
    found = stationary(rates, coordinates=coordinates)
    assert found.solver == "direct"
    assert found.probabilities[0] == pytest.approx(geometric(0.5, 16)[0] ** 3, rel=1e-12)
    with pytest.raises(ConvergenceError, match="residual"):
        stationary(rates, solver="multilevel")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"solver": "multilevl"}, "Did you mean 'multilevel'"),
        ({"tolerance": 1e-25}, "machine precision"),
        ({"tolerance": float("nan")}, "tolerance"),
        ({"start": np.ones(3)}, "each of the 2 states"),
        ({"start": np.array([1, np.nan])}, "each of the 2 states"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(UsageError, match=message):
        stationary(chains.from_edges((0, 1, 1), (1, 0, 1)), **options)


def test_a_small_chain_loads_nothing_heavy():
    script = """
import sys, numpy as np, scipy.sparse
before = set(sys.modules)
from tqdsl.numerics.long_run import long_run
from tqdsl.numerics.adjoint import solve_until
rates = scipy.sparse.diags_array([np.ones(1999)] * 2, offsets=[1, -1], format="csr")
long_run(rates, np.eye(1, 2000)[0])
# Past a thousand states, a passage is quicker by compiled loops.
solve_until(rates[:1000, :1000], np.ones(1000), np.arange(1000) == 9)
print({"llvmlite", "scipy.linalg", "scipy.sparse.csgraph"} & (set(sys.modules) - before))
"""
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "set()\n"
