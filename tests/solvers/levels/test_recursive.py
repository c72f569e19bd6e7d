import math
import random
import subprocess
import sys
from fractions import Fraction

import numpy as np
import pytest

import tqdsl
from tests.solvers.tandem_models import (
    RULES,
    any_station,
    assert_same_figures,
    assert_same_states,
    rate,
    series,
)
from tests.support import MODELS, tq
from tqdsl.numerics.qbd import level_reduction
from tqdsl.solvers.levels.robertazzi import LineRates, source_model

PLACES = ("source", "middle", "destination")


def robertazzi(place, **parameters):
    return tqdsl.load(MODELS / "papers" / f"robertazzi_{place}.tq", **parameters)


def assert_equals_the_plain_chain(model):
    found, plain = tqdsl.solve(model, "recursive"), tqdsl.solve(model, "exact", solver="gth")
    assert_same_states(found, plain)
    assert_same_figures(found, plain)
    for name, station in plain.stations.items():
        counts = found.stations[name].distribution
        assert counts[: len(station.distribution)] == pytest.approx(station.distribution, abs=1e-13)
    return found


@pytest.mark.parametrize("place", PLACES)
@pytest.mark.parametrize("size", [1, 2, 5, 40])
def test_the_three_models_equal_the_plain_chain(place, size):
    rng = random.Random(f"{place}{size}")
    for _ in range(4):
        rates = {name: 10 ** rng.uniform(-1.5, 1.5) for name in ("lam", "mu", "alpha", "beta")}
        found = assert_equals_the_plain_chain(robertazzi(place, M=size, gain=0.1, **rates))
        assert found.states == 4 * (size + 1)


@pytest.mark.parametrize(("place", "lam", "mu"), [("source", 3, 1), ("destination", 0.3, 2)])
def test_the_printed_recursions_are_used_and_rescale(place, lam, mu):
    found = assert_equals_the_plain_chain(robertazzi(place, M=400, lam=lam, mu=mu))
    assert found.details["solver"] == f"{place} recursion"


def test_the_recursion_gives_way_where_it_would_lose_the_tail():
    assert source_model(LineRates(0.01, 0.1, 10, [0] + [1] * 300)) is None
    found = assert_equals_the_plain_chain(
        robertazzi("source", M=300, lam=0.01, mu=1, alpha=0.1, beta=10)
    )
    assert found.details["solver"] == "level elimination"
    assert found.distribution.probabilities.min() >= 0


@pytest.mark.parametrize("seed", range(30))
def test_random_lines_equal_the_plain_chain(seed):
    rng = random.Random(seed)
    sizes = [rng.randint(15, 40), *(rng.randint(0, 1) for _ in range(rng.randint(0, 1) + 1))]
    rng.shuffle(sizes)
    stations = [f"{any_station(rng, f'S{k}')}; buffer {n}" for k, n in enumerate(sizes, 1)]
    feed = rng.choice([f"rate {rate(rng)}"] * 3 + ["arrivals erlang(2, 1)", "saturated"])
    measures = (
        "measure a = mean(S1.jobs^2 + sqrt(S2.jobs))\nmeasure b = prob(S1.jobs + S2.jobs > 9)"
    )
    text = series(feed, stations, [rng.choice(RULES) for _ in sizes], measures)
    assert_equals_the_plain_chain(tqdsl.parse(text))


