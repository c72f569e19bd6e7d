"""A model as plain data, and as .tq text. Classes are numbers, and a lower one has priority."""

from collections.abc import Callable
from dataclasses import dataclass, field

EXIT, SINK = "exit", "Scrap"
# The means of the times that every station has alike.
LIFE, REPAIR, PATIENCE, STARTUP, PREPARE, SETUP = 2, 1, 2, 0.8, 0.4, 0.5
PERIODS = (0.5, 0.8)  # the lengths of every schedule
TOP = 2  # of the one variable, x


@dataclass(frozen=True)
class Formula:
    """A value that reads the state: as the language spells it, and as a function of a world."""

    text: str
    of: Callable

    def __str__(self):
        return self.text


@dataclass
class Station:
    rates: tuple = ()  # one for each class; a queue has none
    servers: int = 1  # the greatest number
    on_duty: Formula | str | None = None  # a varying number, or "infinite"
    speed: Formula | int = 1
    capacity: int | None = None
    buffer: int | None = None
    discipline: str = "fcfs"
    phases: int = 1
    stages: int = 1  # of the Erlang times of patience, repair, setup and start-up
    life_stages: int = 1
    fails: str | None = None
    impatient: tuple = ()  # classes
    startup: bool = False
    prepare: bool = False
    setup: tuple = ()  # the classes that need one
    batch: tuple | None = None  # least, greatest
    kit: dict = field(default_factory=dict)  # input: count
    uses: dict = field(default_factory=dict)  # "service", "repair" or "setup": resource
    start: tuple = ()  # the class of each job

    @property
    def is_queue(self):
        return not self.rates

    @property
    def shares(self):
        """With infinite servers ps has no effect, which shows only if a job can lack one."""
        can_lack = self.startup or "service" in self.uses
        return self.discipline == "ps" and not (self.on_duty == "infinite" and can_lack)

    @property
    def prepares_for_jobs(self):
        is_known = self.kit or self.discipline in ("fcfs", "priority", "preemptive")
        is_shared = self.shares or self.batch or "service" in self.uses
        return self.prepare and is_known and not is_shared

    def text(self, name):
        k = self.stages
        parts = [f"discipline {self.discipline}"]
        parts += [f"capacity {self.capacity}" if self.buffer is None else f"buffer {self.buffer}"]
        parts += [f"patience erlang({k}, {PATIENCE}) for C{c}" for c in self.impatient]
        parts += [f"start {self.start.count(c)} for C{c}" for c in sorted(set(self.start))]
        if self.is_queue:
            return f"queue {name} {{ {'; '.join(parts)} }}"
        parts += [f"servers {self.on_duty or self.servers}"]
        for c, rate in enumerate(self.rates):
            speed = rate if self.speed == 1 else f"({rate} * {self.speed})"
            parts += [f"service erlang({self.phases}, 1/{speed}) for C{c}"]
        if self.fails:
            parts += [f"mttf erlang({self.life_stages}, {LIFE})", f"mttr erlang({k}, {REPAIR})"]
            parts += [f"fails {self.fails}"]
        parts += [f"startup erlang({k}, {STARTUP})"] * self.startup
        parts += [f"prepare {PREPARE}"] * self.prepare
        parts += [f"setup erlang({k}, {SETUP}) for C{c}" for c in self.setup]
        if self.batch:
            parts += [f"batch {self.batch[0]}..{self.batch[1]}"]
        if self.kit:
            parts += ["assembles " + ", ".join(f"{i}: {n}" for i, n in self.kit.items())]
        parts += [
            f"{work} uses {pool}".removeprefix("service ") for work, pool in self.uses.items()
        ]
        return f"station {name} {{ {'; '.join(parts)} }}"


@dataclass
class Source:
    job_class: int
    rate: Formula | int | None  # None if saturated
    groups: dict = field(default_factory=lambda: {1: 1})  # size: probability

    def text(self, name):
        parts = ["saturated" if self.rate is None else f"rate {self.rate}"]
        if self.groups != {1: 1}:
            parts += [f"batch {{ {', '.join(f'{n}: {p}' for n, p in self.groups.items())} }}"]
        return f"source {name} for C{self.job_class} {{ {'; '.join(parts)} }}"


