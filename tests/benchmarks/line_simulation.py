"""The line simulator beside release cb8b0d6's simulation and Ciw, and its cost as a line grows.

Times are of CPU. A number on the command line sets the precision of the rows on the release.
"""

import os
import sys
import tempfile
from pathlib import Path

import tqdsl
from tests.benchmarks.processes import check_target, cpu_timed, print_table
from tests.benchmarks.release import RELEASE, run, unpacked
from tests.benchmarks.simulation import EIGHT, LOGNORMAL, PERCENTILE, ciw_services_a_second
from tests.solvers.simulation.peer import as_text
from tests.support import MODELS, ROOT
from tqdsl.model.resolve import resolve
from tqdsl.solvers.line_simulation.estimation import replicate
from tqdsl.solvers.method import Problem

SOLVE = """
import sys, time, warnings, tqdsl
warnings.simplefilter("ignore")
path, method, precision = sys.argv[1:]
model = tqdsl.load(path)
tqdsl.solve(model, method, max_events=500_000)
began = time.process_time()
result = tqdsl.solve(model, method, precision=float(precision))
print(time.process_time() - began, result.throughput, result.error)
"""
PARALLEL = """param machines = [1, 2, 1, 3, 2, 1, 2, 3, 1, 2]
source S { saturated }; route S -> M[1..10] -> exit; blocking after_service
station M[i in 1..10] {
  service erlang(3, machines[i]); servers machines[i]; buffer 5; mttf 200; mttr 12
}"""
SERVICES, JOBS = 200_000_000, 10_000


def solved(tree, path, method, precision):
    return map(float, run(tree, "-c", SOLVE, path, method, precision).output.split())


def beside_the_release(folder, precision):
    """The line simulator is asked for the precision that the release reached."""
    release, parallel = unpacked(folder), folder / "parallel.tq"
    parallel.write_text(PARALLEL)
    for work, path, least in (
        ("`unreliable_line.tq`", MODELS / "unreliable_line.tq", 50),
        ("10 stations of 1 to 3 machines", parallel, 20),
    ):
        theirs, expected, reached = solved(release, path, "simulation", precision)
        ours, throughput, error = solved(ROOT, path, "line-simulation", reached)
        assert error <= reached and abs(throughput / expected - 1) < 3 * reached
        check_target(f"{work}: {least} times as fast as {RELEASE}", theirs >= least * ours)
        times = f"{ours:.2f} s, ±{error:.2%}", f"{RELEASE} {theirs:.1f} s, ±{reached:.2%}"
        yield work, *times, f"{theirs / ours:.0f}"


def services_a_second(nodes, measures, services):
    """Over a whole solve on one thread, its statistics included."""
    model = tqdsl.parse(f"{as_text(nodes)}\n{measures}")
    tqdsl.solve(model, "line-simulation", precision=0.1)
    options = {"precision": 1e-9, "max_events": services}
    result, seconds = cpu_timed(lambda: tqdsl.solve(model, "line-simulation", **options))
    return result.details["events"] / seconds


def beside_ciw():
    for law, nodes, measures in (
        ("exponential", EIGHT, ""),
        ("lognormal", LOGNORMAL, ""),
        ("lognormal, p99", LOGNORMAL, PERCENTILE),
    ):
        ours, theirs = services_a_second(nodes, measures, SERVICES), ciw_services_a_second(nodes)
        work = f"services a second, 8 stations, {law}"
        if not measures:
            check_target(f"{work}: 5,000 times as fast as Ciw", ours >= 5_000 * theirs)
        yield work, f"{ours:,.0f}", f"Ciw {theirs:,.0f}", f"{ours / theirs:,.0f}"


def seconds_a_station(stations):
    """For equally many jobs, set-up included. Each station has a distribution of its own."""
    model = tqdsl.parse(f"""source S {{ saturated }}; blocking after_service
        station M[i in 1..{stations}] {{
          service lognormal(mean 1, cv 0.5 + i / {10 * stations + 1})
          buffer 5; mttf 200; mttr 12
        }}
        route S -> M[1..{stations}] -> exit""")
    problem = Problem(resolve(model))
    return cpu_timed(lambda: replicate(problem, JOBS))[1] / stations


def growth():
    seconds_a_station(2)
    least = seconds_a_station(10)
    for stations in (100, 1_000):
        cost, work = seconds_a_station(stations), f"time a station, {stations:,} stations"
        check_target(f"{work}: at most 1.5 times as long as with 10", cost <= 1.5 * least)
        times = f"{cost * 1e3:.1f} ms", f"10 stations {least * 1e3:.1f} ms"
        yield work, *times, f"{cost / least:.2f}"


def rows(folder, precision):
    yield from beside_the_release(folder, precision)
    yield from beside_ciw()
    yield from growth()


if __name__ == "__main__":
    os.environ["OMP_NUM_THREADS"] = "1"
    with tempfile.TemporaryDirectory() as name:
        wanted = float(sys.argv[1]) if sys.argv[1:] else 0.002
        print_table(["work", "tqdsl", "against", "ratio"], rows(Path(name), wanted))
