"""Small models for the symbolic tests."""

import random


def two_stations(first, second, rates=("lam", "mu1", "mu2")):
    return f"""
        param lam = 1; param mu1 = 2; param mu2 = 3
        source In {{ rate {rates[0]} }}
        station A {{ rate {rates[1]}; capacity {first} }}
        station B {{ rate {rates[2]}; capacity {second} }}
        route In -> A -> B -> exit
        blocking before_service
    """


def one_station(servers, capacity, arrivals="lam", service="mu"):
    return f"""
        param {arrivals} = 2; param {service} = 3
        source In {{ rate {arrivals} }}
        station A {{ rate {service}; servers {servers}; capacity {capacity} }}
        route In -> A -> exit
    """


def oniszczuk(n, m, c):
    return f"""
        param lam = 1; param muA = 2; param muB = 3
        source In {{ rate lam }}
        station A {{ rate muA; servers {n}; buffer 0 }}
        station B {{ rate muB; servers {c}; buffer {m} }}
        route In -> A -> B -> exit
        blocking after_service
    """


def branching(blocking):
    return f"""
        param lam = 1.5; param s = 0.5; param mu = 1.25; param q = 0.3
        source In {{ rate lam }}
        station A {{ mean s; capacity 1 }}
        station B {{ rate mu; capacity 1 }}
        station C {{ rate 2 * mu; capacity 1 }}
        route In -> A -> {{ B: q, C: 1 - q }} -> exit
        blocking {blocking}
    """


# A gambler, whose first stake is drawn by weight, ends ruined or in a loop of two rich states.
GAMBLER = """
    param up = 2; param down = 3; param w = 0.5; param fee = 4
    var x in 0..6 = 1
    var drawn in 0..1
    rule low  { when drawn == 0; weight 1; do drawn = 1 }
    rule high { when drawn == 0; weight w; do drawn = 1, x = 3 }
    rule win  { when 0 < x < 6; rate up; do x += 1 }
    rule lose { when x > 0 and x != 5; rate down * x; do x -= 1 }
    measure ruin = reach(x == 0)
    measure duration = time_to(x == 0 or x == 5)
    measure paid = total_until(fee * x, x == 0 or x == 5)
    measure wealth = mean(x)
    measure spread = mean(x^2) - wealth^2
"""

FAILING = """
    param mu = 2; param life = 10; param fix = 0.5; param wait = 3
    source In { rate 1 }
    station A { service erlang(2, 1 / mu); capacity 2; mttf life; mttr fix; patience wait }
    route In -> A -> exit
"""

CLOSED = """
    param think = 2; param mu = 3; param visits = 4
    class T { population 3 at Desk; visits Desk: 1, CPU: visits, Disk: 2 }
    station Desk { mean think; servers infinite }
    station CPU { rate mu; discipline ps }
    station Disk { rate 5 }
"""

# Each model with figures that together take every kind of aggregate.
QUESTIONS = [
    (two_stations(2, 3), ["throughput", "A.jobs", "B.response_time", "time_to(B.jobs == 3)"]),
    (oniszczuk(2, 1, 1), ["A.blocked", "1 - throughput / lam"]),
    (branching("before_service"), ["throughput", "total_until(throughput(A), B.jobs == 1)"]),
    (branching("after_service"), ["A.utilization", "reach_before(B.jobs == 1, C.jobs == 1)"]),
    (branching("repeat"), ["B.p_full"]),
    (GAMBLER, ["ruin", "duration", "paid", "wealth", "spread"]),
    (FAILING, ["throughput", "A.down", "mean(mu * A.jobs + life)"]),
    (CLOSED, ["T.response_time", "CPU.jobs"]),
]
EACH_QUESTION = [(text, figure) for text, figures in QUESTIONS for figure in figures]


def random_chain(seed):
    """A chain of any shape, reducible or not, with rates that are homogeneous or not."""
    rng = random.Random(seed)
    count = rng.randint(2, 9)
    rates = rng.choice(
        [["a", "b", "2 * c"], ["a", "1 / b", "a * c / (1 + c)"], ["a + 1", "b^2", "c / 3", "2"]]
    )
    lines = ["param a = 1; param b = 2; param c = 3", f"var x in 0..{count - 1}"]
    for source in range(count):
        for target in rng.sample(range(count), rng.randint(source < 2, min(3, count))):
            lines.append(
                f"rule r {{ when x == {source}; rate {rng.choice(rates)}; do x = {target} }}"
            )
    return "\n".join(lines)


def solved(text, figure, **parameters):
    """`figure` by the numeric solver of the plain chain."""
    import tqdsl

    standard = tqdsl.solve(tqdsl.parse(text, **parameters), "exact").figures()
    if figure in standard:
        return standard[figure]
    model = tqdsl.parse(f"{text}\nmeasure asked = {figure}", **parameters)
    return tqdsl.solve(model, "exact").measures["asked"]


def points_of(ranges, values):
    """`values` with each assignment of the indices in `ranges`."""
    import sympy

    if not ranges:
        yield values
        return
    index, low, high, step = ranges[0]
    for value in range(low.subs(values), high.subs(values) + 1, step):
        yield from points_of(ranges[1:], values | {index: sympy.Integer(value)})
