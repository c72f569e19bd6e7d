"""Random numbers, and a draw from each kind of time. Every method is exact, tails included."""

from __future__ import annotations

import math
from collections.abc import Iterable
from fractions import Fraction

import numpy as np
from numpy.typing import NDArray

from tqdsl.compiler.arrays import Floats
from tqdsl.model import distributions as laws
from tqdsl.model.expressions.tree import Expr, constant
from tqdsl.model.network import Phases
from tqdsl.numerics.runtime.jit import force_inlined, kernel

Random = NDArray[np.uint64]

LOGNORMAL, ATOMS, UNIFORM, TRIANGULAR, GAMMA, WEIBULL, NORMAL, PHASES = range(8)
STRIDE = 0x9E3779B97F4A7C15

# The shortest time has at most so many ticks, so that whole numbers of ticks stay exact.
_MOST_TICKS = 2**30

# The ziggurat of Marsaglia and Tsang (2000) has 256 layers of equal area, and its tail begins here.
_LAYERS, _TAIL = 256, 3.6541528853610088


def _ziggurat() -> Floats:
    """The width of each layer under exp(-x²/2), from the base, which includes the tail, up to 0."""
    height = math.exp(-(_TAIL**2) / 2)
    area = _TAIL * height + math.sqrt(math.pi / 2) * math.erfc(_TAIL / math.sqrt(2))
    widths = [area / height, _TAIL]
    while len(widths) < _LAYERS:
        height += area / widths[-1]
        widths.append(math.sqrt(-2 * math.log(height)))
    return np.array([*widths, 0.0])


_WIDTHS = _ziggurat()
_HEIGHTS = np.exp(-(_WIDTHS**2) / 2)


def atoms_of(time: laws.Law | Phases) -> tuple[Expr, ...]:
    """The values of a constant or empirical time, exactly; none for any other."""
    if isinstance(time, laws.Empirical):
        return time.values
    return (time.value,) if isinstance(time, laws.Deterministic) else ()


def whole_ticks(times: Iterable[Expr], shortest: float) -> int:
    """The ticks to a unit that make `times` whole, and the `shortest` mean one tick or more."""
    ticks = 1
    for time in times:
        finer = math.lcm(ticks, Fraction(constant(time)).denominator)
        ticks = finer if finer <= _MOST_TICKS / shortest else ticks
    return ticks << max(0, math.ceil(-math.log2(ticks * shortest)))


def in_ticks(time: Expr, ticks: int) -> float:
    return float(Fraction(constant(time)) * ticks)


def sampler(time: laws.Law | Phases, ticks: int) -> tuple[int, list[float]]:
    """The kind and the numbers from which `draw_many` makes this time, in `ticks` to the unit."""
    if isinstance(time, Phases):
        phases = zip(time.initial, time.rates, time.proceed, strict=True)
        return PHASES, [float(constant(n)) for a, r, p in phases for n in (a, r / ticks, p)]
    if atoms := atoms_of(time):
        return ATOMS, [in_ticks(atom, ticks) for atom in atoms]
    if isinstance(time, laws.Sample):
        return ATOMS, [value * ticks for value in time.parameters]
    first, *rest = time.parameters
    if isinstance(time, laws.Lognormal):
        return LOGNORMAL, [first + math.log(ticks), *rest]
    if isinstance(time, laws.Gamma | laws.Weibull):
        return GAMMA if isinstance(time, laws.Gamma) else WEIBULL, [first, rest[0] * ticks]
    kinds = {laws.Uniform: UNIFORM, laws.Triangular: TRIANGULAR, laws.Normal: NORMAL}
    return kinds[type(time)], [value * ticks for value in time.parameters]


@force_inlined
def mixed(state: np.uint64) -> np.uint64:
    """The output of the SplitMix64 generator, whose state goes up by STRIDE."""
    state = (state ^ (state >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    state = (state ^ (state >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return np.uint64(state ^ (state >> np.uint64(31)))


@force_inlined
def _bits(random: Random) -> np.uint64:
    random[0] += np.uint64(STRIDE)
    return mixed(random[0])


@force_inlined
def uniform(random: Random) -> float:
    """A number in [0, 1)."""
    return float(np.int64(_bits(random) >> np.uint64(11))) * 2.0**-53


@force_inlined
def exponential(random: Random) -> float:
    return -math.log(1 - uniform(random))


@force_inlined
def _normal(random: Random) -> float:
    while True:
        bits = _bits(random)
        layer = np.int64(bits & np.uint64(_LAYERS - 1))
        x: float = (np.int64(bits) >> 11) * 2.0**-52 * _WIDTHS[layer]
        if abs(x) < _WIDTHS[layer + 1]:
            return x
        if layer == 0:
            while True:
                beyond = exponential(random) / _TAIL
                if 2 * exponential(random) > beyond * beyond:
                    return math.copysign(_TAIL + beyond, x)
        rise = uniform(random) * (_HEIGHTS[layer + 1] - _HEIGHTS[layer])
        if _HEIGHTS[layer] + rise < math.exp(-x * x / 2):
            return x


@force_inlined
def _gamma(random: Random, shape: float) -> float:
    """Marsaglia and Tsang's method. A shape below 1 is raised by 1, and the draw scaled back."""
    factor = math.exp(-exponential(random) / shape) if shape < 1 else 1.0
    d = shape - 1 / 3 if shape >= 1 else shape + 2 / 3
    while True:
        x = _normal(random)
        cube = (1 + x / math.sqrt(9 * d)) ** 3
        if cube > 0 and -exponential(random) < x * x / 2 + d * (1 - cube + math.log(cube)):
            return factor * d * cube


@force_inlined
def _phases(random: Random, numbers: Floats) -> float:
    """Each phase has three numbers: the chance to begin there, its rate, the chance to go on."""
    mark, at, end = uniform(random), 0, len(numbers)
    while at + 3 < end and mark >= numbers[at]:
        mark -= numbers[at]
        at += 3
    time: float = exponential(random) / numbers[at + 1]
    while at + 3 < end and uniform(random) < numbers[at + 2]:
        at += 3
        time += exponential(random) / numbers[at + 1]
    return time


@force_inlined
def _draw(random: Random, kind: int, numbers: Floats) -> float:
    first: float = numbers[0]
    if kind == ATOMS:
        return first if len(numbers) == 1 else float(numbers[int(uniform(random) * len(numbers))])
    second: float = numbers[1]
    if kind == LOGNORMAL:
        return math.exp(first + second * _normal(random))
    if kind == UNIFORM:
        return first + uniform(random) * (second - first)
    if kind == GAMMA:
        return second * _gamma(random, first)
    if kind == WEIBULL:
        return second * math.pow(exponential(random), 1 / first)
    if kind == TRIANGULAR:
        high: float = numbers[2]
        mark = uniform(random) * (high - first)
        if mark < second - first:
            return first + math.sqrt(mark * (second - first))
        return high - math.sqrt((high - first - mark) * (high - second))
    if kind == PHASES:
        return _phases(random, numbers)
    while True:
        time = first + second * _normal(random)
        if time >= 0:
            return time


@kernel
def draw_many(random: Random, kind: int, numbers: Floats, times: Floats) -> None:
    """Fill `times` with times of this `kind`, from the `numbers` that `sampler` gave."""
    for index in range(len(times)):
        times[index] = _draw(random, kind, numbers)
