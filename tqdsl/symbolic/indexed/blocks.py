"""The generator of an endless chain, or of one with sizes as symbols, as its blocks."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import NamedTuple

import sympy

from tqdsl._late_binding import shown
from tqdsl.symbolic.conversion import SympyExpr, tidy_sum
from tqdsl.symbolic.equations import Coordinates, Equation, IndexRange
from tqdsl.symbolic.grouping import IrregularError, Shapes
from tqdsl.symbolic.index_sets import Point
from tqdsl.symbolic.indexed.derivation import Indexed, by_phase, by_small_axes, derive
from tqdsl.symbolic.indexed.family import Family

_MOST_PHASES = 400


class Entry(NamedTuple):
    """The generator has `rate` in the row of `source` and the column of `target`, for `ranges`."""

    source: Coordinates
    target: Coordinates
    rate: SympyExpr
    ranges: tuple[IndexRange, ...]


class Block(NamedTuple):
    """The rates from the states of `level` to those of the level `target`, for `ranges`.

    `matrix` has the phases `rows` and `columns`. Where a level has no fixed number of phases it is
    None, and `entries` describes the block.
    """

    level: SympyExpr
    target: SympyExpr
    ranges: tuple[IndexRange, ...]
    rows: tuple[Point, ...] = ()
    columns: tuple[Point, ...] = ()
    matrix: sympy.ImmutableMatrix | None = None
    entries: tuple[Entry, ...] = ()


class GeneratorBlocks:
    """The generator of a chain that is endless or has sizes as symbols, level by level.

    `symbolic_generator` returns it for such a chain, and a notebook shows it typeset.

    Attributes
    ----------
    level : str
        The variable whose value is the level.
    phases : list of str
        The variables that tell the states of a level apart.
    blocks : list of Block
        Named tuples. Each has the rates from `level` to the level `target`, for the `ranges` of
        its index, as a `matrix` over the phases `rows` and `columns`. Where the phases are
        themselves endless or depend on a size, it has `entries` instead, each with its `source`,
        `target`, `rate` and `ranges`.
    condition : sympy.Expr
        The sizes for which the blocks hold.

    Examples
    --------
    >>> import tqdsl
    >>> model = tqdsl.parse('''
    ...     param lam = 1; param mu = 2
    ...     source In { rate lam }; station Q { rate mu }; route In -> Q -> exit
    ... ''')
    >>> [(b.level, b.target, b.matrix[0]) for b in tqdsl.symbolic_generator(model).blocks]
    [(0, 0, -lam), (i, i + 1, lam), (i, i - 1, mu), (i, i, -lam - mu)]
    """

    def __init__(self, family: Family) -> None:
        self.indexed = indexed = derive(family, [_by_level, by_small_axes, by_phase], forward=True)
        chain, axis = indexed.listed.chain, indexed.growing[0] if indexed.growing else 0
        blocks = _matrices(indexed, axis)
        others = (a for a in range(len(chain.variables)) if a != axis)
        self.phase_axes = [a for a in others if not blocks or a not in indexed.growing]
        self.level_axis, self.level = axis, chain.variables[axis]
        self.phases = [chain.variables[a] for a in self.phase_axes]
        self.blocks = blocks or _entry_blocks(indexed, axis)
        self.condition = sympy.And(*indexed.conditions)

    @property
    def may_overlap(self) -> bool:
        """Whether a jump to a fixed level can meet another block. Their rates then add up."""
        return not all((block.target - block.level).is_Integer for block in self.blocks)

    def latex(self, *, fragment: bool = False) -> str:
        """Return the blocks as LaTeX.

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
        >>> model = tqdsl.load("models/papers/tcha_lee.tq")
        >>> blocks = tqdsl.symbolic_generator(model, symbolic=["N1"])
        >>> "documentclass" in blocks.latex(fragment=True)
        False
        """
        whole = shown("latex.blocks", "blocks_latex", self)
        return shown("latex.documents", "as_fragment", whole) if fragment else whole

    def __repr__(self) -> str:
        return shown("text.blocks", "blocks_text", self)

    def _repr_latex_(self) -> str:
        return shown("latex.blocks", "blocks_in_notebook", self)


def _levels(
    states: Sequence[Point], phase: Callable[[int], Point], axis: int
) -> dict[int, dict[Point, int]]:
    """The state in each phase of each level. Raises IrregularError if there are several."""
    levels: dict[int, dict[Point, int]] = defaultdict(dict)
    for number, state in enumerate(states):
        if levels[state[axis]].setdefault(phase(number), number) != number:
            raise IrregularError
    return {level: dict(sorted(phases.items())) for level, phases in levels.items()}


def _by_level(shapes: Shapes, growing: Sequence[int]) -> Callable[[int], Hashable]:
    """Levels are alike if all their states are, and lead to levels with the same phases."""
    if not growing:
        raise IrregularError
    states, axis, phase = shapes.chain.states, growing[0], by_phase(shapes, growing)
    levels, kinds = _levels(states, phase, axis), dict[Hashable, int]()
    kind_of = {}
    for level, members in levels.items():
        steps = (step for state in members.values() for step in shapes.flows.leaving[state])
        reached = tuple(tuple(levels[states[step.target][axis]]) for step in steps)
        shape = tuple(members), tuple(map(shapes.shape, members.values())), reached
        kind_of[level] = kinds.setdefault(shape, len(kinds))
    return lambda state: (phase(state), kind_of[states[state][axis]])


def _entries(row: Equation) -> Iterator[Entry]:
    outflow, moves = row.sides
    yield from (Entry(row.state, move.state, move.rate, row.ranges) for move in moves)
    yield Entry(row.state, row.state, -tidy_sum(term.rate for term in outflow), row.ranges)


def _matrices(indexed: Indexed, axis: int) -> list[Block]:
    """Nothing if the levels have no fixed phases."""
    if indexed.detail is not _by_level:
        return []
    states, growing = indexed.listed.chain.states, indexed.growing

    def phase(state: Coordinates) -> Point:
        return tuple(int(value) for a, value in enumerate(state) if a not in growing)

    levels = _levels(states, lambda number: phase(states[number]), axis)
    if max(map(len, levels.values())) > _MOST_PHASES:
        return []
    rates: dict[Block, dict[tuple[Point, Point], SympyExpr]] = defaultdict(dict)
    for source, target, rate, ranges in (e for row in indexed.equations for e in _entries(row)):
        key = Block(source[axis], target[axis], ranges)
        rates[key][phase(source), phase(target)] = rate
    blocks = []
    for key, entries in rates.items():
        at = dict(zip(indexed.sizes, indexed.sample.sizes, strict=True))
        at |= {span.index: span.low.subs(at) for span in key.ranges}
        rows, columns = (tuple(levels[int(end.subs(at))]) for end in (key.level, key.target))
        matrix = sympy.ImmutableMatrix([[entries.get((r, c), 0) for c in columns] for r in rows])
        blocks.append(key._replace(rows=rows, columns=columns, matrix=matrix))
    at = dict(zip(indexed.sizes, indexed.sample.sizes, strict=True))
    blocks.sort(key=lambda b: (_span(b)[0].subs(at), _step(b)))
    return _merged(blocks, sympy.Symbol(indexed.indices[axis]))


def _step(block: Block) -> int:
    """The change of level, for sorting. One that is no number comes last."""
    step = block.target - block.level
    return int(step) if step.is_Integer else _MOST_PHASES


def _span(block: Block) -> tuple[SympyExpr, SympyExpr]:
    return (block.ranges[0].low, block.ranges[0].high) if block.ranges else (block.level,) * 2


def _merged(blocks: list[Block], index: SympyExpr) -> list[Block]:
    """`blocks`, with each range extended over the neighbours that its block also describes."""
    for general in (b for b in blocks if b.ranges and b.ranges[0].step == 1):
        for other in blocks:
            (low, high), (first, last) = _span(general), _span(other)
            adjacent = low - 1 == last or high + 1 == first
            if other is not general and adjacent and _describes(general, other, index):
                span = IndexRange(index, *((first, high) if low - 1 == last else (low, last)), 1)
                whole, earlier = (
                    general._replace(ranges=(span,)),
                    other if span.low == first else general,
                )
                rest = (b for b in blocks if b is earlier or (b is not general and b is not other))
                return _merged([whole if b is earlier else b for b in rest], index)
    return blocks


def _describes(general: Block, other: Block, index: SympyExpr) -> bool:
    assert general.matrix is not None
    at = {index: other.level}
    return bool(
        all(span.step == 1 for span in other.ranges)
        and (general.rows, general.columns) == (other.rows, other.columns)
        and general.target.xreplace(at) == other.target
        and general.matrix.xreplace(at) == other.matrix
    )


def _entry_blocks(indexed: Indexed, axis: int) -> list[Block]:
    """A block for each change of level, over all levels."""
    index, found = sympy.Symbol(indexed.indices[axis]), defaultdict(list)
    for entry in (e for row in indexed.equations for e in _entries(row) if e.rate != 0):
        level, target = entry.source[axis], entry.target[axis]
        found[index + target - level if (target - level).is_Integer else target].append(entry)
    blocks = [Block(index, target, (), entries=tuple(part)) for target, part in found.items()]
    return sorted(blocks, key=_step)
