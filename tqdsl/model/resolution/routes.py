"""The routes as they are written: for each origin, where jobs go next."""

from __future__ import annotations

import itertools
from collections import defaultdict
from collections.abc import Mapping
from typing import NamedTuple

from tqdsl.errors import Place
from tqdsl.model.description import Route
from tqdsl.model.expressions.tree import ONE, Expr
from tqdsl.model.network import JobClass
from tqdsl.model.resolution.folding import fold
from tqdsl.model.resolution.quantities import distribution, probability
from tqdsl.model.resolution.scope import Scope
from tqdsl.model.resolution.translation import Environment
from tqdsl.model.syntax import Choice, Name, Node


class Branches(NamedTuple):
    """The probability of each target; None is the exit."""

    targets: Mapping[str | None, Expr]
    place: Place | None


# By origin and class. The class None stands for each that has no route of its own from there.
Routes = dict[tuple[str, str | None], Branches]


def stops(
    env: Environment, node: Name, begins: bool = False, ends: bool = False
) -> list[str | None]:
    """The sources and stations that one name in a path stands for; None is the exit.

    Only the name that `begins` a path can be a source, and only one that `ends` it the exit.
    """
    if env.is_word(node, "exit", "station", "source"):
        return [None]
    names, known = env.spellings(node), env.scope.names
    for name in names:
        if name not in known["station"] and name not in known["source"]:
            unfit = () if begins else env.scope.families["source"]
            raise env.scope.unknown(node, name, ("station", "source"), ["exit"] * ends, unfit)
    return [*names]


def resolve_routes(scope: Scope, classes: Mapping[str, JobClass]) -> Routes:
    routes: Routes = {}
    for route in scope.model.statements_of(Route):
        with scope.findings:
            for env in Environment(scope, route.place, {}, "a routing probability").each(
                route.loops
            ):
                if not _add_route(env, route, classes, routes):
                    break
    return routes


def _add_route(
    env: Environment, route: Route, classes: Mapping[str, JobClass], routes: Routes
) -> bool:
    """Whether every step could be read."""
    findings, failures = env.scope.findings, env.scope.findings.failures
    steps: list[Branches] = []
    for step in route.steps:
        with findings:
            if isinstance(step, Choice):
                steps.append(_choice(env.at(step.place), step))
            else:
                names = stops(env, step, step is route.steps[0], step is route.steps[-1])
                steps += [Branches({name: ONE}, step.place) for name in names]
    owners = _classes_of(env, route, classes)
    if findings.failures > failures:
        return False
    first = route.steps[0]
    if isinstance(first, Choice) or (len(route.steps) == 1 and not first.indices):
        mend = "A route begins at a source or a station: route A -> B"
        raise env.mistake("this route does not lead from one place to another", mend)
    _check_single_visits(env, steps)
    for before, after in itertools.pairwise(steps):
        _check_step(env, before, after)
        env.scope.spend(len(before.targets) * len(owners) * len(after.targets), env.place)
        for origin, owner in itertools.product(before.targets, owners):
            if origin is not None:
                _enter(env, routes, (origin, owner), after)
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


def _choice(outer: Environment, choice: Choice) -> Branches:
    branches = [
        (env, share.amount, stops(env, share.target, ends=True))
        for share in choice.shares
        for env in outer.at(share.place).each(share.loops)
    ]
    if not any(names for _, _, names in branches):
        raise outer.mistake("this choice has no branches", "Check its ranges.")
    fallback: dict[str | None, Expr] = {name: ONE for _, _, names in branches for name in names}
    targets = outer.scope.findings.recovering(lambda: _probabilities(outer, branches), fallback)
    return Branches(targets, outer.place)


def _probabilities(
    outer: Environment, branches: list[tuple[Environment, Node, list[str | None]]]
) -> dict[str | None, Expr]:
    targets: dict[str | None, list[Expr]] = defaultdict(list)
    for env, node, names in branches:
        chance = probability(env, env.expression(node), "a routing probability")
        for name in names:
            targets[name].append(chance)
    chances = [fold("+", terms, outer.place) for terms in targets.values()]
    return dict(zip(targets, distribution(outer, chances, "these probabilities"), strict=True))


def _check_step(env: Environment, before: Branches, after: Branches) -> None:
    if len(before.targets) == 1 and None in before.targets:
        raise env.at(before.place).mistake("no route leads on from the exit", "End the route here.")
    for name in after.targets:
        if name in env.scope.names["source"]:
            mend = "Send the jobs to a station, or to exit."
            raise env.at(after.place).mistake(f"no route can lead into the source {name}", mend)


def _check_single_visits(env: Environment, steps: list[Branches]) -> None:
    """A path may come back to a station only if it leaves the station the same way again."""
    onward: dict[str | None, Branches] = {}
    for before, after in itertools.pairwise(steps):
        for origin in before.targets:
            if origin and onward.setdefault(origin, after).targets != after.targets:
                cause = (
                    f"this route visits {origin} twice and goes on differently, but a job cannot "
                    "tell its second visit from its first"
                )
                mend = "Declare a station of its own for the second visit, and name it here."
                raise env.at(before.place).mistake(cause, mend)


def _enter(
    env: Environment, routes: Routes, key: tuple[str, str | None], branches: Branches
) -> None:
    earlier = routes.setdefault(key, branches)
    if earlier.targets != branches.targets:
        where = f" on line {earlier.place.line}" if earlier.place else ""
        targets = {**earlier.targets, **branches.targets}
        shares = ", ".join(f"{name or 'exit'}: 1/{len(targets)}" for name in targets)
        mend = (
            "Keep one route from it. To split its jobs by chance, give their shares in one choice, "
            f"as in: route {key[0]} -> {{ {shares} }}" + (f" for {key[1]}" if key[1] else "")
        )
        raise env.at(branches.place).mistake(f"{key[0]} already has another route{where}", mend)
