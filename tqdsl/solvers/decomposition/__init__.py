"""`decomposition`: a tandem line as overlapping cells, after Brandwajn and Sahai.

Each cell is a small Markov chain, whose equivalent arrival and departure rates come from its
neighbours.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cache
from typing import TYPE_CHECKING

from tqdsl.errors import NotApplicableError
from tqdsl.model.features import supporting
from tqdsl.model.network import Network
from tqdsl.solvers.method import Method, Problem
from tqdsl.solvers.results.result import Result
from tqdsl.solvers.tandem_line import recognise_line

if TYPE_CHECKING:
    from tqdsl.solvers.decomposition.decomposed_line import DecomposedLine


@cache
def _recogniser(
    cell_size: int | None, cell_solver: str
) -> Callable[[Network], DecomposedLine | str]:
    """One function for each choice of options, because a problem caches by function."""

    def recognise(network: Network) -> DecomposedLine | str:
        tandem = recognise_line(network, METHOD.supports)
        if isinstance(tandem, str):
            return tandem
        from tqdsl.solvers.decomposition.decomposed_line import decompose

        try:
            return decompose(tandem, cell_size, cell_solver)
        except NotApplicableError as refusal:
            return str(refusal)

    return recognise


def _why_not(problem: Problem) -> str | None:
    line = problem.recognise(_recogniser(problem.options.cell_size, problem.options.cell_solver))
    return line if isinstance(line, str) else None


def _decomposition(problem: Problem) -> DecomposedLine:
    line = problem.recognise(_recogniser(problem.options.cell_size, problem.options.cell_solver))
    assert not isinstance(line, str)
    return line


def _solve(problem: Problem) -> Result:
    from tqdsl.solvers.decomposition.figures import solve_line

    return solve_line(problem, _decomposition(problem))


def _gives_measures(problem: Problem) -> bool:
    from tqdsl.solvers.decomposition.measures import gives_measures

    return gives_measures(problem.network, _decomposition(problem))


METHOD = Method(
    name="decomposition",
    summary="a line of any length, as overlapping cells of a few stations",
    exact=False,
    supports=supporting(
        "open saturated phased_arrivals varying_arrivals failures capacity after_service "
        "before_service repeat servers infinite_servers phases varying_service"
    ),
    why_not=_why_not,
    cost=lambda problem: _decomposition(problem).seconds,
    solve=_solve,
    gives_measures=_gives_measures,
)
