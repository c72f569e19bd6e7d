"""Differences in a simulated figure, from pairs of runs with common random numbers.

The two runs of a pair have the same seed, so much of their noise cancels in their difference.
Replications are independent of each other, and give Student's interval.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np

from tqdsl import _progress
from tqdsl._records import record
from tqdsl.compiler.arrays import Floats
from tqdsl.errors import Caveat, Concern, LimitError, ModelError, UnstableError
from tqdsl.model.expressions.rounding import estimate
from tqdsl.solvers.options import Options
from tqdsl.solvers.simulation.statistics import half_width
from tqdsl.studies import common_numbers
from tqdsl.studies.sensitivity.figure_solves import FigureProblem, solved
from tqdsl.symbolic.question import Question

# The differences are sought to this multiple of the precision, relative to the largest.
_LOOSER = 15
# So that small ones can be ranked too, each is sought to this share of itself, within reason.
_OF_ITSELF, _MOST_FINER = 0.08, 3
# The share of the budget for the run that gives the figure itself.
_FOR_VALUE = 0.2
# A round is this many times as long as the last, as far as the precision asks.
_LEAST_GROWTH, _MOST_GROWTH = 2, 16
# Runs of constant times that differ by less than this share of the figure differ only by rounding.
_ROUNDING = 1e-10
# A central difference is off by about the square of its bend, which is the second difference over
# the first. A step that bends too much is narrowed to this bend, but not below that share.
_WANTED_BEND, _NARROWEST = 0.06, 0.05

# The question before and after a change; None if the model is invalid there.
Pair = tuple[Question, Question] | None


@record
class Differences:
    """A figure's `value`, and by how much each change moves it, with a 95% half-width as error."""

    value: float
    by_change: Mapping[str, float | None]
    warnings: tuple[Caveat, ...]


class _LineRuns:
    """The replications of the line simulator."""

    def __init__(self, question: Question, options: Options, seconds: float) -> None:
        self._options, problem = options, FigureProblem.of(question, options).problem
        self._jobs, self.warnings = common_numbers.settling(problem, seconds)
        self.least_seconds = common_numbers.seconds_for(problem, self._jobs)

    def samples(self, question: Question, length: float) -> tuple[Floats, float]:
        """The figure in each replication of `length` times the least, and the estimated seconds."""
        asked, jobs = FigureProblem.of(question, self._options), int(length * self._jobs)
        samples = common_numbers.Replications.of(asked.problem, jobs).samples(asked.value)
        return samples, common_numbers.seconds_for(asked.problem, jobs)


class _SeededRuns:
    """Solves by the general simulator, each with a seed of its own and within its `seconds`."""

    # The fewer seeds are for a budget of which the usual ones would spend over half on setting up.
    _SEEDS, _FEWER_SEEDS = 8, 4
    _FIRST_PRECISION = 0.02
    # The budget counts runs and events, so that every machine gives the same answer.
    _EVENTS_A_SECOND, _SECONDS_A_RUN, _SECONDS_A_STATION = 5e6, 0.04, 0.015
    _LEAST_EVENTS, _MOST_EVENTS = 50_000, 10**12
    warnings: tuple[Caveat, ...] = ()

    def __init__(self, question: Question, options: Options, seconds: float) -> None:
        stations = len(question.network.stations)
        self._setting_up = self._SECONDS_A_RUN + self._SECONDS_A_STATION * stations
        shortest = self._setting_up + self._LEAST_EVENTS / self._EVENTS_A_SECOND
        self._seeds = self._SEEDS if self._SEEDS * shortest <= seconds / 2 else self._FEWER_SEEDS
        self.least_seconds = self._seeds * shortest
        each = seconds / self._seeds
        most = int(min((each - self._setting_up) * self._EVENTS_A_SECOND, self._MOST_EVENTS))
        most = min(max(most, self._LEAST_EVENTS), options.max_events or self._MOST_EVENTS)
        self._options = replace(options, budget=each, max_events=most)

    def samples(self, question: Question, length: float) -> tuple[Floats, float]:
        options = replace(self._options, precision=self._FIRST_PRECISION / math.sqrt(length))
        seeds = ((options.seed + 1) * self._SEEDS + n for n in range(self._seeds))
        runs = [solved(question, replace(options, seed=seed), "simulation") for seed in seeds]
        events = sum(result.details["events"] for _, result in runs)
        seconds = self._seeds * self._setting_up + events / self._EVENTS_A_SECOND
        return np.array([value for value, _ in runs]), seconds


