"""Rules that follow one job, derived from the steps by which the lowered rules move jobs.

Two more variables say in which stage the tagged job is, and how many jobs are ahead of it there.
A rule that moves jobs is split by which of them is the tagged one. A job that is loaded on another
is in that one's stage, and has its seat in place of a position.
"""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, field, replace
from fractions import Fraction
from itertools import pairwise, takewhile

from tqdsl.model.expressions.tree import (
    ONE,
    ZERO,
    Expr,
    Number,
    Var,
    any_of,
    apply,
    as_expr,
    equal,
    total,
)
from tqdsl.model.features import supporting
from tqdsl.model.job_times import JobTime
from tqdsl.model.jobs import Act, Stage, Step
from tqdsl.model.network import Network
from tqdsl.model.rules import Role, Rule, RuleSystem, Variable
from tqdsl.solvers.sojourn.influence import Bystanders

# The features under which a rule draws at most one job by lot, and no job loses its server but by
# a rule.
SUPPORTS = supporting(
    "resources setup varying_servers start lcfs random exhaustive events moves "
    "rules closed open saturated phased_arrivals varying_arrivals limit prepare failures patience "
    "startup capacity after_service before_service repeat loss servers infinite_servers ps "
    "priority preemptive phases varying_service unlimited_variables phased_rules class_patience "
    "phased_patience phased_failures phased_startup batch_arrivals batch assembly fork queue first "
    "shortest cycle varying_routes class_switching sinks"
)

STAGE, AHEAD = Var("tag.stage"), Var("tag.ahead")
# The values of STAGE. Those from FOLLOWED up stand for the stages.
UNTAGGED, ENDED, GAVE_UP, FOLLOWED = range(4)
# A job is tagged with a probability so small that 1 plus it rounds to 1. So the untagged states
# keep their rates, and the flows into tagged states are this share of those of all entering jobs.
TAG_CHANCE = Fraction(1, 2**80)

_REMOVALS, _ARRIVALS = (Act.TAKE, Act.DRAW), (Act.PUT, Act.PUT_FIRST)

Updates = dict[str, Expr]


def tagged_rules(
    network: Network,
    rules: RuleSystem,
    time: JobTime,
    bystanders: Bystanders,
    chance: Expr | Fraction = TAG_CHANCE,
) -> RuleSystem:
    """`rules`, in which a job is tagged with this `chance` as its `time` begins.

    From then on the `bystanders` stand still. When the time ends, or the job gives up its wait,
    the chain is absorbed in one state for each.
    """
    return _Tagging(network, rules, time, bystanders, as_expr(chance)).rules()


@dataclass
class _Journey:
    """The steps of one job in a rule. `ahead` is the length of the line that it joins.

    That is None if it leaves. It stood `behind` so many jobs that the rule took from its line.
    """

    steps: list[Step] = field(default_factory=list)
    ahead: Expr | None = None
    behind: int = 0
    loaded: list[_Journey] = field(default_factory=list)
    unloaded: list[_Journey] = field(default_factory=list)

    @property
    def job_class(self) -> str:
        return next((step.job_class for step in self.steps if step.job_class), "")


def _passing(steps: Sequence[Step]) -> list[bool]:
    """Which steps put a job into a stage and draw it again at once, only to end its wait."""
    puts = [a.act is Act.PUT and b == a._replace(act=Act.DRAW) for a, b in pairwise(steps)]
    return [a or b for a, b in zip([*puts, False], [False, *puts], strict=True) if steps]


