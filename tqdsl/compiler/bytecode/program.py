"""Rules as bytecode in flat arrays. Compiled loops interpret it, so numba compiles no model."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from tqdsl.model.expressions.operators import COMPARISONS, OPERATORS, whole_solutions
from tqdsl.model.expressions.rounding import WHOLE_FLOATS, error_of
from tqdsl.model.expressions.tree import (
    Expr,
    Number,
    Op,
    Var,
    constant,
    has_operator,
    is_constant,
    leaves,
)
from tqdsl.model.rules import Rule, RuleSystem, Variable

# The range that the count of an unlimited buffer is given.
UNLIMITED = 2**31 - 1

# The instructions of a stack machine, each with one argument. Those of the unary operators follow,
# and then those of the binary ones. Operators that short-circuit are compiled to jumps.
RETURN, NUMBER, VARIABLE, JUMP, JUMP_IF_ZERO, JUMP_UNLESS_ZERO, FIRST_UNARY = range(7)
_UNARY = [name for name, operator in OPERATORS.items() if operator.arity == 1]
_BINARY = [name for name, operator in OPERATORS.items() if operator.arity != 1 and operator.numpy]
OPCODES = {name: opcode for opcode, name in enumerate(_UNARY + _BINARY, FIRST_UNARY)}
FIRST_BINARY = FIRST_UNARY + len(_UNARY)

# Most expressions read a few small variables, so their values are memoised in a table.
_MOST_MEMOISED_EACH = 1 << 13
_MOST_MEMOISED = 1 << 20

# The columns of `Program.rules`. A part that needs no code has -1 for its start.
TESTS, TESTS_END, GUARD, RATE, UPDATES, UPDATES_END = range(6)
ENABLES, ENABLES_END, PRIORITY, RULE_NUMBER = range(6, 10)

# The kinds of update.
INCREASE, ASSIGN, COMPUTE = range(3)

Table = NDArray[np.int64]


class Program(NamedTuple):
    """The timed rules come first, then the instant ones by falling priority.

    `tests` (variable, low, high) are the parts of guards that compare one variable with a number;
    the rest of a guard is code. `updates` are (variable, kind, number or code). `enables` lists
    the instant rules that a rule can enable. `numbers[r]` is the rate of rule r, if constant.
    RULE_NUMBER is a rule's place in the rule system. `entries` says where the code of each extra
    expression begins. A number that code reads is followed by its rounding error.

    An expression's code begins with (k, offset) and k rows (variable, stride), which give the
    place in `numbers` where its value in a state is memoised. With k = 0 there is no such place.
    """

    rules: Table
    tests: Table
    updates: Table
    enables: Table
    code: Table
    numbers: NDArray[np.float64]
    ranges: Table
    entries: Table
    timed: int
    stack_size: int


def acts(rule: Rule) -> bool:
    """Whether the rule does more than count."""
    return bool(rule.updates or rule.priority or rule.fault)


def is_searched(rule: Rule) -> bool:
    """Whether a search must try the rule: it acts, or it may have no valid rate in some state."""
    return acts(rule) or may_fail(rule.guard) or not is_constant(rule.rate)


def assemble(
    rules: RuleSystem, extra: Sequence[Expr] = (), wanted: Callable[[Rule], bool] = acts
) -> Program:
    """The program for the `wanted` rules, and for `extra` expressions.

    The extra expressions may read any further variable that `rules.variables` lists.
    """
    order = sorted(
        (n for n, rule in enumerate(rules.rules) if wanted(rule)),
        key=lambda n: -(rules.rules[n].priority or math.inf),
    )
    chosen = [rules.rules[number] for number in order]
    assembler = _Assembler(rules.variables, chosen)
    rows = [[*assembler.row(row, rule), order[row]] for row, rule in enumerate(chosen)]
    entries = [assembler.compile(expression) for expression in extra]
    return Program(
        _table(rows, 10),
        _table(assembler.tests, 3),
        _table(assembler.updates, 3),
        np.array(assembler.enables, dtype=np.int64),
        _table(assembler.code, 2),
        np.array(assembler.numbers, dtype=np.float64),
        _table([(v.low, UNLIMITED if v.high is None else v.high) for v in rules.variables], 2),
        np.array(entries, dtype=np.int64),
        sum(not rule.priority for rule in chosen),
        2 * (assembler.deepest + 2),
    )


def variables_in(*expressions: Expr) -> list[str]:
    """The variables that `expressions` read, in order of appearance."""
    found = (leaf.name for e in expressions for leaf in leaves(e) if isinstance(leaf, Var))
    return list(dict.fromkeys(found))


def _table(rows: Sequence[Sequence[int]], width: int) -> Table:
    return np.array(rows, dtype=np.int64).reshape(len(rows), width)


def _as_float(expression: Expr) -> float:
    try:
        return float(constant(expression))
    except ArithmeticError:
        return math.nan


def _with_error(expression: Expr) -> tuple[float, float]:
    if math.isnan(number := _as_float(expression)):
        return number, 0.0
    value = constant(expression)
    is_exact = value.denominator == 1 and abs(number) < WHOLE_FLOATS
    return number, 0.0 if is_exact else error_of(value) + error_of(number)


def conjuncts(guard: Expr) -> list[Expr]:
    """The conditions that make up `guard`, from the left, without those that are always true."""
    parts = guard.operands if isinstance(guard, Op) and guard.operator == "and" else [guard]
    return [part for part in parts if not (isinstance(part, Number) and part.value)]


def may_fail(expression: Expr) -> bool:
    return has_operator(expression, lambda operator: operator.fault)


class _Assembler:
    def __init__(self, variables: Sequence[Variable], rules: Sequence[Rule]) -> None:
        self._variables = variables
        self._columns = {variable.name: column for column, variable in enumerate(variables)}
        self._compiled: dict[Expr, int] = {}
        self.tests: list[tuple[int, int, int]] = []
        self.updates: list[tuple[int, int, int]] = []
        self.enables: list[int] = []
        self.code: list[list[int]] = []
        self.numbers = [0.0] * len(rules)
        self.deepest = 0
        self._readers = defaultdict(list)
        for row, rule in enumerate(rules):
            for name in variables_in(rule.guard, rule.rate) if rule.priority else ():
                self._readers[name].append(row)

    def row(self, row: int, rule: Rule) -> list[int]:
        tests, updates, enables = len(self.tests), len(self.updates), len(self.enables)
        guard = self._guard(rule.guard)
        if is_constant(rule.rate):
            self.numbers[row] = _as_float(rule.rate)
        rate = -1 if is_constant(rule.rate) else self.compile(rule.rate)
        self.updates += [self._update(name, value) for name, value in rule.updates]
        self.enables += sorted({r for name, _ in rule.updates for r in self._readers[name]})
        return [
            *(tests, len(self.tests), guard, rate),
            *(updates, len(self.updates), enables, len(self.enables), rule.priority),
        ]

    def compile(self, expression: Expr) -> int:
        if expression not in self._compiled:
            self._compiled[expression] = len(self.code)
            self.code += self._memo_header(expression) if isinstance(expression, Op) else [[0, 0]]
            self._emit(expression, 0)
            self.code.append([RETURN, 0])
        return self._compiled[expression]

    def _memo_header(self, expression: Expr) -> list[list[int]]:
        keys, offset, size = [], len(self.numbers), 1
        for column in map(self._columns.__getitem__, variables_in(expression)):
            variable = self._variables[column]
            keys.append([column, size])
            offset -= variable.low * size
            size *= (UNLIMITED if variable.high is None else variable.high) - variable.low + 1
            if size > _MOST_MEMOISED_EACH or len(self.numbers) + size > _MOST_MEMOISED:
                return [[0, 0]]
        self.numbers += [math.nan] * size
        return [[len(keys), offset], *keys]

    def _guard(self, guard: Expr) -> int:
        rest: list[Expr] = []
        for part in conjuncts(guard):
            # A test may go first only past parts that cannot fail, as `and` reads from the left.
            if (test := self._range_test(part)) and not any(map(may_fail, rest)):
                self.tests.append(test)
            else:
                rest.append(part)
        if not rest:
            return -1
        return self.compile(rest[0] if len(rest) == 1 else Op("and", tuple(rest)))

    def _range_test(self, condition: Expr) -> tuple[int, int, int] | None:
        unbounded = 2**62
        match condition:
            case Op(operator, (Var(name), Number(int(n)))) if abs(n) < unbounded:
                if operator in COMPARISONS and operator != "!=":
                    return self._columns[name], *whole_solutions(operator, n, -unbounded, unbounded)
        return None

    def _update(self, name: str, value: Expr) -> tuple[int, int, int]:
        column = self._columns[name]
        match value:
            case Number(int(n)) if abs(n) < 2**61:
                return column, ASSIGN, n
            case Op("+" | "-" as sign, (Var(same), Number(int(n)))) if (
                same == name and abs(n) < 2**61
            ):
                return column, INCREASE, n if sign == "+" else -n
        return column, COMPUTE, self.compile(value)

    def _emit(self, node: Expr, depth: int) -> None:
        self.deepest = max(self.deepest, depth)
        if isinstance(node, Var):
            self.code.append([VARIABLE, self._columns[node.name]])
        elif not isinstance(node, Op) or is_constant(node):
            self.code.append([NUMBER, len(self.numbers)])
            self.numbers += _with_error(node)
        elif node.operator == "if":
            self._emit_branch(node.operands[:1], JUMP_IF_ZERO, *node.operands[1:], depth=depth)
        elif (decisive := OPERATORS[node.operator].decisive) is not None:
            jump = JUMP_UNLESS_ZERO if decisive else JUMP_IF_ZERO
            outcomes = Number(int(not decisive)), Number(int(decisive))
            self._emit_branch(node.operands, jump, *outcomes, depth=depth)
        else:
            self._emit_operation(node, depth)

    def _emit_operation(self, node: Op, depth: int) -> None:
        instruction = OPCODES[node.operator]
        self._emit(node.operands[0], depth)
        if instruction < FIRST_BINARY:
            self.code.append([instruction, 0])
        for operand in node.operands[1:]:
            self._emit(operand, depth + 1)
            self.code.append([instruction, 0])

    def _emit_branch(self, tests: Iterable[Expr], jump: int, *outcomes: Expr, depth: int) -> None:
        """The first outcome, unless one of `tests` takes the jump to the second."""
        jumps = []
        for test in tests:
            self._emit(test, depth)
            jumps.append([jump, 0])
            self.code.append(jumps[-1])
        self._emit(outcomes[0], depth)
        jump_to_end = [JUMP, 0]
        self.code.append(jump_to_end)
        for taken in jumps:
            taken[1] = len(self.code)
        self._emit(outcomes[1], depth)
        jump_to_end[1] = len(self.code)
