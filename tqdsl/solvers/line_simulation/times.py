"""A time of the model in floats, apart from its scale, so that times of one shape share a table."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import field

from tqdsl._records import record
from tqdsl.model.distributions import Law, Triangular, Uniform
from tqdsl.model.expressions.tree import Expr, constant
from tqdsl.model.network import Phases

# For each phase: the chance to begin there, its mean as a multiple of the first's, and the chance
# to go on.
PhaseNumbers = tuple[tuple[float, float, float], ...]


@record
class Time:
    """It lasts `scale` times a draw from `shape`. `scale` is infinite if a rate is 0."""

    shape: Law | PhaseNumbers
    scale: float
    mean: float = field(compare=False)
    variance: float = field(compare=False)

    @staticmethod
    def of(time: Phases) -> Time:
        rates = _floats(time.rates)
        if not all(rates):
            return Time((), math.inf, math.inf, math.inf)
        shape: Law | PhaseNumbers
        if time.law:
            shape, scale = time.law, float(1 / constant(time.speed))
        else:
            lengths, scale = [rates[0] / rate for rate in rates], 1 / rates[0]
            shape = tuple(zip(_floats(time.initial), lengths, _floats(time.proceed), strict=True))
        mean, second = moments(shape)
        return Time(shape, scale, scale * mean, scale * scale * max(second - mean * mean, 0.0))

    @property
    def is_positive(self) -> bool:
        """Whether its rate is."""
        return self.scale < math.inf

    @property
    def is_exponential(self) -> bool:
        return isinstance(self.shape, tuple) and len(self.shape) == 1

    @property
    def atoms(self) -> tuple[float, ...]:
        """The equally likely values of its shape, or none if that has a density."""
        return self.shape.atoms if isinstance(self.shape, Law) else ()

    @property
    def is_bounded(self) -> bool:
        return bool(self.atoms) or isinstance(self.shape, Uniform | Triangular)

    @property
    def is_constant(self) -> bool:
        return bool(self.atoms) and self.atoms[0] == self.atoms[-1]


def moments(shape: Law | PhaseNumbers) -> tuple[float, float]:
    """The mean, and the mean of the square."""
    if isinstance(shape, Law):
        return shape.moments[1:3]
    mean = second = reached = spent = 0.0
    for initial, length, proceed in shape:
        reached += initial
        spent += reached * length
        mean, second = mean + reached * length, second + 2 * spent * length
        reached, spent = reached * proceed, spent * proceed
    return mean, second


def _floats(expressions: Sequence[Expr]) -> list[float]:
    """The many phases of one time mostly share one expression, which is worked out once."""
    distinct = {id(expression): expression for expression in expressions}
    values = {key: float(constant(expression)) for key, expression in distinct.items()}
    return [values[id(expression)] for expression in expressions]
