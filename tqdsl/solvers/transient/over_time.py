"""Transient analysis by uniformisation: figures over time, from the start state."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from tqdsl.compiler.arrays import UndefinedError
from tqdsl.compiler.statespace.chain import Chain
from tqdsl.compiler.statespace.distribution import Distribution
from tqdsl.errors import (
    Caveat,
    Finding,
    ModelError,
    NotApplicableError,
    UnanswerableError,
    UsageError,
)
from tqdsl.language.figures import resolve_figure
from tqdsl.model.description import Model
from tqdsl.model.expressions.rounding import as_float
from tqdsl.model.expressions.tree import (
    CHECKED_AGGREGATES,
    Aggregate,
    Expr,
    MeasureRef,
    Var,
    leaves,
    substitute,
)
from tqdsl.model.figures import Figure, definition
from tqdsl.model.job_times import TimeStatistic
from tqdsl.model.network import Network
from tqdsl.model.resolve import resolve
from tqdsl.solvers.bare_chain import model_over
from tqdsl.solvers.options import Options
from tqdsl.solvers.results.measures import calculate
from tqdsl.solvers.results.result import Printable, json_document, pandas
from tqdsl.solvers.transient.arguments import checked_numbers, checked_tolerance, time_grid
from tqdsl.solvers.transient.exact import uniformised

_NO_BUDGET = 1e9


@dataclass(frozen=True)
class Transient(Printable):
    """Figures over time, as `transient` returns them.

    Attributes
    ----------
    times : tuple of float
        The times, in rising order.
    figures : mapping of str to tuple
        ``figures[name][k]`` is a figure at ``times[k]``, or None if it has no value then.
    total : bool
        Whether the means are integrated up to each time.
    states : int
        The number of states of the chain.
    error : float
        A bound on the relative error of each mean and probability.
    truncation_error : float
        The probability of reaching the capacity at which an unlimited buffer was truncated.
    warnings : tuple of Caveat
        What to know before relying on the figures.
    distributions : tuple of Distribution
        The distribution of the state at each time, if `states` asked for it.
    cut : str or None
        Where the unlimited buffers were cut, in words.
    """

    _FORMATTERS = ("text.over_time", "transient_text"), ("text.over_time", "transient_html")

    times: tuple[float, ...]
    figures: Mapping[str, tuple[float | None, ...]]
    total: bool
    states: int
    error: float
    truncation_error: float
    warnings: tuple[Caveat, ...] = ()
    distributions: tuple[Distribution, ...] = field(default=(), compare=False, repr=False)
    cut: str | None = None

    def to_dict(self) -> dict[str, Any]:
        """Return what `tq transient --json` prints, in JSON's own types."""
        found = {name: value for name, value in vars(self).items() if name != "distributions"}
        if self.distributions:
            found["distribution"] = [{"state": s, "probabilities": p} for s, p in self.by_state()]
        return json_document({"method": "uniformisation", "exact": True} | found)

    def by_state(self) -> list[tuple[dict[str, int], list[float]]]:
        """Return each state with its probability at each time.

        Returns
        -------
        list of (dict, list of float)
            The variables' values and the probabilities, in the order of those values. It is empty
            unless `transient` was called with ``states=True``.
        """
        return [
            (pairs[0][0].to_dict(), [chance for _, chance in pairs])
            for pairs in zip(*(one.items() for one in self.distributions), strict=True)
        ]

    def to_dataframe(self) -> Any:
        """Return a pandas table with a row for each time.

        Raises
        ------
        UsageError
            If pandas is not installed.
        """
        return pandas().DataFrame(dict(self.figures), index=self.times).rename_axis("time")


