"""Transient analysis by uniformisation: figures over time, from the start state."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from tqdsl.compiler.arrays import Floats, UndefinedError
from tqdsl.compiler.statespace.chain import Chain
from tqdsl.compiler.statespace.distribution import Distribution
from tqdsl.errors import (
    Caveat,
    Finding,
    LimitError,
    ModelError,
    NotApplicableError,
    UnanswerableError,
    UsageError,
)
from tqdsl.language.figures import resolve_figure
from tqdsl.model.description import Model
from tqdsl.model.expressions.tree import (
    AGGREGATES,
    ZERO,
    Aggregate,
    Expr,
    MeasureRef,
    Reading,
    Var,
    constant,
    leaves,
    substitute,
)
from tqdsl.model.figures import Figure, definition
from tqdsl.model.job_times import TimeStatistic
from tqdsl.model.network import Network
from tqdsl.model.resolve import resolve
from tqdsl.numerics.transient.evolution import evolve, reach_within, total_within
from tqdsl.solvers.ctmc.truncation import truncate
from tqdsl.solvers.options import Options
from tqdsl.solvers.results.measures import calculate
from tqdsl.solvers.results.result import Printable, json_document, pandas
from tqdsl.solvers.transient.arguments import checked_numbers, checked_tolerance, time_grid

_MOST_PROBABILITIES = 50_000_000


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
    model: Model,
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
    model : Model
        The model. An unlimited buffer is truncated where it is all but never full.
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
    network, times = resolve(model), _times(until, points, at)
    if total and states:
        raise UsageError("--total sums means, and --states gives probabilities. Give one.")
    tolerance, notes = checked_tolerance(tolerance, max_states)
    requested = _requested_figures(
        model, network, [figures] if isinstance(figures, str) else list(figures)
    )
    read = {a: None for f in requested.values() for a in leaves(f) if isinstance(a, Aggregate)}
    horizon = max([times[-1], *(t for a in read if (t := _fixed_time(a)) is not None)])
    truncated = truncate(network, partial(_probability_full_by, horizon), tolerance, max_states)
    chain = truncated.chain
    if states and len(chain) * len(times) > _MOST_PROBABILITIES:
        raise LimitError(
            f"--states gives at most {_MOST_PROBABILITIES:,} probabilities, and {len(chain):,} "
            f"states at {len(times):,} times are more. Ask for fewer times with --at."
        )
    try:
        series, rows = _series(chain, list(read), np.array(times), total, states, tolerance)
    except UndefinedError as error:
        mend = "Rule that state out with 'if ... then ... else'."
        raise ModelError(Finding(f"a figure {error.cause}", mend)) from None
    return Transient(
        tuple(times),
        {n: tuple(_value(f, series, k) for k in range(len(times))) for n, f in requested.items()},
        total,
        len(chain),
        tolerance,
        truncated.error,
        (*notes, *truncated.warnings),
        tuple(Distribution(chain.variables, chain.coordinates, row) for row in rows if states),
    )


def timed_aggregate(chain: Chain, aggregate: Aggregate, tolerance: float) -> float:
    """The value of a `mean_at`, `total` or `reach_within`, to the relative `tolerance`.

    Raises LimitError for a large chain that is too stiff for the horizon.
    """
    return float(_aggregate_at(chain, aggregate, np.array([_fixed_time(aggregate)]), tolerance)[0])


def _times(until: float | None, points: int, at: float | Iterable[float] | None) -> list[float]:
    if at is not None and until is None:
        return checked_numbers(at, "--at")
    if until is not None and at is None:
        return time_grid(checked_numbers([until], "--until")[0], points)
    raise UsageError("give the times either by --until T or by --at t1,t2.")


def _requested_figures(model: Model, network: Network, texts: Sequence[str]) -> dict[str, Expr]:
    """Each figure as arithmetic over aggregates. By default, all that changes with time."""
    known: dict[Expr, Expr] = {}

    def expanded(leaf: Expr) -> Expr:
        if isinstance(leaf, TimeStatistic):
            raise NotApplicableError(
                f"a share or a percentile of {leaf.time} describes the long run, and has no value "
                "at a given time. 'tq solve' gives it."
            )
        if isinstance(leaf, MeasureRef) and leaf not in known:
            known[leaf] = substitute(network.measures[leaf.name].value, expanded)
        return definition(network, leaf) if isinstance(leaf, Figure) else known.get(leaf, leaf)

    if texts:
        return {text: substitute(resolve_figure(model, text), expanded) for text in texts}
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


def _fixed_time(aggregate: Aggregate) -> float | None:
    timed = AGGREGATES[aggregate.kind][-1] == "time"
    return float(constant(aggregate.arguments[-1])) if timed else None


def _probability_full_by(time: float, chain: Chain, station: str, capacity: int) -> float:
    reach = Aggregate("reach_before", (Reading(station, "jobs") >= capacity, ZERO))
    return float(_aggregate_at(chain, reach, np.array([time]), 1e-3)[0])


def _series(
    chain: Chain,
    aggregates: Sequence[Aggregate],
    times: Floats,
    total: bool,
    states: bool,
    tolerance: float,
) -> tuple[dict[Expr, Floats], Floats]:
    """Each aggregate at each time, and the distributions. All means share one pass."""
    means, series = [], dict[Expr, Floats]()
    for aggregate in aggregates:
        if aggregate.kind == "mean":
            means.append(aggregate)
        elif _fixed_time(aggregate) is None:
            series[aggregate] = _aggregate_at(chain, aggregate, times, tolerance)
        else:
            series[aggregate] = np.full(len(times), timed_aggregate(chain, aggregate, tolerance))
    if not (means or states):
        return series, np.empty((0, 0))
    rewards = np.array([chain.values(a.arguments[0]) for a in means]).reshape(-1, len(chain))
    evolution = evolve(
        chain.rates,
        chain.initial,
        rewards.T,
        times,
        cumulative=total,
        distributions=states,
        tolerance=tolerance,
    )
    return series | dict(zip(means, evolution.values.T, strict=True)), evolution.distributions


def _aggregate_at(chain: Chain, aggregate: Aggregate, times: Floats, tolerance: float) -> Floats:
    """`aggregate` at each of `times`, which replace its own time or limit its first passage."""
    process, (first, *rest) = (chain.rates, chain.initial), aggregate.arguments
    if aggregate.kind in ("mean_at", "total"):
        rewards, cumulative = chain.values(first)[:, None], aggregate.kind == "total"
        evolution = evolve(*process, rewards, times, cumulative=cumulative, tolerance=tolerance)
        return evolution.values[:, 0]
    if aggregate.kind == "total_until":
        stop = chain.values(rest[0]) != 0
        return total_within(*process, chain.values(first, ~stop), stop, times, tolerance=tolerance)
    target = chain.values(first) != 0
    avoid = (chain.values(rest[0], ~target) != 0) & ~target
    return reach_within(*process, target, avoid, times, tolerance=tolerance)


def _value(figure: Expr, series: Mapping[Expr, Floats], time: int) -> float | None:
    try:
        value = calculate(figure, lambda aggregate: float(series[aggregate][time]))
    except ArithmeticError:
        return None
    return None if value is None else float(value)
