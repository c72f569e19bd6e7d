"""`tqdsl.balance_equations`, and the system of equations that `tq equations` prints."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import sympy

from tqdsl._late_binding import shown
from tqdsl.compiler.statespace.states import State
from tqdsl.errors import Caveat, Concern, UsageError
from tqdsl.language.figures import resolve_condition
from tqdsl.model.description import Model
from tqdsl.model.expressions.tree import ONE, ZERO, Expr, with_values
from tqdsl.model.resolve import resolve
from tqdsl.model.rules import Role
from tqdsl.model.schedules import Lengths
from tqdsl.numerics.graph.reachability import closed_classes
from tqdsl.symbolic.chain import SymbolicChain
from tqdsl.symbolic.conversion import SympyExpr
from tqdsl.symbolic.equations import (
    BEGIN,
    DERIVATIVE,
    END,
    Equation,
    Flows,
    FlowTerm,
    IndexRange,
    as_period_begins,
    equation_of,
    within_period,
)
from tqdsl.symbolic.formula import Value, split_keywords
from tqdsl.symbolic.indexed.derivation import (
    Indexed,
    by_phase,
    by_small_axes,
    derive,
    listed_or_indexed,
)
from tqdsl.symbolic.listing import Listing
from tqdsl.symbolic.names import index_names, probability_name
from tqdsl.symbolic.ranges import grouped_equations


@dataclass(frozen=True, eq=False)
class BalanceSystem:
    """The equations of the `chosen` states, in the order of their variables' values.

    Where the equations are `indexed`, `listed` and `chosen` are those of one sample of the chain.
    Under schedules the periods have these `lengths`, and the period is one of a state's variables.
    """

    listed: Listing
    chosen: Sequence[int]
    grouped: bool = False
    indexed: Indexed | None = None
    lengths: Lengths = ()

    @cached_property
    def probability(self) -> str:
        """What a state's probability is called: `p`, unless a parameter is."""
        return probability_name(set(self.listed.symbols.values()))

    @cached_property
    def indices(self) -> tuple[str, ...]:
        """A letter for each variable."""
        return index_names(len(self.listed.chain.variables), set(self.listed.symbols.values()))

    @cached_property
    def equations(self) -> list[Equation]:
        if not self.lengths:
            return self.balances
        return [*map(within_period, self.balances), *map(as_period_begins, self.balances)]

    @property
    def total(self) -> int:
        """What all the probabilities add up to. Each period has a distribution of its own."""
        return len(self.lengths) or 1

    @cached_property
    def period_axis(self) -> int:
        return [v.role for v in self.listed.chain.rules.variables].index(Role.PERIOD)

    @cached_property
    def balances(self) -> list[Equation]:
        """One for each state, or for each range of states."""
        if self.indexed:
            return self.indexed.equations
        if self.grouped:
            return grouped_equations(self.listed, self.chosen)
        flows = Flows(self.listed.chain)
        return [equation_of(self.listed, flows, state) for state in self.chosen]

    @cached_property
    def warnings(self) -> list[Caveat]:
        if self.indexed:
            return self.indexed.warnings
        found = list(self.listed.chain.warnings())
        if (count := closed_classes(self.listed.chain.shape.rates)[0]) > 1:
            text = (
                f"the chain has {count:,} closed classes, so these equations have many solutions. "
                "'tq formula' gives the one that is reached from the start state."
            )
            found.append(Caveat(Concern.CLOSED_CLASSES, text))
        return found


