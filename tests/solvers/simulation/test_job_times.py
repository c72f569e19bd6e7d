"""Waits, shares, percentiles, whole laws and curves, against closed forms and the plain chain."""

import math
from dataclasses import replace

import numpy as np
import pytest

import tqdsl
from tests.solvers.simulation.checks import assert_near, simulate, warned
from tests.solvers.simulation.networks import random_network
from tests.solvers.transient.chains import queue
from tqdsl.compiler.lowering import lower
from tqdsl.model.expressions.tree import Aggregate, Flow, Number, Reading
from tqdsl.model.job_times import JobTime
from tqdsl.model.jobs import Act, Stage, Step
from tqdsl.model.resolve import resolve
from tqdsl.solvers.method import Problem
from tqdsl.solvers.options import Options
from tqdsl.solvers.simulation import bench
from tqdsl.solvers.simulation.curves import simulated_curves
from tqdsl.solvers.simulation.estimation import simulate_times
from tqdsl.solvers.simulation.time_law import simulated_law

MM1 = "measure p90 = percentile(response_time, 90); measure soon = share(A.wait <= 1)"


def problem(model, **options):
    return Problem(resolve(model), Options(**options))


@pytest.mark.parametrize("seed", range(20, 28))
def test_shares_and_percentiles_agree_with_the_tagged_chain(seed):
    asked = """
        measure a = percentile(T.response_time, 90); measure b = share(B.wait[T] <= 0.5)
        measure c = share(A.response_time > 1); measure d = percentile(A.wait, 95)
    """
    model = tqdsl.parse(random_network(seed) + asked)
    assert_near(simulate(model), tqdsl.solve(model, "exact").figures())


def test_intervals_of_shares_and_percentiles_hold_in_about_95_runs_of_100():
    exact = {"p90": math.log(10) / 0.5, "soon": 1 - 0.5 * math.exp(-0.5), "A.wait": 1}
    model = queue(0.5, "rate 1", MM1)
    runs = [simulate(model, seed=seed, max_events=64_000).intervals for seed in range(40)]
    covered = [[run[n][0] <= value <= run[n][1] for n, value in exact.items()] for run in runs]
    assert min(np.sum(covered, axis=0)) >= 34 and np.mean(covered) < 1


def test_a_time_that_many_jobs_share_is_found_exactly():
    asked = """
        measure low = percentile(response_time, 20); measure none = percentile(A.wait, 60)
        measure at_most = share(response_time <= 0.3); measure below = share(response_time < 0.3)
    """
    result = simulate(queue(1, "service deterministic(0.3)", asked))
    assert_near(result, {"at_most": 0.7})
    assert [result.measures[name] for name in ("low", "none", "below")] == [0.3, 0, 0]
    assert not warned(result, "none came out as 0")


def test_jobs_that_give_up_count_against_the_service_level():
    asked = "measure ever = share(A.wait <= 100); measure late = share(A.wait > 100)"
    dropped = 0.09 * math.exp(-0.2) / (1 - 0.81 * math.exp(-0.2))
    result = simulate(queue(0.9, "rate 1; patience deterministic(2)", asked))
    assert_near(result, {"ever": 1 - dropped, "late": dropped})


def test_a_time_that_no_job_has_gets_no_value():
    result = simulate("""
        source S { rate 1 }; station A { rate 2 }; station B { rate 1 }
        route S -> A -> { B: 0, exit: 1 }; route B -> exit; measure p = percentile(B.wait, 50)
    """)
    assert result.measures == {"p": None} and warned(result, "p has no value")


def test_the_whole_law_of_a_wait():
    law = simulated_law(
        problem(queue(0.5, "rate 1")), JobTime("A", None, True), [50, 99], simulate_times
    )
    times = np.array([0, 1, 4])
    tail, density = law.tail_and_density(times)
    assert tail == pytest.approx(0.5 * np.exp(-times / 2), rel=0.02)
    assert density == pytest.approx(0.25 * np.exp(-times / 2), rel=0.05)
    assert (law.mean, law.deviation, law.served) == pytest.approx((1, math.sqrt(3), 1), rel=0.02)
    assert law.quantiles([0.99])[0] == pytest.approx(2 * math.log(50), rel=0.015)
    assert law.intervals["99"][0] < law.quantiles([0.99])[0] < law.intervals["99"][1]


def test_curves_of_a_delay_with_a_constant_time():
    jobs, times = Reading("A", "jobs"), [0, 1, 2, 3, 4]
    figures = {
        "jobs": Aggregate("mean", (jobs,)),
        "throughput": Aggregate("mean", (Flow(),)),
        "first": Aggregate("reach_before", (jobs > 0, Number(0))),
    }
    own = problem(queue(1, "service deterministic(2); servers infinite"), precision=0.004)
    curves, totals = (simulated_curves(own, figures, times, total) for total in (False, True))
    assert curves.figures["jobs"] == pytest.approx([0, 1, 2, 2, 2], abs=0.04)
    assert curves.figures["throughput"] == pytest.approx([0, 0, 0.5, 1, 1], abs=0.02)
    assert curves.figures["first"] == pytest.approx(1 - np.exp(-np.array(times)), abs=0.02)
    assert totals.figures["jobs"] == pytest.approx([0, 0.5, 2, 4, 6], abs=0.1)
    assert totals.figures["throughput"] == pytest.approx([0, 0, 0, 1, 2], abs=0.04)
    low, high = curves.intervals["jobs"][3]
    assert curves.error <= 0.01 and low < curves.figures["jobs"][3] < high


def rewired(monkeypatch, change):
    """Give the simulator steps that no feature lowers to yet."""
    monkeypatch.setattr(bench, "lower", lambda *given, **named: change(lower(*given, **named)))


def test_a_job_can_carry_another_and_be_split(monkeypatch):
    """A part of each job is loaded on it at A, and is unloaded and discarded as it leaves."""

    def with_cargo(rules):
        def steps(rule):
            if rule.owner == "S":
                return (rule.steps[0], Step(Act.SPLIT), Step(Act.LOAD), *rule.steps[1:])
            # The part departs in place of the job, and is as old.
            swap = Step(Act.UNLOAD), Step(Act.PUT, "aside"), Step(Act.DISCARD)
            return (*rule.steps, *swap, Step(Act.TAKE, "aside", position=-1))

        changed = tuple(replace(rule, steps=steps(rule)) for rule in rules.rules)
        return replace(rules, rules=changed, stages=(*rules.stages, Stage("aside", "A")))

    rewired(monkeypatch, with_cargo)
    assert_near(simulate(queue(0.5, "rate 1", MM1)), {"p90": math.log(10) / 0.5})


def test_the_order_of_a_line_is_the_steps_alone(monkeypatch):
    """Last come, first served keeps the mean wait, and divides its second moment by 1 - load."""

    def newest_first(rules):
        def step(one):
            return one._replace(act=Act.PUT_FIRST) if one.act == Act.PUT else one

        changed = (replace(rule, steps=tuple(map(step, rule.steps))) for rule in rules.rules)
        return replace(rules, rules=tuple(changed))

    rewired(monkeypatch, newest_first)
    law = simulated_law(
        problem(queue(0.5, "rate 1")), JobTime("A", None, True), [90], simulate_times
    )
    assert (law.mean, law.deviation**2 + law.mean**2) == pytest.approx((1, 8), rel=0.04)
