"""The recursion of departure times, for a block of lanes at once.

At a station of c servers, job n begins at the later of its arrival and departure n - c. Departure n
is the later of the earliest finish among the c jobs at the servers, and the time at which every
gate ahead lets it pass. All lanes have the same counts, so whether a term can be worked out yet is
asked once for them all, and the rest is arithmetic on rows.
"""

from __future__ import annotations

import math

from tqdsl.compiler.arrays import Floats
from tqdsl.numerics.runtime.jit import force_inlined, kernel
from tqdsl.solvers.line_simulation import draws
from tqdsl.solvers.line_simulation.observation import (
    add_excess,
    add_gap,
    note_kits,
    sample_levels,
    tally,
)
from tqdsl.solvers.line_simulation.records import (
    AMONG_SEVERAL,
    ANY_TIME,
    BEGUN,
    BLOCKED,
    BORN,
    BY_CHANCE,
    BY_WEAR,
    DRAWN,
    EMPTY,
    ENTERED,
    FINISH,
    FULL,
    GOES,
    HELD,
    IDLE,
    IN_TURN,
    JOB_ROWS,
    LEFT,
    NEXT_SAMPLE,
    NOTHING,
    POISSON,
    QUEUED,
    ROOM,
    SATURATED,
    SENT,
    STARTED,
    STATION,
    WEAR,
    WORK,
    Block,
    Plan,
)

# So many stages fit in the cache together.
_WINDOW = 40


