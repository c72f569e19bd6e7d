"""A chain whose rates are exact numbers or expressions in the free parameters."""

from __future__ import annotations

import numbers
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property

import numpy as np
from scipy import sparse

from tqdsl.compiler.lowering import lower
from tqdsl.compiler.statespace.build import why_no_chain
from tqdsl.compiler.statespace.chain import Chain
from tqdsl.compiler.statespace.size import estimate_size
from tqdsl.compiler.statespace.states import State
from tqdsl.compiler.statespace.walk import Transition, Weight, walk
from tqdsl.errors import Caveat, Concern, Finding, LimitError, ModelError, UsageError
from tqdsl.model.expressions.operators import OPERATORS
from tqdsl.model.expressions.rounding import Rounded
from tqdsl.model.expressions.tree import (
    ONE,
    ZERO,
    Aggregate,
    Deadlock,
    Expr,
    Number,
    Op,
    Param,
    Var,
    as_expr,
    constant,
    leaves,
    may_round,
    substitute,
    with_values,
)
from tqdsl.model.network import Network
from tqdsl.model.rules import RuleSystem

_NEARLY_ZERO = Fraction(1, 10**6)


@dataclass(frozen=True, eq=False)
class SymbolicChain:
    """States in the order in which they were found, as in the numeric chain.

    `deadlock_rules` are those that the search for deadlock reads, where no free parameter is 0.
    """

    rules: RuleSystem
    deadlock_rules: RuleSystem
    states: list[tuple[int, ...]]
    transitions: list[Transition]
    initial: dict[int, Weight]
    numeric: bool

    @cached_property
    def variables(self) -> tuple[str, ...]:
        return tuple(variable.name for variable in self.rules.variables)

    @cached_property
    def shape(self) -> Chain:
        """The numeric chain with the same transitions, each at rate 1."""
        count = len(self.states)
        initial = np.zeros(count)
        initial[list(self.initial)] = 1 / len(self.initial)
        return Chain(
            self.deadlock_rules,
            np.array(self.states, dtype=np.int64).reshape(count, -1),
            pattern(((t.source, t.target) for t in self.transitions), count),
            initial,
        )

    def state(self, number: int) -> State:
        return State(self.states[number], self.variables)

    def values(self, expression: Expr) -> list[Expr]:
        """`expression` in each state, with the free parameters kept as symbols."""
        expanded = self.rules.expand(expression)
        if self.numeric:
            expanded = with_values(expanded)
        read = list({leaf for leaf in leaves(expanded) if isinstance(leaf, Var | Deadlock)})
        columns = [self.shape.column(leaf).astype(np.int64).tolist() for leaf in read]
        keys = list(zip(*columns, strict=True)) if read else [()] * len(self.states)
        found = {}
        for key in set(keys):
            numbers: dict[Expr, Expr] = dict(zip(read, map(Number, key), strict=True))
            found[key] = substitute(expanded, lambda leaf: numbers.get(leaf, leaf))  # noqa: B023
        return [found[key] for key in keys]

    @cached_property
    def zero_rate_transition(self) -> Transition | None:
        """A transition without a positive rate at the parameters' own values, if there is any."""
        firsts = {(t.rate, t.share): t for t in reversed(self.transitions)}
        return next((t for weights, t in firsts.items() if not _all_positive(weights)), None)

    @property
    def holds_at_values(self) -> bool:
        """Whether the parameters' own values give a chain with just these transitions."""
        return self.zero_rate_transition is None and _all_positive(self.initial.values())

    def warnings(self) -> Iterator[Caveat]:
        if step := self.zero_rate_transition:
            yield Caveat(
                Concern.PARAMETERS,
                f"at the parameters' own values, rule '{self.rules.rules[step.rule].name}' has no "
                f"positive rate from state {self.state(step.source)}. The answer is for values at "
                "which it has; fix its parameters with -p to leave it out.",
            )
        if rounded := [rule.name for rule in self.rules.rules if is_rounded(rule.rate)]:
            text = f"the root or logarithm in the rate of '{rounded[0]}' is rounded to 17 digits."
            yield Caveat(Concern.ACCURACY, text)


