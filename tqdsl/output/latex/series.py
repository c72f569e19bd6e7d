"""A series as LaTeX."""

from __future__ import annotations

from tqdsl.output.latex.documents import LatexNotation, document, escape, paragraph
from tqdsl.output.text.series import distance, terms_of, variable_of
from tqdsl.symbolic.quotient import Quotient
from tqdsl.symbolic.series.expansion import Expansion

# A fraction cannot be broken across lines, so one with more terms is written with a slash.
_MOST_TERMS_IN_A_FRACTION = 10


def series_latex(series: Expansion) -> str:
    variable = variable_of(series)
    notation = LatexNotation(series.symbols, [variable])
    rest = f"O({notation.power(notation.name(variable), series.order + 1)})"
    terms = [*(_term(notation, term) for term in terms_of(series)), rest]
    parts = [paragraph(f"\\text{{{escape(series.figure)}}} = {notation.joined(terms)}")]
    where = f"where ${notation.name(variable)} = {distance(series, notation)}$."
    return document(parts + [where] * bool(series.about))


def _term(notation: LatexNotation, term: Quotient) -> str:
    top, bottom = notation.product(term.numerator), notation.product(term.denominator)
    if bottom == "1" or term.terms > _MOST_TERMS_IN_A_FRACTION:
        return notation.quotient(term)
    sign = "-" * (term.numerator.lead.coefficient < 0)
    return f"{sign}\\frac{{{top.removeprefix(sign)}}}{{{bottom}}}"
