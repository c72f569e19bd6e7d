"""The first run after `pip install`, with an empty cache, over a later one. Part of `startup`."""

import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from tests.benchmarks.processes import RUNS, check_target, median, print_table, timed
from tests.support import ROOT, line

LARGE = line(6, 9, 1, 1.1)
# -P keeps the checkout, which is the working directory, off the path.
TQ = [sys.executable, "-P", "-m", "tqdsl"]


def row(name, site, method):
    (model := site.with_name("large.tq")).write_text(LARGE)
    command, rounds = [*TQ, "solve", model, "--method", method, "--json"], []
    for _ in range(RUNS):
        with tempfile.TemporaryDirectory() as cache:
            variables = {"PYTHONPATH": str(site), "XDG_CACHE_HOME": cache, "TQDSL_KERNEL_CACHE": ""}
            rounds.append([timed(command, **variables) for _ in range(2)])
    first, later = (median(runs).seconds for runs in zip(*rounds, strict=True))
    if name == "this processor":
        check_target(f"{method}: a first run at most 3 times a later one", first <= 3 * later)
    return [name, f"`{method}`", f"{first:.2f} s", f"{later:.2f} s", f"{first / later:.1f}"]


def rows(site):
    for method in ("exact", "simulation", "line-simulation"):
        yield row("this processor", site, method)
    # Another processor finds no object code under its own name.
    shutil.copytree(site, moved := site.with_name("moved"), ignore=shutil.ignore_patterns("*.o"))
    yield row("another processor", moved, "exact")


def main():
    with tempfile.TemporaryDirectory() as folder:
        site = Path(folder, "site")
        install = [sys.executable, "-m", "pip", "install", "--quiet", "--no-deps", "--target", site]
        subprocess.run([*install, ROOT], check=True, stdout=sys.stderr)
        print_table(["built on", "method", "first run", "later run", "ratio"], rows(site))


if __name__ == "__main__":
    main()