class _Lines:
    """The stages, grouped into lines: a stage together with those that it feeds.

    The tagged job has a position only in a line whose order matters. Once it is in a stage from
    which jobs are drawn by lot, its position is dropped, which keeps the chain small.
    """

    def __init__(self, rules: RuleSystem) -> None:
        self.stages = {stage.name: stage for stage in rules.stages}
        self._numbers = {name: number for number, name in enumerate(self.stages, FOLLOWED)}
        self._fed = {stage.fed_by: stage for stage in rules.stages if stage.fed_by}
        acts = {(step.act, step.where) for rule in rules.rules for step in rule.steps}
        self.carries = (Act.LOAD, "") in acts
        self.ordered = {
            self.line(name) for name in self.stages if name in self._fed or (Act.TAKE, name) in acts
        }
        self.by_lot = {
            name
            for name, stage in self.stages.items()
            if self.line(name) not in self.ordered or (stage.fed_by and (Act.DRAW, name) in acts)
        }

    def line(self, name: str) -> str:
        """The last stage of a stage's line, which stands for it."""
        feeder = self.stages[name].fed_by
        return self.line(feeder) if feeder else name

    def before(self, name: str) -> list[Stage]:
        """The stages that stand before this one in its line."""
        return [*self.before(self._fed[name].name), self._fed[name]] if name in self._fed else []

    def offset(self, name: str) -> Expr:
        return total(stage.size for stage in self.before(name))

    def length(self, line: str) -> Expr:
        return self.offset(line) + self.stages[line].size

    def number(self, name: str) -> Number:
        """The value of STAGE for a job in this stage."""
        return Number(self._numbers[name if name in self.by_lot else self.line(name)])

    def holds_tag(self, name: str) -> Expr:
        return equal(STAGE, self.number(name))

    def position(self, step: Step) -> Expr:
        """The position in its line from which `step` takes a job."""
        start = self.length(self.line(step.where)) if step.position < 0 else self.offset(step.where)
        return start + step.position