@pytest.mark.parametrize(
    "text",
    [
        # Batches, which jump several values of the count.
        "var n in 0..200\nrule a { when n <= 197; rate 1; do n += 3 }\n"
        "rule b { when n > 0; rate 3.1; do n -= 1 }\nmeasure m = mean(n^2)",
        # A server with hysteresis, a start in the middle, and a range below zero.
        "var n in -50..150 = 70\nvar on in 0..1 = 1\nrule a { when n < 150; rate 1; do n += 1 }\n"
        "rule b { when n > -50 and on == 1; rate 1.1; do n -= 1 }\n"
        "rule up { when n >= 30 and on == 0; weight 1; do on = 1 }\n"
        "rule off { when n == -50 and on == 1; weight 1; do on = 0 }\nmeasure m = mean(n * on)",
        # A rate that falls to zero before the end of the range.
        "var n in 0..900\nrule a { rate max(0, 700 - n) / 300; do n += 1 }\n"
        "rule b { when n > 0; rate 1; do n -= 1 }\nmeasure m = mean(n)",
        # A guard that never settles.
        "var n in 0..60\nrule a { when n < 60; rate 1; do n += 1 }\n"
        "rule b { when n > 0; rate 1; do n -= 1 }\n"
        "rule c { when n mod 7 == 3; rate 1; do n -= 2 }\nmeasure m = prob(n mod 2 == 0)",
        # Rework.
        "source S { rate 1 }\nstation A { rate 2; capacity 80 }\nstation B { rate 2; capacity 2 }\n"
        "route S -> A -> B -> { A: 0.2, exit: 0.8 }\nblocking after_service on A -> B\n"
        "blocking loss on B -> A\nmeasure m = prob(deadlock)",
        # A closed loop, in which one count follows from the others.
        "class C { population 300 at A }\nstation A { rate 0.01; servers infinite }\n"
        "station B { service erlang(2, 0.5) }\nroute A -> B -> A",
    ],
)
def test_other_narrow_chains_equal_the_plain_chain(text):
    assert_equals_the_plain_chain(tqdsl.parse(text))


@pytest.mark.parametrize("gain", [0, 0.01])
def test_the_compiled_loops_equal_the_plain_chain(monkeypatch, gain):
    monkeypatch.setattr(level_reduction, "_WORTH_COMPILING", 0)
    monkeypatch.setattr(level_reduction, "_ENTRIES_AT_A_TIME", 1000)
    assert_equals_the_plain_chain(robertazzi("middle", M=400, gain=gain, lam=5, mu=0.1))


@pytest.mark.parametrize("place", PLACES)
@pytest.mark.parametrize("size", [1, 3, 300, 100_000])
def test_auto_chooses_it_for_the_three_models(place, size):
    assert tqdsl.solve(robertazzi(place, M=size)).method == "recursive"


@pytest.mark.parametrize(("servers", "places"), [(1, 1), (3, 10), (40, 90)])
def test_auto_chooses_it_for_one_queue(servers, places):
    text = series("rate 7", [f"rate 1/2; servers {servers}; capacity {places}"])
    found, weights = tqdsl.solve(tqdsl.parse(text)), [Fraction(1)]
    for jobs in range(1, places + 1):
        weights.append(weights[-1] * 14 / min(jobs, servers))
    assert found.method == "recursive"
    expected = [float(weight / sum(weights)) for weight in weights]
    assert found.stations["S1"].distribution == pytest.approx(expected, rel=1e-13, abs=0)


def test_a_million_overloaded_levels_give_the_saturated_throughput():
    found = tqdsl.solve(robertazzi("source", M=1_000_000, lam=10, mu=1, alpha=1, beta=1))
    # Three servers of rate 1 with single places between them carry 2/5.
    assert found.throughput == pytest.approx(0.4, rel=1e-12)
    assert found.states == 4_000_004
    assert found.stations["Long"].p_full == pytest.approx(0.96, rel=1e-12)
    assert np.isfinite(found.distribution.probabilities).all()


def test_a_queue_at_load_one_is_uniform():
    found = tqdsl.solve(tqdsl.parse(series("rate 3", ["rate 3; capacity 300000"])))
    assert found.stations["S1"].jobs == pytest.approx(150_000, rel=1e-10)


