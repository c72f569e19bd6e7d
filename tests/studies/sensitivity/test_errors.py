"""A derivative that is not analytic carries its error, and is within it of the closed form."""

import math
import random
from fractions import Fraction

import pytest

import tqdsl
from tests.support import MODELS

QUEUE = "param lam = 0.5; source S { rate lam }; station A { rate 1 }; route S -> A -> exit"
RING = """
param a = 1; param b = 2; param c = 3
class P { population 8 at A }
station A { rate a }; station B { rate b }; station C { rate c }
route A -> B -> C -> A
"""


@pytest.mark.parametrize("nines", [1, 2, 4, 5])
def test_the_slope_of_a_heavily_loaded_queue(nines):
    found = tqdsl.sensitivity(tqdsl.parse(QUEUE, lam=1 - Fraction(1, 10**nines)), "jobs")
    effect = found.parameters["lam"]
    assert found.exact and "error about" in str(found)
    assert abs(effect.derivative - 100**nines) <= effect.error <= 1e-6 * 100**nines
    assert found.to_dict()["parameters"]["lam"]["error"] == effect.error


def test_a_slope_that_rounding_blurs_is_not_called_exact():
    found = tqdsl.sensitivity(tqdsl.parse(QUEUE, lam=1 - Fraction(1, 10**11)), "jobs")
    effect = found.parameters["lam"]
    assert abs(effect.derivative - 1e22) <= effect.error
    assert not found.exact and "APPROXIMATE" in str(found)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("method", ["differences", "adjoint"])
def test_the_stated_error_covers_the_formula(seed, method):
    rng = random.Random(seed)
    rates = {name: Fraction(rng.randint(1, 9), 10 ** rng.randint(0, 2)) for name in "abc"}
    model = tqdsl.parse(RING, **rates)
    figure = rng.choice(["throughput", "A.jobs", "prob(B.jobs == 8)"])
    truth = tqdsl.sensitivity(model, figure, method="symbolic").parameters
    for name, effect in tqdsl.sensitivity(model, figure, method=method).parameters.items():
        assert abs(effect.derivative - truth[name].derivative) <= effect.error
        assert effect.elasticity == pytest.approx(truth[name].elasticity, rel=1e-6, abs=1e-7)


def test_a_steep_figure_at_a_time():
    model = tqdsl.parse("param r = 2; var x in 0..1; rule go { rate r; do x = 1 }")
    slope = tqdsl.sensitivity(model, "prob_at(x == 0, 50)").parameters["r"].derivative
    assert slope == pytest.approx(-50 * math.exp(-100), rel=1e-7, abs=0)


@pytest.mark.parametrize("method", ["differences", "adjoint"])
def test_a_parameter_without_effect_shows_no_noise(method):
    text = QUEUE.replace("rate 1 }", "rate mu; capacity 60 }") + "; param mu = 3.7"
    found = tqdsl.sensitivity(tqdsl.parse(text), "A.utilization * mu", method=method)
    assert found.parameters["mu"].derivative == 0
    assert found.parameters["lam"].derivative == pytest.approx(1)


def test_differences_do_not_average_over_a_kink_in_silence():
    model = tqdsl.load(MODELS / "tandem.tq")
    found = tqdsl.sensitivity(model, "throughput * min(lam, mu)", method="differences")
    assert not found.exact and "kink" in found.warnings[-1]


def test_a_chain_that_is_too_large_is_left_to_a_quicker_method():
    found = tqdsl.sensitivity(tqdsl.load(MODELS / "database_server.tq"))
    assert found.method == "differences of mva"
    assert sum(effect.elasticity for effect in found.parameters.values()) == pytest.approx(1)
