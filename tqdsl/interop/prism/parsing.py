"""Parsing PRISM programs and properties."""

from __future__ import annotations

from collections.abc import Container
from typing import Any

from tqdsl.errors import Finding
from tqdsl.interop.prism.syntax_errors import explain
from tqdsl.interop.prism.tokens import ORDERS, begins_operand, prism_grammar
from tqdsl.language.lalr import Driver
from tqdsl.language.lexer import EOF, NAME, Token


def parse(tokens: list[Token], symbol: str, declared: Container[str] = ()) -> Any:
    """The declarations of a "program", or one "entry" of a properties file.

    An entry may read the `declared` names even where they look like operators.
    Raises ModelError at the first syntax error.
    """
    ended = [*tokens, tokens[-1].successor(EOF)]
    return _PrismDriver(prism_grammar(), ended, symbol, declared=declared).parse()


class _PrismDriver(Driver):
    def __init__(self, *given: Any, declared: Container[str] = ()) -> None:
        super().__init__(*given)
        self._declared = declared

    def prefers_keyword(self, token: Token, following: Token) -> bool:
        if token.word in self.grammar.keywords:
            return token.word.startswith("end") or following.type in (NAME, "STRING")
        # The operators of properties, such as P and S, are plain names in a program.
        return self.symbol == "entry" and self._is_operator(token.text, following)

    def _is_operator(self, word: str, following: Token) -> bool:
        ahead = [token.text for token in self.tokens[self.position + 1 : self.position + 4]]
        if word in ("E", "A"):
            return following.text == "["
        if word.startswith(("T", "LRA", "Sm")):
            is_threshold = following.text in ORDERS and ahead[2:] == ["["]
            is_storms = word == "LRA" and word not in self._declared
            return ahead[:2] == ["=", "?"] or is_threshold or is_storms
        if word in ("X", "F", "G") and word in self._declared:
            return begins_operand(following) or (word != "X" and following.text in ("[", "<="))
        return True

    def before_error(self, start: int) -> Any:
        again = _PrismDriver(self.grammar, self.tokens, self.symbol, declared=self._declared)
        again._feed(self.position)
        return again._parser

    def explain(self) -> Finding:
        texts = {name: text for text, name in (self.grammar.keywords | self.grammar.signs).items()}
        terminals = filter(str.isupper, self.before_error(0).choices())
        return explain(self.tokens, self.position, {texts.get(name, name) for name in terminals})
