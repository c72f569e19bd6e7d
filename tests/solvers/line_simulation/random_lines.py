"""Seeded random models of each shape that the recursion takes."""

import random
from itertools import pairwise

SHAPES = ("line", "scrap", "limit", "loop", "tree", "pallets")


def _phases(draw, mean):
    return draw.choice(
        [
            *[f"exponential({mean})"] * 4,
            f"erlang(2, {mean})",
            f"fit({mean}, 0.8)",
            f"fit({mean}, 1.6)",
            f"hyperexponential([0.5, 0.5], [{mean} / 2, {mean} * 1.5])",
        ]
    )


def _general(draw, mean):
    return draw.choice(
        [
            f"deterministic({mean})",
            f"uniform({mean} / 2, {mean} * 1.5)",
            f"triangular(0, {mean} / 2, {mean} * 2.5)",
            f"empirical([{mean} / 2, {mean}, {mean} * 1.5])",
            *(f"{law}(mean {mean}, cv 0.6)" for law in ("lognormal", "gamma", "weibull")),
            f"normal(mean {mean}, cv 0.15)",
            f"gamma(mean {mean}, cv 1.4)",
            f"coxian([{mean} / 2, {mean} / 4, {mean} / 2], [0.9, 0.6])",
        ]
    )


class _Writer:
    def __init__(self, seed, general):
        self.draw, self.general, self.statements = random.Random(seed), general, []
        self.pausing, self.servers, self.places = set(), {}, {}

    def time(self, mean):
        return (_general if self.general else _phases)(self.draw, round(mean, 2))

    def source(self, name, suffix=""):
        draw = self.draw
        rate = round(draw.uniform(0.6, 1.3), 2)
        kind = draw.choice(["saturated", "saturated", f"rate {rate}", f"arrivals {self.time(1.1)}"])
        self.statements.append(f"source {name} {suffix} {{ {kind} }}")

    def station(self, name, kit=None):
        draw = self.draw
        servers, buffer = draw.choice([1, 1, 1, 2, 3]), 2 if kit else draw.randint(0, 2)
        settings = [f"service {self.time(servers * draw.uniform(0.6, 1.1))}"]
        settings += [f"servers {servers}", f"buffer {buffer}", *[f"assembles {kit}"] * bool(kit)]
        fails, pauses = draw.random() < 0.5, draw.random() < 0.4
        if fails:
            uptime = self.time(8) if servers == 1 or self.general else 8
            settings += [f"mttf {uptime}", f"mttr {self.time(2)}"]
            settings += ["fails any_time"] * (servers == 1 and not kit and draw.random() < 0.4)
        if pauses:
            self.pausing.add(name)
        self.servers[name], self.places[name] = servers, servers + buffer
        self.statements.append(f"station {name} {{ {'; '.join(settings)} }}")

    def route(self, *names, scrap=0.0, suffix=""):
        for origin, target in pairwise(names):
            way = target
            if origin in self.servers and self.draw.random() < scrap:
                other = "Bin" if target == "exit" else "exit"
                way = f"{{ {target}: 0.75, {other}: 0.15, Bin2: 0.1 }}"
                self.statements += [f"sink {s}" for s in ("Bin", "Bin2") if f"{s}:" in way]
            self.statements.append(f"route {origin} -> {way} {suffix}")
            if origin in self.pausing and target != "exit":
                self.statements.append(f"blocking before_service on {origin} -> {target}")

    def population(self, names):
        least = sum(self.servers[name] - 1 for name in names) + 1
        return self.draw.randint(least, sum(self.places[name] for name in names) - 1)


def _serial(writer, shape):
    names = ["A", "B", "C"][: writer.draw.randint(2, 3)]
    for name in names:
        writer.station(name)
    if shape == "loop":
        writer.statements.append(f"class P {{ population {writer.population(names)} at A }}")
        return writer.route(*names, "A")
    writer.source("S")
    if shape == "limit":
        inside = names[writer.draw.randint(0, len(names) - 2) :][: writer.draw.randint(2, 3)]
        cards = writer.population(inside)
        writer.statements.append(f"limit L {{ capacity {cards}; stations {', '.join(inside)} }}")
    return writer.route("S", *names, "exit", scrap=0.7 * (shape == "scrap"))


def _assembly(writer, shape):
    draw = writer.draw
    is_named = shape == "pallets" or draw.random() < 0.5
    product, part = ("for P", "for Q") if is_named else ("", "")
    is_direct = draw.random() < 0.3
    writer.statements += ["class Q"] * is_named
    writer.station("A")
    writer.station("C", f"A: 1, {'R' if is_direct else 'B'}: {draw.randint(1, 2)}")
    if is_direct:
        writer.statements.append(f"source R {part} {{ rate 1.5 }}")
    else:
        writer.source("R", part)
        writer.station("B")
    writer.route("R", *["B"] * (not is_direct), "C", scrap=0.3, suffix=part)
    if shape == "pallets":
        jobs = min(writer.population("AC"), writer.places["A"] + 2)
        writer.statements.append(f"class P {{ population {jobs} at A }}")
        return writer.route("A", "C", "A", suffix=product)
    writer.statements += ["class P"] * is_named
    writer.source("S", product)
    return writer.route("S", "A", "C", "exit", scrap=0.2, suffix=product)


def random_line(shape, seed, general=False):
    """The text of a model, whose times are made of phases unless they are `general`."""
    writer = _Writer(f"{shape} {seed}", general)
    (_assembly if shape in ("tree", "pallets") else _serial)(writer, shape)
    return "\n".join([*dict.fromkeys(writer.statements), "blocking after_service", ""])
