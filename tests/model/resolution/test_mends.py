"""A mend that spells out what to write works when it is followed."""

import re

import pytest

import tqdsl
from tests.language.samples import QUEUE

RICH = """param speed = 2
param sizes = [2, 3]
class Gold
source Orders { rate speed for Gold }
station Cutter { rate speed; capacity sizes[2] }
station Packer { rate min(speed, 1 + level); buffer infinite; mttf 9; mttr speed }
route Orders -> Cutter -> Packer -> exit
blocking repeat on Cutter -> Packer
var level in 0..speed
rule raise { when level < speed; rate speed; do level += 1 }
rule reset { when level == 2; weight 1; do level = 0 }
measure crowded = prob(Cutter.jobs > floor(level)) + throughput(raise) + mean_at(level, speed)
"""
VALUES = ["speed", "sizes", "level", "infinite", "crowded", "Cutter", "Gold"]
FUNCTIONS = ["floor", "mean_at", "prob", "throughput"]
PLACES = ["Orders", "Packer", "exit", "Gold", "speed"]
WRONG_KIND = re.compile(
    "there is no|may not|only|needs an index|takes no index|cannot stand|is instant|"
    "into the source|from the exit|never blocks|is a source|not one number"
)


def findings(text):
    try:
        tqdsl.parse(text)
    except tqdsl.ModelError as error:
        return error.findings
    return ()


@pytest.mark.parametrize(
    ("where", "meant"),
    [
        ("rate §speed for", VALUES),
        ("capacity §sizes[2]", VALUES),
        ("buffer §infinite", VALUES),
        ("mttr §speed", VALUES),
        ("0..§speed", VALUES),
        ("level, §speed)", VALUES),
        ("rate §min(", FUNCTIONS),
        ("> §floor(", FUNCTIONS),
        ("route §Orders", PLACES),
        ("-> §Cutter ->", PLACES),
        ("-> §exit", PLACES),
        ("repeat on §Cutter", ["Orders", "exit", "Cutter"]),
        ("throughput(§raise", ["reset", "raise", "speed"]),
    ],
)
def test_a_near_name_is_of_a_kind_that_can_stand_there(where, meant):
    start = RICH.index(where.replace("§", "")) + where.index("§")
    before, after = RICH[:start], re.sub(r"^\w+", "", RICH[start:])
    suggested = []
    for word in meant:
        mends = " ".join(finding.mend for finding in findings(f"{before}{word}z{after}"))
        for near in re.findall("Did you mean '(.+?)'", mends):
            suggested.append(near)
            causes = [finding.cause for finding in findings(before + near + after)]
            assert not any(map(WRONG_KIND.search, causes)), (near, causes)
    assert suggested


@pytest.mark.parametrize(
    "text",
    [
        QUEUE + "measure m = 2 * cost",
        QUEUE + "rule r { rate 1; do x = 1 }",
        "source S { rate 1 }; route S -> A -> exit",
        "source S { rate 1 for Gold }; station A { rate 2 }; route S -> A -> exit",
        "source S { rate 1 }; station A { rate 2 }; route S -> A",
    ],
)
def test_a_statement_that_is_suggested_mends_the_model(text):
    (finding, *_) = findings(text)
    assert not findings(f"{text}\n{finding.mend.partition(': ')[2]}")


@pytest.mark.parametrize(
    ("wrong", "form"),
    [
        ("jobs", "mean({})"),
        ("mean(response_time)", "{}"),
        ("mean(utilization)", "{}"),
        ("prob(response_time < 2)", "{}"),
        ("S.throughput", "{}"),
        ("A", "mean({})"),
    ],
)
def test_a_figure_in_the_wrong_place_is_not_taken_for_a_parameter(wrong, form):
    (finding,) = findings(f"{QUEUE}measure m = {form.format(wrong)}")
    right = re.findall(r"(?:as in|write) (.+?)\.(?: |$)", finding.mend)
    assert "param" not in finding.mend and right
    assert not findings(f"{QUEUE}measure m = {form.format(right[-1])}")


def test_a_second_visit_is_not_mended_by_chance():
    text = "source S { rate 1 }; station Doc { rate 5 }; station Lab { rate 5 }\n"
    (finding,) = findings(text + "route S -> Doc -> Lab -> Doc -> exit")
    assert "visits Doc twice" in finding.cause and "{" not in finding.mend
    assert not findings(text + "station Back { rate 5 }; route S -> Doc -> Lab -> Back -> exit")


def test_two_routes_from_one_station_become_a_choice_of_all_their_targets():
    text = "source S { rate 1 }; station M[1..3] { rate 5 }; route M[i] -> exit for i in 1..3\n"
    (finding,) = findings(text + "route S -> { M[1]: 0.5, M[2]: 0.5 }\nroute S -> M[3]")
    assert not findings(text + finding.mend.partition("as in: ")[2])
