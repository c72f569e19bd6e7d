"""Class switching and sinks by `mva`, against closed forms and the plain chain."""

import random

import pytest

import tqdsl

SECOND_VISIT = """class New; class Review; source S for New { rate 1 }
station Doctor { mean 0.4 for New; mean 0.1 for Review; discipline ps }; station Lab { mean 0.5 }
route S -> Doctor -> Lab -> Doctor as Review -> exit"""


def figures(model, method):
    found = tqdsl.solve(model, method).figures() | {"max_arrival_rate": None}
    return {name: value for name, value in found.items() if value is not None}


def test_a_second_visit_has_the_times_of_bcmp():
    result = tqdsl.solve(tqdsl.parse(SECOND_VISIT))
    assert result.method == "mva"
    assert result.response_time == pytest.approx(2)
    assert result.classes["New"].response_time == pytest.approx(0.4 / 0.5 + 1)
    assert result.classes["Review"].response_time == pytest.approx(0.1 / 0.5)
    assert [c.throughput for c in result.classes.values()] == pytest.approx([0, 1])


def test_a_sink_takes_its_share_of_the_flow():
    model = tqdsl.parse(
        """source S { rate 0.5 }; station A { rate 1 }; station B { rate 1 }; sink Scrap
        route S -> { A: 0.9, Scrap: 0.1 } -> { B: 0.8, Scrap: 0.2 } -> exit
        measure waste = throughput(Scrap)"""
    )
    result = tqdsl.solve(model)
    assert result.method == "mva"
    assert (result.throughput, result.measures["waste"]) == pytest.approx((0.36, 0.14))
    assert result.response_time == pytest.approx((0.45 / 0.55 + 0.36 / 0.64) / 0.5)


@pytest.mark.parametrize("seed", range(6))
def test_closed_chains_agree_with_the_plain_chain(seed):
    rng = random.Random(seed)
    a, b, c, d = (rng.randint(2, 20) / 10 for _ in range(4))
    p = rng.randint(1, 9) / 10
    other = "class U { population 1 at B }; route B -> C -> B for U" * (seed % 2)
    model = tqdsl.parse(
        f"""class T {{ population 2 at A }}; class R {{ {"population 1 at A" * (seed > 3)} }}
        station A {{ mean {a} for T; service erlang(2, {d}); servers infinite }}
        station B {{ mean {b}; mean {c} for R; discipline ps }}
        station C {{ mean {d}; servers {1 + seed % 2} }}
        route A -> B -> {{ C as R: {p}, C: 1 - {p} }} for T; route C -> A for T
        route C -> B -> {{ A as T: 0.5, A: 0.5 }} for R; route A -> C for R
        {other}"""
    )
    assert figures(model, "mva") == pytest.approx(figures(model, "exact"), abs=1e-9)


def test_an_open_chain_of_unnamed_jobs_agrees_with_the_cut_chain():
    model = tqdsl.parse(
        """class Rework; source S { rate 0.1 }; sink Scrap
        station A { mean 0.5; mean 0.2 for Rework; discipline ps }
        route S -> A -> { exit: 0.6, A as Rework: 0.3, Scrap: 0.1 }
        route A -> { exit: 0.5, A: 0.2, Scrap: 0.3 } for Rework
        measure all = throughput(Scrap); measure late = throughput(Scrap, Rework)"""
    )
    assert figures(model, "mva") == pytest.approx(figures(model, "truncation"), abs=1e-8)


def test_a_first_come_station_with_means_by_class_is_refused():
    with pytest.raises(tqdsl.NotApplicableError, match="depends on the class"):
        tqdsl.solve(tqdsl.parse(SECOND_VISIT.replace("; discipline ps", "")), "mva")


@pytest.mark.parametrize(
    ("route", "said"),
    [
        ("S -> A -> B -> A as R -> exit", "station A has a load of 3"),
        ("S -> A -> { B: 0.1, Out: 0.9 } -> exit", "station A has a load of 1.5"),
        ("S -> shortest(B, C) -> { A: 0.1, exit: 0.9 }; route A -> exit", "load of 1.25 together"),
        ("S -> first(A, B) -> C -> exit", "station C has a load of 3"),
        ("S -> cycle(A, B, C) -> exit", "station C has a load of 1,"),
    ],
)
def test_overload_is_found_through_switches_sinks_and_pools(route, said):
    rates = {"A": 1, "B": 0.7, "C": 0.5}
    text = [f"station {name} {{ rate {rate} }}" for name, rate in rates.items()]
    text = [line for line in text if "C" in route or "C" not in line]
    text += ["class R"] * (" R " in route) + ["sink Out"] * ("Out" in route)
    text += ["source S { rate 1.5 }", "route " + route]
    with pytest.raises(tqdsl.UnstableError, match=said):
        tqdsl.solve(tqdsl.parse("\n".join(text)))
