"""The clocks that can do without single jobs, or without a heap of timers, and so run faster."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from dataclasses import replace

from tqdsl.model.expressions.tree import ONE, Expr, Number, Op, Var
from tqdsl.model.jobs import Act, Clock
from tqdsl.model.rules import RuleSystem


def without_jobs(rules: RuleSystem) -> RuleSystem | None:
    """The same process with no stages or steps, or None if it matters which job has which timer.

    It does not where jobs leave a stage only as their timers run out, or as the last of a fed
    stage. Its clock then needs only their number.
    """
    stages = {stage.name: stage for stage in rules.stages}
    staged = {clock.name: clock.stage for clock in rules.clocks if clock.stage}
    disturbed = {stage.fed_by for stage in rules.stages}
    for rule in rules.rules:
        steps = rule.steps
        if rule.clock in staged:
            if steps[0].act != Act.DRAW or any(step.act >= Act.REJOIN for step in steps):
                return None
            steps = steps[1:]
        disturbed.update(step.where for step in steps if step.act in (Act.TAKE, Act.DRAW))
    if not disturbed.isdisjoint(staged.values()) or staged.keys() - _plain(rules):
        return None
    clocks = (
        replace(clock, stage=None, count=stages[clock.stage].size) if clock.stage else clock
        for clock in rules.clocks
    )
    plain = tuple(replace(rule, steps=()) if rule.steps else rule for rule in rules.rules)
    return replace(rules, rules=plain, stages=(), clocks=tuple(clocks))


def alarms(rules: RuleSystem) -> Iterator[Clock]:
    """The clocks with at most one timer, which starts once the instant rules are done."""
    highs = {variable.name: variable.high for variable in rules.variables}
    puts = (Act.PUT, Act.PUT_FIRST)
    filled = {step.where for rule in rules.rules for step in rule.steps if step.act in puts}
    filled.update(stage.fed_by for stage in rules.stages if stage.fed_by)
    fed = {s.name: s.size for s in rules.stages if s.fed_by and s.name not in filled}
    plain = _plain(rules)
    for clock in rules.clocks:
        count = fed.get(clock.stage) if clock.stage else clock.count
        if clock.name in plain and clock.speed == ONE and _is_at_most_one(count, highs):
            yield clock


def _plain(rules: RuleSystem) -> set[str]:
    """The clocks that have their stage and their work to themselves, and keep no stopped timer."""
    works = Counter(clock.work or clock.name for clock in rules.clocks)
    stages = Counter(clock.stage for clock in rules.clocks if clock.stage)
    return {
        clock.name
        for clock in rules.clocks
        if not (clock.pauses_in or clock.passed_on or clock.job_class is not None)
        and works[clock.work or clock.name] == 1
        and stages[clock.stage or ""] <= 1
    }


def _is_at_most_one(count: Expr | None, highs: dict[str, int | None]) -> bool:
    match count:
        case Number(value):
            return value <= 1
        case Var(name):
            return highs[name] in (0, 1)
        case Op("if", (_, *branches)):
            return all(_is_at_most_one(branch, highs) for branch in branches)
    return False
