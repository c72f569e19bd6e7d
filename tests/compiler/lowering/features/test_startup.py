"""`startup`, against closed forms. The job-level model checks it among the other features."""

import numpy as np
import pytest

import tqdsl

COLD_START = """
source S { rate 0.5 }
station A { rate 1; startup 4 }
station B { rate 2 }
route S -> A -> B -> exit
measure first = mean(A.jobs)
"""


def queue(settings, arrivals="rate 0.5"):
    return tqdsl.parse(
        f"source S {{ {arrivals} }}; station A {{ {settings} }}; route S -> A -> exit"
    )


@pytest.mark.parametrize("discipline", ["fcfs", "ps"])
@pytest.mark.parametrize("startup", [0.01, 1, 4])
def test_one_server_adds_the_mean_start_up_to_every_stay(startup, discipline):
    result = tqdsl.solve(queue(f"rate 1; startup {startup}; discipline {discipline}"))
    assert (result.method, result.exact) == ("qbd", True)
    assert result.response_time == pytest.approx(1 / (1 - 0.5) + startup, rel=1e-10)
    assert result.stations["A"].busy == pytest.approx(0.5, rel=1e-10)


def test_any_service_time_gives_welchs_formula():
    lam, mean, second, startup = 0.5, 1.2, 1.2**2 * (1 + 1 / 3), 2.0
    wait = lam * second / (2 * (1 - lam * mean))
    wait += (2 * startup + lam * 2 * startup**2) / (2 * (1 + lam * startup))
    result = tqdsl.solve(queue("service erlang(3, 1.2); startup 2"))
    assert result.response_time == pytest.approx(wait + mean, rel=1e-10)


def test_several_servers_are_the_on_off_chain():
    servers, places, lam, alpha = 3, 7, 2.0, 0.4
    states = [(on, n) for n in range(places + 1) for on in range(min(n, servers) + 1)]
    generator = np.zeros((len(states), len(states)))
    for row, (on, n) in enumerate(states):
        moves = {(on, n + 1): lam, (on + 1, n): alpha * (min(n, servers) - on)}
        for target, rate in (moves | {(min(on, n - 1), n - 1): on}).items():
            if target in states:
                generator[row, [states.index(target), row]] += [rate, -rate]
    generator[:, 0] = 1
    busy, jobs = np.linalg.inv(generator)[0] @ states
    result = tqdsl.solve(queue("rate 1; servers 3; capacity 7; startup 2.5", "rate 2"))
    assert result.states == len(states)
    assert (result.stations["A"].busy, result.jobs) == pytest.approx((busy, jobs), rel=1e-10)


def test_a_long_shared_queue_is_not_taken_for_a_vast_chain():
    result = tqdsl.solve(queue("rate 1; discipline ps; capacity 2000; startup 4"), "recursive")
    assert (result.states, result.response_time) == (4001, pytest.approx(6))


def test_a_server_that_is_never_idle_starts_up_once():
    model = queue("rate 2; startup 5", "saturated")
    assert tqdsl.solve(model).throughput == pytest.approx(2)
    made = tqdsl.transient(model, "A.busy", at=3).figures["A.busy"]
    assert made[0] == pytest.approx(1 - np.exp(-3 / 5))


@pytest.mark.parametrize("more", ["", "servers 2; "])
def test_failures_at_any_time_keep_their_share_of_the_time(more):
    settings = f"rate 1; {more}capacity 4; startup 2; mttf 4; mttr 1; fails any_time"
    assert tqdsl.solve(queue(settings)).stations["A"].down == pytest.approx(1 / 5)


def test_the_closed_form_has_the_start_up_as_a_symbol():
    model = tqdsl.parse(
        "param lam = 1; param mu = 2; param s = 3; source S { rate lam }\n"
        "station A { rate mu; capacity 1; startup s }; route S -> A -> exit"
    )
    found = tqdsl.formula(model)
    lam, mu, s = sorted(found.free_symbols, key=str)
    assert (found - 1 / (1 / lam + s + 1 / mu)).simplify() == 0


def test_a_cold_start_before_a_second_queue():
    model = tqdsl.parse(COLD_START)
    assert tqdsl.solve(model).measures["first"] == pytest.approx(3, rel=1e-8)
    simulated = tqdsl.solve(model, "simulation", precision=0.01)
    assert simulated.measures["first"] == pytest.approx(3, rel=0.015)
    with pytest.raises(tqdsl.NotApplicableError, match="station A has a startup time"):
        tqdsl.solve(model, "mva")


@pytest.mark.parametrize(
    ("settings", "error", "words"),
    [
        ("startup 0", tqdsl.ModelError, "'startup' of A must be positive"),
        ("startup A.jobs", tqdsl.ModelError, "'startup' of A"),
        ("startup 1; startup 2", tqdsl.ModelError, "'startup' twice"),
    ],
)
def test_what_has_no_meaning_is_refused(settings, error, words):
    with pytest.raises(error, match=words):
        tqdsl.solve(queue(f"rate 1; capacity 3; {settings}"))


def test_the_word_is_still_a_name():
    text = "param startup = 2; source S { rate 1 }; route S -> A -> exit\n"
    text += "station A { rate startup; capacity 1; startup startup }"
    assert tqdsl.solve(tqdsl.parse(text)).throughput == pytest.approx(1 / (1 + 2 + 1 / 2))


def test_the_builder_says_the_same():
    built = tqdsl.Builder().source("S", rate=0.5).station("A", rate=1, startup=4)
    assert built.route("S", "A", "exit").build() == queue("rate 1; startup 4")
