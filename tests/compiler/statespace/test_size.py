"""What the size estimate calls a bound is one."""

import math

import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

import tqdsl
from tests.compiler.networks import networks
from tqdsl.compiler.statespace.build import build_chain
from tqdsl.compiler.statespace.size import Size, estimate_size
from tqdsl.model.resolve import resolve

UNREACHED = """
source S {{ rate 1 }}
station A {{ rate 2; capacity 3 }}
station B {{ rate 1; capacity {capacity} }}
route S -> A
route A -> {{ B: 0, exit: 1 }}
route B -> exit
blocking loss
"""


@settings(max_examples=150, deadline=None, derandomize=True)
@given(st.booleans().flatmap(lambda extras: networks(extras=extras)))
def test_the_chain_lies_between_the_floor_and_at_most(net):
    try:
        network = resolve(tqdsl.parse(net.text))
        states = len(build_chain(network))
    except tqdsl.TqError:
        assume(False)
    size = estimate_size(network)
    assert size.floor <= states + 1e-6
    if str(size).startswith("at most"):
        assert states <= int(str(size).split()[2].replace(",", ""))


def test_a_station_behind_a_route_of_probability_zero_adds_nothing_to_the_floor():
    for capacity in (50, 10**9, "infinite"):
        assert estimate_size(resolve(tqdsl.parse(UNREACHED.format(capacity=capacity)))).floor <= 4
    result = tqdsl.solve(tqdsl.parse(UNREACHED.format(capacity=10**6)), "exact", max_states=100)
    assert (result.states, result.throughput) == (4, pytest.approx(14 / 15))


@pytest.mark.parametrize(("states", "text"), [(1.21e15, "1.3e15"), (9.93e15, "1.0e16")])
def test_an_upper_bound_is_rounded_up(states, text):
    assert str(Size(math.log(states), 0.0, loose=True)) == f"at most {text} states"


@pytest.mark.parametrize(
    "jobs",
    [
        "class Pallets { population 5 at M[1] }; route M[1..3] -> M[1]",
        "class Pallets { population 2 at M[1] }; route M[1..3] -> M[1]",
        "source S { rate 1 }; route S -> M[1..3] -> exit; limit L { stations M[1..3]; capacity 5 }",
    ],
)
def test_the_likely_size_of_a_loop_counts_its_phases_and_failures(jobs):
    stations = "station M[1..3] { service erlang(3, 1); mttf 9; mttr 1; buffer 2 }"
    network = resolve(tqdsl.parse(f"{stations}\n{jobs}\nblocking after_service"))
    size = estimate_size(network)
    assert size.floor < math.exp(size.log_likely) <= len(build_chain(network))


def crew(machines, units):
    return f"""
    resource Crew {{ units {units} }}
    source Stock[i in 1..{machines}] {{ saturated }}
    station M[i in 1..{machines}] {{ rate 1; buffer 0; mttf 50; mttr 10; repair uses Crew }}
    route Stock[i] -> M[i] -> exit for i in 1..{machines}
    """


def booth(capacity):
    return f"""
    class Red; class Blue
    source S {{ rate 0.3 for Red; rate 0.4 for Blue }}
    station Booth {{ rate 1; capacity {capacity}; setup 0.5 }}
    route S -> Booth -> exit
    """


@pytest.mark.parametrize("text", [crew(5, 1), crew(6, 2), booth(9)])
def test_the_likely_size_counts_the_orders_of_jobs_and_of_repairs(text):
    network = resolve(tqdsl.parse(text))
    states = len(build_chain(network))
    assert states / 10 < math.exp(estimate_size(network).log_likely) <= states


@pytest.mark.parametrize("text", [crew(20, 3), booth(30)])
def test_a_chain_of_hopelessly_many_orders_is_given_up_early(text):
    assert estimate_size(resolve(tqdsl.parse(text))).worth_searching(12_000_000) == 100_000
