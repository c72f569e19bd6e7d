"""Shares and percentiles at an M/G/1 queue, against closed forms and chains with a tagged job."""

import math
from fractions import Fraction

import numpy as np
import pytest
from scipy.integrate import simpson

import tqdsl
from tqdsl.model.job_times import JobTime
from tqdsl.model.resolve import resolve
from tqdsl.solvers.method import Problem
from tqdsl.solvers.mg1.job_times import mg1_time
from tqdsl.solvers.sojourn.laws import exact_law


def queue(settings, arrivals=0.8, more=""):
    return tqdsl.parse(
        f"source S {{ rate {arrivals} }}; station A {{ {settings} }}; route S -> A -> exit; {more}"
    )


def erlangs_law(load, time):
    """P(wait <= time) at M/D/1 with a service time of 1."""
    gaps = [Fraction(load) * (k - Fraction(time)) for k in range(math.floor(time) + 1)]
    terms = (float(gap**k / math.factorial(k)) * math.exp(-gap) for k, gap in enumerate(gaps))
    return (1 - load) * math.fsum(terms)


@pytest.mark.parametrize("load", [0.01, 0.8, 0.99])
def test_a_constant_service_gives_erlangs_law_even_at_its_kinks(load):
    network = resolve(queue("service deterministic(1)", load))
    wait, stay = (mg1_time(network, JobTime("A", is_wait=is_wait)) for is_wait in (True, False))
    times = np.array([0, 0.3, 1, 1.5, 2, 3, 7.7])
    expected = [erlangs_law(load, time) for time in times]
    assert wait.cdf(times) == pytest.approx(expected, abs=wait.error)
    assert stay.cdf(times + 1) == pytest.approx(expected, abs=stay.error)
    assert wait.error <= 2e-8


def test_a_percentile_and_the_shares_around_a_jump():
    measures = {
        "percentile(response_time, 99)": 11.3558868,
        "percentile(response_time, 15)": 1,
        "percentile(A.wait, 15)": 0,
        "share(response_time <= 1)": 0.2,
        "share(response_time < 1)": 0,
    }
    more = "; ".join(f"measure m{k} = {text}" for k, text in enumerate(measures))
    result = tqdsl.solve(queue("service deterministic(1)", more=more))
    assert result.exact
    assert list(result.measures.values()) == pytest.approx(list(measures.values()), rel=1e-6)


@pytest.mark.parametrize("is_wait", [True, False])
@pytest.mark.parametrize("time", ["erlang(3, 1)", "fit(1, 0.8)", "fit(1, 2.5)"])
def test_phases_agree_with_the_matrix_geometric_law(time, is_wait):
    network, asked = resolve(queue(f"service {time}")), JobTime("A", is_wait=is_wait)
    truth = exact_law(Problem(network), asked, method="matrix-geometric").law
    law, times = mg1_time(network, asked), np.array([0.05, 1, 4, 30])
    assert (law.mean, law.deviation) == pytest.approx((truth.mean, truth.deviation))
    assert law.cdf(times) == pytest.approx(truth.cdf(times), abs=law.error)
    density = truth.tail_and_density(times)[1]
    assert law.tail_and_density(times)[1] == pytest.approx(density, rel=1e-3, abs=1e-7)


def moments_of(law, until, points=2001):
    times = np.linspace(0, math.sqrt(until), points) ** 2
    tail = 1 - law.cdf(times)
    mean = simpson(tail, x=times)
    return mean, math.sqrt(simpson(2 * times * tail, x=times) - mean**2)


@pytest.mark.parametrize(
    "time",
    [
        "uniform(0.2, 1.8)",
        "triangular(0, 0.5, 2.5)",
        "lognormal(mean 1, cv 0.4)",
        "gamma(mean 1, cv 1.2)",
        "weibull(mean 1, cv 0.3)",
        "normal(mean 0.8, sd 0.6)",
        "empirical([0, 0.4, 1, 2.6])",
    ],
)
def test_each_law_gives_the_moments_of_takacs(time):
    network = resolve(queue(f"service {time}", 0.5))
    law = mg1_time(network, JobTime("A", is_wait=time.startswith("empirical")))
    assert moments_of(law, 70) == pytest.approx((law.mean, law.deviation), rel=2e-5)


def two_classes(first, second, discipline, rate, room=""):
    text = f"""class C1 {{ priority 1 }}; class C2 {{ priority 2 }}; route S -> A -> exit
    source S {{ rate {rate} for C1; rate {rate} for C2 }}
    station A {{ service {first} for C1; service {second} for C2; discipline {discipline}
    {room} }}"""
    return resolve(tqdsl.parse(text))


@pytest.mark.parametrize(
    ("discipline", "asked"),
    [
        ("priority", JobTime("A", "C2", is_wait=True)),
        ("priority", JobTime("A")),
        ("preemptive", JobTime("A", "C2", is_wait=True)),
        ("preemptive", JobTime("A", "C2")),
    ],
    ids=str,
)
def test_priorities_agree_with_a_tagged_job(discipline, asked):
    times = "erlang(2, 0.6)", "exponential(1)"
    law = mg1_time(two_classes(*times, discipline, 0.08), asked)
    finite = Problem(two_classes(*times, discipline, 0.08, "capacity 10"))
    truth = exact_law(finite, asked, method="tagged").law
    assert (law.mean, law.deviation) == pytest.approx((truth.mean, truth.deviation), rel=1e-5)
    assert law.cdf([0, 0.4, 2, 6]) == pytest.approx(truth.cdf([0, 0.4, 2, 6]), abs=1e-7)


def test_an_overtaken_class_with_fitted_times_has_its_moments():
    network = two_classes("lognormal(mean 1, cv 0.5)", "gamma(mean 1, cv 0.7)", "priority", 0.25)
    law = mg1_time(network, JobTime("A", "C2"))
    assert moments_of(law, 70, 41) == pytest.approx((law.mean, law.deviation), rel=2e-3)


def test_an_overtaken_class_with_constant_times_is_left_to_simulation():
    network = two_classes("deterministic(1)", "deterministic(2)", "priority", 0.25)
    assert mg1_time(network, JobTime("A", "C2")) is None
    assert mg1_time(network, JobTime("A", "C1")).cdf([1]) == pytest.approx([0.25])


def test_without_a_queue_a_stay_is_a_service():
    model = queue(
        "service uniform(2, 6); servers 3; buffer 0",
        more="measure p = percentile(response_time, 90)",
    )
    assert tqdsl.solve(model).measures["p"] == pytest.approx(5.6)
