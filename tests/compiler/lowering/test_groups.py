"""Batches, assembly and forks, against closed forms, hand-written rules and the simulator."""

import math
import warnings

import pytest

import tqdsl
from tqdsl.errors import Concern

ASSEMBLY = """source Tubes { saturated }; source Rims { saturated }
station Frame { rate 1.2; buffer 0 }; station Wheel { rate 2.5; buffer 0 }
station Fit { rate 1; assembles Frame: 1, Wheel: 2; buffer 2 }
route Tubes -> Frame -> Fit -> exit; route Rims -> Wheel -> Fit; blocking after_service"""


def solve(text, method="auto", **options):
    return tqdsl.solve(tqdsl.parse(text), method, **options)


def one_station(source, station):
    return f"source S {{ {source} }}; station A {{ {station} }}; route S -> A -> exit\n"


def test_an_assembly_line_has_the_output_of_a_chain_written_apart():
    result = solve(ASSEMBLY)
    assert result.exact and result.throughput == pytest.approx(0.775892036, rel=1e-8)


@pytest.mark.parametrize("load", [0.2, 0.5])
def test_two_branches_have_the_time_of_nelson_and_tantawi(load):
    stations = "station A { rate 1 }; station B { rate 1 }"
    result = solve(f"source S {{ rate {load} }}; {stations}; route S -> fork(A, B) -> exit")
    assert result.exact and result.response_time == pytest.approx((12 - load) / 8 / (1 - load))


def test_parts_that_overtake_are_joined_with_their_own_job():
    """Without queues the time is the longest of three exponential ones."""
    text = """source S { rate 4 }; station W[i in 1..3] { rate 1; servers infinite }
    route S -> fork(W[1..3]) -> exit; measure median = percentile(response_time, 50)"""
    result = solve(text, max_events=300_000)
    assert not result.exact and result.response_time == pytest.approx(11 / 6, rel=0.02)
    assert result.measures["median"] == pytest.approx(-math.log(1 - 0.5 ** (1 / 3)), rel=0.02)
    with pytest.raises(tqdsl.NotApplicableError, match=r"overtake each other at W\[1\]"):
        tqdsl.build_chain(tqdsl.parse(text))


@pytest.mark.parametrize("rate", [4, 9.9])
def test_groups_wait_as_the_closed_form_says(rate):
    result = solve(one_station(f"rate {rate}; batch {{ 1: 0.25, 2: 0.5, 3: 0.25 }}", "rate 20"))
    stay = (1 + 4.5 / 2) / (2 * 20 * (1 - rate * 2 / 20))
    assert result.exact and result.stations["A"].wait == pytest.approx(stay - 1 / 20)


def test_a_fixed_batch_has_the_jobs_of_a_chain_written_apart():
    result = solve(one_station("rate 3", "mean 1; batch 4"))
    assert result.exact and result.jobs == pytest.approx(9.44291743)


def test_groups_with_a_constant_service_wait_as_the_closed_form_says():
    """A group is one job of M/D/1, and a job waits for one more of its three on average."""
    text = one_station("rate 0.2; batch 3", "service deterministic(1)")
    wait = solve(text, "simulation", max_events=400_000).stations["A"].wait
    assert wait == pytest.approx(0.2 * 9 / (2 * 0.4) + 1, rel=0.04)


