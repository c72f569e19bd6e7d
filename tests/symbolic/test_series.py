"""Power series of figures, against closed forms from textbooks and the plain chain."""

import json

import pytest
import sympy

import tqdsl
from tests.support import MODELS, tq
from tests.symbolic import models
from tqdsl.symbolic.series import perturbation

lam, mu, mu1, mu2 = sympy.symbols("lam mu mu1 mu2")
rho = lam / mu
QUEUE = models.one_station(1, "infinite")


def series(text, figure, order, about=0, name="lam", **fixed):
    found = tqdsl.formula(tqdsl.parse(text), figure, series={name: about}, order=order, **fixed)
    assert found.getO() == sympy.Order((sympy.Symbol(name) - about) ** (order + 1), (name, about))
    return found.removeO()


def assert_begins(whole, found, order, about=0, variable=lam):
    """The difference has a zero of a higher order there."""
    rest = sympy.cancel(sympy.together(whole - found) / (variable - about) ** (order + 1))
    assert sympy.denom(rest).subs(variable, about) != 0


ERLANG_ARRIVALS = QUEUE.replace("rate lam", "arrivals erlang(2, 1 / lam)")
TEXTBOOK = [
    (QUEUE, "jobs", rho / (1 - rho)),
    (QUEUE, "response_time", 1 / (mu - lam)),
    (QUEUE, "1 / A.waiting", (1 - rho) / rho**2),
    (QUEUE, "variance(response_time)", 1 / (mu - lam) ** 2),
    (models.one_station(2, "infinite"), "jobs", 4 * rho / (4 - rho**2)),
    (models.one_station(1, 3), "A.p_full", (1 - rho) * rho**3 / (1 - rho**4)),
    (models.two_stations("infinite", "infinite"), "jobs", lam / (mu1 - lam) + lam / (mu2 - lam)),
    (
        QUEUE.replace("rate mu", "service erlang(2, 1 / mu)"),
        "A.waiting",
        3 * rho**2 / (4 * (1 - rho)),
    ),
]


@pytest.mark.parametrize(("text", "figure", "whole"), TEXTBOOK)
def test_light_traffic_gives_the_textbooks_series(text, figure, whole):
    assert_begins(whole, series(text, figure, 5), 5)


def test_infinitely_many_servers_are_empty_by_the_exponential():
    text = QUEUE.replace("servers 1; capacity infinite", "servers infinite")
    assert series(text, "A.p_empty", 7, mu=1) == sympy.exp(-lam).series(lam, 0, 8).removeO()


def test_a_slow_source_with_phases():
    """E2/M/1 has lam / (mu (1 - s)) jobs, where s = (2 lam / (2 lam + mu (1 - s)))^2."""
    root = 0
    for _ in range(3):
        root = ((2 * lam / (2 * lam + 1 - root)) ** 2).series(lam, 0, 5).removeO()
    assert_begins(lam / (1 - root), series(ERLANG_ARRIVALS, "jobs", 5, mu=1), 5)


@pytest.mark.parametrize(
    ("text", "figure", "name", "about"),
    [
        (models.two_stations(2, 1), "throughput", "lam", 1),
        (models.two_stations(2, 1), "jobs", "mu2", 0),
        (models.branching("after_service"), "throughput", "s", 0),
        (models.branching("before_service"), "B.jobs", "q", 1),
        (models.CLOSED, "T.response_time", "mu", sympy.Rational(1, 2)),
        (models.GAMBLER, "wealth", "up", 0),
        (models.GAMBLER, "duration", "up", 1),
        (QUEUE, "jobs", "lam", 1),
    ],
)
def test_about_any_value_it_is_the_closed_forms(text, figure, name, about):
    whole = tqdsl.formula(tqdsl.parse(text), figure)
    fixed = {
        symbol.name: sympy.Rational(2, 7) + int(symbol.name != "q") for symbol in whole.free_symbols
    }
    del fixed[name]
    found = series(text, figure, 3, about, name, **{n: str(value) for n, value in fixed.items()})
    assert_begins(whole.subs(fixed), found, 3, about, sympy.Symbol(name))


