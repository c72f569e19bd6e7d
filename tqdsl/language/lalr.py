"""Lark's LALR(1) parsers for the files in grammar/: their cached tables, and their driver."""

from __future__ import annotations

import hashlib
import io
import sys
from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import lark

from tqdsl._cache import read_intact, user_cache, write_with_digest
from tqdsl._files import shipped
from tqdsl.errors import Finding, ModelError
from tqdsl.language.lexer import NAME, Token


class Grammar(NamedTuple):
    """A parser, with the name of the terminal for each of its keywords and signs."""

    parser: lark.Lark
    keywords: dict[str, str]
    signs: dict[str, str]


class Driver(ABC):
    """One run of a parser for the rule `symbol`, from `tokens[start]` to EOF or the first mistake.

    No word is reserved. A word is a keyword where the parser can take that keyword; where it could
    take a name as well, `prefers_keyword` decides.
    """

    def __init__(self, grammar: Grammar, tokens: list[Token], symbol: str, start: int = 0) -> None:
        self.grammar, self.tokens, self.symbol = grammar, tokens, symbol
        self.start = self.position = start
        self._parser: Any = grammar.parser.parse_interactive(start=symbol)

    @abstractmethod
    def prefers_keyword(self, token: Token, following: Token) -> bool:
        """Whether `token`, which could be a keyword or a name where it stands, is the keyword."""

    @abstractmethod
    def explain(self) -> Finding:
        """The syntax error at `tokens[position]`."""

    def parse(self) -> Any:
        """What the grammar's transformer makes of the tokens. Raises ModelError."""
        try:
            return self._feed(len(self.tokens))
        except lark.UnexpectedToken:
            raise ModelError(self.explain()) from None

    def before_error(self, start: int) -> Any:
        """Lark's interactive parser after a second run, from `start` to just before the error.

        An LALR parser may reduce before it detects an error, and then knows only some of the
        terminals that could have come. One that stops a token earlier knows them all.
        """
        again = type(self)(self.grammar, self.tokens, self.symbol, start)
        again._feed(self.position)
        return again._parser

    def _feed(self, stop: int) -> Any:
        keywords, feed, result = self.grammar.keywords, self._parser.feed_token, None
        for position in range(self.start, stop):
            self.position, token = position, self.tokens[position]
            if token.type == NAME:
                keyword = keywords.get(token.text) or keywords.get(token.text.lower())
                if keyword and self._takes(keyword, token):
                    token = Token(keyword, token.text, token.line, token.column)
            result = feed(token)
        return result

    def _takes(self, keyword: str, token: Token) -> bool:
        choices = self._parser.choices()
        return keyword in choices and (
            NAME not in choices or self.prefers_keyword(token, self.tokens[self.position + 1])
        )


def load_grammar(file: str, starts: list[str], builder: type) -> Grammar:
    """The grammar in `file`, with a parser whose rules call the methods of a `builder`."""
    parser = _cached_parser(file, starts, builder)
    fixed = {t.pattern.value: t.name for t in parser.terminals if t.pattern.type == "str"}
    keywords = {text: name for text, name in fixed.items() if text.isalpha()}
    signs = {text: name for text, name in fixed.items() if text.strip() and not text.isalpha()}
    return Grammar(parser, keywords, signs)


def _cached_parser(file: str, starts: list[str], builder: type) -> lark.Lark:
    """Building the tables takes longer than a small solve, so they are kept in the user's cache."""
    grammar = (shipped("grammar") / file).read_text(encoding="utf-8")
    key, folder = repr((grammar, starts, builder, lark.__version__, sys.version)), user_cache()
    path = folder and folder / f"parser-{hashlib.sha256(key.encode()).hexdigest()[:24]}"
    saved = read_intact(path) if path else None
    if saved is None:
        stream = io.BytesIO()
        options = {"parser": "lalr", "lexer": "basic", "start": starts, "transformer": builder()}
        lark.Lark(grammar, **options).save(stream)
        saved = stream.getvalue()
        if path:
            write_with_digest(path, saved)
    return lark.Lark.load(io.BytesIO(saved))
