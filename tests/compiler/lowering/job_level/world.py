"""The state of a plant, which a step changes in place, and the lots that the step draws."""

from collections import Counter
from dataclasses import dataclass
from typing import NamedTuple

from tests.compiler.lowering.job_level.plant import Formula

UNPICKED = -1


class Job(NamedTuple):
    job_class: int
    family: tuple = ()  # a number for each fork that it is in, which the parts of one job share
    patience: int = 0  # its stage
    phase: int = 0
    pick: int = UNPICKED  # the number of its link
    came_from: str = ""  # while it lies in a buffer of an assembly
    marked: bool = False
    spoiled: bool = False  # another part of its job has dropped out


@dataclass(slots=True, eq=False)
class Server:
    jobs: tuple = ()
    doing: str = ""  # with jobs: "setup", "asking" for the unit of its service, "service", "held"
    stage: int = 0  # of the setup
    repair: int = 0  # its stage, from 1
    wear: int = 0
    ready: int = 0  # how many it has behind it of its start-up and its preparation
    last: int = -1  # class
    units: tuple = ()  # the kinds of work for which it holds one
    held_since: int = 0
    asked_at: int = 0


@dataclass(slots=True)
class Place:
    line: list  # in the order of service
    parts: list  # in the buffers of an assembly
    servers: list  # under ps, one for each job and one for each that is down
    starting: list  # the stage of each start-up, oldest first
    asked_at: list  # for the free servers that want a unit
    units: int = 0  # under ps
    on: int = 0  # under ps, the servers that have started up
    last: int = -1  # the class that left a queue last
    wear: int = 0  # under ps
    ready: int = 0  # under ps, the prepared servers


class World:
    """`frozen` gives a value that can be a state of a chain, and the constructor takes one."""

    def __init__(self, plant, state, draws=()):
        places, turns, self.x, self.period = state
        self.plant, self.turns = plant, dict(turns)
        self.at = {
            name: Place([*line], [*parts], [Server(*s) for s in servers], [*up], [*asked], *rest)
            for name, (line, parts, servers, up, asked, *rest) in zip(
                plant.stations, places, strict=True
            )
        }
        self.draws, self.drawn, self.untried, self.chance = draws, [], [], 1.0
        self.tally, self.moves_due, self.just_finished, self.clock = Counter(), [], None, 1000

    @staticmethod
    def empty(plant):
        def place(station):
            count = 0 if station.is_queue or station.shares else station.servers
            return (), (), ((),) * count, (), ()

        return tuple(map(place, plant.stations.values())), (), 0, 0

    def frozen(self):
        """Only the order of moments and of families counts, so each is replaced by its rank."""
        servers = [server for place in self.at.values() for server in place.servers]
        held = _ranks(s.held_since for s in servers)
        asks = [moment for place in self.at.values() for moment in place.asked_at]
        asked = _ranks([*asks, *(s.asked_at for s in servers)])
        families = self.plant.branches and _ranks(n for j in self.everyone() for n in j.family)

        def jobs(some):
            if not families:
                return tuple(some)
            return tuple(j._replace(family=tuple(map(families.get, j.family))) for j in some)

        def server(s):
            plain = (s.doing, s.stage, s.repair, s.wear, s.ready, s.last, s.units)
            return jobs(s.jobs), *plain, held[s.held_since], asked[s.asked_at]

        def place(p):
            waits = tuple(p.starting), tuple(asked[moment] for moment in p.asked_at)
            crew = tuple(sorted(map(server, p.servers)))
            return (
                jobs(p.line),
                tuple(p.parts),
                crew,
                *waits,
                p.units,
                p.on,
                p.last,
                p.wear,
                p.ready,
            )

        turns = tuple(sorted((key, turn) for key, turn in self.turns.items() if turn))
        return tuple(map(place, self.at.values())), turns, self.x, self.period

    def lot(self, options, weights=None):
        """One of the options. `outcomes` runs the step again for each of the others."""
        options = list(options)
        weights = weights or [1] * len(options)
        possible = [k for k, weight in enumerate(weights) if weight]
        if len(self.drawn) < len(self.draws):
            k = self.draws[len(self.drawn)]
        else:
            k = possible[0]
            self.untried += [(*self.drawn, other) for other in possible[1:]]
        self.drawn.append(k)
        self.chance *= weights[k] / sum(weights)
        return options[k]

    def best(self, options, key):
        """The least by the key, and ties by lot."""
        least = min(map(key, options))
        return self.lot(option for option in options if key(option) == least)

    def now(self):
        self.clock += 1
        return self.clock

    def value(self, value):
        return value.of(self) if isinstance(value, Formula) else value

    def present(self, name):
        place = self.at[name]
        return [*place.line, *place.parts, *(job for s in place.servers for job in s.jobs)]

    def everyone(self, names=None):
        return [job for name in names or self.at for job in self.present(name)]

    def jobs(self, name):
        return len(self.present(name))

    def whole_jobs(self, names=None):
        """The parts of a forked job count once."""
        jobs = self.everyone(names)
        return [j for j in jobs if not j.family] + [
            *{j.family[0]: j for j in jobs if j.family}.values()
        ]

    def on_duty(self, name):
        station = self.plant.stations[name]
        varies = isinstance(station.on_duty, Formula)
        return station.on_duty.of(self) if varies else station.servers

    def without_job(self, name):
        """The number of servers on duty that have no job, be they down or off."""
        return max(0, self.on_duty(name) - sum(bool(s.jobs) for s in self.at[name].servers))

    def free(self, name):
        """The servers on duty that are up and have no job, those that are ready first."""
        servers = self.at[name].servers
        idle = sorted((s for s in servers if not s.jobs and not s.repair), key=lambda s: -s.ready)
        return idle[: max(0, self.on_duty(name) - len(servers) + len(idle))]

    def has_families(self, name):
        """Whether a batch has one class."""
        station, visitors = self.plant.stations[name], sum(o == name for o, _ in self.plant.routes)
        is_exhaustive = station.discipline == "exhaustive" and station.on_duty != "infinite"
        is_apart = is_exhaustive or station.discipline == "preemptive"
        return visitors > 1 and bool(station.setup or (is_apart and not station.kit))

    def servers_to_share(self, name, before=None):
        """Under ps, the real servers that can work, or that could take the step `before`."""
        station, place = self.plant.stations[name], self.at[name]
        held = sum(s.doing == "held" for s in place.servers)
        left = self.on_duty(name) - sum(bool(s.repair or s.held_since) for s in place.servers)
        steps = {"startup": place.on - held, "prepare": place.ready, "unit": place.units}
        needed = station.startup, station.prepare, "service" in station.uses
        for (step, count), is_needed in zip(steps.items(), needed, strict=True):
            if step == before:
                break
            left = min(left, count) if is_needed else left
        return max(0, left)

    def stamp(self, job, event, name):
        """The job after an event that can begin or end one of its times."""
        return job


def _ranks(moments):
    return {moment: rank for rank, moment in enumerate(sorted({0, *moments}))}


def outcomes(make_world, step):
    """The world after the step, for each way in which its lots can fall."""
    untried = [()]
    while untried:
        world = make_world(untried.pop())
        step(world)
        untried += world.untried
        yield world
