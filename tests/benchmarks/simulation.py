"""The simulator's speed against Ciw's, and its cost an event as a line grows. Times are of CPU."""

import math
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
EVENTS = 5_000_000


def services_a_second():
    """Ours over a whole default solve, its statistics included; and Ciw's."""
    model = tqdsl.parse(as_text(EIGHT))
    tqdsl.solve(model, "simulation", precision=0.1)
    ciw_services(EIGHT, 1)
    result, ours = cpu_timed(lambda: tqdsl.solve(model, "simulation"))
    simulated = result.details["run_length"] * result.details["replications"]
    services = simulated * sum(station.throughput for station in result.stations.values())
    records, theirs = cpu_timed(lambda: ciw_services(EIGHT, 15_000))
    return services / ours, len(records) / theirs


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
    ours, theirs = services_a_second()
    work, ratio = "services a second, 8 stations, after_service", ours / theirs
    check_target("100 times as fast as Ciw", ratio >= 100)
    yield work, f"{ours:,.0f}", f"Ciw {theirs:,.0f}", f"{ratio:.3g}"
    least = seconds_an_event(8)
    for stations in (64, 512, 4096):
        cost, most = seconds_an_event(stations), math.log(stations, 8)
        times = f"{cost * 1e9:.0f} ns", f"8 stations {least * 1e9:.0f} ns"
        work, ratio = f"an event, {stations:,} stations", cost / least
        check_target(f"{work}: at most {most:.0f} times as long as with 8", ratio <= most)
        yield work, *times, f"{ratio:.3g}"


if __name__ == "__main__":
    print_table(["work", "tqdsl", "against", "ratio"], rows())