def test_two_humps_far_apart_are_both_weighed():
    text = (
        "var n in 0..6000\nrule a { when n < 6000; rate if n < 3000 then 1 else 4; do n += 1 }\n"
        "rule b { when n > 0; rate 2; do n -= 1 }\nmeasure high = prob(n > 3000)"
    )
    assert tqdsl.solve(tqdsl.parse(text), "recursive").measures["high"] == pytest.approx(0.5)


def test_phases_that_underflow_are_not_taken_for_transient():
    found = tqdsl.solve(
        tqdsl.parse(series("rate 1", ["rate 2; capacity 20", "rate 1e30; capacity 14"])),
        "recursive",
    )
    assert found.states == 21 * 15
    assert found.stations["S1"].p_empty == pytest.approx(0.5 / (1 - 0.5**21))


@pytest.mark.parametrize(
    ("text", "reason"),
    [
        ("var n in 0..900\nrule a { when n < 900; rate 1; do n += 1 }", "deadlock"),
        (
            "var n in 0..900\nrule a { when n < 900; rate 1; do n += 1 }\n"
            "rule b { when n > 500; rate 1; do n -= 1 }",
            "left for good",
        ),
        (
            "source S { rate 1 }\nstation A { rate 2; capacity 300 }\n"
            "station B { rate 2; capacity 1 }\nroute S -> A -> B -> { A: 0.2, exit: 0.8 }\n"
            "blocking after_service",
            "deadlock",
        ),
        (series("rate 1", ["rate 0; capacity 900"]), "deadlock"),
    ],
)
def test_reducible_chains_are_left_to_the_plain_chain(text, reason):
    model = tqdsl.parse(text)
    with pytest.raises(tqdsl.NotApplicableError, match=reason):
        tqdsl.solve(model, "recursive")
    assert tqdsl.solve(model).method == "exact"


@pytest.mark.parametrize("service", ["5 - S1.jobs / 100.5", "1 / abs(S1.jobs - 555)"])
def test_a_failing_rule_gives_the_error_of_the_plain_chain(service):
    model, errors = tqdsl.parse(series("rate 1", [f"rate {service}; capacity 900"])), set()
    for method in ("exact", "recursive", "auto"):
        with pytest.raises(tqdsl.ModelError) as caught:
            tqdsl.solve(model, method)
        errors.add(str(caught.value))
    assert len(errors) == 1


def test_names_and_order_change_nothing():
    text = series("rate 1", ["rate 2; capacity 1", "rate 3; capacity 1", "rate 1; capacity 30"])
    other = "\n".join(
        reversed(text.replace("S1", "Z").replace("capacity 1", "buffer 0").split("\n"))
    )
    a, b = tqdsl.solve(tqdsl.parse(text)), tqdsl.solve(tqdsl.parse(other))
    assert (a.method, a.details["solver"]) == (b.method, b.details["solver"])
    assert a.stations["S1"].jobs == pytest.approx(b.stations["Z"].jobs, rel=1e-14)


def test_the_command_lists_the_states_and_keeps_to_the_state_limit():
    path = MODELS / "papers" / "robertazzi_middle.tq"
    listed = tq("solve", path, "-p", "M=3", "--states", "--json").json["distribution"]
    assert len(listed) == 16
    assert math.fsum(entry["probability"] for entry in listed) == pytest.approx(1)
    assert tq("solve", path, "--method", "recursive", "--max-states", 10).code == 3


def test_small_models_load_no_compiler():
    code = (
        "import sys, tqdsl\n"
        "for path, given in zip(sys.argv[1:], [{'M': 1000}, {}]):\n"
        "    print(tqdsl.solve(tqdsl.load(path, **given)).method)\n"
        "print('llvmlite' in sys.modules)"
    )
    paths = [MODELS / "papers" / "robertazzi_middle.tq", MODELS / "order_backlog.tq"]
    run = subprocess.run([sys.executable, "-c", code, *paths], capture_output=True, text=True)
    assert run.stdout.split() == ["recursive", "qbd", "False"], run.stderr