@dataclass(frozen=True)
class Link:
    """`to` is one place, or the first station of each branch of a fork."""

    to: tuple
    chance: object = 1
    becomes: int | None = None

    def __str__(self):
        return self.to[0] + ("" if self.becomes is None else f" as C{self.becomes}")


@dataclass(frozen=True)
class Route:
    links: tuple
    policy: str | None = None
    joins: bool = False  # it follows a fork, so that only a job's last part takes it

    @property
    def reads_state(self):
        return any(isinstance(link.chance, Formula) for link in self.links)

    def __str__(self):
        if self.policy:
            return f"{self.policy}({', '.join(map(str, self.links))})"
        if len(self.links) == 1:
            return str(self.links[0])
        return f"{{ {', '.join(f'{link}: {link.chance}' for link in self.links)} }}"


@dataclass
class Rule:
    rate: int | None = None
    on: tuple | None = None  # event, station. With neither this nor a rate, the rule is instant
    when: Formula | int = 1
    sets: Formula | None = None  # the new x
    move: tuple | None = None  # from, to

    def text(self, name):
        parts = [f"on {' '.join(self.on)}"] if self.on else []
        parts += [f"when {self.when}"] * (self.when != 1)
        parts += [f"rate {self.rate}" if self.rate else "weight 1"] * (not self.on)
        parts += [f"do x = {self.sets}"] * bool(self.sets)
        parts += [f"move {' -> '.join(self.move)}"] if self.move else []
        return f"rule {name} {{ {'; '.join(parts)} }}"


@dataclass
class Plant:
    classes: int
    stations: dict
    sources: dict = field(default_factory=dict)
    routes: dict = field(default_factory=dict)  # (origin, class): route
    blocking: dict = field(default_factory=dict)  # (origin, target), or None for all: rule
    branches: tuple = ()  # of the outer fork, each a row of stations; a tuple of them is a fork
    population: int = 0  # of class 0, at the first station
    limit: tuple = (0, ())  # capacity, stations
    resources: dict = field(default_factory=dict)  # name: units
    rules: list = field(default_factory=list)
    scheduled: bool = False

    @property
    def inside(self):
        """The stations within the fork."""
        steps = (step for branch in self.branches for step in branch)
        return {name for step in steps for name in ([step] if isinstance(step, str) else step)}

    def rule_on(self, origin, link):
        if origin in self.sources:
            return "loss"
        return self.blocking.get((origin, link.to[0]), self.blocking.get(None))

    @property
    def text(self):
        lines = [station.text(name) for name, station in self.stations.items()]
        lines += [source.text(name) for name, source in self.sources.items()]
        for c in range(self.classes):
            closed = f"; population {self.population} at {next(iter(self.stations))}"
            lines += [
                f"class C{c} {{ priority {c + 1}{closed * bool(self.population and not c)} }}"
            ]
        lines += self._routes()
        for link, rule in self.blocking.items():
            lines += [f"blocking {rule}" + (f" on {' -> '.join(link)}" if link else "")]
        if self.limit[1]:
            lines += [
                f"limit L {{ capacity {self.limit[0]}; stations {', '.join(self.limit[1])} }}"
            ]
        lines += [f"resource {name} {{ units {units} }}" for name, units in self.resources.items()]
        lines += [rule.text(f"r{k}") for k, rule in enumerate(self.rules)]
        lines += [f"var x in 0..{TOP}"] * any(rule.sets for rule in self.rules)
        lines += [f"sink {SINK}"] * any(SINK in line for line in lines)
        return "\n".join(lines)

    def _routes(self):
        def spelt(before, step):
            if not isinstance(step, str):
                return f"fork({', '.join(step)})"
            return str(self.routes[before, c]) if isinstance(before, str) else step

        for (origin, c), route in self.routes.items():
            if origin in self.inside:
                continue
            if len(route.links[0].to) > 1:
                rows = ", ".join(
                    " -> ".join(map(spelt, (None, *row), row)) for row in self.branches
                )
                route = f"fork({rows}) -> {self.routes[self.branches[0][-1], c]}"
            yield f"route {origin} -> {route} for C{c}"
