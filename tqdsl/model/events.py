"""Rules beside stations: those that fire with a station's event, and those that move its jobs."""

from __future__ import annotations

from collections.abc import Iterator

from tqdsl.model.expressions.tree import ONE, Expr, Flow, Reading, all_leaves
from tqdsl.model.network import Link, Network
from tqdsl.model.rules import LEAVING, Move, Rule

EVENTS = ("enter", "finish", "lost", "abandon")
# The reading that has the rate at which rules take waiting jobs away from a station.
MOVED = "moved"


def takes_no_time(rule: Rule) -> bool:
    return bool(rule.priority or rule.on)


def links_of(network: Network, move: Move) -> list[Link]:
    """The way of each class that `move` may take."""
    classes = network.stations[move.origin].service
    return [Link(move.origin, move.target, name, sink=move.sink) for name in classes]


def fed_by_saturated(network: Network) -> set[str | None]:
    saturated = {source.name for source in network.sources if source.arrivals is None}
    return {k.target for link in network.links if link.origin in saturated for k in link.parts}


def moves_have_rates(network: Network, station: str) -> bool:
    """Whether the rate of the moves from `station` is known.

    An instant move has no rate. A flow balance gives it, if it is the station's only unknown flow.
    """
    instant = [move for rule, move in network.moves if takes_no_time(rule)]
    if not any(move.origin == station for move in instant):
        return True
    touching = sum(station in (move.origin, move.target) for move in instant)
    return touching == 1 and station not in fed_by_saturated(network)


def why_no_throughput(network: Network, rule: Rule) -> str | None:
    """Why the firings of a rule with `on` cannot be counted, if they cannot."""
    if rule.on is None:
        return None
    if rule.move:
        return "its move takes no time"
    for name in rule.on.stations:
        is_balanced = rule.on.event != "enter" or (
            moves_have_rates(network, name) and not network.stations[name].kit
        )
        if rule.guard == ONE and is_balanced:
            continue
        for cause in _instant_causes(network, rule.on.event, name):
            return f"its event can happen in an instant, {cause}"
    return None


def why_long_run_only(network: Network, expression: Expr) -> str | None:
    """Why `expression` has no value over time, if it reads a rate that a flow balance gives."""
    read = [leaf for leaf in all_leaves(expression) if isinstance(leaf, Flow | Reading)]
    flows = {leaf.name for leaf in read if isinstance(leaf, Flow)}
    moved = {leaf.station for leaf in read if isinstance(leaf, Reading) and leaf.what == MOVED}
    for rule, move in network.moves:
        is_read = move.origin in moved or (move.target is None and flows & {move.sink, LEAVING})
        if takes_no_time(rule) and is_read:
            return (
                f"the moves of {rule.name} take no time, so they have a rate only in the long run"
            )
    for rule in network.rules:
        entered = rule.on.stations if rule.on and rule.on.event == "enter" else ()
        for name in entered if rule.name in flows else ():
            for cause in _instant_causes(network, "enter", name):
                return f"{rule.name} can fire {cause}, so it has a rate only in the long run"
    return None


def _instant_causes(network: Network, event: str, name: str) -> Iterator[str]:
    """What can make this event happen by an instant rule, which has no rate to count."""
    stations, sources = network.stations, {source.name: source for source in network.sources}
    links = [k for k in network.links if any(part.target == name for part in k.parts)]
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
