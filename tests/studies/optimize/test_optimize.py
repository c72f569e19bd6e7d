import itertools
import math
import random

import pytest

import tqdsl
from tests.studies.lines import QUEUE, queue_chances, queue_throughput, saturated_line
from tests.support import MODELS, tq
from tqdsl.studies.optimize.feasible_region import FeasibleRegion
from tqdsl.studies.optimize.objective import read_goal
from tqdsl.studies.ranges import axes_of

OPEN_QUEUE = QUEUE.replace("; capacity N", "")
# A chain of two states, so that searches over many parameters are quick.
TOY = "param x = [0, 0, 0, 0, 0, 0]; var on in 0..1; rule flip { rate 1; do on = 1 - on }"


def brute_force(model, places):
    designs = (list(design) for design in places)
    return {str(b): tqdsl.solve(model.with_parameters({"b": b}), "exact") for b in designs}


@pytest.mark.parametrize("seed", range(2))
def test_the_optimum_and_the_runners_up_are_those_of_brute_force(seed):
    draw = random.Random(seed)
    model = tqdsl.parse(saturated_line([round(draw.uniform(0.6, 1.6), 2) for _ in range(3)]))
    solved = brute_force(model, (b for b in itertools.product(range(6), repeat=2) if sum(b) <= 5))
    profit = {b: 20 * result.throughput - 0.3 * result.jobs for b, result in solved.items()}
    ranking = sorted(profit, key=profit.get, reverse=True)
    call = {"maximize": "20 * throughput - 0.3 * jobs", "subject_to": "b[1] + b[2] <= 5"}
    best = tqdsl.optimize(model, {"b": "0..5"}, **call)
    assert [str(d.parameters["b"]) for d in (best, *best.runners_up)] == ranking[:5]
    assert best.objective == pytest.approx(profit[ranking[0]], 1e-10)
    assert best.proved_optimal and best.solves == len(solved)
    local = tqdsl.optimize(model, {"b": "0..5"}, search="local", **call)
    assert local.parameters == best.parameters


def test_a_balanced_line_wants_its_spare_places_in_the_middle():
    model = tqdsl.parse(saturated_line([1] * 4))
    best = tqdsl.optimize(model, {"b": "0..4"}, maximize="throughput", subject_to="sum(b) == 4")
    assert best.parameters == {"b": [1, 2, 1]} and best.proved_optimal
    assert tqdsl.solve(best.model).throughput == pytest.approx(best.objective)


def test_the_least_buffer_for_a_throughput_is_proved_without_solving_larger_ones():
    # Two like machines with b places between them make (b + 2) / (b + 3) parts.
    model = tqdsl.parse(saturated_line([1, 1]))
    call = {"minimize": "b[1]", "vary": {"b": "0..500"}}
    best = tqdsl.optimize(model, subject_to="throughput >= 0.9", **call)
    assert (best.objective, best.proved_optimal) == (7, True) and best.solves < 30
    assert tqdsl.optimize(model, subject_to="throughput > 0.9", **call).objective == 8


def test_a_local_result_is_proved_where_only_few_designs_could_beat_it():
    model = tqdsl.parse(saturated_line([1, 1.3, 1]))
    solved = brute_force(model, itertools.product(range(5), repeat=2))
    least = min(sum(map(int, b[1::3])) for b, r in solved.items() if r.throughput >= 0.75)
    best = tqdsl.optimize(
        model, {"b": "0..150"}, minimize="sum(b)", subject_to="throughput >= 0.75"
    )
    assert (best.objective, best.proved_optimal) == (least, True)


@pytest.mark.parametrize(
    ("rate", "screen"),
    [("speeds[i]", "line-simulation"), ("speeds[i] * (1 + M[i].jobs / 100)", "decomposition")],
)
def test_screened_designs_are_checked_and_meet_the_constraint_exactly(rate, screen):
    model = tqdsl.parse(saturated_line([1, 1.2, 0.9, 1.1]).replace("speeds[i]", rate))
    call = {"minimize": "sum(b)", "subject_to": "throughput >= 0.62"}
    best = tqdsl.optimize(model, {"b": "0..60"}, search="local", **call)
    assert f"screened by {screen}" in best.why and best.exact and not best.proved_optimal
    assert best.objective == tqdsl.optimize(model, {"b": "0..4"}, top=1, **call).objective
    assert tqdsl.solve(best.model, "exact").throughput >= 0.62


def test_simulation_checks_what_is_too_large_to_solve():
    model = tqdsl.parse(saturated_line([1, 1, 0.5, 1]))
    best = tqdsl.optimize(
        model, {"b": "0..4"}, maximize="throughput", subject_to="sum(b) == 4",
        max_states=20, precision=0.02, top=2,
    )  # fmt: skip
    assert (best.method, best.exact, best.proved_optimal) == ("line-simulation", False, False)
    assert best.objective == pytest.approx(tqdsl.solve(best.model, "exact").throughput, rel=0.05)


