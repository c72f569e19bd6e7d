"""Bulk service, by Neuts's general rule: a server waits for a least number, and takes up to a most.

Each load that a server can have is a route choice of its own, so phases, failures and clocks need
to know nothing of batches.
"""

from __future__ import annotations

import math
from collections.abc import Iterator

from tqdsl.compiler.lowering.batch_servers import BatchServers
from tqdsl.compiler.lowering.blocking import holding_links, rule_on
from tqdsl.compiler.lowering.extension import Extension, RouteChoice
from tqdsl.compiler.lowering.rulebook import Rulebook
from tqdsl.model.expressions.tree import (
    ONE,
    constant,
    is_constant,
)
from tqdsl.model.groups import Batch
from tqdsl.model.network import Link, Network, Station

# Each load has variables and rules of its own.
_MOST_LOADS, _MOST_BLOCKED_SERVERS = 2_000, 100


class Lowering(Extension):
    @staticmethod
    def clashes(network: Network, station: Station) -> Iterator[str]:
        batch, classes = _batch(station), len(station.service)
        sizes = range(batch.least, batch.most + 1)
        mixtures = sum(math.comb(size + classes - 1, size) for size in sizes)
        if mixtures > _MOST_LOADS and station.mixes_classes:
            yield f"can mix its classes into over {_MOST_LOADS:,} batches; use fewer classes"
        yield from _blocking_clashes(network, station)

    def add_rules(self, book: Rulebook, working: object) -> None:
        assert isinstance(self.servers, BatchServers)
        self.servers.add_starts(book)
        self.servers.add_bookkeeping(book)


def _batch(station: Station) -> Batch:
    assert station.batch is not None
    return station.batch


def _blocking_clashes(network: Network, station: Station) -> Iterator[str]:
    links = [k for name in station.service for k in network.links_from(station.name, name)]
    most = _batch(station).most
    for link in links:
        rule, ways = rule_on(network, link), network.alternatives(link)
        if rule.can_deadlock and not rule.holds and sum(_places(network, k) for k in ways) < most:
            ends = " or ".join(way.end for way in ways)
            yield (
                f"has a batch that needs room for all its jobs under {link.blocking}, and "
                f"{ends} never has room for {most}; use after_service"
            )
    if holding_links(network, station) and (station.servers or math.inf) > _MOST_BLOCKED_SERVERS:
        yield (
            f"would have to remember which jobs each of over {_MOST_BLOCKED_SERVERS} blocked "
            "servers holds; use fewer servers, or put a queue after it"
        )


def _places(network: Network, link: Link) -> float:
    """The most jobs that can take `link` at once."""
    targets = [network.stations[part.target or ""] for part in link.parts]
    sizes = [target.kit.buffer if target.kit else target.capacity for target in targets]
    sizes += [limit.capacity for part in link.parts for limit in network.limits_met(part)]
    return min(filter(None, sizes), default=math.inf)


def loads(network: Network, station: Station) -> dict[str, list[RouteChoice]]:
    """The batches that a server can take, each under its slowest class, whose time it lasts."""
    batch, names = _batch(station), list(station.service)
    means = {name: time.mean for name, time in station.service.items()}
    if all(map(is_constant, means.values())):
        names.sort(key=lambda name: _rate_of(station, name))
    choices: dict[str, list[RouteChoice]] = {name: [] for name in station.service}
    for size in range(batch.least, batch.most + 1):
        for load in _loads_of(size, names, mixed=station.mixes_classes):
            links = network.links_from(station.name, load[0][0])
            choices[load[0][0]].append(RouteChoice(links, ONE, load))
    return choices


def _rate_of(station: Station, job_class: str) -> float:
    return float(constant(station.service[job_class].mean_rate))


def _loads_of(size: int, names: list[str], mixed: bool) -> Iterator[tuple[tuple[str, int], ...]]:
    if not mixed:
        yield from (((name, size),) for name in names)
        return
    for counts in _compositions(size, len(names)):
        yield tuple((name, count) for name, count in zip(names, counts, strict=True) if count)


def _compositions(size: int, parts: int) -> Iterator[tuple[int, ...]]:
    if parts == 1:
        yield (size,)
        return
    for first in range(size, -1, -1):
        yield from ((first, *rest) for rest in _compositions(size - first, parts - 1))
