"""The blocks of a generator as LaTeX."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

from tqdsl.output.latex.documents import LatexNotation, document, escape, paragraph, shrink_to_fit
from tqdsl.output.latex.generator import MOST_COLUMNS, labelled_array
from tqdsl.output.latex.indices import LatexIndexWriter
from tqdsl.output.text.blocks import OVERLAP
from tqdsl.symbolic.equations import IndexRange
from tqdsl.symbolic.indexed.blocks import Block, GeneratorBlocks

_MOST_IN_A_NOTEBOOK = 60


def blocks_latex(generator: GeneratorBlocks) -> str:
    writer = _writer(generator)
    parts = [escape(_opening(generator))]
    for block in generator.blocks:
        for left, right in _rows(writer, block):
            line = f"{left} = {right}"
            parts.append(shrink_to_fit(line) if r"\begin" in right else paragraph(line))
    conditions = writer.conditions(generator.indexed.conditions)
    parts += [OVERLAP] * generator.may_overlap
    return document(parts + [f"This holds for ${conditions}$."] * bool(conditions))


def blocks_in_notebook(generator: GeneratorBlocks) -> str:
    writer = _writer(generator, in_browser=True)
    rows = [" &= ".join(row) for block in generator.blocks for row in _rows(writer, block)]
    if (more := len(rows) - _MOST_IN_A_NOTEBOOK) > 0:
        rows[_MOST_IN_A_NOTEBOOK:] = [f"&\\;\\;\\vdots \\quad \\text{{{more:,} more}}"]
    if conditions := writer.conditions(generator.indexed.conditions):
        rows.append(f"&\\text{{for }} {conditions}")
    return "$$\\begin{aligned}\n" + " \\\\\n".join(rows) + "\n\\end{aligned}$$"


def _writer(generator: GeneratorBlocks, in_browser: bool = False) -> LatexIndexWriter:
    indexed = generator.indexed
    return LatexIndexWriter(
        LatexNotation(indexed.listed.symbols, indexed.indices, in_browser=in_browser)
    )


def _opening(generator: GeneratorBlocks) -> str:
    if generator.blocks[0].matrix is None:
        variables = ", ".join(generator.indexed.listed.chain.variables)
        return f"The generator over the states ({variables}), by the change of {generator.level}:"
    phases = f", and the phase is ({', '.join(generator.phases)})" * bool(generator.phases)
    return f"The generator in blocks. The level is {generator.level}{phases}."


def _rows(writer: LatexIndexWriter, block: Block) -> Iterator[tuple[str, str]]:
    """The two sides of each line."""
    written = writer.notation.expression

    def where(ranges: Sequence[IndexRange]) -> str:
        return f"\\qquad \\text{{for ${writer.ranges(ranges)}$}}" * bool(ranges)

    name = f"Q_{{{written(block.level)},\\,{written(block.target)}}}"
    if block.matrix is None:
        for source, target, rate, ranges in block.entries:
            yield (
                f"q_{{{writer.state(source)}, {writer.state(target)}}}",
                written(rate) + where(ranges),
            )
    elif block.rows == ((),):
        yield name, written(block.matrix[0]) + where(block.ranges)
    elif len(block.columns) <= MOST_COLUMNS:
        array = labelled_array("", block.rows, block.columns, block.matrix.todok(), writer.notation)
        yield name, array + where(block.ranges)
    else:
        for (row, column), rate in block.matrix.todok().items():
            place = f"{writer.state(block.rows[row])}, {writer.state(block.columns[column])}"
            yield f"({name})_{{{place}}}", written(rate) + where(block.ranges)
