"""Each ordinary mistake has its own message, at its own place."""

import pytest

from tests.language.samples import QUEUE
from tqdsl.errors import ModelError
from tqdsl.language.reader import parse

LOOP = "station A { rate 1 }\nstation B { rate 1; capacity 1 }\nroute A -> B -> A\n"
CLOSED = LOOP + "class T { population 2 at A }\n"


def station(settings):
    return f"source S {{ rate 1 }}\nroute S -> A -> exit\nstation A {{ {settings} }}"


def fed(route, source="rate 1", b="rate 1"):
    return f"source S {{ {source} }}\nstation A {{ rate 1 }}\nstation B {{ {b} }}\n{route}"


def findings(text):
    with pytest.raises(ModelError) as caught:
        parse(text)
    return caught.value.findings


# `§` marks the place at which the mistake must be reported.
@pytest.mark.parametrize(
    ("text", "said"),
    [
        (QUEUE + "param x = 1§,5", "Write 1.5"),
        (fed("route S -> { A: 0§,5, B: 0,5 }"), "Write 0.5"),
        (QUEUE + "measure m = prob(A.jobs §= 2)", "write =="),
        (QUEUE + "measure m = prob(A.jobs §=> 2)", "Write >="),
        (QUEUE + "measure m = prob(A.jobs > 1 §&& A.busy)", "Write 'and'"),
        (QUEUE + "measure m = mean(§a.jobs)", "Letter case matters"),
        (QUEUE + "measure m = mean(§A.job)", "Did you mean 'jobs'"),
        (QUEUE + "measure m = §A.jobs == 1", "Wrap it: mean(A.jobs)"),
        (QUEUE + "measure m = mean(§mean(A.jobs))", "Move it outside"),
        (QUEUE + "measure m = §mean_at(A.jobs)", "mean_at(E, t)"),
        (QUEUE + "measure m = total(1, §A.jobs)", "a time may not read the state"),
        (QUEUE + "measure §m = n\nmeasure n = m", "defined by itself"),
        (QUEUE + "param §a = 1 + a", "a -> a"),
        (QUEUE + "param §x = 1 / (2 - 2)", "divides by zero"),
        (QUEUE + "param x = 1\nparam §x = 2", "declared twice, first on line 4"),
        (QUEUE + "param §Not = 1", "word of the language"),
        (QUEUE + "param x = 2§y", "2 * y"),
        (QUEUE + "param y = 1\nparam x = y§²", "x^2"),
        (QUEUE + "param v = [1, 2]\nparam x = §v[3]", "v[1] to v[2]"),
        (QUEUE + "param v = [1, 2]\nparam x = §v", "is a list"),
        (QUEUE + "param x = 2 * §if 1 then 2 else 3", "parentheses"),
        (QUEUE + "param x = §(1 + 2\nparam y = 1", "never closed"),
        (QUEUE + "§statoin B { rate 1 }", "Did you mean 'station'"),
        (QUEUE + "station Paint §shop { rate 1 }", "Paint_shop"),
        (QUEUE + "blocking after§-service", "Write after_service"),
        (QUEUE + "§// note", "begins with #"),
        (QUEUE + "§}", "closes nothing"),
        (QUEUE + "station §B { rate 1 }", "no job ever reaches B"),
        (QUEUE + "var §A in 0..1", "both a station and a variable"),
        (QUEUE + "blocking §bas", "Write after_service"),
        (QUEUE + "blocking §repeat on S -> A", "is a source"),
        (QUEUE + "blocking loss\nblocking §repeat", "two blocking rules"),
        (QUEUE + "route A -> §A", "already has another route on line 3"),
        (QUEUE + "route A -> §S", "into the source"),
        (station("§rat 1"), "Did you mean 'rate'"),
        (station("rate 1§, capacity 2"), "Write ;"),
        (station("rate §= 1"), "takes no '='"),
        (station("§rate -1"), "negative"),
        (station("§mean 0"), "must be positive"),
        (station("rate 1; §mean 1"), "both 'rate' and 'mean'"),
        (station("rate 1; servers 3; §capacity 2"), "below its 3"),
        (station("rate 1; capacity 2; §buffer 1"), "both 'capacity' and 'buffer'"),
        (station("rate 1; servers infinite; §buffer 1"), "infinitely many servers"),
        (station("rate 1; capacity §2.5"), "whole number"),
        (station("rate 1; servers §A.jobs"), "has no greatest value"),
        (station("rate 1; capacity §A.jobs"), "may not read the state"),
        (station("rate 1; §population 1"), "a station has no 'population'"),
        (station("rate 1; discipline §lifo"), "cannot be 'lifo'"),
        (station("rate §throughput(A)"), "only in a measure"),
        (station("rate 1 + §deadlock"), "only in a measure"),
        (station("rate 1; mttf 9").replace("station A", "station §A"), "no 'mttr'"),
        (station("§service erlnag(2, 1)"), "Did you mean 'erlang'"),
        (station("§service fit(1, 0.001)"), "1,000,000 phases"),
        (station("§service fit(1, 0)"), "cv must be positive"),
        (station("§service hyperexponential([0.5, 0.4], [1, 2])"), "add up to 0.9"),
        (station("§service coxian([1, 2, 3], [0.5])"), "each phase but the last"),
        (fed("route S -> { §A: 0.33, B: 0.33, exit: 0.33 } -> exit"), "write 1/3 for 0.33"),
        (fed("route S -> { §A: 70, B: 0.3 } -> exit"), "For 70%, write 0.7"),
        (fed("route S -> A -> B").replace("station B", "station §B"), "B leads nowhere"),
        (fed("route S -> A -> B -> A").replace("station B", "station §B"), "can never leave"),
        (fed("route S -> A -> §B -> exit", b="rate 1; buffer 0"), "no blocking rule covers A -> B"),
        (fed("route S -> A -> B -> exit\nblocking §loss on B -> A"), "no route leads from B to A"),
        (fed("route S -> { §A: 0.5, exit: 0.5 } -> B -> exit", "saturated"), "infinitely many"),
        (fed("route S -> §B -> A -> exit", "saturated", "rate 1; servers infinite"), "infinitely"),
        (fed("route S -> A -> B -> exit\nclass T\nclass U", "§rate 1"), "could emit T or U"),
        (
            "station A { rate 1 }\nclass T { population 1 at A; visits A: 1 }\n§route A -> A",
            "every class has visit counts",
        ),
        (CLOSED + "blocking §loss", "would lose jobs"),
        (CLOSED + "source S { §rate 1 for T }", "closed class"),
        (LOOP.replace("B -> A", "B -> §exit") + "class T { population 1 at A }", "by the exit"),
        (LOOP + "class T { §population 1 }", "start nowhere"),
        (LOOP + "class T { population 1 at A; §visits B: 1 }", "its reference station"),
        (
            "station A { rate 1; capacity 2 }\nroute A -> A\nclass §T { population 3 at A }",
            "room for 2",
        ),
        (
            "station §A { rate 1; patience 1 }\nroute A -> A\nclass T { population 3 at A }",
            "give up",
        ),
        (
            "station §A { rate 1 for C[1] }\nroute A -> A\nclass C[1..2] { population 1 at A }",
            "no service time for it",
        ),
        (
            "station §A { rate 1; discipline priority }\nroute A -> A\n"
            "class C[1..2] { population 1 at A }",
            "no priority for it",
        ),
        ("var §x in 0..2 = 3", "outside its range"),
        ("var §x in 2..0", "is empty"),
        ("var x in 0..1\nrule §r { do x = 1 }", "has no rate"),
        ("var x in 0..1\nrule r { rate 1; do x §== 1 }", "Write ="),
        ("var x in 0..1\nrule r { rate 1; do x = 1, §x = 0 }", "twice"),
        ("var x in 0..1\nrule §r { rate 1; priority 2 }", "cannot have a priority"),
        ("var x in 0..1\nrule r { weight 1 }\nmeasure m = throughput(§r)", "is instant"),
        ("var x[1..2] in 0..1\nrule r { rate 1; do x[§x[1]] = 1 }", "index may not read the state"),
        ("var x[1..99] in 0..1\nrule r[i in 1..99] { rate §y[i] }", "no parameter or variable 'y'"),
    ],
)
def test_one_mistake_gives_one_finding(text, said):
    (finding,) = findings(text.replace("§", ""))
    before = text[: text.index("§")].split("\n")
    assert said in f"{finding.cause} {finding.mend}"
    assert (finding.place.line, finding.place.column) == (len(before), len(before[-1]) + 1)
    assert finding.mend


@pytest.mark.parametrize("text", ["", "# nothing\n", "param x = 1", "station M[1..0] { rate 1 }"])
def test_an_empty_model(text):
    assert "no station and no variable" in findings(text)[0].cause


def test_all_syntax_errors_come_together():
    text = "station A { rate 1\nparam x =\nparam y = 2\nx = 3\n"
    text += "station B {\n rat 1\n buffer 1\n}\nA -> B"
    assert [finding.place.line for finding in findings(text)] == [1, 2, 4, 6, 9]


def test_all_other_mistakes_come_together_and_none_is_an_echo():
    text = """param a = 1/0
        source S { rate a }
        station A { rate -1; servers 0 }
        station B { rate mu }
        route S -> A -> { exit: 0.9 }
        measure m = mean(C.jobs)"""
    assert [finding.place.line for finding in findings(text)] == [1, 3, 3, 4, 4, 5, 6]
