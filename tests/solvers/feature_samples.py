"""Small models written as sets of words, so that any feature can be put into any of them.

A word is a feature's name, or one that shapes the model: `second` adds a class, `third` a station,
`endless` leaves the buffer of A unlimited, `wide` gives A several servers, `delay` gives B one
for each job, `single` leaves B one place, and `bypass` gives the way to B a probability of 0.
`think` gives A a server for each job, and `beside` adds a queue apart from the rest.
"""

from tqdsl.model.features import STATION_FEATURES
from tqdsl.model.network import BLOCKING_RULES

# Between them, these suit every method and every shortcut.
HOSTS = {
    "line": "open capacity after_service",
    "line with a wide entry": "open wide capacity after_service",
    "paused line": "open capacity before_service",
    "line of single places": "open single capacity before_service",
    "Robertazzi's line": "open third capacity before_service",
    "line with an unlimited buffer": "open endless capacity after_service",
    "two streams": "open second endless capacity before_service",
    "open network": "open endless",
    "mixed network": "open closed endless",
    "loop": "closed",
    "loop with a delay": "closed delay",
    "loop that blocks": "closed capacity after_service",
    "loop that prepares": "closed third prepare",
    "loop that prepares, with a delay": "closed third prepare delay",
    "loop that passes B by": "closed bypass",
    "two loops": "closed second",
    "two loops by priority": "closed second third priority",
    "two loops by priority, with a delay": "closed second third priority delay",
    "two streams at one queue": "open second endless priority",
    "loss station": "open endless delay capacity loss",
    "loop of two delays": "closed think delay capacity after_service",
    "loop beside an M/G/1 queue": "closed beside",
}

_SOURCES = {
    "saturated": "saturated",
    "batch_arrivals": "rate 0.03; batch 2",
    "phased_arrivals": "arrivals erlang(3, 5)",
    "varying_arrivals": "rate 0.3 / (1 + min(A.jobs, 1))",
}
_TIMES = {"phases": "service erlang(2, {})", "varying_service": "mean {} / min(1 + B.jobs, 3)"}
_SETTINGS = {feature.name: feature.sample for feature in STATION_FEATURES} | {
    "class_patience": "patience 2 for Second",
    "phased_patience": "patience erlang(2, 2)",
    "phased_failures": "mttf LIFE; mttr hyperexponential([0.5, 0.5], [0.5, 1.5])",
    "phased_startup": "startup erlang(2, 0.7)",
    "servers": "servers 2",
    "infinite_servers": "servers infinite",
    "capacity": "capacity 3",
    "ps": "discipline ps",
    "priority": "discipline priority",
    "preemptive": "discipline preemptive",
    **{word: f"discipline {word}" for word in ("lcfs", "random", "exhaustive")},
    "varying_servers": "servers 1 + (A.jobs > 0)",
    "resources": "servers 2; uses Crew",
    "start": "start 1 for Open",
}
_STATEMENTS = {
    "bypass": "param p = 0",
    "resources": "resource Crew",
    "limit": "limit Cards { capacity 1; stations B }",
    "unlimited_variables": "var slow in 0..infinite\nrule swing { rate 1; do slow = 1 - slow }",
    "rules": "var slow in 0..1\nrule swing { rate 1; do slow = 1 - slow }",
    "events": "var slow in 0..1\nrule swing { on finish A; do slow = 1 - slow }",
    "moves": "rule hurry { rate 2; move A -> B }",
    "phased_rules": "var slow in 0..1\nrule swing { after erlang(3, 1); do slow = 1 - slow }",
}

# What takes the place of B in the first class's route, and what that needs.
_BESIDE_B = "station D { mean 0.7; capacity 1 }"
_STEPS = {
    **{policy: (f"{policy}(D, B)", _BESIDE_B) for policy in ("first", "shortest", "cycle")},
    "varying_routes": ("{ D: (D.jobs == 0) / 2, B: 1 - (D.jobs == 0) / 2 }", _BESIDE_B),
    "fork": ("fork(D, B)", _BESIDE_B),
    "queue": ("Q -> B", "queue Q { capacity 1 }"),
    "sinks": ("{ B: 0.8, Scrap: 0.2 }", "sink Scrap"),
    "class_switching": ("B as Later", "class Later { priority 3 }"),
}


