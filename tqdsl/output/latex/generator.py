"""The symbolic generator as LaTeX."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

from tqdsl.output.latex.documents import LatexNotation, document, escape, paragraph, shrink_to_fit
from tqdsl.output.text.notation import Notation
from tqdsl.symbolic.generator import SymbolicGenerator
from tqdsl.symbolic.listing import Listing

MOST_COLUMNS = 16


def generator_in_notebook(generator: SymbolicGenerator) -> str:
    count = len(generator.states)
    if count > MOST_COLUMNS:
        return f"$Q$, a sparse ${count} \\times {count}$ matrix"
    names = {symbol.name: symbol.name for symbol in generator.matrix.free_symbols}
    notation = LatexNotation(names, in_browser=True)
    states, entries = generator.states, generator.matrix.todok()
    return f"$${labelled_array('Q', states, states, entries, notation)}$$"


def generator_latex(listed: Listing) -> str:
    opening = f"The generator, over the states ({escape(', '.join(listed.chain.variables))}):"
    parts = [opening, *_matrix("Q", listed, listed.entries())]
    if listed.lengths:
        lengths = ", ".join(map(str, listed.lengths))
        parts.append(f"The periods last {lengths}. As one ends, the chain takes one step by $J$:")
        parts += _matrix("J", listed, listed.jumps())
    return document(parts)


def _matrix(name: str, listed: Listing, entries: Mapping[tuple[int, int], Any]) -> list[str]:
    notation, states = LatexNotation(listed.symbols), listed.chain.states
    if len(states) <= MOST_COLUMNS:
        return [shrink_to_fit(labelled_array(name, states, states, entries, notation))]
    rows = defaultdict(list)
    for (row, column), entry in entries.items():
        place = f"{_label(states[row])}, {_label(states[column])}"
        rows[row].append(f"{name.lower()}_{{{place}}} = {notation.expression(entry)}")
    between = r",\allowbreak\quad "
    return [paragraph(between.join(row)) for row in rows.values()]


def labelled_array(
    corner: str,
    rows: Sequence[tuple[int, ...]],
    columns: Sequence[tuple[int, ...]],
    entries: Mapping[tuple[int, int], Any],
    notation: Notation,
) -> str:
    """A matrix with a state at the head of each row and column."""
    places, heads = range(len(columns)), " & ".join([corner, *map(_label, columns)])
    lines = [
        " & ".join([_label(state), *(notation.expression(entries.get((r, c), 0)) for c in places)])
        for r, state in enumerate(rows)
    ]
    head = f"\\begin{{array}}{{c|{'c' * len(columns)}}}\n{heads} \\\\ \\hline\n"
    return head + " \\\\\n".join(lines) + "\n\\end{array}"


def _label(state: tuple[int, ...]) -> str:
    return f"({','.join(map(str, state))})"
