"""The large chains on which tqdsl and Storm are compared, written for each of them."""

import sys
from dataclasses import dataclass, field

import tqdsl
from tests.support import ROOT, line

SUITE = ROOT.parent / "shared" / "reference" / "prism"

MERGE = """
source A { rate 1.5 }
source B { rate 1.2 }
station P { rate 1;   servers 2; capacity 12 }
station Q { rate 0.8; servers 2; capacity 12 }
station R { rate 1;   servers 3; capacity 12 }
station S { rate 1.5; servers 2; capacity 12 }
station T { rate 3;   capacity 11 }
route A -> P -> R
route B -> Q -> R
route R -> S -> T -> exit
blocking after_service
measure figure = mean(R.jobs)
"""


@dataclass(frozen=True)
class Workload:
    """`ours` and `theirs` are arguments that make each tool give the measure `figure`.

    `setting` is the configuration of Storm that `storm --search` last found fastest, if any was.
    """

    name: str
    ours: list
    theirs: list
    references: dict = field(default_factory=dict)
    setting: str | None = "BiCGSTAB"


def prism_line(stations, capacity, arrivals, rate):
    """The line as a PRISM user would write it."""
    numbers = range(1, stations + 1)
    text = ["ctmc", "module line", *(f"n{i} : [0..{capacity}];" for i in numbers)]
    text.append(f"[] n1<{capacity} -> {arrivals} : (n1'=n1+1);")
    text += [
        f"[] n{i}>0 & n{i + 1}<{capacity} -> {rate} : (n{i}'=n{i}-1) & (n{i + 1}'=n{i + 1}+1);"
        for i in numbers[:-1]
    ]
    text.append(f"[] n{stations}>0 -> {rate} : (n{stations}'=n{stations}-1);")
    return "\n".join([*text, "endmodule", 'rewards "figure" true : n1; endrewards'])


def _line(folder, shape, throughput, jobs, setting="BiCGSTAB"):
    ours, theirs = folder / f"{shape}.tq", folder / f"{shape}.sm"
    ours.write_text(line(*shape) + "measure figure = mean(M[1].jobs)")
    theirs.write_text(prism_line(*shape))
    references = {"throughput": throughput, "figure": jobs}
    return Workload(f"line{shape}", [ours], [theirs, 'R{"figure"}=? [S]', ""], references, setting)


def _merge(folder):
    ours, theirs = folder / "merge.tq", folder / "merge.sm"
    ours.write_text(MERGE)
    theirs.write_text(tqdsl.export_prism(tqdsl.parse(MERGE)))
    return Workload("merge", [ours], [theirs, 'R{"figure"}=? [S]', ""])


def _of_the_suite(folder, name, path, question, constant, references, setting):
    properties = folder / f"{name}.props"
    properties.write_text(f'"figure": {question};')
    ours = [SUITE / path, "--props", properties, *(["-p", constant] if constant else [])]
    return Workload(name, ours, [SUITE / path, question, constant], references, setting)


def workloads(folder):
    yield _line(folder, (8, 4, 1, 1.1), 0.7088654294, 2.41516218)
    yield _line(folder, (6, 9, 1, 1.1), 0.8873524102, 4.70220275)
    yield _line(folder, (4, 30, 1, 1.1), 0.9926347384, 8.97089250)
    yield _line(folder, (2, 999, 1, 1.1), 1.0, 10.0, None)
    yield _line(folder, (2, 999, 1, 1), 0.9985945412, 561.14673, None)
    yield _merge(folder)
    if not SUITE.exists():
        print(
            f"The PRISM Benchmark Suite is not in {SUITE}: its rows are left out.", file=sys.stderr
        )
        return
    for row in [
        ("kanban t=4", "kanban/kanban.sm", 'R{"throughput"}=? [S]', "t=4", {}, "BiCGSTAB"),
        (
            "cluster N=128",
            "cluster/cluster.sm",
            'S=? ["premium"]',
            "N=128",
            {"figure": 0.9979378911},
            "default",
        ),
        ("polling N=15", "polling/poll15.sm", "S=? [s1=1 & !(s=1 & a=1)]", "", {}, "default"),
    ]:
        yield _of_the_suite(folder, *row)
