"""The beginning of a chain that may have no end."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property

from tqdsl import _progress
from tqdsl.compiler.lowering import lower
from tqdsl.compiler.statespace.build import why_no_chain
from tqdsl.compiler.statespace.size import Size
from tqdsl.compiler.statespace.walk import Transition, Walker
from tqdsl.errors import LimitError, NotApplicableError
from tqdsl.model.network import Network
from tqdsl.model.rules import Rule, RuleSystem
from tqdsl.symbolic.chain import SymbolicChain
from tqdsl.symbolic.grouping import IrregularError
from tqdsl.symbolic.index_sets import Point
from tqdsl.symbolic.indexed.thresholds import Thresholds


@dataclass(frozen=True)
class Frame:
    """The last value of each unlimited axis that is looked at, and the longest `step` along one."""

    ends: Mapping[int, int]
    step: int

    def holds(self, state: Point) -> bool:
        return all(state[axis] <= end for axis, end in self.ends.items())

    def widened(self, by: int) -> Frame:
        return Frame({axis: end + by for axis, end in self.ends.items()}, self.step)


@dataclass(frozen=True, eq=False)
class Window:
    """A chain whose transitions are known from the states within `explored`."""

    chain: SymbolicChain
    explored: Frame

    @cached_property
    def is_cut(self) -> bool:
        return not all(map(self.explored.holds, self.chain.states))


def markov_rules(network: Network) -> RuleSystem:
    """Raises NotApplicableError if the network is no Markov chain, whatever its size."""
    if reason := why_no_chain(network, Size.exactly(1), None):
        raise NotApplicableError(f"{reason}. 'tq solve' gives its figures.")
    return lower(network)


def frame_of(rules: RuleSystem, more: Iterable[Rule] = ()) -> Frame:
    """The frame past which `rules`, and `more`, repeat themselves.

    Raises IrregularError if they need not.
    """
    if line := next((v for v in rules.variables if v.provisional), None):
        raise IrregularError(
            f"the state holds the order of the jobs in an unlimited line at {line.owner}, "
            "which no fixed set of indices describes"
        )
    ends = {v.name: max(v.start, v.low, 0) for v in rules.variables if v.high is None}
    if not ends:
        return Frame({}, 1)
    thresholds, together = Thresholds(rules.variables, ends), set[str]()
    for value, names in thresholds.of_rules([*rules.rules, *more]):
        read = ends.keys() & names
        ends |= {name: max(ends[name], value) for name in read}
        together |= read if len(read) > 1 else set()
    # Variables that are compared with each other get a square frame, which the diagonal halves.
    ends |= dict.fromkeys(together, max((ends[name] for name in together), default=0))
    axes = {axis: ends[v.name] for axis, v in enumerate(rules.variables) if v.name in ends}
    return Frame(axes, thresholds.longest_step(rules.rules))


def window(rules: RuleSystem, frame: Frame, most_states: int, *, numeric: bool = False) -> Window:
    """The states that are reached within `frame`, and those one transition past it.

    Raises LimitError past `most_states`, and ModelError where a rule fails.
    """
    walker = Walker(rules, symbolic=not numeric)
    start = walker.start()
    states, transitions = list(start), []
    numbers = {state: number for number, state in enumerate(states)}
    for source, state in enumerate(states):
        for step in walker.steps(state) if frame.holds(state) else ():
            target = numbers.setdefault(step.target, len(states))
            if target == len(states):
                states.append(step.target)
            if target != source:
                transitions.append(Transition(source, target, step.rule, step.rate, step.share))
        if source % 1024 == 1023:
            _progress.advance("exploring", source)
        if len(states) > most_states:
            raise LimitError(
                f"the chain shows its pattern only in more than {most_states:,} states, the limit "
                "that --max-states sets. Keep fewer sizes as symbols, or give a buffer a capacity."
            )
    initial = dict(enumerate(start.values()))
    return Window(SymbolicChain(rules, rules, states, transitions, initial, numeric), frame)
