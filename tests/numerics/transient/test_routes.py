"""Each quick route through time, against plain uniformisation, squaring or a matrix exponential."""

import itertools
import math
from dataclasses import replace

import numpy as np
import pytest
from scipy import linalg, stats

from tqdsl import LimitError
from tqdsl.numerics.arrays import RateMatrix, exit_rates
from tqdsl.numerics.transient import projection, sliced_diagonals
from tqdsl.numerics.transient.evolution import evolve, reach_within
from tqdsl.numerics.transient.implicit import implicit_steps
from tqdsl.numerics.transient.squaring import by_squaring
from tqdsl.numerics.transient.stepping import Steps
from tqdsl.numerics.transient.uniformisation import TransientProblem, uniformise


def grid(draw, shape, up, down, shuffled=True):
    """Counts that each rise and fall at rates of about `up` and `down`, in a shuffled order."""
    points = np.array(list(itertools.product(*map(range, shape))))
    order = np.append(0, 1 + draw.permutation(len(points) - 1))
    order = order if shuffled else np.argsort(points.sum(axis=1), kind="stable")
    number, edges = np.argsort(order), []
    for axis, size in enumerate(shape):
        stride = math.prod(shape[axis + 1 :])
        lower = np.flatnonzero(points[:, axis] < size - 1)
        for origins, targets, rate in ((lower, lower + stride, up), (lower + stride, lower, down)):
            rates = np.broadcast_to(rate, len(shape))[axis] * draw.integers(1, 4, len(lower))
            edges.append((number[origins], number[targets], rates * 1.0))
    origins, targets, rates = map(np.concatenate, zip(*edges, strict=True))
    kept = rates > 0
    matrix = RateMatrix.from_edges(len(points), origins[kept], targets[kept], rates[kept])
    return matrix, points[order]


def problem_of(rates, rewards, times, cumulative, leak=0.0):
    start, none = np.eye(1, rates.shape[0])[0], np.zeros(rates.shape[0])
    times = np.array(times, float)
    return TransientProblem(
        rates, start, none + leak, none, rewards, times, cumulative, False, 1e-9
    )


def plainly(rates, rewards, time, cumulative):
    """Uniformisation as a textbook has it, with SciPy's products and Poisson law."""
    exits, matrix = exit_rates(rates), rates.to_scipy()
    rate, vector, total = exits.max(), np.eye(1, len(exits))[0], 0.0
    steps = np.arange(int(rate * time + 15 * math.sqrt(rate * time) + 100))
    law = stats.poisson(rate * time)
    for weight in law.sf(steps) / rate if cumulative else law.pmf(steps):
        total += weight * (vector @ rewards)
        vector = vector @ matrix / rate + vector * (1 - exits / rate)
    return total


@pytest.mark.parametrize("backward", [False, True])
@pytest.mark.parametrize("shape", [(1, 2), (3, 3), (5, 13, 2), (61, 3)])
@pytest.mark.parametrize("ordered", [False, True])
def test_sliced_steps_are_powers_of_the_matrix(shape, backward, ordered):
    draw = np.random.default_rng(sum(shape))
    rates, points = grid(draw, shape, 1.0, 0.3)
    steps = Steps(rates, exit_rates(rates) + 0.1, 20.0, backward)
    vector, columns = draw.normal(size=len(points)), draw.random((3, len(points)))
    weights, matrix = draw.random((2, 7)), steps.dense() if backward else steps.dense().T
    powers = np.array([np.linalg.matrix_power(matrix, k) @ vector for k in range(8)])
    stepper = sliced_diagonals.sliced(steps, columns, points if ordered else None)
    expected = powers[7], powers[6], weights @ powers[:7], powers[:7] @ columns.T
    for found, right in zip(stepper.run(vector, weights, True), expected, strict=True):
        assert found == pytest.approx(right, abs=1e-13)


def test_any_number_of_threads_gives_the_same_bits(monkeypatch):
    monkeypatch.setattr(sliced_diagonals, "_LEAST_PART", 8)
    rates, points = grid(np.random.default_rng(1), (50, 50), 1.0, 1.0)
    steps, runs = Steps(rates, exit_rates(rates), 13.0), []
    stepper = sliced_diagonals.sliced(steps, points.T * 1.0, points)
    for threads in ("1", "2"):
        monkeypatch.setenv("NUMBA_NUM_THREADS", threads)
        runs.append(stepper.run(np.eye(1, 2500)[0], np.ones((1, 300)), True))
    assert all(map(np.array_equal, *runs))
    assert runs[0].sums.sum() == pytest.approx(300, rel=1e-13)


def test_a_matrix_whose_rates_never_repeat_is_not_sliced():
    draw = np.random.default_rng(2)
    rates, _ = grid(draw, (30, 30, 30), 1.0, 1.0)
    rates = replace(rates, data=draw.random(rates.nnz))
    steps = Steps(rates, exit_rates(rates), 7.0)
    assert sliced_diagonals.sliced(steps, np.zeros((0, 27_000)), None) is None
    rewards = draw.random((27_000, 1))
    found = evolve(rates, np.eye(1, 27_000)[0], rewards, [20]).values[0]
    assert found == pytest.approx(plainly(rates, rewards, 20, False), rel=1e-9)


