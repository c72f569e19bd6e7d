"""Flows that take no time: from queues, saturated sources and instant moves."""

import math

import pytest
import sympy

import tqdsl

OVERFLOW = """param lam = 2; source S { rate lam }; queue Q; station A { rate 1; capacity 2 }
sink Away; route S -> Q -> first(A, Away); route A -> exit\n"""
# Three jobs stand in the queue, and each service lets one move on.
BACKLOG = """param mu = 1; queue Q { start 4; capacity 4 }; station A { rate mu; buffer 0 }
route Q -> A -> exit\n"""
JOCKEYS = """source S { rate 1.5 }; station A { rate 1; capacity 4 }
station B { rate 1; capacity 4 }; route S -> A -> exit; route B -> exit
rule there { when A.jobs > B.jobs + 1; weight 1; move A -> B }
rule back { when B.jobs > A.jobs + 1; weight 1; move B -> A }\n"""


def solve(text, *method, **options):
    return tqdsl.solve(tqdsl.parse(text), *method, **options)


def test_what_overflows_from_a_queue_is_the_loss_of_its_station():
    result = solve(OVERFLOW)
    assert result.sinks["Away"].throughput == pytest.approx(2 * 4 / 7)
    assert len(result.distribution) == 3
    lam = sympy.Symbol("lam")
    found = sympy.sympify(str(tqdsl.formula(tqdsl.parse(OVERFLOW), "throughput(Away)")))
    assert sympy.simplify(found - lam**3 / (1 + lam + lam**2)) == 0


@pytest.mark.parametrize("method", ["exact", "simulation"])
def test_two_ways_out_that_no_balance_tells_apart(method):
    text = """source S { rate 1 }; queue Q; sink Away; var x in 0..1
    rule up { rate 1; do x = 1 }; rule down { rate 3; do x = 0 }
    route S -> Q -> { exit: 1 - x, Away: x }"""
    result = solve(text, method, max_events=100_000)
    margin = 1e-9 if method == "exact" else 0.03
    assert result.throughput == pytest.approx(0.75, abs=margin)
    assert result.sinks["Away"].throughput == pytest.approx(0.25, abs=margin)


def test_jockeys_cost_states_only_if_their_stay_is_asked_for():
    plain, asked = solve(JOCKEYS), solve(JOCKEYS + "measure stay = B.response_time")
    assert len(plain.distribution) == 11 < len(asked.distribution)
    assert plain.stations["B"].response_time is None
    fast = solve(JOCKEYS.replace("weight 1", "rate 1e7"))
    assert asked.measures["stay"] == pytest.approx(fast.stations["B"].response_time, rel=1e-5)


@pytest.mark.parametrize("method", ["exact", "simulation"])
def test_over_time_a_job_counts_as_it_leaves_the_queue(method):
    found = tqdsl.transient(
        tqdsl.parse(BACKLOG), "Q.throughput", at=2, total=True, method=method, precision=0.01
    )
    at_least = [1 - sum(2**k / math.factorial(k) for k in range(n)) / math.e**2 for n in (1, 2, 3)]
    margin = 1e-8 if method == "exact" else 0.05
    assert found.figures["Q.throughput"][0] == pytest.approx(sum(at_least), abs=margin)


def test_a_passage_counts_the_jobs_that_have_left_the_queue():
    model = tqdsl.parse(BACKLOG + "measure gone = total_until(throughput(Q), Q.jobs == 1)")
    assert tqdsl.solve(model).measures["gone"] == pytest.approx(2)
    assert tqdsl.formula(model, "gone") == 2


def test_the_jobs_that_move_as_a_shift_begins_are_counted():
    text = BACKLOG.replace("rate mu", "rate 1e-9; servers schedule([0, 3], 1)")
    totals = "measure a = total(throughput(Q), 0.9); measure b = total(throughput(Q), 1.1)"
    assert dict(solve(text + totals).measures) == pytest.approx({"a": 0, "b": 3}, abs=1e-7)


def test_a_held_job_counts_at_the_queue_that_it_gets_into():
    text = """source S { saturated }; station A { rate 5 }; blocking after_service
    queue Q[i in 1..2] { capacity 1 }; station B[i in 1..2] { rate i; buffer 0 }
    route S -> A -> first(Q); route Q[i] -> B[i] -> exit for i in 1..2"""
    stations = solve(text).stations
    for i in (1, 2):
        assert stations[f"Q[{i}]"].throughput == pytest.approx(stations[f"B[{i}]"].throughput)


@pytest.mark.parametrize(
    ("route", "rates"),
    [("first(A, B)", (1, 2)), ("cycle(A, B)", (14 / 15,) * 2), ("Q -> shortest(A, B)", (1, 2))],
)
def test_a_saturated_source_feeds_several_stations(route, rates):
    """A cycle has four states, by whose turn it is and whether the other station is idle."""
    text = f"""source S {{ saturated }}; station A {{ rate 1; buffer 0 }}
    station B {{ rate 2; buffer 0 }}; route S -> {route} -> exit\n"""
    result = solve(text + "queue Q { capacity 2 }" * ("Q" in route))
    assert [result.stations[name].throughput for name in "AB"] == pytest.approx(rates)
