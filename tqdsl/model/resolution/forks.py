"""`fork(A -> B, C)` in a route, and what its branches may not do."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Sequence

from tqdsl.model.expressions.tree import ONE
from tqdsl.model.groups import Fork
from tqdsl.model.network import Link, Network
from tqdsl.model.resolution.route_steps import (
    Branches,
    Target,
    check_switches,
    is_way_out,
    steps_of,
)
from tqdsl.model.resolution.scope import Scope
from tqdsl.model.resolution.translation import Environment
from tqdsl.model.syntax import Name, Node, Parallel

Path = list[Branches]


def paths_of(env: Environment, nodes: Sequence[Node], is_route: bool = True) -> list[Path]:
    """Plain paths that between them pass through every branch. A route without forks is one."""
    paths: list[Path] = [[]]
    joined = None
    for node in nodes:
        fork, ways = None, [Path()]
        with env.scope.findings:
            check_switches(env, node)
            if isinstance(node, Parallel):
                fork, ways = _fork(env.at(node.place), node)
            else:
                ends = is_route and node is nodes[0], is_route and node is nodes[-1]
                ways = [steps_of(env, node, *ends)]
        if joined and ways[0]:
            ways = [[way[0]._replace(joins=joined), *way[1:]] for way in ways]
        if len(ways) > len(paths):
            env.scope.spend(len(ways) * len(paths[0]), env.place)
            paths += [list(paths[0]) for _ in ways[len(paths) :]]
        for number, path in enumerate(paths):
            path += ways[number % len(ways)]
        joined = fork if ways[0] else joined
    if joined:
        where = "route" if is_route else "branch"
        mend = f"Add the step that follows, as in: {joined} -> {'exit' if is_route else 'D'}"
        env.scope.note(f"this {where} does not go on after its fork", mend, nodes[-1].place)
    return paths


def as_one_link(step: Branches) -> Branches:
    """The way into a fork is one link, which leads to its first branch."""
    return step._replace(targets={Target(step.fork.heads[0]): ONE}) if step.fork else step


def _fork(env: Environment, node: Parallel) -> tuple[Fork | None, list[Path]]:
    failures, branches = env.scope.findings.failures, list[list[Path]]()
    for branch in node.branches:
        if not isinstance(first := branch.steps[0], Name):
            mend = "Put a station first, in which the part can wait."
            raise env.mistake("a branch of a fork begins at one station", mend, first)
        if len(branch.steps) == 1 and first.name in env.scope.families["station"]:
            # A family stands for a branch each, as it does for a candidate each in shortest(...).
            names = env.members(first, "station")
            branches += [[[Branches({Target(name): ONE}, first.place)]] for name in names]
        else:
            branches.append(paths_of(env, branch.steps, is_route=False))
    branches = [paths for paths in branches if paths[0]]
    if env.scope.findings.failures > failures:
        return None, [[]]
    if not branches:
        raise env.mistake("this fork has no branches", "Check its ranges.")
    fork = Fork(tuple(_stations(env, paths) for paths in branches))
    for name, count in Counter(fork.stations).items():
        if count > 1:
            raise env.mistake(f"{name} is in two branches of this fork", "Keep it in one.")
    if len(branches) == 1:
        return None, branches[0]
    return fork, [[p[0]._replace(fork=fork), *p[1:]] for paths in branches for p in paths]


def _stations(env: Environment, paths: list[Path]) -> tuple[str, ...]:
    targets = dict.fromkeys(target for path in paths for step in path for target in step.targets)
    for name, becomes in targets:
        if name is None:
            cause = "a part cannot leave by exit, since its job waits for it"
            mend = "End the branch at a station. A part that fails can go to a sink."
            raise env.mistake(cause, mend)
        if becomes:
            mend = "Put 'as' on a step before the fork, or after it."
            raise env.mistake("a part cannot change class within a fork", mend)
    return tuple(name or "" for name, _ in targets if not is_way_out(env, name))


def check_forks(scope: Scope, network: Network) -> None:
    for (fork, job_class), link in network.forks.items():
        for cause, mend in _faults(network, fork, job_class):
            scope.note(cause, mend, link.place)
    for link in network.links:
        if link.joins and (link.joins, link.job_class) not in network.forks:
            cause = f"jobs come to {link.origin} without passing {link.joins}, and join nothing"
            mend = f"Give them a class with its own route from {link.origin}."
            scope.note(cause, mend, link.place)


def _faults(network: Network, fork: Fork, job_class: str) -> Iterator[tuple[str, str]]:
    branch_of = {name: branch for branch in fork.branches for name in branch}
    for link in network.links:
        yield from _link_faults(network, fork, job_class, link, branch_of)
    for name in fork.stations:
        station, where = network.stations[name], f"{name} is in a branch of {fork}"
        if station.kit:
            yield f"{where}, so it cannot assemble", "Put it before the fork, or after it."
        if network.classes[job_class].reference == name:
            yield f"{where}, so jobs cannot start there", "Name a station outside the fork."
    for limit in network.limits:
        inside = branch_of.keys() & limit.stations
        if len({branch_of[name] for name in inside}) > 1 and len(inside) < len(branch_of):
            cause = f"the limit {limit.name} covers only some of the stations of {fork}"
            yield cause, "Name them all, to count each job once, or those of one branch."


def _link_faults(
    network: Network, fork: Fork, job_class: str, link: Link, branch_of: dict[str, tuple[str, ...]]
) -> Iterator[tuple[str, str]]:
    origin, target = branch_of.get(link.origin), branch_of.get(link.target or "")
    if link.next_class == job_class and target not in (None, origin) and link.fork != fork:
        cause = f"{link.target} is in a branch of {fork}, and cannot tell its parts from the jobs"
        yield f"{cause} that come from {link.origin}", "Give those jobs a class of their own."
    if link.job_class != job_class or origin is None or link.joins == fork:
        return
    if not link.sink and (target != origin or link.becomes):
        cause = f"the parts at {link.origin} go to {link.end}, and so never join again"
        yield cause, f"Remove that route, or write it within {fork}."
