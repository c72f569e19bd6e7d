"""What the line simulator takes, and how it keeps to seeds, budgets and common random numbers."""

from concurrent.futures import Executor, Future
from pickle import dumps, loads

import pytest

import tqdsl
from tests.solvers.line_simulation.random_lines import SHAPES, random_line
from tqdsl import _progress
from tqdsl.model.resolve import resolve
from tqdsl.solvers.line_simulation import METHOD, lanes
from tqdsl.solvers.line_simulation.estimation import replicate
from tqdsl.solvers.method import Problem
from tqdsl.solvers.options import Options
from tqdsl.solvers.simulation.statistics import half_width

LINE = """param places = 4; param cycle = 1; param repair = 10
source S { saturated }; blocking after_service; route S -> A -> B -> C -> D -> exit
station A { service fit(1, 0.5); buffer 0; mttf 200; mttr 10 }
station B { service lognormal(mean cycle, cv 0.5); buffer places; mttf 200; mttr repair }
station C { service fit(2, 0.5); servers 2; buffer 4; mttf 200; mttr 10 }
station D { service fit(1, 0.5); buffer 4 }
"""
TWO = "station A { rate 1; buffer 1 }; station B { rate 1; buffer 1 }; blocking after_service\n"


def simulated(text, **options):
    return tqdsl.solve(tqdsl.parse(text), "line-simulation", **{"precision": 0.01} | options)


class Elsewhere(Executor):
    """Runs each task on copies, as a cluster does."""

    def submit(self, function, *arguments):
        future = Future()
        future.set_result(loads(dumps(function(*loads(dumps(arguments))))))
        return future


@pytest.mark.parametrize("shape", SHAPES)
def test_a_seed_gives_one_answer_on_any_cores(shape, monkeypatch):
    text = random_line(shape, 2, general=True) + "measure p = percentile(A.response_time, 90)"
    answers = [simulated(text, executor=Elsewhere(), max_events=300_000).to_dict()]
    for cores in (1, 3, 64):
        monkeypatch.setattr(lanes, "usable_threads", lambda cores=cores: cores)
        answers.append(simulated(text, max_events=300_000).to_dict())
    assert all(answer == answers[0] for answer in answers)
    assert simulated(text, seed=1, max_events=300_000).response_time != answers[0]["response_time"]


def test_names_order_and_spelling_change_nothing():
    respelt = LINE.replace("servers 2; buffer 4", "capacity 6; servers 2").replace("A", "Zed")
    first, second = simulated(LINE), simulated("\n".join(reversed(respelt.splitlines())))
    assert first.intervals == {n.replace("Zed", "A"): ends for n, ends in second.intervals.items()}


@pytest.mark.parametrize(
    ("text", "reason"),
    [
        ("source S { rate 1 }; route S -> A -> B -> { A: 0.1, exit: 0.9 }", "routes merge at A"),
        ("source S { rate 1 }; route S -> { A: 0.5, B: 0.5 } -> exit", "branches at S"),
        (
            "source S { rate 1 }; source T { rate 1 }; route S -> A -> exit; route T -> B -> exit",
            "no single line",
        ),
        ("source S { rate 0 }; route S -> A -> B -> exit", "rate of 0"),
        ("source S { rate 1 }; route S -> A -> B -> exit; blocking loss on A -> B", "rule loss"),
        ("class P { population 4 at A }; route A -> B -> A", "deadlocked"),
        (
            "class P { population 2 at A }; station C { rate 1; servers 3 }\n"
            "route A -> B -> C -> A",
            "needs 3",
        ),
        (
            "source S { rate 1 }; route S -> A -> { B: 0.5, exit: 0.5 }; route B -> exit\n"
            "limit L { capacity 2; stations A, B }",
            "leave the limit L at several",
        ),
        (
            "source S { rate 0.1 }\n"
            "station C { rate 1; servers 2; mttf 9; mttr 1; fails any_time }\n"
            "route S -> C -> A -> B -> exit; blocking before_service on C -> A",
            "fail at any time",
        ),
    ],
)
def test_it_steps_aside_where_the_recursion_is_not_exact(text, reason):
    with pytest.raises(tqdsl.NotApplicableError, match=reason):
        simulated(TWO + text)


