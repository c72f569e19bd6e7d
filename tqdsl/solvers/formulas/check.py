"""A formula against the numeric solver at random points, and the least sizes for which it holds."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from fractions import Fraction
from functools import cached_property
from itertools import product
from random import Random

from tqdsl.errors import Caveat, Concern, ConvergenceError, ModelError
from tqdsl.model.description import Model
from tqdsl.model.expressions.operators import Exact
from tqdsl.model.resolve import resolve
from tqdsl.solvers.formulas.numeric import numeric_value
from tqdsl.symbolic.algebra.sampling import nearby
from tqdsl.symbolic.parameters import rate_parameters
from tqdsl.symbolic.question import Question, question_with

Point = Mapping[str, Exact]
# The coefficient of each size in a sum, and the least value of that sum.
Bound = tuple[Mapping[str, int], int]

_POINTS, _DRAWS = 2, 200
# The numeric solver may refuse a point, as when a passage is asked of a model that is unstable.
_TRIES = 3
# The most seconds for a solve, and for all the solves that give no answer.
_SECONDS = 10.0
_TOLERANCE = 1e-6
# A quadrature gives the transform of a time that has no phases, and is less accurate.
_TOLERANCE_OF_TIMES = 1e-3
_ROUNDING = 1e-11
_LARGEST_SIZE = 200

UNCHECKED = Caveat(
    Concern.ACCURACY, "no exact numeric method gives this figure, so the formula was not checked."
)


@dataclass(frozen=True)
class Claim:
    """That the figure is `value` at each point that it `admits`, once `setting` is applied."""

    value: Callable[[Point], float | None]
    admits: Callable[[Point], bool] = lambda _: True
    setting: Callable[[Point], Point] = lambda _: {}


@dataclass(eq=False)
class Check:
    """`budget` is that of the derivation. No solve may take longer."""

    model: Model
    question: Question
    budget: float
    wasted: float = 0
    draws: Random = field(default_factory=lambda: Random(0))

    def points_agreeing(
        self, claims: Sequence[Claim], bounds: Sequence[Bound] = (), sizes: Sequence[str] = ()
    ) -> int:
        """The number of points compared. Raises ConvergenceError at one that differs."""
        compared = 0
        for claim in [claims[0]] * (_POINTS - 1) + list(claims):
            roomy = [(sum_, least + self.draws.randrange(3)) for sum_, least in bounds]
            own = {name: self.question.network.parameters[name] for name in sizes}
            outcome = self._compared(claim, _corner(roomy, sizes) or own if bounds else own)
            if isinstance(outcome, str):
                raise ConvergenceError(
                    f"the formula that was derived for {self.question.text} failed its check, and "
                    f"is not shown: {outcome}. 'tq solve' gives the number."
                )
            compared += outcome
        return compared

    def lowered(
        self, claim: Claim, bounds: Sequence[Bound], sizes: Sequence[str]
    ) -> tuple[list[Bound], list[Bound]]:
        """The bounds as low as the claim holds, and those of them that a valid model can miss."""
        bounds, stated = list(bounds), []
        for k, (sum_, least) in enumerate(bounds):
            while least > 0:
                trial = [*bounds[:k], (sum_, least - 1), *bounds[k + 1 :]]
                corner = _corner(trial, sizes)
                if corner is None or self._with(corner) is None:
                    break
                if self._compared(claim, corner) is not True:
                    stated.append(bounds[k])
                    break
                bounds[k] = sum_, (least := least - 1)
            else:
                if min(sum_.values()) < 0 and self._can_miss(bounds, k, sizes):
                    stated.append(bounds[k])
        return bounds, stated

    def _can_miss(self, bounds: Sequence[Bound], k: int, sizes: Sequence[str]) -> bool:
        roomy = [(sum_, -1 if j == k else least + 2) for j, (sum_, least) in enumerate(bounds)]
        corner = _corner(roomy, sizes)
        return corner is not None and self._with(corner) is not None

    def _compared(self, claim: Claim, sizes: Point) -> bool | str:
        """Whether a comparison was made, or what differed in it."""
        refusals = 0
        for model, values in self._points(claim, sizes):
            question = question_with(model, self.question.text, self.question.fixed, True)
            try:
                expected, found = self._numeric(question, values), claim.value(values)
            except ModelError:
                continue
            if expected is None:
                if (refusals := refusals + 1) == _TRIES:
                    break
                continue
            tolerance = _TOLERANCE_OF_TIMES if self._has_quadrature else _TOLERANCE
            if found is not None and math.isclose(
                found, expected, rel_tol=tolerance, abs_tol=_ROUNDING
            ):
                return True
            point = ", ".join(f"{name} = {values[name]}" for name in (*self._free, *sizes))
            return f"at {point} it gives {found}, and the numeric solver {float(expected)}"
        return False

    def _numeric(self, question: Question, values: Point) -> float | None:
        began, left = time.monotonic(), min(self.budget, _SECONDS) - self.wasted
        found = numeric_value(question, values, left) if left > 0 else None
        if found is None:
            self.wasted += time.monotonic() - began
        return found

    @cached_property
    def _has_quadrature(self) -> bool:
        stations = self.question.network.stations.values()
        return bool(self.question.derived) and any(
            t.law for s in stations for t in s.service.values()
        )

    @cached_property
    def _free(self) -> dict[str, Exact]:
        return rate_parameters(self.question.network) | self.question.parameters

    def _points(self, claim: Claim, sizes: Point) -> Iterator[tuple[Model, Point]]:
        moving, failures = self._free, 0
        for attempt in range(_DRAWS):
            drawn = {name: nearby(value, attempt, self.draws) for name, value in moving.items()}
            values = {**self.question.network.parameters, **self._free, **drawn, **sizes}
            set_ = claim.setting(values)
            if (model := self._with({**drawn, **sizes, **set_})) is None:
                # Probabilities that have to add up to 1 cannot move one by one.
                if (failures := failures + 1) == 3:
                    moving = {
                        n: v for n, v in moving.items() if self._with({n: v * Fraction(97, 100)})
                    }
            elif claim.admits(values := {**values, **resolve(model).parameters}):
                yield model, values

    def _with(self, values: Point) -> Model | None:
        declared = self.question.network.parameters
        try:
            model = self.model.with_parameters({n: v for n, v in values.items() if n in declared})
            resolve(model)
        except ModelError:
            return None
        return model


def _corner(bounds: Sequence[Bound], sizes: Sequence[str]) -> Point | None:
    """The sizes with the least sum that keep to the bounds."""
    for whole in range(_LARGEST_SIZE):
        for head in product(range(whole + 1), repeat=len(sizes) - 1):
            point = dict(zip(sizes, (*head, whole - sum(head)), strict=True))
            bounded = {name for sum_, _ in bounds for name in sum_}
            if all(value >= (name not in bounded) for name, value in point.items()) and all(
                sum(times * point[name] for name, times in sum_.items()) >= least
                for sum_, least in bounds
            ):
                return point
    return None
