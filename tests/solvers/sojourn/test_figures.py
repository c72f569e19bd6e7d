"""Waits, losses, shares and percentiles as figures of `solve` and of the studies."""

import json
import math
import re
from pathlib import Path

import pytest
from scipy import stats

import tqdsl
from tests.solvers.simulation.networks import random_network
from tests.support import MODELS, line, tq

SYSTEMS = sorted((Path(__file__).parent / "systems").glob("*.tq"))
QUEUE = "source S {{ rate {} }}; station A {{ {} }}; route S -> A -> exit\n"


def solved(text, method="auto", **measures):
    lines = "".join(f"\nmeasure {name} = {value}" for name, value in measures.items())
    return tqdsl.solve(tqdsl.parse(text + lines), method)


def erlang_c(offered, agents):
    blocking = stats.poisson.pmf(agents, offered) / stats.poisson.cdf(agents, offered)
    return blocking / (1 - offered / agents * (1 - blocking))


@pytest.mark.parametrize("path", SYSTEMS, ids=lambda path: path.stem)
def test_real_systems_are_answered_exactly(path):
    """The first line of each file has its figures, which were computed by other means."""
    heading = path.read_text().splitlines()[0]
    expected = {name: float(value) for name, value in re.findall(r"(\w+) = ([\d.]+)", heading)}
    result = tqdsl.solve(tqdsl.load(path))
    assert result.exact and result.measures == pytest.approx(expected, rel=1e-7)


@pytest.mark.parametrize("method", ["auto", "truncation"])
def test_a_stay_is_the_mean_of_all_that_enter(method):
    """Waiting and service both end at the rate 1, so every stay is exponential."""
    result = solved(
        QUEUE.format(2, "mean 1; patience 1"), method, p="percentile(response_time, 50)"
    )
    assert result.stations["A"].response_time == pytest.approx(1)
    assert result.abandoned == pytest.approx(1 + math.exp(-2))
    assert result.measures["p"] == pytest.approx(math.log(2))


@pytest.mark.parametrize("seed", [0, 2, 4, 6, 8])
def test_a_measure_reads_every_figure_that_is_printed(seed):
    text = random_network(seed, ("T", "U"))
    figures = {n: v for n, v in solved(text, "exact").figures().items() if v is not None}
    read = solved(text, "exact", **{f"m{k}": name for k, name in enumerate(figures)})
    assert list(read.measures.values()) == pytest.approx(list(figures.values()))


@pytest.mark.parametrize("method", ["exact", "recursive", "decomposition"])
def test_what_is_offered_is_served_or_lost(method):
    result = tqdsl.solve(tqdsl.load(MODELS / "tandem.tq"), method)
    assert result.lost == result.stations["Cut"].lost == pytest.approx(1 - result.throughput)
    assert result.stations["Pack"].lost == result.abandoned == 0


def test_losses_count_where_the_job_is_turned_away_and_by_class():
    text = """
        class T; class U; source S { rate 1 for T; rate 3 for U }; blocking loss
        station A { rate 1; servers infinite }; station B { rate 2; capacity 1 }
        route S -> A -> B -> exit
    """
    result = solved(text)
    assert result.stations["A"].lost == 0 and result.lost == pytest.approx(4 * 2 / 3)
    assert result.stations["B"].classes["T"].lost == result.classes["T"].lost
    assert result.classes["T"].lost == pytest.approx(2 / 3)
    assert result.stations["B"].response_time == pytest.approx(0.5)


def test_a_limit_turns_jobs_away_too(tmp_path):
    path = tmp_path / "pool.tq"
    path.write_text(QUEUE.format(1, "rate 1") + "limit Pool { capacity 3; stations A }")
    assert tq("solve", path, "--json").json["lost"] == pytest.approx(1 / 4)
    assert re.search(r"^lost +0.25$", tq("solve", path).out, re.MULTILINE)


def test_a_plain_answer_names_no_losses():
    shown = str(solved(QUEUE.format(1, "rate 2")))
    assert " wait " in shown and not {"lost", "abandoned", "blocked"} & set(shown.split())


