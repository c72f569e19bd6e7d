"""The parallel composition of PRISM modules, as rules."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

from tqdsl._records import record
from tqdsl.errors import did_you_mean
from tqdsl.interop.prism.modules import ModuleInstance
from tqdsl.interop.prism.program import (
    Command,
    Parallel,
    Quoted,
    Relabelled,
    StateVariable,
    System,
)
from tqdsl.interop.prism.scope import TRUE, PrismScope, joined, unused_name
from tqdsl.model.description import RuleDeclaration, Update
from tqdsl.model.limits import MAX_FAMILY, check_nesting
from tqdsl.model.resolution.diagnostics import Findings, listed, mistake
from tqdsl.model.syntax import Infix, Literal, Name, Node

# One way in which an action happens: the branches of each module that takes part.
_Meeting = list[list[RuleDeclaration]]
# The ways for each action. What has no action stands under the Name that its rules will get.
_Process = dict[str | Name, list[_Meeting]]


@record
class ComposedRules:
    """The rules of all modules, and the names of those that each action has; "" is no action."""

    rules: list[RuleDeclaration]
    names: dict[str, list[str]]


def compose(
    modules: Sequence[ModuleInstance],
    systems: Sequence[System],
    shared: set[str],
    scope: PrismScope,
    findings: Findings,
) -> ComposedRules:
    """The parallel composition of `modules`. `shared` names the global variables.

    Unless `systems` say otherwise, an action takes one branch from every module that knows it, at
    the product of their rates. A rule is named after its action, or else after its module.
    """
    parts = {module.name.name: _process(module, shared, scope, findings) for module in modules}
    whole: _Process = {}
    if systems:
        whole = _SystemReader(parts, systems, scope).whole()
    else:
        for part in parts.values():
            _join(whole, part, None, scope)
    taken = {action for action in whole if isinstance(action, str)}
    found = ComposedRules([], {"": []})
    for key, meetings in whole.items():
        action, wanted = ("", key.name) if isinstance(key, Name) else (key, key)
        taken.discard(action)
        name = unused_name(wanted, taken.__contains__)
        taken.add(name)
        before = len(found.rules)
        with findings:
            for meeting in meetings:
                found.rules.extend(_synchronised(name, meeting, scope))
        found.names.setdefault(action, []).extend([name] * (len(found.rules) > before))
    return found


def _process(
    module: ModuleInstance, shared: set[str], scope: PrismScope, findings: Findings
) -> _Process:
    writable = shared | {declared.name.name for declared in module.variables}
    branches: dict[str | Name, list[RuleDeclaration]] = {}
    for command in module.module.commands:
        own = branches.setdefault(module.renamed(command.action).name or module.name, [])
        with findings:
            own += _branches(command, module, writable, scope)
    return {key: [[own]] for key, own in branches.items()}


def _join(left: _Process, right: _Process, actions: set[str] | None, scope: PrismScope) -> None:
    """Put `right` in parallel with `left`, on `actions` or else on those that both know."""
    if actions is None:
        actions = {key for key in right if isinstance(key, str) and key in left}
    for key in [*right, *(action for action in left.keys() & actions if action not in right)]:
        ours, theirs = left.get(key, []), right.get(key, [])
        scope.count_steps(len(ours) * len(theirs), None)
        left[key] = [a + b for a in ours for b in theirs] if key in actions else ours + theirs


class _SystemReader:
    """Follows the first `system ... endsystem`, in which each module has to stand once."""

    def __init__(
        self, modules: dict[str, _Process], systems: Sequence[System], scope: PrismScope
    ) -> None:
        self._known, self._unused, self._scope = list(modules), dict(modules), scope
        self._first, self._systems = systems[0], {s.name.name: s.process for s in systems}

    def whole(self) -> _Process:
        process = self._read(self._first.process, 0)
        if self._unused:
            cause = f"the system leaves out the module {listed(self._unused)}"
            raise mistake(cause, "Name each module in it once.", self._first.name.place)
        return process

    def _read(self, node: Node, depth: int) -> _Process:
        check_nesting(depth, node.place)
        match node:
            case Parallel(left, right, actions):
                process = self._read(left, depth + 1)
                names = None if actions is None else {action.name for action in actions}
                _join(process, self._read(right, depth + 1), names, self._scope)
                return process
            case Relabelled(inner, pairs):
                process, renamed = {}, {old.name: new.name or old for old, new in pairs}
                for key, meetings in self._read(inner, depth + 1).items():
                    new = renamed.get(key, key) if isinstance(key, str) else key
                    process.setdefault(new, []).extend(meetings)
                return process
            case Quoted(name) if name in self._systems:
                return self._read(self._systems[name], depth + 1)
            case Name(name) if name in self._unused:
                return self._unused.pop(name)
            case Name(name) if name in self._known:
                cause = f"the system has the module '{name}' twice"
                raise mistake(cause, "Copy it by renaming.", node.place)
        assert isinstance(node, Name | Quoted)
        kind, known = ("module", self._known) if isinstance(node, Name) else ("system", [])
        mend = did_you_mean(node.name, known) or "Declare it."
        raise mistake(f"there is no {kind} '{node.name}'", mend, node.place)


def _branches(
    command: Command, module: ModuleInstance, writable: set[str], scope: PrismScope
) -> Iterator[RuleDeclaration]:
    guard = scope.condition(command.guard, module.context)
    for branch in command.branches:
        rate = scope.number(branch.rate or Literal(1), module.context)
        updates = [
            _update(module.renamed(target), value, module, writable, scope)
            for target, value in branch.assignments
        ]
        changes = tuple(u for u in updates if (u.operator, u.value) != ("=", u.target))
        yield RuleDeclaration("", guard, rate, changes, place=command.action.place)


def _update(
    target: Name, written: Node, module: ModuleInstance, writable: set[str], scope: PrismScope
) -> Update:
    declared = scope.declared.get(target.name)
    if declared is None:
        raise scope.unknown(target.name, target.place)
    if not isinstance(declared, StateVariable) or target.name not in writable:
        cause = f"the module {module.name.name} cannot change '{target.name}'"
        raise mistake(cause, "It can change its own variables, and global ones.", target.place)
    value = scope.of_type(declared.bounds is None, written, module.context)
    name = replace(target, name=scope.spelling(target.name))
    match value:
        case Infix(("+" | "-" as sign,), (first, step)) if first == name:
            return Update(name, f"{sign}=", step)
    return Update(name, "=", value)


def _synchronised(
    name: str, choices: list[list[RuleDeclaration]], scope: PrismScope
) -> Iterator[RuleDeclaration]:
    count = math.prod(map(len, choices))
    if not count:
        return
    place = choices[0][0].place
    if count > MAX_FAMILY:
        cause = f"the action {name} combines commands in more than {MAX_FAMILY:,} ways, the limit"
        raise mistake(cause, "Join commands of one module with ? :, or split the action.", place)
    scope.count_steps(sum(count // len(own) * sum(map(_size, own)) for own in choices), place)
    for parts in itertools.product(*choices):
        guard = joined("and", (part.guard or TRUE for part in parts))
        rate = joined("*", (part.rate or Literal(1) for part in parts))
        updates = tuple(update for part in parts for update in part.updates)
        yield RuleDeclaration(
            name, None if guard == TRUE else guard, rate, updates, place=parts[0].place
        )


def _size(rule: RuleDeclaration) -> int:
    return 1 + len(rule.updates) + len((rule.guard or TRUE).children())
