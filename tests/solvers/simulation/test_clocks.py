"""General times, against closed forms, the plain chain and Ciw."""

import math
import random

import numpy as np
import pytest
from scipy import stats

import tqdsl
from tests.solvers.simulation.checks import assert_near, simulate, warned
from tests.solvers.simulation.networks import CLOCKED_EXTRAS, random_network
from tests.solvers.simulation.peer import LAWS, Node, as_text, batch_means, ciw_services
from tests.solvers.transient.chains import queue
from tqdsl.compiler.lowering import lower
from tqdsl.model.resolve import resolve
from tqdsl.solvers.simulation import replications
from tqdsl.solvers.simulation.job_tables import played

DELAY = "source S {{ rate 1 }}; station A {{ service {}; servers infinite }}; route S -> A -> exit"
SATURATED = "source S {{ saturated }}; station A {{ {} }}; route S -> A -> exit"


@pytest.mark.parametrize("seed", range(10))
def test_clocks_with_times_in_phases_agree_with_the_plain_chain(seed):
    model = tqdsl.parse(random_network(seed, ("T",), CLOCKED_EXTRAS))
    assert_near(simulate(model), tqdsl.solve(model, "exact").figures())


@pytest.mark.parametrize("seed", range(4))
def test_general_times_agree_with_ciw(seed):
    pytest.importorskip("ciw", reason="Ciw is a peer, installed with the extra 'peers'")
    draw, nodes = random.Random(seed), []
    for n, routes in enumerate([{1: 0.5, 2: 0.5}, {2: 0.75}, {}]):
        servers, law = draw.randint(1, 2), list(LAWS)[(3 * seed + n) % len(LAWS)]
        mean = draw.randint(3, 7) / 8 * servers
        nodes.append(Node(1.25 * (n == 0), mean, 1, servers, draw.randint(1, 3), routes, law))
    nodes[0] = nodes[0]._replace(patience=0.875 * (seed % 2))
    asked = (f"measure p{n} = percentile(N{n}.response_time, 97)" for n in (1, 2))
    result = simulate("\n".join([as_text(nodes), *asked]), 0.005)
    records = sorted(ciw_services(nodes, 6_000, seed), key=lambda record: record.exit_date)
    for n, station in enumerate(result.stations.values()):
        here = [record for record in records if record.node == n + 1]
        pairs = [
            (np.diff([r.exit_date for r in here]), 1 / station.throughput),
            ([r.waiting_time for r in here], station.wait),
            ([r.time_blocked for r in here], station.blocked / station.throughput),
        ]
        if n:
            stays = np.array([r.exit_date - r.arrival_date for r in here])
            pairs.append((stays <= result.measures[f"p{n}"], 0.97))
        for values, ours in pairs:
            mean, error = batch_means(values)
            assert ours == pytest.approx(mean, abs=4 * error + 1e-9)


@pytest.mark.parametrize(
    ("time", "law"),
    [
        ("uniform(2, 5)", stats.uniform(2, 3)),
        ("triangular(2, 3, 7)", stats.triang(0.2, 2, 5)),
        ("lognormal(mean 1.25, cv 0.75)", stats.lognorm(math.sqrt(2 * math.log(1.25)))),
        ("gamma(mean 2, cv 2)", stats.gamma(0.25, scale=8)),
        ("gamma(mean 0.002, cv 0.5)", stats.gamma(4, scale=0.0005)),
        ("weibull(mean 2, cv sqrt(5))", stats.weibull_min(0.5)),
        ("normal(mean 1, sd 1)", stats.truncnorm(-1, math.inf, 1)),
        ("erlang(3, 6)", stats.gamma(3, scale=2)),
    ],
)
def test_each_distribution_is_drawn_rightly_far_into_its_tails(time, law):
    levels = {f"p{k}": p for k, p in enumerate((1, 30, 50, 99, 99.99))}
    asked = (f"measure {name} = percentile(A.response_time, {p})" for name, p in levels.items())
    result = simulate("\n".join([DELAY.format(time), *asked]), 1e-6, max_events=2_000_000)
    expected = {name: law.ppf(p / 100) for name, p in levels.items()}
    assert_near(result, expected | {"response_time": law.mean()})


