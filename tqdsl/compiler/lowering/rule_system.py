"""A network's stations, sources and own rules, put together as one rule system."""

from __future__ import annotations

from dataclasses import replace

from tqdsl.compiler.lowering.applicability import refusal, why_not_lowered
from tqdsl.compiler.lowering.arrivals import SourceRules
from tqdsl.compiler.lowering.balances import Balances
from tqdsl.compiler.lowering.batch_servers import BatchServers
from tqdsl.compiler.lowering.blocking import BlockingState, holding_links, route_choices
from tqdsl.compiler.lowering.events import EventRules
from tqdsl.compiler.lowering.extension import DONE
from tqdsl.compiler.lowering.features import extensions_at
from tqdsl.compiler.lowering.features.assembly import Assemblies
from tqdsl.compiler.lowering.features.batch import loads
from tqdsl.compiler.lowering.forks import Matching, joins_by_record, out_of_step
from tqdsl.compiler.lowering.group_service import GroupRules
from tqdsl.compiler.lowering.instant_flows import with_instant_flows
from tqdsl.compiler.lowering.moves import MoveRules
from tqdsl.compiler.lowering.queues import Queue, add_queue_rules
from tqdsl.compiler.lowering.readings import departures, flows, readings
from tqdsl.compiler.lowering.resources import ResourcePool
from tqdsl.compiler.lowering.rulebook import Rulebook
from tqdsl.compiler.lowering.schedules import clocked_rules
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
    stoppable = tuple(name for name in network.stations if may_have_zero_rate(network, name))
    patient = (s for s in network.stations.values() if not s.patience)
    gathering = dict.fromkeys(out_of_step(network), "")
    gathering |= {s.name: "kit" if s.kit else "batch" for s in patient if s.kit or s.batch}
    given, assemblies = network, Assemblies(network)
    network = assemblies.network
    servers = {
        name: _servers(network, s, spare_slots, clocks) for name, s in network.stations.items()
    }
    balances = Balances(network, assemblies.inputs, clocks)
    blocking, book = BlockingState(network, servers, spare_slots, balances), Rulebook(clocks)
    read = {leaf: value for s in servers.values() for leaf, value in readings(s, blocking)}
    pools = [
        ResourcePool(resource, servers, blocking.running, spare_slots)
        for resource in network.resources.values()
    ]
    read |= {leaf: value for pool in pools for leaf, value in pool.readings()}
    meanings = assemblies.merged(read | dict(blocking.forks.readings()))
    if any(station.staffing for station in network.stations.values()):
        # A number of servers may read the jobs of a station.
        meanings = {leaf: RuleSystem((), (), meanings).expand(v) for leaf, v in meanings.items()}
    expand = book.expand = RuleSystem((), (), meanings).expand
    moves = MoveRules(network, servers, blocking, book)
    moves.add()
    written = [*(r for r in network.rules if not r.move), *moves.own]
    written += clocked_rules(network.timetable) if network.timetable else ()
    moving = {rule.name for rule, _ in network.moves}
    events = EventRules([rule for rule in written if rule.on], servers, assemblies.owner, moving)
    book.with_events = events.merged
    sources = SourceRules(network, servers, blocking, book)
    blocking.routing.add_checks(book)
    sources.add()
    for station in servers.values():
        if any(mode.interruption == DONE for mode in station.modes):
            GroupRules(network, station, blocking, book).add()
        elif not isinstance(station, Queue):
            StationRules(station, blocking, book).add()
    blocking.add_releases(book)
    blocking.forks.add_rules(book)
    add_queue_rules(servers, blocking, book)
    assemblies.add_rules(servers, book)
    for pool in pools:
        pool.add_rules(book)
    for rule in written:
        if rule.after:
            add_delayed_rule(book, rule, rule.after)

    own = [variable for station in servers.values() for variable in station.variables]
    own += [variable for pool in pools for variable in pool.variables]
    variables = (*own, *blocking.variables, *sources.variables, *network.variables, *book.variables)
    rules = list(events.merged_into(book.rules([r for r in written if not (r.after or r.on)])))
    rates = assemblies.merged(flows(network, book) | dict(assemblies.used_up(book)))
    rates |= events.flows()
    balances.add(servers, blocking.routing, book)
    book.balances += events.balances(book)
    at_stations = (stage for station in servers.values() for stage in stages(station, network))
    system = RuleSystem(
        variables,
        tuple(rule.rewritten(expand) for rule in rules),
        meanings | {flow: expand(rate) for flow, rate in rates.items()},
        {name: expand(rate) for name, rate in departures(network, book).items()},
        tuple(
            replace(wait, stuck=expand(wait.stuck), on={n: expand(on) for n, on in wait.on.items()})
            for wait in WaitForGraph(network, servers, blocking, pools).equations()
        ),
        stoppable,
        (*at_stations, *blocking.forks.stages()),
        tuple(clock.rewritten(expand) for clock in book.clocks.values()),
        gathering,
    )
    return assemblies.as_given(with_instant_flows(system, given, book))


def _servers(network: Network, station: Station, spare_slots: int, clocks: bool) -> Servers:
    holding, extensions = holding_links(network, station), extensions_at(station)
    if station.batch:
        choices = loads(network, station)
        return BatchServers(network, station, choices, holding, spare_slots, clocks, extensions)
    choices = {name: route_choices(network, station, name) for name in station.service}
    if network.forks and joins_by_record(network, station.name):
        extensions.append(Matching)
    kind = Queue if station.is_queue else Servers
    return kind(network, station, choices, holding, spare_slots, clocks, extensions)
