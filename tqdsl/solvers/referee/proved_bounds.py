"""Hold an inexact throughput to its proved bounds."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from tqdsl.errors import Caveat, Concern
from tqdsl.model.network import Network
from tqdsl.solvers.results.measures import long_run_only, mean_from_figures, with_measures
from tqdsl.solvers.results.result import Result

# Where the two bounds coincide, an iterative method may miss them by its own tolerance.
_SLACK = 1e-5
# By Little's law, the times shrink as the flow of the same jobs grows.
_POWERS_OF_FLOW = {"throughput": 1, "response_time": -1, "wait": -1}


def is_outside_bounds(result: Result) -> bool:
    """Whether the bounds rule out the throughput, and all of its interval if it has one."""
    if result.bounds is None or result.throughput is None:
        return False
    lower, upper = result.bounds
    least, most = result.intervals.get("throughput", (result.throughput, result.throughput))
    return least > upper * (1 + _SLACK) or most < lower * (1 - _SLACK)


def bounds_warnings(result: Result) -> Iterator[Caveat]:
    if result.bounds and is_outside_bounds(result):
        lower, upper = result.bounds
        yield Caveat(
            Concern.ACCURACY,
            f"the throughput {result.throughput:.6g} lies outside its proved bounds, {lower:.6g} "
            f"to {upper:.6g}, so the nearer bound is the better figure.",
        )


def within_bounds(result: Result, network: Network) -> Result:
    """`result`, with a throughput that is outside its bounds moved to the nearer one.

    Noise puts half of all estimates there when a bound is nearly reached, as behind a source that
    is seldom refused. The other flows, the times and the measures follow, each with its interval.
    """
    if not (result.bounds and result.throughput):
        return result
    nearest = min(max(result.throughput, result.bounds[0]), result.bounds[1])
    if nearest in (result.throughput, 0):
        return result
    moved: Result = replace(_scaled(result, nearest / result.throughput), throughput=nearest)
    old, new = (_measures_from_figures(one, network) for one in (result, moved))
    changed = {name: value for name, value in new.items() if value not in (None, old[name])}
    moved = replace(moved, measures={**result.measures, **changed})
    before, after = result.figures(), moved.figures()
    shifts = {name: (after.get(name) or 0) - (before.get(name) or 0) for name in result.intervals}
    intervals = {
        n: (low + shifts[n], high + shifts[n]) for n, (low, high) in result.intervals.items()
    }
    return replace(moved, intervals=intervals)


def _scaled(record: Any, factor: float) -> Any:
    changes: dict[str, Any] = {
        name: value * factor**power
        for name, power in _POWERS_OF_FLOW.items()
        if (value := getattr(record, name, None))
    }
    for parts in ("stations", "classes", "sinks"):
        if hasattr(record, parts):
            changes[parts] = {n: _scaled(x, factor) for n, x in getattr(record, parts).items()}
    return replace(record, **changes)


def _measures_from_figures(result: Result, network: Network) -> dict[str, float | None]:
    return dict(with_measures(result, network, long_run_only(mean_from_figures(result))).measures)
