"""Formulas from textbooks, each with a model, a figure, and a work that has it.

The formulas and the references were written from memory, and not compared with the printed works.

Kleinrock is "Queueing Systems", volume 1 (1975) unless volume 2 (1976) is named.
"""

from typing import NamedTuple

from sympy import Ge, Min, Sum, binomial, exp, factorial, sqrt, symbols

lam, mu, mu1, mu2, lam1, lam2, rho, a, p, s = symbols("lam mu mu1 mu2 lam1 lam2 rho a p s")
N, B, c, n, k, d, m, sd, g, f, r, y = symbols("N B c n k d m sd g f r y")


class Entry(NamedTuple):
    source: str
    model: str
    figure: str
    expected: object
    condition: object = True
    symbolic: tuple = ()


def queue(station, more="", source="rate lam"):
    return f"""
        param lam = 1; param mu = 2; {more}
        source S {{ {source} }}; station Q {{ {station} }}; route S -> Q -> exit
    """


def line(source, buffer):
    return f"""
        param lam = 0.3; param mu1 = 1; param mu2 = 2; param B = 2
        source S {{ {source} }}
        station M1 {{ rate mu1 }}; station M2 {{ rate mu2; buffer {buffer} }}
        route S -> M1 -> M2 -> exit; blocking after_service
    """


def priorities(discipline):
    return f"""
        param lam1 = 0.2; param lam2 = 0.3; param mu1 = 1; param mu2 = 2
        class High {{ priority 1 }}; class Low {{ priority 2 }}
        source S {{ rate lam1 for High; rate lam2 for Low }}
        station Q {{ rate mu1 for High; rate mu2 for Low; discipline {discipline} }}
        route S -> Q -> exit
    """


def counter(down, top="infinite", start=0, up="rate lam; do x += 1"):
    return f"""
        param lam = 1; param mu = 3; param N = 5; param n = 2; var x in 0..{top} = {start}
        rule up {{ {up} }}; rule down {{ when x > 0; {down} }}
    """


def two_queues(route):
    return f"""
        param lam = 1; param mu1 = 2; param mu2 = 3; param p = 0.2
        source S {{ rate lam }}; station A {{ rate mu1 }}; station C {{ rate mu2 }}
        route S -> A -> C -> {route}
    """


def loop(first):
    return f"""
        param N = 3; param lam = 1; param mu = 2; param rho = lam / mu
        class Jobs {{ population N at A }}
        station A {{ rate lam; {first} }}; station Q {{ rate mu }}; route A -> Q -> A
    """


def erlang_sum(last):
    return Sum(a**k / factorial(k), (k, 0, last))


RHO, OFFERED = "param rho = lam / mu", "param c = 3; param a = lam / mu"
MM1, MM1_RHO = queue("rate mu"), queue("rate mu", RHO + "; param n = 2; param y = 0.5")
MM1N = queue("rate mu; capacity N", RHO + "; param N = 4; param n = 2")
MMC = queue("rate mu; servers c", OFFERED)
MG1 = queue("service lognormal(mean m, sd sd)", "param m = 0.5; param sd = 0.3")
MD1 = queue("service deterministic(d)", "param d = 0.5")
E2M1 = queue("rate mu", RHO, "arrivals erlang(2, 1 / lam)")
STARTUP = queue("rate mu; startup 1 / g", "param g = 1")
FAILING = queue("rate mu; mttf 1 / f; mttr 1 / r", "param f = 0.1; param r = 1")
RETRIALS = """
    param lam = 1; param mu = 2; param g = 3; source S { rate lam }
    station Line { rate mu; buffer 0 }; station Orbit { rate g; servers infinite }
    route S -> first(Line, Orbit); route Orbit -> first(Line, Orbit); route Line -> exit
"""
RING = """
    param N = 4; param mu = 1; class Jobs { population N at M[1] }
    station M[i in 1..5] { rate mu }; route M[1..5] -> M[1]
"""

