"""Patience, failures, start-ups and rules whose times are made of phases, against closed forms."""

import math

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.linalg import expm

import tqdsl
from tqdsl.compiler.lowering import lower
from tqdsl.compiler.lowering.timers import in_series
from tqdsl.model.expressions.tree import constant
from tqdsl.model.network import UNNAMED
from tqdsl.model.resolve import resolve

# Each with its mean, its second moment and its Laplace transform.
TIMES = {
    "erlang(3, 2)": (2, 16 / 3, lambda s: (1 + 2 * s / 3) ** -3),
    "hyperexponential([0.25, 0.75], [5, 1])": (
        2,
        14,
        lambda s: 0.25 / (1 + 5 * s) + 0.75 / (1 + s),
    ),
    "coxian([1, 2], [0.5])": (2, 8, lambda s: (0.5 + 0.5 / (1 + 2 * s)) / (1 + s)),
}
every_time = pytest.mark.parametrize("time", TIMES)


def queue(settings, arrivals="rate 0.5", more=""):
    return tqdsl.parse(
        f"source S {{ {arrivals} }}; station A {{ {settings} }}; route S -> A -> exit; {more}"
    )


@pytest.mark.parametrize("means", [[5, 1, 2], [1, 1, 3], [2, 2, 2], [1e-3, 1, 1e3]])
def test_a_hyperexponential_time_in_series_has_the_same_law(means):
    shares = [0.2, 0.5, 0.3]
    network = resolve(queue(f"service hyperexponential({shares}, {means})"))
    phases = in_series(network.stations["A"].service[UNNAMED])
    onward, ending = np.array([[float(constant(rate)) for rate in phase] for phase in phases]).T
    generator = np.diag(onward[:-1], 1) - np.diag(onward + ending)
    for t in (0.01, 1, 7):
        survival = sum(p * math.exp(-t / mean) for p, mean in zip(shares, means, strict=True))
        assert expm(generator * t)[0].sum() == pytest.approx(survival, rel=1e-9)


@every_time
def test_a_start_up_gives_welchs_formula(time):
    mean, second, _ = TIMES[time]
    result = tqdsl.solve(queue(f"rate 1; startup {time}"), "qbd")
    extra = (2 * mean + 0.5 * second) / (2 * (1 + 0.5 * mean))
    assert result.response_time == pytest.approx(2 + extra, rel=1e-9)


@every_time
def test_repairs_lengthen_the_service_as_gaver_found(time):
    mean, second, _ = TIMES[time]
    stretch = 1 + mean / 8
    square = 2 * stretch**2 + second / 8
    result = tqdsl.solve(queue(f"rate 1; mttf 8; mttr {time}"), "qbd")
    wait = 0.5 * square / (2 * (1 - 0.5 * stretch))
    assert result.response_time == pytest.approx(wait + stretch, rel=1e-9)


@every_time
def test_a_life_counts_working_time_only(time):
    result = tqdsl.solve(queue(f"rate 1; mttf {time}; mttr 0.4"), "qbd")
    assert result.stations["A"].down == pytest.approx(0.5 * 0.4 / 2, rel=1e-9)


@every_time
@pytest.mark.parametrize(("servers", "life"), [(1, "erlang(2, 6)"), (3, "6")])
def test_servers_that_fail_at_any_time_alternate_whatever_their_jobs_do(time, servers, life):
    settings = f"rate 1; servers {servers}; buffer 1; mttf {life}; mttr {time}; fails any_time"
    result = tqdsl.solve(queue(settings, more="measure none = prob(A.down == 0)"), "exact")
    assert result.measures["none"] == pytest.approx(0.75**servers, rel=1e-9)


def test_patience_gives_the_formula_of_baccelli_and_hebuterne():
    """The offered wait of M/M/1+G has a density proportional to exp(lam * H(x) - mu * x)."""
    lam = 0.3

    def stays(x):
        return (1 + 2 * x) * math.exp(-2 * x)

    def density(x):
        return lam * math.exp(lam * (1 - (1 + x) * math.exp(-2 * x)) - x)

    leaving = quad(lambda x: density(x) * (1 - stays(x)), 0, math.inf)[0]
    share = leaving / (1 + quad(density, 0, math.inf)[0])
    result = tqdsl.solve(queue("rate 1; capacity 8; patience erlang(2, 1)", f"rate {lam}"), "exact")
    assert result.abandoned == pytest.approx(lam * share, rel=1e-7)


