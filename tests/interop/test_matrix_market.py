"""Matrix Market files as other tools write them, and the questions that their chains answer."""

import bz2
import gzip
import lzma

import numpy as np
import pandas as pd
import pytest
from scipy import io, linalg, sparse

import tqdsl
from tests.support import MODELS, tq

HEAD = "%%MatrixMarket matrix coordinate real general\n"


def written(tmp_path, matrix):
    io.mmwrite(path := tmp_path / "q.mtx", sparse.coo_array(np.array(matrix, dtype=float)))
    return path


@pytest.mark.parametrize(
    ("line", "rate"),
    [
        *(("1 2 +1.5", 1.5), ("1 2 1.5D+01", 15), ("1 2 .5d-1", 0.05), ("1\t2  7.  \t", 7)),
        *(("1 2.0 4", 4), ("1.0e+00 2.0e+00 4", 4), ("1 2 0.1000-100", 1e-101)),
        *(("1 2 4 % 1/3, é", 4), ("\n% note\n 1 2 4\n", 4), ("1\u00a02 4e\u22121", 0.4)),
    ],
)
def test_a_line_is_read_whole(line, rate, tmp_path):
    (path := tmp_path / "q.mtx").write_text(f"{HEAD}2 2 2 \n{line}\n2 1 3 ", "utf-8")
    assert tqdsl.chain_from_generator(path).rates.toarray().tolist() == [[0, rate], [3, 0]]


@pytest.mark.parametrize(
    "line",
    [
        *("1 2 1/3 % fail", "1 2 1.000.000", "1 2 1,5", "1 2 1 000", "1 2 1-3", "1 2 1e", "1 2"),
        *("1 2 1_0", "1 2 0x10", "1 2 nan", "1 2 1e999", "1 2 1e-999", "1 2.5 1", "0 1 1", "1 3 1"),
    ],
)
def test_any_other_line_is_refused_by_its_number(line, tmp_path):
    (path := tmp_path / "q.mtx").write_text(f"{HEAD}% note\n2 2 2\n2 1 3 % repair\n\n{line}\n")
    with pytest.raises(tqdsl.ModelError) as refusal:
        tqdsl.chain_from_generator(path)
    assert refusal.value.findings[0].place.line == 6


def test_a_symmetric_file_with_both_halves_is_not_doubled(tmp_path):
    text = HEAD.replace("general", "symmetric") + "2 2 2\n2 1 3\n1 2 3\n"
    (path := tmp_path / "q.mtx").write_text(text)
    with pytest.raises(tqdsl.ModelError, match=r":4:1: .*mirror"):
        tqdsl.chain_from_generator(path)


@pytest.mark.parametrize("symmetry", ["general", "symmetric"])
@pytest.mark.parametrize("layout", [np.array, sparse.coo_array])
@pytest.mark.parametrize(("suffix", "packer"), [("gz", gzip), ("bz2", bz2), ("xz", lzma)])
def test_what_scipy_writes_is_read_back(symmetry, layout, suffix, packer, tmp_path):
    rates = np.random.default_rng(1).random((5, 5)) * (1 - np.eye(5))
    rates = rates + rates.T * (symmetry == "symmetric")
    io.mmwrite(plain := tmp_path / "q.mtx", layout(rates), symmetry=symmetry)
    (path := tmp_path / f"q.mtx.{suffix}").write_bytes(packer.compress(plain.read_bytes()))
    assert tqdsl.chain_from_generator(path).rates.toarray() == pytest.approx(rates, rel=1e-15)
    assert tq("solve", path).out == tq("solve", plain).out
    path.write_bytes(path.read_bytes()[:-9])
    assert "cannot be unpacked" in tq("solve", path).err


def test_a_table_is_read_by_its_labels_and_text_is_no_rate():
    table = pd.DataFrame({"down": [1, 0], "up": [0, 4]}, index=["up", "down"])
    assert tqdsl.chain_from_generator(table).rates.toarray().tolist() == [[0, 1], [4, 0]]
    with pytest.raises(tqdsl.UsageError, match="not real numbers"):
        tqdsl.chain_from_generator(np.array([[0, "1.000"], [2, 0]], dtype=object))


def test_the_mean_time_to_absorption(tmp_path):
    # Two units that fail at rate 1 and are repaired at rate 5 last (3 + 5) / 2 together.
    path = written(tmp_path, [[-2, 2, 0], [5, -6, 1], [0, 0, 0]])
    assert tq("solve", path, "--json").json["measures"] == {"time_to_absorption": pytest.approx(4)}
    asked = {"time_to(state == 3)": 3.5, "reach_before(state == 3, state == 1)": 1 / 6}
    options = [f"--measure={text}" for text in asked]
    found = tq("solve", path, "--start", 2, "--json", *options).json["measures"]
    assert found == pytest.approx(asked)
    chain = tqdsl.chain_from_generator([[0, 2], [0, 0]])
    assert tqdsl.solve(chain, measures="time_to(deadlock)").measures == {"time_to(deadlock)": 0.5}


def test_an_export_keeps_its_names_and_its_random_start(tmp_path):
    (tmp_path / "m.tq").write_text(
        "source S { saturated }; station Fräse[i in 1..2] { buffer 0\n"
        "service hyperexponential([0.25, 0.75], [1, 1/3]) }"
        "\nroute S -> Fräse[1..2] -> exit; blocking after_service",
        "utf-8",
    )
    chain = tqdsl.build_chain(tqdsl.load(tmp_path / "m.tq"))
    tq("export", tmp_path / "m.tq", "-o", path := tmp_path / "q.mtx")
    again = tqdsl.chain_from_generator(path)
    assert again.variables == chain.variables and chain.initial.max() < 1
    assert again.initial == pytest.approx(chain.initial)
    figure = "time_to(Fräse[2].jobs == 1)"
    assert tqdsl.solve(again, measures=figure).measures[figure] == pytest.approx(0.25 + 0.75 / 3)


def test_transients_are_the_matrix_exponential(tmp_path):
    generator = np.array([[-3, 2, 1], [1, -1.5, 0.5], [0, 4, -4]])
    path, expected = written(tmp_path, generator), linalg.expm(0.7 * generator)
    assert all(p in tq("transient", path, "--at", 0.7).out for p in ("0.263426", "0.592938"))
    listed = tq("transient", path, "--at", 0.7, "--start", 3, "--json").json["distribution"]
    assert [entry["probabilities"][0] for entry in listed] == pytest.approx(expected[2])
    chain = tqdsl.chain_from_generator(generator, start=1)
    assert tqdsl.transient(chain, at=0.7).distributions[0].probabilities == pytest.approx(
        expected[1]
    )
    found = tqdsl.transient(tqdsl.chain_from_generator([[0, 2], [3, 0]]), "reach(state == 1)", at=1)
    assert found.figures == {"reach(state == 1)": (pytest.approx(1 - np.exp(-2)),)}


def test_a_state_limit_may_be_a_whole_float():
    model = tqdsl.load(MODELS / "tandem.tq")
    assert len(tqdsl.build_chain(model, max_states=1e6)) == 9
    assert tqdsl.transient(model, at=1, max_states=1e6).states == 9
    assert len(tqdsl.symbolic_generator(model, max_states=1e3).states) == 9
    assert tqdsl.sojourn(model, max_states=1e6).mean == tqdsl.sojourn(model).mean
    with pytest.raises(tqdsl.UsageError, match="whole number"):
        tqdsl.solve(model, max_states=8.5)
