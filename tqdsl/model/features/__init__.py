"""The features that a network may have. A method refuses those that it has not declared."""

from __future__ import annotations

from tqdsl.model.features import assembly, batch, failures, patience, prepare, setup, startup
from tqdsl.model.features.feature import Feature
from tqdsl.model.network import BLOCKING_RULES

STATION_FEATURES = tuple(
    module.FEATURE for module in (prepare, failures, patience, startup, batch, assembly, setup)
)

_OWN = "the model has variables or rules of its own"
_RULE_FIELDS = ". name guard guard:state rate rate:state updates updates:state priority"
_STATION = "station {0.name} "
_OPEN = "source {0.name} makes the network open or mixed, and not closed"
_NOT_POISSON = "source {0.name} is not a Poisson stream of fixed rate"
_PHASES = "the service at station {0.name} is not exponential"
_VARYING = "the rate of station {0.name} depends on its load, or on another part of the state"
_SCHEDULED_MEANS = (
    "patience.time.rates:state patience.by_class.rates:state failures.uptime.rates:state "
    "failures.repair.rates:state startup.rates:state setup.time.rates:state "
    "setup.by_class.rates:state"
)
_GENERAL = "is not made of exponential phases"

# The times that no Markov chain can hold. The lowering makes each a clock on a rule.
GENERAL_TIMES = (
    Feature(
        "general_arrivals",
        "sources",
        "arrivals.law",
        "source {0.name} has {0.arrivals.law.name} gaps, a time that " + _GENERAL,
    ),
    Feature("general_service", "stations", "service.law", "the service at {0.name} " + _GENERAL),
    Feature(
        "general_failures",
        "stations",
        "failures.uptime.law failures.repair.law",
        "the time to a failure or of a repair at {0.name} " + _GENERAL,
    ),
    Feature(
        "general_patience",
        "stations",
        "patience.time.law patience.by_class.law",
        "the patience at {0.name} " + _GENERAL,
    ),
    Feature("general_startup", "stations", "startup.law", "the startup at {0.name} " + _GENERAL),
    Feature(
        "general_setup",
        "stations",
        "setup.time.law setup.by_class.law",
        "the setup at {0.name} " + _GENERAL,
    ),
    Feature("general_rules", "rules", "after.law", "the time of rule {0.name} " + _GENERAL),
)


def _in_phases(name: str, times: str, noun: str) -> Feature:
    marks = " ".join(f"{time}.initial {time}.proceed" for time in times.split())
    clause = noun + " at station {0.name} is not exponential"
    return Feature(f"phased_{name}", "stations", marks, clause)


# A refusal names the first feature that a method lacks, so the most basic ones come first.
FEATURES = (
    Feature("schedule", "timetable", ". lengths periods", "a schedule changes with the clock"),
    *GENERAL_TIMES,
    Feature("events", "rules", "on on.event on.stations", "rule {0.name} fires with an event"),
    Feature("moves", "rules", "move move.origin move.target move.sink", "rule {0.name} moves jobs"),
    Feature("moves", "stations", "is_moved_from", "a rule moves jobs from {0.name}"),
    Feature(
        "varying_servers",
        "stations",
        "staffing staffing.count staffing.count:state staffing.keeps_buffer",
        "the number of servers of {0.name} varies",
    ),
    Feature("varying_servers", "resources", "count count:state", "the units of {0.name} vary"),
    Feature("rules", "variables", ". name low high start role", _OWN),
    Feature("rules", "rules", _RULE_FIELDS, _OWN),
    Feature(
        "unlimited_variables",
        "variables",
        "high=None open_below",
        "the variable {0.name} is unlimited",
    ),
    Feature(
        "phased_rules",
        "rules",
        "after after.rates after.rates:state after.initial after.proceed",
        "the time of rule {0.name} is not exponential",
    ),
    Feature("closed", "classes", "population reference start visits", "class {0.name} is closed"),
    Feature("open", "sources", ". name job_class arrivals arrivals.rates", _OPEN),
    Feature("saturated", "sources", "arrivals=None", "source {0.name} is saturated"),
    Feature("phased_arrivals", "sources", "arrivals.initial arrivals.proceed", _NOT_POISSON),
    Feature("varying_arrivals", "sources", "arrivals.rates:state", _NOT_POISSON),
    Feature("limit", "limits", ". name stations capacity", "the limit {0.name} can be reached"),
    Feature("queue", "stations", "is_queue", "{0.name} is a queue without servers"),
    Feature("first", "links", "policy=first", "{0.origin} routes by first(...)"),
    Feature("shortest", "links", "policy=shortest", "{0.origin} routes by shortest(...)"),
    Feature("cycle", "links", "policy=cycle turns", "{0.origin} routes by cycle(...)"),
    Feature(
        "varying_routes", "links", "probability:state", "the route of {0.origin} reads the state"
    ),
    Feature("varying_routes", "saturated_choices", ".", "{0} waits for the station that it picks"),
    Feature("class_switching", "links", "becomes", "jobs change class on {0.origin} -> {0.end}"),
    Feature("sinks", "links", "sink", "jobs leave by the sink {0.sink}"),
    Feature("fork", "links", "fork fork.branches", "jobs are split on {0.origin} -> {0.end}"),
    Feature("fork", "links", "joins joins.branches", "parts are joined after {0.origin}"),
    Feature("batch_arrivals", "sources", "batch", "the jobs of source {0.name} arrive in groups"),
    Feature("resources", "resources", ". name units", "stations share the resource {0.name}"),
    Feature("resources", "stations", "uses repair_uses setup_uses", _STATION + "uses a resource"),
    Feature("start", "backlogs", ".", "open jobs are at {0} from the start"),
    *STATION_FEATURES,
    Feature(
        "class_patience",
        "stations",
        "patience.by_class patience.by_class.rates",
        "the patience at station {0.name} depends on the class",
    ),
    _in_phases("patience", "patience.time patience.by_class", "the patience"),
    _in_phases(
        "failures", "failures.uptime failures.repair", "the time to a failure or of a repair"
    ),
    _in_phases("startup", "startup", "the startup"),
    Feature("capacity", "stations", "capacity", _STATION + "can be full"),
    *(
        Feature(rule, "links", f"blocking={rule}", "station {0.origin} blocks by the rule " + rule)
        for rule in BLOCKING_RULES
    ),
    Feature("servers", "stations", "servers", _STATION + "has several servers"),
    Feature("infinite_servers", "stations", "servers=None", _STATION + "has infinite servers"),
    Feature("ps", "stations", "discipline=ps", _STATION + "shares its servers by discipline ps"),
    Feature("priority", "stations", "discipline=priority", _STATION + "serves by priority"),
    Feature("preemptive", "stations", "discipline=preemptive", _STATION + "preempts by priority"),
    Feature("lcfs", "stations", "discipline=lcfs", _STATION + "serves the newest job first"),
    Feature("random", "stations", "discipline=random", _STATION + "serves in random order"),
    Feature("exhaustive", "stations", "discipline=exhaustive", _STATION + "serves class by class"),
    Feature("phases", "stations", "service.initial service.proceed", _PHASES),
    Feature("varying_service", "stations", "service.rates:state", _VARYING),
    Feature("varying_service", "stations", _SCHEDULED_MEANS, "a mean at {0.name} has a schedule"),
)


def supporting(names: str) -> frozenset[str]:
    """The features that a method declares, from their names with spaces between."""
    declared = frozenset(names.split())
    if unknown := declared - {feature.name for feature in FEATURES}:
        raise ValueError(f"there is no feature {min(unknown)}")
    return declared
