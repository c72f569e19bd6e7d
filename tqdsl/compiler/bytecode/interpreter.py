"""The compiled interpreter of a `Program`. NaN stands for every failed evaluation.

Each value goes with a bound on its rounding error, which is 0 just if it is whole and exact.
"""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import NDArray

from tqdsl.compiler.bytecode import program as p
from tqdsl.compiler.bytecode.program import OPCODES, Table
from tqdsl.model.expressions.rounding import ROUNDING, WHOLE_FLOATS
from tqdsl.numerics.runtime.jit import force_inlined, inlined, kernel

Floats = NDArray[np.float64]

# numba compiles global numbers into a kernel, but cannot read a dict.
NEG, NOT, FLOOR, CEIL, ABS = map(OPCODES.get, ("neg", "not", "floor", "ceil", "abs"))
LOG, EXP = OPCODES["log"], OPCODES["exp"]
LT, LE, GT, GE, EQ, NE = (OPCODES[o] for o in ("<", "<=", ">", ">=", "==", "!="))
ADD, SUBTRACT, MULTIPLY, DIVIDE, POWER = (OPCODES[o] for o in "+-*/^")
MIN, MAX, MOD = (OPCODES[o] for o in ("min", "max", "mod"))


@inlined
def _snapped(value: float, passed: float) -> tuple[float, float]:
    """A result and its error, given that `passed` on by its operands. See `rounding`."""
    nearest, error = np.rint(value), passed + ROUNDING * abs(value)
    if abs(value - nearest) <= error and abs(value) < WHOLE_FLOATS:
        return nearest, 0.0
    return value, error


@inlined
def whole(value: float) -> float:
    """`value`, or the whole number that it differs from by its own rounding alone."""
    return _snapped(value, 0.0)[0]


@kernel
def _unary(instruction: int, value: float, error: float) -> tuple[float, float]:
    if instruction == NOT:
        return 1.0 if value == 0 else 0.0, 0.0
    if instruction == NEG:
        return -value, error
    if instruction == FLOOR:
        return float(np.floor(value)), 0.0
    if instruction == CEIL:
        return float(np.ceil(value)), 0.0
    if instruction == ABS:
        return abs(value), error
    if instruction == LOG and value > 0:
        return _snapped(math.log(value), error / value)
    if instruction == EXP:
        power = np.exp(value)
        return _snapped(power, power * error)
    return math.nan, 0.0


@kernel
def _binary(instruction: int, x: float, dx: float, y: float, dy: float) -> tuple[float, float]:
    if instruction in (ADD, SUBTRACT):
        return _snapped(x + y if instruction == ADD else x - y, dx + dy)
    if LT <= instruction <= NE:
        if x == y or abs(x - y) <= dx + dy < math.inf:
            return 1.0 if instruction in (LE, GE, EQ) else 0.0, 0.0
        if x < y:
            return 1.0 if instruction in (LT, LE, NE) else 0.0, 0.0
        return 1.0 if instruction in (GT, GE, NE) else 0.0, 0.0
    if instruction == MULTIPLY:
        return _snapped(x * y, abs(y) * dx + (abs(x) + dx) * dy)
    if instruction in (MIN, MAX):
        return (x, dx) if (x < y) == (instruction == MIN) else (y, dy)
    if instruction == POWER:
        return _power(x, dx, y, dy)
    if y == 0:
        return math.nan, 0.0
    quotient, error = _snapped(x / y, (dx + abs(x / y) * dy) / abs(y))
    if instruction == DIVIDE:
        return quotient, error
    if instruction != MOD or abs(x) >= WHOLE_FLOATS:
        return math.nan, 0.0
    if dx + dy == 0:
        return x % y, 0.0
    times = np.floor(quotient)
    return _snapped(x - y * times, dx + abs(times) * (dy + ROUNDING * abs(y)))


@kernel
def _power(x: float, dx: float, y: float, dy: float) -> tuple[float, float]:
    if x == 0:
        return math.nan if y < 0 else math.pow(x, y), 0.0
    value = math.pow(x, y)
    relative = abs(y) * dx / abs(x) + (dy * abs(math.log(abs(x))) if dy else 0.0)
    return _snapped(value, abs(value) * relative)


@inlined
def evaluate(code: Table, numbers: Floats, at: int, state: Table, stack: Floats) -> float:
    """The value in `state` of the expression whose code begins `at`."""
    keys, place = code[at, 0], code[at, 1]
    for key in range(at + 1, at + 1 + keys):
        place += state[code[key, 0]] * code[key, 1]
    value: float = numbers[place] if keys else math.nan
    if value != value:
        value = _run(code, numbers, at + 1 + keys, state, stack)
        if keys:
            numbers[place] = value
    return value


@force_inlined
def _run(code: Table, numbers: Floats, at: int, state: Table, stack: Floats) -> float:
    top, value, error = -2, 0.0, 0.0
    while code[at, 0] != p.RETURN and value == value:
        instruction, argument = code[at, 0], code[at, 1]
        at += 1
        if instruction <= p.VARIABLE:
            top += 2
            stack[top], stack[top + 1] = value, error
            if instruction == p.NUMBER:
                value, error = numbers[argument], numbers[argument + 1]
            else:
                value, error = float(state[argument]), 0.0
        elif instruction >= p.FIRST_BINARY:
            value, error = _binary(instruction, stack[top], stack[top + 1], value, error)
            top -= 2
        elif instruction >= p.FIRST_UNARY:
            value, error = _unary(instruction, value, error)
        elif instruction == p.JUMP:
            at = argument
        else:
            if (value == 0) == (instruction == p.JUMP_IF_ZERO):
                at = argument
            value, error = stack[top], stack[top + 1]
            top -= 2
    return value


@inlined
def rate_of(
    rule: int, rules: Table, tests: Table, code: Table, numbers: Floats, state: Table, stack: Floats
) -> float:
    """The rate or weight in `state` of the rule in row `rule`: 0 where its guard does not hold."""
    rate = 1.0
    for test in range(rules[rule, p.TESTS], rules[rule, p.TESTS_END]):
        value = state[tests[test, 0]]
        if value < tests[test, 1] or value > tests[test, 2]:
            rate = 0.0
            break
    if rate != 0 and rules[rule, p.GUARD] >= 0:
        rate = evaluate(code, numbers, rules[rule, p.GUARD], state, stack)
    if rate != 0 and rate == rate:
        at = rules[rule, p.RATE]
        rate = numbers[rule] if at < 0 else evaluate(code, numbers, at, state, stack)
    return rate
