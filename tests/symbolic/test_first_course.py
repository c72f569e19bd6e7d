"""Formulas of a first course: Erlang's for any service time, and the signs of a textbook."""

import pytest
import sympy

import tqdsl

SYSTEM = """param lam = 2; param m = 1; param c = 3
source S {{ {} }}; station A {{ service uniform(0, 2 * m); servers c; {} }}; route S -> A -> exit"""


@pytest.mark.parametrize("symbolic", [None, ["c"]])
def test_only_the_mean_counts(symbolic):
    model = tqdsl.parse(SYSTEM.format("rate lam", "buffer 0"))
    found = tqdsl.closed_form(model, "A.p_full", symbolic=symbolic)
    a = sympy.S("lam * m")
    erlang = a**3 / 6 / (1 + a + a**2 / 2 + a**3 / 6)
    assert sympy.cancel(found.expression.subs("c", 3).doit() - erlang) == 0
    assert found.checked


@pytest.mark.parametrize(
    ("arrivals", "places"),
    [
        ("rate lam", "buffer 1"),
        ("arrivals erlang(2, 1 / lam)", "buffer 0"),
        ("rate lam; batch 2", "buffer 0"),
        ("rate lam", "buffer 0; mttf 9; mttr 1"),
    ],
)
def test_elsewhere_the_shape_counts(arrivals, places):
    with pytest.raises(tqdsl.UnanswerableError, match="no closed form"):
        tqdsl.formula(tqdsl.parse(SYSTEM.format(arrivals, places)), "jobs")


def test_a_fixed_rate_leaves_no_minus_in_front():
    text = "param lam = 1; param mu = 2; source S { rate lam }; station A { rate mu }"
    queue = tqdsl.parse(f"{text}; route S -> A -> exit")
    assert str(tqdsl.closed_form(queue, "jobs", lam=1)).startswith("jobs = 1/(mu - 1)")
