"""A chain reduced to one state, in the cheapest arithmetic that its rates allow."""

from __future__ import annotations

import math
import operator
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from flint import fmpq, fmpz, fmpz_mat, fmpz_poly

from tqdsl.model.expressions.operators import Exact
from tqdsl.model.gc_pause import collector_paused
from tqdsl.symbolic.budget import spend
from tqdsl.symbolic.elimination import Elimination, Rows
from tqdsl.symbolic.lifting import is_wide, lifted_weights
from tqdsl.symbolic.modular import elimination_order, interpolated_row
from tqdsl.symbolic.ratio import Field, Polynomial, Ratio, common_multiple

RatioRows = Mapping[int, Mapping[int, Ratio]]
Powers = tuple[int, ...]
Terms = dict[Powers, Any]

# Dense polynomials in one variable multiply and divide in nearly linear time. With more variables
# than this packed into one, or past this length, they would be mostly zeros.
_MOST_PACKED = 2
_LONGEST_PACKED = 4_000_000
# Interpolation wins past this many states, and past this many entries touched for each state.
_FEW_STATES = 40
_NARROW_ENTRIES = 12
_MOST_POINTS = 400_000


@collector_paused()
def reduce_to(field: Field, rows: RatioRows, kept: int) -> dict[int, Ratio]:
    """The row of `kept`, up to a common factor, once all other rows are eliminated.

    Columns are as in `elimination.Rows`. Each other row must lead to `kept` or to a column that
    absorbs. Raises ZeroDivisionError if the rates out of a state cancel.
    """
    if len(rows) == 1:
        return dict(rows[kept])
    integral, divisors = _integral(field, rows)
    terms = {state: {c: _terms(e) for c, e in row.items()} for state, row in integral.items()}
    grading = _grading(terms)
    left = _eliminated(field, terms if grading is None else grading.dehomogenised(terms), kept)
    one = field.one.numerator
    return {
        column: Ratio(field.context.from_dict(entry), divisors.get(column, one))
        for column, entry in (left if grading is None else grading.homogenised(left)).items()
    }


def stationary_weights(rates: Mapping[int, Mapping[int, Exact]]) -> dict[int, Any]:
    """Whole numbers, as `fmpz`, in proportion to an irreducible chain's stationary distribution."""
    scales = {s: math.lcm(*(rate.denominator for rate in r.values())) for s, r in rates.items()}
    rows = {s: {c: fmpz(int(q * scales[s])) for c, q in row.items()} for s, row in rates.items()}
    weights = (lifted_weights if is_wide(rows) else _eliminated_weights)(rows, next(iter(rows)))
    return {state: weight * scales[state] for state, weight in weights.items()}


def _eliminated_weights(rows: Rows, kept: int) -> dict[int, Any]:
    work = Elimination(rows, _integer_words, operator.floordiv)
    steps = []
    for state in work.order(kept):
        inflow = {o: fmpq(rate, work.scale(o)) for o, rate in work.inflow(state).items()}
        steps.append((state, inflow, fmpq(work.pivot(state), work.scale(state))))
        work.eliminate(state)
    # With this start, the Markov chain tree theorem makes every weight a whole number: the total
    # weight of the spanning trees that lead to its state.
    weights = {kept: fmpq(work.scale(kept))}
    for state, inflow, outflow in reversed(steps):
        weights[state] = sum(weights[origin] * rate for origin, rate in inflow.items()) / outflow
        spend(_integer_words(weights[state].p))
    return {state: weight.p for state, weight in weights.items()}


def _integral(field: Field, rows: RatioRows) -> tuple[Rows, dict[int, Polynomial]]:
    """The rows as polynomials, and the factor by which each reward has been multiplied."""
    one = field.one.numerator
    scaled = {}
    for state, row in rows.items():
        scale = Ratio(common_multiple((e.denominator for c, e in row.items() if c >= 0), one), one)
        scaled[state] = {column: entry * scale for column, entry in row.items() if entry}
    divisors = {
        c: common_multiple((row[c].denominator for row in scaled.values() if c in row), one)
        for c in {column for row in scaled.values() for column in row if column < 0}
    }
    return {
        state: {c: e.numerator * (divisors.get(c, one) / e.denominator) for c, e in row.items()}
        for state, row in scaled.items()
    }, divisors


def _terms(polynomial: Polynomial) -> Terms:
    return {tuple(map(int, powers)): factor for powers, factor in polynomial.terms()}


@dataclass(frozen=True)
class _Grading:
    """Degrees of the parameters, such as 1 for a rate and -1 for a mean, under which each row is
    homogeneous. The parameter `unit` can then be set to 1: it only chooses the unit of time.

    `offsets` has the degree of each reward less that of the rates.
    """

    degrees: Powers
    unit: int
    offsets: Mapping[int, int]

    def dehomogenised(self, rows: Rows) -> Rows:
        return {
            state: {c: {self._with_unit(p, 0): f for p, f in e.items()} for c, e in row.items()}
            for state, row in rows.items()
        }

    def homogenised(self, row: Mapping[int, Terms]) -> dict[int, Terms]:
        def power(column: int, powers: Powers) -> int:
            missing = self.offsets.get(column, 0) - _dot(self.degrees, powers)
            return missing * self.degrees[self.unit]

        least = min((power(c, p) for c, entry in row.items() for p in entry), default=0)
        return {
            column: {self._with_unit(p, power(column, p) - least): f for p, f in entry.items()}
            for column, entry in row.items()
        }

    def _with_unit(self, powers: Powers, power: int) -> Powers:
        return (*powers[: self.unit], power, *powers[self.unit + 1 :])


