"""What rules do to single jobs, and the clocks that stand for times not made of phases.

The variables count jobs, which is all that a chain needs. Beside them every job is in one `Stage`,
and a rule's `Step`s say which jobs it moves. A simulator that plays both can time each job, and
needs to know nothing of stations.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from enum import IntEnum, auto
from typing import TYPE_CHECKING, NamedTuple

from tqdsl._records import record
from tqdsl.model.expressions.tree import ONE, ZERO, Expr

if TYPE_CHECKING:
    from tqdsl.model.distributions import Law
    from tqdsl.model.network import Phases


class Act(IntEnum):
    """What a step does. Jobs in hand form a stack, and each act works on the top one.

    A job that is still in hand after a rule's last step has left the system.
    """

    # A job of `job_class` is admitted, and is in hand.
    ADMIT = auto()
    # The job at `position` in the line of the stage `where` is in hand. 0 is first, and -1 last.
    TAKE = auto()
    # A job of the stage `where`, drawn by lot, is in hand.
    DRAW = auto()
    # The job joins the stage `where`, at the end or at the head, and is no longer in hand.
    PUT = auto()
    PUT_FIRST = auto()
    # The job's visit to the station `where` begins, as a job of `job_class`; its visit ends.
    ENTER = auto()
    LEAVE = auto()
    # A closed job's response time begins, as it leaves its reference station; it ends.
    SET_OUT = auto()
    RETURN = auto()
    # A part of the job is in hand, above it. It is as old as the job.
    SPLIT = auto()
    # The job is gone, and its time in the system counts for nothing: it was a part.
    DISCARD = auto()
    # The job is loaded on the one below it, and travels with that one; the first job that was
    # loaded on this one is in hand, above it.
    LOAD = auto()
    UNLOAD = auto()
    # The job is a part, and is gone. The job of which it was the last part is taken from its stage,
    # and is in hand.
    REJOIN = auto()
    # The job is a part, and its whole job is given up: the outermost, if forks are nested.
    SPOIL = auto()
    # These do nothing. A rule on a clock that has one is a candidate only if the job in hand is the
    # last of its job's parts, or only if it is not; and if `position` is 1 just where the whole job
    # has been given up.
    IF_LAST = auto()
    IF_EARLY = auto()


class Step(NamedTuple):
    act: Act
    where: str = ""
    job_class: str = ""
    position: int = 0


class LineOrder(NamedTuple):
    """The variables that repeat the order of a stage's jobs, for a chain.

    Slot k has the place of the k-th job's class among the `classes`, counted from 1, or else 0.
    `length` counts the slots in use, where they may run out.
    """

    classes: tuple[str, ...]
    slots: tuple[str, ...]
    length: str | None = None

    @property
    def variables(self) -> tuple[str, ...]:
        return (*self.slots, self.length) if self.length else self.slots


@record
class Stage:
    """Jobs in a row: a queue, the servers in one mode, or those blocked on one link.

    A job's wait ends when it first comes to a stage that `has_server`. `start` has the class and
    the number of the jobs that are there at time 0, on a visit to `station`.

    A stage that is `fed_by` another has no rule to fill it. Once the instant rules are done, it
    takes the first jobs of that one, or hands back its last, until it has `size` jobs. The two form
    one line: positions count on from this stage into the one that feeds it.
    """

    name: str
    station: str
    has_server: bool = False
    start: tuple[tuple[str, int], ...] = ()
    fed_by: str | None = None
    size: Expr = ZERO
    order: LineOrder | None = None


class Precedence(IntEnum):
    """The order in which clocks that run out together are taken, the lowest first."""

    JOIN = auto()  # A finished part is matched with its job, which takes no time.
    SERVICE = auto()
    SERVER = auto()  # A server becomes usable: it is repaired, prepared or started up.
    FAILURE = auto()
    RULE = auto()
    PATIENCE = auto()
    ARRIVAL = auto()


@record
class Clock:
    """Timers that each run for a `time` of their own, at a common `speed`. At speed 0 they pause.

    When a timer runs out, one of the rules on this clock whose guard holds is drawn by weight, and
    fires. There must be one.

    With a `stage`, each job there has a timer, or each of `job_class` if that is given. The rule's
    first step, a TAKE or a DRAW, then gets that job; and a rule that TAKEs from one position is a
    candidate only if the job stands there. Without a stage there are `count` timers, as counted
    when the instant rules are done. One that runs out is replaced, and if the count falls, the
    youngest stop.

    A timer that stops before it runs out is dropped, except in two cases. A job keeps what is left
    of it while in the stages `pauses_in`, and goes on with it on any clock of the same `work`,
    which by default is the clock's own name. And a time that is `passed_on` belongs to a server:
    what is left goes to the next timer of the same `work` to start, be it a job's or a counted one.
    """

    name: str
    time: Law | Phases
    precedence: Precedence
    stage: str | None = None
    job_class: str | None = None
    count: Expr = ONE
    speed: Expr = ONE
    pauses_in: tuple[str, ...] = ()
    work: str | None = None
    passed_on: bool = False

    def rewritten(self, rewrite: Callable[[Expr], Expr]) -> Clock:
        return replace(self, count=rewrite(self.count), speed=rewrite(self.speed))


@record(slots=True)
class Firings(Expr):
    """The rate of the rules that list this leaf in `counts`.

    It stands in a flow for the rules on a clock, which have no rate in a state. So only its mean
    or its total has a value.
    """

    event: tuple[str, ...]
