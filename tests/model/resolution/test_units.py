"""Times and rates with units give the network that bare numbers give, and mistakes are caught."""

from datetime import timedelta
from fractions import Fraction

import pytest

import tqdsl
from tqdsl.model.resolve import resolve


def queue(station="mean 1", more="", unit="unit min", source="rate 0.5"):
    return (
        f"{unit}\n{more}\nsource S {{ {source} }}\nstation A {{ {station}; capacity 3 }}\n"
        "route S -> A -> exit"
    )


@pytest.mark.parametrize(
    ("written", "bare"),
    [
        ("mean 52 s", "mean 13/15"),
        ("mean 52s", "mean 13/15"),
        ("rate 30 per h", "rate 0.5"),
        ("rate 1 / 20 s", "rate 3"),
        ("rate 2 per ms", "rate 120000"),
        ("mean 1 h + 30 min - 1", "mean 89"),
        ("mean (1/3) h", "mean 20"),
        ("mean 6e6 us", "mean 0.1"),
        ("rate min(A.jobs, 2) * 60 per h", "rate min(A.jobs, 2)"),
        ("mean min(90 s, 2 min)", "mean 1.5"),
        ("service erlang(2, 30 s)", "service erlang(2, 0.5)"),
        ("service coxian([30, 60] s, [0.5])", "service coxian([0.5, 1], [0.5])"),
        ("service empirical([30 s, 1 h, 2])", "service empirical([0.5, 60, 2])"),
        ("service lognormal(mean 60 s, sd 6 s)", "service lognormal(mean 1, sd 0.1)"),
        ("service triangular(30 s, 1 min, 1 h)", "service triangular(0.5, 1, 60)"),
        ("mean 1; mttf 1 d; mttr deterministic(1 h)", "mean 1; mttf 1440; mttr deterministic(60)"),
        ("mean 1; patience 30 s; startup 6 s", "mean 1; patience 0.5; startup 0.1"),
    ],
)
def test_a_unit_is_converted_exactly(written, bare):
    model = tqdsl.parse(queue(written))
    assert resolve(model).stations == resolve(tqdsl.parse(queue(bare, unit=""))).stations
    assert tqdsl.parse(tqdsl.dumps(model)) == model


def test_rules_and_measures_take_units():
    text = """var x in 0..1
    rule up { when x == 0; after erlang(2, %s); do x = 1 }
    rule down { when x == 1; rate %s; do x = 0 }
    measure soon = reach_within(x == 1, %s)"""
    written = resolve(tqdsl.parse("unit h\n" + text % ("30 min", "48 per d", "900 s")))
    bare = resolve(tqdsl.parse(text % (0.5, 2, 0.25)))
    assert (written.rules, written.measures) == (bare.rules, bare.measures)


@pytest.mark.parametrize(
    ("station", "more", "message"),
    [
        ("rate 52 s", "", "'rate' takes a rate, but this is a time"),
        ("mean 30 per h", "", "'mean' takes a time, but this is a rate"),
        ("rate 2 * t", "param t = 5 s", "takes a rate, but this is a time"),
        ("mean u", "param t = 5 s; param u = 1 / t", "u is a rate"),
        ("mean t[2]", "param t = [5 s, 3 per h]", "t is a rate"),
        ("mean t * r", "param t = 5 s; param r = 3 per h", "a plain number"),
        ("mean 5 s + 3 per h", "", "mixes a time with a rate"),
        ("mean (5 s)^2", "", "to the power 2"),
        ("mean 1/3 h", "", r"write \(1/3\) h"),
        ("mean t s", "param t = 5 s", "has a unit already"),
        ("service erlang(2, 3 per h)", "", "argument 2 of erlang takes a time"),
        ("service erlang(2, 3) s", "", "cannot follow the whole"),
        ("service gamma(mean 3 s, cv 1 s)", "", "'cv' takes a plain number"),
        ("mean 1; mttf 2 per d; mttr 1", "", "'mttf' takes a time"),
        ("mean 1; servers 2 min", "", "'servers' takes a plain number"),
        ("mean 1", "measure m = share(A.wait <= 3 per h)", "mixes a time with a rate"),
        ("mean 1", "measure m = mean_at(A.jobs, 3 per h)", "takes a time"),
        ("mean 1", "var x in 0..1; rule r { rate 3 s; do x = 1 }", "takes a rate"),
        ("mean 52 sec", "", "Write s"),
        ("rate 52 per hour", "", "Write h"),
        ("mean 1", "unit s", "two 'unit' statements"),
    ],
)
def test_mistakes(station, more, message):
    with pytest.raises(tqdsl.ModelError, match=message):
        tqdsl.parse(queue(station, more))


