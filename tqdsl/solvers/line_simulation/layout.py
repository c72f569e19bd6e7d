"""Recognise a network whose departure times follow a recursion: a line, a loop or a tree."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import field, replace
from functools import cached_property

from tqdsl._records import record
from tqdsl.errors import NotApplicableError
from tqdsl.model.expressions.tree import constant
from tqdsl.model.features import supporting
from tqdsl.model.network import Limit, Link, Network, Source, Station
from tqdsl.solvers.line_simulation.times import Time
from tqdsl.solvers.method import Problem, not_applicable

SUPPORTS = supporting(
    "open saturated closed phased_arrivals general_arrivals phases general_service servers "
    "capacity after_service before_service limit sinks assembly "
    "failures phased_failures general_failures"
)

# Each place keeps a time in every lane.
_MOST_PLACES, _MOST_SERVERS = 100_000, 1_000
# The most services, failures and refused arrivals at one stage for each job of the last.
_MOST_EVENTS = 10_000


@record
class Gate:
    """A job may pass once the job so many `places` ahead of it has left the stage `owner`.

    If it `is_kit`, that job is a part, and has left once a server has taken it.
    """

    owner: int
    places: int
    is_kit: bool = False


@record
class Stage:
    """A station, or a source, which has no servers. A saturated source has no `time` either.

    The share `onward` of its jobs goes to the stage `target`, which takes `parts` of them at a
    time, and they must pass all `gates`. The first gate is the target's own room, if it
    `can_fill` that. The others leave by `ways_out`, in which None is the exit. A stage that
    `pauses` blocks before service. `start` is the number of its jobs that are at the target at
    time 0.
    """

    name: str
    job_class: str
    time: Time | None
    servers: int = 0
    capacity: int | None = None
    uptime: Time | None = None
    repair: Time | None = None
    fails_any_time: bool = False
    is_assembly: bool = False
    inputs: tuple[int, ...] = ()
    target: int | None = None
    parts: int = 1
    onward: float = 0.0
    ways_out: Mapping[str | None, float] = field(default_factory=dict)
    gates: tuple[Gate, ...] = ()
    can_fill: bool = False
    can_block: bool = False
    pauses: bool = False
    start: int = 0

    @property
    def scraps(self) -> bool:
        return self.target is not None and bool(self.ways_out)

    @property
    def reorders(self) -> bool:
        """Whether a scrapped job can leave before a finished one that is blocked."""
        return self.scraps and self.servers > 1 and self.can_block

    @property
    def has_like_servers(self) -> bool:
        """Whether a job takes as long whenever it begins, and on whichever server that is up."""
        return not self.pauses and (self.uptime is None or self.uptime.is_exponential)

    @property
    def repair_ratio(self) -> float:
        """The mean time in repair for each unit of time that a server is up."""
        return self.repair.mean / self.uptime.mean if self.repair and self.uptime else 0.0

    @property
    def cycle_time(self) -> float:
        """The mean time between its jobs if it were never starved or blocked."""
        return self.time.mean * (1 + self.repair_ratio) / (self.servers or 1) if self.time else 0.0

    @property
    def times(self) -> list[Time]:
        return [time for time in (self.time, self.uptime, self.repair) if time]


@record
class Line:
    """The stages, each after its inputs. In a loop the last one feeds the reference station."""

    stages: tuple[Stage, ...]

    @property
    def is_loop(self) -> bool:
        return self.stages[-1].target is not None

    @cached_property
    def numbers(self) -> dict[str, int]:
        return {stage.name: number for number, stage in enumerate(self.stages)}

    @cached_property
    def visits(self) -> list[float]:
        """The jobs that leave each stage for one that leaves the last."""
        visits = [1.0] * len(self.stages)
        for number, stage in reversed(list(enumerate(self.stages[:-1]))):
            visits[number] = visits[stage.target or 0] * stage.parts / stage.onward
        return visits

    @cached_property
    def services(self) -> float:
        """The services at all stations for each job that leaves the last."""
        return sum(v for v, stage in zip(self.visits, self.stages, strict=True) if stage.servers)

    @cached_property
    def cycle_time(self) -> float:
        """A lower bound on the mean time between the jobs that leave the last stage."""
        return max(v * s.cycle_time for v, s in zip(self.visits, self.stages, strict=True))

    def failures(self, number: int) -> float:
        """About how often a stage fails for each job that leaves the last."""
        stage = self.stages[number]
        if not (stage.time and stage.uptime and stage.repair):
            return 0.0
        if stage.fails_any_time:
            return stage.servers * self.cycle_time / (stage.uptime.mean + stage.repair.mean)
        return self.visits[number] * stage.time.mean / stage.uptime.mean

    def single_draws(self, number: int) -> float:
        """About how many failures and refused arrivals a stage has for each job of the last."""
        stage = self.stages[number]
        if stage.servers or not stage.time or stage.time.is_exponential:
            return self.failures(number)
        return self.cycle_time / stage.time.mean - self.visits[number]


def line_of(problem: Problem) -> Line:
    """The line of a problem that the method does not refuse."""
    line = problem.recognise(recognise)
    if isinstance(line, str):
        raise not_applicable("line-simulation", line)
    return line


def recognise(network: Network) -> Line | str:
    """`network` as a line, or a clause that says why not. It has only features in `SUPPORTS`."""
    if not network.stations:
        return "the model has no stations"
    try:
        line = _Reader(network).line()
    except NotApplicableError as refusal:
        return str(refusal)
    return next(_obstacles(line), line)


class _Reader:
    """Each method raises NotApplicableError, with a clause, where the network is no line."""

    def __init__(self, network: Network) -> None:
        self._network = network
        self._classes: dict[str, str] = {}
        self._links: dict[str, Link] = {}
        self._ways_out = defaultdict[str, dict[str | None, float]](dict)
        self._origins = defaultdict[str, list[str]](list)
        self._sources = {source.name: source for source in network.sources}
        if len(self._sources) < len(network.sources):
            raise NotApplicableError("a source emits several classes")

    def line(self) -> Line:
        network = self._network
        for source in network.sources:
            self._follow(source.name, source.job_class)
        for jobs in network.classes.values():
            if jobs.reference is not None and jobs.population:
                self._follow(jobs.reference, jobs.name)
        self._check_classes()
        self._numbers = {name: number for number, name in enumerate(self._in_order())}
        stages = list(map(self._stage, self._numbers))
        for limit in network.binding_limits.values():
            origin, gate = self._gate_of(limit, stages)
            stages[origin] = replace(stages[origin], gates=(*stages[origin].gates, gate))
        return Line(tuple(stages))

    def _follow(self, here: str, job_class: str) -> None:
        """Note the links from `here` on, as far as the jobs go on as themselves."""
        while here not in self._classes:
            self._classes[here] = job_class
            for link in self._network.links_from(here, job_class):
                if not (share := float(constant(link.probability))):
                    continue
                if link.target is None:
                    out = self._ways_out[here]
                    out[link.sink] = out.get(link.sink, 0.0) + share
                elif self._links.setdefault(here, link) is not link:
                    raise NotApplicableError(f"the route branches at {here} to several stations")
            if here not in self._links:
                return
            target = self._network.stations[self._links[here].target or ""]
            self._origins[target.name].append(here)
            if target.kit and target.kit.lead != here:
                return
            here = target.name

    def _check_classes(self) -> None:
        for name, station in self._network.stations.items():
            origins = self._origins[name]
            if name not in self._classes or (station.kit and len(origins) < len(station.kit.parts)):
                raise NotApplicableError(f"station {name} is never reached")
            if len(origins) > 1 and not station.kit:
                raise NotApplicableError(f"routes merge at {name}, which assembles nothing")
            if {self._classes[origin] for origin in origins} != set(station.service):
                raise NotApplicableError(f"station {name} serves several classes")
        if unused := set(self._network.classes) - set(self._classes.values()):
            raise NotApplicableError(f"class {min(unused)} has no jobs")

    def _inputs(self, name: str) -> list[str]:
        station = self._network.stations.get(name)
        return list(station.kit.parts) if station and station.kit else self._origins[name]

    def _in_order(self) -> list[str]:
        """Every stage after its inputs. The order follows from the routes and the kits alone."""
        ends = [name for name in self._classes if name not in self._links]
        references = (jobs.reference for jobs in self._network.classes.values())
        ends += [origin for name in references if name for origin in self._inputs(name)[:1]]
        order, pending = [], ends[:1]
        while pending:
            order.append(name := pending.pop())
            pending += [origin for origin in self._inputs(name) if origin != ends[0]]
        if len(ends) != 1 or len(order) != len(self._classes):
            raise NotApplicableError("the routes make no single line, loop or assembly tree")
        return order[::-1]

    def _stage(self, name: str) -> Stage:
        network, job_class = self._network, self._classes[name]
        if name in self._sources:
            stage = _source_stage(self._sources[name])
        else:
            stage = _station_stage(network.stations[name], job_class)
        inputs = tuple(self._numbers[origin] for origin in self._inputs(name))
        stage = replace(stage, inputs=inputs, ways_out=self._ways_out[name])
        if (link := self._links.get(name)) is None:
            return stage
        target, can_block = network.stations[link.target or ""], network.can_refuse(link)
        gates, can_fill = self._room(stage, target)
        return replace(
            stage,
            target=self._numbers[target.name],
            parts=target.kit.parts[name] if target.kit else 1,
            onward=float(constant(link.probability)),
            gates=gates,
            can_fill=can_fill,
            can_block=can_block,
            pauses=can_block and link.blocking == "before_service",
            start=network.classes[job_class].start.get(target.name, 0),
        )

    def _room(self, origin: Stage, target: Station) -> tuple[tuple[Gate, ...], bool]:
        """The gate that the target's own room makes, and whether a job can make the target full."""
        number, capacity = self._numbers[target.name], target.capacity
        if target.kit:
            places = target.kit.buffer
            return () if places is None else (Gate(number, places, is_kit=True),), False
        if origin.time is None:
            return (Gate(number, target.servers or 0),), capacity == target.servers
        visitors = self._network.visitors(target.name)
        if capacity is None or (visitors is not None and visitors < capacity):
            return (), False
        return (Gate(number, capacity),), True

    def _gate_of(self, limit: Limit, stages: Sequence[Stage]) -> tuple[int, Gate]:
        """The stage whose jobs enter the limit, and the gate that lets them."""
        inside = sorted(self._numbers[name] for name in limit.stations)
        run = [stages[number] for number in inside]
        if stages[-1].target is not None or any(stage.is_assembly for stage in run):
            raise NotApplicableError(f"the limit {limit.name} is in a loop, or has an assembly")
        if [stage.target for stage in run[:-1]] != inside[1:]:
            raise NotApplicableError(f"the stations of the limit {limit.name} are not in a row")
        if any(stage.scraps for stage in run[:-1]):
            raise NotApplicableError(f"jobs leave the limit {limit.name} at several stations")
        if reason := _too_few_jobs(limit.capacity, run, f"the limit {limit.name}"):
            raise NotApplicableError(reason)
        return run[0].inputs[0], Gate(inside[-1], limit.capacity)


