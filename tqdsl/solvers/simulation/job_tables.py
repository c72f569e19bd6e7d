"""Stages, clocks and steps as the records that the compiled loop reads."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import accumulate
from typing import Any

import numpy as np

from tqdsl.model.expressions.tree import ONE, Expr, constant, is_positive_constant
from tqdsl.model.jobs import Act, Clock, Precedence, Step
from tqdsl.model.rules import Rule, RuleSystem
from tqdsl.solvers.simulation import job_records as r
from tqdsl.solvers.simulation.event_calendar import DRAWN_AHEAD, NEVER
from tqdsl.solvers.simulation.job_records import Jobs, Records
from tqdsl.solvers.simulation.job_times import TimeLayout
from tqdsl.solvers.simulation.line_heads import with_heads_only
from tqdsl.solvers.simulation.plain_clocks import alarms, without_jobs
from tqdsl.solvers.simulation.sampling import atoms_of, sampler, whole_ticks
from tqdsl.solvers.simulation.time_tallies import BINS


def played(rules: RuleSystem, times_jobs: bool) -> RuleSystem:
    """`rules` with the clocks in the order that breaks ties, and no needless steps or slots."""
    owners = {rule.clock: rule.owner for rule in rules.rules}
    depths = _distances_from_entry(rules) if rules.clocks else {}

    def order(clock: Clock) -> tuple[int, int]:
        return clock.precedence, -depths.get(owners.get(clock.name), 0)

    rules = with_heads_only(replace(rules, clocks=tuple(sorted(rules.clocks, key=order))))
    needs_jobs = times_jobs or any(stage.order for stage in rules.stages)
    return rules if needs_jobs else without_jobs(rules) or rules


def _distances_from_entry(rules: RuleSystem) -> dict[str | None, int]:
    """For each station, the fewest links from a place that has jobs at first or gets new ones."""
    targets = defaultdict[str | None, list[str]](list)
    for rule in rules.rules:
        targets[rule.owner] += [rule.target] if rule.target else []
    stations = {stage.station for stage in rules.stages}
    depths = {owner: 0 for owner in targets if owner not in stations}
    depths |= {s.station: 0 for s in rules.stages if any(count for _, count in s.start)}
    for origin in (reached := list(depths)):
        for target in targets[origin]:
            if target not in depths:
                depths[target] = depths[origin] + 1
                reached.append(target)
    return depths


def shortest_time(rules: RuleSystem) -> float:
    """The least of the mean times that do not read the state, or 1 if none."""
    rates = (rule.rate for rule in rules.rules if not (rule.priority or rule.clock))
    means = [*(clock.time.mean for clock in rules.clocks), *(1 / rate for rate in rates)]
    return min((float(constant(mean)) for mean in means if _is_positive(mean)), default=1.0)


def _is_positive(expression: Expr) -> bool:
    try:
        return is_positive_constant(expression)
    except ArithmeticError:
        return False


def ticks_a_unit(rules: RuleSystem, times: Iterable[Expr] = ()) -> int:
    """The ticks to a unit of time that make the constant times, and these `times`, whole.

    Sums of whole numbers are exact, so three times 0.1 runs out together with 0.3. The shortest
    mean time lasts at least one tick.
    """
    if not (rules.stages or rules.clocks):
        return 1
    atoms = (atom for clock in rules.clocks for atom in atoms_of(clock.time))
    return whole_ticks((*atoms, *times), shortest_time(rules))


def _records(kind: np.dtype[np.void], rows: Sequence[dict[str, Any]]) -> Records:
    records = np.zeros(len(rows), kind)
    for name in {name for row in rows for name in row}:
        records[name] = [row.get(name, 0) for row in rows]
    return records


class JobTables:
    """Numbers the stages, clocks and works from 1, and collects the steps of the rules.

    A counted clock gets a stage of its own. `drivers` has the expressions that the loop must
    watch: the size of stage n under n, and the speed of clock n under -n.
    """

    def __init__(self, rules: RuleSystem, layout: TimeLayout) -> None:
        self._rules, self._layout = rules, layout
        self._clocks = {clock.name: clock for clock in rules.clocks}
        self._stages = {stage.name: n for n, stage in enumerate(rules.stages, 1)}
        counted = [clock for clock in rules.clocks if clock.stage is None]
        self._counted = {clock.name: n for n, clock in enumerate(counted, 1 + len(self._stages))}
        works = dict.fromkeys(clock.work or clock.name for clock in rules.clocks)
        self._works = {name: n for n, name in enumerate(works, 1)}
        self._steps: list[tuple[int, int, int, int]] = []
        self._deepest = 0
        self._alarms = {c.name: self._stage_of(c) for c in alarms(rules)}
        self.drivers = {self._stages[s.name]: s.size for s in rules.stages if s.fed_by}
        self.drivers |= {self._counted[clock.name]: clock.count for clock in counted}
        self.drivers |= {-n: c.speed for n, c in enumerate(rules.clocks, 1) if c.speed != ONE}

    def add_steps(self, rule: Rule) -> tuple[int, int, int]:
        """The range of the rule's steps, and the position that its timer's job must have, or -1."""
        first, position, depth = len(self._steps), -1, 0
        steps = list(rule.steps)
        if rule.clock and self._clocks[rule.clock].stage:
            taken, depth = steps.pop(0), 1
            assert taken.act in (Act.TAKE, Act.DRAW), rule.name
            position = taken.position if taken.act == Act.TAKE else -1
            self._steps.append((r.TAKE_HOLDER, 0, 0, 0))
        for step in steps:
            if step.act in (Act.IF_LAST, Act.IF_EARLY):
                position = int(step.act is Act.IF_EARLY) + 2 * step.position
                continue
            depth += step.act in (Act.ADMIT, Act.TAKE, Act.DRAW, Act.SPLIT, Act.UNLOAD)
            depth -= step.act in (Act.PUT, Act.PUT_FIRST, Act.DISCARD, Act.LOAD)
            self._steps += self._step(step)
        # A job that is left in hand departs.
        self._steps += [(Act.RETURN, 0, 0, 0), (Act.DISCARD, 0, 0, 0)] * depth
        self._deepest = max(self._deepest, len(rule.steps))
        return first, len(self._steps), position

    def build(self, timed: Sequence[Rule]) -> Jobs:
        """The records before time 0. `timed` has the rules of the first rows."""
        layout, holds = self._layout, self._holds()
        laws = [sampler(clock.time, layout.ticks) for clock in self._rules.clocks]
        starts = _records(r.START, list(self._starts()))
        return Jobs(
            np.array(self._steps, r.STEP),
            starts,
            np.array([hold for own in holds for hold in own], r.HOLD),
            np.array([number for _, numbers in laws for number in numbers], np.float64),
            *layout.tables(),
            stages=self._stage_records(holds),
            clocks=self._clock_records(timed, laws),
            works=self._work_records(),
            calendar=np.array([(NEVER, 0)] * (2 << max(len(laws) - 1, 0).bit_length()), r.ENTRY),
            drawn=np.zeros(DRAWN_AHEAD * (1 + len(laws))),
            jobs=np.zeros(1, r.JOB),
            timers=np.zeros(1, r.TIMER),
            pool=np.zeros(1, r.POOL),
            listed=np.zeros(len(holds), np.uint32),
            hand=np.zeros(self._deepest + 1, np.uint32),
            shapes=np.zeros(BINS * len(layout.shapes), r.SHAPE),
            tallies=np.zeros(layout.size),
            random=np.zeros(1, np.uint64),
        )

    def _step(self, step: Step) -> Iterator[tuple[int, int, int, int]]:
        """Nothing for a visit that is not timed, unless the job's class may change with it."""
        layout, job_class = self._layout, self._layout.classes.get(step.job_class, 0)
        if step.act not in (Act.ENTER, Act.LEAVE):
            yield step.act, self._stages.get(step.where, 0), job_class, step.position
            return
        visit = layout.visits.get((step.where, step.job_class), 0)
        if visit or (step.act == Act.ENTER and len(layout.classes) > 1):
            yield step.act, visit, job_class, 0

    def _stage_of(self, clock: Clock) -> int:
        return self._stages[clock.stage] if clock.stage else self._counted[clock.name]

    def _holds(self) -> list[list[tuple[int, int, int]]]:
        holds: list[list[tuple[int, int, int]]] = [[]]
        holds += [[] for _ in (*self._stages, *self._counted)]
        for number, clock in enumerate(self._rules.clocks, 1):
            job_class = 0 if clock.job_class is None else self._layout.classes[clock.job_class]
            if clock.name not in self._alarms:
                holds[self._stage_of(clock)].append((self._work_of(clock), number, job_class))
        for clock in self._rules.clocks:
            for own in (holds[self._stages[name]] for name in clock.pauses_in):
                if all(work != self._work_of(clock) for work, _, _ in own):
                    own.append((self._work_of(clock), 0, 0))
        return holds

    def _work_of(self, clock: Clock) -> int:
        return self._works[clock.work or clock.name]

    def _stage_records(self, holds: list[list[tuple[int, int, int]]]) -> Records:
        stages = np.zeros(len(holds), r.STAGE)
        stages["holds_end"] = np.cumsum([len(own) for own in holds])
        stages["holds"][1:] = stages["holds_end"][:-1]
        stages["is_fed"][[number for number in self.drivers if number > 0]] = 1
        for record, stage in zip(stages[1:], self._rules.stages, strict=False):
            record["has_server"] = stage.has_server
            record["feeder"] = self._stages.get(stage.fed_by or "", 0)
        for number, clock in enumerate(self._rules.clocks, 1):
            if clock.name in self._alarms:
                stages["alarm"][self._alarms[clock.name]] = number
        return stages

    def _clock_records(self, timed: Sequence[Rule], laws: list[tuple[int, list[float]]]) -> Records:
        rows, lines = defaultdict(list), {}
        for row, rule in enumerate(timed):
            rows[rule.clock].append(row)
            if rule.clock and self._clocks[rule.clock].stage and rule.steps[0].act == Act.TAKE:
                lines[rule.clock] = self._stages[rule.steps[0].where]
        ends = accumulate(len(numbers) for _, numbers in laws)
        records = [
            {"law": law, "numbers": end - len(numbers), "numbers_end": end}
            | {
                "rules": min(own := rows[clock.name], default=0),
                "rules_end": max(own, default=-1) + 1,
            }
            | {"line": lines.get(clock.name, 0), "is_counted": clock.stage is None}
            | {
                "speed": clock.speed == ONE,
                "pace": 1,
                "stage": self._alarms.get(clock.name, 0),
                "is_join": clock.precedence is Precedence.JOIN,
            }
            for clock, (law, numbers), end in zip(self._rules.clocks, laws, ends, strict=True)
        ]
        return _records(r.CLOCK, [{}, *records])

    def _work_records(self) -> Records:
        works = np.zeros(1 + len(self._works), r.WORK)
        for clock in self._rules.clocks:
            if clock.passed_on:
                works["is_passed_on"][self._work_of(clock)] = 1
            if clock.passed_on and clock.stage is None:
                works["idle"][self._work_of(clock)] = self._counted[clock.name]
        return works

    def _starts(self) -> Iterator[dict[str, int]]:
        for stage in self._rules.stages:
            for job_class, count in stage.start:
                yield {
                    "stage": self._stages[stage.name],
                    "job_class": self._layout.classes[job_class],
                    "visit": self._layout.visits.get((stage.station, job_class), 0),
                    "count": min(count, 2**31),
                }
