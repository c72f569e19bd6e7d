"""The grammar and the tokens of PRISM text, and the entries of a properties file."""

from __future__ import annotations

from collections.abc import Container, Iterator
from functools import cache

from tqdsl.errors import Place
from tqdsl.interop.prism.tree import PrismTreeBuilder
from tqdsl.language.lalr import Grammar, load_grammar
from tqdsl.language.lexer import NAME, NUMBER, STRAY, Lexer, Token
from tqdsl.model.limits import MAX_TOKENS
from tqdsl.model.source_text import SIGNS

FUNCTIONS = ("min", "max", "floor", "ceil", "round", "pow", "mod", "log", "func", "filter")
ORDERS = ("<", "<=", ">", ">=")

_SPELLINGS = {**SIGNS, "∧": "&", "∨": "|", "¬": "!", "⇒": "=>", "⇔": "<=>", "‘": "'"}
# Signs whose plain form is one character are replaced before scanning, which moves no column.
_SINGLE_SIGNS = str.maketrans({sign: plain for sign, plain in _SPELLINGS.items() if not plain[1:]})
_PATTERNS = (
    r"(?P<NAME>{word})(?! *+')|(?P<PRIMED>{word}) *+'"
    r'|(?P<STRING>"[^"]*+")|(?P<comment>//.*)'
)
_OPERANDS = (NAME, "FUNCTION", NUMBER, "STRING")
_FILTER_SIGNS = {"+": "sum", "&": "forall", "|": "exists"}


@cache
def prism_grammar() -> Grammar:
    return load_grammar("prism.lark", ["program", "entry"], PrismTreeBuilder)


@cache
def _lexer() -> Lexer:
    signs = {**prism_grammar().signs, "==": STRAY}
    return Lexer(signs, _SPELLINGS, _PATTERNS, "Write what repeats by renaming a module.")


def tokenize(text: str, file: str) -> list[Token]:
    """The tokens of cleaned text. Every word but a function's name is a NAME or PRIMED here."""
    tokens: list[Token] = []
    for number, line in enumerate(text.split("\n"), 1):
        place, room = Place(file, number, 1, line), MAX_TOKENS - len(tokens)
        tokens += _lexer().scan(line.translate(_SINGLE_SIGNS), place, room)
    for n, token in enumerate(tokens[:-2]):
        if token.word in FUNCTIONS and token.type == NAME and tokens[n + 1].text == "(":
            token.type, kind = "FUNCTION", tokens[n + 2]
            if token.word == "filter" and kind.text in _FILTER_SIGNS:
                kind.type, kind.text = NAME, _FILTER_SIGNS[kind.text]
    return tokens


def name_time_bounds(tokens: list[Token], declared: Container[str]) -> None:
    """Make MAX a name again in `F<=MAX (x=3)`, if it is `declared`."""
    for operator, sign, bound in zip(tokens, tokens[1:], tokens[2:], strict=False):
        is_bound = operator.text in ("F", "G", "U", "W", "R") and sign.text in ORDERS
        if is_bound and bound.type == "FUNCTION" and bound.text in declared:
            bound.type = NAME


def entries(tokens: list[Token]) -> Iterator[list[Token]]:
    """The entries of a properties file, each with the semicolon that the file may leave out."""
    entry: list[Token] = []
    depth = 0
    for token in tokens:
        if entry and (token.text == ";" or (depth <= 0 and _begins_entry(entry[-1], token))):
            yield _with_semicolon(entry)
            entry, depth = [], 0
        if token.text != ";":
            entry.append(token)
            depth += token.nesting
    if entry:
        yield _with_semicolon(entry)


def _begins_entry(previous: Token, token: Token) -> bool:
    is_complete = previous.type in _OPERANDS or previous.text in (")", "]")
    return is_complete and begins_operand(token) and token.line is not previous.line


def begins_operand(token: Token) -> bool:
    return token.type in _OPERANDS or token.text in ("(", "!")


def _with_semicolon(entry: list[Token]) -> list[Token]:
    return [*entry, entry[-1].successor("SEMICOLON", ";")]
