"""Ranges of indices and sums over them as LaTeX."""

from __future__ import annotations

from collections.abc import Sequence

from tqdsl.output.text.indices import IndexWriter
from tqdsl.symbolic.equations import IndexRange


class LatexIndexWriter(IndexWriter):
    dots, space = r"\dots", r"\ "
    relations = (r"\ge", r"\le")

    def summed(self, term: str, spans: Sequence[IndexRange]) -> str:
        return "".join(map(self._sign, spans)) + term

    def _sign(self, span: IndexRange) -> str:
        if span.step > 1:
            return f"\\sum_{{{self.range(span)}}} "
        index, low, high = map(self.notation.expression, span[:3])
        return f"\\sum_{{{index}={low}}}^{{{high}}} "
