"""Solving one point of a study after another, keeping the chain while only its rates change."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from tqdsl.compiler.statespace.build import explore_within
from tqdsl.compiler.statespace.chain import Chain
from tqdsl.compiler.statespace.sparsity_pattern import SparsityPattern
from tqdsl.errors import (
    Caveat,
    Concern,
    ConvergenceError,
    LimitError,
    ModelError,
    UnanswerableError,
)
from tqdsl.model.description import checked_model
from tqdsl.model.network import Network
from tqdsl.model.overrides import Value
from tqdsl.solvers import router
from tqdsl.solvers.ctmc import exact
from tqdsl.solvers.method import Method, Problem
from tqdsl.solvers.options import Options
from tqdsl.solvers.results.result import Result
from tqdsl.solvers.sojourn.figures import with_job_times
from tqdsl.studies.ranges import Point
from tqdsl.studies.warm_starts import WarmStarts

# The errors that concern one point alone, after which a study goes on.
POINT_ERRORS = (ModelError, UnanswerableError, MemoryError)

# Exploring this many states in all takes as long as loading the compiled explorer.
_MIN_BULK_STATES = 15_000


def check_call(model: object, method: str = "auto") -> None:
    """Raises UsageError unless these are a model and the name of a method."""
    checked_model(model)
    if method != "auto":
        router.method_named(method)


def error_text(error: BaseException) -> str:
    """One of POINT_ERRORS as one line of text."""
    if isinstance(error, ModelError):
        first = error.findings[0]
        text = f"{first.cause}{f' (line {first.place.line})' if first.place else ''}. {first.mend}"
    else:
        text = "the memory ran out." if isinstance(error, MemoryError) else str(error)
    return " ".join(text.split())


def caveats_of(result: Result) -> tuple[Caveat, ...]:
    """The warnings of `result`, except that it is approximate, which `exact` already says."""
    return tuple(text for text in result.warnings if text.kind is not Concern.APPROXIMATE)


def first_choice(problem: Problem, method: str) -> Method | None:
    """The method that a solve by `method` would try first, if there is one."""
    if method == "auto":
        return next(router.candidates(problem), None)
    named = router.method_named(method)
    return None if named.refusal(problem) else named


def study_problem(network: Network, options: Options, explorations: int) -> Problem:
    """The problem of `network`, in a study that is expected to explore that many such chains."""
    problem = Problem(network, options)
    states = problem.size.floor if problem.size.loose else problem.size.states
    return replace(problem, in_bulk=True) if explorations * states > _MIN_BULK_STATES else problem


def _flatten(value: Value) -> Iterator[float]:
    if isinstance(value, list):
        yield from (number for item in value for number in _flatten(item))
    else:
        yield float(value)


class PointSolver:
    """Remembers the last plain chain and its solutions, from which the next solve starts."""

    def __init__(self) -> None:
        self._pattern: SparsityPattern | None = None
        self._starts: WarmStarts | None = None
        self._fell_back = False

    def solve(self, problem: Problem, method: str, point: Point, rates_vary: bool) -> Result:
        """What the router gives at `point`. With `rates_vary`, a plain chain is kept."""
        if rates_vary and not self._fell_back and first_choice(problem, method) is exact.METHOD:
            try:
                warm = partial(self._solve_warm, method=method, point=point)
                return with_job_times(problem, warm, strict=method == "auto")
            except (LimitError, ConvergenceError):
                # The router knows what to try next, and what to say if nothing works.
                self._pattern = None
        result = router.solve(problem, method)
        self._fell_back = result.method != exact.METHOD.name
        return result

    def _solve_warm(self, problem: Problem, method: str, point: Point) -> Result:
        chain = self._pattern.chain(problem.rules) if self._pattern else None
        if chain is None:
            chain = self._explore(router.within_budget(problem) if method == "auto" else problem)
        # New routing probabilities need a new exploration, but leave the states as they were.
        parameters = np.fromiter(_flatten(list(point.values())), float)
        if self._starts is None or not self._starts.matches(chain.coordinates, parameters):
            self._starts = WarmStarts(chain.coordinates, len(parameters))
        result = exact.solve_chain(problem, chain, self._starts.at(parameters) or None)
        if result.distribution is not None and result.details["iterations"]:
            self._starts.add(parameters, result.distribution.probabilities)
        return result

    def _explore(self, problem: Problem) -> Chain:
        self._pattern = None
        explored = explore_within(
            problem.network, problem.rules, problem.size, problem.options.max_states,
            labelled=True, in_bulk=problem.in_bulk,
        )  # fmt: skip
        self._pattern = SparsityPattern(problem.rules, explored)
        chain = self._pattern.chain(problem.rules)
        assert chain is not None
        return chain
