"""Constants without a value, kept as the symbols of formulas and equations.

A model is checked at its parameters' values, so each such constant gets one that stands in.
"""

from __future__ import annotations

from collections.abc import Sequence
from fractions import Fraction

from tqdsl.compiler.lowering import lower
from tqdsl.compiler.statespace.walk import walk
from tqdsl.errors import ModelError
from tqdsl.interop.prism.constants import Constants
from tqdsl.model.description import Model, RuleDeclaration, VariableDeclaration
from tqdsl.model.resolve import resolve

# Small values suit `1 - p - q`, large ones `N - x`, and either order one of `a - b` and `b - a`.
_STAND_INS = (
    lambda n: Fraction(1, 101 + 100 * n * n),
    lambda n: Fraction(n + 1, 10_007),
    lambda n: 1_000_003 + Fraction(1, n + 2),
    lambda n: 1_000_003 * (n + 1) + Fraction(1, 2),
)
_MOST_STATES_TRIED = 2_000


def leave_open(
    constants: Constants, variables: Sequence[VariableDeclaration], rules: Sequence[RuleDeclaration]
) -> None:
    """Give `constants` stand-ins at which no rate is negative.

    Raises ModelError for a constant that shapes the state space, and so needs a value.
    """
    ends = (end for v in variables for end in (v.low, v.high, v.start))
    effects = (part for r in rules for part in (r.guard, *(u.value for u in r.updates)))
    constants.require(filter(None, (*ends, *effects)))
    failures = []
    for stand_in in _STAND_INS:
        constants.keep_open(stand_in)
        try:
            network = resolve(Model((*constants.parameters, *variables, *rules)))
            walk(lower(network), _MOST_STATES_TRIED)
        except ModelError as error:
            failures.append(error)
        else:
            return
    raise failures[0]
