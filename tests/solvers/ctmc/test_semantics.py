"""Corners of the language whose answer is known in closed form."""

import math

import pytest

import tqdsl
from tests.support import MODELS, line
from tqdsl.model.resolve import resolve


def exact(text, **options):
    return tqdsl.solve(tqdsl.parse(text), "exact", **options)


def queue(station, arrivals="rate 1"):
    return f"source S {{ {arrivals} }}; station A {{ {station} }}; route S -> A -> exit\n"


@pytest.mark.parametrize("path", sorted(MODELS.rglob("*.tq")), ids=lambda path: path.stem)
def test_every_shipped_model_is_solved(path):
    result = tqdsl.solve(tqdsl.load(path))
    assert path.read_text(encoding="utf-8").startswith("# ")
    assert result.stations or result.measures
    assert None not in result.measures.values()
    declared = resolve(tqdsl.load(path)).stations
    for name, station in result.stations.items():
        # Where servers take batches, `busy` and `blocked` count servers.
        most = batch.most if (batch := declared[name].batch) else 1
        held, servers = station.jobs - station.waiting, station.busy + station.blocked
        slack = 1e-6 * station.jobs + 1e-12
        assert servers - slack <= held <= most * servers + slack


def test_the_first_example():
    result = tqdsl.solve(tqdsl.load(MODELS / "tandem.tq"))
    assert (result.exact, result.states) == (True, 9)
    assert result.throughput == pytest.approx(26 / 45, rel=1e-14)


def test_infinite_servers_with_a_capacity_lose_as_erlang_says():
    station = exact(queue("rate 1; servers infinite; capacity 5", "rate 3")).stations["A"]
    terms = [3**n / math.factorial(n) for n in range(6)]
    assert station.p_full == pytest.approx(terms[-1] / sum(terms))
    assert station.utilization is None and station.waiting == 0


@pytest.mark.parametrize("service", ["erlang(3, 2)", "hyperexponential([0.25, 0.75], [5, 1])"])
def test_processor_sharing_feels_only_the_mean(service):
    station = exact(queue(f"service {service}; discipline ps; capacity 4")).stations["A"]
    assert station.distribution == pytest.approx([2**n / 31 for n in range(5)])


def test_phase_type_arrivals_are_lost_by_the_transform_of_their_gaps():
    # With one place, an arrival is lost if the service outlasts the gap: E[exp(-rate * gap)].
    gaps = "arrivals hyperexponential([0.5, 0.5], [1, 3])"
    lost = 0.5 / (1 + 2 * 1) + 0.5 / (1 + 2 * 3)
    assert exact(queue("rate 2; capacity 1", gaps)).throughput == pytest.approx((1 - lost) / 2)


def test_a_job_routed_to_its_own_full_station_is_never_blocked():
    text = "source S { rate 1 }; station A { rate 2; capacity 1 }; route S -> A\n"
    result = exact(text + "route A -> { A: 0.5, exit: 0.5 }; blocking after_service")
    assert (result.throughput, result.stations["A"].throughput) == pytest.approx((0.5, 1))
    assert result.stations["A"].blocked == 0 and not result.warnings


def test_lost_jobs_count_at_their_station_and_not_at_the_exit():
    result = exact(line(2, 1, "saturated", 1, "loss"))
    assert (result.stations["M[1]"].throughput, result.throughput) == pytest.approx((1, 0.5))


def test_a_saturated_source_leaves_the_buffer_to_rework():
    text = """source S { saturated }; station A { rate 2; capacity 3 }
        station B { rate 1; buffer 0 }; route B -> A; blocking loss
        route S -> A -> { B: 0.5, exit: 0.5 }
        measure drawn = throughput(S)"""
    result = exact(text)
    assert (result.stations["A"].p_empty, result.throughput) == pytest.approx((0, 1))
    assert result.throughput < result.measures["drawn"] < 2


def test_an_unlimited_buffer_that_its_arrivals_keep_finite():
    station = exact(queue("rate 1", "rate 3 - A.jobs")).stations["A"]
    assert station.distribution == pytest.approx([n / 16 for n in (1, 3, 6, 6)])


def test_a_closed_class_is_timed_away_from_its_reference_station():
    result = exact("""station Think { mean 2; servers infinite }; station Cpu { mean 1 }
        class T { population 2 at Think }; route Think -> Cpu -> Think""")
    assert (result.throughput, result.classes["T"].response_time) == pytest.approx((0.6, 4 / 3))


@pytest.mark.parametrize("rule", ["after_service", "before_service", "repeat"])
def test_a_full_loop_deadlocks_under_every_rule_that_keeps_its_jobs(rule):
    result = exact(f"""station A {{ rate 1; capacity 1 }}; station B {{ rate 1; capacity 1 }}
        class Jobs {{ population 2 at A }}; route A -> B -> A; blocking {rule}
        measure t = time_to(deadlock)""")
    assert result.measures["t"] == pytest.approx(1.5 if rule == "after_service" else 0)
    assert result.throughput == 0 and "A -> B -> A" in result.warnings[0]


