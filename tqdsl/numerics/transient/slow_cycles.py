"""A preconditioner for a cycle that changes little each time round.

With exponential lengths the stretches form one ordinary chain, which forgets its start about as
slowly as the cycle does. It only steers the iteration, and has no part in the answer.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from scipy.sparse import block_diag, coo_array, csr_array

from tqdsl.numerics.arrays import RateMatrix, Rates, Vector
from tqdsl.numerics.direct.resolvent import Resolvent, resolvent
from tqdsl.numerics.graph.reachability import closed_classes, reachable

if TYPE_CHECKING:
    from tqdsl.numerics.transient.periodic import Stretch

# The sum over cycles is discounted to about so many, which keeps it finite.
_CYCLES_AHEAD = 1e7
_MOST_ENTRIES = 3e7


class ExponentialCycle:
    """It stands in for the inverse of I - M, where M takes a distribution once round the cycle."""

    def __init__(self, stretches: Sequence[Stretch], factors: Resolvent) -> None:
        self._last, self._factors = stretches[-1], factors
        factors.shift(1 / (_CYCLES_AHEAD * sum(stretch.length for stretch in stretches)))
        self.factor_seconds, self.seconds = 1e-9 * factors.factor_work, 1e-9 * factors.solve_work

    @staticmethod
    def of(stretches: Sequence[Stretch], start: Vector, seconds: float) -> ExponentialCycle | None:
        """None if its factors take over these `seconds`, or if several closed classes can be
        reached, whose shares it would change."""
        rates = _joined(stretches)
        starts = np.pad(start > 0, (0, rates.shape[0] - len(start)))
        classes = closed_classes(rates)[1][reachable(rates, starts)]
        if len(np.unique(classes[classes >= 0])) > 1:
            return None
        leak = np.zeros(len(starts))
        factors = resolvent(RateMatrix.of(rates), leak, 1e9 * seconds, _MOST_ENTRIES)
        return ExponentialCycle(stretches, factors) if factors else None

    def summed(self, change: Vector) -> Vector:
        """`change`, and what is left of it as each later cycle begins."""
        order, last = self._factors.order, self._last
        times = np.pad(change, (0, len(order) - len(change)))
        times[order] = self._factors.occupation(times[order])
        return np.asarray(change + times[-last.size :] / last.length @ last.jump)


def _joined(stretches: Sequence[Stretch]) -> Rates:
    """The rates among the states of all stretches, each of which ends at the rate 1 / length."""
    ends = coo_array(block_diag([stretch.jump / stretch.length for stretch in stretches]))
    # The columns of `ends` begin with those of the second stretch.
    targets = (ends.col + stretches[0].size) % ends.shape[0]
    moves = ends.row != targets
    onward = csr_array((ends.data[moves], (ends.row[moves], targets[moves])), ends.shape)
    return csr_array(block_diag([stretch.rates for stretch in stretches]) + onward)
