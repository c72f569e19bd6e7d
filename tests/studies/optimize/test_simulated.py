"""Searches by common random numbers, held to exact searches, and the end of the budget."""

import itertools
import pickle
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

import tqdsl
from tests.studies.lines import saturated_line
from tqdsl.solvers.line_simulation import estimation
from tqdsl.studies.optimize.evaluation import Deadline
from tqdsl.studies.parallel.workers import Dispatcher

BEST_FOR_TEN = {"maximize": "throughput", "subject_to": "sum(b) == 10", "workers": 1}


@pytest.mark.parametrize("speeds", [[1, 0.8, 1.3, 1], [1.4, 1.1, 1, 0.7]])
def test_a_simulated_search_comes_within_its_precision_of_the_exact_optimum(speeds):
    model = tqdsl.parse(saturated_line(speeds))
    optimum = tqdsl.optimize(model, {"b": "0..10"}, **BEST_FOR_TEN).objective
    best = tqdsl.optimize(
        model, {"b": "0..10"}, method="line-simulation", search="local", **BEST_FOR_TEN
    )
    true, (low, high) = tqdsl.solve(best.model).throughput, best.interval
    assert true > optimum * (1 - 0.0005) and "fresh runs" in best.why
    assert true == pytest.approx(best.objective, abs=high - low) and high - low < 0.006 * true


def test_the_winner_is_confirmed_with_random_numbers_that_the_search_did_not_see(monkeypatch):
    seeds, replicate = [], estimation.replicate

    def noted(problem, jobs):
        seeds.append(problem.options.seed)
        return replicate(problem, jobs)

    monkeypatch.setattr(estimation, "replicate", noted)
    model = tqdsl.parse(saturated_line([1, 0.8, 1.3, 1]))
    tqdsl.optimize(model, {"b": "0..10"}, max_states=10, top=2, seed=5, **BEST_FOR_TEN)
    assert [seed == 5 for seed, _ in itertools.groupby(seeds)] == [True, False]


@pytest.mark.parametrize(("first", "least", "most"), [(1, 17, 20), (2, 0, 0)])
def test_rivals_that_cannot_be_told_apart_are_named(first, least, most):
    # A line has the throughput of its mirror image, so [1, 2] and [2, 1] tie at equal speeds.
    model = tqdsl.parse(saturated_line([first, 1, 1]))
    call = {"maximize": "throughput", "subject_to": "sum(b) == 3", "top": 2}
    call |= {"vary": {"b": "1..2"}, "method": "line-simulation", "precision": 0.005}
    answers = [tqdsl.optimize(model, seed=seed, **call) for seed in range(20)]
    # A test at 5% takes a tie for a difference once in twenty.
    assert least <= sum("from rank 2" in " ".join(best.warnings) for best in answers) <= most


def test_a_simulated_constraint_is_met_by_the_exact_figure():
    model = tqdsl.parse(saturated_line([1, 1.2, 0.9, 1.1]))
    call = {"minimize": "sum(b)", "subject_to": "throughput >= 0.7", "workers": 1}
    best = tqdsl.optimize(model, {"b": "0..60"}, max_states=10, **call)
    assert best.objective == tqdsl.optimize(model, {"b": "0..5"}, top=1, **call).objective
    assert tqdsl.solve(best.model).throughput >= 0.7 and not best.exact


@pytest.mark.parametrize(
    ("vary", "options"),
    [
        ({"b": "0..10"}, {}),
        ({"b": "0..10"}, {"max_states": 10}),
        ({"b": "0..10", "speeds[1]": "0.5..2.0"}, {"max_states": 10}),
    ],
)
def test_the_end_of_the_budget_gives_the_best_so_far(monkeypatch, vary, options):
    # Each look at this clock takes a second of the sixty.
    monkeypatch.setattr(time, "monotonic", itertools.count().__next__)
    model = tqdsl.parse(saturated_line([1, 0.8, 1.3, 1]))
    best = tqdsl.optimize(model, vary, **BEST_FOR_TEN, **options)
    assert any("Raise --budget" in warning for warning in best.warnings)
    assert not any("no value" in warning for warning in best.warnings)
    assert sum(best.parameters["b"]) == 10 and best.solves < 60 and not best.proved_optimal
    assert best.objective == pytest.approx(tqdsl.solve(best.model).throughput, rel=0.01)


def test_a_design_whose_queue_grows_for_ever_is_not_feasible():
    # Two machines of rate 1 with b places between pass (b + 2) / (b + 3) jobs: 0.75, then 0.8.
    model = tqdsl.parse("""param b = 1; source S { rate 0.78 }; route S -> A -> B -> exit
    station A { rate 1 }; station B { rate 1; buffer b }; blocking after_service""")
    call = {"minimize": "b", "subject_to": "throughput >= 0.7", "top": 2, "workers": 1}
    best = tqdsl.optimize(model, {"b": "1..4"}, method="line-simulation", search="local", **call)
    assert best.parameters == {"b": 2}


def test_the_winner_is_run_past_the_filling_of_a_large_buffer():
    model = tqdsl.parse("""param b = 1; source S { saturated }; route S -> A -> B -> exit
    station A { service erlang(10, 1); buffer 0 }; station B { service erlang(10, 1); buffer b }
    blocking after_service""")
    call = {"minimize": "jobs", "method": "line-simulation", "precision": 0.1, "workers": 1}
    best = tqdsl.optimize(model, {"b": "200,300"}, top=1, **call)
    low, high = best.interval
    assert tqdsl.solve(best.model).jobs == pytest.approx(best.objective, abs=high - low)


def test_a_deadline_that_travels_keeps_only_the_time_that_is_left(monkeypatch):
    now = [100]
    monkeypatch.setattr(time, "monotonic", lambda: now[0])
    deadline = Deadline(10)
    now[0] = 107
    sent, now[0] = pickle.dumps(deadline), 5_000
    there, now[0] = pickle.loads(sent), 5_002
    assert not there.has_passed()
    now[0] = 5_004
    assert there.has_passed()


def test_work_that_waits_in_an_executor_is_dropped_at_the_end():
    answers = []
    with ThreadPoolExecutor(1) as executor, Dispatcher(executor) as dispatcher:
        work = dispatcher.map_unordered(
            lambda *_: time.sleep(0.02), range(400), is_over=lambda: bool(answers)
        )
        answers.extend(work)
    assert 0 < len(answers) < 200


def test_a_continuous_parameter_ends_close_to_its_constraint():
    model = tqdsl.parse("""param speed = 1; source S { rate 1 }
    station A { service lognormal(mean 1 / speed, cv 0.5); buffer 0 }; route S -> A -> exit""")
    call = {"minimize": "speed", "subject_to": "throughput >= 0.45", "method": "line-simulation"}
    best = tqdsl.optimize(model, {"speed": "0.2..3.0"}, **call)
    # By Erlang's loss formula the throughput is speed / (1 + speed).
    assert best.parameters["speed"] == pytest.approx(9 / 11, rel=0.005)
