"""Seeded small networks that mix the features of the language."""

import random

TIMES = (
    "exponential({m})",
    "exponential({m})",
    "erlang(2, {m})",
    "hyperexponential([0.75, 0.25], [{m} / 2, 2.5 * {m}])",
    "fit({m}, 1.5)",
)
RULES = ("after_service", "before_service", "repeat", "loss")
EXTRAS = (
    *[""] * 4,
    "mttf 6; mttr 1",
    "mttf 5; mttr 0.5; fails any_time",
    "patience 2",
    "prepare mean 0.3",
    "discipline ps",
)


# Times in phases for the features, which the simulator puts on clocks.
CLOCKED_EXTRAS = (
    "",
    "mttf erlang(2, 6); mttr erlang(2, 1)",
    "mttf erlang(2, 5); mttr fit(0.5, 2); fails any_time",
    "mttf 4; mttr erlang(2, 1)",
    "patience erlang(2, 1)",
    "patience erlang(2, 1); prepare mean 0.3",
    "patience 1; startup erlang(2, 1)",
    "discipline ps",
)


def _station(draw, name, closed, classes, extras):
    extra = draw.choice([e for e in extras if not (closed and "patience" in e)])
    servers = 1 if "any_time" in extra or "mttf erlang" in extra else draw.choice([1, 1, 2])
    times = [draw.choice(TIMES).format(m=draw.randint(5, 12) / 10 * servers) for _ in classes]
    service = "; ".join(f"service {time} for {c}" for time, c in zip(times, classes, strict=True))
    if draw.random() < 0.15:
        service = f"rate 1 + {name}.jobs[{classes[0]}] / 4"
    return (
        f"station {name} {{ {service}; servers {servers}; buffer {draw.randint(0, 2)}; {extra} }}"
    )


def random_network(seed, classes=("T",), extras=EXTRAS):
    """The text of a network of two or three stations that cannot deadlock."""
    draw = random.Random(seed)
    kind = draw.choice(["line", "line", "saturated", "merge", "feedback", "closed", "limit"])
    names = "ABC" if kind == "merge" else "AB"
    closed = kind == "closed"
    text = [_station(draw, name, closed, classes, extras) for name in names]
    text.append(f"blocking {draw.choice(RULES[:3] if closed else RULES)}")
    if closed:
        text += [f"class {classes[0]} {{ population 1 at A }}"] if len(classes) > 1 else []
        text.append(f"class {classes[-1]} {{ population {3 - len(classes)} at A }}")
        text[0] = text[0].replace("buffer 0", "buffer 1")
        return "\n".join([*text, "route A -> { A: 0.2, B: 0.8 }; route B -> A"])
    for number, name in enumerate(classes):
        feed = f"arrivals {draw.choice(TIMES).format(m=1.2 * len(classes))}"
        feed = "saturated" if kind == "saturated" and not number else feed
        text.append(f"class {name}; source S{name} for {name} {{ {feed} }}")
        entry = "{ A: 0.6, C: 0.4 }" if kind == "merge" else "A"
        text.append(f"route S{name} -> {entry}")
    text.append("route A -> B" + "; route C -> B" * (kind == "merge"))
    if kind == "feedback":
        text.append("route B -> { A: 0.2, B: 0.1, exit: 0.7 }; blocking loss on B -> A")
    else:
        text.append("route B -> exit")
    return "\n".join(text + ["limit Cards { capacity 3; stations A, B }"] * (kind == "limit"))