class BalanceEquations(list[sympy.Eq]):
    """The global balance equations of a chain, as `balance_equations` returns them.

    It is a list of `sympy.Eq`: flow out = flow in for each of `states`, and last the equation that
    makes the probabilities add up to 1. A notebook shows it typeset.

    If the chain is endless or a size is a symbol, an equation may stand for a range of states, and
    a probability is the function ``p`` of the indices.

    Under schedules a probability is a function of `time`. The list then has Kolmogorov's forward
    equation for each state, and then for each state its value as its period begins. The last
    equation makes the probabilities of all periods add up to the number of periods.

    Attributes
    ----------
    states : list of State
        The states, in the order of their variables' values. Indexed ones are tuples of expressions.
    unknowns : list of sympy.Expr
        The probability of each state, in the same order.
    ranges : list of tuple
        For each state, the ranges of its indices, as ``(index, low, high, step)``. In an endless
        range `high` is ``sympy.oo``.
    condition : sympy.Expr
        The sizes for which the equations hold.
    time : sympy.Symbol
        Under schedules, the time since a state's period began.

    Examples
    --------
    >>> import tqdsl
    >>> equations = tqdsl.balance_equations(tqdsl.load("models/tandem.tq"))
    >>> len(equations), equations.unknowns[:2]
    (10, [p(0, 0), p(0, 1)])
    """

    def __init__(self, system: BalanceSystem) -> None:
        self.system = system
        self.ranges = [equation.ranges for equation in system.balances]
        self.time = sympy.Dummy("t") if "t" in system.listed.symbols.values() else sympy.Symbol("t")
        self.condition = sympy.And(*system.indexed.conditions if system.indexed else ())
        self.states: list[Any] = [equation.state for equation in system.balances]
        if not system.indexed:
            self.states = [State(state, system.listed.chain.variables) for state in self.states]
        self.unknowns = [self.p(*state) for state in self.states]
        sides = (map(self._sum, equation.sides) for equation in system.equations)
        super().__init__(sympy.Eq(*pair, evaluate=False) for pair in sides)
        parts = (system.indexed and system.indexed.space) or system.balances
        whole = sympy.Add(*(_summed(self.p(*part.state), part.ranges) for part in parts))
        self.append(
            sympy.Eq(
                whole.subs(self.time, 0) if system.lengths else whole, system.total, evaluate=False
            )
        )

    def p(self, *state: int | sympy.Expr) -> sympy.Expr:
        """Return the unknown that stands for the probability of a state.

        Parameters
        ----------
        *state : int or sympy.Expr
            The value of each variable.

        Returns
        -------
        sympy.Expr
            The plain symbol with a name such as ``p(1, 0)``; in indexed equations, the function
            ``p`` of these arguments. Under schedules either is a function of `time` too.

        Examples
        --------
        >>> import tqdsl
        >>> tqdsl.balance_equations(tqdsl.load("models/tandem.tq")).p(1, 0)
        p(1, 0)
        """
        time = [self.time] * bool(self.system.lengths)
        if self.system.indexed:
            return sympy.Function(self.system.probability)(*state, *time)
        name = f"{self.system.probability}({', '.join(map(str, state))})"
        return sympy.Function(name)(*time) if time else sympy.Symbol(name)

    def latex(self, *, fragment: bool = False) -> str:
        """Return the equations as LaTeX.

        Parameters
        ----------
        fragment : bool, default False
            Give text to paste into a document that loads amsmath, and no whole document.

        Returns
        -------
        str

        Examples
        --------
        >>> import tqdsl
        >>> equations = tqdsl.balance_equations(tqdsl.load("models/tandem.tq"))
        >>> "documentclass" in equations.latex(fragment=True)
        False
        """
        writer = "equations_fragment" if fragment else "equations_latex"
        return shown("latex.equations", writer, self.system)

    def _sum(self, terms: Iterable[FlowTerm]) -> SympyExpr:
        return sympy.Add(*(_summed(t.rate * self._unknown(t), t.sums) for t in terms))

    def _unknown(self, term: FlowTerm) -> SympyExpr:
        value = self.p(*term.state)
        if term.moment == DERIVATIVE:
            return value.diff(self.time)
        if term.moment == END:
            period = term.state[self.system.period_axis]
            ends = ((n, sympy.Eq(period, k)) for k, n in enumerate(self.system.lengths))
            return value.subs(self.time, sympy.Piecewise(*ends))
        return value.subs(self.time, 0) if term.moment == BEGIN else value

    def _repr_latex_(self) -> str:
        return shown("latex.equations", "equations_in_notebook", self.system)


