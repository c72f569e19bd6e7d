"""`recursive`: a finite QBD with many levels and few phases, solved in linear time."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

from tqdsl.compiler.lowering import LOWERED, why_not_lowered
from tqdsl.compiler.statespace.size import SUPPORTS as COUNTED
from tqdsl.compiler.statespace.size import unlimited_stations
from tqdsl.errors import LimitError, ModelError
from tqdsl.model.features import supporting
from tqdsl.model.features.detection import why_unsupported
from tqdsl.model.network import Network
from tqdsl.numerics.runtime.resources import available_memory
from tqdsl.solvers.method import Method, Problem, not_applicable
from tqdsl.solvers.results.measures import only_long_run
from tqdsl.solvers.results.result import Result
from tqdsl.solvers.tandem_line import TandemLine, recognise_line

if TYPE_CHECKING:
    from tqdsl.solvers.levels.level_structure import LevelStructure


_NAME = "recursive"
# The features of the lines whose chain is known to be irreducible without a walk.
_IRREDUCIBLE = supporting(
    "open saturated phased_arrivals varying_arrivals prepare failures patience capacity "
    "after_service before_service repeat loss servers infinite_servers ps phases varying_service"
)
_WIDEST = 500
# The width allowed where the size is only an upper bound, and there are many levels.
_WIDEST_IF_LOOSE, _MANY_LEVELS = 20_000, 1_000
# About this many levels are explored, and at most this many states while a method is chosen.
_EXPLORED_LEVELS, _MAX_EXPLORED_TO_CHOOSE = 8, 300


def _levels(network: Network) -> int:
    """The most values that a count of jobs or a variable can take."""
    counts = [
        (station.servers if name in network.only_saturated else network.most_jobs(name)) or 0
        for name, station in network.stations.items()
    ]
    return 1 + max([*counts, *((v.high or 0) - v.low for v in network.variables)], default=0)


def _width(problem: Problem) -> float:
    return max(1.0, problem.size.states / _levels(problem.network))


def _explored_states(problem: Problem) -> float:
    """About how many states are explored to find the levels.

    All levels are explored if several long counts share a population or a limit, since then no two
    levels are alike.
    """
    network, levels = problem.network, _levels(problem.network)
    long = {name for name in network.stations if 2 * (network.most_jobs(name) or 0) > levels}
    closed = any(jobs.population for jobs in network.classes.values()) and len(long) > 2
    tied = closed or any(len(long.intersection(limit.stations)) > 1 for limit in network.limits)
    return min(_width(problem), _WIDEST) * (levels if tied else min(levels, _EXPLORED_LEVELS))


def _structure(network: Network) -> LevelStructure | ModelError | str:
    from tqdsl.solvers.levels.level_elimination import finite_structure

    return finite_structure(network, _WIDEST)


def _why_not(problem: Problem) -> str | None:
    network = problem.network
    if unlimited := unlimited_stations(network):
        return f"the buffer of {unlimited[0]} is unlimited, so the levels have no end"
    if reason := why_not_lowered(network):
        return reason
    size, width = problem.size, _width(problem)
    may_be_narrower = _levels(network) > _MANY_LEVELS or why_unsupported(network, COUNTED)
    if width > (_WIDEST_IF_LOOSE if size.loose and may_be_narrower else _WIDEST):
        return f"the chain has {size}, and more than {_WIDEST} to a level, which is not narrow"
    if reason := _past_limit(problem, size.floor if size.loose else size.states, width):
        return reason
    if _is_known_irreducible(problem) or _explored_states(problem) > _MAX_EXPLORED_TO_CHOOSE:
        return None
    found = problem.recognise(_structure)
    return found if isinstance(found, str) else None


def _is_known_irreducible(problem: Problem) -> bool:
    """A line whose rates are positive constants is irreducible, and its rules cannot fail."""
    line = recognise_line(problem.network, _IRREDUCIBLE)
    return isinstance(line, TandemLine) and not problem.size.loose and problem.size.states > 1


def _past_limit(problem: Problem, states: float, width: float) -> str | None:
    if limit := problem.options.max_states:
        cause = f"the limit of {limit:,} that --max-states sets"
    else:
        limit = int(available_memory() / 2 / (64 + 16 * min(width, _WIDEST)))
        cause = f"the {limit:,} that fit in memory; --max-states raises that limit"
    too_many = states > limit + 0.5
    return f"the chain has about {states:,.0f} states, past {cause}" if too_many else None


def _is_one_queue(line: TandemLine) -> bool:
    """Whether the line is a single queue, or three queues of the kind that Robertazzi solves.

    Any other chain of a few hundred states is solved faster as a whole.
    """
    places = sorted(station.capacity or math.inf for station in line.stations)
    paused = set(line.blocking) <= {"before_service", "repeat"}
    is_robertazzi = len(places) == 3 and places[1] == 1 and paused
    return line.source.arrivals is not None and (len(places) == 1 or is_robertazzi)


def _cost(problem: Problem) -> float:
    levels, width = _levels(problem.network), min(_width(problem), _WIDEST)
    line = recognise_line(problem.network, _IRREDUCIBLE)
    is_simple = isinstance(line, TandemLine) and _is_one_queue(line)
    setup, per_state = (0.002, 1e-6) if is_simple else (0.011, 2e-5)
    walk = setup + per_state * _explored_states(problem)
    return walk + levels * width * min(1e-7 + 1.5e-9 * width**2, 2.5e-5)


def _is_worth_trying(problem: Problem) -> bool:
    """Only many levels repay a search that may find them too wide."""
    is_promising = _width(problem) <= _WIDEST or _levels(problem.network) > _MANY_LEVELS
    return problem.options.solver == "auto" and is_promising


def _solve(problem: Problem) -> Result:
    from tqdsl.solvers.levels.level_elimination import recurring_runs, solve_finite
    from tqdsl.solvers.levels.robertazzi import solve_by_recursion

    if result := solve_by_recursion(problem, _NAME):
        return result
    found = problem.recognise(_structure)
    if isinstance(found, ModelError):
        # Building the whole chain raises the error, for the first state in which the rule fails.
        found = f"a rule fails in some level of the {len(problem.chain):,} states"
    if isinstance(found, str):
        raise not_applicable(_NAME, found)
    assert found.runs is not None
    states = sum(run.count * run.width for run in found.runs)
    if reason := _past_limit(problem, states, max(run.width for run in found.runs)):
        raise LimitError(reason)
    return solve_finite(problem.network, _NAME, recurring_runs(found))


METHOD = Method(
    name=_NAME,
    summary="one long queue or count with few other states, solved level by level",
    exact=True,
    supports=LOWERED - {"unlimited_variables"},
    why_not=_why_not,
    cost=_cost,
    solve=_solve,
    gives_measures=lambda problem: only_long_run(problem.network),
    gives_states=True,
    automatic=_is_worth_trying,
)
