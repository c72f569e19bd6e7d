"""Waits, shares and percentiles for the methods that know only the states, and no single job."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from typing import TYPE_CHECKING

from tqdsl.compiler.lowering import why_not_lowered
from tqdsl.compiler.statespace.build import plain_walk_limit
from tqdsl.errors import Caveat, Concern, ConvergenceError, LimitError, NotApplicableError
from tqdsl.model.expressions.rounding import error_of, estimate
from tqdsl.model.expressions.tree import Aggregate, Expr, constant, leaves
from tqdsl.model.figures import needs_law
from tqdsl.model.job_times import JobTime, Percentile, TimeStatistic
from tqdsl.model.network import Measure, Network
from tqdsl.solvers.method import Problem
from tqdsl.solvers.results.figures import with_waits
from tqdsl.solvers.results.measures import time_statistics, with_measures
from tqdsl.solvers.results.result import Result

if TYPE_CHECKING:
    from tqdsl.solvers.sojourn.law import TimeLaw

Solver = Callable[[Problem], Result]

# A wait that nobody asked for is worth a tagged job only in a chain of at most so many states.
_FEW_STATES = 300
_SECONDS_FOR_WAITS = 10
# Tagging splits a rule into at most so many.
_RULES_PER_RULE = 5
_OF_MEASURES = (Concern.NO_VALUE, Concern.NOT_GIVEN)


class NoExactLawError(LimitError):
    """A measure needs the law of a job's time, and only simulation can give it."""


def times_asked(network: Network) -> list[JobTime]:
    """The times of which the measures need more than the states' means tell."""
    read = (leaf for measure in network.measures.values() for leaf in leaves(measure.value))
    return list(dict.fromkeys(filter(None, (needs_law(network, leaf) for leaf in read))))


def why_no_exact_law(problem: Problem) -> str | None:
    """Why a time that the measures read will have to be simulated, if that shows beforehand."""
    for time in times_asked(problem.network):
        from tqdsl.solvers.sojourn.laws import check_law_in_reach

        try:
            check_law_in_reach(problem, time, _highest_percentile(problem.network))
        except (LimitError, NotApplicableError, ConvergenceError) as error:
            return _lacks_law(time, error)
    return None


def _lacks_law(time: JobTime, error: Exception) -> str:
    return f"{time} has no exact law here: {str(error).rstrip('.')}"


def _highest_percentile(network: Network) -> float:
    percentiles = (s for s in time_statistics(network) if isinstance(s, Percentile))
    return max((float(constant(one.level)) for one in percentiles), default=99)


def with_job_times(problem: Problem, solve: Solver, strict: bool) -> Result:
    """What `solve` gives, with the waits and the measures that need the law of a job's time.

    Where there is no exact law, it raises NoExactLawError if `strict`, and otherwise warns.
    """
    network = problem.network
    if not times_asked(network):
        return _with_cheap_waits(problem, solve(problem))
    names = _aggregate_names(network)
    parts = {name: Measure(name, aggregate) for aggregate, name in names.items()}
    laws = _Laws(problem, strict)
    laws.find_early()
    laws.solved = solved = solve(replace(problem, network=replace(network, measures=parts)))
    kept = tuple(warning for warning in solved.warnings if warning.kind not in _OF_MEASURES)
    asked, result = times_asked(network), replace(solved, warnings=kept)
    result = with_waits(result, lambda time: laws.mean(time) if time in asked else None)
    result = _with_cheap_waits(problem, result)
    result = with_measures(result, network, lambda a: solved.measures[names[a]], times=laws.value)
    return laws.reported(result)


def _aggregate_names(network: Network) -> dict[Expr, str]:
    """A measure's name for each aggregate, by which a fault in it can be found."""
    names: dict[Expr, str] = {}
    for name, measure in network.measures.items():
        own = (leaf for leaf in leaves(measure.value) if isinstance(leaf, Aggregate))
        for number, aggregate in enumerate(own, 1):
            names.setdefault(aggregate, name if number == 1 else f"{name}, part {number}")
    return names


