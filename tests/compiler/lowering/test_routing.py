"""Policies, queues, sinks and class switching, against closed forms and hand-written rules."""

import random
import re

import pytest

import tqdsl
from tqdsl.errors import Concern


def solve(text, method="exact", **options):
    return tqdsl.solve(tqdsl.parse(text), method, **options)


def erlang_b(servers, load):
    blocking = 1.0
    for n in range(1, servers + 1):
        blocking = load * blocking / (n + load * blocking)
    return blocking


@pytest.mark.parametrize(("load", "beds", "spare"), [(8, 8, 4), (2.5, 1, 3)])
def test_overflow_is_erlang_b_twice(load, beds, spare):
    result = solve(
        f"""source S {{ rate {load} }}; station Ward {{ rate 1; servers {beds}; buffer 0 }}
        station Annex {{ rate 1; servers {spare}; buffer 0 }}
        route S -> first(Ward, Annex) -> exit"""
    )
    first, both = erlang_b(beds, load), erlang_b(beds + spare, load)
    assert result.lost == pytest.approx(load * both)
    assert result.stations["Annex"].jobs == pytest.approx(load * (first - both))


# The values are from closed forms, or from chains that were written without this package.
SYSTEMS = {
    "shortest queue": (
        """source S { rate 1.6 }; station A { rate 1 }; station B { rate 1 }
        route S -> shortest(A, B) -> exit; measure x = response_time""",
        2.95573662,
    ),
    "unequal servers": (
        """source S { rate 2 }; queue Lobby; station Fast { rate 2; buffer 0 }
        station Slow { rate 1; buffer 0 }; route S -> Lobby -> first(Fast, Slow) -> exit
        measure x = jobs""",
        81 / 34,
    ),
    "round robin": (
        """source S { rate 1.6 }; station W[i in 1..2] { rate 1 }
        route S -> cycle(W[1..2]) -> exit; measure x = percentile(response_time, 99)""",
        17.702181,
    ),
    "thread pool": (
        """source S { rate 50 }; queue Backlog; station App { mean 0.02; servers 2; discipline ps }
        station Db { mean 0.04; servers 3 }; limit Threads { capacity 8; stations App, Db }
        route S -> Backlog -> App -> Db -> exit; measure x = response_time""",
        0.0851020078,
    ),
    "retrials": (
        """source S { rate 0.7 }; station Line { rate 1; buffer 0 }
        station Orbit { rate 0.5; servers infinite }; route S -> first(Line, Orbit)
        route Orbit -> first(Line, Orbit); route Line -> exit; measure x = Orbit.jobs""",
        4.9,
    ),
    "a queue before two servers is M/M/2": (
        """source S { rate 1 }; queue Q; station W[1..2] { rate 1; buffer 0 }
        route S -> Q -> shortest(W) -> exit; measure x = share(Q.wait > 2)""",
        0.135335283237 / 3,
    ),
}


@pytest.mark.parametrize("name", SYSTEMS)
def test_known_systems_are_answered_exactly(name):
    text, expected = SYSTEMS[name]
    result = solve(text, "auto")
    assert result.exact and result.measures["x"] == pytest.approx(expected, rel=1e-6)


FORK = """source S { rate 1.5 }; station U { rate 3; buffer 0 }
station A { rate 1; capacity 2 }; station B { rate 0.6; capacity 1 }
route S -> U -> POLICY(A, B) -> exit; blocking RULE"""
BY_HAND = """var u in 0..1; var held in 0..2; var a in 0..2; var b in 0..1; var turn in 0..1
rule come { when u == 0; rate 1.5; do u = 1 }
rule done_a { when a > 0; rate 1; do a -= 1 }; rule done_b { when b > 0; rate 0.6; do b -= 1 }
measure flow = throughput(done_a) + throughput(done_b); measure at_b = mean(b)
measure at_u = mean(u)
"""
# The chances that a job picks A and that it picks B, if it picks now.
PICKS = {
    "first": ("(a < 2)", "(a == 2)"),
    "shortest": (
        "(if b == 1 then 1 else (a == 0) / 2)",
        "(if b == 1 then 0 else 1 - (a == 0) / 2)",
    ),
    "cycle": ("(turn == 0)", "(turn == 1)"),
}


