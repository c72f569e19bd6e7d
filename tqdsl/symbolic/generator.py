"""The generator matrix of a chain, with the parameters as SymPy symbols."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Sequence
from typing import NamedTuple

import sympy

from tqdsl._late_binding import shown
from tqdsl.compiler.statespace.states import State
from tqdsl.errors import NotApplicableError
from tqdsl.model.description import Model
from tqdsl.model.resolve import resolve
from tqdsl.symbolic.formula import Value, split_keywords
from tqdsl.symbolic.indexed.blocks import GeneratorBlocks
from tqdsl.symbolic.indexed.derivation import listed_or_indexed
from tqdsl.symbolic.indexed.family import Family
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


class ScheduledGenerator(NamedTuple):
    """The generators of a model with schedules, as `symbolic_generator` returns them.

    The period is one of a state's variables. Over period k, the distribution is multiplied by
    ``exp(matrix * lengths[k])`` and then by `jump`.

    Attributes
    ----------
    matrix : sympy.SparseMatrix
        The rates within each period. No rate leads from one period to another.
    states : list of State
        The state of each row and column.
    jump : sympy.SparseMatrix
        Entry (i, j) is the probability that the next period begins in state j, if one ends in i.
    lengths : list of sympy.Rational
        How long each period lasts.

    Examples
    --------
    >>> import tqdsl
    >>> model = tqdsl.parse('''
    ...     param day = 2; param night = 1; var on in 0..1
    ...     rule flip { rate schedule([day, night], [16, 8]); do on = 1 - on }
    ... ''')
    >>> generator = tqdsl.symbolic_generator(model)
    >>> generator.matrix.diagonal().tolist(), generator.lengths
    ([[-day, -day, -night, -night]], [16, 8])
    """

    matrix: sympy.SparseMatrix
    states: list[State]
    jump: sympy.SparseMatrix
    lengths: list[sympy.Rational]


def _blocks(family: Family) -> GeneratorBlocks:
    if resolve(family.model).timetable:
        mend = "Leave out --symbolic" if family.sizes else "Give each buffer a capacity"
        raise NotApplicableError(
            "under a schedule the generator is written out only state by state. "
            f"{mend}, or use 'tq equations', which takes ranges of states."
        )
    return GeneratorBlocks(family)


def generator_of(
    model: Model,
    fixed: Collection[str],
    symbolic: Iterable[str] = (),
    max_states: int | None = None,
) -> Listing | GeneratorBlocks:
    return listed_or_indexed(model, fixed, symbolic, max_states, _blocks)


def symbolic_generator(
    model: Model,
    /,
    *,
    symbolic: Sequence[str] | None = None,
    max_states: int | None = None,
    **fixed: Value,
) -> SymbolicGenerator | ScheduledGenerator | GeneratorBlocks:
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
    SymbolicGenerator, GeneratorBlocks or ScheduledGenerator
        The named tuple ``(matrix, states)``; or, if the chain is endless or a size is a symbol,
        the blocks of the matrix; or, under schedules, the matrix of each period.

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
    matrix = sympy.SparseMatrix(count, count, listed.entries())
    if not listed.lengths:
        return SymbolicGenerator(matrix, listed.states)
    jump = sympy.SparseMatrix(count, count, listed.jumps())
    return ScheduledGenerator(matrix, listed.states, jump, [*map(sympy.Rational, listed.lengths)])
