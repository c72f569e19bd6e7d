"""What a caller can ask of a solve."""

from __future__ import annotations

import inspect
import math
import numbers
from collections.abc import Callable, Mapping
from dataclasses import fields
from typing import TYPE_CHECKING, Any, TypedDict, TypeVar

from tqdsl._records import record
from tqdsl.errors import UsageError, did_you_mean

if TYPE_CHECKING:
    from concurrent.futures import Executor


SWEEPS = ("back-and-forth", "forward")
CELL_SOLVERS = ("auto", "direct", "method-1", "method-2")

_FINEST_TOLERANCE = 1e-14

Function = TypeVar("Function", bound=Callable[..., Any])


class SolveOptions(TypedDict, total=False):
    """The keywords that a function hands on to each of its solves. `tqdsl.solve` explains them."""

    max_states: int | None
    tolerance: float
    budget: float
    max_iterations: int | None
    solver: str
    states: bool
    sweep: str
    cell_solver: str
    cell_size: int | None
    accelerate: bool
    warm_start: bool
    seed: int
    precision: float
    max_events: int | None
    executor: Executor | None


@record
class Options:
    """Each method reads the options that concern it. `tqdsl.solve` explains them.

    Raises UsageError for a value that an option cannot take.
    """

    max_states: int | None = None
    tolerance: float = 1e-9
    budget: float = 60.0
    max_iterations: int | None = None
    solver: str = "auto"
    states: bool = False
    sweep: str = "back-and-forth"
    cell_solver: str = "auto"
    cell_size: int | None = None
    accelerate: bool = True
    warm_start: bool = True
    seed: int = 0
    precision: float = 0.002
    max_events: int | None = None
    executor: Executor | None = None

    def __post_init__(self) -> None:
        for name in ("max_states", "max_iterations", "max_events"):
            value = getattr(self, name)
            if isinstance(value, float) and value.is_integer():
                object.__setattr__(self, name, value := int(value))
            self._need(name, value is None or _is_whole(value, 1), "a whole number from 1 up")
        self._need("seed", _is_whole(self.seed, 0), "a whole number from 0 up")
        self._need("budget", _is_within(self.budget, 0, math.inf), "a positive number of seconds")
        self._need("precision", _is_within(self.precision, 0, 1), "a share between 0 and 1")
        self._need(
            "tolerance",
            _is_within(self.tolerance, 0, 1) and self.tolerance >= _FINEST_TOLERANCE,
            f"between {_FINEST_TOLERANCE:g}, as near as machine precision allows, and 1",
        )
        self._need("sweep", self.sweep in SWEEPS, " or ".join(SWEEPS))
        self._need("cell_solver", self.cell_solver in CELL_SOLVERS, " or ".join(CELL_SOLVERS))
        self._need("cell_size", self.cell_size in (None, 2, 3), "2 or 3")

    @staticmethod
    def of(given: Mapping[str, Any]) -> Options:
        """Options from a caller's keywords."""
        known = [option.name for option in fields(Options)]
        for name in given:
            if name not in known:
                advice = did_you_mean(name, known) or "Parameters go to load() or parse()."
                raise UsageError(f"there is no option '{name}'. {advice}")
        return Options(**given)

    def _need(self, name: str, holds: bool, what: str) -> None:
        if not holds:
            flag = name.replace("_", "-")
            raise UsageError(f"--{flag} must be {what}, not {getattr(self, name)!r}.")


def shows_options(function: Function) -> Function:
    """Spell out a function's `**options` in its signature, which `help` and notebooks read."""
    signature = inspect.signature(function)
    *own, _ = signature.parameters.values()
    keyword = inspect.Parameter.KEYWORD_ONLY
    options = (
        inspect.Parameter(option.name, keyword, default=option.default, annotation=option.type)
        for option in fields(Options)
    )
    function.__signature__ = signature.replace(parameters=[*own, *options])  # type: ignore[attr-defined]
    return function


def _is_whole(value: object, least: int) -> bool:
    return isinstance(value, numbers.Integral) and int(value) >= least


def _is_within(value: object, low: float, high: float) -> bool:
    return isinstance(value, numbers.Real) and low < float(value) <= high
