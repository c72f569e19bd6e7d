"""The routes as they are written: for each origin, where jobs go next."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Mapping
from typing import NamedTuple

from tqdsl.errors import ModelError
from tqdsl.model.description import Route
from tqdsl.model.network import JobClass
from tqdsl.model.resolution.forks import as_one_link, paths_of
from tqdsl.model.resolution.route_steps import Branches, is_way_out
from tqdsl.model.resolution.scope import Scope
from tqdsl.model.resolution.translation import Environment
from tqdsl.model.syntax import Choice, Dispatch, Name, Node, Switch

# An origin and a class. The class None stands for each that has no route of its own from there.
Origin = tuple[str, str | None]
Routes = dict[Origin, Branches]


class _Leg(NamedTuple):
    """From `origin`, which the step `before` leads to, jobs take the step `after`."""

    origin: Origin
    before: Branches
    after: Branches


def resolve_routes(scope: Scope, classes: Mapping[str, JobClass]) -> Routes:
    routes: Routes = {}
    for route in scope.model.statements_of(Route):
        with scope.findings:
            for env in Environment(scope, route.place, {}).each(route.loops):
                if not _add_route(env, route, classes, routes):
                    break
    return routes


def switched_into(scope: Scope) -> set[str]:
    """The families of classes that some route names after `as`."""

    def named(node: Node) -> Iterator[str]:
        if isinstance(node, Switch):
            yield node.job_class.name
            yield from named(node.step)
        elif isinstance(node, Choice):
            yield from (share.becomes.name for share in node.shares if share.becomes)
        elif isinstance(node, Dispatch):
            yield from (name for target in node.targets for name in named(target))

    routes = scope.model.statements_of(Route)
    return {name for route in routes for step in route.steps for name in named(step)}


def _add_route(
    env: Environment, route: Route, classes: Mapping[str, JobClass], routes: Routes
) -> bool:
    """Whether every step could be read."""
    findings, failures = env.scope.findings, env.scope.findings.failures
    ways = paths_of(env, route.steps)
    owners = _classes_of(env, route, classes)
    if findings.failures > failures:
        return False
    first = route.steps[0]
    if not isinstance(first, Name) or (len(route.steps) == 1 and not first.indices):
        mend = "A route begins at a source or a station: route A -> B"
        raise env.mistake("this route does not lead from one place to another", mend)
    paths = [list(_legs(env, steps, owner)) for steps in ways for owner in owners]
    for legs in paths:
        _check_single_visits(env, legs, classes)
    for before, after in itertools.chain(*map(itertools.pairwise, ways)):
        _check_step(env, before, after, classes)
    for leg in itertools.chain(*paths):
        _enter(env, routes, leg.origin, leg.after)
    return True


def _classes_of(
    env: Environment, route: Route, classes: Mapping[str, JobClass]
) -> list[str | None]:
    if route.job_class is None:
        if classes and all(jobs.visits is not None for jobs in classes.values()):
            cause = "no job takes this route, since every class has visit counts"
            raise env.mistake(cause, "Remove the routes, or the visits.")
        return [None]
    names = env.members(route.job_class, "class")
    for name in names:
        if classes[name].visits is not None:
            cause = f"{name} has visit counts, so it cannot have routes too"
            raise env.mistake(cause, "Keep one of the two.", route.job_class)
    return [*names]


def _legs(env: Environment, steps: list[Branches], owner: str | None) -> Iterator[_Leg]:
    """After a switch, the rest of the path is that of the new class."""
    owners = [owner]
    for before, after in itertools.pairwise(steps):
        env.scope.spend(len(before.targets) * len(owners) * len(after.targets), env.place)
        origins = dict.fromkeys(
            (target.name or "", target.becomes or job_class)
            for target, job_class in itertools.product(before.targets, owners)
            if not is_way_out(env, target.name)
        )
        yield from (_Leg(origin, before, as_one_link(after)) for origin in origins)
        owners = list(dict.fromkeys(job_class for _, job_class in origins))


def _check_step(
    env: Environment, before: Branches, after: Branches, classes: Mapping[str, JobClass]
) -> None:
    if all(is_way_out(env, target.name) for target in before.targets):
        name = next(iter(before.targets)).name
        cause = f"no route leads on from the {f'sink {name}' if name else 'exit'}"
        raise env.at(before.place).mistake(cause, "End the route here.")
    for name, becomes in after.targets:
        if name in env.scope.names["source"]:
            mend = "Send the jobs to a station, or to exit."
            raise env.at(after.place).mistake(f"no route can lead into the source {name}", mend)
        if becomes and classes[becomes].visits is not None:
            cause = f"{becomes} has visit counts, so no job can change into it"
            raise env.at(after.place).mistake(cause, "Give it routes in their place.")


def _check_single_visits(
    env: Environment, legs: list[_Leg], classes: Mapping[str, JobClass]
) -> None:
    """A path may come back to a station in one class only if it goes on in the same way."""
    onward: Routes = {}
    first_return = None
    for leg in legs:
        if leg.origin in onward:
            first_return = first_return or leg
            if onward[leg.origin].differs_from(leg.after):
                raise _second_visit(env.at(leg.before.place), leg, first_return, classes)
        onward[leg.origin] = leg.after


def _second_visit(
    env: Environment, leg: _Leg, first_return: _Leg, classes: Mapping[str, JobClass]
) -> ModelError:
    """The job has to change class where it first comes back, or an earlier station would differ."""
    (station, owner), taken = first_return.origin, env.scope.families.values()
    names = (f"Again{n if n > 1 else ''}" for n in itertools.count(1))
    new = next(name for name in names if not any(name in families for families in taken))
    cause = (
        f"this route visits {leg.origin[0]} twice and goes on differently, but a job cannot tell "
        "its second visit from its first"
    )
    mend = (
        f"Let it change class: declare 'class {new}', and write '{station} as {new}' where the "
        f"route comes back to {station}."
    )
    takers = [classes[owner]] if owner else list(classes.values())
    if takers and all(jobs.population is not None for jobs in takers):
        mend += f" Change back with 'as {takers[0].name}' after the route's last station."
    return env.mistake(cause, mend)


def _enter(env: Environment, routes: Routes, key: Origin, branches: Branches) -> None:
    earlier = routes.setdefault(key, branches)
    if earlier.differs_from(branches):
        where = f" on line {earlier.place.line}" if earlier.place else ""
        targets = {**earlier.targets, **branches.targets}
        shares = ", ".join(f"{target}: 1/{len(targets)}" for target in targets)
        mend = (
            "Keep one route from it. To split its jobs by chance, give their shares in one choice, "
            f"as in: route {key[0]} -> {{ {shares} }}" + (f" for {key[1]}" if key[1] else "")
        )
        raise env.at(branches.place).mistake(f"{key[0]} already has another route{where}", mend)
