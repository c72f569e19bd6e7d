"""Every digit that is printed is right, and a figure below its error is shown as such."""

import json
import math
import pickle
import random
from decimal import Decimal
from fractions import Fraction

import pytest

import tqdsl
from tests.interop.prism.samples import suite, with_only
from tests.support import line, tq
from tqdsl.model.expressions.rounding import error_of, estimate
from tqdsl.output.text.tables import number
from tqdsl.solvers.ctmc import exact
from tqdsl.solvers.results.accuracy import labelled

pytestmark = pytest.mark.filterwarnings("ignore::tqdsl.TqWarning")

QUEUE = "param lam = 0.5; source S { rate lam }; station A { rate 1 }; route S -> A -> exit"
TWINS = """
param r = 0.7
class P { population 9 at A }
station A { rate r }; station B { rate r }; station C { rate 1.3 }
route A -> B -> C -> A
measure between = mean(A.jobs) - mean(B.jobs)
measure inside = mean(A.jobs - B.jobs)
measure tiny = 1e-40 * mean(A.jobs + B.jobs + C.jobs)
"""


def ring(population, rates):
    names = "ABCD"[: len(rates)]
    stations = (
        f"station {name} {{ rate {rate}; capacity {population} }}"
        for name, rate in zip(names, rates, strict=True)
    )
    route = f"route {' -> '.join(names)} -> A; blocking after_service"
    return tqdsl.parse("\n".join([f"class P {{ population {population} at A }}", *stations, route]))


def is_right(text, truth):
    """Whether `text` bounds `truth`, or is within a unit and a half of its last digit."""
    if text.startswith("<"):
        return abs(truth) < float(text[1:])
    unit = 10.0 ** Decimal(text).as_tuple().exponent if float(text) else 0
    return abs(float(text) - truth) <= 1.5 * unit


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (1.40477e-50, 2e-53, "1.40e-50"),
        (0.25, 1e-12, "0.25"),
        (0.25, 3e-5, "0.2500"),
        (123456.0, 700, "1.23e+05"),
        (-123.456, 0.7, "-123"),
        (1.3e-21, 4e-16, "<1e-15"),
        (3e-9, 2e-9, "<1e-08"),
    ],
)
def test_a_figure_is_cut_to_its_known_digits(value, error, text):
    assert number(pickle.loads(pickle.dumps(estimate(value, error)))) == text


def test_the_rarest_figures_of_an_iterated_chain():
    result = tqdsl.solve(ring(82, (1, 2, 4, 8)), "exact")
    assert result.details["iterations"]
    # By product form, all jobs are at C with the probability 4^-82 / G(82).
    pairs = [(b, c) for b in range(83) for c in range(83 - b)]
    whole = math.fsum(2.0 ** -(b + 2 * c) * (1 - 8.0 ** (b + c - 83)) * 8 / 7 for b, c in pairs)
    for name, rate in (("B", 2), ("C", 4), ("D", 8)):
        truth = rate**-82 / whole
        assert result.stations[name].p_full == pytest.approx(truth, rel=1e-6, abs=0)
    assert " 1.4032e-50" in str(result)


@pytest.mark.parametrize("refined", [True, False])
@pytest.mark.parametrize("seed", range(8))
def test_an_iteration_prints_no_wrong_digit(seed, refined, monkeypatch):
    if not refined:
        monkeypatch.setattr(exact, "_MOST_STATES_REFINED", 0)
    rng = random.Random(seed)
    rates = [round(10 ** rng.uniform(-0.7, 0.7), 2) for _ in range(4)]
    if seed % 2:
        model, reference = ring(rng.randint(25, 40), rates), {"method": "mva"}
    else:
        model = tqdsl.parse(line(2, 70, rates[0], f"if i == 1 then {rates[1]} else {rates[2]}"))
        reference = {"method": "exact", "solver": "direct"}
    truth = tqdsl.solve(model, **reference).figures()
    tolerance = rng.choice([1e-9, 1e-9, 1e-4])
    found = tqdsl.solve(model, "exact", solver="multilevel", tolerance=tolerance).figures()
    for name, value in found.items():
        if value is not None:
            assert is_right(number(value), truth[name]), (name, number(value), truth[name])
            assert not refined or value == pytest.approx(truth[name], rel=1e3 * tolerance, abs=0)


def test_the_states_of_an_iterated_chain_show_no_wrong_digit():
    model = tqdsl.parse(line(2, 70, 1, "if i == 1 then 3 else 7"))
    found, truth = (
        tqdsl.solve(model, "exact", solver=solver).distribution.items()
        for solver in ("multilevel", "direct")
    )
    assert all(is_right(number(p), q) for (_, p), (_, q) in zip(found, truth, strict=True))


@pytest.mark.parametrize("how", [{"method": "mva"}, {"method": "exact"}, {"method": "recursive"},
                                 {"method": "exact", "solver": "multilevel"}])  # fmt: skip
def test_what_cancels_is_no_number_and_what_is_tiny_still_is(how):
    measures = tqdsl.solve(tqdsl.parse(TWINS), **how).measures
    assert (measures["between"], measures["inside"]) == (0, 0)
    assert number(measures["tiny"]) == "9e-40"


