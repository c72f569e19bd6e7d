"""What a network's picture says of its parts: their settings, in the model's own words."""

from __future__ import annotations

from collections.abc import Iterator, Mapping

from tqdsl.model.features import STATION_FEATURES
from tqdsl.model.features.feature import setting, settings_by_class
from tqdsl.model.network import Network, Source, Station
from tqdsl.model.resources import Resource
from tqdsl.output.text.amounts import Amounts
from tqdsl.output.text.model_summary import backlog, rule_in_words
from tqdsl.output.text.tables import counted, some_of

_MOST_CLASSES, _MOST_CAPTIONS, _MOST_SIZES = 3, 8, 4


def _amounts(network: Network) -> Amounts:
    return Amounts.of(network, digits=3, is_brief=True)


def source_note(network: Network, name: str) -> str:
    """A source of several classes is several streams, each with its own rate."""
    streams = [source for source in network.sources if source.name == name]
    if len(streams) > _MOST_CLASSES:
        return f"{len(streams)} streams"
    lines = (
        line + _for(stream.job_class if len(streams) > 1 else "")
        for stream in streams
        for line in _stream(stream, _amounts(network))
    )
    return "\n".join(lines)


def _stream(source: Source, amounts: Amounts) -> Iterator[str]:
    yield setting("", source.arrivals, amounts) if source.arrivals else "saturated"
    if source.batch and len(source.batch) > 1:
        sizes = [f"{size}: {amounts(chance)}" for size, chance in source.batch.items()]
        if len(sizes) > _MOST_SIZES:
            sizes[_MOST_SIZES - 2 : -1] = ["..."]
        yield f"batch {{ {', '.join(sizes)} }}"
    elif source.batch:
        yield f"batch {max(source.batch)}"


def resource_note(network: Network, resource: Resource) -> str:
    if resource.count is None:
        return counted(resource.units, "unit")
    return f"units {_amounts(network)(resource.count)}"


def station_note(network: Network, station: Station) -> str:
    amounts = _amounts(network)
    lines = ["queue"] if station.is_queue else settings_by_class("", station.service, amounts)
    lines += _places(station, amounts)
    for feature in STATION_FEATURES:
        lines += feature.settings(value, amounts) if (value := feature.of(station)) else []
    lines += [f"limit {limit.name}" for limit in network.limits_on(station.name)]
    lines += _counts("start", backlog(network, station.name))
    closed = (jobs for jobs in network.classes.values() if jobs.reference == station.name)
    lines += _counts("population", {c.name: c.population for c in closed if c.population})
    return "\n".join(lines)


def _places(station: Station, amounts: Amounts) -> Iterator[str]:
    if station.staffing:
        yield f"servers {amounts(station.staffing.count)}"
    elif station.servers != 1 and not station.is_queue:
        yield f"servers {station.servers or 'infinite'}"
    if station.room:
        yield station.room + " each" * bool(station.kit)
    if station.priorities and len(station.priorities) <= _MOST_CLASSES:
        ranks = ", ".join(f"{name} {rank}" for name, rank in station.priorities.items() if name)
        yield f"{station.discipline} {ranks}" if ranks else f"discipline {station.discipline}"
    elif station.discipline != "fcfs":
        yield f"discipline {station.discipline}"


def _counts(keyword: str, counts: Mapping[str, int]) -> list[str]:
    if len(counts) > _MOST_CLASSES:
        return [f"{keyword} {sum(counts.values())} in {len(counts)} classes"]
    return [f"{keyword} {count}{_for(name)}" for name, count in counts.items()]


def _for(job_class: str) -> str:
    return f" for {job_class}" if job_class else ""


def caption(network: Network) -> str:
    """The lines under the picture, for what belongs to no one station."""
    lines = [f"unit {unit}" for unit in network.units[:1]]
    lines += [
        f"limit {limit.name}: capacity {limit.capacity} in {some_of(limit.stations)}"
        for limit in network.limits
    ]
    lines += [f"var {v.name} in {'..'.join(v.ends)}" for v in network.variables if v.role is None]
    amounts = _amounts(network)
    lines += [f"rule {rule_in_words(rule, amounts)}" for rule in network.rules]
    if len(lines) > _MOST_CAPTIONS + 1:
        lines[_MOST_CAPTIONS:] = [f"and {len(lines) - _MOST_CAPTIONS:,} more, which tq check lists"]
    return "\n".join(lines)
