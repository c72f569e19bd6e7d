"""Reading the two sides of `-p name=value` with the grammar of .tq."""

from __future__ import annotations

import re
from functools import cache, lru_cache
from itertools import accumulate
from typing import Any

from tqdsl.errors import Finding, ModelError, Place
from tqdsl.language.lalr import Grammar, load_grammar
from tqdsl.language.lexer import DECIMAL, EOF, Token
from tqdsl.language.parsing import TqDriver, parse_piece
from tqdsl.language.tokens import tq_lexer
from tqdsl.language.tree import Children, TreeBuilder
from tqdsl.language.unit_spellings import SECONDS, mentions_time, unit_advice
from tqdsl.model.description import Model
from tqdsl.model.expressions.operators import Exact
from tqdsl.model.limits import check_nesting, read_number
from tqdsl.model.overrides import VALUE_FORMS, Value
from tqdsl.model.resolution.folding import value_of
from tqdsl.model.resolution.scope import Scope
from tqdsl.model.resolution.translation import Environment
from tqdsl.model.source_text import clean, normal_name, plain_signs
from tqdsl.model.syntax import ListOf, Literal, Node, free_names

_AFTER_NUMBER = re.compile(r"\d\s*(?:per\s+)?([^\W\d]+)$")


@lru_cache(maxsize=1024)
def parse_element(key: str) -> tuple[str, tuple[int, ...]]:
    """The name and the indices in `sizes[2]` or `P[1, 2]`. Other text is returned as the name."""
    key = normal_name("".join(clean(key).split()))
    name, _, rest = key.partition("[")
    if not rest.endswith("]") or "#" in rest:
        return key, ()
    try:
        indices = parse_piece(f"_[{rest}", "<name>", "name").indices
    except ModelError:
        return key, ()
    path = tuple(i.value for i in indices if isinstance(i, Literal) and isinstance(i.value, int))
    return (name, path) if len(path) == len(indices) else (key, ())


def parse_value(text: str) -> Value:
    """The value of a constant expression or a list of them. Raises ModelError if it has none."""
    text = plain_signs(clean(text, "the value")).replace("\n", " ").strip()
    if DECIMAL.fullmatch(text):
        return read_number(text)  # The commonest value is not worth loading a parser for.
    line = Place("the value", 1, 1, text)
    tokens = [*tq_lexer().scan(text, line, len(text)), Token(EOF, "", line, len(text) + 1)]
    check_nesting(max(accumulate(token.nesting for token in tokens)), None)
    node = _ValueDriver(_value_grammar(), tokens, "expression").parse()
    if text.casefold() == "infinite":
        mend = "Write 'infinite' in the model, in place of the parameter, or give a large number."
        raise ModelError(Finding("a parameter is a number, and cannot be infinite", mend))
    if names := set(free_names(node)):
        if units := sorted(names & SECONDS.keys()):
            mend = f"Write a time as 2 {units[0]}, and a rate as 2 per {units[0]}."
            raise ModelError(Finding(f"'{text[:60]}' is not a value", mend))
        raise ModelError(Finding(f"'{text[:60]}' is not a value, since it has a name", VALUE_FORMS))
    if "#" in text:  # A comment would turn the typo 1#0 into 1.
        raise ModelError(_not_a_value(text))
    return _evaluated(node)


def parse_with_units(text: str) -> Node:
    """The syntax tree of a constant such as `1 h + 30 min`. Raises ModelError if it is none."""
    try:
        node: Node = parse_piece(text, "the value")
    except ModelError:
        raise ModelError(_not_a_value(text)) from None
    if "#" in text or any(free_names(node)):
        raise ModelError(_not_a_value(text))
    return node


def _not_a_value(text: str) -> Finding:
    word = last[1] if (last := _AFTER_NUMBER.search(text)) else ""
    if mentions_time(word) and word.lower() not in SECONDS:
        return Finding(f"there is no unit '{word}'", unit_advice(word))
    left, _, right = text.partition(",")
    if left.lstrip("+-").isdecimal() and right.isdecimal():
        mend = f"Write {left}.{right} for a decimal number, or [{left}, {right}] for a list."
        return Finding(f"'{text}' has a comma", mend)
    return Finding(f"'{text[:60]}' is not a value", VALUE_FORMS)


def _evaluated(node: Node) -> Value:
    return [_evaluated(item) for item in node.items] if isinstance(node, ListOf) else _number(node)


def _number(node: Node) -> Exact:
    """A value names nothing, so it is resolved as a parameter of an empty model would be."""
    if isinstance(node, Literal):
        return node.value
    constants = Environment(Scope(Model()), None, {}, "a parameter")
    return value_of(constants.expression(node), f"'{node.place and node.place.text[:60]}'", None)


class _ValueDriver(TqDriver):
    def explain(self) -> Finding:
        return _not_a_value(self.tokens[0].line.text)


class _FoldingBuilder(TreeBuilder):
    """Folds constants while parsing, from left to right. A result is a Literal, even if negative.

    Resolving the whole tree would regroup long products, and so round them differently. Saved
    sweeps hold a digest of their values, which must therefore stay the same to the last digit.
    """

    def _folded(self, children: Children) -> Node:
        result: Node = children[0]
        for operator, operand in zip(children[1::2], children[2::2], strict=True):
            result = _literal(TreeBuilder.sum([result, operator, operand]))
        return result

    sum = product = power = _folded

    def signed(self, children: Children) -> Any:
        return _literal(super().signed(children)) if children[0].text == "-" else children[1]

    def name(self, children: Children) -> Node:
        node = super().name(children)
        return _literal(node) if children[0].word in ("true", "false") else node


def _literal(node: Node) -> Node:
    """The value of `node` if all its operands are numbers, and else `node` itself."""
    return Literal(_number(node)) if all(isinstance(c, Literal) for c in node.children()) else node


@cache
def _value_grammar() -> Grammar:
    return load_grammar("tq.lark", ["expression"], _FoldingBuilder)
