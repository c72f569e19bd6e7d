"""The seeded models on which `auto` is measured. No threshold of any method is fitted to them."""

import math
import random
from dataclasses import dataclass, field

from tests.benchmarks.decomposition_lines import line_text

FACTORY, EXPONENTIAL, NETWORKS = "factory lines", "exponential lines", "networks and loops"
# Keeps `auto` from the plain chain of a model whose reference is that chain.
NO_CHAIN = {"max_states": 1000}


@dataclass(frozen=True)
class Case:
    """`reference` is the method that gives the right answer, and `options` are those of `auto`."""

    group: str
    name: str
    text: str
    reference: str = "simulation"
    options: dict = field(default_factory=dict)


def machine(draw, parallel=True, most_places=50):
    """Up 85 to 98% of the time, with repairs of 5 to 100 cycles and a cv of 0.1 to 1."""
    servers = draw.choice([1, 1, 1, 1, 1, 1, 2, 3]) if parallel else 1
    mean, cv = servers * draw.uniform(0.85, 1.1), draw.uniform(0.1, 1)
    repair, up = 5 * 20 ** draw.random(), draw.uniform(0.85, 0.98)
    return (
        f"service fit({mean:.3f}, {cv:.2f}); servers {servers}; "
        f"buffer {draw.randint(0, most_places)}; "
        f"mttf {repair * up / (1 - up):.1f}; mttr {repair:.1f}"
    )


def factory_line(draw):
    parallel, places = draw.random() < 0.5, draw.choice([5, 15, 30, 50])
    stations = [machine(draw, parallel, places) for _ in range(draw.randint(8, 30))]
    return (line_text("saturated", stations, "after_service"),)


def exponential_stations(draw, places):
    source = draw.choice(["saturated", f"rate {draw.uniform(0.6, 1.2):.2f}"])
    stations = [f"mean {draw.uniform(0.6, 1.4):.2f}; capacity {count}" for count in places]
    return line_text(source, stations, draw.choice(["after_service", "before_service"]))


def long_exponential_line(draw):
    return (exponential_stations(draw, [draw.randint(1, 10) for _ in range(draw.randint(14, 30))]),)


def short_exponential_line(draw):
    while True:
        places = [draw.randint(1, 7) for _ in range(draw.randint(6, 9))]
        if 50_000 <= math.prod(count + 2 for count in places) <= 600_000:
            return exponential_stations(draw, places), "exact", NO_CHAIN


def loop_text(stations, jobs):
    return "\n".join(
        [
            *(f"station M{i} {{ {settings} }}" for i, settings in enumerate(stations)),
            f"class Pallets {{ population {jobs} at M0 }}",
            f"route {' -> '.join(f'M{i}' for i in range(len(stations)))} -> M0",
            "blocking after_service\n",
        ]
    )


def closed_loop(draw):
    """Pallets that wait in a store without a limit, and so also a CONWIP line."""
    length = draw.randint(8, 16)
    stations = [machine(draw, most_places=10) for _ in range(length)]
    return (
        loop_text([f"mean {draw.uniform(0.5, 1):.2f}", *stations], draw.randint(2, 5) * length),
    )


def assembly_tree(draw):
    """Two or three feeder lines, whose parts are joined and go on through a main line."""
    lines, feeders = [], "ABC"[: draw.randint(2, 3)]
    for branch in (*feeders, "M"):
        names = [f"{branch}{i}" for i in range(draw.randint(3, 6))]
        lines += [f"station {name} {{ {machine(draw, False, 15)} }}" for name in names]
        if branch in feeders:
            lines += [f"source In{branch} {{ saturated }}"]
            lines += [f"route In{branch} -> {' -> '.join(names)} -> Join"]
    parts = ", ".join(line.split(" -> ")[-2] + ": 1" for line in lines if line.startswith("route"))
    lines += [f"station Join {{ service fit(0.9, 0.5); buffer 4; assembles {parts} }}"]
    lines += [f"route Join -> {' -> '.join(names)} -> exit", "blocking after_service\n"]
    return ("\n".join(lines),)


def branching_network(draw):
    """Layers of two stations, each of which sends its jobs to either station of the next."""
    layers = draw.randint(5, 8)
    lines = [
        f"source In {{ rate {draw.uniform(0.7, 1.1):.2f} }}",
        "route In -> { A0: 0.5, B0: 0.5 }",
    ]
    for i in range(layers):
        for name in (f"A{i}", f"B{i}"):
            time = f"fit({draw.uniform(1.2, 1.9):.2f}, {draw.uniform(0.3, 1.3):.2f})"
            lines += [f"station {name} {{ service {time}; buffer {draw.randint(0, 8)} }}"]
            share = round(draw.uniform(0.3, 0.7), 2)
            onward = f"{{ A{i + 1}: {share}, B{i + 1}: {1 - share:.2f} }}"
            lines += [f"route {name} -> {onward if i + 1 < layers else 'exit'}"]
    return ("\n".join([*lines, "blocking after_service\n"]),)


def many_classes(draw):
    """A closed product-form network with too many population vectors for exact MVA."""
    count = draw.randint(4, 7)
    lines = [f"station Think {{ servers infinite; mean {draw.uniform(5, 40):.1f} }}"]
    for i in range(count):
        servers = draw.choice([1, 1, 2, 4])
        lines += [
            f"station Q{i} {{ servers {servers}; mean {servers * draw.uniform(0.1, 0.3):.3f} }}"
        ]
    for c in range(draw.randint(9, 11)):
        visits = ", ".join(f"Q{i}: {draw.randint(1, 3)}" for i in draw.sample(range(count), 3))
        jobs = draw.randint(7, 12)
        lines += [f"class C{c} {{ population {jobs} at Think; visits Think: 1, {visits} }}"]
    return ("\n".join([*lines, ""]),)


KINDS = (
    (FACTORY, factory_line, 100),
    (EXPONENTIAL, long_exponential_line, 20),
    (EXPONENTIAL, short_exponential_line, 20),
    (NETWORKS, closed_loop, 10),
    (NETWORKS, assembly_tree, 8),
    (NETWORKS, branching_network, 6),
    (NETWORKS, many_classes, 6),
)


def cases():
    """All cases, in an order in which any first part has each kind in proportion."""
    placed = [
        ((n + 0.5) / count, Case(group, name, *make(random.Random(name))))
        for group, make, count in KINDS
        for n in range(count)
        for name in [f"{make.__name__} {n}"]
    ]
    return [case for _, case in sorted(placed, key=lambda pair: pair[0])]
