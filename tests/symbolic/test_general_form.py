import json
import random
import shutil
import subprocess
from fractions import Fraction

import pytest
import sympy
from sympy import Rational, symbols

import tqdsl
from tests.support import tq
from tests.symbolic.textbook import (
    E2M1,
    HUNT,
    MM1,
    MM1N,
    MMC,
    RHO,
    line,
    priorities,
    queue,
    two_queues,
)
from tqdsl.symbolic import budget
from tqdsl.symbolic.algebra import hypergeometric

lam, mu, rho, N = symbols("lam mu rho N")
ME31N = queue("service erlang(3, 1 / mu); capacity N", RHO + "; param N = 4")


def run(tmp_path, text, *arguments):
    (tmp_path / "m.tq").write_text(text)
    return tq("formula", tmp_path / "m.tq", *arguments)


def at(expression, **values):
    return complex(
        expression.subs({symbols(n): Rational(v) for n, v in values.items()}).doit()
    ).real


def test_the_text_is_as_short_as_a_textbooks(tmp_path):
    assert run(tmp_path, MM1, "jobs").out.startswith("jobs = lam/(mu - lam)\n  if lam < mu\n")
    assert run(tmp_path, MM1N, "Q.p_full", "--symbolic", "N").out.splitlines()[:3] == [
        "Q.p_full = rho^N*(1 - rho)/(1 - rho^(N + 1))",
        "",
        "If rho = 1: Q.p_full = 1/(N + 1)",
    ]


def test_sympy_reads_the_json(tmp_path):
    found = run(tmp_path, MM1N, "jobs", "--symbolic", "N", "-p", "lam=2", "--json").json
    (case,) = found["cases"]
    assert (sympy.sympify(case["when"]), sympy.sympify(case["formula"])) == (
        sympy.Eq(rho, 1),
        N / 2,
    )
    assert found["value"] == 2
    assert sympy.sympify(run(tmp_path, MM1, "jobs", "--json").json["condition"]) == (lam < mu)
    found = run(tmp_path, MMC, "Q.p_empty", "--symbolic", "c", "--json").json
    assert at(sympy.sympify(found["formula"]), a=1, c=2) == pytest.approx(1 / 3)


def test_a_root_of_higher_degree_is_stated_and_evaluates():
    model = tqdsl.parse(queue("rate mu", source="arrivals erlang(4, 1 / lam)"))
    found = tqdsl.closed_form(model, "response_time")
    ((z, _, polynomial, place),) = found.definitions
    assert found.short == 1 / (mu * (1 - z))
    assert "inside" in place
    # The root of G/M/1 solves z = A(mu - mu z), where A is the transform of an arrival's gap.
    known = z * (4 * lam + mu - mu * z) ** 4 - (4 * lam) ** 4
    assert sympy.cancel(known / ((z - 1) * polynomial)).is_number
    assert at(found.expression, lam=1, mu=2) == pytest.approx(tqdsl.solve(model).response_time)


def test_the_recurrence_gives_the_formula_of_each_size():
    model = tqdsl.parse(ME31N)
    found = tqdsl.closed_form(model, "Q.p_full", symbolic=["N"])
    _, weights, *parts = found.recurrence
    top, bottom = (list(part) for part in parts)
    for terms in (top, bottom):
        while len(terms) < 8:
            terms.append(
                sympy.expand(sum(c * x for c, x in zip(weights, terms[::-1], strict=False)))
            )
    for size in (1, 2, 7):
        finite = tqdsl.closed_form(model, "Q.p_full", N=size).expression
        assert sympy.cancel(top[size] / bottom[size] - finite) == 0
        assert sympy.cancel(found.expression.subs(N, size) - finite) == 0


def random_levels(seed, top):
    draw = random.Random(seed)
    rules = [
        f"rule r{k} {{ when m == {draw.randrange(2)} and {guard}; rate {draw.choice(rates)}; "
        f"do x += {step}, m = {draw.randrange(2)} }}"
        for k, (guard, rates, step) in enumerate(
            [("x < N", "a1", 1), (f"x > {draw.randrange(3)}", "b2", -1), ("x > 0", "b3", -1)]
        )
    ]
    rules += ["rule flip { rate 2; do m = 1 - m }", "rule out { when x > 0; rate b; do x -= 1 }"]
    text = f"param a = 1; param b = 2; param N = 4; var x in 0..{top}; var m in 0..1\n"
    return text + "\n".join(rules).replace("x < N", "true" if top == "infinite" else "x < N")


