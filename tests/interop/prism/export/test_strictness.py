"""An export keeps to what PRISM itself accepts, which is less than Storm does."""

import random
import re

import pytest

import tqdsl
from tests.interop.prism.export.exported import single_queries
from tests.interop.prism.export.strict import KEYWORDS, RejectedError, check
from tests.interop.prism.export.test_export import (
    assert_same_chain,
    every_model,
    imported,
    solved,
)
from tests.interop.prism.storm import storm_on

WALK = """
param T = 2
var x in -3..3 = 0
var y in 0..1
rule up { when x < 3; rate 1; do x += 1 }
rule down { when x > -3; rate 1.5; do x -= 1 }
rule flip { when x < -1; rate 2; do y = 1 - y }
rule idle { when x == 0; rate 4 }
"""
SIGNED = "mean(x) total(x,2) mean_at(x-T*y,2) total_until(x,x==3) total_until(x,x==4) mean(-y)"
TIMED = "reach_within(x==3,T^2) reach_within(x==3,1/3,y==1) reach_between(x==1,log(T),min(T,3))"
CHECKED = (
    "reach_between(x==1,1,infinite,y==1) prob_next(x==0) total(x>5,infinite) first_where(x,y==1) "
    "max_where(from_here(reach_before(x==3,x<-1)),x<2) prob(from_here(time_to(x==3))>20) "
    "prob_at(from_here(prob_next(x>0))>0.1,T) reach(from_here(mean_at(x,1))>1) sum_where(x^2) "
    "prob_at(from_here(reach(x==3))>=1,0)"
)
RANDOM_START = "var z in 0..1\n" + "".join(
    f"rule draw {{ when z == 0; weight {w}; do z = 1, x = {w} }}\n" for w in (1, 2)
)
MODELS = {
    "rate 0": "param N = 3; source In { rate 0.5 * (N - A.jobs) }\n"
    "station A { rate 1; capacity 5 }; route In -> A -> exit",
    "constant 0": WALK + "param r = 0; rule jump { rate r; do x = 3 }",
    "a divisor": "var x in 0..2 = 1; rule hop { rate 1 / x; do x = 3 - x }\n"
    "measure m = mean(2 / x)",
    "one value": WALK + "var fixed in 4..4; measure m = mean(fixed)",
    "wide range": WALK.replace("-3..3", "-1e12..1e12"),
    "unlimited": WALK.replace("-3..3", "-infinite..infinite"),
    "figures": "source S { rate 1 }; station A { rate 2; capacity 2 }; route S -> A -> exit\n"
    "measure m = A.wait + lost",
}


def with_measures(text, measures):
    return text + "".join(f"measure m{n} = {m}\n" for n, m in enumerate(measures.split()))


def assert_same_measures(model, text):
    expected, found = (tqdsl.solve(one, "exact").measures for one in (model, imported(text)))
    assert {name: found[name] for name in expected} == pytest.approx(expected, rel=1e-9, abs=1e-12)


GOOD = """ctmc
const double T = 2;
module m
  x : [-1..2] init 0;
  [] x<2 -> T : (x'=x+1);
endmodule
rewards "r" x>0 : x; endrewards
// Properties.
// "p": P=? [ F<=T (x=2) ];
"""


@pytest.mark.parametrize(
    ("old", "new", "said"),
    [
        ("module m", "module minmax", "syntax error at minmax"),
        ("x<2", "x<-1", "int for bool"),
        ("-> T", "-> 1-x", "sum to 0"),
        ("-> T", "-> x", "negative"),
        ("x<2", "true", "out of range"),
        ("x+1", "x/1", "type error"),
        ("x>0", "true", "reward is negative"),
        ("-1..2", "0..0", "invalid range"),
        ("<=T", "<=pow(T, 2)", "unknown name pow"),
    ],
)
def test_the_checker_rejects_what_prism_does(old, new, said):
    check(GOOD)
    with pytest.raises(RejectedError, match=said):
        check(GOOD.replace(old, new))


@every_model
def test_every_sample_is_accepted(name):
    check(tqdsl.export_prism(solved(name)[0]))


@pytest.mark.parametrize("name", MODELS)
def test_guards_and_ranges(name):
    model = tqdsl.parse(MODELS[name])
    check(text := tqdsl.export_prism(model))
    assert_same_chain(model, text)
    assert_same_measures(model, text)


@pytest.mark.parametrize("start", ["", RANDOM_START])
@pytest.mark.parametrize("measures", [SIGNED, TIMED, CHECKED])
def test_measures(measures, start):
    model = tqdsl.parse(with_measures(WALK + start, measures))
    check(text := tqdsl.export_prism(model))
    assert "left out" not in text
    assert_same_measures(model, text)


def test_storm_agrees_on_signed_rewards_and_spans_of_time(tmp_path):
    model = tqdsl.parse(with_measures(WALK, f"mean(x) {TIMED} prob_next(x==0)"))
    (path := tmp_path / "m.sm").write_text(text := tqdsl.export_prism(model))
    queries = single_queries(text)
    gain, loss = re.search(r'"m0": (R.*?\])-(R.*?\]);', text).groups()
    _, answers = storm_on(path, [gain, loss, *queries.values()])
    ours = tqdsl.solve(model, "exact").measures
    assert len(queries) >= 3
    assert answers[0] - answers[1] == pytest.approx(ours["m0"], rel=1e-7)
    assert answers[2:] == pytest.approx([ours[name] for name in queries], rel=1e-7)


def test_every_keyword_is_renamed():
    words = [word for word in KEYWORDS if word not in ("true", "false")]
    random.Random(0).shuffle(words)
    text = "var x in 0..1\n" + "".join(
        f"param {word} = 2\nrule {word} {{ rate {word}; do x = 1 - x }}\n" for word in words
    )
    check(tqdsl.export_prism(tqdsl.parse(text)))
    measures = "".join(f"measure {word} = mean(x + {n})\n" for n, word in enumerate(words))
    check(tqdsl.export_prism(tqdsl.parse(f"var x in 0..1\n{measures}")))


def test_a_rate_of_0_can_be_raised_again():
    again = imported(tqdsl.export_prism(tqdsl.parse(MODELS["constant 0"])), r=2)
    expected = tqdsl.build_chain(tqdsl.parse(MODELS["constant 0"], r=2))
    assert tqdsl.build_chain(again).rates.sum() == pytest.approx(expected.rates.sum())


@pytest.mark.parametrize(("rule", "said"), [("rate 1; do x += 1", "range"), ("rate x", "negative")])
def test_a_stronger_guard_hides_no_mistake(rule, said):
    with pytest.raises(tqdsl.ModelError, match=said):
        tqdsl.export_prism(tqdsl.parse(f"{WALK}rule wrong {{ {rule} }}"))


def test_a_measure_that_prism_cannot_ask_is_left_out_by_name():
    asked = "measure late = share(A.wait > 1); measure twice = 2 * late"
    check(text := tqdsl.export_prism(tqdsl.parse(f"{MODELS['figures']}\n{asked}")))
    assert "late is left out" in text
    assert "twice is left out: it reads late" in text
    assert "m" in tqdsl.solve(imported(text)).measures
