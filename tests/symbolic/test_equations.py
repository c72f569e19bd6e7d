import itertools
import random

import numpy as np
import pytest
import sympy
from sympy import Matrix, Min, symbols

import tqdsl
from tests.support import MODELS, line, tq
from tests.symbolic import models
from tqdsl.symbolic.balance import balance_system
from tqdsl.symbolic.index_sets import index_sets

lam, alpha, beta = symbols("lam alpha beta")
M = 5


def mu(i):
    return sympy.Symbol(f"mu_{i}")


def robertazzi(*order):
    stations = {
        "Long": f"rate sum(mu[i] * (Long.jobs == i) for i in 1..{M}); capacity {M}",
        "Alpha": "rate alpha; capacity 1",
        "Beta": "rate beta; capacity 1",
    }
    return tqdsl.balance_equations(
        tqdsl.parse(
            f"param lam = 1; param alpha = 2; param beta = 3; param mu = {[4] * M}\n"
            + "".join(f"station {name} {{ {stations[name]} }}\n" for name in order)
            + f"source In {{ rate lam }}; route In -> {' -> '.join(order)} -> exit\n"
            + "blocking before_service"
        )
    )


def up_to_sign(differences):
    return [frozenset({sympy.expand(d), sympy.expand(-d)}) for d in differences]


def generated(equations):
    return set(up_to_sign(equation.lhs - equation.rhs for equation in equations[:-1]))


def test_source_model_has_robertazzis_equations_2_4_to_2_7():
    equations = robertazzi("Long", "Alpha", "Beta")

    def p(*state):
        return equations.p(*state) if state[0] >= 0 else 0

    printed = [beta * p(M, 1, 1) - lam * p(M - 1, 1, 1)]
    for i in range(1, M + 1):
        arrive = lam if i < M else 0
        matrix = Matrix(
            [
                [-(arrive + mu(i)), beta, 0, 0],
                [mu(i), 0, beta, 0],
                [0, -(arrive + beta + mu(i)), 0, alpha],
                [0, mu(i), -(lam + beta), 0],
            ]
        )
        unknowns = Matrix([p(i, 0, 0), p(i, 0, 1), p(i - 1, 1, 1), p(i, 1, 0)])
        known = [
            -lam * p(i - 1, 0, 0),
            (lam + alpha) * p(i - 1, 1, 0) - lam * p(i - 2, 1, 0),
            -lam * p(i - 1, 0, 1),
            -lam * p(i - 2, 1, 1),
        ]
        printed += matrix * unknowns - Matrix(known)
    assert len(set(up_to_sign(printed)) & generated(equations)) == 4 * M + 1


def test_destination_model_has_robertazzis_equations_3_4_to_3_7():
    equations = robertazzi("Alpha", "Beta", "Long")

    def p(*state):
        return equations.p(*state) if state[2] <= M else 0

    printed = [lam * p(0, 0, 0) - mu(1) * p(0, 0, 1)]
    for i in range(M, 0, -1):
        below = mu(i - 1) if i > 1 else 0
        matrix = Matrix(
            [
                [-(lam + mu(i)), beta, 0, 0],
                [lam, 0, beta, 0],
                [0, -(lam + beta + below), 0, alpha],
                [0, lam, -(beta + below), 0],
            ]
        )
        unknowns = Matrix([p(0, 0, i), p(0, 1, i - 1), p(1, 1, i - 1), p(1, 0, i - 1)])
        known = [
            -mu(i + 1) * p(0, 0, i + 1),
            (alpha + mu(i)) * p(1, 0, i) - mu(i + 1) * p(1, 0, i + 1),
            -mu(i) * p(0, 1, i),
            -mu(i) * p(1, 1, i),
        ]
        printed += matrix * unknowns - Matrix(known)
    assert len(set(up_to_sign(printed)) & generated(equations)) == 4 * M + 1


