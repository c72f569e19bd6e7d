"""Classes and sources: where the jobs come from."""

from __future__ import annotations

from collections import defaultdict
from functools import partial

from tqdsl.model.description import ARRIVAL_SETTINGS, Setting
from tqdsl.model.expressions.tree import ONE, Expr
from tqdsl.model.network import UNNAMED, JobClass, Phases, Source
from tqdsl.model.resolution.diagnostics import listed
from tqdsl.model.resolution.distributions import phases_of
from tqdsl.model.resolution.folding import fold, value_of
from tqdsl.model.resolution.groups import group_sizes
from tqdsl.model.resolution.quantities import amount
from tqdsl.model.resolution.routes import switched_into
from tqdsl.model.resolution.scope import Scope
from tqdsl.model.resolution.settings import Settings
from tqdsl.model.resolution.translation import Environment
from tqdsl.model.syntax import Choice


def resolve_classes(scope: Scope) -> tuple[dict[str, JobClass], dict[str, int]]:
    """The declared classes, without their start and their blocking; and their priorities."""
    classes, priorities = {}, {}
    for member in scope.members["class"]:
        settings = Settings(scope, member)
        # Should the rest fail, this still tells the sources whether the class is open.
        classes[member.name] = JobClass(
            member.name, 0 if settings.has("population", "visits") else None
        )
        with scope.findings:
            classes[member.name] = _job_class(settings)
        with scope.findings:
            if given := settings.value("priority"):
                priorities[member.name] = given[0].whole(given[1], "a priority", 0)
    return classes, priorities


def _job_class(settings: Settings) -> JobClass:
    name, place = settings.name, settings.env.place
    population, visits = settings.one("population"), settings.value("visits")
    if population is None or population.value is None:
        if visits:
            mend = "Add 'population N at A', or give an open class a source and routes."
            raise visits[0].mistake(f"{name} has visit counts but no population", mend)
        return JobClass(name, place=place)
    env = settings.env.at(population.place)
    read_count = partial(env.whole, population.value, f"the population of {name}", 0)
    count = env.scope.findings.recovering(read_count, 0)
    if population.at is None:
        mend = f"Name its reference station: population {count} at A"
        raise env.mistake(f"the jobs of {name} start nowhere", mend)
    reference = env.member(population.at, "station")
    if visits is None:
        return JobClass(name, count, reference, place=place)
    assert isinstance(visits[1], Choice)
    counts = _visits(visits[0], visits[1])
    if reference not in counts or value_of(counts[reference], "a visit count", place) == 0:
        cause = f"{name} does not visit its reference station {reference}"
        raise visits[0].mistake(cause, f"Give it a visit count, such as {reference}: 1.")
    return JobClass(name, count, reference, visits=counts, place=place)


def _visits(outer: Environment, choice: Choice) -> dict[str, Expr]:
    counts: dict[str, list[Expr]] = defaultdict(list)
    what = "a visit count"
    for share in choice.shares:
        if share.becomes:
            raise outer.mistake("a job changes class on a route only", "Remove the 'as'.")
        for env in Environment(outer.scope, share.place, outer.indices, what).each(share.loops):
            count = amount(env, env.expression(share.amount), what)
            for station in env.members(share.target, "station"):
                counts[station].append(count)
    return {station: fold("+", terms, outer.place) for station, terms in counts.items()}


def resolve_sources(scope: Scope, classes: dict[str, JobClass]) -> tuple[Source, ...]:
    """Every stream of arrivals. Adds the unnamed class to `classes` if a source emits it."""
    sources = []
    # A class that jobs change into is emitted only by a source that names it.
    later = {c for family in switched_into(scope) for c in scope.families["class"].get(family, ())}
    open_classes = [c for c, jobs in classes.items() if jobs.population is None and c not in later]
    for member in scope.members["source"]:
        settings = Settings(scope, member)
        if not settings.has(*ARRIVAL_SETTINGS):
            mend = "Add 'rate E', or 'saturated' if it never runs out."
            cause = f"the source {member.name} does not say how often jobs come"
            scope.note(cause, mend, settings.env.place)
        emitted: set[str] = set()
        batches = _batches(settings)
        for given, env, setting in settings.by_class(*ARRIVAL_SETTINGS):
            with scope.findings:
                name = given or _only_open_class(env, open_classes)
                if classes.setdefault(name, JobClass(name)).population is not None:
                    mend = "Remove its population, or let the source emit an open class."
                    raise env.mistake(f"{name} is a closed class, so it has no source", mend)
                if name in emitted:
                    raise env.mistake(f"{member.name} emits {name} twice", "Keep one of them.")
                emitted.add(name)
                time = _arrivals(env, setting, member.name)
                batch = batches.get(name, batches.get(None))
                if batch and time is None:
                    cause = f"{member.name} is saturated, so its jobs do not arrive in groups"
                    raise env.mistake(cause, "Remove 'batch', or give the rate of the groups.")
                sources.append(Source(member.name, name, time, settings.env.place, batch))
        for name in [name for name in batches if name and emitted and name not in emitted]:
            cause = f"{member.name} has a batch for {name}, but does not emit that class"
            scope.note(cause, f"Add 'rate E for {name}', or remove it.", settings.env.place)
    return tuple(sources)


def _batches(settings: Settings) -> dict[str | None, dict[int, Expr] | None]:
    batches = {}
    for name, env, setting in settings.by_class("batch"):
        with env.scope.findings:
            batches[name] = group_sizes(env, setting, settings.name)
    return batches


def _arrivals(env: Environment, setting: Setting, name: str) -> Phases | None:
    if setting.keyword == "saturated":
        return None
    fallback = Phases.exponential(ONE)
    return env.scope.findings.recovering(lambda: phases_of(env, setting, name), fallback)


def _only_open_class(env: Environment, open_classes: list[str]) -> str:
    if len(open_classes) > 1:
        cause = f"this source could emit {listed(open_classes, 'or')}"
        raise env.mistake(cause, f"Say which: add 'for {open_classes[0]}'.")
    return open_classes[0] if open_classes else UNNAMED
