"""The PRISM language means here what its manual says."""

import math

import pytest

import tqdsl
from tests.interop.prism.samples import QUEUE, WORKSHOP, WORKSHOP_QUESTIONS, edges, measures, read
from tests.interop.prism.storm import storm_on
from tests.support import tq
from tqdsl.language.grammar import keywords
from tqdsl.model.resolve import resolve

# From 0, to 1 at rate 2 and to 2 at rate 1; both ends are for good.
RACE = """ctmc
module m x : [0..2]; [win] x=0 -> 2 : (x'=1); [] x=0 -> (x'=2); endmodule
rewards x=0 : 6; endrewards
rewards "second" [win] true : 3; [] true : 12; endrewards
"""
GONE = 1 - math.exp(-3)


def chain_of(text, **parameters):
    return edges(tqdsl.build_chain(read(text, **parameters)[0]))


def test_a_model_of_most_constructs_agrees_with_storm(tmp_path):
    (path := tmp_path / "workshop.sm").write_text(WORKSHOP)
    states, answers = storm_on(path, WORKSHOP_QUESTIONS)
    model, _ = read(WORKSHOP, "\n".join(WORKSHOP_QUESTIONS))
    result = tqdsl.solve(model, "exact")
    assert result.states == states
    assert list(result.measures.values()) == pytest.approx(answers, rel=1e-7)
    assert tqdsl.parse(tqdsl.dumps(model)) == model


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("22/7", 22 / 7),
        ("10-3-2", 5),
        ("12/2*3", 18),
        ("2+3*-4", -10),
        ("2*3^2", 18),
        ("-2^2", 4),
        ("2^3^2", 512),
        ("2^-1^2", 2),
        ("true = !false & false ? 1 : 0", 0),
        ("2^-1", 0.5),
        ("pow(9.0, 0.5)", 3),
        ("round(-1.5) + 10*round(2.5)", 29),
        ("floor(-1.5) + 10*ceil(13.5)", 138),
        ("mod(1977, 100) + mod(-1, 1000)", 1076),
        ("log(8, 2)", 3),
        ("func(max, 1, 5, 2) - min(4, 3)", 2),
        ("1e-3 + .5", 0.501),
        ("false ? 1 : false ? 2 : 3", 3),
        ("!1=2 ? 1 : 0", 1),
        ("true | true & false ? 1 : 0", 1),
        ("false <=> false | true ? 1 : 0", 0),
        ("false => true <=> false ? 1 : 0", 1),
        ("1<2 = 3<4 ? 1 : 0", 1),
        ("true => false ? 1 : 0", 0),
        ("false => true => false ? 1 : 0", 1),
    ],
)
def test_expressions(text, value):
    model, _ = read(f"{QUEUE} const double v = {text};")
    assert resolve(model).parameters["v"] == pytest.approx(value, rel=1e-15)


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("P=? [ F x=1 ]", 2 / 3),
        ("Pmax=? [ x=0 U x=2 ]", 1 / 3),
        ("P=? [ x=1 U x=2 ]", 0),
        ("P=? [ F<=1 x=1 ]", 2 / 3 * GONE),
        ("P=? [ true U[0,1] (x=1) ]", 2 / 3 * GONE),
        ("P=? [ F[1,1] x=0 ]", 1 - GONE),
        ("P=? [ F=2/2 x=0 ]", 1 - GONE),
        ("P=? [ G x!=2 ]", 2 / 3),
        ("P=? [ G<=1 x=0 ]", 1 - GONE),
        ("P=? [ x<2 W false ]", 2 / 3),
        ("P=? [ x=1 R x<2 ]", 2 / 3),
        ('P=? [ F<1 "deadlock" ]', GONE),
        ('P=? [ F<=1 !"init" ]', GONE),
        ("S=? [ x=2 ]", 1 / 3),
        ("R=? [ F x>0 ]", 2),
        ("R{1}=? [ I=1 ]", 6 * (1 - GONE)),
        ("R{2}=? [ I=1 ]", 0),
        ('R{"second"}=? [ C<=1 ]', 6 * GONE),
        ("R{2}=? [ F x>0 ]", 6),
        ("R=? [ F x=1 ]", math.inf),
        ("1 - P=? [ F x=1 ] / max(2, S=? [ x=1 ])", 2 / 3),
        ('"a": P=? [ F x=1 ]\n"b": 3 * "a"', 2),
        ("P>=0.6 [ F x=1 ]", 1),
        ("S>0.5 [ x=2 ]", 0),
        ('filter(state, P=? [ F x=1 ], "init")', 2 / 3),
        ("P=? [ X x=1 ]", 2 / 3),
        ("P=? [ X X x=1 ]", 2 / 3),
        ("P=? [ X x=0 {x=1} ]", 0),
        ("P=? [ F[1,2] x=0 ]", 1 - GONE),
        ("P=? [ x=0 U>=1 x=1 ]", 2 / 3 * (1 - GONE)),
        ("P=? [ x=0 U[1,2] x=1 ]", 2 / 3 * (1 - GONE) * GONE),
        ("P=? [ x=0 U[1,1] x=1 ]", 0),
        ("P=? [ G>=1 x=2 ]", GONE / 3),
        ("P=? [ x=1 W>=1 false ]", 1),
        ("P=? [ (F x=1) ]", 2 / 3),
        ("P=? [ !F x=1 ]", 1 / 3),
        ("P=? [ x=0 => (F<=1 x=1) ]", 2 / 3 * GONE),
        ("P=? [ x=1 & F x=1 ]", 0),
        ("P=? [ G F x=1 ]", 2 / 3),
        ("P=? [ F G x!=1 ]", 1 / 3),
        ("P min=? [ F x=1 ]", 2 / 3),
        ("const double MAX = 1; P=? [ F<=MAX (x=1) ]", 2 / 3 * GONE),
        ("const T = 1; T=? [ F x>=T ]", 1 / 3),
        ("LRA=? [ x=2 ]", 1 / 3),
        ("R{1}max=? [ LRA ]", 0),
        ("R=? [ C ]", 2),
        ("R{2}=? [ C ]", 6),
        ("x + 1", 1),
        ('"init" & !"deadlock"', 1),
        ("P>=1 [ F x>0 ]", 1),
        ("P>=1 [ F<=1000 x>0 ]", 0),
        ("P>0 [ G<=100 x=0 ]", 1),
        ("S>0 [ x=0 ]", 0),
        ("E [ F x=1 ] & !A [ G x<2 ] & A [ X x>0 ]", 1),
        ("S=? [ P>0.5 [ F x=1 ] ]", 2 / 3),
        ("P=? [ F<=1 P<=0 [ F x=1 ] ]", GONE / 3),
        ("P=? [ F R>5 [ F x=1 ] & x>0 ]", 1 / 3),
        ("P=? [ F x=1 {x=2} ]", 0),
        ("P=? [ F x=1 {x<2}{min} ]", 2 / 3),
        ("P>0.5 [ F x=1 {true} ]", 0),
        ("filter(range, P=? [ F x=1 ])", 1),
        ("filter(avg, P=? [ F x=1 ])", 5 / 9),
        ("filter(+, x * P=? [ F x=1 ])", 1),
        ("filter(first, 5 - x, x>0)", 4),
        ("filter(count, P>0 [ F x=1 ])", 2),
        ("filter(forall, x>5, false) & !filter(exists, true, false)", 1),
        ("filter(state, x, filter(argmin, P=? [ F x=1 ]))", 2),
        ("filter(print, P=? [ F x=1 ], x=2)", 2 / 3),
        ('"far": P>0.5 [ F x=1 ]; filter(forall, "far" <=> x<2)', 1),
        ('const double T = 1;\nlabel "won" = x=1;\nP=? [ F<=T\n "won" ]', 2 / 3 * GONE),
    ],
)
def test_properties(text, value):
    assert list(measures(RACE, text).values())[-1] == pytest.approx(value, rel=1e-9)


