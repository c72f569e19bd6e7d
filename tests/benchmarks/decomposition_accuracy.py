"""Decomposition's throughput error on seeded random lines.

python -m tests.benchmarks.decomposition_accuracy [exponential | held_out | factory | hard] [LINES]
"""

import sys
from collections import defaultdict

import numpy as np

import tqdsl
from tests.benchmarks.decomposition_lines import (
    exponential_line,
    factory_line,
    line_text,
    paper_line,
)
from tests.benchmarks.processes import check_target

HARD = [
    (20, "rate 1; buffer 0"),
    (20, "rate 1; buffer 5; mttf 100; mttr 10"),
    (20, "service fit(1, 0.2); buffer 5; mttf 100; mttr 10"),
    (20, "service fit(1, 0.25); buffer 0"),
    (20, "service fit(1, 0.15); buffer 0"),
    (12, "servers 3; service erlang(4, 3); buffer 0"),
    (20, "servers 2; rate 0.5; buffer 2; mttf 200; mttr 40"),
    (100, "rate 1; buffer 8; mttf 200; mttr 20"),
]


def print_errors(title, groups):
    print(f"| {title} | lines | median | 95th percentile | worst | mean, signed |")
    print("|---|---|---|---|---|---|")
    for name, errors in groups.items():
        sizes = np.percentile(np.abs(errors), [50, 95, 100])
        shown = " | ".join(f"{size:.2%}" for size in sizes)
        print(f"| {name} | {len(errors)} | {shown} | {np.mean(errors):+.2%} |")


def check_errors(errors, median, worst):
    met = np.median(np.abs(errors)) <= median and np.abs(errors).max() <= worst
    check_target(f"errors of {median:.1%} in the median and {worst:.0%} at worst", met)


def exponential(count):
    groups, indications = defaultdict(list), []
    for seed in range(count):
        model = tqdsl.parse(exponential_line(seed))
        exact = tqdsl.solve(model, "exact").throughput
        for size in (2, 3):
            result = tqdsl.solve(model, "decomposition", cell_size=size)
            groups[f"{size} stations"].append(result.throughput / exact - 1)
        indications.append(result.error >= abs(result.throughput / exact - 1))
    print_errors("cells", groups)
    print(f"\nThe indication is at least the true error on {np.mean(indications):.0%} of them.\n")
    check_errors(groups["3 stations"], 0.005, 0.03)


def held_out(count):
    """Lines to which no threshold of the method is fitted, so their errors are those to expect."""
    factory_errors(range(200, 251)[:count], services=3_000_000)


def factory(count):
    factory_errors(range(count), services=6_000_000)


def factory_errors(seeds, services):
    from tests.benchmarks.decomposition_referee import simulated_throughput

    groups, margins = defaultdict(list), []
    for seed in seeds:
        text, kinds = factory_line(seed)
        model = tqdsl.parse(text)
        simulated, margin = simulated_throughput(model, services)
        result = tqdsl.solve(model, "decomposition")
        for kind in ("all", *kinds):
            groups[kind].append(result.throughput / simulated - 1)
        margins.append(margin)
    print_errors("kind of line", dict(sorted(groups.items(), key=lambda g: (g[0] != "all", g[0]))))
    middle, most = np.percentile(margins, [50, 100])
    print(f"\nThe simulations' 95% margin: median {middle:.2%}, most {most:.2%}.\n")
    check_errors(groups["all"], 0.01, 0.05)


def hard(count):
    """Long lines of like stations behind a saturated source, where errors add up the most."""
    from tests.benchmarks.decomposition_referee import simulated_throughput

    lines = {"the paper's, high blocking, 20 nodes": paper_line("high", 20)} | {
        f"{length} of `{settings}`": line_text("saturated", [settings] * length, "after_service")
        for length, settings in HARD
    }
    print("| stations | error | simulation's margin |\n|---|---|---|")
    for name, text in list(lines.items())[:count]:
        model = tqdsl.parse(text)
        simulated, margin = simulated_throughput(model)
        result = tqdsl.solve(model, "decomposition")
        print(f"| {name} | {result.throughput / simulated - 1:+.1%} | {margin:.1%} |")


if __name__ == "__main__":
    lines = next((int(word) for word in sys.argv[1:] if word.isdigit()), 200)
    studies = exponential, held_out, factory, hard
    for study in [study for study in studies if study.__name__ in sys.argv] or studies:
        study(lines)