@pytest.mark.parametrize("seed", (3, 4))
def test_random_levels_equal_the_plain_chain(seed):
    figure, values = "mean(x * m) + prob(x == 1)", {"a": Fraction(3, 5), "b": Fraction(7, 3)}
    finite = tqdsl.parse(random_levels(seed, "N") + f"\nmeasure f = {figure}")

    def plain(size):
        return tqdsl.solve(finite.with_parameters(values | {"N": size}), "exact").measures["f"]

    in_size = tqdsl.formula(finite, figure, symbolic=["N"], b=values["b"])
    assert at(in_size, N=9, **values) == pytest.approx(plain(9), rel=1e-9)
    endless = tqdsl.formula(tqdsl.parse(random_levels(seed, "infinite")), figure)
    assert at(endless, **values) == pytest.approx(plain(80), rel=1e-9)


@pytest.mark.parametrize("middle", ["", "servers 2", "servers infinite"])
@pytest.mark.parametrize("figure", ["throughput", "C.jobs", "A.p_empty"])
def test_a_closed_network_in_its_population_equals_the_plain_chain(middle, figure):
    model = tqdsl.parse(f"""
        param N = 6; param x = 2; class T {{ population N at A }}
        station A {{ rate x }}; station B {{ rate 1; {middle} }}; station C {{ rate 3 }}
        route A -> {{ B: 0.25, C: 0.75 }} -> A
    """)
    found = tqdsl.formula(model, figure, symbolic=["N"])
    assert at(found, N=6, x=2) == pytest.approx(tqdsl.solve(model, "exact").figure(figure))


def test_a_closed_network_of_two_classes_needs_only_its_means():
    text = """
        param a = 1; param z = 3; class T { population 2 at A }; class U { population 3 at A }
        station A { SERVICE; servers infinite }
        station B { mean a for T; mean 2 for U; discipline ps }
        route A -> B -> A
    """
    general, plain = (text.replace("SERVICE", s) for s in ("service deterministic(z)", "mean z"))
    found, expected = (tqdsl.formula(tqdsl.parse(t), "B.jobs[U]") for t in (general, plain))
    assert sympy.cancel(found - expected) == 0


@pytest.mark.parametrize("figure", ["transform(response_time, s)", "variance(Q.wait)"])
def test_a_tagged_job_and_the_counts_give_one_law(figure):
    model = tqdsl.parse(queue("rate mu; servers 2; capacity N", "param N = 4"))
    tagged, counted = (tqdsl.formula(model, figure, symbolic=names) for names in ([], ["N"]))
    assert sympy.cancel(tagged - counted.subs(N, 4)) == 0


def test_the_wait_of_impatient_jobs_is_that_of_those_served():
    model = tqdsl.parse(queue("rate mu; capacity 2; patience 1 / g", "param g = 1"))
    # A job that finds the server busy gets it, if at all, after a time of rate mu + g.
    g = symbols("g")
    waits = lam / mu * mu / (mu + g)
    assert sympy.cancel(tqdsl.formula(model, "Q.wait") - waits / (1 + waits) / (mu + g)) == 0


def test_names_and_order_change_nothing():
    text = line("rate lam", 0)
    other = "\n".join(reversed(text.replace("M1", "Zed").replace("M2", "Aa").splitlines()))
    first, second = (tqdsl.closed_form(tqdsl.parse(t), "jobs") for t in (text, other))
    assert sympy.cancel(first.expression - second.expression) == 0
    assert first.condition == second.condition


def test_only_an_abbreviation_takes_the_place_of_parameters():
    assert tqdsl.closed_form(tqdsl.parse(MM1N), "Q.p_full", N=1).expression == rho / (1 + rho)
    model = tqdsl.parse(MM1.replace("param lam = 1", "param rho = 0.5; param lam = rho * mu"))
    assert tqdsl.formula(model, "response_time") == 1 / (mu * (1 - rho))


def test_programs_get_a_finite_chain_in_its_rates_and_people_in_rho(tmp_path):
    assert tqdsl.formula(tqdsl.parse(MM1N), "Q.p_full", N=1) == lam / (lam + mu)
    found = json.loads(run(tmp_path, MM1N, "Q.p_full", "-p", "N=1", "--json").out)
    assert (found["formula"], found["symbols"]) == ("lam/(lam + mu)", ["lam", "mu"])
    assert (found["short"], found["fixed"]["rho"]) == ("rho/(rho + 1)", "1/2")
    assert "rho/(rho + 1)" in run(tmp_path, MM1N, "Q.p_full", "-p", "N=1").out
    assert r"\rho" in run(tmp_path, MM1N, "Q.p_full", "-p", "N=1", "--fragment").out


