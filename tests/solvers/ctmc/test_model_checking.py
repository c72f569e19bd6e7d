"""Measures that are worked out from every state, and unlimited variables."""

import math

import pytest

import tqdsl

# From 0, to 1 at rate a and to 2 at rate 1; from 1, back at rate 4. State 2 is for good.
UNIT = """
param a = 2
var s in 0..2
rule start { when s == 0; rate a; do s = 1 }
rule fail { when s == 0; rate 1; do s = 2 }
rule stop { when s == 1; rate 4; do s = 0 }
"""
QUEUE = """
var n in 0..infinite
rule come { rate 1; do n += 1 }
rule go { when n > 0; rate 2; do n -= 1 }
"""


def solved(measure, text=UNIT, *method, **options):
    return tqdsl.solve(tqdsl.parse(f"{text}\nmeasure m = {measure}"), *method, **options)


@pytest.mark.parametrize(
    ("measure", "value"),
    [
        ("total(s < 2, infinite)", 1.5),
        ("total(s, infinite)", math.inf),
        ("total(1 - s, infinite)", -math.inf),
        ("prob_next(s == 1)", 2 / 3),
        ("mean_next(s)", 4 / 3),
        ("mean_next(from_here(time_to(s == 2)))", 2 / 3 * 1.75),
        ("reach_between(s == 1, 0, infinite)", 2 / 3),
        ("reach_between(s == 0, 1, 2, s > 0)", math.exp(-3)),
        ("max_where(from_here(time_to(s == 2)))", 1.75),
        ("max_where(from_here(time_to(s == 1)))", math.inf),
        ("value_where(from_here(2 * reach(s == 0) + a), s == 1)", 4),
        ("sum_where(1)", 3),
        ("reach(s == max_where(s, s < 2))", 2 / 3),
        ("total_until(from_here(prob_next(s == 2)), s == 2)", 1 / 3),
    ],
)
def test_a_value(measure, value):
    assert solved(measure).measures["m"] == pytest.approx(value, rel=1e-12)


def test_a_difference_that_cancels_shows_no_digit():
    found = solved("min_where(1 - from_here(reach_within(s == 2, 100)), s < 2)").measures["m"]
    assert found == 0
    assert 0 < found.error < 1e-9


def test_a_span_of_time():
    assert solved("reach_between(s == 1, 1, 2)").measures["m"] == pytest.approx(0.384210, abs=5e-7)


def test_stations_can_be_read_from_every_state():
    text = "source S { rate 1 }; station A { rate 2; capacity 2 }; route S -> A -> exit"
    found = solved("mean(from_here(time_to(A.jobs == 0)))", text).measures["m"]
    assert found == pytest.approx(2 / 7 * 0.75 + 1 / 7 * 1.25)


@pytest.mark.parametrize(
    ("measure", "said"),
    [("value_where(s, s > 0)", "just one state"), ("min_where(s, s > 5)", "finds 0")],
)
def test_no_such_state(measure, said):
    result = solved(measure)
    assert result.measures["m"] is None
    assert said in result.warnings[-1]


@pytest.mark.parametrize(
    ("measure", "said"),
    [
        ("from_here(reach(s == 1))", "only where the state is read"),
        ("prob(reach(s == 1) > 0)", "from_here"),
        ("prob(from_here(s) > 0)", "changes with the state"),
        ("prob(from_here(other) > 0); measure other = 1", "another measure"),
        ("reach_between(s == 1, 2, 1)", "ends before"),
        ("mean_at(s, infinite)", "can be infinite"),
    ],
)
def test_a_mistake(measure, said):
    with pytest.raises(tqdsl.ModelError, match=said):
        solved(measure)


