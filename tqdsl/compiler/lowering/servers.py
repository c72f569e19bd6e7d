"""The state of one station: its jobs, what its servers do, and who waits."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property, partial, reduce

from tqdsl.compiler.lowering.extension import Extension, Mode, RouteChoice
from tqdsl.compiler.lowering.fifo_queue import FifoQueue
from tqdsl.compiler.lowering.rulebook import Effect, change, heading
from tqdsl.compiler.lowering.timers import is_clocked
from tqdsl.model.events import takes_no_time
from tqdsl.model.expressions.tree import ONE, ZERO, Expr, Number, Var, all_of, apply, equal, total
from tqdsl.model.figures import places_away
from tqdsl.model.jobs import Act, Step
from tqdsl.model.network import Link, Network, Phases, Station, least_bound
from tqdsl.model.rules import Role, Rule, Variable


def keeps_line(station: Station) -> bool:
    """Jobs that gather for infinite servers need no line in the state, unless they can leave it."""
    gathers = station.batch and (station.servers or station.patience or station.is_moved_from)
    return bool(gathers) or not station.serves_all


class Servers:
    """Variables for a station, and expressions over them.

    Servers are identical, so the state counts them by mode. Where a job can begin in one mode only
    and no choice among jobs is needed, that mode's count follows from the others, and has no
    variable. A plain exponential station thus has a single variable, its number of jobs.
    """

    def __init__(
        self,
        network: Network,
        station: Station,
        choices: dict[str, list[RouteChoice]],
        holding: Sequence[Link],
        spare: int,
        clocks: bool,
        extensions: Sequence[type[Extension]],
    ) -> None:
        self.station, self.name, self.choices = station, station.name, choices
        self.variables: list[Variable] = []
        self.classes = list(station.service)
        self.serves_all, self._has_line = station.serves_all, keeps_line(station)
        self.has_clocks = clocks
        # A time on a clock is a single phase here.
        self.phases = {
            name: Phases.exponential(ONE) if is_clocked(time, clocks) else time
            for name, time in station.service.items()
        }
        self.network = network
        self.on_duty = station.staffing.count if station.staffing else Number(station.servers or 0)
        self._waiting_phases = {c: self.phases_in_line(c, extensions) for c in self.classes}
        self._waits_in_phases = any(count > 1 for count in self._waiting_phases.values())
        self._lines: dict[str, tuple[str, ...]] = {}
        self._most = network.most_jobs(self.name)
        seats = station.servers and station.servers * (station.batch.most if station.batch else 1)
        self.most_held = least_bound(seats, self._most)
        self.jobs = {name: self._jobs_of(name) for name in self.classes}
        self.held = {link: self._held_on(link, len(holding)) for link in holding}
        self.extensions = [extension(self) for extension in extensions]
        self._counted = self._count_modes()
        self.queues = self._make_queues(spare) if self._has_line else {}

    def phases_in_line(self, job_class: str, extensions: Sequence[type[Extension]]) -> int:
        counts = (e.waiting_phases(self.station, job_class, self.has_clocks) for e in extensions)
        return max(counts, default=1)

    @cached_property
    def modes(self) -> list[Mode]:
        interruptions = [word for part in self.extensions for word in part.interruptions]
        return [
            Mode(name, choice, phase, interruption)
            for name, phases in self.phases.items()
            for choice in range(len(self.choices[name]))
            for phase in range(len(phases.rates))
            for interruption in ("", *interruptions)
        ] + [mode for part in self.extensions for mode in part.own_modes]

    def loads(self, job_class: str) -> range:
        """The numbers of the loads that a server can have in this class. A single job is load 0."""
        return range(1)

    def entries(self, job_class: str, changes: bool, load: int = 0) -> list[tuple[Mode, Expr]]:
        """The modes in which a job takes a server, whose class it `changes` or not."""
        passed = (part.entries(job_class, changes, load) for part in self.extensions)
        return next(filter(None, passed), None) or self.first_modes(job_class, load)

    def first_modes(self, job_class: str, load: int = 0) -> list[tuple[Mode, Expr]]:
        """The modes in which a service can begin, with their probabilities."""
        return [
            (Mode(job_class, index, phase), choice.probability * initial)
            for index, choice in enumerate(self.choices[job_class])
            for phase, initial in enumerate(self.phases[job_class].initial)
            if initial != ZERO
        ]

    def starts_by_itself(self, job_class: str) -> bool:
        """Whether a job enters service with no choice to make, and so needs no instant rule."""
        is_in_order = self.station.discipline not in ("lcfs", "random")
        is_plain = is_in_order and not (self._waits_in_phases or self.station.staffing)
        instant = (move.origin for rule, move in self.network.moves if takes_no_time(rule))
        if self.station.is_shared and self.name in instant:
            # Such a move draws among the jobs in service, so they must be there before it fires.
            return False
        no_choice = self.serves_all or (len(self.classes) == 1 and is_plain)
        return no_choice and len(self.first_modes(job_class)) == 1

    @cached_property
    def all_jobs(self) -> Expr:
        return total(self.jobs.values())

    @cached_property
    def all_held(self) -> Expr:
        """The servers that hold finished jobs."""
        return total(self.held.values())

    @cached_property
    def in_use(self) -> Expr:
        """The servers that have unfinished jobs."""
        return total(map(self.started, self.classes))

    @cached_property
    def demand(self) -> Expr:
        """The servers that the jobs here could occupy."""
        return self.all_jobs

    @cached_property
    def empty_seats(self) -> Expr:
        """The places that batches of less than the greatest size leave empty at their servers."""
        return ZERO

    @cached_property
    def taken_places(self) -> Expr:
        batch = self.station.batch
        kept = self.empty_seats if batch and batch.keeps_seats else ZERO
        return self.all_jobs + kept + places_away(self.station)

    def wants_job(self, job_class: str | None = None) -> Expr:
        """The condition that one more job would have a place at a server."""
        assert self.most_held is not None
        seats = self.on_duty * (self.station.batch.most if self.station.batch else 1)
        taken = self.seats_claimed(job_class)
        return (taken < self.most_held) & (taken < seats if self.station.staffing else ONE)

    def seats_claimed(self, job_class: str | None) -> Expr:
        """The places at servers that a new job of this class cannot have."""
        return self.all_jobs

    def occupied_by(self, job_class: str) -> Expr:
        """The servers that have jobs of this class, finished or not."""
        return self.started(job_class) + self.held_of(job_class)

    def held_of(self, job_class: str) -> Expr:
        return total(n for link, n in self.held.items() if link.job_class == job_class)

    def unfinished(self, job_class: str) -> Expr:
        return self.jobs[job_class] - self.held_of(job_class)

    def started(self, job_class: str) -> Expr:
        """The unfinished jobs that have a server."""
        if not self.starts_by_itself(job_class):
            return self._counted_of(job_class)
        if self.serves_all:
            return self.unfinished(job_class)
        return apply("min", self.unfinished(job_class), self.usable)

    def queued(self, job_class: str) -> Expr:
        return self.unfinished(job_class) - self.started(job_class)

    @cached_property
    def usable(self) -> Expr:
        """The servers that have an unfinished job or could take one."""
        return self._usable_under(self.extensions)

    def usable_before(self, extension: Extension) -> Expr:
        """The usable servers, as far as the steps before that of this extension allow."""
        return self._usable_under([e for e in self.extensions if e.readiness < extension.readiness])

    @cached_property
    def with_own_job(self) -> Expr:
        """The servers that an unfinished job keeps. Under ps it keeps none."""
        return ZERO if self.serves_all else self.in_use

    def _usable_under(self, extensions: Sequence[Extension]) -> Expr:
        limits = [part.usable for part in extensions if part.usable is not None]
        return reduce(partial(apply, "min"), limits or [self.on_duty - self.all_held])

    @cached_property
    def has_free_server(self) -> Expr:
        return ONE if self.serves_all else total(self._counted.values()) < self.usable

    def is_counted(self, mode: Mode) -> bool:
        return mode in self._counted

    def count(self, mode: Mode) -> Expr:
        if mode in self._counted:
            return self._counted[mode]
        return self.started(mode.job_class) - self._counted_of(mode.job_class)

    def jobs_in(self, mode: Mode) -> Expr:
        """The jobs of a mode that has one class."""
        return self.count(mode)

    def present(self, mode: Mode) -> Expr:
        """The condition that some server is in `mode`, in the form that is quickest to test."""
        if mode in self._counted:
            return self._counted[mode] > 0
        if self.station.servers == 1 and not self.serves_all:
            others = (equal(n, 0) for n in (*self.held.values(), *self._counted.values()))
            return all_of([self.all_jobs > 0, *(e.is_usable for e in self.extensions), *others])
        waiting_or_first = self.unfinished(mode.job_class) > self._counted_of(mode.job_class)
        return waiting_or_first & self.has_free_server

    @cached_property
    def job_share(self) -> Expr:
        """The share of a server that each job in service has. Only under ps is it below 1."""
        if self.station.discipline != "ps" or self.station.servers is None:
            return ONE
        return apply("min", 1, self.usable / self.sharing)

    @cached_property
    def sharing(self) -> Expr:
        """The services that share the servers under ps."""
        return self.all_jobs - self.all_held

    def server_share(self, mode: Mode) -> Expr:
        """The number of servers that work on `mode` if it is present; a fraction under ps."""
        is_single = self.station.servers == 1 and not self.serves_all
        return ONE if is_single else self.count(mode) * self.job_share

    def busy_in_queue(self, job_class: str) -> Expr:
        """The jobs at the head of this class's queue that already count as busy."""
        rivals = [c for c in self.classes if self.level_of(c) == self.level_of(job_class)]
        return total(part.busy(name) for part in self.extensions for name in rivals)

    def stage(self, mode: Mode) -> str:
        """The stage of the jobs in `mode`."""
        return f"{self.name} serving {mode.job_class} {mode.choice} {mode.phase}{mode.interruption}"

    @property
    def gate(self) -> str:
        """A stage that a job only passes, to end its wait."""
        return f"{self.name} gate"

    @property
    def through_gate(self) -> Effect:
        return [Step(Act.PUT, self.gate), Step(Act.DRAW, self.gate)]

    def held_stage(self, link: Link) -> str:
        return f"{self.name} holding {link.job_class} for {link.end}"

    def line(self, job_class: str) -> str:
        """The stage in which the jobs of this class wait."""
        return self.line_stages(job_class)[-1]

    def line_stages(self, job_class: str) -> tuple[str, ...]:
        """The stages of this class's queue: the jobs that count as busy, if any do; the rest."""
        if job_class not in self._lines:
            line = f"{self.name} line {self.level_of(job_class) if self._has_line else job_class}"
            is_plain = self.busy_in_queue(job_class) == ZERO
            self._lines[job_class] = (line,) if is_plain else (f"{line} head", line)
        return self._lines[job_class]

    def admit(self, job_class: str) -> Effect:
        """A job comes from a source."""
        return [Step(Act.ADMIT, job_class=job_class), *self.enter(job_class)]

    def enter(self, job_class: str) -> Effect:
        if self.queues and self.station.discipline == "lcfs":
            joined = self.put_back(job_class)
        else:
            joined = self.queue_of(job_class).join(job_class) if self.queues else []
            joined.append(Step(Act.PUT, self.line(job_class)))
        back = [Step(Act.RETURN)] * self._is_reference(job_class)
        steps = [*back, Step(Act.ENTER, self.name, job_class)]
        return [*change(self.jobs[job_class], 1), *steps, *joined]

    def leave(self, job_class: str, target: str | None = None) -> Effect:
        """The job in hand ends its visit, to go to `target` or out of the system."""
        effect = [*change(self.jobs[job_class], -1), Step(Act.LEAVE, self.name, job_class)]
        if isinstance(self.jobs[job_class], Number) and target != self.name:
            # The count is constant because a saturated source replaces the job.
            effect += self.admit(job_class)
        return effect + [Step(Act.SET_OUT)] * self._is_reference(job_class)

    def take(self, job_class: str, position: int) -> Effect:
        """The job at `position` of its queue steps out of it."""
        left = self.queue_of(job_class).leave(position) if self.queues else []
        return [Step(Act.TAKE, self.line_stages(job_class)[0], position=position), *left]

    def draw(self, job_class: str) -> Effect:
        """Any waiting job steps out of a queue that has no other class."""
        return [Step(Act.DRAW, self.line(job_class))]

    def put_back(self, job_class: str) -> Effect:
        step = Step(Act.PUT_FIRST, self.line_stages(job_class)[0])
        return [*self.queue_of(job_class).join_front(job_class), step]

    def hold(self, link: Link) -> Effect:
        return [*change(self.held[link], 1), Step(Act.PUT, self.held_stage(link))]

    def release(self, link: Link) -> Effect:
        held = self.held[link]
        return [*change(held, -1), Step(Act.TAKE, self.held_stage(link)), *self.unblock(held, 0)]

    def blocked_rows(self) -> dict[Expr, str]:
        """The lengths and names of the rows in which blocked servers stand, the oldest first."""
        return {held: held.name for held in self.held.values()}

    def unblock(self, row: Expr, place: int) -> Effect:
        return [step for part in self.extensions for step in part.on_unblock(row, place)]

    def begin(self, mode: Mode) -> Effect:
        return [*change(self._counted.get(mode, ZERO), 1), Step(Act.PUT, self.stage(mode))]

    def go_on(self, mode: Mode) -> Effect:
        """As `begin`, for a job that has had its server for a setup, or while it awaited a unit."""
        return self.begin(mode)

    def end(self, mode: Mode) -> Effect:
        return [*change(self._counted.get(mode, ZERO), -1), Step(Act.DRAW, self.stage(mode))]

    def call_up(self, mode: Mode) -> Effect:
        """The job that has been in `mode` longest leaves it. Batches keep no order."""
        act = Act.DRAW if self.station.batch else Act.TAKE
        return [*change(self._counted[mode], -1), Step(act, self.stage(mode))]

    def switch(self, mode: Mode, after: Mode) -> Effect:
        return self.end(mode) + self.begin(after)

    def finish(self, mode: Mode) -> Effect:
        return self.end(mode) + [step for part in self.extensions for step in part.on_finish()]

    def level_of(self, job_class: str) -> int:
        """The priority of a class here, the lowest first; or the number of a line of its own."""
        if self.station.discipline in ("random", "exhaustive"):
            return self.classes.index(job_class)
        ranked = self.station.discipline in ("priority", "preemptive")
        return self.station.priorities[job_class] if ranked else 0

    def queue_of(self, job_class: str) -> FifoQueue:
        return self.queues[self.level_of(job_class)]

    def heading(self, role: str, words: str, about: Link | str | None = None) -> Rule:
        return heading(self.station, role, words, about, len(self.classes) > 1)

    def declare(self, role: str, label: str, high: int | None, meaning: str, start: int = 0) -> Var:
        name = f"{self.name}.{label}"
        self.variables.append(
            Variable(name, 0, high, start, meaning=meaning, owner=self.name, role=role)
        )
        return Var(name)

    def count_servers(self, role: str, label: str, words: str) -> Var:
        """A new variable: the number of servers that are as the `words` say."""
        meaning = f"servers of {self.name} that are {words}"
        return self.declare(role, label, self.station.servers or self._most, meaning)

    def _is_reference(self, job_class: str) -> bool:
        return self.network.classes[job_class].reference == self.name

    def _jobs_of(self, job_class: str) -> Expr:
        network, several = self.network, len(self.classes) > 1
        is_plain = not (several or self._waits_in_phases or network.limits_on(self.name))
        is_plain = is_plain and not (self.station.batch or self.station.staffing)
        is_plain = is_plain and not self.station.is_moved_from
        # A rule that fires with an event must see each job being handed over, the first ones too.
        is_plain = is_plain and not any(rule.on for rule in network.rules)
        if self.name in network.only_saturated and is_plain:
            # A saturated source replaces each job the moment it leaves, so the count is constant.
            return Number(self._most or 0)
        jobs = network.classes[job_class]
        label = f"jobs[{job_class or 'open'}]" if several else "jobs"
        whose = f" of {job_class or 'no class'}" if several else ""
        meaning = f"jobs{whose} at {self.name}"
        high = least_bound(self._most, network.population(job_class))
        return self.declare(Role.JOBS, label, high, meaning, jobs.start.get(self.name, 0))

    def _held_on(self, link: Link, among: int) -> Var:
        parts = [link.end] + [link.job_class] * (len(self.classes) > 1)
        label = "blocked" if among == 1 else f"blocked[{', '.join(filter(None, parts))}]"
        awaited = " or ".join(other.end for other in self.network.alternatives(link))
        meaning = f"finished jobs at {self.name} that wait for {awaited}"
        return self.declare(Role.BLOCKED, label, self.most_held, meaning)

    def _count_modes(self) -> dict[Mode, Expr]:
        derived = {self.first_modes(c)[0][0] for c in self.classes if self.starts_by_itself(c)}
        most = self._most if self.serves_all else self.most_held
        counted: dict[Mode, Expr] = {}
        for mode in self.modes:
            if mode not in derived:
                words = ", ".join(self._describe(mode))
                high = least_bound(most, self.network.population(mode.job_class))
                meaning = f"jobs in service at {self.name}: {words}"
                label = f"serving[{words}]" if words else "serving"
                counted[mode] = self.declare(Role.SERVING, label, high, meaning.rstrip(": "))
        return counted

    def _describe(self, mode: Mode) -> list[str]:
        words = [mode.job_class or "open"] if len(self.classes) > 1 else []
        if not mode.has_begun:
            return [*words, mode.interruption]
        if len(choices := self.choices[mode.job_class]) > 1:
            targets = (link.end for link in choices[mode.choice].links)
            words.append(f"to {' or '.join(targets)}")
        if len(self.phases[mode.job_class].rates) > 1:
            words.append(f"phase {mode.phase + 1}")
        return [*words, mode.interruption] if mode.interruption else words

    def _counted_of(self, job_class: str) -> Expr:
        return total(n for mode, n in self._counted.items() if mode.job_class == job_class)

    def _make_queues(self, spare: int) -> dict[int, FifoQueue]:
        """A queue for each priority, the first served first."""
        levels = sorted({self.level_of(name) for name in self.classes})
        queues = {}
        for level in levels:
            members = [self.network.classes[c] for c in self.classes if self.level_of(c) == level]
            mixed = members if len(members) > 1 or self._waits_in_phases else []
            queues[level] = FifoQueue(
                self.name,
                Role.QUEUE,
                f"queue{level}" if len(levels) > 1 else "queue",
                {jobs.name: jobs.name or "open" for jobs in members},
                total(self.queued(jobs.name) for jobs in members),
                least_bound(self._most, self.network.population(*(jobs.name for jobs in members))),
                spare,
                [jobs.name for jobs in mixed for _ in range(jobs.start.get(self.name, 0))],
                self._waiting_phases,
            )
            self.variables += queues[level].variables
        return queues