@pytest.mark.parametrize(("n", "m", "c"), [(3, 1, 1), (5, 2, 3)])
def test_tandem_has_oniszczuks_equations_1_and_2(n, m, c):
    equations, full = tqdsl.balance_equations(tqdsl.parse(models.oniszczuk(n, m, c))), c + m

    def p(i, j):
        blocked = max(0, j - full)
        return equations.p(i + blocked, blocked, j - blocked)

    def a(i):
        return i * sympy.Symbol("muA")

    def b(j):
        return min(j, c) * sympy.Symbol("muB")

    def top(i, j):
        return -(lam + b(j)) * p(i, j) + a(1) * p(1, j - 1) + b(j + 1) * p(0, j + 1)

    def inner(i, j):
        inflow = lam * p(i - 1, j) + a(i + 1) * p(i + 1, j - 1) + b(j + 1) * p(i, j + 1)
        return inflow - (lam + b(j) + a(i)) * p(i, j)

    rows, last = range(1, n), full + n
    first = [
        -lam * p(0, 0) + b(1) * p(0, 1),
        *(top(0, j) for j in range(1, full + 1)),
        *(-(lam + a(i)) * p(i, 0) + lam * p(i - 1, 0) + b(1) * p(i, 1) for i in rows),
        *(inner(i, j) for i in rows for j in range(1, full + 1)),
        -a(n) * p(n, 0) + lam * p(n - 1, 0) + b(1) * p(n, 1),
        *(
            -(b(j) + a(n)) * p(n, j) + lam * p(n - 1, j) + b(j + 1) * p(n, j + 1)
            for j in range(1, full)
        ),
        -(b(full) + a(n)) * p(n, full) + lam * p(n - 1, full),
    ]
    second = [
        *(top(0, j) for j in range(full + 1, last)),
        -b(last) * p(0, last) + a(1) * p(1, last - 1),
        *(inner(i, j) for i in range(1, n - 1) for j in range(full + 1, last - i)),
        *(
            -(b(last - i) + a(i)) * p(i, last - i)
            + lam * p(i - 1, last - i)
            + a(i + 1) * p(i + 1, last - i - 1)
            for i in rows
        ),
    ]
    assert set(up_to_sign(first + second)) == generated(equations)


def test_sympy_solves_the_equations_as_they_come():
    equations = tqdsl.balance_equations(tqdsl.parse(models.one_station(1, 2)), mu=1)
    solution = sympy.solve(equations, equations.unknowns)
    assert sympy.simplify(solution[equations.p(2)] - lam**2 / (1 + lam + lam**2)) == 0
    assert equations.states == [(0,), (1,), (2,)]
    assert r"{\lambda}\,p(0) &= p(1)" in equations._repr_latex_()


@pytest.mark.parametrize("text", [text for text, _ in models.QUESTIONS])
def test_generator_at_the_values_is_the_numeric_one(text):
    from tqdsl.model.resolve import resolve

    model = tqdsl.parse(text)
    (matrix, states), chain = tqdsl.symbolic_generator(model), tqdsl.build_chain(model)
    values = {sympy.Symbol(name): value for name, value in resolve(model).parameters.items()}
    assert isinstance(matrix, sympy.SparseMatrix)
    assert matrix.free_symbols
    assert states == list(chain.states)
    assert np.array(matrix.subs(values), float) == pytest.approx(chain.generator.toarray())


JUMPS = """
    param a = 1; param b = 2
    var x in 0..12; var y in 0..4
    rule pair  { when x < 11; rate if x > 2 * y then a else a * (x + 1) / (b + y); do x += 2 }
    rule climb { when y < 4; rate b * max(x, 3 * y + 1) + a * (x mod 4 == 0); do y += 1 }
    rule reset { when y == 4; rate b^2; do y = 0, x = floor(x / 4) * 2 }
"""
GROUPED = [models.oniszczuk(5, 2, 3), models.CLOSED, models.GAMBLER, models.FAILING, JUMPS]


