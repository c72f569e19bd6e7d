"""A closed form as LaTeX."""

from __future__ import annotations

from typing import TYPE_CHECKING

from tqdsl.output.latex.documents import LatexNotation, document, escape, paragraph
from tqdsl.output.text.notation import Notation
from tqdsl.symbolic.closed_form import ClosedForm

if TYPE_CHECKING:
    from tqdsl.symbolic.general_form import Formula

# Roughly the printed characters that fit across a page.
_WIDEST_FRACTION = 110


def formula_latex(formula: ClosedForm | Formula) -> str:
    if not isinstance(formula, ClosedForm):
        from tqdsl.output.latex.general_formulas import general_latex

        return general_latex(formula)
    formula = formula.short or formula
    notation = LatexNotation(formula.symbols)
    name = f"\\text{{{escape(formula.figure)}}}"
    parts = formula.quotient.numerator, formula.quotient.denominator
    top, bottom = map(notation.product, parts)
    if bottom == "1":
        return document([paragraph(f"{name} = {top}")])
    plain = map(Notation(formula.symbols).product, parts)
    width = max(len(text) - text.count("*") - text.count("^") for text in plain)
    if width + len(formula.figure) <= _WIDEST_FRACTION:
        return document([f"\\[ {name} = \\frac{{{top}}}{{{bottom}}} \\]"])
    fraction = f"\\[ {name} = \\frac{{\\mathcal{{N}}}}{{\\mathcal{{D}}}} \\]"
    definitions = map(paragraph, (f"\\mathcal{{N}} = {top}", f"\\mathcal{{D}} = {bottom}"))
    return document([fraction, *definitions])
