"""Variables and guarded rules: what users write by hand, and what stations are lowered to."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import field, replace
from enum import StrEnum, auto
from typing import TYPE_CHECKING, NamedTuple

from tqdsl._records import record
from tqdsl.errors import Place
from tqdsl.model.expressions.linear import linear_terms
from tqdsl.model.expressions.tree import (
    ZERO,
    Expr,
    Flow,
    Reading,
    Var,
    is_constant,
    leaves,
    substitute,
    total,
)
from tqdsl.model.jobs import Clock, Firings, Stage, Step

if TYPE_CHECKING:
    from tqdsl.model.network import Phases


# The least value of an unlimited variable. Compiled code holds each in 32 bits.
LOWEST = 1 - 2**31
# The name in the Flow of the jobs that leave an open class: by leaving the system, or by a switch.
LEAVING = "(leaving)"


class Role(StrEnum):
    """What a lowered variable or rule stands for. A station feature's own have its name as role."""

    # Variables.
    JOBS = auto()
    BLOCKED = auto()  # Finished jobs that hold a server.
    SERVING = auto()  # Jobs in one mode of service.
    QUEUE = auto()  # The order of the jobs that wait for a server.
    RELEASE_ORDER = auto()  # The order of the blocked jobs that wait for room.
    REQUESTS = auto()  # Who has asked for a unit of a resource, and who holds one.
    TURN = auto()  # The place in a cycle of the station that gets the next job.
    IN_TRANSIT = auto()  # Jobs of a group that instant rules have yet to send on.
    DUE = auto()  # The moves that events have called for, and instant rules have yet to try.
    TALLY = auto()  # The firings of some instant rules since the last timed one.
    PERIOD = auto()  # The period of a schedule. The first such variable numbers the steps.
    # Variables and rules.
    PHASE = auto()
    # Rules.
    MOVE = auto()  # A job takes a link.
    REFUSAL = auto()  # A job finds no room at the end of a link.
    START = auto()
    PREEMPTION = auto()
    CHECK = auto()  # It never fires in a valid model.


@record
class Variable:
    """A whole number in `low..high`. An unlimited count has no `high`.

    One that is `open_below` has no low end in the model, and `low` is then LOWEST.

    A `provisional` range is no part of the model: it is the number of slots that lowering set
    aside for the order of an unlimited queue. If it overflows, lower again with more slots.

    A lowered variable has a `role`, and the station or source that is its `owner`. The slots of a
    queue have a `position`, counted from 1. Names are for people: code reads these instead.
    """

    name: str
    low: int
    high: int | None
    start: int
    provisional: bool = False
    meaning: str = field(default="", compare=False)
    place: Place | None = field(default=None, compare=False)
    owner: str | None = None
    role: str | None = None
    position: int = 0
    open_below: bool = False

    @property
    def is_unlimited(self) -> bool:
        return self.high is None or self.open_below

    @property
    def ends(self) -> tuple[str, str]:
        """The ends of the range, as a model spells them."""
        high = "infinite" if self.high is None else str(self.high)
        return "-infinite" if self.open_below else str(self.low), high


class Fault(NamedTuple):
    """A mistake that shows only in a state. Its `cause` ends in the `value` there."""

    cause: str
    value: Expr
    mend: str


@record
class Trigger:
    """One of `events.EVENTS`, at any of the `stations`."""

    event: str
    stations: tuple[str, ...]


@record
class Move:
    """From `origin` to `target`. None is the exit, or `sink`."""

    origin: str
    target: str | None = None
    sink: str | None = None