def test_a_long_chain_that_its_arrivals_end_is_finite():
    text = queue("rate mu", RHO, "rate if Q.jobs < 600 then lam else 0")
    found = tqdsl.formula(tqdsl.parse(text), "Q.p_empty")
    assert found.xreplace({lam: Rational(1), mu: Rational(1)}) == Rational(1, 601)


def test_a_large_closed_network_is_one_rational_function_too(tmp_path):
    text = f"""param lam = 1; param mu = 2; {RHO}; class J {{ population 35 at A }}
        station A {{ rate lam }}; station B {{ rate mu }}; station C {{ rate mu }}
        route A -> B -> C -> A"""
    # Only convolution can do without the 37 * 36 / 2 states.
    found = json.loads(run(tmp_path, text, "--json", "--max-states", "100").out)
    assert (found["states"], found["symbols"]) == (666, ["lam", "mu"])
    constants = [sum((k + 1) * Rational(2, 3) ** k for k in range(n + 1)) for n in (34, 35)]
    assert sympy.sympify(found["formula"]).subs({lam: 2, mu: 3}) == 2 * constants[0] / constants[1]


def test_a_generating_function_says_where_its_series_converges():
    def found(station, figure):
        return tqdsl.closed_form(tqdsl.parse(queue(station, "param t = 0.5")), figure)

    t, plain = symbols("t"), found("rate mu", "mean(t^Q.jobs)")
    assert sympy.cancel(plain.expression - (mu - lam) / (mu - lam * t)) == 0
    assert [bool(plain.condition.subs({lam: 1, mu: 3, t: x})) for x in (2, 4)] == [True, False]
    assert found("rate mu", "mean(3^Q.jobs)").value is None
    assert found("rate mu; servers infinite", "mean(3^Q.jobs)").condition == sympy.true
    phased = found("service erlang(2, 1 / mu)", "mean(t^Q.jobs)")
    assert phased.value and not phased.condition.subs({lam: 1, mu: 3, t: 9})
    with pytest.raises(tqdsl.UnanswerableError, match="may be infinite"):
        found("service erlang(2, 1 / mu)", "mean(9^Q.jobs)")
    # A transform comes from such a series too, but holds wherever the queue is stable.
    numbers = tqdsl.parse(queue("rate 2; startup 1", source="rate 1"))
    assert tqdsl.formula(numbers, "transform(response_time, 5)") == Rational(1, 36)


def test_a_list_names_all_its_sizes():
    model = tqdsl.parse(queue("rate mu; capacity K[1]", "param K = [3]"))
    found = tqdsl.closed_form(model, "Q.p_empty", symbolic=["K"])
    size = symbols(found.symbols["K[1]"])
    assert found.expression.subs({lam: 1, mu: 2, size: 5}) == Rational(32, 63)


def test_the_highest_rate_is_checked_where_the_means_cannot_be():
    found = tqdsl.closed_form(
        tqdsl.parse(queue("service deterministic(1 / mu); servers 2")), "max_arrival_rate"
    )
    assert (found.expression, found.checked) == (2 * mu, 2)


def test_values_that_are_unstable_get_the_formula_and_a_warning(tmp_path):
    found = run(tmp_path, MM1.replace("lam = 1", "lam = 3"), "jobs")
    assert found.out == "jobs = lam/(mu - lam)\n  if lam < mu\n"
    assert "do not meet the condition" in found.err


def test_a_wrong_formula_is_not_shown(monkeypatch):
    total = hypergeometric.Term.total
    monkeypatch.setattr(
        hypergeometric.Term,
        "total",
        lambda own, weight, first, last: total(own, weight, first + 1, last),
    )
    with pytest.raises(tqdsl.ConvergenceError, match="failed its check"):
        tqdsl.formula(tqdsl.parse(MM1), "jobs")


def test_a_child_process_gives_the_same_formula(monkeypatch):
    model = tqdsl.parse(ME31N)
    here = tqdsl.closed_form(model, "Q.p_empty", symbolic=["N"])
    monkeypatch.setattr(budget, "_SMALL_WORK", 0)
    there = tqdsl.closed_form(model, "Q.p_empty", symbolic=["N"])
    assert sympy.cancel(there.short - here.short) == 0
    assert there.value == here.value


