"""Every property of the PRISM Benchmark Suite's models at everyday sizes, beside Storm.

`python -m tests.benchmarks.properties [WORD...]` runs the rows whose names hold every word.
"""

import json
import re
import statistics
import sys
import tempfile
from dataclasses import dataclass
from pathlib import Path

import tqdsl
from tests.benchmarks.processes import RUNS, TQ, check_target, median, print_table, timed
from tests.benchmarks.workloads import SUITE

# A row is repeated if Storm takes under the first of these seconds, and ended at the second.
SHORT, LIMIT = 4, 60
LARGE = 100_000
# Storm's precision is absolute, so two values agree if they are this near in either sense.
RELATIVE, ABSOLUTE = 1e-6, 1e-9
# The tandem's own question about a moment asks about an early one.
MORE = {"tandem": '\n"customers_late": R=? [ I=T ];'}


@dataclass(frozen=True)
class Instance:
    """A model of the suite at one size, with values for the times that its properties read."""

    name: str
    model: Path
    properties: Path
    constants: str
    times: dict

    def questions(self):
        """The name and text of each property, with its times filled in."""
        text = self.properties.read_text(encoding="utf-8") + MORE.get(self.model.stem, "")
        for name, question in re.findall(r'^"(\w+)": *(.*);', text, re.MULTILINE):
            for time, value in self.times.items():
                question = re.sub(rf"(?<=[=\[,]){time}\b", str(value), question)
            yield name, question


def polling(stations):
    """Ibe and Trivedi's cyclic server, which the suite ships in a few sizes only."""
    numbers = range(1, stations + 1)
    text = ["ctmc", "module server", f"s : [1..{stations}];", "a : [0..1];"]
    for i in numbers:
        after = i % stations + 1
        text.append(f"[pass{i}] s={i} & a=0 -> 200 : (s'={after});")
        text.append(f"[begin{i}] s={i} & a=0 -> 200 : (a'=1);")
        text.append(f"[end{i}] s={i} & a=1 -> 1 : (s'={after}) & (a'=0);")
    text.append("endmodule")
    for i in numbers:
        text += [f"module station{i}", f"s{i} : [0..1];"]
        text += [f"[] s{i}=0 -> 1/{stations} : (s{i}'=1);", f"[end{i}] s{i}=1 -> 1 : (s{i}'=0);"]
        text += [f"[pass{i}] s{i}=0 -> 1 : true;", f"[begin{i}] s{i}=1 -> 1 : true;", "endmodule"]
    text.append('rewards "waiting" s1=1 & !(s=1 & a=1) : 1; endrewards')
    return "\n".join([*text, 'rewards "served" [end1] true : 1; endrewards'])


def instances(folder):
    def shipped(name, constant, **times):
        model, properties = SUITE / name / f"{name}.sm", SUITE / name / "qvbs.props"
        return Instance(f"{name} {constant}", model, properties, constant, times)

    yield shipped("cluster", "N=16", T=200, t=20)
    yield shipped("cluster", "N=64", T=200, t=20)
    yield shipped("tandem", "c=63", T=10, t=0.2)
    yield shipped("tandem", "c=255", T=10, t=0.2)
    yield shipped("kanban", "t=3")
    yield shipped("kanban", "t=4")
    for stations in (9, 13):
        (model := folder / f"poll{stations}.sm").write_text(polling(stations))
        properties = SUITE / "polling" / "qvbs.props"
        yield Instance(f"polling N={stations}", model, properties, "", {"T": 10})


def ours(instance, question, folder):
    (properties := folder / "one.props").write_text(f'"figure": {question};')
    constants = ["-p", instance.constants] if instance.constants else []
    return [*TQ, "solve", instance.model, "--props", properties, *constants, "--json"]


def storm(instance, question):
    peer = Path(__file__).with_name("storm_peer.py")
    return [sys.executable, "-P", peer, instance.model, question, instance.constants, "", "1e-9"]


@dataclass(frozen=True)
class Row:
    name: str
    states: int
    is_timed: bool
    ratio: float
    agrees: bool


def compare(instance, name, question, folder, states, rows):
    commands = ours(instance, question, folder), storm(instance, question)
    # The first run compiles whatever is needed, so that the timed ones are warm.
    timed(commands[0])
    rounds = [(timed(commands[0]), timed(commands[1], LIMIT))]
    us, them = rounds[0]
    if them and them.seconds < SHORT:
        rounds += [tuple(map(timed, commands)) for _ in range(RUNS - 1)]
        us, them = map(median, zip(*rounds, strict=True))
    result = json.loads(us.output)
    assert result["exact"]
    value = result["measures"]["figure"]
    cells = [instance.name, f"{states:,}", name, f"{value:.6g}", f"{us.seconds:.2f} s"]
    if them is None:
        return [*cells, f"no answer in {LIMIT} s", "", ""]
    gap = abs(float(them.output.split()[-1]) - value)
    is_timed = bool(re.search(r"[FUC](<=|>=|\[)|I=", question))
    agrees = gap <= RELATIVE * abs(value) + ABSOLUTE
    rows.append(Row(name, states, is_timed, them.seconds / us.seconds, agrees))
    return [*cells, f"{them.seconds:.2f} s", f"{gap:.0e}", f"{rows[-1].ratio:.1f}"]


def table(folder, words, rows):
    for instance in instances(folder):
        chosen = [
            (name, question)
            for name, question in instance.questions()
            if all(word in f"{instance.name} {name}" for word in words)
        ]
        if chosen:
            values = {k: int(v) for k, v in re.findall(r"(\w+)=(\d+)", instance.constants)}
            states = len(tqdsl.build_chain(tqdsl.import_prism(instance.model, **values)))
        for name, question in chosen:
            yield compare(instance, name, question, folder, states, rows)


def main(words=()):
    if not SUITE.exists():
        sys.exit(f"The PRISM Benchmark Suite is not in {SUITE}.")
    rows = []
    header = ["model", "states", "property", "value", "tqdsl", "Storm", "differ by", "ratio"]
    with tempfile.TemporaryDirectory() as folder:
        print_table(header, table(Path(folder), words, rows))
    ratios = [row.ratio for row in rows]
    mean = statistics.geometric_mean(ratios)
    print(f"\nGeometric mean over {len(rows)} rows: {mean:.1f}. The least is {min(ratios):.1f}.")
    check_target("the values agree", all(row.agrees for row in rows))
    check_target("2.5 times as fast as Storm in the geometric mean", mean >= 2.5)
    check_target("a ratio of 0.4 on every row", min(ratios) >= 0.4)
    if large := [row.ratio for row in rows if row.is_timed and row.states >= LARGE]:
        mean = statistics.geometric_mean(large)
        print(f"Over the {len(large)} timed properties of {LARGE:,} states or more: {mean:.1f}.")
        check_target("5 times as fast as Storm on large timed properties", mean >= 5)


if __name__ == "__main__":
    main(sys.argv[1:])
