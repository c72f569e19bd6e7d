"""The features that are lowered, and the few combinations of them that have no meaning as rules."""

from __future__ import annotations

from collections.abc import Iterator

from tqdsl.compiler.lowering.features import EXTENSIONS, extensions_at
from tqdsl.compiler.lowering.forks import why_no_chain, why_no_join
from tqdsl.compiler.lowering.timers import is_clocked
from tqdsl.errors import NotApplicableError
from tqdsl.model.features import GENERAL_TIMES, supporting
from tqdsl.model.features.detection import why_unsupported
from tqdsl.model.network import Network, Station

# A method that reads only the lowered rules supports exactly these features.
LOWERED = frozenset(EXTENSIONS) | supporting(
    "rules closed open saturated phased_arrivals varying_arrivals limit capacity after_service "
    "before_service repeat loss servers infinite_servers ps priority preemptive phases "
    "varying_service unlimited_variables phased_rules class_patience phased_patience "
    "phased_failures phased_startup queue first shortest cycle varying_routes class_switching "
    "events moves sinks batch_arrivals fork resources varying_servers start lcfs random exhaustive"
)
# One that can also run clocks supports these.
CLOCKED = LOWERED | {feature.name for feature in GENERAL_TIMES} | supporting("schedule")

UNDER_SCHEDULES = (
    "'tq solve' and 'tq transient' follow a schedule exactly, and 'tq equations' and 'tq export "
    "--to sympy' write out each period. For the steady state of one period, put its value in "
    "place of each schedule"
)

# A queue that keeps the order of its jobs costs a variable for each place, in every state.
_MOST_SLOTS = 20_000


def why_not_lowered(network: Network, *, clocks: bool = False) -> str | None:
    """The first reason why `network` cannot be written as rules, with or without clocks."""
    clashes = (
        f"station {name} {clash}"
        for name, station in network.stations.items()
        for clash in _clashes(network, station, clocks)
    )
    if unknown := why_unsupported(network, CLOCKED):
        return unknown
    general = None if clocks else why_unsupported(network, LOWERED)
    if general:
        return f"{general}, so the model has no Markov chain"
    clash = next(clashes, None) or why_no_join(network)
    return clash or (None if clocks else why_no_chain(network))


def refusal(network: Network, reason: str) -> NotApplicableError:
    """The error for a `reason` of `why_not_lowered`, with the way on where clocks would do."""
    if why_not_lowered(network, clocks=True):
        return NotApplicableError(reason)
    advice = "'tq solve' needs no chain"
    if network.timetable:
        advice = UNDER_SCHEDULES
    elif why_unsupported(network, LOWERED):
        advice += "; for one, put fit(mean, cv) in place of that time"
    return NotApplicableError(f"{reason}. {advice}.")


def _clashes(network: Network, station: Station, clocks: bool) -> Iterator[str]:
    for extension in extensions_at(station):
        yield from extension.clashes(network, station)
        if not clocks:
            yield from extension.chain_clashes(network, station)
    if station.serves_all:
        return
    if station.follows_classes and station.servers is None:
        yield "is exhaustive with infinite servers, so none need ever change class; count them"
    if station.discipline in ("random", "exhaustive"):
        return
    if station.discipline == "preemptive" and not station.batch:
        best = min(station.priorities.values())
        times = (time for name, time in station.service.items() if station.priorities[name] > best)
        if any(time.rate is None and not is_clocked(time, clocks) for time in times):
            yield (
                "has discipline preemptive and a non-exponential service that can be preempted; "
                "use discipline priority, or exponential service"
            )
    levels = {station.priorities.get(name) for name in station.service}
    if len(levels) < len(station.service) and (network.most_jobs(station.name) or 0) > _MOST_SLOTS:
        yield (
            f"would have to remember the order of more than {_MOST_SLOTS:,} jobs of several "
            "classes; use discipline ps, or a smaller capacity"
        )
