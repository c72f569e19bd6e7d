"""Failures, patience, start-ups and preparations where servers are shared or without number."""

import math

import pytest

import tqdsl


def queue(settings, arrivals="rate 0.6"):
    return tqdsl.parse(
        f"source S {{ {arrivals} }}; station A {{ {settings} }}; route S -> A -> exit"
    )


@pytest.mark.parametrize("when", ["while_working", "any_time"])
def test_one_shared_server_that_fails_holds_as_many_jobs_as_one_that_serves_in_order(when):
    settings = f"rate 1; mttf 8; mttr 2; fails {when}"
    shared, plain = (
        tqdsl.solve(queue(settings + s)).stations["A"] for s in ("; discipline ps", "")
    )
    assert (shared.jobs, shared.down) == pytest.approx((plain.jobs, plain.down))
    assert shared.wait == 0


def test_infinite_servers_that_fail_stretch_each_stay():
    station = tqdsl.solve(queue("mean 2; servers infinite; mttf 4; mttr 1")).stations["A"]
    assert (station.jobs, station.busy, station.down) == pytest.approx((1.5, 1.2, 0.3))
    assert station.p_empty == pytest.approx(math.exp(-1.5))


def test_an_impatient_job_gives_up_its_share():
    """With service and patience both of rate 1, n jobs leave at rate n + 1."""
    station = tqdsl.solve(queue("rate 1; discipline ps; patience 1")).stations["A"]
    assert station.p_empty == pytest.approx(0.6 / math.expm1(0.6))
    assert station.abandoned == pytest.approx(station.jobs) and station.wait == 0


def test_a_fixed_patience_ends_a_shared_service_in_any_phase():
    settings = "service erlang(2, 1); discipline ps; capacity 1; patience deterministic(1)"
    station = tqdsl.solve(queue(settings), max_events=100_000, seed=1).stations["A"]
    share = station.abandoned / (station.abandoned + station.throughput)
    assert share == pytest.approx(3 * math.exp(-2), rel=0.03)


def test_infinite_servers_start_up_as_one_for_each_place_does():
    endless, counted = (
        tqdsl.solve(queue(f"rate 1; startup 2; patience 3; servers {n}; capacity 6")).stations["A"]
        for n in ("infinite", 6)
    )
    assert (endless.jobs, endless.wait) == pytest.approx((counted.jobs, counted.wait))


def test_a_preparation_does_not_fail():
    model = queue("mean 1; prepare 0.5; mttf 4; mttr 1", "saturated")
    assert tqdsl.solve(model).throughput == pytest.approx(1 / (0.5 + 1.25))


# With one repairer, the number of machines that are down has the weights 1, 1, 2/3 and 2/9.
@pytest.mark.parametrize(
    ("more", "down"), [("", 1 / 4), ("; batch 2", 1 / 4), ("; repair uses Crew", 9 / 26)]
)
def test_blocked_servers_that_fail_are_as_stations_of_their_own(more, down):
    line = "station B { rate 1; buffer 0 }; route B -> exit; blocking after_service\n"
    line += "resource Crew { units 1 }\n" * ("Crew" in more)
    machine = "rate 2; mttf 3; mttr 1; fails any_time" + more
    pooled = f"source S {{ saturated }}; station A {{ {machine}; servers 3 }}; route S -> A -> B"
    apart = f"""source S[i in 1..3] {{ saturated }}; station A[i in 1..3] {{ {machine} }}
    route S[i] -> A[i] -> B for i in 1..3"""
    one, other = (tqdsl.solve(tqdsl.parse(line + text)) for text in (pooled, apart))
    assert one.throughput == pytest.approx(other.throughput)
    assert one.stations["A"].down == pytest.approx(down)


@pytest.mark.parametrize("crew", ["", "; repair uses Crew"])
def test_a_repair_goes_on_as_its_blocked_server_is_freed(crew):
    line = "station B { rate 1; buffer 0 }; route B -> exit; blocking after_service\n"
    line += "resource Crew { units 2 }\n" * bool(crew)
    machine = "rate 2; mttf 3; mttr deterministic(2); fails any_time" + crew
    pooled = f"""source S {{ saturated }}; station A {{ {machine}; servers 3 }}; route S -> A -> B
    measure down = mean(3 * A.down); measure blocked = mean(A.blocked)"""
    apart = f"""source S[i in 1..3] {{ saturated }}; station A[i in 1..3] {{ {machine} }}
    route S[i] -> A[i] -> B for i in 1..3; measure down = mean(A[1].down + A[2].down + A[3].down)
    measure blocked = mean(A[1].blocked + A[2].blocked + A[3].blocked)"""
    options = {"max_events": 500_000, "precision": 1e-3}
    one, other = (tqdsl.solve(tqdsl.parse(line + text), **options) for text in (pooled, apart))
    assert dict(one.measures) == pytest.approx(dict(other.measures), rel=0.01)


def oven(urgent, rest, settings):
    return tqdsl.parse(f"""class U {{ priority 1 }}; class R {{ priority 2 }}
    source SU for U {{ {urgent} }}; source SR for R {{ {rest} }}
    station A {{ discipline preemptive; {settings} }}
    route SU -> A -> exit for U; route SR -> A -> exit for R
    measure urgent = mean(A.jobs[U]); measure others = R.throughput""")


def test_urgent_batches_do_not_feel_those_that_they_preempt():
    both = tqdsl.solve(oven("rate 1", "saturated", "rate 1; batch 2..3"))
    assert both.measures["urgent"] == pytest.approx(
        tqdsl.solve(queue("rate 1; batch 2..3", "rate 1")).jobs
    )


@pytest.mark.parametrize(
    ("time", "survives"), [("erlang(2, 1)", 4 / 9), ("deterministic(1)", math.exp(-1))]
)
def test_a_preempted_batch_begins_anew(time, survives):
    """Pairs that need next to no time come at rate 1, and a try must pass without any."""
    settings = f"rate 1e5 for U; service {time} for R; batch 2; capacity 6"
    result = tqdsl.solve(oven("rate 1; batch 2", "saturated", settings), max_events=200_000, seed=1)
    expected = 2 * survives / (1 - survives)
    assert result.measures["others"] == pytest.approx(expected, rel=1e-4 if result.exact else 0.03)