@pytest.mark.parametrize("cumulative", [False, True])
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("margin", [projection.FIRST_MARGIN, 1e12])
def test_a_projection_drops_less_than_its_bound(seed, cumulative, margin, monkeypatch):
    monkeypatch.setattr(projection, "_LEAST_WORK", 0)
    monkeypatch.setattr(projection, "FIRST_MARGIN", margin)
    draw = np.random.default_rng(seed)
    rates, points = grid(draw, (70, 70), 0.02, 1.0, shuffled=False)
    rewards = np.column_stack([points[:, 0], points.sum(axis=1) >= 5 + 3 * seed]) * 1.0
    found = projection.by_projection(problem_of(rates, rewards, [60], cumulative), uniformise)
    right = plainly(rates, rewards, 60, cumulative)
    assert 0 < found.escaped[0] < 1e-9 * right[1] / (60 if cumulative else 1)
    assert found.values[0] == pytest.approx(right, rel=1e-9, abs=0)


@pytest.mark.parametrize(("states", "time"), [(200, 100), (700, 500)])
def test_the_chance_of_escape_is_a_bound_where_nothing_is_earned(states, time):
    origins, last = np.arange(states - 1), np.eye(1, states, states - 1)[0]
    rates = RateMatrix.from_edges(states, origins, origins + 1, np.ones(states - 1))
    found = evolve(rates, np.eye(1, states)[0], np.zeros((states, 1)), [time], escape=last)
    assert 1 - 1e-9 <= found.escaped[0] / stats.poisson.sf(states - 1, time) <= 2


@pytest.mark.parametrize("cumulative", [False, True])
@pytest.mark.parametrize("seed", range(8))
def test_implicit_steps_equal_squaring_on_stiff_chains(seed, cumulative):
    draw = np.random.default_rng(seed)
    up = 10.0 ** np.array([draw.uniform(2, 5), draw.uniform(-2, 1), draw.uniform(-7, -6)])
    # The slowest count never falls for half the seeds, which makes several components.
    rates, points = grid(draw, (3, 4, 6), up, up * [2, 0.5, seed % 2])
    rewards = np.column_stack([points[:, 0], points[:, 2] == 5]) * 1.0
    problem = problem_of(rates, rewards, [0, 700, 2000, 1e4], cumulative, 1e-5 * (seed % 3))
    found, right = implicit_steps(problem, 1e10).solve().values, by_squaring(problem).values
    assert right[1, 1] < 1e-12
    assert found == pytest.approx(right, rel=1e-10, abs=0)


def test_implicit_steps_equal_the_matrix_exponential_of_a_cycle():
    ring = np.arange(12)
    rates = RateMatrix.from_edges(12, ring, (ring + 1) % 12, np.where(ring % 2, 1.0, 300.0))
    problem = problem_of(rates, np.eye(12)[:, [1, 7]], [3, 40], False)
    generator = rates.toarray() - np.diag(exit_rates(rates))
    right = np.array([linalg.expm(generator * time)[0, [1, 7]] for time in (3, 40)])
    assert implicit_steps(problem, 1e10).solve().values == pytest.approx(right, rel=1e-10)


def test_implicit_steps_refuse_what_they_cannot_prove():
    rates, points = grid(np.random.default_rng(0), (3, 3), 1e3, 1e3)
    problem = problem_of(rates, np.ones((len(points), 1)), [60], False, leak=1.0)
    with pytest.raises(LimitError, match="cannot prove"):
        implicit_steps(problem, 1e10).solve()


def test_a_long_stiff_chain_gets_implicit_steps():
    # A quick walk beside a switch that is 10^12 times slower.
    rates, points = grid(np.random.default_rng(3), (2, 3000), [0, 1e3], [0, 1e3], shuffled=False)
    off, on = (np.flatnonzero(points[:, 0] == k) for k in range(2))
    off, on = off[np.argsort(points[off, 1])], on[np.argsort(points[on, 1])]
    origins = np.append(np.repeat(np.arange(6000), np.diff(rates.indptr)), off)
    data = np.append(rates.data, np.full(3000, 1e-9))
    rates = RateMatrix.from_edges(6000, origins, np.append(rates.indices, on), data)
    found = evolve(rates, np.eye(1, 6000)[0], points[:, :1] * 1.0, [1e7, 1e9], seconds=20)
    assert found.solver == "implicit steps"
    assert found.values[:, 0] == pytest.approx(-np.expm1([-0.01, -1]), rel=1e-9)


class Operator:
    """A generator that offers only its products."""

    def __init__(self, rates):
        self._rates, self.shape, self.nnz = rates, rates.shape, rates.nnz

    def exit_rates(self):
        return exit_rates(self._rates)

    def inflow(self, distribution, out):
        out[:] = distribution @ self._rates

    def __matmul__(self, values):
        return self._rates @ values


def test_an_operator_gives_what_its_matrix_does():
    rates, points = grid(np.random.default_rng(4), (9, 8), 1.0, 1.5)
    question = np.eye(1, 72)[0], points[:, 0] == 8, points[:, 1] == 7, [0.1, 5, 300]
    question = (*question[:2], question[2] & ~question[1], question[3])
    right = reach_within(rates, *question)
    assert reach_within(Operator(rates), *question) == pytest.approx(right, rel=1e-9, abs=0)
