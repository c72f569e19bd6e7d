"""The event calendar: a pairing heap of timers for each clock, and a tournament among the clocks.

Each clock keeps a time of its own that passes at its speed, so a change of speed costs the same
however many timers it has. Of timers that are due together, the lower clock and then the one that
was started first come first.
"""

from __future__ import annotations

import math

import numpy as np

from tqdsl.numerics.runtime.jit import kernel_only, not_inlined
from tqdsl.solvers.simulation.job_records import Jobs, Records


@kernel_only
def _join(timers: Records, first: int, second: int) -> int:
    """Join two heaps, and give the root."""
    one, other = timers[first], timers[second]
    if other["due"] < one["due"] or (other["due"] == one["due"] and other["order"] < one["order"]):
        first, second, one, other = second, first, other, one
    other["sibling"], other["before"] = one["child"], first
    timers[one["child"]]["before"] = second
    one["child"] = second
    return first


@not_inlined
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


@kernel_only
def _own_time(world: Jobs, clock: int, now: float) -> float:
    record = world.clocks[clock]
    return float(record["virtual"] + (now - record["anchor"]) * record["speed"])


@kernel_only
def _schedule(world: Jobs, clock: int) -> None:
    """Enter the time at which `clock` next runs out."""
    record, calendar, due = world.clocks[clock], world.calendar, math.inf
    if record["root"] != 0 and record["speed"] > 0:
        left = world.timers[record["root"]]["due"] - record["virtual"]
        due = record["anchor"] + left * record["pace"]
    node, first = np.uint64(len(calendar) // 2 + clock), np.uint32(clock)
    while node > 1:
        calendar[node]["due"], calendar[node]["clock"] = due, first
        rival, other = calendar[node ^ np.uint64(1)]["due"], calendar[node ^ np.uint64(1)]["clock"]
        loses = (rival < due) | ((rival == due) & (other < first))
        first = other if loses else first
        due = min(due, rival)
        node >>= np.uint64(1)
    calendar[1]["due"], calendar[1]["clock"] = due, first


@kernel_only
def start_timer(world: Jobs, clock: int, timer: int, left: float, now: float) -> None:
    record, root = world.timers[timer], np.int64(world.clocks[clock]["root"])
    world.pool[0]["started"] += 1
    record["due"], record["order"] = _own_time(world, clock, now) + left, world.pool[0]["started"]
    record["clock"], record["child"] = clock, 0
    first = _join(world.timers, root, np.int64(timer)) if root else timer  # type: ignore[arg-type]
    if first == timer:
        world.clocks[clock]["root"] = timer
        _schedule(world, clock)


@kernel_only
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


@kernel_only
def set_speed(world: Jobs, clock: int, speed: float, now: float) -> None:
    record = world.clocks[clock]
    record["virtual"], record["anchor"] = _own_time(world, clock, now), now
    record["speed"], record["pace"] = speed, 1 / speed
    if record["root"]:
        _schedule(world, clock)


@kernel_only
def clear_calendar(world: Jobs) -> None:
    for clock in range(len(world.clocks)):
        record = world.clocks[clock]
        record["root"], record["virtual"], record["anchor"] = 0, 0.0, 0.0
    for node in range(len(world.calendar)):
        world.calendar[node]["due"] = math.inf


@kernel_only
def shift_calendar(world: Jobs, shift: float) -> None:
    """Move the origin of time forward by the whole number `shift`, and that of each clock too."""
    for timer in range(1, world.pool[0]["used_timers"] + 1):
        record = world.timers[timer]
        if record["clock"]:
            record["due"] -= np.floor(_own_time(world, record["clock"], shift))
    for clock in range(1, len(world.clocks)):
        own, record = _own_time(world, clock, shift), world.clocks[clock]
        record["virtual"], record["anchor"] = own - np.floor(own), 0.0
        _schedule(world, clock)
