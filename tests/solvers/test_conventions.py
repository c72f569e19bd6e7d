"""What the manual's fine print promises and no figure of a textbook would show."""

import pytest

import tqdsl
from tests.support import MODELS


def test_a_released_job_competes_for_the_server_that_was_freed():
    # Only if A finishes before B does, is the urgent job served before the second plain one.
    model = tqdsl.parse(
        """
        class Urgent { population 1 at A; priority 1 }
        class Plain { population 2 at B; priority 2 }
        station A { rate 1 }; station B { rate 1; capacity 2; discipline priority }
        station C { rate 1e-9 }; station D { rate 1e-9 }
        route A -> B -> D -> A for Urgent; route B -> C -> B for Plain
        blocking after_service
        measure overtakes = reach_before(D.jobs == 1, C.jobs == 2)
        """
    )
    assert tqdsl.solve(model).measures["overtakes"] == pytest.approx(1 / 2)


def test_a_station_s_response_time_is_the_mean_stay_of_all_that_enter():
    found = tqdsl.solve(tqdsl.load(MODELS / "call_centre.tq"))
    agents = found.stations["Agents"]
    entering = agents.throughput + agents.abandoned
    assert agents.response_time == pytest.approx(agents.jobs / entering)
    assert agents.response_time == pytest.approx(found.response_time)
