"""A chain to be written out, with the parameters as SymPy symbols."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property

from tqdsl.compiler.statespace.states import State
from tqdsl.model.description import Model
from tqdsl.model.resolve import resolve
from tqdsl.symbolic.chain import SymbolicChain, symbolic_chain
from tqdsl.symbolic.conversion import Converter, SympyExpr, tidy_sum
from tqdsl.symbolic.limits import MAX_STATES_LISTED
from tqdsl.symbolic.names import symbol_names
from tqdsl.symbolic.parameters import hidden_sizes, parameters_in


@dataclass(frozen=True, eq=False)
class Listing:
    """A chain to be written out. `symbols` names the symbol of each free parameter."""

    chain: SymbolicChain
    symbols: Mapping[str, str]

    @cached_property
    def converter(self) -> Converter:
        return Converter(self.symbols)

    @cached_property
    def states(self) -> list[State]:
        return [self.chain.state(number) for number in range(len(self.chain.states))]

    def entries(self) -> dict[tuple[int, int], SympyExpr]:
        """The entries of the generator that are not 0, row by row."""
        rows: list[dict[int, list[SympyExpr]]] = [defaultdict(list) for _ in self.chain.states]
        for source, target, _, rate, share in self.chain.transitions:
            rows[source][target].append(self.converter.product(rate, share))
        entries: dict[tuple[int, int], SympyExpr] = {}
        for source, row in enumerate(rows):
            sums = {target: tidy_sum(rates) for target, rates in row.items()}
            sums[source] = -tidy_sum(sums.values())
            entries |= {(source, target): sums[target] for target in sorted(sums)}
        return {place: entry for place, entry in entries.items() if entry != 0}


def listing(model: Model, fixed: Iterable[str], max_states: int | None = None) -> Listing:
    names = set(fixed)
    network = resolve(model, names | hidden_sizes(resolve(model, names)))
    chain = symbolic_chain(network, max_states, MAX_STATES_LISTED)
    free = parameters_in(rule.rate for rule in chain.rules.rules)
    return Listing(chain, {n: s for n, s in symbol_names(network.parameters).items() if n in free})