@every_time
def test_one_waiting_place_is_left_as_the_transform_says(time):
    # A job that waits gives up with the chance that its patience ends before a service does.
    result = tqdsl.solve(queue(f"rate 1; capacity 2; patience {time}"), "exact")
    enters_the_queue = 0.5 * result.stations["A"].distribution[1]
    assert result.abandoned == pytest.approx(enters_the_queue * TIMES[time][2](1), rel=1e-9)


def test_each_class_has_its_own_patience():
    text = """class Rush; class Calm; source S { rate 1 for Rush; rate 2 for Calm }
    station A { rate 2; capacity 4; patience 0.5 for Rush }; route S -> A -> exit
    measure rush = A.abandoned[Rush] / mean(A.waiting[Rush]); measure calm = A.abandoned[Calm]"""
    assert tqdsl.solve(tqdsl.parse(text)).measures == pytest.approx({"rush": 2, "calm": 0})


@every_time
def test_a_rules_time_is_dropped_when_its_guard_fails(time):
    text = f"""var on in 0..1
    rule up {{ when on == 0; rate 1; do on = 1 }}; rule down {{ when on == 1; rate 0.5; do on = 0 }}
    rule alarm {{ when on == 1; after {time} }}
    measure alarms = throughput(alarm)"""
    # Spells begin at rate 1/3, and each has a geometric number of alarms.
    in_time = TIMES[time][2](0.5)
    found = tqdsl.solve(tqdsl.parse(text)).measures["alarms"]
    assert found == pytest.approx(in_time / (1 - in_time) / 3, rel=1e-9)


def test_a_guard_that_fails_for_no_time_does_not_drop_the_time():
    text = """var gap in 0..1
    rule blink { rate 5; do gap = 1 }; rule back { when gap == 1; weight 1; do gap = 0 }
    rule tick { when gap == 0; after erlang(3, 2) }
    measure ticks = throughput(tick)"""
    assert tqdsl.solve(tqdsl.parse(text)).measures["ticks"] == pytest.approx(0.5)


def test_rules_of_one_name_each_have_their_own_time():
    text = """var x in 0..1; measure on = prob(x == 1)
    rule flip { when x == 0; after erlang(2, 1); do x = 1 }
    rule flip { when x == 1; after erlang(3, 3); do x = 0 }"""
    model = tqdsl.parse(text)
    assert tqdsl.solve(model, "exact").measures["on"] == pytest.approx(0.75)
    assert len(lower(resolve(model), clocks=True).clocks) == 2


GENERAL = {
    "service": queue("service uniform(0, 2); capacity 2"),
    "gaps": queue("rate 1; capacity 2", "arrivals deterministic(2)"),
    "patience": queue("rate 1; capacity 2; patience deterministic(2)"),
    "repair": queue("rate 1; capacity 2; mttf 5; mttr lognormal(mean 1, cv 1)"),
    "startup": queue("rate 1; capacity 2; startup deterministic(2)"),
    "rule": queue("rate 1; capacity 2", more="var x in 0..1; rule r { after uniform(1, 2) }"),
}


@pytest.mark.parametrize("where", GENERAL)
def test_a_general_time_is_a_clock_and_makes_no_chain(where):
    model = GENERAL[where]
    (clock,) = (rules := lower(resolve(model), clocks=True)).clocks
    assert any(rule.clock == clock.name for rule in rules.rules)
    calls = [tqdsl.build_chain, tqdsl.export_prism, tqdsl.balance_equations]
    calls += [lambda m: tqdsl.solve(m, "exact"), lambda m: tqdsl.formula(m, "A.p_full")]
    for call in calls:
        with pytest.raises(tqdsl.UnanswerableError, match=f"{where}.*exponential phases"):
            call(model)


def test_a_long_queue_of_patiences_in_phases_is_refused_from_its_size():
    with pytest.raises(tqdsl.LimitError, match="past the limit"):
        tqdsl.build_chain(queue("rate 1; capacity 60; patience erlang(2, 1)"))
