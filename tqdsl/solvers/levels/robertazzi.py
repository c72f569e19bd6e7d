"""Robertazzi's recursions for three queues in series, two of which have a single place.

They solve four balance equations at a time, and subtract. So each step is checked against the
balance of flow between two levels, which the recursions do not use.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from tqdsl.compiler.arrays import Floats, UndefinedError, evaluate
from tqdsl.compiler.statespace.distribution import Distribution
from tqdsl.model.expressions.tree import Reading, apply, constant, is_positive_constant, leaves
from tqdsl.model.features import supporting
from tqdsl.solvers.levels.level_distribution import result_from_parts
from tqdsl.solvers.method import Problem
from tqdsl.solvers.results.result import Result
from tqdsl.solvers.tandem_line import TandemLine, recognise_line

SUPPORTS = supporting(
    "open capacity before_service repeat servers infinite_servers varying_service"
)
# The recursions run in Python, and past this capacity the compiled elimination is quicker.
_MAX_CAPACITY = 50_000
_SAFE_IMBALANCE = 1e-13
_RESCALE_PAST = 2.0**200

# The weights of a level's states in which the single places hold 00, 01, 10 and 11 jobs.
Row = tuple[float, float, float, float]


class LineRates(NamedTuple):
    """The rates of arrival, of the two single places, and of the long queue by its length."""

    lam: float
    alpha: float
    beta: float
    mu: Sequence[float]


def _solve_four_equations(rates: LineRates, diagonal: Row, right: Row) -> Row:
    """Solve the system that each of the paper's sets is, for diagonal = (e, f, g, h):

    -e a + β b = r1,   f a + β c = r2,   -g b + α d = r3,   f b - h c = r4.
    """
    (e, f, g, h), (r1, r2, r3, r4) = diagonal, right
    a = (rates.beta * r4 - f * r1 + h * r2) / (f * (e + h))
    b = (r1 + e * a) / rates.beta
    return a, b, (r2 - f * a) / rates.beta, (r3 + g * b) / rates.alpha


def _shift(weight: float) -> int:
    """The power of two by which to scale weights down that have come to this size."""
    return 0 if 1 / _RESCALE_PAST < weight < _RESCALE_PAST else math.frexp(weight)[1]


def _source_rows(rates: LineRates) -> Iterator[tuple[Row, int]]:
    """Equations (2.1) to (2.7): each level from the lowest, and its power of two."""
    lam, alpha, beta, mu = rates
    p00, p01, p10 = 1.0, lam / beta, lam * (lam + beta) / (alpha * beta)
    before10, before11, exponent = 0.0, 0.0, 0
    for i in range(1, len(mu)):
        arriving = lam if i < len(mu) - 1 else 0.0
        diagonal = (arriving + mu[i], mu[i], arriving + beta + mu[i], lam + beta)
        right = (-lam * p00, (lam + alpha) * p10 - lam * before10, -lam * p01, -lam * before11)
        next00, next01, p11, next10 = _solve_four_equations(rates, diagonal, right)
        yield (p00, p01, p10, p11), exponent
        p00, p01, p10, before10, before11 = state = next00, next01, next10, p10, p11
        if shift := _shift(p00):
            p00, p01, p10, before10, before11 = (math.ldexp(p, -shift) for p in state)
            exponent += shift
    yield (p00, p01, p10, lam / beta * before11), exponent


def _destination_rows(rates: LineRates) -> Iterator[tuple[Row, int]]:
    """Equations (3.1) to (3.7): each level from the highest, and its power of two."""
    lam, alpha, beta, mu = rates
    p01, p10, p11 = 1.0, (lam + mu[-1]) / alpha, lam / mu[-1]
    falling00, falling10, exponent = 0.0, 0.0, 0
    for i in range(len(mu) - 1, 0, -1):
        diagonal = (lam + mu[i], lam, lam + beta + mu[i - 1], beta + mu[i - 1])
        right = (-falling00, (alpha + mu[i]) * p10 - falling10, -mu[i] * p01, -mu[i] * p11)
        p00, next01, next11, next10 = _solve_four_equations(rates, diagonal, right)
        yield (p00, p01, p10, p11), exponent
        state = next01, next10, next11, mu[i] * p00, mu[i] * p10
        p01, p10, p11, falling00, falling10 = state
        if shift := _shift(p01):
            p01, p10, p11, falling00, falling10 = (math.ldexp(p, -shift) for p in state)
            exponent += shift
    yield (falling00 / lam, p01, p10, p11), exponent


def source_model(rates: LineRates) -> Floats | None:
    """The probabilities by level, if the long queue is first; None if rounding spoils them."""
    return _checked(
        _source_rows(rates),
        lambda _, row: rates.lam * sum(row),
        lambda i, row: rates.mu[i] * (row[0] + row[1]),
    )


def destination_model(rates: LineRates) -> Floats | None:
    """Like `source_model`, for the line whose long queue is last."""
    rows = _checked(
        _destination_rows(rates),
        lambda step, row: rates.mu[-1 - step] * sum(row),
        lambda _, row: rates.beta * (row[1] + row[3]),
    )
    return None if rows is None else rows[::-1]


def _checked(
    levels: Iterator[tuple[Row, int]],
    flow_onward: Callable[[int, Row], float],
    flow_back: Callable[[int, Row], float],
) -> Floats | None:
    """The normalised rows, or None unless all are positive and the flows between levels balance."""
    rows: list[Row] = []
    exponents: list[int] = []
    for step, (row, exponent) in enumerate(levels):
        if not (min(row) > 0 and sum(row) < math.inf):
            return None
        if rows:
            inflow = math.ldexp(flow_onward(step - 1, rows[-1]), exponents[-1] - exponent)
            if not abs(flow_back(step, row) - inflow) <= _SAFE_IMBALANCE * inflow:
                return None
        rows.append(row)
        exponents.append(exponent)
    powers = np.array(exponents, np.int32)
    weights: Floats = np.ldexp(rows, (powers - powers.max())[:, None])
    weights /= weights.sum()
    return weights


def solve_by_recursion(problem: Problem, method: str) -> Result | None:
    """The figures of a source or destination model; None for any other, or where unsafe."""
    line = recognise_line(problem.network, SUPPORTS)
    if isinstance(line, str):
        return None
    long = next((k for k, s in enumerate(line.stations) if s.capacity != 1), 1)
    rates = _rates(line, long) if len(line.stations) == 3 and long != 1 else None
    rows = rates and (destination_model if long else source_model)(rates)
    if rows is None:
        return None
    level, first, second = np.indices((len(rows), 2, 2)).reshape(3, -1)
    counts = (first, second, level) if long else (level, first, second)
    columns = {station.name: jobs for station, jobs in zip(line.stations, counts, strict=True)}
    # Such a line has one variable for each station: its number of jobs.
    names = {str(variable.owner): variable.name for variable in problem.rules.variables}
    states = np.array([columns[owner] for owner in names]).T
    distribution = Distribution(tuple(names.values()), states, rows.ravel())
    error = _SAFE_IMBALANCE + 2e-16 * len(rows)
    return replace(
        result_from_parts(problem.network, problem.rules, method, [distribution], error),
        states=rows.size,
        distribution=distribution,
        details={
            "solver": f"{'destination' if long else 'source'} recursion",
            "level": names[line.stations[long].name],
            "levels": len(rows),
            "width": 4,
        },
    )


def _rates(line: TandemLine, long: int) -> LineRates | None:
    """The rates, if the line is the paper's with its long queue at `long`."""
    rates = [time.rates[0] for time in line.times]
    queue = line.stations[long]
    mu, jobs = rates.pop(long + 1), Reading(queue.name, "jobs")
    singles = sum(s.capacity == 1 for s in line.stations) == 2
    if None in line.blocking or not singles or (queue.capacity or math.inf) > _MAX_CAPACITY:
        return None
    readings = {leaf for leaf in leaves(mu) if isinstance(leaf, Reading)}
    if not (readings <= {jobs} and all(map(is_positive_constant, rates))):
        return None
    lengths = np.arange(1, (queue.capacity or 0) + 1)
    working = jobs if queue.servers is None else apply("min", jobs, queue.servers)
    try:
        speeds = evaluate(mu * working, lambda _: lengths, len(lengths))
    except UndefinedError:
        return None
    lam, alpha, beta = (float(constant(rate)) for rate in rates)
    # Products of three rates stay within the range of floats.
    ordinary = all(1e-50 < rate < 1e50 for rate in (lam, alpha, beta, speeds.min(), speeds.max()))
    return LineRates(lam, alpha, beta, [0.0, *speeds.tolist()]) if ordinary else None
