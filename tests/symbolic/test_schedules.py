"""The equations and the generator of a model with schedules."""

import json

import numpy as np
import pytest
import sympy
from scipy.linalg import expm

import tqdsl
from tqdsl.output.text.equations import equations_json, equations_text
from tqdsl.output.text.generator import generator_json, generator_python
from tqdsl.symbolic.listing import listing

SHIFTS = """param lo = 1; param hi = 3; param mu = 2; param N = 3
source S { rate schedule([lo, hi], [1.5, 0.5]) }
station A { service erlang(2, 1 / mu); servers schedule([1, 2], 1); capacity N }
route S -> A -> exit"""
DOOR = """param lam = 1; param mu = 2
source S { rate schedule([lam, 0], [3, 1]) }; station A { rate mu }; route S -> A -> exit"""


def test_the_generators_and_jumps_give_the_course_over_time():
    model = tqdsl.parse(SHIFTS)
    matrix, states, jump, lengths = tqdsl.symbolic_generator(model)
    rates = np.array(matrix.subs({"lo": 1, "hi": 3, "mu": 2}), dtype=float)
    assert lengths == [1, sympy.Rational(1, 2), sympy.Rational(1, 2)]
    chances = np.eye(len(states))[0]
    for length in lengths * 2:
        chances = chances @ expm(rates * float(length)) @ np.array(jump, dtype=float)
    expected = tqdsl.transient(model, "A.jobs", at=4).figures["A.jobs"][0]
    assert chances @ [state[0] for state in states] == pytest.approx(expected)


def test_the_exports_have_the_jumps():
    model, names = tqdsl.parse(SHIFTS), {}
    exec(generator_python(listing(model, ())), names)
    found, parts = tqdsl.symbolic_generator(model), json.loads(generator_json(listing(model, ())))
    assert (names["Q"], names["J"], names["lengths"]) == (found.matrix, found.jump, found.lengths)
    assert {(i, j): sympy.S(p) for i, j, p in parts["jumps"]} == found.jump.todok()


def test_the_regime_of_a_switch_satisfies_its_equations():
    """It goes on at rate a for a time of 2, and off at rate b for a time of 1."""
    model = tqdsl.parse("""param a = 1; param b = 3; var on in 0..1
        rule up { when on == 0; rate schedule([a, 0], [2, 1]); do on = 1 }
        rule down { when on == 1; rate schedule([0, b], [2, 1]); do on = 0 }""")
    equations = tqdsl.balance_equations(model)
    (a, b), t, exp = sympy.symbols("a b"), equations.time, sympy.exp
    top = (1 - exp(-2 * a)) / (1 - exp(-2 * a - b))
    on = [1 - (1 - top * exp(-b)) * exp(-a * t), top * exp(-b * t)]
    known = {
        equations.p(x, k).func: sympy.Lambda(t, on[k] if x else 1 - on[k])
        for x, k in equations.states
    }
    assert len(equations) == 9
    for equation in equations:
        gap = (equation.lhs - equation.rhs).subs(known).doit()
        assert abs(gap.subs({a: 0.7, b: 1.3, t: 0.4})) < 1e-12


def test_an_endless_chain_gets_ranges():
    equations = tqdsl.balance_equations(tqdsl.parse(DOOR))
    text = equations_text(equations.system)
    assert "p'(i, 0) + (lam + mu)*p(i, 0) = lam*p(i - 1, 0) + mu*p(i + 1, 0)" in text
    assert "p_begin(i, 1) = p_end(i, 0)" in text and text.endswith("= 2")
    assert equations_json(equations.system)["lengths"] == ["3", "1"]
    assert (
        sympy.Eq(equations.p(0, 0).subs(equations.time, 0), sympy.Function("p")(0, 1, 1))
        in equations
    )
    assert r"p_{\text{begin}}" in equations.latex()


def test_a_size_can_stay_a_symbol():
    model = tqdsl.parse(DOOR.replace("rate mu", "rate mu; capacity N") + "\nparam N = 5")
    text = equations_text(tqdsl.balance_equations(model, symbolic=["N"]).system)
    assert "p'(N, 0) + mu*p(N, 0) = lam*p(N - 1, 0)" in text


@pytest.mark.parametrize("call", [tqdsl.formula, tqdsl.export_prism, tqdsl.build_chain])
def test_what_needs_one_chain_names_the_mend(call):
    with pytest.raises(tqdsl.NotApplicableError, match="put its value in place of each schedule"):
        call(tqdsl.parse(SHIFTS))