def test_a_complete_search_by_an_approximation_proves_nothing():
    model = tqdsl.parse(saturated_line([1] * 4))
    best = tqdsl.optimize(model, {"b[2]": "0..2"}, maximize="throughput", method="decomposition")
    assert best.parameters == {"b": [1, 2, 1]} and not best.proved_optimal


def test_a_design_that_cannot_be_solved_spoils_the_proof_and_an_invalid_one_does_not():
    model, call = tqdsl.parse(QUEUE), {"maximize": "throughput", "method": "exact"}
    assert tqdsl.optimize(model, {"N": "0..5"}, **call).proved_optimal
    limited = tqdsl.optimize(model, {"N": "0..5"}, max_states=4, **call)
    assert limited.parameters == {"N": 3} and not limited.proved_optimal


def test_a_local_search_reaches_the_bottom_of_a_bowl_among_a_trillion_designs():
    bowl = "sum((x[i] - 9 * i)^2 for i in 1..6) + mean(on)"
    # Each x gives up the same two of the twelve that are missing.
    best = tqdsl.optimize(
        tqdsl.parse(TOY), {"x": "0..100"}, minimize=bowl, subject_to="sum(x) == 177"
    )
    assert best.parameters == {"x": [9 * i - 2 for i in range(1, 7)]} and not best.proved_optimal


def test_a_local_search_trades_several_cheap_steps_for_a_dear_one():
    def worth(x):
        return 2 * math.sqrt(x[0]) + 3 * math.sqrt(x[1]) + 4 * math.sqrt(x[2])

    best = tqdsl.optimize(
        tqdsl.parse(TOY), {f"x[{i}]": "0..12" for i in (1, 2, 3)}, search="local",
        maximize="2 * sqrt(x[1]) + 3 * sqrt(x[2]) + 4 * sqrt(x[3]) + mean(on) - 0.5",
        subject_to="2 * x[1] + 3 * x[2] + 5 * x[3] <= 24",
    )  # fmt: skip
    designs = itertools.product(range(13), repeat=3)
    allowed = (x for x in designs if 2 * x[0] + 3 * x[1] + 5 * x[2] <= 24)
    assert best.objective == pytest.approx(max(map(worth, allowed)))


def test_aggregates_in_an_objective_and_conditions_of_every_form():
    best = tqdsl.optimize(
        tqdsl.parse(QUEUE), {"N": "1..8", "mu": "1..3"}, minimize="prob(Q.jobs == N) + mu / 50",
        subject_to=["N != 6 and 2 <= N < 7", "mu == 1 or response_time < 0.9"],
    )  # fmt: skip

    def waits(mu, n):
        jobs = sum(k * p for k, p in enumerate(queue_chances(1, mu, n)))
        return jobs / queue_throughput(1, mu, n)

    allowed = [(mu, n) for mu in (1, 2, 3) for n in (2, 3, 4, 5) if mu == 1 or waits(mu, n) < 0.9]
    mu, n = min(allowed, key=lambda d: queue_chances(1, *d)[-1] + d[0] / 50)
    assert best.parameters == {"N": n, "mu": mu}


@pytest.mark.parametrize("rates", ["0.1..6.0", "0.01..1000.0"])
def test_the_economic_service_rate_is_found_beside_unstable_ones(rates):
    # Of c * mu + h * lam / (mu - lam), the least is at mu = lam + sqrt(h * lam / c).
    best = tqdsl.optimize(tqdsl.parse(OPEN_QUEUE), {"mu": rates}, minimize="2 * mu + 3 * jobs")
    assert best.parameters["mu"] == pytest.approx(1 + math.sqrt(1.5), abs=1e-4)
    assert not best.proved_optimal


def test_a_continuous_optimum_on_a_constraint_meets_it():
    call = {"minimize": "mu", "subject_to": "response_time <= 0.3"}
    best = tqdsl.optimize(tqdsl.parse(OPEN_QUEUE), {"mu": "1.5..10.0"}, **call)
    assert 0 <= best.parameters["mu"] - (1 + 1 / 0.3) < 1e-6


def test_work_is_shared_evenly_between_two_machines():
    model = tqdsl.parse(saturated_line([0.5, 2]))
    call = {"maximize": "throughput", "subject_to": "1 / speeds[1] + 1 / speeds[2] == 2"}
    best = tqdsl.optimize(model, {"speeds": "0.6..3.0"}, **call)
    assert best.parameters["speeds"] == pytest.approx([1, 1], abs=1e-4)
    assert best.objective == pytest.approx(3 / 4)


