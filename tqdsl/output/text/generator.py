"""The symbolic generator as a Python file for SymPy, or as JSON."""

from __future__ import annotations

import json
from collections.abc import Mapping

import sympy

from tqdsl.output.text.notation import SympyNotation
from tqdsl.output.text.sympy_printers import PythonPrinter
from tqdsl.solvers.results.result import FORMAT
from tqdsl.symbolic.conversion import SympyExpr
from tqdsl.symbolic.listing import Listing


def generator_python(listed: Listing) -> str:
    """Symbols are looked up in a dictionary, so that no name in a model becomes code."""
    printer, count = PythonPrinter(lambda symbol: f"symbols[{symbol!a}]"), len(listed.states)

    def matrix(name: str, entries: Mapping[tuple[int, int], SympyExpr]) -> list[str]:
        written = {entry: printer.doprint(entry) for entry in set(entries.values())}
        rows = (f"    {place}: {written[entry]}," for place, entry in entries.items())
        return [f"{name} = SparseMatrix({count}, {count}, {{", *rows, "})"]

    periods = [
        "# Q has a block for each period. As a period ends, the chain takes one step by J.",
        f"lengths = [{', '.join(printer.doprint(sympy.Rational(n)) for n in listed.lengths)}]",
        *matrix("J", listed.jumps()),
    ] if listed.lengths else []  # fmt: skip
    return "\n".join(
        [
            '"""A generator Q. Row and column i belong to states[i]."""',
            "",
            "from sympy import Rational, SparseMatrix, Symbol",
            "",
            f"symbols = {{name: Symbol(name) for name in {list(listed.symbols.values())!a}}}",
            f"variables = {listed.chain.variables!a}",
            "states = [",
            *(f"    {state}," for state in listed.chain.states),
            "]",
            *matrix("Q", listed.entries()),
            *periods,
        ]
    )


def generator_json(listed: Listing) -> str:
    written = SympyNotation(listed.symbols).expression
    parts = {
        "format": FORMAT,
        "symbols": list(listed.symbols.values()),
        "variables": listed.chain.variables,
        "states": listed.chain.states,
        "initial": [[s, written(listed.converter(w))] for s, w in listed.chain.initial.items()],
        "entries": [[*place, written(entry)] for place, entry in listed.entries().items()],
    }
    if listed.lengths:
        parts["lengths"] = [*map(str, listed.lengths)]
        parts["jumps"] = [[*place, written(entry)] for place, entry in listed.jumps().items()]
    lines = (f"  {json.dumps(key)}: {json.dumps(value)}" for key, value in parts.items())
    return "{\n" + ",\n".join(lines) + "\n}"
