"""Seeded random plants, in which a few features meet, mostly at one station."""

import random
from dataclasses import replace
from fractions import Fraction
from itertools import pairwise

from tests.compiler.lowering.job_level.plant import (
    EXIT,
    PERIODS,
    SINK,
    TOP,
    Formula,
    Link,
    Plant,
    Route,
    Rule,
    Source,
    Station,
)

RULES = ("after_service", "before_service", "repeat", "loss")
# Each list is in the order in which its features are applied.
SHAPES = ("fork", "assembly", "closed")
DISCIPLINES = ("priority", "preemptive", "ps", "lcfs", "random", "exhaustive")
OF_ROUTES = ("choice", "by_state", "first", "shortest", "cycle", "sink", "switch")
OF_STATIONS = (
    *("queue", "servers", "infinite", "batch", "phases", "fails", "any_time", "patience"),
    *("startup", "prepare", "setup", "uses", "repair_uses", "setup_uses", "varying", "start"),
)
OTHERS = ("groups", "saturated", "limit", "on", "move", "instant_move", "on_move", "schedule")
FEATURES = (*SHAPES, *DISCIPLINES, *OF_ROUTES, *OF_STATIONS, *OTHERS)
NEED_CLASSES = {*DISCIPLINES, "switch", "setup", "setup_uses"}


def mixture(seed, *required):
    """The names of the features, and the plant."""
    rng = random.Random(seed)
    features = {*required, *rng.sample(FEATURES, max(0, rng.randint(3, 6) - len(required)))}
    features = sorted(features, key=FEATURES.index)
    features = [name for k, name in enumerate(features) if name not in SHAPES or not k]
    return features, Mixer(rng, features).plant


def jobs_at(name, test, text):
    return Formula(f"({name}.jobs {text})", lambda w: int(test(w.jobs(name))))


