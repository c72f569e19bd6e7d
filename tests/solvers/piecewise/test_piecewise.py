"""Schedules, against closed forms and against matrix exponentials of chains written by hand."""

import math
from pathlib import Path

import numpy as np
import pytest
from scipy.linalg import expm

import tqdsl
from tqdsl.errors import ModelError, NotApplicableError, UnstableError
from tqdsl.numerics.transient import periodic


def solve(text, *method, **options):
    return tqdsl.solve(tqdsl.parse(text), *method, **options)


def queue(arrivals, station):
    return f"source S {{ rate {arrivals} }}; station A {{ {station} }}; route S -> A -> exit\n"


def birth_death(arrival, rate, servers, capacity):
    rates = np.diag([float(arrival)] * capacity, 1)
    rates += np.diag([rate * min(n, servers) for n in range(1, capacity + 1)], -1)
    return rates - np.diag(rates.sum(axis=1))


def average(periods):
    """The share of the time in each state, for (generator, length) in turn. Van Loan's blocks."""
    size = len(periods[0][0])
    blocks = [
        expm(np.block([[q, np.eye(size)], [np.zeros((size, 2 * size))]]) * t) for q, t in periods
    ]
    whole = np.linalg.multi_dot([block[:size, :size] for block in blocks])
    start, spent = np.linalg.matrix_power(whole, 2**22)[0], np.zeros(size)
    for block in blocks:
        start, spent = start @ block[:size, :size], spent + start @ block[:size, size:]
    return spent / spent.sum()


def test_shifts_have_their_reference_figures():
    result = tqdsl.solve(tqdsl.load("models/ward_shifts.tq"))
    assert (result.method, result.exact) == ("piecewise", True)
    assert result.measures == pytest.approx({"evening": 10.544743, "average": 8.59665104}, rel=1e-7)
    assert result.stations["Ward"].utilization == pytest.approx(result.throughput / 6)