@pytest.mark.parametrize(
    ("text", "arguments", "code", "words"),
    [
        (queue("service deterministic(1); servers 2"), ["jobs"], 3, "Q has several servers"),
        (queue("rate 1", source="rate 2"), ["jobs"], 3, "grows for ever"),
        (queue("rate mu * (1 + Q.jobs mod 2)"), ["jobs"], 3, "does not settle"),
        (queue("service erlang(2, 1); patience 1"), ["jobs"], 3, "no birth-death chain"),
        (queue("rate mu; discipline ps"), ["transform(response_time, s)"], 3, "later arrivals"),
        (two_queues("{ A: p, exit: 1 - p }"), ["variance(response_time)"], 3, "come back to A"),
        (queue("service erlang(N, 1)", "param N = 2"), ["jobs", "--symbolic", "N"], 3, "phases"),
        (line("saturated", 1), ["max_arrival_rate"], 3, "one Poisson source"),
        (MM1N, ["max_arrival_rate"], 3, "infinite"),
        (MM1N, ["jobs", "--symbolic", "M"], 2, "there is no 'M'"),
        (MM1N, ["jobs", "--symbolic", "N", "-p", "N=3"], 2, "both fixed"),
        (MM1, ["transform(jobs, s)"], 2, "a job's time is needed"),
        (MM1, ["jobs", "--max-terms", "1"], 3, "--max-terms"),
    ],
)
def test_a_refusal_says_which_part_has_no_closed_form(text, arguments, code, words, tmp_path):
    found = run(tmp_path, text, *arguments)
    assert (found.code, found.out) == (code, "")
    assert words in " ".join(found.err.split())


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="pdflatex is not installed")
@pytest.mark.parametrize(("text", "sizes"), [(E2M1, []), (MMC, ["c"]), (ME31N, ["N"])])
def test_the_latex_compiles(text, sizes, tmp_path):
    flags = [word for name in sizes for word in ("--symbolic", name)]
    run(
        tmp_path,
        text,
        "Q.p_empty + jobs" if text == E2M1 else "Q.p_empty",
        *flags,
        "-o",
        tmp_path / "f.tex",
    )
    command = ["pdflatex", "-halt-on-error", "-interaction=nonstopmode", "f.tex"]
    assert subprocess.run(command, cwd=tmp_path, capture_output=True, check=False).returncode == 0


def test_a_fragment_and_a_notebook_show_the_condition(tmp_path):
    fragment = run(tmp_path, MM1, "jobs", "--fragment").out
    notebook = tqdsl.closed_form(tqdsl.parse(MM1), "jobs")._repr_latex_()
    assert "documentclass" not in fragment
    assert all(r"\text{if }{\lambda} < {\mu}" in text for text in (fragment, notebook))


@pytest.mark.parametrize(
    ("text", "rate"),
    [(line("rate lam", 0), 6 / 7), (two_queues("{ A: p, exit: 1 - p }"), 1.6), (MMC, 6)],
)
def test_the_highest_arrival_rate_is_a_figure_of_a_solve(text, rate):
    result = tqdsl.solve(tqdsl.parse(text + "measure spare = max_arrival_rate - lam"))
    assert result.figure("max_arrival_rate") == pytest.approx(rate)
    assert result.to_dict()["max_arrival_rate"] == pytest.approx(rate)
    assert result.measures["spare"] == pytest.approx(rate - result.throughput)


def test_the_highest_arrival_rate_has_sensitivities():
    found = tqdsl.sensitivity(tqdsl.parse(line("rate lam", 0)), "max_arrival_rate")
    slope = at(HUNT.diff(symbols("mu1")), mu1=1, mu2=2)
    assert found.parameters["mu1"].derivative == pytest.approx(slope, rel=1e-6)


@pytest.mark.parametrize("discipline", ["priority", "preemptive"])
def test_a_lower_class_has_moments(discipline):
    model = tqdsl.parse(priorities(discipline))
    variance = tqdsl.closed_form(model, "variance(Low.response_time)").value
    assert variance == pytest.approx(tqdsl.sojourn(model, job_class="Low").standard_deviation ** 2)


def test_the_throughput_of_a_network_leaves_its_sinks_out():
    model = tqdsl.parse(two_queues("{ Scrap: p, exit: 1 - p }") + "sink Scrap")
    p = symbols("p")
    assert tqdsl.formula(model, "throughput") == lam * (1 - p)
    assert tqdsl.formula(model, "throughput(Scrap)") == lam * p
