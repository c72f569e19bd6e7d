"""The standard figures of a result, as leaves of an expression, and what each one means."""

from __future__ import annotations

from tqdsl._records import record
from tqdsl.errors import UnanswerableError
from tqdsl.model.events import MOVED, balance_gives_firings, balance_gives_moves
from tqdsl.model.expressions.tree import (
    READINGS,
    ZERO,
    Aggregate,
    Expr,
    Flow,
    Number,
    Reading,
    all_leaves,
    equal,
    is_constant,
    leaves,
    total,
)
from tqdsl.model.features import STATION_FEATURES
from tqdsl.model.groups import AGAIN, EMPTY_SEATS, SPARE_PARTS, USED_UP
from tqdsl.model.job_times import JobTime, TimeStatistic
from tqdsl.model.network import Link, Network, Station
from tqdsl.model.rules import LEAVING

LOSSES = ("lost", "abandoned")
STATION_CLASS_FIGURES = (
    *("throughput", "jobs", "waiting", "busy", "blocked", "utilization", "response_time", "wait"),
    *LOSSES,
)
STATION_FIGURES = (*STATION_CLASS_FIGURES, "down", "p_empty", "p_full")
SYSTEM_FIGURES = CLASS_FIGURES = ("throughput", "response_time", "jobs", *LOSSES)


@record(slots=True)
class Figure(Expr):
    """A standard figure: `throughput`, `A.jobs`, `M[2].jobs[T]` or `T.response_time`."""

    name: str

    @property
    def owner(self) -> str | None:
        """The station or class before the dot; None for the whole system."""
        return self.name.rpartition(".")[0] or None

    @property
    def what(self) -> str:
        return self.name.rpartition(".")[2].partition("[")[0]

    @property
    def job_class(self) -> str | None:
        """The class in the brackets of a station's figure."""
        return self.name.rpartition(".")[2].partition("[")[2][:-1] or None

    def time(self, network: Network) -> JobTime | None:
        """The job's time of which this is the mean, if it is one."""
        if self.what not in ("wait", "response_time"):
            return None
        if self.owner in network.stations:
            return JobTime(self.owner, self.job_class, self.what == "wait")
        return JobTime(None, self.owner)


MAX_ARRIVAL_RATE = Figure("max_arrival_rate")


def has_one_poisson_source(network: Network) -> bool:
    """Whether all arrivals at a rate come from one source, in Poisson streams of fixed rates."""
    streams = [(source.name, source.arrivals) for source in network.sources if source.arrivals]
    is_fixed = (gap.rate is not None and is_constant(gap.rate) for _, gap in streams)
    return len({name for name, _ in streams}) == 1 and all(is_fixed)


def has_rate(network: Network, flow: Expr) -> bool:
    """Whether the lowering gives `flow`. A rare one costs states only if a measure reads it."""
    asked: tuple[Expr, ...] = ()
    if isinstance(flow, Reading) and flow.what == MOVED:
        if not balance_gives_moves(network, name := flow.station):
            suffixes = ("", *(f"[{c}]" for c in network.stations[name].service))
            asked = (flow, *(Figure(f"{name}.response_time{suffix}") for suffix in suffixes))
    elif isinstance(flow, Flow):
        rules = (rule for rule in network.rules if rule.name == flow.name)
        asked = () if all(balance_gives_firings(network, rule) for rule in rules) else (flow,)
    read = (leaf for measure in network.measures.values() for leaf in all_leaves(measure.value))
    return not asked or any(leaf in asked for leaf in read)


def why_undefined(
    network: Network, expression: Expr, is_measure: bool = False
) -> tuple[str, str] | None:
    """The cause and the mend, if `expression` reads a figure or a time that `network` lacks."""
    for leaf in () if is_measure else all_leaves(expression):
        if isinstance(leaf, Flow) and not has_rate(network, leaf):
            cause = f"the rule {leaf.name} can fire in an instant, so only a measure counts it"
            return cause, f"Add: measure firings = throughput({leaf.name})"
    for leaf in leaves(expression):
        if leaf == MAX_ARRIVAL_RATE and not has_one_poisson_source(network):
            cause = "max_arrival_rate is that of one Poisson source of fixed rate"
            return cause, "Give the model just one, as in: source S { rate 1 }."
        time = leaf.time if isinstance(leaf, TimeStatistic) else None
        if isinstance(leaf, Figure):
            time, station = leaf.time(network), network.stations.get(leaf.owner or "")
            if leaf.what == "utilization" and station and station.is_queue:
                cause = f"{leaf.owner} is a queue, which has no servers and so no utilization"
                return cause, f"Ask for {leaf.owner}.jobs, or {leaf.owner}.p_full."
            if leaf.what == "utilization" and station and station.servers is None:
                cause = f"{leaf.owner} has infinitely many servers, and so no utilization"
                return cause, f"Ask for {leaf.owner}.busy."
        is_mean = isinstance(leaf, Figure)
        if time and (reason := time.why_none(network, is_mean)):
            return reason
    return None


