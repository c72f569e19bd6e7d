"""The generator matrix of a chain, with the parameters as SymPy symbols."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Sequence
from typing import NamedTuple

import sympy

from tqdsl._late_binding import shown
from tqdsl.compiler.statespace.states import State
from tqdsl.model.description import Model
from tqdsl.symbolic.formula import Value, split_keywords
from tqdsl.symbolic.indexed.blocks import GeneratorBlocks
from tqdsl.symbolic.indexed.derivation import listed_or_indexed
from tqdsl.symbolic.listing import Listing


class SymbolicGenerator(NamedTuple):
    """The generator matrix of a chain with its states, as `symbolic_generator` returns it.

    It unpacks as ``matrix, states``, and a notebook shows it as a typeset matrix.

    Attributes
    ----------
    matrix : sympy.SparseMatrix
        Entry (i, j) is the rate from state i to state j. Each row adds up to 0.
    states : list of State
        The state of each row and column, in the order of `build_chain`.

    Examples
    --------
    >>> import tqdsl
    >>> generator = tqdsl.symbolic_generator(tqdsl.load("models/tandem.tq"))
    >>> generator.matrix.shape, len(generator.states)
    ((9, 9), 9)
    """

    matrix: sympy.SparseMatrix
    states: list[State]

    def _repr_latex_(self) -> str:
        return shown("latex.generator", "generator_in_notebook", self)


def generator_of(
    model: Model,
    fixed: Collection[str],
    symbolic: Iterable[str] = (),
    max_states: int | None = None,
) -> Listing | GeneratorBlocks:
    return listed_or_indexed(model, fixed, symbolic, max_states, GeneratorBlocks)


def symbolic_generator(
    model: Model,
    /,
    *,
    symbolic: Sequence[str] | None = None,
    max_states: int | None = None,
    **fixed: Value,
) -> SymbolicGenerator | GeneratorBlocks:
    """Return the generator matrix Q of a model's chain, with the parameters as symbols.

    Q[i, j] is the rate from state i to state j, and Q[i, i] is minus the rate out of state i.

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
    SymbolicGenerator or GeneratorBlocks
        The named tuple ``(matrix, states)``; or, if the chain is endless or a size is a symbol,
        the blocks of the matrix.

    Raises
    ------
    LimitError
        If the chain has more than `max_states` states.
    NotApplicableError
        If blocks are needed, and the chain does not repeat itself.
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
    >>> matrix, states = tqdsl.symbolic_generator(model)
    >>> matrix.tolist()
    [[-mu, mu], [lam, -lam]]
    """
    given = {"symbolic": symbolic, "max_states": max_states}
    model, names, options = split_keywords(model, fixed, given)
    listed = generator_of(model, names, **options)
    if isinstance(listed, GeneratorBlocks):
        return listed
    count = len(listed.states)
    return SymbolicGenerator(sympy.SparseMatrix(count, count, listed.entries()), listed.states)
