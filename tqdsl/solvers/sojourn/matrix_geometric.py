"""The time of a job in a QBD, with no cut and so at any load (Sengupta; Ozawa).

Far out, an entering job finds K + j jobs with the probabilities π R^j. The tagged chain is built
only up to level K. The other j jobs stay hidden, and a small Markov chain counts them off: each
time that the level would fall below K, it either shows one more of them or ends.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from tqdsl.compiler.arrays import Floats
from tqdsl.compiler.statespace.size import unlimited_stations
from tqdsl.model.expressions.tree import Var
from tqdsl.model.job_times import JobTime
from tqdsl.model.jobs import Act
from tqdsl.model.network import Network
from tqdsl.model.rules import RuleSystem
from tqdsl.numerics.arrays import Indices, entries_of
from tqdsl.numerics.edges import Edges, joined
from tqdsl.solvers.levels import qbd
from tqdsl.solvers.levels.geometric_tail import GeometricTail
from tqdsl.solvers.method import Problem
from tqdsl.solvers.sojourn import tagging
from tqdsl.solvers.sojourn.influence import Bystanders, bystanders
from tqdsl.solvers.sojourn.law import Passage
from tqdsl.solvers.sojourn.tagged_chain import TaggedChain, row_numbers

# The law has about the square of a level's phases, and the cube in transitions.
_WIDEST = 120
# The levels above K that are explored, so that every phase of level K is met.
_MARGIN = 4


def matrix_geometric_passage(problem: Problem, time: JobTime) -> Passage | None:
    """None unless the model is a narrow QBD whose level cannot climb far during the `time`."""
    network = problem.network
    # The levels have to be a station's jobs, and not an unlimited variable.
    if len(unlimited_stations(network)) != 1 or qbd.METHOD.refusal(problem):
        return None
    idle, (station,) = bystanders(network, time), unlimited_stations(network)
    if station not in idle.parts and _can_grow(network, problem.rules, idle):
        return None
    found = qbd.geometric_solution(problem, _WIDEST)
    if found is None:
        return None
    boundary, tail = found
    # From level K on, an entering job has to wait, also after one more job has left.
    steps = max((network.stations[station].servers or 0) - tail.run.first, 0) + 2
    rows = [tail.start]
    for _ in range(steps):
        rows.append(rows[-1] @ tail.rate_matrix)
    level, column = tail.run.first + steps, tail.run.axis.column
    rules = tagging.tagged_rules(network, problem.rules, time, idle)
    guess = 2 * (level + _MARGIN) * tail.run.width
    tagged = TaggedChain.explore(network, _up_to(rules, column, level), guess, problem.options)
    near = tail.run.distribution(np.arange(steps), np.array(rows[:-1]))
    below = tagged.untagged(np.concatenate([boundary.coordinates, near.coordinates]))
    top = tagged.untagged(tail.run.coordinates(np.array([steps])))
    if min(below.min(), top.min()) < 0:
        return None
    plain = tagged.passage(below, np.append(boundary.probabilities, near.probabilities))
    tail = GeometricTail(tail.run, rows[-1], tail.rate_matrix, tail.power_sum)
    line = {n for n, s in enumerate(problem.rules.stages, tagging.FOLLOWED) if s.station == station}
    return _with_hidden_jobs(tagged, plain, top, tail, level, line)


def _can_grow(network: Network, rules: RuleSystem, idle: Bystanders) -> bool:
    if any(jobs.population for jobs in network.classes.values()):
        return True
    active = (rule for rule in rules.rules if not idle.has_rule(rule))
    return any(step.act is Act.ADMIT for rule in active for step in rule.steps)


def _up_to(rules: RuleSystem, column: int, level: int) -> RuleSystem:
    """`rules`, in which untagged states lead nowhere once they are well above `level`."""
    goes_on = (tagging.STAGE > 0) | (Var(rules.variables[column].name) <= level + _MARGIN)
    held = (r if r.priority else replace(r, guard=goes_on & r.guard) for r in rules.rules)
    return replace(rules, rules=tuple(held))


def _with_hidden_jobs(
    tagged: TaggedChain,
    plain: Passage,
    top: Indices,
    tail: GeometricTail,
    level: int,
    stages: set[int],
) -> Passage | None:
    """`plain`, with the jobs that enter from `top` or above. `stages` are the unlimited station's.

    A new phase pairs a phase of the counter with a tagged state at `level` or above.
    """
    column, coordinates = tail.run.axis.column, tagged.chain.coordinates[tagged.followed]
    weights = tail.start @ tail.power_sum
    counter = np.flatnonzero(weights > 0)
    each = [tagged.passage(top[[phase]], weights[[phase]]) for phase in counter]
    entering = np.array([part.entering for part in each])
    high = np.flatnonzero(coordinates[:, column] >= level)
    rows, entries = entries_of(plain.rates, high)
    moves = Edges(rows, plain.rates.indices[entries], plain.rates.data[entries])
    reached = coordinates[moves.targets, column] - np.int64(level)
    stays, falls, leaves = map(moves.where, (reached >= 0, reached == -1, reached < -1))
    shown = coordinates[falls.targets]
    shown[:, column] += 1
    shown[:, -1] += np.isin(shown[:, -2], list(stages))
    again = row_numbers(coordinates[high], shown)
    if (again < 0).any():
        return None
    more, last = _counter(tail, weights, counter)
    first, is_low = len(counter) * len(high), coordinates[:, column] < level
    blocks = (
        (stays, np.searchsorted(high, stays.targets), np.eye(len(counter))),
        (falls, again, more),
        (falls, first + falls.targets, last[:, None]),
        (leaves, first + leaves.targets, np.ones((len(counter), 1))),
    )
    new = (own._replace(targets=to).in_blocks(by, len(high)) for own, to, by in blocks)
    whole = joined(first + len(coordinates), *new, Edges.of(plain.rates, first))
    return Passage(
        np.append(entering[:, high], plain.entering + entering.sum(axis=0) * is_low),
        whole,
        np.append(np.tile(plain.ends[high], len(counter)), plain.ends),
        np.append(np.tile(plain.give_ups[high], len(counter)), plain.give_ups),
        plain.at_once + sum(part.at_once for part in each),
        plain.moved_at_once + sum(part.moved_at_once for part in each),
    )


def _counter(tail: GeometricTail, weights: Floats, phases: Indices) -> tuple[Floats, Floats]:
    """From each phase, the probabilities of one more job and the next phase, and of no more.

    It is the chain of levels in reverse, since w = π + w R for the `weights` w.
    """
    own, rate_matrix = weights[phases], tail.rate_matrix[np.ix_(phases, phases)]
    return rate_matrix.T * own / own[:, None], tail.start[phases] / own
