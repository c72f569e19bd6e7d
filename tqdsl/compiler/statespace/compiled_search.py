"""Breadth-first search of the state space with compiled loops, for which it holds the arrays.

Numbering the states is the one step that has to be in order. While one thread does that for some
batches, the others generate the next.
"""

from __future__ import annotations

from functools import partial
from typing import Any, NoReturn, TypeVar

import numpy as np
from numpy.typing import NDArray

from tqdsl import _progress
from tqdsl.compiler.bytecode.layout import SHIFT, STRIDE, WORD, layout_of
from tqdsl.compiler.bytecode.program import assemble, is_searched
from tqdsl.compiler.bytecode.successors import RULE_FAILED, Batch, Scratch, generate
from tqdsl.compiler.statespace.state_table import (
    REMAINDERS,
    Index,
    Matrix,
    expand_narrow,
    index_keys,
    insert,
)
from tqdsl.compiler.statespace.states import smallest_int_type
from tqdsl.compiler.statespace.transitions import Explored
from tqdsl.compiler.statespace.walk import Walker
from tqdsl.errors import LimitError
from tqdsl.model.rules import RuleSystem
from tqdsl.numerics.runtime.threads import map_threads, usable_threads

# A direct-address table is faster than a hash table up to this many keys.
_MOST_DIRECT_KEYS = 1 << 25
_MOST_PENDING = 4096
_MOST_TRANSITIONS = 2**31 - 1
_BATCH_STATES = 8192
_LEAST_SHARED_STATES = 4096
# With more threads than this, numbering the states is what takes the time.
_MOST_GENERATING = 8
_BATCH_CELLS = 1 << 17
_MOST_BATCH_CELLS = 1 << 26

Array = TypeVar("Array", bound=NDArray[Any])


def explore(
    rules: RuleSystem, most_states: int, labelled: bool = False, expected: float | None = None
) -> Explored | None:
    """Every state that `rules` reach, or None if there are more than `most_states`.

    `expected` is a guess at their number. Raises ModelError where a rule fails.
    """
    return _Search(rules, most_states, labelled, expected).run()


def _grown(array: Array, rows: int, used: int) -> Array:
    """A longer copy. Its unused rows are never touched, so they take no memory yet."""
    larger: Array = np.empty_like(array, shape=(rows, *array.shape[1:]))
    larger[:used] = array[:used]
    return larger


