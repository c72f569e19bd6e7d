"""Values from every state, against the matrix exponential and closed forms."""

import math

import numpy as np
import pytest
from scipy.linalg import expm
from scipy.sparse import csr_array, diags_array

import tqdsl
from tqdsl.errors import LimitError
from tqdsl.numerics.from_each_state import FromEachState
from tqdsl.numerics.transient import backward
from tqdsl.numerics.transient.backward import means_from_each


def birth_death(states, up, down):
    return csr_array(diags_array([up, down], offsets=[1, -1], shape=(states, states)))


@pytest.mark.parametrize("time", [0.01, 3, 5000])
@pytest.mark.parametrize("seed", range(3))
def test_means_agree_with_the_matrix_exponential(seed, time):
    chance, states = np.random.default_rng(seed), 9
    rates = chance.random((states, states)) * (chance.random((states, states)) < 0.3)
    np.fill_diagonal(rates, 0)
    values = chance.normal(size=states)
    # One more column, with the values, makes the exponential hold their integral too.
    generator = np.zeros((states + 1, states + 1))
    generator[:-1] = np.column_stack([rates - np.diag(rates.sum(axis=1)), values])
    expected = expm(generator * time)[:-1]
    at, until = (means_from_each(csr_array(rates), values, time, cumulative=c) for c in (0, 1))
    assert at == pytest.approx(expected[:, :-1] @ values, rel=1e-9)
    assert until == pytest.approx(expected[:, -1], rel=1e-9)


def test_a_stiff_chain_keeps_its_digits():
    rates = csr_array([[0, 1e9, 0], [1e9, 0, 2e-9], [0, 0, 0.0]])
    end = np.array([False, False, True])
    found = FromEachState(rates).reach(end, np.zeros(3, bool), 1e9)
    assert found == pytest.approx([-math.expm1(-1), -math.expm1(-1), 1], rel=1e-9)


def test_a_large_chain_that_settles_ends_early():
    rates = csr_array((np.ones(5000), (np.arange(1, 5001), np.zeros(5000, int))), (5001, 5001))
    found = means_from_each(rates, np.arange(5001) + 2.0, 1e12, cumulative=True)
    assert found == pytest.approx(2e12 + np.arange(5001), rel=1e-12)


def test_a_large_stiff_chain_is_refused(monkeypatch):
    monkeypatch.setattr(backward, "_MOST_WORK", 1e6)
    with pytest.raises(LimitError, match="shorter time"):
        means_from_each(birth_death(5000, 1.0, 1.0), np.arange(5000.0) ** 2, 1e9)


@pytest.mark.parametrize("states", [40, 4000])
def test_the_gamblers_ruin_from_every_state(states):
    ratio, each = 1.001, FromEachState(birth_death(states, 1.0, 1.001))
    ruined, rich = np.arange(states) == 0, np.arange(states) == states - 1
    expected = (ratio ** np.arange(states) - 1) / (ratio ** (states - 1) - 1)
    assert each.reach(rich, ruined) == pytest.approx(expected, rel=1e-8)


def test_only_the_graph_makes_a_probability_0_or_1():
    states = np.arange(400)
    each = FromEachState(birth_death(400, 1.0, 100.0))
    for chances in (each.reach(states == 0, states == 399), each.reach(states == 399, states == 0)):
        assert sorted(chances[[0, -1]]) == [0, 1]
        assert ((chances[1:-1] > 0) & (chances[1:-1] < 1)).all()
    assert (each.reach(states == 399, states < 0, 0.01) > 0).all()
    assert (each.reach(states == 399, states < 0) == 1).all()


def test_a_late_window_on_a_large_stiff_chain_matches_its_closed_form():
    # A fast switch does not affect the slow count, which is Poisson. Stepping would take 1e9 steps.
    text = """
    var count in 0..600 = 0
    var on in 0..1 = 0
    rule tick { when count < 600; rate 0.001; do count += 1 }
    rule flip { rate 1e6; do on = 1 - on }
    measure late = reach_between(count >= 2, 1000, 1000.001)
    measure spared = reach_between(count == 1, 1000, 1000, count >= 2)
    """
    measures = tqdsl.solve(tqdsl.parse(text)).measures
    assert measures["late"] == pytest.approx(1 - 2.000001 * np.exp(-1.000001), rel=2e-9)
    assert measures["spared"] == pytest.approx(np.exp(-1), rel=2e-9)