def test_a_wait_ends_with_the_first_server():
    """Repairs and preemptions come later. The formulas are those of M/G/1 with either."""
    result = solved(QUEUE.format(0.25, "rate 1; mttf 2; mttr 1"))
    mean, square = 1.5, 2 * 1.5**2 + 2 * 0.5
    assert result.stations["A"].wait == pytest.approx(0.25 * square / (2 * (1 - 0.25 * mean)))
    text = """
        class H { priority 1 }; class L { priority 2 }; route S -> A -> exit
        source S { rate 0.1 for H; rate 0.2 for L }; station A { rate 1; discipline preemptive }
    """
    assert solved(text, w="A.wait[L]").measures["w"] == pytest.approx(0.3 / (0.9 * 0.7))


@pytest.mark.parametrize("method", ["mva", "qbd"])
def test_no_job_waits_for_a_shared_server(method):
    result = solved(QUEUE.format(1, "rate 2; discipline ps"), method, none="share(A.wait == 0)")
    assert result.stations["A"].wait == 0 and result.measures["none"] == 1


def test_each_comparison_of_a_share():
    forms = ["T <= 1", "T < 1", "1 >= T", "T > 0", "T == 0", "T < 0", "T >= 0", "0 < T <= 1"]
    shares = {f"m{k}": f"share({form.replace('T', 'A.wait')})" for k, form in enumerate(forms)}
    within = 1 - 0.25 * math.exp(-3)
    expected = [within, within, within, 0.25, 0.75, 0, 1, within - 0.75]
    found = solved(QUEUE.format(1, "rate 4"), **shares).measures
    assert list(found.values()) == pytest.approx(expected)


def test_a_small_tail_keeps_its_digits():
    found = solved(QUEUE.format(0.5, "rate 1"), late="share(response_time > 100)").measures
    assert found["late"] == pytest.approx(math.exp(-50), rel=1e-8, abs=0)


def test_declared_names_win():
    text = QUEUE.format(1, "rate 1; capacity 1") + "param lost = 7; param share = 2"
    result = solved(text, m="lost * share", abandoned="A.lost", n="abandoned", jobs="2 * jobs")
    assert result.measures == pytest.approx({"m": 14, "abandoned": 0.5, "n": 0.5, "jobs": 1})


@pytest.mark.parametrize(
    ("measure", "said"),
    [
        ("percentile(response_time, 100)", "strictly between 0 and 100, but this is 100"),
        ("percentile(response_time, -1)", "strictly between 0 and 100"),
        ("percentile(response_time)", "a job's time and a percentage"),
        ("percentile(A.jobs, 99)", "A.jobs is no time of a job"),
        ("percentile(wait, 99)", "a wait belongs to a station"),
        ("percentile(3, 99)", "a job's time is needed"),
        ("percentile(B.wait[T], 99)", "class T never visits B"),
        ("B.response_time[T]", "class T never visits B"),
        ("T.wait", r"write A.wait\[T\]"),
        ("wait", "is a figure of a station"),
        ("response_time", "each closed class has its own"),
        ("share(A.wait)", "compared with a number"),
        ("share(A.wait <= -1)", "this time is negative"),
        ("share(A.wait <= A.jobs)", "may not read the state"),
        ("mean(A.wait)", "outside mean and prob"),
        ("prob(share(A.wait <= 1) > 0)", "cannot stand where the state is read"),
    ],
)
def test_mistakes(measure, said):
    text = """
        station A { rate 1 }; station B { rate 1 }; route A -> A for T; route B -> B for U
        class T { population 2 at A }; class U { population 2 at B }
    """
    with pytest.raises(tqdsl.ModelError, match=said):
        solved(text, m=measure)


def test_a_time_that_no_job_has_in_the_long_run():
    result = solved(QUEUE.format(0, "rate 1; capacity 2"), p="percentile(A.wait, 50)", j="jobs")
    assert result.measures == {"p": None, "j": 0}
    assert [str(w) for w in result.warnings if "A.wait" in w] == [
        "A.wait has no distribution: no job enters in the long run."
    ]


CENTRE = tqdsl.parse("param n = 55\n" + QUEUE.format(0.2, "mean 240; servers n"))


def level(agents):
    return 1 - erlang_c(48, agents) * math.exp(-(agents - 48) / 240 * 20)


