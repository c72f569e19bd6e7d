"""Pollaczek-Khinchine, Cobham and the insensitive stations, against textbooks and the chain."""

import math
import random

import pytest

import tqdsl


def queue(settings, arrivals=0.5, more=""):
    return tqdsl.parse(
        f"source S {{ rate {arrivals} }}; station A {{ {settings} }}; route S -> A -> exit; {more}"
    )


def known(result):
    return {name: value for name, value in result.figures().items() if value is not None}


def assert_agrees(found, truth, **tolerance):
    shared = known(found).keys() & known(truth).keys()
    assert {"jobs", "throughput", "response_time", "A.waiting", "A.busy", "A.p_empty"} <= shared
    for name in shared:
        assert found.figure(name) == pytest.approx(truth.figure(name), **tolerance), name


def test_a_lognormal_service_has_its_wait_at_once():
    result = tqdsl.solve(queue("service lognormal(mean 50, sd 10)", 0.015, "measure w = A.wait"))
    assert (result.method, result.exact, result.warnings) == ("mg1", True, ())
    assert result.measures["w"] == pytest.approx(78, rel=1e-12)


@pytest.mark.parametrize(
    ("time", "wait"),
    [
        ("deterministic(1)", 0.5),
        ("uniform(0, 2)", 2 / 3),
        ("triangular(0, 1, 2)", 7 / 12),
        ("empirical([0.5, 1.5])", 0.625),
        ("weibull(mean 1, cv 2)", 2.5),
    ],
)
def test_the_wait_grows_with_the_variation(time, wait):
    station = tqdsl.solve(queue(f"service {time}")).stations["A"]
    assert (station.wait, station.response_time) == pytest.approx((wait, wait + 1))
    assert (station.p_empty, station.utilization) == pytest.approx((0.5, 0.5))


def test_two_priorities_give_cobhams_figures():
    text = """class Rush { priority 1 }; class Plain { priority 2 }
    source S { rate 0.4 for Rush; rate 0.4 for Plain }
    station Tool { rate 1; discipline priority }; route S -> Tool -> exit
    measure plain = Plain.response_time; measure p99 = percentile(Rush.response_time, 99)"""
    result = tqdsl.solve(tqdsl.parse(text))
    assert (result.method, result.exact) == ("mg1", True)
    assert result.measures == pytest.approx({"plain": 23 / 3, "p99": 8.80573578}, rel=1e-6)


def test_a_preempted_class_has_its_first_wait_and_its_stay():
    text = """class Rush { priority 1 }; class Plain { priority 2 }
    source S { rate 0.25 for Rush; rate 0.1 for Plain }; route S -> A -> exit
    station A {
      service deterministic(1) for Rush; service deterministic(4) for Plain; discipline preemptive
    }"""
    classes = tqdsl.solve(tqdsl.parse(text)).stations["A"].classes
    first = (0.25 + 1.6) / 2 / (0.75 * 0.35)
    assert classes["Rush"].wait == pytest.approx(0.25 / 2 / 0.75)
    assert classes["Plain"].wait == pytest.approx(first)
    assert classes["Plain"].response_time == pytest.approx(first + 4 / 0.75)


TIMES = ["erlang(2, {})", "fit({}, 1.2)", "exponential({})"]


@pytest.mark.parametrize("seed", range(8))
def test_random_queues_of_two_classes_agree_with_the_chain(seed):
    pick = random.Random(seed)
    discipline = ["priority", "preemptive", "fcfs", "priority"][seed % 4]
    times = [pick.choice(TIMES), TIMES[2] if discipline == "preemptive" else pick.choice(TIMES)]
    extras = ["", "startup erlang(2, 0.6)"] + ["mttf 3; mttr erlang(2, 0.4)"] * (seed % 4 != 1)
    rate, room = (0.015, 6) if discipline == "fcfs" else (0.07, 11)
    services = "; ".join(
        f"service {time.format(pick.randint(4, 10) / 10)} for C{k}" for k, time in enumerate(times)
    )
    text = f"""class C0 {{ priority 1 }}; class C1 {{ priority 2 }}
    source S {{ rate {rate} for C0; rate {rate * 1.5} for C1 }}; route S -> A -> exit
    station A {{ {services}; discipline {discipline}; {extras[seed % len(extras)]}; ROOM }}"""
    found = tqdsl.solve(tqdsl.parse(text.replace("ROOM", "")), "mg1")
    truth = tqdsl.solve(tqdsl.parse(text.replace("ROOM", f"capacity {room}")), "exact")
    assert_agrees(found, truth, rel=2e-5, abs=1e-6)


