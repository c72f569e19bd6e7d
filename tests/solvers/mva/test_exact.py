"""Method mva against the plain chain, closed forms, and the recursion in exact arithmetic."""

import math
import subprocess
import sys
from fractions import Fraction

import numpy as np
import pytest

from tests.solvers.mva import networks
from tests.solvers.mva.compare import assert_same, loop, queue, solved
from tests.support import MODELS, tq
from tqdsl.errors import NotApplicableError, UnstableError


@pytest.mark.parametrize("seed", range(40))
def test_random_networks_agree_with_the_plain_chain(seed):
    text = networks.small_product_form(seed)
    found, chain = solved(text), solved(text, "exact")
    assert (found.method, found.exact) == ("mva", True)
    assert_same(found, chain)
    for name, station in chain.stations.items():
        pmf = [np.trim_zeros(s.distribution, "b") for s in (found.stations[name], station)]
        assert pmf[0] == pytest.approx(pmf[1], rel=1e-8, abs=1e-12)


@pytest.mark.parametrize("seed", range(5))
def test_larger_networks_agree_with_the_recursion(seed):
    text = networks.multichain(seed)
    found, recursion = solved(text, "mva"), solved(text, "mva-sharing")
    for name, station in found.stations.items():
        jobs = [visit.jobs for visit in recursion.stations[name].classes.values()]
        assert [visit.jobs for visit in station.classes.values()] == pytest.approx(jobs, rel=1e-11)


def test_it_is_numerically_stable_with_several_servers():
    result = solved(loop(90, "servers infinite; mean 10", "servers 8; mean 4"))
    assert result.method == "mva"
    assert result.classes["J"].response_time == pytest.approx(35, abs=1e-9)


def rational_distribution(jobs, speeds):
    """The first station's distribution in a cycle with these total rates, without rounding."""
    weights = [[Fraction(1)] for _ in speeds]
    for row, speed in zip(weights, speeds, strict=True):
        for n in range(1, jobs + 1):
            row.append(row[-1] / speed(n))
    own, second, third = weights
    rest = [sum(second[k] * third[n - k] for k in range(n + 1)) for n in range(jobs + 1)]
    terms = [own[n] * rest[jobs - n] for n in range(jobs + 1)]
    whole = sum(terms)
    return [float(term / whole) for term in terms]


def test_rare_states_keep_their_relative_accuracy():
    text = loop(70, "servers 20; rate 1", "servers 7; rate 3", "rate 2 + S2.jobs")
    speeds = [lambda n: min(n, 20), lambda n: 3 * min(n, 7), lambda n: 2 + n]
    found = solved(text).stations["S0"].distribution
    assert found == pytest.approx(rational_distribution(70, speeds), rel=1e-10, abs=0)


@pytest.mark.parametrize(
    ("settings", "speed"),
    [
        ("servers 300; rate 3", lambda n: 3 * np.minimum(n, 300)),
        ("rate 40 * sqrt(S1.jobs)", lambda n: 40 * np.sqrt(n)),
        ("rate 9000 / (1 + S1.jobs / 50)", lambda n: 9000 / (1 + n / 50)),
        ("rate if S1.jobs < 2900 then 800 else 1", lambda n: np.where(n < 2900, 800, 1)),
    ],
)
def test_thousands_of_jobs_follow_the_birth_and_death_formula(settings, speed):
    jobs = np.arange(1, 3001)
    logs = np.append(0, np.cumsum(np.log((3001 - jobs) / 2 / speed(jobs))))
    expected = np.exp(logs - np.logaddexp.reduce(logs))
    found = solved(loop(3000, "servers infinite; mean 2", settings), "mva").stations["S1"]
    assert found.distribution == pytest.approx(expected, rel=1e-8, abs=1e-200)


def test_a_balanced_loop_of_many_jobs_and_stations():
    result = solved(loop(5000, *["mean 2"] * 30))
    assert result.throughput == pytest.approx(5000 / (5000 + 29) / 2, rel=1e-12)


def test_classes_that_share_no_station_are_solved_apart():
    result = solved("""
        station A[i in 1..30] { mean i }
        station B[i in 1..30] { mean i }
        class C[i in 1..30] { population 9 at A[i]; visits A[i]: 1, B[i]: 1 }
    """)
    assert result.method == "mva"
    assert result.classes["C[3]"].throughput == pytest.approx(0.9 / 3)


