"""Elimination by evaluation and interpolation: at a grid of points, modulo several primes.

Where a chain fills in, most steps would multiply polynomials nearly as long as the answer. Here a
step is one short operation for each point. Newton's interpolation and the Chinese remainder
theorem recover the polynomials. Their degrees and coefficients are bounded in advance, so the
result is certain.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from flint import arb, fmpz
from numpy.typing import NDArray

from tqdsl.symbolic import modular_kernels as codes
from tqdsl.symbolic.budget import spend_quickly
from tqdsl.symbolic.elimination import Elimination, Rows
from tqdsl.symbolic.modular_kernels import LANES, combine, run

Residues = NDArray[np.uint64]
Terms = frozenset[tuple[tuple[int, ...], Any]]

_PRIME_BITS = 31
# A prime is skipped if a pivot is 0 at one of its points, which is rare unless it always is.
_MOST_UNLUCKY_PRIMES = 50
_SECONDS_AN_OPERATION = 1e-9


class Ordering(NamedTuple):
    """Each state to eliminate with those that then lead to it, and the entries touched in all."""

    steps: list[tuple[int, list[int]]]
    touched: int


def elimination_order(rows: Rows, kept: int) -> Ordering:
    pattern = {state: dict.fromkeys(row, 1.0) for state, row in rows.items()}
    work, steps, touched = Elimination(pattern, lambda _: 0, lambda *_: 1.0), [], 0
    for state in work.order(kept):
        steps.append((state, list(work.inflow(state))))
        touched += len(steps[-1][1]) * len(pattern[state])
        work.eliminate(state)
    return Ordering(steps, touched)


def interpolated_row(
    rows: Rows, kept: int, order: Ordering, degrees: Sequence[int]
) -> dict[int, Any]:
    """The row of `kept` as minors. Entries map exponents, none past `degrees`, to coefficients.

    Raises ZeroDivisionError if the rates out of a state cancel.
    """
    total = sum(max(sum(p) for entry in row.values() for p in entry) for row in rows.values())
    # One point is needed for each term that can occur, and none is past the total degree.
    possible = np.indices([degree + 1 for degree in degrees]).sum(axis=0) <= total
    bound, points = 2 * _coefficient_bound(rows, kept, order), int(possible.sum())
    words = points * (1 + bound.bit_length() // _PRIME_BITS)
    spend_quickly(_SECONDS_AN_OPERATION * words * order.touched, words)
    program, images, unlucky = _Program(rows, kept, order), dict[int, Residues](), 0
    for prime in _primes():
        if math.prod(images) > bound:
            break
        if (image := _Grid(possible, prime).solve(program)) is not None:
            images[prime] = image
        elif (unlucky := unlucky + 1) > _MOST_UNLUCKY_PRIMES:
            raise ZeroDivisionError
    return {
        column: _chinese_remainder({prime: image[place] for prime, image in images.items()})
        for place, column in enumerate(program.columns)
    }


def _coefficient_bound(rows: Rows, kept: int, order: Ordering) -> int:
    """A bound on the coefficients of the minors, by the same elimination in ball arithmetic.

    By the matrix-tree theorem a minor is a sum of products of entries. So it is at its largest if
    each entry is replaced by the sum of the sizes of its coefficients.
    """
    norms = {s: {c: arb(sum(map(abs, e.values()))) for c, e in r.items()} for s, r in rows.items()}
    determinant = arb(1)
    for state, origins in order.steps:
        row = norms.pop(state)
        pivot = sum(entry for column, entry in row.items() if column >= 0)
        if pivot == 0:
            raise ZeroDivisionError
        determinant *= pivot
        for origin in origins:
            share = norms[origin].pop(state) / pivot
            for column in row.keys() - {origin}:
                norms[origin][column] = norms[origin].get(column, 0) + share * row[column]
    return int((sum(norms[kept].values()) * determinant).upper().ceil().unique_fmpz())


def _primes() -> Iterator[int]:
    return (number for number in range(2**_PRIME_BITS - 1, 2, -2) if fmpz(number).is_prime())


class _Program:
    """The elimination as instructions on rows of residues, which are reused to stay in the cache.

    The first rows hold the distinct `entries`. The `outputs` are the determinant, and then the
    minors of `columns`.
    """

    def __init__(self, rows: Rows, kept: int, order: Ordering) -> None:
        one: Terms = frozenset({(0,) * len(next(iter(next(iter(rows[kept].values()))))): 1}.items())
        inputs = {one: 0}
        self._places = {
            s: {c: inputs.setdefault(frozenset(e.items()), len(inputs)) for c, e in row.items()}
            for s, row in rows.items()
        }
        self.entries, self.rows = list(inputs), len(inputs)
        self._free: list[int] = []
        self._steps: list[tuple[int, int, int, int]] = []
        determinant = 0
        for state, origins in order.steps:
            pivot = self._eliminate(state, origins)
            determinant = self._last_product(determinant, pivot)
        self.columns = list(self._places[kept])
        minors = [self._new(codes.MULTIPLY, e, determinant) for e in self._places[kept].values()]
        self.outputs = np.array([determinant, *minors])
        self.instructions = np.array(self._steps, np.int32)

    def _eliminate(self, state: int, origins: Sequence[int]) -> int:
        """Gives the row of the pivot."""
        row = self._places.pop(state)
        pivot = self._new(codes.CLEAR, 0, 0)
        self._steps += [(codes.ADD, pivot, entry, 0) for c, entry in row.items() if c >= 0]
        inverse = self._new(codes.INVERT, pivot, 0)
        for origin in origins:
            other = self._places[origin]
            share = self._new(codes.MULTIPLY, rate := other.pop(state), inverse)
            for column in row.keys() - {origin}:
                if other.get(column, 0) >= len(self.entries):
                    self._steps.append((codes.MULTIPLY_ADD, other[column], share, row[column]))
                    continue
                entry = self._new(codes.MULTIPLY, share, row[column])
                self._steps += [(codes.ADD, entry, other[column], 0)] if column in other else []
                other[column] = entry
            self._release(rate, share)
        self._release(inverse, *row.values())
        return pivot

    def _last_product(self, left: int, right: int) -> int:
        product = self._new(codes.MULTIPLY, left, right)
        self._release(left, right)
        return product

    def _new(self, code: int, left: int, right: int) -> int:
        if not self._free:
            self._free.append(self.rows)
            self.rows += 1
        self._steps.append((code, target := self._free.pop(), left, right))
        return target

    def _release(self, *rows: int) -> None:
        self._free += [row for row in rows if row >= len(self.entries)]


class _Grid:
    """Consecutive numbers along each axis, modulo `prime`, at the places that are `possible`.

    They avoid the small numbers at which a rate such as 1 - q is 0, and differ for each prime.
    """

    def __init__(self, possible: NDArray[np.bool_], prime: int) -> None:
        self._possible, self._prime = possible, prime
        self._starts = [pow(3, 1000 * (axis + 1), prime) for axis in range(possible.ndim)]
        self._unit = 2**32 % prime
        self._modulus = np.uint32(prime), np.uint32(-pow(prime, -1, 2**32) % 2**32)

    def solve(self, program: _Program) -> Residues | None:
        """The coefficients of each minor; None if a pivot is 0 at a point."""
        values = np.array([self._values(terms) for terms in program.entries], np.uint32)
        count = values.shape[1]
        inputs = np.pad(values, ((0, 0), (0, -count % LANES)), mode="edge")
        results = np.empty((len(program.outputs), inputs.shape[1]), np.uint32)
        work = np.zeros((program.rows + 1, LANES), np.uint32)
        run(program.instructions, inputs, program.outputs, results, work, *self._modulus)
        if not results[0].all():
            return None
        table = np.zeros((len(program.columns), *self._possible.shape), np.uint32)
        table[:, self._possible] = results[1:, :count]
        # Newton's interpolation. A divided difference reads only the points before it on each
        # axis, so those of the possible terms are right, and the others are known to be 0.
        for matrix in (self._differences, self._powers):
            for axis in np.flatnonzero(np.array(self._possible.shape) > 1).tolist():
                moved = np.ascontiguousarray(np.moveaxis(table, axis + 1, 0))
                weights = matrix(axis).astype(np.uint32)
                rows = moved.reshape(len(moved), -1)
                combined = np.zeros_like(rows)
                combine(rows, weights, combined, *self._modulus)
                table = np.moveaxis(combined.reshape(moved.shape), 0, axis + 1)
            table = table * self._possible
        return np.asarray(table.astype(np.uint64) * pow(self._unit, -1, self._prime) % self._prime)

    def _values(self, terms: Terms) -> Residues:
        prime, shape = self._prime, self._possible.shape
        total = np.zeros(shape, np.uint64)
        for powers, factor in terms:
            term = np.array(int(factor) * self._unit % prime, np.uint64)
            for start, size, power in zip(self._starts, shape, powers, strict=True):
                along = np.array([pow(start + k, power, prime) for k in range(size)], np.uint64)
                term = np.multiply.outer(term, along) % prime
            total += term
        return total[self._possible] % prime

    def _differences(self, axis: int) -> Residues:
        """From values to divided differences: (-1)^(k - j) / (j! (k - j)!) in row k, column j."""
        prime, size, inverses = self._prime, self._possible.shape[axis], [1]
        for k in range(1, size):
            inverses.append(inverses[-1] * pow(k, -1, prime) % prime)
        plain = np.array(inverses, np.uint64)
        signed = np.where(np.arange(size) % 2, prime - plain, plain) * self._unit % prime
        square: Residues = signed[np.subtract.outer(range(size), range(size))] * plain % prime
        return np.tril(square)

    def _powers(self, axis: int) -> Residues:
        """From divided differences to coefficients: column k has those of Newton's k-th product."""
        prime, size = self._prime, self._possible.shape[axis]
        products = np.zeros((size, size), np.uint64)
        products[0, 0] = self._unit
        for k in range(1, size):
            products[k] = products[k - 1] * (-(self._starts[axis] + k - 1) % prime)
            products[k, 1:] += products[k - 1, :-1]
            products[k] %= prime
        return np.ascontiguousarray(products.T)


def _chinese_remainder(images: Mapping[int, Residues]) -> dict[tuple[int, ...], int]:
    """The coefficients nearest to 0 that have these residues, by the Chinese remainder theorem."""
    modulus = math.prod(images)
    places = np.nonzero(np.any(list(images.values()), axis=0))
    sums = np.full(len(places[0]), modulus // 2, dtype=object)
    for prime, image in images.items():
        sums += image[places].astype(object) * (modulus // prime * pow(modulus // prime, -1, prime))
    exponents = map(tuple, np.transpose(places).tolist())
    return dict(zip(exponents, sums % modulus - modulus // 2, strict=True))
