"""The compiled upkeep of the rows: an event touches only those that watch what it changes.

A term's integral is updated only when the term changes. The rates are summed in a binary tree, from
which the next rule is drawn, as in Gillespie's direct method with a dependency graph.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from tqdsl.compiler.bytecode import program as p
from tqdsl.compiler.bytecode.interpreter import Floats, evaluate, whole
from tqdsl.compiler.bytecode.program import Table
from tqdsl.numerics.runtime.jit import force_inlined
from tqdsl.solvers.simulation.event_calendar import set_speed
from tqdsl.solvers.simulation.event_tables import FLAG, STUCK, EventTables
from tqdsl.solvers.simulation.job_records import Jobs, Records
from tqdsl.solvers.simulation.job_steps import list_stage, outermost, position_of
from tqdsl.solvers.simulation.sampling import uniform

# The cells of `Run.counts`. AGE is the number of events of the episode, and MARK its next mark.
EVENTS, WORK, EPISODES, AGE, MARK, STALE, CANDIDATES = range(7)
# What is drawn in place of a row if no rule is enabled, and if a weight is negative or no number.
NO_ROW, BAD_WEIGHT = -1, -2
# A comparison with infinity would be compiled to a slower test of the bits.
_LARGEST = 1e308


class Run(NamedTuple):
    """The mutable state of a running replication, with its own copy of the rows.

    `stale` lists the timed rows that await evaluation, and `candidates` the instant ones that may
    be enabled.
    """

    state: Table
    counts: Table
    reals: Floats
    rows: Records
    histogram: Floats
    tree: Floats
    stale: NDArray[np.uint32]
    candidates: NDArray[np.uint32]
    changes: Table
    stack: Floats


@force_inlined
def mark_stale(tables: EventTables, run: Run, row: int) -> None:
    if not run.rows[row]["listed"]:
        run.rows[row]["listed"] = 1
        if row < tables.program.timed:
            run.stale[np.uint64(run.counts[STALE])] = row
            run.counts[STALE] += 1
        elif not run.rows[row]["failing"]:
            run.candidates[np.uint64(run.counts[CANDIDATES])] = row
            run.counts[CANDIDATES] += 1
        else:
            run.rows[row]["listed"] = 0


@force_inlined
def accumulate(tables: EventTables, run: Run, row: int, now: float) -> None:
    """Add the time since the row last changed to its integral and its histogram."""
    record = run.rows[row]
    span, value = now - record["since"], record["value"]
    record["since"] = now
    # A state that lasts no time may leave a term without a value.
    record["area"] += span * (value if span > 0 else 0.0)
    if record["bins"] >= 0:
        run.histogram[np.uint64(record["bins"] + min(int(value), tables.last_bins[row]))] += span


@force_inlined
def assign(tables: EventTables, run: Run, column: int, new: int, now: float) -> None:
    old, variable = run.state[column], tables.columns[column]
    if old == new:
        return
    run.state[column] = new
    if variable["mirror"]:
        mirror: Any = np.uint32(variable["mirror"] - 1)
        record = run.rows[mirror]
        span = now - record["since"]
        record["since"], record["value"] = now, new
        record["area"] += span * old
        if record["bins"] >= 0:
            run.histogram[np.uint64(record["bins"] + min(old, tables.last_bins[mirror]))] += span
    low, high, direction = min(old, new), max(old, new), 1 if new > old else -1
    at, readers, end = variable["tests"], variable["readers"], variable["end"]
    run.counts[WORK] += np.int64(end) - np.int64(at) + 2
    while at != end:
        watcher = tables.watchers[at]
        if at >= readers or ((low < watcher["threshold"]) & (watcher["threshold"] <= high)):
            before = run.rows[watcher["row"]]["failing"]
            after = run.rows[watcher["row"]]["failing"] = before + direction * watcher["change"]
            if before * after == 0:
                mark_stale(tables, run, watcher["row"])
        at = np.uint32(at + 1)


@force_inlined
def value_of(tables: EventTables, run: Run, row: int) -> float:
    """The row's value, if the tests of its guard hold."""
    program, record = tables.program, run.rows[row]
    run.counts[WORK] += record["work"]
    guard: Any = np.int64(record["guard"])
    rate: Any = np.int64(record["rate"])
    if guard >= 0:
        holds = evaluate(program.code, program.numbers, guard, run.state, run.stack)
        if holds == 0 or holds != holds:
            return holds
    if rate < 0:
        return float(record["constant"])
    return evaluate(program.code, program.numbers, rate, run.state, run.stack)


