import multiprocessing
from functools import cache
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.sparse import csr_array

import tqdsl
from tests.numerics import chains
from tests.numerics.references import geometric, hard
from tqdsl.errors import ConvergenceError
from tqdsl.numerics.iterative.aggregation import aggregate
from tqdsl.numerics.iterative.multilevel import run_cycles
from tqdsl.numerics.stationary import stationary

ITERATIONS = ("multilevel", "krylov")


@pytest.mark.parametrize("solver", ITERATIONS)
@pytest.mark.parametrize("located", [True, False])
@pytest.mark.parametrize("name", chains.HARD)
def test_iterations_match_gth_within_their_estimate(name, located, solver):
    rates, coordinates, expected = hard(name)
    found = stationary(rates, coordinates=coordinates if located else None, solver=solver)
    assert found.solver == solver
    assert found.probabilities.min() >= 0
    assert np.abs(found.probabilities - expected).sum() <= found.error + 1e-13
    assert found.error <= 1e-9


@pytest.mark.parametrize("seed", range(12))
def test_random_rule_models(seed):
    rates, coordinates = chains.random_rules(seed, 1200)
    expected = stationary(rates, solver="gth").probabilities
    for tolerance in (1e-4, 1e-9):
        found = stationary(rates, coordinates=coordinates, tolerance=tolerance, solver="multilevel")
        assert np.abs(found.probabilities - expected).sum() <= found.error + 1e-13
        assert found.error <= tolerance


def test_a_valley_that_iteration_cannot_resolve_is_refused():
    slope = np.r_[np.full(600, 0.1), np.full(601, 10.0)]
    rates, coordinates = chains.birth_death(slope, np.ones(1201))
    with pytest.raises(ConvergenceError, match="multilevel: "):
        stationary(rates, coordinates=coordinates, solver="multilevel")


def test_a_rare_mean_is_relatively_accurate():
    rates, coordinates = chains.independent([100, 100], [1, 1], [2, 1.5])
    full = (coordinates == 99).all(axis=1).astype(float)
    found = stationary(rates, coordinates=coordinates, rare=[full])
    assert found.solver == "multilevel"
    expected = geometric(1 / 2, 100)[-1] * geometric(1 / 1.5, 100)[-1]
    assert found.probabilities @ full == pytest.approx(expected, rel=1e-8, abs=0)


def test_cycles_stay_few_as_buffers_grow():
    for capacity in (60, 240):
        rates, coordinates = chains.line(2, capacity, 1, 1)
        assert stationary(rates, coordinates=coordinates, solver="multilevel").iterations <= 22


def test_a_line_with_one_fast_station_is_still_cut_into_boxes():
    text = """
    source In { rate 0.9 }
    station M[i in 1..4] { rate if i == 2 then 50 else 1; capacity 6 }
    route In -> M[1..4] -> exit
    blocking before_service
    """
    chain = tqdsl.build_chain(tqdsl.parse(text))
    expected = stationary(chain.matrix, solver="gth").probabilities
    assert aggregate(chain.matrix, expected, chain.coordinates)[1] is not None
    found = stationary(chain.matrix, coordinates=chain.coordinates, solver="multilevel")
    assert np.abs(found.probabilities - expected).sum() <= found.error <= 1e-9


@pytest.mark.parametrize("dtype", [np.int8, np.int64])
def test_coordinates_may_be_negative_constant_or_redundant(dtype):
    rates, points, expected = hard("closed loop")
    odd = np.column_stack([points - 20, np.full(len(points), 7), -points[:, 0]]).astype(dtype)
    found = stationary(rates, coordinates=odd, solver="multilevel")
    assert found.iterations <= 25
    assert np.abs(found.probabilities - expected).sum() <= 1e-9


def test_earlier_solutions_save_most_cycles():
    rates, coordinates = chains.line(3, 16, 1, 1.1)
    arrivals, earlier = rates.data == 1, []
    for arrival in np.linspace(0.9, 0.92, 11):
        rates.data[arrivals] = arrival
        warm = stationary(rates, coordinates=coordinates, start=earlier)
        earlier.append(warm.probabilities)
    cold = stationary(rates, coordinates=coordinates)
    assert 4 * warm.iterations <= cold.iterations
    assert np.abs(warm.probabilities - cold.probabilities).sum() <= warm.error + cold.error


