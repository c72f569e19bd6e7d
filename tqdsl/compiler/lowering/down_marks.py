"""Which of a station's several blocked servers are down, where servers can fail at any time."""

from __future__ import annotations

from collections.abc import Iterator

from tqdsl.compiler.lowering.rulebook import Effect, change
from tqdsl.compiler.lowering.servers import Servers
from tqdsl.model.expressions.tree import ONE, ZERO, Expr, Number, Var, any_of, apply, equal, total
from tqdsl.model.features.failures import FEATURE


class DownMarks:
    """A mark for each blocked server, the oldest first: 0 if it is up, or the bay of its repair.

    A repair on a clock has a bay of its own, which it keeps if its server is freed. Exponential
    repairs are alike, and all in bay 1. Past the bays, a mark is a turn among the servers without
    an unfinished job that await the crew.
    """

    def __init__(self, servers: Servers, is_needed: bool) -> None:
        self._servers, station = servers, servers.station
        rows = servers.blocked_rows() if is_needed else {}
        is_timed = bool(rows) and FEATURE.of(station).repair.rate is None
        meaning = f"whether that repair at {station.name} is under way"
        self._bays = [
            servers.declare(FEATURE.name, f"bay[{k + 1}]", 1, meaning)
            for k in range((station.servers or 0) * is_timed)
        ]
        self._last_bay = len(self._bays) or 1
        self._rows = {length: self._declare(name) for length, name in rows.items()}
        self._marks = [mark for marks in self._rows.values() for mark in marks]

    def __bool__(self) -> bool:
        return bool(self._rows)

    @property
    def down(self) -> Expr:
        """The blocked servers that are down."""
        return total(map(self._is_down, self._marks))

    @property
    def in_repair(self) -> Expr:
        """The servers in the bays."""
        return total(self._bays or (apply("if", equal(mark, 1), 1, 0) for mark in self._marks))

    def failures(self, awaiting: Expr) -> Iterator[tuple[Expr, Effect]]:
        """When each server can fail, and how it is marked if so many are `awaiting` the crew."""
        has_crew = self._servers.station.repair_uses
        value = awaiting + (self._last_bay + 1) if has_crew else self._free_bay
        taken = [] if has_crew else self._take_bay(ONE)
        for length, marks in self._rows.items():
            for place, mark in enumerate(marks):
                yield (length > place) & equal(mark, 0), [(mark.name, value), *taken]

    def repairs(self) -> Iterator[tuple[Var, Effect]]:
        """For each repair, a variable that is 1 while it lasts, and the effect of its end."""
        for number, bay in enumerate(self._bays, 1):
            mended = ((m.name, apply("if", equal(m, number), 0, m)) for m in self._marks)
            yield bay, [*change(bay, -1), *mended]
        if not self._bays:
            yield from ((mark, change(mark, -1)) for mark in self._marks)

    def next_turn(self) -> Effect:
        """The crew comes to the server that has awaited it longest, be that blocked or not."""
        first, effect = self._last_bay + 1, Effect()
        for mark in self._marks:
            moved_up = apply("if", mark > first, mark - 1, mark)
            effect.append((mark.name, apply("if", equal(mark, first), self._free_bay, moved_up)))
        return effect + self._take_bay(any_of(equal(mark, first) for mark in self._marks))

    def leave(self, row: Expr, place: int) -> tuple[Effect, Expr]:
        """The server at this place of a row is freed; and 1 if it is down."""
        marks = self._rows.get(row, [])[place:]
        behind = zip(marks, [*marks[1:], ZERO], strict=False)
        return [(mark.name, later) for mark, later in behind], total(map(self._is_down, marks[:1]))

    def _declare(self, row: str) -> list[Var]:
        servers, count = self._servers, self._servers.station.servers or 0
        label, high = row.removeprefix(f"{servers.name}."), self._last_bay
        meaning = f"whether that blocked server of {servers.name} is down, the oldest first"
        if servers.station.repair_uses:
            meaning, high = f"{meaning}; from {high + 1} on, its turn for the repair", high + count
        places = range(min(servers.most_held or 0, count))
        return [
            servers.declare(FEATURE.name, f"{label}.down[{k + 1}]", high, meaning) for k in places
        ]

    def _is_down(self, mark: Var) -> Expr:
        return apply("min", mark, 1) if self._bays or self._servers.station.repair_uses else mark

    @property
    def _free_bay(self) -> Expr:
        found: Expr = Number(self._last_bay)
        for number in range(self._last_bay - 1, 0, -1):
            found = apply("if", self._bays[number - 1] > 0, found, number)
        return found

    def _take_bay(self, when: Expr) -> Effect:
        bays, free = enumerate(self._bays, 1), self._free_bay
        return [(bay.name, apply("if", when & equal(free, k), 1, bay)) for k, bay in bays]
