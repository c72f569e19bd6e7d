"""How often the simulator's 95% intervals hold the exact value, when it stops at a precision.

Words on the command line choose the cases whose names have them.
"""

import math
import sys

import numpy as np

import tqdsl
from tests.solvers.transient.chains import queue
from tests.support import line

RUNS = 100
TIMED = "measure full = reach_within(A.jobs == 3, 7.5); measure wait = time_to(A.jobs == 3)"
TAILS = "measure p99 = percentile(response_time, 99); measure soon = share(A.wait <= 2)"
PATIENT = "measure dropped = abandoned / 0.9; measure p90 = percentile(A.wait, 90)"


def constant_patience():
    """M/M/1 at load 0.9 with a patience of 2, whose wait has the density 0.9 p exp(-t/10)."""
    empty = 0.1 / (1 - 0.81 * math.exp(-0.2))
    dropped = 0.9 * empty * math.exp(-0.2)
    p90 = -10 * math.log(1 - (0.9 * (1 - dropped) - empty) / (9 * empty))
    return {"dropped": dropped, "p90": p90}


def covered(model, exact, names, seed):
    result = tqdsl.solve(model, "simulation", seed=seed, precision=0.02)
    return {n: result.intervals[n][0] <= exact[n] <= result.intervals[n][1] for n in names}


def one_model(model, names, exact=None):
    exact = exact or tqdsl.solve(model, "exact").figures()
    runs = [covered(model, exact, names, seed) for seed in range(RUNS)]
    return {f"`{name}`": np.mean([run[name] for run in runs]) for name in names}


def main():
    print("| model | runs | share of intervals that hold the exact value |\n|---|---|---|")
    four, both = tqdsl.parse(line(4, 3, 1, 1.1, "after_service")), ["throughput", "jobs"]
    cases = {
        "4 stations, `after_service`": lambda: one_model(four, [*both, "response_time"]),
        "unlimited buffer, load 0.9": lambda: one_model(
            queue(0.9, "rate 1"), both, {"throughput": 0.9, "jobs": 9}
        ),
        "overloaded, 200 places": lambda: one_model(queue(1.05, "rate 1; capacity 200"), ["jobs"]),
        "M/M/1, load 0.8": lambda: one_model(
            queue(0.8, "rate 1", TAILS),
            ["p99", "soon"],
            {"p99": 5 * math.log(100), "soon": 1 - 0.8 * math.exp(-0.4)},
        ),
        "lognormal service, cv 1.5, load 0.7": lambda: one_model(
            queue(0.7, "service lognormal(mean 1, cv 1.5)"),
            ["throughput", "A.wait"],
            {"throughput": 0.7, "A.wait": 0.7 * 3.25 / 0.6},
        ),
        "constant patience": lambda: one_model(
            queue(0.9, "rate 1; patience deterministic(2)", PATIENT),
            ["dropped", "p90"],
            constant_patience(),
        ),
        "timed measures": lambda: one_model(
            queue(1.5, "rate 3; capacity 3", TIMED), ["full", "wait"]
        ),
    }
    for name, measure in cases.items():
        if not any(word in name for word in sys.argv[1:] or [name]):
            continue
        shares = ", ".join(f"{figure} {share:.0%}" for figure, share in measure().items())
        print(f"| {name} | {RUNS} | {shares} |", flush=True)


if __name__ == "__main__":
    main()
