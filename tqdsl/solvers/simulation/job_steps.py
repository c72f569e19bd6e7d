"""The compiled steps of single jobs: what `model/jobs.py` says, on linked lists of records."""

from __future__ import annotations

import math

import numpy as np

from tqdsl.model.jobs import Act
from tqdsl.numerics.runtime.jit import force_inlined
from tqdsl.solvers.simulation.event_calendar import (
    clear_calendar,
    enter_due,
    new_time,
    shift_calendar,
    start_timer,
    stop_timer,
)
from tqdsl.solvers.simulation.job_records import (
    NO_SUCH_JOB,
    OUT_OF_RECORDS,
    TAKE_HOLDER,
    VOID,
    Jobs,
)
from tqdsl.solvers.simulation.sampling import uniform
from tqdsl.solvers.simulation.time_tallies import tally_missed, tally_time

ADMIT, TAKE, DRAW, PUT, PUT_FIRST, ENTER, LEAVE, SET_OUT, RETURN, SPLIT, DISCARD, LOAD, UNLOAD = (
    int(act) for act in Act if act <= Act.UNLOAD
)
REJOIN, SPOIL = int(Act.REJOIN), int(Act.SPOIL)


@force_inlined
def list_stage(world: Jobs, stage: int) -> None:
    """Note that a fed stage may not have the size that it should."""
    record, pool = world.stages[stage], world.pool[0]
    if record["is_fed"] > record["is_listed"]:
        record["is_listed"] = 1
        world.listed[pool["listed"]] = stage
        pool["listed"] += 1


@force_inlined
def _new_job(world: Jobs, job_class: int, born: float) -> int:
    """A job in no stage, or 0 if the records have run out."""
    pool = world.pool[0]
    job: int = pool["free_job"]
    if job:
        pool["free_job"] = world.jobs[job]["next"]
    elif pool["used_jobs"] + 1 < len(world.jobs):
        pool["used_jobs"] += 1
        job = pool["used_jobs"]
    else:
        pool["fault"] = OUT_OF_RECORDS
    record = world.jobs[job]
    record["born"], record["job_class"] = born, job_class
    record["stage"] = record["timers"] = record["visit"] = record["is_spoiled"] = 0
    record["is_waiting"] = record["cargo"] = record["whole"] = record["parts"] = 0
    return job


@force_inlined
def _new_timer(world: Jobs) -> int:
    pool = world.pool[0]
    timer: int = pool["free_timer"]
    if timer:
        pool["free_timer"] = world.timers[timer]["next"]
    elif pool["used_timers"] + 1 < len(world.timers):
        pool["used_timers"] += 1
        timer = pool["used_timers"]
    else:
        pool["fault"] = OUT_OF_RECORDS
    world.timers[timer]["due"] = -1.0
    return timer


@force_inlined
def _drop_timers(world: Jobs, job: int, stage: int) -> None:
    """Free the job's timers that `stage` does not hold, or leave them for the next job."""
    timer = world.jobs[job]["timers"]
    world.jobs[job]["timers"] = 0
    while timer:
        record, is_held = world.timers[timer], False
        following, work = record["next"], world.works[record["work"]]
        for hold in range(world.stages[stage]["holds"], world.stages[stage]["holds_end"]):
            is_held |= world.holds[hold]["work"] == record["work"]
        if is_held:
            record["next"], world.jobs[job]["timers"] = world.jobs[job]["timers"], timer
        elif work["is_passed_on"] and record["due"] >= 0:
            if work["first"]:
                world.timers[work["last"]]["next"] = timer
            else:
                work["first"] = timer
            record["next"], work["last"] = 0, timer
        else:
            record["next"], world.pool[0]["free_timer"] = world.pool[0]["free_timer"], timer
        timer = following


@force_inlined
def _free_job(world: Jobs, job: int) -> None:
    world.jobs[job]["next"], world.pool[0]["free_job"] = world.pool[0]["free_job"], job


