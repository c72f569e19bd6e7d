"""The compiled event loop. The next event is a rule drawn by its rate, or a clock that runs out."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from tqdsl.compiler.bytecode.interpreter import Floats
from tqdsl.compiler.bytecode.program import Table
from tqdsl.compiler.statespace.walk import MOST_INSTANT_STEPS
from tqdsl.numerics.runtime.jit import force_inlined
from tqdsl.solvers.simulation import rows as r
from tqdsl.solvers.simulation.event_calendar import first_due
from tqdsl.solvers.simulation.event_tables import EventTables
from tqdsl.solvers.simulation.job_records import Jobs
from tqdsl.solvers.simulation.job_steps import (
    feed_stages,
    play_steps,
    restart_jobs,
    run_out,
    shift_jobs,
)
from tqdsl.solvers.simulation.rows import AGE, CANDIDATES, EPISODES, EVENTS, MARK, WORK, Run
from tqdsl.solvers.simulation.sampling import exponential

# Why `run_events` returned. For JOB_FAULT the pool of jobs has the cause.
PAUSED, ABSORBED, RULE_FAILED, JOB_FAULT, TIME_STANDS_STILL = range(5)
# The cells of `Run.reals`: the time before the present origin; the integral of the total rate over
# the ticks until a rule with a rate fires, or 0 before the start; the episodes that never end.
ELAPSED, HAZARD, NEVER_ENDING = range(3)

_EVENT_WORK, _JOB_WORK = 10, 12
# More events than this in one instant, and 100 for each job, are taken to have no end.
_MOST_AT_ONCE = 1_000_000


class Marks(NamedTuple):
    """The `times` at which each episode reports, in ticks. The last may be infinite.

    An episode ends early where the row `target`, or the next, is not 0. For each time, `sums` has
    the sums over the episodes of: the values of the `rows`, their integrals, reaching the target.
    """

    times: Floats
    rows: Table
    target: int
    sums: Floats


@force_inlined
def _initialise(tables: EventTables, run: Run) -> None:
    """Every row awaits evaluation, but for those on clocks, whose value stays 0."""
    for at in range(len(run.rows)):
        row: Any = np.uint32(at)
        run.rows[row]["failing"] = r.failing_tests(tables, run, row)
        if not tables.rule_rows <= at < tables.first_term:
            r.mark_stale(tables, run, row)


@force_inlined
def _restart(tables: EventTables, run: Run, world: Jobs, marks: Marks) -> None:
    for column in range(len(tables.start)):
        r.assign(tables, run, np.uint32(column), tables.start[column], 0.0)  # type: ignore[arg-type]
    for row in range(tables.program.timed, len(run.rows)):
        r.mark_stale(tables, run, np.uint32(row))  # type: ignore[arg-type]
    for row in marks.rows:
        run.rows[row]["area"] = run.rows[row]["since"] = 0.0
    if tables.has_jobs:
        restart_jobs(world)
    run.reals[ELAPSED], run.counts[AGE], run.counts[MARK] = 0.0, 0, 0
    run.counts[WORK] += len(tables.start) + len(run.rows) - tables.program.timed + len(world.stages)


@force_inlined
def _flag_deadlock(tables: EventTables, run: Run, is_at_rest: bool, now: float) -> bool:
    """Set the flags for an absorbing state and for a circular wait. True if one was not set."""
    circular, was_at_rest = run.state[tables.absorbed + 1], run.state[tables.absorbed]
    if len(tables.waits) and not circular:
        circular = r.has_circular_wait(tables.program, tables.waits, run.state, run.stack)
        run.counts[WORK] += 10 * len(tables.waits)
    if circular == run.state[tables.absorbed + 1] and is_at_rest == was_at_rest:
        return False
    for own in range(2):
        column: Any = np.uint32(tables.absorbed + own)
        r.assign(tables, run, column, circular if own else int(is_at_rest), now)
    return True


@force_inlined
def _report(run: Run, marks: Marks, now: float, following: float) -> bool:
    """Report at the marks before the `following` event. True if the episode is over."""
    target, avoid = run.rows[marks.target]["value"], run.rows[marks.target + 1]["value"]
    has_ended, count = target != 0 or avoid != 0, len(marks.rows)
    while run.counts[MARK] < len(marks.times):
        mark = run.counts[MARK]
        time = marks.times[mark] - run.reals[ELAPSED]
        if not has_ended and time >= following and following < math.inf:
            return False
        run.reals[NEVER_ENDING] += not has_ended and time == math.inf
        time = now if has_ended or time == math.inf else time
        for at in range(count):
            record = run.rows[marks.rows[at]]
            span = time - record["since"]
            marks.sums[mark, at] += record["value"]
            marks.sums[mark, count + at] += record["area"] + (span * record["value"] if span else 0)
        is_undefined = target != target or (target == 0 and avoid != avoid)
        marks.sums[mark, 2 * count] += math.nan if is_undefined else target != 0
        run.counts[MARK] += 1
        run.counts[WORK] += count
    return True


@force_inlined
def _move_origin(tables: EventTables, run: Run, world: Jobs, now: float) -> float:
    """Bring the integrals up to date and the origin of time near to `now`, and give `now` anew."""
    shift: float = np.floor(now) if tables.has_jobs else now
    for row in range(tables.program.timed):
        r.accumulate(tables, run, np.uint32(row), now)  # type: ignore[arg-type]
        run.rows[row]["since"] = now - shift
    shift_jobs(world, shift)
    run.reals[ELAPSED] += shift
    run.counts[WORK] += tables.program.timed + world.pool[0]["used_jobs"]
    return now - shift


@force_inlined
def _hazard(tables: EventTables, world: Jobs, is_converted: bool) -> float:
    return tables.ticks * (1.0 if is_converted else max(exponential(world.random), 1e-300))


@force_inlined
def run_events(
    tables: EventTables,
    run: Run,
    world: Jobs,
    marks: Marks,
    now: float,
    limits: tuple[int, int, int],
) -> tuple[int, float]:
    """Simulate up to the `limits` of events, work or episodes, and say why and when it stopped.

    With no episodes it makes one long run. If nothing is timed but the whole run or episode, each
    state lasts its mean time (discrete-time conversion), which keeps every mean and reduces the
    variance. It stops only where time is about to pass, so that an instant is never cut in two.
    """
    counts, (most_events, most_work, episodes) = run.counts, limits
    is_converted = not tables.has_jobs and (not episodes or marks.times[0] == math.inf)
    hazard, instant_steps, at_once, outcome = run.reals[HAZARD], 0, 0, PAUSED
    restarts, stops = hazard == 0, False
    _initialise(tables, run)
    while True:
        if restarts:
            _restart(tables, run, world, marks)
            restarts, now, at_once = False, 0.0, 0
            hazard = _hazard(tables, world, is_converted)
        row = r.draw_instant(tables, run, world) if counts[CANDIDATES] else r.NO_ROW
        holder = world.hand[0]
        if row == r.NO_ROW:
            instant_steps = 0
            if not r.refresh(tables, run, world, now):
                return RULE_FAILED, now
            feed_stages(world, now)
            if world.pool[0]["fault"]:
                return JOB_FAULT, now
            rate, due = run.tree[1], max(first_due(world), now)
            is_at_rest = rate == 0 and due == math.inf
            if (is_at_rest or len(tables.waits)) and _flag_deadlock(tables, run, is_at_rest, now):
                continue
            following = min(due, now + hazard / rate) if rate else due
            stops |= due > now and (counts[EVENTS] >= most_events or counts[WORK] >= most_work)
            if is_at_rest and not episodes:
                stops, outcome = True, ABSORBED
            if stops or now > tables.epoch:
                now = _move_origin(tables, run, world, now)
                if stops:
                    break
                continue
            counts[EVENTS] += 1
            counts[AGE] += 1
            counts[WORK] += _EVENT_WORK
            if episodes and _report(run, marks, now, following):
                counts[EPISODES] += 1
                if counts[EPISODES] >= episodes:
                    hazard = 0.0
                    break
                restarts = True
                continue
            at_once = at_once + 1 if due == now else 0
            if at_once > _MOST_AT_ONCE + 100 * len(world.jobs):
                return TIME_STANDS_STILL, now
            if following < due:
                row = r.draw_by_rate(run, world)
                hazard = _hazard(tables, world, is_converted)
            else:
                hazard = max(hazard - (following - now) * rate, 1e-300)
                clock: Any = np.uint32(world.calendar[1]["clock"])
                holder = run_out(world, clock, following)
                row = r.draw_on_clock(tables, run, world, clock, holder)
                run.rows[max(row, 0)]["area"] += tables.ticks
            now = following
        instant_steps += 1
        if row < 0 or instant_steps > MOST_INSTANT_STEPS + 1:
            return RULE_FAILED, now
        fired: Any = np.uint32(row)
        if not r.apply_updates(tables, run, fired, now):
            return RULE_FAILED, now
        rule = tables.rules[fired]
        if rule["steps"] != rule["steps_end"]:
            counts[WORK] += _JOB_WORK
            play_steps(world, rule["steps"], rule["steps_end"], holder, now)
            if world.pool[0]["fault"]:
                return JOB_FAULT, now
            r.show_heads(tables, run, world, fired, now)
    run.reals[HAZARD] = hazard
    return outcome, now
