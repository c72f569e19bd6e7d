"""The time of design studies: a rate sweep, and buffers for a long line.

Run with `python -m tests.benchmarks.studies`. With `--all`, every one of the separate solves is
timed; otherwise their time is scaled up from an even sample of 5 or 10.
"""

import json
import subprocess
import sys
import tempfile
import time
from itertools import chain
from pathlib import Path

import tqdsl
from tests.benchmarks.processes import check_target, print_table
from tests.benchmarks.release import RELEASE, run, unpacked
from tests.studies.lines import saturated_line
from tests.support import ROOT, line
from tqdsl.model.resolve import resolve
from tqdsl.solvers.method import Problem
from tqdsl.solvers.options import Options
from tqdsl.solvers.simulation.statistics import half_width
from tqdsl.studies.common_numbers import Replications

SPEEDS = [1.2, 1.1, 1.3, 0.9, 1.2, 1.4, 1.0, 1.2, 1.3, 0.85]
SPEEDS += [1.1, 1.3, 1.2, 1.0, 1.4, 1.2, 0.95, 1.3, 1.1, 1.2]


def timed(work):
    began = time.perf_counter()
    return work(), time.perf_counter() - began


def rate_sweep(every):
    text = "param lam = 1\n" + line(5, 9, "lam", 1)
    model = tqdsl.parse(text)
    case = f"100 rates, {tqdsl.solve(model, 'exact').states:,} states"
    rates = [k / 100 for k in range(51, 151)]
    sample = slice(every // 2, None, every)
    alone, separate = timed(
        lambda: [tqdsl.solve(model.with_parameters({"lam": lam})) for lam in rates[sample]]
    )
    for workers, where in ((1, "one process"), (None, "all cores")):
        swept, seconds = timed(lambda w=workers: tqdsl.sweep(model, {"lam": rates}, workers=w))
        for row, result in zip(swept.rows[sample], alone, strict=True):
            assert abs(row["jobs"] / result.jobs - 1) < 1e-7
        yield ratio_row(f"{case}: `sweep` on {where} against `solve`", seconds, separate * every)

    def run(*arguments):
        command = [sys.executable, "-m", "tqdsl", *arguments]
        subprocess.run(command, input=text.encode(), stdout=subprocess.DEVNULL, check=True)

    # Anything that still has to be compiled is charged to neither side.
    run("solve", "-")
    few = rates[every :: 2 * every] if every > 1 else rates
    _, separate = timed(lambda: [run("solve", "-", "-p", f"lam={lam}") for lam in few])
    _, seconds = timed(lambda: run("sweep", "-", "--vary", "lam=0.51..1.5:0.01"))
    yield ratio_row(f"{case}: `tq sweep` against `tq solve`", seconds, separate * 100 / len(few))


def ratio_row(case, seconds, separate):
    ratio = separate / seconds
    check_target(f"{case}: 3 times as fast", ratio >= 3)
    return case, f"{seconds:.1f} s against {separate:.1f} s: {ratio:.1f} times as fast"


def allocation():
    with tempfile.TemporaryDirectory() as name:
        (path := Path(name, "line.tq")).write_text(saturated_line(SPEEDS))
        call = ["-m", "tqdsl", "optimize", path, "--maximize", "throughput", "--json"]
        trees = ROOT, unpacked(Path(name))
        for tree in trees:
            # The first run compiles the bytecode and the loops.
            run(tree, *call, "--vary", "b[1]=1..2", "--search", "local")
        call += ["--vary", "b=0..100", "--subject-to", "sum(b) == 100"]
        ours, theirs = (run(tree, *call) for tree in trees)
    case = "100 places, 20 stations"
    check_target(f"{case}: a quarter of {RELEASE}'s time", 4 * ours.seconds <= theirs.seconds)
    yield f"{case}: time", f"{ours.seconds:.1f} s against {theirs.seconds:.0f} s for {RELEASE}"
    found, released = (throughputs(json.loads(r.output)["parameters"]) for r in (ours, theirs))
    gain, width = (found - released).mean(), half_width(found - released)
    check_target(f"{case}: a throughput as high as {RELEASE}'s", gain + width >= 0)
    shown = f"{found.mean():.4f}, which is {gain:.5f} ± {width:.5f} above {RELEASE}'s"
    yield f"{case}: throughput", shown


def throughputs(parameters):
    """In paired replications, with a seed that neither search saw."""
    network = resolve(tqdsl.parse(saturated_line(SPEEDS), **parameters))
    return Replications.of(Problem(network, Options(seed=1)), 200_000).figures["throughput"]


if __name__ == "__main__":
    every = 1 if "--all" in sys.argv else 10
    print_table(["case", "measured"], chain(rate_sweep(every), allocation()))