@force_inlined
def outermost(world: Jobs, job: int) -> int:
    """The job of which this one is a part, through all forks; or itself."""
    while world.jobs[job]["whole"]:
        job = world.jobs[job]["whole"]
    return job


@force_inlined
def _discard(world: Jobs, job: int) -> None:
    whole = world.jobs[world.jobs[job]["whole"]]
    # A job that is no part has the record 0, whose count nothing reads.
    whole["parts"] = whole["parts"] - 1
    _drop_timers(world, job, world.hand[0])
    _free_job(world, job)


@force_inlined
def _unlink(world: Jobs, job: int) -> None:
    record = world.jobs[job]
    stage, previous, following = world.stages[record["stage"]], record["previous"], record["next"]
    world.jobs[previous]["next"], world.jobs[following]["previous"] = following, previous
    stage["first"] = stage["first"] if previous else following
    stage["last"] = stage["last"] if following else previous
    stage["size"] -= 1
    stage["alarms"] = VOID
    list_stage(world, record["stage"])
    record["stage"] = 0


@force_inlined
def _take(world: Jobs, job: int, now: float) -> None:
    _unlink(world, job)
    timer = world.jobs[job]["timers"]
    while timer:
        if world.timers[timer]["clock"]:
            stop_timer(world, timer, now)
        timer = world.timers[timer]["next"]


@force_inlined
def _spare_timer(world: Jobs, work: int, stage: int, now: float) -> int:
    """The timer of the server that has been idle for longest, or 0 if none has been used yet."""
    record = world.works[work]
    timer: int = record["first"]
    blank = world.stages[record["idle"]]["first"]
    if timer:
        record["first"] = world.timers[timer]["next"]
    elif record["idle"] != stage and blank:
        timer = world.jobs[blank]["timers"]
        _take(world, blank, now)
        _free_job(world, blank)
    return timer


@force_inlined
def _run_timer(world: Jobs, job: int, work: int, clock: int, now: float) -> None:
    """Go on with the job's timer for `work`, or with its server's, or draw a new time."""
    owner = world.jobs[job]
    timer = owner["timers"]
    while timer and world.timers[timer]["work"] != work:
        timer = world.timers[timer]["next"]
    if not timer:
        if world.works[work]["is_passed_on"]:
            timer = _spare_timer(world, work, owner["stage"], now)
        if not timer:
            timer = _new_timer(world)
        if not timer:
            return
        record = world.timers[timer]
        record["work"], record["job"], record["next"] = work, job, owner["timers"]
        owner["timers"] = timer
    left = world.timers[timer]["due"]
    start_timer(world, clock, timer, new_time(world, clock) if left < 0 else left, now)


@force_inlined
def _put(world: Jobs, job: int, stage: int, at_head: bool, now: float) -> None:
    record, place = world.jobs[job], world.stages[stage]
    previous = np.uint32(0) if at_head else place["last"]
    following = place["first"] if at_head else np.uint32(0)
    world.jobs[previous]["next"] = world.jobs[following]["previous"] = job
    record["stage"], record["previous"], record["next"] = stage, previous, following
    place["first"] = place["first"] if previous else job
    place["last"] = place["last"] if following else job
    place["size"] += 1
    if place["has_server"] & record["is_waiting"]:
        record["is_waiting"] = 0
        tally_time(world, record["visit"], now - record["entered"])
    if record["timers"]:
        _drop_timers(world, job, stage)
    for index in range(place["holds"], place["holds_end"]):
        hold = world.holds[index]
        if hold["clock"] and (not hold["job_class"] or hold["job_class"] == record["job_class"]):
            _run_timer(world, job, hold["work"], hold["clock"], now)


@force_inlined
def _job_at(world: Jobs, stage: int, position: int) -> int:
    """The job at `position` of the line that begins in `stage`, or 0."""
    job: int = world.stages[0]["first"]
    while stage:
        record = world.stages[stage]
        if position < 0:
            job = record["last"] if record["last"] else job
        elif position < record["size"]:
            job = record["first"]
            for _ in range(position):
                job = world.jobs[job]["next"]
            break
        else:
            position -= record["size"]
        stage = record["feeder"]
    return job


