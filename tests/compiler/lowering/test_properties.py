"""Laws that hold on every network."""

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

import tqdsl
from tests.compiler.networks import EXIT, networks
from tqdsl.compiler.lowering import lower
from tqdsl.compiler.statespace.build import chain_of
from tqdsl.compiler.statespace.compiled_search import explore
from tqdsl.compiler.statespace.size import estimate_size
from tqdsl.compiler.statespace.sparsity_pattern import SparsityPattern
from tqdsl.compiler.statespace.transitions import explore_plainly
from tqdsl.model.expressions.tree import Flow, Reading
from tqdsl.model.resolve import resolve
from tqdsl.numerics.graph.reachability import can_reach

any_network = st.one_of(networks(), networks(extras=True))


def edges(chain):
    states, rates = list(chain.states), chain.rates.tocoo()
    return {(states[i], states[j]): r for i, j, r in zip(*rates.coords, rates.data, strict=True)}


@settings(max_examples=80)
@given(any_network)
def test_the_two_explorers_agree(net):
    rules = lower(resolve(tqdsl.parse(net.text)))
    plain = chain_of(rules, explore_plainly(rules, 10**5, labelled=False))
    compiled = chain_of(rules, explore(rules, 10**5, expected=2))
    relabelled = SparsityPattern(rules, explore(rules, 10**5, labelled=True)).chain(rules)
    for chain in (compiled, relabelled):
        assert sorted(chain.states) == sorted(plain.states)
        assert edges(chain) == pytest.approx(edges(plain), rel=1e-13)
    assert compiled.initial @ compiled.coordinates == pytest.approx(
        plain.initial @ plain.coordinates
    )


@settings(max_examples=40)
@given(any_network)
def test_the_graph_adds_up_to_the_generator(net):
    chain = tqdsl.build_chain(tqdsl.parse(net.text))
    summed = {}
    for source, target, rate in chain.graph.edges(data="rate"):
        summed[source, target] = summed.get((source, target), 0) + rate
    assert summed == pytest.approx(edges(chain))
    assert np.abs(chain.generator.sum(axis=1)).max() < 1e-12


@settings(max_examples=60)
@given(networks())
def test_flow_is_conserved_and_work_equals_rate_times_busy(net):
    assume(not {"loss", "repeat"} & set(net.blocking.values()))
    model = tqdsl.parse(net.text)
    result, chain = tqdsl.solve(model, "exact"), tqdsl.build_chain(model)
    flows = [result.stations[f"N{i}"].throughput for i in range(len(net.nodes))]
    inflow = dict.fromkeys([*range(len(flows)), EXIT], 0.0)
    inflow[0] = result.distribution.probabilities @ chain.values(Flow("S0"))
    for i, flow in enumerate(flows):
        assert flow == pytest.approx(
            result.stations[f"N{i}"].busy * net.nodes[i].rates[0], abs=1e-12
        )
        for target, share in net.choices(0, i):
            inflow[target] += flow * share
    assert [inflow[i] for i in range(len(flows))] == pytest.approx(flows, abs=1e-12)
    assert result.throughput == pytest.approx(
        flows[0] if net.population else inflow[EXIT], abs=1e-12
    )


@settings(max_examples=40)
@given(st.integers(1, 3), st.integers(0, 4), st.integers(1, 9), st.integers(1, 9))
def test_littles_law_gives_the_time_that_an_arrival_sees(servers, buffer, arrivals, rate):
    text = f"source S {{ rate {arrivals} }}; route S -> A -> exit\n"
    text += f"station A {{ rate {rate}; servers {servers}; buffer {buffer} }}"
    station = tqdsl.solve(tqdsl.parse(text), "exact").stations["A"]
    admitted = station.distribution[:-1] / station.distribution[:-1].sum()
    ahead = np.maximum(np.arange(len(admitted)) - servers + 1, 0)
    assert station.response_time == pytest.approx(admitted @ ahead / (servers * rate) + 1 / rate)


@settings(max_examples=60)
@given(any_network)
def test_littles_law_and_the_parts_of_jobs(net):
    result = tqdsl.solve(tqdsl.parse(net.text), "exact")
    for station in result.stations.values():
        assert station.jobs == pytest.approx(station.waiting + station.busy + station.blocked)
        assert min(station.waiting, station.busy, station.blocked) >= 0
        if station.throughput:
            entering = station.throughput + station.abandoned
            assert station.jobs == pytest.approx(entering * station.response_time)
    if net.population:
        assert result.jobs == pytest.approx(net.population)


@settings(max_examples=80)
@given(any_network)
def test_deadlock_is_for_ever_and_every_jam_is_one(net):
    chain = tqdsl.build_chain(tqdsl.parse(net.text))
    rates, frozen = chain.rates.tocoo(), chain.deadlocked
    assert frozen[rates.col[frozen[rates.row]]].all()
    for i in range(len(net.nodes)):
        empty, moving = chain.values(Reading(f"N{i}", "jobs")) == 0, chain.values(Flow(f"N{i}")) > 0
        assert can_reach(chain.rates, empty | moving | frozen).all()


@settings(max_examples=30)
@given(networks(forward=True))
def test_without_a_cycle_there_is_no_deadlock(net):
    assert not tqdsl.solve(tqdsl.parse(net.text), "exact").warnings


@settings(max_examples=80)
@given(any_network)
def test_the_size_that_refuses_a_model_is_really_reached(net):
    model = tqdsl.parse(net.text)
    assert not estimate_size(resolve(model)).surely_exceeds(len(tqdsl.build_chain(model)))


@settings(max_examples=40)
@given(any_network, st.randoms(use_true_random=False))
def test_the_order_of_statements_does_not_matter(net, random):
    assume(not net.population or net.population <= net.nodes[0].capacity)
    lines = net.text.splitlines()
    random.shuffle(lines)
    first, second = (tqdsl.solve(tqdsl.parse(t)) for t in (net.text, "\n".join(lines)))
    assert (first.method, first.states) == (second.method, second.states)
    known = [{n: v for n, v in one.figures().items() if v is not None} for one in (first, second)]
    assert known[0] == pytest.approx(known[1], rel=1e-9, abs=1e-12)


@settings(max_examples=30)
@given(any_network)
def test_a_written_model_reads_back(net):
    model = tqdsl.parse(net.text)
    assert tqdsl.parse(tqdsl.dumps(model)) == model


@pytest.mark.parametrize(
    "text",
    [
        """station M[i in 1..40] { service erlang(2, 1); capacity 1 }; blocking after_service
        class J { population 2 at M[1] }; route M[1..40] -> M[1]""",
        """source S { saturated }; station M[i in 1..40] { rate 1; mttf 9; mttr 1 }
        limit L { capacity 2; stations M }; route S -> M[1..40] -> exit""",
        """station A { rate 1 for J; rate 2 for K }; station B { rate 1 }; route A -> B -> A
        class J { population 20 at A }; class K { population 20 at A }""",
    ],
    ids=["few jobs on many stations", "few cards", "no overtaking"],
)
def test_a_small_chain_with_a_large_bound_is_solved_exactly(text):
    result = tqdsl.solve(tqdsl.parse(text))
    assert result.exact and result.states < 5000
