"""The compiled sums from which the figures follow, beyond the plain times of each job."""

from __future__ import annotations

from tqdsl.compiler.arrays import Floats
from tqdsl.numerics.runtime.jit import force_inlined, kernel
from tqdsl.solvers.line_simulation.draws import SAMPLE, shared_uniform
from tqdsl.solvers.line_simulation.records import (
    DRAWN,
    KITS_FULL,
    LEFT,
    NEXT_SAMPLE,
    STARTED,
    Block,
    Plan,
    Tallies,
)
from tqdsl.solvers.simulation.job_records import Records
from tqdsl.solvers.simulation.time_tallies import tally_time


@force_inlined
def add_gap(total: Floats, later: Floats, earlier: Floats) -> None:
    for lane in range(len(total)):
        total[lane] += later[lane] - earlier[lane]


@force_inlined
def add_excess(total: Floats, first: Floats, second: Floats) -> None:
    for lane in range(len(total)):
        total[lane] += max(first[lane] - second[lane], 0.0)


@force_inlined
def tally(plan: Plan, block: Block, series: int, ends: Floats, begins: Floats) -> None:
    """Tally a time of one job in each lane, unless `series` is 0."""
    if series:
        _tally(block.tallies, block.shapes, plan.series, plan.watches, series, ends, begins)


@kernel
def _tally(
    tallies: Floats,
    shapes: Records,
    all_series: Records,
    watches: Records,
    series: int,
    ends: Floats,
    begins: Floats,
) -> None:
    lanes = len(ends) // len(tallies)
    for unit in range(len(tallies)):
        own = Tallies(tallies[unit], all_series, watches, shapes[unit])
        for lane in range(unit * lanes, (unit + 1) * lanes):
            tally_time(own, series, ends[lane] - begins[lane])  # type: ignore[arg-type]


@force_inlined
def note_kits(plan: Plan, block: Block, stage: int) -> None:
    """An assembly is full from the arrival that fills its last buffer until the next kit is taken.

    That arrival is known only some kits later, so this looks back.
    """
    own, filled = plan.stages[stage], block.rows[DRAWN]
    kit = block.counts[stage, STARTED] - own["look_back"]
    if kit < 1:
        return
    filled[:] = 0.0
    for at in range(own["inputs"], own["inputs_end"]):
        feed = plan.stages[plan.inputs[at]]
        part = (kit - 1) * feed["parts"] + plan.gates[feed["gates"]]["places"]
        entered = block.rows[feed["sent"] + (part & feed["sent_mask"])]
        for lane in range(len(filled)):
            filled[lane] = max(filled[lane], entered[lane])
    taken = block.rows[own["taken"] + (kit & own["taken_mask"])]
    add_excess(block.sums[own["sums"] + KITS_FULL], taken, filled)


@force_inlined
def sample_levels(plan: Plan, block: Block, stage: int) -> None:
    """Add to row m of the levels the time with m jobs or more, between arrivals n - 1 and n.

    The station has that many until departure n - m. The next sample is a random number of jobs on.
    """
    own, job = plan.stages[stage], block.counts[stage, LEFT]
    feed = plan.stages[plan.inputs[own["inputs"]]]
    before = block.rows[feed["sent"] + ((job - 1) & feed["sent_mask"])]
    after = block.rows[feed["sent"] + (job & feed["sent_mask"])]
    add_gap(block.sums[own["levels"]], after, before)
    for level in range(1, own["depth"] + 1):
        until = block.rows[own["freed"] + ((job - level) & own["freed_mask"])]
        total, reached = block.sums[own["levels"] + level], 0
        for lane in range(len(total)):
            total[lane] += max(min(after[lane], until[lane]) - before[lane], 0.0)
            reached += until[lane] > before[lane]
        if not reached:
            break
    gap = shared_uniform(block, stage, SAMPLE, job) * (2 * own["spacing"] - 1)
    block.counts[stage, NEXT_SAMPLE] = job + 1 + int(gap)