ALL_BUSY = a**c / factorial(c) * c / (c - a)
ERLANG_C = ALL_BUSY / (erlang_sum(c - 1) + ALL_BUSY)
SIGMA = (1 + 4 * rho - sqrt(1 + 8 * rho)) / 2
BULK_ROOT = (sqrt(mu * (mu + 4 * lam)) - mu) / (2 * mu)
RESIDUAL, LOAD1, LOAD2 = lam1 / mu1**2 + lam2 / mu2**2, lam1 / mu1, lam2 / mu2
BOTH = lam1 * mu2 + lam2 * mu1 < mu1 * mu2
HUNT = mu1 * mu2 * (mu1 + mu2) / (mu1**2 + mu1 * mu2 + mu2**2)
RATIO = mu1 / mu2
TWO_STATIONS = mu1 * (1 - RATIO ** (B + 2)) / (1 - RATIO ** (B + 3))
EACH_STABLE = (lam < mu1) & (lam < mu2)
WITH_FEEDBACK = (lam < mu1 * (1 - p)) & (lam < mu2 * (1 - p))
# A service with its repairs, as one time.
COMPLETION = (1 + f / r) / mu
COMPLETION_SQUARED = 2 * COMPLETION**2 + 2 * f / (mu * r**2)

BIRTH_DEATH, STAGES, GENERAL = (f"Kleinrock, chapter {number}" for number in (3, 4, 5))
PRIORITY = "Kleinrock, volume 2, chapter 3"
HUNT_1956 = "Hunt, Sequential arrays of waiting lines, Operations Research 4 (1956)"
JACKSON = "Jackson, Networks of waiting lines, Operations Research 5 (1957)"
CLOSED = "Gordon and Newell, Closed queuing systems with exponential servers (1967)"
FELLER = "Feller, An Introduction to Probability Theory, volume 1, chapter XIV"
SETUP = "Harchol-Balter, Performance Modeling and Design of Computer Systems, chapter 27"

