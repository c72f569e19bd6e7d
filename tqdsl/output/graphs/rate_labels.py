"""Rates as they are written on an arrow: λ, 2μ₁, (1 − p)μ."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Mapping
from typing import Any

from tqdsl.output.latex.documents import GREEK_LETTERS, split_name
from tqdsl.output.text.notation import Notation

_SUBSCRIPTS = str.maketrans("0123456789", "₀₁₂₃₄₅₆₇₈₉")
_SUPERSCRIPTS = str.maketrans("0123456789", "⁰¹²³⁴⁵⁶⁷⁸⁹")
# Unicode has no subscript for most letters, so those are marked as in TeX.
_MARKED = re.compile(r"_\{(.*?)\}")


class UnicodeNotation(Notation):
    """Greek names become letters and endings subscripts, unless two names would then look alike."""

    def __init__(self, symbols: Mapping[str, str]) -> None:
        super().__init__(symbols)
        pretty = {name: _pretty(name) for name in symbols}
        uses = Counter(pretty.values())
        self._names = {name: name if uses[text] > 1 else text for name, text in pretty.items()}
        self._words = {
            symbols[name]
            for name, text in self._names.items()
            if len(_MARKED.sub("", text).rstrip("₀₁₂₃₄₅₆₇₈₉")) > 1
        }

    def name(self, parameter: str) -> str:
        return self._names.get(parameter, parameter)

    def _print_sympy(self, expression: Any) -> str:
        text = super()._print_sympy(expression)
        text = re.sub(r"\^(\d+)", lambda power: power[1].translate(_SUPERSCRIPTS), text)
        has_words = any(symbol.name in self._words for symbol in expression.free_symbols)
        text = re.sub(r"\*(?=\d|[a-z]{3,}\()", "·", text)
        return text.replace("*", "·" if has_words else "").replace("-", "−")


def runs(label: str) -> list[tuple[str, bool]]:
    """The parts of a label, each with whether it is a subscript."""
    return [(part, place % 2 == 1) for place, part in enumerate(_MARKED.split(label)) if part]


def unmarked(label: str) -> str:
    """The label for a program that knows no subscripts."""
    return _MARKED.sub(r"_\1", label)


def _pretty(name: str) -> str:
    stem, ending = (GREEK_LETTERS.get(part, part) for part in split_name(name))
    if ending.isascii() and ending.isdigit():
        return stem + ending.translate(_SUBSCRIPTS)
    return f"{stem}_{{{ending}}}" if ending else stem
