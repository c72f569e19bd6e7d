import subprocess
import sys

import numpy as np
import pytest

from tqdsl.numerics.iterative.anderson import Anderson


@pytest.fixture(params=[0.0, 1e-8])
def ridge(request):
    return request.param


def accelerated(step, x, anderson, iterations):
    for _ in range(iterations):
        result = step(x)
        x = result + anderson.correction(result, result - x)
    return x


@pytest.mark.parametrize("seed", range(5))
def test_a_slow_linear_iteration_is_solved_in_few_steps(seed, ridge):
    random = np.random.default_rng(seed)
    basis = np.linalg.qr(random.normal(size=(4, 4)))[0]
    matrix, offset = basis * [0.99, 0.9, -0.8, 0.3] @ basis.T, random.normal(size=4)
    found = accelerated(lambda x: matrix @ x + offset, np.zeros(4), Anderson(4, 4, ridge), 12)
    assert found == pytest.approx(np.linalg.solve(np.eye(4) - matrix, offset), rel=1e-9)


@pytest.mark.parametrize("depth", [1, 7])
def test_dependent_and_vanishing_differences_do_no_harm(depth, ridge):
    found = accelerated(np.cos, np.zeros(1), Anderson(1, depth, ridge), 40)
    assert found == pytest.approx([0.7390851332151607], rel=1e-14)


def test_after_a_restart_two_iterates_give_the_secant_step(ridge):
    anderson = Anderson(1, 3, ridge)
    anderson.correction(np.array([9.0]), np.array([5.0]))
    anderson.correction(np.array([7.0]), np.array([-4.0]))
    anderson.restart()
    # x -> x / 2 + 1 takes 0 to 1 and 1 to 1.5, and its fixed point is 2.
    assert anderson.correction(np.array([1.0]), np.array([1.0])) == [0]
    assert anderson.correction(np.array([1.5]), np.array([0.5])) == pytest.approx([0.5])


def test_it_loads_neither_scipy_nor_llvm():
    script = "import sys, tqdsl.numerics.iterative.anderson; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", script], text=True).split()
    assert not {"scipy", "llvmlite"} & set(loaded)
