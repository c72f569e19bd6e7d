"""Small and middling models beside LINE, whole process, and the first run after installing."""

import json
import os
import sys
import tempfile
from pathlib import Path

from tests.benchmarks import first_run
from tests.benchmarks.processes import TQ, check_target, in_turn, print_table, timed
from tests.support import line

LINE = [
    os.environ.get("LINE_PYTHON", sys.executable),
    "-P",
    Path(__file__).with_name("line_peer.py"),
]


def solving(folder, shape):
    (folder / f"{shape}.tq").write_text(line(*shape))
    return [*TQ, "solve", folder / f"{shape}.tq", "--json"]


def row(folder, shape, target):
    timed(solving(folder, shape))
    us, them = in_turn(solving(folder, shape), [*LINE, *shape])
    result, ratio = json.loads(us.output), them.seconds / us.seconds
    gap = abs(float(them.output.split()[-1]) / result["throughput"] - 1)
    times = [f"{us.seconds:.2f} s", f"{them.seconds:.1f} s", f"{gap:.0e}", f"{ratio:.1f}"]
    check_target(f"line{shape}: {target} times as fast as LINE", ratio >= target)
    return [f"line{shape}", f"{result['states']:,}", *times]


def over_numpy(folder):
    commands = solving(folder, (2, 2, 1, 1.1)), [sys.executable, "-c", "import numpy"]
    us, numpy = (run.seconds for run in in_turn(*commands, runs=21))
    check_target("a small solve in at most twice the time of importing NumPy", us <= 2 * numpy)
    return [f"{us:.3f} s", f"{numpy:.3f} s", f"{us / numpy:.2f}"]


def main():
    header = ["model", "states", "tqdsl", "LINE", "throughputs differ by", "ratio"]
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        print_table(
            header, (row(folder, *case) for case in [((2, 2, 1, 1.1), 5), ((6, 4, 1, 1.1), 50)])
        )
        print()
        print_table(["line(2, 2, 1, 1.1)", "`import numpy`", "ratio"], [over_numpy(folder)])
    print()
    first_run.main()


if __name__ == "__main__":
    main()