class _Tagging:
    def __init__(
        self,
        network: Network,
        rules: RuleSystem,
        time: JobTime,
        bystanders: Bystanders,
        chance: Expr,
    ) -> None:
        self._chance = chance
        self._lowered, self._time, self._bystanders = rules, time, bystanders
        self._classes: Collection[str] = time.classes(network)
        self._is_cycle = time.station is None and any(
            network.classes[name].population is not None for name in self._classes
        )
        self._lines = _Lines(rules)

    def rules(self) -> RuleSystem:
        lowered = self._lowered
        last = FOLLOWED + len(lowered.stages) - 1
        own = (Variable(STAGE.name, UNTAGGED, last, UNTAGGED), Variable(AHEAD.name, 0, None, 0))
        # Priority 1 is kept for the rules that look at the state once it has settled.
        raised = (replace(r, priority=r.priority + 1) if r.priority else r for r in lowered.rules)
        split = [part for rule in raised for part in self._split(rule)]
        top = 2 + max((rule.priority for rule in split), default=0)
        rules = (*split, *self._advances(), *self._forgetting(top))
        return RuleSystem((*lowered.variables, *own), tuple(r for r in rules if r.guard != ZERO))

    def _split(self, rule: Rule) -> Iterator[Rule]:
        """`rule` for each job that it may move: another, the tagged one, or one that it tags."""

        def variant(guard: Expr, share: Expr, updates: Updates) -> Rule:
            merged = tuple((dict(rule.updates) | updates).items())
            return Rule(rule.name, guard & rule.guard, rule.rate * share, merged, rule.priority)

        journeys, untagged = self._journeys(rule.steps), equal(STAGE, UNTAGGED)
        for journey in journeys:
            if (begun := self._beginning(journey)) is not None:
                yield variant(untagged, self._chance, self._moved(journey, begun + 1))
        if self._bystanders.has_rule(rule):
            yield variant(untagged, ONE, {})
            return
        live = untagged | ((STAGE >= FOLLOWED) & ~self._has_passed(rule.owner))
        others: Expr = ONE
        for journey in (j for j in journeys if j.steps[0].act in _REMOVALS):
            first, lines = journey.steps[0], self._lines
            there, size = lines.holds_tag(first.where), lines.stages[first.where].size
            if first.act is Act.TAKE:
                is_tagged = there & equal(AHEAD, lines.position(first) + journey.behind)
                yield variant(is_tagged, ONE, self._moved(journey))
                live &= ~is_tagged
                continue
            ahead: Expr = ZERO
            if first.where not in lines.by_lot:
                ahead = AHEAD - lines.offset(first.where)
                there &= ahead >= 0
                yield variant(there, ahead / size, self._shifted(rule.steps, drawn_ahead=True))
            for seat, rider in enumerate([journey, *journey.unloaded]):
                is_seated = equal(AHEAD, seat) if journey.unloaded else ONE
                yield variant(there & is_seated, 1 / size, self._moved(rider))
            others = apply("if", there, (size - ahead - 1) / size, 1)
        yield variant(live, others, self._shifted(rule.steps))

    def _has_passed(self, owner: str | None) -> Expr:
        """The condition that the tagged job is beyond this station of the bystanders' row."""
        row, lines = self._bystanders.row, self._lines
        later = row[row.index(owner) + 1 :] if owner in row else ()
        numbers = {lines.number(n).value for n, s in lines.stages.items() if s.station in later}
        return any_of(equal(STAGE, number) for number in sorted(numbers))

    def _journeys(self, steps: Sequence[Step]) -> list[_Journey]:
        lines, grown, taken = self._lines, Counter[str](), Counter[str]()
        journeys: list[_Journey] = []
        in_hand: list[_Journey] = []
        for step, is_passing in zip(steps, _passing(steps), strict=True):
            if is_passing:
                in_hand[-1].steps += [step] * (step.act is Act.PUT)
                continue
            if step.act in (Act.ADMIT, Act.SPLIT, Act.UNLOAD, *_REMOVALS):
                journeys.append(_Journey())
                if step.act is Act.UNLOAD:
                    in_hand[-1].unloaded.append(journeys[-1])
                in_hand.append(journeys[-1])
            in_hand[-1].steps.append(step)
            if step.act in _REMOVALS:
                line = lines.line(step.where)
                in_hand[-1].behind = taken[line] if step.position >= 0 else -taken[line]
                grown[line] -= 1
                taken[line] += 1
            elif step.act in _ARRIVALS:
                line, at_end = lines.line(step.where), step.act is Act.PUT
                ahead = lines.length(line) + grown[line] if at_end else lines.offset(step.where)
                self._put(in_hand.pop(), step, ahead, journeys)
                grown[line] += 1
            elif step.act is Act.LOAD:
                in_hand[-2].loaded.append(in_hand[-1])
                in_hand.pop()
            elif step.act is Act.DISCARD:
                in_hand.pop()
        return journeys

    def _put(self, journey: _Journey, step: Step, ahead: Expr, journeys: list[_Journey]) -> None:
        """End `journey` with `step`, and with it those of the jobs that were loaded on this one."""
        lines, first = self._lines, journey.steps[0]
        journey.ahead = ZERO if step.where in lines.by_lot else ahead
        if lines.carries and {first.where, step.where} <= lines.by_lot and not journey.unloaded:
            # The tagged job may be one of the load, and then keeps its seat.
            journey.ahead = AHEAD
        for other in journeys if step.act is Act.PUT_FIRST else ():
            if other.ahead is not None and other.steps[-1] == step._replace(act=Act.PUT):
                other.ahead += 1
        for seat, rider in enumerate(journey.loaded, 1):
            rider.steps.append(step)
            rider.ahead = Number(seat)

    def _beginning(self, journey: _Journey) -> int | None:
        """The number of the step with which the job's time begins, if it does."""
        station = self._time.station or ""
        act = Act.ENTER if station else Act.SET_OUT if self._is_cycle else Act.ADMIT
        for number, step in enumerate(journey.steps):
            # A job may change class as it enters a station, and that step names the new one.
            job_class = journey.job_class if act is Act.SET_OUT else step.job_class
            if (step.act, step.where) == (act, station) and job_class in self._classes:
                return number
        return None

    def _moved(self, journey: _Journey, begin: int = 0) -> Updates:
        """Where the tagged job is after the steps of `journey` from `begin` on."""
        acts, last = {step.act for step in journey.steps[begin:]}, journey.steps[-1]
        # A job that a rule moves on may get a server elsewhere, which does not end its wait here.
        visit = takewhile(lambda step: step.act is not Act.LEAVE, journey.steps[begin:])
        passed = (step.where for step in visit if step.act in _ARRIVALS)
        if self._time.is_wait and any(self._lines.stages[name].has_server for name in passed):
            return self._absorbed(ENDED)
        if self._time.station and Act.LEAVE in acts:
            return self._absorbed(GAVE_UP if self._time.is_wait else ENDED)
        if journey.ahead is None or (self._is_cycle and Act.RETURN in acts):
            return self._absorbed(ENDED)
        return self._placed(last.where, journey.ahead)

    def _placed(self, stage: str, ahead: Expr) -> Updates:
        if self._time.is_wait and self._lines.stages[stage].has_server:
            return self._absorbed(ENDED)
        return {STAGE.name: self._lines.number(stage), AHEAD.name: ahead}

    def _absorbed(self, end: int) -> Updates:
        """The period is kept. It tells an end that comes with a new period from any other."""
        variables = (v for v in self._lowered.variables if v.role != Role.PERIOD)
        emptied: Updates = {v.name: Number(v.low) for v in variables}
        return emptied | {STAGE.name: Number(end), AHEAD.name: ZERO}

    def _shifted(self, steps: Sequence[Step], drawn_ahead: bool = False) -> Updates:
        """The tagged job's position after `steps`, which move other jobs."""
        lines, shifts = self._lines, defaultdict[str, list[Expr]](list)
        taken = Counter[str]()
        for step in (s for s in steps if s.act in (*_REMOVALS, *_ARRIVALS)):
            line = lines.line(step.where)
            is_before = step.where in lines.by_lot and step.where != line
            if step.act is Act.TAKE:
                behind = taken[line] if step.position >= 0 else -taken[line]
                shifts[line].append(0 - (lines.position(step) + behind < AHEAD))
                taken[line] += 1
            elif step.act is Act.DRAW and (is_before or drawn_ahead):
                shifts[line].append(Number(-1))
            elif step.act in _ARRIVALS and is_before:
                shifts[line].append(ONE)
            elif step.act is Act.PUT_FIRST:
                shifts[line].append(lines.offset(step.where) <= AHEAD)
        terms = [apply("if", lines.holds_tag(line), total(by), 0) for line, by in shifts.items()]
        return {AHEAD.name: AHEAD + total(terms)} if terms else {}

    def _advances(self) -> Iterator[Rule]:
        """The tagged job comes to a stage that no rule fills, as the jobs before it leave."""
        lines = self._lines
        for name, stage in lines.stages.items():
            if stage.fed_by and (name in lines.by_lot or (self._time.is_wait and stage.has_server)):
                start = lines.offset(name)
                guard = lines.holds_tag(lines.line(name)) & (start <= AHEAD)
                guard &= start + stage.size > AHEAD
                yield Rule(f"tag {name}", guard, ONE, tuple(self._placed(name, ZERO).items()), 1)

    def _forgetting(self, priority: int) -> Iterator[Rule]:
        """Reset the bystanders' variables, so that states which differ only there become one."""
        variables = self._lowered.variables
        groups = [(STAGE >= FOLLOWED, list(filter(self._bystanders.has_variable, variables)))]
        for name in self._bystanders.row:
            groups.append((self._has_passed(name), [v for v in variables if v.owner == name]))
        for rank, (when, idle) in enumerate(groups):
            guard = when & any_of(Var(v.name) > v.low for v in idle)
            reset = tuple((v.name, Number(v.low)) for v in idle)
            yield Rule("tag forgets", guard, ONE, reset, priority + rank)
