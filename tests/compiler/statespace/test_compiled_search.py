"""The compiled search's shortcuts and threads against the walk, and sums over its states."""

import numpy as np
import pytest

import tqdsl
from tests.support import line
from tqdsl.compiler.lowering import lower
from tqdsl.compiler.statespace import compiled_search
from tqdsl.compiler.statespace.marginals import column_ranges, sums_by_columns
from tqdsl.compiler.statespace.transitions import explore_plainly
from tqdsl.model.resolve import resolve
from tqdsl.numerics.runtime import threads

MODELS = {
    "instant rules": line(4, 3, 1, 1.1).replace("before_service", "after_service"),
    "more than 64 rules": "var x in -3..70 = 0; var y in 0..2 = 0\n"
    + "rule up { when x < 70 and y != 1; rate 1; do x += 1 }\n"
    + "rule turn { rate 2; do y = mod(y + 1, 3) }\n"
    + "".join(
        f"rule r{k} {{ when x == {k}; rate {k + 1}; do x = {k // 2 - 3} }}\n" for k in range(71)
    ),
    "keys of several words": """
        var a in 0..1000000000000000 = 999999999999990; var b in 0..999999999 = 999999990
        var c in -999999..0 = -9
        rule ra { when a < 1000000000000000; rate 1; do a += 1 }
        rule rb { when b < 999999999; rate 2; do b += 1 }
        rule rc { when c < 0; rate 3; do c += 1 }
    """,
    "rules with one target": """
        var x in 0..30 = 0; var y in 0..30 = 0
        rule a { when x < 30; rate 1; do x += 1 }; rule b { when y < 30; rate 1; do y += 1 }
        rule c { when x < 20; rate 2; do x += 1 }; rule d { when y == 3; rate 1; do y = 3 }
    """,
}


@pytest.mark.parametrize(("cores", "cells"), [(1, 1 << 17), (5, 1 << 17), (3, 16)])
@pytest.mark.parametrize("name", MODELS)
def test_the_search_finds_what_the_walk_does(name, cores, cells, monkeypatch):
    monkeypatch.setattr(threads, "usable_cores", lambda: cores)
    monkeypatch.setenv("NUMBA_NUM_THREADS", str(cores))
    monkeypatch.setattr(compiled_search, "_LEAST_SHARED_STATES", 4)
    monkeypatch.setattr(compiled_search, "_BATCH_CELLS", cells)
    rules = lower(resolve(tqdsl.parse(MODELS[name])))
    found, walked = compiled_search.explore(rules, 10**4), explore_plainly(rules, 10**4, False)
    for part in ("coordinates", "starts", "targets"):
        assert np.array_equal(getattr(found, part), getattr(walked, part))
    assert np.allclose(found.values, walked.values, 1e-14, 0)


def test_a_false_part_of_a_guard_hides_no_failure_before_it():
    model = tqdsl.parse("""
        var x in 0..3 = 2; var y in 0..3 = 0
        rule fall { when x > 0; rate 1; do x -= 1 }
        rule odd { when 1 / (x + y) > 0 and y == 3; rate 1; do y = 0 }
    """)
    with pytest.raises(tqdsl.ModelError, match="odd"):
        compiled_search.explore(lower(resolve(model)), 100)


@pytest.mark.parametrize(("kind", "low"), [(np.int8, -3), (np.int16, 250), (np.int64, -(2**40))])
def test_sums_by_columns_of_every_width(kind, low):
    random = np.random.default_rng(0)
    steps, weights = random.integers(9, size=(60_001, 3)), random.random(60_001)
    coordinates = (steps + low).astype(kind)
    assert column_ranges(coordinates) == ([low] * 3, [9] * 3)
    sums = sums_by_columns(coordinates, weights, [2, 0], [low] * 2, [9, 9])
    assert np.allclose(sums, np.bincount(9 * steps[:, 2] + steps[:, 0], weights), 1e-12, 0)


IDLE_FAULTS = {
    "when M[1].jobs == 2; rate M[4].jobs - 1": "negative rate",
    "when M[4].jobs == 2; rate M[1].jobs - 1": "negative rate",
    "when M[1].jobs == 2; rate 1 / M[4].jobs": "divides by zero",
    "when 1 / (M[1].jobs + M[4].jobs - 5) > 0; rate 1": "divides by zero",
}


@pytest.mark.parametrize(("body", "message"), IDLE_FAULTS.items())
def test_a_rule_that_only_counts_can_fail_too(body, message):
    model = tqdsl.parse(line(4, 3, 1, 1.1) + f"rule count {{ {body} }}")
    with pytest.raises(tqdsl.ModelError, match=message):
        compiled_search.explore(lower(resolve(model)), 1000)


def test_a_marginal_of_many_variables_that_never_change():
    text = line(3, 28, 1, 1.1) + "var z[i in 1..70] in 0..1 = 1; measure m = mean(z[1] * z[70])"
    assert tqdsl.solve(tqdsl.parse(text), "exact").measures["m"] == pytest.approx(1)
