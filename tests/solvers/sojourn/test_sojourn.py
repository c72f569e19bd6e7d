"""`tq sojourn`, against closed forms and Little's law."""

import math

import numpy as np
import pytest
from scipy import stats

import tqdsl
from tests.solvers.simulation.networks import random_network
from tests.solvers.transient.chains import queue
from tests.support import MODELS, line, tq

TIMES = np.array([0, 0.01, 1, 4, 25])


def test_an_unlimited_single_server_is_exponential():
    result = tqdsl.sojourn(queue(0.5, "rate 1"), percentiles=[1e-6, 50, 99.9999], at=TIMES)
    assert (result.mean, result.standard_deviation) == pytest.approx((2, 2), rel=1e-9)
    assert result.cdf == pytest.approx(stats.expon.cdf(TIMES, scale=2), rel=1e-9)
    assert result.density == pytest.approx(stats.expon.pdf(TIMES, scale=2), rel=1e-7)
    expected = {p: -2 * math.log1p(-p / 100) for p in result.percentiles}
    assert result.percentiles == pytest.approx(expected, rel=1e-8, abs=0)


def test_a_finite_queue_is_a_mixture_of_erlangs():
    found = np.array([1.5**n for n in range(6)])
    expected = sum(p * stats.gamma.sf(TIMES, n + 1, scale=0.5) for n, p in enumerate(found))
    result = tqdsl.sojourn(queue(3, "rate 2; capacity 6"), at=TIMES)
    assert result.tail == pytest.approx(expected / found.sum(), rel=1e-9, abs=0)


def test_several_servers_wait_as_erlang_c_says():
    waits = 4 / 9
    result = tqdsl.sojourn(queue(2, "rate 1; servers 3"), at=TIMES)
    # The wait has the rate 1 of a service, so with it the time is Erlang.
    expected = (1 - waits) * np.exp(-TIMES) + waits * stats.gamma.sf(TIMES, 2)
    assert result.tail == pytest.approx(expected, abs=1e-10)


def test_a_jackson_line_adds_independent_times():
    model = tqdsl.parse(line(2, "infinite", 0.25, 1))
    expected = stats.gamma.cdf(TIMES, 2, scale=1 / 0.75)
    assert tqdsl.sojourn(model, at=TIMES).cdf == pytest.approx(expected, abs=1e-9)


def test_processor_sharing_has_the_known_variance():
    """The variance of M/M/1-PS is that of FCFS times (2 + load) / (2 - load)."""
    result = tqdsl.sojourn(queue(0.25, "rate 1; discipline ps"))
    assert result.standard_deviation**2 == pytest.approx(2.25 / 1.75 / 0.75**2, rel=1e-8)


def test_erlang_service_has_takacs_moments():
    result = tqdsl.sojourn(queue(0.4, "service erlang(2, 1)"))
    wait = 0.4 * 1.5 / (2 * 0.6)
    assert result.mean == pytest.approx(1 + wait, rel=1e-9)
    variance = 0.5 + wait**2 + 0.4 * 3 / (3 * 0.6)
    assert result.standard_deviation**2 == pytest.approx(variance, rel=1e-8)


def test_rare_long_repairs_make_a_stiff_law_with_true_percentiles():
    text = "source S { saturated }; station A { rate 1000; mttf 1; mttr 1e4 }; route S -> A -> exit"
    result = tqdsl.sojourn(tqdsl.parse(text), percentiles=[50, 99.9, 99.99])
    assert result.mean == pytest.approx((1 + 1e4) / 1000, rel=1e-9)
    reached = result.law.cdf(list(result.percentiles.values()))
    assert reached == pytest.approx([0.5, 0.999, 0.9999], abs=1e-10)


@pytest.mark.parametrize("seed", [*range(9), 13, 14, 15])
def test_the_mean_is_littles(seed):
    text = random_network(seed)
    model, name = tqdsl.parse(text), "AB"[seed % 2]
    exact = tqdsl.solve(model, "exact")
    station, impatient = exact.stations[name], "patience 2" in text.splitlines()[seed % 2]
    leaving = station.throughput + impatient * station.waiting / 2
    assert tqdsl.sojourn(model, name).mean == pytest.approx(station.jobs / leaving, rel=1e-8)
    if "population" not in text:
        assert tqdsl.sojourn(model).mean == pytest.approx(exact.response_time, rel=1e-8)


def test_a_return_to_the_station_is_a_new_visit_but_the_same_stay():
    model = tqdsl.parse(
        "source S { rate 1 }; station A { rate 4; capacity 1 }; route S -> A\n"
        "route A -> { A: 0.75, exit: 0.25 }"
    )
    assert tqdsl.sojourn(model, "A", at=1).tail == pytest.approx([math.exp(-4)])
    assert tqdsl.sojourn(model, at=1).tail == pytest.approx([math.exp(-1)])


def test_visit_counts_and_rules_of_the_users_own():
    model = tqdsl.parse("""
        class T { population 3 at Think; visits Think: 1, CPU: 2 }
        station Think { mean 2; servers infinite }; station CPU { rate 1 + fast }
        var fast in 0..1
        rule up { when fast == 0 and CPU.jobs[T] >= 2; weight 1; do fast = 1 }
        rule down { when fast == 1 and CPU.jobs < 2; rate 1; do fast = 0 }
    """)
    expected = tqdsl.solve(model, "exact").stations["CPU"].response_time
    assert tqdsl.sojourn(model, "CPU").mean == pytest.approx(expected, rel=1e-9)
    assert tqdsl.sojourn(model, "Think").percentiles[50] == pytest.approx(2 * math.log(2))