@pytest.mark.parametrize("extra", ["", "startup erlang(2, 3)", "mttf 4; mttr fit(1, 2); startup 1"])
def test_a_job_that_comes_straight_back_agrees_with_the_levels(extra):
    text = f"""source S {{ rate 0.4 }}; station A {{ service erlang(3, 1); {extra} }}
    route S -> A -> {{ A: 0.3, exit: 0.7 }}"""
    found, truth = (tqdsl.solve(tqdsl.parse(text), method) for method in ("mg1", "qbd"))
    assert_agrees(found, truth, rel=1e-9)


def test_a_queue_after_a_product_form_and_before_a_delay():
    text = """source S { rate 1 }; station Desk { rate 2; servers 2 }
    station Cpu { service uniform(0, 0.4); discipline ps }
    station A { service deterministic(1) }; station Trip { service uniform(1, 3); servers infinite }
    route S -> Desk -> Cpu -> { Desk: 0.5, A: 0.25, exit: 0.25 }; route A -> Trip -> exit"""
    result = tqdsl.solve(tqdsl.parse(text))
    jobs = {name: station.jobs for name, station in result.stations.items()}
    assert jobs == pytest.approx({"Desk": 4 / 3, "Cpu": 2 / 3, "A": 0.75, "Trip": 1})
    assert (result.method, result.stations["Trip"].p_empty) == ("mg1", None)
    assert result.throughput == pytest.approx(1)


def test_the_length_of_a_constant_service_queue_is_crommelins():
    more = "measure one = prob(A.jobs == 1); measure two = prob(A.jobs == 2)"
    result = tqdsl.solve(queue("service deterministic(1)", 0.8, more))
    expected = [0.2 * (math.exp(0.8) - 1), 0.2 * (math.exp(1.6) - 1.8 * math.exp(0.8))]
    assert (result.method, list(result.measures.values())) == ("mg1", pytest.approx(expected))


@pytest.mark.parametrize("time", ["fit(1, 1.5)", "fit(1, 0.6)"])
def test_the_length_agrees_with_the_levels(time):
    model = queue(f"service {time}", 0.7, "measure long = prob(A.jobs > 12)")
    found, truth = (tqdsl.solve(model, method).measures for method in ("mg1", "qbd"))
    assert found == pytest.approx(truth, rel=1e-7)


def test_a_share_of_time_down_is_not_read_from_the_jobs():
    model = queue("service uniform(0, 2); mttf 5; mttr 1", more="measure up = prob(A.down == 0)")
    assert tqdsl.solve(model, "mg1").measures["up"] is None


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("station A { service uniform(0, 2); servers 2 }; route A -> exit", "several jobs at once"),
        (
            "station A { service uniform(0, 2) }; station B { rate 1 }; route A -> B -> exit",
            "sends B a stream that is not Poisson",
        ),
        (
            "station A { service uniform(0, 1) }; station B { rate 1; servers infinite }\n"
            "route A -> B -> { A: 0.1, exit: 0.9 }",
            "sends A a stream that is not Poisson",
        ),
        ("station A { rate 1; mttf 9; mttr 1; fails any_time }; route A -> exit", "while idle"),
    ],
)
def test_what_is_no_mg1_queue_is_refused(text, words):
    with pytest.raises(tqdsl.NotApplicableError, match=words):
        tqdsl.solve(tqdsl.parse(f"source S {{ rate 0.5 }}; route S -> A; {text}"), "mg1")


def test_an_overloaded_queue_is_unstable():
    with pytest.raises(tqdsl.UnstableError, match="station A has a load of 1,"):
        tqdsl.solve(queue("service deterministic(2)"))


def test_the_cut_of_a_normal_time_is_reported():
    (warning,) = tqdsl.solve(queue("service normal(mean 1, sd 0.5)")).warnings
    assert "raises the mean of the service at A by 2.8%" in warning
