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


LINE = """param mu = [1, 1.2, 0.9]; param b = [1, 2]; param r = [4, 4, 4]
source In { saturated }
station M[i in 1..3] { rate mu[i]; mttf 40; mttr r[i]; buffer if i > 1 then b[i - 1] else 0 }
route In -> M[1..3] -> exit
blocking after_service"""


def test_a_line_past_the_limit_has_slopes_whose_intervals_hold_the_exact_ones():
    model = tqdsl.parse(LINE)
    exact = tqdsl.sensitivity(model, "60 * throughput - jobs", method="adjoint")
    found = tqdsl.sensitivity(model, "60 * throughput - jobs", max_states=10)
    assert found.method == "differences of line-simulation" and "--changes" in str(found)
    assert list(found.parameters)[:3] == list(exact.parameters)[:3]
    for name, effect in found.parameters.items():
        true = exact.parameters[name].derivative
        assert effect.derivative == pytest.approx(true, abs=2 * effect.error)
        assert 0 < effect.error < 0.1 * abs(true)


@pytest.mark.parametrize("method", ["auto", "line-simulation"])
def test_each_change_is_that_of_the_model_written_so(method):
    model = tqdsl.parse(LINE)
    edits = {
        ("M[3]", "speed"): {"mu[3]": 0.945},
        ("M[2]", "buffer"): {"b[1]": 2},
        ("M[1]", "repair"): {"r[1]": 3.6},
    }
    found = tqdsl.sensitivity(model, changes=True, method=method)
    changes = {(change.station, change.kind): change for change in found.changes}
    assert len(changes) == 9 and found.exact == (method == "auto") and not found.parameters
    for key, edit in edits.items():
        true = tqdsl.solve(model.with_parameters(edit)).throughput - tqdsl.solve(model).throughput
        assert changes[key].effect == pytest.approx(true, abs=2 * changes[key].error + 1e-12)
        assert changes[key].error < 0.1 * true
    effects = [change.effect for change in found.changes]
    assert effects == sorted(effects, reverse=True)
    assert found.to_dict()["changes"][0]["kind"] == found.to_dataframe()["kind"][0] == "buffer"


def test_changes_need_stations_and_give_no_derivatives():
    with pytest.raises(tqdsl.UsageError, match="--speeds"):
        tqdsl.sensitivity(tqdsl.parse(LINE), changes=True, speeds=True)
    rules = tqdsl.parse("var x in 0..1; rule flip { rate 1; do x = 1 - x }")
    with pytest.raises(tqdsl.NotApplicableError, match="has none"):
        tqdsl.sensitivity(rules, "mean(x)", changes=True)


def test_rounding_is_no_effect():
    model = tqdsl.parse("""param t = [1, 1.2, 0.9, 1.2]; source S { saturated }
    station M[i in 1..4] { service deterministic(t[i]); buffer 5 }
    route S -> M[1..4] -> exit; blocking after_service""")
    # Either bottleneck alone sets the pace, so no single change helps.
    assert {change.effect for change in tqdsl.sensitivity(model, changes=True).changes} == {0}


def test_the_step_narrows_where_the_figure_bends():
    # M/M/1 has ρ / (1 - ρ) jobs, whose slope is 400 here. Over ρ ± 2.5% it would be 516.
    model = tqdsl.parse(QUEUE.format("rate 1"), lam=0.95)
    effect = tqdsl.sensitivity(model, "jobs", method="line-simulation", precision=0.004)
    effect = effect.parameters["lam"]
    assert effect.derivative == pytest.approx(400, abs=2 * effect.error) and effect.error < 35


def test_the_runs_outlast_the_filling_of_a_large_buffer():
    model = tqdsl.parse("""source S { saturated }; route S -> A -> B -> exit; blocking after_service
    station A { service erlang(5, 1); buffer 0 }; station B { service erlang(5, 1); buffer 150 }""")
    exact = tqdsl.sensitivity(model, "jobs", changes=True).changes
    call = {"changes": True, "method": "line-simulation", "precision": 0.02}
    found = tqdsl.sensitivity(model, "jobs", **call).changes
    effects = {(change.station, change.kind): change.effect for change in exact}
    for change in found:
        true = effects[change.station, change.kind]
        assert change.effect == pytest.approx(true, abs=2 * change.error + 1e-6)


def test_a_place_at_an_assembly_is_one_for_each_input():
    model = tqdsl.parse("""param b = 1; source S { saturated }; source T { saturated }
    station A { rate 1 }; station B { rate 1 }
    station Fit { rate 1; buffer b; assembles A: 1, B: 1 }
    route S -> A -> Fit -> exit; route T -> B -> Fit; blocking after_service""")
    before, after = (tqdsl.solve(model.with_parameters({"b": b})).throughput for b in (1, 2))
    changes = tqdsl.sensitivity(model, changes=True).changes
    [effect] = (c.effect for c in changes if (c.station, c.kind) == ("Fit", "buffer"))
    assert effect == pytest.approx(after - before) and effect > 0.01
