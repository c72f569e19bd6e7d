"""Times in the language: what each form becomes, and what is said of one that cannot be."""

import math

import pytest

import tqdsl
from tests.support import tq
from tqdsl.model.expressions.tree import constant
from tqdsl.model.features.detection import features_of
from tqdsl.model.network import UNNAMED
from tqdsl.model.resolution.distributions import DISTRIBUTIONS
from tqdsl.model.resolution.translation import DISTRIBUTION_NAMES
from tqdsl.model.resolve import resolve
from tqdsl.model.time_warnings import time_warnings


def queue(settings, more=""):
    return f"source S {{ rate 0.01 }}\nstation A {{ {settings} }}\nroute S -> A -> exit\n{more}"


def service(time, more="", **parameters):
    model = tqdsl.parse(queue(f"service {time}", more)).with_parameters(parameters)
    return resolve(model).stations["A"].service[UNNAMED]


MOMENTS = {
    "deterministic(60)": (60, 0),
    "uniform(4, 8)": (6, 16 / 12),
    "uniform(3, 3)": (3, 0),
    "triangular(2, 3, 7)": (4, 21 / 18),
    "triangular(0, 0, 3)": (1, 0.5),
    "empirical([0, 1, 1, 6])": (2, 5.5),
    "lognormal(mean 50, sd 10)": (50, 100),
    "LogNormal(cv 0.2, mean 50)": (50, 100),
    "lognormal(mean 5, cv 0)": (5, 0),
    "gamma(mean 2, cv 0.7)": (2, 1.96),
    "gamma(mean 2, sd 1)": (2, 1),
    "weibull(mean 2, cv 1.5)": (2, 9),
    "normal(mean 50, sd 1)": (50, 1),
    "hyperexponential([0.5, 0.5], [1, 3])": (2, 6),
    "fit(2, 0.6)": (2, 1.44),
    "fit(2, 3)": (2, 36),
}


@pytest.mark.parametrize("time", MOMENTS)
def test_each_form_has_its_moments_and_is_written_back(time):
    found, (mean, variance) = service(time), MOMENTS[time]
    assert constant(found.mean) == pytest.approx(mean)
    assert constant(found.second_moment) == pytest.approx(variance + mean**2)
    model = tqdsl.parse(queue(f"service {time}"))
    assert tqdsl.parse(tqdsl.dumps(model)) == model
    builder = tqdsl.Builder().source("S", rate=0.01).station("A", service=time)
    assert builder.route("S", "A", "exit").build() == model


@pytest.mark.parametrize(
    ("time", "same"),
    [
        ("gamma(mean 2, cv 0.5)", "erlang(4, 2)"),
        ("gamma(mean 2, cv sqrt(1 / 3))", "erlang(3, 2)"),
        ("gamma(mean 2, sd 2)", "exponential(2)"),
        ("weibull(mean 2, cv 1)", "exponential(2)"),
    ],
)
def test_a_time_made_of_phases_is_those_phases(time, same):
    assert service(time) == service(same)


@pytest.mark.parametrize(
    "time", ["gamma(mean 2, cv 0.7071)", "weibull(mean 2, cv 0.5)", "lognormal(mean 2, cv 1)"]
)
def test_no_other_time_is_replaced_by_phases(time):
    assert service(time).law is not None
    with pytest.raises(tqdsl.UnanswerableError, match="not made of exponential phases"):
        tqdsl.solve(tqdsl.parse(queue(f"service {time}; capacity 2")), "exact")


def test_parameters_reach_the_arguments():
    more = "param gamma = 2; param cv = 0.3; param mean = 1; param seen = [1, 2]"
    time = service("gamma(mean gamma - max(mean - 1, 0), cv cv)", more, gamma=5)
    assert (constant(time.mean), constant(time.law.sd)) == (5, 1.5)
    assert constant(service("empirical(seen)", more, seen=[2, 4, 9]).mean) == 5
    assert len(service("gamma(mean 1, cv cv)", more, cv=0.5).rates) == 4


def test_the_new_words_can_still_be_names():
    text = """param normal = 2; param after = 1; param uniform = 3
    var weibull in 0..1
    rule lognormal { rate normal - after + uniform; do weibull = 1 - weibull }"""
    assert constant(resolve(tqdsl.parse(text)).rules[0].rate) == 4


def test_a_mean_that_reads_the_state_is_a_speed():
    network = resolve(tqdsl.parse(queue("service lognormal(mean 2 / A.jobs, cv 0.5)")))
    assert {"general_service", "varying_service"} <= features_of(network).keys()
    assert constant(network.stations["A"].service[UNNAMED].law.mean) == 1


def test_the_cut_of_a_normal_time_warns_if_it_moves_the_mean():
    network = resolve(tqdsl.parse(queue("service normal(mean 1, sd 1)")))
    raised = math.exp(-0.5) / math.sqrt(2 * math.pi) / 0.8413447460685429
    assert constant(network.stations["A"].service[UNNAMED].mean) == pytest.approx(1 + raised)
    (warning,) = time_warnings(network)
    assert "raises the mean of the service at A by 29%" in warning
    assert not time_warnings(resolve(tqdsl.parse(queue("service normal(mean 10, sd 1)"))))