def test_the_forms_of_output(tmp_path):
    call = ("sojourn", MODELS / "tandem.tq", "--percentiles", "95,99.5")
    found = tq(*call, "--json", "--plot", tmp_path / "law.svg").json
    assert found["mean"] == pytest.approx(45 / 13) and list(found["percentiles"]) == ["95", "99.5"]
    assert "99.5% within" in (tmp_path / "law.svg").read_text()
    rows = tq(*call, "--csv", "--at", found["percentiles"]["95"]).out.splitlines()
    assert rows[0] == "time,cdf,tail,density" and float(rows[1].split(",")[1]) == pytest.approx(
        0.95
    )
    assert "one visit to Pack" in tq(*call, "--station", "Pack").out


LOOP = "station A { rate 1; capacity 1 }; station B { rate 1; capacity 1 }; blocking after_service"


@pytest.mark.parametrize(
    ("text", "options", "error", "words"),
    [
        ("var x in 0..1", {}, tqdsl.NotApplicableError, "no stations"),
        (
            "station A { rate 1 }; class T[1..2] { population 1 at A }; route A -> A",
            {}, tqdsl.NotApplicableError, r"--class T\[1\]",
        ),
        (
            f"{LOOP}; source S {{ rate 1 }}; route S -> A -> B -> {{ A: 0.5, exit: 0.5 }}",
            {}, tqdsl.NotApplicableError, "deadlocks",
        ),
        (line(1, "infinite", 2, 1), {}, tqdsl.UnstableError, r"M\[1\] has a load of 2"),
        (line(2, 3, 1, 1), {"station": "m[1]"}, tqdsl.UsageError, "Did you mean"),
        (line(2, 3, 1, 1), {"wait": True}, tqdsl.UsageError, "a wait belongs to a station"),
        (line(2, 3, 1, 1), {"job_class": "T"}, tqdsl.UsageError, "no class 'T'"),
        (line(2, 3, 1, 1), {"method": "taged"}, tqdsl.UsageError, "Did you mean 'tagged'"),
        (line(2, 3, 1, 1), {"method": "product-form"}, tqdsl.NotApplicableError, "does not apply"),
        (line(2, 3, 1, 1), {"budget": 0}, tqdsl.UsageError, "--budget"),
        (line(2, 3, 1, 1), {"percentiles": [100]}, tqdsl.UsageError, "between 0 and 100"),
        (line(2, 3, 1, 1), {"max_states": 20, "method": "exact"}, tqdsl.LimitError, "tagged job"),
    ],
)  # fmt: skip
def test_refusals(text, options, error, words):
    with pytest.raises(error, match=words):
        tqdsl.sojourn(tqdsl.parse(text), **options)


def test_a_simulation_takes_its_seed():
    model = tqdsl.parse(line(1, 3, 1, 1))
    first, again, other = (
        tqdsl.sojourn(model, method="simulation", seed=seed, max_events=50_000).mean
        for seed in (1, 1, 2)
    )
    assert first == again != other


def test_a_server_that_tires_far_beyond_the_cut_has_no_exact_law():
    model = tqdsl.parse(line(1, "infinite", 1, "if M[1].jobs > 5000 then 0.5 else 3"))
    with pytest.raises(tqdsl.NotApplicableError, match="upwards"):
        tqdsl.sojourn(model, method="exact")


def test_a_cut_far_past_the_limit_is_refused_before_it_is_explored():
    model = tqdsl.parse(line(6, "infinite", 1, "1; servers 2"))
    with pytest.raises(tqdsl.LimitError, match="a cut without effect needs about"):
        tqdsl.sojourn(model, method="exact")


def test_an_unlimited_variable_is_cut():
    """The variable has no bearing on the M/M/1/1 station, whose stay is exponential."""
    text = line(1, 1, 1, "if x > 1000 then 2.5 else 2") + (
        "var x in 0..infinite\n"
        "rule up { rate 1; do x += 1 }\nrule down { when x > 0; rate 4; do x -= 1 }"
    )
    found = tqdsl.sojourn(tqdsl.parse(text), method="exact")
    assert found.percentiles[50] == pytest.approx(math.log(2) / 2)


@pytest.mark.parametrize("station", ["servers 2; capacity 2", "servers 1"])
def test_a_station_that_no_job_enters_has_no_law(station):
    text = f"source S {{ rate 0 }}; station A {{ service deterministic(1); {station} }}"
    with pytest.raises(tqdsl.NotApplicableError, match="no job enters"):
        tqdsl.sojourn(tqdsl.parse(f"{text}; route S -> A -> exit"), "A")


def test_a_normal_time_that_is_cut_is_warned_of_over_time_too():
    text = "source S { rate 0.1 }; station A { service normal(mean 1, sd 1) }; route S -> A -> exit"
    model = tqdsl.parse(text)
    for found in (tqdsl.sojourn(model), tqdsl.transient(model, "jobs", at=1, precision=0.1)):
        assert any("cut at 0" in warning for warning in found.warnings)


def test_a_simulated_table_has_intervals_that_hold_the_exact_one():
    model = tqdsl.load(MODELS / "call_centre.tq")
    exact, found = (
        tqdsl.sojourn(model, wait=True, at=[0, 0.5], method=method, precision=0.02).to_dict()
        for method in ("exact", "simulation")
    )
    for name in ("cdf", "service_level"):
        assert f"{name} +-" not in exact
        for true, value, width in zip(exact[name], found[name], found[f"{name} +-"], strict=True):
            assert abs(value - true) < 2 * width < 0.05


def test_a_share_given_as_a_percentile_is_pointed_out():
    found = tqdsl.sojourn(tqdsl.parse(line(1, 3, 1, 1)), percentiles=0.99)
    assert "For 99%, give 99" in found.warnings[0]