def test_a_unit_needs_the_statement():
    with pytest.raises(tqdsl.ModelError, match="Add the statement: unit s"):
        tqdsl.parse(queue("mean 52 s", unit=""))
    with pytest.raises(tqdsl.UsageError, match="the model has none"):
        tqdsl.parse(queue("mean t", "param t = 1", unit=""), t="52 s")


def test_bare_numbers_make_no_mistake():
    more = "param lam = 0.5; param t = 6 s; measure cost = 3 * throughput + 2 * response_time"
    mixture = "service hyperexponential([lam * t, 1 - lam * t], [t, 1])"
    tqdsl.parse(queue(mixture, more, source="rate lam"))
    tqdsl.parse(queue("mean lam", more, source="rate lam"))


@pytest.mark.parametrize("name", ["s", "h", "min", "d", "per", "unit", "ms"])
def test_a_unit_can_still_be_a_name(name):
    plain = tqdsl.parse(queue(f"mean 2 *\n {name}", f"param {name} = 3", unit=""))
    timed = tqdsl.parse(queue(f"mean {name} s * 120", f"param {name} = 3"))
    assert tqdsl.solve(plain, rational=True).jobs == tqdsl.solve(timed, rational=True).jobs
    tqdsl.parse(
        f"class {name} {{ population 1 at A }}; station A {{ mean 1 for {name} }}; route A -> A"
    )


@pytest.mark.parametrize("value", ["12 min", "0.2h", "720 s", 12, timedelta(minutes=12)])
def test_a_parameter_is_set_with_a_unit(value):
    model = tqdsl.parse(queue("mean t", "param t = 1 h"), t=value)
    assert resolve(model).parameters == {"t": 12}
    assert tqdsl.parse(tqdsl.dumps(model)) == model
    with pytest.raises(tqdsl.ModelError, match="t is a rate"):
        tqdsl.parse(queue("mean t", "param t = 1 h"), t="12 per h")


def test_columns_and_the_builder():
    def mean(text):
        builder = tqdsl.Builder().unit("min").table("t", {"Cycle (s)": [52, 48], "Bare": [3, 4]})
        builder.param("all", "t.bare h").source("S", rate="30 per h").route("S", "A", "exit")
        return resolve(builder.station("A", mean=text).build()).stations["A"].service[""].mean

    assert mean("t.cycle[1]").value == mean("t.cycle[1] s").value == Fraction(13, 15)
    assert mean("sum(t.bare h)").value == 420
    with pytest.raises(tqdsl.ModelError, match="has the unit 's', not 'h'"):
        mean("t.cycle[1] h")
    with pytest.raises(tqdsl.ModelError, match="this is a rate"):
        mean("1 / t.cycle[1]")


@pytest.mark.parametrize("divisor", ["2", "demand", "(2 * 1)"])
def test_a_rate_over_a_bare_number_is_not_converted(divisor):
    more = f"""param demand = 2; param places = 3; measure unmet = 1 - throughput / {divisor}
        measure each = throughput / places; measure gap = 1 / throughput"""
    model = tqdsl.parse(queue("mean 1; servers places", more, source="rate 1"))
    result = tqdsl.solve(model, unit="s")
    # By Erlang's loss formula, three servers at a load of 1 carry 15/16 of it.
    assert result.measures == pytest.approx({"unmet": 17 / 32, "each": 1 / 192, "gap": 64})
    assert "unmet" not in result.units and "unmet cannot be told" in result.warnings[0]