def erlang_c(servers, load):
    blocked = 1.0
    for n in range(1, servers + 1):
        blocked = load * blocked / (n + load * blocked)
    return blocked / (1 - load / servers * (1 - blocked))


@pytest.mark.parametrize(("servers", "load"), [(1, 0.999999), (3, 2), (100, 10), (10000, 9990)])
def test_open_queues_follow_erlang(servers, load):
    station = solved(queue(load, f"servers {servers}; rate 1"), "mva").stations["A"]
    waiting = erlang_c(servers, load) * load / (servers - load)
    assert station.waiting == pytest.approx(waiting, rel=1e-8, abs=0)
    assert station.busy == pytest.approx(load, rel=1e-9)


@pytest.mark.parametrize("settings", ["rate A.jobs", "servers infinite; service erlang(3, 1)"])
def test_open_stations_without_waiting_are_poisson(settings):
    result = solved(queue(4, settings), "mva")
    expected = [math.exp(-4) * 4**n / math.factorial(n) for n in range(20)]
    assert result.stations["A"].distribution[:20] == pytest.approx(expected, rel=1e-11)


def test_a_jackson_network_and_measures_across_its_stations():
    result = solved("""
        source In { rate 1 }
        station A { rate 4 }
        station B { rate 4 }
        route In -> A -> B -> { A: 0.5, exit: 0.5 }
        measure crowded = prob(A.jobs + B.jobs >= 3)
        measure rare = prob(A.jobs >= 200)
        measure queued = prob(B.waiting > 0)
        measure admitted = throughput(In)
    """)
    assert (result.method, result.throughput) == ("mva", 1)
    assert result.response_time == pytest.approx(2)
    expected = {"crowded": 5 / 16, "rare": 0.5**200, "queued": 0.25, "admitted": 1}
    assert result.measures == pytest.approx(expected, rel=1e-10, abs=0)


def test_the_total_of_many_open_stations_is_negative_binomial():
    result = solved("""
        source In { rate 1 }
        station M[i in 1..8] { rate 2 }
        route In -> M[1..8] -> exit
        measure few = prob(sum(M.jobs) <= 5)
    """)
    expected = sum(math.comb(n + 7, n) / 2 ** (n + 8) for n in range(6))
    assert result.measures["few"] == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize(
    "settings",
    [
        "discipline ps; rate 2 for J; rate 5 for Web",
        "discipline ps; servers 3; rate 1 for J; rate 2 for Web",
        "discipline ps; servers 2; rate 1 + A.jobs / 4 for J; rate 2 + A.jobs / 2 for Web",
        "discipline ps; servers 5; rate 1 / (1 + 1 / A.jobs)",
    ],
)
def test_mixed_networks_agree_with_a_chain_that_is_cut_far_out(settings):
    def text(room):
        return f"""
            class J {{ population 3 at Think }}
            class Web
            source In {{ rate 1 }}
            station Think {{ servers infinite; mean 1.5 }}
            station A {{ {settings}; {room} }}
            route Think -> A -> Think for J
            route In -> A -> exit for Web
            measure long = prob(A.jobs >= 3)
            blocking repeat
        """

    found = solved(text("capacity infinite"), "mva")
    assert_same(found, solved(text("capacity 32"), "exact"), 1e-8)


@pytest.mark.parametrize(
    ("text", "load"),
    [
        (queue(0.0246, "servers 14; mean 646"), "1.135"),
        (queue(0.3, "rate 0.1 * 3"), "1,"),
        (queue(4, "rate min(A.jobs, 2)"), "2,"),
        (queue(1, "rate 0"), "inf"),
        (queue(1, "rate if A.jobs < 1000000 then 2 else 0.5"), "2,"),
        (
            queue(2, "rate 1").replace("exit", "exit for Web")
            + "class Web\nclass J { population 2 at A; visits A: 1 }",
            "2,",
        ),
    ],
)
def test_an_overloaded_station_is_named_with_its_load(text, load):
    with pytest.raises(UnstableError, match=f"station A has a load of {load}"):
        solved(text, "mva")


def test_trapped_jobs_are_unstable():
    text = queue(1, "rate 9").replace("exit", "{ A: 1 - p, exit: p }") + "param p = 0"
    with pytest.raises(UnstableError, match="reach station A never leave"):
        solved(text, "mva")


def test_an_overloaded_network_exits_with_3():
    run = tq("solve", MODELS / "clinic.tq", "-p", "doctors=2")
    assert run.code == 3
    assert "Doctor has a load of 1.2" in " ".join(run.err.split())