BY_HAND = {
    "a group that finds too little room": (
        one_station("rate 1; batch 3", "rate 2; capacity 4") + "measure x = lost; measure n = jobs",
        """var k in 0..4; rule come { rate 1; do k = min(k + 3, 4) }
        rule go { when k > 0; rate 2; do k -= 1 }
        measure x = mean(max(k - 1, 0)); measure n = mean(k)""",
    ),
    "a batch of two to four behind a buffer": (
        one_station("rate 2", "rate 1; batch 2..4; buffer 5")
        + "measure x = throughput; measure w = A.waiting; measure full = A.p_full",
        """var q in 0..5; var b in 0..4; rule come { when q < 5; rate 2; do q += 1 }
        rule load { when b == 0 and q >= 2; weight 1; do b = min(q, 4), q -= min(q, 4) }
        rule go { when b > 0; rate 1; do b = 0 }
        measure x = mean(b); measure w = mean(q); measure full = prob(q == 5)""",
    ),
    "two batches that are blocked": (
        """source S { saturated }; station A { rate 1; servers 2; batch 2 }
        station B { rate 3; capacity 1 }; route S -> A -> B -> exit; blocking after_service
        measure x = throughput; measure held = A.blocked""",
        """var n in 0..5; rule fire { when n < 4; rate 2 - floor(n / 2); do n += 2 }
        rule go { when n > 0; rate 3; do n -= 1 }
        measure x = throughput(go); measure held = mean(floor(n / 2))""",
    ),
    "a fork that needs room in both branches": (
        """source S { rate 1 }; station A { rate 1; capacity 2 }; station B { rate 2; capacity 1 }
        route S -> fork(A, B) -> exit; measure x = throughput; measure n = jobs""",
        """var a in 0..2; var b in 0..1
        rule come { when a < 2 and b < 1; rate 1; do a += 1, b += 1 }
        rule one { when a > 0; rate 1; do a -= 1 }; rule two { when b > 0; rate 2; do b -= 1 }
        measure x = throughput(come); measure n = mean(max(a, b))""",
    ),
}


@pytest.mark.parametrize("name", BY_HAND)
def test_the_figures_and_the_states_are_those_of_a_hand_model(name):
    result, expected = (solve(text, "exact") for text in BY_HAND[name])
    assert result.measures == pytest.approx(expected.measures)
    assert result.states == expected.states


SOURCE = "source S { rate 1 }; "
TWO = "class X { priority 1 }; class Y { priority 2 }; "
A, B, D = (
    f"station {name} {{ rate {r}; capacity 2 }}; "
    for name, r in zip("ABD", (2, 1.5, 1.2), strict=True)
)
OVEN = "station O { rate 1; batch 2..3; capacity 4 }; "
MIXTURES = {
    "groups by lot": f"source S {{ rate 1; batch {{ 1: 0.5, 3: 0.5 }} }}; {A}{B}"
    "route S -> { A: 0.3, B: 0.7 } -> exit",
    "groups to the shortest": f"source S {{ arrivals erlang(2, 1); batch 3 }}; {A}{B}"
    "route S -> shortest(A, B) -> exit",
    "groups in turn": f"source S {{ rate 1; batch 3 }}; {A}{B} route S -> cycle(A, B) -> exit",
    "groups of two classes": f"{TWO} source S {{ rate 1 for X; rate 0.5 for Y; batch 2 for Y }};"
    "station A { rate 2; capacity 3; patience 2 }; route S -> A -> exit",
    "groups into a batch": f"source S {{ rate 1; batch 3 }}; {OVEN} route S -> O -> exit",
    "a batch with rework": f"{SOURCE}{OVEN}{D} route S -> O -> {{ O: 0.2, D: 0.5, exit: 0.3 }};"
    "route D -> exit; blocking after_service",
    "a batch that is lost": f"{SOURCE}{OVEN}{D} route S -> O -> {{ D: 0.7, exit: 0.3 }};"
    "route D -> exit; blocking loss",
    "a batch of two classes": f"{TWO} source S {{ rate 1 for X; rate 0.5 for Y }};"
    "station O { rate 1 for X; service erlang(2, 2) for Y; batch 1..2; buffer 2;"
    " discipline priority }; route S -> O -> exit",
    "batches that fail and start up": f"{SOURCE} station O {{ rate 0.5; batch 2..3; servers 2;"
    "buffer 1; mttf 4; mttr 1; fails any_time; startup 0.5 }; route S -> O -> exit",
    "batches that are blocked": f"{SOURCE}{D} station O {{ rate 0.6; batch 1..2; servers 2;"
    "buffer 2; patience 3 }; route S -> O -> D -> exit; blocking after_service",
    **{
        f"a batch under {rule}": f"{SOURCE}{D} station O {{ rate 1; batch 1..2; capacity 3 }};"
        f"route S -> O -> D -> exit; blocking {rule}"
        for rule in ("before_service", "repeat")
    },
    "kits": ASSEMBLY,
    "kits with patience": f"{SOURCE}{A} source T {{ rate 2 }};"
    "station F { service erlang(2, 1); servers 2; assembles A: 1, T: 2; buffer 2; patience 4 };"
    "route S -> A -> F -> exit; route T -> F; blocking loss",
    "kits on pallets": f"class P {{ population 3 at F }}; class Y; source S for Y {{ rate 1 }}; {A}"
    "station F { rate 1; assembles A: 1, S: 1; buffer 2; mttf 5; mttr 1 };"
    "route F -> A -> F for P; route S -> F; blocking after_service",
    **{
        f"a fork under {rule}": f"{SOURCE}{A}{B}{D} station P {{ rate 2; capacity 1 }};"
        f"route S -> P -> fork(A, B) -> {{ D: 0.8, exit: 0.2 }}; route D -> exit; blocking {rule}"
        for rule in ("after_service", "before_service", "repeat", "loss")
    },
    "a fork within a fork": f"{SOURCE} station W[i in 1..5] {{ rate 1 + i / 2 }};"
    "route S -> fork(W[1] -> fork(W[2], W[3]) -> W[4], W[5]) -> exit;"
    "limit Pool { capacity 2; stations W }",
    "two forks in a loop": f"class J {{ population 2 at T }}; station T {{ rate 1 }}; {A}{B}{D}"
    "station E { rate 2 }; route T -> fork(A, B) -> fork(D, E) -> T",
    "a saturated fork with a batch": f"source S {{ saturated }}; {A}"
    "station O { rate 1; batch 1..2; capacity 2 }; route S -> fork(A, O) -> exit",
    "parts that wait in queues": f"{TWO} source S {{ rate 0.5 for X; rate 0.5 for Y }}; {A}{D}"
    "station B { rate 1; capacity 1 }; queue Q[i in 1..2] { capacity 1 }; blocking after_service;"
    "route S -> fork(A -> Q[1], B -> Q[2]) -> D -> exit; limit L { capacity 2; stations A, B, Q }",
    "a fork of two classes": f"{TWO} source S {{ rate 0.5 for X; rate 0.5 for Y }}; {A}"
    "station B { rate 1; capacity 2; discipline preemptive }; route S -> fork(A, B) -> exit",
}


