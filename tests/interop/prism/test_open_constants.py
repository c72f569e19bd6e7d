"""A constant without a value stays a symbol in a formula, wherever it can."""

import math
import re

import pytest
import sympy

from tests.support import tq

UNIT = """ctmc
const double r;
module unit
  up : [0..1] init 1;
  [] up=1 -> 1 : (up'=0);
  [] up=0 -> r : (up'=1);
endmodule
"""


def formula(tmp_path, text, figure, *more):
    (path := tmp_path / "m.sm").write_text(text)
    return tq("formula", path, figure, *more)


@pytest.mark.parametrize(
    ("declared", "rate"),
    [
        ("const double r;", "r"),
        ("const r;", "2*r"),
        ("const int r;", "r-up-5"),
        ("const double r; const double q;", "1-r-q"),
        ("const double r; const double q;", "r-q"),
        ("const double r; const double q;", "q-r"),
        ("const double q; const double r = 1/q; const bool unused;", "r"),
        ("const double r;", "r-2-up"),
    ],
)
def test_it_stays_a_symbol(declared, rate, tmp_path):
    text = UNIT.replace("const double r;", declared).replace("-> r", f"-> {rate}")
    found = formula(tmp_path, text, "prob(up == 1)", "--json").json
    mend = sympy.sympify(rate).subs({"up": 0} | ({"r": "1/q"} if "1/q" in declared else {}))
    assert sympy.simplify(sympy.sympify(found["formula"]) - mend / (1 + mend)) == 0
    assert found["value"] is None
    assert not found["fixed"]


def test_no_value_is_made_up(tmp_path):
    assert formula(tmp_path, UNIT, "prob(up == 1)").out.strip() == "prob(up == 1) = r/(r + 1)"
    assert "3/4" in formula(tmp_path, UNIT, "prob(up == 1)", "-p", "r=3").out


@pytest.mark.parametrize("command", ["equations", "equations --json", "export --to json"])
def test_equations_and_the_generator(command, tmp_path):
    (path := tmp_path / "m.sm").write_text(UNIT)
    word, *flags = command.split()
    run = tq(word, path, *flags)
    assert run.code == 0
    assert re.search(r"\br\b", run.out)
    assert not re.search("101|0099", run.out)


def test_a_property_may_read_one(tmp_path):
    (props := tmp_path / "m.props").write_text('const double cost; "loss": cost * S=? [ up=0 ];')
    run = formula(tmp_path, UNIT, "loss", "--props", props)
    assert (run.out.strip(), run.err) == ("loss = cost/(r + 1)", "")


@pytest.mark.parametrize(
    ("old", "new", "figure"),
    [
        ("[0..1]", "[0..N]", "mean(up)"),
        ("up=0 ->", "up<N ->", "mean(up)"),
        ("-> r", "-> min(r, N)", "mean(up)"),
        ("", "", "prob(up < N)"),
    ],
)
def test_one_that_shapes_the_chain_needs_its_value(old, new, figure, tmp_path):
    run = formula(tmp_path, f"{UNIT.replace(old, new)} const int N;", figure)
    assert run.code == 2
    assert "-p N=VALUE" in run.err


def test_one_that_is_varied_needs_no_other_value(tmp_path):
    (model := tmp_path / "m.sm").write_text(UNIT)
    (props := tmp_path / "m.props").write_text('const double T; "down": P=? [ F=T up=0 ];')
    given = (model, "--props", props, "--vary", "T=1,2")
    for rates in ("r=2,3", "r=1..3"):
        run = tq("sweep", *given, "--vary", rates, "-o", tmp_path / "saved.json", "--json")
        assert run.code == 0 and "skipped" not in run.err
    assert len(run.json["rows"]) == 6
    for row in run.json["rows"]:
        leaving = 1 + row["r"]
        assert row["down"] == pytest.approx(-math.expm1(-leaving * row["T"]) / leaving)
    assert tq("optimize", *given, "--vary", "r=1..3", "--minimize", "down").code == 0