def _summed(term: SympyExpr, ranges: Sequence[IndexRange]) -> SympyExpr:
    for index, low, high, step in reversed(ranges):
        if step > 1:
            term = term.xreplace({index: low + step * index})
            low, high = 0, sympy.floor((high - low) / step)
        term = sympy.Sum(term, (index, low, high))
    return term


def balance_equations(
    model: Model,
    /,
    *,
    symbolic: Sequence[str] | None = None,
    max_states: int | None = None,
    **fixed: Value,
) -> BalanceEquations:
    """Return the global balance equations of a model's chain, with the parameters as symbols.

    In the long run the flow of probability out of each state equals the flow into it: pQ = 0.

    Parameters
    ----------
    model : Model
    symbolic : list of str, optional
        The sizes to keep as symbols, such as a capacity or a number of servers.
    max_states : int, optional
        The most states that the chain may have; 200,000 by default.
    **fixed : number, str or list
        Values for parameters. All others stay symbols, unless they shape the state space. A
        keyword that the model declares as a parameter always sets that parameter.

    Returns
    -------
    BalanceEquations
        A list of SymPy equations: one for each state or range of states, then the normalisation.

    Raises
    ------
    LimitError
        If the chain has more than `max_states` states.
    NotApplicableError
        If the chain is endless or has sizes as symbols, and does not repeat itself.
    ModelError
        If the model is wrong, or a rule fails in a reachable state.
    UsageError
        If a keyword names no parameter, or its value is not valid.

    Examples
    --------
    >>> import tqdsl
    >>> model = tqdsl.parse('''
    ...     param lam = 1; param mu = 2; var up in 0..1
    ...     rule repair { rate mu; do up = 1 }
    ...     rule fail { rate lam; do up = 0 }
    ... ''')
    >>> equations = tqdsl.balance_equations(model)
    >>> equations[0]
    Eq(mu*p(0), lam*p(1))
    >>> import sympy
    >>> sympy.solve(equations, equations.unknowns)[equations.p(1)]
    mu/(lam + mu)
    """
    given = {"symbolic": symbolic, "max_states": max_states}
    model, names, options = split_keywords(model, fixed, given)
    return BalanceEquations(balance_system(model, names, **options))


def balance_system(
    model: Model,
    fixed: Collection[str] = (),
    symbolic: Iterable[str] = (),
    *,
    where: str | None = None,
    group: bool = False,
    max_states: int | None = None,
) -> BalanceSystem:
    """The equations of the states in which the condition `where` holds.

    Raises ModelError if the condition is wrong, and UsageError if it holds nowhere.
    """
    condition = ONE if where is None else resolve_condition(model, where)
    indexed = partial(derive, details=[by_small_axes, by_phase])
    listed = listed_or_indexed(model, fixed, symbolic, max_states, indexed, where)
    lengths = timetable.lengths if (timetable := resolve(model).timetable) else ()
    if isinstance(listed, Indexed):
        return BalanceSystem(listed.listed, listed.sample.chosen, True, listed, lengths)
    chain = listed.chain
    chosen = [state for state, holds in enumerate(_truths(chain, condition, where)) if holds]
    if not chosen:
        raise UsageError(f"'{where}' holds in none of the {len(chain.states):,} states.")
    return BalanceSystem(
        listed, sorted(chosen, key=chain.states.__getitem__), group, lengths=lengths
    )


def _truths(chain: SymbolicChain, condition: Expr, text: str | None) -> list[bool]:
    values = [with_values(value) for value in chain.values(condition)]
    for state, value in enumerate(values):
        if value not in (ZERO, ONE):
            raise UsageError(
                f"'{text}' has no value in state {chain.state(state)}. "
                "Rule that state out first, with 'and'."
            )
    return [value == ONE for value in values]