def symbolic_chain(
    network: Network, max_states: int | None, default: int, *, numeric: bool = False
) -> SymbolicChain:
    """The chain of `network`, with its parameters as numbers if `numeric`.

    Raises LimitError if it is infinite or has more states than `max_states`, or else `default`;
    and ModelError where a rule fails in a reachable state.
    """
    limit = state_limit(max_states, default)
    advice = "Exact and symbolic work needs a small chain; 'tq solve' gives decimals without one."
    if reason := why_no_chain(network, estimate_size(network), limit):
        raise LimitError(f"{reason}. {advice}")
    rules = lower(network)
    walked = walk(rules, limit, symbolic=not numeric)
    if walked is None:
        raise LimitError(
            f"the chain has more than {limit:,} states, the limit that --max-states sets. {advice}"
        )
    deadlock_rules = rules if numeric else _for_generic_values(network, rules)
    chain = SymbolicChain(
        rules, deadlock_rules, walked.states, walked.transitions, walked.initial, numeric
    )
    _check_divisions(chain)
    return chain


def state_limit(max_states: int | None, default: int) -> int:
    """`max_states`, or else `default`. Raises UsageError if it is no number of states."""
    if max_states is not None and not (
        isinstance(max_states, numbers.Real) and max_states >= 1 and max_states % 1 == 0
    ):
        raise UsageError(f"--max-states must be a whole number from 1 up, not {max_states!r}.")
    return int(max_states or default)


def pattern(edges: Iterable[tuple[int, int]], count: int) -> sparse.csr_array:
    """The matrix that has a 1 for each edge."""
    ends = np.array(list(set(edges)), dtype=np.int32).reshape(-1, 2).T
    return sparse.csr_array((np.ones(ends.shape[1]), tuple(ends)), shape=(count, count))


def is_rounded(expression: Expr) -> bool:
    """Whether `expression` takes a logarithm or a root, which exact arithmetic has to round."""
    match expression:
        case Number(value) | Param(_, value):
            return isinstance(value, Rounded)
        case Op(name, _) if OPERATORS[name].is_whole or OPERATORS[name].is_condition:
            return False
        case Op(name, _) if OPERATORS[name].transcendental:
            return True
        case Op("^", (_, exponent)) if may_round(Op("^", (ONE, exponent))):
            return True
        case Op(_, parts) | Aggregate(_, parts):
            return any(map(is_rounded, parts))
    return False


def _for_generic_values(network: Network, rules: RuleSystem) -> RuleSystem:
    """`rules` with each free rate or probability of 0 made positive, to keep its route open."""
    links = tuple(
        link
        if isinstance(link.probability, Number) or with_values(link.probability) != ZERO
        else replace(link, probability=Param("", _NEARLY_ZERO))
        for link in network.links
    )
    waits = rules.waits if links == network.links else lower(replace(network, links=links)).waits
    meanings = {leaf: substitute(value, _positive) for leaf, value in rules.meanings.items()}
    return replace(rules, meanings=meanings, waits=waits)


def _positive(leaf: Expr) -> Expr:
    return Param(leaf.name, _NEARLY_ZERO) if isinstance(leaf, Param) and not leaf.value else leaf


def _all_positive(weights: Iterable[Weight]) -> bool:
    try:
        return all(constant(as_expr(weight)) > 0 for weight in weights)
    except ArithmeticError:
        return False


def _check_divisions(chain: SymbolicChain) -> None:
    """Raises ModelError for a rate such as mu/0, which the symbolic walk does not evaluate."""
    for rate, transition in {t.rate: t for t in reversed(chain.transitions)}.items():
        if isinstance(rate, Expr) and _is_undefined(rate):
            rule, state = chain.rules.rules[transition.rule], chain.state(transition.source)
            mend = "Rule that state out with 'when' or 'if ... then ... else'."
            cause = f"rule '{rule.name}' has a rate without a value in state {state}"
            raise ModelError(Finding(cause, mend, rule.place))


def _is_undefined(rate: Expr) -> bool:
    match rate:
        case Op("/", (_, Number(0))):
            return True
        case Op(_, operands):
            return all(isinstance(o, Number) for o in operands) or any(map(_is_undefined, operands))
    return False
