"""A simulation's intervals stand in every table that shows its figures."""

import pytest

import tqdsl

QUEUE = """
unit min
param lam = 0.5
source S { rate lam }; station A { rate 1 }; route S -> A -> exit
"""
QUICK = {"method": "simulation", "precision": 0.05}
P90 = "percentile(response_time, 90)"


def half_width(ends):
    return (ends[1] - ends[0]) / 2


def test_a_sweep_has_the_margins_of_what_it_shows(tmp_path):
    model, saved = tqdsl.parse(QUEUE), tmp_path / "rows.csv"
    asked = {"show": ["A.wait", P90], "unit": "s", "workers": 1, "output": saved, **QUICK}
    swept = tqdsl.sweep(model, {"lam": [0.5]}, **asked)
    alone = tqdsl.solve(tqdsl.parse(f"{QUEUE}measure w = A.wait; measure p = {P90}"), **QUICK)
    assert swept.rows[0]["A.wait +-"] == pytest.approx(60 * half_width(alone.intervals["w"]))
    assert swept.rows[0][f"{P90} +-"] == pytest.approx(60 * half_width(alone.intervals["p"]))
    assert "A.wait +- (s)" in str(swept)
    again = tqdsl.sweep(model, {"lam": [0.5]}, **asked)
    assert (again.resumed, again.rows) == (1, swept.rows)


def test_exact_tables_have_no_margins():
    model = tqdsl.parse(QUEUE)
    assert "+-" not in str(tqdsl.solve(model))
    assert not any("+-" in name for name in tqdsl.sweep(model, {"lam": [0.5]}).columns)


def test_a_simulated_optimum_of_a_percentile_has_its_interval():
    best = tqdsl.optimize(tqdsl.parse(QUEUE), {"lam": [0.2, 0.5]}, minimize=P90, **QUICK)
    low, high = best.interval
    assert low < best.objective < high
