"""An answer in hours equals that of the same model typed in hours by hand."""

import json

import pytest

import tqdsl
from tests.support import tq

TEXT = """
param lam = {}; param cycle = {}; param repair = {}
source S {{ rate lam }}
station A {{ mean cycle; buffer 2; mttf {}; mttr repair }}
route S -> A -> exit
measure soon = share(A.wait <= {})
measure profit = 5 * throughput
measure load = lam * A.response_time
measure square = A.wait^2
measure filled = time_to(A.jobs == 3)
"""
TIMED = "unit min" + TEXT.format(0.5, "90 s", "12 min", "6 h", "36 s")
IN_MINUTES, BY_HAND = tqdsl.parse(TIMED), tqdsl.parse(TEXT.format(30, 0.025, 0.2, 6, 0.01))


def flat(document, path=""):
    if isinstance(document, dict | list):
        items = document.items() if isinstance(document, dict) else enumerate(document)
        return {k: v for key, item in items for k, v in flat(item, f"{path}/{key}").items()}
    skipped = ("error", "residual", "seconds", "formula")
    return {} if any(word in path for word in skipped) else {path: document}


@pytest.mark.parametrize(
    ("function", "timed", "bare"),
    [
        ("solve", {}, {}),
        ("bounds", {}, {}),
        ("transient", {"until": "30 min", "points": 4}, {"until": 0.5, "points": 4}),
        ("transient", {"at": ["36 s", 6], "total": True}, {"at": [0.01, 0.1], "total": True}),
        ("sojourn", {"at": "3 min"}, {"at": 0.05}),
        ("sensitivity", {"figure": "A.response_time"}, {"figure": "A.response_time"}),
        ("sweep", {"vary": {"repair": "6..18:6 min"}}, {"vary": {"repair": "0.1..0.3:0.1"}}),
        ("sweep", {"vary": {"lam": "24 per d, 1"}}, {"vary": {"lam": "1, 60"}}),
        ("sweep", {"vary": {"cycle": "36 s..3 min:72 s"}}, {"vary": {"cycle": "0.01,0.03,0.05"}}),
        (
            "optimize",
            {"vary": {"cycle": ["36 s", "72 s"]}, "maximize": "profit"},
            {"vary": {"cycle": [0.01, 0.02]}, "maximize": "profit"},
        ),
    ],
)
def test_each_answer_is_converted(function, timed, bare):
    found = getattr(tqdsl, function)(IN_MINUTES, unit="h", **timed)
    document, expected = found.to_dict(), getattr(tqdsl, function)(BY_HAND, **bare).to_dict()
    assert document.pop("unit") == "h" and "unit" not in expected
    near = {k: pytest.approx(v) if isinstance(v, float) else v for k, v in flat(expected).items()}
    assert flat(document) == near
    assert " h" in str(found) or "(h)" in str(found)


def test_fractions_stay_exact():
    found = tqdsl.solve(tqdsl.parse(TIMED.partition("measure")[0]), rational=True, unit="h")
    bare = tqdsl.parse(tqdsl.dumps(BY_HAND).partition("measure")[0])
    assert found.figures() == tqdsl.solve(bare, rational=True).figures()


def test_the_law_of_a_time_is_converted():
    law = tqdsl.sojourn(IN_MINUTES, unit="h").law
    assert law.quantiles([0.9]) == pytest.approx(tqdsl.sojourn(BY_HAND).law.quantiles([0.9]))


def test_a_sum_of_unlike_figures_is_not_converted():
    model = tqdsl.parse(TIMED + "measure cost = throughput + 2 * response_time")
    own, other = tqdsl.solve(model), tqdsl.solve(model, unit="s")
    assert other.measures["cost"] == own.measures["cost"] and "cost" not in other.units
    assert any("unit of cost cannot be told" in warning for warning in other.warnings)


def test_bare_values_take_their_dimension_from_their_use():
    builder = tqdsl.Builder().unit("min").param("lam", 0.5).param("N", 3).table("t", {"Cycle": [2]})
    builder.source("S", rate="lam * (N - A.jobs)").station("A", mean="t.cycle[1]", capacity="N")
    builder.route("S", "A", "exit").measure("busy", "throughput * t.cycle[1]")
    swept = tqdsl.sweep(builder.build(), {"lam": [0.5], "N": [3]}, unit="h")
    (row,) = swept.rows
    assert (row["lam"], row["N"], row["warnings"]) == (30, 3, None)
    assert row["busy"] == pytest.approx(row["A.utilization"])


def test_a_sweep_in_another_unit_is_another_sweep(tmp_path):
    arguments = {"vary": {"cycle": "20, 40 s"}, "output": tmp_path / "rows.csv"}
    assert [r["cycle"] for r in tqdsl.sweep(IN_MINUTES, unit="s", **arguments).rows] == [20, 40]
    assert tqdsl.sweep(IN_MINUTES, unit="s", **arguments).resumed == 2
    with pytest.raises(tqdsl.UsageError):
        tqdsl.sweep(IN_MINUTES, **arguments)


def test_a_schedule_and_a_varied_list():
    text = "param lam = [1, 1]; station A {{ mean 0.1; capacity 1 }}; route S -> A -> exit\n"
    text += "source S {{ rate schedule(lam, {}) }}"
    timed = tqdsl.parse("unit h\n" + text.format("[30, 90] min"))
    swept = tqdsl.sweep(timed, {"lam": "[24, 48] per d, [1, 3] per min"})
    by_hand = tqdsl.sweep(tqdsl.parse(text.format("[0.5, 1.5]")), {"lam": "[1, 2], [60, 180]"})
    assert swept.rows == by_hand.rows
    with pytest.raises(tqdsl.ModelError, match="the length in a schedule takes a time"):
        tqdsl.parse("unit h\n" + text.format("8 per h"))


@pytest.fixture
def path(tmp_path):
    (tmp_path / "m.tq").write_text(TIMED)
    return tmp_path / "m.tq"


def test_the_command_line(path):
    assert tq("transient", path, "--at", "1,2h", "--json").json["times"] == [60, 120]
    assert tq("transient", path, "--at", "30s,2", "--json").json["times"] == [0.5, 2]
    assert tq("transient", path, "--until", "8h", "--unit", "d", "--json").json["unit"] == "d"
    assert "mttf 6 h and mttr 20 min" in tq("check", path, "-p", "repair=1200 s").out
    assert "mttf 21600 s" in json.dumps(tq("check", path, "--unit", "s", "--json").json)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (["solve", "--unit", "hours"], "Write h"),
        (["solve", "-p", "repair=3 hours"], "Write h"),
        (["solve", "-p", "lam=30/h"], "2 per h"),
        (["transient", "--until", "8 per h"], "takes a time"),
        (["sweep", "--vary", "repair=1..3 per h"], "takes a time"),
        (["sweep", "--vary", "lam=1,2", "--show", "throughput + 1 h"], "mixes a rate with a time"),
        (
            ["optimize", "--vary", "lam=1,2", "--minimize", "jobs", "--subject-to", "lost < 1 s"],
            "mixes a rate with a time",
        ),
    ],
)
def test_a_wrong_unit_in_a_question(path, call, message):
    run = tq(call[0], path, *call[1:])
    assert run.code == 2 and message in run.err


def test_a_model_without_a_unit_takes_none():
    with pytest.raises(tqdsl.UsageError, match="unit min"):
        tqdsl.solve(BY_HAND, unit="h")
    with pytest.raises(tqdsl.UsageError, match="unit min"):
        tqdsl.transient(BY_HAND, until="8 h")
