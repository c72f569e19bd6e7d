import csv
import json

import pandas as pd
import pytest

import tqdsl
from tests.studies.lines import QUEUE, saturated_line

GRID = {"N": "0..2", "mu": "0.1,1/3"}


@pytest.fixture
def model():
    return tqdsl.parse(QUEUE)


@pytest.mark.parametrize("name", ["rows.csv", "rows.json"])
def test_a_finished_sweep_is_read_back_and_can_be_widened(model, tmp_path, name):
    path = tmp_path / name
    first = tqdsl.sweep(model, GRID, show="-jobs", output=path)
    again = tqdsl.sweep(tqdsl.parse(f"# A comment.\n{QUEUE}"), GRID, show="-jobs", output=path)
    assert (first.resumed, again.resumed, again.rows) == (0, 6, first.rows)
    wider = tqdsl.sweep(model, GRID | {"N": "0..3"}, show="-jobs", output=path)
    assert (wider.resumed, len(wider.rows), wider.rows[:6]) == (6, 8, first.rows)


def test_a_file_cut_anywhere_in_a_later_row_resumes_to_the_same_file(model, tmp_path):
    path, grid = tmp_path / "rows.csv", {"N": "1..2"}
    tqdsl.sweep(model, grid, output=path)
    whole = path.read_bytes()
    last = whole.rindex(b"\n", 0, -1) + 1
    for cut in [*range(last, len(whole), 23), len(whole) - 2, len(whole) - 1]:
        path.write_bytes(whole[:cut])
        resumed = tqdsl.sweep(model, grid, output=path).resumed
        assert (resumed, path.read_bytes()) == (1 + (cut == len(whole) - 1), whole)


def test_a_file_of_format_1_stays_readable(model, tmp_path):
    path = tmp_path / "rows.csv"
    path.write_text(
        "N,method,exact,throughput,warnings,failure,sweep\n"
        "1,exact,true,0.25,,,tq1-51b64042-0264ccf2-2bec8d13-b272970a\n"
    )
    rows = tqdsl.sweep(model, {"N": "1..2"}, output=path).rows
    assert [row["throughput"] for row in rows] == [0.25, pytest.approx(6 / 7)]


def test_a_point_whose_worker_died_is_tried_again(model, tmp_path):
    path = tmp_path / "rows.json"
    rows = tqdsl.sweep(model, {"N": "1..2"}, output=path).rows
    document = json.loads(path.read_text())
    # Files of format 1 have these very words.
    died = "the worker died, perhaps for lack of memory. Lower --workers or --max-states."
    document["rows"][0] |= {"throughput": None, "failure": died}
    path.write_text(json.dumps(document))
    again = tqdsl.sweep(model, {"N": "1..2"}, output=path)
    assert (again.resumed, again.rows) == (1, rows)


@pytest.mark.parametrize("name", ["rows.csv", "rows.json"])
@pytest.mark.parametrize(
    ("text", "vary", "options", "words"),
    [
        (QUEUE.replace("rate mu", "rate 2 * mu"), GRID, {}, "different model"),
        (QUEUE.replace("lam = 1", "lam = 2"), GRID, {}, "parameters that are not varied"),
        (QUEUE, {"N": "0..2"}, {}, "varied other parameters"),
        (QUEUE, GRID, {"method": "exact"}, "another method"),
        (QUEUE, GRID, {"seed": 1}, "other options"),
        (QUEUE, GRID | {"N": "1..2"}, {}, "N = 0, mu = 0.1, that is not in this sweep"),
    ],
)
def test_another_sweep_is_refused(model, tmp_path, name, text, vary, options, words):
    path = tmp_path / name
    tqdsl.sweep(model, GRID, output=path)
    before = path.read_bytes()
    with pytest.raises(tqdsl.UsageError, match=words):
        tqdsl.sweep(tqdsl.parse(text), vary, output=path, **options)
    assert path.read_bytes() == before


def test_a_fixed_element_of_a_varied_list_counts(tmp_path):
    model, path = tqdsl.parse(saturated_line([1, 1, 1])), tmp_path / "rows.csv"
    tqdsl.sweep(model, {"b[1]": "0..1"}, output=path)
    assert tqdsl.sweep(model.with_parameters({"b[1]": 5}), {"b[1]": "0..1"}, output=path).resumed
    with pytest.raises(tqdsl.UsageError, match="not varied"):
        tqdsl.sweep(model.with_parameters({"b[2]": 5}), {"b[1]": "0..1"}, output=path)