@force_inlined
def position_of(world: Jobs, job: int, stage: int) -> int:
    """The place of `job` in the line that begins in `stage`."""
    position = 0
    while stage and stage != world.jobs[job]["stage"]:
        position += world.stages[stage]["size"]
        stage = world.stages[stage]["feeder"]
    while world.jobs[job]["previous"]:
        job, position = world.jobs[job]["previous"], position + 1
    return position


@force_inlined
def _job_by_lot(world: Jobs, stage: int) -> int:
    """In a long stage it is quicker to try records at random than to walk along it."""
    size, used = np.int64(world.stages[stage]["size"]), world.pool[0]["used_jobs"]
    if size * size <= 16 * used:
        return _job_at(world, stage, int(uniform(world.random) * size) if size > 1 else 0)
    while True:
        job = np.uint32(1 + int(uniform(world.random) * used))
        if world.jobs[job]["stage"] == stage:
            return job  # type: ignore[return-value]


@force_inlined
def _enter(world: Jobs, job: int, visit: int, job_class: int, now: float) -> None:
    record = world.jobs[job]
    record["visit"], record["job_class"], record["entered"] = visit, job_class, now
    record["is_waiting"] = visit != 0


@force_inlined
def _leave(world: Jobs, job: int, now: float) -> None:
    record = world.jobs[job]
    if record["is_waiting"]:
        tally_missed(world, record["visit"])
    if record["visit"]:
        tally_time(world, np.uint32(record["visit"] + 1), now - record["entered"])  # type: ignore[arg-type]
    record["is_waiting"] = record["visit"] = 0


@force_inlined
def _load(world: Jobs, job: int, carrier: int) -> None:
    world.jobs[job]["next"], last = 0, world.jobs[carrier]["cargo"]
    if not last:
        world.jobs[carrier]["cargo"] = job
        return
    while world.jobs[last]["next"]:
        last = world.jobs[last]["next"]
    world.jobs[last]["next"] = job


@force_inlined
def _pick_up(world: Jobs, at: int, job: int, holder: int, now: float) -> int:
    """The job that a step brings into hand above `job`, or 0 if there is none."""
    step = world.steps[at]
    act, below = step["act"], world.jobs[job]
    if act in (ADMIT, SPLIT):
        job_class = step["job_class"] if act == ADMIT else below["job_class"]
        part = _new_job(world, job_class, now if act == ADMIT else below["born"])
        if act == SPLIT:
            world.jobs[part]["whole"] = job
            below["parts"] += 1
        return part
    if act == UNLOAD:
        loaded: int = below["cargo"]
        below["cargo"] = world.jobs[loaded]["next"]
        return loaded
    if act == TAKE_HOLDER:
        job = holder
    elif act == TAKE:
        job = _job_at(world, step["where"], np.int64(step["position"]))  # type: ignore[arg-type]
    else:
        job = _job_by_lot(world, step["where"])
    if job:
        _take(world, job, now)
    return job


@force_inlined
def play_steps(world: Jobs, first: int, end: int, holder: int, now: float) -> None:
    """Play a rule's steps. `holder` is the job whose timer ran out."""
    job, depth = world.hand[0], 0
    for at in range(first, end):
        step = world.steps[at]
        act = step["act"]
        if act <= DRAW or act in (SPLIT, UNLOAD):
            world.hand[depth], job = job, _pick_up(world, at, job, holder, now)
            depth += 1
            if not job:
                world.pool[0]["fault"] = world.pool[0]["fault"] or NO_SUCH_JOB
                return
        elif act == SPOIL:
            world.jobs[outermost(world, job)]["is_spoiled"] = 1
        elif act == REJOIN:
            part, job = job, world.jobs[job]["whole"]
            _discard(world, part)
            _take(world, job, now)
        elif act <= PUT_FIRST or act >= DISCARD:
            depth -= 1
            if act <= PUT_FIRST:
                _put(world, job, step["where"], act == PUT_FIRST, now)
                list_stage(world, step["where"])
            elif act == DISCARD:
                _discard(world, job)
            else:
                _load(world, job, world.hand[depth])
            job = world.hand[depth]
        elif act == ENTER:
            _enter(world, job, step["where"], step["job_class"], now)
        elif act == LEAVE:
            _leave(world, job, now)
        elif act == SET_OUT:
            world.jobs[job]["born"] = now
        else:
            tally_time(world, world.jobs[job]["job_class"], now - world.jobs[job]["born"])


