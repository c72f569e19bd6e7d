"""Equations and generators of endless chains, and with sizes as symbols."""

import json
import random

import pytest
import sympy
from sympy import Function, Matrix, Min, Sum, oo, symbols

import tqdsl
from tests.support import MODELS, tq
from tests.symbolic.models import points_of
from tqdsl.symbolic.indexed.least_sizes import valid_sizes

lam, mu, nu, g, N, K, c, m, i, j, k = symbols("lam mu nu g N K c m i j k")
p = Function("p")

PARAMETERS = """
    param lam = 1; param mu = 2; param nu = 3; param g = 0.5; param N = 5; param c = 2; param K = 6
"""
BIRTHS = "var x in 0..infinite; rule up { rate lam; do x += 1 }\n"
DEATHS = "rule down { when x > 0; rate mu; do x -= 1 }\n"


def queue(settings="", arrivals="lam"):
    stations = f"source In {{ rate {arrivals} }}; station Q {{ rate mu; {settings} }}"
    return f"{PARAMETERS}{stations}; route In -> Q -> exit"


def equations_of(text, *sizes):
    return tqdsl.balance_equations(tqdsl.parse(text), symbolic=sizes)


def rows(equations):
    """Flow in less flow out, with the ends of each range."""
    return [
        (sympy.expand(equation.rhs - equation.lhs), [(s.low, s.high) for s in ranges])
        for equation, ranges in zip(equations, equations.ranges, strict=False)
    ]


def printed(*pairs):
    return [(sympy.expand(balance), ranges) for balance, ranges in pairs]


EMPTY = (mu * p(1) - lam * p(0), [])


def birth_death(down=mu, above=mu):
    return lam * p(i - 1) + above * p(i + 1) - (lam + down) * p(i)


def test_one_server():
    endless, finite = equations_of(queue()), equations_of(queue("capacity N"), "N")
    assert rows(endless) == printed(EMPTY, (birth_death(), [(1, oo)]))
    assert endless[-1].lhs == Sum(p(i), (i, 0, oo))
    full = (lam * p(N - 1) - mu * p(N), [])
    assert rows(finite) == printed(EMPTY, (birth_death(), [(1, N - 1)]), full)
    assert (finite.condition, endless.condition) == (N >= 1, True)


def test_many_servers_repeat_from_their_number_on():
    for servers, sizes in ((c, ["c"]), (40, [])):
        assert rows(equations_of(queue(f"servers {servers}"), *sizes)) == printed(
            EMPTY,
            (birth_death(i * mu, (i + 1) * mu), [(1, servers - 1)]),
            (birth_death(servers * mu, servers * mu), [(servers, oo)]),
        )


def test_a_reset_gives_a_sum():
    text = PARAMETERS + BIRTHS + DEATHS + "rule disaster { rate g; do x = 0 }"
    assert equations_of(text)[0].rhs == mu * p(1) + Sum(g * p(j), (j, 1, oo))


def test_oniszczuks_equations_1_and_2_in_their_sizes():
    equations = tqdsl.balance_equations(
        tqdsl.load(MODELS / "papers/oniszczuk.tq"), symbolic=["N", "m", "c"]
    )
    assert equations.condition == (N >= 1) & (c >= 1) & (m >= 0)
    mu_a, mu_b, full = *symbols("muA muB"), c + m

    def b(jobs):
        return mu_b * (Min(jobs, c) if jobs.has(k) else 1 if jobs == 1 else c)

    def flows(row, column, arrives=1, left=1, above=1, right=1):
        """The paper's general equation, less the terms that an edge lacks."""
        column = sympy.sympify(column)
        out = lam * arrives + row * mu_a + (b(column) if column != 0 else 0)
        into = lam * p(row - 1, column) * above + b(column + 1) * p(row, column + 1) * right
        return into + (row + 1) * mu_a * p(row + 1, column - 1) * left - out * p(row, column)

    def in_the_papers_state(balance):
        return balance.replace(p, lambda jobs, blocked, second: p(jobs - blocked, second + blocked))

    assert [(in_the_papers_state(balance), ends) for balance, ends in rows(equations)] == printed(
        (flows(0, 0, left=0, above=0), []),
        (flows(0, k, above=0), [(1, full - 1)]),
        (flows(0, full, above=0), []),
        (flows(i, 0, left=0), [(1, N - 1)]),
        (flows(i, k), [(1, N - 1), (1, full - 1)]),
        (flows(i, full), [(1, N - 1)]),
        (flows(0, full + i, above=0), [(1, N - 1)]),
        (flows(i - j, full + j), [(2, N - 1), (1, i - 1)]),
        (flows(N, 0, arrives=0, left=0), []),
        (flows(N, k, arrives=0, left=0), [(1, full - 1)]),
        (flows(N, full, arrives=0, left=0, right=0), []),
        (flows(N - j, full + j, arrives=0, right=0), [(1, N - 1)]),
        (flows(0, full + N, arrives=0, above=0, right=0), []),
    )


