"""Tables in a model: from Python, replaced, written out, swept, and as measured times."""

import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import tqdsl
from tests.language.tables.sheets import CSV, MODEL, ROUTES, ROWS, assert_as_by_hand, load_text
from tests.support import MODELS, tq

COLUMNS = {header: list(cells) for header, *cells in zip(*ROWS, strict=True)}
TEXT = f'table line = "absent.csv"{MODEL}'


@pytest.mark.parametrize(
    "data",
    [
        COLUMNS,
        {header: np.array(cells) for header, cells in COLUMNS.items()},
        pd.DataFrame(COLUMNS),
        pd.DataFrame(COLUMNS).convert_dtypes().set_index("Machine"),
    ],
)
def test_python_data_serves_in_place_of_the_file(data):
    assert_as_by_hand(tqdsl.parse(TEXT, line=data))


def test_the_builder(tmp_path):
    def built(data):
        builder = tqdsl.Builder().table("line", data).source("S", saturated=True)
        builder.station(
            "M[i in 1..line.rows]", label="line.machine[i]", buffer="line.buffer[i]",
            mean="line.cycle_time[i] / line.yield[i]",
        )  # fmt: skip
        return builder.route("S", "M[1..3]", "exit").blocking("after_service").build()

    assert built(COLUMNS) == load_text(tmp_path, CSV) == built(tmp_path / "t.csv")
    with pytest.raises(tqdsl.ModelError, match="the table line, row 2, column 'Buffer' is empty"):
        built(COLUMNS | {"Buffer": [0, float("nan"), 1]})
    with pytest.raises(tqdsl.UsageError, match="differ in length"):
        built(COLUMNS | {"Buffer": [0]})


def test_the_model_holds_the_values(tmp_path):
    notes = ['a "b" \\ # ] ;', "（１）", ""]
    model = tqdsl.parse(TEXT, line=COLUMNS | {"Notes": notes, "Rest (h)": ["1e-3", "2 min", "?"]})
    for copy in (tqdsl.parse(tqdsl.dumps(model)), pickle.loads(pickle.dumps(model))):
        assert copy == model and hash(copy) == hash(model)
        assert_as_by_hand(copy)


def test_a_parameter_that_is_a_column_can_be_set_by_element():
    text = f"""table line = "absent.csv"; param b = line.buffer
        station M[i in 1..3] {{ mean 1; buffer b[i] }}{ROUTES}"""
    model = tqdsl.parse(text, line=COLUMNS)
    assert tqdsl.parse(tqdsl.dumps(model)) == model
    changed = model.with_parameters({"line": {"buffer": [0, 0, 5]}, "b[3]": 0})
    assert tqdsl.solve(changed).throughput == pytest.approx(22 / 39)


def test_a_changed_table_is_another_sweep(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    load_text(tmp_path, CSV, f"param k = 1{MODEL}")
    (tmp_path / "same.tsv").write_text(CSV.replace(",", "\t").replace("52.5", "52,50"), "utf-8")
    (tmp_path / "other.csv").write_text(CSV.replace("48", "47"), "utf-8")
    sweep = ["sweep", "m.tq", "--vary", "k=1,2", "-o", "saved.csv"]
    assert tq(*sweep).code == 0
    (tmp_path / "t.csv").unlink()
    assert "already has 2" in tq(*sweep, "-p", "line=same.tsv").err
    assert "of a different model" in tq(*sweep, "-p", "line=other.csv").err
    assert "m.tq:1:14: there is no file t.csv" in tq(*sweep).err


def test_a_table_is_never_written_over(tmp_path):
    load_text(tmp_path, CSV)
    assert "would be lost" in tq("solve", tmp_path / "m.tq", "-o", tmp_path / "t.csv").err
    assert (tmp_path / "t.csv").read_text("utf-8") == CSV


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("measure m = line.buffer", "is a column"),
        ("measure m = line.buffer[4]", r"no line.buffer\[4\]"),
        ("measure m = line", "is a table"),
        ("measure m = lime.buffer[1]", "Did you mean 'line'"),
        ("measure m = mean(M[1].jobs[1])", "is no class"),
        ("param line = 1", "names both"),
        ("class C { label line.machine }", "one cell"),
        ("table t = data.csv", "double quotes"),
        ('table t = "data.csv', "never closed"),
        ('table t = "data.csv" shet "a"', "Did you mean 'sheet'"),
        ('table t { "a": [1, 2]; "b": [1] }', "has 1 cells"),
        ('station "A" { rate 1 }', "Names take no quotes"),
    ],
)
def test_mistakes(text, words):
    with pytest.raises(tqdsl.ModelError, match=words):
        tqdsl.parse(f"{TEXT}{text}", line=COLUMNS)


def test_the_new_words_can_still_be_names():
    text = "param label = 2; source sheet { rate 1 }; station table { rate label }\n"
    assert tqdsl.solve(tqdsl.parse(f"{text}route sheet ->\ntable -> exit")).jobs == pytest.approx(1)


QUEUE = 'table log = "log.csv"; source S { mean 8 }; route S -> A -> exit\n'


@pytest.mark.parametrize("size", [50, 20_000])
def test_a_log_is_used_as_it_is(size):
    times = np.random.default_rng(2).gamma(2, 2, size).round(2)
    model = tqdsl.parse(
        f"{QUEUE}station A {{ service empirical(log.seconds) }}", log={"seconds": times}
    )
    # The formula of Pollaczek and Khinchine.
    wait = (times**2).mean() / 8 / 2 / (1 - times.mean() / 8)
    assert tqdsl.solve(model).stations["A"].wait == pytest.approx(wait, rel=1e-12)
    simulated = tqdsl.solve(model, "simulation", max_events=400_000)
    assert simulated.stations["A"].wait == pytest.approx(wait, rel=0.05)
    with pytest.raises(
        tqdsl.ModelError, match=f"row {size + 1}, column 'seconds' has the negative"
    ):
        tqdsl.solve(model.with_parameters({"log": {"seconds": [*times, -1]}}))


def test_a_model_without_a_table_loads_no_reader():
    code = (
        f"import sys, tqdsl; tqdsl.solve(tqdsl.load({str(MODELS / 'tandem.tq')!r}));"
        "assert not {'openpyxl', 'tqdsl.language.tables'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


def test_the_example_is_copied_with_its_sheet(tmp_path):
    copied = tq("examples", "bracket_line", "-o", tmp_path, "--json").json
    assert copied["tables"] == [str(tmp_path / "bracket_line.csv")]
    assert tqdsl.load(copied["path"]) == tqdsl.load(MODELS / "bracket_line.tq")
    (tmp_path / "bracket_line.csv").write_text("mine")
    assert "would be lost" in tq("examples", "bracket_line", "-o", tmp_path / "new.tq").err
    assert not (tmp_path / "new.tq").exists()


@pytest.mark.parametrize("call", ["formula", "equations", "export --to json", "graph --symbolic"])
def test_symbolic_commands_take_another_table(call, tmp_path):
    queue = "param lam = 1; source S { rate lam }; route S -> A -> exit\n"
    load_text(tmp_path, "Speed\n2\n", f"{queue}station A {{ rate line.speed[1]; capacity 1 }}")
    (tmp_path / "other.csv").write_text("Speed\n37\n")
    run = tq(*call.split(), tmp_path / "m.tq", "-p", f"line={tmp_path / 'other.csv'}")
    assert run.code == 0 and "37" in run.out and "lam" in run.out.replace("λ", "lam")
