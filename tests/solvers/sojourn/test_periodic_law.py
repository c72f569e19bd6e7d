"""A job's times under schedules, against closed forms, quadrature by hand and the simulator."""

import math
from itertools import pairwise

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.linalg import expm

import tqdsl

TIMES = [0.3, 1, 2.5, 7]


def queue(arrivals, station, rest=""):
    text = f"source S {{ rate {arrivals} }}; station A {{ {station} }}; route S -> A -> exit\n"
    return tqdsl.parse(text + rest)


def service_level(arrivals, servers, lengths, capacity, impatience, within):
    """For services of rate 1. A waiting job counts the jobs ahead of it, in service or not."""
    ends, size = np.cumsum(lengths), capacity + 1

    def generator(arrival, on_duty):
        leaving = [min(n, on_duty) + impatience * max(n - on_duty, 0) for n in range(1, size)]
        rates = np.diag([float(arrival)] * capacity, 1) + np.diag(leaving, -1)
        return rates - np.diag(rates.sum(axis=1))

    hosts = [generator(a, c) for a, c in zip(arrivals, servers, strict=True)]
    steps = [expm(host * length) for host, length in zip(hosts, lengths, strict=True)]
    starts = [np.linalg.matrix_power(np.linalg.multi_dot(steps), 500)[0]]
    for step in steps:
        starts.append(starts[-1] @ step)

    def found(k, time):
        return arrivals[k] * (starts[k] @ expm(hosts[k] * (time - ends[k] + lengths[k])))[:-1]

    def served(time, k):
        ahead, left, rest, total = np.append(found(k, time), 0), within, ends[k] - time, 0.0
        while left > 0:
            waits = np.arange(size) >= servers[k]
            moves = (generator(0, servers[k]) - impatience * np.eye(size)) * waits[:, None]
            ahead = ahead @ expm(moves * min(left, rest))
            total, ahead = total + ahead[~waits].sum(), ahead * waits
            left, k = left - rest, (k + 1) % len(lengths)
            rest = lengths[k]
        return total

    inside = entered = 0.0
    for k, (begin, end) in enumerate(pairwise([0, *ends])):
        kinks = [t for t in (ends - within) % ends[-1] if begin < t < end]
        inside += quad(served, begin, end, (k,), points=kinks, epsabs=1e-12)[0]
        entered += quad(lambda t, k=k: found(k, t).sum(), begin, end, epsabs=1e-12)[0]
    return inside / entered


@pytest.mark.parametrize("seed", range(3))
def test_a_service_level_agrees_with_quadrature_over_the_arrival_time(seed):
    random = np.random.default_rng(seed)
    arrivals, lengths = (random.uniform(0.4, 3, 3).round(2).tolist() for _ in range(2))
    servers = random.permutation([0, 1, 3]).tolist()
    station = f"rate 1; servers schedule({servers}, {lengths}); capacity 6; patience 4"
    found = tqdsl.sojourn(queue(f"schedule({arrivals}, {lengths})", station), wait=True, at=TIMES)
    expected = [service_level(arrivals, servers, lengths, 6, 1 / 4, time) for time in TIMES]
    assert found.exact
    assert found.columns["service_level"] == pytest.approx(expected, abs=1e-9)


def test_a_door_that_is_shut_for_a_time_gives_uniform_waits():
    """Three jobs in five come while it is shut. There are servers enough for all of them."""
    model = queue(0.01, "rate 1000; servers schedule([0, 12], [3, 2]); capacity 12")
    found = tqdsl.sojourn(model, wait=True, at=[0, 1, 4], percentiles=[30, 70, 99])
    assert found.cdf == pytest.approx([0.4, 0.6, 1])
    assert found.density == pytest.approx([0.2, 0.2, 0], abs=1e-9)
    assert list(found.percentiles.values()) == pytest.approx([0, 1.5, 2.95])
    assert (found.mean, found.standard_deviation) == pytest.approx((0.9, math.sqrt(1.8 - 0.81)))


