"""Rules with `on` and `move`, against closed forms, plain rules and the simulator."""

import pytest

import tqdsl
from tqdsl.errors import ModelError, UnstableError

TWO = """
source S { rate 1.3 }; source T { rate 0.3 }
station A { rate 1; capacity 4 }; station B { rate 1; capacity 3 }
route S -> A -> exit; route T -> B -> exit
"""
BY_HAND = """
var a in 0..4; var b in 0..3
rule s { when a < 4; rate 1.3; do a += 1 }; rule t { when b < 3; rate 0.3; do b += 1 }
rule u { when a > 0; rate 1; do a -= 1 }
measure first = mean(a); measure second = mean(b)
"""
B_SERVES = "rule v { when b > 0; rate 1; do b -= 1 }\n"
LINE = """
source S { rate 1.5 }
station A { service erlang(2, 0.5); servers 2; capacity 4; patience 2 }
station B { rate 1; capacity 1 }
route S -> A -> B -> exit
"""
CLASSES = """
class X { priority 1 }; class Y { priority 2 }
source S for X { rate 0.6 }; source T for Y { rate 0.7 }
station A { rate 1; capacity 4; discipline %s }; station B { rate 1; capacity 2 }
route S -> A -> exit for X; route T -> A -> exit for Y; route B -> exit
"""


def solve(text, *method, **options):
    return tqdsl.solve(tqdsl.parse(text), *method, **options)


def test_a_token_bucket_is_a_birth_and_death_chain():
    result = tqdsl.solve(tqdsl.load("models/token_bucket.tq"))
    assert result.exact
    assert result.measures["refused"] == pytest.approx(1 / sum((10 / 9) ** n for n in range(11)))


def test_jockeying_has_its_reference_figure():
    result = tqdsl.solve(tqdsl.load("models/checkouts.tq"))
    assert result.stations["A"].jobs == pytest.approx(2.30403141, rel=1e-8)
    entering = 1.3 * (1 - result.stations["A"].p_full)
    assert result.stations["A"].response_time == pytest.approx(2.30403141 / entering)
    assert result.measures["switches"] == pytest.approx(entering - result.stations["A"].throughput)


@pytest.mark.parametrize("blocking", ["after_service", "before_service", "repeat", "loss"])
def test_each_event_fires_at_the_rate_of_its_figure(blocking):
    figures = {
        "enter A": "throughput(S)",
        "enter B": "throughput(B)",
        "finish A": "throughput(A)",
        "lost A": "A.lost",
        "lost B": "B.lost",
        "abandon A": "A.abandoned",
    }
    for event, figure in figures.items():
        # The events raise the variable and a rule lowers it, so the two rates are equal.
        measures = solve(
            f"""{LINE} blocking {blocking}
            var n in 0..infinite
            rule up {{ on {event}; do n += 1 }}; rule down {{ when n > 0; rate 9; do n -= 1 }}
            measure raised = throughput(up); measure lowered = throughput(down)
            measure expected = {figure}
            """
        ).measures
        assert list(measures.values()) == pytest.approx([measures["expected"]] * 3), event


def test_rules_of_one_step_fire_in_turn():
    result = solve(
        LINE
        + """blocking after_service
        var inside in 0..5
        rule a { on enter A; do inside += 1 }; rule b { on abandon A; do inside -= 1 }
        rule c { on finish A; do inside -= 1 }; rule d { on enter B; do inside += 1 }
        rule e { on finish B; do inside -= 1 }
        measure off = prob(inside != A.jobs - A.blocked + B.jobs)
        """
    )
    assert result.measures["off"] == 0


def test_each_job_of_a_batch_finds_the_variables_updated():
    result = solve(
        """
        var tokens in 0..2 = 2
        source S { rate 1; batch 3 }; station A { rate 5; capacity 30 }; sink Refused
        route S -> { A: tokens > 0, Refused: tokens == 0 }; route A -> exit
        rule refill { when tokens < 2; rate 1; do tokens += 1 }
        rule spend { on enter A; do tokens -= 1 }
        measure refused = throughput(Refused)
        """
    )
    # There are 0, 1 and 2 tokens with the probabilities 1/2, 1/4 and 1/4.
    assert result.measures["refused"] == pytest.approx(3 - 3 / 4)


@pytest.mark.parametrize("timing", ["rate 2", "weight 1", "after erlang(2, 0.5)"])
def test_a_move_is_the_rule_that_one_would_write_by_hand(timing):
    moved = solve(TWO + f"rule j {{ when A.waiting > B.jobs; {timing}; move A -> B }}")
    rule = f"rule j {{ when a - 1 > b and b < 3; {timing}; do a -= 1, b += 1 }}"
    plain = solve(BY_HAND + B_SERVES + rule)
    assert [s.jobs for s in moved.stations.values()] == pytest.approx([*plain.measures.values()])
    assert moved.states == plain.states
    first = moved.stations["A"]
    assert first.response_time == pytest.approx(first.jobs / (1.3 - first.lost))


