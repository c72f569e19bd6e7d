"""Let a simulation referee an approximation: it measures the error, or gives the answer itself."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace

from tqdsl.errors import Caveat, Concern, UnanswerableError
from tqdsl.solvers.method import Problem
from tqdsl.solvers.options import Options
from tqdsl.solvers.referee.comparison import JOBS_LIMIT, THROUGHPUT_LIMIT, Comparison
from tqdsl.solvers.referee.proved_bounds import is_outside_bounds, within_bounds
from tqdsl.solvers.results.accuracy import interval_around
from tqdsl.solvers.results.result import Result

# The share of the budget that the first simulation gets.
_SHORT = 0.1
_ROUNDING = 1e-9


def refereed(problem: Problem, found: Result, simulate: Callable[[Problem], Result]) -> Result:
    """The approximation `found` with its measured error, or the simulation that overrules it.

    A short run decides where it can, and otherwise one with the whole budget. The result's `why`
    has the ruling.
    """
    comparison, failure = None, ""
    for options in _runs(problem.options):
        try:
            simulation = simulate(replace(problem, options=options))
        except UnanswerableError as error:
            failure = str(error).rstrip(".")
        else:
            comparison = Comparison(found, simulation, options.precision)
        if _is_decided(found, comparison, options.precision):
            break
    if comparison is None:
        return unrefereed(problem, found, failure)
    if is_outside_bounds(found) and comparison.is_settled:
        return _overruled(comparison, "gave a throughput outside its proved bounds")
    if gap := comparison.objection:
        verb = "is" if gap.exceeds_limit() else "may be"
        return _overruled(comparison, f"differs by {gap}, so {verb} over {_percent(gap.limit)} off")
    return _upheld(problem, comparison)


def unrefereed(problem: Problem, found: Result, cause: str) -> Result:
    """`found` where no simulation answers. Only its proved bounds can then limit the error."""
    found = within_bounds(found, problem.network)
    error = _proved_error(found)
    text = f"no simulation could measure the error of these figures: {cause}."
    return replace(
        _with_throughput_error(found, error),
        why="no simulation could check it",
        warnings=(Caveat(Concern.ACCURACY, text), *found.warnings),
    )


def _runs(options: Options) -> Iterator[Options]:
    if options.max_events is None:
        yield replace(options, budget=_SHORT * min(options.budget, Options.budget))
    yield options


def _is_decided(found: Result, comparison: Comparison | None, precision: float) -> bool:
    """Whether a longer simulation would be of no use."""
    if comparison is None or not comparison.is_settled:
        proved = _proved_error(found)
        return proved is not None and proved <= THROUGHPUT_LIMIT * precision
    if comparison.confirms and not comparison.objection and not is_outside_bounds(found):
        return True
    return not any(map(_is_on_accuracy, comparison.simulation.warnings)) and all(
        gap.noise <= JOBS_LIMIT * precision / 2 for gap in comparison.totals
    )


def _overruled(comparison: Comparison, fault: str) -> Result:
    found, simulation = comparison.approximation, comparison.simulation
    why = f"{found.method} was tried, but {fault}"
    return replace(simulation, why=why, bounds=simulation.bounds or found.bounds)


def _upheld(problem: Problem, comparison: Comparison) -> Result:
    """The measured error takes the place of the method's own warnings about its accuracy."""
    found = within_bounds(comparison.approximation, problem.network)
    comparison = replace(comparison, approximation=found)
    measured = [gap.error for gap in comparison.totals if gap.name == "throughput"]
    errors = [e for e in (*measured, _proved_error(found)) if e is not None]
    kept = [w for w in found.warnings if not (comparison.confirms and _is_on_accuracy(w))]
    gaps = " and ".join(str(gap) for gap in comparison.totals if gap.error > _ROUNDING)
    check = f"it differs from {comparison.simulation.method} by {gaps or 'nothing'}"
    return replace(
        _with_throughput_error(
            replace(found, intervals=comparison.intervals()), min(errors, default=None)
        ),
        why=check if comparison.is_settled else "no simulation could settle to check it",
        warnings=(*_doubts(comparison), *kept),
    )


def _doubts(comparison: Comparison) -> Iterator[Caveat]:
    if not comparison.is_settled:
        yield Caveat(
            Concern.ACCURACY,
            "the simulation that measures the error had not got past its warm-up, so the intervals "
            "only span the two answers. Raise --max-events.",
        )
    elif not comparison.confirms:
        vague = [gap for gap in comparison.totals if gap.error > gap.limit]
        listed = " and ".join(f"{gap.name} only to {_percent(gap.error)}" for gap in vague)
        yield Caveat(Concern.ACCURACY, f"the simulation confirms {listed}. Raise --max-events.")


def _proved_error(found: Result) -> float | None:
    """The most by which the bounds let the throughput be off, as a share of the true one."""
    if not (found.bounds and found.throughput and found.bounds[0]):
        return None
    return max(abs(found.throughput / bound - 1) for bound in found.bounds)


def _with_throughput_error(found: Result, error: float | None) -> Result:
    """`found` with that `error`, and a throughput interval no wider than the bounds make it."""
    intervals = dict(found.intervals)
    if found.bounds and found.throughput and "throughput" not in found.measures:
        reach = max(abs(found.throughput - bound) for bound in found.bounds)
        proved = interval_around(found, "throughput", found.throughput, reach)
        intervals["throughput"] = max(intervals.get("throughput", proved), proved)
    return replace(found, error=error, intervals=intervals)


def _is_on_accuracy(warning: Caveat) -> bool:
    return warning.kind is Concern.ACCURACY


def _percent(share: float) -> str:
    return f"{100 * share:.2g}%" if share < 0.1 else f"{share:.0%}"