@pytest.mark.parametrize("name", MIXTURES)
def test_single_jobs_take_the_times_that_the_counts_give(name):
    """Little's law joins the flows of the chain with the steps of a tagged job."""
    model = tqdsl.parse(MIXTURES[name])
    assert tqdsl.parse(tqdsl.dumps(model)) == model
    result = tqdsl.solve(model, "exact")
    for station, figures in (None, result), *result.stations.items():
        law = tqdsl.sojourn(model, station, percentiles=50, at=1, method="tagged")
        assert law.mean == pytest.approx(figures.response_time, rel=1e-6), station
        if station:
            law = tqdsl.sojourn(model, station, wait=True, percentiles=50, at=1, method="tagged")
            assert figures.wait is None or law.mean == pytest.approx(figures.wait, abs=1e-7)


@pytest.mark.parametrize("name", MIXTURES)
def test_the_simulator_agrees_with_the_chain(name):
    text = MIXTURES[name] + "\nmeasure quick = share(response_time <= 2)"
    exact, simulated = solve(text, "exact"), solve(text, "simulation", max_events=60_000)
    for figure, (low, high) in simulated.intervals.items():
        if (value := exact.figure(figure)) is not None:
            assert abs(simulated.figure(figure) - value) <= 1.5 * (high - low) + 1e-9, figure


@pytest.mark.parametrize("rule", ["after_service", "before_service", "repeat", "loss"])
def test_matching_by_record_agrees_with_matching_by_counts(rule):
    """A second server that the capacity leaves unused changes only how parts are matched."""
    text = MIXTURES[f"a fork under {rule}"].replace("rate 2; capacity 2", "rate 2; capacity 1")
    exact = solve(text, "exact")
    shared = text.replace("station A { rate 2;", "station A { discipline ps; rate 2;")
    simulated = solve(shared, "simulation", max_events=100_000)
    for figure in ("throughput", "jobs", "A.blocked", "B.jobs", "D.jobs"):
        assert simulated.figure(figure) == pytest.approx(exact.figure(figure), rel=0.06, abs=0.01)


