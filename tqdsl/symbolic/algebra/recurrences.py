"""The linear recurrence in a size that the numerator and the denominator of a formula obey.

Both are polynomials in the size N, in powers r^N and in recurrent sequences. Raising N by one maps
such polynomials linearly to others, so the first dependence among their shifts is the recurrence.
"""

from __future__ import annotations

from collections import defaultdict
from typing import Any, NamedTuple

import sympy

from tqdsl.symbolic.algebra.function_field import FunctionField
from tqdsl.symbolic.algebra.linear_systems import null_vector
from tqdsl.symbolic.algebra.polynomials import coefficients, substituted, variables, whole
from tqdsl.symbolic.algebra.special import LinearRecurrence
from tqdsl.symbolic.ratio import Ratio

_HIGHEST_ORDER = 12


class Recurrence(NamedTuple):
    """x(N) is the sum of weights[k] x(N - 1 - k), from these first values at N = 0, 1, ..."""

    size: Any
    weights: tuple[Any, ...]
    numerator: tuple[Any, ...]
    denominator: tuple[Any, ...]


def recurrence_of(field: FunctionField, ratio: Ratio) -> Recurrence | None:
    """None if the roots give a closed form, or if there are several sizes or other atoms."""
    used = [field.atoms[k] for k in variables(ratio) & field.atoms.keys()]
    if len(field.sizes.stand_ins) != 1 or not any(len(atom.arguments) > 3 for atom in used):
        return None
    shift = _Shift(field, field.names.index(min(field.sizes.stand_ins)))
    if not variables(ratio) & field.atoms.keys() <= set(shift.moving):
        return None
    shifted = [(whole(ratio.numerator), whole(ratio.denominator))]
    rows: dict[Any, dict[int, Ratio]] = defaultdict(dict)
    for order in range(_HIGHEST_ORDER + 1):
        for side, polynomial in enumerate(shifted[-1]):
            for powers, coefficient in shift.terms(polynomial).items():
                rows[side, powers][order] = coefficient
        if found := null_vector(field, rows.values(), range(order + 1)):
            weights = tuple(-found[k] / found[order] for k in reversed(range(order)))
            top, bottom = (tuple(shift.at_zero(pair[k]) for pair in shifted[:-1]) for k in (0, 1))
            return Recurrence(field.variable(shift.size), weights, top, bottom)
        shifted.append((shift(shifted[-1][0]), shift(shifted[-1][1])))
    return None


class _Shift:
    """Puts N + 1 in the place of N."""

    def __init__(self, field: FunctionField, size: int) -> None:
        self._field, self.size, own = field, size, field.variable(size)
        self._powers: dict[int, Ratio] = {}
        self._sequences: dict[tuple[Ratio, ...], list[int]] = defaultdict(list)
        for number, (build, arguments, _) in field.atoms.items():
            if build is sympy.Pow and arguments[1] == own and size not in variables(arguments[0]):
                self._powers[number] = arguments[0]
            elif build is LinearRecurrence and (arguments[0] - own).number is not None:
                self._sequences[arguments[1:]].append(number)
        self.moving = [size, *self._powers, *(k for u in self._sequences.values() for k in u)]

    def __call__(self, ratio: Ratio) -> Ratio:
        field = self._field
        ratio = substituted(ratio, self.size, field.variable(self.size) + field.one)
        for number, base in self._powers.items():
            ratio = substituted(ratio, number, base * field.variable(number))
        for weights, numbers in self._sequences.items():
            for number, later in zip(numbers[::-1], [field.z, *numbers[:0:-1]], strict=True):
                ratio = substituted(ratio, number, field.variable(later))
            earlier = map(field.variable, reversed(numbers))
            following = field.total(c * u for c, u in zip(weights, earlier, strict=True))
            ratio = substituted(ratio, field.z, following)
        return ratio

    def terms(self, ratio: Ratio) -> dict[tuple[int, ...], Ratio]:
        found: dict[tuple[int, ...], Ratio] = {(): ratio}
        for number in self.moving:
            found = {
                (*powers, k): part
                for powers, rest in found.items()
                for k, part in enumerate(coefficients(rest, number))
                if part
            }
        return found

    def at_zero(self, ratio: Ratio) -> Ratio:
        ones = {*self._powers, *(numbers[-1] for numbers in self._sequences.values())}
        for number in self.moving:
            ratio = substituted(ratio, number, self._field.of(int(number in ones)))
        return ratio
