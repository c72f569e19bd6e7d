"""The simulator, against the plain chain and closed forms."""

import math
import pickle
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from functools import partial

import numpy as np
import pytest

import tqdsl
from tests.solvers.simulation.checks import assert_near, simulate, warned
from tests.solvers.simulation.networks import random_network
from tests.solvers.transient.chains import chain_model, queue
from tests.support import MODELS, line, tq
from tqdsl.compiler.lowering import lower
from tqdsl.model.resolve import resolve
from tqdsl.solvers.simulation import bench, line_heads, rows
from tqdsl.solvers.simulation.job_tables import played
from tqdsl.solvers.simulation.job_times import TimeLayout
from tqdsl.solvers.simulation.observations import Observations
from tqdsl.solvers.simulation.replications import Goal, Replications

RING = """
    source S { rate 1 }; station M[i in 1..4] { rate 1; capacity 1 }; blocking after_service
    route S -> M[1..4] -> { M[1]: 0.5, exit: 0.5 }
"""


@pytest.fixture
def small_budget(monkeypatch):
    monkeypatch.setattr(bench, "_DEFAULT_WORK", 50_000_000)


@pytest.mark.parametrize("seed", range(12))
def test_every_figure_agrees_with_the_plain_chain(seed):
    model = tqdsl.parse(random_network(seed, ("T", "U")[: 1 + seed % 2]))
    result, exact = simulate(model), tqdsl.solve(model, "exact")
    assert_near(result, exact.figures())
    assert result.error <= 0.02 and not result.exact and len(result.warnings) == 1
    shares = exact.stations["B"].distribution
    assert result.stations["B"].distribution == pytest.approx(shares, abs=0.02)


def test_intervals_cover_the_exact_value_in_about_95_runs_of_100():
    model = tqdsl.parse(line(2, 3, 1, 1.1) + "measure m = mean(M[1].jobs) / prob(M[2].jobs > 0)")
    exact, names = tqdsl.solve(model, "exact"), ["throughput", "response_time", "M[1].p_full", "m"]
    runs = [simulate(model, seed=seed, max_events=32_000).intervals for seed in range(100)]
    covered = [[run[n][0] <= exact.figure(n) <= run[n][1] for n in names] for run in runs]
    assert min(np.sum(covered, axis=0)) >= 88 and np.mean(covered) < 0.99


class Remote(Executor):
    """Runs each task at once, on a read-only copy such as a cluster's worker may get."""

    def submit(self, function, *arguments):
        buffers, future = [], Future()
        sent = pickle.dumps((function, arguments), protocol=5, buffer_callback=buffers.append)
        function, arguments = pickle.loads(sent, buffers=[bytes(b.raw()) for b in buffers])
        future.set_result(pickle.loads(pickle.dumps(function(*arguments))))
        return future


@pytest.mark.parametrize("general", ["rate 1;", "service lognormal(mean 1, cv 1);"])
def test_the_result_depends_on_the_seed_alone(general):
    text = line(3, 2, 1, 1, "after_service") + "measure m = total(M[2].blocked, 9)"
    text = text.replace("rate 1;", general, 1) + "; measure p = percentile(response_time, 90)"
    run = partial(simulate, text, 0.05, max_events=4_000)
    first = run()
    with ThreadPoolExecutor(5) as threads:
        assert run(executor=threads) == first
    assert run(executor=Remote()) == first
    assert run(seed=1).throughput != first.throughput


def test_a_seed_gives_the_same_result_on_a_dask_cluster():
    distributed = pytest.importorskip("distributed", reason="Dask is an optional extra")
    model = queue(0.5, "service uniform(0, 2)", "measure p = percentile(A.wait, 90)")
    first = simulate(model, max_events=2_000)
    cluster = distributed.LocalCluster(n_workers=1, host="127.0.0.1", dashboard_address=None)
    with cluster, distributed.Client(cluster) as client:
        assert simulate(model, max_events=2_000, executor=client.get_executor()) == first


