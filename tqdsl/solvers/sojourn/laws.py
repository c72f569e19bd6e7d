"""The exact law of a job's time, by the cheapest way that applies."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

from tqdsl.errors import Caveat, Concern, LimitError, NotApplicableError
from tqdsl.model.features.detection import why_unsupported
from tqdsl.model.job_times import JobTime
from tqdsl.model.network import Network
from tqdsl.solvers import truncation
from tqdsl.solvers.method import Problem
from tqdsl.solvers.results.result import Result
from tqdsl.solvers.router import exact_means
from tqdsl.solvers.sojourn import tagging
from tqdsl.solvers.sojourn.birth_death import exponential_queue, finds_as_all_do
from tqdsl.solvers.sojourn.law import Passage, TimeLaw
from tqdsl.solvers.sojourn.matrix_geometric import matrix_geometric_passage
from tqdsl.solvers.sojourn.product_form import has_product_form, product_form_passage, seen_by
from tqdsl.solvers.sojourn.reduction import as_visit, reduced
from tqdsl.solvers.sojourn.tagged_chain import PlainChain

# A cut that is expected to take a larger share of the budget leaves too little for the tagged job.
_SHARE_FOR_CUT = 0.2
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
    network = reduced(problem.network, time)
    own = Problem(network, problem.options, problem.in_bulk)
    query = Query(own, as_visit(network, time), solved, min(100 - percentile, 1))
    for name, find in LAWS.items():
        if method in (None, name) and (law := find(query)):
            return law
    if method in (None, TAGGED):
        reason = why_unsupported(network, tagging.SUPPORTS)
        raise NotApplicableError(f"a job cannot be followed exactly through this model: {reason}")
    raise NotApplicableError(f"method {method} does not apply to {time} in this model")


def _product_form(query: Query) -> TimeLaw | None:
    return query.law(product_form_passage(query.problem.network, query.time), "product-form")


def _matrix_geometric(query: Query) -> TimeLaw | None:
    if why_unsupported(query.problem.network, tagging.SUPPORTS):
        return None
    return query.law(matrix_geometric_passage(query.problem, query.time), "matrix-geometric")


def _birth_death(query: Query) -> TimeLaw | None:
    problem, network, time = query.problem, query.problem.network, query.time
    queue = exponential_queue(network, time)
    if queue is None or time.station is None:
        return None
    if as_all := finds_as_all_do(network, time):
        result = query.solved or exact_means(problem)
    elif time.job_class is not None and has_product_form(network):
        result = exact_means(Problem(seen_by(network, time.job_class), problem.options))
    else:
        return None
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


def _tagged(query: Query) -> TimeLaw | None:
    problem, options = query.problem, query.problem.options
    if why_unsupported(problem.network, tagging.SUPPORTS):
        return None
    is_cut = not options.max_states and not truncation.METHOD.refusal(problem)
    if is_cut and (cost := truncation.METHOD.cost(problem)) > _SHARE_FOR_CUT * options.budget + 1:
        raise LimitError(
            f"to cut the unlimited buffers and tag a job would take over "
            f"{cost / _SHARE_FOR_CUT:,.0f} s, past the {options.budget:g} s that --budget allows"
        )
    plain = PlainChain.solve(problem.network, options, query.rarest)
    parts = [plain.passage(part, options) for part in _by_priority(problem.network, query.time)]
    law = Passage.mixture(parts).law("tagged job", options)
    if not plain.cut.edges:
        return law
    text = f"unlimited buffers were cut ({plain.cut}), which leaves out {plain.error:.0e}."
    warnings = (Caveat(Concern.TRUNCATION, text),) * (plain.error > options.tolerance)
    return replace(law, truncation_error=plain.error, warnings=warnings)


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
