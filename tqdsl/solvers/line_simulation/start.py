"""A start near the long run, which shortens the warm-up of long lines, loops and large buffers."""

from __future__ import annotations

import math
from dataclasses import replace
from itertools import accumulate, cycle, islice

from tqdsl.solvers.line_simulation.layout import Line, loop_stages


def near_long_run(line: Line) -> Line:
    """`line` with jobs about where they will gather.

    Where a time is bounded, the long run may depend on the start, which is then left as it is.
    """
    stages = line.stages
    is_bounded = any(stage.time.is_bounded for stage in stages if stage.time)
    has_limits = any(len(stage.gates) > 1 or _is_limited(line, n) for n, stage in enumerate(stages))
    if is_bounded or has_limits or any(stage.is_assembly for stage in stages):
        return line
    starts = _spread(line) if line.is_loop else _filled(line)
    return Line(tuple(replace(s, start=start) for s, start in zip(stages, starts, strict=True)))


def _is_limited(line: Line, number: int) -> bool:
    stage = line.stages[number]
    return bool(stage.gates) and stage.time is not None and not stage.can_fill


def _spread(line: Line) -> list[int]:
    """The jobs of a loop, dealt round to the stations that have room."""
    starts = [0] * len(line.stages)
    room = [stage.gates[0].places if stage.gates else math.inf for stage in line.stages]
    open_stages = (number for number in cycle(loop_stages(line)) if starts[number] < room[number])
    for number in islice(open_stages, sum(stage.start for stage in line.stages)):
        starts[number] += 1
    return starts


def _filled(line: Line) -> list[int]:
    """Each buffer as an M/M/1/K queue between the slowest stages before and after it."""
    times = [v * stage.cycle_time for v, stage in zip(line.visits, line.stages, strict=True)]
    before, after = list(accumulate(times, max)), list(accumulate(times[::-1], max))[::-1]
    return [
        _mean_jobs(after[number + 1] / before[number], stage.gates[0].places)
        if stage.gates and stage.time
        else 0
        for number, stage in enumerate(line.stages)
    ]


def _mean_jobs(load: float, places: int) -> int:
    if load > 1:
        return places - _mean_jobs(1 / load, places)
    if (1 - load) * places < 1e-3:
        return places // 2
    tail = load ** (places + 1)
    return round(load / (1 - load) - (places + 1) * tail / (1 - tail))