@pytest.mark.parametrize(
    ("text", "reason"),
    [
        ("P=? [ (F x=1) & (G x<2) ]", "full LTL"),
        ("P=? [ x=0 U (X x=1) ]", "full LTL"),
        ("R=? [ X x=1 ]", "full LTL"),
        ("A [ F x=1 ]", "only over one X, G"),
        ("P=? [ X<=1 x=1 ]", "no time bound"),
        ("P=? [ F[2,1] x=1 ]", "ends before it begins"),
        ("filter(mx, x)", "'max'"),
        ("filter(count, x)", "needs a condition"),
        ("1 + filter(range, x)", "two numbers"),
        ("R{1}/{2}=? [ S ]", "ratio"),
        ("multi(P=? [ F x=1 ], P=? [ F x=2 ])", "multi(...)"),
        ('S=? [ "none" ]', 'no label "none"'),
        ('R{"secnod"}=? [ S ]', "'second'"),
        ("R{3}=? [ S ]", "no such rewards"),
        ("S=? [ y=1 ]", "'y' is not declared"),
        ("P=? [ F<=T x=1 ]", "-p T=VALUE"),
        ("P=? [ F<=later x=1 ]", "-p T=VALUE"),
        ("P=? [ F<=x x=1 ]", "may not read the state"),
        ("P=? [ F<=-1 x=1 ]", "negative"),
        ('"me": "me" + 1', "defined by itself"),
        ("P=? [ F F x=1 ]", "full LTL"),
        ("P=? [ F x=1", "expected"),
    ],
)
def test_what_cannot_be_translated_is_skipped(text, reason):
    model, (warning,) = read(RACE, f"const double T; const later = 2*T;\n{text};\nS=? [ x=1 ]")
    assert warning.startswith("m.props:2:1: skipped")
    assert reason in warning
    assert list(resolve(model).measures) == ["property_2"]