def test_a_long_line_under_a_shared_limit_costs_no_more_an_event_than_a_short_one():
    def work(stations):
        text = line(stations, 3, 1, 1, "after_service") + (
            f"limit Cards {{ capacity {2 * stations}; stations M }}\n"
            "measure crowded = prob(sum(M.jobs) > 9)"
        )
        network = resolve(tqdsl.parse(text))
        rules = played(lower(network), times_jobs=False)
        setup = Observations(network, rules, TimeLayout(network, (), 1)).setup
        runs = Replications(rules, setup, 1, [0], Remote())
        runs.advance(Goal(events=100_000))
        return runs.total(rows.WORK)

    assert work(160) < 1.2 * work(10)


def test_running_sums_give_what_the_plain_chain_gives():
    model = tqdsl.parse(
        line(6, 1, 1, 1, "after_service")
        + "limit Cards { capacity 3; stations M }; measure busy = prob(sum(M.jobs) >= 2)"
    )
    assert_near(simulate(model), tqdsl.solve(model, "exact").figures())


def test_the_warm_up_outlasts_the_filling_of_a_large_buffer():
    result = simulate(queue(1.1, "rate 1; capacity 600"), 0.05)
    assert_near(result, {"A.jobs": 590})
    assert result.details["warm_up"] > 6_000 and result.intervals["A.jobs"][0] > 585


def test_a_budget_that_ends_in_the_warm_up_is_reported(small_budget):
    model = queue(1.1, "rate 1; capacity 100000")
    result = simulate(model, 1e-4, max_events=50_000)
    assert result.details["events"] <= 50_000
    assert warned(result, "had not settled") and warned(result, "short of the precision")
    slow = "var n in 0..1e9; rule up { when n < 1e9; rate 1; do n += 1 }; measure m = mean(n)"
    with pytest.raises(tqdsl.ConvergenceError, match="--max-events"):
        simulate(slow)


def test_pollaczek_khinchine():
    assert_near(simulate(queue(0.7, "service fit(1, 2)")), {"A.waiting": 0.49 * 5 / 0.6})


TWO_CLASSES = """
    class T; class U; source S {{ rate 0.2 for T; rate 0.1 for U }}
    station A {{ mean 1 for T; mean {}; {} }}; route S -> A -> exit
"""


def test_an_unlimited_line_of_two_classes_needs_no_slots_behind_its_head(monkeypatch):
    monkeypatch.setattr(bench, "_SLOTS", (16,))
    wait = (0.2 * 2 + 0.1 * 98) / (2 * 0.1)
    result = simulate(TWO_CLASSES.format("7 for U", ""), max_events=3_000_000)
    assert_near(result, {"T.response_time": wait + 1, "U.response_time": wait + 7})
    assert len(result.stations["A"].distribution) > 100


@pytest.mark.parametrize(
    "station", ["servers 2", "discipline lcfs", "setup 1", "batch 1..3", "mttf 9; mttr 1"]
)
def test_a_line_that_is_read_off_its_jobs_agrees_with_the_plain_chain(station, monkeypatch):
    monkeypatch.setattr(line_heads, "_FEW_SLOTS", 0)
    text = TWO_CLASSES.format(
        "1 for U" if "batch" in station else "6 for U", f"{station}; capacity 7"
    )
    model = tqdsl.parse(text.replace("A -> exit", "A -> { A: 0.5, exit: 0.5 }; blocking loss"))
    assert any(stage.order for stage in played(lower(resolve(model)), times_jobs=False).stages)
    assert_near(simulate(model), tqdsl.solve(model, "exact").figures())


def test_a_line_whose_every_place_is_read_gets_the_slots_that_it_needs(monkeypatch):
    monkeypatch.setattr(bench, "_SLOTS", (2, 32))
    # With one rate for leaving in either way, the station holds as many jobs as a delay would.
    assert_near(simulate(TWO_CLASSES.format("1 for U", "patience 1")), {"A.jobs": 0.3})
    with pytest.raises(tqdsl.UnstableError, match="waited for A"):
        simulate(TWO_CLASSES.format("30 for U", "patience 1000"))


@pytest.mark.parametrize("arrivals", [1, 1.05, 3])
def test_an_unlimited_buffer_that_grows_gives_no_number(arrivals, small_budget):
    with pytest.raises(tqdsl.UnstableError, match="station A is unstable"):
        # A rate that reads the state hides the load from the traffic equations.
        simulate(queue(arrivals, "rate min(1, A.jobs)"))