@pytest.mark.parametrize("measure", ["prob_next(s == 1)", "prob(from_here(reach(s == 0)) < 1)"])
def test_what_needs_every_state_is_refused_elsewhere(measure):
    with pytest.raises(tqdsl.NotApplicableError, match="every state"):
        solved(measure, UNIT, "simulation")
    mixed = f"{UNIT}measure soon = reach_within(s == 2, 1)"
    for result in (
        solved(measure, rational=True),
        solved(measure, mixed, "simulation", precision=0.1),
    ):
        assert result.measures["m"] is None
        assert any(warning.kind is tqdsl.Concern.NOT_GIVEN for warning in result.warnings)
    with pytest.raises(tqdsl.NotApplicableError, match="every state"):
        tqdsl.formula(tqdsl.parse(UNIT), measure)
    with pytest.raises(tqdsl.NotApplicableError, match="every state"):
        tqdsl.transient(tqdsl.parse(UNIT), measure, at=1)


def test_a_sweep_and_a_sensitivity():
    model = tqdsl.parse(f"{UNIT}measure m = prob_next(s == 1)")
    rows = tqdsl.sweep(model, {"a": [1, 3]}, show=["m"]).rows
    assert [row["m"] for row in rows] == pytest.approx([1 / 2, 3 / 4])
    found = tqdsl.sensitivity(model, "m").to_dict()
    assert found["parameters"]["a"]["derivative"] == pytest.approx(1 / 9, rel=1e-5)


def test_an_endless_chain_is_cut_where_that_has_no_effect():
    result = solved("mean(n)", QUEUE, max_states=5000)
    assert result.measures["m"] == pytest.approx(1, rel=1e-8)
    late = solved("reach_between(n >= 3, 1, 2)", QUEUE, max_states=5000).measures["m"]
    finite = QUEUE.replace("infinite", "60").replace("{ rate 1", "{ when n < 60; rate 1")
    assert late == pytest.approx(solved("reach_between(n >= 3, 1, 2)", finite).measures["m"])


def test_an_endless_chain_has_no_greatest_state():
    with pytest.raises(tqdsl.LimitError, match="no limit on n"):
        solved("max_where(n)", QUEUE, "exact", max_states=500)
    result = tqdsl.solve(tqdsl.parse(f"{QUEUE}\nmeasure top = max_where(n)"), max_states=500)
    assert result.measures["top"] is None and "top" in result.warnings[0]


@pytest.mark.parametrize(
    ("declared", "start"),
    [("-infinite..infinite", 0), ("-infinite..-2", -2), ("3..infinite", 3), ("0..∞ = 5", 5)],
)
def test_where_an_unlimited_variable_starts(declared, start):
    model = tqdsl.parse(f"var x in {declared}")
    assert tqdsl.parse(tqdsl.dumps(model)) == model
    assert list(tqdsl.build_chain(model).states) == [(start,)]


def test_a_large_chain_of_negative_values():
    text = "var x in -infinite..infinite\nrule down { when x > -9999; rate 1; do x -= 1 }"
    assert solved("time_to(x == -9999)", text).measures["m"] == pytest.approx(9999)


@pytest.mark.parametrize(
    "measure",
    ["mean_next(n)", "prob_next(n == 1)", "reach_between(n == 3, 2, infinite, n > 3)"],
)
def test_what_looks_only_so_far_is_exact_on_an_endless_chain(measure):
    finite = QUEUE.replace("infinite", "60").replace("{ rate 1", "{ when n < 60; rate 1")
    found = solved(measure, QUEUE, "truncation")
    assert found.exact
    assert found.measures["m"] == pytest.approx(solved(measure, finite).measures["m"], rel=1e-9)


def test_a_measure_of_every_state_leaves_the_others_of_an_endless_chain_exact():
    text = QUEUE + "measure jobs_there = mean(n); measure third = time_to(n == 3)"
    found = solved("max_where(n)", text, max_states=2000)
    assert found.exact
    assert found.measures == pytest.approx({"jobs_there": 1, "third": 11, "m": None})
    assert [w.partition(",")[0] for w in found.warnings] == ["only a finite chain gives m"]