@record
class Rule:
    """Where `guard` holds, all `updates` happen at once, each reading the state before them.

    With a `priority` of 0 the rule fires at `rate`. With a higher one it is instant, and `rate` is
    its weight: of the instant rules whose guard holds and whose weight is positive, one of the
    highest priority is drawn by weight, again and again until none is left. No time passes
    meanwhile, and the states passed through are no states of the chain.

    A lowered rule has an `owner` and a `role`, as a variable has. Where it concerns one class it
    has that `job_class`, and where it concerns a link to a station it has that `target`. Its
    `steps` say what it does to single jobs.

    A rule on a `clock` fires when a timer of that clock runs out, and `rate` is its weight among
    the clock's rules. Each firing adds to the leaves in `counts`, as does that of an instant rule.
    A user's rule whose time is not exponential has it in `after`, which the lowering turns into
    phases or a clock.

    A user's rule may fire `on` an event instead, and may `move` a waiting job. The lowering puts
    both in terms of the variables.

    A rule with a `fault` has a negative rate, so that every search stops where its guard holds.
    """

    name: str
    guard: Expr
    rate: Expr
    updates: tuple[tuple[str, Expr], ...]
    priority: int = 0
    place: Place | None = field(default=None, compare=False)
    owner: str | None = None
    role: str | None = None
    job_class: str | None = None
    target: str | None = None
    steps: tuple[Step, ...] = ()
    clock: str | None = None
    counts: tuple[Firings, ...] = ()
    after: Phases | None = None
    fault: Fault | None = None
    on: Trigger | None = None
    move: Move | None = None

    def rewritten(self, rewrite: Callable[[Expr], Expr]) -> Rule:
        """The rule with `rewrite` applied to its guard, its rate and its updates, in that order."""
        guard, rate = rewrite(self.guard), rewrite(self.rate)
        updates = tuple((name, rewrite(value)) for name, value in self.updates)
        fault = self.fault and self.fault._replace(value=rewrite(self.fault.value))
        return replace(self, guard=guard, rate=rate, updates=updates, fault=fault)

    def leaves(self) -> Iterator[Expr]:
        """The leaves of the guard, the rate and the updates' values."""
        for expression in (self.guard, self.rate, *dict(self.updates).values()):
            yield from leaves(expression)


@record
class Wait:
    """The condition under which no job can leave `station`.

    Besides the state, `stuck` reads the `flag` of other stations' waits, which say the same of
    them. A state is deadlocked if a flag is true in the greatest fixed point of all the waits.
    `on` gives, for each station that can hold this one up, the condition that it does.
    """

    station: str
    flag: Var
    stuck: Expr
    on: Mapping[str, Expr]
    # The `station` is then the name of a resource, of which no unit is ever given back.
    is_resource: bool = False


@record
class RuleSystem:
    """A Markov chain as rules whose expressions read nothing but variables and parameters.

    The chain starts where the instant rules lead from the variables' start values. Several rules
    may share a name, and a rule may change nothing: it then only counts towards a throughput.

    `meanings` gives every Reading and Flow in terms of the variables. `departures` has, for each
    open class, the rate at which its jobs leave in any way: by the exit, lost or giving up.
    `waits` is empty if the routes allow no circular wait. `stoppable` names the stations whose
    rate of service may be zero.

    The rules' steps move jobs among the `stages`. With `clocks` the rules are no Markov chain, and
    can only be simulated.
    """

    variables: tuple[Variable, ...]
    rules: tuple[Rule, ...]
    meanings: Mapping[Expr, Expr] = field(default_factory=dict)
    departures: Mapping[str, Expr] = field(default_factory=dict)
    waits: tuple[Wait, ...] = ()
    stoppable: tuple[str, ...] = ()
    stages: tuple[Stage, ...] = ()
    clocks: tuple[Clock, ...] = ()
    # The stations whose jobs wait for others, with the word for what they make up together.
    gathering: Mapping[str, str] = field(default_factory=dict)
    # Over time these flows are their meaning and the rate at which this stock grows, which is 0 in
    # the long run. What leaves a queue is what enters it, less the growth of its jobs.
    stocks: Mapping[Expr, Expr] = field(default_factory=dict)

    def expand(self, expression: Expr) -> Expr:
        """`expression` with its readings and flows in terms of the variables."""
        return substitute(
            expression,
            lambda leaf: (
                self.meanings.get(leaf, ZERO) if isinstance(leaf, Reading | Flow) else leaf
            ),
        )

    def stock_of(self, expression: Expr) -> Expr:
        """The stock whose growth `expression` lacks over time, as far as it is a sum of flows."""
        terms = linear_terms(expression, _as_factor) if self.stocks else ()
        return total(self.stocks[term] * factor for term, factor in terms if term in self.stocks)

    def lacks_growth(self, expression: Expr) -> bool:
        """Whether `expression` reads a flow whose meaning holds in the long run only."""
        return any(leaf in self.stocks for leaf in leaves(expression))

    @property
    def has_stations(self) -> bool:
        return Flow() in self.meanings


def _as_factor(node: Expr) -> Expr | None:
    return node if is_constant(node) else None