def test_a_queue_that_is_stable_but_slow_to_fill_is_not_called_unstable():
    result = simulate(queue(0.999, "service deterministic(1)"), max_events=200_000)
    assert warned(result, "the queue at A was still growing")


def test_the_overloaded_one_of_two_unlimited_buffers_is_named(small_budget):
    text = "source S { rate 1 }; station A { rate 2 }; station B { rate 0.9 * min(1, B.jobs) }"
    with pytest.raises(tqdsl.UnstableError, match="station B is unstable"):
        simulate(text + "; route S -> A -> B -> exit")


def test_a_vast_buffer_that_has_not_filled_is_named(small_budget):
    assert warned(simulate(queue(1, "rate 1; capacity 1e12")), "queue at A was still growing")


def test_a_deadlock_is_named_and_timed():
    result = simulate(RING + "measure frozen = time_to(deadlock)")
    assert warned(result, "M[1] -> M[2] -> M[3] -> M[4] -> M[1]") and result.throughput == 0
    assert_near(result, {"frozen": 29.0879221254})


def test_a_deadlock_is_seen_while_the_rest_goes_on():
    rest = "source R { rate 1 }; station B { rate 2; capacity 1 }; route R -> B -> exit\n"
    result = simulate(
        RING + rest + "measure frozen = time_to(deadlock); measure p = prob(deadlock)"
    )
    assert warned(result, "as 32 of 32 replications did")
    assert_near(result, {"frozen": 29.0879221254, "p": 1, "throughput": 2 / 3})


def test_a_deadlock_too_far_off_to_be_met_is_not_ruled_out():
    roomy = RING.replace("capacity 1", "capacity 30").replace("S { rate 1", "S { rate 0.1")
    assert warned(simulate(roomy), "may allow a deadlock")
    assert not warned(simulate(roomy + "limit L { capacity 100; stations M }"), "deadlock")


@pytest.mark.parametrize(
    ("routes", "station", "is_at_risk"),
    [
        ("B -> { A: 0.001, C: 0.999 }; blocking repeat on B -> A", "", False),
        ("B -> { A: 0.001, C: 0.999 }; blocking before_service on B -> A", "", True),
        ("B -> { A: 0.001, C: 0.999 }", "patience 1", False),
        ("B -> { A: 0.001, B: 0.1, C: 0.899 }; blocking repeat on B -> A", "", False),
    ],
)
def test_only_a_job_that_cannot_pick_again_or_get_room_is_a_risk(routes, station, is_at_risk):
    text = f"""
        source S {{ rate 0.1 }}; station A {{ rate 1; buffer 9; {station} }}
        station B {{ rate 1; buffer 9 }}; station C {{ rate 1; buffer 1 }}
        route S -> A -> B; route C -> exit; blocking after_service; route {routes}
    """
    assert warned(simulate(text, 0.05), "deadlock") == is_at_risk


def test_a_feature_that_the_search_for_risks_does_not_know_rules_none_out():
    text = """
        source S { rate 0.1 }; station A { rate 1; buffer 9 }; station B { rate 1; buffer 9 }
        route S -> A -> B; route B -> { A: B.jobs > 9, exit: B.jobs <= 9 }
        blocking after_service; blocking repeat on B -> A
    """
    # Where both are full, the way out that B has in other states is closed.
    assert warned(simulate(text, 0.05), "may allow a deadlock")


def test_timed_measures_agree_with_the_plain_chain():
    measures = """
        measure full = reach_within(A.jobs == 3, 7.5); measure jobs = mean_at(A.jobs, 1)
        measure served = total(throughput(A), 5.5); measure wait = time_to(A.jobs == 3)
        measure race = reach_within(A.jobs == 3, 4, A.down > 0)
        measure first = reach_before(A.jobs == 3, A.down > 0)
        measure mixed = served / throughput
    """
    model = queue(
        1.5,
        "service hyperexponential([0.5, 0.5], [0.2, 0.5]); capacity 3; mttf 4; mttr 1",
        measures,
    )
    result = simulate(model)
    assert_near(result, tqdsl.solve(model, "exact").measures)
    assert result.error <= 0.02


