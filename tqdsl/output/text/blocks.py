"""The blocks of a generator as text, as a Python file for SymPy, or as JSON."""

from __future__ import annotations

import json
from collections.abc import Iterable, Iterator
from typing import Any

from tqdsl.output.text.indices import IndexWriter
from tqdsl.output.text.notation import Notation, SympyNotation
from tqdsl.output.text.sympy_printers import PythonPrinter
from tqdsl.output.text.tables import table
from tqdsl.solvers.results.result import FORMAT
from tqdsl.symbolic.equations import IndexRange
from tqdsl.symbolic.index_sets import Point
from tqdsl.symbolic.indexed.blocks import Block, GeneratorBlocks

OVERLAP = "Where two of these meet, their rates add up."


def phase_label(phase: Point) -> str:
    return f"({', '.join(map(str, phase))})"


def blocks_text(generator: GeneratorBlocks) -> str:
    writer = IndexWriter(Notation(generator.indexed.listed.symbols))
    opening = f"The generator in blocks Q(from, to). The level is {generator.level}"
    if generator.phases:
        opening += f", and the phase is ({', '.join(generator.phases)})"
    if generator.blocks[0].matrix is None:
        opening += f".\nA state is ({', '.join(generator.indexed.listed.chain.variables)})"
    conditions = writer.conditions(generator.indexed.conditions)
    closing = [f"This holds for {conditions}."] * bool(conditions)
    closing += [OVERLAP] * generator.may_overlap
    between = "\n\n" if generator.phases else "\n"
    blocks = between.join("\n".join(_lines(writer, block)) for block in generator.blocks)
    return "\n\n".join([f"{opening}.", blocks, *closing])


def _lines(writer: IndexWriter, block: Block) -> Iterator[str]:
    name, written = f"Q{writer.state((block.level, block.target))}", writer.notation.expression
    where = f"    for {writer.ranges(block.ranges)}" * bool(block.ranges)
    if block.matrix is None:
        yield f"{name} has"
        for source, target, rate, ranges in block.entries:
            entry = f"  q({writer.state(source)}, {writer.state(target)}) = {written(rate)}"
            yield entry + f"    for {writer.ranges(ranges)}" * bool(ranges)
    elif block.rows == ((),):
        yield f"{name} = {written(block.matrix[0])}{where}"
    else:
        cells = zip(block.rows, block.matrix.tolist(), strict=True)
        rows = [["", phase_label(phase), *map(written, row)] for phase, row in cells]
        yield name + where
        yield table([], [["", "", *map(phase_label, block.columns)], *rows])


def blocks_json(generator: GeneratorBlocks) -> str:
    indexed = generator.indexed
    writer = IndexWriter(SympyNotation(indexed.listed.symbols))
    parts = {
        "format": FORMAT,
        "symbols": list(indexed.listed.symbols.values()),
        "variables": list(indexed.listed.chain.variables),
        "level": generator.level,
        "phases": generator.phases,
        **writer.json_sizes(indexed.sizes, indexed.conditions),
        "blocks": [_json_block(writer, block) for block in generator.blocks],
    }
    return json.dumps(parts, indent=2)


def _json_block(writer: IndexWriter, block: Block) -> dict[str, Any]:
    written, value = writer.notation.expression, writer.json_value
    found = {"level": value(block.level), "target": value(block.target)}
    if block.matrix is None:
        entries = [
            {
                "source": [*map(value, source)],
                "target": [*map(value, target)],
                "rate": written(rate),
                "ranges": writer.json_ranges(ranges),
            }
            for source, target, rate, ranges in block.entries
        ]
        return {**found, "entries": entries}
    return {
        **found,
        "ranges": writer.json_ranges(block.ranges),
        "rows": [*map(list, block.rows)],
        "columns": [*map(list, block.columns)],
        "matrix": [[*map(written, row)] for row in block.matrix.tolist()],
    }


def blocks_python(generator: GeneratorBlocks) -> str:
    """Symbols are looked up in a dictionary, so that no name in a model becomes code."""
    indexed, written = generator.indexed, PythonPrinter(lambda name: f"symbols[{name!a}]").doprint

    def listed(parts: Iterable[Any]) -> str:
        return f"[{', '.join(map(written, parts))}]"

    def spans(ranges: Iterable[IndexRange]) -> str:
        return f"[{', '.join(map(listed, ranges))}]"

    def fields(block: Block) -> Iterator[str]:
        yield f'"level": {written(block.level)}, "target": {written(block.target)},'
        if block.matrix is None:
            yield '"entries": ['
            for source, target, rate, ranges in block.entries:
                yield f"    ({listed(source)}, {listed(target)}, {written(rate)}, {spans(ranges)}),"
            yield "],"
            return
        yield f'"ranges": {spans(block.ranges)},'
        yield f'"rows": {list(block.rows)}, "columns": {list(block.columns)},'
        yield f'"matrix": Matrix([{", ".join(map(listed, block.matrix.tolist()))}]),'

    names = [*indexed.listed.symbols.values(), *indexed.indices]
    bodies = ("".join(f"        {line}\n" for line in fields(b)) for b in generator.blocks)
    return "\n".join(
        [
            '"""A generator in blocks. A range is [index, low, high, step]."""',
            "",
            "from sympy import Abs, Matrix, Max, Min, Mod, Rational, Symbol",
            "from sympy import ceiling, exp, floor, log, oo, sqrt",
            "",
            f"symbols = {{name: Symbol(name) for name in {names!a}}}",
            f"variables = {indexed.listed.chain.variables!a}",
            f"level, phases = {generator.level!a}, {generator.phases!a}",
            f"conditions = {listed(indexed.conditions)}",
            "blocks = [",
            *(f"    {{\n{body}    }}," for body in bodies),
            "]",
        ]
    )
