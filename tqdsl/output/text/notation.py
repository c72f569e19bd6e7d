"""Formulas as text: in the model's own notation, or as source that SymPy reads."""

from __future__ import annotations

import builtins
import keyword
from collections.abc import Iterable, Iterator, Mapping, Sequence
from decimal import Decimal
from functools import cache
from typing import Any

from tqdsl.symbolic.quotient import Monomial, Product, Quotient, Sum

# Python's parser recurses once for each term of a sum, so a long one is written in groups.
_TERMS_IN_A_GROUP = 100


class Notation:
    """The notation of the language. `symbols` gives the symbol of each parameter."""

    times = "*"

    def __init__(self, symbols: Mapping[str, str]) -> None:
        self.symbols = symbols
        self._parameters = {symbol: name for name, symbol in symbols.items()}
        self.expression, self._factor = cache(self._expression), cache(self._power_of)

    def name(self, parameter: str) -> str:
        return parameter

    def name_of_symbol(self, symbol: str) -> str:
        return self.name(self._parameters.get(symbol, symbol))

    def power(self, base: str, exponent: int) -> str:
        return base if exponent == 1 else f"{base}^{exponent}"

    def integer(self, number: int) -> str:
        return digits(number)

    def joined(self, terms: Sequence[str]) -> str:
        return " ".join(signed(terms)) or "0"

    def quotient(self, quotient: Quotient) -> str:
        top, bottom = self.product(quotient.numerator), self.product(quotient.denominator)
        if bottom == "1":
            return top
        if _is_sum(quotient.numerator):
            top = f"({top})"
        lead, sums = quotient.denominator
        single = (lead.coefficient != 1) + len(lead.powers) + len(sums) == 1
        needs_brackets = not single or _is_sum(quotient.denominator)
        return f"{top}/({bottom})" if needs_brackets else f"{top}/{bottom}"

    def product(self, product: Product) -> str:
        if _is_sum(product):
            return self.sum(product.sums[0][0])
        sums = (self.power(f"({self.sum(terms)})", power) for terms, power in product.sums)
        return self.monomial(product.lead, sums)

    def sum(self, terms: Sum) -> str:
        return self.joined([self.monomial(term) for term in terms])

    def monomial(self, term: Monomial, more: Iterable[str] = ()) -> str:
        factors = [*map(self._factor, term.powers), *more]
        if abs(term.coefficient) != 1 or not factors:
            factors.insert(0, self.integer(abs(term.coefficient)))
        return "-" * (term.coefficient < 0) + self.times.join(factors)

    def _power_of(self, pair: tuple[str, int]) -> str:
        return self.power(self.name(pair[0]), pair[1])

    def _expression(self, expression: Any) -> str:
        """A SymPy expression, or a whole number."""
        return str(expression) if isinstance(expression, int) else self._print_sympy(expression)

    def _print_sympy(self, expression: Any) -> str:
        from tqdsl.output.text.sympy_printers import ModelPrinter

        return str(ModelPrinter(self.name_of_symbol).doprint(expression)).replace("**", "^")


class SympyNotation(Notation):
    """What `sympy.sympify` reads back, whatever the parameters are called."""

    def name(self, parameter: str) -> str:
        return _sympy_name(self.symbols.get(parameter, parameter))

    def power(self, base: str, exponent: int) -> str:
        return base if exponent == 1 else f"{base}**{exponent}"

    def joined(self, terms: Sequence[str]) -> str:
        size, join = _TERMS_IN_A_GROUP, super().joined
        if len(terms) <= size:
            return join(terms)
        return self.joined([f"({join(terms[k : k + size])})" for k in range(0, len(terms), size)])

    def _print_sympy(self, expression: Any) -> str:
        from tqdsl.output.text.sympy_printers import SourcePrinter

        return str(SourcePrinter(self.name_of_symbol).doprint(expression))


def digits(number: int) -> str:
    """The decimal digits of an integer of any length; `str` refuses more than 4,300."""
    return f"{Decimal(number):f}"


def signed(terms: Iterable[str]) -> Iterator[str]:
    """Each term of a sum with the sign that goes before it."""
    for place, term in enumerate(terms):
        yield term if not place else f"- {term[1:]}" if term.startswith("-") else f"+ {term}"


def _is_sum(product: Product) -> bool:
    return product.lead == (1, ()) and [power for _, power in product.sums] == [1]


@cache
def _sympy_name(symbol: str) -> str:
    """The name itself, or `Symbol(name)` if SymPy or Python reserves it, as `N` or `lambda`."""
    import sympy

    taken = keyword.iskeyword(symbol) or symbol in vars(sympy) or symbol in vars(builtins)
    plain = symbol.isascii() and symbol.isidentifier() and not taken
    return symbol if plain else f"Symbol({symbol!r})"