def test_the_fewest_agents_for_a_service_level():
    best = tqdsl.optimize(
        CENTRE, {"n": "45..60"}, minimize="n", subject_to="share(A.wait <= 20) >= 0.8"
    )
    assert best.parameters == {"n": next(n for n in range(49, 61) if level(n) >= 0.8)}


def test_the_least_speed_for_a_percentile():
    model = tqdsl.parse("param mu = 3\n" + QUEUE.format(1, "rate mu"))
    goal = "percentile(response_time, 99) <= 2"
    best = tqdsl.optimize(model, {"mu": "1.5..9.0"}, minimize="mu", subject_to=goal)
    assert best.parameters["mu"] == pytest.approx(1 + math.log(100) / 2, rel=1e-5)


@pytest.mark.parametrize("method", ["auto", "exact"])
def test_a_sweep_shows_a_share(method):
    model = tqdsl.parse("param mu = 1\n" + QUEUE.format(1, "rate mu; capacity 2"))
    rows = tqdsl.sweep(model, {"mu": [1, 2, 3]}, show="share(A.wait > 1)", method=method).rows
    expected = [math.exp(-mu) / (1 + mu) for mu in (1, 2, 3)]
    assert [row["share(A.wait > 1)"] for row in rows] == pytest.approx(expected)


def test_the_report_has_the_losses_and_the_measures(tmp_path):
    path, page = SYSTEMS[0], tmp_path / "report.html"
    tq("report", path, "-o", page)
    assert "give up per unit of time" in page.read_text() and "0.6703" in page.read_text()


def test_the_slopes_of_a_percentile_and_of_the_losses():
    model = tqdsl.parse(
        "param lam = 1; param mu = 3; param t = 1\n" + QUEUE.format("lam", "rate mu")
    )
    found = tqdsl.sensitivity(model, "share(response_time > t)")
    slopes = {name: effect.derivative for name, effect in found.parameters.items()}
    tail = math.exp(-2)
    assert slopes == pytest.approx({"lam": tail, "mu": -tail, "t": -2 * tail}, rel=1e-6)
    model = tqdsl.parse("param lam = 1\n" + QUEUE.format("lam", "rate 1; capacity 1"))
    (effect,) = tqdsl.sensitivity(model, "lost", method="adjoint").parameters.values()
    assert effect.derivative == pytest.approx(3 / 4)


def test_a_named_method_says_why_it_has_no_percentile():
    text = line(30, 5, 1, 1)
    result = solved(text, "decomposition", p="percentile(response_time, 99)", t="throughput")
    assert result.measures == {"p": None, "t": result.throughput}
    (warning,) = (w for w in result.warnings if w.kind is tqdsl.Concern.NOT_GIVEN)
    assert "response_time has no exact law" in warning and "--method simulation" in warning


@pytest.mark.parametrize(
    ("station", "is_exact"),
    [
        ("service deterministic(0.5)", True),
        ("mean 1; servers 2; patience 3", True),
        ("service erlang(2, 0.5); capacity 5", True),
        ("service deterministic(0.5); discipline ps", False),
        ("service uniform(0, 1); startup 1", False),
    ],
)
def test_check_foresees_that_a_percentile_is_simulated(tmp_path, station, is_exact):
    path = tmp_path / "queue.tq"
    path.write_text(QUEUE.format(1, station) + "measure p = percentile(response_time, 90)")
    run = tq("check", path, "--json")
    assert tqdsl.solve(tqdsl.load(path), precision=0.1).exact == is_exact
    assert (json.loads(run.out)["auto"] != "simulation") == is_exact
    assert ("has no exact law" not in run.err) == is_exact


def test_an_inverted_percentile_has_a_derivative_of_several_digits():
    """To speed up arrivals and service alike shortens every time in proportion."""
    text = "param c = 1\n" + QUEUE.format("c", "service lognormal(mean 0.5 / c, cv 2)")
    found = tqdsl.sensitivity(tqdsl.parse(text), "percentile(response_time, 99)")
    effect = found.parameters["c"]
    assert abs(effect.derivative + found.value) <= effect.error < 2e-3 * found.value
