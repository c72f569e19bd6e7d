"""The language's distributions, each fitted by maximum likelihood to grouped times.

The times are counted between edges that lie halfway between neighbouring values. That likelihood
stays finite for zeros, ties and a range's ends, and its cost does not grow with the sample. Times
are scaled to a mean of 1. A fit keeps that mean where its family has it as a parameter, since a
queue is more sensitive to the mean than to anything else.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize, minimize_scalar
from scipy.special import expit, polygamma, softmax

from tqdsl.compiler.arrays import Floats
from tqdsl.errors import ModelError
from tqdsl.language.reader import parse
from tqdsl.model.distributions import Gamma, Law, Lognormal, Normal, Triangular, Uniform, Weibull
from tqdsl.model.expressions.operators import exact
from tqdsl.model.expressions.tree import Number, constant
from tqdsl.model.limits import MAX_PHASES
from tqdsl.model.resolve import resolve
from tqdsl.solvers.mg1.mixture import Mixture, NoMixtureError

Survival = Callable[[Floats], Floats]

_MOST_GROUPS, _OWN_GROUPS = 300, 20
_LEAST_CHANCE = 1e-30
# The range of the cv that the language takes.
_LEAST_CV, _MOST_CV = 1.1e-5, 900.0


class Shape(NamedTuple):
    """A fitted family. `arguments` are in the language's order; `freedom` counts free ones."""

    family: str
    arguments: dict[str, float | list[float]]
    survival: Survival
    freedom: float
    mean: float
    cv: float


class Groups:
    """Times of mean 1, as counts between edges."""

    def __init__(self, times: Floats) -> None:
        values, counts = np.unique(times, return_counts=True)
        self.size, self.cv = len(times), float(times.std(ddof=1))
        self.least, self.most, self.distinct = float(values[0]), float(values[-1]), len(values)
        below = np.cumsum(counts)[:-1]
        kept = np.arange(len(below))
        if len(below) > _MOST_GROUPS:
            # The values at both ends keep groups of their own, since the tails tell most.
            even = np.searchsorted(below, np.linspace(1, below[-1], _MOST_GROUPS))
            kept = np.unique([*kept[:_OWN_GROUPS], *even, *kept[-_OWN_GROUPS:]])
        self.edges: Floats = (values[kept] + values[kept + 1]) / 2
        self._below = below[kept]
        self._counts = np.diff(self._below, prepend=0, append=self.size)

    def misfit(self, survival: Survival) -> float:
        """The negative logarithm of the likelihood."""
        chances = -np.diff(survival(self.edges), prepend=1, append=0)
        return float(-self._counts @ np.log(np.fmax(chances, _LEAST_CHANCE)))

    def distance(self, survival: Survival) -> float:
        """The Kolmogorov-Smirnov distance, at the edges."""
        return float(abs(1 - survival(self.edges) - self._below / self.size).max())

    def best(self, shape: Callable[[Floats], Shape], starts: Sequence[Sequence[float]]) -> Shape:
        """The likeliest shape that Nelder and Mead's search finds from these points."""

        def misfit(point: Floats) -> float:
            return self.misfit(shape(point.clip(-12, 12)).survival)

        ends = []
        for start in np.array(starts, float):
            simplex = np.vstack([start, start + 0.4 * np.eye(len(start))])
            options = {"initial_simplex": simplex, "xatol": 1e-3, "fatol": 1e-2}
            ends.append(minimize(misfit, start, method="Nelder-Mead", options=options))
        return shape(min(ends, key=lambda end: end.fun).x.clip(-12, 12))


def shapes(groups: Groups) -> Iterator[Shape]:
    """A fit of each family that can have one. Of two that are alike, the plainer comes first."""
    gamma = _by_spread(groups, Gamma)
    yield Shape("exponential", {"mean": 1.0}, lambda times: np.exp(-times), 1, 1, 1)
    yield from (gamma, _by_spread(groups, Lognormal), _by_spread(groups, Weibull))
    yield from (_normal(groups), _uniform(groups), _triangular(groups))
    yield from _erlang(groups, gamma.cv**-2)
    yield from _two_moments(groups)
    mixtures = list(_hyperexponentials(groups))
    yield from mixtures
    # Any hyperexponential is a Coxian too, so only a Coxian that does better is of interest.
    to_beat = min((groups.misfit(shape.survival) for shape in mixtures), default=math.inf) - 1
    yield from (shape for shape in _coxians(groups) if groups.misfit(shape.survival) < to_beat)


def _law(family: Callable[..., Law], *values: float) -> Law:
    return family(*(Number(exact(float(value))) for value in values))


def _of_law(law: Law, count: int, **arguments: float) -> Shape:
    mean = float(constant(law.mean))
    cv = math.sqrt(max(0, constant(law.second_moment / (law.mean * law.mean)) - 1))
    return Shape(law.name, dict(arguments), law.survival, count, mean, cv)


