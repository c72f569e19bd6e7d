"""A resource whose units come and go."""

import numpy as np
import pytest

import tqdsl
from tests.solvers.piecewise.test_piecewise import average
from tqdsl.model.resolve import resolve
from tqdsl.output.graphs.notes import resource_note
from tqdsl.output.text.model_summary import describe

NIGHTS = """resource Crew { units schedule([1, 0], [2, 1]) }
source Stock { saturated }; station M { rate 1; buffer 0; mttf 2; mttr 0.5; repair uses Crew }
route Stock -> M -> exit
measure used = Crew.utilization"""
SHOP = """resource Op { units schedule([2, 0, 1], 1.5) }
source S { rate 0.6 }; station A { rate 2; servers 2; capacity 3; uses Op }
station B { rate 2; capacity 2; uses Op }; route S -> A -> B -> exit; blocking after_service
measure soon = share(A.wait <= 1)"""


def test_a_repair_that_has_begun_is_finished_in_overtime():
    """The machine is up, awaits its repair, or is being repaired."""
    day = np.array([[-0.5, 0, 0.5], [0, -1e7, 1e7], [2, 0, -2]])
    night = np.array([[-0.5, 0.5, 0], [0, 0, 0], [2, 0, -2]])
    up, waiting, busy = average([(day, 2), (night, 1)])
    result = tqdsl.solve(tqdsl.parse(NIGHTS))
    crew = result.resources["Crew"]
    assert (result.throughput, crew.waiting, crew.busy) == pytest.approx((up, waiting, busy), 1e-5)
    assert (crew.utilization, result.measures["used"]) == pytest.approx([1.5 * busy] * 2, 1e-5)


def test_the_simulator_agrees():
    exact, run = (tqdsl.solve(tqdsl.parse(SHOP), method) for method in ("piecewise", "simulation"))
    for name in ("jobs", "soon", "A.wait", "Op.utilization"):
        assert run.figure(name) == pytest.approx(exact.figure(name), rel=0.02)


def test_units_can_read_the_state():
    """With one unit or none that never goes while a job is there, the queue is M/M/1."""
    model = tqdsl.parse("""resource Op { units min(1, A.jobs) }; source S { rate 1 }
        station A { rate 2; servers 3; capacity 30; uses Op }; route S -> A -> exit""")
    assert tqdsl.solve(model).jobs == pytest.approx(1, rel=1e-6)


def test_a_roster_may_be_the_same_in_every_shift():
    text = "source S { rate 1 }; station A { rate 1; servers schedule([2, 2], 8) }"
    assert tqdsl.solve(tqdsl.parse(text + "; route S -> A -> exit")).jobs == pytest.approx(4 / 3)


def test_check_and_the_diagram_show_the_roster():
    network = resolve(tqdsl.parse(NIGHTS))
    assert (
        "up to 1 unit (units by schedule (1 for 2, 0 for 1))" in describe(network)["Resources"][0]
    )
    assert resource_note(network, network.resources["Crew"]) == "units schedule([1, 0], [2, 1])"


@pytest.mark.parametrize(
    ("units", "message"),
    [("[1, -1]", "can be negative"), ("[1, 0.5]", "no whole number"), ("[0, 0]", "at least 1")],
)
def test_a_bad_roster_has_its_own_message(units, message):
    with pytest.raises(tqdsl.ModelError, match=message):
        tqdsl.solve(tqdsl.parse(NIGHTS.replace("[1, 0]", units)))