def test_brandwajn_and_sahais_cell_in_its_sizes():
    """Each of the cell's three rates depends on its own node, as λ(n), μ(n) and u(n) do."""
    cell = """
        source In { rate lam / (1 + A.jobs) }
        station A { rate mu * A.jobs; capacity N }; station B { rate nu + B.jobs; capacity K }
        route In -> A -> B -> exit; blocking before_service
    """
    equations = equations_of(PARAMETERS + cell, "N", "K")
    expected = []
    for a, first in ((0, []), (i, [(1, N - 1)]), (N, [])):
        for b, second in ((0, []), (j, [(1, K - 1)]), (K, [])):
            out = int(a != N) * lam / (1 + a) + int(b != K) * mu * a + int(b != 0) * (nu + b)
            into = lam / a * p(a - 1, b) if a != 0 else 0
            into += int(a != N and b != 0) * mu * (a + 1) * p(a + 1, b - 1)
            into += int(b != K) * (nu + b + 1) * p(a, b + 1)
            expected.append((into - out * p(a, b), first + second))
    for (found, ends), (balance, ranges) in zip(rows(equations), expected, strict=True):
        assert (sympy.simplify(found - balance), ends) == (0, ranges)
    assert equations.condition == (N >= 1) & (K >= 1)


def test_a_batch_moves_several_levels_in_one_event():
    def inside(text):
        equations = equations_of(text)
        ((balance, ends),) = [row for row in rows(equations) if oo in sum(row[1], ())]
        return balance.replace(p, lambda level, *_: p(level)), ends

    stays = (lam + mu) * p(i)
    served, arriving = lam * p(i - 1) + mu * p(i + 4), lam * p(i - 12) + mu * p(i + 1)
    assert inside(queue("batch 4")) == (sympy.expand(served - stays), [(5, oo)])
    assert inside(queue("", "lam; batch 12")) == (sympy.expand(arriving - stays), [(12, oo)])


CYCLE = """
    class J { population K at A }; station A { rate lam }; station B { rate mu; capacity N }
    route A -> B -> A; blocking before_service
"""
LATE = f"""
    var x in 0..N; {DEATHS}
    rule up {{ when x < N; rate if x < 30 then lam / N else nu; do x += 1 }}
"""
STOCK = """
    var x in 0..K = K
    rule sell { when x > 0; rate lam; do x -= 1 }; rule refill { when x <= c; rate g; do x = K }
"""
SIZED = [
    (queue("servers c; capacity K"), {"c": 7, "K": 23}, (c >= 1) & (K >= 1) & (c <= K)),
    (queue("servers c; capacity 20"), {"c": 17}, (c >= 1) & (c <= 20)),
    (queue("capacity 2 * N + 1; mttf 1 / g; mttr 1 / nu"), {"N": 12}, N >= 1),
    (queue(arrivals="lam * (N - Q.jobs)"), {"N": 19}, N >= 1),
    (PARAMETERS + CYCLE, {"N": 14, "K": 31}, (N >= 1) & (K >= 1) & (K >= N)),
    (PARAMETERS + LATE, {"N": 47}, N >= 31),
    (PARAMETERS + STOCK, {"c": 9, "K": 25}, (c >= 0) & (K >= 1) & (c + 1 <= K)),
]


@pytest.mark.parametrize(("text", "sizes", "condition"), SIZED)
def test_at_large_sizes_they_are_the_listed_equations(text, sizes, condition):
    indexed, listed = (
        equations_of(text, *sizes),
        tqdsl.balance_equations(tqdsl.parse(text), **sizes),
    )
    assert (
        indexed.condition.canonical == condition.canonical
        if condition.is_Relational
        else (
            {part.canonical for part in indexed.condition.args}
            == {part.canonical for part in condition.args}
        )
    )
    at = {sympy.Symbol(name): size for name, size in sizes.items()}
    written = [
        sympy.expand(balance.subs(values).doit().replace(p, listed.p))
        for (balance, _), ranges in zip(rows(indexed), indexed.ranges, strict=True)
        for values in points_of(ranges, at)
    ]
    assert len(written) == len(listed.states)
    assert set(written) == {balance for balance, _ in rows(listed)}


def test_sizes_outside_the_claim_are_warned_of(tmp_path):
    (tmp_path / "m.tq").write_text(PARAMETERS + LATE)
    run = tq("equations", tmp_path / "m.tq", "--symbolic", "N")
    assert "N >= 31" in run.out and "own N = 5" in run.err


def test_the_order_of_the_models_own_sizes_chooses_the_case():
    roomy = tqdsl.balance_equations(tqdsl.parse(PARAMETERS + CYCLE), symbolic=["N", "K"], N=9)
    assert roomy.condition.subs({N: 9, K: 6}) and roomy.states[0] == (0, K)


@pytest.mark.parametrize("seed", range(8))
def test_the_least_sizes_of_a_known_region_are_found(seed):
    rng = random.Random(seed)
    low, gap = [rng.randint(0, 3) for _ in range(3)], rng.randint(-1, 2)

    def holds(sizes):
        return all(n >= least for n, least in zip(sizes, low, strict=True)) and (
            sizes[2] - sizes[0] >= gap
        )

    limits = valid_sizes(holds, [(5, 5, 10)], (8, 8, 13))
    for _ in range(300):
        sizes = tuple(rng.randint(0, 20) for _ in range(3))
        assert all(limit.holds(sizes) for limit in limits) == holds(sizes)


