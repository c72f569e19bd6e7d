"""A job's time in a finite chain: the chance that a tagged job beats a clock of rate s."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass

from tqdsl.compiler.statespace.walk import walk
from tqdsl.errors import LimitError, UnanswerableError
from tqdsl.model.expressions.tree import Param, as_expr
from tqdsl.model.rules import RuleSystem
from tqdsl.numerics.graph.reachability import closed_classes
from tqdsl.symbolic.algebra.function_field import FunctionField, NoClosedFormError
from tqdsl.symbolic.algebra.linear_systems import null_vector
from tqdsl.symbolic.algebra.polynomials import substituted
from tqdsl.symbolic.chain import pattern
from tqdsl.symbolic.ratio import Ratio
from tqdsl.symbolic.reduction import reduce_to

# The chance that an entering job is tagged. It tends to 0, so that tagging disturbs nothing.
TAG_CHANCE = Param("(tag)", 1)

Rows = dict[int, dict[int, Ratio]]


@dataclass(frozen=True)
class TaggedRules:
    """The variable in `column` is `untagged`, `ended`, `gave_up`, or says where the job is."""

    rules: RuleSystem
    column: int
    untagged: int
    ended: int
    gave_up: int


def tagged_transform(
    field: FunctionField, tagged: TaggedRules, s: Ratio, most_states: int
) -> Ratio:
    """Among the jobs whose time ends; those that give up their wait are left out."""
    if (walked := walk(tagged.rules, most_states, symbolic=True)) is None:
        raise LimitError(
            f"with a tagged job the chain has more than {most_states:,} states, the limit that "
            "--max-states sets."
        )
    field.define(TAG_CHANCE, field.variable(field.index))
    start = len(walked.states)
    ended, lost = start + 1, start + 2
    ends = {tagged.ended: ended, tagged.gave_up: lost}
    stage = [state[tagged.column] for state in walked.states]
    plain: Rows = {k: {} for k, own in enumerate(stage) if own == tagged.untagged}
    entering: Rows = defaultdict(dict)
    rows: Rows = {k: {} for k, own in enumerate(stage) if k not in plain and own not in ends}
    for source, target, _, rate, share in walked.transitions:
        weight, table = field.of(as_expr(rate) * share), plain if source in plain else rows
        if source in plain and target not in plain:
            weight, table = weight.derivative(field.index), entering
        row, column = table[source], ends.get(stage[target], target)
        row[column] = row.get(column, field.zero) + substituted(weight, field.index, field.zero)
    rows[start] = {}
    for state, chance in _stationary(field, plain).items():
        for column, flow in entering[state].items():
            rows[start][column] = rows[start].get(column, field.zero) + chance * flow

    def through(rate: Ratio) -> Ratio:
        timed = {k: row | {lost: row.get(lost, field.zero) + rate} for k, row in rows.items()}
        timed[start] = rows[start]
        left = reduce_to(
            field, {k: {c: e for c, e in r.items() if e} for k, r in timed.items()}, start
        )
        return left.get(ended, field.zero) / field.total(left.values())

    if not any(rows[start].values()):
        raise UnanswerableError("no job has this time: none enters in the long run.")
    return through(s) / through(field.zero) if tagged.gave_up in stage else through(s)


def _stationary(field: FunctionField, rates: Rows) -> dict[int, Ratio]:
    numbers = {state: k for k, state in enumerate(rates)}
    edges = ((numbers[a], numbers[b]) for a, row in rates.items() for b, q in row.items() if q)
    count, class_of = closed_classes(pattern(edges, len(numbers)))
    if count > 1:
        raise NoClosedFormError("the chain has several closed classes")
    members = [state for state, k in numbers.items() if class_of[k] == 0]
    balance: Rows = {state: {state: -field.total(rates[state].values())} for state in members}
    for state in members:
        for target, rate in rates[state].items():
            if rate:
                balance[target][state] = rate
    return null_vector(field, balance.values(), members) or {}