def _source_stage(source: Source) -> Stage:
    gaps = Time.of(source.arrivals) if source.arrivals else None
    return Stage(source.name, source.job_class, gaps)


def _station_stage(station: Station, job_class: str) -> Stage:
    failures, time = station.failures, Time.of(station.service[job_class])
    assert station.servers is not None
    return Stage(
        *(station.name, job_class, time, station.servers, station.capacity),
        uptime=Time.of(failures.uptime) if failures else None,
        repair=Time.of(failures.repair) if failures else None,
        fails_any_time=bool(failures and failures.any_time),
        is_assembly=station.kit is not None,
    )


def _too_few_jobs(jobs: int, stages: Sequence[Stage], what: str) -> str | None:
    """Which of c servers finishes next is known only once all c have a job.

    So the recursion keeps c - 1 jobs at each station, and needs one more to move.
    """
    if jobs > (kept := sum(stage.servers - 1 for stage in stages)):
        return None
    return f"{what} has {jobs} jobs, and with its parallel servers the recursion needs {kept + 1}"


def _obstacles(line: Line) -> Iterator[str]:
    """Why the recursion would not be exact, or would not fit."""
    for number, stage in enumerate(line.stages):
        if not all(time.is_positive for time in stage.times):
            yield f"{stage.name} has a rate of 0"
            return
        if stage.time is None and not stage.gates:
            yield f"the saturated source {stage.name} fills an unlimited buffer"
        if not stage.servers and stage.ways_out:
            yield f"some jobs of source {stage.name} pass no station"
        if stage.fails_any_time and stage.is_assembly:
            yield f"station {stage.name} fails at any time, and assembles"
        if stage.fails_any_time and stage.servers > 1 and not stage.has_like_servers:
            yield (
                f"station {stage.name} has several servers that fail at any time, and block "
                "before_service or have an mttf that is not exponential"
            )
        if stage.servers > _MOST_SERVERS:
            yield f"station {stage.name} has more than {_MOST_SERVERS:,} servers"
        if stage.gates and stage.gates[0].places < stage.parts:
            yield f"the buffer for the parts from {stage.name} holds no whole kit"
        if stage.target == number:
            yield f"station {stage.name} feeds itself"
    for number, stage in enumerate(line.stages):
        if line.visits[number] + line.single_draws(number) > _MOST_EVENTS:
            yield f"{stage.name} has over {_MOST_EVENTS:,} events for each job that is finished"
    places = (s.start + s.parts + sum(gate.places for gate in s.gates) for s in line.stages)
    if sum(places) > _MOST_PLACES:
        yield f"the model has more than {_MOST_PLACES:,} places"
    if line.is_loop:
        yield from _loop_obstacles(line)


def loop_stages(line: Line) -> list[int]:
    """The stages of a loop, from its reference station on."""
    numbers = [line.stages[-1].target or 0]
    while numbers[-1] != len(line.stages) - 1:
        numbers.append(line.stages[numbers[-1]].target or 0)
    return numbers


def _loop_obstacles(line: Line) -> Iterator[str]:
    loop = [line.stages[number] for number in loop_stages(line)]
    jobs = sum(stage.start for stage in loop)
    if reason := _too_few_jobs(jobs, loop, "the loop"):
        yield reason
    if all(stage.gates for stage in loop):
        seats = sum(stage.servers for stage in loop if stage.is_assembly)
        if jobs >= seats + sum(stage.gates[0].places for stage in loop):
            yield "the loop has no free place, so it is deadlocked"
