"""What keeps the rounds of a cut cheap, against answers that do without it."""

import pytest

import tqdsl
from tqdsl.solvers.truncation import growth

JOINED = "route S -> shortest(A, B) -> exit\n"


def two_lines(rate, first="rate 1", second="rate 1", rest=JOINED):
    text = f"source S {{ rate {rate} }}\nstation A {{ {first} }}\nstation B {{ {second} }}\n{rest}"
    return tqdsl.parse(text)


def with_and_without_spreads(model, monkeypatch):
    band = tqdsl.solve(model, "truncation")
    monkeypatch.setattr(growth, "spreads", lambda *_: [])
    return band, tqdsl.solve(model, "truncation")


@pytest.mark.parametrize(
    "model",
    [
        (1.8,),
        (4, "rate 4", "rate 1"),
        (2.4, "rate 1; servers 2", "service erlang(2, 1)"),
        (1.2, "rate 1", "rate 1", "route S -> shortest(A, B)\nroute A -> exit\n"
         "route B -> exit\nmeasure far = prob(A.jobs >= 30)"),
    ],
)  # fmt: skip
def test_a_cut_of_the_spread_changes_no_figure(model, monkeypatch):
    band, box = with_and_without_spreads(two_lines(*model), monkeypatch)
    assert band.exact and band.error <= 1e-8
    both = band.error + box.error
    for name in ("throughput", "response_time", "A.jobs", "B.waiting", "B.p_empty", *box.measures):
        assert band.figure(name) == pytest.approx(box.figure(name), rel=both, abs=0)


def test_shortest_lines_in_heavy_traffic_take_a_band_of_states():
    found = tqdsl.solve(two_lines(1.98))
    assert found.exact and found.states < 200_000
    # No rule that sends jobs to separate lines beats the one line of M/M/2.
    pooled = 1 / (1 - 0.99**2)
    assert pooled < found.response_time < pooled + 0.5


def test_a_measure_may_ask_for_a_wide_gap():
    model = two_lines(
        1.6, rest=JOINED + "measure gap = prob(B.jobs == 1 and A.jobs >= 25 * B.jobs)"
    )
    assert tqdsl.solve(model, "truncation").measures["gap"] > 0


def test_a_line_with_arrivals_of_its_own_has_no_cut_of_the_spread(monkeypatch):
    model = two_lines(0.2, rest=JOINED + "source T { rate 0.7 }\nroute T -> A")
    band, box = with_and_without_spreads(model, monkeypatch)
    assert band.states == box.states


def test_rules_that_keep_no_order_are_lowered_once_for_all_cuts(monkeypatch):
    calls, lower = [], growth.lower
    monkeypatch.setattr(growth, "lower", lambda *a, **k: calls.append(a) or lower(*a, **k))
    found = tqdsl.solve(two_lines(0.5, rest="route S -> A -> B -> exit"), "truncation")
    assert len(calls) == 1 and found.jobs == pytest.approx(2, rel=1e-9)
