"""The compiled draws of services, gaps and failures.

A random number is a hash (SplitMix64) of its lane, its stage, its purpose and the number of its
job. So it is the same whatever else is drawn, and runs of two like models stay in step.
"""

from __future__ import annotations

import math

import numpy as np

from tqdsl.compiler.arrays import Floats
from tqdsl.numerics.runtime.jit import force_inlined, kernel
from tqdsl.solvers.line_simulation.quantile_tables import CELL_BITS
from tqdsl.solvers.line_simulation.records import (
    BEGUN,
    BLOCKED,
    CONSTANT,
    DRAWN,
    FAILURES,
    FINISH,
    HELD,
    OTHER,
    REPAIRED,
    SHARE,
    SURPRISE,
    TABULATED,
    WEAR,
    Bits,
    Block,
    Plan,
)
from tqdsl.solvers.simulation.job_records import Records
from tqdsl.solvers.simulation.sampling import STRIDE, draw_many, exponential, mixed, uniform

SERVICE, FAILURE, FIRST_WEAR, REFUSAL, SCRAP, SAMPLE, _PURPOSES = range(7)

_ONE = 0x3FF << 52
_CELL_SHIFT, _FIRST_CELL = 52 - CELL_BITS, (0x3FF << CELL_BITS) - 1
# A tabulated draw takes the first 52 bits and the last. Those between decide on a failure.
_SPARE = 1 << 11


@force_inlined
def _offset(stage: int, purpose: int, job: int) -> np.uint64:
    stream = mixed(np.uint64(stage * _PURPOSES + purpose + 1) * np.uint64(STRIDE))
    return np.uint64(stream + np.uint64(job) * np.uint64(STRIDE))


@force_inlined
def reseed(block: Block, lane: int, stage: int, purpose: int, job: int) -> None:
    """Begin the block's stream for single draws anew."""
    block.random[0] = mixed(block.keys[lane] + _offset(stage, purpose, job))


@force_inlined
def shared_uniform(block: Block, stage: int, purpose: int, job: int) -> float:
    """A number in [0, 1) for all lanes of the block."""
    reseed(block, 0, stage, purpose, job)
    return uniform(block.random)


@force_inlined
def _share_of(bits: np.uint64) -> float:
    return float(np.uint64(bits >> np.uint64(12) | np.uint64(_ONE)).view(np.float64)) - (1 - 2**-53)


@force_inlined
def _cell_of(share: float, bits: np.uint64) -> np.uint64:
    cell = np.uint64(_FIRST_CELL) - (np.float64(share).view(np.uint64) >> np.uint64(_CELL_SHIFT))
    return np.uint64(cell << np.uint64(2) | (bits & np.uint64(1)) << np.uint64(1))


@kernel
def _draw_one(times: Records, numbers: Floats, time: int, random: Bits, spare: Floats) -> float:
    own = times[time]
    kind, table = own["kind"], numbers[own["first"] : own["last"]]
    if kind == CONSTANT:
        return float(own["mean"])
    if kind == TABULATED:
        random[0] += np.uint64(STRIDE)
        bits = mixed(random[0])
        share = _share_of(bits)
        cell = _cell_of(share, bits)
        return float(max(table[cell] + table[cell + np.uint64(1)] * share, 0.0) * own["scale"])
    draw_many(random, kind, table, spare[:1])
    return float(spare[0] * own["scale"])


@force_inlined
def draw_one(plan: Plan, block: Block, time: int) -> float:
    """A draw from the stream that `reseed` began."""
    return _draw_one(plan.times, plan.numbers, time, block.random, block.rows[OTHER])


@force_inlined
def draw_row(plan: Plan, block: Block, stage: int, job: int) -> None:
    """Fill the row DRAWN with the times of a stage's job."""
    number = plan.stages[stage]["time"]
    time, offset = plan.times[number], _offset(stage, SERVICE, job)
    keys, bits, cells = block.keys, block.bits, block.cells
    drawn, shares = block.rows[DRAWN], block.rows[SHARE]
    for lane in range(len(keys)):
        bits[lane] = own = mixed(keys[lane] + offset)
        shares[lane] = share = _share_of(own)
        cells[lane] = _cell_of(share, own)
    if time["kind"] == TABULATED:
        table, scale = plan.numbers[time["first"] :], time["scale"]
        for lane in range(len(keys)):
            cell = cells[lane]
            drawn[lane] = table[cell] + table[cell + np.uint64(1)] * shares[lane]
        for lane in range(len(keys)):
            drawn[lane] = max(drawn[lane], 0.0) * scale
    elif time["kind"] == CONSTANT:
        mean = time["mean"]
        for lane in range(len(keys)):
            drawn[lane] = mean
    else:
        for lane in range(len(keys)):
            block.random[0] = bits[lane]
            drawn[lane] = draw_one(plan, block, number)


@force_inlined
def _spare_bits(bits: np.uint64) -> float:
    return float(np.int64(bits >> np.uint64(1) & np.uint64(_SPARE - 1)))