@force_inlined
def failing_tests(tables: EventTables, run: Run, row: int) -> int:
    tests, failing = tables.program.tests, 0
    for test in range(
        np.uint64(tables.rules[row]["tests"]), np.uint64(tables.rules[row]["tests_end"])
    ):
        value = run.state[np.uint64(tests[test, 0])]
        failing += int(value < tests[test, 1]) + int(value > tests[test, 2])
    return failing


@force_inlined
def _tests_hold(tables: EventTables, run: Run, row: int) -> bool:
    tests, test = tables.program.tests, tables.rules[row]["tests"]
    while test != tables.rules[row]["tests_end"]:
        value = run.state[np.uint64(tests[test, 0])]
        if (value < tests[test, 1]) | (value > tests[test, 2]):
            return False
        test = np.uint32(test + 1)
    return True


@force_inlined
def refresh(tables: EventTables, run: Run, world: Jobs, now: float) -> bool:
    """Evaluate the stale rows. False if a rate or a speed is negative or no number."""
    tree, valid = run.tree, True
    for index in range(np.uint64(run.counts[STALE])):
        row = run.stale[index]
        record = run.rows[row]
        value = 0.0 if record["failing"] else value_of(tables, run, row)
        record["listed"] = 0
        if value == record["value"]:
            continue
        accumulate(tables, run, row, now)
        record["value"] = value
        if record["stage"]:
            valid &= value == value
            world.stages[record["stage"]]["wanted"] = min(max(value, 0.0), 2.0**31)
            list_stage(world, record["stage"])
        elif record["clock"]:
            valid &= 0 <= value <= _LARGEST
            set_speed(world, record["clock"], value, now)
        elif row < tables.rule_rows:
            valid &= value >= 0
            node = np.uint64(len(tree) // 2 + row)
            while node:
                tree[node] = value
                value += tree[node ^ np.uint64(1)]
                node >>= np.uint64(1)
    run.counts[STALE] = 0
    return valid and tree[1] <= _LARGEST


@force_inlined
def draw_by_rate(run: Run, world: Jobs) -> int:
    tree, node = run.tree, np.uint64(1)
    mark, leaves = uniform(world.random) * tree[1], np.uint64(len(tree) // 2)
    while node < leaves:
        node += node
        # Rounding must not lead into a branch without any rate.
        right = (mark >= tree[node]) & (tree[node + np.uint64(1)] > 0)
        mark -= tree[node] * right
        node += np.uint64(right)
    return np.int64(node - leaves)  # type: ignore[return-value]


@force_inlined
def draw_on_clock(tables: EventTables, run: Run, world: Jobs, clock: int, holder: int) -> int:
    """Draw by weight among the enabled rules of a clock whose timer `holder` had."""
    record, chosen, weights = world.clocks[clock], NO_ROW, 0.0
    position = position_of(world, holder, record["line"]) if record["line"] else -1
    if record["is_join"]:
        position = int(world.jobs[world.jobs[holder]["whole"]]["parts"] > 1)
        position += 2 * int(world.jobs[outermost(world, holder)]["is_spoiled"] > 0)
    for at in range(np.int64(record["rules"]), np.int64(record["rules_end"])):
        row: Any = np.uint32(at)
        if tables.rules[row]["position"] not in (-1, position) or not _tests_hold(tables, run, row):
            continue
        weight = value_of(tables, run, row)
        if not 0 <= weight <= _LARGEST:
            return BAD_WEIGHT
        weights += weight
        if weight and (chosen < 0 or uniform(world.random) * weights < weight):
            chosen = at
            if record["is_choice_forced"]:
                break
    return chosen


@force_inlined
def draw_instant(tables: EventTables, run: Run, world: Jobs) -> int:
    """Draw by weight among the enabled instant rules of top priority."""
    chosen, top_priority, weights, kept, wrong = NO_ROW, 0, 0.0, 0, 0
    for index in range(np.uint64(run.counts[CANDIDATES])):
        row = run.candidates[index]
        weight = 0.0 if run.rows[row]["failing"] else value_of(tables, run, row)
        if weight == 0:
            run.rows[row]["listed"] = 0
            continue
        run.candidates[np.uint64(kept)] = row
        kept += 1
        priority = tables.rules[row]["priority"]
        if not 0 < weight <= _LARGEST:
            wrong = max(wrong, priority)
        elif priority > top_priority:
            chosen, top_priority, weights = row, priority, weight
        elif priority == top_priority:
            weights += weight
            if uniform(world.random) * weights < weight:
                chosen = row
    run.counts[CANDIDATES] = kept
    return BAD_WEIGHT if wrong and wrong >= top_priority else chosen


@force_inlined
def apply_updates(tables: EventTables, run: Run, row: int, now: float) -> bool:
    """Apply the updates of a rule. False, with nothing changed, if one leaves its range."""
    program, state, changes, count = tables.program, run.state, run.changes, np.uint64(0)
    at, end = tables.rules[row]["updates"], tables.rules[row]["updates_end"]
    while at < end:
        update = tables.updates[at]
        column, value = update["column"], update["value"]
        old = state[column]
        if update["kind"] == p.COMPUTE:
            computed = whole(evaluate(program.code, program.numbers, value, state, run.stack))
            if computed != np.floor(computed) or abs(computed) > 2.0**53:
                return False
            value = np.int64(computed)
            run.counts[WORK] += 3
        value += old if update["kind"] == p.INCREASE else 0
        if value < tables.columns[column]["low"] or value > tables.columns[column]["high"]:
            return False
        changes[count, 0], changes[count, 1] = column, value
        count += np.uint64(1)
        at = np.uint32(at + 1) if old else update["skip"]
    for index in range(count):
        assign(tables, run, np.uint32(changes[index, 0]), changes[index, 1], now)  # type: ignore[arg-type]
    return True


@force_inlined
def show_heads(tables: EventTables, run: Run, world: Jobs, row: int, now: float) -> None:
    """Set the slots at the head of each line that the rule of `row` has changed."""
    for index in range(tables.rules[row]["heads"], tables.rules[row]["heads_end"]):
        head = tables.heads.records[index]
        job = world.stages[head["stage"]]["first"]
        for place in range(head["places"]):
            code = tables.heads.codes[head["codes"] + world.jobs[job]["job_class"]] if job else 0
            assign(tables, run, np.uint32(head["column"] + place), code, now)  # type: ignore[arg-type]
            job = world.jobs[job]["next"] if job else job


@force_inlined
def has_circular_wait(program: p.Program, waits: Table, state: Table, stack: Floats) -> bool:
    """The greatest fixed point of the waits: start with all stuck, and free those that can move."""
    for wait in range(len(waits)):
        state[waits[wait, FLAG]] = 1
    before, stuck = len(waits) + 1, len(waits)
    while 0 < stuck < before:
        before = stuck
        for wait in range(len(waits)):
            flag, code = waits[wait, FLAG], waits[wait, STUCK]
            if state[flag] and evaluate(program.code, program.numbers, code, state, stack) == 0:
                state[flag] = 0
                stuck -= 1
    return stuck > 0