def test_a_transform_expands_into_its_moments():
    s, found = sympy.Symbol("s"), series(QUEUE, "transform(response_time, s)", 3, name="s")
    assert_begins((mu - lam) / (mu - lam + s), found, 3, variable=s)


def test_a_line_of_millions_of_states():
    """Before the first loss, which takes four jobs at once, the line is a Jackson network."""
    text = """param lam = 1; source In { rate lam }; station M[i in 1..12] { rate i; capacity 4 }
        route In -> M[1..12] -> exit; blocking after_service"""
    assert_begins(sum(lam / (rate - lam) for rate in range(1, 13)), series(text, "jobs", 3), 3)


@pytest.mark.parametrize("order", [1, 2, 4])
def test_a_wrong_coefficient_is_never_printed(order, monkeypatch):
    solve = perturbation._Perturbation._solve

    def spoiled(self, anchor, states):
        weights = solve(self, anchor, states)
        weights[states[1]][order] += self._ring.one / 10
        return weights

    monkeypatch.setattr(perturbation._Perturbation, "_solve", spoiled)
    assert_begins(lam / (1 - lam), series(QUEUE, "jobs", 4, mu=1), 4)


def test_a_deadlock_past_the_order_decides_the_long_run():
    text = """param lam = 1; var x in 0..6
        rule up { when x < 6; rate lam; do x += 1 }
        rule down { when 0 < x < 6; rate 1; do x -= 1 }"""
    assert series(text, "mean(x)", 2) == 6


def test_the_commands_forms():
    command = ["formula", MODELS / "tandem.tq", "throughput", "--series", "lam=0", "--order", "3"]
    assert tq(*command).out == "throughput = lam - lam^3/mu^2 + O(lam^4)\n"
    found = json.loads(tq(*command, "--json").out)
    assert found["coefficients"] == ["0", "1", "0", "-1/mu**2"]
    assert sympy.sympify(found["formula"]) == lam - lam**3 / mu**2
    assert r"- \frac{{\lambda}^{3}}{{\mu}^{2}}" in tq(*command, "--fragment").out
    shifted = tq(*command[:4], "lam=1", "--order", "0", "-p", "mu=1").out
    assert shifted == "throughput = 26/45 + O(h)\n\nwhere h = lam - 1\n"


@pytest.mark.parametrize(
    ("arguments", "code", "words"),
    [
        ("--series lam", 2, "NAME=VALUE"),
        ("--series nu=0", 2, "lam or mu"),
        ("--series lam=x", 2, "a number"),
        ("--order 3", 2, "--series"),
        ("--series lam=0 --order -1", 2, "--order"),
        ("--series lam=0 --order 30 --max-states 9", 3, "lower --order"),
        ("--series lam=5 -p mu=3", 3, "stable only"),
    ],
)
def test_a_refusal_says_why(arguments, code, words, tmp_path):
    (tmp_path / "m.tq").write_text(QUEUE)
    run = tq("formula", tmp_path / "m.tq", "jobs", *arguments.split())
    assert (run.code, run.out) == (code, "")
    assert words in run.err


@pytest.mark.parametrize(
    ("load", "servers", "jobs"),
    [("lam / mu", 1, "r / (1 - r)"), ("1 / mu * lam / 2", 2, "2 * r / (1 - r**2)")],
)
def test_a_series_in_the_load(load, servers, jobs):
    text = f"param r = {load}\n" + models.one_station(servers, "infinite")
    assert_begins(sympy.S(jobs), series(text, "jobs", 5, name="r"), 5, variable=sympy.Symbol("r"))


def test_the_variance_and_the_moments_of_a_count():
    assert_begins(rho / (1 - rho) ** 2, series(QUEUE, "variance(A.jobs)", 4), 4)
    third = tqdsl.formula(tqdsl.parse(QUEUE), "moment(A.jobs, 3)")
    assert sympy.cancel(third - rho * (1 + 4 * rho + rho**2) / (1 - rho) ** 3) == 0


def test_a_short_fragment_is_plain_mathematics_and_a_value_has_its_unit(tmp_path):
    (path := tmp_path / "queue.tq").write_text(f"unit min\n{QUEUE}")
    assert "resizebox" not in tq("formula", path, "jobs", "--fragment").out
    assert "Times are in min" in tq("formula", path, "response_time").out
