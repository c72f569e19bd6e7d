"""Stations whose figures depend on the mean service time alone."""

import pytest

import tqdsl

LAWS = ["deterministic(1)", "lognormal(mean 1, cv 3)", "uniform(0.5, 1.5)", "fit(1, 0.3)"]


def known(result):
    return {name: value for name, value in result.figures().items() if value is not None}


@pytest.mark.parametrize("time", LAWS)
def test_erlang_b_holds_for_any_service_time(time):
    text = f"""source S {{ rate 14 }}; station A {{ service {time}; servers 20; buffer 0 }}
    route S -> A -> exit; measure loss = lost / 14"""
    result = tqdsl.solve(tqdsl.parse(text))
    assert (result.method, result.exact) == ("mva", True)
    assert result.measures["loss"] == pytest.approx(0.030035483, rel=1e-8)


NETWORKS = {
    "closed": """class J { population 3 at Think }; station Think { TIME; servers infinite }
        station Cpu { TIME; discipline ps }; station Disk { rate 2 }
        route Think -> Cpu -> { Disk: 0.6, Think: 0.4 }; route Disk -> Cpu""",
    "Engset": """class J { population 5 at Lines }; station Lines { TIME; servers 2; buffer 0 }
        station Idle { TIME; servers infinite }; route Idle -> Lines -> Idle; blocking repeat
        measure few = prob(Idle.jobs < 5)""",
    "two classes at a loss station": """class A; class B; source S { rate 2 for A; rate 1 for B }
        station Lines { TIME for A; mean 3 for B; servers 3; buffer 0 }; route S -> Lines -> exit
        measure got = throughput(S, B); measure many = prob(Lines.jobs > 1)""",
    "shared servers with a capacity": """source S { rate 3 }; route S -> { Pool: 0.8, exit: 0.2 }
        station Pool { TIME; servers 2; capacity 5; discipline ps }; route Pool -> exit""",
    "lost after a queue": """source S { rate 0.5 }; station Gate { rate 4; ROOM }
        station Beds { TIME; servers 2; capacity 2 }; blocking loss
        route S -> Gate -> { Beds: 0.7, exit: 0.3 }; route Beds -> exit""",
}


@pytest.mark.parametrize("name", NETWORKS)
def test_a_general_time_gives_the_chain_of_an_erlang_time(name):
    text = NETWORKS[name]
    general = text.replace("TIME", "service uniform(0, 2)").replace("ROOM", "")
    phased = text.replace("TIME", "service erlang(2, 1)").replace("ROOM", "capacity 14")
    found, truth = tqdsl.solve(tqdsl.parse(general)), tqdsl.solve(tqdsl.parse(phased), "exact")
    assert found.method == "mva"
    assert known(found) == pytest.approx(known(truth), rel=1e-9, abs=1e-11)


@pytest.mark.parametrize(
    ("settings", "onward", "words"),
    [
        ("servers 2; buffer 1", "exit", "its jobs wait in order"),
        ("servers 2; buffer 0", "B", "sends B a stream that is not Poisson"),
        ("servers 2; buffer 0", "{ A: 0.5, exit: 0.5 }", "not all its jobs go to the exit"),
    ],
)
def test_what_depends_on_more_than_the_mean_is_refused(settings, onward, words):
    text = f"""source S {{ rate 1 }}; station A {{ service deterministic(1); {settings} }}
    source T {{ rate 1 }}; station B {{ rate 3 }}; route S -> A -> {onward}; route T -> B -> exit"""
    with pytest.raises(tqdsl.NotApplicableError, match=words):
        tqdsl.solve(tqdsl.parse(text), "mva")