def paired_differences(
    question: Question,
    pairs: Mapping[str, Pair],
    options: Options,
    simulator: str,
    narrowed: Callable[[str, float], Pair] | None = None,
) -> Differences:
    """The runs grow until the differences are precise, or the next round would pass the budget.

    `narrowed` gives a pair about `question` with a share of its step, for a figure that bends.
    Raises LimitError if the budget does not allow even the shortest runs.
    """
    pairs, sides = dict(pairs), _sides(question, pairs)
    wide = set(pairs if narrowed else ())
    left, count = (1 - _FOR_VALUE) * options.budget, max(len(sides), 1)
    kind = _LineRuns if simulator == common_numbers.METHOD.name else _SeededRuns
    runs = kind(question, options, left / count)
    if (least := count * runs.least_seconds) > left:
        raise LimitError(
            f"simulating the effects of {len(pairs):,} parameters would take about "
            f"{math.ceil(least / (1 - _FOR_VALUE)):,} s, past the {options.budget:g} s that "
            "--budget allows. Raise --budget."
        )
    for_value = replace(options, budget=_FOR_VALUE * options.budget)
    value, result = solved(question, for_value, simulator)
    length, warnings = 1.0, (*result.warnings, *runs.warnings)
    gaps: dict[str, Floats | None] = {}
    while True:
        samples, seconds = _round(runs, sides := _sides(question, pairs), length)
        gaps |= {name: pair and _gaps(samples, pair) for name, pair in pairs.items()}
        allowed, left = _allowed_error(gaps, value, options.precision), left - seconds
        bends = {n: _bend(samples, question, pairs[n], allowed) for n in wide & pairs.keys()}
        if narrowed and left > seconds and (bent := {n: b for n, b in bends.items() if b}):
            pairs |= {n: narrowed(n, max(_WANTED_BEND / b, _NARROWEST)) for n, b in bent.items()}
            wide -= bent.keys()
            continue
        if not (needed := _needed_growth({name: gaps[name] for name in pairs}, allowed)):
            break
        # One noisy difference should not make all the others run longer.
        pairs = {name: pairs[name] for name in needed}
        affordable = left / seconds * len(sides) / len(_sides(question, pairs))
        typical = float(np.median(list(needed.values())))
        growth = min(max(1.3 * typical, _LEAST_GROWTH), _MOST_GROWTH, affordable)
        if growth < _LEAST_GROWTH:
            text = "--budget ended the runs before the effects were as precise as asked."
            warnings += (Caveat(Concern.ACCURACY, text),)
            break
        length *= growth
    found = {name: None if one is None else _estimate(one, value) for name, one in gaps.items()}
    return Differences(value, found, warnings)


def _sides(question: Question, pairs: Mapping[str, Pair]) -> dict[int, Question]:
    """The questions to run, each once, by their identity."""
    return {id(side): side for pair in pairs.values() for side in (question, *(pair or ()))}


def _bend(samples: Mapping[int, Floats], middle: Question, pair: Pair, allowed: float) -> float:
    """The bend of a pair about `middle`; 0 if its bias may be under half of the `allowed` error."""
    if pair is None:
        return 0.0
    lower, upper = _gaps(samples, (pair[0], middle)), _gaps(samples, (middle, pair[1]))
    if lower is None or upper is None or not (gap := abs(float((upper + lower).mean()))):
        return 0.0
    bend = abs(float((upper - lower).mean())) / gap
    least = min(bend - float(half_width(upper - lower)) / gap, 1.0)
    return bend if least > _WANTED_BEND and least**2 * gap > allowed / 2 else 0.0


def _round(
    runs: _LineRuns | _SeededRuns, sides: Mapping[int, Question], length: float
) -> tuple[dict[int, Floats], float]:
    """The samples of each side that is valid and stable, and the estimated seconds of all."""
    samples, spent = {}, runs.least_seconds
    for done, (key, side) in enumerate(sides.items()):
        _progress.advance("paired runs", done, len(sides))
        try:
            with _progress.watched_by(None):
                samples[key], seconds = runs.samples(side, length)
        except (ModelError, UnstableError):
            continue
        spent += seconds
    return samples, spent


def _gaps(samples: Mapping[int, Floats], pair: tuple[Question, Question]) -> Floats | None:
    before, after = (samples.get(id(side)) for side in pair)
    if before is None or after is None or not np.isfinite(after - before).all():
        return None
    return after - before


def _needed_growth(gaps: Mapping[str, Floats | None], allowed: float) -> dict[str, float]:
    """How many times as long the runs should be, for each difference that is not yet precise."""
    needed = {}
    for name, one in gaps.items():
        if one is not None and allowed:
            own = float(np.clip(_OF_ITSELF * abs(one.mean()), allowed / _MOST_FINER, allowed))
            needed[name] = (float(half_width(one)) / own) ** 2
    return {name: growth for name, growth in needed.items() if growth > 1}


def _allowed_error(gaps: Mapping[str, Floats | None], value: float, precision: float) -> float:
    """Effects far below the precision do not count."""
    largest = max((abs(float(one.mean())) for one in gaps.values() if one is not None), default=0.0)
    return precision * max(_LOOSER * largest, abs(value) / 100)


def _estimate(gaps: Floats, value: float) -> float:
    if abs(gaps).max() <= _ROUNDING * abs(value):
        return estimate(0.0, 0.0)
    gap, width = float(gaps.mean()), float(half_width(gaps))
    # A difference within its error becomes 0, and the interval about 0 has to reach as far.
    return estimate(gap, width if abs(gap) > width else width + abs(gap))
