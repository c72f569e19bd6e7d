"""Setups, disciplines, varying servers and jobs at the start, against what is known of them."""

import math

import pytest

import tqdsl

BOOTH = """class Red; class Blue; source S {{ rate 0.3 for Red; rate 0.4 for Blue }}
station A {{ rate 1; {} }}; route S -> A -> exit\n"""
PODS = """var pods in 1..4; source S { rate 2.5 }; station Web { rate 1; servers pods; capacity 40 }
route S -> Web -> exit
rule grow { when Web.jobs > 2 * pods and pods < 4; rate 0.5; do pods += 1 }
rule shrink { when Web.jobs <= pods and pods > 1; rate 0.2; do pods -= 1 }\n"""
SWITCH = "var n in 0..2; rule turn { rate 1; do n = 2 - n }\n"


def solve(text, method="auto", **options):
    return tqdsl.solve(tqdsl.parse(text), method, **options)


def one_station(source, station):
    return f"source S {{ {source} }}; station A {{ {station} }}; route S -> A -> exit\n"


def test_changeovers_have_the_jobs_of_a_chain_written_apart():
    result = solve(BOOTH.format("capacity 12; discipline exhaustive; setup 0.5"))
    assert result.exact and result.figure("Red.jobs") == pytest.approx(1.2959202)
    assert not result.warnings


@pytest.mark.parametrize("time", ["0.5", "erlang(3, 0.5)", "deterministic(0.5)"])
def test_a_server_is_set_up_as_often_as_the_class_changes(time):
    """In order of arrival the classes are independent. The rest of its time the server is idle."""
    text = BOOTH.format(f"buffer 0; setup {time} for Red") + "measure busy = prob(A.jobs > 0)"
    result = solve(text, max_events=300_000) if "det" in time else solve(text)
    setup = 4 / 7 * 3 / 7 * 0.5
    expected = (0.7 * (1 + setup) / (1 + 0.7 * (1 + setup)), setup)
    found = (result.measures["busy"], result.figure("A.wait"))
    assert found == pytest.approx(expected, rel=1e-9 if result.exact else 0.03)


@pytest.mark.parametrize("discipline", ["random", "exhaustive"])
def test_the_order_of_like_jobs_leaves_their_number_as_it_is(discipline):
    result = solve(BOOTH.format(f"discipline {discipline}"))
    assert result.exact and result.jobs == pytest.approx(0.7 / 0.3)


@pytest.mark.parametrize(("discipline", "factor"), [("lcfs", 1 / 0.5), ("random", 1 / 0.75)])
@pytest.mark.parametrize("pooled", [False, True])
def test_the_second_moment_of_the_wait_is_that_of_takacs(discipline, factor, pooled):
    """It is that of fcfs, over 1 - load under lcfs and over 1 - load / 2 in random order."""
    text = one_station("rate 0.5", f"rate 1; capacity 40; discipline {discipline}")
    if pooled:
        text = f"""source S {{ rate 0.5 }}; queue A {{ capacity 40; discipline {discipline} }}
        station B {{ rate 1; buffer 0 }}; route S -> A -> B -> exit"""
    wait = tqdsl.sojourn(tqdsl.parse(text), station="A", wait=True)
    assert (wait.mean, wait.standard_deviation**2 + wait.mean**2) == pytest.approx(
        (1, 4 * factor), rel=1e-6
    )


def test_an_exhaustive_queue_feeds_a_server_as_an_exhaustive_station_does():
    head = "class X; class Y; source S { rate 0.3 for X; rate 0.4 for Y }; "
    times = "rate 1 for X; rate 2 for Y"
    station = f"station A {{ {times}; capacity 6; discipline exhaustive }}; route S -> A -> exit"
    queue = f"""queue Q {{ capacity 5; discipline exhaustive }}; station A {{ {times}; buffer 0 }}
    route S -> Q -> A -> exit"""
    assert solve(head + queue).figure("X.jobs") == pytest.approx(
        solve(head + station).figure("X.jobs")
    )


def test_autoscaling_has_the_jobs_of_a_chain_written_apart():
    result = solve(PODS + "measure paid = mean(pods)")
    assert result.exact and result.jobs == pytest.approx(4.78707924) and result.states == 4 * 41
    assert result.figure("Web.utilization") == pytest.approx(
        result.throughput / result.figure("paid")
    )


def test_a_buffer_is_beside_the_servers_that_there_are():
    result = solve(SWITCH + one_station("rate 1", "rate 2; servers n; buffer 1"))
    by_hand = solve(
        SWITCH
        + """var k in 0..3; rule come { when k < n + 1; rate 1; do k += 1 }
        rule go { when k > 0; rate 2 * min(k, n); do k -= 1 }
        measure jobs = mean(k); measure full = prob(k >= n + 1)"""
    )
    assert (result.jobs, result.figure("A.p_full")) == pytest.approx(
        tuple(by_hand.measures.values())
    )


def test_a_job_that_loses_its_server_begins_again():
    """Spells of rate 1 with and without a server finish a constant time in 2 (e - 1) on average."""
    text = SWITCH.replace("2", "1") + one_station(
        "saturated", "service deterministic(1); servers n"
    )
    assert solve(text, max_events=300_000).throughput == pytest.approx(0.5 / (math.e - 1), rel=0.03)


def test_servers_may_read_the_jobs():
    result = solve(one_station("rate 1", "rate 1; servers min(A.jobs, 2)"))
    assert result.exact and result.jobs == pytest.approx(4 / 3)


def test_a_backlog_is_cleared_in_busy_periods():
    asked = "measure cleared = time_to(A.jobs == 0)"
    result = solve(one_station("rate 1", "rate 2; start 20") + asked)
    assert result.exact and (result.measures["cleared"], result.jobs) == pytest.approx((20, 1))
    alone = solve(f"station A {{ rate 2; start 20 }}; route A -> exit; {asked}")
    assert alone.measures["cleared"] == pytest.approx(10)


def test_jobs_start_in_the_order_of_their_classes():
    text = """class X; class Y
    station A { mean 1 for X; mean 5 for Y; start 2 for Y; start 3 for X }
    route A -> exit; measure first = time_to(A.jobs[X] == 0)"""
    assert solve(text).measures["first"] == pytest.approx(3)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (one_station("rate 1", "rate 2; capacity 3; start 4"), "starts with 4 jobs, but has room"),
        (BOOTH.format("start 2"), "could be of Red or Blue"),
        (
            "class T { population 1 at A }; station A { rate 1; start 1 }; route A -> A",
            "no class is",
        ),
        (SWITCH + one_station("rate 1", "rate 2; servers n - 1; capacity 2"), "servers of A is -1"),
        (SWITCH + one_station("rate 1", "rate 2; servers 1 + n / 4; buffer 2"), "of A is 1.5"),
        (one_station("rate 1", "rate 2; servers A.jobs"), "no greatest value"),
        (one_station("rate 1", "rate 2; servers min(A.busy, 2)"), "follows from servers"),
        (one_station("rate 1", "rate 2; discipline lifo"), "Write lcfs"),
    ],
)
def test_a_mistake_has_its_own_message(text, message):
    with pytest.raises(tqdsl.ModelError, match=message):
        solve(text)
