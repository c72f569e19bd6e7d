"""The spellings of policies, queues, sinks and switches, and their mistakes."""

import re

import pytest

import tqdsl

HEAD = "source S { rate 1 }; station A { rate 4; capacity 2 }; station B { rate 4; capacity 2 }\n"
LOSSY = HEAD + "blocking loss\n"


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("route S -> jsq(A, B) -> exit", "Write shortest"),
        ("route S -> frist(A, B) -> exit", "'first'"),
        ("route S -> first(A, B, A) -> exit", "names A twice"),
        ("route S -> shortest(A, B, exit) -> exit", "no jobs for shortest"),
        ("route first(A, B) -> exit; route S -> A", "does not lead from one place"),
        ("route S -> A -> B -> exit; sink Out", "no route leads to the sink Out"),
        ("route S -> A -> Out -> B -> exit; sink Out", "no route leads on from the sink Out"),
        ("route S -> A -> B -> Out; sink Out { rate 1 }", "a sink has no 'rate'"),
        ("route S -> A -> B -> Out; sink Out; measure m = mean(Out.jobs)", "throughput(Out)"),
        ("route S -> A -> B -> exit; sink A", "names both"),
        ("route S -> A -> B -> exit as T; class T", "cannot change class"),
        ("route S as T -> A -> B -> exit; class T", "none leads here"),
        ("route S -> A -> B as T -> exit", "no class 'T'"),
        ("class T; route S -> A -> B as T", "jobs become T on A -> B, but B leads nowhere for T"),
        ("class T { population 1 at B }; route S -> A -> B as T -> B", "with the closed class T"),
        ("queue Q { rate 1 }; route S -> Q -> A -> B -> exit", "a queue has no 'rate'"),
        ("queue Q { discipline ps }; route S -> Q -> A -> B -> exit", "Q has none"),
        ("queue Q { capacity 0 }; route S -> Q -> A -> B -> exit", "at least 1"),
        ("queue Q; route S -> Q -> first(A, Q); route A -> B -> exit", "takes no time"),
        ("queue Q; route S -> Q -> A -> B -> exit; blocking loss on Q -> A", "Q is a queue"),
        ("queue Q; route S -> Q -> A -> B -> exit; measure m = Q.utilization", "no servers"),
        (
            "class T; route S -> A -> B as T -> exit; measure m = percentile(T.response_time, 9)",
            "has only a mean",
        ),
        (
            "station U { rate 1 }; route S -> U -> first(A, B) -> exit\n"
            "blocking repeat on U -> A; blocking loss on U -> B",
            "have the rules repeat and loss",
        ),
    ],
)
def test_each_mistake_has_its_message(text, said):
    with pytest.raises(tqdsl.ModelError, match=re.escape(said)):
        tqdsl.parse(LOSSY + text)


def test_first_needs_a_rule_only_if_all_its_stations_can_be_full():
    route = "station U { rate 1 }; route S -> U -> first(A, B{}) -> exit"
    tqdsl.parse(HEAD + route.replace("{}", ", exit"))
    with pytest.raises(tqdsl.ModelError, match="no blocking rule covers U -> A"):
        tqdsl.parse(HEAD + route.replace("{}", ""))


@pytest.mark.parametrize(
    ("path", "visits"),
    [("A -> B -> A", [2, 1]), ("A -> B -> A -> B", [2, 2]), ("A -> B -> A -> B -> A", [3, 2])],
)
def test_the_mend_for_a_second_visit_works_when_followed(path, visits):
    head = "source S { rate 1 }; station A { rate 9 }; station B { rate 9 }\n"
    stops = path.split(" -> ")
    for _ in range(3):
        try:
            model = tqdsl.parse(f"{head}route S -> {' -> '.join(stops)} -> exit")
        except tqdsl.ModelError as error:
            declaration, written = re.findall(r"'(class \w+|\w as \w+)'", str(error))
            head += declaration + "\n"
            last = max((n for n, stop in enumerate(stops) if " as " in stop), default=0)
            stops[stops.index(written[0], last + 1)] = written
    found = tqdsl.solve(model).stations.values()
    assert [station.throughput for station in found] == pytest.approx(visits)


def test_a_closed_class_is_told_to_change_back():
    head = "class T { population 2 at R }; station R { rate 1 }; station A { rate 1 }\n"
    head += "station B { rate 1 }\n"
    with pytest.raises(tqdsl.ModelError, match=r"'A as Again'.*'as T'"):
        tqdsl.parse(head + "route R -> A -> B -> A -> R")
    result = tqdsl.solve(
        tqdsl.parse(head + "class Again; route R -> A -> B -> A as Again -> R as T")
    )
    # Demands of 1, 2 and 1 give the normalising constants 4 and 11.
    assert (result.throughput, result.classes["T"].throughput) == pytest.approx((4 / 11, 4 / 11))
    assert result.response_time == pytest.approx((2 - result.stations["R"].jobs) * 11 / 4)


def test_the_builder_and_the_writer_know_every_form():
    builder = tqdsl.Builder().source("S", rate=1).job_class("T").sink("Out")
    builder.queue("Q", capacity=3, patience=2).station("W[1..2]", rate=2, buffer=0)
    builder.route(
        "S", "Q", "shortest(W[1..2])", {"Q as T": "0.1 * Q.jobs", "Out": "1 - 0.1 * Q.jobs"}
    )
    model = builder.route("Q", "first(W[2], W[1])", "exit", job_class="T").blocking("loss").build()
    assert tqdsl.parse(text := tqdsl.dumps(model)) == model
    assert "queue Q { capacity 3; patience 2 }" in text and "sink Out\n" in text
    assert "shortest(W[1..2]) -> { Q as T: 0.1 * Q.jobs, Out: 1 - 0.1 * Q.jobs }" in text


def test_the_new_words_can_still_be_names():
    model = tqdsl.parse(
        """param sink = 1; param as = 2; var queue in 0..1
        source first { rate sink }; station cycle { rate as }; station shortest { rate as }
        route first -> cycle -> shortest -> exit
        rule r { when sink > queue and
          as > queue; rate sink; do queue = 1 }"""
    )
    assert tqdsl.parse(tqdsl.dumps(model)) == model