@kernel
def advance(plan: Plan, block: Block, goal: int) -> int:
    """Go on until `goal` jobs have left the last stage. Returns 0 if no term can be worked out.

    A window of stages goes as far as it can, and then moves on by half its width. So a long line
    is fetched from memory once for many jobs.
    """
    stages = len(plan.stages)
    while block.counts[stages - 1, LEFT] < goal:
        sweeps = 0
        for first in range(0, max(stages - _WINDOW // 2, 1), _WINDOW // 2):
            while _sweep(plan, block, first, min(first + _WINDOW, stages), goal):
                sweeps += 1
        if not sweeps:
            return 0
    return 1


@force_inlined
def _sweep(plan: Plan, block: Block, first: int, end: int, goal: int) -> bool:
    """Each of these stages in turn works out all the terms that it can. True if there was one."""
    moved = False
    for stage in range(first, end):
        own, counts = plan.stages[stage], block.counts[stage]
        while stage < len(plan.stages) - 1 or counts[LEFT] < goal:
            if counts[STARTED] < counts[LEFT] + own["servers"] and own["role"] == STATION:
                if not _can_start(plan, block, stage):
                    break
                _start(plan, block, stage)
            elif not _can_send(plan, block, stage):
                break
            elif own["role"] == STATION:
                _leave(plan, block, stage)
            else:
                _arrive(plan, block, stage)
            moved = True
    return moved


@force_inlined
def _copy(source: Floats, copy: Floats) -> None:
    for lane in range(len(copy)):
        copy[lane] = source[lane]


@force_inlined
def _later(first: Floats, second: Floats, later: Floats) -> None:
    for lane in range(len(later)):
        later[lane] = max(first[lane], second[lane])


@force_inlined
def _delay(times: Floats, until: Floats) -> None:
    for lane in range(len(times)):
        times[lane] = max(times[lane], until[lane])


@force_inlined
def _add(total: Floats, more: Floats) -> None:
    for lane in range(len(total)):
        total[lane] += more[lane]


@force_inlined
def _gate_term(plan: Plan, gate: int, job: int) -> int:
    own = plan.gates[gate]
    ahead = job - own["places"]
    return int(ahead if own["parts"] == 1 else -(-ahead // own["parts"]))


@force_inlined
def _gate_row(plan: Plan, gate: int, job: int) -> int:
    return int(plan.gates[gate]["ring"] + (_gate_term(plan, gate, job) & plan.gates[gate]["mask"]))


@force_inlined
def _can_send(plan: Plan, block: Block, stage: int) -> bool:
    """Whether the gates of the stage's next job are known, and its ring has a row to spare."""
    own, job = plan.stages[stage], block.counts[stage, SENT] + 1
    if own["target"] < 0:
        return True
    for gate in range(own["gates"], own["gates_end"]):
        known = block.counts[plan.gates[gate]["owner"], plan.gates[gate]["counter"]]
        if known < _gate_term(plan, gate, job):
            return False
    done = block.counts[own["target"], LEFT] * own["parts"]
    return bool(job - done + own["history"] <= own["sent_mask"])


@force_inlined
def _room(plan: Plan, block: Block, stage: int) -> int:
    """The row of the time from which the stage's next job can pass all its gates."""
    own, job = plan.stages[stage], block.counts[stage, SENT] + 1
    first, end = own["gates"], own["gates_end"]
    if end - first < 2:
        return _gate_row(plan, first, job) if end > first else NOTHING
    _copy(block.rows[_gate_row(plan, first, job)], block.rows[ROOM])
    for gate in range(first + 1, end):
        _delay(block.rows[ROOM], block.rows[_gate_row(plan, gate, job)])
    return ROOM


@force_inlined
def _sent(plan: Plan, stage: int, job: int) -> int:
    """The row of the time at which a stage's job entered the target."""
    return int(plan.stages[stage]["sent"] + (job & plan.stages[stage]["sent_mask"]))


@force_inlined
def _birth(plan: Plan, stage: int, job: int) -> int:
    return int(plan.stages[stage]["births"] + (job & plan.stages[stage]["sent_mask"]))


@force_inlined
def _count_sent(plan: Plan, block: Block, stage: int) -> None:
    """The target was full from the last job's arrival until this one had a place, if at all."""
    own, job = plan.stages[stage], block.counts[stage, SENT] + 1
    block.counts[stage, SENT] = job
    if own["can_fill"]:
        place = block.rows[_gate_row(plan, own["gates"], job)]
        add_excess(block.sums[own["sums"] + FULL], place, block.rows[_sent(plan, stage, job - 1)])


@force_inlined
def _arrive(plan: Plan, block: Block, stage: int) -> None:
    """A source's next job that is admitted. A Poisson stream begins anew when there is room."""
    own, job = plan.stages[stage], block.counts[stage, SENT] + 1
    room, gaps = block.rows[_room(plan, block, stage)], block.rows[DRAWN]
    last, arrival = block.rows[_sent(plan, stage, job - 1)], block.rows[_sent(plan, stage, job)]
    refused, waited = block.sums[own["sums"] + BLOCKED], block.sums[own["sums"] + WORK]
    block.counts[stage, LEFT] += 1
    if own["role"] == SATURATED:
        _copy(room, arrival)
    else:
        draws.draw_row(plan, block, stage, block.counts[stage, LEFT])
        _add(waited, gaps)
        _later(last, room if own["role"] == POISSON else last, arrival)
        add_gap(refused, arrival, last)
        _add(arrival, gaps)
    for lane in range(len(room) if own["role"] > POISSON else 0):
        if arrival[lane] < room[lane]:
            draws.reseed(block, lane, stage, draws.REFUSAL, job)
        while arrival[lane] < room[lane]:
            gap = draws.draw_one(plan, block, own["time"])
            arrival[lane] += gap
            waited[lane] += gap
            refused[lane] += 1
    if own["births"]:
        _copy(arrival, block.rows[_birth(plan, stage, job)])
    _count_sent(plan, block, stage)


@force_inlined
def _can_start(plan: Plan, block: Block, stage: int) -> bool:
    own, job = plan.stages[stage], block.counts[stage, STARTED] + 1
    for at in range(own["inputs"], own["inputs_end"]):
        origin = plan.inputs[at]
        if block.counts[origin, SENT] < job * plan.stages[origin]["parts"]:
            return False
    return True


@force_inlined
def _start(plan: Plan, block: Block, stage: int) -> None:
    """The server that has been free longest takes the next job, which is then in hand."""
    own, rows, sums = plan.stages[stage], block.rows, block.sums
    job = block.counts[stage, STARTED] = block.counts[stage, STARTED] + 1
    hand, servers, lead = own["hand"], own["servers"], plan.inputs[own["inputs"]]
    begun, finish, drawn = rows[hand + BEGUN], rows[hand + FINISH], rows[DRAWN]
    free = rows[own["freed"] + ((job - servers) & own["freed_mask"])]
    if own["failing"] >= BY_WEAR and job <= servers:
        draws.begin_wear(plan, block, stage, job)
    _later(free, block.rows[_sent(plan, lead, job * plan.stages[lead]["parts"])], begun)
    for at in range(own["inputs"] + 1, own["inputs_end"]):
        origin = plan.inputs[at]
        _delay(begun, block.rows[_sent(plan, origin, job * plan.stages[origin]["parts"])])
    if own["failing"] == ANY_TIME:
        draws.wait_until_up(plan, block, stage)
    elif own["failing"] == AMONG_SEVERAL:
        _offer_server(plan, block, stage, free)
    add_gap(sums[own["sums"] + IDLE], begun, free)
    _take_parts(plan, block, stage)
    draws.draw_row(plan, block, stage, job)
    _add(sums[own["sums"] + WORK], drawn)
    if own["failing"] == BY_CHANCE:
        draws.fail_by_chance(plan, block, stage, job)
    elif own["failing"] == BY_WEAR:
        draws.fail_by_wear(plan, block, stage)
    elif own["failing"] == IN_TURN:
        wear = rows[hand + WEAR]
        for lane in range(len(wear)):
            wear[lane] -= drawn[lane]
    for lane in range(len(finish)):
        finish[lane] = begun[lane] + drawn[lane]
    if own["failing"] == AMONG_SEVERAL:
        draws.fail_in_service(plan, block, stage)
    if own["reorders"]:
        rows[hand + GOES, 0] = draws.shared_uniform(block, stage, draws.SCRAP, job) < own["onward"]
    for row in range(own["carried"] if job < servers else 0):
        _copy(rows[hand + row], rows[_seat(plan, stage, job) + row])


@force_inlined
def _seat(plan: Plan, stage: int, server: int) -> int:
    """The first row of a server's job. That of server 0 is in hand."""
    own = plan.stages[stage]
    return int(own["hand"] + (JOB_ROWS + (server - 1) * own["carried"] if server else 0))


@force_inlined
def _offer_server(plan: Plan, block: Block, stage: int, free: Floats) -> None:
    """Offer the server in hand to the jobs that wait for a repair of theirs, and then to the next.

    Servers that are up are alike, so a job that begins sooner takes its failures along, and the
    server that it leaves takes the rest of this one's time to a failure.
    """
    own, rows = plan.stages[stage], block.rows
    begun, dues = rows[own["hand"] + BEGUN], rows[own["hand"] + WEAR]
    queued = plan.stages[plan.inputs[own["inputs"]]]["sums"] + QUEUED
    for lane in range(len(free)):
        ready, due = free[lane], dues[lane]
        job = _next_to_wait(plan, block, stage, lane, ready)
        while job > 0:
            came, planned = rows[job + ENTERED, lane], rows[job + BEGUN, lane]
            up, fails = draws.up_from(plan, block, stage, lane, max(ready, came), due)
            sooner = max(planned - up, 0.0)
            rows[job + BEGUN, lane] = min(planned, up)
            rows[job + FINISH, lane] -= sooner
            rows[job + WEAR, lane] -= sooner
            block.sums[own["sums"] + IDLE, lane] -= sooner
            block.sums[queued, lane] -= sooner
            ready, due = max(planned, up), fails + sooner
            job = _next_to_wait(plan, block, stage, lane, planned)
        wanted = max(ready, begun[lane])
        begun[lane], dues[lane] = draws.up_from(plan, block, stage, lane, wanted, due)


@force_inlined
def _next_to_wait(plan: Plan, block: Block, stage: int, lane: int, after: float) -> int:
    """The seat of the first job to begin after that time and later than it came, or else 0."""
    first, soonest = 0, math.inf
    for server in range(1, plan.stages[stage]["servers"]):
        job = _seat(plan, stage, server)
        begun = block.rows[job + BEGUN, lane]
        if max(after, block.rows[job + ENTERED, lane]) < begun < soonest:
            first, soonest = job, begun
    return first


@force_inlined
def _take_parts(plan: Plan, block: Block, stage: int) -> None:
    """End the wait of the job in hand, or of its parts. All but the first leave the system."""
    own, job = plan.stages[stage], block.counts[stage, STARTED]
    hand = own["hand"]
    begun = block.rows[hand + BEGUN]
    if own["taken"]:
        _copy(begun, block.rows[own["taken"] + (job & own["taken_mask"])])
        note_kits(plan, block, stage)
    for at in range(own["inputs"], own["inputs_end"]):
        origin = plan.inputs[at]
        feed = plan.stages[origin]
        first = (job - 1) * feed["parts"] + 1
        for part in range(first, first + feed["parts"]):
            entered = block.rows[_sent(plan, origin, part)]
            add_gap(block.sums[feed["sums"] + QUEUED], begun, entered)
            if own["carried"] <= ENTERED:
                continue
            born = block.rows[_birth(plan, origin, part)]
            if own["failing"] != AMONG_SEVERAL:
                tally(plan, block, feed["visit"], begun, entered)
            if at == own["inputs"] and part == first:
                _copy(entered, block.rows[hand + ENTERED])
                _copy(born, block.rows[hand + BORN])
            else:
                tally(plan, block, feed["visit"] and feed["visit"] + 1, begun, entered)
                tally(plan, block, feed["system"], begun, born)


@force_inlined
def _pause(plan: Plan, block: Block, stage: int, room: Floats) -> None:
    """Blocking before service: no job is served from the last one's departure until `room`."""
    own = plan.stages[stage]
    last = block.rows[_sent(plan, stage, block.counts[stage, SENT])]
    blocked = block.sums[own["sums"] + BLOCKED]
    for server in range(own["servers"]):
        job = _seat(plan, stage, server)
        if own["reorders"] and not block.rows[job + GOES, 0]:
            continue
        begun, finish = block.rows[job + BEGUN], block.rows[job + FINISH]
        for lane in range(len(room)):
            pause = max(room[lane] - max(begun[lane], last[lane]), 0.0)
            finish[lane] += pause
            blocked[lane] += pause
        _delay(begun, room)


@force_inlined
def _fail_in_turn(plan: Plan, block: Block, stage: int) -> None:
    """Play the failures that come before the next finish, whose departure may begin a pause.

    A pause puts off a failure but no repair. WEAR is what will be left when the job is done, so a
    negative one says how long before FINISH the server fails. BEGUN becomes the end of the repair.
    """
    own, rows = plan.stages[stage], block.rows
    earliest, held, has_failed = rows[DRAWN], block.sums[own["sums"] + HELD], True
    while has_failed:
        has_failed = False
        _copy(rows[own["hand"] + FINISH], earliest)
        for server in range(1, own["servers"]):
            finish = rows[_seat(plan, stage, server) + FINISH]
            for lane in range(len(earliest)):
                earliest[lane] = min(earliest[lane], finish[lane])
        for server in range(own["servers"]):
            job = _seat(plan, stage, server)
            begun, finish, wear, due = rows[job + BEGUN], rows[job + FINISH], rows[job + WEAR], 0
            for lane in range(len(earliest)):
                due += finish[lane] + wear[lane] < earliest[lane]
            for lane in range(len(earliest) if due else 0):
                if finish[lane] + wear[lane] < earliest[lane]:
                    repair, uptime = draws.fail(plan, block, stage, lane)
                    begun[lane] = finish[lane] + wear[lane] + repair
                    finish[lane] += repair
                    wear[lane] += uptime
                    held[lane] += repair
                    has_failed = True


@force_inlined
def _take_earliest(plan: Plan, block: Block, stage: int) -> None:
    """Exchange the job in hand, lane by lane, with each that finishes no later."""
    own, rows = plan.stages[stage], block.rows
    hand, carried = own["hand"], own["carried"]
    for server in range(1, own["servers"]):
        job = _seat(plan, stage, server)
        mine, theirs = rows[hand + FINISH], rows[job + FINISH]
        for row in range(BEGUN, carried):
            first, second = rows[hand + row], rows[job + row]
            for lane in range(len(mine)):
                one, other, swaps = first[lane], second[lane], theirs[lane] <= mine[lane]
                first[lane], second[lane] = other if swaps else one, one if swaps else other
        for lane in range(len(mine)):
            one, other = mine[lane], theirs[lane]
            mine[lane], theirs[lane] = min(one, other), max(one, other)


@force_inlined
def _take_first_to_leave(plan: Plan, block: Block, stage: int, room: float) -> None:
    """The same where scrap can pass blocked jobs. That differs by lane, so the block has one."""
    own, rows = plan.stages[stage], block.rows
    hand = own["hand"]
    for server in range(1, own["servers"]):
        job = _seat(plan, stage, server)
        mine, theirs = rows[hand + FINISH, 0], rows[job + FINISH, 0]
        my_leaving = max(mine, room * rows[hand + GOES, 0])
        their_leaving = max(theirs, room * rows[job + GOES, 0])
        if their_leaving < my_leaving or (their_leaving == my_leaving and theirs <= mine):
            for row in range(own["carried"]):
                rows[hand + row, 0], rows[job + row, 0] = rows[job + row, 0], rows[hand + row, 0]


@force_inlined
def _leave(plan: Plan, block: Block, stage: int) -> None:
    own, rows = plan.stages[stage], block.rows
    job = block.counts[stage, LEFT] = block.counts[stage, LEFT] + 1
    goes = own["target"] >= 0
    if goes and own["onward"] < 1 and not own["reorders"]:
        goes = draws.shared_uniform(block, stage, draws.SCRAP, job) < own["onward"]
    room = rows[_room(plan, block, stage) if goes else NOTHING]
    if own["failing"] == ANY_TIME:
        draws.serve_between_failures(plan, block, stage, room if own["pauses"] else rows[NOTHING])
    elif own["pauses"]:
        _pause(plan, block, stage, room)
    if own["failing"] == IN_TURN:
        _fail_in_turn(plan, block, stage)
    if own["reorders"]:
        _take_first_to_leave(plan, block, stage, room[0])
        goes = rows[own["hand"] + GOES, 0] > 0
        room = room if goes else rows[NOTHING]
    else:
        _take_earliest(plan, block, stage)
    finish, departure = rows[own["hand"] + FINISH], rows[own["freed"] + (job & own["freed_mask"])]
    _later(finish, room, departure)
    add_gap(block.sums[own["sums"] + BLOCKED], departure, finish)
    if own["counts_empty"]:
        _note_empty(plan, block, stage)
    if job == block.counts[stage, NEXT_SAMPLE]:
        sample_levels(plan, block, stage)
    if own["carried"] > ENTERED:
        _end_visit(plan, block, stage, departure, goes)
    if goes:
        _copy(departure, block.rows[_sent(plan, stage, block.counts[stage, SENT] + 1)])
        _count_sent(plan, block, stage)


@force_inlined
def _note_empty(plan: Plan, block: Block, stage: int) -> None:
    """The station was empty from departure n - 1 until the first part of job n came, if at all."""
    own, before = plan.stages[stage], block.counts[stage, LEFT] - 1
    first = block.rows[DRAWN]
    for at in range(own["inputs"], own["inputs_end"]):
        origin = plan.inputs[at]
        entered = block.rows[_sent(plan, origin, before * plan.stages[origin]["parts"] + 1)]
        if at == own["inputs"]:
            _copy(entered, first)
            continue
        for lane in range(len(first)):
            first[lane] = min(first[lane], entered[lane])
    emptied = block.rows[own["freed"] + (before & own["freed_mask"])]
    add_excess(block.sums[own["sums"] + EMPTY], first, emptied)


@force_inlined
def _end_visit(plan: Plan, block: Block, stage: int, departure: Floats, goes: bool) -> None:
    """A closed job's time begins as it leaves its reference station, and ends as it comes back."""
    own = plan.stages[stage]
    feed, born = plan.stages[plan.inputs[own["inputs"]]], block.rows[own["hand"] + BORN]
    stay, entered = feed["visit"] and feed["visit"] + 1, block.rows[own["hand"] + ENTERED]
    tally(plan, block, stay, departure, entered)
    # Until now, another server could have ended the job's wait sooner.
    if own["failing"] == AMONG_SEVERAL:
        tally(plan, block, feed["visit"], block.rows[own["hand"] + BEGUN], entered)
    if own["closes_loop"] or not goes:
        tally(plan, block, own["system"], departure, born)
    if goes and own["births"]:
        birth = block.rows[_birth(plan, stage, block.counts[stage, SENT] + 1)]
        _copy(departure if feed["closes_loop"] else born, birth)
