"""Whichever units a model is typed in, its answer in hours is that of the model typed in hours."""

import random
import re
from dataclasses import replace
from fractions import Fraction

import pytest

import tqdsl
from tests.studies.test_units import flat
from tqdsl.model.resolve import resolve

IN_AN_HOUR = {"ms": 3_600_000, "s": 3600, "min": 60, "h": 1, "d": Fraction(1, 24)}
# T2 is a time of 2 hours, and R2 a rate of 2 per hour.
QUANTITY = re.compile(r"\b([TR])(\d[\d.]*)")
LINE = "\nroute S -> A -> exit\n"
CHAINS = {
    "crew": """resource Crew { units 1 }; source S { rate R1 }
        station A { mean T0.4; capacity 2; mttf T5; mttr erlang(2, T1); repair uses Crew }
        station B { rate R3; capacity 1; uses Crew }; route S -> A -> B -> exit
        blocking after_service
        measure idle = total(1 - Crew.busy, T2)""",
    "batch": "source S { rate R1; batch 2 }; station A { mean T0.5; batch 2..3; capacity 5 }"
    + LINE,
    "setup": """class X; class Y; source S for X { rate R1 }; source U for Y { rate R0.5 }
        station A { mean T0.2; capacity 2; setup T0.1 }; route U -> A"""
    + LINE,
    "startup": "source S { rate R1 }; station A { mean T0.5; capacity 3; startup T0.3; "
    "patience T2 }" + LINE + "measure gone = abandoned * T8",
    "phases": "source S { arrivals hyperexponential([0.5, 0.5], [T1, T3]) }\n"
    "station A { service coxian([T0.2, T0.9], [0.5]); capacity 2 }"
    + LINE
    + "measure late = percentile(A.response_time, 90); measure soon = share(A.wait <= T0.5)",
    "sink": "source S { rate R1 }; station A { service fit(T0.5, 0.8); capacity 2 }; sink Scrap\n"
    "route S -> A -> { Scrap: 0.1, exit: 0.9 }; measure scrap = throughput(Scrap)",
    "unlimited": "source S { rate R1 }; station A { service erlang(2, T0.5) }" + LINE,
    "general": "source S { rate R1 }; station A { service lognormal(mean T0.5, sd T0.2) }" + LINE,
    "closed": "class J { population 3 at A }; station A { mean T0.5 }\n"
    "station B { mean T2; servers infinite }; route A -> B -> A",
    "rules": """var x in 0..3; rule up { when x < 3; rate R1; do x += 1 }
        rule down { when x > 0; rate x / T0.5; do x -= 1 }
        measure ups = throughput(up); measure full = time_to(x == 3)
        measure held = total_until(x, x == 3); measure early = mean_at(x, T1)""",
}
SIMULATED = {
    "schedule": "source S { rate schedule([R1, R3], [T16, T8]) }\n"
    "station A { service uniform(T0.1, T0.3); servers schedule([1, 2], T12); capacity 4 }" + LINE,
    "clocks": """source S { arrivals triangular(T0.5, T1, T2) }; var x in 0..1
        station A { service empirical([T0.2, T0.9]); capacity 3; mttr deterministic(T1)
            mttf weibull(mean T9, cv 0.5); patience gamma(mean T1, sd T0.5) }
        rule flip { after deterministic(T2); do x = 1 - x }
        measure flips = throughput(flip)"""
    + LINE,
}


def typed(text, unit, spell):
    """The model in `unit`, with each quantity in the unit that `spell` returns."""

    def quantity(found):
        written = spell()
        number = Fraction(found[2]) * Fraction(IN_AN_HOUR[written or unit]) ** (
            1 if found[1] == "T" else -1
        )
        return f"({number}) {'per ' * (found[1] == 'R')}{written}" if written else f"({number})"

    return tqdsl.parse(f"unit {unit}\n{QUANTITY.sub(quantity, text)}")


def mixed(text, seed):
    units = random.Random(seed)
    return typed(text, units.choice(["s", "min", "d"]), lambda: units.choice(list(IN_AN_HOUR)))


def in_hours(text):
    return tqdsl.parse(QUANTITY.sub(r"\2", text))


def assert_alike(found, expected):
    document = found.to_dict()
    assert document.pop("unit") == "h"
    near = {
        key: pytest.approx(value) if isinstance(value, float) else value
        for key, value in flat(expected.to_dict()).items()
    }
    assert flat(document) == near


@pytest.mark.parametrize("name", [*CHAINS, *SIMULATED])
def test_conversion_is_exact_and_survives_dumps(name):
    text = (CHAINS | SIMULATED)[name]
    for seed in range(4):
        model = mixed(text, f"{name}{seed}")
        assert tqdsl.parse(tqdsl.dumps(model)) == model
        bare = resolve(typed(text, model.unit, lambda: ""))
        assert replace(resolve(model), units=bare.units) == bare


@pytest.mark.parametrize("name", CHAINS)
def test_a_solve_in_hours(name):
    assert_alike(
        tqdsl.solve(mixed(CHAINS[name], name), unit="h"), tqdsl.solve(in_hours(CHAINS[name]))
    )


@pytest.mark.parametrize("name", SIMULATED)
def test_a_simulation_in_hours(name):
    """One seed gives one run, whatever the unit of its clock."""
    options = {"seed": 1, "precision": 0.1}
    found = tqdsl.solve(mixed(SIMULATED[name], name), "simulation", unit="h", **options)
    assert_alike(found, tqdsl.solve(in_hours(SIMULATED[name]), "simulation", **options))


@pytest.mark.parametrize(
    ("method", "text"),
    [
        (
            "product-form",
            """param mu = R1.8; source S { rate R4.5 }; station A { rate R5.5; servers 2; buffer 0 }
            station B { rate mu; servers 2; buffer 2 }; route S -> A -> B -> exit
            blocking after_service; measure held = mean(A.blocked) / (2 * mu)""",
        ),
        (
            "two-phase",
            """station A { prepare mean T1; mean T1 }; station B { mean T2 }
            class J { population 3 at A }; route A -> B -> A""",
        ),
    ],
)
def test_the_details_of_a_method_in_hours(method, text):
    found = tqdsl.solve(mixed(text, 1), method, unit="h")
    assert_alike(found, tqdsl.solve(in_hours(text), method))


def test_the_dual_keeps_the_unit():
    text = """source S { rate R1 }; blocking before_service; route S -> A -> B -> exit
        station A { mean T0.5; capacity 2 }; station B { rate R3; capacity 3 }"""
    dual = tqdsl.dual(mixed(text, 1))
    assert_alike(tqdsl.solve(dual, unit="h"), tqdsl.solve(tqdsl.dual(in_hours(text))))
