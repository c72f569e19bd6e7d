"""Lines with failures, phases, several servers and either blocking rule."""

import random

import numpy as np
import pytest

import tqdsl
from tests.benchmarks.decomposition_lines import factory_line, line_text
from tests.benchmarks.decomposition_referee import simulated_throughput
from tests.support import MODELS, line
from tqdsl.errors import NotApplicableError
from tqdsl.solvers.decomposition import partition

SERVICES = [
    "rate 1.2",
    "service erlang(2, 0.9)",
    "service hyperexponential([0.2, 0.5, 0.3], [3, 0.4, 0.4])",
    "service coxian([0.5, 4], [0.15])",
]
SOURCES = ["saturated", "rate 0.9", "arrivals erlang(2, 1.2)", "arrivals fit(1.1, 2)"]
RULES = ["after_service", "before_service"]


def both(text, **options):
    model = tqdsl.parse(text)
    return tqdsl.solve(model, "decomposition", **options), tqdsl.solve(model, "exact")


def small_line(seed, length, most_servers=2):
    draw = random.Random(seed)
    rules, stations = [draw.choice(RULES) for _ in range(length - 1)], []
    for rule in (*rules, None):
        servers = draw.randint(1, most_servers)
        settings = f"{draw.choice(SERVICES)}; servers {servers}; buffer {draw.randint(0, 2)}"
        if draw.random() < 0.6:
            # Failures this frequent are not folded into one phase.
            settings += f"; mttf 3; mttr {draw.choice([0.5, 4])}"
            if draw.random() < 0.5 and (servers == 1 or rule != "after_service"):
                settings += "; fails any_time"
        stations.append(settings)
    return line_text(draw.choice(SOURCES), stations, rules)


@pytest.mark.parametrize("seed", range(30))
def test_a_line_that_fits_in_one_cell_equals_the_plain_chain(seed):
    result, exact = both(small_line(seed, 2), cell_size=2)
    assert result.figures() == pytest.approx(exact.figures(), abs=2e-5)
    for name, station in exact.stations.items():
        pmf = result.stations[name].distribution[: len(station.distribution)]
        assert pmf == pytest.approx(station.distribution, abs=2e-5)


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("states", [0, 10**6])
def test_cells_of_one_buffer_and_of_two_are_near_the_plain_chain(seed, states, monkeypatch):
    monkeypatch.setattr(partition, "_LARGE", states)
    monkeypatch.setattr(partition, "_SMALL", 0)
    text = small_line(seed, 4, most_servers=1).replace("buffer 2", "buffer 1")
    result, exact = both(text)
    assert result.details["cells"] > 1
    assert result.throughput == pytest.approx(exact.throughput, rel=0.02 if states else 0.05)


@pytest.mark.parametrize("rule", RULES)
def test_rates_that_read_the_state_and_several_servers(rule):
    stations = [f"rate 0.5 + M{i}.jobs / 5; servers {1 + i % 2}; capacity 3" for i in range(1, 5)]
    source = "rate 2 / (1 + M1.jobs)"
    result, exact = both(line_text(source, stations[:2], rule))
    assert result.figures() == pytest.approx(exact.figures(), abs=1e-9)
    two, exact = both(line_text(source, stations, rule))
    three = tqdsl.solve(
        tqdsl.parse(line_text(source, stations, rule)), "decomposition", cell_size=3
    )
    errors = [abs(result.throughput / exact.throughput - 1) for result in (three, two)]
    assert errors[0] < min(errors[1], 0.005) and errors[1] < 0.03


@pytest.mark.parametrize(
    "settings",
    [
        "service erlang(4, 1); mttf 40; mttr 6",
        "service erlang(3, 1); mttf 40; mttr 6; fails any_time",
        "servers 4; service erlang(4, 4)",
    ],
)
def test_folded_failures_and_pooled_servers_change_little(settings):
    text = line_text("saturated", ["rate 1", f"{settings}; buffer 2", "rate 1; buffer 2"], RULES[0])
    result, exact = both(text)
    assert result.throughput == pytest.approx(exact.throughput, rel=0.015)
    assert result.stations["M2"].down == pytest.approx(exact.stations["M2"].down, rel=0.01)


@pytest.mark.parametrize("seed", [1, 3, 4, 7])
def test_the_figures_agree_with_each_other(seed):
    result = tqdsl.solve(tqdsl.parse(factory_line(seed)[0]), "decomposition")
    for station in result.stations.values():
        assert station.jobs == pytest.approx(station.waiting + station.busy + station.blocked)
        assert station.distribution.sum() == pytest.approx(1)
        assert station.distribution @ np.arange(len(station.distribution)) == pytest.approx(
            station.jobs
        )
        assert min(station.waiting, station.busy, station.blocked, station.down) >= 0


def test_the_unreliable_line_is_within_two_percent():
    model = tqdsl.load(MODELS / "unreliable_line.tq")
    result = tqdsl.solve(model, "decomposition")
    simulated, margin = simulated_throughput(model, 1_000_000)
    assert result.throughput == pytest.approx(simulated, rel=0.02 + margin)
    slowest = result.stations["M[10]"]
    assert slowest.busy == pytest.approx(1.15 * result.throughput, rel=1e-5)
    assert slowest.down == pytest.approx(slowest.busy * 12 / 200, rel=1e-5)
    assert result.measures["work_in_process"] == pytest.approx(result.jobs)


