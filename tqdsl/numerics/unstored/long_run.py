"""The stationary distribution of a chain of shared blocks, by multilevel aggregation.

Only the finest level is unstored. The chain of its boxes is small enough for the stored cycle.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tqdsl.errors import ConvergenceError
from tqdsl.numerics.arrays import Indices, Vector, exit_rates, summing_to_one
from tqdsl.numerics.iterative.gauss_seidel import FLOOR, RESOLVED
from tqdsl.numerics.iterative.hierarchy import CoarseChain, work
from tqdsl.numerics.iterative.multilevel import least_errors, run_cycles, without_floor
from tqdsl.numerics.stationary import Stationary, check_residual
from tqdsl.numerics.unstored import NotSharedError
from tqdsl.numerics.unstored.boxes import BoxCoarsening, Partition, partition
from tqdsl.numerics.unstored.metastability import metastable_sets
from tqdsl.numerics.unstored.operator import SharedBlocks

# The work that the stored levels may take in a cycle: a share of that of the whole chain if it
# were stored, and at least enough for two visits to the boxes.
_COARSE_SHARE, _LEAST_COARSE_WORK = 0.25, 2.6
# Each earlier result that Anderson acceleration keeps takes four bytes a state.
_DEPTH = 5
# A box takes several hundred bytes, so a very large chain must have at least so many states in one.
_STATES_PER_BOX_IF_LARGE, _LARGE = 20, 20_000_000


class _Plan(NamedTuple):
    """The least mean number of states in a box, and for each sweep whether it goes upstream.

    `power` is that of the coarse correction, or None for the usual over-correction.
    """

    states_per_box: int
    sweeps: tuple[bool, ...]
    power: float | None


# Each plan is slower and surer than the one before. Large boxes serve a chain whose fast variables
# do not mix within small ones.
_PLANS = (
    _Plan(12, (False,) * 4, None),
    _Plan(12, (False, True) * 2, 1.0),
    _Plan(4096, (False, True) * 2, 1.0),
)


def unstored_stationary(
    operator: SharedBlocks,
    coordinates: tuple[Indices, Indices],
    tolerance: float,
    start: Vector | None = None,
    rare: Sequence[Vector] = (),
    persist: bool = True,
) -> Stationary:
    """As `stationary`, for an irreducible operator with the `coordinates` of its two halves.

    It works in `start`, if that is given. Raises ConvergenceError. Unless it is to `persist`, it
    raises NotSharedError for a chain that the stored form would solve sooner.
    """
    x, rare = np.ones(operator.shape[0]) if start is None else start, [w for w in rare if w.any()]
    cycles, failure = 0, ""
    for plan in _PLANS if persist else _PLANS[:1]:
        least = max(plan.states_per_box, _STATES_PER_BOX_IF_LARGE * (len(x) > _LARGE))
        boxes = partition(operator, coordinates, len(x) // least, persist)
        level = _FinestLevel(operator, boxes, x, plan)
        try:
            error, more, errors = run_cycles(level, tolerance, rare, _DEPTH)
            cycles += more
            if error > tolerance:
                raise ConvergenceError(
                    f"it stalled after {cycles} cycles, at an error of {error:.1g}"
                )
            residual = level.finish(error, errors)
            return Stationary(x, "multilevel", residual, error, cycles, errors=errors)
        except ConvergenceError as caught:
            failure = str(caught)
        # The next plan needs the memory, and a start that this one has not spoilt.
        level = errors = None  # type: ignore[assignment]
        x[:] = 1.0
    if not persist:
        raise NotSharedError(failure)
    raise ConvergenceError(
        f"the equations of {len(x):,} states did not converge (multilevel on shared blocks: "
        f"{failure}). Try a larger --tolerance, or --method simulation."
    )


class _FinestLevel:
    """The weights `x`, and the cycle that improves them."""

    def __init__(self, operator: SharedBlocks, boxes: Partition, x: Vector, plan: _Plan) -> None:
        self._operator, self.x, self._plan = operator, x, plan
        self._downstream = operator.downstream()
        self._smooth()
        np.maximum(summing_to_one(x), FLOOR, out=x)
        self._boxes = BoxCoarsening(operator, boxes)
        self._boxes.restrict(x)
        rates = self._boxes.rates
        budget = max(_COARSE_SHARE * work(operator), _LEAST_COARSE_WORK * work(rates))
        self._coarse = CoarseChain(rates, boxes.coordinates(), budget, plan.power)
        self._factors = np.empty(0)

    def cycle(self) -> float:
        if len(self._factors):
            self._boxes.restrict(self.x)
        self._factors = self._coarse.factors(self._boxes.mass)
        self._boxes.prolong(self.x, self._factors)
        self._smooth()
        return float((np.abs(self._factors - 1) * self._boxes.mass).sum())

    def drop_stale_aggregates(self) -> bool:
        return self._coarse.drop_stale_aggregates()

    def unconverged_peaks(self, before: Vector) -> int:
        """The boxes stand in for their states."""
        rates, mass = self._boxes.rates, self._boxes.mass
        return self._coarse.unconverged_peaks(
            rates, 1 / (exit_rates(rates) + FLOOR), mass * self._factors, mass
        )

    def finish(self, error: float, errors: Vector) -> float:
        """Make x a distribution, check it, and give its residual. Raises ConvergenceError."""
        x, whole = self.x, float(self.x.sum())
        del self._coarse
        x /= whole
        sets = metastable_sets(self._operator, x)
        if sets is not None and self._boxes.mixes(sets):
            raise ConvergenceError("its boxes join regions that exchange very little flow")
        if x.min() < RESOLVED:
            without_floor(self._boxes.rates, self._boxes.mass)
            x[x < RESOLVED] = 0.0
        least_errors(errors, x, whole, error)
        return check_residual(self._operator.residual(x), error)

    def _smooth(self) -> None:
        for upstream in self._plan.sweeps:
            self._operator.sweep(self.x, *(back != upstream for back in self._downstream))