def test_a_paced_line_makes_one_part_in_each_cycle_of_its_slowest_machine():
    result = simulate("""
        param cycle = [0.1, 0.3, 0.2]; source S { saturated }; blocking after_service
        station M[i in 1..3] { service deterministic(cycle[i]); buffer 0 }
        route S -> M[1..3] -> exit; measure stay = percentile(response_time, 50)
    """)
    assert_near(result, {"throughput": 1 / 0.3, "stay": 0.8, "M[1].blocked": 2 / 3})
    assert result.error < 1e-3 and len(result.warnings) == 1


@pytest.mark.parametrize(("service", "throughput"), [(0.3, 1 / 0.3), (0.31, 1 / 0.4)])
def test_a_service_that_ends_as_a_job_arrives_makes_room_for_it(service, throughput):
    text = f"""
        source S {{ arrivals deterministic(0.1) }}; route S -> A -> exit
        station A {{ service deterministic({service}); capacity 1 }}
    """
    assert simulate(text, 0.001).throughput == pytest.approx(throughput, rel=1e-3)


@pytest.mark.parametrize("order", ["AB", "BA"])
def test_of_services_that_end_together_the_one_downstream_comes_first(order):
    stations = (f"station {name} {{ service deterministic(1); capacity 1 }}" for name in order)
    text = "; ".join(
        [*stations, "source S { saturated }; route S -> A -> B -> exit; blocking loss"]
    )
    assert simulate(text).throughput == pytest.approx(1)


def test_a_job_whose_patience_ends_as_a_server_comes_free_is_served():
    text = """
        source S { arrivals deterministic(2) }; route S -> A -> exit
        station A { service deterministic(3); patience deterministic(1) }
    """
    assert_near(simulate(text), {"abandoned": 1 / 6, "A.wait": 0.5})


def test_a_model_in_which_time_never_passes_is_refused():
    # Each time is half the last, so all of them together never reach time 2.
    text = "var n in 0..900; measure m = mean(n)"
    text += "; rule halve { after deterministic(1 / 2^n); do n = min(n + 1, 900) }"
    with pytest.raises(tqdsl.ModelError, match="time never passes: 'halve'"):
        simulate(text)


def test_pollaczek_khinchine_and_a_constant_patience():
    assert_near(simulate(queue(0.7, "service lognormal(mean 1, cv 1.5)")), {"A.wait": 3.7916667})
    # Barrer's closed form for M/M/1 with a constant patience.
    dropped = 0.1 * 0.9 * math.exp(-0.2) / (1 - 0.81 * math.exp(-0.2))
    result = simulate(queue(0.9, "rate 1; patience deterministic(2)"))
    assert_near(result, {"abandoned": 0.9 * dropped})


def test_processor_sharing_depends_on_the_mean_alone():
    result = simulate(queue(0.7, "service empirical([0.1, 0.4, 2.5]); discipline ps"))
    assert_near(result, {"A.jobs": 7 / 3, "A.p_empty": 0.3})


def test_a_preempted_job_resumes_its_service():
    result = simulate("""
        class H { priority 1 }; class L { priority 2 }; source S { rate 0.3 for H; rate 0.2 for L }
        station A { service deterministic(1) for H; service uniform(1, 3) for L
                    discipline preemptive }
        route S -> A -> exit
    """)
    first_wait = (0.3 * 1 + 0.2 * 13 / 3) / (2 * 0.7 * 0.3)
    expected = {"H.response_time": 1 + 0.3 / 1.4, "L.response_time": 2 / 0.7 + first_wait}
    assert_near(result, expected | {"A.wait[L]": first_wait, "A.wait[H]": 0.3 / 1.4})


@pytest.mark.parametrize("fails", ["while_working", "any_time"])
def test_each_server_keeps_its_own_wear_from_job_to_job(fails):
    settings = "service uniform(0, 2); servers 3; mttf deterministic(9); mttr uniform(2, 4)"
    station = simulate(queue(1, f"{settings}; fails {fails}"), 0.005).stations["A"]
    # A unit of work comes in each unit of time, and every 9 of them cost a repair of 3.
    assert station.down == pytest.approx(1 / 9 if fails == "while_working" else 0.25, rel=0.01)


