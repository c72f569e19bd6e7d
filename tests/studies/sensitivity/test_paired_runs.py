import pytest

import tqdsl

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
