"""Time, memory and accuracy from ten million states to a hundred million.

With `--small` the chains have a hundredth of the states.
"""

import json
import sys
import tempfile
from fractions import Fraction
from pathlib import Path

from tests.benchmarks.processes import TQ, check_target, in_turn, print_table, timed
from tests.support import line, ring


def imbalance(result):
    """Every station of a line has the same throughput, so their spread shows the error."""
    flows = [station["throughput"] for station in result["stations"].values()]
    return max(flows) / min(flows) - 1


def against_mva(result):
    """The largest relative error of a ring's throughput and queues, by mean value analysis."""
    stations = list(result["stations"].values())
    queues = [Fraction(0)] * len(stations)
    for jobs in range(1, round(result["jobs"]) + 1):
        stays = [(1 + queue) / (1 + Fraction(i, 50)) for i, queue in enumerate(queues, 1)]
        throughput = jobs / sum(stays)
        queues = [throughput * stay for stay in stays]
    found = [result["throughput"], *(station["jobs"] for station in stations)]
    return max(abs(a / b - 1) for a, b in zip(found, [throughput, *queues], strict=True))


def cases(small):
    stations, jobs = (6, (23, 39)) if small else (8, (63, 101))
    sizes = stations - 1, stations
    yield f"line({stations}, 9, 1, 1.1)", [line(k, 9, 1, 1.1) for k in sizes], imbalance
    lines = [line(k, 8, 1, 1.1, "after_service") for k in sizes]
    yield f"line({stations}, 8, 1, 1.1), after_service", lines, imbalance
    yield f"ring of 6 stations, {jobs[1]} jobs", [ring(6, n) for n in jobs], against_mva


def row(folder, name, texts, check):
    commands = []
    for number, text in enumerate(texts):
        (folder / f"{number}.tq").write_text(text)
        commands.append([*TQ, "solve", folder / f"{number}.tq", "--method", "exact", "--json"])
    (small,), large = in_turn(commands[0]), timed(commands[1])
    result = json.loads(large.output)
    assert result["exact"]
    growth, per_state = large.seconds / small.seconds, large.megabytes * 1e6 / result["states"]
    errors = result["error"], check(result)
    check_target(f"{name}: at most 15 times as long", growth <= 15)
    check_target(f"{name}: at most 80 bytes a state", per_state <= 80)
    check_target(f"{name}: solved to 1e-8", max(errors) <= 1e-8)
    times = f"{large.seconds:.1f} s", f"{small.seconds:.1f} s", f"{growth:.1f}"
    return [
        name,
        f"{result['states']:,}",
        *times,
        f"{per_state:.0f}",
        *(f"{e:.0e}" for e in errors),
    ]


def main():
    header = ["model", "states", "time", "a tenth of the states", "growth", "bytes a state"]
    with tempfile.TemporaryDirectory() as folder:
        rows = (row(Path(folder), *case) for case in cases("--small" in sys.argv))
        print_table([*header, "estimated error", "checked error"], rows)


if __name__ == "__main__":
    main()