@pytest.mark.parametrize("text", [*GROUPED, models.branching("before_service")])
def test_groups_expand_back_to_the_chain(text):
    model = tqdsl.parse(text)
    matrix, states = tqdsl.symbolic_generator(model)
    numbers, entries, covered = {state: n for n, state in enumerate(states)}, {}, []
    for equation in balance_system(model, group=True).equations:
        for values in models.points_of(equation.ranges, {}):

            def number(state, values=values):
                return numbers[tuple(int(sympy.sympify(c).xreplace(values)) for c in state)]

            covered.append(number(equation.state))
            for sign, side in zip((-1, 1), equation.sides, strict=True):
                for term in side:
                    entries[number(term.state), covered[-1]] = sign * term.rate.xreplace(values)
    assert sorted(covered) == list(range(len(states)))
    assert entries.keys() == matrix.todok().keys()
    assert all(sympy.cancel(entry - matrix[place]) == 0 for place, entry in entries.items())


def test_a_thousand_states_read_in_a_page():
    assert len(balance_system(tqdsl.parse(line(3, 9, 1, 2)), group=True).equations) <= 3**3
    system = balance_system(tqdsl.parse(models.oniszczuk(30, 16, 4)), group=True)
    assert (len(system.chosen), len(system.equations)) == (1116, 13)
    i, k, mu_a, mu_b = symbols("i k muA muB")
    inner = max(system.equations, key=lambda equation: equation.count)
    assert inner.sides[0][0].rate == lam + i * mu_a + Min(k, 4) * mu_b


@pytest.mark.parametrize("seed", range(20))
def test_regions_describe_exactly_their_points(seed):
    rng = random.Random(seed)
    slopes, holes = [rng.randint(-2, 2) for _ in range(3)], rng.choice([0, 0.1])
    points = [
        point
        for point in itertools.product(range(5), range(0, 8, 2), range(4))
        if np.dot(slopes, point) < 4 and rng.random() >= holes
    ]
    described = []
    for region in index_sets(points):
        found = [()]
        for low, high, step in region.extents:

            def at(bound, point):
                return bound.constant + sum(s * point[axis] for axis, s in bound.slopes.items())

            found = [(*p, v) for p in found for v in range(at(low, p), at(high, p) + 1, step or 1)]
        described += found
    assert sorted(described) == points


def test_text_has_a_legend_labels_and_the_chosen_states():
    out = tq("equations", MODELS / "tandem.tq", "--where", "Cut.jobs == 2", "-p", "lam=1/2").out
    assert "i  Cut.jobs" in out
    assert "2*mu*p(2, 1) = (1/2)*p(1, 1) + mu*p(2, 2)" in out
    assert out.count(" = ") == 1 + 3 + 1
    assert "+ mu*p(2, 2)   [Pack -> exit]" in tq("equations", MODELS / "tandem.tq", "--labels").out


def test_branches_of_a_route_come_together_again(tmp_path):
    (tmp_path / "m.tq").write_text(models.branching("repeat").replace("q", "p"))
    assert "(1/s)*P(1, 0, 0) = " in tq("equations", tmp_path / "m.tq").out


@pytest.mark.parametrize(
    ("where", "words"),
    [("Cut.jobs > 5", "none of the 9"), ("Cat.jobs > 1", "Cut"), ("1 / Cut.jobs > 0", "no value")],
)
def test_a_wrong_selection_is_refused(where, words):
    run = tq("equations", MODELS / "tandem.tq", "--where", where)
    assert (run.code, run.out) == (2, "")
    assert words in run.err


def test_a_large_chain_is_refused():
    with pytest.raises(tqdsl.LimitError, match="--max-states"):
        tqdsl.symbolic_generator(tqdsl.parse(models.one_station(1, 9)), max_states=5)


def test_several_closed_classes_are_warned_of(tmp_path):
    (tmp_path / "m.tq").write_text(models.GAMBLER)
    assert "many solutions" in tq("equations", tmp_path / "m.tq").err