@pytest.mark.parametrize("dense_states", [0, 3_000])
@pytest.mark.parametrize("seed", range(3))
def test_schedules_of_different_cycles_agree_with_matrix_exponentials(
    seed, dense_states, monkeypatch
):
    monkeypatch.setattr(periodic, "_MOST_DENSE_STATES", dense_states)
    (a, b), (c, d, e) = np.split(np.random.default_rng(seed).integers(1, 6, 5), [2])
    station = f"mean 1 / schedule([{c}, {d}, {e}], 1); servers 2; capacity 7"
    result = solve(queue(f"schedule([{a}, {b}], [1.5, 0.5])", station))
    halves = [birth_death((a, a, a, b)[k % 4], (c, d, e)[k // 2 % 3], 2, 7) for k in range(12)]
    expected = average([(generator, 0.5) for generator in halves])
    assert result.stations["A"].distribution == pytest.approx(expected, rel=1e-7)


def test_an_unlimited_buffer_may_be_overloaded_for_a_while():
    result = solve(queue("schedule([1.5, 0], [2, 4])", "rate 1"))
    expected = average([(birth_death(1.5, 1, 1, 70), 2), (birth_death(0, 1, 1, 70), 4)])
    assert result.exact
    assert result.jobs == pytest.approx(expected @ np.arange(71), rel=1e-8)


def test_an_overload_on_average_is_named():
    with pytest.raises(UnstableError, match=r"on average.*load of 1.25"):
        solve(queue("schedule([4, 1], 3)", "rate 1; servers schedule([1, 3], 3)"))


def test_infinite_servers_follow_their_differential_equation():
    model = tqdsl.parse(queue("schedule([6, 0], 1)", "rate 1; servers infinite"))
    found = tqdsl.transient(model, ["A.jobs", "throughput(S)"], at=[0.5, 1, 2, 1e5 + 1])
    peak = 6 * (1 - math.exp(-1))
    expected = [6 * (1 - math.exp(-0.5)), peak, peak / math.e, peak / (1 - math.exp(-2))]
    assert found.exact
    assert found.figures["A.jobs"] == pytest.approx(expected, rel=1e-8)
    assert found.figures["throughput(S)"] == pytest.approx([6, 0, 6, 0])


def test_passages_follow_the_cumulative_hazard():
    result = solve(
        """
        var x in 0..2
        rule fail { when x == 0; rate schedule([0.5, 0], [1, 3]); do x = 1 }
        rule stop { when x == 0; rate schedule([0, 0.1], [1, 3]); do x = 2 }
        measure soon = reach_within(x == 1, 4.5)
        measure ever = reach(x == 1)
        measure life = time_to(x > 0)
        measure never = time_to(x == 1)
        measure up = total(x == 0, 1000)
        measure failed = prob(x == 1)
        """
    )
    first, survival = 1 - math.exp(-0.5), math.exp(-0.8)
    life = (first / 0.5 + math.exp(-0.5) * (1 - math.exp(-0.3)) / 0.1) / (1 - survival)
    ever, soon = first / (1 - survival), first + survival * (1 - math.exp(-0.25))
    expected = {"soon": soon, "ever": ever, "life": life, "never": math.inf, "up": life}
    assert result.measures == pytest.approx(expected | {"failed": ever}, rel=1e-9)


def test_a_schedule_in_a_measure_picks_out_a_shift():
    text = queue("schedule([6, 0], 1)", "rate 1; servers infinite")
    result = solve(text + "measure busy = 2 * mean(A.jobs * schedule([1, 0], 1))")
    assert result.measures["busy"] == pytest.approx(6 - 6 * math.tanh(0.5), rel=1e-8)


def test_the_simulator_agrees():
    text = queue("schedule([1, 3], [2, 1])", "rate 1; servers schedule([2, 1, 3], 1); capacity 6")
    assert solve(text, "simulation").jobs == pytest.approx(solve(text).jobs, rel=0.015)


def test_a_figure_may_use_only_the_periods_of_the_model():
    model = tqdsl.parse(queue("schedule([1, 2], 1)", "rate 3; capacity 2"))
    with pytest.raises(ModelError, match="other lengths"):
        tqdsl.transient(model, "mean(A.jobs * schedule([0, 1], 5))", at=1)


def test_a_bucket_that_is_refilled_at_fixed_intervals_has_its_reference_figure():
    text = Path("models/token_bucket.tq").read_text(encoding="utf-8")
    result = solve(
        text.replace("rate 10", "after deterministic(0.1)") + "measure r = throughput(refill)"
    )
    assert (result.method, result.exact) == ("piecewise", True)
    assert result.measures == pytest.approx({"refused": 0.0148076681, "r": 10}, rel=1e-8)


def test_no_plain_chain_stands_in_for_a_schedule():
    with pytest.raises(NotApplicableError, match="schedule changes with the clock"):
        tqdsl.build_chain(tqdsl.parse(queue("schedule([1, 2], 1)", "rate 3; capacity 2")))


@pytest.mark.parametrize(
    ("rate", "message"),
    [
        ("schedule([2, 8, 5], [16, 8])", "3 values but 2 lengths"),
        ("schedule([2, 8], [8])", "2 values but 1 length"),
        ("schedule([2, 8])", "how long they last"),
        ("schedule([2, 8], [8, 0])", "must be positive, but is 0"),
        ("schedule([2, -8], 8)", "rate of S is negative"),
        ("schedule([2, 8], A.jobs)", "may not read the state"),
        ("schedule([2, 8], 1) + schedule([2, 8], 1.00001)", "repeat together only after"),
    ],
)
def test_a_bad_schedule_has_its_own_message(rate, message):
    with pytest.raises(ModelError, match=message):
        solve(queue(rate, "rate 3; capacity 2"))


def test_the_mean_of_a_patience_or_a_repair_can_have_a_schedule():
    impatient = solve(queue(2, "rate 1; capacity 3; patience schedule([1, 0.25], 2)"))
    periods = []
    for rate in (1, 4):
        leaving = np.diag([0, rate, 2 * rate], -1)
        periods.append((birth_death(2, 1, 1, 3) + leaving - np.diag(leaving.sum(axis=1)), 2))
    assert impatient.stations["A"].distribution == pytest.approx(average(periods))
    failing = solve(queue(0.1, "rate 1; mttf 1; mttr schedule([1, 0.25], 2); fails any_time"))
    down = average([(np.array([[-1, 1], [rate, -rate]]), 2) for rate in (1, 4)])[1]
    assert failing.stations["A"].down == pytest.approx(down)


def test_a_batch_that_outlasts_its_shift_carries_more_than_the_average_staffing():
    model = tqdsl.parse(
        """source S { rate 1.05 }; route S -> A -> exit
        station A { rate 1; batch 1..2; servers schedule([1, 0], 0.05) }"""
    )
    assert tqdsl.solve(model).throughput == pytest.approx(1.05)


def test_a_roster_is_held_and_has_no_derivative():
    text = queue("lam", "rate 1; servers schedule(agents, 1); capacity 3")
    found = tqdsl.sensitivity(tqdsl.parse(f"param lam = 1; param agents = [1, 2]\n{text}"), "jobs")
    assert (list(found.parameters), found.held) == (["lam"], ("agents[1]", "agents[2]"))
    assert not found.warnings


def test_short_periods_in_a_slow_chain_take_few_cycles(monkeypatch):
    monkeypatch.setattr(periodic, "_MOST_DENSE_STATES", 0)
    model = queue("schedule([0.5, 1.4, 1], [0.1, 0.1, 0.2])", "rate 1; capacity 150")
    result = solve(model)
    periods = [(0.5, 0.1), (1.4, 0.1), (1, 0.2)]
    shares = average([(birth_death(rate, 1, 1, 150), length) for rate, length in periods])
    assert result.jobs == pytest.approx(shares @ np.arange(151), rel=1e-8)
    assert result.details["solver"] == "gmres"
    assert result.details["iterations"] < 150
