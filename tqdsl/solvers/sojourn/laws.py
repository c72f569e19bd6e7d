"""The exact law of a job's time, by the cheapest way that applies."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

from tqdsl.errors import Caveat, Concern, LimitError, NotApplicableError
from tqdsl.model.features.detection import why_unsupported
from tqdsl.model.job_times import JobTime
from tqdsl.model.network import Network
from tqdsl.solvers.method import Problem
from tqdsl.solvers.results.result import Result
from tqdsl.solvers.router import exact_means
from tqdsl.solvers.sojourn import tagging
from tqdsl.solvers.sojourn.birth_death import exponential_queue, finds_as_all_do
from tqdsl.solvers.sojourn.law import NoSuchTimeError, Passage, TimeLaw
from tqdsl.solvers.sojourn.matrix_geometric import matrix_geometric_passage
from tqdsl.solvers.sojourn.product_form import has_product_form, product_form_passage, seen_by
from tqdsl.solvers.sojourn.reduction import as_visit, is_never_entered, reduced
from tqdsl.solvers.sojourn.tagged_chain import PlainChain, check_taggable

# What a table of the number of jobs may leave out at an unlimited buffer.
_UNTABULATED = 1e-15
# An inverted transform has an absolute error, which leaves too few digits of a rarer tail.
_RAREST_INVERTED = 9e-4


@dataclass(frozen=True)
class Query:
    """A `time` in a problem that has been reduced to what bears on it.

    `solved` is the whole model's result, if that is at hand. `rarest` is the least tail
    probability, as a share of 1%, to meet the tolerance.
    """

    problem: Problem
    time: JobTime
    solved: Result | None
    rarest: float

    @staticmethod
    def of(problem: Problem, time: JobTime, solved: Result | None, percentile: float) -> Query:
        network = reduced(problem.network, time)
        own = Problem(network, problem.options, problem.in_bulk)
        return Query(own, as_visit(network, time), solved, min(100 - percentile, 1))

    def law(self, passage: Passage | None, method: str) -> TimeLaw | None:
        return passage.law(method, self.problem.options) if passage else None


def exact_law(
    problem: Problem,
    time: JobTime,
    *,
    solved: Result | None = None,
    percentile: float = 99,
    method: str | None = None,
) -> TimeLaw:
    """The law of `time` in a stable model, good up to that `percentile`, by `method` or any.

    Raises NoSuchTimeError; LimitError past the budget; and NotApplicableError.
    """
    query = Query.of(problem, time, solved, percentile)
    if is_never_entered(query.problem.network, time):
        raise NoSuchTimeError("no job enters in the long run")
    for name, find in LAWS.items():
        if method in (None, name) and (law := find(query)):
            return law
    raise NotApplicableError(f"method {method} does not apply to {time} in this model")


def check_law_in_reach(problem: Problem, time: JobTime, percentile: float) -> None:
    """Raises as `exact_law` would, as far as that shows without solving a large chain."""
    query = Query.of(problem, time, None, percentile)
    if is_never_entered(query.problem.network, time) or _seen_network(query):
        return
    try:
        check_taggable(query.problem)
    except (LimitError, NotApplicableError):
        if not any(find(query) for find in (_product_form, _matrix_geometric, _inverted)):
            raise


def _product_form(query: Query) -> TimeLaw | None:
    return query.law(product_form_passage(query.problem.network, query.time), "product-form")


def _matrix_geometric(query: Query) -> TimeLaw | None:
    if why_unsupported(query.problem.network, tagging.SUPPORTS):
        return None
    return query.law(matrix_geometric_passage(query.problem, query.time), "matrix-geometric")


def _seen_network(query: Query) -> Network | None:
    """At an exponential queue, the network whose long run tells what the entering jobs find."""
    network, time = query.problem.network, query.time
    if exponential_queue(network, time) is None:
        return None
    if finds_as_all_do(network, time):
        return network
    return seen_by(network, time.job_class or "") if has_product_form(network) else None


def _birth_death(query: Query) -> TimeLaw | None:
    problem, network, time = query.problem, query.problem.network, query.time
    queue, seen = exponential_queue(network, time), _seen_network(query)
    if queue is None or seen is None or time.station is None:
        return None
    if as_all := finds_as_all_do(network, time):
        result = query.solved or exact_means(problem)
    else:
        result = exact_means(Problem(seen, problem.options))
    distribution = result.stations[time.station].distribution if result else None
    if result is None or distribution is None:
        return None
    found = queue.found(distribution) if as_all else distribution
    law = queue.passage(found, time.is_wait).law("birth-death", problem.options)
    if network.most_jobs(time.station) is not None:
        return law
    left_out = result.details.get("truncation_error", _UNTABULATED)
    return replace(law, truncation_error=max(left_out, float(distribution[-1])))


def _inverted(query: Query) -> TimeLaw | None:
    from tqdsl.solvers.mg1.job_times import mg1_time

    law = mg1_time(query.problem.network, query.time) if query.rarest >= _RAREST_INVERTED else None
    return TimeLaw(law, "transform inversion", truncation_error=law.error) if law else None


def _tagged(query: Query) -> TimeLaw:
    problem, options = query.problem, query.problem.options
    check_taggable(problem)
    plain = PlainChain.solve(problem.network, options, query.rarest)
    law = plain.law(_by_priority(problem.network, query.time), options)
    if not plain.cut.edges:
        return law
    text = f"unlimited buffers were cut ({plain.cut}), which leaves out {plain.error:.0e}."
    warnings = (Caveat(Concern.TRUNCATION, text),) * (plain.error > options.tolerance)
    return replace(law, truncation_error=law.truncation_error + plain.error, warnings=warnings)


def _by_priority(network: Network, time: JobTime) -> Iterator[JobTime]:
    """`time` class by class at a station with priorities, where far less bears on each."""
    if time.station and len(set(network.stations[time.station].priorities.values())) > 1:
        yield from (replace(time, job_class=name) for name in time.classes(network))
    else:
        yield time


TAGGED = "tagged"
# Each gives the law, or None where it does not apply. They are tried in this order.
LAWS: dict[str, Callable[[Query], TimeLaw | None]] = {
    "product-form": _product_form,
    "matrix-geometric": _matrix_geometric,
    "birth-death": _birth_death,
    "transform": _inverted,
    TAGGED: _tagged,
}
