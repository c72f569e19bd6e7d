import pytest
import sympy

import tqdsl
from tests.symbolic.textbook import FORMULAS


def with_whole_sums(expression):
    """Each sum that stops one short of a size, as the sum up to that size less its last term."""

    def whole(function, limits):
        index, first, last = limits
        shift, size = last.as_coeff_Add()
        full = sympy.Sum(sympy.expand_power_base(function, force=True), (index, first, size))
        return full - sum(function.subs(index, size - j) for j in range(-shift))

    return expression.replace(sympy.Sum, whole)


def is_zero(difference):
    positive = {x: sympy.Symbol(x.name, positive=True) for x in difference.atoms(sympy.Symbol)}
    difference = with_whole_sums(difference.xreplace(positive))
    sums = {own: sympy.Dummy(positive=True) for own in difference.atoms(sympy.Sum)}
    top = sympy.numer(sympy.together(sympy.expand_power_base(difference.xreplace(sums))))
    return sympy.expand(top) == 0 or sympy.simplify(top) == 0


@pytest.mark.parametrize("name", FORMULAS)
def test_the_formula_equals_the_textbooks(name):
    entry = FORMULAS[name]
    found = tqdsl.closed_form(tqdsl.parse(entry.model), entry.figure, symbolic=entry.symbolic)
    assert is_zero(found.expression - entry.expected), found
    assert not is_zero(found.expression - 2 * entry.expected)
    assert found.condition == entry.condition
    assert found.checked
