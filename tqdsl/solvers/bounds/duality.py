"""The dual of a tandem line, in which free places (holes) flow backwards at the same rate."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence

from tqdsl.errors import NotApplicableError
from tqdsl.language.reader import parse
from tqdsl.model.description import Model
from tqdsl.model.expressions.tree import Expr, constant
from tqdsl.model.features import supporting
from tqdsl.model.network import Phases
from tqdsl.model.resolve import resolve
from tqdsl.solvers.bounds.stages import Stage, stages_of
from tqdsl.solvers.tandem_line import TandemLine, recognise_line

# The features that the dual's text keeps, or that make no difference to a single server.
SUPPORTS = supporting(
    "open saturated failures capacity after_service before_service repeat infinite_servers ps "
    "phases"
)


def dual(model: Model) -> Model:
    """Return the dual of a tandem line, which has the same throughput.

    The dual has the servers in reverse order, and each buffer between the same two of them. So the
    dual of (λ, N1, μ1, N2, μ2) is (μ2, N2, μ1, N1, λ) [1]_.

    Parameters
    ----------
    model : Model
        A line of single servers under one blocking rule, with a Poisson or saturated source.

    Returns
    -------
    Model
        The dual line, with the parameters' present values and no measures.

    Raises
    ------
    NotApplicableError
        If the model is no such line.

    Examples
    --------
    >>> import tqdsl
    >>> line = tqdsl.load("models/papers/tcha_lee.tq")
    >>> [round(tqdsl.solve(model).throughput, 3) for model in (line, tqdsl.dual(line))]
    [0.097, 0.097]

    References
    ----------
    .. [1] D. Tcha and W. Lee, "Tightening throughput bounds for finite tandem queues via duality".
    """
    line = recognise_line(resolve(model), SUPPORTS)
    text = line if isinstance(line, str) else _why_not(stages_of(line))
    if isinstance(line, str) or text:
        raise NotApplicableError(f"the model has no dual: {text}.")
    return parse("\n".join([f"unit {model.unit}" * bool(model.unit), *_statements(line)]).lstrip())


def _why_not(stages: Sequence[Stage]) -> str | None:
    for stage in stages:
        name = stage.station.name
        if stage.servers != 1:
            return f"{name} has several servers"
        if not stage.is_monotone:
            return f"{name} can redo or share its work, fails while idle, or has a rate of 0"
    rules = {stage.blocks_after for stage in stages[1:] if stage.rule}
    if len(rules) > 1:
        return "some of its links block after service and some before"
    if rules and (first := stages[0]).rule and first.blocks_after not in rules:
        if not first.is_exponential:
            return f"{first.station.name} blocks by another rule than the rest"
        if not first.blocks_after and stages[1].places == 1:
            return f"it blocks after service, and {stages[1].station.name} has a single place"
    return None


def _statements(line: TandemLine) -> Iterator[str]:
    stages = stages_of(line)
    holding = next((stage for stage in stages[1:] if stage.rule), stages[0]).blocks_after
    places = [stage.places for stage in stages[1:]]
    if stages[0].rule and stages[0].blocks_after != holding:
        # A first server that holds a finished job is one that pauses before one more place.
        places[0] += 1 if stages[0].blocks_after else -1
    names, source = [stage.station.name for stage in stages], line.source.name
    poisson = line.source.arrivals is not None and not holding and stages[-1].is_exponential
    if poisson:
        # A station keeps its name and capacity, and now counts the places that were free in it.
        yield f"source {source} {{ rate {constant(stages[-1].time.rates[0])} }}"
        names, stages = names[1:], stages[:-1]
    else:
        source = _unused("Supply", names) if line.source.arrivals else source
        yield f"source {source} {{ saturated }}"
        places.append(1)
    for name, stage, capacity in reversed(list(zip(names, stages, places, strict=True))):
        size = "infinite" if capacity == float("inf") else capacity
        yield f"station {name} {{ {_service(stage)}; capacity {size} }}"
    yield f"route {source} -> {' -> '.join(reversed(names))} -> exit"
    yield f"blocking {'after_service' if holding else 'before_service'}"


def _unused(name: str, names: Sequence[str]) -> str:
    taken = {other.partition("[")[0] for other in names}
    while name in taken:
        name += "_"
    return name


def _service(stage: Stage) -> str:
    failures = stage.station.failures
    if failures is None:
        return _time(stage.time)
    mttf, mttr = constant(1 / failures.failure_rate), constant(1 / failures.repair_rate)
    return f"{_time(stage.time)}; mttf {mttf}; mttr {mttr}"


def _time(time: Phases) -> str:
    if time.rate is not None:
        return f"rate {constant(time.rate)}"
    means = _listed(1 / rate for rate in time.rates)
    if any(map(constant, time.initial[1:])):
        return f"service hyperexponential({_listed(time.initial)}, {means})"
    return f"service coxian({means}, {_listed(time.proceed[:-1])})"


def _listed(numbers: Iterable[Expr]) -> str:
    return f"[{', '.join(str(constant(number)) for number in numbers)}]"
