"""Groups, disciplines and shifts mean what they mean in Ciw."""

import pytest

import tqdsl
from tests.solvers.simulation.peer import batch_means

ciw = pytest.importorskip("ciw")


def ours(source, station, measures=""):
    text = f"source S {{ {source} }}; station A {{ {station} }}; route S -> A -> exit\n{measures}"
    return tqdsl.solve(tqdsl.parse(text))


def records(rate, servers=1, until=12_000, **settings):
    network = ciw.create_network(
        arrival_distributions=[ciw.dists.Exponential(rate)],
        service_distributions=[ciw.dists.Exponential(1)],
        number_of_servers=[servers],
        **{name: [value] for name, value in settings.items()},
    )
    ciw.seed(1)
    (run := ciw.Simulation(network)).simulate_until_max_time(until)
    return sorted(run.get_all_records(), key=lambda record: record.arrival_date)


def assert_near(exact, sample, within):
    """The run must be long enough that four standard errors are `within` that much."""
    mean, error = batch_means(sample)
    assert abs(exact - mean) < 4 * error < within


def test_a_group_that_does_not_fit_enters_in_part():
    result = ours("rate 0.6; batch { 1: 0.25, 3: 0.75 }", "rate 1; servers 2; buffer 2")
    sizes = ciw.dists.Pmf([1, 3], [0.25, 0.75])
    found = records(0.6, 2, batching_distributions=sizes, queue_capacities=2)
    assert_near(result.lost / 1.5, [r.record_type == "rejection" for r in found], 0.03)
    waits = [r.waiting_time for r in found if r.record_type == "service"]
    assert_near(result.stations["A"].wait, waits, 0.04)


@pytest.mark.parametrize(("word", "name"), [("lcfs", "LIFO"), ("random", "SIRO")])
def test_a_discipline_shapes_the_waits(word, name):
    station = f"rate 1; buffer 5; discipline {word}"
    result = ours("rate 1.2", station, "measure soon = share(A.wait <= 1)")
    found = records(1.2, queue_capacities=5, service_disciplines=getattr(ciw.disciplines, name))
    soon = [r.waiting_time <= 1 for r in found if r.record_type == "service"]
    assert_near(result.measures["soon"], soon, 0.04)


def test_a_job_whose_shift_ends_is_served_anew():
    result = ours("rate 1", "rate 1; servers schedule([3, 1, 0], [2, 2, 0.5]); capacity 60")
    shifts = ciw.Schedule([3, 1, 0], [2, 4, 4.5], preemption="resample")
    stays, arrivals = [], {}
    for record in records(1, shifts):
        arrived = arrivals.setdefault(record.id_number, record.arrival_date)
        stays += [record.exit_date - arrived] * (record.record_type == "service")
    assert_near(result.response_time, stays, 0.25)


def test_a_wait_ends_with_the_first_server_whatever_the_shifts_do_later():
    station = "rate 1; servers schedule([3, 1, 0], [2, 2, 0.5]); capacity 60"
    result = ours("rate 1", station, "measure soon = share(A.wait <= 1)")
    waits = {}
    for record in records(1, ciw.Schedule([3, 1, 0], [2, 4, 4.5], preemption="resample")):
        waits[record.id_number] = min(record.waiting_time, waits.get(record.id_number, 1e9))
    assert result.exact
    assert_near(result.stations["A"].wait, list(waits.values()), 0.2)
    assert_near(result.measures["soon"], [wait <= 1 for wait in waits.values()], 0.05)