def test_an_action_multiplies_rates_and_needs_every_module_that_knows_it():
    found = chain_of("""stochastic
    module a x : [0..2]; [go] x=0 -> 2 : (x'=1) + 3 : (x'=2); [stop] x=0 -> (x'=2); endmodule
    module b y : bool; [go] !y -> 5 : (y'=true); [go] true -> true; endmodule
    module c [go] true -> 7 : true; [stop] false -> true; endmodule""")
    assert found == {
        ((0, 0), (1, 1)): 70,
        ((0, 0), (2, 1)): 105,
        ((0, 0), (1, 0)): 14,
        ((0, 0), (2, 0)): 21,
    }


def test_renaming_is_simultaneous_and_reaches_into_formulas():
    found = chain_of("""ctmc
    module b = a [x=y, y=x, r=s] endmodule
    module c = b [y=z, s=r] endmodule
    formula free = x=0 & y=0;
    module a x : [0..1]; [] free -> r : (x'=1); endmodule
    rate r = 2; prob s = 0.5;""")
    # The variables are y, z and x.
    assert {to: rate for (at, to), rate in found.items() if at == (0, 0, 0)} == {
        (1, 0, 0): 0.5,
        (0, 1, 0): 2,
        (0, 0, 1): 2,
    }
    assert ((1, 0, 0), (1, 1, 0)) in found
    assert ((0, 0, 1), (0, 1, 1)) not in found


def test_a_renaming_reaches_functions():
    text = """ctmc
    module m x : [0..2]; [] x<2 -> min(x+1,2) : (x'=x+1); [] x>0 -> 2 : (x'=x-1); endmodule
    module n = m [x=y, min=max] endmodule"""
    found = measures(text, '"x": S=? [ x=2 ]; "y": S=? [ y=2 ]')
    assert found == pytest.approx({"x": 1 / 4, "y": 1 / 3})


THREE = """ctmc
module a x : [0..1]; [go] x=0 -> 2 : (x'=1); endmodule
module b y : [0..1]; [go] y=0 -> 3 : (y'=1); endmodule
module c z : [0..1]; [run] z=0 -> 5 : (z'=1); endmodule
"""


@pytest.mark.parametrize(
    ("system", "moves"),
    [
        ("a || b || c", {(1, 1, 0): 6, (0, 0, 1): 5}),
        ("a ||| b ||| c", {(1, 0, 0): 2, (0, 1, 0): 3, (0, 0, 1): 5}),
        ("a ||| b || c {run<-go}", {(1, 0, 0): 2, (0, 1, 1): 15}),
        ("(a ||| b) || c {run<-go}", {(1, 0, 1): 10, (0, 1, 1): 15}),
        ("(a |[go]| b) |[run]| c", {(1, 1, 0): 6}),
        ("a / {go} || b || c", {(1, 0, 0): 2, (0, 1, 0): 3, (0, 0, 1): 5}),
        ('"two" ||| c endsystem system "two" a || b', {(1, 1, 0): 6, (0, 0, 1): 5}),
    ],
)
def test_a_system_says_which_modules_meet(system, moves):
    found = chain_of(f"{THREE} system {system} endsystem")
    assert {to: rate for (at, to), rate in found.items() if at == (0, 0, 0)} == moves


