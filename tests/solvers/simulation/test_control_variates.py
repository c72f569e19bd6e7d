"""The control variates of the general simulator, against the plain chain."""

import numpy as np
import pytest

import tqdsl
from tqdsl.solvers.simulation.control_variates import ControlVariates

REWORK = """source S {{ saturated }}
station A {{ service erlang(2, 0.9); buffer 0; mttf 100; mttr 20 }}
station B {{ mean 1.6; servers 2; buffer 2; mttf 150; mttr 30; fails {} }}
route S -> A -> B -> {{ B: 0.1, exit: 0.9 }}; blocking {}"""


def throughput_intervals(model, seeds):
    options = {"precision": 1e-6, "max_events": 300_000}
    runs = (tqdsl.solve(model, "simulation", seed=seed, **options) for seed in seeds)
    return np.array([run.intervals["throughput"] for run in runs])


@pytest.mark.parametrize(
    ("fails", "blocking"), [("while_working", "before_service"), ("any_time", "after_service")]
)
def test_intervals_narrow_and_still_hold(fails, blocking, monkeypatch):
    model = tqdsl.parse(REWORK.format(fails, blocking))
    truth = tqdsl.solve(model, "exact").throughput
    low, high = throughput_intervals(model, range(8)).T
    assert ((low <= truth) & (truth <= high)).sum() >= 6
    assert abs((low + high).mean() / 2 - truth) < (high - low).mean() / 3
    monkeypatch.setattr(ControlVariates, "apply", False)
    assert (high - low).mean() < 0.6 * np.diff(throughput_intervals(model, range(2))).mean()
