"""The flow balances of the stations between which jobs pass in an instant."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping
from functools import cached_property
from typing import NamedTuple

from tqdsl.compiler.lowering.queues import Queue, shares
from tqdsl.compiler.lowering.routing import Routing
from tqdsl.compiler.lowering.rulebook import Balance, Rulebook, Tally
from tqdsl.compiler.lowering.servers import Servers
from tqdsl.model.events import MOVED, takes_no_time
from tqdsl.model.expressions.tree import Expr, total
from tqdsl.model.network import Link, Network, Visit

WAYS_OUT = ("served", "abandoned", MOVED)


def held_tally(link: Link) -> Tally:
    """What a job counts towards while it is held, and has yet to pick among alternatives."""
    return "held", link.origin, link.job_class


class Input(NamedTuple):
    """So many parts of a buffer go into each job of the `station`. The lead gives it its class."""

    station: str
    parts: int
    is_lead: bool


class Balances:
    """`inputs` has the buffers of the stations that assemble."""

    def __init__(self, network: Network, inputs: Mapping[str, Input], has_clocks: bool) -> None:
        self._network, self._inputs, self._has_clocks = network, inputs, has_clocks
        saturated = {(s.name, s.job_class) for s in network.sources if s.arrivals is None}
        drawn = (k for k in network.links if (k.origin, k.job_class) in saturated)
        # The instant flows of these stations have no other equation.
        self._essential = dict.fromkeys(
            [
                *(name for name, station in network.stations.items() if station.is_queue),
                *(part.target or "" for link in drawn for part in link.parts),
                *(m.origin for rule, m in network.moves if takes_no_time(rule) and not has_clocks),
            ]
        )

    def counts_release(self, link: Link) -> bool:
        """Whether a job that is held on `link` is counted as it is released, and not before.

        Only then is it known which alternative the job takes.
        """
        ways = self._network.alternatives(link)
        matters = any(way.target in self._essential for way in ways)
        return len(ways) > 1 and (matters or len({way.becomes for way in ways}) > 1)

    @cached_property
    def stations(self) -> dict[str, None]:
        """The stations that have a balance, in the order in which elimination should try them."""
        network, others = self._network, list[str | None]()
        # A simulation counts a rare overflow better than it finds it as a difference of flows.
        if not self._has_clocks:
            holding = (k for k in network.links if k.blocking == "after_service")
            queues = (k for k in network.links if self._is_queue(k.origin))
            links = (*queues, *filter(self.counts_release, holding))
            others += [part.target for link in links for part in link.parts]
            others += [move.target for rule, move in network.moves if takes_no_time(rule)]
        unsure = self._with_unsure_inflow() if others else set()
        names = (*self._essential, *(name for name in others if name and name not in unsure))
        return dict.fromkeys(names)

    def add(self, servers: Mapping[str, Servers], routing: Routing, book: Rulebook) -> None:
        """A held job has been counted as served and sent, so it is in the stock of its target."""
        coming = defaultdict[Visit, list[Expr]](list)
        for origin in servers.values():
            for link, held in origin.held.items():
                if self.counts_release(link):
                    released = book.flow(("released", link.origin, link.job_class))
                    book.balances.append(Balance(book.flow(held_tally(link)), released, held))
                    continue
                for part in link.parts:
                    coming[part.target or "", link.next_class].append(held)
        for name in self.stations:
            station = servers[name]
            for job_class in station.classes:
                due = total(coming[name, job_class])
                if isinstance(station, Queue):
                    book.balances += shares(station, job_class, due, routing, book)
                outflow = book.flow(*((way, name, job_class) for way in WAYS_OUT))
                stock = station.unfinished(job_class) + due
                if taken := self._inputs.get(name):
                    fitter = servers[taken.station]
                    for kind in [job_class] if taken.is_lead else fitter.classes:
                        outflow += taken.parts * book.flow(("served", fitter.name, kind))
                        stock += taken.parts * fitter.unfinished(kind)
                book.balances.append(Balance(book.flow(("sent", name, job_class)), outflow, stock))

    def _is_queue(self, name: str) -> bool:
        return name in self._network.stations and self._network.stations[name].is_queue

    def _with_unsure_inflow(self) -> set[str | None]:
        """The stations that batches go to, or jobs that are counted before they have picked."""
        network = self._network
        groups = {source.name for source in network.sources if source.batch}
        groups |= {name for name, station in network.stations.items() if station.batch}

        def is_unsure(link: Link) -> bool:
            waits = link.blocking == "after_service" and len(network.alternatives(link)) > 1
            return link.origin in groups or (waits and not self.counts_release(link))

        return {part.target for link in filter(is_unsure, network.links) for part in link.parts}