@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize("rates", [(2, 1, 0.5, 1, 2), (0.5, 1, 2, 1, 3), (3, 2, 2, 1, 0.5)])
def test_buffers_of_hundreds_leave_the_rate_of_the_slowest(rule, rates):
    text = line_text("saturated", [f"rate {rate}; capacity 600" for rate in rates], rule)
    result = tqdsl.solve(tqdsl.parse(text), "decomposition")
    assert result.throughput == pytest.approx(0.5, rel=1e-6)
    for i in range(1, len(rates)):
        assert (result.stations[f"M{i + 1}"].jobs > 590) == (i <= rates.index(0.5))


@pytest.mark.parametrize("unit", [1e-200, 1e200])
def test_the_unit_of_time_does_not_matter(unit):
    usual, scaled = (
        tqdsl.solve(tqdsl.parse(line(6, 3, rate, rate)), "decomposition") for rate in (1, unit)
    )
    assert scaled.throughput / unit == pytest.approx(usual.throughput)


def test_buffers_drain_between_two_bottlenecks():
    result = tqdsl.solve(tqdsl.parse(factory_line(24)[0]), "decomposition")
    assert result.details["sweeps"] < 100


def test_the_referee_agrees_with_the_plain_chain():
    stations = [
        "service erlang(2, 1); mttf 20; mttr 3; fails any_time",
        "servers 2; rate 0.6; buffer 0; mttf 10; mttr 2",
        "service fit(0.8, 2); buffer 1",
    ]
    model = tqdsl.parse(line_text("saturated", stations, RULES))
    simulated, margin = simulated_throughput(model, 1_500_000)
    assert margin < 0.01
    assert simulated == pytest.approx(tqdsl.solve(model, "exact").throughput, rel=2 * margin)


@pytest.mark.parametrize(
    ("settings", "length", "warned"),
    [
        ("service fit(1, 0.15); buffer 0", 6, True),
        ("service fit(1, 0.05); buffer 0", 2, True),
        ("rate 1; buffer 5; mttf 100; mttr 10", 8, True),
        ("rate 1; buffer 5; mttf 100; mttr 10", 2, False),
        ("rate 1; buffer 5", 8, False),
    ],
)
def test_failures_and_phases_get_a_warning_unless_one_cell_holds_them(settings, length, warned):
    text = line_text("saturated", [settings] * length, "after_service")
    warnings = tqdsl.solve(tqdsl.parse(text), "decomposition").warnings
    assert any("may be off by 5%" in warning for warning in warnings) == warned


def test_one_station_is_the_finite_queue():
    result = tqdsl.solve(tqdsl.parse(line(1, 3, 1, 2)), "decomposition")
    assert result.stations["M[1]"].distribution == pytest.approx(np.array([8, 4, 2, 1]) / 15)


def test_measures_within_one_cell_have_values_and_others_none():
    measures = (
        "measure pair = prob(M[2].jobs + M[3].jobs >= 4)\n"
        "measure stuck = prob(M[2].blocked > 0 and M[2].waiting > 0)\n"
        "measure admitted = throughput(In)\n"
        "measure far = prob(M[1].jobs == M[4].jobs)\n"
    )
    result, exact = both(line(4, 3, 1, 1.1) + measures)
    for name in ("pair", "stuck", "admitted"):
        assert result.measures[name] == pytest.approx(exact.measures[name], abs=0.005)
    assert result.measures["far"] is None
    assert any("far" in warning for warning in result.warnings)


@pytest.mark.parametrize(
    ("second", "rule", "reason"),
    [
        ("rate 1", "after_service", "unlimited buffer"),
        ("rate 1; capacity 2", "loss", "rule loss"),
        ("rate 0; capacity 2", "after_service", "rate of 0"),
        ("rate 2 - M2.jobs; capacity 2", "after_service", "not positive"),
        ("rate 1 + M1.jobs; capacity 2", "after_service", "reads more than M2.jobs"),
        ("rate 1; capacity 2; patience 3", "after_service", "impatient"),
        ("rate 1; capacity 2; prepare 3", "after_service", "prepares"),
        ("rate 1; capacity 2; discipline ps", "after_service", "discipline ps"),
        (
            "servers 30; service fit(1, 2); mttf 1; mttr 1; buffer 0",
            "after_service",
            "too many servers or phases",
        ),
    ],
)
def test_what_it_cannot_handle_is_refused_by_name(second, rule, reason):
    model = tqdsl.parse(line_text("rate 1", ["rate 2; capacity 2", second], rule))
    with pytest.raises(NotApplicableError, match=reason):
        tqdsl.solve(model, "decomposition")


@pytest.mark.parametrize("first", ["rate 2; servers 2", "rate 1 + M1.jobs / 2"])
def test_exponential_servers_that_repeat_equal_the_plain_chain_in_one_cell(first):
    text = line_text("rate 1.5", [f"{first}; capacity 3", "rate 1; capacity 2"], "repeat")
    result, exact = both(text + "\nmeasure m = mean(M1.busy * M2.jobs + M1.blocked)")
    assert result.figures() == pytest.approx(exact.figures(), abs=1e-9)


@pytest.mark.parametrize(
    ("text", "options", "reason"),
    [
        (line(3, 2, 1, "1; mttf 9; mttr 1", "repeat"), {}, "rule repeat"),
        (line(3, 2, 1, 1, "repeat").replace("rate 1;", "service erlang(2, 1);"), {}, "rule repeat"),
        (line(1, 1, "saturated", 1), {}, "no buffer to cut at"),
        (line(4, 3, 1, 1, "after_service"), {"cell_solver": "method-1"}, "only two-station cells"),
        (line(4, 300, 1, 1), {"cell_size": 3}, "its cells would have"),
    ],
)
def test_options_that_do_not_fit_the_line_are_refused(text, options, reason):
    with pytest.raises(NotApplicableError, match=reason):
        tqdsl.solve(tqdsl.parse(text), "decomposition", **options)