POOL = """ctmc
module pool
  b : int init 30;
  [] b > 0 -> 0.1 * b : (b' = b - 1);
  [] b < 30 -> 0.3 * (30 - b) : (b' = b + 1);
endmodule
rewards "b" true : b; endrewards
"""


@pytest.mark.parametrize(
    ("old", "new", "declared"),
    [
        ("", "", "0..infinite = 30"),
        (" init 30", "", "0..infinite"),
        ("b > 0", "true", "0..infinite = 30"),
        ("b > 0 -> 0.1 * b", "b != 0 -> b / 10", "0..infinite = 30"),
        ("b > 0 -> 0.1 * b", "true -> max(b, 0) / 10", "-infinite..infinite = 30"),
    ],
)
def test_an_unbounded_int(old, new, declared):
    model, _ = read(POOL.replace(old, new), '"mean": R=? [ S ]')
    assert f"var b in {declared}" in tqdsl.dumps(model)
    result = tqdsl.solve(tqdsl.parse(tqdsl.dumps(model)))
    assert (result.states, result.exact) == (31, True)
    assert result.measures["mean"] == pytest.approx(22.5)


def test_an_int_that_goes_negative():
    text = "ctmc module m x : int; [] x>-2 -> (x'=x-1); [] x<1 -> (x'=x+1); endmodule"
    assert measures(text, '"low": S=? [ x<0 ]') == pytest.approx({"low": 1 / 2})


def test_only_what_is_asked_of_the_long_run_brings_its_warnings():
    def warnings(question, **options):
        return tqdsl.solve(read(RACE, question)[0], **options).warnings

    assert not warnings("P=? [ F<=1 x=1 ]; R=? [ C<=2 ]; P=? [ F x=1 ]")
    assert len(warnings("S=? [ x=1 ]")) == len(warnings("P=? [ F x=1 ]", states=True)) == 2


def test_one_initial_state():
    text = "ctmc const k=1; module m x : [0..5]; b : bool; c : bool; endmodule"
    model, _ = read(f"{text} init k+2=x & b & !c endinit")
    assert list(tqdsl.build_chain(model).states) == [(3, 1, 0)]


def test_constants_become_parameters_and_follow_each_other():
    text = QUEUE.replace("K = 3", "K").replace("1.5", "K/2") + "const unused; const bool b;"
    model, _ = read(text, K="2×2", b="true")
    assert resolve(model).parameters == {"K": 4, "lam": 2, "b": 1}
    assert resolve(model.with_parameters({"K": 6})).parameters["lam"] == 3


@pytest.mark.parametrize(
    ("given", "said"),
    [
        ({"K": 2.5}, "whole number"),
        ({"k": 2}, "Did you mean 'K'"),
        ({"lam": "1,5"}, "Write 1.5"),
        ({"b": 2}, "true or false"),
        ({"lam": [1, 2]}, "not a list"),
    ],
)
def test_a_wrong_parameter(given, said):
    with pytest.raises(tqdsl.UsageError, match=said):
        read(QUEUE + "const bool b = true;", **given)


def test_names_that_tq_reserves_are_changed_visibly():
    text = "ctmc const if=1; const if_=2; module not or : [0..if]; [and] or=0 -> if_ : (or'=1);"
    model, warnings = read(
        f"{text} [] or=1 -> (or'=0); endmodule", '"if_": S=? [or=1]', **{"if": 3}
    )
    assert [w.split()[-1] for w in warnings] == ["if__", "or_", "if___"]
    assert tqdsl.solve(tqdsl.parse(tqdsl.dumps(model)), "exact").measures == pytest.approx(
        {"if___": 2 / 3}
    )


