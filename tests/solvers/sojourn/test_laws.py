"""Each exact law of a job's time, against closed forms and against chains that share no code."""

import math
import random

import numpy as np
import pytest
from hypothesis import assume, given, settings
from scipy import optimize, stats

import tqdsl
from tests.compiler.lowering.job_level.chain import JobChain, TooLarge
from tests.compiler.lowering.job_level.times import share_within
from tests.compiler.networks import networks
from tests.solvers.simulation.networks import random_network
from tqdsl.model.job_times import JobTime
from tqdsl.model.resolve import resolve
from tqdsl.solvers.options import Options
from tqdsl.solvers.sojourn import tagged_chain
from tqdsl.solvers.sojourn.influence import Bystanders

TIMES = [0, 0.3, 2, 9]


def levels(text, station=None, **options):
    """The method, and the share of entering jobs that have their time by each of TIMES."""
    found = tqdsl.sojourn(tqdsl.parse(text), station, at=TIMES, **options)
    return found.method, found.served * np.array(found.cdf)


@pytest.fixture
def plainly(monkeypatch):
    """The same shares from the tagged chain of the whole network, with nothing left out."""

    def shares(text, station=None, job_class=None, wait=False):
        options = Options(tolerance=1e-8)
        with monkeypatch.context() as patch:
            patch.setattr(tagged_chain, "bystanders", lambda *_: Bystanders())
            chain = tagged_chain.PlainChain.solve(resolve(tqdsl.parse(text)), options, 1)
            found = chain.law([JobTime(station, job_class, wait)], options)
        return pytest.approx((1 - found.given_up) * found.law.cdf(TIMES), abs=2e-8)

    return shares


@settings(max_examples=25, deadline=None, derandomize=True)
@given(networks(extras=True, forward=True))
def test_every_time_agrees_with_a_marked_job(net):
    model, job_class = tqdsl.parse(net.text), len(net.text) % len(net.arrivals)
    try:
        chain = JobChain(net.plant, 60)
    except TooLarge:
        assume(False)
    last = len(net.nodes) - 1
    for station, wait in ((None, False), (0, False), (0, True), (last, True)):
        name = None if station is None else f"N{station}"
        found = tqdsl.sojourn(model, name, at=0.7, wait=wait, job_class=f"C{job_class}")
        expected = share_within(chain, 0.7, name, wait, job_class)
        assert found.served * found.cdf[0] == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize("seed", [1, 2, 4, 6, 8, 10, 11])
