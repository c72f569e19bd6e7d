"""How often the line simulator's 95% intervals hold the exact value, when it stops at a precision.

A number on the command line sets the runs of each model.
"""

import sys

import numpy as np

import tqdsl
from tests.benchmarks.processes import check_target, print_table
from tests.support import MODELS

PRECISION, LEAST_SHARE = 0.01, 0.88
BAS = "blocking after_service"
CASES = {
    "3 machines with repairs of 50 cycles": (
        f"""source S {{ saturated }}; route S -> M[1..3] -> exit; {BAS}
        station M[i in 1..3] {{ service erlang(2, 1); buffer 8; mttf 500; mttr 50 }}""",
        ["throughput", "jobs", "M[2].blocked"],
    ),
    "parallel machines and scrap": (
        f"""source S {{ rate 1.1 }}; sink Scrap; {BAS}
        station A {{ mean 1; buffer 3; mttf 100; mttr 10 }}
        station B {{ mean 3; servers 3; buffer 2; mttf 100; mttr 10 }}
        route S -> A -> {{ B: 0.95, Scrap: 0.05 }}; route B -> exit
        measure p99 = percentile(response_time, 99)""",
        ["throughput", "lost", "p99"],
    ),
    "assembly": (
        (MODELS / "bicycle_assembly.tq").read_text(encoding="utf-8"),
        ["throughput", "Fit.wait", "Fit.p_full"],
    ),
    "a balanced buffer of 100": (
        f"""source S {{ saturated }}; route S -> A -> B -> exit; {BAS}
        station A {{ rate 1 }}; station B {{ rate 1.01; buffer 100 }}""",
        ["throughput", "jobs", "B.p_empty"],
    ),
    "10 unlimited buffers, load 0.8": (
        "source S { rate 0.8 }; station M[i in 1..10] { rate 1 }; route S -> M[1..10] -> exit",
        ["throughput", "response_time"],
    ),
    "a loop of 50 stations and 100 jobs": (
        """station M[i in 1..50] { rate 1 + i / 100 }; class C { population 100 at M[1] }
        route M[1..50] -> M[1]""",
        ["throughput", "M[1].jobs"],
    ),
}


def rows(runs):
    for case, (text, names) in CASES.items():
        model = tqdsl.parse(text)
        truth = tqdsl.solve(model)
        assert truth.exact, case
        results = [
            tqdsl.solve(model, "line-simulation", seed=seed, precision=PRECISION)
            for seed in range(runs)
        ]
        shares = {}
        for name in names:
            low, high = np.array([result.intervals[name] for result in results]).T
            shares[name] = np.mean((low <= truth.figure(name)) & (truth.figure(name) <= high))
        check_target(f"{case}: intervals that hold", min(shares.values()) >= LEAST_SHARE)
        yield case, runs, ", ".join(f"`{name}` {share:.0%}" for name, share in shares.items())


if __name__ == "__main__":
    header = ["model", "runs", "share of intervals that hold the exact value"]
    print_table(header, rows(int(sys.argv[1]) if sys.argv[1:] else 100))
