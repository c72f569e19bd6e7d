import pytest

import tqdsl


def solved(station, classes="", feed="rate 1"):
    text = f"{classes}source S {{ {feed} }}\nstation A {{ {station} }}\nroute S -> A -> exit\n"
    return tqdsl.solve(tqdsl.parse(text + "measure admitted = throughput(S)"), "exact")


def test_a_job_that_waits_for_the_preparation_does_not_give_up():
    # Empty and unprepared, empty and prepared, preparing and serving: 1/5, 1/5, 1/5 and 2/5.
    found = solved("rate 1; capacity 1; prepare mean 1; patience 1")
    assert found.measures["admitted"] == pytest.approx(0.4)
    assert found.throughput == pytest.approx(0.4)


@pytest.mark.parametrize("discipline", ["fcfs", "priority"])
@pytest.mark.parametrize("servers", [1, 2])
def test_jobs_give_up_in_proportion_to_those_that_count_as_waiting(discipline, servers):
    ranks = ("{ priority 1 }", "{ priority 2 }") if discipline == "priority" else ("", "")
    found = solved(
        f"rate 1; servers {servers}; buffer 2; discipline {discipline}; prepare mean 2; patience 4",
        "class T {}\nclass U {}\n".format(*ranks),
        "rate 1 for T; rate 0.5 for U",
    )
    giving_up = found.measures["admitted"] - found.throughput
    assert giving_up == pytest.approx(found.stations["A"].waiting / 4)


def test_servers_start_unprepared():
    text = "source S { saturated }; station A { rate 1; prepare mean 1 }; route S -> A -> exit"
    assert tqdsl.transient(tqdsl.parse(text), "throughput", at=0).figures["throughput"] == (0,)