def _with_cheap_waits(problem: Problem, result: Result) -> Result:
    """`result` with the waits that Little's law does not give, as far as they cost little."""
    if not any(_lacking_waits(result)):
        return result
    from tqdsl.solvers.sojourn.birth_death import exponential_queue, finds_as_all_do

    network, options = problem.network, problem.options
    # Waits are what staffing is about, so they are worth more there.
    is_staffed = network.timetable or any(s.staffing for s in network.stations.values())
    is_small = 0 < (result.states or 0) <= _FEW_STATES and not why_not_lowered(network)
    can_tag = result.exact and not problem.in_bulk and (is_staffed or is_small)
    if is_staffed:
        seconds = min(options.budget, _SECONDS_FOR_WAITS) / sum(_lacking_waits(result))
        options = replace(options, budget=seconds, max_states=None)
    elif can_tag:
        # So small a tagged chain needs no compiled loops.
        most = max(plain_walk_limit(problem.rules) // _RULES_PER_RULE, 1)
        options = replace(options, max_states=most)

    def wait(time: JobTime) -> float | None:
        queue = exponential_queue(problem.network, time)
        distribution = result.stations[time.station or ""].distribution
        if queue and distribution is not None and finds_as_all_do(problem.network, time):
            return queue.mean_wait(queue.found(distribution))
        return _tagged_wait(Problem(network, options), time) if can_tag else None

    return with_waits(result, wait)


def _tagged_wait(problem: Problem, time: JobTime) -> float | None:
    from tqdsl.solvers.sojourn.laws import TAGGED, exact_law

    with suppress(LimitError, NotApplicableError, ConvergenceError):
        return exact_law(problem, time, method=TAGGED).law.mean
    return None


def _lacking_waits(result: Result) -> Iterator[bool]:
    for station in result.stations.values():
        for visit in (station, *station.classes.values()):
            yield visit.wait is None and bool(visit.throughput)


class _Laws:
    """The laws of a problem's times, each found once, and why some were not."""

    def __init__(self, problem: Problem, strict: bool) -> None:
        self._highest = _highest_percentile(problem.network)
        self._problem, self._strict, self._tolerance = problem, strict, problem.options.tolerance
        self.solved: Result | None = None
        self._found: dict[JobTime, TimeLaw] = {}
        self._failures: dict[JobTime, Caveat] = {}

    def find_early(self) -> None:
        """Find the laws that need no result, so that no long solve is wasted if one is lacking."""
        from tqdsl.solvers.sojourn.birth_death import exponential_queue
        from tqdsl.solvers.sojourn.reduction import as_visit

        network = self._problem.network
        for statistic in time_statistics(network):
            if not exponential_queue(network, as_visit(network, statistic.time)):
                self._read(statistic.time, lambda _: 0.0)

    def mean(self, time: JobTime) -> float | None:
        return self._read(time, lambda found: found.law.mean)

    def value(self, statistic: TimeStatistic) -> float | None:
        def read(found: TimeLaw) -> float:
            value = found.value(statistic)
            left_out = (
                error_of(value) if isinstance(statistic, Percentile) else found.truncation_error
            )
            return estimate(value, self._tolerance * value + left_out)

        return self._read(statistic.time, read)

    def reported(self, result: Result) -> Result:
        """`result`, which says how the laws were found, or why they were not."""
        warnings = [
            w for w in result.warnings if not (self._failures and w.kind is Concern.NOT_GIVEN)
        ]
        warnings += [
            *self._failures.values(),
            *(w for law in self._found.values() for w in law.warnings),
        ]
        methods = " and ".join(dict.fromkeys(law.method for law in self._found.values()))
        details = {**result.details, **({"times_by": methods} if methods else {})}
        left_out = (law.truncation_error for law in self._found.values())
        error = max(result.error or 0, self._tolerance, *left_out) if methods else result.error
        return replace(result, warnings=tuple(warnings), details=details, error=error)

    def _read(self, time: JobTime, read: Callable[[TimeLaw], float]) -> float | None:
        from tqdsl.solvers.sojourn.law import NoSuchTimeError
        from tqdsl.solvers.sojourn.laws import exact_law

        if time in self._failures:
            return None
        try:
            if time not in self._found:
                found = exact_law(self._problem, time, solved=self.solved, percentile=self._highest)
                self._found[time] = found
            return read(self._found[time])
        except NoSuchTimeError as error:
            self._failures[time] = Caveat(Concern.NO_VALUE, f"{time} has no distribution: {error}.")
        except (LimitError, NotApplicableError, ConvergenceError) as error:
            reason = _lacks_law(time, error)
            if self._strict:
                raise NoExactLawError(reason) from error
            self._failures[time] = Caveat(Concern.NOT_GIVEN, f"{reason}. Use --method simulation.")
        return None
