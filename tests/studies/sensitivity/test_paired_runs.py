import pytest

import tqdsl
from tqdsl.solvers import router

QUEUE = """param lam = 0.5; param d = 1
source S {{ rate lam }}; station A {{ {} }}; route S -> A -> exit"""


def test_simulated_slopes_hold_the_true_ones():
    model = tqdsl.parse(QUEUE.format("service deterministic(d)"))
    found = tqdsl.sensitivity(model, "jobs", method="simulation", precision=0.01)
    assert not found.exact and "approximate" in found.warnings[0] and "+-" in str(found)
    # M/D/1 has ρ + ρ² / (2 - 2ρ) jobs, whose slope in ρ is 2.5 at ρ = 1/2.
    for name, slope in {"lam": 2.5, "d": 1.25}.items():
        effect = found.parameters[name]
        assert effect.derivative == pytest.approx(slope, abs=2 * effect.error)
        assert 0 < effect.error < 0.2 * slope


def test_auto_simulates_where_nothing_else_applies():
    model = tqdsl.parse(QUEUE.format("rate 1; patience deterministic(d)"))
    found = tqdsl.sensitivity(model, "abandoned", precision=0.02, budget=2)
    assert found.method == "differences of simulation"
    assert found.parameters["lam"].derivative > 0 > found.parameters["d"].derivative


def test_the_runs_keep_to_the_budget(monkeypatch):
    events, solve = [], router.solve

    def counted(problem, method):
        result = solve(problem, method)
        events.append(result.details["events"])
        return result

    monkeypatch.setattr(router, "solve", counted)
    # At a load of 0.8, each run would need many millions of events for this precision.
    model = tqdsl.parse(QUEUE.format("service deterministic(1.6 * d)"))
    found = tqdsl.sensitivity(model, "jobs", method="simulation", budget=2, precision=1e-4)
    assert sum(events) < 2 * 5e6
    assert any("--budget ended the runs" in warning for warning in found.warnings)
    with pytest.raises(tqdsl.LimitError, match="2 parameters would take about"):
        tqdsl.sensitivity(model, "jobs", method="simulation", budget=0.1)
