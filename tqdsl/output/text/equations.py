"""Balance equations as text or JSON."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from tqdsl.output.text.indices import IndexWriter, SympyIndexWriter
from tqdsl.output.text.notation import Notation, SympyNotation, signed
from tqdsl.output.text.tables import counted, number, table
from tqdsl.symbolic.balance import BalanceSystem
from tqdsl.symbolic.equations import DERIVATIVE, Equation, FlowTerm

_MOST_STATES_SUMMED = 12


class EquationWriter:
    """Writes the parts of a system of balance equations in one notation."""

    def __init__(self, system: BalanceSystem, index: IndexWriter) -> None:
        self.system, self.index, self.notation = system, index, index.notation
        variables = zip(system.indices, system.listed.chain.rules.variables, strict=True)
        self.legend = [(name, variable.name, variable.meaning) for name, variable in variables]
        self.conditions = index.conditions(system.indexed.conditions if system.indexed else ())

    def heading(self) -> str:
        if self.system.lengths:
            return (
                "Within a period, rate of change + flow out = flow in. "
                "Each period begins with what the one before it ended with:"
            )
        if self.system.indexed:
            return "Flow out = flow in:"
        chosen, count = len(self.system.chosen), len(self.system.listed.chain.states)
        states = counted(count, "state")
        which = states if chosen == count else f"{chosen:,} of the {states}"
        groups = len(self.system.equations)
        return f"Flow out = flow in, for {which}{f' in {groups:,} groups' * (groups < chosen)}:"

    def meaning(self) -> str:
        """What the unknown stands for, up to the legend."""
        if not self.system.lengths:
            return "the long-run probability of the state with"
        return "the probability, at a time within its period, of the state with"

    def periods(self) -> list[str]:
        lengths = [number(float(length), 12) for length in self.system.lengths]
        if len(set(lengths)) == 1:
            return [f"The {len(lengths):,} periods last {lengths[0]} each, and then repeat."]
        return [f"The periods last {', '.join(lengths)}, and then repeat."] * bool(lengths)

    def probability(self, state: Iterable[Any], moment: str = "") -> str:
        name, indices = self.system.probability, self.index.state(state)
        if moment == DERIVATIVE and not isinstance(self.notation, SympyNotation):
            return f"{self.notation.name(name)}'{indices}"
        return (self.subscripted(name, moment) if moment else self.notation.name(name)) + indices

    def subscripted(self, name: str, word: str) -> str:
        return self.notation.name(f"{name}_{word}")

    def term(self, term: FlowTerm) -> str:
        rate, written = (
            self.notation.expression(term.rate),
            self.probability(term.state, term.moment),
        )
        # After a quotient, a factor could be misread as part of the divisor.
        enclosed = term.rate.is_Add or "/" in rate
        if term.rate != 1:
            written = f"{f'({rate})' if enclosed else rate}{self.notation.times}{written}"
        return self.index.summed(written, term.sums)

    def sides(self, equation: Equation) -> list[str]:
        return [self.notation.joined([*map(self.term, terms)]) for terms in equation.sides]

    def whole_sum(self) -> str:
        indexed, states = self.system.indexed, sorted(self.system.listed.chain.states)
        if not indexed:
            return self.notation.joined([self.probability(state) for state in states])
        parts = indexed.space or indexed.equations
        terms = [self.index.summed(self.probability(part.state), part.ranges) for part in parts]
        return self.notation.joined(terms)

    def has_short_sum(self) -> bool:
        if self.system.indexed:
            return bool(self.system.indexed.space)
        return len(self.system.listed.chain.states) <= _MOST_STATES_SUMMED

    def general_state(self) -> str:
        indices = ", ".join(map(self.notation.name, self.system.indices))
        return f"{self.notation.name(self.system.probability)}({indices})"


def equations_text(system: BalanceSystem, labels: bool = False) -> str:
    writer = EquationWriter(system, IndexWriter(Notation(system.listed.symbols)))
    count = "" if system.indexed else f"{len(system.listed.chain.states):,} "
    legend = table([], [["", *row] for row in writer.legend])
    blocks = [_text_block(writer, equation, labels) for equation in system.equations]
    whole = f"the sum of {writer.general_state()} over all {count}states"
    opening = f"{writer.general_state()} is {writer.meaning()}\n{legend}"
    equations = ("\n\n" if labels else "\n").join(blocks)
    normalization = f"{writer.whole_sum() if writer.has_short_sum() else whole} = {system.total}"
    closing = [f"This holds for {writer.conditions}."] * bool(writer.conditions)
    return "\n\n".join(
        [opening, *writer.periods(), writer.heading(), equations, normalization, *closing]
    )


def equations_json(system: BalanceSystem) -> dict[str, Any]:
    writer = EquationWriter(system, SympyIndexWriter(SympyNotation(system.listed.symbols)))
    indexed = system.indexed
    # The states that --where leaves out are not known by their ranges.
    left = None if indexed and indexed.family.selects else writer.whole_sum()
    return {
        "states": None if indexed else len(system.listed.chain.states),
        "variables": [
            {"name": name, "index": index, "meaning": meaning}
            for index, name, meaning in writer.legend
        ],
        "probability": system.probability,
        "symbols": list(system.listed.symbols.values()),
        **(writer.index.json_sizes(indexed.sizes, indexed.conditions) if indexed else {}),
        "equations": [_json_equation(writer, equation) for equation in system.equations],
        "normalization": {"left": left, "right": str(system.total)},
        **({"lengths": [*map(str, system.lengths)]} if system.lengths else {}),
        "warnings": system.warnings,
    }


def _text_block(writer: EquationWriter, equation: Equation, labels: bool) -> str:
    ranges = writer.index.ranges(equation.ranges)
    if not labels:
        return " = ".join(writer.sides(equation)) + f"    for {ranges}" * bool(ranges)
    rows = [*_labelled(writer, equation.outflow, " "), *_labelled(writer, equation.inflow, "=")]
    return table([], rows) + f"\n  for {ranges}" * bool(ranges)


def _labelled(writer: EquationWriter, terms: Sequence[FlowTerm], sign: str) -> Iterator[list[str]]:
    if not terms:
        yield [f"{sign} 0", ""]
    for place, written in enumerate(signed(map(writer.term, terms))):
        yield [written if place else f"{sign} {written}", f"[{terms[place].rule}]"]


def _json_equation(writer: EquationWriter, equation: Equation) -> dict[str, Any]:
    def term(flow: FlowTerm) -> dict[str, Any]:
        rate, state = (
            writer.notation.expression(flow.rate),
            map(writer.index.json_value, flow.state),
        )
        sums = {"sums": writer.index.json_ranges(flow.sums)} if flow.sums else {}
        moment = {"moment": flow.moment} if flow.moment else {}
        return {"rule": flow.rule, "rate": rate, "state": list(state), **sums, **moment}

    left, right = writer.sides(equation)
    return {
        "state": list(map(writer.index.json_value, equation.state)),
        "left": left,
        "right": right,
        "out": list(map(term, equation.outflow)),
        "in": list(map(term, equation.inflow)),
        "ranges": writer.index.json_ranges(equation.ranges),
        "count": equation.count,
    }
