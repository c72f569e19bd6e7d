import math
import random

import pytest

import tqdsl
from tqdsl.errors import Concern

QUEUE = "source S {{ rate {} }}; station Q {{ rate {} }}; route S -> Q -> exit\n"


def pair(first, second, rest="route S -> A -> B -> exit"):
    return f"source S {{ rate 1 }}\nstation A {{ {first} }}\nstation B {{ {second} }}\n{rest}\n"


@pytest.mark.parametrize("seed", range(8))
def test_jackson_networks_are_within_the_stated_error(seed):
    rng = random.Random(seed)
    back, (one, other) = rng.choice([0, 0.3]), (rng.uniform(0.1, 0.75) for _ in "ab")
    servers = rng.randint(1, 3)
    text = pair(
        f"mean {one * (1 - back):.4f} * {servers}; servers {servers}",
        f"mean {other * (1 - back):.4f}",
        f"route S -> A -> B -> {{ A: {back}, exit: 1 - {back} }}\nmeasure m = prob(B.jobs >= 14)",
    )
    cut, product = (tqdsl.solve(tqdsl.parse(text), method) for method in ("truncation", "mva"))
    assert cut.exact and 0 < cut.details["truncation_error"] <= cut.error <= 1e-8
    for name in ("throughput", "jobs", "response_time", "A.waiting", "B.jobs", "B.p_empty", "m"):
        assert cut.figure(name) == pytest.approx(product.figure(name), rel=cut.error, abs=0)
    assert not cut.figure("lost") and not cut.warnings


def test_auto_cuts_where_there_is_no_product_form():
    found = tqdsl.solve(tqdsl.parse(pair("service erlang(2, 0.5)", "rate 2; patience 3")))
    assert (found.method, found.exact) == ("truncation", True)
    # Pollaczek and Khinchine's mean, with a squared cv of 1/2.
    assert found.stations["A"].jobs == pytest.approx(0.5 + 0.25 * 1.5 / (2 * 0.5), rel=1e-9)
    assert "cut A <= " in str(found)


def test_a_measure_beyond_the_first_cut_is_not_taken_for_zero():
    text = pair("service erlang(2, 0.1)", "rate 10", "route S -> B -> A -> exit")
    found = tqdsl.solve(tqdsl.parse(text + "measure far = prob(B.jobs == 30)"))
    assert found.measures["far"] == pytest.approx(0.9 * 0.1**30, rel=1e-8, abs=0)


def test_first_passage_and_a_mean_at_a_time():
    measures = "measure time = time_to(Q.jobs >= 5); measure later = mean_at(Q.jobs, 10)"
    found = tqdsl.solve(tqdsl.parse(QUEUE.format(1, 2) + measures))
    assert found.measures == pytest.approx({"time": 57, "later": 0.974845825}, rel=1e-8)
    assert (found.exact, found.jobs, found.warnings) == (True, pytest.approx(1), ())
    assert found.details["timed_cut"].startswith("Q <= ")


def test_timed_measures_need_no_cut_of_the_long_run():
    text = (
        "source S { rate 0.999 }; station M[i in 1..3] { rate 1 }; route S -> M[1..3] -> exit\n"
        "measure ratio = time_to(M[1].jobs >= 1) / mean(M[3].jobs)"
    )
    found = tqdsl.solve(tqdsl.parse(text))
    assert (found.method, found.exact) == ("mva", True)
    assert found.measures["ratio"] == pytest.approx(1 / 0.999 / 999, rel=1e-8)


def test_an_overloaded_queue_has_timed_measures_and_no_long_run():
    text = QUEUE.format(2, 1) + "measure time = time_to(Q.jobs >= 40)\n"
    found = tqdsl.solve(tqdsl.parse(text))
    # The step from n to n + 1 takes 1 - 2^-(n + 1) on average.
    assert found.measures["time"] == pytest.approx(39 + 2**-40, rel=1e-9)
    assert found.jobs is None and "Q has a load of 2" in found.warnings[0]
    with pytest.raises(tqdsl.UnstableError):
        tqdsl.solve(tqdsl.parse(text + "measure queue = Q.jobs"))


def test_infinite_servers_over_time():
    text = QUEUE.format(50, "1; servers infinite") + "measure m = mean_at(Q.jobs, 2)"
    found = tqdsl.solve(tqdsl.parse(text))
    assert found.measures["m"] == pytest.approx(50 * (1 - math.exp(-2)), rel=1e-8)


def test_a_server_that_tires_far_beyond_the_cut_is_not_called_stable():
    model = tqdsl.parse(pair("rate if A.jobs > 5000 then 0.5 else 3", "rate 3"))
    with pytest.raises(tqdsl.NotApplicableError, match="drive A upwards"):
        tqdsl.solve(model, "truncation")


def test_a_cut_that_does_not_fit_is_refused_or_simulated():
    model = tqdsl.parse(pair("service erlang(2, 0.5)", "service erlang(2, 0.5)"))
    with pytest.raises(tqdsl.LimitError, match="--max-states"):
        tqdsl.solve(model, "truncation", max_states=2_000)
    found = tqdsl.solve(model, budget=0.01, precision=0.05)
    assert found.warnings[0].kind is Concern.APPROXIMATE and "--budget" in found.why


def test_a_fault_in_a_state_names_the_measure():
    with pytest.raises(tqdsl.ModelError, match="measure 'm' divides by zero"):
        tqdsl.solve(tqdsl.parse(QUEUE.format(1, 2) + "measure m = mean_at(1 / Q.jobs, 3)"))


def test_a_variable_is_cut_at_both_ends():
    text = (
        "var x in -infinite..infinite = 0\n"
        "rule up { rate 2; do x += 1 }; rule down { rate 3; do x -= 1 }\n"
        "measure mean = mean_at(x, 4); measure square = mean_at(x^2, 4)"
    )
    found = tqdsl.solve(tqdsl.parse(text), "truncation")
    assert found.measures == pytest.approx({"mean": -4, "square": 20 + 16}, rel=1e-8)


def test_shared_servers_with_phases_are_not_taken_for_unstable():
    model = tqdsl.parse(
        QUEUE.format(0.2, 1).replace("rate 1", "service erlang(2, 1); discipline ps")
    )
    assert tqdsl.solve(model, "truncation").jobs == pytest.approx(0.25, rel=1e-8)


def test_a_first_cut_past_the_limit_is_not_explored(monkeypatch):
    monkeypatch.setattr("tqdsl.solvers.truncation.growth.explore_within", None)
    text = "source S { rate 1 }; station M[i in 1..12] { rate 2 }; route S -> M[1..12] -> exit"
    with pytest.raises(tqdsl.LimitError, match="needs a cut beyond"):
        tqdsl.transient(tqdsl.parse(text), at=20, method="exact", max_states=1_000_000)