def test_queues_at_a_join_hold_the_parts_that_are_early():
    """Flatto and Hahn: with two M/M/1 branches of load 1/2, a job takes (12 - 1/2) / 8 stays."""
    text = f"""{SOURCE} station W[i in 1..2] {{ rate 2 }}; queue Q[i in 1..2] {{ }}
    route S -> fork(W[1] -> Q[1], W[2] -> Q[2]) -> exit"""
    result = solve(text)
    assert result.exact and result.response_time == pytest.approx(11.5 / 8, rel=1e-6)
    assert [result.stations[q].jobs for q in ("Q[1]", "Q[2]")] == pytest.approx(
        [3.5 / 8] * 2, rel=1e-6
    )
    with pytest.raises(tqdsl.UnanswerableError, match=r"queue Q\[1\].*overtake at W\[1\]"):
        solve(text.replace("rate 2", "rate 2; servers 2"))


def test_a_join_has_one_turn_whichever_part_is_last():
    text = f"""{SOURCE}{A}{B} sink Odd; sink Even; route S -> fork(A, B) -> cycle(Odd, Even)
    measure odd = total(throughput(Odd), 40); measure even = total(throughput(Even), 40)"""
    found = solve(text).measures
    assert found["odd"] - found["even"] == pytest.approx(1 / 2)


def test_unlimited_buffers_behind_groups_are_cut_without_effect():
    line = """source S { rate 0.2; batch 2 }; station A { rate 1; batch 1..3; capacity ROOM }
    station B { rate 2; capacity ROOM }; route S -> A -> B -> exit; blocking loss"""
    cut, large = solve(line.replace("ROOM", "infinite")), solve(line.replace("ROOM", "40"), "exact")
    assert cut.method == "truncation" and cut.jobs == pytest.approx(large.jobs, rel=1e-7)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (
            f"{SOURCE}{A}{B} station P {{ rate 1; capacity 1 }};"
            "route S -> P -> { A: 0.5, B: 0.5 } -> F -> exit;"
            "station F { rate 1; assembles A: 1, B: 1; buffer 1 }",
            "station F never gets a whole kit",
        ),
        (
            f"class J {{ population 3 at D }}; {D} station O[i in 1..2] {{ rate 1; batch 3 }};"
            "route D -> { O[1]: 0.5, O[2]: 0.5 } -> D",
            r"never gets a whole batch",
        ),
        (
            f"{SOURCE}{A}{B}{D} route S -> D -> fork(A, B) -> {{ D: 0.5, exit: 0.5 }}",
            "each wait for the next",
        ),
        (
            f"{TWO} source S {{ rate 1 for X; rate 1 for Y }}; queue Q[i in 1..2] {{ capacity 1 }};"
            "station B { rate 1; capacity 2; discipline preemptive };"
            f"{A} route S -> fork(A -> Q[1], B -> Q[2]) -> exit",
            "never serves again",
        ),
    ],
)
def test_a_deadlock_is_explained(text, cause):
    result = solve(text + "; blocking after_service", "exact")
    assert any(w.kind is Concern.DEADLOCK and cause in str(w) for w in result.warnings)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (one_station("rate 1; batch 3", "rate 2"), "station A has a load of 1.5"),
        (one_station("rate 6", "service deterministic(1); batch 2..4"), "A has a load of 1.5"),
        (
            f"{SOURCE} station A {{ rate 2 }}; station B {{ rate 0.5 }};"
            "route S -> fork(A, B) -> exit",
            "station B has a load of 2",
        ),
        (
            f"{SOURCE} source T {{ rate 1 }}; station F {{ rate 5; assembles S: 1, T: 1 }};"
            "route S -> F -> exit; route T -> F",
            "nothing keeps the parts",
        ),
    ],
)
def test_instability_is_named(text, cause):
    with pytest.raises(tqdsl.UnstableError, match=cause):
        solve(text)


