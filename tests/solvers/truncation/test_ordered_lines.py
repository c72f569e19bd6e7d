"""A cut is not tried where the orders of a line's classes put it out of reach."""

import pytest

import tqdsl
from tqdsl.model.resolve import resolve
from tqdsl.solvers.method import Problem
from tqdsl.solvers.router import first_choice


@pytest.mark.parametrize(
    ("rate", "settings", "method"),
    [
        (0.35, "setup 0.5", "simulation"),
        (0.35, "setup 0.5; discipline exhaustive", "truncation"),
        (0.01, "setup 0.5", "truncation"),
    ],
)
def test_a_long_line_of_two_classes_with_setups_is_simulated_at_once(rate, settings, method):
    model = tqdsl.parse(f"""
    class Red; class Blue
    source S {{ rate {rate} for Red; rate {rate} for Blue }}
    station Booth {{ rate 1; {settings} }}
    route S -> Booth -> exit
    """)
    assert first_choice(Problem(resolve(model)))[0].name == method