def can_abandon(station: Station) -> bool:
    return any(f.way_out and f.of(station) and f.has_effect(station) for f in STATION_FEATURES)


def can_lose(network: Network, link: Link) -> bool:
    """Whether a job that takes `link` can be turned away, and so leave the system."""
    if not network.can_refuse(link):
        return False
    if link.origin in network.stations:
        return link.blocking == "loss"
    streams = (s for s in network.sources if s.name == link.origin)
    return any(s.job_class == link.job_class and s.arrivals is not None for s in streams)


def waits_once(station: Station, job_class: str | None) -> bool:
    """Whether every job gets a server and keeps it, so that Little's law gives the mean wait."""
    if (
        station.is_moved_from
        or (can_abandon(station) and station.has_line)
        or (station.prepares_for_jobs and station.failures and station.failures.any_time)
        or (station.staffing and not (station.serves_all or station.batch))
    ):
        return False
    if station.discipline != "preemptive" or station.serves_all:
        return True
    levels = station.priorities
    level = max(levels.values()) if job_class is None else levels[job_class]
    return level == min(levels.values())


def needs_law(network: Network, leaf: Expr) -> JobTime | None:
    """The time whose distribution `leaf` needs, if no mean over the states gives it."""
    if isinstance(leaf, TimeStatistic):
        return leaf.time
    time = leaf.time(network) if isinstance(leaf, Figure) and leaf.what == "wait" else None
    if time is None or time.why_none(network):
        return None
    return None if waits_once(network.stations[time.station or ""], time.job_class) else time


def first_waiting(station: Station, job_class: str | None) -> Expr:
    """The jobs that wait for their first server, where `waits_once` holds."""
    if not station.has_line:
        return ZERO
    is_later_too = station.failures or station.batch or station.is_shared
    return Reading(station.name, "queued" if is_later_too else "waiting", job_class)


def getting_a_server(station: Station, job_class: str | None) -> Expr:
    """The rate of the jobs that are served, and of the parts that go into them."""
    used_up = Reading(station.name, USED_UP, job_class) if station.kit else ZERO
    return Flow(station.name, job_class) + used_up


def is_full(station: Station) -> Expr:
    if station.capacity is None:
        return ZERO
    jobs = Reading(station.name, "jobs")
    taken = jobs + places_away(station)
    if station.batch and station.batch.keeps_seats:
        taken += Reading(station.name, EMPTY_SEATS)
    return taken >= station.capacity


def places_away(station: Station) -> Expr:
    """The places that are missing from a station's capacity while some servers are away."""
    if not (station.staffing and station.staffing.keeps_buffer):
        return ZERO
    seats = station.batch.most if station.batch else 1
    return ((station.servers or 0) - station.staffing.count) * seats


def spare_parts(network: Network, job_class: str) -> Expr:
    """By how much the jobs at the stations overcount this class, since a forked job is one."""
    is_forked = any(name == job_class for _, name in network.forks)
    return Reading("", SPARE_PARTS, job_class) if is_forked else ZERO


