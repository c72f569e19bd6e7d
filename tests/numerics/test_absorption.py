import math

import numpy as np
import pytest
from scipy.sparse import diags_array
from scipy.sparse.linalg import spsolve

from tests.numerics import chains
from tests.numerics.transient.test_routes import grid
from tqdsl.errors import LimitError
from tqdsl.numerics.absorption import by_components, expected_total, occupation, reach_probability
from tqdsl.numerics.adjoint import solve_adjoint, solve_until
from tqdsl.numerics.stationary import stationary


def at(n, state):
    return np.eye(1, n, state)[0]


def generator(rates):
    return rates.toarray() - np.diag(rates.sum(axis=1))


def climbing_times(up, down, top):
    """The mean time of a birth-death chain from each level to `top`."""
    steps = np.cumsum((down / up) ** np.arange(top)) / up
    return np.append(np.cumsum(steps[::-1])[::-1], 0)


def queue_among_others(up, down, top, others):
    """A queue beside two more that do not affect it, but make the chain wide."""
    return chains.independent([top + 1, others, others], [up, 1, 1], [down, 1.2, 0.9])


@pytest.mark.parametrize("seed", range(5))
def test_totals_solve_the_dense_equations(seed):
    rates = chains.clusters(2, 15, 0.3, seed).rates
    random = np.random.default_rng(seed)
    initial, reward = random.dirichlet(np.ones(30)), random.normal(size=30)
    target, avoid = np.arange(30) < 2, np.arange(30) > 26
    inverse = np.linalg.inv(-generator(rates)[2:, 2:])
    assert occupation(rates, initial, target) == pytest.approx(np.r_[0, 0, initial[2:] @ inverse])
    totals = np.r_[0, 0, inverse @ reward[2:]]
    assert solve_until(rates, reward, target) == pytest.approx(totals)
    assert expected_total(rates, initial, reward, target) == pytest.approx(initial @ totals)
    q = generator(rates)[2:27]
    chances = np.r_[1, 1, np.linalg.solve(-q[:, 2:27], q[:, :2].sum(axis=1)), 0, 0, 0]
    assert reach_probability(rates, initial, target, avoid) == pytest.approx(initial @ chances)


def test_a_target_that_may_never_come():
    rates = chains.from_edges((0, 1, 1), (0, 2, 2), (2, 3, 4), (3, 4, 1), (4, 3, 1), (5, 1, 8))
    target, inf = at(6, 1) > 0, math.inf
    assert expected_total(rates, at(6, 0), np.ones(6), target) == inf
    assert expected_total(rates, at(6, 5), np.ones(6), target) == pytest.approx(1 / 8)
    assert expected_total(rates, at(6, 1), np.ones(6), target) == 0
    assert reach_probability(rates, at(6, 0), target) == pytest.approx(1 / 3)
    assert reach_probability(rates, at(6, 2), target) == 0
    assert reach_probability(rates, at(6, 5), target) == 1
    assert occupation(rates, at(6, 0), target) == pytest.approx([1 / 3, 0, 1 / 6, inf, inf, 0])
    assert solve_until(rates, np.ones(6), target) == pytest.approx([inf, 0, inf, inf, inf, 1 / 8])


@pytest.mark.parametrize("others", [1, 12])
@pytest.mark.parametrize(("up", "down"), [(1, 3), (3, 1), (1e-8, 2e-8)])
def test_rare_events_keep_their_digits(up, down, others):
    rates, points = queue_among_others(up, down, 50, others)
    n, level = rates.shape[0], points[:, 0]
    full, times = level == 50, climbing_times(up, down, 50)
    found = expected_total(rates, at(n, 0), np.ones(n), full, coordinates=points)
    assert found == pytest.approx(times[0], rel=1e-8)
    totals = solve_until(rates, np.ones(n), full, coordinates=points)
    np.testing.assert_allclose(totals, times[level], rtol=1e-8)
    start = at(n, np.argmax(level == 1))
    ruin = (down / up - 1) / ((down / up) ** 50 - 1)
    found = reach_probability(rates, start, full, level == 0, coordinates=points)
    assert found == pytest.approx(ruin, rel=1e-8, abs=0)


def test_a_long_narrow_climb():
    n = 100_000
    rates = chains.birth_death(np.ones(n), np.ones(n)).rates
    found = expected_total(rates, at(n + 1, 0), 1.0, at(n + 1, n) > 0)
    assert found == pytest.approx(n * (n + 1) / 2, rel=1e-9)


@pytest.mark.parametrize("n", [1500, 5000])
def test_a_time_beyond_floating_point_is_refused(n):
    rates = chains.birth_death(np.ones(n), np.full(n, 2.0)).rates
    with pytest.raises(LimitError, match="rarely"):
        expected_total(rates, at(n + 1, 0), 1.0, at(n + 1, n) > 0)


@pytest.mark.parametrize("seed", range(3))
def test_the_adjoint_solves_its_equations(seed):
    rates = chains.clusters(2, 15, 0.01, seed).rates
    pi, reward = stationary(rates).probabilities, np.random.default_rng(seed).normal(size=30)
    h = solve_adjoint(rates, pi, reward)
    assert generator(rates) @ h == pytest.approx(pi @ reward - reward, abs=1e-10)
    assert pi @ h == pytest.approx(0, abs=1e-10)


@pytest.mark.parametrize(("top", "others"), [(100, 1), (3000, 1), (130, 10)])
@pytest.mark.parametrize("load", [0.01, 0.5, 2, 100])
def test_the_adjoint_gives_the_derivative_of_a_queue_length(load, top, others):
    rates, points = queue_among_others(load, 1, top, others)
    jobs = points[:, 0]
    pi = stationary(rates, coordinates=points).probabilities
    h = solve_adjoint(rates, pi, jobs.astype(float), coordinates=points)
    edges = rates.tocoo()
    arrives = jobs[edges.col] > jobs[edges.row]
    derivative = (pi[edges.row] * (h[edges.col] - h[edges.row]))[arrives].sum()
    assert derivative == pytest.approx(1 / (1 - load) ** 2, rel=1e-7)


@pytest.mark.parametrize("seed", range(3))
def test_a_chain_of_small_components_is_solved_one_by_one(seed):
    draw = np.random.default_rng(seed)
    # Two counts never fall, so each component is a small grid of the other two.
    rates, points = grid(draw, (20, 12, 4, 5), [0.01, 0.02, 1, 3], [0, 0, 2, 1])
    stop, reward = (points[:, 0] == 19) & (points[:, 2] == 3), draw.normal(size=len(points))
    matrix = rates.to_scipy()
    leaving = (diags_array(matrix.sum(axis=1)) - matrix).tocsr()[~stop][:, ~stop].tocsc()
    start = at(len(points), 0)
    assert by_components(rates, ~stop)
    right = spsolve(leaving.T.tocsc(), start[~stop])
    assert occupation(rates, start, stop)[~stop] == pytest.approx(right, rel=1e-9, abs=0)
    right = spsolve(leaving, reward[~stop])
    assert solve_until(rates, reward, stop)[~stop] == pytest.approx(right, abs=1e-8)
