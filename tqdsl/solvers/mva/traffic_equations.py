"""Each class's routing probabilities, and its visit ratios from the traffic equations."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence

import numpy as np

from tqdsl._records import record
from tqdsl.errors import NotApplicableError
from tqdsl.model.expressions.tree import constant, is_constant
from tqdsl.model.graph_search import reachable
from tqdsl.model.network import JobClass, Link, Network, Visit
from tqdsl.numerics.arrays import RateMatrix

# The node that stands for everything outside the stations. No station can have this name.
_OUTSIDE = ""
_TOLERANCE = 1e-13
# A station that is reached keeps a share of the visits, even where the true one underflows.
_RAREST = 1e-250

Follows = Callable[[Link], bool]


def _every_link(link: Link) -> bool:
    return True


@record
class ClassRouting:
    """The stations that a class can reach, with its routing `matrix` or its given visit `counts`.

    Visits are counted per pass through `reference`: the reference station of a closed class, or the
    outside, whose row has the arrival rates. `trap` is a station from which open jobs can never
    leave the network.
    """

    reference: str
    stations: frozenset[str]
    matrix: Mapping[str, Mapping[str, float]]
    counts: Mapping[str, float] | None = None
    trap: str | None = None

    @property
    def arrival_rate(self) -> float:
        return sum(self.matrix.get(_OUTSIDE, {}).values())

    def visits(self) -> dict[str, float]:
        """A closed class's visits in one cycle, or an open class's visits in one unit of time."""
        if not self.stations:
            return {}
        counts = self.counts or self._solve_traffic_equations()
        return {name: counts[name] / counts[self.reference] for name in self.stations}

    def choices(self, origin: str) -> Mapping[str, float]:
        """The probability of each next station."""
        if self.counts is None:
            return self.matrix[origin]
        whole = sum(self.counts.values())
        return {name: count / whole for name, count in self.counts.items()}

    def _solve_traffic_equations(self) -> dict[str, float]:
        from tqdsl.numerics.stationary import stationary

        index = {name: i for i, name in enumerate(self.matrix)}
        if len(index) == 1:
            return {self.reference: 1.0}
        entries = [
            (index[origin], index[target], p)
            for origin, choices in self.matrix.items()
            for target, p in choices.items()
            if target != origin
        ]
        rows, columns, probabilities = map(np.array, zip(*entries, strict=True))
        rates = RateMatrix.from_edges(len(index), rows, columns, probabilities.astype(float))
        counts = stationary(rates, tolerance=_TOLERANCE).probabilities.clip(_RAREST)
        return dict(zip(index, counts.tolist(), strict=True))


def route_of(network: Network, jobs: JobClass) -> ClassRouting:
    """Raises NotApplicableError unless a closed class's route is irreducible."""
    if jobs.reference is None:
        return _open_route(network, jobs.name)
    if not jobs.population:
        return ClassRouting(jobs.reference, frozenset(), {})
    if jobs.visits is not None:
        counts = {name: n for name, v in jobs.visits.items() if (n := float(constant(v))) > 0}
        route, recurrent = ClassRouting(jobs.reference, frozenset(counts), {}, counts), set(counts)
    else:
        matrix = _add_reachable(network, jobs.name, {}, [jobs.reference])
        route = ClassRouting(jobs.reference, frozenset(matrix), matrix)
        recurrent = _leading_to(jobs.reference, matrix)
    for name in (*route.matrix, *jobs.start):
        if name not in recurrent:
            raise NotApplicableError(
                f"class {jobs.name} does not keep passing both {name} and {jobs.reference}"
            )
    return route


def _open_route(network: Network, job_class: str) -> ClassRouting:
    entries: dict[str, float] = defaultdict(float)
    for source in network.sources:
        if source.job_class != job_class or source.arrivals is None:
            continue
        (rate,) = source.arrivals.rates
        for link in network.links_from(source.name, job_class):
            if flow := float(constant(rate) * constant(link.probability)):
                entries[link.target or _OUTSIDE] += flow
    return open_route(network, job_class, entries)