def test_the_means_of_each_class_are_those_of_solve(seed):
    model, name = tqdsl.parse(random_network(seed, ("T", "U"))), "AB"[seed % 2]
    exact, job_class = tqdsl.solve(model, "exact"), "TU"[seed // 2 % 2]
    options = {"job_class": job_class, "percentiles": 50, "at": 1}
    visit = exact.stations[name].classes[job_class]
    assert tqdsl.sojourn(model, name, **options).mean == pytest.approx(visit.response_time)
    whole = exact.classes[job_class].response_time
    assert tqdsl.sojourn(model, **options).mean == pytest.approx(whole)
    waited = tqdsl.sojourn(model, name, wait=True, **options)
    assert waited.served == pytest.approx(visit.throughput / (visit.throughput + visit.abandoned))
    assert visit.wait is None or waited.mean == pytest.approx(visit.wait)


def test_erlang_c_with_a_thousand_agents():
    offered, agents = 980, 1000
    blocking = stats.poisson.pmf(agents, offered) / stats.poisson.cdf(agents, offered)
    waits = blocking / (1 - offered / agents * (1 - blocking))
    text = "source S { rate 980 }; station A { rate 1; servers 1000 }; route S -> A -> exit"
    found = tqdsl.sojourn(tqdsl.parse(text), wait=True, percentiles=[10, 99], at=[0, 0.1, 5])
    assert found.tail == pytest.approx(waits * np.exp(-20 * np.array([0, 0.1, 5])), rel=1e-8, abs=0)
    assert found.percentiles == pytest.approx({10: 0, 99: math.log(100 * waits) / 20})


@pytest.mark.parametrize("load", [0.5, 0.99, 0.9999])
def test_erlang_arrivals_make_an_exponential_stay_at_any_load(load):
    """In GI/M/1 the stay has the rate 1 - σ, where σ is the gaps' transform at 1 - σ."""
    rate = optimize.brentq(lambda x: (1 - (1 + x / 2 / load) ** -2) / x - 1, 1e-7, 1, xtol=1e-16)
    text = f"source S {{ arrivals erlang(2, 1/{load}) }}; station A {{ rate 1 }}; route S->A->exit"
    found = tqdsl.sojourn(tqdsl.parse(text), percentiles=99)
    assert found.method == "matrix-geometric"
    assert found.percentiles[99] == pytest.approx(math.log(100) / rate, rel=1e-6)


def test_phased_service_at_a_high_load_has_takacs_moments():
    text = "source S { rate 0.995 }; station A { service erlang(3, 1) }; route S -> A -> exit"
    found = tqdsl.sojourn(tqdsl.parse(text), wait=True, method="matrix-geometric")
    wait = 0.995 * (4 / 3) / (2 * 0.005)
    assert found.mean == pytest.approx(wait, rel=1e-9)
    assert found.standard_deviation**2 == pytest.approx(wait**2 + 0.995 * (20 / 9) / 0.015)


BLOCKING = "blocking after_service; source S { rate 0.4 }; route S -> A -> B -> exit"


@pytest.mark.parametrize(
    ("a", "b", "times"),
    [
        ("rate 2", "rate 1.5; capacity 2", [None, "A", "A.wait", "B", "B.wait"]),
        ("rate 3; capacity 2; patience 1", "service erlang(2, 0.5)", [None, "B", "B.wait"]),
        ("service erlang(2, 1); servers 2", "rate 3; capacity 1", ["A.wait", "B"]),
        ("rate 3; mttf 2; mttr 0.3; fails any_time", "rate 3; capacity 1", [None, "A.wait"]),
        ("rate 4; startup 0.5", "rate 3; capacity 1", [None, "A.wait"]),
        ("rate 4; prepare 0.2", "rate 3; capacity 1", [None, "A.wait"]),
    ],
)
def test_the_matrix_geometric_law_is_that_of_the_cut_chain(plainly, a, b, times):
    text = f"station A {{ {a} }}; station B {{ {b} }}; {BLOCKING}"
    for time in times:
        station, wait = time and time[0], str(time).endswith("wait")
        _, found = levels(text, station, wait=wait, method="matrix-geometric")
        assert found == plainly(text, station, wait=wait)


@pytest.mark.parametrize("seed", range(4))
def test_the_birth_death_law_holds_whatever_feeds_the_station(plainly, seed):
    draw = random.Random(seed)
    text = f"""
        source S {{ arrivals erlang(2, 0.5) }}; station A {{ rate 3; capacity 2; mttf 2; mttr 1 }}
        station B {{ rate 0.7; servers {seed % 2 + 1}; capacity 4; patience {draw.randint(1, 3)} }}
        route S -> A -> B -> {{ B: 0.25, exit: 0.75 }}
        blocking {["after_service", "before_service", "repeat", "loss"][seed]}
    """
    for wait in (False, True):
        method, found = levels(text, "B", wait=wait)
        assert method == "birth-death" and found == plainly(text, "B", wait=wait)
    waited = tqdsl.sojourn(tqdsl.parse(text), "B", wait=True, method="tagged").mean
    assert tqdsl.solve(tqdsl.parse(text)).stations["B"].wait == pytest.approx(waited)


def row(*settings):
    """Stations A, B, ... with these settings, in a row."""
    names = "ABCD"[: len(settings)]
    stations = (f"station {n} {{ {s} }}; " for n, s in zip(names, settings, strict=True))
    return f"{''.join(stations)} route {' -> '.join(names)}"


OPEN = " -> exit; source S { rate 0.05 }; route S -> A"
CLOSED = " -> A; class T { population 4 at A }"
TWO, DELAY = "rate 1; servers 2", "rate 1; servers infinite"
FORK = "station A { rate 2 }; station B { rate 3 }; station C { rate 1 }"
FORK += "; route A -> { B: 0.5, C: 0.5 }"


@pytest.mark.parametrize(
    ("text", "independent"),
    [
        (row(TWO, "rate 2", TWO) + OPEN, True),
        (row(DELAY, TWO, TWO) + OPEN, True),
        (f"{FORK}; route B -> exit; route C{OPEN}", True),
        (row("rate 2", TWO, "rate 2") + OPEN, False),
        (row("rate 2", DELAY, "rate 2") + OPEN, False),
        (row("rate 2", "rate 2; discipline ps") + OPEN, False),
        (f"{FORK}; route B -> C{OPEN}", False),
        (row(DELAY, "rate 2", "rate 3", "rate 2") + CLOSED, True),
        (row(TWO, DELAY, "rate 3", "rate 1") + CLOSED, True),
        (f"{FORK}; route B -> C{CLOSED}", True),
        (row("rate 1", "rate 2", DELAY, "rate 1") + CLOSED, False),
    ],
)
def test_a_path_has_a_closed_form_only_without_overtaking(plainly, text, independent):
    method, found = levels(text)
    assert (method == "product-form") == independent
    assert found == plainly(text)


def test_a_poisson_output_stands_for_the_stations_before(plainly):
    text = row("rate 2", "service erlang(2, 1); capacity 3; patience 2", "rate 3") + OPEN
    text += "; blocking loss"
    model = tqdsl.parse(text)
    assert levels(text, "B")[1] == plainly(text, "B")
    assert tqdsl.sojourn(model, "B").truncation_error == 0


@pytest.mark.parametrize("discipline", ["priority", "preemptive"])
@pytest.mark.parametrize("more", ["servers 1", "servers 2; patience 1"])
def test_later_jobs_that_stay_behind_are_left_out_without_effect(plainly, discipline, more):
    text = f"""
        class H {{ priority 1 }}; class L {{ priority 2 }}; route S -> A -> exit
        source S {{ rate 0.1 for H; rate 0.1 for L }}
        station A {{ rate 3 for H; rate 2 for L; discipline {discipline}; {more} }}
    """
    for job_class, wait in (("H", False), ("L", False), ("L", True), (None, False)):
        _, found = levels(text, "A", job_class=job_class, wait=wait, method="tagged")
        assert found == plainly(text, "A", job_class, wait)


@pytest.mark.parametrize("job_class", ["T", "U", "V"])
def test_each_class_sees_a_mixed_network_without_itself(plainly, job_class):
    text = """
        class T { population 2 at Think }; class U { population 1 at Think }; class V
        station Think { mean 1 for T; mean 3 for U; servers infinite }
        station Cpu { rate 2; servers 2 }; source S for V { rate 0.001 }
        route Think -> Cpu -> Think for T; route Think -> Cpu -> Think for U
        route S -> Cpu -> exit for V
    """
    method, found = levels(text, "Cpu", job_class=job_class, wait=True)
    assert method == "birth-death" and found == plainly(text, "Cpu", job_class, wait=True)


def test_past_the_budget_the_answer_is_simulated_and_labelled():
    text = row("rate 0.2", "rate 0.1; servers 2", "rate 0.2") + OPEN
    exact = tqdsl.sojourn(tqdsl.parse(text), percentiles=90)
    found = tqdsl.sojourn(tqdsl.parse(text), percentiles=90, max_states=50)
    assert exact.exact and not found.exact and "APPROXIMATE" in str(found)
    assert (
        found.warnings[0].kind is tqdsl.Concern.APPROXIMATE and "--max-states" in found.warnings[0]
    )
    assert found.percentiles == pytest.approx(exact.percentiles, rel=0.03)
    assert found.intervals["90"][0] < found.percentiles[90] < found.intervals["90"][1]
    with pytest.raises(tqdsl.LimitError, match="--budget"):
        tqdsl.sojourn(tqdsl.parse(text), method="exact", budget=0.01)
    result = tqdsl.solve(
        tqdsl.parse(text + "; measure p = percentile(response_time, 90)"), max_states=50
    )
    assert result.method == "line-simulation" and "has no exact law" in result.why
    assert result.measures["p"] == pytest.approx(exact.percentiles[90], rel=0.03)