def test_a_repaired_server_does_not_get_the_wear_of_another():
    settings = "service deterministic(10); servers 2; mttf deterministic(7); mttr deterministic(1)"
    levels = "; ".join(f"measure m{k} = share(A.response_time <= {k})" for k in (10, 12))
    # A job of 10 meets one failure or two, and a third only on a server that was not renewed.
    result = simulate(queue(0.1, f"{settings}; buffer 0", levels))
    assert result.measures == {"m10": 0, "m12": 1}


def test_a_clock_on_a_rule_is_dropped_when_its_guard_fails():
    result = simulate("""
        var on in 0..1; rule up { when on == 0; rate 1; do on = 1 }
        rule down { when on == 1; rate 0.5; do on = 0 }
        rule alarm { when on == 1; after deterministic(2) }
        measure alarms = throughput(alarm); measure early = total(throughput(alarm), 2)
    """)
    assert_near(result, {"alarms": 1 / 3 / (math.e - 1), "early": 0})


def test_a_cycle_that_all_replications_share_does_not_hide_from_the_interval():
    text = SATURATED.format("rate 1; mttf deterministic(900); mttr deterministic(100)")
    runs = [simulate(text, seed=seed).intervals["A.down"] for seed in range(12)]
    assert sum(low <= 0.1 <= high for low, high in runs) >= 10


def test_a_failure_too_far_off_to_be_met_is_reported():
    text = SATURATED.format("rate 1; mttf weibull(mean 1e12, cv 0.5); mttr 1")
    assert warned(simulate(text), "'A fails' fired too seldom")


def test_a_short_time_keeps_its_digits_between_rare_arrivals():
    model = queue(1e-9, "service deterministic(1e-6)", "measure p = percentile(response_time, 50)")
    result = simulate(model)
    low, high = result.intervals["response_time"]
    assert result.measures["p"] == pytest.approx(1e-6, rel=1e-8) and 9e-7 < low < high < 1.1e-6


def test_timed_measures_with_clocks():
    asked = """
        measure jobs = mean_at(A.jobs, 5); measure done = total(throughput, 5)
        measure two = time_to(A.jobs == 2); measure rate = mean_at(throughput, 5)
    """
    result = simulate(DELAY.format("deterministic(2)") + asked)
    # Two are there at once as soon as a gap between arrivals is below 2.
    assert_near(result, {"jobs": 2, "done": 3, "two": 1 + 1 / (1 - math.exp(-2)), "rate": None})
    assert warned(result, "cannot give rate: where a time is not exponential")


def test_a_queue_that_grows_is_refused_before_it_fills_the_memory(monkeypatch):
    monkeypatch.setattr(replications, "MOST_JOBS", 2_000)
    with pytest.raises(tqdsl.UnstableError, match="station A is unstable"):
        simulate(queue("3 * min(1, A.jobs + 1)", "rate 1; patience uniform(1e6, 2e6)"))


@pytest.mark.parametrize("station", ["servers 1", "servers 3", "discipline ps"])
def test_counted_timers_run_as_those_of_single_jobs_do(station):
    text = f"""
        source S {{ arrivals uniform(0, 2) }}; route S -> A -> B -> exit; blocking after_service
        station A {{ service gamma(mean 0.8, cv 1.5); capacity 5; {station} }}
        station B {{ service deterministic(0.9); buffer 0 }}
    """
    rules = lower(resolve(tqdsl.parse(text)), clocks=True)
    assert not played(rules, times_jobs=False).stages
    followed = simulate(text + "measure p = percentile(response_time, 50)", 1e-6, max_events=10**6)
    names = ["throughput", "A.wait", "A.blocked", "B.jobs"]
    assert_near(simulate(text), {name: followed.figure(name) for name in names})


def test_many_timers_run_out_in_their_order():
    text = DELAY.format("uniform(0, 2000)") + "\nmeasure low = percentile(response_time, 10)"
    assert_near(simulate(text), {"jobs": 1000, "low": 200})
