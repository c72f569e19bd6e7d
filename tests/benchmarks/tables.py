"""The CPU time to read, solve and fit a long log of times, and how often a fit is right."""

import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import tqdsl
from tests.benchmarks.processes import check_target, print_table
from tests.studies.fitting.test_fit import SAMPLES, N, sample
from tqdsl.output.text.workbook import xlsx_bytes

QUEUE = """table log = "log.csv"
source S { mean 30 }; station A { service empirical(log.seconds) }; route S -> A -> exit"""
SEEDS = range(100, 110)


def timed(function, *arguments, **options):
    start = time.process_time()
    result = function(*arguments, **options)
    return result, time.process_time() - start


def log_of(size, path):
    times = np.random.default_rng(0).lognormal(3, 0.5, size).round(3).tolist()
    if path.suffix == ".xlsx":
        path.write_bytes(xlsx_bytes((["part", "seconds"], enumerate(times), {})))
    else:
        path.write_text("part,seconds\n" + "".join(f"{k},{t}\n" for k, t in enumerate(times)))
    return path


def rows(folder, most):
    for path, size in ((folder / "log.xlsx", most // 10), (folder / "log.csv", most)):
        tqdsl.parse(QUEUE, log=log_of(10, path))
        _, small = timed(tqdsl.parse, QUEUE, log=log_of(size // 4, path))
        model, large = timed(tqdsl.parse, QUEUE, log=log_of(size, path))
        check_target(f"{path.suffix}: under 6 times as long for 4 times as many", large < 6 * small)
        ratio = f"{large / small:.1f} times that of a quarter"
        yield f"reading {size:,} rows of {path.suffix[1:]}", f"{large:.1f} s, {ratio}"
    yield "solving M/G/1 with those times", f"{timed(tqdsl.solve, model)[1]:.1f} s"
    tqdsl.solve(model, "simulation", max_events=10_000)
    _, seconds = timed(tqdsl.solve, model, "simulation", max_events=10**7)
    yield "simulating it for at most 10,000,000 events", f"{seconds:.1f} s"
    yield "reading and fitting them", f"{timed(tqdsl.fit, path, 'seconds')[1]:.1f} s"


def recovery():
    fits = [(family, tqdsl.fit(sample(family, seed))) for family in SAMPLES for seed in SEEDS]
    right = sum(found.best.family == family for family, found in fits)
    alarms = sum(bool(found.warnings) for _, found in fits)
    yield f"samples of {N:,} whose family is ranked first", f"{right} of {len(fits)}"
    yield "of those samples, warned of needlessly", f"{alarms} of {len(fits)}"


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        most = int(sys.argv[1]) if sys.argv[1:] else 10**6
        print_table(["task", "measured"], [*rows(Path(name), most), *recovery()])
