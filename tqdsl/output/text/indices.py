"""States, ranges of indices and conditions on sizes, in one notation."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any

import sympy

from tqdsl.output.text.notation import Notation
from tqdsl.symbolic.equations import IndexRange


class IndexWriter:
    """Plain text. A subclass changes the signs."""

    dots, space = "...", " "
    relations = (">=", "<=")

    def __init__(self, notation: Notation) -> None:
        self.notation = notation

    def state(self, coordinates: Iterable[Any]) -> str:
        return f"({', '.join(map(self.notation.expression, coordinates))})"

    def range(self, span: IndexRange) -> str:
        written, endless = self.notation.expression, span.high is sympy.oo
        first = [span.low, span.low + span.step] if span.step > 1 or endless else [span.low]
        values = [*map(written, first), self.dots, *([] if endless else [written(span.high)])]
        if span.high - span.low == span.step:
            values = [written(span.low), written(span.high)]
        return f"{written(span.index)} = {', '.join(values)}"

    def ranges(self, spans: Iterable[IndexRange]) -> str:
        return f";{self.space}".join(map(self.range, spans))

    def summed(self, term: str, spans: Sequence[IndexRange]) -> str:
        return f"sum({term} for {self.ranges(spans)})" if spans else term

    def conditions(self, conditions: Iterable[Any]) -> str:
        return f",{self.space}".join(map(self._condition, conditions))

    def _condition(self, condition: Any) -> str:
        left, right = map(self.notation.expression, condition.args)
        return f"{left} {self.relations[condition.rel_op == '<=']} {right}"

    def json_value(self, coordinate: Any) -> int | str:
        is_number = isinstance(coordinate, int) or coordinate.is_Integer
        return int(coordinate) if is_number else self.notation.expression(coordinate)

    def json_ranges(self, spans: Iterable[IndexRange]) -> list[dict[str, Any]]:
        value = self.json_value
        return [
            {"index": value(index), "low": value(low), "high": value(high), "step": step}
            for index, low, high, step in spans
        ]

    def json_sizes(self, sizes: Iterable[Any], conditions: Iterable[Any]) -> dict[str, Any]:
        return {"sizes": [s.name for s in sizes], "conditions": [*map(self._condition, conditions)]}


class SympyIndexWriter(IndexWriter):
    def summed(self, term: str, spans: Sequence[IndexRange]) -> str:
        written = self.notation.expression
        for index, low, high, step in reversed(spans):
            if step > 1:
                term = f"Piecewise(({term}, Eq(Mod({written(index - low)}, {step}), 0)), (0, True))"
            term = f"Sum({term}, ({', '.join(map(written, (index, low, high)))}))"
        return term