@force_inlined
def feed_stages(world: Jobs, now: float) -> None:
    """Bring each listed stage to the size that it should have."""
    pool, none = world.pool[0], world.hand[0]
    while pool["listed"] and not pool["fault"]:
        pool["listed"] -= 1
        stage = world.listed[pool["listed"]]
        record = world.stages[stage]
        if record["alarm"] and not record["feeder"]:
            record["size"] = record["wanted"]
        while record["size"] != record["wanted"]:
            is_over, feeder = record["size"] > record["wanted"], record["feeder"]
            if is_over or feeder:
                job = record["last"] if is_over else _job_at(world, feeder, np.int64(0))  # type: ignore[arg-type]
            else:
                job = _new_job(world, none, now)
            if not job:
                pool["fault"] = pool["fault"] or NO_SUCH_JOB
                return
            if is_over or feeder:
                _take(world, job, now)
            if is_over and not feeder:
                _drop_timers(world, job, none)
                _free_job(world, job)
                continue
            _put(world, job, feeder if is_over else stage, is_over, now)
            if is_over:
                list_stage(world, feeder)
        record["is_listed"] = 0
        if record["alarm"] and record["alarms"] != record["size"]:
            record["alarms"] = record["size"]
            due = now + new_time(world, record["alarm"]) if record["size"] else math.inf
            enter_due(world, record["alarm"], due)


@force_inlined
def run_out(world: Jobs, clock: int, now: float) -> int:
    """End the first timer of `clock`, and give the job that held it."""
    stage, timer = world.clocks[clock]["stage"], world.clocks[clock]["root"]
    job: int = world.stages[stage]["first"] if stage else world.timers[timer]["job"]
    if stage:
        world.stages[stage]["alarms"] = VOID
        list_stage(world, stage)
        return job
    stop_timer(world, timer, now)
    world.timers[timer]["due"] = -1.0
    if world.clocks[clock]["is_counted"]:
        _unlink(world, job)
        _drop_timers(world, job, world.hand[0])
        _free_job(world, job)
    return job


@force_inlined
def restart_jobs(world: Jobs) -> None:
    """Replace all jobs by those of time 0."""
    pool = world.pool[0]
    pool["free_job"] = pool["used_jobs"] = pool["free_timer"] = pool["used_timers"] = 0
    clear_calendar(world)
    for work in range(len(world.works)):
        world.works[work]["first"] = 0
    for stage in range(len(world.stages)):
        world.stages[stage]["first"] = world.stages[stage]["last"] = world.stages[stage]["size"] = 0
        world.stages[stage]["alarms"] = 0
        list_stage(world, np.uint32(stage))  # type: ignore[arg-type]
    for index in range(len(world.starts)):
        start = world.starts[index]
        for _ in range(start["count"]):
            job = _new_job(world, start["job_class"], 0.0)
            if not job:
                return
            _enter(world, job, start["visit"], start["job_class"], 0.0)
            _put(world, job, start["stage"], job == 0, 0.0)


@force_inlined
def shift_jobs(world: Jobs, shift: float) -> None:
    """Move the origin of time forward by the whole number `shift`."""
    shift_calendar(world, shift)
    for job in range(1, world.pool[0]["used_jobs"] + 1):
        world.jobs[job]["born"] -= shift
        world.jobs[job]["entered"] -= shift
