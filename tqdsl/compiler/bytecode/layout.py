"""How states are packed into keys, and what tables can tell of the rules without running code.

Most parts of a guard read one variable. For each value of that variable, a word has a bit for each
of 64 rules, which is clear if such a part is false. The `and` of these words over the variables
leaves the few rules that a state may enable. Most of those then just add a constant to its key.

That holds only where no instant rule follows. So a timed rule has a further bit, just before its
own, for each instant rule that it might enable.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from tqdsl.compiler.arrays import Floats, evaluate
from tqdsl.compiler.bytecode import program as p
from tqdsl.compiler.bytecode.program import Program, Table, conjuncts, may_fail, variables_in
from tqdsl.model.expressions.tree import Expr
from tqdsl.model.rules import RuleSystem

Mask = NDArray[np.bool_]
# For some variables, whether each value from the lowest is allowed.
Allowed = dict[int, Mask]

# The columns of `Layout.digits`.
WORD, STRIDE, RADIX, LOW = range(4)
# The columns of `Layout.shortcuts`. The shift has one for each word of a key.
IS_DECIDED, IS_SHIFT, SHIFT = range(3)

# Below this, a product with a reciprocal finds a quotient exactly, and sooner than a division.
_MOST_KEYS_IN_WORD = 1 << 50
_MOST_TABULATED_VALUES = 1 << 16
_MOST_MASKS = 1 << 20
_MOST_WARNINGS = 6


class Layout(NamedTuple):
    """A key packs the variables in mixed radix, into as many words as they need.

    `digits` has a row for each variable. `reciprocals` are those of the next variable's stride, or
    0 at the end of a word.

    `rule_of` has the timed rule of each bit, or its complement for a bit that warns of an instant
    rule after it. The bits come in groups of 64. `groups` has each one's range of rows in
    `sieves`, and its word before any sieve. A sieve is a variable, and the place in `masks` of its
    value 0.

    `shortcuts` says for each timed rule whether the sieves decide its whole guard, and whether it
    always adds the same to the key and stays in range.
    """

    digits: Table
    reciprocals: Floats
    rule_of: Table
    groups: Table
    sieves: Table
    masks: Table
    shortcuts: Table


def layout_of(rules: RuleSystem, program: Program) -> tuple[Layout, float]:
    """The layout, and the number of keys, which is infinite if one word is too few."""
    digits, reciprocals, key_count = _digits(program.ranges)
    words = int(digits[:, WORD].max(initial=0)) + 1
    rows = program.rules.tolist()
    guards = _Guards(rules, digits, groups=(program.timed + len(program.enables)) // 64 + 1)
    tabulated = [guards.allowed_values(rules.rules[rule[p.RULE_NUMBER]].guard) for rule in rows]
    shortcuts = np.zeros((program.timed, SHIFT + words), np.int64)
    bits: list[tuple[int, Allowed]] = []
    for row, rule in enumerate(rows[: program.timed]):
        allowed, shortcuts[row, IS_DECIDED] = tabulated[row]
        steps = _steps(program.updates[rule[p.UPDATES] : rule[p.UPDATES_END]], allowed, digits)
        followers = program.enables[rule[p.ENABLES] : rule[p.ENABLES_END]].tolist()
        if steps is not None and len(followers) <= _MOST_WARNINGS:
            shortcuts[row, IS_SHIFT] = True
            for column, step in steps.items():
                shortcuts[row, SHIFT + digits[column, WORD]] += step * digits[column, STRIDE]
            bits += [(~row, _followed(allowed, steps, tabulated[f][0])) for f in followers]
        bits.append((row, allowed))
    rule_of = np.array([row for row, _ in bits], np.int64)
    sieves = _sieves([allowed for _, allowed in bits], digits)
    return Layout(digits, reciprocals, rule_of, *sieves, shortcuts), key_count


def _digits(ranges: Table) -> tuple[Table, Floats, float]:
    rows, reciprocals, word, stride = [], np.zeros(len(ranges)), 0, 1
    for column, (low, high) in enumerate(ranges.tolist()):
        radix = high - low + 1
        if column and stride * radix > _MOST_KEYS_IN_WORD:
            word, stride = word + 1, 1
        elif column:
            reciprocals[column - 1] = 1 / stride
        rows.append((word, stride, radix, low))
        stride *= radix
    return np.array(rows, np.int64).reshape(-1, 4), reciprocals, math.inf if word else stride


class _Guards:
    """Tabulates the parts of guards that read one variable of a small range."""

    def __init__(self, rules: RuleSystem, digits: Table, groups: int) -> None:
        self._digits, self._columns, room = digits, {}, _MOST_MASKS // groups
        for column in np.argsort(digits[:, RADIX], kind="stable").tolist():
            room -= (radix := int(digits[column, RADIX]))
            if room >= 0 and radix <= _MOST_TABULATED_VALUES:
                self._columns[rules.variables[column].name] = column
        self._tables: dict[Expr, tuple[int, Mask] | None] = {}

    def allowed_values(self, guard: Expr) -> tuple[Allowed, bool]:
        """For some variables, the values at which `guard` may hold; and whether it then does."""
        allowed: Allowed = {}
        is_decided = True
        for part in conjuncts(guard):
            if part not in self._tables:
                self._tables[part] = self._tabulated(part)
            if found := self._tables[part]:
                column, holds = found
                allowed[column] = holds & allowed.get(column, True)
                continue
            is_decided = False
            # `and` reads from the left, so a later part must not hide this one's failure.
            if may_fail(part):
                break
        return allowed, is_decided

    def _tabulated(self, part: Expr) -> tuple[int, Mask] | None:
        names = variables_in(part)
        if len(names) != 1 or names[0] not in self._columns:
            return None
        column = self._columns[names[0]]
        values = np.arange(self._digits[column, RADIX]) + self._digits[column, LOW]
        try:
            results = evaluate(part, lambda _: values, len(values))
        except ArithmeticError:
            return None
        return (column, results != 0) if np.isfinite(results).all() else None


def _steps(updates: Table, allowed: Allowed, digits: Table) -> dict[int, int] | None:
    """What `updates` add to each variable; None unless that is constant and keeps it in range."""
    steps = {}
    for column, kind, number in updates.tolist():
        radix, low = digits[column, [RADIX, LOW]].tolist()
        possible = np.flatnonzero(allowed[column]) if column in allowed else [0, radix - 1]
        if kind == p.COMPUTE or not len(possible):
            return None
        least, greatest = int(possible[0]), int(possible[-1])
        steps[column] = step = number if kind == p.INCREASE else number - low - least
        if (kind == p.ASSIGN and least < greatest) or least + step < 0 or greatest + step >= radix:
            return None
    return steps


def _followed(allowed: Allowed, steps: dict[int, int], after: Allowed) -> Allowed:
    """The values among `allowed` from which `steps` lead into `after`."""
    return allowed | {
        column: np.roll(holds, -steps.get(column, 0)) & allowed.get(column, True)
        for column, holds in after.items()
    }


def _sieves(allowed: Sequence[Allowed], digits: Table) -> tuple[Table, Table, Table]:
    sieves: list[tuple[int, int]] = []
    groups, masks, size = [], [np.zeros(0, np.uint64)], 0
    for first in range(0, len(allowed), 64):
        group = allowed[first : first + 64]
        barred: dict[int, NDArray[np.uint64] | np.uint64] = defaultdict(np.uint64)
        for bit, values in enumerate(group):
            for column, holds in values.items():
                barred[column] = barred[column] | (~holds).astype(np.uint64) << np.uint64(bit)
        every_rule = (1 << len(group)) - 1 if len(group) < 64 else -1
        groups.append((len(sieves), len(sieves) + len(barred), every_rule))
        for column, bits in barred.items():
            sieves.append((column, size - int(digits[column, LOW])))
            masks.append(~np.asarray(bits))
            size += bits.size
    return (
        np.array(groups, np.int64).reshape(-1, 3),
        np.array(sieves, np.int64).reshape(-1, 2),
        np.concatenate(masks).view(np.int64),
    )
