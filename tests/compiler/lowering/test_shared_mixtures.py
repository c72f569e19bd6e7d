"""Seeded mixtures of resources, setups, disciplines and varying servers with the other features.

The chain's counts, the tagged job and the simulator's single jobs have to tell the same story.
"""

import random

import pytest

import tqdsl
from tqdsl.errors import Concern

_DISCIPLINES = ("fcfs", "lcfs", "random", "exhaustive", "priority", "preemptive", "ps")


def _station(name, rng, busy):
    def maybe(chance, *choices):
        return [rng.choice(choices)] if rng.random() < chance * busy else []

    settings = [rng.choice(["mean 1 for X; mean 0.5 for Y", "service erlang(2, 0.8)", "mean 0.7"])]
    settings += [rng.choice(["buffer 1", "buffer 1", "capacity 2", "capacity 3"])]
    settings += maybe(0.6, "servers 2", "servers n", "servers max(n, 1)")
    settings += maybe(0.7, *(f"discipline {word}" for word in _DISCIPLINES))
    settings += maybe(0.6, "uses R") + maybe(0.2, "patience 2", "patience 1 for Y")
    settings += maybe(0.15, "startup 0.4") + maybe(0.1, "batch 1..2") + maybe(0.1, "start 1 for X")
    if failures := maybe(0.4, "mttf 3; mttr 1", "mttf 3; mttr erlang(2, 1); fails any_time"):
        settings += failures + maybe(0.7, "repair uses R", "repair uses P")
    if setup := maybe(0.4, "setup 0.5", "setup erlang(2, 0.5) for X"):
        settings += setup + maybe(0.6, "setup uses R", "setup uses P")
    return f"station {name} {{ {'; '.join(settings)} }}"


def mixture(seed):
    rng = random.Random(seed)
    weights = rng.choice([(1, 0.4), (0.4, 1)])
    lines = [_station(name, rng, busy) for name, busy in zip("AB", weights, strict=True)]
    stations = " ".join(lines)
    lines += [f"resource {r} {{ units {rng.choice([1, 1, 2])} }}" for r in "RP" if r in stations]
    if "servers n" in stations or "(n" in stations:
        lines.append("var n in 0..2 = 2; rule turn { rate 0.5; do n = (n + 1) mod 3 }")
    rule = rng.choice(["after_service", "before_service", "repeat", "loss"])
    lines.append(f"""class X {{ priority 1 }}; class Y {{ priority 2 }}; blocking {rule}
    source S {{ rate 0.4 for X; rate 0.5 for Y }}; route S -> A -> B -> exit for X
    route S -> A -> {rng.choice(["B -> exit", "{ B: 0.5, exit: 0.5 }; route B -> exit"])}""")
    lines += [f"measure {name}_soon = share({name}.wait <= 1)" for name in "AB"]
    lines.append("measure quick = share(response_time <= 3); measure frozen = prob(deadlock)")
    return "\n".join(lines)


def check(seed, events=200_000):
    """Whether the mixture has a meaning, and was checked."""
    try:
        model = tqdsl.parse(mixture(seed))
        exact = tqdsl.solve(model, "exact", max_states=60_000)
    except (tqdsl.NotApplicableError, tqdsl.LimitError):
        return False
    assert exact.measures["frozen"] == pytest.approx(float(exact.throughput < 1e-9), abs=1e-9)
    if any(warning.kind == Concern.DEADLOCK for warning in exact.warnings):
        return True
    simulated = tqdsl.solve(model, "simulation", max_events=events, seed=seed)
    for name, value in exact.figures().items():
        if value is not None and simulated.figure(name) is not None:
            assert simulated.figure(name) == pytest.approx(value, rel=0.08, abs=0.025), name
    return True


def test_the_chain_the_tagged_job_and_the_simulator_agree():
    assert sum(map(check, range(8))) >= 4
