"""The line simulator against the plain chain, closed forms and the general simulator."""

import math

import numpy as np
import pytest

import tqdsl
from tests.solvers.line_simulation.random_lines import SHAPES, random_line
from tqdsl.model.resolve import resolve
from tqdsl.solvers.line_simulation import METHOD
from tqdsl.solvers.method import Problem

MEASURES = """measure one = prob(A.jobs == 1); measure square = mean(A.jobs^2)
measure mixed = mean(2 * A.waiting - A.blocked + A.down) + throughput(A)
measure ratio = A.wait / jobs
"""
TIMES = """measure p90 = percentile(response_time, 90); measure soon = share({0}.wait <= 0.51)
measure p70 = percentile(A.response_time, 70); measure late = share({0}.response_time > 2.03)
"""


def simulated(text, **options):
    return tqdsl.solve(tqdsl.parse(text), "line-simulation", **options)


def width(result, name):
    low, high = result.intervals.get(name, (result.figure(name),) * 2)
    return max(high - result.figure(name), result.figure(name) - low)


def distances(result, truth):
    """For every figure, the difference in half-widths of its interval."""
    names = [name for name, value in truth.figures().items() if value is not None]
    assert set(names) <= set(result.intervals)
    return {
        name: abs(result.figure(name) - truth.figure(name))
        / (math.hypot(width(result, name), width(truth, name)) + 1e-8)
        for name in names
    }


def small_models(shape, count, most=2_500):
    problems = ((seed, random_line(shape, seed)) for seed in range(100, 200))
    small = (
        (seed, text)
        for seed, text in problems
        if (problem := Problem(resolve(tqdsl.parse(text)))).size.states < most
        and not METHOD.refusal(problem)
    )
    return [next(small) for _ in range(count)]


@pytest.mark.parametrize("shape", SHAPES)
def test_every_figure_is_that_of_the_chain(shape):
    found = []
    for seed, text in small_models(shape, 8):
        result = simulated(text + MEASURES, seed=seed, precision=0.005)
        truth = tqdsl.solve(tqdsl.parse(text + MEASURES), "exact")
        own = distances(result, truth)
        assert max(own.values()) < 2.5, (text, max(own, key=own.get))
        found += [distance for name, distance in own.items() if width(result, name) > 1e-8]
        for name, station in result.stations.items():
            if "assembles" not in text or name != "C":
                chances = np.trim_zeros(truth.stations[name].distribution.round(12), "b")
                assert station.distribution == pytest.approx(chances, abs=0.02), text
    assert np.mean(np.array(found) <= 1) > 0.85 and np.median(found) > 0.15


@pytest.mark.parametrize("onward", [1, 0.8])
@pytest.mark.parametrize(("uptime", "method"), [("2", "exact"), ("uniform(1, 3)", "simulation")])
def test_a_repair_goes_on_while_parallel_servers_pause(onward, uptime, method):
    text = f"""source S {{ saturated }}; station B {{ rate 0.9; buffer 0 }}
    station A {{ rate 0.7; servers 2; buffer 0; mttf {uptime}; mttr 1.5 }}
    route S -> A -> {{ B: {onward}, exit: 1 - {onward} }}; route B -> exit
    blocking before_service"""
    truth = tqdsl.solve(tqdsl.parse(text), method, precision=0.005)
    assert max(distances(simulated(text), truth).values()) < 2.5


@pytest.mark.parametrize(
    "rest",
    [
        "source S { saturated }; route S -> A -> B -> exit",
        "source S { rate 0.3 }; route S -> A -> { B: 0.8, exit: 0.2 }; route B -> exit",
        "class P { population 4 at B }; route B -> A -> B",
    ],
)
def test_a_job_takes_the_first_of_its_servers_to_be_free_and_up(rest):
    text = f"""station A {{ rate 0.5; servers 3; buffer 1; mttf 2; mttr 2.5; fails any_time }}
    station B {{ rate 0.9; buffer 0 }}; blocking after_service; {rest}
    measure soon = share(A.wait <= 0.5)"""
    truth = tqdsl.solve(tqdsl.parse(text), "exact")
    assert max(distances(simulated(text), truth).values()) < 2.5


@pytest.mark.parametrize("shape", ["line", "scrap", "limit", "loop"])
def test_the_times_of_jobs_are_those_of_the_tagged_chain(shape):
    for seed, text in small_models(shape, 2, most=400):
        result = simulated(text + TIMES.format("B"), seed=seed, precision=0.005)
        truth = tqdsl.solve(tqdsl.parse(text + TIMES.format("B")), "exact")
        assert truth.exact and None not in truth.measures.values()
        assert max(distances(result, truth).values()) < 2.5, text


@pytest.mark.parametrize("shape", SHAPES)
def test_general_times_agree_with_the_general_simulator(shape):
    text = random_line(shape, 2, general=True) + MEASURES
    text += TIMES.format("C" if "assembles" in text else "B")
    truth = tqdsl.solve(tqdsl.parse(text), "simulation", precision=1e-6, max_events=2_000_000)
    assert max(distances(simulated(text, precision=0.005), truth).values()) < 2.5, text


