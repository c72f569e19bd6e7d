"""The closed-form throughput of a long two-station line, beside release cb8b0d6.

The release comes from git's history. Each run is a process of its own, and the two take turns.
`tqdsl.formula` is timed without imports, as in `formula.py`, and the command with them.
"""

import tempfile
from pathlib import Path

import tqdsl
from tests.benchmarks.processes import check_target, print_table
from tests.benchmarks.release import RELEASE, run, unpacked
from tests.support import ROOT
from tests.symbolic.models import two_stations

RUNS = 3
FUNCTION = """
import sys, time, sympy, tqdsl
formula, model = tqdsl.formula, tqdsl.load(sys.argv[1])
began = time.perf_counter()
found = formula(model)
seconds = time.perf_counter() - began
point = dict(zip(sympy.symbols("lam mu1 mu2"), map(sympy.Integer, (1, 2, 3))))
print(seconds, float(found.xreplace(point)))
"""


def function_seconds(tree, path):
    seconds, value = map(float, run(tree, "-c", FUNCTION, path).output.split())
    expected = tqdsl.solve(tqdsl.load(path), "exact").throughput
    assert abs(value / expected - 1) < 1e-9, (tree, value, expected)
    return seconds


def command_seconds(tree, path):
    return run(tree, "-m", "tqdsl", "formula", path).seconds


def rows(folder):
    release = unpacked(folder)
    small, medium, large = (folder / f"{capacity}.tq" for capacity in (7, 11, 15))
    for path in (small, medium, large):
        path.write_text(two_stations(path.stem, path.stem))
    # The first run compiles the bytecode and the loops.
    for tree in (ROOT, release):
        command_seconds(tree, small)
    for what, seconds in (("`tqdsl.formula`", function_seconds), ("`tq formula`", command_seconds)):
        rounds = [[seconds(tree, medium) for tree in (ROOT, release)] for _ in range(RUNS)]
        ours, theirs = map(min, zip(*rounds, strict=True))
        if seconds is function_seconds:
            check_target(f"144 states in a fifth of {RELEASE}'s time", 5 * ours <= theirs)
        yield 144, what, f"{ours:.2g} s", f"{theirs:.2g} s", f"{theirs / ours:.1f}×"
    done = run(ROOT, "-m", "tqdsl", "formula", large)
    check_target("256 states within the default limits", done is not None)
    yield 256, "`tq formula`", f"{done.seconds:.2g} s" if done else "refused", "", ""


def main():
    with tempfile.TemporaryDirectory() as folder:
        header = ["states, in three rates", "timed", "tqdsl", f"release {RELEASE}", "speed-up"]
        print_table(header, rows(Path(folder)))


if __name__ == "__main__":
    main()
