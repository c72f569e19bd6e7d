"""Random small networks, as plain data and as .tq text."""

from dataclasses import dataclass
from fractions import Fraction

from hypothesis import strategies as st

from tests.compiler.lowering.job_level.plant import Link, Plant, Route, Source, Station

RULES = ("after_service", "before_service", "repeat", "loss")
EXIT = None


@dataclass(frozen=True)
class Node:
    servers: int
    capacity: int
    rates: tuple  # one for each class
    phases: int = 1
    fails: bool = False
    patient: bool = True
    discipline: str = "fcfs"
    starts_up: bool = False
    stages: int = (
        1  # of the Erlang times of patience, repair and start-up, and of one server's life
    )

    @property
    def station(self):
        return Station(
            self.rates,
            self.servers,
            capacity=self.capacity,
            discipline=self.discipline,
            phases=self.phases,
            stages=self.stages,
            life_stages=self.stages if self.servers == 1 else 1,
            fails="while_working" if self.fails else None,
            impatient=() if self.patient else tuple(range(len(self.rates))),
            startup=self.starts_up,
        )


@dataclass(frozen=True)
class Net:
    """`routes[c][i]` lists (target, weight); `arrivals[c]` is (station, rate) or None if closed."""

    nodes: tuple
    routes: tuple
    blocking: dict
    arrivals: tuple
    population: int = 0
    limit: tuple = ()  # (capacity, stations)

    def choices(self, job_class, station):
        whole = sum(weight for _, weight in self.routes[job_class][station])
        return [(target, weight / whole) for target, weight in self.routes[job_class][station]]

    @property
    def plant(self):
        stations = {f"N{i}": node.station for i, node in enumerate(self.nodes)}
        plant = Plant(len(self.arrivals), stations, population=self.population)
        for c, arrival in enumerate(self.arrivals):
            if arrival:
                plant.sources[f"S{c}"] = Source(c, arrival[1])
                plant.routes[f"S{c}", c] = Route((Link((f"N{arrival[0]}",)),))
            for i, choices in enumerate(self.routes[c]):
                whole = sum(weight for _, weight in choices)
                links = (
                    Link(("exit" if t is EXIT else f"N{t}",), Fraction(weight, whole))
                    for t, weight in choices
                )
                plant.routes[f"N{i}", c] = Route(tuple(links))
        plant.blocking = {(f"N{i}", f"N{j}"): rule for (i, j), rule in self.blocking.items()}
        if self.limit:
            plant.limit = self.limit[0], tuple(f"N{i}" for i in self.limit[1])
        return plant

    @property
    def text(self):
        return self.plant.text


@st.composite
def networks(draw, extras=False, forward=False):
    """With `extras` come classes, phases, failures, patience, start-ups and limits.

    A `forward` network has no cycle.
    """
    count = draw(st.integers(1, 2 if extras else 3))
    closed = not forward and count > 1 and draw(st.booleans())
    classes = draw(st.integers(1, 2)) if extras and not closed else 1
    nodes = tuple(draw(_nodes(classes, extras, closed)) for _ in range(count))
    routes = tuple(
        tuple(draw(_choices(i, count, closed, forward)) for i in range(count))
        for _ in range(classes)
    )
    links = {(i, t) for route in routes for i, c in enumerate(route) for t, _ in c if t is not EXIT}
    rules = st.sampled_from(RULES[:3] if closed else RULES)
    blocking = {link: draw(rules) for link in sorted(links) if link[0] != link[1]}
    if closed:
        population = draw(st.integers(1, sum(node.capacity for node in nodes)))
        return Net(nodes, routes, blocking, (None,), population)
    arrivals = tuple((0, draw(st.integers(1, 3))) for _ in range(classes))
    members = draw(st.sampled_from([(), (), (count - 1,), tuple(range(count))])) if extras else ()
    return Net(
        nodes,
        routes,
        blocking,
        arrivals,
        limit=(draw(st.integers(1, 2)), members) if members else (),
    )


@st.composite
def _nodes(draw, classes, extras, closed):
    servers = draw(st.integers(1, 2))
    capacity = draw(st.integers(servers, 3 if classes == 1 else 2))
    rates = tuple(draw(st.integers(1, 4)) for _ in range(classes))
    extra = draw(st.sampled_from(["", "phases", "fails", "patience"])) if extras else ""
    disciplines = ["fcfs", "priority"] + ["preemptive"] * (extra != "phases")
    discipline = draw(st.sampled_from(disciplines)) if classes > 1 else "fcfs"
    patient = closed or extra != "patience"
    phases, starts_up = 1 + (extra == "phases"), extras and draw(st.integers(0, 2)) == 2
    fails, stages = extra == "fails", draw(st.integers(1, 2)) if extras else 1
    return Node(servers, capacity, rates, phases, fails, patient, discipline, starts_up, stages)


@st.composite
def _choices(draw, station, count, closed, forward):
    onward = (station + 1) % count if closed or station + 1 < count else EXIT
    others = [*range(station + 1 if forward else 0, count), *[EXIT] * (not closed)]
    targets = dict.fromkeys([onward, *draw(st.lists(st.sampled_from(others), max_size=2))])
    return tuple((target, draw(st.integers(1, 3))) for target in targets)
