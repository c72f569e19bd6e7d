"""SymPy's printers, with the spelling of each symbol left to a function."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from sympy import Add
from sympy.printing.latex import LatexPrinter
from sympy.printing.str import StrPrinter


def _positive_first(terms: Any) -> Any:
    """The sum as `n - i`, where SymPy would write `-i + n`."""
    ordered = terms.as_ordered_terms()
    first = next((term for term in ordered if not term.could_extract_minus_sign()), ordered[0])
    ordered.remove(first)
    return Add(first, *ordered, evaluate=False)


class SourcePrinter(StrPrinter):  # type: ignore[misc]
    def __init__(self, spell: Callable[[str], str]) -> None:
        super().__init__()
        self._spell = spell

    def _print_Symbol(self, symbol: Any) -> str:
        return self._spell(symbol.name)


class PythonPrinter(SourcePrinter):
    """Writes `Rational(1, 3)`, since Python would evaluate 1/3 as a float."""

    def _print_Rational(self, number: Any) -> str:
        return f"Rational({number.p}, {number.q})"


class ModelPrinter(SourcePrinter):
    """Writes functions by their names in the modelling language."""

    def _print_Add(self, terms: Any, order: str | None = None) -> str:
        return str(super()._print_Add(_positive_first(terms), "none"))

    def _print_Function(self, call: Any) -> str:
        name = type(call).__name__.lower().replace("ceiling", "ceil")
        return f"{name}({self.stringify(call.args, ', ')})"

    def _print_LatticeOp(self, call: Any) -> str:
        return f"{type(call).__name__.lower()}({self.stringify(call.args[::-1], ', ')})"


class MathPrinter(LatexPrinter):  # type: ignore[misc]
    def __init__(self, spell: Callable[[str], str]) -> None:
        super().__init__({"mul_symbol": r"\,"})
        self._spell = spell

    def _print_Add(self, terms: Any, order: str | None = None) -> str:
        return str(super()._print_Add(_positive_first(terms), "none"))

    def _print_Symbol(self, symbol: Any, style: str = "plain") -> str:
        return self._spell(symbol.name)
