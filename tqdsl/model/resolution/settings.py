"""The entries of one block: which are allowed, and which exclude each other."""

from __future__ import annotations

from collections.abc import Iterator

from tqdsl.model.description import ARRIVAL_SETTINGS, SETTINGS, Block, Setting
from tqdsl.model.features import STATION_FEATURES
from tqdsl.model.resolution.diagnostics import listed
from tqdsl.model.resolution.scope import Member, Scope
from tqdsl.model.resolution.translation import Environment
from tqdsl.model.syntax import Node

_BY_CLASS = {
    "source": (*ARRIVAL_SETTINGS, "batch"),
    "queue": ("priority", "patience", "start"),
    "station": (
        *("rate", "mean", "service", "priority", "start"),
        *(keyword for f in STATION_FEATURES if f.among for keyword in f.keywords),
    ),
}


class Settings:
    """The settings of one source, station, class or limit. Misplaced ones are noted at once."""

    def __init__(self, scope: Scope, member: Member) -> None:
        assert isinstance(member.declaration, Block)
        self.name, self.block = member.name, member.declaration
        self.env = Environment(scope, self.block.place, member.indices)
        self._by_keyword: dict[str, list[Setting]] = {}
        scope.spend(len(self.block.settings), self.block.place)
        for setting in self.block.settings:
            self._by_keyword.setdefault(setting.keyword, []).append(setting)
            self._check_allowed(scope, setting)
        if self.block.job_class and self.block.kind != "source":
            cause = f"a whole {self.block.keyword} cannot be for one class"
            scope.note(cause, "Remove the 'for'.", self.block.job_class.place)

    def _check_allowed(self, scope: Scope, setting: Setting) -> None:
        kind, keyword = self.block.keyword, setting.keyword
        if keyword not in SETTINGS[kind]:
            cause = f"a {kind} has no '{keyword}'"
            scope.note(cause, f"It can have {listed(SETTINGS[kind])}.", setting.place)
        elif (setting.job_class or setting.loops) and keyword not in _BY_CLASS.get(kind, ()):
            cause = f"a {kind}'s '{keyword}' cannot be for one class"
            scope.note(cause, "Remove the 'for'.", setting.place)

    def has(self, *keywords: str) -> bool:
        return not self._by_keyword.keys().isdisjoint(keywords)

    def _all(self, keywords: tuple[str, ...]) -> list[Setting]:
        return [setting for keyword in keywords for setting in self._by_keyword.get(keyword, ())]

    def one(self, *keywords: str) -> Setting | None:
        """The setting with one of these keywords, which are alternatives.

        Raises ModelError if there are two.
        """
        found = self._all(keywords)
        if len(found) > 1:
            self._refuse_both(found[0], found[1], "")
        return found[0] if found else None

    def value(self, *keywords: str) -> tuple[Environment, Node] | None:
        """The value of `one(*keywords)`, and where it stands."""
        setting = self.one(*keywords)
        return (self.env.at(setting.place), setting.value) if setting and setting.value else None

    def by_class(self, *keywords: str) -> Iterator[tuple[str | None, Environment, Setting]]:
        """Each setting with one of these keywords, and its class; None stands for all others."""
        seen: dict[str | None, Setting] = {}
        for setting in self._all(keywords):
            target = setting.job_class or self.block.job_class
            with self.env.scope.findings:
                found = []
                for env in self.env.at(setting.place).each(setting.loops):
                    for name in env.members(target, "class") if target else (None,):
                        if name in seen:
                            self._refuse_both(seen[name], setting, f" for {name}" if name else "")
                        seen[name] = setting
                        found.append((name, env, setting))
                yield from found

    def _refuse_both(self, first: Setting, second: Setting, suffix: str) -> None:
        both = f"both '{first.keyword}' and '{second.keyword}'"
        said = f"'{first.keyword}' twice" if first.keyword == second.keyword else both
        mend = "Keep one of them."
        if {first.keyword, second.keyword} == {"capacity", "buffer"}:
            mend = "Keep one: 'capacity' counts all places, and 'buffer' the waiting places only."
        raise self.env.at(second.place).mistake(f"{self.name} has {said}{suffix}", mend)