def _grading(rows: Rows) -> _Grading | None:
    """A grading from the null space of the differences of exponents that need equal degrees."""
    differences: set[Powers] = set()
    offsets: dict[int, Powers] = {}
    for row in rows.values():
        first = next(powers for column, entry in row.items() if column >= 0 for powers in entry)
        for column, entry in row.items():
            for powers in entry:
                step = _minus(powers, first)
                differences.add(
                    _minus(step, offsets.setdefault(column, step)) if column < 0 else step
                )
    basis, count = fmpz_mat([list(step) for step in differences]).nullspace()
    highest = _degree_bounds(rows)
    for vector in basis.transpose().tolist()[:count]:
        degrees = tuple(int(entry) // math.gcd(*map(int, vector)) for entry in vector)
        if units := [k for k, degree in enumerate(degrees) if abs(degree) == 1 and highest[k]]:
            rewards = {column: _dot(degrees, step) for column, step in offsets.items()}
            return _Grading(degrees, max(units, key=highest.__getitem__), rewards)
    return None


def _degree_bounds(rows: Rows) -> list[int]:
    """For each parameter, a bound on its power in any minor."""
    of_rows = (
        map(max, zip(*(powers for entry in row.values() for powers in entry), strict=True))
        for row in rows.values()
    )
    return [sum(powers) for powers in zip(*of_rows, strict=True)]


def _eliminated(field: Field, rows: Rows, kept: int) -> dict[int, Terms]:
    bounds = _degree_bounds(rows)
    variables = sum(map(bool, bounds))
    if not variables and is_wide(rows):
        return _lifted(rows, kept, (0,) * len(bounds))
    length = math.prod(bound + 1 for bound in bounds)
    if variables and length <= _MOST_POINTS and len(rows) > _FEW_STATES:
        order = elimination_order(rows, kept)
        if order.touched > _NARROW_ENTRIES * len(rows):
            return interpolated_row(rows, kept, order, bounds)
    if variables > _MOST_PACKED or length > _LONGEST_PACKED:
        sparse = {s: {c: field.context.from_dict(e) for c, e in r.items()} for s, r in rows.items()}
        work = Elimination(sparse, _sparse_words, operator.truediv)
        return {column: _terms(entry) for column, entry in _eliminate_all(work, kept).items()}
    # Kronecker's substitution: each parameter becomes a power of one variable, far enough apart.
    strides = [math.prod(bound + 1 for bound in bounds[:k]) for k in range(len(bounds))]
    spend(length // 4)
    dense = {s: {c: _packed(e, strides) for c, e in row.items()} for s, row in rows.items()}
    work = Elimination(dense, _dense_words, operator.floordiv)
    return {c: _unpacked(e, strides, bounds) for c, e in _eliminate_all(work, kept).items()}


def _lifted(rows: Rows, kept: int, constant: Powers) -> dict[int, Terms]:
    numbers = {s: {c: entry[constant] for c, entry in row.items()} for s, row in rows.items()}
    totals: dict[int, Any] = defaultdict(int)
    for state, weight in lifted_weights(numbers, kept).items():
        for column in numbers[state].keys() - rows.keys():
            totals[column] += weight * numbers[state][column]
    return {column: {constant: total} for column, total in totals.items()}


def _eliminate_all(work: Elimination, kept: int) -> dict[int, Any]:
    for state in work.order(kept):
        work.eliminate(state)
    return work.rows[kept]


def _packed(terms: Terms, strides: Sequence[int]) -> Any:
    packed = fmpz_poly()
    for powers, factor in terms.items():
        packed[_dot(strides, powers)] = factor
    return packed


def _unpacked(packed: Any, strides: Sequence[int], bounds: Sequence[int]) -> Terms:
    return {
        tuple(place // s % (bound + 1) for s, bound in zip(strides, bounds, strict=True)): factor
        for place, factor in enumerate(packed.coeffs())
        if factor
    }


def _sparse_words(polynomial: Polynomial) -> int:
    """The size of a sparse polynomial. It grows faster than the length, as multiplying does."""
    return len(polynomial) * (1 + len(polynomial) // 200)


def _dense_words(polynomial: Any) -> int:
    return int(polynomial.length() * (1 + polynomial.height_bits() // 64))


def _integer_words(number: Any) -> int:
    return 1 + int(fmpz(number).bit_length()) // 64


def _dot(left: Iterable[int], right: Iterable[int]) -> int:
    return sum(map(operator.mul, left, right))


def _minus(left: Powers, right: Powers) -> Powers:
    return tuple(map(operator.sub, left, right))