def test_jobs_that_enter_and_are_served_as_periods_begin_wait_for_whole_periods():
    model = tqdsl.parse("""
        source S { rate 1 }; station Door { rate 1; capacity 2 }
        station A { rate 50; servers schedule([0, 0, 1], 0.7); capacity 1 }
        route S -> Door -> exit; route A -> exit
        rule lets_in { when schedule([1, 0, 0], 0.7) == 1; weight 1; move Door -> A }""")
    found = tqdsl.sojourn(model, "A", wait=True, at=[1.4 - 1e-9, 1.4], percentiles=90)
    assert found.cdf[1] == pytest.approx(1) and 0.1 < found.cdf[0] < 0.9
    assert found.percentiles[90] == pytest.approx(1.4)


def test_periods_that_change_nothing_leave_erlangs_law():
    model = queue(1.5, "rate 1; servers 2", "measure m = mean(schedule([0, 1], [0.2, 0.1]))")
    found = tqdsl.sojourn(model, wait=True, at=TIMES, method="tagged", percentiles=95)
    waits = 9 / 14
    assert found.tail == pytest.approx([waits * math.exp(-t / 2) for t in TIMES], abs=1e-9)
    assert found.percentiles[95] == pytest.approx(2 * math.log(20 * waits), rel=1e-7)
    assert found.standard_deviation == pytest.approx(2 * math.sqrt(waits * (2 - waits)))


MIXTURES = {
    "priorities": """
        class H; class L
        source SH for H { rate schedule([0.2, 1], 2) }; source SL for L { rate 0.6 }
        station A { rate 1; servers schedule([1, 2], 2); capacity 4; patience 3
                    discipline priority; priority 1 for H; priority 2 for L }
        route SH -> A -> exit for H; route SL -> A -> exit for L""",
    "blocking": """
        source S { rate schedule([0.5, 2], [3, 1]) }
        station A { service erlang(2, 1); servers schedule([2, 1], 2); capacity 3 }
        station B { rate schedule([0, 3], 1); capacity 1 }
        route S -> A -> B -> exit; blocking after_service""",
    "a variable": """
        var on in 0..3; rule up { when on < 3; rate 1; do on += 1 }
        rule down { when on > 0; rate 0.4; do on -= 1 }
        source S { rate 1.2 }; station A { rate 1; servers on; capacity 6; mttf 5; mttr 1 }
        route S -> A -> exit""",
    "a fixed interval": """
        var tokens in 0..2; rule refill { after deterministic(1); do tokens = min(2, tokens + 1) }
        source S { rate 0.8 }; station A { rate 3 * (tokens > 0); capacity 4 }
        rule spend { on finish A; do tokens -= 1 }; route S -> A -> exit""",
}


@pytest.mark.parametrize("name", MIXTURES)
def test_the_simulator_agrees(name):
    measures = "\nmeasure w = A.wait\nmeasure s = share(A.wait <= 0.5)\n"
    model = tqdsl.parse(MIXTURES[name] + measures + "measure p = percentile(response_time, 80)")
    exact, simulated = tqdsl.solve(model), tqdsl.solve(model, "simulation", max_events=400_000)
    assert exact.exact
    for measure, value in exact.measures.items():
        low, high = simulated.intervals[measure]
        assert abs(value - simulated.measures[measure]) < high - low < 0.1 * value


def test_the_table_has_the_wait_of_a_staffed_station():
    model = queue("schedule([2, 8, 5], 8)", "rate 1; servers schedule([3, 9, 6], 8); patience 2")
    wait = tqdsl.solve(model).stations["A"].wait
    assert wait == pytest.approx(tqdsl.sojourn(model, wait=True, at=1, percentiles=50).mean)


def test_a_roster_that_falls_behind_has_no_waits():
    with pytest.raises(tqdsl.UnstableError, match="on average over the schedule"):
        tqdsl.sojourn(queue("schedule([4, 1], 3)", "rate 1; servers schedule([1, 3], 3)"))
