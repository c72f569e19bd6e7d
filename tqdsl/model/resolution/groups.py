"""The sizes of batches and kits, and what an assembly needs of the routes."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace

from tqdsl.model.description import Setting
from tqdsl.model.expressions.tree import ONE, Expr
from tqdsl.model.groups import Batch, Kit
from tqdsl.model.network import Network, Station
from tqdsl.model.resolution.diagnostics import listed
from tqdsl.model.resolution.folding import fold
from tqdsl.model.resolution.quantities import distribution, probability
from tqdsl.model.resolution.scope import Scope
from tqdsl.model.resolution.settings import Settings
from tqdsl.model.resolution.translation import Environment
from tqdsl.model.syntax import Choice, Node, Sizes, Span

# A rule has a step for each job that it moves.
_LARGEST = 1_000


def _size(env: Environment, node: Node, what: str) -> int:
    size = env.whole(node, what, 1)
    if size > _LARGEST:
        mend = "Count in larger units, so that one job stands for many."
        raise env.mistake(f"{what} is {size:,}, and can be at most {_LARGEST:,}", mend, node)
    return size


def group_sizes(env: Environment, setting: Setting, source: str) -> dict[int, Expr] | None:
    """The probability of each size of a source's groups. None if jobs come alone."""
    node, what = setting.value, f"the batch of {source}"
    assert node is not None
    if isinstance(node, Span):
        mend = "Give one size, or the probability of each, as in: batch { 2: 0.5, 3: 0.5 }"
        raise env.mistake(f"{what} is a range, which only a station's batch can be", mend)
    sizes: dict[int, Expr] = {} if isinstance(node, Sizes) else {_size(env, node, what): ONE}
    if isinstance(node, Sizes):
        terms, noun = defaultdict(list), "the probability of a batch size"
        for entry in node.entries:
            for inner in env.at(entry.place).for_constant(noun).each(entry.loops):
                chance = probability(inner, inner.expression(entry.chance), noun)
                terms[_size(inner, entry.size, what)].append(chance)
        if not terms:
            raise env.mistake(f"{what} has no sizes", "Check its ranges.")
        chances = [fold("+", terms[size], env.place) for size in sorted(terms)]
        chances = distribution(env, chances, "these probabilities")
        sizes = dict(zip(sorted(terms), chances, strict=True))
    return None if sizes.keys() == {1} else sizes


def read_batch(settings: Settings) -> Batch | None:
    given, what = settings.value("batch"), f"the batch of {settings.name}"
    assert given is not None
    env, node = given
    if isinstance(node, Sizes):
        mend = "Give one size, or the least and the greatest, as in: batch 2..4"
        raise env.mistake(f"{what} has probabilities, which only a source's batch can have", mend)
    ends = (node.low, node.high) if isinstance(node, Span) else (node, node)
    least, most = (_size(env, end, what) for end in ends)
    if least > most:
        raise env.mistake(f"{what} runs from {least} down to {most}", f"Write {most}..{least}.")
    return Batch(least, most) if most > 1 else None


def read_kit(settings: Settings) -> Kit:
    given = settings.value("assembles")
    assert given is not None and isinstance(given[1], Choice)
    outer, parts = given[0], dict[str, int]()
    for share in given[1].shares:
        for env in outer.at(share.place).each(share.loops):
            kind = "source" if share.target.name in env.scope.families["source"] else "station"
            for name in env.members(share.target, kind):
                if name in parts or name == settings.name:
                    cause = f"{settings.name} assembles from {name} twice"
                    cause = cause if name in parts else f"{name} assembles from itself"
                    raise env.mistake(cause, "Name each upstream station once.")
                parts[name] = _size(env, share.amount, f"the number of parts from {name}")
    if not parts:
        raise outer.mistake(f"{settings.name} assembles nothing", "Check its ranges.")
    return Kit(parts)