FORK = f"{SOURCE} station A {{ rate 2 }}; station B {{ rate 2 }}; route S -> "


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (
            one_station("rate 1", "rate 1; batch 4; capacity 3"),
            "batch of 4, but a capacity of only",
        ),
        (one_station("rate 1", "rate 1; batch 4..2"), "runs from 4 down to 2"),
        (one_station("rate 1", "rate 1; batch { 2: 1 }"), "only a source's batch"),
        (one_station("rate 1; batch 1..2", "rate 1"), "only a station's batch"),
        (one_station("rate 1; batch { 1: 0.5, 2: 0.4 }", "rate 1"), "add up to 0.9"),
        (one_station("rate 1; batch 0", "rate 1"), "at least 1"),
        (one_station("saturated; batch 2", "rate 1"), "do not arrive in groups"),
        (ASSEMBLY.replace("buffer 2", "buffer 1"), "takes 2 from Wheel, but its buffer holds 1"),
        (ASSEMBLY.replace("buffer 2", "capacity 4"), "a buffer for each input"),
        (ASSEMBLY.replace(", Wheel: 2", ""), "assembles only from Frame"),
        (ASSEMBLY.replace("Wheel -> Fit", "Wheel -> exit"), "no route leads from there"),
        (
            FORK + "fork(A, B) -> F -> exit; station F { rate 1; assembles A: 1, B: 1 }",
            "joins its parts itself",
        ),
        (FORK + "fork(A, B)", "does not go on after its fork"),
        (FORK + "fork(A -> B, B) -> exit", "B is in two branches"),
        (FORK + "fork(A -> exit, B) -> exit", "a part cannot leave by exit"),
        (FORK + "fork(A, B) -> exit; source T { rate 1 }; route T -> A", "cannot tell its parts"),
    ],
)
def test_a_mistake_has_its_own_message(text, cause):
    with pytest.raises(tqdsl.ModelError, match=cause):
        tqdsl.parse(text)


def test_the_new_words_can_still_be_names():
    text = """param batch = 2; class assembles; source S { rate 1 }; station fork { rate batch }
    route S -> fork for assembles; route fork -> exit"""
    assert solve(text).jobs == pytest.approx(1)


def test_the_builder_writes_what_the_text_says():
    built = tqdsl.Builder().source("S", rate=1, batch={1: 0.5, 2: 0.5})
    built.station("A", rate=1, batch=(2, 4)).station("B", rate=1, batch="1..3")
    built.station("F", rate=1, assembles={"S": 2}).route("S", "F", "fork(A, B)", "exit")
    text = """source S { rate 1; batch { 1: 0.5, 2: 0.5 } }; station A { rate 1; batch 2..4 }
    station B { rate 1; batch 1..3 }; station F { rate 1; assembles S: 2 }
    route S -> F -> fork(A, B) -> exit"""
    assert built.build() == tqdsl.parse(text)


def test_the_levels_of_a_loop_do_not_take_parts_for_jobs():
    text = """class J { population 6 at T }; station T { rate 1 }; station A { rate 2 }
    station B { rate 1.5 }; route T -> fork(A, B) -> T"""
    assert solve(text, "recursive").throughput == pytest.approx(solve(text, "exact").throughput)


def test_a_job_is_lost_once_however_many_of_its_parts_are():
    """Each second stage is a loss system, which a slow job of another class keeps full."""
    text = """class Page; class Other; source S for Page { rate 1 }; blocking loss
    station A[i in 1..2] { mean 1; servers infinite }
    station B[i in 1..2] { rate 1e-12; buffer 0; start 1 for Other }
    route S -> fork(A[1] -> B[1], A[2] -> B[2]) -> exit for Page
    route B[i] -> exit for Other for i in 1..2
    measure gone = lost"""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", tqdsl.TqWarning)
        result = tqdsl.solve(tqdsl.parse(text), max_events=200_000)
    losses = [result.stations["B[1]"].lost, result.stations["B[2]"].lost, result.lost]
    assert [*losses, result.measures["gone"]] == pytest.approx([1] * 4, rel=0.05)
    assert result.classes["Page"].response_time == pytest.approx(1.5, rel=0.05)


@pytest.mark.parametrize("gaps", ["rate 1", "arrivals deterministic(1)"])
def test_a_group_with_too_many_ways_is_counted_as_it_goes(gaps, monkeypatch):
    text = f"""source S {{ {gaps}; batch 3 }}; station W[i in 1..2] {{ rate i; capacity 2 }}
    route S -> {{ W[1]: 1 / (2 + W[1].jobs), W[2]: 1 - 1 / (2 + W[1].jobs) }} -> exit"""
    expected = tqdsl.solve(tqdsl.parse(text), max_events=100_000)
    monkeypatch.setattr("tqdsl.compiler.lowering.one_by_one._MOST_PATHS", 1)
    found = tqdsl.solve(tqdsl.parse(text), max_events=100_000)
    assert found.exact == expected.exact
    for name, station in expected.stations.items():
        margin = 1e-9 if found.exact else 0.05
        assert found.stations[name].lost == pytest.approx(station.lost, abs=margin)