def test_sweeps_and_reports_show_a_bound_and_json_a_number(tmp_path):
    (path := tmp_path / "twins.tq").write_text(TWINS)
    swept = tqdsl.sweep(tqdsl.parse(TWINS), {"r": [0.7, 0.9]}, show=["A.jobs - B.jobs"])
    assert all(number(row["between"]).startswith("<1e-1") for row in swept.rows)
    assert all(row["A.jobs - B.jobs"] == 0 for row in swept.rows)
    tq("report", path, "-o", tmp_path / "twins.html")
    assert "&lt;1e-1" in (tmp_path / "twins.html").read_text()
    between = tqdsl.solve(tqdsl.load(path)).to_dict()["measures"]["between"]
    assert type(between) is float and json.dumps(between) == "0.0"


def test_an_approximation_shows_nothing_below_its_resolution():
    model = tqdsl.parse(line(4, 40, 9, "if i == 4 then 1 else 8", "after_service"))
    result = tqdsl.solve(model, "decomposition")
    assert number(result.stations["M[4]"].p_empty) == "<1e-12"


@pytest.mark.parametrize("startup", [1e6, 1e12, 1e15])
def test_a_very_slow_start_up_keeps_its_digits(startup):
    text = QUEUE.replace("rate 1 }", f"rate 1; startup {startup} }}")
    result = tqdsl.solve(tqdsl.parse(f"{text}; measure far = prob(A.jobs > {startup})"), "qbd")
    # An exponential start-up adds its mean to each job's wait (Welch).
    assert result.exact and result.response_time == pytest.approx(2 + startup, rel=1e-12)
    assert is_right(number(result.measures["far"], 4), math.exp(-2))


def test_a_method_whose_rounding_is_large_is_not_called_exact():
    result = tqdsl.solve(tqdsl.parse(QUEUE, lam=1 - Fraction(1, 10**12)), "qbd")
    assert not result.exact and "rounding" in result.warnings[1]
    assert is_right(number(result.jobs), 1e12 - 1) and len(number(result.jobs)) < 10
    with pytest.raises(tqdsl.UnanswerableError, match="no digit"):
        labelled(tqdsl.Result("any", exact=True, error=0.64), 1e-9)


def poisson_tail(mean, least):
    terms = (k * math.log(mean) - mean - math.lgamma(k + 1) for k in range(least, least + 400))
    return math.fsum(map(math.exp, terms))


@pytest.mark.parametrize("least", [5, 30, 60, 90, 140])
def test_the_tail_at_a_time(least):
    # With infinitely many servers, the jobs at a time have a Poisson distribution.
    model = tqdsl.parse(QUEUE.replace("rate 1 }", "rate 1; servers infinite }"), lam=3)
    figure = f"prob(A.jobs >= {least})"
    (value,) = tqdsl.transient(model, figure, at=2).figures[figure]
    truth = poisson_tail(3 * -math.expm1(-2), least)
    assert is_right(number(value), truth)
    assert truth < 1e-60 or value == pytest.approx(truth, rel=1e-8, abs=0)


def test_a_mean_of_both_signs_at_a_time():
    model = tqdsl.parse("""
        var x in 0..7; var y in 0..7
        rule a { when x < 7; rate 0.3; do x += 1 }; rule b { when y < 7; rate 0.3; do y += 1 }
        measure at = mean_at(x - y, 3.3); measure until = total_until(x - y, x + y == 9)""")
    assert tqdsl.transient(model, "mean(x - y)", at=[1, 3.3]).figures["mean(x - y)"] == (0, 0)
    assert tqdsl.solve(model).measures == {"at": 0, "until": 0}


@pytest.mark.parametrize("time", [10, 100, 250, 400, 3000])
def test_the_tail_of_a_sojourn(time):
    (value,) = tqdsl.sojourn(tqdsl.parse(QUEUE), at=time).tail
    assert is_right(number(value), math.exp(-time / 2))


def test_a_rare_figure_behind_a_cut_shows_no_wrong_digit():
    model = tqdsl.parse("""
        source S { rate 1 }; station A { rate 2 }; station B { rate 3; capacity 45 }
        route S -> A -> B -> exit; blocking loss""")
    value = tqdsl.solve(model, "truncation").stations["B"].p_full
    # By Burke's theorem, B is an M/M/1/45 queue.
    assert error_of(value) and is_right(number(value), (2 / 3) * 3.0**-45 / (1 - 3.0**-46))


def test_the_large_cluster_converges_to_its_published_value():
    model = with_only(suite() / "cluster/cluster.sm", {"N": 128}, ["premium_steady"])
    assert tqdsl.solve(model, "exact").measures["premium_steady"] == pytest.approx(0.99793789)


@pytest.mark.parametrize("measure", ["mean(1 - exp(-1e-12 * x / 7))", "1 - exp(-1.5e-12 / 7)"])
def test_digits_that_cancel_within_an_expression_are_not_printed(measure):
    text = f"var x in 1..2; rule flip {{ rate 1; do x = 3 - x }}; measure m = {measure}"
    assert number(tqdsl.solve(tqdsl.parse(text)).measures["m"]) in ("2.1e-13", "2.14e-13")