@pytest.mark.parametrize("name", ["two wells", "slow failures", "overloaded"])
def test_a_misleading_start_does_no_harm(name):
    rates, coordinates, expected = hard(name)
    lopsided = expected * np.where(coordinates[:, -1] > coordinates[:, -1].mean(), 1e-6, 1)
    for start in (lopsided, np.eye(1, len(expected))[0]):
        found = stationary(rates, coordinates=coordinates, start=start, solver="multilevel")
        assert np.abs(found.probabilities - expected).sum() <= 1e-9


@pytest.mark.parametrize("deficit", [1e-25, 1e-40, 1e-60])
def test_a_well_that_starts_nearly_empty_is_not_overlooked(deficit):
    rates, points = chains.landscape(13, [(4, 5, 11), (12, 9, 2)], [0, 3], 60)
    expected = stationary(rates, solver="gth").probabilities
    start = expected * np.where(points[:, 0] > 6, deficit, 1)
    found = stationary(rates, coordinates=points, start=start, solver="multilevel")
    assert np.abs(found.probabilities - expected).sum() <= 1e-9


@cache
def halved_chain():
    return chains.independent([40, 40, 40], [1, 1, 2], [1.1, 0.9, 2])


def solve_halved_chain():
    rates, coordinates = halved_chain()
    return stationary(rates, coordinates=coordinates).probabilities


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_threads_and_forks_change_no_bit(monkeypatch):
    rates, points = halved_chain()
    untouched = rates.copy()
    monkeypatch.setenv("NUMBA_NUM_THREADS", "1")
    alone = solve_halved_chain()
    expected = geometric(1 / 1.1, 40)[points[:, 0]] * geometric(1 / 0.9, 40)[points[:, 1]] / 40
    assert np.abs(alone - expected).sum() <= 1e-9
    monkeypatch.setenv("NUMBA_NUM_THREADS", "2")
    assert np.array_equal(solve_halved_chain(), alone)
    if "fork" in multiprocessing.get_all_start_methods():
        with multiprocessing.get_context("fork").Pool(1) as pool:
            assert np.array_equal(pool.apply_async(solve_halved_chain).get(60), alone)
    assert np.array_equal(rates.data, untouched.data)


def test_the_order_of_states_and_columns_is_free():
    rates, coordinates = halved_chain()
    order = np.random.default_rng(0).permutation(rates.shape[0])
    shuffled = csr_array(rates[order][:, order])
    columns = shuffled.indices.copy()
    assert not shuffled.has_sorted_indices
    found = stationary(shuffled, coordinates=coordinates[order]).probabilities
    assert np.abs(found - solve_halved_chain()[order]).sum() <= 2e-9
    assert np.array_equal(shuffled.indices, columns)


def test_a_correction_that_the_sweeps_undo_is_no_convergence():
    def error_with(corrected):
        level = SimpleNamespace(
            x=np.full(10, 0.1),
            cycle=lambda: corrected,
            drop_stale_aggregates=lambda: False,
            unconverged_peaks=lambda _: 0,
        )
        return run_cycles(level, 1e-9, [])[0]

    assert error_with(0.0) < 1e-9 < 1e-3 < error_with(1e-3)


def test_cycles_stay_few_on_a_chain_that_drifts_back_to_its_start():
    """Coarse levels that end their sweeps forwards take seven times as many."""
    parts = [(64, "1/500", 2)] * 2 + [(1, "1/4000", 0.25)] * 3
    text = "var down[i in 1..2] in 0..64; var busy in 0..5; var off[i in 3..5] in 0..1\n"
    for k, (count, failure, repair) in enumerate(parts, 1):
        n = f"down[{k}]" if count > 1 else f"off[{k}]"
        text += f"""rule fail{k} {{ when {n} < {count}; rate ({count} - {n}) * {failure}
            do {n} += 1 }}
        rule begin{k} {{ when busy == 0 and {n} > 0; rate 10; do busy = {k} }}
        rule end{k} {{ when busy == {k}; rate {repair}; do busy = 0, {n} -= 1 }}\n"""
    result = tqdsl.solve(tqdsl.parse(text), "exact", solver="multilevel")
    assert result.details["iterations"] <= 16
