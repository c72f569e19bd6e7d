"""Resources, against closed forms and hand-written rules; their deadlocks and their mistakes."""

import json
import math

import pytest

import tqdsl
from tests.support import tq

MACHINES = """param n = 3; param crew = 1; resource Crew { units crew }
source Stock[i in 1..n] { saturated }
station M[i in 1..n] { rate 1; buffer 0; mttf 50; mttr 10; repair uses Crew }
route Stock[i] -> M[i] -> exit for i in 1..n"""
LINE = """resource Op; source Stock { saturated }
station A { mean 2; buffer 0; uses Op }; station B { mean 3; buffer 0; uses Op }
route Stock -> A -> B -> exit\n"""
# Each service can wait for a repair by the very unit that the other one holds.
CROSSED = """resource X; resource Y; source S { saturated }; source T { saturated }
station A { rate 1; uses X; mttf 2; mttr 1; repair uses Y }
station B { rate 1; uses Y; mttf 2; mttr 1; repair uses X }
route S -> A -> exit; route T -> B -> exit; measure frozen = time_to(deadlock)"""


def solve(text, method="auto", **options):
    return tqdsl.solve(tqdsl.parse(text), method, **options)


def one_station(source, station, units=1):
    blocks = f"resource R {{ units {units} }}; source S {{ {source} }}; station A {{ {station} }}"
    return f"{blocks}; route S -> A -> exit\n"


@pytest.mark.parametrize(("n", "crew"), [(3, 1), (4, 2), (5, 1), (2, 3)])
def test_a_repair_crew_is_the_machine_repair_model(n, crew):
    weights = [1.0]
    for down in range(n):
        weights.append(weights[-1] * (n - down) * 0.2 / min(down + 1, crew))

    def mean(value):
        return sum(value(down) * weight for down, weight in enumerate(weights)) / sum(weights)

    result = tqdsl.solve(tqdsl.parse(MACHINES).with_parameters({"n": n, "crew": crew}))
    assert result.exact and result.throughput == pytest.approx(mean(lambda down: n - down))
    assert result.figure("Crew.utilization") == pytest.approx(mean(lambda k: min(k, crew)) / crew)
    assert result.figure("Crew.waiting") == pytest.approx(mean(lambda k: max(k - crew, 0)))
    assert result.figure("M[1].down") == pytest.approx(mean(lambda down: down) / n)


def test_the_chain_has_one_state_for_each_order_of_the_failed_machines():
    assert solve(MACHINES, "exact").states == sum(math.perm(3, down) for down in range(4))


@pytest.mark.parametrize("rule", ["after_service", "before_service", "repeat", "loss"])
def test_one_operator_never_rests_under_any_blocking_rule(rule):
    result = solve(f"{LINE}blocking {rule}")
    assert result.throughput == pytest.approx(1 / 5) and not result.warnings
    assert result.resources["Op"].utilization == pytest.approx(1)


@pytest.mark.parametrize("servers", ["5", "infinite"])
@pytest.mark.parametrize("more", ["", "; patience 2", "; batch 2", "; service erlang(2, 1)"])
def test_a_station_alone_with_its_resource_has_a_server_for_each_unit(servers, more):
    if servers == "infinite" and "batch" in more:
        return
    settings = "capacity 6" + more + "; rate 1" * ("service" not in more)
    asked = "measure soon = share(A.wait <= 0.5)"
    shared = solve(one_station("rate 1.5", f"{settings}; servers {servers}; uses R", 2) + asked)
    plain = solve(
        f"source S {{ rate 1.5 }}; station A {{ {settings}; servers 2 }}; route S -> A -> exit\n"
        + asked
    )
    for name in ("jobs", "throughput", "A.wait", "A.busy", "soon"):
        assert shared.figure(name) == pytest.approx(plain.figure(name))
    assert shared.figure("R.busy") == pytest.approx(plain.figure("A.busy"))


