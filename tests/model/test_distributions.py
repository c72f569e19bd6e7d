"""Each law's numbers, against SciPy's."""

import math

import numpy as np
import pytest
from scipy import stats

from tqdsl.model import distributions as laws
from tqdsl.model.expressions.operators import exact
from tqdsl.model.expressions.tree import Number


def law(kind, *numbers):
    return kind(*(Number(exact(number)) for number in numbers))


PEERS = [
    (law(laws.Uniform, 2, 5), stats.uniform(2, 3)),
    (law(laws.Triangular, 2, 3, 7), stats.triang(0.2, 2, 5)),
    (law(laws.Triangular, 0, 0, 3), stats.triang(0, 0, 3)),
    (law(laws.Triangular, 1, 3, 3), stats.triang(1, 1, 2)),
    (law(laws.Lognormal, 1.25, 0.9375), stats.lognorm(math.sqrt(2 * math.log(1.25)))),
    (law(laws.Gamma, 2, 4), stats.gamma(0.25, scale=8)),
    (law(laws.Weibull, 2, math.sqrt(20)), stats.weibull_min(0.5)),
    (law(laws.Normal, 1, 2), stats.truncnorm(-0.5, math.inf, 1, 2)),
]


@pytest.mark.parametrize(("ours", "peer"), PEERS, ids=[ours.name for ours, _ in PEERS])
def test_a_law_with_a_density(ours, peer):
    times, shares = np.array([0, 0.5, 2.5, 3, 6, 9]), np.array([0.01, 0.3, 0.999])
    assert ours.moments == pytest.approx([peer.moment(k) for k in range(4)])
    assert ours.survival(times) == pytest.approx(peer.sf(times))
    assert ours.quantile(shares) == pytest.approx(peer.ppf(shares))
    low, high = peer.support()
    excess = [peer.expect(lambda x, t=t: x - t, lb=min(max(t, low), high)) for t in times]
    assert ours.excess(times) == pytest.approx(excess, abs=1e-7)


def test_measured_values():
    measured = laws.Empirical(tuple(map(Number, (6, 1, 0, 1))))
    times = np.array([0, 0.5, 1, 6, 7])
    assert measured.moments == (1, 2, 9.5, 54.5)
    assert measured.survival(times).tolist() == [0.75, 0.75, 0.25, 0, 0]
    assert measured.excess(times).tolist() == [2, 1.625, 1.25, 0, 0]
    assert measured.quantile(np.array([0.25, 0.5, 0.76])).tolist() == [0, 1, 6]


@pytest.mark.parametrize("cv", [1e-5, 0.01, 1000])
def test_a_weibull_law_has_its_cv_up_to_the_limits(cv):
    shape, scale = law(laws.Weibull, 1, cv).parameters
    spread = math.lgamma(1 + 2 / shape) - 2 * math.lgamma(1 + 1 / shape)
    assert math.sqrt(math.expm1(spread)) == pytest.approx(cv, rel=1e-4)
    assert scale * math.gamma(1 + 1 / shape) == pytest.approx(1)