def test_the_ring_names_its_cycle_and_a_way_in():
    result = tqdsl.solve(tqdsl.load(MODELS / "deadlock_loop.tq"))
    assert result.measures["time_to_jam"] == pytest.approx(29.0879221254, abs=1e-9)
    (warning,) = result.warnings
    assert "Stop[1] -> Stop[2] -> Stop[3] -> Stop[4] -> Stop[1]" in warning
    assert "shortest way in: Parts -> Stop[1]," in warning and "frozen" in warning


def test_a_deadlock_is_found_while_another_part_runs_on():
    ring = (MODELS / "deadlock_loop.tq").read_text().replace("measure parts", "# ")
    result = exact(ring + queue("rate 1; capacity 1"))
    assert result.measures["time_to_jam"] == pytest.approx(29.0879221254, abs=1e-9)
    assert result.throughput == pytest.approx(0.5)


def test_a_station_that_breaks_for_good_is_a_deadlock():
    rules = "var up in 0..1 = 1; rule wear { when up == 1; rate 0.5; do up = 0 }\n"
    result = exact(queue("rate up", "saturated") + rules + "measure t = time_to(deadlock)")
    assert result.measures["t"] == pytest.approx(2)
    assert "station A never serves again" in result.warnings[0]


def test_a_time_that_may_never_come_is_infinite_and_null_in_json():
    result = exact(queue("rate 1; capacity 1") + "measure t = time_to(deadlock)")
    assert result.measures["t"] == math.inf and result.to_dict()["measures"]["t"] is None
    assert "infinite" in result.warnings[0]


def test_a_measure_without_a_value_is_none_and_says_why():
    result = exact(queue("rate 1; capacity 1") + "measure m = 1 / prob(A.jobs > 1)")
    assert result.measures["m"] is None and "divides by zero" in result.warnings[0]


@pytest.mark.parametrize(
    ("station", "words"),
    [
        ("servers infinite; mttf 1; mttr 1; fails any_time", "infinite servers that fail at any"),
        ("servers infinite; prepare 1", "prepare and infinite servers"),
    ],
)
def test_features_that_clash_are_refused_by_name(station, words):
    with pytest.raises(tqdsl.UnanswerableError, match=f"station A has {words}"):
        tqdsl.solve(tqdsl.parse(queue(f"rate 1; capacity 2; {station}")))


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (line(12, 9, 1, 1.1), "1.0e12 states.*--max-states.*decomposition"),
        (queue("rate 2"), "buffer of A is unlimited.*mva"),
        (
            "var x[i in 1..20] in 0..9; rule r[i in 1..20] { rate 1; do x[i] = mod(x[i] + 1, 10) }"
            "; measure m = mean(x[1])",
            "1.0e20 states.*simulation",
        ),
    ],
)
def test_a_chain_too_large_is_refused_with_its_size_and_the_methods_that_work(text, words):
    with pytest.raises(tqdsl.LimitError, match=words):
        exact(text)


@pytest.mark.parametrize("blocking", ["before_service", "after_service"])
@pytest.mark.parametrize("stations", [3, 6])
def test_the_state_limit_is_exact(blocking, stations):
    model = tqdsl.parse(line(stations, 4, 1, 1.1, blocking))
    states = len(tqdsl.build_chain(model))
    assert len(tqdsl.build_chain(model, max_states=states)) == states
    with pytest.raises(tqdsl.LimitError, match=f"{states:,} states"):
        tqdsl.build_chain(model, max_states=states - 1)


def test_a_rare_event_in_a_large_chain_has_relative_accuracy():
    result = exact("""var x[i in 1..6] in 0..6
        rule up[i in 1..6] { when x[i] < 6; rate 1; do x[i] += 1 }
        rule down[i in 1..6] { when x[i] > 0; rate 3; do x[i] -= 1 }
        measure all_full = prob(sum(x[i] for i in 1..6) == 36)""")
    assert result.details["iterations"] > 0
    full = 1 / sum(3**n for n in range(7))
    assert result.measures["all_full"] == pytest.approx(full**6, rel=1e-8, abs=0)


def test_a_rate_that_reads_the_state_but_stays_positive_leaves_the_size_known():
    with pytest.raises(tqdsl.LimitError, match="has 1,000,000,000 states"):
        exact(line(9, 9, 1, "sqrt(M[i].jobs) * (1 + M[1].waiting / 10)"))


def test_a_repeated_job_that_can_pick_another_way_is_not_deadlocked():
    result = exact("""source S { rate 1 }; station M[i in 1..3] { rate 1; capacity 1 }
        route S -> M[1] -> M[2] -> { M[1]: 0.5, M[3]: 0.5 }; route M[3] -> exit
        blocking after_service; blocking repeat on M[2] -> M[1]
        blocking before_service on M[2] -> M[3]""")
    assert result.throughput > 0 and not result.warnings
