"""Random mixtures of all features agree with the model that follows single jobs."""

import os
import warnings

import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

import tqdsl
from tests.compiler.lowering.job_level.chain import JobChain, TooLarge
from tests.compiler.lowering.job_level.events import EndlessInstant
from tests.compiler.lowering.job_level.mixtures import FEATURES, mixture
from tests.compiler.lowering.job_level.plant import Formula, Link, Plant, Route, Source, Station
from tests.compiler.lowering.job_level.times import share_within
from tests.compiler.networks import networks
from tqdsl.compiler.lowering.applicability import why_not_lowered
from tqdsl.compiler.lowering.schedules import with_period_markers
from tqdsl.errors import ModelError
from tqdsl.model.resolve import resolve

# For a longer run, set this to the number of mixtures for each feature.
ROUNDS = int(os.environ.get("TQ_MIXTURES", 1))
# Features that have rules of their own for each other. Each pair stands in for its members.
PAIRS = (
    *("prepare random", "prepare varying", "prepare any_time", "prepare startup", "prepare uses"),
    *("batch setup", "batch exhaustive", "batch ps", "batch choice", "assembly batch", "nested"),
    *("queue first", "queue saturated", "queue instant_move", "saturated cycle", "ps move"),
    *("batch preemptive", "fork queue"),
)
_PAIRED = {name for pair in PAIRS for name in pair.split()}


def chain_with(features, turn, most=150, unscheduled=False, clocks=False):
    """The first mixture with these features that is small, and that the method does not refuse."""
    names = features.replace("nested", "fork").split()
    for attempt in range(500):
        _, plant = mixture(f"{features} {turn} {attempt}", *names)
        if (unscheduled and plant.scheduled) or ("nested" in features and len(plant.inside) < 5):
            continue
        try:
            network = with_period_markers(resolve(tqdsl.parse(plant.text)))
            if not why_not_lowered(network, clocks=clocks):
                return JobChain(plant, most)
        except (ModelError, TooLarge, EndlessInstant):
            continue
    raise AssertionError(f"every mixture with {features} is refused")


def solved(plant, figures, method, **options):
    measures = "".join(f"\nmeasure m{k} = {figure}" for k, figure in enumerate(figures))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", tqdsl.TqWarning)
        return tqdsl.solve(tqdsl.parse(plant.text + measures), method, **options)


def assert_exact(plant, expected):
    result = solved(plant, expected, "piecewise" if plant.scheduled else "exact")
    found = {figure: result.measures[f"m{k}"] for k, figure in enumerate(expected)}
    assert found == pytest.approx(expected, abs=1e-7), plant.text


def over_time(chain):
    """A moment in time also tells apart the models that end in the same deadlock."""
    found = {f"mean_at({name}, 1.7)": value for name, value in chain.at(1.7).items()}
    return found | {f"total({name}, 1.7)": value for name, value in chain.totals(1.7).items()}


def shares(chain):
    figures, found = chain.long_run(), {}
    for name in chain.plant.stations:
        if f"{name}.response_time" in figures:
            found[f"share({name}.wait <= 0.7)"] = share_within(chain, 0.7, name, wait=True)
            found[f"share({name}.response_time <= 0.7)"] = share_within(chain, 0.7, name)
    if "response_time" in figures:
        found["share(response_time <= 1.5)"] = share_within(chain, 1.5)
    return found


@settings(max_examples=60)
@given(st.one_of(networks(), networks(extras=True)))
def test_the_lowered_rules_agree_with_following_each_job(net):
    try:
        chain = JobChain(net.plant, 300)
    except TooLarge:
        assume(False)
    assert_exact(net.plant, over_time(chain))


@pytest.mark.parametrize("turn", range(ROUNDS))
@pytest.mark.parametrize("feature", [*(f for f in FEATURES if f not in _PAIRED), *PAIRS])
def test_a_mixture_has_the_figures_of_the_job_level_model(feature, turn):
    chain = chain_with(feature, turn)
    assert_exact(chain.plant, over_time(chain) | chain.long_run())


@pytest.mark.parametrize("turn", range(ROUNDS))
@pytest.mark.parametrize("feature", ["queue", "assembly", "batch", "setup_uses", "instant_move"])
def test_the_times_of_a_mixture_are_those_of_a_marked_job(feature, turn):
    chain = chain_with(feature, turn, most=50, unscheduled=True)
    assert_exact(chain.plant, shares(chain))


@pytest.mark.parametrize("turn", range(ROUNDS))
@pytest.mark.parametrize("feature", ["nested patience", "preemptive", "uses", "on"])
def test_a_simulated_mixture_has_the_figures_of_the_job_level_model(feature, turn):
    chain = chain_with(
        feature, turn, most=150 if "nested" in feature else 50, unscheduled=True, clocks=True
    )
    expected = chain.long_run() | shares(chain)
    result = solved(chain.plant, expected, "simulation", max_events=200_000)
    for k, (figure, value) in enumerate(expected.items()):
        low, high = result.intervals[f"m{k}"]
        # Three half-widths are about six standard errors.
        margin = 1.5 * (high - low) + 1e-7
        assert result.measures[f"m{k}"] == pytest.approx(value, abs=margin), figure


@pytest.mark.parametrize(
    "seed",
    [159, 1044, 1045],
    ids=["first jobs enter", "a moved job had no server", "a server goes while it asks for a unit"],
)
def test_the_mixtures_that_showed_a_fault(seed):
    chain = JobChain(mixture(seed)[1], 300)
    assert_exact(chain.plant, over_time(chain) | chain.long_run() | shares(chain))


def test_a_shared_server_that_goes_off_duty_starts_up_again():
    shifts = Formula("schedule([2, 1], [0.5, 0.8])", lambda w: 2 - w.period)
    station = Station((2,), 2, shifts, capacity=3, discipline="ps", startup=True)
    routes = {("S", 0): Route((Link(("A",)),)), ("A", 0): Route((Link(("exit",)),))}
    chain = JobChain(Plant(1, {"A": station}, {"S": Source(0, 3)}, routes, scheduled=True), 50)
    assert_exact(chain.plant, chain.long_run())