class _Search:
    def __init__(
        self, rules: RuleSystem, most_states: int, labelled: bool, expected: float | None
    ) -> None:
        self._walker, self._program = Walker(rules), assemble(rules, wanted=is_searched)
        self._most, self._expected, self._labelled = most_states, expected, labelled
        ranges = self._program.ranges
        self._layout, key_count = layout_of(rules, self._program)
        self._hashed = key_count > _MOST_DIRECT_KEYS
        self._table = np.zeros(1 if self._hashed else int(key_count), dtype=np.int32)
        self._dtype = smallest_int_type(ranges.min(initial=0), ranges.max(initial=0))
        self._columns, self._words = len(ranges), self._layout.shortcuts.shape[1] - SHIFT
        self._keys = np.empty((0, self._words), dtype=np.int64)
        self._bytes = np.empty((0, self._columns * self._dtype().itemsize), dtype=np.uint8)
        self._starts = np.zeros(1, dtype=np.int32)
        self._targets = self._labels = np.empty(0, dtype=np.int32)
        self._values = np.empty(0)
        self._counts = np.zeros(3, dtype=np.int64)
        self._scratches = [
            self._new_scratch() for _ in range(min(usable_threads(), _MOST_GENERATING))
        ]
        self._scratch, self._share = self._scratches[0], _BATCH_STATES
        self._make_batches(max(16, _BATCH_CELLS // self._words))

    def run(self) -> Explored | None:
        start = self._walker.start()
        self._begin(list(start))
        waiting: list[tuple[Batch, int]] = []
        while self._counts[1] <= self._most:
            expanded, found, _ = self._counts.tolist()
            if expanded == found:
                return self._collect(list(start.values()))
            _progress.advance("exploring", expanded, self._expected)
            generated = expanded + sum(rows for _, rows in waiting)
            self._make_room(generated, max(len(waiting), 1))
            if waiting or found - expanded > _LEAST_SHARED_STATES:
                waiting = self._step_wide(waiting, generated)
            else:
                self._step_narrow()
        return None

    def _new_scratch(self) -> Scratch:
        return (
            np.empty(self._columns + self._words, dtype=np.int64),
            np.empty((_MOST_PENDING, self._columns + self._words), dtype=np.int64),
            np.empty(_MOST_PENDING),
            np.empty(self._program.stack_size),
        )

    @property
    def _index(self) -> Index:
        return self._table, self._hashed, self._keys

    @property
    def _matrix(self) -> Matrix:
        return self._starts, self._targets, self._values, self._labels

    def _step_wide(self, waiting: list[tuple[Batch, int]], first: int) -> list[tuple[Batch, int]]:
        """Insert the batches that wait, while other threads generate the next from state `first`.

        Gives those, each with its number of rows.
        """
        self._batches.reverse()
        ready = int(self._counts[1]) - first
        share = min(self._share, max(ready // len(self._scratches) + 1, _LEAST_SHARED_STATES // 4))
        shares = [min(share, ready - done) for done in range(0, ready, share)]

        def number() -> int:
            for batch, rows in waiting:
                insert(self._index, self._matrix, batch, rows, self._counts)
            return 0

        calls, rules = [number], (self._program, self._layout, self._labelled)
        for size, scratch, batch in zip(shares, self._scratches, self._batches, strict=False):
            states = self._keys[first : first + size], self._bytes[first : first + size]
            calls.append(partial(generate, *rules, *states, scratch, batch))
            first += size
        _, *generated = map_threads(lambda call: call(), calls)
        fresh: list[tuple[Batch, int]] = []
        for size, rows, batch in zip(shares, generated, self._batches, strict=False):
            # A fault is raised only when its state is the first, so that all before it are done.
            if (rows := max(rows, 0) if fresh else self._handle_stop(rows)) > 0:
                fresh.append((batch, rows))
            if rows < size:
                # What follows a batch that ended early is generated again, in smaller shares.
                self._share = max(rows * 7 // 8, self._share // 2, 1)
                break
        return fresh

    def _step_narrow(self) -> None:
        """Search on one thread, in compiled code, for as long as the frontier stays small."""
        batch = self._batches[1]
        room = [len(self._keys) - len(batch[1]), len(self._targets) - len(batch[1])]
        until = self._counts[0] + max(16, (1 << 23) // (len(self._program.rules) + self._columns))
        limits = np.array(
            [until, min(room[0], self._most), room[1], _LEAST_SHARED_STATES], dtype=np.int64
        )
        given = (self._program, self._layout, self._bytes, self._scratch, batch)
        self._handle_stop(expand_narrow(*given, self._index, self._matrix, self._counts, limits))

    def _handle_stop(self, generated: int) -> int:
        """The number of rows generated. If there are none, raise the fault or grow the batches."""
        steps = len(self._batches[0][1])
        if generated == RULE_FAILED or (generated < 0 and steps * self._words >= _MOST_BATCH_CELLS):
            self._raise_fault()
        if generated < 0:
            self._make_batches(4 * steps)
        return max(generated, 0)

    def _make_batches(self, steps: int) -> None:
        self._batches: list[Batch] = [
            (
                np.empty((steps, self._words), dtype=np.int64),
                np.empty(steps),
                np.empty(steps, dtype=np.int64),
                np.empty(_BATCH_STATES, dtype=np.int64),
                np.full(REMAINDERS, -1, dtype=np.int64),
            )
            for _ in range(2 * len(self._scratches))
        ]

    def _begin(self, start: list[tuple[int, ...]]) -> None:
        self._keys = np.zeros((len(start), self._words), dtype=np.int64)
        offsets = np.array(start, dtype=np.int64) - self._program.ranges[:, 0]
        digits = self._layout.digits
        np.add.at(self._keys.T, digits[:, WORD], (offsets * digits[:, STRIDE]).T)
        self._counts[1] = len(start)
        if not self._hashed:
            index_keys(self._index, len(start))

    def _make_room(self, recorded: int, batches: int = 1) -> None:
        """Room for each step of some batches to be a new transition and to find a new state."""
        expanded, found, entries = self._counts.tolist()
        steps = batches * len(self._batches[0][1])
        if found + steps > len(self._keys):
            guess = min(2 * (self._expected or 1 << 19), 2e7, (1 << 28) / (self._columns + 1))
            rows = int(min(max(4 * found, guess), max(self._most, found))) + steps
            self._keys = _grown(self._keys, rows, found)
            self._bytes = _grown(self._bytes, rows, recorded)
            self._starts = _grown(self._starts, rows + 1, expanded + 1)
            if self._hashed:
                self._table = np.zeros(1 << (rows * 5 // 4).bit_length(), dtype=np.int32)
                index_keys(self._index, found)
        if entries + steps > len(self._targets):
            guess = min(len(self._keys) * min(self._program.timed, 10), 1 << 27)
            self._make_room_for_transitions(max(3 * entries, int(guess)), steps)

    def _make_room_for_transitions(self, wanted: int, steps: int) -> None:
        # The state limit is fitted to the memory on the assumption of a sparse chain.
        most = min(_MOST_TRANSITIONS - steps, max(24 * self._most, 1 << 24))
        used = int(self._counts[2])
        if used > most:
            raise LimitError(
                f"the chain has more than {most:,} transitions. "
                "Raise --max-states, or use --method simulation."
            )
        entries = min(wanted, most) + steps
        self._targets = _grown(self._targets, entries, used)
        self._values = _grown(self._values, entries, used)
        if self._labelled:
            self._labels = _grown(self._labels, entries, used)

    def _raise_fault(self) -> NoReturn:
        """Repeat the failing state in exact arithmetic, where the error messages are written."""
        list(self._walker.steps(tuple(self._scratch[0][: self._columns].tolist())))
        raise LimitError(
            "a step has too many outcomes of instant rules, or a number too large for a float, "
            "to be explored in a large chain. Use fewer instant rules, or --method simulation."
        )

    def _collect(self, start: list[Any]) -> Explored:
        _, count, entries = self._counts.tolist()
        initial = np.zeros(count)
        initial[: len(start)] = start
        # Shrinking in place copies nothing. No view of these arrays is left.
        self._targets.resize(entries, refcheck=False)
        self._values.resize(entries, refcheck=False)
        return Explored(
            self._bytes[:count].view(self._dtype),
            initial,
            self._starts[: count + 1],
            self._targets,
            self._values,
            self._labels[:entries] if self._labelled else None,
        )