@pytest.mark.parametrize(
    ("name", "content", "words"),
    [
        ("a.csv", b"name,age\nAda,36\n", "not a saved sweep"),
        ("a.csv", b"one line without an end", "not a saved sweep"),
        ("a.csv", b"\n", "not a saved sweep"),
        ("a.csv", b"\xff\xfe\x00\x01", "not a saved sweep"),
        ("a.csv", b"N,method,exact,warnings,failure,sweep\n1,,,,,tq2-0a\n", "format 2"),
        ("a.json", b"[1, 2]", "not a saved sweep"),
        ("a.json", b'{"sweep": 3}', "not a saved sweep"),
        ("a.tq", QUEUE.encode(), "End it in .csv or .json"),
    ],
)
def test_other_files_are_left_alone(model, tmp_path, name, content, words):
    (path := tmp_path / name).write_bytes(content)
    with pytest.raises(tqdsl.UsageError, match=words):
        tqdsl.sweep(model, {"N": "1..2"}, output=path)
    assert path.read_bytes() == content


def test_a_missing_folder_is_an_error(model, tmp_path):
    with pytest.raises(tqdsl.UsageError, match="cannot write"):
        tqdsl.sweep(model, GRID, output=tmp_path / "none" / "rows.csv")


def test_no_text_is_a_spreadsheet_formula(model, tmp_path):
    tqdsl.sweep(model, GRID, show=["-jobs", "+1 / (N - 1)"], output=tmp_path / "rows.csv")
    header, *records = csv.reader((tmp_path / "rows.csv").read_text().splitlines())
    assert {"'-jobs", "'+1 / (N - 1)"} <= set(header)
    assert records[2][header.index("warnings")].startswith("'+1 / (N - 1) has no value")


@pytest.mark.parametrize(
    "options",
    [
        {"index": False},
        {"encoding": "utf-8-sig", "lineterminator": "\r\n", "quoting": csv.QUOTE_ALL},
        {"index": False, "sep": ";", "decimal": ",", "float_format": "%.9g", "encoding": "cp1252"},
        {"index": False, "sep": "\t", "encoding": "utf-16", "na_rep": "NA"},
    ],
)
def test_a_file_that_pandas_or_a_spreadsheet_wrote_back_resumes(model, tmp_path, options):
    path, grid = tmp_path / "rows.csv", {"N": "0..1", "mu": "1/3,1"}
    first = tqdsl.sweep(model, grid, output=path)
    pd.read_csv(path).sort_values("mu").to_csv(path, **options)
    theirs = path.read_bytes()
    assert (tqdsl.sweep(model, grid, output=path).resumed, path.read_bytes()) == (4, theirs)
    wider = tqdsl.sweep(model, grid | {"N": "0..2"}, output=path)
    assert (wider.resumed, wider.rows[:4]) == (4, tuple(map(pytest.approx, first.rows)))
    assert [repr(row["mu"]) for row in wider.rows[:2]] == [repr(1 / 3), "1"]


def test_a_value_that_is_only_near_is_another_point(model, tmp_path):
    tqdsl.sweep(model, {"mu": "1.000000001"}, output=(path := tmp_path / "rows.csv"))
    with pytest.raises(tqdsl.UsageError, match="not in this sweep"):
        tqdsl.sweep(model, {"mu": "1,2"}, output=path)


def test_a_column_of_the_users_own_is_not_lost(model, tmp_path):
    tqdsl.sweep(model, {"N": "1..2"}, output=(path := tmp_path / "rows.csv"))
    pd.read_csv(path).assign(cost=[5, 7]).to_csv(path)
    tqdsl.sweep(model, {"N": "1..3"}, output=path)
    assert pd.read_csv(path)["cost"][:2].tolist() == [5, 7]
    pd.read_csv(path).assign(note="mine").to_csv(path)
    with pytest.raises(tqdsl.UsageError, match="'mine' under 'note'"):
        tqdsl.sweep(model, {"N": "1..4"}, output=path)


def test_a_read_only_sweep_can_be_read_but_not_widened(model, tmp_path):
    tqdsl.sweep(model, {"N": "1..2"}, output=(path := tmp_path / "rows.csv"))
    path.chmod(0o444)
    assert tqdsl.sweep(model, {"N": "1..2"}, output=path).resumed == 2
    with pytest.raises(tqdsl.UsageError, match="read-only"):
        tqdsl.sweep(model, {"N": "1..3"}, output=path)