def by_hand(policy, rule):
    rules, turns = [], ", turn = 1 - turn" * (policy == "cycle")
    for k, (name, room) in enumerate([("a", "a < 2"), ("b", "b < 1")]):
        chance, works = PICKS[policy][k], "u == 1 and held == 0"
        move = f"u = 0, {name} += 1"
        rules += [f"rule go {{ when {works} and {room}; rate 3 * {chance}; do {move}{turns} }}"]
        refused = {"loss": "u = 0", "repeat": "u = 1", "after_service": f"held = {k + 1}"}.get(rule)
        if refused:
            when = f"{works} and not {room}"
            rules += [f"rule no {{ when {when}; rate 3 * {chance}; do {refused}{turns} }}"]
        waits = f"held == {k + 1}" if policy == "cycle" else "held > 0"
        rules += [f"rule free {{ when {waits} and {room}; weight 1; do {move}, held = 0 }}"]
    return solve(BY_HAND + "\n".join(rules)).measures


@pytest.mark.parametrize("rule", ["after_service", "before_service", "repeat", "loss"])
@pytest.mark.parametrize("policy", PICKS)
def test_each_policy_under_each_blocking_rule(policy, rule):
    result = solve(FORK.replace("POLICY", policy).replace("RULE", rule))
    found = (result.throughput, result.stations["B"].jobs, result.stations["U"].jobs)
    assert found == pytest.approx(tuple(by_hand(policy, rule).values()))


def test_probabilities_that_read_the_state_can_spell_a_policy():
    text = FORK.replace("RULE", "loss")
    spelt = solve(text.replace("POLICY(A, B)", "{ A: A.jobs < 2, B: A.jobs == 2 }"))
    assert spelt.figures() == pytest.approx(solve(text.replace("POLICY", "first")).figures())


@pytest.mark.parametrize("method", ["exact", "recursive", "simulation"])
@pytest.mark.parametrize(
    ("shares", "said"),
    [
        ("A: A.jobs < 2, exit: A.jobs > 2", r"from S add up to 0 in state \(A.jobs=2\)"),
        ("A: 1 - A.jobs / 1.5, exit: A.jobs / 1.5", r"A the negative .* \(A.jobs=2\)"),
    ],
)
def test_invalid_probabilities_name_the_state(shares, said, method):
    text = f"source S {{ rate 1 }}; station A {{ rate 1; capacity 9 }}; route S -> {{ {shares} }}"
    with pytest.raises(tqdsl.ModelError, match=said):
        solve(text + "; route A -> exit", method)


def test_the_compiled_search_stops_at_invalid_probabilities_too():
    text = """source S { rate 1 }; station A { rate 1; capacity 50000 }
    route S -> { A: A.jobs != 40000, exit: 0 }; route A -> exit"""
    with pytest.raises(tqdsl.ModelError, match=r"add up to 0 in state \(A.jobs=40000\)"):
        solve(text)


def test_ciw_balances_the_load_and_changes_classes_alike():
    ciw = pytest.importorskip("ciw")
    result = solve(
        """class Again; source S { rate 1.2 }; station U { rate 4; servers infinite }
        station A { rate 1; rate 3 for Again }; station B { rate 2 }
        route S -> U -> shortest(A, B); route A -> exit; route B -> { A as Again: 0.25, exit: 0.75 }
        route A -> exit for Again""",
        "simulation",
        max_events=500_000,
    )
    times, ways = ciw.dists.Exponential, ciw.routing
    onward = [ways.LoadBalancing([2, 3]), ways.Leave(), ways.Leave()]
    again = [ways.Leave(), ways.Leave(), ways.Direct(2)]
    same = {"New": {"New": 1.0, "Again": 0.0}, "Again": {"New": 0.0, "Again": 1.0}}
    network = ciw.create_network(
        arrival_distributions={"New": [times(1.2), None, None], "Again": [None] * 3},
        service_distributions={"New": [*map(times, (4, 1, 2))], "Again": [*map(times, (4, 3, 2))]},
        number_of_servers=[float("inf"), 1, 1],
        routing={"New": ways.NetworkRouting(onward), "Again": ways.NetworkRouting(again)},
        class_change_matrices=[same, same, same | {"New": {"New": 0.75, "Again": 0.25}}],
    )
    ciw.seed(1)
    (run := ciw.Simulation(network)).simulate_until_max_time(span := 15_000)
    for node, name in enumerate("UAB", 1):
        stays = [r.exit_date - r.arrival_date for r in run.get_all_records() if r.node == node]
        assert sum(stays) / span == pytest.approx(result.stations[name].jobs, rel=0.05)


