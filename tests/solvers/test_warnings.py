"""A warning bears on what was asked, and the method that it names gives what is missing."""

import math
import re

import pytest

import tqdsl

QUEUE = "source S { rate 1 }; station A { rate 2 }; route S -> A -> exit\n"


def follow(model, result, **options):
    (warning,) = result.warnings
    return tqdsl.solve(model, re.search(r"Use --method (\S+)\.", warning)[1], **options)


@pytest.mark.parametrize("method", ["qbd", "mva"])
@pytest.mark.parametrize(
    ("measure", "value"), [("time_to(A.jobs == 3)", 11), ("total_until(A.jobs, A.jobs == 3)", 5)]
)
def test_the_method_that_is_named_gives_the_missing_measure(method, measure, value):
    model = tqdsl.parse(f"{QUEUE}measure m = {measure}")
    assert follow(model, tqdsl.solve(model, method)).measures["m"] == pytest.approx(value)


def test_a_method_that_gave_up_is_not_suggested():
    model = tqdsl.parse(
        "source S { rate 1 }; station M[1..4] { rate 2 }; route S -> M[1..4] -> exit\n"
        "measure m = time_to(M[1].jobs == 3)"
    )
    result = tqdsl.solve(model, max_states=100)
    assert result.measures["m"] is None and "truncation gave up" in result.warnings[0]
    assert follow(model, result, precision=0.02).measures["m"] == pytest.approx(11, rel=0.05)


def test_a_cut_that_cannot_matter_brings_no_warning():
    model = tqdsl.parse(QUEUE + "measure m = mean_at(A.jobs, 1)")
    assert not tqdsl.solve(model, "truncation").warnings
    assert not tqdsl.transient(model, at=[1, 10]).warnings
    line = QUEUE.replace("exit", "B -> exit; station B { rate 3; buffer 1 }")
    assert not tqdsl.sojourn(tqdsl.parse(line + "blocking after_service")).warnings


@pytest.mark.parametrize("onward", ["exit", "B -> exit; station B { rate 3; buffer 1 }"])
def test_a_deadlock_that_the_routes_rule_out_never_comes(onward):
    text = QUEUE.replace("exit", onward) + "blocking after_service\n"
    text += "measure t = time_to(deadlock); measure p = reach(deadlock)"
    assert tqdsl.solve(tqdsl.parse(text)).measures == {"t": math.inf, "p": 0}


def test_a_loop_of_rework_that_picks_again_cannot_deadlock():
    model = tqdsl.parse(
        """
        source S { rate 1 }; station M[1..3] { rate 1; buffer 1 }
        route S -> M[1] -> M[2] -> { M[1]: 0.1, M[3]: 0.9 }; route M[3] -> exit
        blocking after_service; blocking repeat on M[2] -> M[1]
        """
    )
    assert not tqdsl.solve(model, "exact").warnings
    warnings = tqdsl.solve(model, "simulation", precision=0.05).warnings
    assert [warning.kind.name for warning in warnings] == ["APPROXIMATE"]
