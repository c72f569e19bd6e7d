"""The simulator's speed against Ciw's, and its cost an event as a line grows. Times are of CPU."""

import math
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import tqdsl
from tests.benchmarks.processes import check_target, cpu_timed, print_table
from tests.solvers.simulation.peer import Node, as_text, ciw_services
from tests.support import line
from tqdsl.compiler.lowering import lower
from tqdsl.model.resolve import resolve
from tqdsl.model.rules import Role
from tqdsl.solvers.simulation.job_tables import played
from tqdsl.solvers.simulation.job_times import TimeLayout
from tqdsl.solvers.simulation.observations import Observations
from tqdsl.solvers.simulation.replications import Goal, Replications

EIGHT = [Node(float(n == 0), 1 / 1.1, 1, 1, 3, {n + 1: 1} if n < 7 else {}) for n in range(8)]
LOGNORMAL = [node._replace(law="lognormal") for node in EIGHT]
PERCENTILE = "measure p99 = percentile(response_time, 99)"
EVENTS = 5_000_000


def services_a_second(nodes, measures=""):
    """Over a whole solve, its statistics included."""
    model = tqdsl.parse(f"{as_text(nodes)}\n{measures}")
    tqdsl.solve(model, "simulation", precision=0.1)
    result, seconds = cpu_timed(lambda: solved(model, 8 * EVENTS))
    simulated = result.details["run_length"] * result.details["replications"]
    services = simulated * sum(station.throughput for station in result.stations.values())
    return services / seconds


def solved(model, events):
    """On one thread, as Ciw runs. Two that share a core would each take longer by CPU time."""
    with ThreadPoolExecutor(1) as one:
        return tqdsl.solve(model, "simulation", precision=1e-9, max_events=events, executor=one)


def ciw_services_a_second(nodes):
    ciw_services(nodes, 1)
    records, seconds = cpu_timed(lambda: ciw_services(nodes, 15_000))
    return len(records) / seconds


def peak_megabytes(events):
    """Of all that a solve with a percentile allocates. The compiled loop allocates nothing."""
    tracemalloc.start()
    solved(tqdsl.parse(f"{as_text(LOGNORMAL)}\n{PERCENTILE}"), events)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 2**20


def seconds_an_event(stations):
    """In a line that starts half full, so that all of it is at work."""
    network = resolve(tqdsl.parse(line(stations, 4, 1, 1.1, "after_service")))
    rules = played(lower(network), times_jobs=False)
    setup = Observations(network, rules, TimeLayout(network, (), 1)).setup
    setup.tables.start[[n for n, v in enumerate(rules.variables) if v.role == Role.JOBS]] = 2
    with ThreadPoolExecutor(1) as executor:
        runs = Replications(rules, setup, 1, [0], executor)
        return cpu_timed(lambda: runs.advance(Goal(events=EVENTS)))[1] / EVENTS


def rows():
    peer = {"exponential": ciw_services_a_second(EIGHT)}
    peer["lognormal"] = ciw_services_a_second(LOGNORMAL)
    for law, nodes, measures, least in (
        ("exponential", EIGHT, "", 100),
        ("lognormal", LOGNORMAL, "", 200),
        ("lognormal", LOGNORMAL, PERCENTILE, 200),
    ):
        ours, theirs = services_a_second(nodes, measures), peer[law]
        work = f"services a second, 8 stations, after_service, {law}" + ", p99" * bool(measures)
        check_target(f"{work}: {least} times as fast as Ciw", ours / theirs >= least)
        yield work, f"{ours:,.0f}", f"Ciw {theirs:,.0f}", f"{ours / theirs:.3g}"
    short, long = peak_megabytes(EVENTS // 10), peak_megabytes(10 * EVENTS)
    check_target("a run 100 times as long takes no more memory", long <= 1.1 * short)
    work = f"memory, {10 * EVENTS:,} events"
    yield work, f"{long:.0f} MiB", f"{EVENTS // 10:,} events {short:.0f} MiB", f"{long / short:.3g}"
    least = seconds_an_event(8)
    for stations in (64, 512, 4096):
        cost, most = seconds_an_event(stations), math.log(stations, 8)
        times = f"{cost * 1e9:.0f} ns", f"8 stations {least * 1e9:.0f} ns"
        work, ratio = f"an event, {stations:,} stations", cost / least
        check_target(f"{work}: at most {most:.0f} times as long as with 8", ratio <= most)
        yield work, *times, f"{ratio:.3g}"


if __name__ == "__main__":
    print_table(["work", "tqdsl", "against", "ratio"], rows())
