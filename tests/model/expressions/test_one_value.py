"""An expression has one value in every evaluator, which SymPy's exact arithmetic confirms."""

import random
from types import SimpleNamespace

import numpy as np
import pytest
import sympy

import tqdsl
from tqdsl.compiler import arrays
from tqdsl.compiler.bytecode import interpreter
from tqdsl.compiler.bytecode.program import assemble
from tqdsl.compiler.statespace.walk import _partial_evaluator, _reader
from tqdsl.model.expressions.intervals import Box
from tqdsl.model.expressions.tree import Number, Var, substitute
from tqdsl.model.resolve import resolve
from tqdsl.solvers.results.measures import calculate

pytestmark = pytest.mark.filterwarnings("ignore::tqdsl.TqWarning")

XS = [0, 1, 2, 3, 4, 8, 9, 10, 27, 30, 64, 100, 125, 243, 1000, 1003]
Q = sympy.Rational


def log_base(base):
    def value(x):
        power = sympy.integer_log(x, base)
        return sympy.Integer(power[0]) if power[1] else sympy.log(x) / sympy.log(base)

    return f"(if x > 0 then log(x) / log({base}) else 0)", lambda x: value(x) if x else Q(0)


# Numbers that are whole or equal to each other in many states, although floats round on the way.
NUMBERS = [
    *map(log_base, (2, 3, 5, 10)),
    ("x", Q),
    ("3", lambda x: Q(3)),
    ("x ^ (1/3)", sympy.cbrt),
    ("x ^ (2/3)", lambda x: sympy.cbrt(x) ** 2),
    ("sqrt(x) ^ 2", Q),
    ("sqrt(x) * sqrt(x)", Q),
    ("sqrt(2 * x) / sqrt(2)", sympy.sqrt),
    ("sqrt(x)", sympy.sqrt),
    ("root * root * x", lambda x: Q(2 * x)),
    ("x * 0.1", lambda x: Q(x, 10)),
    ("(x + 0.1 - x) * 30", lambda x: Q(3)),
    ("x / 49 * 49", Q),
    ("10 * mod(x * 0.1, 1)", lambda x: Q(x % 10)),
    ("mod(x, 0.1)", lambda x: Q(0)),
    ("mod(sqrt(x) ^ 2, 3)", lambda x: Q(x % 3)),
    ("(log(x + 1) + log(3) - log(3 * x + 3))", lambda x: Q(0)),
    ("max(x * 0.3, 3)", lambda x: max(Q(3 * x, 10), Q(3))),
]
COMPARED = {"<": (-1,), "<=": (-1, 0), "==": (0,), "!=": (-1, 1), ">=": (0, 1), ">": (1,)}


def sign(number):
    value = sympy.N(number, 40)
    return 0 if abs(value) < 1e-30 else 1 if value > 0 else -1