TWO = "class U { population 1 at S0 }\n"
HELD = "blocking after_service\n"


@pytest.mark.parametrize(
    ("text", "reason"),
    [
        (loop(3, "rate 1", "rate 1; capacity 2") + HELD, "S0 blocks by the rule after_service"),
        (
            loop(2, "rate 1", "rate 1; capacity 2") + HELD + TWO,
            "S0 blocks by the rule after_service",
        ),
        (queue(1, "rate 2; capacity 9"), "A can be full"),
        (loop(3, "rate 1", "rate 1") + HELD + "limit L { capacity 2; stations S1 }", "limit L"),
        (loop(2, "rate 1", "rate 1; rate 2 for U") + TWO, "depends on the class"),
        (loop(2, "rate 1", "service erlang(2, 1)"), "not exponential"),
        (loop(1, "rate 1", "rate 1; prepare 1"), "prepares"),
        (loop(2, "rate 1", "rate 1; mttf 5; mttr 1"), "can fail"),
        (queue(1, "rate 2; patience 1"), "give up"),
        (loop(2, "rate 1", "rate 1 + S0.jobs"), "reads more than"),
        (loop(2, "rate 1", "rate 1 + S1.jobs[U]") + TWO, "reads more than"),
        (loop(2, "rate 1", "discipline ps; rate 1; rate S1.jobs for U") + TWO, "alike"),
        (loop(3, "rate 1", "rate 3 - S1.jobs"), "not positive with 3 jobs"),
        (loop(2, "rate 1", "rate 0"), "rate of 0"),
        (loop(2, "rate 1", "rate 1") + "var x in 0..1", "variables or rules"),
        (loop(2, "rate 1", "rate 1").replace("S1 -> S0", "S1 -> S1"), "keep passing"),
        (queue("1 / (1 + A.jobs)", "rate 2"), "not a Poisson stream"),
        (queue(1, "rate 2").replace("rate 1", "arrivals erlang(2, 1)"), "not a Poisson stream"),
        (
            loop(2, "rate 1", "rate 1; discipline priority; priority 1 for J; priority 2 for U")
            + TWO,
            "by priority",
        ),
    ],
)
def test_it_declines_what_has_no_product_form(text, reason):
    with pytest.raises(NotApplicableError, match=reason):
        solved(text, "mva")


@pytest.mark.parametrize(
    "text",
    [
        loop(3, "rate 1; capacity 3", "rate 2; buffer 2") + "blocking before_service",
        loop(3, "rate 1", "rate 2") + "limit L { capacity 3; stations S1 }",
        loop(2, "rate 1", "servers 3; service erlang(2, 1); rate 2 for U") + TWO,
        loop(2, "rate 1", "rate 2; discipline preemptive; priority 1 for J; priority 1 for U")
        + TWO,
        loop(2, "rate 1", "rate 1; rate 2 for U") + TWO.replace("1", "0"),
        loop(2, "rate 1", "rate 1") + "measure m = prob(S1.waiting > 0) + mean(S0.jobs ^ 2)",
    ],
)
def test_it_takes_what_only_seems_to_break_product_form(text):
    found = solved(text)
    assert found.method == "mva"
    assert_same(found, solved(text, "exact"))


def test_a_measure_across_closed_stations_is_left_to_a_chain():
    text = loop(3, "rate 1", "rate 1", "rate 1") + "measure m = prob(S0.jobs > S1.jobs)"
    assert solved(text).measures["m"] == pytest.approx(0.4)
    assert solved(text, "mva").measures["m"] is None


def test_load_dependent_rates_do_not_send_a_large_network_to_the_chain():
    assert solved(loop(2000, "mean 1", "rate sqrt(S1.jobs)", "mean 1", "mean 1")).method == "mva"


def test_small_networks_load_nothing_heavy():
    script = (
        "import sys, tqdsl\n"
        "for path in sys.argv[1:]:\n"
        "    assert tqdsl.solve(tqdsl.load(path)).method == 'mva'\n"
        "print([name for name in ('llvmlite', 'sympy', 'networkx') if name in sys.modules])"
    )
    models = [MODELS / "clinic.tq", MODELS / "database_server.tq"]
    run = subprocess.run([sys.executable, "-c", script, *models], capture_output=True, text=True)
    assert run.stdout.strip() == "[]", run.stderr
