"""A quick sufficient test that a chain in breadth-first order is irreducible.

It reads the matrix in storage order, and on a million states is over ten times as fast as
Tarjan's depth-first search, which decides where this test cannot.
"""

from __future__ import annotations

import numpy as np

from tqdsl.numerics.arrays import Indices, Mask, Rates, unsigned_pattern
from tqdsl.numerics.runtime.jit import force_inlined

_MOST_PASSES = 8


def surely_irreducible(rates: Rates) -> bool:
    """True if each state but the first follows an earlier one and leads back to an earlier one.

    False proves nothing: the order may not be breadth-first, or the paths back may need more
    passes.
    """
    n = rates.shape[0]
    earliest, entered = np.arange(n, dtype=np.uint32), np.zeros(n, bool)
    for number in range(_MOST_PASSES):
        if _relax(*unsigned_pattern(rates), earliest, entered, number % 2 == 1) == 1:
            return bool(entered[1:].all())
    return False


@force_inlined
def _relax(indptr: Indices, indices: Indices, earliest: Indices, entered: Mask, up: bool) -> int:
    """One pass that lowers the earliest state that each state is known to lead to.

    Returns how many lead to none before themselves, and marks in `entered` those that an earlier
    state leads to.
    """
    roots = 0
    for step in range(len(earliest)):
        state = step if up else len(earliest) - 1 - step
        i = np.uint32(state)
        least, e = earliest[i], indptr[i]
        while e != indptr[state + 1]:
            j = indices[e]
            least = min(least, earliest[j])
            entered[j] |= j > i
            e = np.uint32(e + 1)
        earliest[i] = least = earliest[least]
        roots += least == i
    return roots
