"""A rough count of the visits to each state, with later ones discounted.

Gauss-Seidel sweeps push probability outwards from the start, and pass over the states that have
little to push. The counts only rank the states, so they decide the work and never the answer.
"""

from __future__ import annotations

import numpy as np

from tqdsl.numerics.arrays import Indices, Rates, Vector, unsigned_pattern
from tqdsl.numerics.runtime.jit import force_inlined, kernel

# What adds less than this share to the visits of a state is kept until more has gathered.
_WORTH_PUSHING = 0.02


def visits_of(rates: Rates, initial: Vector, leaving: Vector, least: float, sweeps: int) -> Vector:
    """The visits, where each state is left at the rate `leaving`, which includes the discount."""
    waiting, visits = initial.copy(), np.zeros(len(initial))
    _sweep(*unsigned_pattern(rates), rates.data, leaving, waiting, visits, least, sweeps)
    return visits + waiting


@force_inlined
def is_worth_pushing(waiting: float, visits: float, least: float) -> bool:
    return waiting > least and waiting > _WORTH_PUSHING * visits


@kernel
def _sweep(
    starts: Indices,
    targets: Indices,
    rates: Vector,
    leaving: Vector,
    waiting: Vector,
    visits: Vector,
    least: float,
    sweeps: int,
) -> None:
    for _ in range(sweeps):
        for state in range(len(visits)):
            if is_worth_pushing(waiting[state], visits[state], least):
                time = waiting[state] / leaving[state]
                visits[state] += waiting[state]
                waiting[state] = 0.0
                for entry in range(starts[state], starts[state + 1]):
                    waiting[targets[entry]] += time * rates[entry]