def definition(network: Network, figure: Figure) -> Expr:
    """`figure` as arithmetic over long-run means.

    Raises UnanswerableError for a figure that has no value, or is no such arithmetic.
    """
    if reason := why_undefined(network, figure):
        raise UnanswerableError(". ".join(reason))
    if figure == MAX_ARRIVAL_RATE:
        raise UnanswerableError(
            "max_arrival_rate follows from no mean over the states. 'tq solve' and 'tq formula' "
            "give it."
        )
    if figure.what in LOSSES:
        at_station = figure.owner in network.stations
        job_class = figure.job_class if at_station else figure.owner
        stations = [figure.owner or ""] if at_station else network.stations
        parts = total(Reading(name, figure.what, job_class) for name in stations)
        spoiled = {c for fork, c in network.forks if network.drops_parts(fork, c)}
        counted = (c for c in sorted(spoiled) if job_class in (None, c) and not at_station)
        return _mean(parts - total(Reading("", AGAIN[figure.what], c) for c in counted))
    if figure.owner is None:
        return _of_system(network, figure.what)
    if figure.owner in network.resources:
        if figure.what == "utilization":
            on_duty = network.resources[figure.owner].on_duty
            return _mean(Reading(figure.owner, "busy")) / _mean(on_duty)
        return _mean(Reading(figure.owner, figure.what))
    if figure.owner in network.stations:
        return _of_station(network, figure.owner, figure.what, figure.job_class)
    if figure.what == "throughput":
        return _mean(Flow(None, figure.owner))
    if figure.what == "jobs":
        return _mean(_jobs_of(network, figure.owner))
    return _response_time(network, figure.owner)


def _mean(value: Expr) -> Expr:
    return value if isinstance(value, Number) else Aggregate("mean", (value,))


def _of_system(network: Network, what: str) -> Expr:
    if what == "throughput":
        return _mean(Flow())
    if what == "jobs":
        spare = total(spare_parts(network, name) for name in network.classes)
        return _mean(total(Reading(name, "jobs") for name in network.stations) - spare)
    if network.sources:
        return _time_inside(network, set(JobTime().classes(network)))
    chain = next(iter(network.chains.values()))
    return total(_response_time(network, name) for name in chain)


def _of_station(network: Network, name: str, what: str, job_class: str | None) -> Expr:
    station, jobs = network.stations[name], Reading(name, "jobs", job_class)
    if what in READINGS:
        return _mean(Reading(name, what, job_class))
    if what == "throughput":
        return _mean(Flow(name, job_class))
    if what == "response_time":
        giving_up = Reading(name, "abandoned", job_class) if can_abandon(station) else ZERO
        if not has_rate(network, Reading(name, MOVED, job_class)):
            raise UnanswerableError(
                f"jobs are moved from {name} in an instant, and are counted only for a measure. "
                f"Add: measure stay = {name}.response_time"
            )
        moved = Reading(name, MOVED, job_class) if station.is_moved_from else ZERO
        return _mean(jobs) / _mean(getting_a_server(station, job_class) + giving_up + moved)
    if what == "wait":
        if not waits_once(station, job_class):
            raise UnanswerableError(
                f"jobs give up or lose their server at {name}, so its wait follows from no mean "
                "over the states. 'tq solve' gives it."
            )
        return _mean(first_waiting(station, job_class)) / _mean(
            getting_a_server(station, job_class)
        )
    if what == "p_empty":
        return _mean(equal(jobs, 0))
    if what == "p_full" and (station.batch or station.staffing):
        return _mean(is_full(station))
    if what == "p_full":
        return ZERO if station.capacity is None else _mean(equal(jobs, station.capacity))
    assert station.servers is not None
    on_duty = _mean(station.staffing.count) if station.staffing else station.servers
    return _mean(Reading(name, "busy", job_class)) / on_duty


def _response_time(network: Network, job_class: str) -> Expr:
    """The response time, by Little's law. A closed class's leaves out its reference station."""
    reference, chain = network.classes[job_class].reference, network.chains[job_class]
    if reference is None and len(chain) > 1:
        return _mean(_jobs_of(network, job_class)) / _mean(Flow(LEAVING, job_class))
    if reference is None:
        return _time_inside(network, {job_class})
    cycles = total(Flow(None, name) for name in chain)
    return _mean(_jobs_of(network, job_class, but_at=reference)) / _mean(cycles)


def _time_inside(network: Network, classes: set[str]) -> Expr:
    jobs = total(_jobs_of(network, name) for name in network.classes if name in classes)
    admitted = total(Flow(s.name, s.job_class) for s in network.sources if s.job_class in classes)
    return _mean(jobs) / _mean(admitted)


def _jobs_of(network: Network, job_class: str, but_at: str | None = None) -> Expr:
    return total(
        Reading(name, "jobs", job_class)
        for name, station in network.stations.items()
        if job_class in station.service and name != but_at
    ) - spare_parts(network, job_class)
