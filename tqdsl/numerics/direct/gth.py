"""Grassmann, Taksar and Heyman's elimination on a dense matrix, in numpy alone.

A pivot is the sum of the rates out of a state, never a difference, so every probability has a
small relative error however stiff the chain is.
"""

from __future__ import annotations

import math

import numpy as np

from tqdsl.errors import ConvergenceError
from tqdsl.numerics.arrays import Rates, Vector, sources, summing_to_one

# Up to here, dense elimination takes about a tenth of a second at most, and loads nothing.
DENSE_STATES = 2500
# A pivot that underflows is raised to this. That does no harm if its state then outweighs all
# those that remain by DOMINANCE_BITS powers of two: its true weight is greater still.
SMALLEST_PIVOT = 1e-290
DOMINANCE_BITS = 200
UNDERFLOW = "parts of the chain reach each other too rarely for floating point to weigh them"

_PANEL_STATES = 48
_ZERO_EXPONENT = -(2**30)


class DenseElimination:
    """The factors of a chain whose states are eliminated from the last to the first."""

    def __init__(self, rates: Rates) -> None:
        n = rates.shape[0]
        self._matrix: Vector = rates.toarray().astype(float, copy=False)
        self._pivots = np.ones(n)
        # No fill-in joins state k to a state before first[k].
        first, origins = np.arange(n), sources(rates)
        np.minimum.at(first, np.maximum(origins, rates.indices), np.minimum(origins, rates.indices))
        self._first: list[int] = np.minimum.accumulate(first[::-1])[::-1].tolist()
        for end in range(n, 1, -_PANEL_STATES):
            self._eliminate(max(1, end - _PANEL_STATES), end)

    def _eliminate(self, begin: int, end: int) -> None:
        """Remove a panel of states, and update the rest by one product of matrices."""
        a = self._matrix
        for k in range(end - 1, begin - 1, -1):
            rest, eliminated = slice(self._first[k], k), slice(k + 1, end)
            row = a[k, rest] + a[k, eliminated] @ a[eliminated, rest]
            a[rest, k] += a[rest, eliminated] @ a[eliminated, k]
            self._pivots[k] = pivot = max(row.sum(), SMALLEST_PIVOT)
            a[k, rest] = row / pivot
        rest = slice(self._first[begin], begin)
        a[rest, rest] += a[rest, begin:end] @ a[begin:end, rest]

    def distribution(self) -> Vector:
        """The stationary distribution. Raises ConvergenceError if underflow splits the chain."""
        x = np.ones(len(self._pivots))
        if self._pivots.min() > SMALLEST_PIVOT:
            for k in range(1, len(x)):
                rest = slice(self._first[k], k)
                x[k] = weight = float(x[rest] @ self._matrix[rest, k]) / float(self._pivots[k])
                if not 1e-150 < weight < 1e150:
                    break
            else:
                return summing_to_one(x)
        return summing_to_one(self._scaled_substitution())

    def _scaled_substitution(self) -> Vector:
        """Substitution with a separate exponent for each weight."""
        n = len(self._pivots)
        x, exponents = np.ones(n), np.zeros(n, np.int64)
        for k in range(1, n):
            rest = slice(self._first[k], k)
            terms = x[rest] * self._matrix[rest, k]
            scale = exponents[rest].max(where=terms > 0, initial=_ZERO_EXPONENT)
            total, high = math.frexp(np.ldexp(terms, exponents[rest] - scale).sum())
            pivot, low = math.frexp(self._pivots[k])
            x[k], exponents[k] = total / pivot, scale + high - low
            raised = self._pivots[k] == SMALLEST_PIVOT
            if raised and exponents[k] < exponents[:k].max() + DOMINANCE_BITS:
                raise ConvergenceError(UNDERFLOW)
        return np.asarray(np.ldexp(x, exponents - exponents.max()))

    @np.errstate(over="ignore", invalid="ignore")
    def totals(self, reward: Vector) -> Vector:
        """The expected integral of `reward` before state 0 is entered, from each state."""
        totals = np.array(reward, float)
        for k in range(len(totals) - 1, 0, -1):
            totals[k] /= self._pivots[k]
            totals[self._first[k] : k] += self._matrix[self._first[k] : k, k] * totals[k]
        totals[0] = 0.0
        for k in range(1, len(totals)):
            totals[k] += self._matrix[k, self._first[k] : k] @ totals[self._first[k] : k]
        return totals
