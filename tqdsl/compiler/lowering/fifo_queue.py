"""First come, first served among several kinds of job, kept in numbered slots."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from functools import partial
from itertools import accumulate
from typing import Any

from tqdsl.compiler.lowering.rulebook import Effect, change
from tqdsl.model.expressions.tree import ZERO, Expr, Number, Var, apply, equal
from tqdsl.model.jobs import LineOrder
from tqdsl.model.rules import Role, Variable


class FifoQueue:
    """A queue whose slot k holds the kind of its k-th job, counted from 1, or 0.

    `kinds` maps to a word for each kind. `length` is kept by the caller. A queue of one kind has
    no order to remember, and so no variables. Where `longest` is None, `spare` slots are set aside.
    A kind with several `phases` has a number for each, and joins in the first.
    """

    def __init__(
        self,
        owner: str,
        role: Role,
        label: str,
        kinds: dict[Hashable, str],
        length: Expr,
        longest: int | None,
        spare: int,
        start: Sequence[Hashable] = (),
        phases: Mapping[Any, int] | None = None,
    ) -> None:
        self.length, name = length, f"{owner}.{label}"
        variable = partial(Variable, owner=owner, role=role)
        self._phases = {kind: (phases or {}).get(kind, 1) for kind in kinds}
        self._codes = dict(zip(kinds, accumulate(self._phases.values(), initial=1), strict=False))
        words = [
            f"{kinds[kind]} in phase {phase + 1}" if count > 1 else kinds[kind]
            for kind, count in self._phases.items()
            for phase in range(count)
        ]
        size = 0 if len(words) == 1 else len(start) + spare if longest is None else longest
        self.slots = [Var(f"{name}[{k}]") for k in range(1, size + 1)]
        legend = ", ".join(f"{code} {word}" for code, word in enumerate(("none", *words)))
        first = [self._codes[kind] for kind in start[:size]] + [0] * size
        self.variables = [
            variable(
                s.name, 0, len(words), first[k - 1], meaning=f"place {k}: {legend}", position=k
            )
            for k, s in enumerate(self.slots, 1)
        ]
        self._used: Expr = ZERO
        if size and longest is None:
            self._used = Var(f"{name}.length")
            self.variables.append(variable(self._used.name, 0, size, len(start), provisional=True))

    @property
    def order(self) -> LineOrder | None:
        """The slots of a queue of classes, if they tell nothing but the class."""
        if not self.slots or max(self._phases.values()) > 1:
            return None
        length = self._used.name if isinstance(self._used, Var) else None
        return LineOrder(tuple(map(str, self._codes)), tuple(s.name for s in self.slots), length)

    def holds(self, position: int, kind: Hashable) -> Expr:
        """The condition that the job at `position`, counted from 0, is of `kind`."""
        if not self.slots:
            return self.length > position
        if self._phases[kind] == 1:
            return self.holds_in(position, kind, 0)
        slot, first = self.slots[position], self._codes[kind]
        return (slot >= first) & (slot < first + self._phases[kind])

    def holds_in(self, position: int, kind: Hashable, phase: int) -> Expr:
        """The same for one of that kind's phases, in a queue that has slots."""
        return equal(self.slots[position], self._codes[kind] + phase)

    def advance(self, position: int, phases: int = 1) -> Effect:
        """The job at `position` enters a later phase."""
        return change(self.slots[position], phases)

    def join(self, kind: Hashable) -> Effect:
        code = self._codes[kind]
        return change(self._used, 1) + [
            (slot.name, apply("if", self._is_first_free(k), code, slot))
            for k, slot in enumerate(self.slots)
        ]

    def join_front(self, kind: Hashable) -> Effect:
        moved = [Number(self._codes[kind]), *self.slots]
        return change(self._used, 1) + [(s.name, moved[k]) for k, s in enumerate(self.slots)]

    def leave(self, position: int) -> Effect:
        behind = [*self.slots[position + 1 :], ZERO]
        return change(self._used, -1) + [
            (slot.name, behind[k]) for k, slot in enumerate(self.slots[position:])
        ]

    def _is_first_free(self, position: int) -> Expr:
        free = equal(self.slots[position], 0)
        return free & (self.slots[position - 1] > 0) if position else free