def test_whole_and_continuous_parameters_together():
    model = tqdsl.parse(QUEUE)
    best = tqdsl.optimize(
        model, {"N": "1..3", "mu": "0.5..4.0"}, maximize="8 * throughput - mu - N"
    )
    grid = [(n, k / 1000) for n in (1, 2, 3) for k in range(500, 4001)]
    n, mu = max(grid, key=lambda d: 8 * queue_throughput(1, d[1], d[0]) - sum(d))
    assert best.parameters == {"N": n, "mu": pytest.approx(mu, abs=1e-3)}


@pytest.mark.parametrize(
    ("constraint", "holds"),
    [
        ("sum(x) == 7", lambda x: sum(x) == 7),
        ("0.1 * x[1] + 0.2 * x[2] <= 0.3", lambda x: x[0] + 2 * x[1] <= 3),
        ("-(x[1] - 3 * x[3]) / 2 > x[2]", lambda x: 3 * x[2] - x[0] > 2 * x[1]),
        ("x[1] * x[2] == 6", lambda x: x[0] * x[1] == 6),
        ("x[1] / x[2] >= 2", lambda x: x[1] and x[0] >= 2 * x[1]),
        ("max(x) - x[1] < 2 and not x[2] == 1", lambda x: max(x) - x[0] < 2 and x[1] != 1),
        ("sum(x[i] for i in 1..x[3]) == 4", lambda x: sum(x[: x[2]]) == 4),
    ],
)
def test_pruning_keeps_just_the_designs_that_meet_the_constraint(constraint, holds):
    model = tqdsl.parse(TOY)
    axes = axes_of(model, {f"x[{i}]": "0..4" for i in (1, 2, 3)})
    goal = read_goal(model, axes, 1, "mean(on)", [constraint])
    listed = FeasibleRegion(model, tuple(axes)).restricted(goal.restrictions).listed(1000)
    assert listed == [x for x in itertools.product(range(5), repeat=3) if holds(x)]


def test_the_command_prints_the_design():
    call = ("optimize", MODELS / "tandem.tq", "--maximize", "throughput", "--vary", "lam=1..3")
    call += ("--vary", "mu=1..3", "--subject-to", "lam + mu <= 2")
    found = tq(*call, "--json").json
    assert found["parameters"] == {"lam": 1, "mu": 1} and found["proved_optimal"]
    assert found["objective"] == pytest.approx(26 / 45)
    assert "Best design: lam = 1, mu = 1" in tq(*call).out
    table = tqdsl.optimize(tqdsl.parse(QUEUE), {"N": "1..3"}, maximize="throughput").to_dataframe()
    assert list(table["N"]) == [3, 2, 1]


@pytest.mark.parametrize(
    ("arguments", "code", "words"),
    [
        (["--subject-to", "N > 9"], 3, "no design meets N > 9"),
        (["--subject-to", "throughput >= 1"], 3, "N = 3, misses throughput >= 1 by 0.06667"),
        (["--vary", "mu=-2..-1"], 3, "negative"),
        (["--minimize", "jobs"], 2, "one objective"),
        (["--subject-to", "N + 1"], 2, "compares nothing"),
        (["--subject-to", "Q.job < 1"], 2, "Did you mean 'jobs'"),
        (["--search", "all"], 2, "--search must be"),
        (["--top", "0"], 2, "--top must be"),
    ],
)
def test_refusals(tmp_path, arguments, code, words):
    (path := tmp_path / "queue.tq").write_text(QUEUE)
    run = tq("optimize", path, "--maximize", "throughput", "--vary", "N=1..3", *arguments)
    assert run.code == code and words in run.err


def test_a_size_cannot_be_continuous():
    with pytest.raises(tqdsl.UsageError, match="whole numbers only"):
        tqdsl.optimize(tqdsl.parse(QUEUE), {"N": "1.0..3.0"}, maximize="throughput")


def test_a_size_that_is_rounded_can_be_continuous_though_part_of_its_range_is_invalid():
    model = tqdsl.parse(QUEUE.replace("capacity N", "capacity floor(N)"))
    best = tqdsl.optimize(model, {"N": "0.1..1.5"}, maximize="throughput")
    assert best.objective == pytest.approx(queue_throughput(1, 2, 1))


def test_the_goal_is_data_and_one_key_of_the_json():
    best = tqdsl.optimize(tqdsl.parse(QUEUE), {"N": "1..2"}, minimize="jobs  + N")
    assert (best.sense, best.expression, best.goal) == ("minimize", "jobs + N", "minimize jobs + N")
    assert list(best.to_dict()) == [
        *("format", "parameters", "objective", "figures", "method", "exact", "interval"),
        *("goal", "proved_optimal", "why", "solves", "runners_up", "warnings"),
    ]