@force_inlined
def fail_by_chance(plan: Plan, block: Block, stage: int, job: int) -> None:
    """Add to DRAWN the repairs of exponential failures.

    Such a server has no wear, so each job draws its own time to failure. Then a change of speed
    moves no failure to another job. The spare bits rule a failure out for nearly all jobs.
    """
    own, drawn, bits = plan.stages[stage], block.rows[DRAWN], block.bits
    uptime = plan.times[own["uptime"]]["mean"]
    step, suspects = uptime / _SPARE, 0
    for lane in range(len(bits)):
        suspects += _spare_bits(bits[lane]) * step < drawn[lane]
    for lane in range(len(bits) if suspects else 0):
        if _spare_bits(bits[lane]) * step < drawn[lane]:
            reseed(block, lane, stage, FAILURE, job)
            share = (_spare_bits(bits[lane]) + uniform(block.random)) / _SPARE
            worked, repairs = -math.log1p(-share) * uptime, 0.0
            while worked < drawn[lane]:
                repairs += draw_one(plan, block, own["repair"])
                worked += exponential(block.random) * uptime
            drawn[lane] += repairs
            block.sums[own["sums"] + HELD, lane] += repairs


@force_inlined
def fail(plan: Plan, block: Block, stage: int, lane: int) -> tuple[float, float]:
    """The repair of a lane's next failure, and the time that the server is up after it."""
    own = plan.stages[stage]
    failures = block.rows[own["failure_rows"] + FAILURES]
    failures[lane] += 1
    reseed(block, lane, stage, FAILURE, int(failures[lane]))
    uptime = draw_one(plan, block, own["uptime"])
    repair = draw_one(plan, block, own["repair"])
    block.sums[own["sums"] + SURPRISE, lane] += repair - own["repair_ratio"] * uptime
    return repair, uptime


@force_inlined
def begin_wear(plan: Plan, block: Block, stage: int, server: int) -> None:
    own = plan.stages[stage]
    for lane in range(len(block.keys)):
        reseed(block, lane, stage, FIRST_WEAR, server)
        block.rows[own["hand"] + WEAR, lane] = draw_one(plan, block, own["uptime"])


@force_inlined
def fail_by_wear(plan: Plan, block: Block, stage: int) -> None:
    """Add to DRAWN the repairs of a server that keeps its wear from job to job."""
    own, drawn = plan.stages[stage], block.rows[DRAWN]
    wear, worn = block.rows[own["hand"] + WEAR], 0
    for lane in range(len(drawn)):
        wear[lane] -= drawn[lane]
        worn += wear[lane] < 0
    for lane in range(len(drawn) if worn else 0):
        while wear[lane] < 0:
            repair, uptime = fail(plan, block, stage, lane)
            wear[lane] += uptime
            drawn[lane] += repair
            block.sums[own["sums"] + HELD, lane] += repair


@force_inlined
def up_from(
    plan: Plan, block: Block, stage: int, lane: int, time: float, due: float
) -> tuple[float, float]:
    """When a free server that fails at `due` is first up from `time` on, and its next failure."""
    while due < time:
        repair, uptime = fail(plan, block, stage, lane)
        time, due = max(time, due + repair), due + repair + uptime
    return time, due


@force_inlined
def fail_in_service(plan: Plan, block: Block, stage: int) -> None:
    """Put off FINISH by the failures of a server that fails at any time and never pauses."""
    own = plan.stages[stage]
    finish, due = block.rows[own["hand"] + FINISH], block.rows[own["hand"] + WEAR]
    for lane in range(len(finish)):
        while due[lane] < finish[lane]:
            repair, uptime = fail(plan, block, stage, lane)
            finish[lane] += repair
            due[lane] += repair + uptime
            block.sums[own["sums"] + HELD, lane] += repair


@force_inlined
def _fail_at_its_time(plan: Plan, block: Block, stage: int, lane: int) -> float:
    """Pass the next failure of a server that fails at any time, and return the repair."""
    own = plan.stages[stage]
    due, repaired = block.rows[own["hand"] + WEAR], block.rows[own["failure_rows"] + REPAIRED]
    repair, uptime = fail(plan, block, stage, lane)
    repaired[lane] = due[lane] + repair
    due[lane] = repaired[lane] + uptime
    return repair


@force_inlined
def wait_until_up(plan: Plan, block: Block, stage: int) -> None:
    """Put off BEGUN while a server that fails at any time is down."""
    own = plan.stages[stage]
    begun, due = block.rows[own["hand"] + BEGUN], block.rows[own["hand"] + WEAR]
    repaired = block.rows[own["failure_rows"] + REPAIRED]
    for lane in range(len(begun)):
        while due[lane] < begun[lane]:
            _fail_at_its_time(plan, block, stage, lane)
        begun[lane] = max(begun[lane], repaired[lane])


@force_inlined
def serve_between_failures(plan: Plan, block: Block, stage: int, resumed: Floats) -> None:
    """Put off FINISH by a pause until `resumed`, and by the failures that come at any time."""
    own = plan.stages[stage]
    begun, finish = block.rows[own["hand"] + BEGUN], block.rows[own["hand"] + FINISH]
    due, repaired = block.rows[own["hand"] + WEAR], block.rows[own["failure_rows"] + REPAIRED]
    held, blocked = block.sums[own["sums"] + HELD], block.sums[own["sums"] + BLOCKED]
    for lane in range(len(begun)):
        down = 0.0
        while due[lane] < resumed[lane]:
            down += _fail_at_its_time(plan, block, stage, lane)
        pause = max(resumed[lane], repaired[lane], begun[lane]) - begun[lane]
        blocked[lane] += pause - down
        finish[lane] += pause
        while due[lane] < finish[lane]:
            repair = _fail_at_its_time(plan, block, stage, lane)
            finish[lane] += repair
            down += repair
        held[lane] += down
