"""The arrays that the event loop reads: a program, and which of its rows watch each variable."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import combinations, pairwise, product
from typing import NamedTuple

import numpy as np

from tqdsl.compiler.bytecode import program as p
from tqdsl.compiler.bytecode.program import Program, Table, assemble
from tqdsl.model.expressions.tree import (
    ONE,
    ZERO,
    Deadlock,
    Expr,
    Flow,
    Reading,
    Var,
    any_of,
    equal,
    leaves,
    substitute,
)
from tqdsl.model.jobs import Firings
from tqdsl.model.rules import Rule, RuleSystem, Variable
from tqdsl.solvers.simulation.job_records import Jobs, Records, record
from tqdsl.solvers.simulation.job_tables import JobTables, shortest_time
from tqdsl.solvers.simulation.job_times import TimeLayout
from tqdsl.solvers.simulation.line_heads import Heads, head_tables
from tqdsl.solvers.simulation.terms import (
    GuardedTerm,
    term_of,
    with_running_sums,
    without_implied_tests,
)

# A row is an expression whose value is kept up to date. It fits one cache line, because cache
# misses dominate the time of a large model. It has its `value`, the time `since` its last change,
# its integral up to that time, the number of its guard's tests that are `failing`, and whether it
# is `listed` for evaluation. It may be the size of a `stage`, or the speed of a `clock`.
ROW = record("constant value since area", "listed work stage clock", "guard rate bins failing")
# What firing the rule of a row needs.
RULE = record(
    "", "updates updates_end steps steps_end tests tests_end heads heads_end", "position priority"
)
# An update goes on with the one at `skip` if it finds its slot of a queue empty.
UPDATE = np.dtype(
    [("value", np.int64), *((n, np.uint32) for n in ("column", "kind", "skip"))], True
)
# A variable has WATCHERs: from `tests` on those that compare it, and from `readers` to `end` those
# whose code reads it. If it has a `mirror`, the row before that one is the variable itself.
COLUMN = np.dtype(
    [("low", np.int64), ("high", np.int64)]
    + [(name, np.uint32) for name in ("tests", "readers", "end", "mirror")]
)
# When the variable rises to `threshold`, the failing tests of the `row` change by `change`.
WATCHER = np.dtype([("threshold", np.int64), ("change", np.int32), ("row", np.uint32)])
# The columns of `EventTables.waits`.
FLAG, STUCK = range(2)

# The event loop sets these two flags: the state is absorbing; stations are in a circular wait.
_ABSORBED, _CIRCULAR = Var("absorbed()"), Var("circular()")
# The work of updating a row, in units of the work of checking one watcher.
_ROW_WORK = 4
_FEW_RULES = 8
# The origin of time moves after so many of the shortest times, which keeps 9 of their digits.
_LONGEST_EPOCH = 2.0**22


class EventTables(NamedTuple):
    """The first `rule_rows` rows are rules that have a rate. Those on clocks follow, then terms.

    A row on a clock is evaluated only when the clock runs out, and its integral counts its firings.
    `last_bins` has the last bin of each row's histogram. Column `absorbed` of the state, and the
    next, hold the two flags that the loop sets. Time is counted in `ticks` to the model's unit.
    """

    program: Program
    rule_rows: int
    first_term: int
    start: Table
    columns: Records
    watchers: Records
    rows: Records
    last_bins: Table
    rules: Records
    updates: Records
    heads: Heads
    waits: Table
    absorbed: int
    bins: int
    has_jobs: bool
    ticks: float
    epoch: float


def timed_rules(rules: RuleSystem) -> list[Rule]:
    """The rules that take time and do something: those with a rate, then those of each clock."""
    clocks = {clock.name: number for number, clock in enumerate(rules.clocks, 1)}
    timed = (rule for rule in rules.rules if not rule.priority and not _is_idle(rule))
    return sorted(timed, key=lambda rule: clocks[rule.clock] if rule.clock else 0)


def _is_idle(rule: Rule) -> bool:
    return not (rule.updates or rule.steps or rule.clock or rule.priority or rule.fault)


def observable(rules: RuleSystem, expression: Expr) -> Expr:
    """`expression` in terms of the variables of the event tables."""
    if Deadlock() in leaves(expression):
        expression = substitute(expression, lambda n: _deadlock(rules) if n == Deadlock() else n)
    return rules.expand(expression)


def _deadlock(rules: RuleSystem) -> Expr:
    if not rules.has_stations:
        idle = filter(_is_idle, rules.rules)
        return (_ABSORBED > 0) & ~any_of(rule.guard & (rule.rate > 0) for rule in idle)
    stopped = any_of((Reading(s, "busy") > 0) & equal(Flow(s), 0) for s in rules.stoppable)
    # No clock runs in an absorbing state.
    stopped = substitute(rules.expand(stopped), lambda n: ZERO if isinstance(n, Firings) else n)
    return (_CIRCULAR > 0 if rules.waits else ZERO) | ((_ABSORBED > 0) & stopped)


def event_tables(
    rules: RuleSystem, terms: Sequence[GuardedTerm], bins: Mapping[int, int], layout: TimeLayout
) -> tuple[EventTables, Jobs]:
    """The tables that simulate `rules`, and observe `terms` in the rows after the timed rules.

    `bins` gives the length of the histogram of each row that has one.
    """
    timed = without_implied_tests(timed_rules(rules))
    jobs, terms = JobTables(rules, layout), list(terms)
    driven = {len(timed) + at: what for at, what in _add_drivers(terms, jobs.drivers)}
    instant = [rule for rule in rules.rules if rule.priority]
    waits = rules.waits if _CIRCULAR.name in p.variables_in(*(e for t in terms for e in t)) else ()
    own = [_ABSORBED.name, _CIRCULAR.name, *(wait.flag.name for wait in waits)]
    # A term is assembled as a rule that never fires, and a rule is kept only if it has an update.
    rows = [*timed, *(Rule("", guard, value, ()) for guard, value in terms)]
    kept = ((_ABSORBED.name, ONE),)
    system = with_running_sums(
        replace(
            rules,
            variables=(*rules.variables, *(Variable(name, 0, 1, 0) for name in own)),
            rules=(*(r if r.updates else replace(r, updates=kept) for r in rows), *instant),
        )
    )
    program, absorbed = assemble(system, [wait.stuck for wait in waits]), len(rules.variables)
    assembled = rows + instant
    in_order = [assembled[n] for n in program.rules[:, p.RULE_NUMBER].tolist()]
    heads, head_ends = head_tables(rules, in_order, layout.classes)
    mirrors = _mirrors(system, range(len(timed), len(rows)), driven)
    unwatched = {row for row, rule in enumerate(timed) if rule.clock} | set(mirrors.values())
    tables = EventTables(
        program,
        sum(not rule.clock for rule in timed),
        len(timed),
        np.array([variable.start for variable in system.variables], dtype=np.int64),
        *_watchers(program, unwatched, mirrors),
        *_rows(program, bins, driven),
        _rules(program, in_order, jobs, head_ends),
        _updates(program, system.variables),
        heads,
        np.column_stack([absorbed + 2 + np.arange(len(waits)), program.entries]),
        absorbed,
        sum(bins.values()),
        has_jobs := bool(rules.stages or rules.clocks),
        float(layout.ticks),
        _LONGEST_EPOCH * layout.ticks * shortest_time(rules) if has_jobs else np.inf,
    )
    world = jobs.build(timed)
    for clock in world.clocks:
        clock["is_choice_forced"] = _exclude_each_other(program, clock["rules"], clock["rules_end"])
    return tables, world


def _exclude_each_other(program: Program, first: int, end: int) -> bool:
    """Whether these rows are few, and each two test some variable for ranges that do not meet."""
    ranges = program.rules[first:end, [p.TESTS, p.TESTS_END]].tolist()
    return len(ranges) <= _FEW_RULES and all(
        any(a[0] == b[0] and (a[2] < b[1] or b[2] < a[1]) for a, b in product(one, other))
        for one, other in combinations((program.tests[i:j].tolist() for i, j in ranges), 2)
    )


def _add_drivers(
    terms: list[GuardedTerm], drivers: Mapping[int, Expr]
) -> Iterator[tuple[int, int]]:
    """The place among `terms` of each size and speed. One that is observed anyway is shared."""
    places = {term: at for at, term in enumerate(terms)}
    for what, expression in drivers.items():
        if (at := places.pop(term := term_of(expression), None)) is None:
            at = len(terms)
            terms.append(term)
        yield at, what


def _mirrors(system: RuleSystem, rows: range, driven: Mapping[int, int]) -> dict[int, int]:
    """For a variable that is observed as it is, the row that its assignments set at once."""
    columns = {Var(variable.name): n for n, variable in enumerate(system.variables)}
    plain = (row for row in rows if system.rules[row].guard == ONE and row not in driven)
    return {columns[e]: row for row in plain if isinstance(e := system.rules[row].rate, Var)}


def _instructions(code: list[list[int]], starts: Iterable[int]) -> Iterator[list[int]]:
    for start in starts:
        at = start + 1 + code[start][0] if start >= 0 else None
        while at is not None and code[at][0] != p.RETURN:
            yield code[at]
            at += 1


def _watchers(
    program: Program, unwatched: set[int], mirrors: Mapping[int, int]
) -> tuple[Records, Records]:
    code, tests, ranges = program.code.tolist(), program.tests.tolist(), program.ranges.tolist()
    found: list[tuple[int, int, int, int]] = []
    for row, rule in enumerate(program.rules.tolist()):
        if row in unwatched:
            continue
        for column, low, high in tests[rule[p.TESTS] : rule[p.TESTS_END]]:
            least, most = ranges[column]
            edges = (low, -1), (high + 1, 1)
            found += [(2 * column, at, change, row) for at, change in edges if least < at <= most]
        instructions = _instructions(code, (rule[p.GUARD], rule[p.RATE]))
        found += {(2 * read + 1, 0, 0, row) for kind, read in instructions if kind == p.VARIABLE}
    found.sort()
    columns = np.zeros(len(ranges), COLUMN)
    columns["low"], columns["high"] = program.ranges.T
    starts = np.searchsorted([watcher[0] for watcher in found], np.arange(2 * len(columns) + 1))
    columns["tests"], columns["readers"], columns["end"] = starts[:-1:2], starts[1::2], starts[2::2]
    columns["mirror"][list(mirrors)] = [row + 1 for row in mirrors.values()]
    return columns, np.array([watcher[1:] for watcher in found], WATCHER)


def _rows(
    program: Program, bins: Mapping[int, int], driven: Mapping[int, int]
) -> tuple[Records, Table]:
    code, rows = program.code.tolist(), np.zeros(len(program.rules), ROW)
    rows["guard"], rows["rate"] = program.rules[:, p.GUARD], program.rules[:, p.RATE]
    rows["constant"] = program.numbers[: len(rows)]
    for row, starts in enumerate(program.rules[:, [p.GUARD, p.RATE]].tolist()):
        uncached = (at for at in starts if at >= 0 and not code[at][0])
        rows["work"][row] = _ROW_WORK + sum(1 for _ in _instructions(code, uncached))
    for row, what in driven.items():
        rows["stage" if what > 0 else "clock"][row] = abs(what)
        # Whatever its first value is, it is then passed on as a change.
        rows["value"][row] = np.nan
    lengths = np.array([bins.get(row, 0) for row in range(len(rows))], dtype=np.int64)
    rows["bins"] = np.where(lengths, lengths.cumsum() - lengths, -1)
    return rows, np.maximum(lengths - 1, 0)


def _rules(program: Program, rules: Sequence[Rule], jobs: JobTables, ends: list[int]) -> Records:
    records = []
    for row, rule, heads in zip(program.rules.tolist(), rules, pairwise(ends), strict=True):
        first, end, position = jobs.add_steps(rule)
        updates = row[p.UPDATES], row[p.UPDATES_END if rule.updates else p.UPDATES]
        tests = row[p.TESTS], row[p.TESTS_END]
        records.append((*updates, first, end, *tests, *heads, position, rule.priority))
    return np.array(records, RULE)


def _updates(program: Program, variables: Sequence[Variable]) -> Records:
    """An update may skip those after it: the slots behind a queue's first empty one stay empty."""
    columns = program.updates[:, 0].tolist()
    skips = list(range(1, len(columns) + 1))
    for first, end in program.rules[:, [p.UPDATES, p.UPDATES_END]].tolist():
        for update in range(end - 2, first - 1, -1):
            here, behind = columns[update : update + 2]
            if behind == here + 1 and variables[behind].position > 1:
                skips[update] = skips[update + 1]
    updates = np.zeros(len(columns), UPDATE)
    updates["column"], updates["kind"], updates["value"] = program.updates.T
    updates["skip"] = skips
    return updates
