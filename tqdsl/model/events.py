"""Rules beside stations: those that fire with a station's event, and those that move its jobs."""

from __future__ import annotations

from collections.abc import Iterator

from tqdsl.model.expressions.tree import ONE
from tqdsl.model.network import Link, Network
from tqdsl.model.rules import Move, Rule

EVENTS = ("enter", "finish", "lost", "abandon")
# The reading that has the rate at which rules take waiting jobs away from a station.
MOVED = "moved"


def takes_no_time(rule: Rule) -> bool:
    return bool(rule.priority or rule.on)


def links_of(network: Network, move: Move) -> list[Link]:
    """The way of each class that `move` may take."""
    classes = network.stations[move.origin].service
    return [Link(move.origin, move.target, name, sink=move.sink) for name in classes]


def balance_gives_moves(network: Network, station: str) -> bool:
    """Whether the rate of the moves from `station` is sure to need no count of its own.

    An instant move has no rate. A flow balance gives it, if it is the station's only unknown flow.
    """
    instant = [move for rule, move in network.moves if takes_no_time(rule)]
    if not any(move.origin == station for move in instant):
        return True
    saturated = {source.name for source in network.sources if source.arrivals is None}
    fed = {k.target for link in network.links if link.origin in saturated for k in link.parts}
    return sum(station in (m.origin, m.target) for m in instant) == 1 and station not in fed


def balance_gives_firings(network: Network, rule: Rule) -> bool:
    """The same for the rate at which a rule fires."""
    if rule.on is None:
        return not rule.priority
    if rule.move:
        return False
    for name in rule.on.stations:
        is_balanced = rule.on.event != "enter" or (
            balance_gives_moves(network, name) and not network.stations[name].kit
        )
        is_instant = any(_instant_causes(network, rule.on.event, name))
        if is_instant and not (rule.guard == ONE and is_balanced):
            return False
    return True


def fires_singly(network: Network, rule: Rule) -> bool:
    """Whether the event of a rule with `on` happens at most once in an instant."""
    assert rule.on is not None
    event, names = rule.on.event, rule.on.stations
    if event == "enter" and network.forks and len(names) > 1:
        return False
    return not any(cause for name in names for cause in _instant_causes(network, event, name))


def _instant_causes(network: Network, event: str, name: str) -> Iterator[str]:
    """What can make this event happen by an instant rule, which has no rate to count."""
    stations, sources = network.stations, {source.name: source for source in network.sources}
    links = [k for k in network.links if any(part.target == name for part in k.parts)]
    visits = ((at, c) for c, jobs in network.classes.items() for at in jobs.visits or ())
    links += [k for visit in visits for k in network.links_from(*visit) if k.target == name]
    origins = {"finish": [name], "abandon": []}.get(event, [link.origin for link in links])
    for origin in origins:
        station, source = stations.get(origin), sources.get(origin)
        if (station and station.batch) or (source and source.batch):
            yield f"in a batch from {origin}"
        if event != "lost" and ((station and station.is_queue) or (source and not source.arrivals)):
            yield f"as {origin} hands a job over"
    if event == "enter":
        held = (k for k in links if k.blocking == "after_service" and network.can_refuse(k))
        yield from (f"as {link.origin} releases a blocked job" for link in held)
        moving = (r for r, move in network.moves if move.target == name and takes_no_time(r))
        yield from (f"as {rule.name} moves a job" for rule in moving)
