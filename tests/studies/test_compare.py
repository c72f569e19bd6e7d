import importlib

import pytest

import tqdsl
from tests.studies.lines import saturated_line
from tests.support import MODELS, tq
from tqdsl.solvers import router

QUICK = {"precision": 0.02}


@pytest.fixture
def line():
    return tqdsl.parse(saturated_line([1, 0.8, 1.2, 1, 0.9]))


def test_errors_are_against_the_exact_answer(line):
    comparison = tqdsl.compare(line, **QUICK)
    rows = {row.method: row for row in comparison.rows}
    assert comparison.reference == "exact" and {"decomposition", "simulation"} <= rows.keys()
    assert sorted([*rows, *comparison.not_applicable]) == sorted(router.methods())
    truth, guess = tqdsl.solve(line, "exact"), tqdsl.solve(line, "decomposition")
    misplaced = sum(abs(guess.stations[s].jobs - truth.stations[s].jobs) for s in truth.stations)
    row = rows["decomposition"]
    assert row.throughput_error == pytest.approx(guess.throughput / truth.throughput - 1)
    assert row.jobs_error == pytest.approx(misplaced / truth.jobs) and not row.exact
    assert list(comparison.to_dataframe().index) == list(rows)


def test_simulation_referees_where_no_exact_method_is_affordable():
    comparison = tqdsl.compare(tqdsl.parse(saturated_line([1] * 9, 3)), budget=1, **QUICK)
    rows = {row.method: row for row in comparison.rows}
    assert comparison.reference == "line-simulation" and "--budget" in rows["exact"].failure
    assert abs(rows["decomposition"].throughput_error) < 0.06
    assert "against line-simulation" in str(comparison)


def test_a_method_that_fails_is_a_row_with_its_reason(line):
    comparison = tqdsl.compare(line, ["decomposition", "mva"], max_iterations=1)
    unconverged, inapplicable, reference = comparison.rows
    assert "--max-iterations" in unconverged.failure and unconverged.throughput is None
    assert inapplicable.failure.startswith("does not apply") and reference.exact


def test_a_run_that_loads_code_is_not_the_one_that_is_timed(monkeypatch, tmp_path):
    (tmp_path / "loaded_late.py").write_text("")
    monkeypatch.syspath_prepend(tmp_path)
    runs, plain = [], router.solve

    def solve(problem, method):
        runs.append(importlib.import_module("loaded_late"))
        return plain(problem, method)

    monkeypatch.setattr(router, "solve", solve)
    tqdsl.compare(tqdsl.load(MODELS / "tandem.tq"), "exact")
    assert len(runs) == 2
    tqdsl.compare(tqdsl.load(MODELS / "tandem.tq"), "exact")
    assert len(runs) == 3


def test_the_command():
    call = ("compare", MODELS / "tandem.tq", "--method", "recursive", "--method", "exact")
    recursive, exact = tq(*call, "--json").json["rows"]
    assert exact["throughput"] == pytest.approx(26 / 45)
    assert abs(recursive["throughput_error"]) < 1e-12
    assert "<- reference" in tq(*call).out and tq(*call, "--csv").out.startswith("method,exact,")
    assert tq(*call, "--method", "exakt").code == 2


def test_an_unstable_model_has_no_answer():
    model = tqdsl.parse("source S { rate 2 }; station Q { rate 1 }; route S -> Q -> exit")
    with pytest.raises(tqdsl.UnanswerableError, match="unstable"):
        tqdsl.compare(model, **QUICK)