def transient(
    model: Model | Chain,
    figures: str | Iterable[str] = (),
    *,
    until: float | None = None,
    points: int = 21,
    at: float | Iterable[float] | None = None,
    total: bool = False,
    states: bool = False,
    tolerance: float = Options.tolerance,
    max_states: int | None = None,
) -> Transient:
    """Return figures at given times after the start state, by uniformisation.

    A long-run mean becomes the mean at each time. A figure that waits for a condition, such as
    ``reach(C)``, waits only up to each time. Give either `until` or `at`.

    Parameters
    ----------
    model : Model or Chain
        The model. An unlimited buffer is truncated where it is all but never full. The figures
        of a chain read its variables, and without any it gives each state's probability.
    figures : str or iterable of str, optional
        Figures or expressions, such as ``"A.jobs"``. By default, the throughput, each station's
        jobs and the measures that hold a long-run mean; failing those, each variable's mean.
    until : float, optional
        The last of `points` evenly spaced times from 0.
    points : int, default 21
        The number of those times.
    at : float or iterable of float, optional
        The times themselves.
    total : bool, default False
        Whether to integrate each mean up to each time.
    states : bool, default False
        Whether to give each state's probability too. It excludes `total`.
    tolerance : float, default 1e-9
        The relative error allowed. Below 1e-12 it is raised to that, with a warning.
    max_states : int, optional
        The most states to explore. By default it follows from the memory.

    Returns
    -------
    Transient
        The figures at each time.

    Raises
    ------
    UsageError
        If an argument is wrong.
    ModelError
        If a figure is wrong, or undefined in a state.
    LimitError
        If the chain is too large or too stiff.

    Examples
    --------
    >>> import tqdsl
    >>> model = tqdsl.load("models/tandem.tq")
    >>> found = tqdsl.transient(model, "throughput", at=[2, 10])
    >>> [round(value, 4) for value in found.figures["throughput"]]
    [0.3676, 0.5753]
    """
    texts = [figures] if isinstance(figures, str) else list(figures)
    bare = model if isinstance(model, Chain) else None
    if isinstance(model, Chain):
        model, states = model_over(model, texts), states or not (texts or total)
    network, times = resolve(model), _times(until, points, at)
    if total and states:
        raise UsageError("--total sums means, and --states gives probabilities. Give one.")
    tolerance, notes = checked_tolerance(tolerance, max_states)
    options = Options(max_states, tolerance, _NO_BUDGET, states=states)
    requested = _requested_figures(
        network, texts, partial(resolve_figure, model) if bare is None else MeasureRef
    )
    read = {a: None for f in requested.values() for a in leaves(f) if isinstance(a, Aggregate)}
    try:
        course = uniformised(bare or network, list(read), np.array(times), total, options)
    except UndefinedError as error:
        mend = "Rule that state out with 'if ... then ... else'."
        raise ModelError(Finding(f"a figure {error.cause}", mend)) from None
    chain = course.cut.chain
    return Transient(
        tuple(times),
        {
            name: tuple(_value(figure, course.series, k) for k in range(len(times)))
            for name, figure in requested.items()
        },
        total,
        len(chain),
        tolerance,
        course.chance_of_cut,
        notes,
        tuple(course.distributions),
        str(course.cut) if course.cut.edges else None,
    )


def _times(until: float | None, points: int, at: float | Iterable[float] | None) -> list[float]:
    if at is not None and until is None:
        return checked_numbers(at, "--at")
    if until is not None and at is None:
        return time_grid(checked_numbers([until], "--until")[0], points)
    raise UsageError("give the times either by --until T or by --at t1,t2.")


def _requested_figures(
    network: Network, texts: Sequence[str], read: Callable[[str], Expr]
) -> dict[str, Expr]:
    """Each figure as arithmetic over aggregates. By default, all that changes with time."""
    known: dict[Expr, Expr] = {}

    def expanded(leaf: Expr) -> Expr:
        if isinstance(leaf, TimeStatistic):
            raise NotApplicableError(
                f"a share or a percentile of {leaf.time} describes the long run, and has no value "
                "at a given time. 'tq solve' gives it."
            )
        if isinstance(leaf, Aggregate) and leaf.kind in CHECKED_AGGREGATES:
            raise NotApplicableError(
                "a figure that is worked out from every state has no course over time. "
                "'tq solve' gives it, and 'tq sweep' varies a time that is a parameter."
            )
        if isinstance(leaf, MeasureRef) and leaf not in known:
            known[leaf] = substitute(network.measures[leaf.name].value, expanded)
        return definition(network, leaf) if isinstance(leaf, Figure) else known.get(leaf, leaf)

    if texts:
        return {text: substitute(read(text), expanded) for text in texts}
    standard = ["throughput"] * bool(network.stations) + [f"{s}.jobs" for s in network.stations]
    requested = {name: expanded(Figure(name)) for name in standard}
    for name in network.measures:
        try:
            value = expanded(MeasureRef(name))
        except UnanswerableError:
            continue
        if any(isinstance(a, Aggregate) and a.kind == "mean" for a in leaves(value)):
            requested[name] = value
    return requested or {
        f"mean({v.name})": Aggregate("mean", (Var(v.name),)) for v in network.variables
    }


def _value(figure: Expr, series: Mapping[Expr, Sequence[float]], time: int) -> float | None:
    try:
        value = calculate(figure, lambda aggregate: series[aggregate][time])
    except ArithmeticError:
        return None
    return None if value is None else as_float(value)
