"""What the compiled recursion reads and writes.

A row has one number for each lane, and a lane is one replication. A ring is a run of rows that
keeps the last terms of a sequence of times: term n, counted from 1, is in row `first + (n & mask)`.
Terms that have not been written, those up to 0 among them, are 0.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from tqdsl.compiler.arrays import Floats
from tqdsl.solvers.simulation.job_records import Records, record

Bits = NDArray[np.uint64]
Counts = NDArray[np.int64]

# What a stage is, and how it fails. IN_TURN is by wear, but with each failure played only once no
# pause can come before it. AMONG_SEVERAL is at any time, where a job can take another server.
SATURATED, POISSON, RENEWAL, STATION = range(4)
NEVER, BY_CHANCE, BY_WEAR, IN_TURN, ANY_TIME, AMONG_SEVERAL = range(6)
# The kinds of time, beside those of `simulation/sampling.py`.
TABULATED, CONSTANT = -1, -2

# A stage's counts, which all lanes share: the jobs that it has begun, that have left it, and that
# it has sent to its target; and the departure at which it next samples its number of jobs.
STARTED, LEFT, SENT, NEXT_SAMPLE, COUNTS = range(5)

# A stage's rows of sums. Its servers spend all their time on the first four. FULL and QUEUED are of
# the jobs that it sends to its target, and KITS_FULL is an assembly's own. SURPRISE is by how much
# the repairs outlasted their mean. A source has its gaps as WORK, and the arrivals or, if it is
# Poisson, the time that it was refused as BLOCKED.
WORK, HELD, BLOCKED, IDLE, EMPTY, FULL, QUEUED, KITS_FULL, SURPRISE, SUMS = range(10)

# The rows of a server's job. The job that was begun or is to leave is in `hand`, and those of the
# other servers follow. WEAR is the work until the server's next failure, or the time of that
# failure; GOES is 0 for a job that will be scrapped.
FINISH, BEGUN, WEAR, GOES, ENTERED, BORN, JOB_ROWS = range(7)
# The rows of a stage that fails: the failures so far, and the end of the last repair.
FAILURES, REPAIRED, FAILURE_ROWS = range(3)
# The first rows of a block, for passing values. NOTHING stays 0.
NOTHING, DRAWN, SHARE, ROOM, OTHER, SCRATCH_ROWS = range(6)

# `first` and `last` are among the plan's numbers.
TIME = record("scale mean", "", "kind first last")
# Job n may pass at term ceil((n - places) / parts) of a ring, once `owner` has counted that far.
GATE = record("", "", "owner counter ring mask places parts")
# `sent` is the ring of the times at which its jobs enter the target, which looks up to `history`
# jobs back; `births` has the times at which they entered the system, if it is not 0. `freed` has
# its departures, and `taken` the starts of an assembly. `visit` is the series of its jobs' waits at
# the target, and `system` that of their times in the system; 0 if nobody asks.
STAGE = record(
    "onward repair_ratio",
    "",
    "role failing servers carried time uptime repair inputs inputs_end gates gates_end target "
    "parts history sent sent_mask births freed freed_mask taken taken_mask look_back hand "
    "failure_rows sums levels depth spacing can_fill pauses reorders counts_empty "
    "closes_loop visit system",
)


class Plan(NamedTuple):
    """All that the blocks have in common."""

    stages: Records
    inputs: Counts
    gates: Records
    times: Records
    numbers: Floats
    series: Records
    watches: Records


class Block(NamedTuple):
    """Lanes that are advanced together. Each row of `tallies` and `shapes` serves equally many."""

    rows: Floats
    sums: Floats
    counts: Counts
    keys: Bits
    bits: Bits
    cells: Bits
    random: Bits
    tallies: Floats
    shapes: Records


class Tallies(NamedTuple):
    """What `tally_time` needs of one replication."""

    tallies: Floats
    series: Records
    watches: Records
    shapes: Records
