"""The compiled tallies of jobs' times, in memory that does not grow with their number.

A series is one time of one class. It has four sums, and its watches count the times up to a level,
or keep a histogram whose bins are at most 0.8% wide.
"""

from __future__ import annotations

import numpy as np

from tqdsl.numerics.runtime.jit import force_inlined
from tqdsl.solvers.simulation.job_records import Jobs

# The sums of a series. A job that gives up before it gets a server has MISSED its wait.
COUNT, SUM, SQUARES, MISSED, SUMS = range(5)

# A bin is the exponent of a time in ticks and its first 7 bits, from 2^-32 ticks up.
BINS, _SHIFT, _FIRST_BIN = 96 << 7, 52 - 7, (1023 - 32) << 7
# Times that differ by less than this share are the same time, but for rounding.
SAME_TIME = 1e-8


@force_inlined
def tally_missed(world: Jobs, series: int) -> None:
    world.tallies[SUMS * series + MISSED] += 1


@force_inlined
def tally_time(world: Jobs, series: int, time: float) -> None:
    tallies = world.tallies
    tallies[SUMS * series + COUNT] += 1
    tallies[SUMS * series + SUM] += time
    tallies[SUMS * series + SQUARES] += time * time
    for index in range(world.series[series]["watches"], world.series[series]["watches_end"]):
        watch = world.watches[index]
        if watch["level"] == watch["level"]:
            tallies[watch["cell"]] += time <= watch["level"]
            continue
        number = min(max((np.float64(time).view(np.int64) >> _SHIFT) - _FIRST_BIN, 0), BINS - 1)
        tallies[watch["cell"] + number] += 1
        shape = world.shapes[watch["shape"] + number]
        shape["low"] = min(shape["low"], time) if shape["seen"] else time
        shape["high"] = max(shape["high"], time)
        shape["seen"] += 1
        # Many jobs can have the very same time. The first that comes twice in a row is counted.
        if abs(time - shape["atom"]) <= SAME_TIME * time:
            shape["atoms"] += 1
        elif shape["atoms"] < 2:
            shape["atom"], shape["atoms"] = time, 1