def test_two_stations_of_one_resource_are_one_queue_in_order_of_arrival():
    text = """resource R; source S { rate 0.3 }; source T { rate 0.2 }
    station A { rate 1; servers infinite; uses R }; station B { rate 2; servers infinite; uses R }
    limit Room { capacity 4; stations A, B }; route S -> A -> exit; route T -> B -> exit"""
    one = """class X; class Y; source S { rate 0.3 for X; rate 0.2 for Y }
    station Q { rate 1 for X; rate 2 for Y; capacity 4 }; route S -> Q -> exit"""
    shared, queue = solve(text), solve(one)
    assert shared.states == queue.states
    assert shared.figure("B.wait") == pytest.approx(queue.figure("Q.wait[Y]"))


def test_an_operator_who_repairs_needs_no_second_unit():
    result = solve(one_station("saturated", "rate 1; mttf 4; mttr 1; uses R; repair uses R"))
    assert result.throughput == pytest.approx(0.8) and not result.warnings


def test_a_circle_of_resources_is_a_deadlock():
    result = solve(CROSSED)
    assert "A -> resource Y -> B -> resource X -> A each wait" in " ".join(result.warnings)
    # Both work until one fails. The other then fails too, or hands its unit to that repair.
    by_hand = """var k in 0..3; rule fail { when k == 0; rate 1; do k = 1 }
    rule too { when k == 1; rate 0.5; do k = 3 }; rule hand { when k == 1; rate 1; do k = 2 }
    rule mend { when k == 2; rate 1; do k = 0 }; measure frozen = time_to(k == 3)"""
    assert result.measures["frozen"] == pytest.approx(solve(by_hand).measures["frozen"])
    simulated = solve(CROSSED, "simulation", max_events=50_000)
    assert "resource X" in " ".join(simulated.warnings)


def test_a_paused_service_that_holds_the_unit_is_a_deadlock():
    result = solve(f"{LINE}blocking before_service; source T {{ rate 1 }}; route T -> B")
    assert "A -> B -> resource Op -> A" in " ".join(result.warnings)


def test_an_overloaded_resource_is_named_with_its_load():
    text = LINE.replace("saturated", "rate 0.3").replace("buffer 0; ", "")
    with pytest.raises(tqdsl.UnstableError, match=r"resource Op has a load of 1\.5.*2 units"):
        solve(text)


def test_the_figures_are_in_the_table_the_json_and_the_check(tmp_path):
    path = tmp_path / "crew.tq"
    path.write_text(MACHINES)
    assert "Crew      0.470339  0.177966     0.470339" in tq("solve", str(path)).out
    found = json.loads(tq("solve", str(path), "--json").out)["resources"]["Crew"]
    assert list(found) == ["busy", "waiting", "utilization"]
    assert "Crew: 1 unit, first asked first served, for the repair" in tq("check", str(path)).out


def test_the_builder_and_the_text_agree():
    built = tqdsl.Builder().resource("R", units=2).source("S", rate=1).route("S", "A", "exit")
    uses = {"uses": "R", "repair_uses": "R", "setup_uses": "R"}
    model = built.station("A", rate=2, mttf=9, mttr=1, setup=1, start=3, **uses).build()
    settings = "rate 2; mttf 9; mttr 1; setup 1; start 3; uses R; repair uses R; setup uses R"
    assert (
        model == tqdsl.parse(one_station("rate 1", settings, 2)) == tqdsl.parse(tqdsl.dumps(model))
    )


def test_the_new_keywords_can_still_be_names():
    text = """param units = 1; param uses = 2; param setup = 3; param start = 4; param repair = 1
    source resource { rate units }
    station random { rate uses; mttf start; mttr repair; buffer setup }
    route resource -> random -> exit"""
    assert solve(text).exact


@pytest.mark.parametrize(
    ("settings", "more", "message"),
    [
        ("", "", "nothing uses the resource R"),
        ("uses Q", "", "no resource 'Q'"),
        ("repair uses R", "", "has 'repair uses', but no repair"),
        ("setup uses R", "", "has 'setup uses', but no setup"),
        ("uses R; uses R", "", "'uses' twice"),
        ("uses R", "measure m = R.jobs", "a resource has no figure 'jobs'"),
        ("uses R", "resource A", "names both"),
        ("uses P", "resource P { units 0 }", "at least 1"),
    ],
)
def test_a_mistake_has_its_own_message(settings, more, message):
    with pytest.raises(tqdsl.ModelError, match=message):
        solve(one_station("rate 1", f"rate 2; {settings}") + more)
