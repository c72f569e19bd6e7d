"""Exact long-run figures of large chains, beside Storm in its best configuration for each.

`python -m tests.benchmarks.storm [--search] [NAME...]` runs the rows whose names begin so. With
`--search`, which takes a quarter of an hour, Storm's configurations are all tried anew.
"""

import json
import math
import statistics
import sys
import tempfile
from pathlib import Path

from tests.benchmarks.processes import RUNS, TQ, check_target, median, print_table, timed
from tests.benchmarks.workloads import workloads

LIMIT = 75
# Without a search, a Storm that is known to give no answer is stopped at this many times our time.
PATIENCE = 10
# Storm is run again only until its runs of one row add up to this many seconds.
ENOUGH_SECONDS = 20
# Storm's answer counts if it is this near, which is far less than is asked of ours.
NEAR_ENOUGH = 1e-4
EQUATIONS = "--lra:detmethod lra-distribution-equations --eqsolver"
SETTINGS = {
    "BiCGSTAB": f"{EQUATIONS} gmm++ --gmm++:method bicgstab",
    "GMRES": f"{EQUATIONS} gmm++ --gmm++:method gmres",
    "default": "",
}


def ours(workload, *options):
    return timed([*TQ, "solve", *workload.ours, "--json", *options])


def storm(workload, setting, limit=None):
    peer = Path(__file__).with_name("storm_peer.py")
    return timed([sys.executable, "-P", peer, *workload.theirs, SETTINGS[setting]], limit)


def our_figures(run):
    result = json.loads(run.output)
    assert result["exact"]
    return result | result["measures"]


def storm_error(run, references):
    return abs(float(run.output.split()[-1]) / references["figure"] - 1)


def best_setting(workload, references, limit):
    """Each configuration is stopped once it is slower than the best so far."""
    best = None
    for setting in SETTINGS:
        run = storm(workload, setting, limit)
        if run and storm_error(run, references) < NEAR_ENOUGH:
            best, limit = setting, run.seconds
    return best


def runs_in_turn(workload, setting):
    """Our runs and Storm's, which meet the same machine."""
    us, them = [], []
    for _ in range(RUNS):
        us.append(ours(workload))
        if setting and sum(run.seconds for run in them) < ENOUGH_SECONDS:
            them.append(storm(workload, setting))
    return us, them


def row(workload, search, ratios):
    # This run also compiles what is needed, so that the timed ones are warm.
    tight = our_figures(ours(workload, "--tolerance", "1e-12"))
    references = workload.references or {"figure": tight["figure"]}
    setting, limit = workload.setting, LIMIT
    if search or not setting:
        limit = LIMIT if search else math.ceil(PATIENCE * ours(workload).seconds)
        setting = best_setting(workload, references, limit)
    our_runs, their_runs = runs_in_turn(workload, setting)
    us = median(our_runs)
    error = max(abs(our_figures(us)[name] / value - 1) for name, value in references.items())
    cells = [workload.name, f"{tight['states']:,}", f"{us.seconds:.2f} s", f"{us.megabytes:.0f} MB"]
    cells.append(f"{error:.0e}{'' if workload.references else ' †'}")
    if not setting:
        return [*cells, f"no answer in {limit} s", "", "", ""]
    # Of two runs, the faster counts.
    them = sorted(their_runs, key=lambda run: run.seconds)[(len(their_runs) - 1) // 2]
    their_error = storm_error(them, references)
    assert their_error < NEAR_ENOUGH, f"{setting} is wrong on {workload.name}; use --search"
    ratios.append(them.seconds / us.seconds)
    cells += [f"{them.seconds:.1f} s, {setting}", f"{them.megabytes:.0f} MB"]
    return [*cells, f"{their_error:.0e}", f"{ratios[-1]:.1f}"]


def main(words=()):
    ratios, search, only = [], "--search" in words, [word for word in words if word != "--search"]
    header = ["workload", "states", "tqdsl", "memory", "error", "Storm", "memory", "error", "ratio"]
    with tempfile.TemporaryDirectory() as folder:
        chosen = [w for w in workloads(Path(folder)) if not only or w.name.startswith(tuple(only))]
        print_table(header, (row(workload, search, ratios) for workload in chosen))
    if not ratios:
        return
    mean = statistics.geometric_mean(ratios)
    print(
        f"\nGeometric mean over the {len(ratios)} rows that Storm answers: {mean:.1f}. "
        f"The smallest ratio is {min(ratios):.1f}."
    )
    check_target("4 times as fast as Storm on every row", min(ratios) >= 4)
    for times in (8, 10):
        check_target(f"{times} times as fast as Storm in the geometric mean", mean >= times)


if __name__ == "__main__":
    main(sys.argv[1:])