def pair(host, feature):
    """The words of a host with the feature, and without it."""
    words = set(HOSTS[host].split()) | ({"second"} if feature == "class_patience" else set())
    rivals = set(BLOCKING_RULES) if feature in BLOCKING_RULES else set()
    words -= {"priority"} if feature == "preemptive" and "third" not in words else set()
    return words - rivals | {feature}, words - {feature}


def stand_in(words):
    """A capacity that is never used up at these loads, for the plain chain to have an end."""
    return 30 if "capacity" in words else 12


def text(words, feature, endless="infinite"):
    """The model's text. The station B has `feature`, and the last station the other settings."""
    names = "ABC" if "third" in words else "AB"
    classes = ["Open"] * ("open" in words) + ["Closed"] * ("closed" in words)
    classes += ["Second"] * ("second" in words)
    lines = [_class(words, name, rank, names) for rank, name in enumerate(classes, 1)]
    for word in words & _STEPS.keys():
        step, declaration = _STEPS[word]
        lines[0] = lines[0].replace("-> B", f"-> {step}", 1) + f"\n{declaration}"
        if word == "class_switching":
            lines[0] = lines[0].replace("-> A for Closed", "-> A as Closed for Closed")
    lines += [_STATEMENTS[word] for word in sorted(words & _STATEMENTS.keys())]
    # Where no word names a rule, a limit or a capacity still needs one.
    lines += [f"blocking {min(words & set(BLOCKING_RULES), default='repeat')}"]
    if "third" in words and "open" in words:
        return "\n".join(lines + _robertazzi(words))
    room = f"; capacity {endless if 'endless' in words else 1}" * ("open" in words)
    room = "; servers 6; capacity 6" if "wide" in words else room
    room = "; servers infinite" if "think" in words else room
    lines += _beside(endless) * ("beside" in words)
    lines += [f"station A {{ mean 0.3{room} }}"]
    others = words - {feature} if "third" in words else set()
    unlimited = ["capacity " + str(endless)] * ("open" in words and "capacity" not in words)
    lines += [_station("B", words - others, unlimited + ["servers infinite"] * ("delay" in words))]
    lines += [_station("C", others)] * ("third" in words)
    return "\n".join(lines)


def _beside(endless):
    room = endless if endless == "infinite" else 4
    return [
        "class Side; source SideIn for Side { rate 0.01 }; route SideIn -> Aside -> exit for Side",
        f"station Aside {{ service erlang(2, 0.5); capacity {room} }}",
    ]


def _robertazzi(words):
    """Two single places before a longer queue, which the recursions ask for."""
    singles = [f"station {name} {{ mean 0.5; capacity 1 }}" for name in "AC"]
    return [*singles, _station("B", words, ["capacity 40"] * ("capacity" not in words))]


def _class(words, name, rank, stations):
    if name == "Closed" or (name == "Second" and "open" not in words):
        jobs = 1 if "open" in words else 2 if "second" in words else 4
        # Among open jobs, a closed one stays at B: a way back to A would let the stand-in deadlock.
        loop = "B" if "open" in words else stations
        route = f"route {' -> '.join(loop + loop[0])} for {name}"
        if "bypass" in words:
            route = f"route A -> {{ A: 1 - p, B: p }} for {name}; route B -> A for {name}"
        return f"class {name} {{ population {jobs} at {loop[0]}; priority {rank} }}\n{route}"
    is_last = name == "Second" or "second" not in words
    feed = next((_SOURCES[word] for word in _SOURCES if is_last and word in words), "rate 0.2")
    # A second stream joins at B, so that the unlimited buffer has one class.
    path = "B" if name == "Second" else " -> ".join(stations.replace("BC", "CB"))
    return (
        f"class {name} {{ priority {rank} }}\nsource {name}In for {name} {{ {feed} }}\n"
        f"route {name}In -> {path} -> exit for {name}"
    )


def _station(name, words, more=()):
    time = next((_TIMES[word] for word in _TIMES if word in words), "mean {}")
    has_rules = words & {"rules", "events", "phased_rules", "unlimited_variables"}
    mean = "0.5 * (1 + slow)" if has_rules else "0.5"
    settings = [time.format(mean), *more, *(_SETTINGS[w] for w in _SETTINGS if w in words)]
    block = f"station {name} {{ {'; '.join(settings)} }}"
    # Method mg1 takes repairs in phases, but no wear.
    block = block.replace("LIFE", "erlang(2, 5)" if "capacity" in words else "5")
    block = block.replace("capacity", "buffer") if "assembly" in words else block
    return block.replace("capacity 3", "capacity 1") if "single" in words else block
