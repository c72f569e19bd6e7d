"""The parser for grammar/tq.lark, and its keywords and signs."""

from __future__ import annotations

from functools import cache

from tqdsl.language.lalr import Grammar, load_grammar
from tqdsl.language.tree import TreeBuilder

# A whole model, and the pieces that the builder and the command line read.
_STARTS = [
    "model",
    "expression",
    "declared",
    "name",
    "loops",
    "looped_name",
    "branch_key",
    "route_step",
    "batch_size",
    "size_key",
    "updates",
    "clause",
]


@cache
def tq_grammar() -> Grammar:
    return load_grammar("tq.lark", _STARTS, TreeBuilder)


def keywords() -> dict[str, str]:
    """Each keyword of the grammar, with the name of its terminal."""
    return tq_grammar().keywords


def signs() -> dict[str, str]:
    """Each operator and punctuation mark of the grammar, with the name of its terminal."""
    return tq_grammar().signs