def test_a_variable_that_another_bounds_is_not_endless():
    text = f"""{PARAMETERS} var x in 0..infinite; var y in 0..1200 = 1200
        rule up {{ when y > 0; rate lam; do x += 1, y -= 1 }}
        rule down {{ when x > 0; rate mu; do x -= 1, y += 1 }}"""
    assert len(equations_of(text).states) == 1201


@pytest.mark.parametrize(
    ("text", "arguments", "code", "words"),
    [
        (queue("capacity N"), ["--symbolic", "n"], 2, "'N'"),
        (queue("capacity N"), ["--symbolic", "N", "--max-states", "3"], 3, "--max-states"),
        ((MODELS / "pallet_loop.tq").read_text(), ["--symbolic", "pallets"], 3, "bounds no count"),
        (queue("capacity N * N"), ["--symbolic", "N"], 3, "no fixed set of ranges"),
        (queue().replace("rate mu;", "service erlang(N, 1)"), ["--symbolic", "N"], 3, "variables"),
        (queue().replace("rate mu;", "service deterministic(1)"), [], 3, "exponential phases"),
        (
            PARAMETERS + BIRTHS + "rule down { when x * x > 50; rate mu; do x -= 1 }",
            ["--max-states", "2000"],
            3,
            "'down' has a condition that is not linear",
        ),
        (
            "class A; class B; source S { rate 1 for A; rate 1 for B }; station Q { rate 3 }\n"
            "route S -> Q -> exit",
            [],
            3,
            "order of the jobs",
        ),
    ],
)
def test_a_refusal_says_why(text, arguments, code, words, tmp_path):
    (tmp_path / "m.tq").write_text(text)
    run = tq("equations", tmp_path / "m.tq", *arguments)
    assert (run.code, run.out) == (code, "")
    assert words in run.err


def test_text_and_json(tmp_path):
    (path := tmp_path / "m.tq").write_text(queue("servers c"))
    out = tq("equations", path, "--symbolic", "c", "--where", "Q.jobs >= c").out
    assert "for i = c, c + 1, ..." in out and "c - 1" not in out
    found = json.loads(tq("equations", path, "--symbolic", "c", "--json").out)
    assert (found["states"], found["sizes"], found["conditions"]) == (None, ["c"], ["c >= 1"])
    assert found["equations"][2]["ranges"] == [{"index": "i", "low": "c", "high": "oo", "step": 1}]
    assert sympy.sympify(found["normalization"]["left"]) == Sum(p(i), (i, 0, oo))
    assert r"c \ge 1" in equations_of(queue("servers c"), "c")._repr_latex_()


def test_the_blocks_of_erlang_service():
    text = queue().replace("rate mu;", "service erlang(2, 2 / mu)")
    generator = tqdsl.symbolic_generator(tqdsl.parse(text))
    assert {(b.level, b.target): b.matrix for b in generator.blocks} == {
        (0, 0): Matrix([[-lam]]),
        (0, 1): Matrix([[lam, 0]]),
        (1, 0): Matrix([[0], [mu]]),
        (i, i - 1): Matrix([[0, 0], [mu, 0]]),
        (i, i): Matrix([[-lam - mu, mu], [0, -lam - mu]]),
        (i, i + 1): lam * sympy.eye(2),
    }
    assert [b.ranges[0].low for b in generator.blocks if b.ranges] == [1, 1, 2]


@pytest.mark.parametrize(("text", "sizes", "_"), SIZED)
def test_blocks_assemble_to_the_generator(text, sizes, _):
    generator = tqdsl.symbolic_generator(tqdsl.parse(text), symbolic=list(sizes))
    matrix, states = tqdsl.symbolic_generator(tqdsl.parse(text), **sizes)
    names = [generator.level, *generator.phases]
    numbers = {tuple(state[name] for name in names): n for n, state in enumerate(states)}
    for block in generator.blocks:
        for values in points_of(block.ranges, {sympy.Symbol(n): v for n, v in sizes.items()}):
            for (row, column), rate in block.matrix.todok().items():
                source = numbers[block.level.subs(values), *block.rows[row]]
                target = numbers[block.target.subs(values), *block.columns[column]]
                matrix[source, target] -= rate.subs(values)
    assert not any(map(sympy.expand, matrix.values()))


def test_exports_of_blocks(tmp_path):
    path, sizes = MODELS / "papers/tcha_lee.tq", ["--symbolic", "N1", "--symbolic", "N2"]
    found = json.loads(tq("export", path, "--to", "json", *sizes).out)
    assert [block["target"] for block in found["blocks"]] == ["i - 1", "i", "i + 1"]
    assert {entry["rate"] for entry in found["blocks"][0]["entries"]} == {"mu1"}
    source = {}
    exec(tq("export", path, "--to", "sympy", *sizes[:2]).out, source)
    assert lam * sympy.eye(3) in [block["matrix"] for block in source["blocks"]]
    assert tq("export", path, "--to", "prism", *sizes).code == 2
