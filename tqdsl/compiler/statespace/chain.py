"""The Markov chain of a rule system."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from tqdsl.compiler.arrays import Floats
from tqdsl.compiler.statespace.deadlock import deadlocked
from tqdsl.compiler.statespace.states import Coordinates, States
from tqdsl.compiler.statespace.walk import Walker
from tqdsl.errors import LimitError
from tqdsl.model.expressions.tree import Deadlock, Expr
from tqdsl.model.rules import RuleSystem
from tqdsl.numerics.arrays import RateMatrix, Rates, SciPyOnRequest, sources

if TYPE_CHECKING:
    import networkx as nx
    from scipy import sparse


# networkx needs about a kilobyte for an edge.
_MOST_GRAPH_EDGES = 10_000_000


@dataclass(frozen=True, eq=False, repr=False)
class Chain:
    """A continuous-time Markov chain with finitely many states.

    `tqdsl.build_chain` and `tqdsl.chain_from_generator` make one. The states of a model are
    numbered in breadth-first order, and ``len(chain)`` counts them. A chain that is too large to
    store is held as shared blocks, in another order, and lists each attribute only when it is read.

    Attributes
    ----------
    variables : tuple of str
        The names of the state variables.
    states : sequence of State
        The states, by number.
    coordinates : numpy.ndarray of int
        ``coordinates[i]`` holds the values of the variables in state i.
    rates : scipy.sparse.csr_array
        ``rates[i, j]`` is the rate from state i to another state j.
    generator : scipy.sparse.csr_array
        The rates, with the diagonal that makes each row add up to 0.
    initial : numpy.ndarray of float
        ``initial[i]`` is the probability of starting in state i.
    deadlocked : numpy.ndarray of bool
        Whether each state holds jobs that can never move.
    graph : networkx.MultiDiGraph
        The state transition diagram.
    rules : RuleSystem
        The variables and guarded rules that generate the chain.

    Examples
    --------
    >>> import tqdsl
    >>> model = tqdsl.parse(
    ...     "source S { rate 1 }; station A { rate 2; capacity 2 }; route S -> A -> exit"
    ... )
    >>> chain = tqdsl.build_chain(model)
    >>> chain.states
    [(A.jobs=0), (A.jobs=1), (A.jobs=2)]
    >>> chain.generator.toarray().tolist()
    [[-1.0, 1.0, 0.0], [2.0, -3.0, 1.0], [0.0, 2.0, -2.0]]
    """

    rules: RuleSystem
    coordinates: Coordinates
    rates: SciPyOnRequest = SciPyOnRequest()  # noqa: RUF009
    initial: Floats  # type: ignore[misc]

    def __len__(self) -> int:
        return len(self.coordinates)

    def __repr__(self) -> str:
        return f"<Chain of {len(self):,} states and {self.operator.nnz:,} transitions>"

    @cached_property
    def matrix(self) -> RateMatrix:
        """The arrays of `rates`, as the solvers take them."""
        return RateMatrix.of(self.rates)

    @cached_property
    def operator(self) -> Rates:
        """The rates for work that needs only products: `matrix`, unless the chain is unstored."""
        return self.matrix

    @property
    def is_stored(self) -> bool:
        """Whether the rates are listed one by one, and not held as shared blocks."""
        return isinstance(self.operator, RateMatrix)

    @cached_property
    def variables(self) -> tuple[str, ...]:
        """The names of the state variables, in the order of the columns of `coordinates`."""
        return tuple(variable.name for variable in self.rules.variables)

    @cached_property
    def states(self) -> States:
        """The states by number, each made when it is asked for."""
        return States(self.variables, self.coordinates)

    @cached_property
    def generator(self) -> sparse.csr_array:
        """The infinitesimal generator Q: the rates, and a diagonal that makes each row sum to 0."""
        from scipy import sparse

        generator = (self.rates - sparse.diags_array(self.rates.sum(axis=1))).tocsr()
        generator.sort_indices()
        return generator

    @cached_property
    def graph(self) -> nx.MultiDiGraph:
        """The state transition diagram.

        Returns
        -------
        networkx.MultiDiGraph
            A node for each `State`, with its ``number``. Two states have an edge for each rule
            that leads from one to the other, with its ``rule`` name and its ``rate``.

        Raises
        ------
        LimitError
            If the chain has more than ten million transitions, which would not fit in memory.
        """
        import networkx as nx

        if self.operator.nnz > _MOST_GRAPH_EDGES:
            raise LimitError(
                f"a graph holds at most {_MOST_GRAPH_EDGES:,} edges, and this chain has "
                f"{self.operator.nnz:,}. Use chain.generator."
            )
        graph = nx.MultiDiGraph()
        states = list(self.states)
        graph.add_nodes_from((state, {"number": n}) for n, state in enumerate(states))
        for source, target, rule, rate in self._steps():
            edge = graph.get_edge_data(states[source], states[target], rule, {"rate": 0.0})
            graph.add_edge(
                states[source], states[target], rule, rule=rule, rate=edge["rate"] + rate
            )
        return graph

    @cached_property
    def deadlocked(self) -> NDArray[np.bool_]:
        """For each state, whether it holds jobs that can never move."""
        return deadlocked(self.rules, self.matrix, self.column)

    def values(self, expression: Expr, where: Any = True) -> Floats:
        """Evaluate an expression in every state.

        Parameters
        ----------
        expression : Expr
            A resolved expression. It may read variables, stations, flows and ``deadlock``.
        where : numpy.ndarray of bool, optional
            The states in which a value is needed. By default that is all of them.

        Returns
        -------
        numpy.ndarray of float
            The value in each state. The array is read-only.

        Raises
        ------
        ArithmeticError
            If the expression has no value in a state of `where`. The message names the state.
        """
        return self.states.evaluate(self.rules.expand(expression), self.column, where)

    def column(self, leaf: Expr) -> NDArray[Any]:
        """The value of one variable, or of ``deadlock``, in every state.

        Parameters
        ----------
        leaf : Expr
            A resolved variable, or the condition ``deadlock``.

        Returns
        -------
        numpy.ndarray
            A column of `coordinates`, or `deadlocked`.
        """
        return self.deadlocked if isinstance(leaf, Deadlock) else self.states.column(leaf)

    def _steps(self) -> list[tuple[int, int, str, float]]:
        if not self.rules.rules:
            edges = zip(sources(self.matrix), self.matrix.indices, self.matrix.data, strict=True)
            return [(source, target, "", rate) for source, target, rate in edges]
        walker, numbers = Walker(self.rules), {state: n for n, state in enumerate(self.states)}
        return [
            (source, numbers[target], self.rules.rules[rule].name, float(rate * share))  # type: ignore[arg-type]
            for state, source in numbers.items()
            for rule, rate, share, target in walker.steps(tuple(state))
            if target != state and target in numbers
        ]
