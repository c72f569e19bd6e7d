"""The errors of `auto` on models that no exact method solves, against long references.

python -m tests.benchmarks.auto_accuracy [CASES] [--kept]

References and answers are kept in the user's cache folder, so a run goes on where the last one
ended. `--kept` computes no reference, and leaves out the cases that lack one.
"""

import hashlib
import sys
from collections import Counter
from dataclasses import dataclass
from functools import cache, partial

import numpy as np
from scipy import stats

import tqdsl
from tests.benchmarks.auto_models import cases
from tests.benchmarks.auto_references import REPLICATIONS, cached, reference, sharp_reference
from tests.benchmarks.processes import check_target, print_table
from tests.support import ROOT

NORMAL, STUDENT = stats.norm.ppf(0.975), stats.t.ppf(0.975, REPLICATIONS - 1)


@cache
def source_digest():
    files = sorted((ROOT / "tqdsl" / "solvers").rglob("*.py"))
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()


def answer(case):
    solve = partial(tqdsl.solve, tqdsl.parse(case.text), **case.options)
    return cached((case.text, case.options, source_digest()), solve)


def margin(record, name):
    low, high = record["intervals"].get(name, (0, 0))
    return (high - low) / 2


@dataclass(frozen=True)
class Difference:
    """An answer's figure less a reference's, and both 95% margins, as shares of the latter."""

    error: float
    own: float
    noise: float

    @staticmethod
    def of(found, truth, name):
        value, right = found["figures"][name], truth["figures"][name]
        return Difference(
            value / right - 1, margin(found, name) / right, margin(truth, name) / right
        )

    @property
    def is_held(self):
        """Whether the interval holds the reference, once that one's noise is added to it."""
        return abs(self.error) <= np.hypot(self.own, self.noise) + 1e-9


def groups_of(pairs):
    names = dict.fromkeys(case.group for case, _, _ in pairs)
    groups = {name: [(a, b) for case, a, b in pairs if case.group == name] for name in names}
    return groups | {"all": [(a, b) for _, a, b in pairs]}


def differences(pairs, name):
    return [Difference.of(found, truth, name) for found, truth in pairs]


def median_and_worst(values):
    return " / ".join(f"{size:.2%}" for size in np.percentile(np.abs(values), [50, 100]))


def share_held(pairs):
    """Of the throughput, the jobs, and the stations' jobs."""
    at_stations = [
        Difference.of(found, truth, name)
        for found, truth in pairs
        for name, value in truth["figures"].items()
        if name.endswith(".jobs") and value
    ]
    kinds = differences(pairs, "throughput"), differences(pairs, "jobs"), at_stations
    return " / ".join(f"{np.mean([d.is_held for d in kind]):.0%}" for kind in kinds)


def pooled_bias(flows):
    """The mean difference, weighted by precision, and its 95% margin."""
    weights = np.array([1 / ((d.own / NORMAL) ** 2 + (d.noise / STUDENT) ** 2) for d in flows])
    errors = np.array([d.error for d in flows])
    mean = weights @ errors / weights.sum()
    return f"{mean:+.3%} ± {NORMAL * np.linalg.norm(weights * (errors - mean)) / weights.sum():.3%}"


def error_rows(pairs):
    for group, own in groups_of(pairs).items():
        flows, jobs = differences(own, "throughput"), differences(own, "jobs")
        yield (
            group,
            len(own),
            *(median_and_worst([d.error for d in kind]) for kind in (flows, jobs)),
            median_and_worst([d.noise for d in flows]),
            pooled_bias([d for d in flows if d.own or d.noise]),
            share_held(own),
        )


def answer_rows(pairs):
    for group, own in groups_of(pairs).items():
        methods = Counter(found["method"] for found, _ in own).most_common()
        seconds = np.percentile([found["seconds"] for found, _ in own], [50, 100])
        yield (
            group,
            ", ".join(f"`{name}` {count}" for name, count in methods),
            median_and_worst([found["error"] for found, _ in own]),
            " / ".join(f"{s:.1f}" for s in seconds),
        )


def check_targets(pairs):
    own = groups_of(pairs)["all"]
    flows, jobs = differences(own, "throughput"), differences(own, "jobs")
    errors = np.abs([d.error for d in flows])
    check_target("throughput within 0.1% in the median", np.median(errors) <= 0.001)
    check_target("throughput within 0.5% at worst", errors.max() <= 0.005)
    check_target("jobs within 3%", max(abs(d.error) for d in jobs) <= 0.03)
    least = stats.binom.ppf(0.01, len(flows), 0.95)
    for name, kind in (("throughput", flows), ("jobs", jobs)):
        check_target(f"95% intervals of {name} hold", sum(d.is_held for d in kind) >= least)


def main(count, compute):
    long_runs, sharp = [], []
    for case in cases()[:count]:
        for pairs, find in ((long_runs, reference), (sharp, sharp_reference)):
            if truth := find(case, compute):
                pairs.append((case, answer(case), truth))
    print_table(["models", "answered by", "`error`", "CPU seconds"], answer_rows(long_runs))
    columns = ["models", "throughput", "jobs", "reference's margin", "mean", "intervals that hold"]
    for title, pairs in (("the general simulator", long_runs), ("a long `line-simulation`", sharp)):
        print()
        print_table([f"against {title}", *columns], error_rows(pairs))
    check_targets(sharp)


if __name__ == "__main__":
    main(
        next((int(word) for word in sys.argv[1:] if word.isdigit()), None), "--kept" not in sys.argv
    )