@pytest.mark.parametrize("word", [*sorted(keywords()), "deadlock", "throughput", "exit", "sum"])
def test_any_word_of_tq_may_be_a_name(word):
    model, _ = (
        read(
            f"ctmc module m {word} : [0..1]; [{word}] true -> ({word}'=1-{word}); endmodule "
            f"rewards [{word}] {word}=1 : 2; endrewards",
            f'"{word}": R=? [ S ]',
        )
        if word not in ("true", "false")
        else read(QUEUE, f'"{word}": S=? [ true ]')
    )
    again = tqdsl.parse(tqdsl.dumps(model))
    assert list(tqdsl.solve(again, "exact").measures.values()) == pytest.approx([1])


def test_a_module_and_an_action_of_one_name_stay_apart():
    text = RACE.replace("[win]", "[m]").replace("[] true : 12;", "")
    assert measures(text, '"won": R{2}=? [ F x>0 ]') == pytest.approx({"won": 2})


@pytest.mark.parametrize(
    ("old", "new", "line", "said"),
    [
        ("ctmc", "dtmc", 1, "model type dtmc"),
        ("ctmc", "\nMDP", 2, "model type mdp"),
        ("ctmc", "", 2, "no type"),
        ("label", "system queue || queue endsystem label", 9, "twice"),
        ("label", "system Queue endsystem label", 9, "'queue'"),
        ("label", "module two endmodule system two endsystem label", 9, "leaves out"),
        ("n : [0..K];", "n : clock;", 5, "a clock"),
        ("n : [0..K];", "n : [0..K]; invariant n<2 endinvariant", 5, "an invariant"),
        ("label", "init n>0 endinit label", 9, "names one state"),
        ("K = 3", "K", 2, "-p K=VALUE"),
        ("K = 3", "K = 7/2", 2, "is an int"),
        ("K = 3", "K = K+1", 2, "defined by itself"),
        ("K = 3", "K = n", 2, "may not read the state"),
        ("K = 3;", "K = 3", 2, "semicolon"),
        ("1.5", "1,5", 3, "Write 1.5"),
        ("1.5", "-1.5", 6, "negative"),
        ("1.5", "abs(2)", 3, "no function 'abs'"),
        ("1.5", "pow(2)", 3, "two arguments"),
        ("n<K", "n<k", 6, "Letter case"),
        ("n<K", "n==K", 6, "compares with ="),
        ("n<K", "n<K && true", 6, "Write &"),
        ("n<K", "n", 6, "a condition is needed"),
        ("n<K", "0<=n<K", 6, "0<x & x<3"),
        ("n<K", '"full"', 6, "Only a property"),
        ("n<K", "n²<K", 6, "superscript"),
        ("n'=n+1", "n=n+1", 6, "prime"),
        ("n'=n+1", "K'=n+1", 6, "cannot change 'K'"),
        ("(n'=n+1)", "false", 6, "no update"),
        ("endmodule", "", 9, "endmodule"),
        ("label", "module two = queue [K=K] endmodule label", 5, "must rename"),
        ("label", "module two = Queue [n=m] endmodule label", 9, "'queue'"),
        ("label", "module two = two [n=m] endmodule label", 9, "copy of itself"),
        ("label", "module two [] true -> (n'=0); endmodule label", 9, "cannot change 'n'"),
        ("label", "formula f = f+1; const c = f; label", 9, "defined by itself"),
        ("label", "formula f=1; module two = queue [n=m, f=K] endmodule label", 9, "written out"),
    ],
)
def test_a_refusal_names_the_line_and_the_cause(old, new, line, said):
    with pytest.raises(tqdsl.ModelError) as caught:
        read(QUEUE.replace(old, new))
    assert caught.value.findings[0].place.line == line
    assert said in str(caught.value)


def test_the_commands(tmp_path):
    model, props, out = (tmp_path / name for name in ("m.sm", "m.props", "m.tq"))
    model.write_text(QUEUE)
    props.write_text('"full": S=? [ "full" ];\nP=? [ F X "full" ];')
    run = tq("import", model, "--props", props, "-p", "K=1", "-o", out)
    assert (run.code, run.err.count("warning: ")) == (0, 1)
    assert "rule arrive { when n < K; rate lam; do n += 1 }" in out.read_text()
    assert tq("solve", out, "--json").json["measures"] == pytest.approx({"full": 3 / 7})
    with pytest.warns(tqdsl.TqWarning, match="full LTL"):
        assert tqdsl.import_prism(model, props, K=1) == tqdsl.load(out)
    assert len(tqdsl.build_chain(tqdsl.load(model))) == 4
