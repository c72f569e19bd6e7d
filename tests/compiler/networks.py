"""Random small networks, as plain data and as .tq text."""

from dataclasses import dataclass

from hypothesis import strategies as st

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
    def life_stages(self):
        return self.stages if self.servers == 1 else 1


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
    def text(self):
        classes = range(len(self.arrivals))
        lines = [self._station(i, node) for i, node in enumerate(self.nodes)]
        for c in classes:
            if self.arrivals[c] is None:
                lines.append(
                    f"class C{c} {{ population {self.population} at N0; priority {c + 1} }}"
                )
            else:
                lines.append(f"class C{c} {{ priority {c + 1} }}")
                lines.append(f"source S{c} for C{c} {{ rate {self.arrivals[c][1]} }}")
                lines.append(f"route S{c} -> N{self.arrivals[c][0]}")
            for i, choices in enumerate(self.routes[c]):
                whole = sum(weight for _, weight in choices)
                shares = (f"{'exit' if t is EXIT else f'N{t}'}: {w}/{whole}" for t, w in choices)
                lines.append(f"route N{i} -> {{ {', '.join(shares)} }} for C{c}")
        lines += [f"blocking {rule} on N{i} -> N{j}" for (i, j), rule in self.blocking.items()]
        if self.limit:
            members = ", ".join(f"N{i}" for i in self.limit[1])
            lines.append(f"limit L {{ capacity {self.limit[0]}; stations {members} }}")
        return "\n".join(lines)

    def _station(self, index, node):
        parts = [f"servers {node.servers}", f"capacity {node.capacity}"]
        parts += [
            f"service erlang({node.phases}, 1/{r}) for C{c}" for c, r in enumerate(node.rates)
        ]
        k = node.stages
        parts += [f"mttf erlang({node.life_stages}, 2)", f"mttr erlang({k}, 1)"] * node.fails
        parts += [f"patience erlang({k}, 2)"] * (not node.patient)
        parts += [f"startup erlang({k}, 0.8)"] * node.starts_up
        return f"station N{index} {{ {'; '.join(parts)}; discipline {node.discipline} }}"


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