def with_room_for_groups(settings: Settings, station: Station) -> Station:
    """`station` with a place for each job of each batch, or with a buffer for each input."""
    batch, kit, room = station.batch, station.kit, settings.one("capacity", "buffer")
    if room is None or station.capacity is None:
        return station
    env, servers = settings.env.at(room.place), station.servers or 0
    buffer = station.capacity - servers
    if batch and not kit and room.keyword == "buffer":
        kept = replace(batch, keeps_seats=not station.is_shared)
        return replace(station, capacity=buffer + servers * batch.most, batch=kept)
    if batch and not kit and batch.most > station.capacity:
        cause = f"{station.name} has a batch of {batch}, but a capacity of only {station.capacity}"
        mend = f"Capacity counts the jobs in service too. Give at least {batch.most}, or a buffer."
        raise env.mistake(cause, mend)
    if kit is None:
        return station
    if room.keyword == "capacity":
        cause = f"{station.name} assembles, so it has a buffer for each input and no one capacity"
        raise env.mistake(cause, f"Write buffer {max(buffer, *kit.parts.values())}.")
    origin = max(kit.parts, key=kit.parts.__getitem__)
    if (count := kit.parts[origin]) > buffer:
        cause = (
            f"a kit of {station.name} takes {count} from {origin}, but its buffer holds {buffer}"
        )
        raise env.mistake(cause, f"A kit gathers in the buffers. Write buffer {count} or more.")
    capacity = servers * (batch.most if batch else 1) + buffer * len(kit.parts)
    return replace(station, capacity=capacity, kit=replace(kit, buffer=buffer))


def check_groups(scope: Scope, network: Network) -> None:
    for station in network.stations.values():
        for cause, mend in (*_batch_faults(network, station), *_kit_faults(network, station)):
            scope.note(cause, mend, station.place)


def _batch_faults(network: Network, station: Station) -> Iterator[tuple[str, str]]:
    if station.batch is None:
        return
    waits = f"{station.name} waits for a batch of {station.batch.least}"
    for limit in network.limits_on(station.name):
        if limit.capacity < station.batch.least:
            yield f"{waits}, but the limit {limit.name} is {limit.capacity}", "Raise the limit."
    if 0 < (jobs := network.visitors(station.name) or 0) < station.batch.least:
        yield f"{waits}, but only {jobs} jobs can come", "Raise the population."


def _kit_faults(network: Network, station: Station) -> Iterator[tuple[str, str]]:
    if (kit := station.kit) is None:
        return
    name, inflows = station.name, defaultdict(list)
    for link in (link for link in network.links if link.target == name):
        inflows[link.origin].append(link)
    if any(jobs.visits and name in jobs.visits for jobs in network.classes.values()):
        yield f"visit counts do not say where the parts at {name} come from", "Write routes."
        return
    if joined := [link.joins for links in inflows.values() for link in links if link.joins]:
        cause = f"{joined[0]} joins its parts itself, so {name} gets one job and no kit"
        yield cause, "Remove 'assembles', or put a station in between."
        return
    for origin in [origin for origin in inflows if origin not in kit.parts]:
        cause = f"{origin} leads to {name}, which assembles only from {listed(kit.parts)}"
        yield cause, f"Add '{origin}: 1' to its kit, or send those jobs to another station."
    saturated = {source.name for source in network.sources if source.arrivals is None}
    is_endless = station.servers is None and saturated.issuperset(kit.parts)
    for origin in kit.parts:
        classes = list(dict.fromkeys(link.next_class for link in inflows[origin]))
        if not classes:
            cause = f"{name} assembles from {origin}, but no route leads from there to it"
            yield cause, f"Add: route {origin} -> {name}"
        elif origin in saturated and (kit.buffer is None or is_endless):
            cause = f"{name} would take infinitely many parts from the saturated {origin}"
            yield cause, "Give it a buffer and a number of servers."
        elif kit.used_up(origin) and len(classes) > 1:
            cause = f"{name} uses up parts of several classes from {origin}"
            yield cause, f"Let them change into one: route {origin} -> {name} as {classes[0]}"
        elif kit.used_up(origin) and network.population(*classes) is not None:
            cause = f"the closed class {classes[0]} would lose the parts that {name} uses up"
            yield cause, f"Only the first of a kit goes on. Begin it with '{origin}: 1'."
