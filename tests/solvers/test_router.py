"""Every method that says it applies, held to the plain chain on models that mix all features."""

import math

import pytest
from hypothesis import given, settings

import tqdsl
from tests.compiler.networks import networks
from tests.solvers.mixtures import mixture, rewritten, with_long_buffer
from tests.solvers.tandem_models import series
from tqdsl.errors import UnanswerableError
from tqdsl.model.resolve import resolve
from tqdsl.solvers import router
from tqdsl.solvers.method import Problem
from tqdsl.solvers.options import Options

SEEDS = range(64)


def known(result):
    return {name: value for name, value in result.figures().items() if value is not None}


def check_every_method(text):
    """The names of the methods that applied, each of which is checked."""
    problem = Problem(resolve(tqdsl.parse(text)), Options(max_events=20_000))
    plain = router.solve(problem, "exact")
    others = [v.method for v in router.verdicts(problem) if v.reason is None]
    others.remove(router.method_named("exact"))
    for method in others:
        check_answer(problem, method, plain)
    return {method.name for method in others}


def check_answer(problem, method, plain):
    result = router.solve(problem, method.name)
    found, wanted = known(result), known(plain)
    assert (result.method, result.exact) == (method.name, method.exact)
    assert not any(map(math.isnan, found.values())), method.name
    if method.exact:
        if not method.gives_measures(problem):
            wanted = {k: v for k, v in wanted.items() if k in found or k not in plain.measures}
        assert found == pytest.approx(wanted, rel=1e-8, abs=1e-10), method.name
        return
    assert "approximate" in result.warnings[0]
    if result.bounds:
        lower, upper = result.bounds[0] - 1e-9, result.bounds[1] + 1e-9
        assert lower <= plain.throughput <= upper, method.name
        warned = any("outside its proved bounds" in warning for warning in result.warnings)
        if method.name == "product-form":
            # The paper's formula does not conserve flow, so it can leave them.
            assert warned == (not lower <= result.throughput <= upper)
        elif not method.simulates:
            assert lower <= result.throughput <= upper and not warned, method.name


@pytest.mark.parametrize("seed", SEEDS)
def test_methods_agree_with_the_plain_chain(seed):
    assert "simulation" in check_every_method(mixture(seed))


def test_the_mixtures_reach_every_kind_of_method():
    problems = (Problem(resolve(tqdsl.parse(mixture(seed)))) for seed in SEEDS)
    applied = {v.method.name for p in problems for v in router.verdicts(p) if v.reason is None}
    assert applied >= {"recursive", "mva", "decomposition", "linearizer", "product-form"}


@settings(max_examples=15, deadline=None, derandomize=True)
@given(networks(extras=True))
def test_methods_agree_with_the_plain_chain_on_networks_that_block(net):
    assert "simulation" in check_every_method(net.text)


@pytest.mark.parametrize("seed", range(4))
def test_methods_agree_with_the_plain_chain_along_a_long_buffer(seed):
    assert "recursive" in check_every_method(with_long_buffer(seed).replace("PLACES", "90"))


@pytest.mark.parametrize("seed", range(8))
def test_an_unlimited_buffer_is_one_that_never_fills(seed):
    text = with_long_buffer(seed)
    plain = tqdsl.solve(tqdsl.parse(text.replace("PLACES", "24")), "exact")
    problem = Problem(resolve(tqdsl.parse(text.replace("PLACES", "infinite"))))
    methods = [v.method for v in router.verdicts(problem) if v.reason is None and v.method.exact]
    assert "qbd" in {method.name for method in methods}
    for method in methods:
        check_answer(problem, method, plain)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("rates", [(-200, 200), (200, -200), (-200, -200, 200), (-200, 200, 200)])
@pytest.mark.parametrize("rule", ["before_service", "after_service"])
def test_rates_too_far_apart_are_bounded_and_else_refused(rates, rule):
    stations = [f"rate 1e{power}; capacity 1" for power in rates[1:]]
    model = tqdsl.parse(series(f"rate 1e{rates[0]}", stations, rule))
    # A line of single places does as much as its slowest servers, one after the other.
    truth = 1e-200 / rates.count(-200)
    bounds = tqdsl.bounds(model)
    assert truth / 10 <= bounds.lower <= truth * (1 + 1e-9)
    assert truth * (1 - 1e-9) <= bounds.upper <= 1e-200 * (1 + 1e-9)
    for method in ("recursive", "decomposition", "product-form"):
        with pytest.raises(UnanswerableError):
            tqdsl.solve(model, method)


@pytest.mark.parametrize("seed", SEEDS)
def test_auto_reads_the_structure_and_not_the_wording(seed):
    text = mixture(seed)
    other, renamed = rewritten(text)
    first, second = (tqdsl.solve(tqdsl.parse(t)) for t in (text, other))
    parts = ((name.partition("."), value) for name, value in known(first).items())
    wanted = {renamed.get(owner, owner) + dot + what: v for (owner, dot, what), v in parts}
    assert second.method == first.method
    assert known(second) == pytest.approx(wanted, rel=1e-9, abs=1e-11)