def test_an_event_can_move_a_job():
    moved = solve(TWO + "rule steal { on finish B; when B.jobs == 1; move A -> B }")
    steals = "rule v { when b > 0; rate 1; do a -= b == 1 and a > 1, b -= b > 1 or a < 2 }"
    plain = solve(BY_HAND + steals)
    assert [s.jobs for s in moved.stations.values()] == pytest.approx([*plain.measures.values()])


@pytest.mark.parametrize("end", ["exit", "Gone"])
def test_a_move_out_of_the_system_at_a_rate_for_each_job_is_patience(end):
    queue = "source S { rate 2 }; station A { rate 1; %s }; route S -> A -> exit\n"
    rule = f"rule leave {{ rate A.waiting / 2; move A -> {end} }}" + "; sink Gone" * (end == "Gone")
    moved, patient = solve(queue % "servers 1" + rule), solve(queue % "patience 2")
    assert moved.exact
    assert moved.jobs == pytest.approx(patient.jobs)
    assert moved.response_time == pytest.approx(patient.response_time)
    assert moved.throughput == pytest.approx(2 if end == "exit" else patient.throughput)


def test_an_instant_move_to_a_sink_is_a_capacity():
    result = solve(
        """source S { rate 1 }; station A { rate 2 }; sink Shed; route S -> A -> exit
        rule shed { when A.jobs > 2; weight 1; move A -> Shed }; measure rate = throughput(Shed)"""
    )
    assert result.measures["rate"] == pytest.approx(1 / 7)


@pytest.mark.parametrize("discipline", ["fcfs", "priority"])
def test_the_simulator_and_the_tagged_job_agree_on_moves(discipline):
    text = CLASSES % discipline + (
        "rule j { rate 1; move A -> B }; rule seen { on enter B; when B.jobs > 0 }\n"
        "measure soon = share(A.wait[Y] <= 1); measure stay = A.response_time[X]\n"
        "measure brief = share(response_time <= 2); measure second = throughput(seen)"
    )
    exact, simulated = solve(text), solve(text, "simulation")
    assert exact.exact
    assert simulated.measures == pytest.approx(exact.measures, rel=0.03)


def test_an_orbit_beside_a_station_is_solved_by_levels():
    text = """
        var orbit in 0..infinite
        source S { rate %s }; station Line { rate 1; buffer 0 }; route S -> Line -> exit
        rule join { on lost Line; do orbit += 1 }
        rule leave { when orbit > 0; rate 1; do orbit -= 1 }
        measure gone = throughput(leave)
    """
    result = solve(text % 1)
    assert (result.method, result.exact) == ("qbd", True)
    assert result.measures["gone"] == pytest.approx(1 / 2)
    with pytest.raises(UnstableError, match="the variable orbit is unstable"):
        solve(text % 2)


def test_a_counter_without_bound_has_its_timed_measures():
    result = solve(
        """var n in 0..infinite
        source S { rate 2 }; station A { rate 1; capacity 1 }; route S -> A -> exit
        rule count { on finish A; do n += 1 }; measure fifth = time_to(n >= 5)"""
    )
    assert result.exact
    assert result.measures["fifth"] == pytest.approx(5 * (1 / 2 + 1))


def test_the_builder_and_the_writer_know_both_clauses():
    built = tqdsl.Builder().rule("r", on="finish B", when="B.jobs == 1", move="A -> B")
    (rule,) = built._statements
    model = tqdsl.parse(TWO + "rule r { move A -> B; when B.jobs == 1; on finish B }")
    assert rule == model.statements[-1] == tqdsl.parse(tqdsl.dumps(model)).statements[-1]


@pytest.mark.parametrize(
    ("rule", "message"),
    [
        ("on arrive A", "(?s)no event 'arrive'.*Write enter"),
        ("on enter A; rate 1", "no timing of its own"),
        ("on enter S", "'S' is a source, but a station"),
        ("move A -> B", "has no rate"),
        ("rate 1; move A -> A", "to where it is"),
        ("rate 1; move A -> C", "no station or sink 'C'"),
    ],
)
def test_a_bad_rule_has_its_own_message(rule, message):
    with pytest.raises(ModelError, match=message):
        solve(TWO + f"rule r {{ {rule} }}")


def test_each_job_of_a_group_triggers_its_own_move():
    """Every signal removes a job, and 60 jobs outlast the signals of one unit of time."""
    model = tqdsl.parse("""source S { rate 1; batch 3 }; station Signal { rate 9; servers infinite }
    station A { rate 1e-9; start 60 }; route S -> Signal -> exit; route A -> exit
    rule cancel { on enter Signal; move A -> exit }""")
    assert tqdsl.transient(model, ["A.jobs"], at=[1]).figures["A.jobs"] == pytest.approx([57])
