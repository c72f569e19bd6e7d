"""Renaming PRISM modules, and their variables."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace

from tqdsl._records import record
from tqdsl.errors import did_you_mean
from tqdsl.interop.prism.program import Formula, Module, RenamedModule, StateVariable
from tqdsl.interop.prism.scope import FALSE, TRUE, Context, PrismScope
from tqdsl.model.description import VariableDeclaration
from tqdsl.model.limits import check_nesting
from tqdsl.model.resolution.diagnostics import listed, mistake
from tqdsl.model.syntax import Infix, Literal, Name, Node, Prefix, free_names


@record
class ModuleInstance:
    """A module under its own name: the text of `module`, read with the renamings of `context`."""

    name: Name
    module: Module
    context: Context

    def renamed(self, name: Name) -> Name:
        return replace(name, name=self.context.renamings.get(name.name, name.name))

    @property
    def variables(self) -> list[StateVariable]:
        return [replace(v, name=self.renamed(v.name)) for v in self.module.variables]


def instances(modules: Sequence[Module | RenamedModule], scope: PrismScope) -> list[ModuleInstance]:
    by_name: dict[str, Module | RenamedModule] = {}
    for module in modules:
        if by_name.setdefault(module.name.name, module) is not module:
            cause = f"the module '{module.name.name}' is declared twice"
            raise mistake(cause, "Remove or rename one of them.", module.name.place)
    found = []
    for module in modules:
        base, renamings = _origin(module, by_name, scope, 0)
        size = len(base.variables) + len(base.commands) + len(renamings)
        scope.count_steps(size, module.name.place)
        found.append(ModuleInstance(module.name, base, Context(renamings)))
    return found


def _origin(
    module: Module | RenamedModule,
    by_name: Mapping[str, Module | RenamedModule],
    scope: PrismScope,
    depth: int,
) -> tuple[Module, dict[str, str]]:
    """The written module behind a chain of copies, and the composition of their renamings."""
    if isinstance(module, Module):
        return module, {}
    base = module.base
    if base.name not in by_name:
        mend = did_you_mean(base.name, by_name) or f"The modules are {listed(by_name)}."
        raise mistake(f"there is no module '{base.name}'", mend, base.place)
    if depth > len(by_name):
        cause = f"the module '{base.name}' is a copy of itself"
        raise mistake(cause, "Copy a module that is written out.", base.place)
    check_nesting(depth, base.place)
    own: dict[str, str] = {}
    for old, new in module.renamings:
        if old.name in own:
            raise mistake(f"'{old.name}' is renamed twice", "Remove one of them.", old.place)
        if isinstance(scope.declared.get(old.name), Formula):
            cause = f"the formula '{old.name}' is written out first, so it cannot be renamed"
            raise mistake(cause, "Rename the variables and constants in it.", old.place)
        own[old.name] = new.name
    origin, earlier = _origin(by_name[base.name], by_name, scope, depth + 1)
    return origin, own | {old: own.get(new, new) for old, new in earlier.items()}


def variable(written: StateVariable, scope: PrismScope, context: Context) -> VariableDeclaration:
    low, high = (scope.number(end, context) for end in written.bounds or (Literal(0), Literal(1)))
    if written.bounds == ():
        low, high = Prefix("neg", scope.infinite), scope.infinite
    start = written.start and scope.of_type(written.bounds is None, written.start, context)
    name = written.name
    return VariableDeclaration(scope.spelling(name.name), low, high, start, place=name.place)


def initialised(condition: Node, variables: list[VariableDeclaration]) -> list[VariableDeclaration]:
    """`variables`, starting in the one state that the condition of `init ... endinit` names."""
    names = {declared.name for declared in variables}
    is_conjunction = isinstance(condition, Infix) and condition.operators[0] == "and"
    parts = condition.children() if is_conjunction else (condition,)
    starts = dict(filter(None, (_start(part, names) for part in parts)))
    if len(starts) < len(parts) or any(v.name not in starts and v.low != v.high for v in variables):
        cause = "init ... endinit is supported only where it names one state"
        raise mistake(cause, "Give each variable one value: x=0 & y=2 & !b", condition.place)
    for declared in variables:
        if declared.start is not None:
            cause = f"{declared.name} has a start value both here and in init ... endinit"
            raise mistake(cause, "Remove one of them.", declared.place)
    return [replace(declared, start=starts.get(declared.name)) for declared in variables]


def _start(condition: Node, names: set[str]) -> tuple[str, Node] | None:
    match condition:
        case Name(name) if name in names:
            return name, TRUE
        case Prefix("not", Name(name)) if name in names:
            return name, FALSE
        case Infix(("==",), (Name(name), value)) if name in names:
            return (name, value) if names.isdisjoint(free_names(value)) else None
        case Infix(("==",), (value, Name(name))) if name in names:
            return (name, value) if names.isdisjoint(free_names(value)) else None
    return None
