"""`qbd`: one unlimited buffer or variable in a finite rest, as a quasi-birth-death process."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import TYPE_CHECKING

from tqdsl.compiler.lowering import LOWERED, lower, why_not_lowered
from tqdsl.compiler.statespace.size import estimate_size, unlimited_stations
from tqdsl.errors import ModelError
from tqdsl.model.network import Network
from tqdsl.solvers.method import Method, Problem, not_applicable
from tqdsl.solvers.results.measures import only_long_run
from tqdsl.solvers.results.result import Result

if TYPE_CHECKING:
    from tqdsl.compiler.statespace.distribution import Distribution
    from tqdsl.solvers.levels.geometric_tail import GeometricTail
    from tqdsl.solvers.levels.level_structure import LevelStructure
    from tqdsl.solvers.levels.stability import Stability


_NAME = "qbd"
_WIDEST = 3_000
# A model with up to this many phases is explored while a method is being chosen.
_MAX_EXPLORED_TO_CHOOSE = 300
_SECONDS_FOR_ADVICE = 0.05


def _unlimited(network: Network) -> list[str]:
    """The stations and the variables that have no bound."""
    return unlimited_stations(network) + [v.name for v in network.variables if v.is_unlimited]


def _phases(network: Network) -> tuple[float, bool]:
    """About how many states a level has, and whether that may be far too high."""
    (name,) = _unlimited(network)
    if not unlimited_stations(network):
        pinned = (
            replace(v, high=v.start, low=v.start) if v.name == name else v
            for v in network.variables
        )
        rest = replace(network, variables=tuple(pinned))
        return math.prod(float((v.high or 0) - v.low + 1) for v in lower(rest).variables), True
    station = network.stations[name]
    places = 100 * (station.servers or 1)
    stations = {**network.stations, name: replace(station, capacity=places)}
    size = estimate_size(replace(network, stations=stations))
    # Closed classes are counted as if they too could fill the places.
    closed = any(network.classes[job_class].population for job_class in station.service)
    return max(1.0, size.states / (places + 1)) * _stride(network, name), size.loose or closed


def _stride(network: Network, name: str) -> int:
    """The most jobs that come to a station or leave it at once. A level has so many counts."""
    links = (link for link in network.links if link.target == name)
    near = {name, *(link.origin for link in links)}
    sizes = [max(s.batch) for s in network.sources if s.batch and s.name in near]
    sizes += [s.batch.most for s in network.stations.values() if s.batch and s.name in near]
    return max(sizes, default=1)


def _why_not_one_count(network: Network) -> str | None:
    (name,) = _unlimited(network)
    variables = lower(network).variables
    if any(variable.provisional for variable in variables):
        return f"the order of an unlimited number of jobs of several kinds at {name} matters"
    if len(counts := [v.name for v in variables if v.high is None]) > 1:
        return f"both {counts[0]} and {counts[1]} are unlimited, and it handles one such count"
    return None


def _structure(network: Network, widest: int = _WIDEST) -> LevelStructure | ModelError | str:
    from tqdsl.solvers.levels.level_structure import LevelStructure, level_structure

    rules = lower(network)
    column = [variable.high for variable in rules.variables].index(None)
    found = level_structure(rules, column, widest)
    if isinstance(found, LevelStructure) and found.runs and not found.runs[-1].unbounded:
        return f"{rules.variables[column].name} never grows far, so the chain is finite"
    return found


def _narrow_structure(network: Network) -> LevelStructure | ModelError | str:
    return _structure(network, _MAX_EXPLORED_TO_CHOOSE)


def _known_structure(problem: Problem) -> LevelStructure | ModelError | str | None:
    """The levels, or why there are none, as far as a short search tells."""
    phases, loose = problem.recognise(_phases)
    if phases <= _MAX_EXPLORED_TO_CHOOSE:
        return problem.recognise(_structure)
    # Large batches make levels as wide as the estimate says, and the search slow.
    may_be_narrow = loose and _stride(problem.network, _unlimited(problem.network)[0]) < 8
    found = problem.recognise(_narrow_structure) if may_be_narrow else None
    return None if isinstance(found, str) else found


def _levels(problem: Problem) -> LevelStructure | ModelError | str:
    return _known_structure(problem) or problem.recognise(_structure)


def _why_not(problem: Problem) -> str | None:
    network = problem.network
    unlimited = _unlimited(network)
    if not unlimited:
        return "no buffer is unlimited"
    if len(unlimited) > 1:
        both = "the buffers of " if len(unlimited_stations(network)) > 1 else ""
        return f"{both}{unlimited[0]} and {unlimited[1]} are unlimited, and it handles one"
    if any(variable.open_below for variable in network.variables):
        return f"{unlimited[0]} has no low end"
    if reason := why_not_lowered(network):
        return reason
    phases, loose = problem.recognise(_phases)
    if phases > _WIDEST * (1_000 if loose else 2):
        return f"the rest of the model has about {phases:.2g} states, past its limit of {_WIDEST:,}"
    if reason := problem.recognise(_why_not_one_count):
        return reason
    found = _known_structure(problem)
    return found if isinstance(found, str) else None


def _cost(problem: Problem) -> float:
    """Estimated seconds. Set low, since among the quick methods only it gives the highest rate."""
    from tqdsl.solvers.levels.level_structure import LevelStructure

    phases, loose = problem.recognise(_phases)
    if loose and isinstance(found := _known_structure(problem), LevelStructure) and found.runs:
        phases = found.runs[-1].width
    seconds = 1e-4 + 1e-8 * min(phases, 2 * _WIDEST) ** 3
    # A loose bound says little, so such a chain is tried last.
    return min(seconds, problem.options.budget) if loose else seconds


def _solve(problem: Problem) -> Result:
    from tqdsl.solvers.levels.matrix_geometric import solve_qbd

    found = _levels(problem)
    if isinstance(found, ModelError):
        raise found
    if isinstance(found, str):
        raise not_applicable(_NAME, found)
    return solve_qbd(problem.network, _NAME, _unlimited(problem.network)[0], found)


def geometric_solution(problem: Problem, widest: int) -> tuple[Distribution, GeometricTail] | None:
    """The first levels and the geometric rest, if there is one with at most `widest` phases."""
    from tqdsl.solvers.levels.level_structure import LevelStructure
    from tqdsl.solvers.levels.matrix_geometric import boundary_and_tail

    if not unlimited_stations(problem.network):
        return None
    phases, loose = problem.recognise(_phases)
    if phases > 2 * widest and not loose:
        return None
    found = _levels(problem)
    if not isinstance(found, LevelStructure) or not found.runs or found.axis.stride != 1:
        return None
    if found.runs[-1].varying or found.runs[-1].width > widest:
        return None
    return boundary_and_tail(problem.network, unlimited_stations(problem.network)[0], found)


def advice_on_arrivals(problem: Problem) -> str:
    """What an overloaded model can carry, where the drift of its levels tells that quickly."""
    if METHOD.refusal(problem) or _cost(problem) > _SECONDS_FOR_ADVICE:
        return ""
    return stability.advice() if (stability := _stability(problem)) else ""


def highest_arrival_rate(problem: Problem) -> float | None:
    stability = None if METHOD.refusal(problem) else _stability(problem)
    return stability.highest_arrival_rate if stability else None


def _stability(problem: Problem) -> Stability | None:
    from tqdsl.solvers.levels.stability import Stability

    found = _levels(problem)
    if isinstance(found, ModelError):
        raise found
    if isinstance(found, str) or not found.runs:
        return None
    (station,) = _unlimited(problem.network)
    return Stability(problem.network, station, found.runs[-1])


METHOD = Method(
    name=_NAME,
    summary="one unlimited buffer or variable in a finite rest, by matrix-geometric levels",
    exact=True,
    supports=LOWERED,
    why_not=_why_not,
    cost=_cost,
    solve=_solve,
    gives_measures=lambda problem: only_long_run(problem.network),
)