FORMULAS = {
    "M/M/1 jobs": Entry(BIRTH_DEATH, MM1, "jobs", lam / (mu - lam), lam < mu),
    "M/M/1 response time": Entry(
        BIRTH_DEATH, MM1_RHO, "response_time", 1 / mu / (1 - rho), rho < 1
    ),
    "M/M/1 distribution": Entry(BIRTH_DEATH, MM1_RHO, "p(n)", (1 - rho) * rho**n, rho < 1, ("n",)),
    "M/M/1 tail": Entry(BIRTH_DEATH, MM1_RHO, "prob(Q.jobs >= n)", rho**n, rho < 1, ("n",)),
    "M/M/1 variance": Entry(
        BIRTH_DEATH, MM1_RHO, "mean(Q.jobs^2) - jobs^2", rho / (1 - rho) ** 2, rho < 1
    ),
    "M/M/1 generating function": Entry(
        GENERAL, MM1_RHO, "mean(y^Q.jobs)", (1 - rho) / (1 - rho * y), (rho < 1) & (rho < 1 / y)
    ),
    "M/M/1 busy period": Entry(
        GENERAL, counter("rate mu; do x -= 1", start=1), "time_to(x == 0)", 1 / (mu - lam), lam < mu
    ),
    "M/M/1 stay": Entry(
        GENERAL, MM1, "transform(response_time, s)", (mu - lam) / (s + mu - lam), lam < mu
    ),
    "M/M/1 wait": Entry(
        GENERAL, MM1, "transform(Q.wait, s)", (1 - lam / mu) * (s + mu) / (s + mu - lam), lam < mu
    ),
    "discouraged arrivals": Entry(
        BIRTH_DEATH,
        queue("rate mu", source="rate lam / (Q.jobs + 1)"),
        "response_time",
        lam / (mu**2 * (1 - exp(-lam / mu))),
    ),
    "M/M/inf distribution": Entry(
        BIRTH_DEATH,
        queue("rate mu; servers infinite", OFFERED + "; param n = 2"),
        "p(n)",
        a**n * exp(-a) / factorial(n),
        True,
        ("n",),
    ),
    "M/M/2 jobs": Entry(
        BIRTH_DEATH,
        queue("rate mu; servers 2", "param rho = lam / (2 * mu)"),
        "jobs",
        2 * rho / (1 - rho**2),
        rho < 1,
    ),
    "Erlang C": Entry(BIRTH_DEATH, MMC, "prob(Q.jobs >= c)", ERLANG_C, a < c, ("c",)),
    "M/M/c queue": Entry(BIRTH_DEATH, MMC, "Q.waiting", ERLANG_C * a / (c - a), a < c, ("c",)),
    "Erlang B": Entry(
        BIRTH_DEATH,
        queue("rate mu; servers c; buffer 0", OFFERED),
        "Q.p_full",
        a**c / factorial(c) / erlang_sum(c),
        True,
        ("c",),
    ),
    "M/M/1/N loss": Entry(
        BIRTH_DEATH, MM1N, "Q.p_full", (1 - rho) * rho**N / (1 - rho ** (N + 1)), True, ("N",)
    ),
    "M/M/1/N jobs": Entry(
        BIRTH_DEATH,
        MM1N,
        "jobs",
        rho / (1 - rho) - (N + 1) * rho ** (N + 1) / (1 - rho ** (N + 1)),
        True,
        ("N",),
    ),
    "machine repair": Entry(
        BIRTH_DEATH,
        loop("servers infinite"),
        "Q.p_empty",
        1 / (factorial(N) * rho**N * Sum(rho**-k / factorial(k), (k, 0, N))),
        True,
        ("N",),
    ),
    "finite population, ample servers": Entry(
        BIRTH_DEATH,
        queue("rate mu; servers infinite", "param N = 4", "rate lam * (N - Q.jobs)"),
        "jobs",
        N * lam / (lam + mu),
        True,
        ("N",),
    ),
    "Engset": Entry(
        BIRTH_DEATH,
        queue("rate mu; servers c; buffer 0", OFFERED + "; param N = 6", "rate lam * (N - Q.jobs)"),
        "Q.p_full",
        binomial(N, c) * a**c / Sum(binomial(N, k) * a**k, (k, 0, c)),
        True,
        ("c", "N"),
    ),
    "gambler's ruin": Entry(
        FELLER,
        counter("rate mu; do x -= 1", "N", "n", "when x < N; rate lam; do x += 1"),
        "reach_before(x == N, x == 0)",
        (1 - (mu / lam) ** n) / (1 - (mu / lam) ** N),
        Ge(N, n + 1),
        ("n", "N"),
    ),
    "M/E3/1 wait": Entry(
        STAGES,
        queue("service erlang(3, 1 / mu)"),
        "Q.wait",
        4 * lam / (6 * mu * (mu - lam)),
        lam < mu,
    ),
    "E2/M/1 jobs": Entry(STAGES, E2M1, "jobs", rho / (1 - SIGMA), rho < 1),
    "E2/M/1 wait": Entry(
        "Kleinrock, chapter 6", E2M1, "Q.wait", SIGMA / (mu * (1 - SIGMA)), rho < 1
    ),
    "bulk arrivals": Entry(
        STAGES,
        counter("rate mu; do x -= 1", up="rate lam; do x += 2"),
        "mean(x)",
        3 * lam / (mu - 2 * lam),
        lam < mu / 2,
    ),
    "bulk service": Entry(
        STAGES,
        counter("rate mu; do x = max(x - 2, 0)"),
        "mean(x)",
        BULK_ROOT / (1 - BULK_ROOT),
        lam < 2 * mu,
    ),
    "Pollaczek-Khinchine mean": Entry(
        GENERAL, MG1, "Q.wait", lam * (m**2 + sd**2) / (2 * (1 - lam * m)), lam < 1 / m
    ),
    "M/D/1 jobs": Entry(
        GENERAL, MD1, "jobs", lam * d + (lam * d) ** 2 / (2 * (1 - lam * d)), lam < 1 / d
    ),
    "Pollaczek-Khinchine transform": Entry(
        GENERAL,
        MD1,
        "transform(Q.wait, s)",
        s * (1 - lam * d) / (s - lam + lam * exp(-s * d)),
        lam < 1 / d,
    ),
    "Takacs's second moment": Entry(
        GENERAL,
        MD1,
        "moment(Q.wait, 2)",
        2 * (lam * d**2 / (2 * (1 - lam * d))) ** 2 + lam * d**3 / (3 * (1 - lam * d)),
        lam < 1 / d,
    ),
    "processor sharing": Entry(
        "Kleinrock, volume 2, chapter 4",
        queue("service deterministic(d); discipline ps", "param d = 0.5"),
        "response_time",
        d / (1 - lam * d),
        lam < 1 / d,
    ),
    "Cobham, first class": Entry(
        PRIORITY, priorities("priority"), "Q.wait[High]", RESIDUAL / (1 - LOAD1), BOTH
    ),
    "Cobham, second class": Entry(
        PRIORITY,
        priorities("priority"),
        "Q.wait[Low]",
        RESIDUAL / ((1 - LOAD1) * (1 - LOAD1 - LOAD2)),
        BOTH,
    ),
    "preemptive priority": Entry(
        PRIORITY,
        priorities("preemptive"),
        "Low.response_time",
        (1 / mu2 + RESIDUAL / (1 - LOAD1 - LOAD2)) / (1 - LOAD1),
        BOTH,
    ),
    "start-up mean": Entry(SETUP, STARTUP, "response_time", 1 / (mu - lam) + 1 / g, lam < mu),
    "start-up transform": Entry(
        SETUP,
        STARTUP,
        "transform(response_time, s)",
        (mu - lam) / (mu - lam + s) * g / (g + s),
        lam < mu,
    ),
    "failures": Entry(
        GENERAL + ", with the repairs as part of a service",
        FAILING,
        "Q.wait",
        lam * COMPLETION_SQUARED / (2 * (1 - lam * COMPLETION)),
        lam < mu * r / (f + r),
    ),
    "retrials": Entry(
        "Falin and Templeton, Retrial Queues (1997), chapter 1",
        RETRIALS,
        "Orbit.jobs",
        lam**2 / (mu * (mu - lam)) + lam**2 / (g * (mu - lam)),
        lam < mu,
    ),
    "Hunt's limit": Entry(HUNT_1956, line("rate lam", 0), "max_arrival_rate", HUNT),
    "Hunt's limit with a buffer": Entry(
        HUNT_1956, line("rate lam", "B"), "max_arrival_rate", TWO_STATIONS, True, ("B",)
    ),
    "saturated line": Entry(
        HUNT_1956, line("saturated", "B"), "throughput", TWO_STATIONS, True, ("B",)
    ),
    "Jackson, feedback": Entry(
        JACKSON,
        two_queues("{ A: p, exit: 1 - p }"),
        "jobs",
        lam / (mu1 * (1 - p) - lam) + lam / (mu2 * (1 - p) - lam),
        WITH_FEEDBACK,
    ),
    "Jackson, capacity": Entry(
        JACKSON,
        two_queues("{ A: p, exit: 1 - p }"),
        "max_arrival_rate",
        Min(mu1 * (1 - p), mu2 * (1 - p)),
    ),
    "Jackson, joint": Entry(
        JACKSON,
        two_queues("exit"),
        "p(1, 2)",
        (1 - lam / mu1) * lam / mu1 * (1 - lam / mu2) * (lam / mu2) ** 2,
        EACH_STABLE,
    ),
    "queues in tandem": Entry(
        "Reich, Waiting times when queues are in tandem (1957)",
        two_queues("exit"),
        "transform(response_time, s)",
        (mu1 - lam) / (mu1 - lam + s) * (mu2 - lam) / (mu2 - lam + s),
        EACH_STABLE,
    ),
    "cyclic queue": Entry(
        CLOSED, loop(""), "Q.utilization", 1 - (1 - rho) / (1 - rho ** (N + 1)), True, ("N",)
    ),
    "balanced network": Entry(CLOSED, RING, "throughput", N * mu / (N + 4), True, ("N",)),
}