def floor(number):
    return int(sympy.N(number + Q(1, 10**30), 40) // 1)


def decision(seed):
    """The text of an expression whose values are whole, and a function that gives them."""
    rng = random.Random(seed)
    (a, f), (b, g) = rng.choice(NUMBERS), rng.choice(NUMBERS)
    symbol = rng.choice(list(COMPARED))

    def holds(left, right):
        return int(sign(left - right) in COMPARED[symbol])

    return [
        (f"floor({a})", lambda x: floor(f(x))),
        (f"ceil({a} + {b})", lambda x: -floor(-f(x) - g(x))),
        (f"abs(floor({a} - {b}))", lambda x: abs(floor(f(x) - g(x)))),
        (f"({a} {symbol} {b})", lambda x: holds(f(x), g(x))),
        (
            f"({a} != 0 and {b} / ({a}) {symbol} 1)",
            lambda x: int(sign(f(x)) != 0 and holds(g(x) / f(x), 1)),
        ),
    ][seed % 5]


@pytest.mark.parametrize("seed", range(120))
def test_every_evaluator_gives_the_true_value(seed):
    text, truth = decision(seed)
    model = "param root = sqrt(2); var x in 0..2000; rule r { rate 1; do x = 0 }"
    network = resolve(tqdsl.parse(f"{model}; measure m = mean({text})"))
    (expression,) = network.measures["m"].value.arguments
    program = assemble(SimpleNamespace(variables=network.variables, rules=[]), [expression])
    code = program.code, program.numbers, program.entries[0]
    in_arrays = arrays.evaluate(expression, lambda _: np.array(XS), len(XS))
    for row, x in enumerate(XS):
        state = {Var("x"): Number(x)}
        symbolic = _partial_evaluator(expression, {"x": 0})((x,))
        found = {
            "folder": calculate(substitute(expression, lambda n, s=state: s.get(n, n)), None),
            "walk": _reader(expression, {"x": 0})((x,)),
            "symbolic walk": calculate(symbolic, None)
            if hasattr(symbolic, "operator")
            else symbolic,
            "arrays": in_arrays[row],
            "bytecode": interpreter.evaluate(*code, np.array([x]), np.zeros(program.stack_size)),
            "measures": calculate(expression, lambda _, x=x: float(x)),
        }
        assert found == dict.fromkeys(found, truth(x)), (text, x)
        low, high = Box({"x": (x, x)}, "x").range_of(expression)
        assert low <= truth(x) <= high, (text, x)


@pytest.mark.parametrize("seed", range(10))
def test_every_method_sets_a_variable_to_the_true_value(seed):
    text, truth = decision(seed)
    x = random.Random(seed).choice([8, 27, 125, 243, 1000])
    model = tqdsl.parse(f"""
        param root = sqrt(2)
        var x in 0..1000 = {x}
        var y in -1..5000 = -1
        var z in 0..1
        rule set {{ when y < 0; rate 1; do y = {text} }}
        rule flip {{ rate 1; do z = 1 - z }}
        measure y_ends = prob(y == {truth(x)})
        measure read = mean({text})
    """)
    for how in ({}, {"rational": True}, {"method": "simulation", "seed": 1}):
        measures = tqdsl.solve(model, **how).measures
        assert measures == pytest.approx({"y_ends": 1, "read": truth(x)}, rel=1e-9), (text, how)
    assert tqdsl.formula(model, "y_ends") == 1


LOGARITHM = """
param PAD = 1
var x in 1..8 = 1
var p in 0..PAD = 0
rule up   { when x < 8; rate 1; do x += 1 }
rule down { when x > 1; rate floor(log(x) / log(2)); do x -= 1 }
rule a { when p < PAD; rate 1; do p += 1 }
rule b { when p > 0; rate 2; do p -= 1 }
measure top = prob(x == 8)
measure bits = floor(log(8) / log(2))
measure side = floor(1000 ^ (1/3))
measure whole = floor(190 * top) + ceil(190 * top) + (top == 1/190)
"""


@pytest.mark.parametrize(
    ("pad", "how"),
    [(1, {}), (1, {"rational": True}), (3000, {"method": "exact"}), (3000, {"method": "auto"})],
)
def test_a_whole_logarithm_does_not_depend_on_the_size_of_the_chain(pad, how):
    measures = tqdsl.solve(tqdsl.parse(LOGARITHM, PAD=pad), **how).measures
    assert measures == pytest.approx({"top": 1 / 190, "bits": 3, "side": 10, "whole": 3})


def test_a_formula_with_a_whole_logarithm_is_exact():
    model = tqdsl.parse(LOGARITHM)
    assert [tqdsl.formula(model, name) for name in ("top", "bits", "side")] == [Q(1, 190), 3, 10]


@pytest.mark.parametrize(("pad", "method"), [(1, "exact"), (9000, "exact"), (1, "simulation")])
def test_a_guard_is_read_from_the_left(pad, method):
    text = f"""
        var x in 0..2 = 2
        var p in 0..{pad}
        rule pad {{ when x == 2; rate 1; do p = min(p + 1, {pad}) }}
        rule go {{ when p == {pad}; rate 1; do x = mod(x + 1, 3) }}
        rule guarded {{ when GUARD; rate 1; do x = 2 }}
        measure m = prob(x == 1)
    """
    safe = tqdsl.solve(tqdsl.parse(text.replace("GUARD", "x > 0 and 1 / x > 0.5")), method, seed=1)
    assert safe.measures["m"] == pytest.approx(0.2, rel=0.05)
    with pytest.raises(tqdsl.ModelError, match="divides by zero"):
        tqdsl.solve(tqdsl.parse(text.replace("GUARD", "1 / x > 0.5 and x > 0")), method)


def test_a_root_is_not_passed_off_as_a_fraction():
    text = "var x in 0..1; rule r { rate 1; do x = 1 - x }; measure m = sqrt(2) * mean(x)"
    measures = tqdsl.solve(tqdsl.parse(f"{text}; measure q = (1/27)^(1/3)"), rational=True).measures
    assert isinstance(measures["m"], float) and measures["q"] * 3 == 1


def test_a_remainder_that_floats_have_lost_is_refused():
    text = "var x in 60..61; rule r { rate 1; do x = 121 - x }; measure m = mean(mod(3^x, 7))"
    assert tqdsl.solve(tqdsl.parse(text), rational=True).measures["m"] == 2
    with pytest.raises(tqdsl.ModelError, match="remainder"):
        tqdsl.solve(tqdsl.parse(text))