def test_a_formula_follows_jobs_through_their_classes():
    model = tqdsl.parse(
        """param lam = 1; class Review; source S { rate lam }; station Lab { mean 0.5 }
        station Doctor { mean 0.4; mean 0.1 for Review; discipline ps }
        route S -> Doctor -> Lab -> Doctor as Review -> exit"""
    )
    assert str(tqdsl.closed_form(model, "response_time").expression.simplify()) == "-2/(lam - 2)"
    assert str(tqdsl.closed_form(model, "Review.response_time").expression.simplify()) == (
        "-1/(5*lam - 10)"
    )


def test_probabilities_need_no_value_where_no_job_meets_them():
    result = solve(
        """source S { rate 1 }; station A { rate 1; buffer 0 }; sink Out
        route S -> A -> { exit: 0.25 / A.jobs, Out: 0.75 / A.jobs }"""
    )
    assert result.throughput == pytest.approx(0.125)


def test_a_cycle_may_name_a_station_twice():
    result = solve(
        """source S { rate 3 }; station A { rate 9; servers 9; buffer 0 }
        station B { rate 9; servers 9; buffer 0 }; route S -> cycle(A, A, B) -> exit"""
    )
    assert [s.throughput for s in result.stations.values()] == pytest.approx([2, 1])


@pytest.mark.parametrize("settings", ["patience 2", "discipline priority", "patience erlang(2, 1)"])
def test_a_queue_before_bare_servers_is_their_buffer(settings):
    head = """class H { priority 1 }; class L { priority 2 }
    source S { rate 1 for H; rate 2 for L }; measure w = share(WAIT.wait[L] <= 0.5)
    """
    servers = "station A { mean 0.5 for H; mean 1 for L; servers 2; buffer"
    plain = solve(
        head.replace("WAIT", "A") + f"{servers} 2; {settings} }}; route S -> A -> exit", "auto"
    )
    queued = solve(
        head.replace("WAIT", "Q")
        + f"queue Q {{ capacity 2; {settings} }}; {servers} 0 }}; route S -> Q -> A -> exit",
        "auto",
    )
    assert queued.exact and queued.states == plain.states
    for name in ("throughput", "lost", "abandoned", "H.jobs", "L.response_time", "w"):
        assert queued.figure(name) == pytest.approx(plain.figure(name))
    assert queued.figure("Q.wait[L]") == pytest.approx(plain.figure("A.wait[L]"))


def test_a_job_that_cannot_move_is_passed():
    result = solve(
        """class X; class Y; source S { rate 0.1 for X; rate 0.1 for Y }; queue Q { capacity 7 }
        station A { rate 1; buffer 0 }; station B { rate 2; buffer 0 }
        route S -> Q; route Q -> A -> exit for X; route Q -> B -> exit for Y"""
    )
    times = [jobs.response_time for jobs in result.classes.values()]
    assert times == pytest.approx([1 / 0.9, 1 / 1.9], rel=1e-5)


def test_fixed_probabilities_from_a_queue_are_the_shares_of_its_jobs():
    result = solve(
        """source S { rate 0.2 }; queue Q { capacity 7 }; sink Out
        station A { rate 1; buffer 0 }; station B { rate 2; buffer 0 }
        route S -> Q -> { A: 0.5, B: 0.25, Out: 0.25 } -> exit; measure out = throughput(Out)"""
    )
    assert result.measures["out"] == pytest.approx(0.05, rel=1e-5)
    assert result.jobs == pytest.approx(0.1 / 0.9 + 0.05 / 1.95, rel=1e-5)


