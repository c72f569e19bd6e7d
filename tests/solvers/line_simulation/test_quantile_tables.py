"""The tables of quantiles against SciPy's distributions, far into both tails."""

import math

import numpy as np
import pytest
from scipy import stats

import tqdsl
from tqdsl.model.resolve import resolve
from tqdsl.solvers.line_simulation.quantile_tables import CELL_BITS, quantile_table
from tqdsl.solvers.line_simulation.times import Time

TAILS = np.geomspace(1e-13, 0.4999, 500)
SIGMA = math.sqrt(math.log(5))


def time_of(service):
    text = f"source S {{ saturated }}; station A {{ service {service} }}; route S -> A -> exit"
    return Time.of(resolve(tqdsl.parse(text)).stations["A"].service[""])


def looked_up(time, upper):
    mantissas, exponents = np.frexp(2 * TAILS)
    cells = (-exponents << CELL_BITS) + ((1 - mantissas) * (2 << CELL_BITS)).astype(int)
    lines = quantile_table(time.shape).reshape(-1, 2, 2)[cells, int(upper)]
    return time.scale * (lines[:, 0] + lines[:, 1] * 2 * TAILS)


def mixture(*parts):
    return [lambda x, f=f: sum(w * getattr(law, f)(x) for w, law in parts) for f in ("cdf", "sf")]


@pytest.mark.parametrize(
    ("service", "parts"),
    [
        ("exponential(2)", [(1, stats.expon(scale=2))]),
        ("erlang(3, 6)", [(1, stats.gamma(3, scale=2))]),
        ("erlang(900, 1)", [(1, stats.gamma(900, scale=1 / 900))]),
        ("gamma(mean 1, cv 0.8)", [(1, stats.gamma(1.5625, scale=0.64))]),
        ("gamma(mean 1, cv 2)", [(1, stats.gamma(0.25, scale=4))]),
        ("lognormal(mean 1, cv 2)", [(1, stats.lognorm(SIGMA, scale=5**-0.5))]),
        ("coxian([1, 1], [0.3])", [(0.7, stats.expon()), (0.3, stats.gamma(2))]),
        (
            "hyperexponential([0.9, 0.1], [1, 10])",
            [(0.9, stats.expon()), (0.1, stats.expon(scale=10))],
        ),
        ("coxian([1, 3], [0.5])", [(0.25, stats.expon()), (0.75, stats.expon(scale=3))]),
    ],
)
def test_both_tails_have_their_true_probability(service, parts):
    time, (cdf, survival) = time_of(service), mixture(*parts)
    assert cdf(looked_up(time, upper=False)) == pytest.approx(TAILS, rel=2e-3, abs=0)
    assert survival(looked_up(time, upper=True)) == pytest.approx(TAILS, rel=2e-3, abs=0)


@pytest.mark.parametrize(
    "service",
    ["empirical([1, 2])", "coxian([1, 2, 1], [1, 1])", "hyperexponential([0.9, 0.1], [1, 1e9])"],
)
def test_a_time_that_no_table_is_true_to_gets_none(service):
    assert quantile_table(time_of(service).shape) is None