@pytest.mark.parametrize("measure", ["prob(A.jobs > B.jobs)", "time_to(B.jobs == 3)"])
def test_a_measure_that_it_cannot_give_is_left_to_the_general_simulator(measure):
    text = f"{LINE}measure m = {measure}"
    assert not METHOD.gives_measures(Problem(resolve(tqdsl.parse(text))))
    result = simulated(text)
    assert result.measures["m"] is None and "Use --method simulation" in result.warnings[-1]


def test_conditions_on_a_single_server_follow_from_its_figures():
    result = simulated(f"{LINE}measure idle = prob(B.busy == 0); measure up = prob(not B.down)")
    assert result.measures["idle"] == pytest.approx(1 - result.figure("B.busy"))
    assert result.measures["up"] == pytest.approx(1 - result.figure("B.down"))


def test_a_queue_that_grows_behind_blocking_is_unstable():
    """Two servers of rate 1 with no place between them pass 2/3 of a job, which no load shows."""
    text = """source S { rate 0.8 }; station A { rate 1 }; station B { rate 1; buffer 0 }
    route S -> A -> B -> exit; blocking after_service"""
    with pytest.raises(tqdsl.UnstableError, match="station A is unstable"):
        simulated(text)


def test_it_keeps_to_its_budget_says_what_is_missing_and_shows_progress():
    class Watcher:
        seen = 0

        def advance(self, stage, done, total):
            self.seen = done

        def notice(self, text):
            pass

    with _progress.watched_by(watcher := Watcher()):
        result = simulated(LINE, precision=1e-5, max_events=2_000_000)
    assert 1_900_000 < result.details["events"] == watcher.seen <= 2_000_000
    assert "short of the precision" in result.warnings[-1]
    brief, longer = (
        simulated(LINE, precision=1e-5, budget=b).details["events"] for b in (0.1, 0.2)
    )
    assert longer == pytest.approx(2 * brief, rel=0.01)
    with pytest.raises(tqdsl.NotApplicableError, match="--max-events of at least"):
        simulated(LINE, max_events=100)


def test_a_run_that_ends_in_its_warm_up_says_so():
    text = "source S { rate 0.99 }; station A { rate 1 }; route S -> A -> exit"
    result = simulated(text, max_events=100_000)
    assert result.details["settled"] is False and "had not settled" in result.warnings[1]


def test_control_variates_narrow_the_interval_of_an_unreliable_line():
    result = simulated(LINE, precision=1e-5, max_events=8_000_000)
    jobs = round(result.details["events"] * 3 / 4 / 4 / 128)
    plain = replicate(Problem(resolve(tqdsl.parse(LINE))), jobs, 128)["throughput"]
    assert result.error * result.throughput < 0.6 * half_width(plain)


@pytest.mark.parametrize("change", [{"places": 5}, {"cycle": 0.98}, {"repair": 9}])
@pytest.mark.parametrize("scrap", [False, True])
def test_common_random_numbers_stay_in_step(change, scrap):
    text = LINE.replace("A -> B", "A -> { B: 0.9, exit: 0.1 }; route B") if scrap else LINE
    base, changed = (
        replicate(Problem(resolve(tqdsl.parse(text, **given)), Options(seed=3)), 6_000)[
            "throughput"
        ]
        for given in ({}, change)
    )
    assert (changed - base).mean() > half_width(changed - base)
    assert half_width(changed - base) < 0.2 * half_width(base)


def test_sojourn_simulates_a_line_by_its_departures():
    model = tqdsl.parse(LINE)
    found = tqdsl.sojourn(model, percentiles=[90], precision=0.01)
    low, high = tqdsl.sojourn(
        model, percentiles=[90], precision=0.01, method="simulation"
    ).intervals["90"]
    assert found.method == "line-simulation"
    assert found.percentiles[90] == pytest.approx((low + high) / 2, abs=1.5 * (high - low))


def test_a_rare_repair_with_a_long_backlog_is_not_taken_for_settled():
    # It takes 0.009% of the time, and adds 40% to the jobs.
    text = "source S { rate 0.5 }; station A { rate 1; mttf 1e8; mttr 9000 }; route S -> A -> exit"
    assert "failed too seldom" in " ".join(simulated(text, budget=0.3).warnings)