def test_the_order_of_two_queues_in_the_text_has_no_effect():
    result = solve(
        """source S { rate 1 }; source T { rate 1 }; queue P { capacity 2 }; queue Q { capacity 2 }
        station A { rate 1; buffer 0 }; route S -> P -> A -> exit; route T -> Q -> A"""
    )
    assert result.stations["P"].jobs == pytest.approx(result.stations["Q"].jobs)


LOOP = """source S { rate 1 }; station A { rate 1; buffer 0 }; station B { rate 1; buffer 0 }
blocking after_service; measure jam = prob(deadlock)
"""


@pytest.mark.parametrize(
    ("rest", "jams"),
    [
        ("queue Q { capacity 1 }; route S -> Q -> A -> B -> { Q: 0.5, exit: 0.5 }", True),
        (
            "queue Q { capacity 1; patience 1 }; route S -> Q -> A -> B -> { Q: 0.5, exit: 0.5 }",
            False,
        ),
        (
            "station C { rate 1; buffer 0 }; route S -> A -> first(B, C) -> { A: 0.5, exit: 0.5 }",
            True,
        ),
        (
            "station C { rate 1; buffer 0 }\nroute S -> A -> first(B, C)\n"
            "route B -> A; route C -> exit",
            False,
        ),
        (
            "station C { rate 1; buffer 0 }\nroute S -> A -> cycle(B, C)\n"
            "route B -> A; route C -> exit",
            True,
        ),
    ],
)
def test_deadlock_through_queues_and_policies(rest, jams):
    result = solve(LOOP + rest)
    assert result.measures["jam"] == pytest.approx(float(jams))
    assert any(w.kind is Concern.DEADLOCK for w in result.warnings) == jams
    assert (result.throughput < 1e-12) == jams


def mixture(seed):
    """A small open model with several forms, in which every loop can be left."""
    rng = random.Random(seed)
    policy, rule = rng.choice(list(PICKS)), rng.choice(["after_service", "repeat", "loss"])
    time = rng.choice(["rate 2", "service erlang(2, 0.5)", "rate 2; mttf 4; mttr 1"])
    return f"""class Again; source S {{ rate 1 }}; sink Scrap; blocking {rule}
    queue Q {{ capacity 2; {rng.choice(["", "patience 3"])} }}; blocking loss on C -> Q
    station A {{ {time}; buffer 0 }}; station B {{ rate 1; buffer 0 }}
    station C {{ rate 3; buffer 0 }}
    route S -> Q -> {policy}(A, B) -> C -> {{ Q as Again: 0.3,
        Scrap: 0.2 * (A.jobs > 0), exit: 0.7 - 0.2 * (A.jobs > 0) }}
    route Q -> B for Again; route C -> exit for Again
    measure scrap = throughput(Scrap); measure quick = share(response_time <= 2)
    measure soon = share(Q.wait[Again] <= 0.5)"""


@pytest.mark.parametrize("seed", range(3))
def test_the_simulator_agrees_with_the_chain(seed):
    exact, simulated = (
        solve(mixture(seed), "auto"),
        solve(mixture(seed), "simulation", max_events=500_000),
    )
    assert exact.exact
    for name in ("throughput", "Q.jobs", "Q.wait", "Again.response_time", "scrap", "quick", "soon"):
        low, high = simulated.intervals[name]
        assert abs(simulated.figure(name) - exact.figure(name)) <= high - low, name


def test_the_prism_export_has_the_flow_out_of_a_queue(tmp_path):
    model = tqdsl.parse(
        """source S { rate 2 }; queue Q { capacity 2; patience 1 }; station A { rate 1; buffer 0 }
        route S -> Q -> A -> { Q: 0.2, exit: 0.8 }; blocking after_service
        measure out = throughput(Q); measure jam = prob(deadlock)"""
    )
    program = tqdsl.export_prism(model)
    (tmp_path / "m.sm").write_text(program)
    (tmp_path / "m.props").write_text("\n".join(re.findall(r'"(?:out|jam)": .*', program)))
    found = tqdsl.solve(tqdsl.import_prism(tmp_path / "m.sm", tmp_path / "m.props")).measures
    assert found == pytest.approx({"out": tqdsl.solve(model).figure("A.throughput"), "jam": 0})
