"""The exact laws of a job's time, in CPU time, beside the mean that `solve` finds by other means.

Run: python -m tests.benchmarks.job_times
"""

from functools import partial

import tqdsl
from tests.benchmarks.processes import check_target, cpu_timed, print_table

QUEUE = "source S {{ {} }}; station A {{ {} }}; route S -> A -> exit"
CASES = {
    "three M/M/1 in a row, load 0.9": (
        "source S { rate 0.9 }; station M[1..3] { rate 1 }; route S -> M[1..3] -> exit"
    ),
    "M/M/1, load 0.99": QUEUE.format("rate 0.99", "rate 1"),
    "E5/E5/1, load 0.999": QUEUE.format("arrivals erlang(5, 1 / 0.999)", "service erlang(5, 1)"),
    "M/H2/10, load 0.99": QUEUE.format("rate 9.9", "service fit(1, 2); servers 10"),
    "Erlang A, 1,000 agents": QUEUE.format("rate 1050", "rate 1; servers 1000; patience 1"),
    "processor sharing, load 0.99": QUEUE.format("rate 0.99", "rate 1; discipline ps"),
    "saturated line of 7, blocking": (
        "source S { saturated }; station M[1..7] { rate 1; buffer 2 }; blocking after_service; "
        "route S -> M[1..7] -> exit"
    ),
}


def rows():
    for case, text in CASES.items():
        model = tqdsl.parse(text)
        # The first run loads the compiled loops.
        found, seconds = [cpu_timed(partial(tqdsl.sojourn, model)) for _ in range(2)][-1]
        difference = abs(found.mean / tqdsl.solve(model).response_time - 1)
        check_target(f"{case}: exact within 2 s", found.exact and seconds < 2)
        yield case, found.method, f"{found.phases:,}", f"{seconds:.2f}", f"{difference:.0e}"


if __name__ == "__main__":
    print_table(["model", "method", "phases", "seconds", "mean differs by"], rows())