class Mixer:
    def __init__(self, rng, features):
        self.rng, self.features = rng, features
        self.shape = features[0] if features[0] in SHAPES else "row"
        self.closed = "closed" in features
        two = NEED_CLASSES & set(features) or rng.random() < 0.2
        self.classes = range(
            3 if "exhaustive" in features and rng.random() < 0.3 else 1 + bool(two)
        )
        self.plant = Plant(len(self.classes), {}, blocking={None: self.rule()})
        {"fork": self.lay_fork, "assembly": self.lay_assembly}.get(self.shape, self.lay_row)()
        self.focus = "N2" if self.shape == "assembly" else rng.choice(list(self.plant.stations))
        for feature in features:
            if feature in DISCIPLINES:
                self.station().discipline = feature
            elif feature in ("first", "shortest", "cycle"):
                self.policy(feature)
            elif feature not in SHAPES:
                getattr(self, feature)()
        self.tidy()

    def rule(self):
        return self.rng.choice(RULES[:3] if self.closed else (*RULES, RULES[0]))

    def lay(self, count):
        for k in range(count):
            rates = tuple(self.rng.sample(range(1, 5), len(self.classes)))
            places = self.rng.randint(1, 1 + (count < 4))
            size = self.rng.choice([{"capacity": places}, {"buffer": places - 1}])
            self.plant.stations[f"N{k}"] = Station(rates, **size)
        return list(self.plant.stations)

    def connect(self, origin, *targets, classes=None, joins=False):
        for c in classes or self.classes:
            self.plant.routes[origin, c] = Route((Link(targets),), joins=joins)

    def feed(self, *targets):
        """Class 0 is closed in a closed plant, and a class that jobs change into has no source."""
        for c in self.classes[: 1 if "switch" in self.features else None]:
            if self.closed and not c:
                self.plant.population = self.rng.randint(1, 3)
            else:
                self.plant.sources[f"S{c}"] = Source(c, self.rng.randint(1, 3))
                self.connect(f"S{c}", *targets, classes=[c])

    def close(self, last, joins=False):
        for c in self.classes:
            self.connect(last, "N0" if self.is_closed(c) else EXIT, classes=[c], joins=joins)

    def is_closed(self, c):
        return self.closed and (not c or "switch" in self.features)

    def lay_row(self):
        names = self.lay(self.rng.choice([2, 2, 3] if len(self.classes) == 1 else [2] * 5 + [3]))
        self.feed("N0")
        for origin, target in pairwise(names):
            self.connect(origin, target)
        self.close(names[-1])

    def lay_nested_fork(self):
        """fork(N0 -> fork(N1, N2) -> N3, N4), which a limit keeps small."""
        names = self.lay(5)
        self.plant.branches = (("N0", ("N1", "N2"), "N3"), ("N4",))
        self.plant.limit = (self.rng.choice([1, 2, 2]), tuple(names))
        self.feed("N0", "N4")
        self.connect("N0", "N1", "N2")
        for inner, outer in (("N1", "N3"), ("N2", "N4")):
            self.connect(inner, "N3", joins=True)
            self.close(outer, joins=True)

    def lay_fork(self):
        if not self.closed and len(self.classes) == 1 and self.rng.random() < 0.3:
            self.lay_nested_fork()
            return
        extra = "before" if self.closed else self.rng.choice(["before", "after", "within", None])
        names = self.lay(2 + bool(extra))
        inside = names[1:] if extra == "before" else names[:2]
        self.plant.branches = ((inside[0],), (inside[1], *["N2"] * (extra == "within")))
        self.feed(*(["N0"] if extra == "before" else inside))
        if extra == "before":
            self.connect("N0", *inside)
        if extra == "within":
            self.connect("N1", "N2")
            self.plant.blocking["N1", "N2"] = self.rule()
        for *_, last in self.plant.branches:
            if extra == "after":
                self.connect(last, "N2", joins=True)
                self.close("N2")
            else:
                self.close(last, joins=True)

    def lay_assembly(self):
        self.lay(3)
        fit, part = self.plant.stations["N2"], len(self.classes)
        self.feed("N0")
        self.connect("N0", "N2")
        self.plant.classes += 1
        self.plant.sources["P"] = Source(part, 2)
        if self.rng.random() < 0.5:
            self.connect("P", "N2", classes=[part])
            self.connect("N2", "N1")
            self.close("N1")
            fit.kit = {"N0": 1, "P": self.rng.randint(1, 2)}
        else:
            self.connect("P", "N1", classes=[part])
            self.connect("N1", "N2", classes=[part])
            self.close("N2")
            fit.kit = {"N0": 1, "N1": self.rng.randint(1, 2)}
        fit.capacity, fit.buffer = None, max(*fit.kit.values(), self.rng.randint(1, 2))
        for name in ("N0", "N1"):
            station = self.plant.stations[name]
            station.rates, station.capacity, station.buffer = (*station.rates, 3), 1, None

    def name(self, suits=lambda station: True):
        names = [name for name, station in self.plant.stations.items() if suits(station)]
        keep = self.focus in names and self.rng.random() < 0.75
        return self.focus if keep else self.rng.choice(names or [self.focus])

    def station(self, queue_too=False):
        return self.plant.stations[self.name(lambda one: queue_too or not one.is_queue)]

    def plain_stations(self):
        """Those that any job may be sent to."""
        if self.shape == "assembly":
            return ["N0"] + ["N1"] * ("P" in self.plant.stations["N2"].kit)
        return [name for name in self.plant.stations if name not in self.plant.inside]

    def reroute(self, change):
        """Change the routes from one origin, given a further place that they might lead to."""
        routes, inside = self.plant.routes, self.plant.inside
        ends = [row[-1] for row in self.plant.branches]
        free = [
            origin
            for (origin, c), route in routes.items()
            if c in self.classes
            and len(route.links[0].to) == 1
            and (origin in ends or origin not in inside)
        ]
        if not free:
            return
        origin = self.focus if self.focus in free and self.rng.random() < 0.5 else None
        origin = origin or self.rng.choice(free)
        origins = ends if origin in inside else [origin]
        places = self.rng.sample([*self.plain_stations(), EXIT], len(self.plain_stations()) + 1)
        for c in self.classes:
            if (route := routes.get((origin, c))) is not None:
                taken = [link.to[0] for link in route.links] + [EXIT] * self.is_closed(c)
                others = [Link((place,)) for place in places if place not in taken]
                changed = replace(change(route, others, c), joins=route.joins)
                routes.update({(one, c): changed for one in origins})

    def split(self, route, other, chances):
        links = (route.links[0], other)
        return Route(tuple(replace(k, chance=p) for k, p in zip(links, chances, strict=True)))

    def choice(self):
        thirds = Fraction(2, 3), Fraction(1, 3)
        self.reroute(lambda r, others, _: self.split(r, others[0], thirds) if others else r)

    def by_state(self):
        some = jobs_at(self.name(), lambda n: n > 1, "> 1")
        chances = (
            Formula(f"1 - {some} / 2", lambda w: 1 - some.of(w) / 2),
            Formula(f"{some} / 2", lambda w: some.of(w) / 2),
        )
        self.reroute(lambda r, others, _: self.split(r, others[0], chances) if others else r)

    def policy(self, policy):
        def change(route, others, _):
            links = [replace(link, chance=1) for link in (*route.links, *others)]
            links = [link for link in links if policy != "shortest" or link.to != (EXIT,)][:2]
            leaves = any(link.to == (EXIT,) for link in route.links)
            if len(links) < 2 or (leaves and policy == "shortest"):
                return route
            return Route(tuple(links[::-1] if leaves and policy == "first" else links), policy)

        self.reroute(change)

    def sink(self):
        thirds = Fraction(2, 3), Fraction(1, 3)

        def change(route, _, c):
            if self.is_closed(c) or route.policy == "shortest":
                return route
            if route.policy:
                return replace(route, links=(*route.links, Link((SINK,))))
            return self.split(route, Link((SINK,)), thirds)

        if ("N1", "N2") in self.plant.branches:
            for c in self.classes:
                self.plant.routes["N1", c] = change(self.plant.routes["N1", c], (), c)
        self.reroute(change)

    def switch(self):
        def change(route, others, c):
            if all(link.to[0] not in self.plant.stations for link in route.links) and others:
                route = self.split(route, others[0], [Fraction(1, 2)] * 2)
            new = (c + 1) % len(self.classes)
            inward = [link.to[0] in self.plant.stations for link in route.links]
            links = [
                replace(k, becomes=new) if i else k
                for k, i in zip(route.links, inward, strict=True)
            ]
            return replace(route, links=tuple(links))

        self.reroute(change)

    def queue(self):
        station = self.plant.stations[self.name(lambda one: not one.kit)]
        station.rates, station.capacity, station.buffer = (), self.rng.randint(1, 2), None
        if station.discipline in ("ps", "preemptive"):
            station.discipline = "priority"

    def widen(self, station, places):
        if station.capacity:
            station.capacity = max(station.capacity, places)

    def servers(self):
        station = self.station()
        station.servers = 2
        self.widen(station, self.rng.randint(2, 3))

    def infinite(self):
        station = self.plant.stations[self.name(lambda one: not one.kit and not one.is_queue)]
        self.focus = self.name(lambda one: one is not station or self.rng.random() < 0.4)
        station.servers, station.on_duty, station.capacity, station.buffer = 2, "infinite", 2, None

    def batch(self):
        station = self.station()
        station.batch = (self.rng.randint(1, 2), 2)
        self.widen(station, self.rng.randint(2, 3))

    def phases(self):
        self.station().phases = 2

    def staged(self, queue_too=False):
        station = self.station(queue_too)
        station.stages = self.rng.choice([1, 1, 2])
        return station

    def fails(self, when="while_working"):
        station = self.staged()
        station.fails, station.life_stages = when, self.rng.choice([1, 1, 1, 2])
        return station

    def any_time(self):
        self.fails("any_time")

    def patience(self):
        open_classes = [c for c in range(self.plant.classes) if not self.is_closed(c)]
        self.staged(True).impatient = tuple(open_classes[self.rng.random() < 0.3 :])

    def startup(self):
        self.staged().startup = True

    def prepare(self):
        self.station().prepare = True

    def setup(self):
        station = self.staged()
        station.setup = tuple(self.classes[self.rng.random() < 0.3 :])
        return station

    def use(self, station, work):
        pool = self.rng.choice(["R", "R", "R", "Q"])
        station.uses[work] = pool
        self.plant.resources[pool] = self.rng.choice([1, 1, 1, 2])
        others = [s for s in self.plant.stations.values() if s is not station and not s.is_queue]
        if others:
            self.rng.choice(others).uses.setdefault("service", pool)

    def uses(self):
        self.use(self.station(), "service")

    def repair_uses(self):
        failing = [station for station in self.plant.stations.values() if station.fails]
        self.use(failing[0] if failing else self.fails(), "repair")

    def setup_uses(self):
        self.use(self.setup(), "setup")

    def varying(self):
        station = self.station()
        most = station.servers = self.rng.randint(1, 2)
        station.on_duty = Formula(f"min(x, {most})", lambda w: min(w.x, most))
        self.widen(station, most)
        self.plant.rules.append(Rule(rate=1, sets=self.next_x()))

    def next_x(self):
        return Formula(f"(x + 1) mod {TOP + 1}", lambda w: (w.x + 1) % (TOP + 1))

    def start(self):
        name = self.name()
        classes = [c for c in self.classes if not self.is_closed(c)]
        if classes and name in self.plain_stations():
            station = self.plant.stations[name]
            station.start = tuple(sorted(self.rng.choices(classes, k=station.capacity or 1)))

    def groups(self):
        if self.plant.sources:
            source = self.rng.choice(list(self.plant.sources.values()))
            source.groups = self.rng.choice([{2: 1}, {1: 0.25, 3: 0.75}])

    def saturated(self):
        name = "P" if self.shape == "assembly" and self.rng.random() < 0.5 else "S0"
        source = self.plant.sources.get(name)
        route = source and self.plant.routes[name, source.job_class]
        if source and all(link.to[0] in self.plant.stations for link in route.links):
            source.rate, source.groups = None, {1: 1}

    def limit(self):
        names = list(self.plant.stations)
        members = self.rng.choice([names, names[1:], names[-1:], [self.focus]])
        least = sum(len(self.plant.stations[name].start) for name in members)
        least += self.plant.population
        self.plant.limit = (max(least, self.rng.randint(1, 3)), tuple(members))

    def event(self):
        name = self.name()
        kinds = ["enter", "finish", "lost"] + ["abandon"] * bool(
            self.plant.stations[name].impatient
        )
        return self.rng.choice(kinds), name

    def condition(self):
        return self.rng.choice([1, jobs_at(self.name(), lambda n: n < 2, "< 2")])

    def on(self):
        self.plant.rules.append(Rule(on=self.event(), when=self.condition(), sets=self.next_x()))
        if self.rng.random() < 0.5:
            doubled = Formula(f"2 * x mod {TOP + 1}", lambda w: 2 * w.x % (TOP + 1))
            self.plant.rules.append(Rule(on=self.event(), sets=doubled))
        self.station().speed = Formula("(1 + x)", lambda w: 1 + w.x)

    def moving(self, **how):
        origins = self.plain_stations()
        if origins:
            origin = self.focus if self.focus in origins else self.rng.choice(origins)
            targets = [name for name in origins if name != origin] * 2
            if targets := targets + [EXIT] * (not self.closed):
                self.plant.rules.append(Rule(move=(origin, self.rng.choice(targets)), **how))

    def move(self):
        self.moving(rate=2, when=self.condition())

    def instant_move(self):
        self.moving(when=jobs_at(self.name(), lambda n: n > 1, "> 1"))

    def on_move(self):
        self.moving(on=self.event(), when=self.condition())

    def schedule(self):
        def changing(*values):
            return Formula(f"schedule({list(values)}, {list(PERIODS)})", lambda w: values[w.period])

        self.plant.scheduled, station = True, self.station()
        if self.rng.random() < 0.5 and not station.on_duty:
            station.servers, station.on_duty = 2, changing(2, self.rng.randint(0, 1))
            self.widen(station, 2)
        else:
            station.speed = changing(1, 3)

    def tidy(self):
        """Drop the routes that no job takes, and give some links a rule of their own."""
        plant = self.plant
        reached = [(name, source.job_class) for name, source in plant.sources.items()]
        reached += [("N0", 0)] * self.closed
        reached += [(name, c) for name, one in plant.stations.items() for c in one.start]
        for origin, c in reached:
            links = plant.routes[origin, c].links if (origin, c) in plant.routes else ()
            onward = [(n, c if k.becomes is None else k.becomes) for k in links for n in k.to]
            onward += [(r.move[1], c) for r in plant.rules if r.move and r.move[0] == origin]
            reached += [one for one in dict.fromkeys(onward) if one not in reached]
        plant.routes = {key: route for key, route in plant.routes.items() if key in reached}
        places = [
            s.capacity or s.buffer + 1 for n, s in plant.stations.items() if (n, 0) in reached
        ]
        plant.population = min(plant.population, sum(places))
        plant.classes = 1 + max(c for _, c in reached)
        for station in plant.stations.values():
            station.rates = station.rates[: plant.classes]
            station.impatient = tuple(c for c in station.impatient if c < plant.classes)
            station.setup = tuple(c for c in station.setup if c < plant.classes)
        used = {pool for station in plant.stations.values() for pool in station.uses.values()}
        plant.resources = {pool: n for pool, n in plant.resources.items() if pool in used}
        with_policy = {origin for (origin, _), route in plant.routes.items() if route.policy}
        for (origin, _), route in plant.routes.items():
            own = origin in self.plain_stations() and origin not in with_policy
            own = own and not plant.branches and not plant.stations[origin].is_queue
            for (target,) in [link.to for link in route.links if own]:
                if target in plant.stations and target != origin and self.rng.random() < 0.3:
                    plant.blocking[origin, target] = self.rule()