def test_rules_alone_with_instant_choices():
    model = tqdsl.parse("""
        var s in 0..3 = 3
        rule a { when s == 3; weight 1; do s = 0 }; rule b { when s == 3; weight 3; do s = 1 }
        rule urgent { when s == 2; weight 1; priority 2; do s = 3 }
        rule never { when s == 2; weight 1 - s; do s = 0 }
        rule go { when s < 2; rate 1 + s; do s = 2 }; rule tick { when s == 0; rate 5 }
        measure low = prob(s == 0); measure ticks = throughput(tick)
        measure begins = prob_at(s == 1, 0)
    """)
    result = simulate(model, 0.01)
    assert_near(result, {"low": 0.4, "ticks": 2, "begins": 0.75})
    assert result.error <= 0.01


def test_a_chain_that_comes_to_rest():
    measures = (
        "measure p = prob(s == 1); measure t = time_to(deadlock); measure no = time_to(s == 1)"
    )
    result = simulate(chain_model(3, [(0, 1, 1), (0, 2, 3)], 0, measures))
    assert_near(result, {"p": 0.25, "t": 0.25})
    assert result.error <= 0.02
    assert result.measures["no"] == math.inf and warned(result, "no rule can fire")


def test_what_may_never_end_or_never_happen_is_not_passed_off_as_known():
    measures = "measure t = time_to(s == 2); measure p = reach_within(s == 2, 1)"
    result = simulate(chain_model(3, [(0, 1, 1), (1, 0, 1)], 0, measures), max_events=100_000)
    assert result.measures == {"t": None, "p": 0}
    assert warned(result, "cannot give t") and warned(result, "p came out as 0")


def test_a_time_far_out_of_reach_is_given_up_after_a_pilot():
    model = chain_model(2, [(0, 1, 1), (1, 0, 1)], 0, "measure p = prob_at(s == 1, 1e300)")
    result = simulate(model, max_events=1_000_000)
    assert result.measures == {"p": None} and result.details["events"] <= 10_000


def test_a_failure_too_rare_to_be_seen_is_reported():
    result = simulate(queue(1, "rate 2; capacity 3; mttf 1e12; mttr 1e12"))
    assert warned(result, "'A fails' fired too seldom")


@pytest.mark.parametrize(
    ("rest", "words"),
    [
        ("rule up { rate 1; do x += 1 }", r"sets x to 3, outside its range"),
        ("rule up { when x < 2; rate 1 - 2 * x; do x += 1 }", "negative rate"),
        ("rule up { when x < 2; rate 1 / (1 - x); do x += 1 }", "divides by zero"),
        ("rule flip { weight 1; do x = 1 - x }", "without end"),
        ("rule flip { rate 1; do x = 1 - x }; measure m = mean(1 / x)", "measure 'm' has no value"),
    ],
)
def test_a_fault_in_the_model_is_worded(rest, words):
    with pytest.raises(tqdsl.ModelError, match=words):
        simulate(f"var x in 0..2; {rest}")


def test_the_command_prints_intervals():
    call = ("solve", MODELS / "tandem.tq", "--method", "simulation", "--precision", "0.02")
    found = tq(*call, "--json").json
    low, high = found["intervals"]["throughput"]
    assert low < found["throughput"] < high and found["exact"] is False
    assert "95% interval" in tq(*call).out
    assert "at least" in tq(*call, "--max-events", "5").err


@pytest.mark.parametrize("service", ["rate 30", "service erlang(6, 1/30)"])
def test_intervals_hold_where_the_states_follow_each_other_without_a_choice(service):
    stations = f"station A {{ {service} }}\nstation B {{ rate 1 }}\n"
    model = tqdsl.parse(stations + "class J { population 1 at A }\nroute A -> B -> A")
    results = [tqdsl.solve(model, "simulation", max_events=200_000, seed=s) for s in range(20)]
    intervals = [result.intervals["throughput"] for result in results]
    assert sum(low <= 30 / 31 <= high for low, high in intervals) >= 17