def _by_spread(groups: Groups, family: Callable[..., Law]) -> Shape:
    def misfit(log_cv: float) -> float:
        return groups.misfit(_law(family, 1, math.exp(log_cv)).survival)

    bounds = np.log(np.clip((groups.cv / 4, groups.cv * 8), _LEAST_CV, _MOST_CV))
    cv = math.exp(minimize_scalar(misfit, bounds=bounds, method="bounded").x)
    return _of_law(_law(family, 1, cv), 2, mean=1, sd=cv)


def _normal(groups: Groups) -> Shape:
    """Where the cut at 0 matters, the arguments are not the moments, and are searched for."""

    def shape(point: Floats) -> Shape:
        mean, sd = np.exp(point.clip(-3, 3)) * (1, max(groups.cv, _LEAST_CV))
        return _of_law(_law(Normal, mean, sd), 2, mean=mean, sd=sd)

    return shape(np.zeros(2)) if groups.cv < 0.25 else groups.best(shape, [[0, 0]])


def _uniform(groups: Groups) -> Shape:
    margin = (groups.most - groups.least) / (groups.size - 1)
    low, high = max(0, groups.least - margin), groups.most + margin
    return _of_law(_law(Uniform, low, high), 2, low=low, high=high)


def _triangular(groups: Groups) -> Shape:
    width = groups.most - groups.least

    def shape(point: Floats) -> Shape:
        low = max(0, groups.least - width * math.exp(point[0]))
        high = groups.most + width * math.exp(point[2])
        mode = low + (high - low) * float(expit(point[1]))
        return _of_law(_law(Triangular, low, mode, high), 3, low=low, mode=mode, high=high)

    share = np.clip((3 - 2 * groups.least - groups.most) / width, 0.05, 0.95)
    return groups.best(shape, [[-4, math.log(share / (1 - share)), -4]])


def _erlang(groups: Groups, gamma_shape: float) -> Iterator[Shape]:
    phases = max(2, round(gamma_shape))
    if phases > MAX_PHASES:
        return
    # A whole shape saves part of a parameter, and more the better the sample tells it from the
    # next. This is Laplace's approximation, with the standard error of a gamma's shape.
    error = (groups.size * (polygamma(1, phases) - 1 / phases)) ** -0.5
    count = 2 + min(0, 2 * math.log(1.5 * error) / math.log(groups.size))
    survival = _law(Gamma, 1, phases**-0.5).survival
    yield Shape("erlang", {"phases": phases, "mean": 1.0}, survival, count, 1, phases**-0.5)


def _two_moments(groups: Groups) -> Iterator[Shape]:
    """`fit(mean, cv)`, which chooses its number of phases as well."""
    text = f"source S {{ rate 1 }}; station A {{ service fit(1, {groups.cv!r}) }}"
    with suppress(ModelError, NoMixtureError):
        (time,) = resolve(parse(f"{text}; route S -> A -> exit")).stations["A"].service.values()
        survival = Mixture.of([(1, time)]).survival
        yield Shape("fit", {"mean": 1.0, "cv": groups.cv}, survival, 3, 1, groups.cv)


def _of_exponentials(
    family: str, arguments: dict[str, float | list[float]], weights: Floats, means: Floats
) -> Shape:
    """A time of mean 1 whose survival is a weighted sum of exponentials."""
    cv = math.sqrt(max(0, 2 * float(weights @ means**2) - 1))
    count = 2 * len(means) - 1
    return Shape(family, arguments, lambda t: np.exp(-t[:, None] / means) @ weights, count, 1, cv)


def _hyperexponentials(groups: Groups) -> Iterator[Shape]:
    def shape(point: Floats) -> Shape:
        odds, steps = np.split(point, 2)
        weights, means = softmax([0, *odds]), np.cumprod([1, *(1 + np.exp(steps))])
        means = means / (weights @ means)
        arguments = {"probabilities": weights.tolist(), "means": means.tolist()}
        return _of_exponentials("hyperexponential", arguments, weights, means)

    if groups.cv > 1:
        yield groups.best(shape, [[-2, 2], [1, 2]])
        yield groups.best(shape, [[-1, -3, 1.5, 1.5], [1, 0, 2, 1]])


def _coxians(groups: Groups) -> Iterator[Shape]:
    def shape(point: Floats) -> Shape:
        odds, steps = np.split(point, 2)
        # Any Coxian has a form whose means rise. They are kept apart for the partial fractions.
        onward, means = expit(odds), np.cumprod([1, *(1.01 + np.exp(steps))])
        reached = np.cumprod([1, *onward])
        means = means / (reached @ means)
        weights = np.zeros(len(means))
        for last, share in enumerate(-np.diff(reached, append=0), 1):
            own = means[:last]
            weights[:last] += share * (
                own ** (last - 1) / (own[:, None] - own + np.eye(last)).prod(1)
            )
        arguments = {"means": means.tolist(), "probabilities": onward.tolist()}
        return _of_exponentials("coxian", arguments, weights, means)

    # Three phases cannot have a cv below 0.58.
    if groups.cv > 0.55:
        yield groups.best(shape, [[2, 0], [-1, 1.5]])
        yield groups.best(shape, [[3, 2, 0, 0], [3, -2, 0, 2]])