def open_route(
    network: Network, job_class: str, entries: dict[str, float], follows: Follows = _every_link
) -> ClassRouting:
    """The route of jobs that enter stations at the rates `entries`.

    Those that take a link which is not one that it `follows` count as having left.
    """
    matrix = _add_reachable(network, job_class, {_OUTSIDE: entries}, list(entries), follows)
    free = _leading_to(_OUTSIDE, matrix)
    trap = next((name for name in reversed(matrix) if name not in free), None)
    return ClassRouting(_OUTSIDE, frozenset(matrix) - {_OUTSIDE}, matrix, trap=trap)


def open_visits(
    network: Network, entries: Mapping[Visit, float], follows: Follows = _every_link
) -> tuple[dict[Visit, float], str | None]:
    """As `open_route`, for jobs that may change class: the rate of each visit, or else a trap."""
    matrix = {_OUTSIDE: {_node(visit): rate for visit, rate in entries.items()}}
    matrix |= _switching_matrix(network, entries, follows)
    free = _leading_to(_OUTSIDE, matrix)
    if trap := next((node for node in reversed(matrix) if node not in free), None):
        return {}, _visit(trap)[0]
    route = ClassRouting(_OUTSIDE, frozenset(matrix) - {_OUTSIDE}, matrix)
    return {_visit(node): rate for node, rate in sorted(route.visits().items())}, None


def closed_chain_visits(network: Network, chain: Sequence[str]) -> dict[Visit, float]:
    """The visits of a closed chain, up to a factor. Raises NotApplicableError if reducible."""
    starts = [(station, name) for name in chain for station in network.classes[name].start]
    matrix = _switching_matrix(network, starts, _every_link)
    first, reference = _node(starts[0]), network.classes[chain[0]].reference
    is_irreducible = (
        reachable([first], matrix.__getitem__) == _leading_to(first, matrix) == {*matrix}
    )
    if not is_irreducible or all(_visit(node)[0] != reference for node in matrix):
        raise NotApplicableError(f"the jobs of class {chain[0]} do not keep to one round of visits")
    route = ClassRouting(first, frozenset(matrix), matrix)
    return {_visit(node): count for node, count in sorted(route.visits().items())}


def _node(visit: Visit) -> str:
    return " ".join(visit)


def _visit(node: str) -> Visit:
    station, _, job_class = node.rpartition(" ")
    return station, job_class


def _switching_matrix(
    network: Network, starts: Iterable[Visit], follows: Follows
) -> dict[str, dict[str, float]]:
    """A row for each visit that can be reached. Jobs whose route reads the state count as gone."""
    matrix: dict[str, dict[str, float]] = {}
    ahead = list(starts)
    while ahead:
        if _node(visit := ahead.pop()) in matrix:
            continue
        row = matrix[_node(visit)] = {}
        links = network.links_from(*visit)
        if not all(is_constant(link.probability) for link in links):
            row[_OUTSIDE], links = 1.0, ()
        for link in links:
            if (p := float(constant(link.probability))) > 0:
                onward = [(link.target, link.next_class)] if link.target and follows(link) else []
                node = _node(onward[0]) if onward else _OUTSIDE
                row[node] = row.get(node, 0.0) + p
                ahead += onward
    return matrix


def _add_reachable(
    network: Network,
    job_class: str,
    matrix: dict[str, dict[str, float]],
    ahead: list[str],
    follows: Follows = _every_link,
) -> dict[str, dict[str, float]]:
    """`matrix` with a row added for every station that can be reached from those `ahead`."""
    while ahead:
        origin = ahead.pop()
        if origin not in matrix:
            row = matrix[origin] = {}
            for link in network.links_from(origin, job_class):
                if (p := float(constant(link.probability))) > 0:
                    target = link.target if link.target and follows(link) else _OUTSIDE
                    row[target] = row.get(target, 0.0) + p
            ahead += row
    return matrix


def _leading_to(goal: str, matrix: Mapping[str, Mapping[str, float]]) -> set[str]:
    before = defaultdict(list)
    for origin, choices in matrix.items():
        for target in choices:
            before[target].append(origin)
    return reachable([goal], before.__getitem__)