def test_patience_for_a_class_leaves_a_closed_class_alone():
    text = """class Open; class Loop { population 1 at A }
    source S for Open { rate 1 }; station A { rate 3; patience 2 for Open }
    route S -> A -> exit for Open; route A -> A for Loop"""
    patience = resolve(tqdsl.parse(text)).stations["A"].patience
    assert (constant(patience.of("Open").mean), patience.of("Loop")) == (2, None)
    with pytest.raises(tqdsl.ModelError, match="closed class Loop would lose"):
        resolve(tqdsl.parse(text.replace("2 for Open", "2")))


def test_check_and_the_diagram_name_the_times(tmp_path):
    settings = "service triangular(2, 3, 7); patience deterministic(2); startup uniform(0, 1)"
    rule = "var x in 0..1; rule flip { after erlang(2, 3); do x = 1 - x }"
    path = tmp_path / "m.tq"
    path.write_text(queue(f"{settings}; mttf weibull(mean 9, cv 0.5); mttr 1", rule))
    out = " ".join(tq("check", path).out.split())
    for words in (
        "triangular from 2 to 7, mode 3, mean 4",
        "gives up after a time (deterministic, 2)",
        "uniform from 0 to 1, mean 0.5",
        "mttf 9 (weibull, mean 9, cv 0.5) and mttr 1",
        "flip: after a time (erlang of 2 phases, mean 3)",
    ):
        assert words in out
    assert "triangular(2, 3, 7)" in tq("graph", path, "--to", "dot").out


MISTAKES = {
    "service deterministic(0)": "the time of A must be positive, but is 0",
    "service deterministic(1, 2)": "wrong number of arguments",
    "service uniform(8, 4)": "low end of this uniform time, 8, is above its high end, 4",
    "service uniform(-1, 4)": "the low end of a uniform time is negative",
    "service uniform(0, 0)": "must be positive",
    "service uniform(1, A.jobs)": "the high end of a uniform time may not read the state",
    "service triangular(2, 7, 3)": "the mode 7 is outside the range from 2 to 3",
    "service triangular(7, 3, 2)": "is above its high end",
    "service empirical([1, -2])": "a value of an empirical time is negative",
    "service empirical([0, 0])": "no value above 0",
    "service empirical(1, 2)": "Write empirical([values])",
    "service lognormal(50, 10)": "needs its label",
    "service lognormal(m, s)": "needs its label",
    "service gamma(mean 5, 2)": "needs its label",
    "service gamma()": "needs its label",
    "service normal(mean=5, sd=2)": "'mean' takes no '='",
    "service normal(mean 5,5, sd 2)": "'5,5' has a comma",
    "service lognormal(mu 1, sigma 2)": "lognormal has no argument 'mu'",
    "service weibull(mean 1)": "neither an sd nor a cv",
    "service weibull(sd 1, cv 1)": "has no mean",
    "service gamma(mean 1, sd 1, cv 1)": "both an sd and a cv",
    "service gamma(mean 1, mean 1)": "has 'mean' twice",
    "service gamma(mean 0, sd 1)": "the mean of A must be positive",
    "service gamma(mean 1, sd -1)": "the sd of A is negative",
    "service gamma(mean A.jobs, sd 1)": "given with an sd may not read the state",
    "service weibull(mean 1, cv 1e-9)": "Write deterministic",
    "service weibull(mean 1, cv 1e9)": "past the limit",
    "service 2": "Write deterministic(T) for a constant time",
    "service constant(2)": "Did you mean 'deterministic'?",
    "mean deterministic(2)": "is a distribution, and a number is needed here",
    "service 2 * uniform(1, 2)": "needs a known distribution",
    "rate 1; patience exp(2)": "Did you mean 'exponential'?",
    "rate 1; patience deterministic(A.jobs)": "may not read the state",
    "rate 1; mttf 5; mttr uniform(2, 1)": "is above its high end",
    "rate 1; prepare deterministic(1)": "always exponential",
}


@pytest.mark.parametrize("settings", MISTAKES)
def test_an_impossible_time_has_its_own_message(settings):
    with pytest.raises(tqdsl.ModelError) as caught:
        resolve(tqdsl.parse(queue(settings)))
    (finding,) = caught.value.findings
    assert MISTAKES[settings] in f"{finding.cause}. {finding.mend}"
    assert finding.place.line == 2


@pytest.mark.parametrize(
    ("clauses", "words"),
    [
        ("after 2", "Write deterministic"),
        ("after deterministic(1); rate 1", "both a rate and 'after'"),
        ("after deterministic(1); weight 1", "both 'after' and a weight"),
        ("after deterministic(1); priority 2", "cannot have a priority"),
    ],
)
def test_a_rule_has_one_kind_of_time(clauses, words):
    with pytest.raises(tqdsl.ModelError, match=words):
        resolve(tqdsl.parse(f"var x in 0..1; rule flip {{ {clauses}; do x = 1 - x }}"))


def test_every_distribution_is_known_as_one_in_an_expression():
    assert DISTRIBUTIONS.keys() == DISTRIBUTION_NAMES


def test_exp_is_a_function():
    text = """var n in 0..2; rule up { when n < 2; rate exp(-n); do n += 1 }
    rule down { when n > 0; rate 1; do n -= 1 }
    measure top = prob(n == 2); measure three = floor(exp(log(3)))"""
    found = tqdsl.solve(tqdsl.parse(text)).measures
    assert found == pytest.approx({"top": 1 / (1 + 2 * math.e), "three": 3})
