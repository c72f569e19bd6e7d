"""The event calendar: a pairing heap of timers for each clock, and a tournament among the clocks.

Each clock keeps a time of its own that passes at its speed, so a change of speed costs the same
however many timers it has. Of timers that are due together, the lower clock and then the one that
was started first come first.
"""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import NDArray

from tqdsl.numerics.runtime.jit import force_inlined, kernel
from tqdsl.solvers.simulation.job_records import Jobs, Records
from tqdsl.solvers.simulation.sampling import draw_many

NEVER = int(np.float64(math.inf).view(np.int64))
# So many times of a clock are drawn together, which the processor does side by side.
DRAWN_AHEAD = 16


@force_inlined
def _join(timers: Records, first: int, second: int) -> int:
    """Join two heaps, and give the root."""
    one, other = timers[first], timers[second]
    if other["due"] < one["due"] or (other["due"] == one["due"] and other["order"] < one["order"]):
        first, second, one, other = second, first, other, one
    other["sibling"], other["before"] = one["child"], first
    timers[one["child"]]["before"] = second
    one["child"] = second
    return first


@kernel
def _without(timers: Records, root: int, timer: int) -> int:
    """The root of the heap once `timer` is out of it. Its children are joined in two passes."""
    record = timers[timer]
    child, pairs = np.int64(record["child"]), 0
    if timer == root:
        root = 0
    else:
        before = timers[record["before"]]
        if before["child"] == timer:
            before["child"] = record["sibling"]
        else:
            before["sibling"] = record["sibling"]
        timers[record["sibling"]]["before"] = record["before"]
    while child:
        first, second = child, np.int64(timers[child]["sibling"])
        child = np.int64(timers[second]["sibling"] if second else 0)
        joined = _join(timers, first, second) if second else first  # type: ignore[arg-type]
        timers[joined]["sibling"], pairs = pairs, joined  # type: ignore[assignment]
    while pairs:
        heap, pairs = pairs, int(timers[pairs]["sibling"])
        root = _join(timers, root, heap) if root else heap
    return root


@force_inlined
def _own_time(world: Jobs, clock: int, now: float) -> float:
    record = world.clocks[clock]
    return float(record["virtual"] + (now - record["anchor"]) * record["speed"])


@force_inlined
def first_due(world: Jobs) -> float:
    return float(np.int64(world.calendar[1]["due"]).view(np.float64))


@force_inlined
def enter_due(world: Jobs, clock: int, time: float) -> None:
    """Enter the `time` at which `clock` next runs out. The left of two equal nodes wins."""
    calendar, one = world.calendar, np.uint64(1)
    due, first = np.float64(time).view(np.int64), np.uint64(clock)
    node = np.uint64(len(calendar) // 2 + clock - 1)
    while node > one:
        calendar[node]["due"], calendar[node]["clock"] = due, first
        rival, other = calendar[node ^ one]["due"], calendar[node ^ one]["clock"]
        # A mask, since the processor could not predict a branch here.
        loses = (rival - due - np.int64(node & one)) >> 63
        first ^= (first ^ other) & np.uint64(loses)
        due ^= (due ^ rival) & loses
        node >>= one
    calendar[1]["due"], calendar[1]["clock"] = due, first


@force_inlined
def _schedule(world: Jobs, clock: int) -> None:
    record, due = world.clocks[clock], math.inf
    if record["root"] != 0 and record["speed"] > 0:
        left = world.timers[record["root"]]["due"] - record["virtual"]
        due = record["anchor"] + left * record["pace"]
    enter_due(world, clock, due if due > 0 else 0.0)


@force_inlined
def new_time(world: Jobs, clock: int) -> float:
    record, first = world.clocks[clock], np.int64(clock) * DRAWN_AHEAD
    if not record["unused"]:
        numbers = world.numbers[record["numbers"] : record["numbers_end"]]
        times = world.drawn[first : first + DRAWN_AHEAD]
        draw_many(world.random, np.int64(record["law"]), numbers, times)  # type: ignore[arg-type]
        record["unused"] = DRAWN_AHEAD
    record["unused"] -= 1
    return float(world.drawn[np.uint64(first + record["unused"])])


@force_inlined
def start_timer(world: Jobs, clock: int, timer: int, left: float, now: float) -> None:
    record, root = world.timers[timer], np.int64(world.clocks[clock]["root"])
    world.pool[0]["started"] += 1
    record["due"], record["order"] = _own_time(world, clock, now) + left, world.pool[0]["started"]
    record["clock"], record["child"] = clock, 0
    first = _join(world.timers, root, np.int64(timer)) if root else timer  # type: ignore[arg-type]
    if first == timer:
        world.clocks[clock]["root"] = timer
        _schedule(world, clock)


@force_inlined
def stop_timer(world: Jobs, timer: int, now: float) -> None:
    """Take a running timer off its clock. It keeps the time that was left."""
    record = world.timers[timer]
    clock = record["clock"]
    root = np.int64(world.clocks[clock]["root"])
    if root == timer and not record["child"]:
        world.clocks[clock]["root"] = 0
    else:
        world.clocks[clock]["root"] = _without(world.timers, root, np.int64(timer))  # type: ignore[arg-type]
    record["due"], record["clock"] = max(record["due"] - _own_time(world, clock, now), 0.0), 0
    if root == timer:
        _schedule(world, clock)


@force_inlined
def set_speed(world: Jobs, clock: int, speed: float, now: float) -> None:
    record = world.clocks[clock]
    record["virtual"], record["anchor"] = _own_time(world, clock, now), now
    record["speed"], record["pace"] = speed, 1 / speed
    if record["root"]:
        _schedule(world, clock)


@force_inlined
def clear_calendar(world: Jobs) -> None:
    for clock in range(len(world.clocks)):
        record = world.clocks[clock]
        record["root"], record["virtual"], record["anchor"] = 0, 0.0, 0.0
    for node in range(len(world.calendar)):
        world.calendar[node]["due"] = NEVER


@force_inlined
def shift_calendar(world: Jobs, shift: float) -> None:
    """Move the origin of time forward by the whole number `shift`, and that of each clock too."""
    for timer in range(1, world.pool[0]["used_timers"] + 1):
        record = world.timers[timer]
        if record["clock"]:
            record["due"] -= np.floor(_own_time(world, record["clock"], shift))
    for node in range(1, len(world.calendar)):
        due = np.int64(world.calendar[node]["due"]).view(np.float64) - shift
        world.calendar[node]["due"] = np.float64(due if due > 0 else 0.0).view(np.int64)
    for clock in range(1, len(world.clocks)):
        own, record = _own_time(world, clock, shift), world.clocks[clock]
        record["virtual"], record["anchor"] = own - np.floor(own), 0.0
        if record["root"]:
            _schedule(world, clock)


def are_due(calendar: Records, clocks: int) -> NDArray[np.bool_]:
    """Which of so many clocks, from number 1 on, are running."""
    return np.asarray(calendar["due"][len(calendar) // 2 :][:clocks] < NEVER)
