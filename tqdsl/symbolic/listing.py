"""A chain to be written out, with the parameters as SymPy symbols."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property

from tqdsl.compiler.lowering.schedules import NEXT_PERIOD, with_period_jumps
from tqdsl.compiler.statespace.states import State
from tqdsl.model.description import Model
from tqdsl.model.resolve import resolve
from tqdsl.model.schedules import Lengths
from tqdsl.symbolic.chain import SymbolicChain, symbolic_chain
from tqdsl.symbolic.conversion import Converter, SympyExpr, tidy_sum
from tqdsl.symbolic.limits import MAX_STATES_LISTED
from tqdsl.symbolic.names import symbol_names
from tqdsl.symbolic.parameters import hidden_sizes, parameters_in


@dataclass(frozen=True, eq=False)
class Listing:
    """A chain to be written out. `symbols` names the symbol of each free parameter.

    Under schedules it has the states of all periods, which have these `lengths`.
    """

    chain: SymbolicChain
    symbols: Mapping[str, str]
    lengths: Lengths = ()

    @cached_property
    def converter(self) -> Converter:
        return Converter(self.symbols)

    @cached_property
    def states(self) -> list[State]:
        return [self.chain.state(number) for number in range(len(self.chain.states))]

    def entries(self) -> dict[tuple[int, int], SympyExpr]:
        """The entries of the generator that are not 0, row by row."""
        entries: dict[tuple[int, int], SympyExpr] = {}
        for source, sums in enumerate(self._rows(as_period_ends=False)):
            sums[source] = -tidy_sum(sums.values())
            entries |= {(source, target): sums[target] for target in sorted(sums)}
        return {place: entry for place, entry in entries.items() if entry != 0}

    def jumps(self) -> dict[tuple[int, int], SympyExpr]:
        """The probabilities of the step that the chain takes as a period ends."""
        rows = enumerate(self._rows(as_period_ends=True))
        return {(source, target): row[target] for source, row in rows for target in sorted(row)}

    def _rows(self, as_period_ends: bool) -> list[dict[int, SympyExpr]]:
        rows: list[dict[int, list[SympyExpr]]] = [defaultdict(list) for _ in self.chain.states]
        for source, target, rule, rate, share in self.chain.transitions:
            if (self.chain.rules.rules[rule].name == NEXT_PERIOD) == as_period_ends:
                rows[source][target].append(self.converter.product(rate, share))
        return [{target: tidy_sum(rates) for target, rates in row.items()} for row in rows]


def listing(model: Model, fixed: Iterable[str], max_states: int | None = None) -> Listing:
    names = set(fixed)
    network = resolve(model, names | hidden_sizes(resolve(model, names)))
    chain = symbolic_chain(with_period_jumps(network), max_states, MAX_STATES_LISTED)
    free = parameters_in(rule.rate for rule in chain.rules.rules)
    symbols = {n: s for n, s in symbol_names(network.parameters).items() if n in free}
    return Listing(chain, symbols, network.timetable.lengths if network.timetable else ())
