"""The records in which a replication keeps its single jobs, their timers and their times.

Records refer to each other by number, and number 0 of each kind stands for none. The numbers are
unsigned, which spares the compiled loops a test for a negative index.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from tqdsl.compiler.arrays import Floats

Records = NDArray[np.void]


def record(floats: str, numbers: str, signed: str = "") -> np.dtype[np.void]:
    kinds = ((floats, np.float64), (numbers, np.uint32), (signed, np.int32))
    return np.dtype([(name, kind) for names, kind in kinds for name in names.split()], align=True)


# `visit` is the series of the job's wait at its station, and the next series that of its stay.
# `next` also links the free jobs, and those that are loaded on one job. A part knows its `whole`,
# and a whole job how many of its `parts` are left, and whether it `is_spoiled`.
JOB = record(
    "born entered",
    "stage previous next timers job_class visit is_waiting cargo whole is_spoiled",
    "parts",
)
# `due` is in the clock's own time while the timer runs. While it has no `clock`, `due` is what is
# left, or negative once it has run out. `child`, `sibling` and `before` make a pairing heap.
TIMER = record("due order", "clock work job next child sibling before")
# `holds` are the HOLDs of the stage. One that `is_fed` keeps to the size `wanted`; with no `feeder`
# it does so with blank jobs, which carry the timers of a counted clock. A stage that never needs
# more than one plain timer has none: it enters its clock, the `alarm`, in the calendar directly.
# `alarms` is then 1 while that is set, and VOID once it has run out or its job has left.
STAGE = record(
    "", "first last size wanted is_fed feeder is_listed has_server holds holds_end alarm alarms"
)
VOID = 2
# A job of `job_class`, or of any if that is 0, keeps its timer for `work`, and runs it on `clock`.
HOLD = record("", "work clock job_class")
# A clock's own time was `virtual` at the time `anchor`. Its `rules` are rows, and its `numbers` are
# those of its `law`. Positions of its jobs count from the stage `line`. On one that `is_join`
# the last part of a job has position 0, and any other 1; or 2 and 3 if the job is spoiled.
# It may be the alarm of a `stage`. Its row
# of `Jobs.drawn` has so many times `unused`. If its choice is forced, no two of its rules are
# ever enabled together.
CLOCK = record(
    "speed pace anchor virtual",
    "root law numbers numbers_end rules rules_end line is_counted is_join is_choice_forced stage "
    "unused",
)
# The spare timers of a work that `is_passed_on`, and the stage of those that run without a job.
WORK = record("", "is_passed_on first last idle")
# A node of the calendar, a tournament tree: the clock that runs out first among those below it.
# `due` has the bits of a time, which are in the order of the times and are quicker to compare.
ENTRY = np.dtype([("due", np.int64), ("clock", np.uint64)])
STEP = record("", "act where job_class", "position")
START = record("", "stage job_class visit count")
POOL = record("started", "free_job used_jobs free_timer used_timers listed fault")
# The series of each time has its range of WATCHes. A watch adds to the tallies from `cell` on.
SERIES = record("", "watches watches_end")
WATCH = record("level", "cell shape")
# The times `seen` in one bin of a histogram: their range, and the `atoms` equal to `atom`.
SHAPE = record("low high atom atoms seen", "")

# The values of `fault` but 0. After the second, the steps and the variables do not agree.
OUT_OF_RECORDS, NO_SUCH_JOB = 1, 2
# The act of a step that takes the job whose timer ran out.
TAKE_HOLDER = 0


class Jobs(NamedTuple):
    """The tables come first. The arrays from `stages` on change, and from `listed` on are scratch.

    `listed` has the fed stages whose size may be off, and `hand` the jobs that a rule has taken.
    """

    steps: Records
    starts: Records
    holds: Records
    numbers: Floats
    series: Records
    watches: Records
    stages: Records
    clocks: Records
    works: Records
    calendar: Records
    drawn: Floats
    jobs: Records
    timers: Records
    pool: Records
    shapes: Records
    random: NDArray[np.uint64]
    listed: NDArray[np.uint32]
    hand: NDArray[np.uint32]
    tallies: Floats