@pytest.mark.parametrize(
    ("service", "second_moment"),
    [
        ("deterministic(1)", 1),
        ("uniform(0, 2)", 4 / 3),
        ("empirical([0.5, 0.5, 2])", 1.5),
        ("lognormal(mean 1, cv 1.5)", 3.25),
        ("weibull(mean 1, cv 2)", 5),
        ("gamma(mean 1, cv 3)", 10),
        ("fit(1, 0.1)", 1.01),
        ("fit(1, 3)", 10),
        ("coxian([0.25, 0.5, 0.25], [1, 1])", 1.375),
    ],
)
def test_the_wait_is_that_of_pollaczek_and_khinchine(service, second_moment):
    result = simulated(
        f"source S {{ rate 0.5 }}; station A {{ service {service} }}; route S -> A -> exit"
    )
    assert (
        abs(result.figure("A.wait") - second_moment / 2)
        < 2 * width(result, "A.wait")
        < 0.03 * second_moment
    )


def test_far_percentiles_of_a_lone_service_are_those_of_its_law():
    result = simulated(
        """source S { saturated }; station A { service lognormal(mean 1, cv 1) }
        route S -> A -> exit; measure low = percentile(response_time, 0.1)
        measure high = percentile(response_time, 99.99)""",
        precision=0.01,
    )
    sigma = math.sqrt(math.log(2))
    for name, score in (("low", -3.090232), ("high", 3.719016)):
        expected = math.exp(sigma * score - sigma**2 / 2)
        assert abs(result.measures[name] - expected) < 2 * width(result, name) < 0.1 * expected


def test_constant_times_give_exact_figures_and_ties_go_to_the_arrival():
    """Three gaps of 0.1 end with the service of 0.3, so every third arrival finds the place."""
    result = simulated(
        """source S { arrivals deterministic(0.1) }; route S -> A -> exit
        station A { service deterministic(0.3); buffer 0 }
        measure p = percentile(response_time, 50)"""
    )
    assert result.intervals["throughput"] == pytest.approx((10 / 3, 10 / 3), rel=1e-9)
    assert (result.lost, result.measures["p"]) == pytest.approx((20 / 3, 0.3), rel=1e-9)


def test_a_paced_line_keeps_the_empty_buffers_that_it_starts_with():
    result = simulated(
        """source S { saturated }; station M[i in 1..5] { service deterministic(60); buffer 9 }
        route S -> M[1..5] -> exit; blocking after_service"""
    )
    assert result.jobs == pytest.approx(5)


def test_failures_at_fixed_intervals_leave_no_bias_that_all_lanes_share():
    text = """source S { saturated }; route S -> A -> exit
    station A { service deterministic(1); mttf deterministic(997); mttr deterministic(300) }"""
    results = [simulated(text, seed=seed) for seed in range(6)]
    assert all(abs(r.throughput - 997 / 1297) < 2 * width(r, "throughput") for r in results)


def test_rare_long_failures_are_waited_for():
    result = simulated(
        """source S { saturated }; route S -> A -> exit
        station A { service erlang(9, 1); mttf 500000; mttr 50000 }""",
        precision=0.03,
    )
    assert abs(result.throughput - 10 / 11) < 2 * width(result, "throughput") < 0.06


def test_a_large_buffer_is_explored_before_the_run_ends():
    """The start is half full, as the long run is on average, but the ends are far from it."""
    result = simulated(
        "source S { rate 1 }; station A { rate 1; capacity 300 }; route S -> A -> exit",
        precision=0.02,
    )
    assert abs(result.figure("A.p_full") - 1 / 301) < 2 * width(result, "A.p_full") < 0.5 / 301


def test_a_station_that_is_nearly_always_full_keeps_to_its_capacity_and_may_be_idle():
    text = """source S { saturated }; station A { mean 0.3; servers 6; buffer 0 }
    station B { mean 0.5; capacity 3 }; route S -> A -> B -> exit; blocking after_service"""
    empty = tqdsl.solve(tqdsl.parse(text), "exact").figure("B.p_empty")
    for seed in range(4):
        result = simulated(text, seed=seed, max_events=100_000)
        assert result.figure("B.jobs") <= 3 + 1e-12
        assert result.figure("B.p_empty") == 0 < empty < result.intervals["B.p_empty"][1] < 1e-3


@pytest.mark.parametrize("kit", ["A: 1, R: 2", "R: 1, A: 2"])
def test_a_saturated_source_keeps_the_buffer_of_a_kit_full(kit):
    text = f"""source S {{ rate 1 }}; source R {{ saturated }}; station A {{ rate 2; buffer 1 }}
    station C {{ rate 0.6; servers 2; buffer 3; assembles {kit} }}
    route S -> A -> C -> exit; route R -> C; blocking after_service"""
    found = distances(simulated(text), tqdsl.solve(tqdsl.parse(text), "exact"))
    assert max(found.values()) < 2.5, found


def test_a_run_too_short_to_sample_a_huge_buffer_gives_no_distribution():
    text = """source S { saturated }; station M[i in 1..2] { rate 1; buffer 2000 }
    route S -> M[1..2] -> exit; blocking after_service"""
    assert simulated(text, max_events=2_500).stations["M[2]"].distribution is None
