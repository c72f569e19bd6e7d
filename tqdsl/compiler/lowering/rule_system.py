"""A network's stations, sources and own rules, put together as one rule system."""

from __future__ import annotations

from tqdsl.compiler.lowering.applicability import refusal, why_not_lowered
from tqdsl.compiler.lowering.arrivals import SourceRules
from tqdsl.compiler.lowering.blocking import BlockingState, holding_links, route_choices
from tqdsl.compiler.lowering.features import extensions_at
from tqdsl.compiler.lowering.queues import Queue, add_queue_rules
from tqdsl.compiler.lowering.readings import departures, flows, readings
from tqdsl.compiler.lowering.rulebook import Rulebook
from tqdsl.compiler.lowering.servers import Servers
from tqdsl.compiler.lowering.service import StationRules
from tqdsl.compiler.lowering.stages import stages
from tqdsl.compiler.lowering.timers import add_delayed_rule
from tqdsl.compiler.lowering.wait_for_graph import WaitForGraph
from tqdsl.compiler.positivity import may_have_zero_rate
from tqdsl.model.network import Network, Station
from tqdsl.model.rules import RuleSystem


def lower(network: Network, spare_slots: int = 32, *, clocks: bool = False) -> RuleSystem:
    """The variables and rules that `network` stands for.

    An unlimited queue of several kinds of job gets `spare_slots` places, and a provisional variable
    that overflows when they run out. The rules make a Markov chain, unless `clocks` are allowed:
    then a time that is not exponential is a clock, and they can only be simulated.

    Raises NotApplicableError with `why_not_lowered`'s reason.
    """
    if reason := why_not_lowered(network, clocks=clocks):
        raise refusal(network, reason)
    servers = {
        name: _servers(network, s, spare_slots, clocks) for name, s in network.stations.items()
    }
    blocking, book = BlockingState(network, servers, spare_slots), Rulebook(clocks)
    sources = SourceRules(network, servers, blocking, book)
    blocking.routing.add_checks(book)
    sources.add()
    for station in servers.values():
        if not isinstance(station, Queue):
            StationRules(station, blocking, book).add()
    blocking.add_releases(book)
    add_queue_rules(servers, blocking, book)
    for rule in network.rules:
        if rule.after:
            add_delayed_rule(book, rule, rule.after)

    own = [variable for station in servers.values() for variable in station.variables]
    variables = (*own, *blocking.variables, *sources.variables, *network.variables, *book.variables)
    meanings = {leaf: value for s in servers.values() for leaf, value in readings(s, blocking)}
    expander = RuleSystem(variables, (), meanings)
    rules = book.rules([rule for rule in network.rules if not rule.after])
    return RuleSystem(
        variables,
        tuple(rule.rewritten(expander.expand) for rule in rules),
        meanings | {flow: expander.expand(rate) for flow, rate in flows(network, book).items()},
        {name: expander.expand(rate) for name, rate in departures(network, book).items()},
        WaitForGraph(network, servers, blocking).equations(),
        tuple(name for name in network.stations if may_have_zero_rate(network, name)),
        tuple(stage for station in servers.values() for stage in stages(station, network)),
        tuple(clock.rewritten(expander.expand) for clock in book.clocks.values()),
    )


def _servers(network: Network, station: Station, spare_slots: int, clocks: bool) -> Servers:
    choices = {name: route_choices(network, station, name) for name in station.service}
    holding = holding_links(network, station)
    kind = Queue if station.is_queue else Servers
    return kind(network, station, choices, holding, spare_slots, clocks, extensions_at(station))
